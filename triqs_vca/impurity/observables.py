"""The quantities of the paper (Nuss et al., arXiv:1110.4533), computed from a solution."""

from typing import NamedTuple

import numpy as np
import scipy  # Its parts load when they are used.
from numpy.typing import ArrayLike

from triqs_vca.bath.hybridization import Hybridization
from triqs_vca.bath.sites import along_chain, infinite_chain
from triqs_vca.impurity.solution import Solution, frequencies
from triqs_vca.numerics.linalg import Array, Samples, block_slices
from triqs_vca.numerics.self_energy import green

_SLOPE_STEP = 1e-4
"""The relative step of z in the central difference for dDelta/dz."""

_FERMI_LEVEL_INDEX = 10
"""The point of the logarithmic grid that stands for w = 0 in Friedel's rule. It lies at 3e-15 of the impurity's
energy."""

_BROADENING_OF_A_FIT = 0.8
"""The default width, in ln(energy), over which the poles of a fitted reference's Sigma are spread. Left sharp, they
would cut the resonance into pieces."""

_PEAK_POINTS = 6000
"""The points of the logarithmic mesh on which a peak is sought, on either side of the Fermi level."""

_BELOW_THE_RESONANCE = 1e3
"""The mesh for a peak starts this many times below the solution's lowest scale, so that it resolves the peak's top."""

_HIGHEST_START = 1e7
"""The mesh for a peak starts at most this many times above the bottom of the logarithmic grid, which is at 6e-10 of
the impurity's energy. That bound holds even if the lowest scale is infinite."""

_BELOW_THE_TOP = 1e4
"""The mesh for a peak ends this many times below the top of the logarithmic grid, at up to ten times the extent of the
spectrum."""

_ABOVE_THE_AXIS = 1e-4
"""A peak's spectrum is read at w + i |w| times this, since G is only evaluated off the real axis."""

_NO_WEIGHT = 1e-6
"""A spectrum that is below this share of its maximum at the Fermi level has no weight there."""

_SPECTRUM_FLOOR = 1e-12
"""On the way to an extremum the spectrum is kept above this share of its starting value, so that it has a logarithm."""

_CLEAR_TURN = 1e-3
"""A slope of the spectrum ends where its logarithm has turned back by this much. Smaller ripples are passed over."""

_EDGE_REFINEMENT = 100
"""The points of half maximum are located to the mesh's lowest frequency divided by this."""


def _refuse_pairing(solution: Solution, name: str) -> None:
    """Refuse a solution with pairing, for which the observable of this `name` is not available."""
    if solution._spinors.holes.any():
        raise ValueError(f"{name} is not available for a problem with pairing (superconducting=True).")


def effective_mass(solution: Solution) -> dict[str, Array]:
    """Return m* = 1 - d Im Sigma(iw)/dw at w = 0 by block, with the shape (n,): the inverse of `Solution.Z`."""
    return solution._diagonals(solution._propagators.mass())


def self_energy_moments(solution: Solution, count: int = 2) -> dict[str, Array]:
    """Return the first coefficients of Sigma(z) = sum_k Sigma_k / z^k by block, with shape (count, n, n).

    Sigma_k is in energy^(k + 1). Sigma_0 is the Hartree-Fock term; for one orbital
    Sigma_1 = U^2 n (1 - n) with the cluster's n.
    """
    sigma = solution._propagators.sigma
    moments = [sigma.static] + [sigma.poles.moment(power) for power in range(count - 1)]
    of_electrons = [solution._spinors.moment(moment, order) for order, moment in enumerate(moments)]
    return solution._blocks(np.array(of_electrons, complex)[:count])


