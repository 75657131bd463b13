"""The conductivity of a lattice with a local self-energy: Kubo's bubble, which has no vertex corrections in DMFT."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from triqs_vca.bath.hybridization import Density, check_bath
from triqs_vca.impurity import views
from triqs_vca.impurity.solution import Solution
from triqs_vca.impurity.solving import warn
from triqs_vca.numerics.linalg import Array, diagonal, largest
from triqs_vca.transport.adaptive import tabulate
from triqs_vca.transport.thermal_window import check_real_axis, just_above, window, window_nodes
from triqs_vca.transport.user_numbers import checked_energies, checked_number, checked_temperature

Bands = Callable[[Array], Array]
"""Returns Sigma(w + i0) with a row for each w, and a column for each spin-orbital."""

_NEGLIGIBLE = 1e-6
"""A part of Sigma below this share of the whole is round-off: between two orbitals, or with the wrong sign."""

_COVERED = 15
"""A tabulated Sigma must reach this multiple of T beyond the window's edges, where that has fallen to 3e-7."""

_CLOSE = 1e-3
"""Two points are close if they are less than this share of their distance from the band apart. The difference quotient
between them is then taken on a circle of that radius, with an error of its fourth power."""

_POOR = 0.2
"""A conductivity that the rate's estimated error changes by more than this share gets a warning, as a spectrum does."""

_LEAST_RATE = 1e-13
"""A scattering rate below this share of the bandwidth is round-off."""


def _pair(value: Any, name: str, parts: str) -> tuple[Any, Any]:
    """Return the two parts of a user's tabulated function."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"{name} must be {parts}; got a {type(value).__name__}.")
    return value[0], value[1]


def _transport_function(Phi: Any) -> Density:
    """Return a user's transport function as a density, whose call is its Hilbert transform."""
    energies, values = _pair(Phi, "Phi", "a pair (energies, values) of arrays")
    density = Density(checked_energies(energies, "Phi's energies"), checked_energies(values, "Phi's values"))
    if len(density.nodes) != len(density.rho):
        raise ValueError(f"Phi has {len(density.nodes)} energies, but {len(density.rho)} values.")
    check_bath(density, "Phi")
    if not density.rho.any():
        raise ValueError("Phi is zero everywhere.")
    return density


def _bands_of_solution(solution: Solution, temperature: Any, scale: float) -> tuple[Bands, float]:
    """Return the diagonal of a solution's Sigma, and its temperature."""
    check_real_axis(solution)
    if temperature is not None and not np.isclose(checked_temperature(temperature), solution.temperature, atol=0):
        raise ValueError(
            f"The solution is for the temperature {solution.temperature:g}, not {temperature:g}. "
            "A solver works at T = 0 unless it is given thermal=True."
        )

    def bands(w: Array) -> Array:
        blocks = solution.Sigma(just_above(w, solution.temperature or scale)).values()
        for block in blocks:
            if largest(block * (1 - np.eye(block.shape[-1]))) > _NEGLIGIBLE * largest(block):
                raise ValueError("Sigma mixes orbitals, so one transport function does not give the conductivity.")
        return np.hstack([diagonal(block) for block in blocks])

    return bands, solution.temperature


