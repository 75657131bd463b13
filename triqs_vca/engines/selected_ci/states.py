"""Selected CI for the lowest states of one sector, in a list of determinants that grows where they need it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.selected_ci.davidson import SMALLEST_DENOMINATOR, lowest_states
from triqs_vca.engines.selected_ci.determinants import apply
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian, at_least
from triqs_vca.engines.selected_ci.hash_tables import HashIndex, index_of, locate, summed
from triqs_vca.engines.selected_ci.merging import SparseVector, merged
from triqs_vca.model.charges import Sector
from triqs_vca.numerics.linalg import Array

ROUGH = 2e-3
"""The residual |(H - E) state| that is enough to select determinants, in units of the hybridization."""

FINE = 1e-5
"""The residual |(H - E) state| of a state that Sigma is built on, in units of the hybridization."""

_GROWTH = 3
"""First-order amplitudes rank the new determinants well for a space up to this many times as large."""

_SMALL = 300
"""A space may always grow to this size in one round, and its matrix elements are never skipped."""

_SKIPPED = 0.15
"""A term of H x state is skipped below this share of (hybridization x a small amplitude that is kept)."""

_LIGHT_ONE_IN = 10
"""The small amplitude that sets which terms are skipped is that of the lightest determinant that will be kept, but
the lightest one in so many are passed over in any case."""

_SETTLED = 0.1
"""Reselection stops when it gains less than this share of the energy that lies outside the space."""

_MOST_ROUNDS = 16
"""Growth and reselection stop after so many rounds, even if they still gain energy."""


class SectorStates(NamedTuple):
    """The lowest few eigenstates of one sector, within a list of selected determinants.

    Attributes:
        sector: Their quantum numbers.
        space: Their determinants, in ascending order.
        vectors: Their amplitudes, with one row for each state.
        energies: The eigenvalues of H in the space, which are upper bounds.
        corrections: What second-order perturbation theory adds for the determinants outside it: zero or negative.
        converged: False if the eigensolver ran out of steps.
    """

    sector: Sector
    space: Array
    vectors: Array
    energies: Array
    corrections: Array
    converged: bool = True

    @property
    def estimate(self) -> float:
        """The best guess at the exact energy of the last state: its eigenvalue plus its second-order correction."""
        return float(self.energies[-1] + self.corrections[-1])

    @property
    def is_truncated(self) -> bool:
        """Whether determinants outside the space would still lower any of the energies."""
        return bool(self.corrections.any())

    @property
    def largest_correction(self) -> float:
        """The magnitude of the largest second-order correction, which measures the error of truncation."""
        return -self.corrections.min()

    def first(self, count: int) -> "SectorStates":
        """Return the lowest `count` of the states, in the same space."""
        return self._replace(
            vectors=self.vectors[:count],
            energies=self.energies[:count],
            corrections=self.corrections[:count],
        )


def onto(index: HashIndex, length: int, determinants: Array, amplitudes: Array) -> Array:
    """Return the projection of one vector, or of several rows, on an indexed space of the given length."""
    vectors = np.zeros((*amplitudes.shape[:-1], length + 1), amplitudes.dtype)
    vectors[..., locate(index, determinants)] = amplitudes  # Those outside all land in the spare last place.
    return vectors[..., :-1]


def onto_all(space: Array, vectors: Sequence[SparseVector]) -> Array:
    """Return as rows the projections on one space of vectors that each have their own determinants."""
    index = index_of(space)
    return np.vstack([onto(index, len(space), determinants, amplitudes) for determinants, amplitudes in vectors])


def heaviest(determinants: Array, weights: Array, count: int) -> Array:
    """Return the `count` determinants of largest weight, in ascending order."""
    if count < len(weights):
        chosen = np.argpartition(weights, -count)[-count:]
        determinants = determinants[chosen]
    return np.sort(determinants)


def solved(hamiltonian: Hamiltonian, states: SectorStates, residual: float = FINE) -> SectorStates:
    """Return the eigenstates of H in the states' own space, starting from them. Their corrections are kept."""
    matrix = hamiltonian.matrix(states.space)
    energies, vectors, converged = lowest_states(matrix, states.vectors, hamiltonian.model.coupling, residual)
    return states._replace(vectors=vectors, energies=energies, converged=converged)


def started(hamiltonian: Hamiltonian, space: Array, vectors: Array) -> SectorStates:
    """Return rough eigenstates in determinants of one sector, listed in any order, from a guess for each as a row."""
    order = np.argsort(space)
    unknown = np.zeros(len(vectors))
    guesses = SectorStates(
        sector=hamiltonian.model.sector(space[0]),
        space=space[order],
        vectors=vectors[:, order],
        energies=unknown,
        corrections=unknown,
    )
    return solved(hamiltonian, guesses, ROUGH)


def _symmetrised(hamiltonian: Hamiltonian, space: Array, sector: Sector) -> Array:
    """Return a space with its images under the symmetries that keep the sector, in ascending order.

    Selection would otherwise amplify any imbalance.
    """
    relabellings = []
    for relabel in hamiltonian.faithful_relabellings:
        image_of_first = relabel(space[:1])[0]
        if hamiltonian.model.sector(image_of_first) == sector:
            relabellings.append(relabel)

    new = space
    while relabellings and len(new) > 0:
        images = np.concatenate([relabel(new) for relabel in relabellings])
        new, _ = summed(images, np.ones(len(images)), space)
        space = np.concatenate([space, new])
    return np.sort(space)


