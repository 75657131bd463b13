"""The impurity's many-body density matrix, from states of the whole cluster."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.exact.basis import Basis, Half
from triqs_vca.engines.exact.eigensolver import State
from triqs_vca.model.charges import Sector
from triqs_vca.model.fock import FockMatrix


def _runs(half: Half, label: Sector) -> Iterator[tuple[list[int], int, slice]]:
    """Split a class of configurations into runs with the same impurity part.

    Yields the occupied impurity modes in the order of their operators, the run's first bath configuration, which
    identifies all of them, and its place in the class.
    """
    configurations, bath_bits = half.classes[label], len(half.modes) - len(half.impurity_modes)
    parts, starts, counts = np.unique(configurations >> bath_bits, return_index=True, return_counts=True)
    for part, start, count in zip(parts.tolist(), starts, counts):
        modes = [int(mode) for bit, mode in enumerate(half.impurity_modes) if part >> bit & 1]
        yield modes, int(configurations[start]) % (1 << bath_bits), slice(start, start + count)


def _density_matrix(basis: Basis, state: State) -> FockMatrix:
    by_bath = defaultdict(list)
    for block in basis.space(state.sector).blocks:
        amplitudes = state.vector[block.offset :][: block.height * block.width].reshape(block.height, block.width)
        column_runs = list(_runs(basis.columns, block.column_class))
        for row_modes, row_bath, rows in _runs(basis.rows, block.row_class):
            for column_modes, column_bath, columns in column_runs:
                # The operators stand as (row bath)(row impurity)(column bath)(column impurity).
                modes = row_modes + column_modes
                swaps = len(row_modes) * column_bath.bit_count()
                swaps += sum(a > b for place, a in enumerate(modes) for b in modes[place:])
                entry = sum(1 << mode for mode in modes), (-1) ** swaps, amplitudes[rows, columns]
                by_bath[row_bath, column_bath].append(entry)
    values, left, right = [], [], []
    for entries in by_bath.values():
        index, signs, parts = zip(*entries)
        vectors = np.array(parts).reshape(len(parts), -1)
        values.append((vectors @ vectors.conj().T * np.outer(signs, signs)).ravel())
        left.append(np.repeat(index, len(index)))
        right.append(np.tile(index, len(index)))
    size = 2 ** (len(basis.rows.impurity_modes) + len(basis.columns.impurity_modes))
    return sparse.csr_array((np.concatenate(values), (np.concatenate(left), np.concatenate(right))), (size, size))


def impurity_density_matrix(basis: Basis, states: Sequence[State], ensemble: Ensemble) -> FockMatrix:
    """Trace the bath out of each state, and average."""
    return ensemble.mean(_density_matrix(basis, state) for state in states)
