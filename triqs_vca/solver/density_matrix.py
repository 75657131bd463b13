"""The impurity's many-body density matrix in CT-HYB's form."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import null_space

from triqs_vca import compat
from triqs_vca.impurity import Solution
from triqs_vca.model.fock import FockMatrix, occupations
from triqs_vca.numerics.linalg import Array, dagger

_WHOLE = 1e-10
"""Blocks hold the whole density matrix if they miss less than this share of its squared norm."""

_NEGLIGIBLE = 1e-9
"""A smaller element of the density matrix is the round-off of a change of basis, and breaks no conservation law."""

Mode = tuple[Any, ...]
"""The indices of a spin-orbital, such as ("up", 0)."""


def _block(rho: FockMatrix, states: Any) -> Array:
    """Return the dense block of the density matrix between the given Fock states."""
    indices = np.array(states, int)
    return rho[indices][:, indices].toarray()


def _leaves_weight_out(rho: FockMatrix, subspaces: Any) -> bool:
    """Tell whether the density matrix has elements between different subspaces, each a list of Fock states."""
    within_blocks = sum(np.sum(np.abs(_block(rho, states)) ** 2) for states in subspaces)
    total = np.sum(np.abs(rho.data) ** 2)
    return within_blocks < (1 - _WHOLE) * total


def _conserved_numbers(rho: FockMatrix, h_loc: Any, modes: list[Mode]) -> list[Any]:
    """Return a basis of the Operators sum_a q_a n_a that commute with the density matrix and with `h_loc`.

    The particle number and S_z are among them. Each element of the one, and each term of the other, changes the
    occupations n_a by some vector. The conserved q are those that are orthogonal to all these vectors.
    """
    occupied = occupations(len(modes)).astype(int)
    elements = rho.tocoo()
    counts = np.abs(elements.data) > _NEGLIGIBLE
    changes = list(np.unique(occupied[elements.row[counts]] - occupied[elements.col[counts]], axis=0))
    for factors, _ in h_loc:
        change = np.zeros(len(modes), int)
        for is_creator, indices in factors:
            change[modes.index(tuple(indices))] += 1 if is_creator else -1
        changes.append(change)

    vectors = np.array(changes)
    numbers = []
    for charges in null_space(vectors.T @ vectors).T:
        numbers.append(sum(charge * compat.n(*mode) for charge, mode in zip(charges.tolist(), modes)))
    return numbers


def density_matrix_blocks(solution: Solution, h_loc: Any, modes: list[Mode], charges: Array) -> tuple[list[Array], Any]:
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
        # The bath can connect subspaces that h_loc leaves apart. Only what both conserve then labels them.
        atom = compat.atom_diag(h_loc, modes, is_complex, _conserved_numbers(rho, h_loc, modes))
    blocks = [dagger(U) @ _block(rho, states) @ U for states, U in zip(atom.fock_states, atom.unitary_matrices)]
    return blocks, atom


def mean_matrices(
    operator: Callable[[Any, Any], Any], blocks: Sequence[Array], atom: Any, gf_struct: Sequence[Any]
) -> dict[str, Array]:
    """Return the matrix <operator(i, j)> for each block of `gf_struct`, where i and j are modes such as ("up", 0).

    `blocks` and `atom` are a solver's `density_matrix` and `h_loc_diagonalization`.
    """
    trace = compat.triqs_module("atom_diag", "A trace over h_loc_diagonalization").trace_rho_op
    if blocks is None or atom is None:
        raise ValueError("There is no density matrix. Solve with measure_density_matrix=True.")
    matrices = {}
    for name, size in gf_struct:
        modes = [(name, orbital) for orbital in range(size)]
        matrices[name] = np.array([[trace(blocks, operator(i, j), atom) for j in modes] for i in modes])
    return matrices
