"""A smooth, converged real axis, by averaging over interleaved baths.

One bath with levels a factor of four apart says little about what lies between them. Several logarithmic grids, each
moved by a fraction of an interval, fill the gaps, and a narrow Gaussian then joins their poles. Those grids are not
fitted, so the result is finally given slowly varying factors that make it agree on the imaginary axis with the fit's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from triqs_vca.bath.broadening import SmoothSelfEnergy, spread
from triqs_vca.bath.hybridization import Density, Hybridization, combined, poles_from
from triqs_vca.bath.logarithmic import graded_depth
from triqs_vca.causal.poles import Poles
from triqs_vca.causal.reweighting import weight_factors
from triqs_vca.causal.self_energy import average, green
from triqs_vca.cluster import Change, Cluster
from triqs_vca.cluster.response import Response
from triqs_vca.hardware import parallel
from triqs_vca.numerics.linalg import Array, Samples, dagger, largest, least_squares, real_rows
from triqs_vca.reference.fitting import FittedBath
from triqs_vca.reference.long_bath import LongBath
from triqs_vca.reference.plan import Plan, RealAxis, Report
from triqs_vca.reference.relaxation import Relaxation
from triqs_vca.reference.warm_start import WarmStart
from triqs_vca.variational.embedding import Embedding
from triqs_vca.variational.parameters import reference_at

_GRIDS, _GRIDS_IF_SEVERAL = 8, 4
"""The number of interleaved grids for one orbital, and for more."""

_EFFORT = 0.75
"""The errors of truncation differ from grid to grid and average out, so each needs fewer states."""

_WIDTH_PER_GAP = 1.5
"""The Gaussian's width over the distance of neighbouring grids' levels, which it then blends to 1e-9."""

_WIDTH_IF_SHORT = 0.5
"""The Gaussian's width for a short bath, whose poles come from one cluster."""

_BELOW_T = 0.1
"""At T > 0 the grids reach down to this share of the temperature, where the spectrum no longer changes."""

_THERMAL_WIDTH = 1.0
"""The least width for a memory function, in units of pi T. Thermal transitions start from levels up to about that
energy, which lie about as far apart."""

_CLEAR = 10
"""The fit is a standard only above this multiple of its lowest level, where its cut-off no longer shows."""

_SLOW, _STIFFNESS = 1.5, 5e-3
"""The factors vary on this scale in ln(energy), too slowly to follow the fit's own ripple. One that differs from unity
by 10% must gain 0.05% in G."""

_POLES = 200

Widths = Callable[[Array], Array]
"""The Gaussian's relative width for poles of these energies."""


@dataclass(frozen=True, eq=False)
class Spectra:
    """The continuous spectra of one subsystem.

    Attributes:
        sigma: The self-energy less its constant.
        response: The susceptibility as minus a hybridization, if one was asked for.
        restarts: Those of the grids' clusters.
    """

    sigma: Hybridization
    response: Density | None
    restarts: Sequence[Any]


def _interleaved(
    embedding: Embedding, plan: Plan, bath: FittedBath, restarts: Sequence[Any]
) -> tuple[list[Cluster], Widths]:
    """Return the solved grids, and the widths that join their poles."""
    system = embedding.system
    long = LongBath(system, plan, bath)
    count, ratio = _GRIDS if system.coupled_orbitals < 2 else _GRIDS_IF_SEVERAL, long.ratio
    w_min = min(bath.w_min / ratio, _BELOW_T * system.temperature or np.inf)
    request = replace(plan.request, draft=True, effort=_EFFORT * plan.request.effort, real_axis_poles=_POLES)
    references = [reference_at(system, long.grid(w_min, ratio, (k + 0.5) / count), {}) for k in range(count)]

    def solve(k: int) -> Cluster:
        # There are restarts only if the input has hardly moved. Their cuts then stay, or DMFT would jitter.
        return plan.engine.solve(references[k], request, restarts[k] if restarts else None, Change.INFINITESIMAL)

    x = np.arange(-1.0, 30)
    depth = graded_depth(x, ratio)
    edge = np.log(
        max(largest(reference.bath.energies[np.abs(reference.bath.energies) < long.top]) for reference in references)
    )

    def widths(energies: Array) -> Array:
        below_the_edge = edge - np.log(np.abs(energies) + w_min)
        return _WIDTH_PER_GAP / count * np.interp(below_the_edge, depth, np.gradient(depth))

    return parallel.share(solve, range(count), threads=parallel.ALL_THREADS), widths


def _slow_shapes(energies: Array, unit: float, slow: float = _SLOW) -> Array:
    """Return overlapping bumps along the logarithmic axis of both signs, one in each row."""
    x = np.arcsinh(energies / unit) / slow
    return np.exp(-((x - np.arange(np.floor(x.min()), np.ceil(x.max()) + 1)[:, None]) ** 2))


