"""Continuous functions from poles on the real axis.

Each pole is spread as a Gaussian in asinh(energy / unit). The result is then given slowly varying factors that make it
agree with the fitted cluster at some points z of the imaginary axis, where that cluster is the more accurate.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from triqs_vca.bath.broadening import SmoothSelfEnergy, spread, spread_beyond
from triqs_vca.bath.hybridization import Density, Hybridization, combined, gap_of_leads, poles_from
from triqs_vca.engines.response import Response
from triqs_vca.measure.spectra.relaxation import Relaxation
from triqs_vca.measure.spectra.sharp_satellites import lines_and_rest
from triqs_vca.method.embedding import Embedding
from triqs_vca.numerics.linalg import Array, Samples, dagger, largest, least_squares, real_rows
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.reweighting import slow_shapes, weight_factors
from triqs_vca.numerics.self_energy import green

_THERMAL_WIDTH = 1.0
"""The least width for a memory function, in units of pi T. Thermal transitions start from levels up to about that
energy, which lie about as far apart."""

_SLOW = 1.5
"""The factors vary on this scale in ln(energy), too slowly to follow the fit's own ripple."""

_STIFFNESS = 5e-3
"""The cost of a factor's distance from unity. One that differs from it by 10% must gain 0.05% in G."""

_LEAST_CHI = 1e-3
"""A susceptibility is matched relative to its value at each z, but to no less than this share of its largest."""

Widths = Callable[[Array], Array]
"""The Gaussian's relative width for poles of these energies."""


class Finish(NamedTuple):
    """What is done to a self-energy's spread poles before they are adjusted.

    Attributes:
        sharpening: The rounds that undo the Gaussians' rounding of peaks.
        mended: Corrects the density next to the Fermi level.
    """

    sharpening: int = 0
    mended: Callable[[Density], Density] = lambda density: density


_AS_SPREAD = Finish()
"""Leaves the spread poles as they are."""


def adjusted(
    density: Density, z: Array, values: Samples, total: Array, G: Samples, unit: float, slow: float = _SLOW
) -> Density:
    """Return a self-energy's density rho as F rho F^dagger, with slowly varying matrices F(energy) near unity.

    Args:
        density: The density to be adjusted.
        z: Points on the imaginary axis.
        values: What Sigma - Sigma(inf) should be there.
        total: The total weight that the result must have.
        G: The Green's function at z. It is G (Sigma - values) that is minimised: the relative error of G.
        unit: F varies along asinh(energy / unit).
        slow: The scale on which it does so.
    """
    # The factors are fitted for one pole at each node. The target allows for the difference that this makes.
    node_weights = density.rho * np.gradient(density.nodes)[:, None, None]
    poles = poles_from(density.nodes, node_weights)
    target = values - (density(z) - poles(z))
    shapes = slow_shapes(poles.energies, unit, slow)
    for_each_pole = weight_factors(poles, shapes, z, target, G, _STIFFNESS, total)
    factors = for_each_pole[:: density.size]  # A node's matrix is `size` poles of the same energy.
    return Density(density.nodes, factors @ density.rho @ dagger(factors))


def _smoothed(
    poles: Poles,
    standard: Poles,
    widths: Widths,
    unit: float,
    z: Array,
    G: Samples,
    slow: float = _SLOW,
    gap: float = 0.0,
    finish: Finish = _AS_SPREAD,
) -> Density:
    """Spread the grids' `poles` of a self-energy, and make them agree with the `standard` at z where G feels it.

    Energies within a `gap` of zero stay empty. `unit` and `slow` are those of `adjusted`.
    """
    if gap:
        density = spread_beyond(gap, poles.energies, poles.residues, widths(poles.energies))
    else:
        density = spread(poles.energies, poles.residues, widths(poles.energies), unit, finish.sharpening)
    return adjusted(finish.mended(density), z, standard(z), standard.moment(0), G, unit, slow)


def _with_satellites(
    poles: Poles, standard: Poles, widths: Widths, unit: float, z: Array, G: Samples, rate: float, finish: Finish
) -> Density:
    """Do what `_smoothed` does, but spread the poles of sharp lines only by the bath's largest `rate`, -Im Delta."""
    lines, rest = lines_and_rest(poles, widths(poles.energies) * np.hypot(poles.energies, unit), rate)
    parts = [lines] if lines else []
    if len(rest):
        parts.append(spread(rest.energies, rest.residues, widths(rest.energies), unit))
    return adjusted(finish.mended(_added(parts)), z, standard(z), standard.moment(0), G, unit)


def _added(densities: Sequence[Density]) -> Density:
    """Return the sum of densities, on all of their nodes."""
    nodes = np.unique(np.concatenate([density.nodes for density in densities]))
    rho = np.zeros((len(nodes), *densities[0].rho.shape[1:]), densities[0].rho.dtype)
    for density in densities:
        for row, column in np.ndindex(rho.shape[1:]):
            rho[:, row, column] += np.interp(nodes, density.nodes, density.rho[:, row, column], left=0, right=0)
    return Density(nodes, rho)


