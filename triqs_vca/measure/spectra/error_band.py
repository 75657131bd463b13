"""How far G may be off between the real and the imaginary axis, with `spectra=True`.

Five things are added in squares, each as a relative error of G_aa(z).

- The error of the Matsubara solve, which the spectra are tied to.
- The differences from rival self-energies, which had fewer states or another smoothing.
- What the misfit of the cluster's bath, and the causal fit, leave on one ray. It grows towards the axis.
- For a bath from Matsubara input, the difference from one that was continued with fewer digits.
- For a noisy bath, what its noise leaves open near the real axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # Its parts load when they are used.

from triqs_vca.bath.hybridization import Density, Hybridization, combined
from triqs_vca.bath.input.continuation import continue_samples
from triqs_vca.measure.error_causes.bath_noise import continued_error, felt_share
from triqs_vca.measure.spectra.result import Spectra
from triqs_vca.method.embedding import Embedding
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.frequencies import RAY_SLOPE
from triqs_vca.numerics.linalg import Array, Samples, dagger, diagonal, largest
from triqs_vca.numerics.self_energy import green

ANGLES = np.arctan([0.03, 0.07, RAY_SLOPE, 0.3, 0.8, np.inf])
"""The rays on which the error is tabulated. The lowest stands for the real axis."""

_STEP = 0.06
"""The table's spacing in ln|z|."""

_NEIGHBOURS = 5
"""This many neighbouring points of the table share their largest error, which could else pass through zero."""

_RUNNING_MEAN = np.full(3, 1 / 3)
"""The weights that then round the steps of that largest error."""

_SPARSE = 2.0 ** np.arange(-16, 0)
"""The sparse points below the dense ones, as shares of the lowest of these."""

_MOST_POINTS = 200
"""The most points on each half of a ray. A wider range is covered more thinly."""

_WITH_A_MOMENT = 4
"""The factor on the error from the bath's continuation in an insulator. In a gap Sigma follows three times the bath's
change, beside its direct effect on G. A metal's Sigma averages it out."""

COVERAGE = 1.25
"""Each part is a typical error, not a bound. With this factor the band holds for most of the calibration's problems."""

_FEWER_DIGITS = 1e-4
"""The relative precision of the rival continuation, which is a hundred times coarser than the one in use."""

_RIVAL_FREQUENCIES = 100
"""The rival continuation gets at most this many Matsubara frequencies, spaced logarithmically."""

_BEYOND_THE_BAND = 10
"""Those frequencies reach up to this multiple of the bath's largest energy."""


@dataclass(frozen=True, eq=False)
class SpectralError:
    """A table of an error of each spin-orbital, at z = |x| exp(i angle) for x > 0 and at its mirror image for x < 0.

    For G it holds the relative error of G_aa, and for Sigma the absolute one.

    Attributes:
        angles, x: The increasing coordinates.
        table: The errors, with the shape (angles, x, spin-orbitals).
    """

    angles: Array
    x: Array
    table: Array

    def __call__(self, z: Array) -> Array:
        """Return the errors at any z, with the shape (z, spin-orbitals). Beyond the table they are those of its rim."""
        angles = np.arctan2(np.abs(z.imag), np.abs(z.real))
        angles = np.clip(angles, self.angles[0], self.angles[-1])
        x = np.clip(signed_modulus(z), self.x[0], self.x[-1])
        interpolate = scipy.interpolate.RegularGridInterpolator((self.angles, self.x), self.table)
        return interpolate(np.c_[angles, x])

    def largest(self) -> tuple[float, float]:
        """Return the largest error on the ray of `RAY_SLOPE`, and the frequency at which it lies."""
        errors = self(self.x + 1j * RAY_SLOPE * np.abs(self.x)).max(axis=1)
        return float(errors.max()), float(self.x[errors.argmax()])


def signed_modulus(z: Array) -> Array:
    """Return |z| with the sign of Re z, which is the coordinate x along a ray and its mirror image."""
    return np.copysign(np.abs(z), z.real)


def _continued_roughly(bath: Density, w: Array) -> Density:
    """Return the bath that is continued anew from its values at the Matsubara frequencies w, with fewer digits."""
    w = w[w < _BEYOND_THE_BAND * largest(bath.nodes)]
    values = bath(1j * w)
    noise = _FEWER_DIGITS * np.abs(values).max(axis=(1, 2))
    _, density = continue_samples(w, values, noise)
    return density


def _rival_bath(system: Subsystem) -> Hybridization | None:
    """Return the bath continued with fewer digits, unless it was given on the real axis or in closed form."""
    if not system.is_continued:
        return None
    n = np.unique(np.rint(np.geomspace(1, 1 + system.w[-1] / system.resolution, _RIVAL_FREQUENCIES)))
    w = system.resolution * (2 * n - 1)

    rivals: list[Hybridization] = []
    for channel, bath in enumerate(system.baths):
        first_equal = next(other for other in range(channel + 1) if system.same_bath(other, channel))
        if first_equal < channel:
            rivals.append(rivals[first_equal])
        elif isinstance(bath, Density):
            rivals.append(_continued_roughly(bath, w))
        else:
            rivals.append(bath)
    identity = np.eye(system.size)
    return combined([rival.transformed(identity[:, modes]) for rival, modes in zip(rivals, system.channels)])


