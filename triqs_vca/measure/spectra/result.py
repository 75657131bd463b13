"""What a route to the real axis returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from triqs_vca.bath.hybridization import Density, Hybridization
from triqs_vca.measure.spectra.fermi_level import warmed
from triqs_vca.method.reuse import SpectraStart
from triqs_vca.numerics.linalg import Array


@dataclass(frozen=True, eq=False)
class Spectra:
    """The continuous spectra of one subsystem.

    Attributes:
        sigma: Sigma(z) - Sigma(inf), a causal function of the same form as a hybridization.
        response: The density Im chi(w) / pi, which evaluates to -chi(z); or None if there is no susceptibility.
        rivals: Other self-energies, in the same form, each of which differs from `sigma` by one of its errors.
        leftover: Some w, and the relative error of G at w + i RAY_SLOPE |w| that no rival shows.
        unresolved_rate: Gives at real w the error of each mode's -Im Sigma that no rival shows, since it lies too near
            the Fermi level for G to feel it.
        liquid_below: If the fit has assumed a Fermi liquid's density C w^2, the energy below which that has decided
            the result; otherwise zero.
        restart: What a nearly equal problem can reuse.
    """

    sigma: Hybridization
    response: Density | None = None
    rivals: Sequence[Hybridization] = ()
    leftover: tuple[Array, Array] | None = None
    unresolved_rate: Callable[[Array], Array] | None = None
    liquid_below: float = 0.0
    restart: SpectraStart | None = None

    def at_temperature(self, temperature: float) -> "Spectra":
        """Return a ground state's spectra with a Fermi liquid's rate C pi^2 T^2 added, if they have that form."""
        if not self.liquid_below:
            return self
        rivals = [warmed(rival, temperature) for rival in self.rivals]
        return replace(self, sigma=warmed(self.sigma, temperature), rivals=rivals)