def _bands_of_table(Sigma: Any, temperature: Any, omega: float) -> tuple[Bands, float]:
    """Return a tabulated Sigma for both spins, and the temperature. It must cover the window of the frequency omega."""
    if "solution" in dir(Sigma):
        check_real_axis(Sigma)  # Its message says what to pass in place of a solver.
    energies, given = _pair(Sigma, "Sigma", "a Solution, or a pair (w, values) of arrays")
    nodes = checked_energies(energies, "Sigma's w")
    values = np.squeeze(np.asarray(given, complex))
    if values.shape != nodes.shape or not np.isfinite(values).all() or np.any(np.diff(nodes) <= 0):
        raise ValueError(f"Sigma needs increasing w and one finite value at each; got the shape {np.shape(given)}.")
    if temperature is None:
        raise TypeError("A tabulated Sigma needs the argument temperature.")
    T = checked_temperature(temperature)

    needed = omega + _COVERED * T
    if nodes[0] > -needed or nodes[-1] < needed:
        raise ValueError(
            f"Sigma must reach from {-needed:g} to {needed:g}, but ends at {nodes[0]:g} and {nodes[-1]:g}."
        )
    if values.imag.max() > _NEGLIGIBLE * largest(values.imag):
        raise ValueError(f"Im Sigma is positive (up to {values.imag.max():.2g}), which is not causal. Is it retarded?")
    if T and np.diff(nodes)[np.searchsorted(nodes, 0) - 1] > np.pi * T:
        raise ValueError(f"Sigma's w are further apart than pi T = {np.pi * T:.2g}, so they miss the scattering rate.")

    def bands(w: Array) -> Array:
        return np.tile(np.interp(w, nodes, values)[:, None], 2)

    return bands, T


def _two_poles(Phi: Density, first: Array, second: Array, H_first: Array, H_second: Array) -> Array:
    """Return int de Phi(e) / ((first - e) (second - e)) = -(H(first) - H(second)) / (first - second).

    H is the Hilbert transform of Phi. Close points have minus its derivative, from Cauchy's formula on four points.
    """
    middle = (first + second) / 2
    radius = _CLOSE * np.abs(middle - np.clip(middle.real, Phi.nodes[0], Phi.nodes[-1]))
    close = np.abs(first - second) < radius
    integrals = np.empty_like(first)
    integrals[~close] = -(H_first - H_second)[~close] / (first - second)[~close]
    steps = radius[close, None] * 1j ** np.arange(4)
    on_circle = Phi((middle[close, None] + steps).ravel()).reshape(steps.shape)
    integrals[close] = -np.mean(on_circle / steps, axis=1)
    return integrals


def _overlap_of_spectra(Phi: Density, first: Array, second: Array) -> Array:
    """Return int de Phi(e) A(e) A'(e), for A = -Im[1 / (first - e)] / pi and the same with `second`."""
    H_first = Phi(first).ravel()
    H_second = H_first if np.array_equal(first, second) else Phi(second).ravel()
    opposite_sides = _two_poles(Phi, first, second.conj(), H_first, H_second.conj())
    same_side = _two_poles(Phi, first, second, H_first, H_second)
    return (opposite_sides - same_side).real / (2 * np.pi**2)


def _conductivity(bands: Bands, Phi: Density, mu: float, temperature: float, omega: float) -> float:
    """Return Re sigma at one frequency that is not negative."""
    least_rate = _LEAST_RATE * np.ptp(Phi.nodes)
    if not omega and not temperature:
        raise ValueError("The d.c. conductivity needs a temperature above zero. A solver needs thermal=True for that.")
    if not omega and np.all(-bands(temperature * np.array([-1, 0, 1])).imag <= least_rate, axis=0).any():
        raise ValueError("Im Sigma vanishes at the Fermi level. Without scattering there is no d.c. conductivity.")

    def shifted(w: Array) -> Array:
        zeta = w[:, None] + mu - bands(w)
        return zeta.real + 1j * np.maximum(zeta.imag, least_rate)

    def integrand(w: Array) -> Array:
        lower = shifted(w)
        upper = shifted(w + omega) if omega else lower
        # Equal spins or orbitals are computed once.
        distinct, counts = np.unique(np.vstack([lower, upper]), axis=1, return_counts=True)
        first, second = distinct.reshape(2, -1)
        overlaps = _overlap_of_spectra(Phi, first, second).reshape(len(w), -1)
        return (overlaps @ counts * window(w, temperature, omega))[:, None]

    integral = tabulate(integrand, window_nodes(temperature, omega)).integrals.item()
    return max(np.pi * integral, 0.0)


