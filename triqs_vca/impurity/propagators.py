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


@dataclass(frozen=True, eq=False)
class Propagators:
    """The terms of Dyson's equation for the impurity and for its cluster, over all spin-orbitals in the caller's basis.

    Attributes:
        levels: The constant in G0^-1.
        bath: The causal hybridization.
        given: Levels plus hybridization at the Matsubara frequencies of the input, if it was sampled.
        sigma: The self-energy.
        smooth: With `spectra`, the continuous function that takes the place of its poles.
        cluster_levels: The reference system's levels.
        cluster_bath: Its hybridization.
        temperature: That of the problem.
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
        """Return levels plus hybridization: as given at the input's own frequencies, and continued elsewhere."""
        values, elsewhere = np.empty((len(z), *self.levels.shape), complex), np.ones(len(z), bool)
        if self.given is not None:
            w = self.given.w
            nearest = np.searchsorted((w[1:] + w[:-1]) / 2, np.abs(z.imag))
            elsewhere = np.abs(z - 1j * np.sign(z.imag) * w[nearest]) > 1e-12 * w[nearest]
            values = np.where(z.imag[:, None, None] > 0, self.given.values[nearest], dagger(self.given.values[nearest]))
        values[elsewhere] = self.levels + self.bath(z[elsewhere])
        return values

    def Sigma(self, z: Array, broadening: float = 0.0) -> Samples:
        check_broadening(broadening)
        if broadening:
            return SmoothSelfEnergy.log_gaussian(self.sigma, broadening)(z)
        return self.sigma(z) if self.smooth is None else self.sigma.static + self.smooth(z)

    def G(self, z: Array, broadening: float = 0.0) -> Samples:
        return green(z, self.one_body(z), self.Sigma(z, broadening))

    def mass(self) -> Array:
        return self.sigma.mass(np.pi * self.temperature)

    def grid(self) -> Array:
        """Return a logarithmic grid over all scales of the problem."""
        return survey_grid(*self._scales())

    def _scales(self) -> tuple[float, float]:
        top = self.extent()
        return max(largest(self.levels), largest(self.sigma.static)) or top, top

    def extent(self) -> float:
        """Return an energy that the whole spectrum lies below."""
        parts = self.bath.discretised(), self.sigma.poles
        coupling = np.sqrt(np.linalg.norm(sum(part.moment(0) for part in parts), 2))
        return (
            max(np.linalg.norm(self.levels + self.sigma.static, 2), *(largest(p.energies) for p in parts)) + coupling
            or 1.0
        )

    def integral(self) -> FrequencyIntegral:
        return FrequencyIntegral.around(*self._scales(), self.temperature)

    def analytic_G(self, z: Array) -> Samples:
        """Return G with the continued bath everywhere, which is analytic even if the input was noisy."""
        return green(z, self.levels + self.bath(z), self.Sigma(z))
