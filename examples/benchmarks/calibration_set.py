"""The seeded problems of `calibration.py`: Kanamori shells, most of them on the bath of a converged DMFT loop.

The half-bandwidth is one, except where a second band is narrower.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from shells import matsubara

from triqs_vca.bath import Matsubara
from triqs_vca.impurity import Impurity, Interaction, Options, solve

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
            name=f"{number:02} {orbitals}-orbital {kind}",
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
