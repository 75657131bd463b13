"""The seeded problems of `calibration.py`: Kanamori shells, most of them on the bath of a converged DMFT loop.

The half-bandwidth is one, except where a second band is narrower. Run with a seed and the numbers of some of its
models, this adds them to the stored set, or renews them. All models of a seed take over an hour.
"""

import sys
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import monte_carlo
import numpy as np
from scipy.optimize import brentq
from shells import matsubara

from triqs_vca.bath import Matsubara
from triqs_vca.impurity import Impurity, Interaction, Options, solve
from triqs_vca.method.baths import long_bath

STORE = Path(__file__).parents[1] / "reference" / "calibration.npz"

# The number of draws, orbitals, the ranges of U and of the electrons, and what else the problems have.
FAMILIES = [
    (3, 1, (1.5, 2.7), (1, 1), "metal"),
    (3, 1, (2.0, 5.0), (0.6, 0.95), "metal"),
    (2, 1, (3.4, 5.0), (1, 1), "insulator"),
    (3, 1, (1.5, 3.5), (0.6, 0.85), "metal field"),
    (3, 1, (2.0, 4.0), (0.7, 1.0), "metal thermal"),
    (1, 1, (3.4, 5.0), (1, 1), "insulator thermal"),
    (1, 1, (2.0, 4.0), (0.7, 0.95), "metal field thermal"),
    (2, 1, (2.0, 4.0), (0.7, 1.0), "semicircle"),
    (2, 2, (1.2, 1.8), (2, 2), "metal"),
    (4, 2, (2.0, 3.5), (0.8, 1.7), "metal"),
    (3, 2, (1.5, 3.0), (0.8, 1.6), "metal unequal"),
    (2, 2, (3.5, 5.0), (2, 2), "insulator"),
    (2, 2, (1.5, 3.0), (0.8, 1.6), "metal field"),
    (2, 2, (2.0, 3.5), (1.0, 1.8), "metal thermal"),
    (1, 2, (2.0, 3.5), (1.0, 1.8), "metal unequal thermal"),
    (1, 2, (3.5, 5.0), (2, 2), "insulator thermal"),
    (2, 2, (2.0, 3.5), (1.2, 1.8), "semicircle"),
    (2, 3, (2.5, 3.5), (1, 1), "metal"),
    (2, 3, (2.0, 3.2), (2, 2), "metal"),
    (1, 3, (2.0, 3.0), (4, 4), "metal unequal"),
    (1, 3, (4.0, 5.0), (3, 3), "insulator"),
    (1, 3, (2.0, 3.0), (1, 2), "metal field"),
    (1, 3, (2.5, 3.5), (1, 1), "metal thermal"),
    (2, 3, (2.0, 3.2), (2, 2), "metal thermal"),
    (1, 3, (2.0, 3.0), (4, 4), "metal unequal thermal"),
    (1, 3, (4.0, 5.0), (3, 3), "insulator thermal"),
]


class Model(NamedTuple):
    """A lattice model. `splitting` and `widths` have a row for each spin and a column for each orbital."""

    name: str
    U: float
    J: float
    electrons: float
    beta: float
    square: bool
    splitting: np.ndarray
    widths: np.ndarray


def models(seed):
    rng, rows = np.random.default_rng(seed), [row[1:] for row in FAMILIES for _ in range(row[0])]
    for number, (orbitals, repulsion, filling, kind) in enumerate(rows):
        U, last = rng.uniform(*repulsion), np.arange(orbitals) == orbitals - 1
        field = rng.uniform(0.005, 0.05) * ("field" in kind) * np.array([[-0.5], [0.5]])
        crystal_field, narrowing = rng.uniform([-0.15, 0.1], [0.15, 0.35]) * ("unequal" in kind)
        yield Model(
            name=f"{seed} {number:02} {orbitals}-orbital {kind}",
            U=U,
            J=U * rng.uniform(0.08, 0.2),
            electrons=rng.uniform(*filling),
            beta=rng.choice([20.0, 40.0] if "thermal" in kind else [40.0, 100.0]),
            square=rng.random() < 0.3 and "semicircle" not in kind,
            splitting=field + crystal_field * last,
            widths=np.ones((2, 1)) * (1 - narrowing * last),
        )


def local_green(x, model):
    """Return the local G at x = z - level - Sigma: Bethe's, or the square lattice's as an arithmetic-geometric mean."""
    a, b = x, np.sqrt(x - model.widths) * np.sqrt(x + model.widths)
    for _ in range(12 * model.square):
        a, b = (a + b) / 2, a * np.sqrt(b / a)
    return 2 / (a + b)


def impurity(U, J, beta, levels, Delta, thermal):
    """Return the problem for levels of the shape (spins, orbitals), and Delta with the frequencies before those."""
    w, unit = matsubara(beta, len(Delta)), np.eye(levels.shape[1])
    return Impurity(
        {spin: np.diag(levels[k]) for k, spin in enumerate(("up", "down"))},
        {spin: Matsubara(w, Delta[:, k, :, None] * unit) for k, spin in enumerate(("up", "down"))},
        Interaction.kanamori(len(unit), U, J),
        temperature=thermal / beta,
    )


def diagonals(blocks):
    """Return a function's diagonal with the shape (frequencies, spins, orbitals)."""
    return np.stack([np.einsum("zaa->za", block) for block in blocks.values()], axis=1)


