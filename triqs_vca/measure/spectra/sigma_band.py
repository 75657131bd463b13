"""How far Sigma may be off between the real and the imaginary axis, and how far its scattering rate.

The causes are those of G's band in `error_band.py`. But the bath's errors reach Sigma only through the three particles
that it is made of, so Sigma can be good where the impurity's G is not. Next to the Fermi level -Im Sigma is far smaller
than the error of Re Sigma, and so has a band of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from triqs_vca.measure.error_causes.bath_misfit import PARTICLES
from triqs_vca.measure.spectra.error_band import ANGLES, COVERAGE, Doubtful, Mesh, SpectralError
from triqs_vca.measure.spectra.fermi_level import rates_at
from triqs_vca.model.symmetry import own_particle_hole
from triqs_vca.numerics.linalg import Array, dagger, diagonal

_OF_THE_DISCRETISATION = 0.04
"""The relative error of a rate that all grids share, against Ward's identity and second-order theory."""

_OF_AN_ASSUMED_LIQUID = 0.5
"""The relative error of the C in -Im Sigma = C w^2, if only the rays and Z fix it. It can be twice too large."""

_POWER_OF_THE_MASS = 2
"""A Fermi liquid's rate goes as 1 / Z^2, and so has twice the relative error of Z."""

_LEAST_FELT = 0.1
"""Where |G Sigma| is less than this, an error of G says little about Sigma, and is not magnified any further."""

_TINY = 1e-300
"""The least denominator, which avoids 0 / 0 for a spin-orbital without a self-energy."""


@dataclass(frozen=True, eq=False)
class SigmaBand:
    """The absolute errors of each spin-orbital's self-energy.

    Attributes:
        whole: That of Sigma_aa(z).
        rate: That of -Im Sigma_aa on the real axis, at the frequencies `whole.x`. Shape (x, spin-orbitals).
    """

    whole: SpectralError
    rate: Array

    def of_the_rate(self, w: Array) -> Array:
        """Return the rate's errors at any real frequencies, with the shape (w, spin-orbitals)."""
        return np.array([np.interp(w, self.whole.x, column) for column in self.rate.T]).T


def _varying_size(part: Doubtful) -> Array:
    """Return the size of Sigma's dependence on z: its distance from Sigma(inf), or in a metal from Re Sigma(0)."""
    system = part.embedding.system
    Sigma = diagonal(part.Sigma)
    if not system.is_metallic:
        return np.abs(Sigma)
    near_zero = 1j * max(np.pi * system.temperature, np.abs(part.z).min())
    at_zero = diagonal(part.spectra.sigma(np.array([near_zero]))).real
    return np.minimum(np.abs(Sigma), np.abs(Sigma - at_zero))


def _error_of_the_level(part: Doubtful) -> Array:
    """Return the error of Sigma that would alone explain the Matsubara solve's error of G.

    Particle-hole symmetry fixes the level, and allows no such constant.
    """
    system = part.embedding.system
    size_of_G = np.abs(diagonal(part.G))
    if own_particle_hole(np.arange(system.size), system.symmetries) is not None:
        return np.zeros(size_of_G.shape)
    return part.error_of_G * np.minimum(system.atom.strengths, 1 / np.maximum(size_of_G, _TINY))


def _relative_error(part: Doubtful, size: Array) -> Array:
    """Return the errors that no rival shows, as a share of the `size` of Sigma's dependence on z.

    They are the Matsubara solve's, what the cluster's bath leaves, and what the input leaves open. With
    Sigma - Sigma(inf) = M / (z - 3 Delta), a change of Delta has the relative effect 3 |dDelta| |Sigma| / M. A metal's
    three particles share their energy, which averages that down to about one of them.
    """
    system = part.embedding.system
    sigma = part.embedding.cluster.self_energy
    squares = np.full(size.shape, part.error_of_G**2)
    size_of_G = np.abs(diagonal(part.G))

    if system.is_metallic:  # The error of Z holds within the resonance, where |z G| / Z is small.
        slope = np.minimum(np.abs(part.z)[:, None] * sigma.mass(np.pi * system.temperature), size)
        of_the_mass = part.error_of_Z * slope / np.maximum(size, _TINY)
        squares += (of_the_mass / (1 + size * size_of_G)) ** 2

    if part.spectra.leftover is not None:  # Below the frequencies of its data, Sigma rests on Z or on the grids.
        lowest = np.abs(part.spectra.leftover[0]).min()
        within = np.minimum(np.hypot(np.abs(part.z), np.pi * system.temperature) / lowest, 1)
        squares += ((within * part.leftover)[:, None] / np.maximum(size * size_of_G, _LEAST_FELT)) ** 2

    change = np.zeros(size.shape)
    if part.change_of_bath is not None:
        change = np.abs(diagonal(part.change_of_bath))
    if part.noise_of_bath is not None:
        change = np.hypot(change, part.noise_of_bath)
    particles = 1 if system.is_metallic else PARTICLES
    M = np.maximum(diagonal(sigma.poles.moment(0)).real, _TINY)
    of_the_bath = particles * change * size / M
    return np.sqrt(squares + (of_the_bath / (1 + of_the_bath)) ** 2)


def _squared_errors(part: Doubtful, mesh: Mesh) -> tuple[Array, Array]:
    """Return a subsystem's squared errors in the caller's basis: of Sigma at `mesh.z`, and of the rate at `mesh.x`."""
    system = part.embedding.system
    spectra = part.spectra
    basis = system.basis
    overlaps = (np.abs(basis) ** 2).T

    size = _varying_size(part)
    relative = _relative_error(part, size)
    of_Sigma = (np.hypot(relative * size, _error_of_the_level(part)) @ overlaps) ** 2
    for rival in part.rivals:
        of_Sigma += np.abs(diagonal(basis @ (rival - part.Sigma) @ dagger(basis))) ** 2

    rate = rates_at(spectra.sigma, mesh.x)
    next_to_the_axis = relative[: len(mesh.x)]
    of_rate = rate**2 * (_OF_THE_DISCRETISATION**2 + (_POWER_OF_THE_MASS * next_to_the_axis) ** 2)
    for other in spectra.rivals:
        of_rate += (rates_at(other, mesh.x) - rate) ** 2
    if spectra.unresolved_rate is not None:
        of_rate += spectra.unresolved_rate(mesh.x) ** 2
    if spectra.liquid_below:
        of_rate += (_OF_AN_ASSUMED_LIQUID * rate / (1 + (mesh.x[:, None] / spectra.liquid_below) ** 2)) ** 2
    return of_Sigma, of_rate @ overlaps


def sigma_band(parts: Sequence[Doubtful], mesh: Mesh) -> SigmaBand:
    """Return the errors of Sigma in the caller's basis, from the subsystems' functions at the mesh's points."""
    of_Sigma, of_rate = zip(*(_squared_errors(part, mesh) for part in parts))
    table = mesh.envelope(COVERAGE * np.sqrt(sum(of_Sigma)))
    (rate,) = mesh.envelope(COVERAGE * np.sqrt(sum(of_rate)))
    # The lowest ray stands for the real axis, and so do all points that lie far below the problem's scales.
    is_on_the_axis = np.ones(table.shape, bool)
    is_on_the_axis[1:, mesh.dense] = False
    table = np.maximum(table, is_on_the_axis * rate)
    return SigmaBand(SpectralError(ANGLES, mesh.x, table), rate)
