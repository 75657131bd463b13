"""A stand-in for CT-HYB's module `multiplet_tools`, for scripts that import from it. It needs TRIQS and pandas."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from triqs_vca.compat import triqs_module
from triqs_vca.numerics.linalg import Array

__all__ = ["multiplet_analysis"]

_HALF_INTEGER = 1e-6
"""An eigenvalue of 2 S_z is an integer to this precision."""


def _spelt(amplitudes: Array, fock_states: Sequence[int], size: int) -> str:
    """Return a state as a sum such as " +1.0000|01>". The first of the `size` spin-orbitals is the last digit."""
    return "".join(f" {amplitude:+1.4f}|{int(state):0{size}b}>" for amplitude, state in zip(amplitudes, fock_states))


def _rows(
    rho: Sequence[Array], atom: Any, n_orb: int, spin_names: Sequence[str], off_diag: bool
) -> Iterator[dict[str, Any]]:
    """Yield a row of the table for each eigenstate of the atom."""
    eigenvalues = triqs_module("atom_diag", "multiplet_analysis").quantum_number_eigenvalues
    observables = triqs_module("operators.util.observables", "multiplet_analysis")
    S_z = eigenvalues(observables.S_op("z", spin_names, n_orb, off_diag=off_diag).real, atom)
    S_squared = eigenvalues(observables.S2_op(spin_names, n_orb, off_diag=off_diag).real, atom)

    for subspace, fock_states in enumerate(atom.fock_states):
        particles = np.array([int(state).bit_count() for state in fock_states])
        for number, amplitudes in enumerate(atom.unitary_matrices[subspace].T):
            m_s = S_z[subspace][number]
            if abs(2 * m_s - round(2 * m_s)) > _HALF_INTEGER:
                raise ValueError(
                    f"An eigenstate of h_loc has <S_z> = {m_s:.3f}, so the states cannot be listed by their spin. "
                    "Does the bath mix the spins?"
                )
            yield {
                "Sub#": subspace,
                "EV#": number,
                "N": round(np.abs(amplitudes) ** 2 @ particles),
                "energy": atom.energies[subspace][number],
                "prob": rho[subspace][number, number].real,
                "S2": abs(round(S_squared[subspace][number], 2)),
                "m_s": round(m_s, 1),
                "|m_s|": abs(round(m_s, 1)),
                "state": _spelt(amplitudes, fock_states, len(atom.fops)),
            }


def multiplet_analysis(
    rho: Sequence[Array], h_loc_diag: Any, n_orb: int, spin_names: Sequence[str] = ("up", "down"), off_diag: bool = True
) -> Any:
    """Return a pandas DataFrame of the impurity's eigenstates, with CT-HYB's columns.

    They are "Sub#", "EV#", "N", "energy", "prob", "S2" = S (S + 1), "m_s", "|m_s|" and "state".

    Args:
        rho: A solver's `density_matrix`.
        h_loc_diag: Its `h_loc_diagonalization`.
        n_orb: The number of orbitals.
        spin_names: The names of the two spins.
        off_diag: Whether the blocks are named like "up", or else like "up_0".
    """
    rows = list(_rows(rho, h_loc_diag, n_orb, list(spin_names), off_diag))
    import pandas

    return pandas.DataFrame(rows)
