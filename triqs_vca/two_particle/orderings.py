"""The Lehmann sum of each time ordering of four operators, with its three resolvents expanded in a `PoleBasis`.

For operators O_1 ... O_4 with the phases exp(i w_j tau_j), the times tau_1 > tau_2 > tau_3 > tau_4 contribute

    - sum_i p_i <i| O_1 R(w_1) O_2 R(w_1 + w_2) O_3 R(-w_4) O_4 |i>,    R(w) = 1 / (iw + E_i - H),

to the Fourier transform of <T O_1 O_2 O_3 O_4>, where p_i is the Boltzmann weight of the eigenstate i. Where
w_1 + w_2 = 0 and the middle state m, between O_2 and O_3, is degenerate with i, its resolvent is replaced by
-(beta + R(w_1) + R(-w_4)) / 2. The source is Kugler, Lee and von Delft, PRX 11, 041006.

The basis writes every resolvent with the same few poles e_r, as 1 / (iw - E) = sum_r l_r(E) / (iw - e_r). The sum over
states is then done once for all frequencies. It leaves a tensor C[s, r, t], the coefficient of
1 / ((i w_1 + i w_2 - e_s) (i w_1 - e_r) (-i w_4 - e_t)). One more index s, the last, holds the case w_1 + w_2 = 0.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement, product
from math import ceil
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.eigenstates import Eigenstates
from triqs_vca.model.charges import Charges, Sector
from triqs_vca.model.terms import Monomial
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array, dagger
from triqs_vca.numerics.pole_basis import PoleBasis

_DEGENERATE = 1e-5
"""Levels closer than this multiple of T count as degenerate. That errs by its square, and round-off by its inverse."""

_HELD_AT_ONCE = 20_000
"""The number of pairs of a populated and a middle state whose amplitudes are in memory together."""

_MULTIPLIED_AT_ONCE = 400
"""The number of such pairs that enter one matrix product, so that their amplitudes stay in the cache."""

_PIECES = 30
"""About this many pieces of the sum are of full size, so each may err by the tolerance divided by this."""

_TASKS = 32
"""The sum is cut into about this many pieces, however many ranks and threads share them, so all get equal digits."""


class _Batch(NamedTuple):
    """Some thermally populated eigenstates i of one sector, which are treated together."""

    sector: int
    states: slice


class _Columns(NamedTuple):
    """The terms of the Lehmann sum, with a column for each pair (i, m) of a populated and a middle state.

    Attributes:
        amplitudes: sqrt(p_i) <i| O_1 l_r(H - E_i) O_2 |m>, with a row for each pair of operators and each pole r.
        excitations: E_m - E_i.
        slopes: The amplitudes with dl_r/dE in place of l_r, for only those columns in which m is degenerate with i.
    """

    amplitudes: Array
    excitations: Array
    slopes: Array


def adjoint(operators: Monomial) -> Monomial:
    """Return the Hermitian conjugate of a product. The code mode + 1 creates, and its negative annihilates."""
    return tuple(-code for code in reversed(operators))


def pairs_by_transfer(charges: Charges, size: int) -> list[list[Monomial]]:
    """Group the products of two impurity operators by what they add to the conserved numbers, largest group first.

    An ordering (pair)(other pair)^dagger vanishes unless both pairs are of the same group.
    """
    creators = range(1, size + 1)
    annihilators = range(-size, 0)
    groups: dict[Sector, list[Monomial]] = defaultdict(list)
    for pair in product((*creators, *annihilators), repeat=2):
        transfer = charges.sector(charges.change(pair))
        groups[transfer].append(pair)
    return sorted(groups.values(), key=len, reverse=True)


def _batches(states: Eigenstates) -> Iterator[_Batch]:
    """Yield the populated states, in batches whose amplitudes fit in memory."""
    largest_sector = max(len(energies) for energies in states.energies)
    batch_size = max(1, _HELD_AT_ONCE // largest_sector)
    for sector, probabilities in enumerate(states.probabilities):
        populated = len(probabilities)
        for first in range(0, populated, batch_size):
            yield _Batch(sector, slice(first, min(first + batch_size, populated)))


def _amplitudes(
    states: Eigenstates, batch: _Batch, pairs: Sequence[Monomial], slope: bool = False
) -> tuple[dict[Monomial, Array], Array]:
    """Return A[r, i, m] = sqrt(p_i) <i| O_1 l_r(H - E_i) O_2 |m> for each pair (O_1, O_2) that has any, and E_m - E_i.

    The states i are those of the batch. The pairs share their transfer, so they all lead to one sector of middle
    states m. With `slope`, the derivative dl_r/dE takes the place of l_r.
    """
    sector, chosen = batch
    E_i = states.energies[sector][chosen, None]
    bras = np.diag(np.sqrt(states.probabilities[sector][: chosen.stop]))[chosen]
    amplitudes = {}
    excitations = np.zeros(0)
    first_operators = dict.fromkeys(pair[0] for pair in pairs if (sector, pair[0]) in states.steps)
    for first in first_operators:
        elements, inner_sector = states.apply(bras, sector, first)
        with_resolvent = states.basis.weights(states.energies[inner_sector] - E_i, slope) * elements
        for pair in pairs:
            if pair[0] == first and (inner_sector, pair[1]) in states.steps:
                amplitudes[pair], middle_sector = states.apply(with_resolvent, inner_sector, pair[1])
                excitations = states.energies[middle_sector] - E_i
    return amplitudes, excitations


def _gram(A: Array, kernels: Array) -> Array:
    """Return sum_m A[a, m] kernels[s, m] conj(A[b, m]), with the indices (s, a, b)."""
    weighted = (kernels[:, None, :] * A).reshape(-1, A.shape[1])
    return (weighted @ dagger(A)).reshape(len(kernels), len(A), len(A))


def _is_degenerate(excitations: Array, beta: float) -> Array:
    """Return true where E_m - E_i counts as zero."""
    return np.abs(beta * excitations) < _DEGENERATE


def _static_resolvent(excitations: Array, beta: float) -> Array:
    """Return the middle resolvent at w_1 + w_2 = 0: -1 / (E_m - E_i), or -beta / 2 where the two are degenerate."""
    return -1 / np.where(_is_degenerate(excitations, beta), 2 / beta, excitations)


def _add_middle_states(total: Array, A: Array, excitations: Array, basis: PoleBasis, beta: float) -> None:
    """Add sum_m A[a, m] K_s(E_m - E_i) conj(A[b, m]) to total[s, a, b], where m runs over the columns of A.

    The kernel K_s is l_s and, for the last s, the static resolvent. States of similar energy, and all those of little
    weight, need only a few combinations of the K_s. The singular vectors of each such piece are those combinations,
    which saves most of the work.
    """
    weights = np.sum(np.abs(A) ** 2, axis=0)
    static = _static_resolvent(excitations, beta)
    importance = weights * (1 + np.abs(static) / beta)
    kept = np.flatnonzero(importance > basis.tolerance / (_PIECES * len(weights)))
    by_energy = kept[np.argsort(excitations[kept])]
    for first in range(0, len(by_energy), _MULTIPLIED_AT_ONCE):
        m = by_energy[first : first + _MULTIPLIED_AT_ONCE]
        # The combinations are chosen from the resolvents' own samples, in which the tolerance is measured.
        samples = np.vstack([basis.equations(excitations[m]), static[m] / beta]) * weights[m]
        _, singular_values, combinations = np.linalg.svd(samples, full_matrices=False)
        combinations = combinations[singular_values > basis.tolerance / _PIECES]
        kernels = np.vstack([basis.weights(excitations[m]), static[m]]) * weights[m]
        mixing = kernels @ combinations.T
        total += np.tensordot(mixing, _gram(A[:, m], combinations / weights[m]), 1)


def _add_degenerate_states(total: Array, columns: _Columns, beta: float) -> None:
    """Add the rest of a degenerate middle state's resolvent, -(R(w_1) + R(-w_4)) / 2, to the static part of `total`.

    It squares one of the outer resolvents, and R^2 is dR/dE.
    """
    is_degenerate = _is_degenerate(columns.excitations, beta)
    squared = columns.slopes @ dagger(columns.amplitudes[:, is_degenerate])
    total[-1] -= (squared + dagger(squared)) / 2


def _stacked(amplitudes: dict[Monomial, Array], pairs: Sequence[Monomial]) -> Array:
    """Return the amplitudes with a row for each (pair, r) and a column for each (i, m). A missing pair gets zeros."""
    zero = np.zeros_like(next(iter(amplitudes.values())))
    stacked = np.concatenate([amplitudes.get(pair, zero) for pair in pairs])
    return stacked.reshape(len(pairs) * len(zero), -1)


def _columns_of(states: Eigenstates, pairs: Sequence[Monomial], batch: _Batch) -> _Columns | None:
    """Return the terms that one batch of populated states contributes, or None if no pair acts on them."""
    amplitudes, excitations = _amplitudes(states, batch, pairs)
    if not amplitudes:
        return None
    A = _stacked(amplitudes, pairs)
    excitations = excitations.ravel()
    is_degenerate = _is_degenerate(excitations, states.beta)
    if not is_degenerate.any():
        return _Columns(A, excitations, slopes=A[:, is_degenerate])  # The slopes have no columns.
    slopes, _ = _amplitudes(states, batch, pairs, slope=True)
    return _Columns(A, excitations, _stacked(slopes, pairs)[:, is_degenerate])


def _joined(pieces: Sequence[_Columns]) -> _Columns:
    """Return the columns of several batches, side by side."""
    return _Columns(
        amplitudes=np.concatenate([piece.amplitudes for piece in pieces], axis=-1),
        excitations=np.concatenate([piece.excitations for piece in pieces], axis=-1),
        slopes=np.concatenate([piece.slopes for piece in pieces], axis=-1),
    )


def _columns(states: Eigenstates, pairs: Sequence[Monomial], batches: Sequence[_Batch]) -> Iterator[_Columns]:
    """Yield the terms of some batches. Small batches are joined until they fill a matrix product."""
    held: list[_Columns] = []
    for batch in batches:
        columns = _columns_of(states, pairs, batch)
        if columns is not None:
            held.append(columns)
        is_full = sum(len(piece.excitations) for piece in held) > _MULTIPLIED_AT_ONCE
        if held and (is_full or batch is batches[-1]):
            columns = _joined(held)
            held = []
            yield columns


def _partial_sums(states: Eigenstates, pairs: Sequence[Monomial], batches: Sequence[_Batch]) -> dict[Monomial, Array]:
    """Return the tensors C[s, r, t] of the orderings (pair)(pair)^dagger, summed over some of the populated states."""
    poles = len(states.basis)
    rows = len(pairs) * poles
    total = np.zeros((poles + 1, rows, rows), states.dtype)
    for columns in _columns(states, pairs, batches):
        _add_middle_states(total, columns.amplitudes, columns.excitations, states.basis, states.beta)
        _add_degenerate_states(total, columns, states.beta)

    by_pairs = total.reshape(-1, len(pairs), poles, len(pairs), poles)
    tensors = {}
    for left, right in combinations_with_replacement(range(len(pairs)), 2):
        tensor = by_pairs[:, left, :, right]
        if tensor.any():
            tensors[pairs[left] + adjoint(pairs[right])] = tensor.copy()
    return tensors


def _column_count(states: Eigenstates) -> int:
    """Return about how many pairs (i, m) of a populated and a middle state each ordering has."""
    return sum(len(populated) * len(energies) for populated, energies in zip(states.probabilities, states.energies))


def multiplications(states: Eigenstates) -> float:
    """Estimate the work of `ordering_tensors`: a product for each pair of amplitudes and each pair of states.

    A product of complex numbers counts as four.
    """
    groups = pairs_by_transfer(states.charges, states.size)
    rows = np.array([len(pairs) * len(states.basis) for pairs in groups])
    real_products = 4 if states.dtype.kind == "c" else 1
    return float(_column_count(states) * np.sum(rows**2.0) * real_products)


def _tasks(states: Eigenstates) -> list[tuple[list[Monomial], list[_Batch]]]:
    """Cut the Lehmann sum into tasks, each with one group of operator pairs and a share of the batches."""
    groups = pairs_by_transfer(states.charges, states.size)
    batches = list(_batches(states))
    worthwhile = 1 + _column_count(states) // _MULTIPLIED_AT_ONCE
    shares = min(ceil(_TASKS / len(groups)), len(batches), worthwhile)
    tasks = []
    for pairs in groups:
        for first in range(shares):
            tasks.append((pairs, batches[first::shares]))
    return tasks


def ordering_tensors(states: Eigenstates) -> dict[Monomial, Array]:
    """Return C[s, r, t] for the orderings that do not vanish. Of an ordering and its adjoint, only one is listed."""
    tasks = _tasks(states)
    workers = sum(parallel.gather(parallel.thread_count()))
    tensors: dict[Monomial, Array] = {}
    # Each task's result is as large as the sum, so few are held at once, and each is released as it is added.
    for first in range(0, len(tasks), workers):
        wave = tasks[first : first + workers]
        for part in parallel.share(lambda task: _partial_sums(states, *task), wave, parallel.ALL_THREADS):
            while part:
                operators, tensor = part.popitem()
                tensors[operators] = tensors.get(operators, 0) + tensor
    return tensors
