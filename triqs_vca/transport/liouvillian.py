"""The generator L of i d rho / dt = L rho for a dot with a damped bath, as a sparse matrix.

The density matrix of one spin is a state of fermions, two for each site (superfermions). The dot's are d, which acts on
the ket, and e, which acts on the bra and is empty if the bra is occupied. The bath's are taken as its normal modes:
a retarded one for each pole p, which is empty when the dot is not coupled, and an advanced one for p*, which is then
full. The trace <1| is the sum of the two states in which the bath is like that. Then

    L = sum_spins (sum_ab h_ab c+_a c_b - tr h_advanced) + U (n_up n_down on the ket - the same on the bra).

Each bath mode that differs from the uncoupled state costs a power of the hybridization. The `depth` is the most that
may differ, for both spins together; this is the tier of the hierarchical equations of motion.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations, product
from math import comb

import numpy as np
from scipy import sparse

from triqs_vca.numerics.linalg import Array
from triqs_vca.transport.damped_bath import DampedBath

KET = 0
"""The number of the mode d. The retarded modes follow the dot's two, and the advanced ones come last."""

BRA = 1
"""The number of the mode e."""

KELDYSH_ROTATION = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
"""Its rows are the dot's retarded and advanced mode, in terms of d and e."""


def one_body_matrix(level: float, bath: DampedBath) -> Array:
    """Return h. Eliminating its bath leaves [[Delta_R, Delta_K - Delta_K*], [0, Delta_R*]] on the rotated dot."""
    sites = len(bath.poles)
    retarded = 2 + np.arange(sites)
    advanced = retarded + sites
    r_retarded, r_keldysh = bath.residues.T
    c_retarded, c_keldysh = bath.constants
    # Only the products of the hoppings in and out count. Equal sizes keep the matrix well conditioned.
    hopping = np.sqrt(np.linalg.norm(bath.residues, axis=1))

    h = np.diag(np.r_[level + c_retarded, level + c_retarded.conjugate(), bath.poles, bath.poles.conj()])
    h[0, 1] = 2j * c_keldysh.imag
    h[0, retarded] = hopping
    h[retarded, 0] = r_retarded / hopping
    h[retarded, 1] = r_keldysh / hopping
    h[advanced, 1] = hopping
    h[1, advanced] = r_retarded.conj() / hopping
    h[0, advanced] = -r_keldysh.conj() / hopping

    h[:2] = KELDYSH_ROTATION.T @ h[:2]
    h[:, :2] = h[:, :2] @ KELDYSH_ROTATION
    return h


def _occupied(patterns: Array, mode: int) -> Array:
    """Return the occupation of a mode in each bit pattern."""
    return patterns >> mode & 1


@dataclass(frozen=True, eq=False)
class SpinStates:
    """The states of one spin with a given number of fermions, sorted by their depth.

    Attributes:
        sites: The number of bath sites.
        patterns: Bit a says whether mode a is occupied.
        depths: The number of bath modes that differ from the uncoupled state.
    """

    sites: int
    patterns: Array
    depths: Array

    @property
    def ket(self) -> Array:
        """The dot's occupation in the ket."""
        return _occupied(self.patterns, KET)

    @property
    def bra(self) -> Array:
        """The dot's occupation in the bra."""
        return 1 - _occupied(self.patterns, BRA)

    @cached_property
    def _order(self) -> Array:
        """The permutation that sorts the patterns."""
        return np.argsort(self.patterns)

    def find(self, patterns: Array) -> tuple[Array, Array]:
        """Return which of the patterns are among the states, and the numbers of those states."""
        places = np.searchsorted(self.patterns, patterns, sorter=self._order)
        numbers = self._order[np.minimum(places, len(self._order) - 1)]
        found = np.flatnonzero(self.patterns[numbers] == patterns)
        return found, numbers[found]


@lru_cache(maxsize=16)
def spin_states(sites: int, depth: int, charge: int) -> SpinStates:
    """Return the states whose ket has `charge` more electrons than their bra."""
    subsets = [
        np.array([sum(1 << site for site in chosen) for chosen in combinations(range(sites), count)], np.int64)
        for count in range(depth + 1)
    ]
    patterns = []
    depths = []
    for total in range(depth + 1):
        for particles, on_dot in product(range(total + 1), range(4)):
            holes = total - particles
            if on_dot.bit_count() - 1 + particles - holes != charge:
                continue
            advanced = (1 << sites) - 1 - subsets[holes]
            bath = subsets[particles][:, None] | advanced << sites
            patterns.append(on_dot | bath.ravel() << 2)
            depths.append(np.full(bath.size, total))
    return SpinStates(sites, np.concatenate(patterns), np.concatenate(depths))


