"""DMFT loops for the benchmarks, on arrays: Bethe bands, a 2 x 2 plaquette, and the t2g bands of Sr2RuO4."""

import time
from itertools import product
from typing import NamedTuple

import numpy as np
from shells import both_spins, matsubara, t2g_spin_orbit

from triqs_vca.bath import Density, Matsubara
from triqs_vca.impurity import Impurity, Interaction, Options, Solution, solve

_HALF = np.unique(np.r_[np.geomspace(1e-4, 0.2, 60), np.linspace(0.2, 12, 600)])
REAL_MESH = np.r_[-_HALF[::-1], _HALF]


class Loop(NamedTuple):
    """The last solution and its G, and each iteration's relative change of G and CPU seconds in the solver."""

    solution: Solution
    G: np.ndarray
    changes: list
    seconds: list


def dmft(
    w, levels, hybridization, interaction, G, Sigma, iterations=30, tolerance=3e-4, mixing=1.0, options=None, T=0.0
):
    """Iterate `hybridization(G, Sigma)`. Matrices that are half as large as the interaction stand for both spins."""
    names = ("ud",) if len(levels) == len(interaction.U) else ("up", "down")
    solution, changes, seconds = None, [], []
    while len(changes) < iterations and min(changes, default=1) > tolerance:
        bath, start = Matsubara(w, hybridization(G, Sigma)), time.process_time()
        problem = Impurity(dict.fromkeys(names, levels), dict.fromkeys(names, bath), interaction, temperature=T)
        solution = solve(problem, options, previous=solution)
        seconds.append(time.process_time() - start)
        before, G = G, solution.G(1j * w)[names[0]]
        Sigma = mixing * solution.Sigma(1j * w)[names[0]] + (1 - mixing) * Sigma
        changes.append(np.abs(G - before).max() / np.abs(G).max())
    return Loop(solution, G, changes, seconds)


def bethe_bands(orbitals, D, start, **keywords):
    """Half-filled Bethe bands of half-width D with U = 4 and J = 0.6, from the free "metal" or from the "atom"."""
    w, U, J, unit = matsubara(40, 400), 4.0, 0.6, np.eye(orbitals)
    z, mu = 1j * w[:, None, None], U / 2 + (orbitals - 1) * (U - 2.5 * J) + 0.2
    G = unit * (2 / (z + np.sqrt(z - D) * np.sqrt(z + D)) if start == "metal" else z / (z * z - 10))
    return dmft(w, -mu * unit, lambda G, _: D * D / 4 * G, Interaction.kanamori(orbitals, U, J), G, 0, **keywords)


def vanadate_band():
    """Return the density of states of one t2g band of SrVO3 in a tight-binding model, which is 2.4 eV wide."""
    x, y, z = np.meshgrid(*[np.cos(np.pi * (np.arange(count) + 0.5) / count) for count in (200, 200, 12)])
    counts, edges = np.histogram(-0.56 * (x + y) - 0.36 * x * y - 0.06 * z, 100, density=True)
    nodes = np.r_[1.5 * edges[0] - edges[1] / 2, (edges[1:] + edges[:-1]) / 2, 1.5 * edges[-1] - edges[-2] / 2]
    return Density(nodes, np.r_[0, counts, 0][:, None, None])


def semicircle(x, D):
    return 2 / (x + np.sqrt(x - D) * np.sqrt(x + D))


def bethe_on_the_real_axis(orbitals, D, U, J, mu, from_the_atom=False, tolerance=1e-3):
    """Iterate equal Bethe bands on `REAL_MESH` alone. The loop's G is that of one orbital there."""
    z, unit, interaction = REAL_MESH + 1e-9j, np.eye(orbitals), Interaction.kanamori(orbitals, U, J)
    G = (semicircle(z - U / 2, D) + semicircle(z + U / 2, D)) / 2 if from_the_atom else semicircle(z, D)
    solution, changes, seconds = None, [], []
    while len(changes) < 20 and min(changes, default=1) > tolerance:
        bath = Density(REAL_MESH, np.maximum(-D * D / 4 * G.imag / np.pi, 0)[:, None, None] * unit)
        start = time.process_time()
        solution = solve(both_spins(-mu * unit, bath, interaction), Options(spectra=True), previous=solution)
        seconds.append(time.process_time() - start)
        before, G = G, semicircle(z + mu - solution.Sigma(z)["up"][:, 0, 0], D)
        changes.append(np.abs(G - before).max() / np.abs(G).max())
    return Loop(solution, G, changes, seconds)


def on_lattice(w, hoppings, interaction, Sigma, **keywords):
    """Run DMFT for the one-body matrices `hoppings` of a grid of momenta, which include the chemical potential."""
    levels = hoppings.mean(axis=0)
    z = 1j * w[:, None, None] * np.eye(len(levels))

    def hybridization(_, Sigma):
        local = np.array([np.linalg.inv(point - hoppings).mean(axis=0) for point in z - Sigma])
        return z - levels - Sigma - np.linalg.inv(local)

    return dmft(w, levels, hybridization, interaction, 0, Sigma * np.eye(len(levels)), **keywords)


def plaquette(mu, U=8.0, **keywords):
    """Cellular DMFT for the square lattice with t = 1; half filling is at mu = U / 2."""
    sites, tensor = np.array([(0, 0), (1, 0), (0, 1), (1, 1)]), np.zeros((8,) * 4)
    k, hoppings = np.array(list(product((np.arange(24) + 0.5) * np.pi / 24, repeat=2))), -mu * np.eye(4)
    for K in np.pi * sites:
        phases, band = np.exp(1j * (k + K) @ sites.T), -2 * np.cos(k + K).sum(axis=1)
        hoppings = hoppings + band[:, None, None] * phases[:, :, None] * phases[:, None].conj() / 4
    for site in range(4):
        tensor[site, site + 4, site, site + 4] = 2 * U
    return on_lattice(matsubara(50, 300), hoppings, Interaction(tensor), min(mu + 0.4, U / 2), mixing=0.7, **keywords)


def ruthenate(spin_orbit, mu=5.39, **keywords):
    """A tight-binding model of Sr2RuO4 in the order yz, xz, xy, with U = 2.3 and J = 0.4."""
    x, y = (grid.ravel() for grid in np.meshgrid(*[np.cos(np.pi * (np.arange(40) + 0.5) / 40)] * 2))
    bands = np.array([-0.33 - 0.62 * y - 0.09 * x, -0.33 - 0.62 * x - 0.09 * y, -0.42 - 0.76 * (x + y) - 0.52 * x * y])
    hoppings = (bands.T - mu)[:, :, None] * np.eye(3)
    if spin_orbit:
        hoppings = np.kron(np.eye(2), hoppings) + spin_orbit * t2g_spin_orbit()
    return on_lattice(matsubara(100, 400), hoppings, Interaction.kanamori(3, 2.3, 0.4), mu, **keywords)
