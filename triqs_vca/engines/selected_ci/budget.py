"""How many determinants a solve may use, and the time and memory that this takes."""

from collections.abc import Sequence

import numpy as np

from triqs_vca.engines.estimator import Blocks
from triqs_vca.engines.interface import Cost, Request
from triqs_vca.engines.lanes import LANES
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.selected_ci import MOST_MODES, STAGE_RATIO
from triqs_vca.engines.selected_ci.workers import threads
from triqs_vca.numerics.linalg import Array

_FIRST_STAGE, _DRAFT_STAGES = 3000, (2000, 5000)

_MOST_DETERMINANTS, _MOST_IF_FEW, _FEW = 400_000, 125_000, 6
"""The largest space of one run at the usual effort. Up to `_FEW` spin-orbitals, the second converges as well."""

_CHEAP, _CHEAP_IF_FEW = 25_000, 6000
"""Beyond so many determinants the next stage must be worth its time: the change that is small enough to stop grows in
proportion. A space reaches these at about the same error for a d shell, and for up to `_FEW` spin-orbitals."""

_USUAL = 8
"""Most solves end at about this multiple of those."""

_MOST_ON_RAYS, _COST_ON_RAYS = 50_000, 6
"""The same for a complex bath, and what its determinants cost beside a real bath's."""

_MOST_SECONDS = 37.5
"""Many blocks or ground states share this time, as `_seconds` reckons it; the clock is never read."""

_SECONDS, _BYTES = 1.8e-7, 25
"""For each determinant of the last stage and each mode, with all stages before it; measured on d and t2g shells."""

_SEARCH_SECONDS, _SEARCH_BYTES = 0.04, 2e6
"""For each mode: the search over sectors, and the choice of orbitals."""


def _weight(reference: Reference, n_modes: float, seeds: float) -> float:
    """Return the work for one determinant of a run: the modes, more for a wide block and for complex numbers."""
    is_complex = reference.dtype.kind == "c"
    return float(n_modes * (1 + np.ceil(seeds / LANES)) / 2 * (1 + is_complex))


def _largest_space(reference: Reference, weights: Sequence[float], effort: float) -> float:
    most = _MOST_IF_FEW if reference.size <= _FEW else _MOST_DETERMINANTS
    affordable = _MOST_SECONDS / (_SECONDS * max(sum(weights), 1.0))
    return effort * max(min(most, affordable), _FIRST_STAGE * STAGE_RATIO**2)


def stage_sizes(reference: Reference, seeds: Sequence[int], request: Request) -> Sequence[int]:
    """Return the determinants of each run in successive stages, given the number of seeds of each run."""
    if request.draft:
        return _DRAFT_STAGES
    weights = [_weight(reference, len(reference.one_body), count) for count in seeds]
    sizes = [_largest_space(reference, weights, request.effort)]
    while len(sizes) < 3 or sizes[-1] / STAGE_RATIO >= _FIRST_STAGE * min(request.effort, 1.0):
        sizes.append(sizes[-1] / STAGE_RATIO)
    return [int(size) for size in reversed(sizes)]


def cheap_size(reference: Reference, request: Request) -> float:
    return request.effort * (_CHEAP_IF_FEW if reference.size <= _FEW else _CHEAP)


def first_on_rays(reference: Reference) -> int:
    """Return the determinants with which a complex bath's excitations are first tried."""
    return _DRAFT_STAGES[0] * min(reference.size, _FEW) // _FEW


def ray_stage_sizes(reference: Reference, seeds: Sequence[int], effort: float) -> Sequence[int]:
    """Return the determinants of each run in successive stages, for a cluster with a complex bath."""
    weight = _COST_ON_RAYS * sum(_weight(reference, len(reference.one_body), count) for count in seeds)
    most = effort * np.clip(_MOST_SECONDS / (_SECONDS * weight), 2 * _FIRST_STAGE, _MOST_ON_RAYS)
    count = max(2, int(np.log(most / first_on_rays(reference)) / np.log(STAGE_RATIO)) + 1)
    return [int(most / STAGE_RATIO**k) for k in reversed(range(count))]


def selected_cost(outline: Reference, bath_modes: Array, request: Request) -> Cost:
    """Estimate a solve of the usual size, and the memory of the largest; the arguments are those of `Engine.cost`."""
    n_modes = outline.size + bath_modes.sum()
    if request.temperature > 0 or n_modes > MOST_MODES:
        return Cost(np.inf, np.inf)
    charges = outline.charges
    capacity = np.bincount(charges.species[: outline.size], 1 + bath_modes, len(charges.members))
    seeds = 2 * [np.sum(2 + bath_modes[block]) for block in Blocks(outline, charges).distinct]
    weights = [_weight(outline, n_modes, count) for count in seeds + 2 * [2] * (request.pair is not None)] or [n_modes]
    size = min(_largest_space(outline, weights, request.effort), np.exp(charges.log_largest_sector(capacity)))
    usual = min(size, _USUAL * cheap_size(outline, request))
    return Cost(
        log_bytes=np.log(
            _SEARCH_BYTES * n_modes + _BYTES * size * max(weights) * min(len(weights), threads(int(size)))
        ),
        log_seconds=np.log(_SEARCH_SECONDS * n_modes + _SECONDS * usual * sum(weights)),
    )