def dimension(sites: int, depth: int) -> int:
    """Return the number of states of both spins in the steady state's sector, without listing them."""
    of_one_spin = np.zeros(depth + 1, int)
    for total in range(depth + 1):
        # The dot has two states for equally many particles and holes, and one for each way in which they differ by one.
        of_one_spin[total] = 2 * comb(sites, total // 2) * comb(sites, (total + 1) // 2)
    return int(np.convolve(of_one_spin, of_one_spin)[: depth + 1].sum())


def spin_generator(states: SpinStates, h: Array) -> sparse.csr_array:
    """Return sum_ab h_ab c+_a c_b - tr h_advanced among the states of one spin.

    Every hop has the dot at one end. Its sign counts the fermions between the two ends.
    """
    patterns = states.patterns
    occupations = np.array([_occupied(patterns, mode) for mode in range(len(h))])
    up_to_mode = np.cumsum(occupations, axis=0)
    advanced_levels = np.diag(h)[2 + states.sites :].sum()
    advanced_dot = KELDYSH_ROTATION[1] @ h[:2, :2] @ KELDYSH_ROTATION[1]

    rows = [np.arange(len(patterns))]
    columns = [np.arange(len(patterns))]
    values = [np.diag(h) @ occupations - advanced_levels - advanced_dot]
    for to, start in zip(*np.nonzero(h - np.diag(np.diag(h)))):
        can_hop = np.flatnonzero(occupations[start] > occupations[to])
        found, targets = states.find(patterns[can_hop] ^ (1 << int(to) | 1 << int(start)))
        sources = can_hop[found]
        between = up_to_mode[max(to, start) - 1, sources] - up_to_mode[min(to, start), sources]
        rows.append(targets)
        columns.append(sources)
        values.append(h[to, start] * (-1) ** between)
    places = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.concatenate(values), places), shape=(len(patterns), len(patterns)))


@dataclass(frozen=True, eq=False)
class BothSpins:
    """The pairs of a state of the `first` spin and one of the `second` whose depths add up to `depth` at most.

    The second's number runs fastest. Both lists are sorted by depth, so each first state has a leading part of them.
    """

    first: SpinStates
    second: SpinStates
    depth: int

    @cached_property
    def _partners(self) -> Array:
        """The number of second states for each first one."""
        return np.searchsorted(self.second.depths, self.depth - self.first.depths, side="right")

    @cached_property
    def _starts(self) -> Array:
        """The number of the leading pair of each first state."""
        return np.cumsum(self._partners) - self._partners

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The numbers of the first and of the second state, for each pair."""
        first = np.repeat(np.arange(len(self._partners)), self._partners)
        return first, np.arange(len(first)) - self._starts[first]

    def number(self, first: Array, second: Array) -> Array:
        """Return the numbers of these pairs."""
        return self._starts[first] + second

    def generator(self, h_first: Array, h_second: Array, U: float) -> sparse.csr_array:
        """Return L among the pairs."""
        first, second = self.pairs
        size = len(first)
        on_ket = self.first.ket[first] * self.second.ket[second]
        on_bra = self.first.bra[first] * self.second.bra[second]
        everywhere = np.arange(size)

        moves = spin_generator(self.first, h_first)[first].tocoo()
        by_first = self._matrix(moves.data, moves.row, moves.col, second[moves.row])
        moves = spin_generator(self.second, h_second)[second].tocoo()
        by_second = self._matrix(moves.data, moves.row, first[moves.row], moves.col)
        return by_first + by_second + self._matrix(U * (on_ket - on_bra), everywhere, first, second)

    def _matrix(self, values: Array, rows: Array, first: Array, second: Array) -> sparse.csr_array:
        """Return the matrix whose elements lead from the pairs (first, second) to `rows`, if those are not too deep."""
        kept = second < self._partners[first]
        columns = self.number(first[kept], second[kept])
        size = len(self.pairs[0])
        places = (rows[kept].astype(np.int32), columns.astype(np.int32))
        return sparse.csr_array((values[kept], places), shape=(size, size))
