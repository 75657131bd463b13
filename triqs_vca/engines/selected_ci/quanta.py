"""Bosons in a determinant: the bits above all modes hold the number m of their state, as in `model/polarons.py`.

They couple to the impurity's total charge. So a term that keeps that charge leaves m alone, and one that adds or
removes an electron also shakes the bosons, by the Franck-Condon factors of one electron's displacement.
"""

from functools import cached_property

import numpy as np

from triqs_vca.engines.reference import Reference
from triqs_vca.engines.selected_ci import MOST_MODES
from triqs_vca.engines.selected_ci.bits import packed
from triqs_vca.engines.selected_ci.determinants import Shaking, split_off_quanta
from triqs_vca.model.fock import FockMatrix, occupations
from triqs_vca.model.polarons import Polarons
from triqs_vca.numerics.linalg import Array

_LEFT_OUT = 1e-6
"""The probability that is left out of the bosons' states. Times the energy of the first state that is missing, it is
the error of Sigma(inf)."""

_AFFORDABLE = 16
"""More number states of the bosons than this are compressed, since each hop leads to all of them."""


class Quanta:
    """The bosons' part of the determinants of one cluster. Without bosons it has one state, and takes no bits.

    Attributes:
        polarons: The atom's basis.
        first_bit: The lowest bit of m, which is the number of modes.
        n_bits: The bits of a whole determinant.
        removal: <m'|c|m> for the bosons alone, when an electron leaves the impurity.
    """

    def __init__(self, reference: Reference, temperature: float) -> None:
        bosons = reference.atom.bosons
        assert bosons.feel_only_the_charge
        self.polarons = Polarons(reference.atom, temperature, _LEFT_OUT, _AFFORDABLE)
        self.first_bit = len(reference.one_body)
        own_bits = (len(self.polarons) - 1).bit_length()
        self.n_bits = self.first_bit + own_bits
        if self.n_bits > MOST_MODES:
            for_bosons = f", and {own_bits} more bits for the bosons" if own_bits else ""
            raise ValueError(
                f"The selected engine holds at most {MOST_MODES} spin-orbitals; got {self.first_bit}{for_bosons}."
            )
        self.removal = self.polarons.overlaps(-bosons.displacements[:, 0])
        # For each pattern of its own bits, the determinant that has these and no electrons.
        self._patterns = packed(np.pad(occupations(own_bits), ((0, 0), (self.first_bit, 0))))

    def __bool__(self) -> bool:
        """Tell whether there are any bosons."""
        return self.n_bits > self.first_bit

    def padded(self, array: Array, axes: int = 1) -> Array:
        """Return an array whose last `axes` run over the modes, with zeros added for the bosons' bits."""
        widths = [(0, 0)] * (array.ndim - axes) + [(0, self.n_bits - self.first_bit)] * axes
        return np.pad(array, widths)

    def split(self, space: Array) -> tuple[Array, Array]:
        """Return each determinant's m, and the determinant with m = 0."""
        return split_off_quanta(space, self.first_bit, self._patterns)

    def energies(self, space: Array) -> Array:
        """Return the energy of the bosons in each determinant."""
        numbers, _ = self.split(space)
        return self.polarons.energies[numbers]

    def shaking(self, removal: Array | None = None, downward: bool = False) -> Shaking:
        """Return what the kernels need to shake the bosons, or to leave them alone.

        Args:
            removal: The bosons' matrix that goes with an electron's removal; its transpose goes with an addition.
            downward: Whether to leave out the elements that raise m.
        """
        factors = np.zeros((2, 0, 0))
        if self and removal is not None:
            factors = np.array([removal.T, removal])
        if downward:
            factors = np.tril(factors)
        return Shaking(self.polarons.atom.size, self.first_bit, self._patterns, factors)

    @cached_property
    def recoil(self) -> Array:
        """The bosons' matrix in their part of q, [c, sum_k w_k m_k]."""
        energies = self.polarons.energies
        return self.removal * (energies - energies[:, None])

    @cached_property
    def operators(self) -> tuple[list[FockMatrix], list[FockMatrix]]:
        """The matrices of each mode's c, and those of its q = [c, H_int], in the atom's basis."""
        modes = range(self.polarons.atom.size)
        return [self.polarons.annihilator(a) for a in modes], [self.polarons.commutator(a) for a in modes]
