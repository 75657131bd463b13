"""Several long baths whose levels lie between each other's.

One bath with levels a factor of four apart says little about what lies between them. Several logarithmic grids, each
moved by a fraction of an interval, fill the gaps, and a narrow Gaussian can then join their poles.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from triqs_vca.bath.fit.logarithmic import graded_depth
from triqs_vca.engines import Change, Cluster, Reference
from triqs_vca.measure.spectra.smoothing import Widths
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.baths.long_bath import LongBath
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.parameters import reference_at
from triqs_vca.method.plan import Plan
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array, largest

_GRIDS = 8
"""The number of interleaved grids for one orbital."""

_GRIDS_IF_SEVERAL = 4
"""The number of interleaved grids for several orbitals, where each costs far more."""

_EFFORT = 0.75
"""The errors of truncation differ from grid to grid and average out, so each needs only this share of the states."""

_ROUGH_EFFORT = 0.5
"""With this share of the states, a grid differs from the full one by about the error that truncation leaves in that."""

_WIDTH_PER_GAP = 1.5
"""The Gaussian's width over the distance of neighbouring grids' levels, which it then blends to 1e-9."""

_BELOW_T = 0.1
"""At T > 0 the grids reach down to this share of the temperature, where the spectrum no longer changes."""

_POLES = 200
"""How many excitations each grid's Sigma should resolve on the real axis, if the engine has a choice."""

_TABULATED_INTERVALS = 30
"""The widths of a grid's intervals are tabulated for this many below the band's edge. Deeper ones are all alike."""


class Grids(NamedTuple):
    """The solved grids.

    Attributes:
        clusters: One for each grid.
        rough: Every other grid, from which a rival Sigma shows the error. At T > 0 no complex bath checks the Hubbard
            bands, so these are then solved again with fewer states.
        widths: Those of the Gaussians that join the poles of all grids.
    """

    clusters: list[Cluster]
    rough: list[Cluster]
    widths: Widths


def _joining_widths(references: Sequence[Reference], top: float, ratio: float, w_min: float) -> Widths:
    """Return the Gaussian widths that blend the poles of interleaved grids.

    They follow the grids' intervals in ln(energy), which are finest at the band's edge and widen to ln(`ratio`). The
    edge is the highest level of any grid below `top`, and the grids end at `w_min`.
    """
    depths = graded_depth(np.arange(-1.0, _TABULATED_INTERVALS), ratio)
    intervals = np.gradient(depths)
    levels = np.concatenate([reference.bath.energies for reference in references])
    log_edge = np.log(largest(levels[np.abs(levels) < top]))
    width_per_interval = _WIDTH_PER_GAP / len(references)

    def widths(energies: Array) -> Array:
        below_the_edge = log_edge - np.log(np.abs(energies) + w_min)
        return width_per_interval * np.interp(below_the_edge, depths, intervals)

    return widths


def interleaved(embedding: Embedding, plan: Plan, bath: FittedBath, restarts: Sequence[Any]) -> Grids:
    """Solve the cluster on each interleaved grid.

    The grids reach one interval lower than `bath`, the fit of the Matsubara solve. `restarts` has the engine's restart
    for each grid of a nearly equal problem, or is empty.
    """
    system = embedding.system
    long_bath = LongBath(system, plan, bath)
    count = _GRIDS if system.coupled_orbitals < 2 else _GRIDS_IF_SEVERAL
    w_min = bath.w_min / long_bath.ratio
    if system.temperature:
        w_min = min(w_min, _BELOW_T * system.temperature)

    references = []
    for number in range(count):
        shift = (number + 0.5) / count
        chains = long_bath.grid(w_min, long_bath.ratio, shift)
        references.append(reference_at(system, chains, {}))
    request = replace(plan.request, draft=True, effort=_EFFORT * plan.request.effort, real_axis_poles=_POLES)

    def solve(number: int) -> Cluster:
        # There are restarts only if the input has hardly moved. Their cuts then stay, or DMFT would jitter.
        restart = restarts[number] if restarts else None
        return plan.engine.solve(references[number], request, restart, Change.INFINITESIMAL)

    def solve_roughly(reference: Reference) -> Cluster:
        return plan.engine.solve(reference, replace(request, pair=None, effort=_ROUGH_EFFORT * request.effort))

    clusters = parallel.share(solve, range(count), threads=parallel.ALL_THREADS)
    rough = clusters[::2]
    if system.temperature:
        rough = parallel.share(solve_roughly, references[::2], threads=parallel.ALL_THREADS)
    return Grids(clusters, rough, _joining_widths(references, long_bath.top, long_bath.ratio, w_min))
