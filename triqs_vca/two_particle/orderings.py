"""The Lehmann sum of each ordering of four operators, with its three resolvents expanded in a `PoleBasis`.

For operators O_1 ... O_4 with the phases exp(i w_j tau_j), the times tau_1 > tau_2 > tau_3 > tau_4 contribute

    - sum_i p_i <i| O_1 R(w_1) O_2 R(w_1 + w_2) O_3 R(-w_4) O_4 |i>,    R(w) = 1 / (iw + E_i - H),

to the Fourier transform of <T O_1 O_2 O_3 O_4>, where p_i is the probability of the eigenstate i. Where w_1 + w_2 = 0
and the middle state is degenerate with i, its resolvent is replaced by -(beta + R(w_1) + R(-w_4)) / 2. The source is
Kugler, Lee and von Delft, PRX 11, 041006.

With the basis, the sum over states is done once for all frequencies. It leaves a tensor C[s, r, t], the coefficient of
1 / ((i w_1 + i w_2 - e_s) (i w_1 - e_r) (-i w_4 - e_t)). One more index s, the last, holds the case w_1 + w_2 = 0.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement, product

import numpy as np

from triqs_vca.engines.eigenstates import Eigenstates
from triqs_vca.model.charges import Charges, Sector
from triqs_vca.model.terms import Monomial
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array, dagger
from triqs_vca.numerics.pole_basis import PoleBasis

_DEGENERATE = 1e-5
"""Levels closer than this multiple of T count as degenerate. That errs by its square, and round-off by its inverse."""

_HELD_AT_ONCE, _MULTIPLIED_AT_ONCE = 20_000, 400
"""Pairs of a populated and a middle state whose amplitudes are in memory together, and in the cache."""

_PIECES = 30
"""About as many pieces of the sum are of full size. Each may err by this much less than the tolerance."""

_TASKS = 32
"""The sum is cut into about this many pieces, however many ranks and threads share them, so all get equal digits."""

Populated = tuple[int, slice]
"""A sector, and some of its populated states."""


def adjoint(operators: Monomial) -> Monomial:
    """Return the Hermitian conjugate of a product."""
    return tuple(-code for code in reversed(operators))


def pairs_by_transfer(charges: Charges, size: int) -> list[list[Monomial]]:
    """Group the products of two impurity operators by what they add to the conserved numbers."""
    groups: dict[Sector, list[Monomial]] = defaultdict(list)
    for pair in product((*range(1, size + 1), *range(-size, 0)), repeat=2):
        groups[charges.sector(charges.change(pair))].append(pair)
    return sorted(groups.values(), key=len, reverse=True)


def _batches(states: Eigenstates) -> Iterator[Populated]:
    count = max(1, _HELD_AT_ONCE // max(map(len, states.energies)))
    for sector, p in enumerate(states.probabilities):
        yield from ((sector, slice(first, min(first + count, len(p)))) for first in range(0, len(p), count))


def _amplitudes(
    states: Eigenstates, populated: Populated, pairs: Sequence[Monomial], slope: bool = False
) -> tuple[dict[Monomial, Array], Array]:
    """Return A[r, i, m] = sqrt(p_i) <i| O_1 l_r(H - E_i) O_2 |m> for each pair that has any, and E_m - E_i."""
    sector, chosen = populated
    E_i = states.energies[sector][chosen, None]
    bras = np.diag(np.sqrt(states.probabilities[sector][: chosen.stop]))[chosen]
    amplitudes, excitations = {}, np.zeros(0)
    for first in dict.fromkeys(pair[0] for pair in pairs if (sector, pair[0]) in states.steps):
        elements, between = states.apply(bras, sector, first)
        resolved = states.basis.weights(states.energies[between] - E_i, slope) * elements
        for pair in pairs:
            if pair[0] == first and (between, pair[1]) in states.steps:
                amplitudes[pair], middle = states.apply(resolved, between, pair[1])
                excitations = states.energies[middle] - E_i
    return amplitudes, excitations


def _gram(A: Array, kernels: Array) -> Array:
    """Return sum_m A[a, m] kernels[s, m] conj(A[b, m]), with the indices (s, a, b)."""
    return ((kernels[:, None, :] * A).reshape(-1, A.shape[1]) @ dagger(A)).reshape(len(kernels), len(A), len(A))


def _is_degenerate(excitations: Array, beta: float) -> Array:
    return np.abs(beta * excitations) < _DEGENERATE


def _add_middle_states(total: Array, A: Array, excitations: Array, basis: PoleBasis, beta: float) -> None:
    """Add sum_m A[a, m] K_s(E_m) conj(A[b, m]), where K_s = l_s and, for the last s, the static resolvent.

    States of similar energy, and all those of little weight, need only a few combinations of the K_s. The singular
    vectors of each such piece are those combinations, which saves most of the work.
    """
    weights = np.sum(np.abs(A) ** 2, axis=0)
    static = -1 / np.where(_is_degenerate(excitations, beta), 2 / beta, excitations)
    matters = np.flatnonzero(weights * (1 + np.abs(static) / beta) > basis.tolerance / (_PIECES * len(weights)))
    order = matters[np.argsort(excitations[matters])]
    for first in range(0, len(order), _MULTIPLIED_AT_ONCE):
        m = order[first : first + _MULTIPLIED_AT_ONCE]
        samples = np.vstack([basis.equations(excitations[m]), static[m] / beta]) * weights[m]
        _, sizes, combinations = np.linalg.svd(samples, full_matrices=False)
        combinations = combinations[sizes > basis.tolerance / _PIECES]
        mixing = np.vstack([basis.weights(excitations[m]), static[m]]) * weights[m] @ combinations.T
        total += np.tensordot(mixing, _gram(A[:, m], combinations / weights[m]), 1)


def _stacked(amplitudes: dict[Monomial, Array], pairs: Sequence[Monomial]) -> Array:
    """Return the amplitudes with a row for each (pair, r) and a column for each (i, m)."""
    zero = np.zeros_like(next(iter(amplitudes.values())))
    return np.concatenate([amplitudes.get(pair, zero) for pair in pairs]).reshape(len(pairs) * len(zero), -1)


def _columns(
    states: Eigenstates, pairs: Sequence[Monomial], batches: Sequence[Populated]
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the amplitudes, E_m - E_i, and the amplitudes' slopes where that vanishes. Small batches are joined."""
    held: list[tuple[Array, Array, Array]] = []
    for batch in batches:
        amplitudes, excitations = _amplitudes(states, batch, pairs)
        if amplitudes:
            A, is_degenerate = _stacked(amplitudes, pairs), _is_degenerate(excitations.ravel(), states.beta)
            slopes = _stacked(_amplitudes(states, batch, pairs, slope=True)[0], pairs) if is_degenerate.any() else A
            held.append((A, excitations.ravel(), slopes[:, is_degenerate]))
        if held and (batch is batches[-1] or sum(len(energies) for _, energies, _ in held) > _MULTIPLIED_AT_ONCE):
            A, excitations, slopes = (np.concatenate(arrays, axis=-1) for arrays in zip(*held))
            yield A, excitations, slopes
            held = []


