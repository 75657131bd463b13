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
        sigma: The self-energy less its constant.
        response: The susceptibility as minus a hybridization, if one was asked for.
        rivals: Other self-energies, in the same form, each of which differs from it by one of its errors.
        leftover: Some w, and the relative error of G at w + 0.15i|w| that no rival shows.
        restart: What a nearly equal problem can reuse.
    """

    sigma: Hybridization
    response: Density | None = None
    rivals: Sequence[Hybridization] = ()
    leftover: tuple[Array, Array] | None = None
    restart: SpectraStart | None = None
