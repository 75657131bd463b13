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
"""A matrix function of the complex frequency z, such as G, Sigma or Delta."""


def paired_blocks(sizes: Mapping[str, int]) -> dict[str, tuple[str, str]]:
    """Return the two spin blocks of each anomalous block, which is named after both: "up_down"."""
    pairs = spin_blocks(sizes)
    if 2 * len(pairs) != len(sizes):
        raise ValueError(
            "superconducting=True needs blocks in pairs of equal size whose names show the spin, such as 'up' and "
            f"'down', or 'up_0' and 'dn_0'; got {dict(sizes)}."
        )
    return {f"{up}_{down}": (up, down) for up, down in pairs}


def spinor_modes(sizes: Mapping[str, int]) -> dict[str, Array]:
    """Return for each anomalous block two rows: its modes of spin up, and those of spin down."""
    modes = {name: np.arange(place.start, place.stop) for name, place in block_slices(sizes).items()}
    return {name: np.array([modes[up], modes[down]]) for name, (up, down) in paired_blocks(sizes).items()}


def spin_down(sizes: Mapping[str, int]) -> Array:
    """Return true for each mode of spin down."""
    all_modes = np.arange(sum(sizes.values()))
    _, down_modes = np.hstack(list(spinor_modes(sizes).values()))
    return np.isin(all_modes, down_modes)


def _first_misordered(monomial: Monomial) -> int | None:
    """Return the first place at which an annihilator stands directly left of a creator, or None if there is none."""
    for place in range(len(monomial) - 1):
        if monomial[place] < 0 < monomial[place + 1]:
            return place
    return None


def _normal_ordered(monomial: Monomial) -> Iterator[tuple[Monomial, int]]:
    """Yield the products in normal order, each with its sign, that add up to a monomial.

    The creators are moved to the left one place at a time, by c_a c+_b = delta_ab - c+_b c_a.
    """
    place = _first_misordered(monomial)
    if place is None:
        yield monomial, 1
        return
    left = monomial[:place]
    annihilator, creator = monomial[place : place + 2]
    right = monomial[place + 2 :]
    for product, sign in _normal_ordered((*left, creator, annihilator, *right)):
        yield product, -sign
    if annihilator == -creator:
        yield from _normal_ordered(left + right)


@dataclass(frozen=True, eq=False)
class Spinors:
    """The translation between electrons and the modes of a solve. Without pairing no mode is a hole, and it is trivial.

    Attributes:
        holes: True for each mode whose annihilator is the electron's creator.
    """

    holes: Array

    def terms(self, operator: Terms, name: str) -> Terms:
        """Return an operator of electrons in terms of the spinors, in normal order.

        It must conserve N_up - N_down. Otherwise a ValueError is raised that calls it `name`.
        """
        if not self.holes.any():
            return operator
        total: dict[Monomial, complex] = defaultdict(complex)
        for monomial, coefficient in zip(operator.monomials, operator.coefficients):
            of_spinors = tuple(-code if self.holes[abs(code) - 1] else code for code in monomial)
            added_spinors = np.sign(of_spinors).sum()
            if added_spinors != 0:
                raise ValueError(
                    f"{name} changes S_z, which singlet pairing needs conserved. Spin flips, spin-orbit coupling and "
                    "pairs of equal spin are not supported with superconducting=True."
                )
            for product, sign in _normal_ordered(of_spinors):
                total[product] += sign * coefficient
        coefficients = np.array(list(total.values()), complex)
        return Terms(tuple(total), chop(coefficients, 0.0))

    def _with_hole_block(self, matrices: Array, source: Array, factor: float) -> Array:
        """Return the `matrices` with their block between holes replaced by that of factor source^T."""
        between_holes = np.outer(self.holes, self.holes)
        return np.where(between_holes, factor * source.swapaxes(-1, -2), matrices)

    def of_electrons(self, function: Function) -> Function:
        """Return G, Sigma or Delta with the electrons' block for spin down: G_down(z) = -G_22(-z)^T.

        G_22 is the block between holes of the spinors' function.
        """
        if not self.holes.any():
            return function
        return lambda z: self._with_hole_block(function(z), function(-z), -1)

    def moment(self, matrix: Array, order: int = 0) -> Array:
        """Translate the coefficient M of 1/z^order in a function's tail: M_down = -(-1)^order M_22^T.

        The levels are such a coefficient, of order zero. Done twice, this changes nothing, so it serves both ways.
        """
        sign = -((-1) ** order)
        return self._with_hole_block(matrix, matrix, sign)

    def density(self, density: Array) -> Array:
        """Return the matrix n = <c+_b c_a> with the electrons' block for spin down: n_down = 1 - n_22^T."""
        return self.moment(density) + np.diag(self.holes)

    def double_occupancy(self, both: Array, density: Array, pairs: Array) -> Array:
        """Turn <n_1 n_2> of the spinors into <n_up n_down> = <n_1> - <n_1 n_2>, or that back.

        Args:
            both: For each orbital, the probability that both of its modes are occupied.
            density: The matrix <c+_b c_a>, of which only the diagonal for spin up is read.
            pairs: The modes (up, down) of each orbital, as rows.
        """
        if not self.holes.any():
            return both
        n_up = np.diag(density).real[pairs[:, 0]]
        return n_up - both

    def state(self, density_matrix: FockMatrix) -> FockMatrix:
        """Return the electrons' many-body density matrix U rho U^dagger, where rho is that of the spinors.

        U is the product of c - c+ over the holes. Each factor is unitary, and exchanges its mode's c and c+.
        """
        if not self.holes.any():
            return density_matrix
        factors = []
        for mode in np.flatnonzero(self.holes).tolist():
            annihilator = (-(mode + 1),)
            creator = (mode + 1,)
            exchange = Terms((annihilator, creator), np.array([1, -1]))
            factors.append(fock_matrix(exchange, len(self.holes)))
        U = reduce(matmul, factors)
        return U @ density_matrix @ U.T

    def filled_energy(self, levels: Array, bath: Poles | None = None) -> float:
        """Return the constant that the spinors' Hamiltonian lacks: eps n_down = eps - eps psi_2^dagger psi_2.

        The `levels` and the `bath` are those of the spinors. A pole of a bath counts by the share of its weight that
        couples to holes. For a site xi n + (pairing c+_up c+_down + h.c.) the two poles at +-E then give
        E (u^2 - v^2) = xi.
        """
        energy = -np.diag(levels).real @ self.holes
        if bath is not None:
            weight_on_holes = self.holes @ np.abs(bath.amplitudes) ** 2
            energy -= bath.energies @ (weight_on_holes / bath.weights)
        return float(energy)
