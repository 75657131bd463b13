"""The lowest states of one sector, in a list of determinants that grows where they need it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.selected_ci.determinants import apply, index_of, locate, summed
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian, Matrix, above, times
from triqs_vca.model.charges import Sector
from triqs_vca.numerics.linalg import Array, dagger, symmetric_root

ROUGH, FINE = 2e-3, 1e-5
"""Residuals in units of the hybridization: enough to select determinants, and for a state that Sigma is built on."""

SMALLEST_DENOMINATOR = 0.1
"""In units of the hybridization. It keeps perturbation theory finite for a determinant as low as the state."""

_GROWTH = 3
"""First-order amplitudes rank the new determinants well for a space up to this many times as large."""

_SMALL = 300
"""A space may always grow to this size in one round, and its matrix elements are never skipped."""

_SKIPPED = 0.15
"""A term of H x state is skipped below this share of (hybridization x a small amplitude that is kept)."""

_SETTLED = 0.1
"""Reselection stops when it gains less than this share of the energy that lies outside the space."""

_MOST_ROUNDS, _MOST_STEPS, _BASIS = 16, 1000, 8


class States(NamedTuple):
    """The lowest few states of a sector.

    Attributes:
        sector: Their quantum numbers.
        space: Their determinants, in ascending order.
        vectors: One row for each state.
        energies: The eigenvalues of H in the space, which are upper bounds.
        corrections: What second-order perturbation theory adds for the determinants outside it.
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
        """The best guess at the exact energy of the last state."""
        return float(self.energies[-1] + self.corrections[-1])

    def first(self, count: int) -> "States":
        return self._replace(
            vectors=self.vectors[:count], energies=self.energies[:count], corrections=self.corrections[:count]
        )


def onto(index: tuple[Array, Array], length: int, determinants: Array, amplitudes: Array) -> Array:
    """Return the part of one or more vectors that lies in an indexed space of the given length."""
    vectors = np.zeros((*amplitudes.shape[:-1], length + 1), amplitudes.dtype)
    vectors[..., locate(index, determinants)] = amplitudes  # Those outside all land in the spare place.
    return vectors[..., :-1]


def onto_all(space: Array, vectors: Sequence[tuple[Array, Array]]) -> Array:
    """Return as rows the parts in one space of vectors that each have their own determinants."""
    index = index_of(space)
    return np.vstack([onto(index, len(space), *vector) for vector in vectors])


def heaviest(determinants: Array, weights: Array, count: int) -> Array:
    """Return the `count` determinants of largest weight, in ascending order."""
    if count < len(weights):
        determinants = determinants[np.argpartition(weights, -count)[-count:]]
    return np.sort(determinants)


def noise(count: int, length: int) -> Array:
    """Return vectors without any symmetry, the same at every call."""
    return np.random.default_rng(count).normal(size=(count, length))


def _norm(vector: Array) -> float:
    return np.vdot(vector, vector).real ** 0.5


def _ritz(matrix: Matrix, projected: Array, overlaps: Array) -> tuple[Array, Array]:
    """Return the eigenpairs of H in a basis: the lowest first, or if H is not Hermitian those most like the start."""
    if matrix.is_hermitian:
        return np.linalg.eigh(projected)
    energies, mixing = np.linalg.eig(projected)
    order = np.argsort(-np.linalg.norm(overlaps @ mixing, axis=0))
    return energies[order], mixing[:, order]


def lowest_states(matrix: Matrix, start: Array, unit: float, residual: float) -> tuple[Array, Array, bool]:
    """Return the lowest eigenvalues and eigenvectors by Davidson's method, and whether they have converged.

    A symmetric H can have false states further down, so there it is those that continue the `start`, with v^T v = 1.

    Args:
        matrix: H.
        start: A first guess for each state that is wanted.
        unit: The hybridization.
        residual: The largest |(H - E) state|, in that unit.
    """
    roots, length = start.shape
    room = min(_BASIS + 2 * roots, length)
    basis, images = np.empty((2, room, length), matrix.values.dtype)
    projected, size, pending = np.zeros((room, room), basis.dtype), 0, list(start)
    previous, overlaps = np.zeros((0, roots)), np.zeros((roots, room), basis.dtype)
    for step in range(_MOST_STEPS):
        for new in pending:
            while True:  # Gram-Schmidt, repeated if much was removed
                new = new / norm if (norm := _norm(new)) else noise(size + 1, length)[-1]
                new = new - (basis[:size] @ new.conj()).conj() @ basis[:size]
                if (norm := _norm(new)) > 0.1:
                    break
                new = new * (norm > 1e-12)
            basis[size] = new / norm
            images[size] = times(matrix, basis[size])
            projected[size, : size + 1] = basis[: size + 1] @ images[size].conj()
            projected[:size, size] = projected[size, :size].conj()
            if not matrix.is_hermitian:
                projected[size, : size + 1] = images[: size + 1] @ basis[size].conj()
                projected[:size, size] = (basis[:size] @ images[size].conj()).conj()
                overlaps[:, size] = start.conj() @ basis[size]
            size += 1
        energies, mixing = _ritz(matrix, projected[:size, :size], overlaps[:, :size])
        energies, lowest = energies[:roots], mixing[:, :roots]
        vectors = lowest.T @ basis[:size]
        residuals = lowest.T @ images[:size] - energies[:, None] * vectors
        error, worst = max(zip(map(_norm, residuals), range(roots)))
        if error <= residual * unit or size == length or step == _MOST_STEPS - 1:
            break
        if size == room:  # Restart from the best states, the next one, and the last step's.
            padded = np.vstack([previous, np.zeros((size - len(previous), roots))])
            kept = np.linalg.qr(np.hstack([mixing[:, : roots + 1], padded]))[0]
            size, lowest = kept.shape[1], dagger(kept) @ lowest
            basis[:size], images[:size], overlaps[:, :size] = kept.T @ basis, kept.T @ images, overlaps @ kept
            projected[:size, :size] = dagger(kept) @ projected @ kept
        previous = lowest
        pending = [residuals[worst] / above(matrix.diagonal - energies[worst], SMALLEST_DENOMINATOR * unit)]
    if not matrix.is_hermitian:
        vectors = np.linalg.solve(symmetric_root(vectors @ vectors.T), vectors)
    return energies, vectors, step < _MOST_STEPS - 1


