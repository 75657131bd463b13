"""The functions of frequency behind a solution."""

from dataclasses import dataclass

import numpy as np

from triqs_vca.bath.broadening import SmoothSelfEnergy, check_broadening
from triqs_vca.bath.hybridization import Hybridization
from triqs_vca.bath.input.samples import Matsubara
from triqs_vca.numerics.frequencies import FrequencyIntegral, survey_grid
from triqs_vca.numerics.linalg import Array, Samples, dagger, largest
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy, green

_SAME_FREQUENCY = 1e-12
"""A frequency within this relative distance of one of the input's is that frequency, up to round-off."""


def _nearest_samples(given: Matsubara, z: Array) -> tuple[Samples, Array]:
    """Return the given value that is nearest to each z, and true for each z that is none of the given frequencies.

    Below the real axis the values follow from F(-iw) = F(iw)^dagger.
    """
    w = given.w
    midpoints = (w[1:] + w[:-1]) / 2
    nearest = np.searchsorted(midpoints, np.abs(z.imag))
    distance = np.abs(z - 1j * np.sign(z.imag) * w[nearest])
    samples = given.values[nearest]
    values = np.where(z.imag[:, None, None] > 0, samples, dagger(samples))
    return values, distance > _SAME_FREQUENCY * w[nearest]


@dataclass(frozen=True, eq=False)
class Propagators:
    """The terms of Dyson's equation for the impurity and for its cluster, over all spin-orbitals in the caller's basis.

    Attributes:
        levels: The constant h in G0^-1 = z - h - Delta(z).
        bath: The causal hybridization Delta.
        given: h + Delta at the Matsubara frequencies of the input, if it was sampled.
        sigma: The cluster's self-energy, as a constant plus poles.
        smooth: With `spectra`, the continuous function that takes the place of the poles of `sigma`.
        cluster_levels: The reference system's levels.
        cluster_bath: The reference system's hybridization.
        temperature: The temperature of the problem.
    """

    levels: Array
    bath: Hybridization
    given: Matsubara | None
    sigma: SelfEnergy
    smooth: Hybridization | None
    cluster_levels: Array
    cluster_bath: Poles
    temperature: float

    def one_body(self, z: Array) -> Samples:
        """Return h + Delta(z): as given at the input's own frequencies, and from the causal bath elsewhere."""
        if self.given is None:
            values = np.empty((len(z), *self.levels.shape), complex)
            elsewhere = np.ones(len(z), bool)
        else:
            values, elsewhere = _nearest_samples(self.given, z)
        values[elsewhere] = self.levels + self.bath(z[elsewhere])
        return values

    def Sigma(self, z: Array, broadening: float = 0.0) -> Samples:
        """Return the self-energy, which is smooth if the solve had spectra.

        A `broadening` instead spreads each of the cluster's poles as a Gaussian of that width in ln(energy).
        """
        check_broadening(broadening)
        if broadening:
            broadened = SmoothSelfEnergy.log_gaussian(self.sigma, broadening)
            return broadened(z)
        if self.smooth is None:
            return self.sigma(z)
        return self.sigma.static + self.smooth(z)

    def G(self, z: Array, broadening: float = 0.0) -> Samples:
        """Return the impurity's Green's function by Dyson's equation, G = (z - h - Delta(z) - Sigma(z))^-1."""
        return green(z, self.one_body(z), self.Sigma(z, broadening))

    def analytic_G(self, z: Array) -> Samples:
        """Return G with the causal bath at every frequency, so that it is analytic even if the input was noisy."""
        return green(z, self.levels + self.bath(z), self.Sigma(z))

    def mass(self) -> Array:
        """Return each spin-orbital's effective mass m* = 1 - Im Sigma(iw) / w, at w = pi T or in the limit w -> 0."""
        return self.sigma.mass(np.pi * self.temperature)

    def extent(self) -> float:
        """Return an energy that the whole spectrum lies below, or one if the problem has no energies at all.

        G is a block of the resolvent of a matrix, in which the levels h + Sigma(inf) couple to the poles of Delta and
        of Sigma. The norm of that matrix is at most the largest of those energies plus the norm of the coupling.
        """
        pole_sets = (self.bath.discretised(), self.sigma.poles)
        total_weight = sum(poles.moment(0) for poles in pole_sets)
        coupling = np.sqrt(np.linalg.norm(total_weight, 2))
        farthest_level = np.linalg.norm(self.levels + self.sigma.static, 2)
        farthest_poles = [largest(poles.energies) for poles in pole_sets]
        bound = max(farthest_level, *farthest_poles) + coupling
        return bound if bound else 1.0

    def _scales(self) -> tuple[float, float]:
        """Return the impurity's own energy scale, and the `extent`. Without such a scale, the extent stands for it."""
        top = self.extent()
        scale = max(largest(self.levels), largest(self.sigma.static))
        if not scale:
            scale = top
        return scale, top

    def grid(self) -> Array:
        """Return a logarithmic grid of positive frequencies over all scales of the problem."""
        scale, top = self._scales()
        return survey_grid(scale, top)

    def integral(self) -> FrequencyIntegral:
        """Return the rule for integrals along the imaginary axis, which are Matsubara sums at T > 0."""
        scale, top = self._scales()
        return FrequencyIntegral.around(scale, top, self.temperature)
