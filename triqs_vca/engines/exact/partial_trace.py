"""The impurity's many-body density matrix, by tracing the bath out of states of the whole cluster."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.exact.basis import Basis, Half
from triqs_vca.engines.exact.eigensolver import State
from triqs_vca.model.charges import Sector
from triqs_vca.model.fock import FockMatrix
from triqs_vca.numerics.linalg import Array


class _Run(NamedTuple):
    """Consecutive configurations of one half that have the same impurity part.

    Attributes:
        occupied: The occupied impurity modes, in the order of their operators.
        first_bath: The bit pattern of the run's first bath configuration, which identifies all of them.
        place: Where the run lies in its class.
    """

    occupied: list[int]
    first_bath: int
    place: slice


class _Component(NamedTuple):
    """The part of a state vector in which the impurity has one configuration.

    Attributes:
        fock_state: That configuration's index in the impurity's Fock space.
        sign: The fermionic sign that separates the impurity's operators from those of the bath.
        amplitudes: The state of the bath that goes with it.
    """

    fock_state: int
    sign: int
    amplitudes: Array


def _runs(half: Half, label: Sector) -> Iterator[_Run]:
    """Split a class of configurations into runs with the same impurity part."""
    configurations = half.classes[label]
    parts, starts, counts = np.unique(configurations >> half.bath_bits, return_index=True, return_counts=True)
    for part, start, count in zip(parts.tolist(), starts, counts):
        occupied = [int(mode) for bit, mode in enumerate(half.impurity_modes) if (part >> bit) & 1]
        first_bath = int(configurations[start]) % (1 << half.bath_bits)
        yield _Run(occupied, first_bath, slice(start, start + count))


def _component(amplitudes: Array, rows: _Run, columns: _Run) -> _Component:
    """Cut a run of rows and a run of columns out of a block's amplitudes.

    The operators stand as (row bath)(row impurity)(column bath)(column impurity). The sign is that of moving the
    impurity's to the right, and then into ascending order.
    """
    occupied = rows.occupied + columns.occupied
    swaps = len(rows.occupied) * columns.first_bath.bit_count()
    swaps += sum(left > right for left, right in combinations(occupied, 2))
    fock_state = sum(1 << mode for mode in occupied)
    return _Component(fock_state, (-1) ** swaps, amplitudes[rows.place, columns.place])


def _components(basis: Basis, state: State) -> list[list[_Component]]:
    """Split a state by the impurity's configuration, and group the parts that have the same bath configurations."""
    by_bath = defaultdict(list)
    for block in basis.space(state.sector).blocks:
        end = block.offset + block.height * block.width
        amplitudes = state.vector[block.offset : end].reshape(block.height, block.width)
        column_runs = list(_runs(basis.columns, block.column_class))
        for rows in _runs(basis.rows, block.row_class):
            for columns in column_runs:
                by_bath[rows.first_bath, columns.first_bath].append(_component(amplitudes, rows, columns))
    return list(by_bath.values())


def _density_matrix(basis: Basis, state: State) -> FockMatrix:
    """Return rho_ij = sum_b psi_ib conj(psi_jb), for the configurations i, j of the impurity and b of the bath."""
    values = []
    rows = []
    columns = []
    for group in _components(basis, state):
        fock_states = [component.fock_state for component in group]
        signs = [component.sign for component in group]
        psi = np.array([component.amplitudes for component in group]).reshape(len(group), -1)
        rho = psi @ psi.conj().T * np.outer(signs, signs)
        values.append(rho.ravel())
        rows.append(np.repeat(fock_states, len(group)))
        columns.append(np.tile(fock_states, len(group)))
    size = 2 ** (len(basis.rows.impurity_modes) + len(basis.columns.impurity_modes))
    indices = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.concatenate(values), indices), (size, size))


def impurity_density_matrix(basis: Basis, states: Sequence[State], ensemble: Ensemble) -> FockMatrix:
    """Return sum_n p_n tr_bath |n><n| for the `states` n, whose probabilities p_n are those of the ensemble."""
    return ensemble.mean(_density_matrix(basis, state) for state in states)
