"""A lead: a band of free electrons with its own chemical potential and temperature."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from triqs_vca.bath.hybridization import BCS, Density, Hybridization, Semicircle, Sum, check_bath
from triqs_vca.bath.input.samples import Matsubara
from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.poles import Poles
from triqs_vca.transport.user_numbers import checked_number, checked_temperature

_UNFIT_FOR_A_LEAD = {
    BCS: "is a BCS lead, but only normal leads can be biased. A flat band is Density([-D, D], [Gamma / pi] * 2).",
    Poles: "has discrete levels, which carry no steady current. Use a Semicircle, a Density or a Sum of them.",
    Matsubara: "has Matsubara values, but a bias needs the real axis. Use a Semicircle, a Density or a Sum of them.",
}
"""Why a class of `triqs_vca.bath` cannot be a lead."""


def fermi(w: Array, temperature: float) -> Array:
    """Return f(w) = 1 / (exp(w / T) + 1), which is a step at T = 0."""
    if not temperature:
        return np.heaviside(-w, 0.5)
    return expit(-w / temperature)


def _bands(bath: Any) -> list[Any]:
    """Return the terms of a bath, however its sums are nested."""
    if not isinstance(bath, Sum):
        return [bath]
    return [band for part in bath.parts for band in _bands(part)]


def _band_density(band: Semicircle | Density, w: Array) -> Array:
    """Return -Im Delta / pi on the real axis itself, where it is exactly zero outside the band."""
    if isinstance(band, Density):
        return np.interp(w, band.nodes, band.rho.real.ravel(), left=0, right=0)
    height = np.sqrt(np.maximum(1 - ((w - band.centre) / band.D) ** 2, 0))
    return 2 * band.V2.real.item() * height / (np.pi * band.D)


def _band_landmarks(band: Semicircle | Density) -> Array:
    """Return the ends of a band, and the energy at which it peaks."""
    if isinstance(band, Density):
        return band.nodes[[0, int(band.rho.real.argmax()), -1]]
    return band.centre + band.D * np.array([-1, 0, 1])


@dataclass(frozen=True, eq=False)
class Lead:
    """A reservoir that serves both spins of a dot.

    Attributes:
        bath: Its hybridization with the dot: a 1 x 1 `Semicircle`, `Density` or `Sum` of `triqs_vca.bath`.
            Its energies are absolute, so the band does not move with `mu`.
        mu: Its chemical potential, an energy.
        temperature: Its temperature, an energy.
    """

    bath: Hybridization
    mu: float = 0.0
    temperature: float = 0.0

    def __post_init__(self) -> None:
        """Refuse anything but a continuum of normal electrons on one orbital."""
        for band in _bands(self.bath):
            if type(band) in _UNFIT_FOR_A_LEAD:
                raise TypeError(f"The lead's bath {_UNFIT_FOR_A_LEAD[type(band)]}")
        check_bath(self.bath, "The lead's bath")
        if self.bath.size != 1:
            raise ValueError(f"The lead's bath must be 1 x 1, for one orbital; it has {self.bath.size} rows.")
        object.__setattr__(self, "mu", checked_number(self.mu, "mu"))
        object.__setattr__(self, "temperature", checked_temperature(self.temperature))


def coupling(lead: Lead, w: Array) -> Array:
    """Return Gamma(w) = -Im Delta(w + i0) of a lead."""
    return np.pi * np.sum([_band_density(band, w) for band in _bands(lead.bath)], axis=0)


def filling(lead: Lead, w: Array) -> Array:
    """Return the Fermi function of a lead."""
    return fermi(w - lead.mu, lead.temperature)


def landmarks(lead: Lead) -> Array:
    """Return the ends and the peaks of a lead's bands, which every grid must hold."""
    return np.concatenate([_band_landmarks(band) for band in _bands(lead.bath)])


def checked_leads(leads: Any) -> tuple[Lead, ...]:
    """Return a user's leads as a tuple."""
    if not isinstance(leads, Iterable):
        raise TypeError(f"leads must be a list such as [Lead(bath, mu=0.5), Lead(bath, mu=-0.5)]; got {leads!r}.")
    listed = tuple(leads)
    for index, lead in enumerate(listed):
        if not isinstance(lead, Lead):
            raise TypeError(f"leads[{index}] is a {type(lead).__name__}, not a Lead(bath, mu, temperature).")
    if not any(coupling(lead, landmarks(lead)).any() for lead in listed):
        raise ValueError("A steady state needs at least one lead whose hybridization is not zero.")
    return listed
