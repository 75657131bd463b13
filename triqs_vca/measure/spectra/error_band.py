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

_ANGLES = np.arctan([0.03, 0.07, RAY_SLOPE, 0.3, 0.8, np.inf])
"""The rays on which the error is tabulated. The lowest stands for the real axis."""

_STEP = 0.06
"""The table's spacing in ln|z|."""

_NEIGHBOURS = 5
"""This many neighbouring points of the table share their largest error, which could else pass through zero."""

_MOST_POINTS = 200
"""The most points on each half of a ray. A wider range is covered more thinly."""

_WITH_A_MOMENT = 4
"""The factor on the error from the bath's continuation in an insulator. In a gap Sigma follows three times the bath's
change, beside its direct effect on G. A metal's Sigma averages it out."""

_COVERAGE = 1.25
"""Each part is a typical error, not a bound. With this factor the band holds for most of the calibration's problems."""

_FEWER_DIGITS = 1e-4
"""The relative precision of the rival continuation, which is a hundred times coarser than the one in use."""

_RIVAL_FREQUENCIES = 100
"""The rival continuation gets at most this many Matsubara frequencies, spaced logarithmically."""

_BEYOND_THE_BAND = 10
"""Those frequencies reach up to this multiple of the bath's largest energy."""


@dataclass(frozen=True, eq=False)
class SpectralError:
    """A table of the relative error of G_aa, at z = |x| exp(i angle) for x > 0 and at its mirror image for x < 0.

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
        x = np.clip(_signed_modulus(z), self.x[0], self.x[-1])
        interpolate = scipy.interpolate.RegularGridInterpolator((self.angles, self.x), self.table)
        return interpolate(np.c_[angles, x])

    def largest(self) -> tuple[float, float]:
        """Return the largest error on the ray of `RAY_SLOPE`, and the frequency at which it lies."""
        errors = self(self.x + 1j * RAY_SLOPE * np.abs(self.x)).max(axis=1)
        return float(errors.max()), float(self.x[errors.argmax()])


def _signed_modulus(z: Array) -> Array:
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


def _green_and_errors(
    embedding: Embedding, spectra: Spectra, error_of_G: float, z: Array
) -> tuple[Samples, list[Samples]]:
    """Return a subsystem's G at z, and each of its absolute errors as a matrix like G.

    `error_of_G` is the relative error of the Matsubara solve.
    """
    system = embedding.system
    levels = system.levels + embedding.cluster.self_energy.static
    one_body = levels + system.bath(z)
    Sigma = spectra.sigma(z)
    G = green(z, one_body, Sigma)

    # The Matsubara solve's error lies in Sigma, and so fades where U |G| < 1.
    felt = np.minimum(system.atom.largest_repulsion * np.linalg.norm(G, 2, axis=(1, 2)), 1)
    errors = [error_of_G * felt[:, None, None] * G]

    for rival in spectra.rivals:
        errors.append(green(z, one_body, rival(z)) - G)

    if spectra.leftover is not None:
        w, on_the_ray = spectra.leftover
        leftover = np.interp(_signed_modulus(z), w, on_the_ray) * RAY_SLOPE * np.abs(z) / z.imag
        errors.append(leftover[:, None, None] * G)

    rival_bath = _rival_bath(system)
    if rival_bath is not None:
        change = green(z, levels + rival_bath(z), Sigma) - G
        errors.append(change if system.is_metallic else change * _WITH_A_MOMENT)

    if system.bath_error is not None:
        weights = diagonal(embedding.cluster.self_energy.poles.moment(0)).real
        of_inverse = continued_error(system, system.bath_error, z) * felt_share(diagonal(Sigma), weights)
        errors.append(G @ (of_inverse[:, :, None] * G))
    return G, errors


def spectral_error(parts: Sequence[tuple[Embedding, Spectra, float]], lowest: float, top: float) -> SpectralError:
    """Return the relative errors of G in the caller's basis, for |z| from `lowest` to `top`.

    Each part is a solved subsystem with its spectra, and with the error of its G on the Matsubara axis.
    """
    count = int(np.clip(np.log(top / lowest) / _STEP, 2, _MOST_POINTS))
    moduli = np.geomspace(lowest, top, count)
    x = np.r_[-moduli[::-1], moduli]
    z = (np.outer(np.cos(_ANGLES), x) + 1j * np.outer(np.sin(_ANGLES), np.abs(x))).ravel()

    total_G = np.zeros(1, complex)
    squares = np.zeros(1)
    for embedding, spectra, error_of_G in parts:
        basis = embedding.system.basis
        G, errors = _green_and_errors(embedding, spectra, error_of_G, z)
        diagonal_errors = [diagonal(basis @ error @ dagger(basis)) for error in errors]
        total_G = total_G + diagonal(basis @ G @ dagger(basis))
        squares = squares + np.sum(np.abs(diagonal_errors) ** 2, axis=0)

    relative = _COVERAGE * np.sqrt(squares) / np.abs(total_G)
    table = relative.reshape(len(_ANGLES), len(x), -1)
    envelope = scipy.ndimage.maximum_filter1d(table, _NEIGHBOURS, axis=1)
    smooth_envelope = scipy.ndimage.uniform_filter1d(envelope, _NEIGHBOURS // 2 + 1, axis=1)
    return SpectralError(_ANGLES, x, smooth_envelope)