def _levels(model, z, Sigma):
    """Return the levels at which the lattice has the model's filling."""

    def excess(mu):
        x = z + mu - model.splitting
        # The sum over frequencies converges quickly once a free level with the same tail is taken out.
        rest = local_green(x - Sigma, model) - 1 / (x - Sigma[-1].real)
        free = (1 - np.tanh(model.beta * (Sigma[-1].real + model.splitting - mu) / 2)) / 2
        return free.sum() + 2 * rest.real.sum() / model.beta - model.electrons

    return model.splitting - brentq(excess, -30, 30)


def converged_bath(model, tolerance=1e-3, iterations=50):
    """Return the levels, Delta, and the last relative change of G. Three orbitals are iterated at T = 0."""
    orbitals, insulating = model.widths.shape[1], "insulator" in model.name
    z = 1j * matsubara(model.beta, int(4 * model.beta))[:, None, None]
    mean = (model.U + (orbitals - 1) * (2 * model.U - 5 * model.J)) / (2 * orbitals - 1)
    hartree = mean * (2 * orbitals - 1) * model.electrons / (2 * orbitals)
    Sigma = hartree + insulating * (model.U + (orbitals - 1) * model.J) ** 2 / 4 / z + 0 * model.widths
    if "semicircle" in model.name:
        return model.splitting - 0.9 * hartree, local_green(z, model) / 4, 0.0
    solution, thermal = None, "thermal" in model.name and orbitals < 3
    levels = model.splitting - hartree * (1.1 if insulating else 1)
    for iteration in range(iterations):
        if model.electrons != orbitals and iteration < 15:  # Near half filling the search for mu can oscillate.
            levels = _levels(model, z, Sigma)
        G = local_green(z - levels - Sigma, model)
        Delta = z - levels - Sigma - 1 / G
        problem = impurity(model.U, model.J, model.beta, levels, Delta, thermal)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            solution = solve(problem, Options(effort=1 if orbitals == 1 else 0.2), previous=solution)
        Sigma = Sigma + (0.8 if iteration < 15 else 0.4) * (diagonals(solution.Sigma(z.ravel())) - Sigma)
        if (change := np.abs(diagonals(solution.G(z.ravel())) / G - 1).max()) < tolerance:
            break
    return levels, Delta, change


def _far_larger(problem, ratio=None, **options):
    """Return G on the first frequencies and Z. A long bath gets this `ratio` of its levels."""
    depth = 1e-3 if problem.sizes["up"] == 1 else long_bath._BELOW_THE_RESONANCE
    with patch.multiple(long_bath, _RATIO=ratio, _RATIO_IF_SEVERAL=ratio, _BELOW_THE_RESONANCE=depth):
        solution = solve(problem, Options(**options))
    return diagonals(solution.G(1j * problem.baths["up"].w[:40])), np.array(list(solution.Z.values()))


def _monte_carlo(model, problem):
    """Return G on the first three frequencies and Z, from 400 s of CT-HYB."""
    inputs = solve(problem, Options(n_bath=0))
    levels = np.diag(inputs.levels["up"]).real
    runs = monte_carlo.cthyb(levels, lambda z: inputs.Delta(z)["up"], problem.interaction, model.beta, 400)
    alike = (model.widths[0] == model.widths[0, :, None]) * 1.0
    of_one_spin = runs[:, :3].mean(axis=0) @ (alike / alike.sum(axis=0))
    G = np.stack([of_one_spin, of_one_spin], axis=1)
    w = np.pi / model.beta
    return G, w / (diagonals(inputs.Delta(1j * w))[0] + 1 / G[0]).imag


def truth(model, problem):
    """Return G and Z from another engine or a far larger effort, as examples/reference/README.md lists them."""
    orbitals, metal = problem.sizes["up"], "insulator" not in model.name
    if orbitals == 1:
        cold_gap = not (metal or problem.temperature)
        return _far_larger(problem, engine="exact", n_bath=10) if cold_gap else _far_larger(problem, 3, effort=5)
    if problem.temperature:
        if orbitals == 3 and metal:
            return _monte_carlo(model, problem)
        return _far_larger(problem, 4 if orbitals == 2 else 6, effort=2)
    G, Z = _far_larger(problem, engine="selected", n_bath=9, effort=orbitals + 1)
    if orbitals == 2 and metal and "field" not in model.name:
        Z = _far_larger(problem, 5, engine="iterative", effort=1.5)[1]
    return G, Z


class Case(NamedTuple):
    """A stored problem with its true G, in the form of `diagonals`, and Z."""

    name: str
    problem: Impurity
    G: np.ndarray
    Z: np.ndarray


def stored():
    with np.load(STORE) as file:
        for name in sorted({key.split("/")[0] for key in file}):
            parameters, levels, Delta, G, Z = (
                file[f"{name}/{key}"] for key in ("U J beta", "levels", "Delta", "G", "Z")
            )
            yield Case(name, impurity(*parameters, levels, Delta, "thermal" in name), G, Z)


def store(model, levels, Delta, G, Z):
    new = {"U J beta": [model.U, model.J, model.beta], "levels": levels, "Delta": Delta, "G": G, "Z": Z}
    old = dict(np.load(STORE)) if STORE.exists() else {}
    np.savez_compressed(STORE, **old | {f"{model.name}/{key}": value for key, value in new.items()})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    seed, *numbers = map(int, sys.argv[1:])
    for model in (model for number, model in enumerate(models(seed)) if number in numbers or not numbers):
        levels, Delta, change = converged_bath(model)
        print(model.name, "converged" if change < 1e-3 else "did not converge, and is left out", flush=True)
        if change < 1e-3:
            problem = impurity(model.U, model.J, model.beta, levels, Delta, "thermal" in model.name)
            store(model, levels, Delta, *truth(model, problem))