def solved(hamiltonian: Hamiltonian, states: States, residual: float = FINE) -> States:
    """Return the eigenstates in the same space, starting from the given ones."""
    matrix, unit = hamiltonian.matrix(states.space), hamiltonian.model.coupling
    energies, vectors, converged = lowest_states(matrix, states.vectors, unit, residual)
    return states._replace(vectors=vectors, energies=energies, converged=converged)


def started(hamiltonian: Hamiltonian, space: Array, vectors: Array) -> States:
    """Return rough eigenstates in any list of determinants of one sector."""
    order, unknown = np.argsort(space), np.zeros(len(vectors))
    states = States(hamiltonian.model.sector(space[0]), space[order], vectors[:, order], unknown, unknown)
    return solved(hamiltonian, states, ROUGH)


def merged(parts: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return the union of lists of determinants, and their weights added up."""
    determinants, weights = map(np.concatenate, zip(*parts))
    return summed(determinants, weights, determinants[:0])


def _symmetrised(hamiltonian: Hamiltonian, space: Array, sector: Sector) -> Array:
    """Add the images under the symmetries that keep the sector. Selection would otherwise amplify any imbalance."""
    maps = [
        move for move in hamiltonian.faithful_relabellings if hamiltonian.model.sector(move(space[:1])[0]) == sector
    ]
    new = space
    while maps and len(new):
        images = np.concatenate([move(new) for move in maps])
        new = summed(images, np.ones(len(images)), space)[0]
        space = np.concatenate([space, new])
    return np.sort(space)


def reselected(hamiltonian: Hamiltonian, states: States, size: int, residual: float = ROUGH) -> States:
    """Keep the `size` determinants D with the largest amplitude in any of the states (the CIPSI rule).

    Outside the space that amplitude is <D|H|state> / (E - <D|H|D>), by first-order perturbation theory.
    """
    unit, space = hamiltonian.model.coupling, states.space
    size = min(size, max(_GROWTH * len(space), _SMALL))
    weights = np.sum(np.abs(states.vectors) ** 2, axis=0)
    rank = max(len(space) // 10, len(space) - size)
    cut = _SKIPPED * unit * np.sqrt(np.partition(weights, rank)[rank]) if len(space) > _SMALL else 0.0
    outside, estimates = [], states.energies.real.copy()
    for k, (energy, vector) in enumerate(zip(states.energies, states.vectors)):
        determinants, elements = apply(hamiltonian.moves, space, vector, cut, outside=True)
        amplitudes = -elements / above(hamiltonian.diagonal(determinants) - energy, SMALLEST_DENOMINATOR * unit)
        amplitudes /= max(1.0, float(np.linalg.norm(amplitudes)))
        estimates[k] += (hamiltonian.model.bra(amplitudes) @ elements).real
        outside.append((determinants, amplitudes))
    squares = [(determinants, np.abs(amplitudes) ** 2) for determinants, amplitudes in outside]
    new, new_weights = squares[0] if len(squares) == 1 else merged(squares)
    chosen = heaviest(np.concatenate([space, new]), np.concatenate([weights, new_weights]), size)
    chosen = _symmetrised(hamiltonian, chosen, states.sector)
    index = index_of(chosen)
    start = onto(index, len(chosen), space, states.vectors) + [onto(index, len(chosen), *part) for part in outside]
    energies, vectors, converged = lowest_states(hamiltonian.matrix(chosen, index), start, unit, residual)
    corrections = np.minimum(estimates - energies.real, 0) if len(new) else 0 * estimates
    return States(states.sector, chosen, vectors, energies, corrections, converged)


def settled(hamiltonian: Hamiltonian, states: States, size: int, residual: float = ROUGH) -> States:
    """Grow or shrink the space to about `size` determinants, and reselect them until that gains little."""
    for _ in range(_MOST_ROUNDS):
        before, states = states, reselected(hamiltonian, states, size)
        gain = np.sum(before.energies - states.energies)
        if np.array_equal(before.space, states.space):
            break
        if len(before.space) >= size and abs(gain) <= _SETTLED * (hamiltonian.model.margin - states.corrections.sum()):
            break
    if -states.corrections.min() < ROUGH * hamiltonian.model.coupling:  # The eigensolver's error would stand out.
        residual = min(residual, FINE)
    return solved(hamiltonian, states, residual) if residual < ROUGH else states


def ensemble_of(multiplet: Sequence[States]) -> Ensemble:
    """Return the weights of a degenerate multiplet's states, sector by sector."""
    return Ensemble.ground_multiplet(sum(len(states.vectors) for states in multiplet))