class Doubtful:
    """One subsystem's functions at some points z, with what is uncertain about them. Both error bands start here.

    Attributes:
        embedding: The solve on the Matsubara axis.
        spectra: Its continuous self-energy.
        error_of_G: The relative error of that solve's G.
        error_of_Z: That of each mode's Z.
        z: The points.
        one_body: h + Sigma(inf) + Delta.
        Sigma: Sigma - Sigma(inf).
        G: The Green's function.
        rivals: The values of each rival of `Sigma`.
        leftover: The relative error of G that no rival shows.
        change_of_bath: What a continuation with fewer digits adds to Delta, or None if the bath was not continued.
        noise_of_bath: The error of each mode's Delta that is due to noise, or None.
    """

    def __init__(self, embedding: Embedding, spectra: Spectra, error_of_G: float, error_of_Z: Array, z: Array) -> None:
        system = embedding.system
        self.embedding = embedding
        self.spectra = spectra
        self.error_of_G = error_of_G
        self.error_of_Z = error_of_Z
        self.z = z

        Delta = system.bath(z)
        self.one_body = system.levels + embedding.cluster.self_energy.static + Delta
        self.Sigma = spectra.sigma(z)
        self.G = green(z, self.one_body, self.Sigma)
        self.rivals = [rival(z) for rival in spectra.rivals]

        self.leftover = np.zeros(len(z))
        if spectra.leftover is not None:
            w, on_the_ray = spectra.leftover
            self.leftover = np.interp(signed_modulus(z), w, on_the_ray) * RAY_SLOPE * np.abs(z) / z.imag

        rival_bath = _rival_bath(system)
        self.change_of_bath = None if rival_bath is None else rival_bath(z) - Delta
        self.noise_of_bath = None if system.bath_error is None else continued_error(system, system.bath_error, z)


def _errors_of_G(part: Doubtful) -> list[Samples]:
    """Return each absolute error of a subsystem's G, as a matrix like G."""
    system = part.embedding.system
    z = part.z
    G = part.G

    # The Matsubara solve's error lies in Sigma, and so fades where U |G| < 1.
    felt = np.minimum(system.atom.largest_repulsion * np.linalg.norm(G, 2, axis=(1, 2)), 1)
    errors = [part.error_of_G * felt[:, None, None] * G, part.leftover[:, None, None] * G]

    for rival in part.rivals:
        errors.append(green(z, part.one_body, rival) - G)

    if part.change_of_bath is not None:
        change = green(z, part.one_body + part.change_of_bath, part.Sigma) - G
        errors.append(change if system.is_metallic else change * _WITH_A_MOMENT)

    if part.noise_of_bath is not None:
        weights = diagonal(part.embedding.cluster.self_energy.poles.moment(0)).real
        of_inverse = part.noise_of_bath * felt_share(diagonal(part.Sigma), weights)
        errors.append(G @ (of_inverse[:, :, None] * G))
    return errors


class Mesh:
    """The points at which errors are tabulated: on each of the rays, for |z| up to `top`.

    They are dense from `lowest` on. Below that a few more follow Sigma's error, which need not settle at zero.

    Attributes:
        x: The coordinate along a ray and its mirror image.
        dense: The place of the dense points among the x.
        z: All points, ray after ray.
    """

    def __init__(self, lowest: float, top: float) -> None:
        count = int(np.clip(np.log(top / lowest) / _STEP, 2, _MOST_POINTS))
        moduli = np.r_[lowest * _SPARSE, np.geomspace(lowest, top, count)]
        self.x = np.r_[-moduli[::-1], moduli]
        self.dense = np.flatnonzero(np.abs(self.x) >= lowest)
        self.z = (np.outer(np.cos(ANGLES), self.x) + 1j * np.outer(np.sin(ANGLES), np.abs(self.x))).ravel()

    def envelope(self, errors: Array) -> Array:
        """Return errors at `z` as a table (angles, x, spin-orbitals), smoothed so that none passes through zero."""
        table = errors.reshape(-1, len(self.x), errors.shape[-1]).copy()
        maxima = scipy.ndimage.maximum_filter1d(table[:, self.dense], _NEIGHBOURS, axis=1)
        table[:, self.dense] = scipy.ndimage.convolve1d(maxima, _RUNNING_MEAN, axis=1)
        return table


def spectral_error(parts: Sequence[Doubtful], mesh: Mesh) -> SpectralError:
    """Return the relative errors of G in the caller's basis, from the subsystems' functions at the mesh's points."""
    total_G = np.zeros(1, complex)
    squares = np.zeros(1)
    for part in parts:
        basis = part.embedding.system.basis
        diagonal_errors = [diagonal(basis @ error @ dagger(basis)) for error in _errors_of_G(part)]
        total_G = total_G + diagonal(basis @ part.G @ dagger(basis))
        squares = squares + np.sum(np.abs(diagonal_errors) ** 2, axis=0)

    table = mesh.envelope(COVERAGE * np.sqrt(squares) / np.abs(total_G))
    return SpectralError(ANGLES, mesh.x[mesh.dense], table[:, mesh.dense])