def _partial_sums(
    states: Eigenstates, pairs: Sequence[Monomial], batches: Sequence[Populated]
) -> dict[Monomial, Array]:
    """Return the tensors of the orderings (pair)(pair)^dagger, summed over some of the populated states."""
    poles = len(states.basis)
    total = np.zeros((poles + 1, len(pairs) * poles, len(pairs) * poles), states.dtype)
    for A, excitations, slopes in _columns(states, pairs, batches):
        _add_middle_states(total, A, excitations, states.basis, states.beta)
        squared = slopes @ dagger(A[:, _is_degenerate(excitations, states.beta)])  # R^2 is dR/dE.
        total[-1] -= (squared + dagger(squared)) / 2
    blocks = total.reshape(-1, len(pairs), poles, len(pairs), poles)
    return {
        bra + adjoint(ket): blocks[:, j, :, k].copy()
        for (j, bra), (k, ket) in combinations_with_replacement(enumerate(pairs), 2)
        if blocks[:, j, :, k].any()
    }


def _column_count(states: Eigenstates) -> int:
    """Return about how many pairs (i, m) of a populated and a middle state each ordering has."""
    return sum(len(p) * len(energies) for p, energies in zip(states.probabilities, states.energies))


def multiplications(states: Eigenstates) -> float:
    """Estimate the work of `ordering_tensors`: a product for each pair of amplitudes and each pair of states."""
    rows = np.array([len(pairs) * len(states.basis) for pairs in pairs_by_transfer(states.charges, states.size)])
    return float(_column_count(states) * np.sum(rows**2.0) * states.dtype.itemsize**2 / 64)


def ordering_tensors(states: Eigenstates) -> dict[Monomial, Array]:
    """Return C[s, r, t] for the orderings that do not vanish; of an ordering and its adjoint, for one."""
    groups, batches = pairs_by_transfer(states.charges, states.size), list(_batches(states))
    shares = min(-(-_TASKS // len(groups)), len(batches), 1 + _column_count(states) // _MULTIPLIED_AT_ONCE)
    tasks = [(pairs, batches[first::shares]) for pairs in groups for first in range(shares)]
    tensors: dict[Monomial, Array] = {}
    workers = sum(parallel.gather(parallel.thread_count()))
    for first in range(0, len(tasks), workers):  # Each task's result is as large as the sum, so few are held at once.
        wave = tasks[first : first + workers]
        for part in parallel.share(lambda task: _partial_sums(states, *task), wave, parallel.ALL_THREADS):
            while part:
                operators, tensor = part.popitem()
                tensors[operators] = tensors.get(operators, 0) + tensor
    return tensors