def bethe_ansatz_kondo_temperature(U: ArrayLike, Delta: float, gamma: float = 1.0) -> Array:
    """Return sqrt(Delta U / 2) exp(-gamma pi U / (8 Delta)), the paper's scale for the symmetric model in a wide band.

    It is an energy, with the shape of U. Delta is -Im Delta(0), the level's half width without interaction.
    gamma rescales the exponent, and is one for the Bethe ansatz.

    >>> round(1 / float(bethe_ansatz_kondo_temperature(U=0.8, Delta=0.1)))
    116
    """
    U = np.asarray(U)
    return np.sqrt(Delta * U / 2) * np.exp(-gamma * np.pi * U / (8 * Delta))


def _slope(bath: Hybridization, z: Array) -> Samples:
    """Return dDelta/dz by a central difference."""
    difference = bath(z * (1 + _SLOPE_STEP)) - bath(z * (1 - _SLOPE_STEP))
    return difference / (2 * _SLOPE_STEP * z[:, None, None])


def _phase_shifts(G_at_zero: Array) -> Array:
    """Return the phase shift pi - |arg g| for each eigenvalue g of G(0): zero for an empty level, pi for a full one."""
    return np.pi - np.abs(np.angle(np.linalg.eigvals(G_at_zero)))


def friedel_residual(solution: Solution, finite_band: bool = True) -> dict[str, float]:
    """Return by block the phase shift over pi less the number of electrons, which is zero in a Fermi liquid.

    The phase is that of G(0), so for one orbital the rule reads pi Delta rho(0) = sin^2(pi N).
    N counts the impurity's electrons and those that it displaces in the bath, -(1/pi) times the
    integral of Re G dDelta/dz. With `finite_band=False` the latter are left out, as in the paper.
    """
    _refuse_pairing(solution, "friedel_residual")
    propagators = solution._propagators
    integrate = propagators.integral()
    Delta_slope = _slope(propagators.bath, integrate.z)
    G = propagators.analytic_G(integrate.z)
    fermi_level = 1j * propagators.grid()[[_FERMI_LEVEL_INDEX]]
    G_at_zero = propagators.analytic_G(fermi_level)[0]

    residuals = {}
    for name, place in block_slices(solution._sizes).items():
        phase_shift = _phase_shifts(G_at_zero[place, place]).sum()
        on_impurity = solution.occupation[name].sum()
        displaced = -integrate.trace(G[:, place, place], Delta_slope[:, place, place]) if finite_band else 0.0
        residuals[name] = float(phase_shift / np.pi - on_impurity - displaced)
    return residuals


class Peak(NamedTuple):
    """A resonance of the spectrum -Im G / pi.

    Attributes:
        position: The energy of its maximum.
        height: The spectrum there, in 1/energy.
        width: Its full width at half maximum, in energy.
        weight: Its area between the first minima on either side.
    """

    position: float
    height: float
    width: float
    weight: float


def _default_broadening(solution: Solution) -> float:
    """Return the broadening that shows the resonance in one piece."""
    has_poles_in_the_peak = solution.reference == "fit" and solution._propagators.smooth is None
    return _BROADENING_OF_A_FIT if has_poles_in_the_peak else 0.0


def _positive_mesh(solution: Solution) -> Array:
    """Return logarithmically spaced real frequencies, from well inside the resonance to beyond the spectrum."""
    grid = solution._propagators.grid()
    inside_the_resonance = max(solution._lowest_scale / _BELOW_THE_RESONANCE, grid[0])
    lowest = min(_HIGHEST_START * grid[0], inside_the_resonance)
    return np.geomspace(lowest, grid[-1] / _BELOW_THE_TOP, _PEAK_POINTS)


def _next_extremum(rho: Array, start: int, direction: int, uphill: bool) -> int:
    """Follow the spectrum rho uphill or downhill until that clearly ends, and return the index of the extremum.

    The way leads from the index `start` to the left (`direction` -1) or to the right (+1).
    """
    along_the_way = np.maximum(rho[start::direction], _SPECTRUM_FLOOR * rho[start])
    heights = np.log(along_the_way) if uphill else -np.log(along_the_way)
    turned_back = np.flatnonzero(heights < np.maximum.accumulate(heights) - _CLEAR_TURN)
    if len(turned_back):
        heights = heights[: turned_back[0]]
    return start + direction * int(heights.argmax())


