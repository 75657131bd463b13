"""How far G may be off between the real and the imaginary axis, with `spectra=True`.

Four things are added in squares, each as a relative error of G_aa(z).

- The error of the Matsubara solve, which the spectra are tied to.
- The differences from rival self-energies, which had fewer states or another smoothing.
- What the misfit of the cluster's bath, and the causal fit, leave on one ray. It grows towards the axis.
- For a bath from Matsubara input, the difference from one that was continued with fewer digits.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # Its parts load when they are used.

from triqs_vca.bath.hybridization import Density, Hybridization, combined
from triqs_vca.bath.input.continuation import continue_samples
from triqs_vca.measure.spectra.result import Spectra
from triqs_vca.method.embedding import Embedding
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.frequencies import RAY_SLOPE
from triqs_vca.numerics.linalg import Array, Samples, dagger, diagonal, largest
from triqs_vca.numerics.self_energy import green

_ANGLES = np.arctan([0.03, 0.07, RAY_SLOPE, 0.3, 0.8, np.inf])
"""The rays on which the error is tabulated. The lowest stands for the real axis."""

_STEP, _NEIGHBOURS = 0.06, 5
"""The table's spacing in ln|z|, and how many of its points share their largest error, which could else pass zero."""

_MOST_POINTS = 200
"""On each half of a ray. A wider range is covered more thinly."""

_WITH_A_MOMENT = 4
"""In a gap Sigma follows three times the bath's change, beside its direct effect on G. A metal's Sigma averages it
out."""

_COVERAGE = 1.25
"""Each part is a typical error, not a bound. With this factor the band holds for most of the calibration's problems."""

_FEWER_DIGITS = 1e-4
"""The relative precision of the rival continuation, which is a hundred times coarser than the one in use."""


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
        """Return the errors at any z, with the shape (z, spin-orbitals)."""
        angles = np.clip(np.arctan2(np.abs(z.imag), np.abs(z.real)), *self.angles[[0, -1]])
        x = np.clip(np.copysign(np.abs(z), z.real), *self.x[[0, -1]])
        return scipy.interpolate.RegularGridInterpolator((self.angles, self.x), self.table)(np.c_[angles, x])

    def largest(self) -> tuple[float, float]:
        """Return the largest error on the ray of `RAY_SLOPE`, and the frequency at which it lies."""
        errors = self(self.x + 1j * RAY_SLOPE * np.abs(self.x)).max(axis=1)
        return float(errors.max()), float(self.x[errors.argmax()])


def _rival_bath(system: Subsystem) -> Hybridization | None:
    """Return the bath continued with fewer digits, unless it was given on the real axis or in closed form."""
    if not system.is_continued:
        return None
    w = system.resolution * (2 * np.unique(np.rint(np.geomspace(1, 1 + system.w[-1] / system.resolution, 100))) - 1)
    baths, unit = list(system.baths), np.eye(system.size)
    for k, bath in enumerate(system.baths):
        if (twin := next(j for j in range(k + 1) if system.same_bath(j, k))) < k:
            baths[k] = baths[twin]
        elif isinstance(bath, Density):
            values = bath(1j * (own := w[w < 10 * largest(bath.nodes)]))
            baths[k] = continue_samples(own, values, _FEWER_DIGITS * np.abs(values).max(axis=(1, 2)))[1]
    return combined([bath.transformed(unit[:, modes]) for bath, modes in zip(baths, system.channels)])


def _deviations(embedding: Embedding, spectra: Spectra, error_of_G: float, z: Array) -> Iterator[Samples]:
    """Yield a subsystem's G, and then each of its errors as a matrix."""
    system, static = embedding.system, embedding.cluster.self_energy.static
    one_body, Sigma = system.levels + static + system.bath(z), spectra.sigma(z)
    yield (G := green(z, one_body, Sigma))
    yield (
        error_of_G * np.minimum(system.atom.largest_repulsion * np.linalg.norm(G, 2, axis=(1, 2)), 1)[:, None, None] * G
    )
    yield from (green(z, one_body, rival(z)) - G for rival in spectra.rivals)
    if spectra.leftover:
        leftover = np.interp(np.copysign(np.abs(z), z.real), *spectra.leftover) * RAY_SLOPE * np.abs(z) / z.imag
        yield leftover[:, None, None] * G
    if (bath := _rival_bath(system)) is not None:
        yield (green(z, system.levels + static + bath(z), Sigma) - G) * (1 if system.is_metallic else _WITH_A_MOMENT)


def spectral_error(parts: Sequence[tuple[Embedding, Spectra, float]], lowest: float, top: float) -> SpectralError:
    """Return the errors in the caller's basis, for |z| from `lowest` to `top`.

    Each part comes with its spectra, and with the error of its G on the Matsubara axis.
    """
    r = np.geomspace(lowest, top, int(np.clip(np.log(top / lowest) / _STEP, 2, _MOST_POINTS)))
    x = np.r_[-r[::-1], r]
    z = (np.outer(np.cos(_ANGLES), x) + 1j * np.outer(np.sin(_ANGLES), np.abs(x))).ravel()
    total, squares = np.zeros(1, complex), np.zeros(1)
    for embedding, spectra, error_of_G in parts:
        basis = embedding.system.basis
        G, *errors = (diagonal(basis @ F @ dagger(basis)) for F in _deviations(embedding, spectra, error_of_G, z))
        total, squares = total + G, squares + np.sum(np.abs(errors) ** 2, axis=0)
    table = np.reshape(_COVERAGE * np.sqrt(squares) / np.abs(total), (len(_ANGLES), len(x), -1))
    envelope = scipy.ndimage.maximum_filter1d(table, _NEIGHBOURS, 1)
    return SpectralError(_ANGLES, x, scipy.ndimage.uniform_filter1d(envelope, _NEIGHBOURS // 2 + 1, 1))