def smooth_self_energy(
    embedding: Embedding, poles: Poles, edge: float, widths: Widths, unit: float, z: Array, finish: Finish
) -> Hybridization:
    """Return a continuous Sigma - Sigma(inf).

    Args:
        embedding: The solve on the Matsubara axis.
        poles: The poles of Sigma that are to be spread, from interleaved grids or from the cluster itself.
        edge: Up to this distance from zero, the cluster's own poles are taken instead, and stay sharp.
        widths: Those of the Gaussians.
        unit: The energy below which the Gaussians have a fixed width.
        z: The points at which the result is to agree with the cluster's Sigma.
        finish: What is done to the spread poles.
    """
    system = embedding.system
    sigma = embedding.cluster.self_energy
    gap = 0.0
    if system.is_nambu and edge > 0:  # A grid's lowest level may lie a little inside a gap that is known exactly.
        edge = max(edge, gap_of_leads(system.bath))
        gap = edge
    continuum = poles.select(np.abs(poles.energies) > edge)
    if not len(continuum):
        return sigma.poles

    is_sharp = np.abs(sigma.poles.energies) <= edge
    G = green(z, system.levels + system.bath(z), sigma(z))
    standard = sigma.poles.select(~is_sharp)
    if len(system.atom.bosons):
        rate = max(map(largest, system.damping))
        smooth = _with_satellites(continuum, standard, widths, unit, z, G, rate, finish)
    else:
        smooth = _smoothed(continuum, standard, widths, unit, z, G, gap=gap, finish=finish)
    return combined([sigma.poles.select(is_sharp), smooth])


def thermal_response(main: Poles, grids: Sequence[Poles], widths: Widths, temperature: float, z: Array) -> Density:
    """Return the density Im chi(w) / pi of a metal at T > 0, by smoothing the memory function M.

    `main` and `grids` are the relaxation functions Phi of the fitted cluster and of the interleaved grids. The grids'
    M is spread, and made to agree with the cluster's at the bosonic Matsubara frequencies nearest to 2z.
    """
    unit = np.pi * temperature
    relaxation = Relaxation(main)
    standard = relaxation.memory(main)
    poles = relaxation.memory(Poles.joined(grids)).poles

    def thermal_widths(energies: Array) -> Array:
        return np.maximum(widths(energies), _THERMAL_WIDTH * unit / np.hypot(unit, energies))

    # Between the Matsubara frequencies, a discrete bath differs from the continuous one.
    bosonic = 2j * unit * np.unique(np.rint(z.imag / unit))
    # chi(z) = -M Phi in units of chi(0), so this weight makes an error of M the relative one of chi.
    M = standard(bosonic)
    Phi = green(bosonic, np.zeros(1), M)
    weight = Phi * (bosonic / np.linalg.norm(M, axis=(1, 2)))[:, None, None]
    # M has no ripple at these frequencies, so the factors may vary faster.
    density = _smoothed(poles, standard.poles, thermal_widths, unit, bosonic, weight, slow=_SLOW / 2)
    return relaxation.susceptibility(SmoothSelfEnergy(standard.static, density), density.nodes, temperature)


def _adjusted_response(density: Density, standard: Response, unit: float, z: Array) -> Density:
    """Return a susceptibility's density rho times exp(sum_j x_j shape_j), nearer to the `standard` at z and -z.

    With chi(z) = integral de rho(e) / (e - z), the x_j minimise the mean square of chi's relative difference from the
    standard, to first order in x, plus `_STIFFNESS`^2 |x|^2.
    """
    z = np.r_[z, -z]
    nodes = density.nodes
    shapes = slow_shapes(nodes, unit, _SLOW)
    wanted = standard(z)
    scale = np.maximum(np.abs(wanted), _LEAST_CHI * largest(wanted)) * np.sqrt(len(z))

    shaped_rho = (shapes.T[:, None] * density.rho)[:, 0]
    shaped_weights = shaped_rho * np.gradient(nodes)[:, None]
    dchi_dx = np.tensordot(-1 / (z[:, None] - nodes), shaped_weights, 1)
    miss = wanted + density(z).ravel()  # A `Density` evaluates to -chi.

    rows = np.vstack([real_rows(dchi_dx / scale[:, None]), _STIFFNESS * np.eye(len(shapes))])
    right_side = np.r_[real_rows(miss / scale), np.zeros(len(shapes))]
    x = least_squares(rows, right_side)
    return Density(nodes, density.rho * np.exp(x @ shapes)[:, None, None])


def smooth_response(main: Response, grids: Sequence[Response], widths: Widths, unit: float, z: Array) -> Density | None:
    """Return the density Im chi(w) / pi of a susceptibility, or None if it has no poles.

    The mean of the `grids` is spread, and made to agree at z with `main`, the fitted cluster's susceptibility.
    """
    energies = np.concatenate([grid.energies for grid in grids])
    residues = np.concatenate([grid.residues for grid in grids])
    if not residues.any():
        return None
    density = spread(energies, residues[:, None, None] / len(grids), widths(energies), unit)
    return _adjusted_response(density, main, unit, z)
