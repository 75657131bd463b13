"""The functions on the imaginary axis from which every part of the error estimate is computed."""

import numpy as np

from triqs_vca.method.embedding import Embedding
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.linalg import Array, diagonal
from triqs_vca.numerics.self_energy import green

_LEAST_DELTA = 1e-4
"""In the relative mismatch, a hybridization counts as at least this share of |Delta - Delta'|. The mismatch then stays
finite where one of the two vanishes."""

_TINY = 1e-300
"""Avoids 0 / 0 for a mode that has no bath."""

_LEAST_Z = 1e-100
"""Stands for Z = 0 in a denominator."""

_EDGE_OF_THE_RESONANCE = 1 / 3
"""The resonance ends where w |G(iw)| / Z, which grows from zero inside it, passes this value."""


def _gapped_modes(system: Subsystem) -> Array:
    """Return true for each mode whose bath has a gap, and that no hopping connects with a metallic bath."""
    has_gap = [rate.any() and not system.metallic_rank(channel) for channel, rate in enumerate(system.damping)]
    gapped_channels = np.array(has_gap) & ~np.array(system.indirectly_coupled)
    return gapped_channels[system.channel_of]


class SampledFunctions:
    """The diagonal elements of an embedding's functions at z = iw, on a logarithmic grid from pi T on.

    Delta is the physical hybridization, and Delta' the cluster's. The functions have the shape (w, modes).

    Attributes:
        lowest: The first Matsubara frequency pi T, which is zero at T = 0.
        w: The frequencies.
        sigma: The cluster's self-energy, as a matrix function of any z.
        G: The physical Green's function.
        dynamic: Sigma(iw) - Sigma(inf).
        cluster_rate: -Im Delta'.
        missing: Delta - Delta', with the phase of the diagonal element and the norm of the whole row.
        mismatch: ln(1 + |Delta - Delta'| / min(|Delta|, |Delta'|)), again with the norms of the rows.
        Z: The quasiparticle weight of each mode, read at `lowest`.
        gapped: True for each mode that lies in a gap of the bath.
    """

    def __init__(self, embedding: Embedding) -> None:
        system = embedding.system
        self.lowest = np.pi * system.temperature
        if self.lowest:
            self.w = np.r_[self.lowest, system.w[system.w > self.lowest]]
            Delta = system.bath(1j * self.w)
        else:
            self.w = system.w
            Delta = system.Delta
        z = 1j * self.w

        self.sigma = embedding.cluster.self_energy
        Sigma = self.sigma(z)
        self.G = diagonal(green(z, system.levels + Delta, Sigma))
        self.dynamic = diagonal(Sigma - self.sigma.static)
        self.Z = 1 / self.sigma.mass(self.lowest)

        cluster_Delta = embedding.cluster.reference.bath(z)
        self.cluster_rate = -diagonal(cluster_Delta).imag
        difference = Delta - cluster_Delta
        self.missing = np.linalg.norm(difference, axis=2) * np.exp(1j * np.angle(diagonal(difference)))
        smaller = np.minimum(np.linalg.norm(Delta, axis=2), np.linalg.norm(cluster_Delta, axis=2))
        floor = _LEAST_DELTA * np.abs(self.missing) + _TINY
        self.mismatch = np.log1p(np.abs(self.missing) / np.maximum(smaller, floor))
        self.gapped = _gapped_modes(system)

    def error_of_Z(self, of_G: Array) -> Array:
        """Return the relative error of each mode's Z that relative errors of G, by frequency and mode, imply.

        A change of the mass 1/Z moves G by |dG / G| = x |dZ / Z|, with x = w |G| / Z. This is read at the resonance's
        edge, as G does not feel Z inside.
        """
        x = self.w[:, None] * np.abs(self.G) / np.maximum(self.Z, _LEAST_Z)
        at_the_edge = np.argmax(x > _EDGE_OF_THE_RESONANCE, axis=0)
        return (of_G / x)[at_the_edge, np.arange(len(self.Z))]

    def error_of_G(self, of_Z: Array, with_tail: bool = False) -> Array:
        """Return the relative errors of G, by frequency and mode, that relative errors of the mass m = 1/Z cause.

        G changes by w dm / (w m + Delta) up to the resonance's edge, where a large change saturates as its root:

            |dG / G| = 2 (sqrt(1 + dm / m) - 1) x / (1 + x) / f(x),    x = w / (the resonance's width).

        An error of the fit leaves G beyond the edge alone, and f = 1 + x. Another physical bath also changes the tail,
        which falls as x^(-1/2). That is the case `with_tail`, where f = sqrt(1 + 4x).
        """
        x = self.w[:, None] * np.abs(self.G[0]) / np.maximum(self.Z, _LEAST_Z)
        beyond_the_edge = np.sqrt(1 + 4 * x) if with_tail else 1 + x
        return 2 * (np.sqrt(1 + of_Z) - 1) * x / (1 + x) / beyond_the_edge