def _smoothed(
    poles: Poles, standard: Poles, widths: Widths, unit: float, z: Array, G: Samples, slow: float = _SLOW
) -> Density:
    """Spread the grids' poles of a self-energy, and make them agree with the `standard` at z where G feels it."""
    density = spread(poles.energies, poles.residues, widths(poles.energies), unit)
    nodes = poles_from(density.nodes, density.rho * np.gradient(density.nodes)[:, None, None])
    target, shapes = standard(z) - (density(z) - nodes(z)), _slow_shapes(nodes.energies, unit, slow)
    factors = weight_factors(nodes, shapes, z, target, G, _STIFFNESS, standard.moment(0))[:: poles.size]
    return Density(density.nodes, factors @ density.rho @ dagger(factors))


def _self_energy(
    embedding: Embedding, poles: Poles, edge: float, widths: Widths, unit: float, z: Array
) -> Hybridization:
    system, sigma = embedding.system, embedding.cluster.self_energy
    if not len(poles := poles.select(np.abs(poles.energies) > edge)):
        return sigma.poles
    sharp, G = np.abs(sigma.poles.energies) <= edge, green(z, system.levels + system.bath(z), sigma(z))
    return combined([sigma.poles.select(sharp), _smoothed(poles, sigma.poles.select(~sharp), widths, unit, z, G)])


def _thermal_response(main: Poles, grids: Sequence[Poles], widths: Widths, temperature: float, z: Array) -> Density:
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


def _response(main: Response, grids: Sequence[Response], widths: Widths, unit: float, z: Array) -> Density | None:
    energies, residues = (np.concatenate([getattr(grid, name) for grid in grids]) for name in ("energies", "residues"))
    if not residues.any():
        return None
    density = spread(energies, residues[:, None, None] / len(grids), widths(energies), unit)
    z, shapes = np.r_[z, -z], _slow_shapes(density.nodes, unit)
    wanted, weighted = main(z), Density(density.nodes, (shapes.T[:, None] * density.rho))
    scale = np.maximum(np.abs(wanted), 1e-3 * largest(wanted))[:, None] * np.sqrt(len(z))
    design = np.tensordot(
        -1 / (z[:, None] - weighted.nodes), weighted.rho[:, 0] * np.gradient(weighted.nodes)[:, None], 1
    )
    rows = np.vstack([real_rows(design / scale), _STIFFNESS * np.eye(len(shapes))])
    x = least_squares(rows, np.r_[real_rows((wanted + density(z).ravel()) / scale[:, 0]), np.zeros(len(shapes))])
    return Density(density.nodes, density.rho * np.exp(x @ shapes)[:, None, None])


def smooth_spectra(embedding: Embedding, plan: Plan, solved: WarmStart, report: Report) -> Spectra | None:
    """Return the spectra of a solved subsystem, if they are wanted.

    A short bath is not interleaved: its poles are only spread, more widely. A bath that is taken whole is discrete,
    and so are its spectra.
    """
    if plan.real_axis is RealAxis.UNASKED:
        return None
    report("spectra")
    system, cluster = embedding.system, embedding.cluster
    is_long = plan.real_axis is RealAxis.INTERLEAVED
    if plan.real_axis is RealAxis.DISCRETE or not (len(cluster.self_energy.poles) or cluster.response):
        return Spectra(cluster.self_energy.poles, None, ())
    clusters, widths = [cluster], lambda energies: np.full(len(energies), _WIDTH_IF_SHORT)
    if is_long and solved.bath:
        clusters, widths = _interleaved(embedding, plan, solved.bath, solved.grids)
    levels = np.abs(cluster.reference.bath.energies)
    lowest = levels[levels > 0].min(initial=cluster.reference.scale)
    unit, bottom = (
        (np.pi * system.temperature,) * 2
        if system.temperature
        else (lowest / 100, _CLEAR * lowest if is_long else lowest)
    )
    z = 1j * system.w[(system.w >= bottom) & (system.w < 30 * max(levels.max(initial=0), cluster.reference.scale))]
    # Inside the gap of an insulator Sigma has true poles, and no continuum. At T > 0 nothing is sharp.
    edge = min(np.abs(grid.reference.bath.energies).min(initial=lowest) for grid in clusters)
    if system.temperature or system.is_metallic:
        edge = -1.0 if system.temperature else 0.0
    sigma = _self_energy(embedding, average([grid.self_energy for grid in clusters]).poles, edge, widths, unit, z)
    responses, response = [grid.response for grid in clusters if grid.response], None
    if cluster.response and cluster.response.relaxation and system.is_metallic:
        grids = [grid.relaxation for grid in responses if grid.relaxation]
        response = _thermal_response(cluster.response.relaxation, grids, widths, system.temperature, z)
    elif cluster.response:
        response = _response(cluster.response, responses, widths, unit, 2 * z)
    return Spectra(sigma, response, [grid.restart for grid in clusters] if is_long else ())