def _smallest_useful_term(weights: Array, size: int, unit: float) -> float:
    """Return the magnitude below which a term of H x state is skipped, when `size` determinants will be kept.

    `weights` are the squared amplitudes in the present space, and `unit` is the hybridization.
    """
    if len(weights) <= _SMALL:
        return 0.0
    n_dropped = len(weights) - size
    rank = max(len(weights) // _LIGHT_ONE_IN, n_dropped)
    small_amplitude = np.sqrt(np.partition(weights, rank)[rank])
    return _SKIPPED * unit * small_amplitude


def perturbation_theory(hamiltonian: Hamiltonian, states: SectorStates, cut: float) -> tuple[list[SparseVector], Array]:
    """Return each state's first-order correction outside its space, and its energy to second order.

    A determinant D outside gets the amplitude a_D = <D|H|state> / (E - <D|H|D>), and the energy becomes
    E + sum_D a_D^* <D|H|state>. The denominators are kept away from zero, and a correction whose norm exceeds one is
    scaled down to one. Terms of H x state below the `cut` are skipped.
    """
    model = hamiltonian.model
    floor = SMALLEST_DENOMINATOR * model.coupling
    first_order = []
    estimates = states.energies.real.copy()
    for k, (energy, vector) in enumerate(zip(states.energies, states.vectors)):
        determinants, elements = apply(hamiltonian.off_diagonal, states.space, vector, cut, outside=True)
        denominators = at_least(hamiltonian.diagonal(determinants) - energy, floor)
        amplitudes = -elements / denominators
        amplitudes /= max(1.0, float(np.linalg.norm(amplitudes)))
        estimates[k] += (model.bra(amplitudes) @ elements).real
        first_order.append((determinants, amplitudes))
    return first_order, estimates


def _summed_squares(vectors: Sequence[SparseVector]) -> tuple[Array, Array]:
    """Return the determinants of several vectors, and for each the sum of its squared amplitudes."""
    squares = [(determinants, np.abs(amplitudes) ** 2) for determinants, amplitudes in vectors]
    return squares[0] if len(squares) == 1 else merged(squares)


def reselected(hamiltonian: Hamiltonian, states: SectorStates, size: int, residual: float = ROUGH) -> SectorStates:
    """Return the states after one round of selection by the CIPSI rule, solved to the given residual.

    The `size` determinants are kept whose squared amplitude, summed over the states, is largest. Outside the present
    space the amplitudes come from first-order perturbation theory. One round lets a space grow by a limited factor
    only, and the images of the chosen determinants under the symmetries come on top.
    """
    unit = hamiltonian.model.coupling
    space = states.space
    size = min(size, max(_GROWTH * len(space), _SMALL))

    # Rank the determinants inside the space together with those that H reaches from it.
    weights = np.sum(np.abs(states.vectors) ** 2, axis=0)
    cut = _smallest_useful_term(weights, size, unit)
    first_order, estimates = perturbation_theory(hamiltonian, states, cut)
    outside, outside_weights = _summed_squares(first_order)
    chosen = heaviest(np.concatenate([space, outside]), np.concatenate([weights, outside_weights]), size)
    chosen = _symmetrised(hamiltonian, chosen, states.sector)

    # Diagonalise H in the new space, starting from the states to first order.
    index = index_of(chosen)
    start_inside = onto(index, len(chosen), space, states.vectors)
    start_outside = [onto(index, len(chosen), determinants, amplitudes) for determinants, amplitudes in first_order]
    matrix = hamiltonian.matrix(chosen, index)
    energies, vectors, converged = lowest_states(matrix, start_inside + start_outside, unit, residual)

    # The correction is the part of the second-order energy that the new space has not gained.
    corrections = np.minimum(estimates - energies.real, 0)
    if len(outside) == 0:  # H leads nowhere else, so the energies are exact.
        corrections = np.zeros_like(estimates)
    return SectorStates(states.sector, chosen, vectors, energies, corrections, converged)


def settled(hamiltonian: Hamiltonian, states: SectorStates, size: int, residual: float = ROUGH) -> SectorStates:
    """Return the states in about `size` determinants, which are reselected until that gains little energy.

    The space may grow or shrink on the way. The final states are solved to the given residual, or better.
    """
    model = hamiltonian.model
    for _ in range(_MOST_ROUNDS):
        before = states
        states = reselected(hamiltonian, before, size)
        if np.array_equal(before.space, states.space):
            break
        gain = np.sum(before.energies - states.energies)
        energy_outside = model.margin - states.corrections.sum()
        if len(before.space) >= size and abs(gain) <= _SETTLED * energy_outside:
            break

    if states.largest_correction < ROUGH * model.coupling:  # The eigensolver's error would stand out.
        residual = min(residual, FINE)
    if residual < ROUGH:
        return solved(hamiltonian, states, residual)
    return states


def ensemble_of(multiplet: Sequence[SectorStates]) -> Ensemble:
    """Return the equal weights of a degenerate multiplet's states, which are listed sector by sector."""
    degeneracy = sum(len(states.vectors) for states in multiplet)
    return Ensemble.ground_multiplet(degeneracy)
