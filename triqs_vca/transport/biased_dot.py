"""The problem of one orbital between leads, and the energies at which it must be resolved."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triqs_vca.numerics.linalg import Array
from triqs_vca.transport.leads import Lead, landmarks

SPINS = ("up", "down")
"""The names of the blocks, in the order of every pair of spins here."""

_SLOPE = 0.6
"""Away from the Fermi edges and the levels, the leads matter with a resolution of this share of the distance."""

_BELOW_LOWEST_SCALE = 0.2
"""A cold Fermi edge is resolved to this share of the lowest scale. A finer one only spends sites on it."""

_FINEST = 1e-9
"""No edge is resolved below this share of Gamma. No fit could follow, and its misfit shows that long before."""

_SMEARING = 0.05
"""Gamma is averaged over at least this share of the distance between the levels and the chemical potentials, so that
it does not vanish in a gap."""

_WIDTH_ITERATIONS = 8
"""A scale needs no more steps towards its self-consistent value."""

_FAR = 1e4
"""Grids end at this multiple of the dot's energies. The spectrum falls as 1/w^4 outside the bands."""

_GRID_STEP = 0.25
"""The checkpoints, and the first nodes of a table, are this multiple of the resolution apart."""

_CHECKED = 2
"""G is checked up to this multiple of the dot's energies, beyond which it is 1/w."""

_ON_AXIS = 1e-13
"""A height of this share of the dot's energies stands for w + i0."""


@dataclass(frozen=True, eq=False)
class BiasedDot:
    """H = U n_up n_down + (eps_f + B/2) n_up + (eps_f - B/2) n_down, coupled to leads."""

    U: float
    eps_f: float
    leads: tuple[Lead, ...]
    B: float

    @property
    def levels(self) -> Array:
        """The level of each spin."""
        return np.array([self.eps_f + self.B / 2, self.eps_f - self.B / 2])

    @property
    def potentials(self) -> Array:
        """The chemical potential of each lead."""
        return np.array([lead.mu for lead in self.leads])

    @property
    def in_equilibrium(self) -> bool:
        """Whether all leads have one chemical potential and one temperature."""
        return len({(lead.mu, lead.temperature) for lead in self.leads}) == 1

    def Delta(self, z: Array) -> Array:
        """Return the retarded hybridization of all leads together."""
        return np.sum([lead.bath(z).ravel() for lead in self.leads], axis=0)

    def above(self, w: Array) -> Array:
        """Return w + i0."""
        return w + 1j * _ON_AXIS * self.reach

    @property
    def transitions(self) -> Array:
        """The energies at which the isolated dot takes its first and its second electron."""
        return np.r_[self.levels, self.levels + self.U]

    @cached_property
    def Gamma(self) -> float:
        """The largest width that the leads give a level, from Gamma = -Im Delta(E + i Gamma).

        E runs over the dot's transitions and the chemical potentials.
        """
        energies = np.r_[self.transitions, self.potentials]
        least = _SMEARING * np.ptp(energies)
        width = np.ptp(np.concatenate([landmarks(lead) for lead in self.leads]))
        for _ in range(_WIDTH_ITERATIONS):
            rate = -self.Delta(energies + 1j * (width + least)).imag.min()
            width = np.sqrt(width * rate)  # The plain iteration can oscillate.
        return float(rate)

    @cached_property
    def _shares(self) -> Array:
        """Each lead's share in the coupling at the chemical potentials."""
        z = self.potentials + 1j * self.Gamma
        rates = np.array([-lead.bath(z).imag.sum() for lead in self.leads])
        return rates / rates.sum()

    @cached_property
    def centre(self) -> float:
        """The mean chemical potential, weighted with the couplings."""
        return float(self._shares @ self.potentials)

    @cached_property
    def reach(self) -> float:
        """The distance from the `centre` within which the dot's levels and the Fermi edges lie, with their widths."""
        energies = np.r_[self.transitions, self.potentials]
        return float(np.abs(energies - self.centre).max() + self.Gamma)

    @cached_property
    def kondo_scale(self) -> float:
        """Haldane's sqrt(U Gamma / 2) exp(pi e (e + U) / (2 U Gamma)) for the level e, or Gamma if there is no moment.

        An attractive U screens the charge, with the formula's value at particle-hole symmetry.
        """
        U = abs(self.U)
        level = self.eps_f - self.centre if self.U > 0 else -U / 2
        Gamma = -self.Delta(np.array([self.centre + 1j * _SMEARING * self.Gamma])).imag.item()
        if 2 * Gamma >= U or not -U < level < 0:
            return self.Gamma
        haldane = np.sqrt(U * Gamma / 2) * np.exp(np.pi * level * (level + U) / (2 * U * Gamma))
        return float(min(haldane, self.Gamma))

    @cached_property
    def edge_widths(self) -> Array:
        """The resolution that each lead's Fermi edge needs.

        It is the lead's temperature, or a share of the energy at which the Kondo effect ends: its own scale, the field
        or the bias. A weakly coupled lead disturbs little, so each difference of two mu counts with both shares.
        """
        differences = np.abs(self.potentials[:, None] - self.potentials)
        bias = 2 * self._shares @ differences @ self._shares
        lowest_scale = min(max(self.kondo_scale, abs(self.B), bias), self.Gamma)
        coldest = max(_BELOW_LOWEST_SCALE * lowest_scale, _FINEST * self.Gamma)
        return np.array([max(lead.temperature, coldest) for lead in self.leads])

    @cached_property
    def _features(self) -> tuple[Array, Array]:
        """The positions and the widths of the Fermi edges and of the dot's transitions."""
        positions = np.r_[self.potentials, self.transitions]
        widths = np.r_[self.edge_widths, np.full(len(self.transitions), self.Gamma)]
        return positions, widths

    def resolution(self, w: Array) -> Array:
        """Return the width below which the dot does not notice details of the leads at the energies w."""
        positions, widths = self._features
        return np.hypot(widths, _SLOPE * (w[:, None] - positions)).min(axis=1)

    def graded_grid(self, step: float, extent: float) -> Array:
        """Return energies up to `extent` on both sides of the centre, which are `step` times the resolution apart."""
        points = [self.centre]
        for direction in (-1, 1):
            w = self.centre
            while abs(w - self.centre) < extent:
                distance = step * self.resolution(np.array([w])).item()
                w += direction * max(distance, abs(np.spacing(w)))  # Even a step below round-off must advance.
                points.append(w)
        return np.sort(points)

    @cached_property
    def nodes(self) -> Array:
        """A grid on the whole real axis that misses no feature, for `tabulate` to refine."""
        graded = self.graded_grid(_GRID_STEP, _FAR * self.reach)
        band_marks = [landmarks(lead) for lead in self.leads]
        return np.unique(np.concatenate([graded, self.potentials, *band_marks]))

    @cached_property
    def checkpoints(self) -> Array:
        """The real energies at which two results for G are compared."""
        return np.union1d(self.graded_grid(_GRID_STEP, _CHECKED * self.reach), self.potentials)
