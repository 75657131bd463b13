"""States that keep every determinant whose amplitude exceeds a threshold.

Boltzmann weights need the energies of different sectors and of different roots to be equally good. One threshold for
all does that better than one number of determinants.
"""

from collections.abc import Sequence

import numpy as np

from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian, times
from triqs_vca.engines.selected_ci.hash_tables import index_of, locate
from triqs_vca.engines.selected_ci.merging import SparseVector, union_of
from triqs_vca.engines.selected_ci.states import SectorStates, onto, perturbation_theory
from triqs_vca.engines.selected_ci.thermal.block_davidson import many_lowest_states
from triqs_vca.numerics.linalg import Array

_STAYS = 0.7
"""A determinant of the space stays down to this share of the threshold, so that it does not come and go."""

_SKIPPED = 0.07
"""A term of H x state is skipped below this share of (hybridization x threshold)."""

_SMALLEST_DENOMINATOR = 0.5
"""The least <D|H|D> - E that an excited state's residual is divided by, in units of the hybridization."""


def solved_apart(
    hamiltonian: Hamiltonian, guesses: SectorStates, residual: float, avoided: SparseVector | None = None
) -> SectorStates:
    """Return the lowest states in the space of some guesses, with a `residual` in units of the hybridization.

    Each row v of the `avoided` vectors adds |v><v| to H while the states are sought. If these are the sector's other
    roots, with a squared norm above their distance in energy, the eigensolver cannot fall into them.
    """
    unit = hamiltonian.model.coupling
    index = index_of(guesses.space)
    matrix = hamiltonian.matrix(guesses.space, index)

    places = np.zeros(0, int)
    others = np.zeros((0, 0))
    if avoided is not None:
        determinants, vectors = avoided
        places = locate(index, determinants)
        others = vectors[:, places >= 0]
        places = places[places >= 0]

    def multiply(rows: Array) -> Array:
        products = np.empty_like(rows)
        for k, row in enumerate(rows):
            products[k] = times(matrix, row)
        if len(others) > 0:
            products[:, places] += (rows[:, places].conj() @ others.T).conj() @ others
        return products

    start = guesses.vectors.astype(hamiltonian.model.dtype)
    floor = _SMALLEST_DENOMINATOR * unit
    energies, vectors, converged = many_lowest_states(multiply, matrix.diagonal, start, floor, residual * unit)
    energies = energies - np.sum(np.abs(vectors[:, places].conj() @ others.T) ** 2, axis=1)
    return SectorStates(guesses.sector, guesses.space, vectors, energies, np.zeros(len(energies)), converged)


def perturbed(
    hamiltonian: Hamiltonian, states: SectorStates, threshold: float
) -> tuple[SectorStates, list[SparseVector]]:
    """Return the states with their second-order energies, and each one's first-order amplitudes outside the space.

    These are good enough to select determinants at this threshold.
    """
    cut = _SKIPPED * hamiltonian.model.coupling * threshold
    first_order, estimates = perturbation_theory(hamiltonian, states, cut)
    return states._replace(corrections=estimates - states.energies), first_order


def above(states: SectorStates, first_order: Sequence[SparseVector], threshold: float) -> SectorStates:
    """Return guesses for the states, to first order, in the determinants that any of them has above a threshold."""
    sizes = np.abs(states.vectors).max(axis=0)
    staying = states.space[sizes >= min(_STAYS * threshold, sizes.max())]
    joining = []
    for determinants, amplitudes in first_order:
        is_large = np.abs(amplitudes) > threshold
        joining.append((determinants[is_large], amplitudes[is_large]))

    space = np.sort(union_of([staying, *(determinants for determinants, _ in joining)]))
    index = index_of(space)
    inside = onto(index, len(space), states.space, states.vectors)
    outside = [onto(index, len(space), determinants, amplitudes) for determinants, amplitudes in joining]
    return states._replace(space=space, vectors=inside + outside)
