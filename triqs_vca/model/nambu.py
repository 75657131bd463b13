"""Nambu's spinors psi = (d_up, d_down^dagger), in which singlet pairing conserves the particle number.

A superconducting problem is solved as a normal one for psi. The modes keep their places; those of spin down stand for
holes. This file translates operators into that form, and results back to electrons.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import matmul

import numpy as np

from triqs_vca.model.fock import FockMatrix, fock_matrix
from triqs_vca.model.spins import spin_blocks
from triqs_vca.model.terms import Monomial, Terms
from triqs_vca.numerics.linalg import Array, Samples, block_slices, chop
from triqs_vca.numerics.poles import Poles

Function = Callable[[Array], Samples]


def paired_blocks(sizes: Mapping[str, int]) -> dict[str, tuple[str, str]]:
    """Return the two spin blocks of each anomalous block, which is named after both: "up_down"."""
    if 2 * len(blocks := spin_blocks(sizes)) != len(sizes):
        raise ValueError(
            "superconducting=True needs blocks in pairs of equal size whose names show the spin, such as 'up' and "
            f"'down', or 'up_0' and 'dn_0'; got {dict(sizes)}."
        )
    return {f"{up}_{down}": (up, down) for up, down in blocks}


def spinor_modes(sizes: Mapping[str, int]) -> dict[str, Array]:
    """Return for each anomalous block two rows: its modes of spin up, and those of spin down."""
    modes = {name: np.r_[place] for name, place in block_slices(sizes).items()}
    return {name: np.array([modes[up], modes[down]]) for name, (up, down) in paired_blocks(sizes).items()}


def spin_down(sizes: Mapping[str, int]) -> Array:
    """Return true for each mode of spin down."""
    return np.isin(np.arange(sum(sizes.values())), np.hstack(list(spinor_modes(sizes).values()))[1])


def _normal_ordered(monomial: Monomial) -> Iterator[tuple[Monomial, int]]:
    """Yield products with their creators on the left, and signs, by c_a c+_b = delta_ab - c+_b c_a."""
    k = next((k for k in range(len(monomial) - 1) if monomial[k] < 0 < monomial[k + 1]), None)
    if k is None:
        yield monomial, 1
        return
    left, (first, second), right = monomial[:k], monomial[k : k + 2], monomial[k + 2 :]
    yield from ((product, -sign) for product, sign in _normal_ordered((*left, second, first, *right)))
    if first == -second:
        yield from _normal_ordered(left + right)


@dataclass(frozen=True, eq=False)
class Spinors:
    """The modes of a solve. Without pairing none is a hole, and no method changes anything.

    Attributes:
        holes: True for each mode whose annihilator is the electron's creator.
    """

    holes: Array

    def terms(self, operator: Terms, name: str) -> Terms:
        """Return an operator of electrons, which must conserve N_up - N_down, in the spinors' normal order."""
        if not self.holes.any():
            return operator
        total: dict[Monomial, complex] = defaultdict(complex)
        for monomial, coefficient in zip(*operator):
            turned = tuple(-code if self.holes[abs(code) - 1] else code for code in monomial)
            if np.sign(turned).sum():
                raise ValueError(
                    f"{name} changes S_z, which singlet pairing needs conserved. Spin flips, spin-orbit coupling and "
                    "pairs of equal spin are not supported with superconducting=True."
                )
            for product, sign in _normal_ordered(turned):
                total[product] += sign * coefficient
        return Terms(tuple(total), chop(np.array(list(total.values()), complex), 0.0))

    def _with_hole_block(self, matrices: Array, source: Array, factor: float) -> Array:
        return np.where(np.outer(self.holes, self.holes), factor * source.swapaxes(-1, -2), matrices)

    def of_electrons(self, function: Function) -> Function:
        """Return G, Sigma or Delta with the electrons' block for spin down: G_down(z) = -G_22(-z)^T."""
        if not self.holes.any():
            return function
        return lambda z: self._with_hole_block(function(z), function(-z), -1)

    def moment(self, matrix: Array, order: int = 0) -> Array:
        """Do the same for the coefficient of 1/z^order, such as the levels. Done twice, it changes nothing."""
        return self._with_hole_block(matrix, matrix, -((-1) ** order))

    def density(self, density: Array) -> Array:
        """Return <c+_b c_a> with the electrons' block for spin down."""
        return self.moment(density) + np.diag(self.holes)

    def double_occupancy(self, both: Array, density: Array, pairs: Array) -> Array:
        """Turn <n_1 n_2> of the spinors into <n_up n_down> = <n_1> - <n_1 n_2>, or that back."""
        return np.diag(density).real[pairs[:, 0]] - both if self.holes.any() else both

    def state(self, density_matrix: FockMatrix) -> FockMatrix:
        """Return the electrons' many-body density matrix. The unitary c - c+ exchanges a mode's c and c+."""
        codes, size = (np.flatnonzero(self.holes) + 1).tolist(), len(self.holes)
        if not codes:
            return density_matrix
        U = reduce(matmul, [fock_matrix(Terms(((-code,), (code,)), np.array([1, -1])), size) for code in codes])
        return U @ density_matrix @ U.T

    def filled_energy(self, levels: Array, bath: Poles | None = None) -> float:
        """Return the constant that the spinors' Hamiltonian lacks: eps n_down = eps - eps psi_2^dagger psi_2.

        A pole of a bath counts by the share of its weight that couples to holes. For a site xi n + (pairing
        c+_up c+_down + h.c.) the two poles at +-E then give E (u^2 - v^2) = xi.
        """
        energy = -np.diag(levels).real @ self.holes
        if bath is not None:
            energy -= bath.energies @ (self.holes @ np.abs(bath.amplitudes) ** 2 / bath.weights)
        return float(energy)