def kondo_peak(solution: Solution, block: str | None = None, orbital: int = 0, broadening: float | None = None) -> Peak:
    """Return the peak of the spectrum on whose slope the Fermi level lies.

    The default `broadening` is none for the paper's chain and with `spectra=True`. Otherwise a fitted reference has
    poles of Sigma inside the resonance, which would cut it into pieces, so there it is 0.8.

    Returns:
        A named tuple of numbers: the `position` and the full `width` at half maximum, in energy; the `height`, in
        1/energy; and the `weight` between the first minima on either side.

    Raises:
        ValueError: If the spectrum has no weight at the Fermi level, or the peak has no half maximum.
    """
    if broadening is None:
        broadening = _default_broadening(solution)
    name = block if block else next(iter(solution._sizes))

    def spectrum(w: Array) -> Array:
        G = solution.G(w + 1j * _ABOVE_THE_AXIS * np.abs(w), broadening=broadening)[name]
        return -G[:, orbital, orbital].imag / np.pi

    positive = _positive_mesh(solution)
    w = np.concatenate([-positive[::-1], positive])
    rho = spectrum(w)
    fermi_level = len(positive)
    if rho[fermi_level] < _NO_WEIGHT * rho.max():
        raise ValueError("The spectrum has no weight at the Fermi level, so there is no Kondo peak.")

    maxima = [_next_extremum(rho, fermi_level, direction, uphill=True) for direction in (-1, 1)]
    top = max(maxima, key=lambda index: rho[index])
    left = _next_extremum(rho, top, -1, uphill=False)
    right = _next_extremum(rho, top, 1, uphill=False)
    half_height = rho[top] / 2
    if max(rho[left], rho[right]) > half_height:
        raise ValueError("The peak at the Fermi level merges with its neighbours above half of its height.")

    def above_half_height(frequency: float) -> float:
        return spectrum(np.array([frequency]))[0] - half_height

    tolerance = positive[0] / _EDGE_REFINEMENT
    lower_edge = scipy.optimize.brentq(above_half_height, w[left], w[top], xtol=tolerance)
    upper_edge = scipy.optimize.brentq(above_half_height, w[right], w[top], xtol=tolerance)
    weight = np.gradient(w)[left:right] @ rho[left:right]
    return Peak(position=float(w[top]), height=float(rho[top]), width=upper_edge - lower_edge, weight=float(weight))


def cluster_green(solution: Solution, z: ArrayLike) -> dict[str, Samples]:
    """Return the cluster's own Green's function by block, not embedded. Shape (len(z), n, n), in 1/energy.

    It is g = (z - h' - Delta'(z) - Sigma(z))^-1, with the levels h' and the discrete bath Delta' of the reference.
    """
    propagators = solution._propagators

    def g(points: Array) -> Samples:
        one_body = propagators.cluster_levels + propagators.cluster_bath(points)
        return green(points, one_body, propagators.sigma(points))

    return solution._normal(g, frequencies(z))


def site_spectra(solution: Solution, z: ArrayLike, sites: int) -> dict[str, Array]:
    """Return -Im tr G_jj(z) / pi along the physical chain by block, with shape (sites, len(z)), in 1/energy.

    Site 0 is the impurity. The chain may be longer than the cluster; it ends early only for a discrete bath.
    """
    _refuse_pairing(solution, "site_spectra")
    points = frequencies(z)
    places = block_slices(solution._sizes)
    identity = np.eye(len(solution._density))
    spectra = {}
    for name, G in solution.G(points).items():
        bath = solution._propagators.bath.transformed(identity[places[name]])
        chain, ends = infinite_chain(bath, max(sites - 1, 1), points)
        on_bath_sites, _ = along_chain(G, chain, ends)
        on_sites = [G, *on_bath_sites][:sites]
        spectra[name] = np.array([-np.trace(G_jj, axis1=1, axis2=2).imag / np.pi for G_jj in on_sites])
    return spectra
