"""What a route to the real axis returns."""

from collections.abc import Sequence
from dataclasses import dataclass

from triqs_vca.bath.hybridization import Density, Hybridization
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
        restart: What a nearly equal problem can reuse.
    """

    sigma: Hybridization
    response: Density | None = None
    rivals: Sequence[Hybridization] = ()
    leftover: tuple[Array, Array] | None = None
    restart: SpectraStart | None = None
