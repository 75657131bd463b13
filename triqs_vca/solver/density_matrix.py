"""The impurity's many-body density matrix in CT-HYB's form."""

from typing import Any

import numpy as np

from triqs_vca import compat
from triqs_vca.impurity import Solution
from triqs_vca.model.fock import occupations
from triqs_vca.numerics.linalg import Array, dagger

_WHOLE = 1e-10
"""Blocks hold the whole density matrix if they miss less than this share of its squared norm."""


def density_matrix_blocks(
    solution: Solution, h_loc: Any, modes: list[tuple[Any, ...]], charges: Array
) -> tuple[list[Array], Any]:
    """Return the blocks of the density matrix in the eigenbasis of `h_loc`, and TRIQS's diagonalisation of that.

    Without TRIQS there is no such object, and the blocks are those of each particle number in the occupation basis.
    Each mode adds its entry of `charges` to that number, which for a superconductor is N_up - N_down.
    """
    rho = solution.density_matrix

    def block(states: Any) -> Array:
        return rho[np.array(states, int)][:, np.array(states, int)].toarray()

    if compat.BACKEND != "triqs":
        numbers = occupations(len(modes)) @ charges
        return [block(np.flatnonzero(numbers == number)) for number in np.unique(numbers)], None
    is_complex = np.iscomplexobj(rho.data)
    atom = compat.atom_diag(h_loc, modes, is_complex)
    # The bath can connect subspaces that h_loc leaves apart.
    if sum(np.sum(np.abs(block(states)) ** 2) for states in atom.fock_states) < (1 - _WHOLE) * np.sum(
        np.abs(rho.data) ** 2
    ):
        number = sum(charge * compat.n(*mode) for charge, mode in zip(charges.tolist(), modes))
        atom = compat.atom_diag(h_loc, modes, is_complex, [number])
    return [dagger(U) @ block(states) @ U for states, U in zip(atom.fock_states, atom.unitary_matrices)], atom
