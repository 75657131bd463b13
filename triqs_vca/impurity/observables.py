"""The paper's quantities, computed from a solution."""

from typing import NamedTuple

import numpy as np
import scipy  # Its parts load when they are used.
from numpy.typing import ArrayLike

from triqs_vca.bath.sites import along_chain, infinite_chain
from triqs_vca.impurity.solution import Solution, frequencies
from triqs_vca.numerics.linalg import Array, Samples, block_slices
from triqs_vca.numerics.self_energy import green


def _refuse_pairing(solution: Solution, name: str) -> None:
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
    moments = [sigma.static, *(sigma.poles.moment(k) for k in range(count - 1))]
    return solution._blocks(np.array([solution._spinors.moment(m, k) for k, m in enumerate(moments)], complex)[:count])


def bethe_ansatz_kondo_temperature(U: ArrayLike, Delta: float, gamma: float = 1.0) -> Array:
    """Return sqrt(Delta U / 2) exp(-gamma pi U / (8 Delta)), the paper's scale for the symmetric model in a wide band.

    It is an energy, with the shape of U. Delta is -Im Delta(0), the level's half width without interaction.

    >>> round(1 / float(bethe_ansatz_kondo_temperature(U=0.8, Delta=0.1)))
    116
    """
    return np.sqrt(Delta * np.asarray(U) / 2) * np.exp(-gamma * np.pi * np.asarray(U) / (8 * Delta))


def friedel_residual(solution: Solution, finite_band: bool = True) -> dict[str, float]:
    """Return by block the phase shift over pi less the number of electrons, which is zero in a Fermi liquid.

    The phase is that of G(0), so for one orbital the rule reads pi Delta rho(0) = sin^2(pi N).
    N counts the impurity's electrons and those that it displaces in the bath, -(1/pi) times the
    integral of Re G dDelta/dz. With `finite_band=False` the latter are left out, as in the paper.
    """
    _refuse_pairing(solution, "friedel_residual")
    propagators = solution._propagators
    integrate = propagators.integral()
    z, step = integrate.z, 1e-4
    slopes = (propagators.bath(z * (1 + step)) - propagators.bath(z * (1 - step))) / (2 * step * z[:, None, None])
    G, at_zero, residuals = propagators.analytic_G(z), propagators.analytic_G(1j * propagators.grid()[10:11]), {}
    for name, place in block_slices(solution._sizes).items():
        block = G[:, place, place]
        displaced = -integrate.trace(block, slopes[:, place, place]) if finite_band else 0.0
        phases = np.pi - np.abs(np.angle(np.linalg.eigvals(at_zero[0, place, place])))
        residuals[name] = float(phases.sum() / np.pi - solution.occupation[name].sum() - displaced)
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
    spiky = solution.reference == "fit" and solution._propagators.smooth is None
    width, grid = 0.8 * spiky if broadening is None else broadening, solution._propagators.grid()
    half = np.geomspace(min(1e7 * grid[0], max(solution._lowest_scale / 1e3, grid[0])), grid[-1] / 1e4, 6000)
    w = np.concatenate([-half[::-1], half])

    def spectrum(x: Array) -> Array:
        return (
            -solution.G(x + 1e-4j * np.abs(x), broadening=width)[block or next(iter(solution._sizes))][
                :, orbital, orbital
            ].imag
            / np.pi
        )

    rho, top = spectrum(w), len(half)
    if rho[top] < 1e-6 * rho.max():
        raise ValueError("The spectrum has no weight at the Fermi level, so there is no Kondo peak.")

    def walk(start: int, step: int, sign: int) -> int:
        """Return the extremum that is reached by going uphill (sign +1) or downhill until that clearly ends."""
        values = sign * np.log(np.maximum(rho[start::step], 1e-12 * rho[start]))
        turned = np.flatnonzero(values < np.maximum.accumulate(values) - 1e-3)
        return start + step * int(values[: turned[0] if len(turned) else None].argmax())

    top = max((walk(top, step, 1) for step in (-1, 1)), key=lambda index: rho[index])
    left, right = walk(top, -1, -1), walk(top, 1, -1)
    if max(rho[left], rho[right]) > rho[top] / 2:
        raise ValueError("The peak at the Fermi level merges with its neighbours above half of its height.")
    edges = [
        scipy.optimize.brentq(lambda x: spectrum(np.array([x]))[0] - rho[top] / 2, w[end], w[top], xtol=half[0] / 100)
        for end in (left, right)
    ]
    weight = np.gradient(w)[left:right] @ rho[left:right]
    return Peak(float(w[top]), float(rho[top]), edges[1] - edges[0], float(weight))


def cluster_green(solution: Solution, z: ArrayLike) -> dict[str, Samples]:
    """Return the cluster's own Green's function by block, not embedded. Shape (len(z), n, n), in 1/energy."""
    own = solution._propagators
    return solution._normal(lambda z: green(z, own.cluster_levels + own.cluster_bath(z), own.sigma(z)), frequencies(z))


def site_spectra(solution: Solution, z: ArrayLike, sites: int) -> dict[str, Array]:
    """Return -Im tr G_jj(z) / pi along the physical chain by block, with shape (sites, len(z)), in 1/energy.

    Site 0 is the impurity. The chain may be longer than the cluster; it ends early only for a discrete bath.
    """
    _refuse_pairing(solution, "site_spectra")
    points, spectra = frequencies(z), {}
    for (name, G), place in zip(solution.G(points).items(), block_slices(solution._sizes).values()):
        bath = solution._propagators.bath.transformed(np.eye(len(solution._density))[place])
        local = [G, *along_chain(G, *infinite_chain(bath, max(sites - 1, 1), points))[0]][:sites]
        spectra[name] = np.array([-np.trace(site, axis1=1, axis2=2).imag / np.pi for site in local])
    return spectra