def _with_more_scattering(bands: Bands, solution: Solution) -> Bands:
    """Return a solution's `bands` with their rates -Im Sigma at the top of the error band."""

    def raised(w: Array) -> Array:
        errors = np.hstack([diagonal(block) for block in solution.rate_error(w).values()])
        return bands(w) - 1j * errors

    return raised


def _conductivities(Sigma: Any, Phi: Any, omega: Any, mu: Any, temperature: Any) -> tuple[Array, list[str]]:
    """Return Re sigma for a user's arguments of `optical_conductivity`, and any doubt about it."""
    frequencies = np.abs(checked_energies(omega, "omega"))
    density = _transport_function(Phi)
    potential = checked_number(mu, "mu")
    if isinstance(Sigma, Solution):
        bands, T = _bands_of_solution(Sigma, temperature, np.ptp(density.nodes))
    else:
        bands, T = _bands_of_table(Sigma, temperature, frequencies.max())
    sigma = np.array([_conductivity(bands, density, potential, T, frequency) for frequency in frequencies])
    if not (isinstance(Sigma, Solution) and views.has_sigma_error(Sigma)):
        return sigma, []

    # The lowest frequency depends most on the rate.
    lowest = frequencies.min()
    value = sigma[frequencies.argmin()]
    rival = _conductivity(_with_more_scattering(bands, Sigma), density, potential, T, lowest)
    if max(rival, value) <= (1 + _POOR) * min(rival, value):
        return sigma, []
    doubt = (
        f"The conductivity at omega = {lowest:g} is {value:.2g}, but within the error of the scattering rate it could "
        f"be {rival:.2g}. See solution.rate_error."
    )
    return sigma, [doubt]


def optical_conductivity(
    Sigma: Solution | tuple[ArrayLike, ArrayLike],
    Phi: tuple[ArrayLike, ArrayLike],
    omega: ArrayLike,
    *,
    mu: float,
    temperature: float | None = None,
) -> Array:
    """Return Re sigma(omega) of a lattice, summed over the spins, with e = hbar = 1. Shape (len(omega),).

        sigma = pi sum_spins int de Phi(e) int dw A(e, w) A(e, w + omega) (f(w) - f(w + omega)) / omega,

    with A(e, w) = -Im[1 / (w + mu - e - Sigma(w))] / pi. Its unit is that of Phi over an energy. It warns if a
    solution's `rate_error` leaves the value at the lowest omega uncertain by more than 20%.

    Args:
        Sigma: A solution with `spectra=True`, each of whose spin-orbitals is a band with this Phi. Or a pair
            (w, values) for one band and both spins, which is linear between its points. It has its Hartree term.
        Phi: The transport function sum_k v_k^2 delta(e - e_k) / volume of one spin, as a pair (energies, values). It is
            linear between the energies, and zero outside.
        omega: Real frequencies. Zero gives the d.c. conductivity.
        mu: The lattice's chemical potential, on the scale of Phi's energies.
        temperature: Needed with a pair. A solution has its own.
    """
    sigma, doubts = _conductivities(Sigma, Phi, omega, mu, temperature)
    warn(doubts)
    return sigma


def resistivity(
    Sigma: Solution | tuple[ArrayLike, ArrayLike],
    Phi: tuple[ArrayLike, ArrayLike],
    *,
    mu: float,
    temperature: float | None = None,
) -> float:
    """Return 1 / sigma(0), for the arguments of `optical_conductivity`.

    With a constant rate 1/tau = -2 Im Sigma that is small, it is Drude's 1 / (2 Phi(mu) tau):

    >>> Sigma = ([-1, -0.01, 0.01, 1], [-0.0005j] * 4)
    >>> round(resistivity(Sigma, ([-1, 1], [1, 1]), mu=0, temperature=0.01), 7)
    0.0005
    """
    sigma, doubts = _conductivities(Sigma, Phi, 0.0, mu, temperature)
    warn(doubts)
    conductivity = sigma.item()
    return 1 / conductivity if conductivity else np.inf
