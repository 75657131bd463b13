"""How many determinants a solve may use, and the time and memory that this takes."""

from collections.abc import Sequence

import numpy as np

from triqs_vca.engines.estimator import Blocks
from triqs_vca.engines.interface import Cost, Request
from triqs_vca.engines.lanes import LANES
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.selected_ci import STAGE_RATIO
from triqs_vca.engines.selected_ci.workers import threads
from triqs_vca.numerics.linalg import Array

_FIRST_STAGE = 3000
"""The fewest determinants of a run in the first stage of a full solve, at the usual effort."""

_FEWEST_STAGES = 3
"""A full solve plans at least so many stages, since its error is the difference from two stages back."""

_DRAFT_STAGES = (2000, 5000)
"""The determinants of a run in the stages of a draft."""

FEW_MODES = 6
"""An impurity with up to so many spin-orbitals converges with fewer determinants than a d shell."""

_MOST_DETERMINANTS = 400_000
"""The largest space of one run at the usual effort."""

_MOST_IF_FEW = 125_000
"""The largest space of one run for up to `FEW_MODES` spin-orbitals, which converge as well with this."""

_CHEAP = 25_000
"""Beyond so many determinants the next stage must be worth its time: the change that is small enough to stop grows in
proportion."""

_CHEAP_IF_FEW = 6000
"""What takes the place of `_CHEAP` for up to `FEW_MODES` spin-orbitals. They have about the same error here as a d
shell has there."""

_USUAL = 8
"""Most solves end at about this multiple of the cheap size."""

_MOST_ON_RAYS = 50_000
"""The largest space of one run at the usual effort, for a complex bath."""

_COST_ON_RAYS = 6
"""A determinant costs this many times as much with a complex bath as with a real one."""

_MOST_SECONDS = 37.5
"""Many blocks or ground states share this time, as `_SECONDS` reckons it; the clock is never read."""

_SECONDS = 1.8e-7
"""The time for each determinant of the last stage and each mode, with all stages before it; measured on d and t2g
shells."""

_BYTES = 25
"""The memory for each determinant of the last stage and each mode; measured on d and t2g shells."""

_SEARCH_SECONDS = 0.04
"""The time for each mode that the search over sectors and the choice of orbitals take."""

_SEARCH_BYTES = 2e6
"""The memory for each mode that the search over sectors and the choice of orbitals take."""


def _work_per_determinant(reference: Reference, n_modes: float, n_seeds: float) -> float:
    """Return the work for one determinant of a run: the number of modes, and more for many seeds or complex numbers."""
    lane_groups = np.ceil(n_seeds / LANES)
    work = float(n_modes * (1 + lane_groups) / 2)
    return 2 * work if reference.dtype.kind == "c" else work


def _largest_space(reference: Reference, work: Sequence[float], effort: float) -> float:
    """Return the determinants of each run in the last stage, given each run's work per determinant."""
    most = _MOST_IF_FEW if reference.size <= FEW_MODES else _MOST_DETERMINANTS
    affordable = _MOST_SECONDS / (_SECONDS * max(sum(work), 1.0))
    least = _FIRST_STAGE * STAGE_RATIO ** (_FEWEST_STAGES - 1)
    return effort * max(min(most, affordable), least)


def stage_sizes(reference: Reference, seed_counts: Sequence[int], request: Request) -> Sequence[int]:
    """Return the determinants of each run in successive stages, given the number of seeds of each run."""
    if request.draft:
        return _DRAFT_STAGES

    n_modes = len(reference.one_body)
    work = [_work_per_determinant(reference, n_modes, n_seeds) for n_seeds in seed_counts]
    smallest = _FIRST_STAGE * min(request.effort, 1.0)

    falling_sizes = [_largest_space(reference, work, request.effort)]
    while len(falling_sizes) < _FEWEST_STAGES or falling_sizes[-1] / STAGE_RATIO >= smallest:
        falling_sizes.append(falling_sizes[-1] / STAGE_RATIO)
    return [int(size) for size in reversed(falling_sizes)]


def cheap_size(reference: Reference, request: Request) -> float:
    """Return the number of determinants beyond which the next stage must be worth its time."""
    at_usual_effort = _CHEAP_IF_FEW if reference.size <= FEW_MODES else _CHEAP
    return request.effort * at_usual_effort


def first_on_rays(reference: Reference) -> int:
    """Return the determinants with which a complex bath's excitations are first tried."""
    return _DRAFT_STAGES[0] * min(reference.size, FEW_MODES) // FEW_MODES


def ray_stage_sizes(reference: Reference, seed_counts: Sequence[int], effort: float) -> Sequence[int]:
    """Return the determinants of each run in two or more successive stages, for a cluster with a complex bath."""
    n_modes = len(reference.one_body)
    work = _COST_ON_RAYS * sum(_work_per_determinant(reference, n_modes, n_seeds) for n_seeds in seed_counts)
    affordable = _MOST_SECONDS / (_SECONDS * work)
    most = effort * np.clip(affordable, 2 * _FIRST_STAGE, _MOST_ON_RAYS)

    growth_steps = int(np.log(most / first_on_rays(reference)) / np.log(STAGE_RATIO))
    n_stages = max(2, growth_steps + 1)
    return [int(most / STAGE_RATIO**k) for k in reversed(range(n_stages))]


def _expected_seed_counts(outline: Reference, bath_modes: Array, request: Request) -> list[int]:
    """Return the number of seeds of each Lanczos run that a single ground state would need."""
    # A block has c and q for each of its modes, and their bath. One run adds a particle, and one removes it.
    of_blocks = [np.sum(2 + bath_modes[block]) for block in Blocks(outline, outline.charges).distinct]
    seed_counts = of_blocks + of_blocks
    if request.pair is not None:  # A response has a run for each order of its two operators.
        seed_counts += [2, 2]
    return seed_counts


def selected_cost(outline: Reference, bath_modes: Array, request: Request) -> Cost:
    """Estimate the time of a solve at T = 0 of the usual size, and the memory of the largest.

    Args:
        outline: The system, whatever its bath.
        bath_modes: The number of bath spin-orbitals that each impurity mode would have.
        request: What is wanted.
    """
    n_modes = outline.size + bath_modes.sum()
    seed_counts = _expected_seed_counts(outline, bath_modes, request)
    work = [_work_per_determinant(outline, n_modes, n_seeds) for n_seeds in seed_counts]
    if not work:  # Without any run, the ground state is still found.
        work = [n_modes]

    charges = outline.charges
    capacity = np.bincount(charges.species[: outline.size], 1 + bath_modes, len(charges.members))
    whole_sector = np.exp(charges.log_largest_sector(capacity))
    largest_size = min(_largest_space(outline, work, request.effort), whole_sector)
    usual_size = min(largest_size, _USUAL * cheap_size(outline, request))

    runs_at_once = min(len(work), threads(int(largest_size)))
    memory = _SEARCH_BYTES * n_modes + _BYTES * largest_size * max(work) * runs_at_once
    seconds = _SEARCH_SECONDS * n_modes + _SECONDS * usual_size * sum(work)
    return Cost(log_bytes=np.log(memory), log_seconds=np.log(seconds))
