"""The impurity's many-body density matrix in CT-HYB's form."""

from typing import Any

import numpy as np

from triqs_vca import compat
from triqs_vca.impurity import Solution
from triqs_vca.model.fock import FockMatrix, occupations
from triqs_vca.numerics.linalg import Array, dagger

_WHOLE = 1e-10
"""Blocks hold the whole density matrix if they miss less than this share of its squared norm."""


def _block(rho: FockMatrix, states: Any) -> Array:
    """Return the dense block of the density matrix between the given Fock states."""
    indices = np.array(states, int)
    return rho[indices][:, indices].toarray()


def _leaves_weight_out(rho: FockMatrix, subspaces: Any) -> bool:
    """Tell whether the density matrix has elements between different subspaces, each a list of Fock states."""
    within_blocks = sum(np.sum(np.abs(_block(rho, states)) ** 2) for states in subspaces)
    total = np.sum(np.abs(rho.data) ** 2)
    return within_blocks < (1 - _WHOLE) * total


def density_matrix_blocks(
    solution: Solution, h_loc: Any, modes: list[tuple[Any, ...]], charges: Array
) -> tuple[list[Array], Any]:
    """Return the blocks of the density matrix in the eigenbasis of `h_loc`, and TRIQS's diagonalisation of that.

    Without TRIQS there is no such object, and the blocks are those of each particle number in the occupation basis.
    Each mode adds its entry of `charges` to that number, which for a superconductor is N_up - N_down.
    """
    rho = solution.density_matrix
    if compat.BACKEND != "triqs":
        numbers = occupations(len(modes)) @ charges
        return [_block(rho, np.flatnonzero(numbers == number)) for number in np.unique(numbers)], None

    is_complex = np.iscomplexobj(rho.data)
    atom = compat.atom_diag(h_loc, modes, is_complex)
    if _leaves_weight_out(rho, atom.fock_states):
        # The bath can connect subspaces that h_loc leaves apart. It does conserve the particle number.
        number = sum(charge * compat.n(*mode) for charge, mode in zip(charges.tolist(), modes))
        atom = compat.atom_diag(h_loc, modes, is_complex, [number])
    blocks = [dagger(U) @ _block(rho, states) @ U for states, U in zip(atom.fock_states, atom.unitary_matrices)]
    return blocks, atom
