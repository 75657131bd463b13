"""A discrete bath as a chain, the form in which its parameters are varied."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from triqs_vca.bath.hybridization import Hybridization
from triqs_vca.numerics.linalg import (
    ROUND_OFF,
    Array,
    Samples,
    chop,
    dagger,
    hermitian_part,
    inverse,
    krylov_blocks,
    largest,
)
from triqs_vca.numerics.poles import Poles


def _typical(hopping: Array) -> float:
    """Return the root mean square of a hopping's singular values: for a number, the number."""
    return float(np.linalg.norm(hopping) / np.sqrt(len(hopping)))


@dataclass(frozen=True, eq=False)
class Chain:
    """Sites in a row, each with as many orbitals as the bath has use for.

    Attributes:
        size: The number of impurity orbitals.
        levels: The one-body matrix of each site.
        hoppings: The matrix that leads into each site: from the impurity for the first (V), then t.
        star: The same bath as poles, if known. Levels that span many decades would lose digits on the way back.
    """

    size: int
    levels: tuple[Array, ...]
    hoppings: tuple[Array, ...]
    star: Poles | None = None

    @staticmethod
    def of(bath: Hybridization, length: int) -> "Chain":
        """Return the first sites of a bath's own chain, or all of them if it has fewer.

        They are the block Lanczos basis of the bath's levels, started from the orbitals that the impurity hops to.
        """
        poles = bath.discretised()
        energies, before = poles.energies[:, None], dagger(poles.amplitudes)
        levels, hoppings = [], []
        for site in krylov_blocks(lambda x: energies * x, before, length):
            hoppings.append(dagger(site) @ before)
            before = energies * site
            levels.append(chop(hermitian_part(dagger(site) @ before), ROUND_OFF * np.linalg.norm(before)))
        whole = isinstance(bath, Poles) and sum(map(len, levels)) == len(bath)
        return Chain(bath.size, tuple(levels), tuple(hoppings), poles if whole else None)

    @property
    def V(self) -> float:
        """The first hopping."""
        return _typical(self.hoppings[0]) if self.hoppings else 0.0

    @property
    def t(self) -> float:
        """The smallest of the other hoppings."""
        return min(map(_typical, self.hoppings[1:]), default=0.0)

    def shifted(self, V: float = 0.0, t: float = 0.0, eps_s: float = 0.0) -> "Chain":
        """Return the chain with these amounts added to the first hopping, the others, and the levels."""
        factors = chop(
            np.array([1 + (t if site else V) / _typical(h) for site, h in enumerate(self.hoppings)]), ROUND_OFF
        )
        hoppings = (h * factor for h, factor in zip(self.hoppings, factors))
        levels, star = tuple(level + eps_s * np.eye(len(level)) for level in self.levels), None
        if self.star is not None and not t and len(factors) and factors[0]:
            star = Poles(self.star.energies + eps_s, self.star.amplitudes * factors[0])
        return Chain(self.size, levels, tuple(hoppings), star)

    def matrix(self) -> Array:
        """Return the one-body matrix of the impurity (with zero levels) and the sites."""
        edges = np.cumsum([0, self.size, *map(len, self.levels)])
        matrix = np.zeros((edges[-1], edges[-1]), np.result_type(float, *self.levels, *self.hoppings))
        places = pairwise(slice(*ends) for ends in pairwise(edges))
        for level, hopping, (before, site) in zip(self.levels, self.hoppings, places):
            matrix[site, site], matrix[site, before], matrix[before, site] = level, hopping, dagger(hopping)
        return matrix

    def poles(self) -> Poles:
        """Return the chain in its eigenbasis, each level's strongest coupling positive."""
        if not self.levels:
            return Poles.none(self.size)
        if self.star is not None:
            order = np.argsort(self.star.energies, kind="stable")
            energies, amplitudes = self.star.energies[order], self.star.amplitudes[:, order]
            negligible = ROUND_OFF * np.abs(amplitudes).max(axis=0)
        else:
            matrix = self.matrix()
            energies, states = np.linalg.eigh(matrix[self.size :, self.size :])
            negligible = ROUND_OFF * largest(matrix)
            energies, amplitudes = chop(energies, negligible), matrix[: self.size, self.size :] @ states
        strongest = amplitudes[np.abs(amplitudes).argmax(axis=0), np.arange(len(energies))]
        poles = Poles(energies, chop(amplitudes * np.exp(-1j * np.angle(strongest)), negligible))
        return poles.select(poles.weights > 0)

    def ends(self, z: Array) -> list[Samples]:
        """Return g_j = (z - level_j - t_(j+1)^dagger g_(j+1) t_(j+1))^-1 for each site j, with the sites before it cut
        off.
        """
        ends: list[Samples] = []
        beyond: Samples | float = 0.0
        for level, hopping in zip(self.levels[::-1], self.hoppings[::-1]):
            ends.append(inverse(z[:, None, None] * np.eye(len(level)) - level - beyond))
            beyond = dagger(hopping) @ ends[-1] @ hopping
        return ends[::-1]
