"""The terms of a Lehmann sum, and those of them that one shell contributes."""

from typing import NamedTuple

import numpy as np

from triqs_vca.engines.nrg.shell_arrays import Blocks, ProductBasis, block
from triqs_vca.engines.nrg.shell_operators import ProductOperator, set_elements
from triqs_vca.numerics.compiled import compiled
from triqs_vca.numerics.linalg import Array


class Transitions(NamedTuple):
    """Terms of the Lehmann sum <{A_i(t), A_j^dagger}> = sum_k a_ik conj(a_jk) exp(-i e_k t), for some operators A_i.

    Attributes:
        energies: The energy e_k that the operators take away in each transition.
        amplitudes: The a_ik: the matrix element of A_i, times the root of the initial state's weight.
    """

    energies: Array
    amplitudes: Array

    def reversed(self) -> "Transitions":
        """Turn transitions that the adjoints A_i^dagger make into terms of the A_i, which go the other way."""
        return Transitions(-self.energies, self.amplitudes.conj())


class InitialStates(NamedTuple):
    """The populated states of one sector of a shell: eigenstates of rho among the kept ones, then the dropped ones.

    Attributes:
        energies: The mean energy of each.
        vectors: Each as a column in the shell's product basis, times the root of its probability. So the sector's
            density matrix is vectors vectors^dagger.
        kept: How many are made of kept states.
    """

    energies: Array
    vectors: Array
    kept: int


class FinalStates(NamedTuple):
    """All eigenstates of a shell, sector by sector.

    Attributes:
        energies: Their energies, as one row.
        bras: Their bras, as rows.
        kept: How many of them the next shell builds on.
        factors: The factor on the amplitude of each transition into them.
    """

    energies: Blocks
    bras: Blocks
    kept: Array
    factors: Array


@compiled(as_written=True)
def transitions_from(
    initial: InitialStates,
    basis: ProductBasis,
    operator: ProductOperator,
    pairs: tuple[int, int],
    final: FinalStates,
    divisor: float,
) -> tuple[Array, Array]:
    """Return the energies and amplitudes of one sector's transitions of which at least one state is dropped here.

    Where both states are kept, a later shell reads the element. The operator's `pairs` first <= k < last are those that
    act on the sector. All amplitudes are divided by the `divisor`.
    """
    first, last = pairs
    n_operators = operator.old.n_operators
    n_initial = len(initial.energies)
    total = 0
    for pair in range(first, last):
        sector = operator.targets[pair]
        total += basis.sizes[sector] * n_initial - final.kept[sector] * initial.kept
    energies = np.empty(total)
    amplitudes = np.empty((n_operators, total), initial.vectors.dtype)

    count = 0
    for pair in range(first, last):
        sector = operator.targets[pair]
        n_kept = final.kept[sector]
        n_skipped = n_kept if initial.kept == n_initial else 0
        bras = block(final.bras, sector)[n_skipped:]
        if len(bras) == 0:
            continue
        elements = np.empty((n_operators * len(bras), n_initial), amplitudes.dtype)
        set_elements(elements, basis, operator, pair, bras, initial.vectors)

        final_energies = block(final.energies, sector)
        factor = final.factors[sector] / divisor
        for row in range(len(bras)):
            is_kept = n_skipped + row < n_kept
            for column in range(initial.kept if is_kept else 0, n_initial):
                energies[count] = initial.energies[column] - final_energies[0, n_skipped + row]
                for k in range(n_operators):
                    amplitudes[k, count] = factor * elements[k * len(bras) + row, column]
                count += 1
    return energies, amplitudes
