"""Continuous functions from poles on the real axis.

Each pole is spread as a Gaussian in asinh(energy / unit). The result is then given slowly varying factors that make it
agree with the fitted cluster at some points z of the imaginary axis, where that cluster is the more accurate.
"""

from collections.abc import Callable, Sequence

import numpy as np

from triqs_vca.bath.broadening import SmoothSelfEnergy, spread, spread_beyond
from triqs_vca.bath.hybridization import Density, Hybridization, combined, gap_of_leads, poles_from
from triqs_vca.engines.response import Response
from triqs_vca.measure.spectra.relaxation import Relaxation
from triqs_vca.method.embedding import Embedding
from triqs_vca.numerics.linalg import Array, Samples, dagger, largest, least_squares, real_rows
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.reweighting import slow_shapes, weight_factors
from triqs_vca.numerics.self_energy import green

_THERMAL_WIDTH = 1.0
"""The least width for a memory function, in units of pi T. Thermal transitions start from levels up to about that
energy, which lie about as far apart."""

_SLOW, _STIFFNESS = 1.5, 5e-3
"""The factors vary on this scale in ln(energy), too slowly to follow the fit's own ripple. One that differs from unity
by 10% must gain 0.05% in G."""

Widths = Callable[[Array], Array]
"""The Gaussian's relative width for poles of these energies."""


def adjusted(
    density: Density, z: Array, values: Samples, total: Array, G: Samples, unit: float, slow: float = _SLOW
) -> Density:
    """Return a self-energy's density with the `total` weight, and nearer to the `values` at z where G feels it."""
    nodes = poles_from(density.nodes, density.rho * np.gradient(density.nodes)[:, None, None])
    target, shapes = values - (density(z) - nodes(z)), slow_shapes(nodes.energies, unit, slow)
    factors = weight_factors(nodes, shapes, z, target, G, _STIFFNESS, total)[:: density.size]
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
) -> Density:
    """Spread the grids' poles of a self-energy, and make them agree with the `standard` at z where G feels it."""
    lines = poles.energies, poles.residues, widths(poles.energies)
    density = spread_beyond(gap, *lines) if gap else spread(*lines, unit)
    return adjusted(density, z, standard(z), standard.moment(0), G, unit, slow)


def smooth_self_energy(
    embedding: Embedding, poles: Poles, edge: float, widths: Widths, unit: float, z: Array
) -> Hybridization:
    """Return Sigma less its constant. The cluster's own poles up to the energy `edge` stay sharp."""
    system, sigma = embedding.system, embedding.cluster.self_energy
    gap = 0.0
    if system.is_nambu and edge > 0:  # A grid's lowest level may lie a little inside a gap that is known exactly.
        gap = edge = max(edge, gap_of_leads(system.bath))
    if not len(poles := poles.select(np.abs(poles.energies) > edge)):
        return sigma.poles
    sharp, G = np.abs(sigma.poles.energies) <= edge, green(z, system.levels + system.bath(z), sigma(z))
    smooth = _smoothed(poles, sigma.poles.select(~sharp), widths, unit, z, G, gap=gap)
    return combined([sigma.poles.select(sharp), smooth])


def thermal_response(main: Poles, grids: Sequence[Poles], widths: Widths, temperature: float, z: Array) -> Density:
    """Return the susceptibility of a metal from its relaxation functions, by smoothing their memory function."""
    relaxation, unit = Relaxation(main), np.pi * temperature
    standard, poles = relaxation.memory(main), relaxation.memory(Poles.joined(grids)).poles

    def thermal_widths(energies: Array) -> Array:
        return np.maximum(widths(energies), _THERMAL_WIDTH * unit / np.hypot(unit, energies))

    z = 2j * unit * np.unique(np.rint(z.imag / unit))  # Between these, a discrete bath differs from the continuous one.
    M = standard(z)  # chi(z) = -M Phi in units of chi(0), so this weight makes an error of M the relative one of chi.
    weight = green(z, np.zeros(1), M) * (z / np.linalg.norm(M, axis=(1, 2)))[:, None, None]
    density = _smoothed(poles, standard.poles, thermal_widths, unit, z, weight, _SLOW / 2)  # There M has no ripple.
    return relaxation.susceptibility(SmoothSelfEnergy(standard.static, density), density.nodes, temperature)


def smooth_response(main: Response, grids: Sequence[Response], widths: Widths, unit: float, z: Array) -> Density | None:
    """Return the density of a susceptibility, or None if it has no poles."""
    energies, residues = (np.concatenate([getattr(grid, name) for grid in grids]) for name in ("energies", "residues"))
    if not residues.any():
        return None
    density = spread(energies, residues[:, None, None] / len(grids), widths(energies), unit)
    z, shapes = np.r_[z, -z], slow_shapes(density.nodes, unit, _SLOW)
    wanted, weighted = main(z), Density(density.nodes, (shapes.T[:, None] * density.rho))
    scale = np.maximum(np.abs(wanted), 1e-3 * largest(wanted))[:, None] * np.sqrt(len(z))
    design = np.tensordot(
        -1 / (z[:, None] - weighted.nodes), weighted.rho[:, 0] * np.gradient(weighted.nodes)[:, None], 1
    )
    rows = np.vstack([real_rows(design / scale), _STIFFNESS * np.eye(len(shapes))])
    x = least_squares(rows, np.r_[real_rows((wanted + density(z).ravel()) / scale[:, 0]), np.zeros(len(shapes))])
    return Density(density.nodes, density.rho * np.exp(x @ shapes)[:, None, None])
