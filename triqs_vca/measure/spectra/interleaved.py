"""Several long baths whose levels lie between each other's.

One bath with levels a factor of four apart says little about what lies between them. Several logarithmic grids, each
moved by a fraction of an interval, fill the gaps, and a narrow Gaussian can then join their poles.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from triqs_vca.bath.fit.logarithmic import graded_depth
from triqs_vca.engines import Change, Cluster
from triqs_vca.measure.spectra.smoothing import Widths
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.baths.long_bath import LongBath
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.parameters import reference_at
from triqs_vca.method.plan import Plan
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array, largest

_GRIDS, _GRIDS_IF_SEVERAL = 8, 4
"""The number of interleaved grids for one orbital, and for more."""

_EFFORT = 0.75
"""The errors of truncation differ from grid to grid and average out, so each needs fewer states."""

_WIDTH_PER_GAP = 1.5
"""The Gaussian's width over the distance of neighbouring grids' levels, which it then blends to 1e-9."""

_BELOW_T = 0.1
"""At T > 0 the grids reach down to this share of the temperature, where the spectrum no longer changes."""

_POLES = 200


def interleaved(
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
