"""A discrete bath as a tight-binding chain, the form in which its parameters are varied."""

from dataclasses import dataclass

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


def _strength(hopping: Array) -> float:
    """Return the root mean square of a hopping matrix's singular values; for one orbital, this is |t|."""
    return float(np.linalg.norm(hopping) / np.sqrt(len(hopping)))


@dataclass(frozen=True, eq=False)
class Chain:
    """A bath as a row of sites with hopping between neighbours, of which only the first couples to the impurity.

    A site has as many orbitals as the bath has use for, and at most as many as the impurity.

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
        energies = poles.energies[:, None]
        start = dagger(poles.amplitudes)
        levels = []
        hoppings = []
        H_on_previous = start  # The Hamiltonian applied to the previous site, which at first is the impurity.
        for site in krylov_blocks(lambda x: energies * x, start, length):
            hoppings.append(dagger(site) @ H_on_previous)
            H_on_site = energies * site
            level = hermitian_part(dagger(site) @ H_on_site)
            levels.append(chop(level, ROUND_OFF * np.linalg.norm(H_on_site)))
            H_on_previous = H_on_site
        orbitals = sum(len(level) for level in levels)
        is_whole_bath = isinstance(bath, Poles) and orbitals == len(bath)
        return Chain(bath.size, tuple(levels), tuple(hoppings), poles if is_whole_bath else None)

    @property
    def V(self) -> float:
        """The strength of the hopping from the impurity to the first site; zero if there is no site."""
        return _strength(self.hoppings[0]) if self.hoppings else 0.0

    @property
    def t(self) -> float:
        """The strength of the weakest hopping between two sites; zero if there are fewer than two."""
        return min((_strength(hopping) for hopping in self.hoppings[1:]), default=0.0)

    def shifted(self, V: float = 0.0, t: float = 0.0, eps_s: float = 0.0) -> "Chain":
        """Return the chain with `V` added to the first hopping, `t` to each of the others, and `eps_s` to the levels.

        A hopping matrix keeps its direction, and is scaled so that its strength changes by that amount.
        """
        shifts = [V] + [t] * (len(self.hoppings) - 1)
        factors = np.array([1 + shift / _strength(hopping) for shift, hopping in zip(shifts, self.hoppings)])
        factors = chop(factors, ROUND_OFF)
        hoppings = tuple(hopping * factor for hopping, factor in zip(self.hoppings, factors))
        levels = tuple(level + eps_s * np.eye(len(level)) for level in self.levels)

        star = None
        is_coupled = len(factors) > 0 and factors[0] != 0
        if self.star is not None and t == 0 and is_coupled:  # V and eps_s leave the bath's eigenvectors as they are.
            star = Poles(self.star.energies + eps_s, self.star.amplitudes * factors[0])
        return Chain(self.size, levels, hoppings, star)

    def matrix(self) -> Array:
        """Return the block-tridiagonal one-body matrix of the impurity, whose own block is zero, and the sites."""
        orbitals = self.size + sum(len(level) for level in self.levels)
        matrix = np.zeros((orbitals, orbitals), np.result_type(float, *self.levels, *self.hoppings))
        previous = slice(0, self.size)
        for level, hopping in zip(self.levels, self.hoppings):
            site = slice(previous.stop, previous.stop + len(level))
            matrix[site, site] = level
            matrix[site, previous] = hopping
            matrix[previous, site] = dagger(hopping)
            previous = site
        return matrix

    def poles(self) -> Poles:
        """Return the bath in its eigenbasis (the star geometry), without the levels that do not couple.

        The energies ascend, and each level has the phase that makes its strongest coupling positive.
        """
        if not self.levels:
            return Poles.none(self.size)
        if self.star is not None:
            order = np.argsort(self.star.energies, kind="stable")
            energies = self.star.energies[order]
            amplitudes = self.star.amplitudes[:, order]
            negligible = ROUND_OFF * np.abs(amplitudes).max(axis=0)
        else:
            matrix = self.matrix()
            negligible = ROUND_OFF * largest(matrix)
            energies, states = np.linalg.eigh(matrix[self.size :, self.size :])
            energies = chop(energies, negligible)
            amplitudes = matrix[: self.size, self.size :] @ states
        strongest = amplitudes[np.abs(amplitudes).argmax(axis=0), np.arange(len(energies))]
        poles = Poles(energies, chop(amplitudes * np.exp(-1j * np.angle(strongest)), negligible))
        return poles.select(poles.weights > 0)

    def ends(self, z: Array) -> list[Samples]:
        """Return for each site j its Green's function g_j(z) when the sites before it are cut off.

        This is the continued fraction g_j = (z - level_j - t_(j+1)^dagger g_(j+1) t_(j+1))^-1, where t_j is the hopping
        into site j. It is evaluated from the far end of the chain.
        """
        ends: list[Samples] = []
        Delta_beyond: Samples | float = 0.0
        for level, hopping in zip(self.levels[::-1], self.hoppings[::-1]):
            end = inverse(z[:, None, None] * np.eye(len(level)) - level - Delta_beyond)
            ends.append(end)
            Delta_beyond = dagger(hopping) @ end @ hopping
        return ends[::-1]
