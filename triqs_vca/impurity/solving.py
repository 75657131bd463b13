"""The whole solve: check a problem, split it into independent parts, plan and solve each, and join the results."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from triqs_vca.engines import SELECTED_CI
from triqs_vca.errors import VCAWarning
from triqs_vca.impurity.assembly import assemble
from triqs_vca.impurity.choice import make_plan
from triqs_vca.impurity.engine_choice import with_affordable_bosons
from triqs_vca.impurity.normal_form import NormalForm, normal_form
from triqs_vca.impurity.operator_terms import operator_pair
from triqs_vca.impurity.outline import SolvedSubsystem, solve_subsystem
from triqs_vca.impurity.problem import Impurity
from triqs_vca.impurity.ranges import check_ranges
from triqs_vca.impurity.second_look import reconsider
from triqs_vca.impurity.solution import Solution
from triqs_vca.method.plan import Plan
from triqs_vca.method.reuse import Reuse, recall, remember
from triqs_vca.model.spins import spin_pairs
from triqs_vca.model.splitting import subsystems
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.model.symmetry import Symmetry, find_symmetries, half_filled_hartree
from triqs_vca.model.terms import Terms
from triqs_vca.numerics import parallel
from triqs_vca.numerics.libraries import tuned_libraries
from triqs_vca.numerics.linalg import Array
from triqs_vca.options import Options

MOST_SPIN_ORBITALS = 14
"""The largest impurity that is supported: a whole f shell."""

_LONG = 30.0
"""A solve that is estimated to take more seconds is announced. The estimate is good to a factor of three to five."""

_LONG_IF_REPEATED = 120.0
"""A solve that follows another, as in DMFT after the first iteration, is announced only above this many seconds."""

_SHOWN_IN_MINUTES = 100
"""An announcement gives more seconds than this in minutes."""

_SHOWN_IN_HOURS = 7200
"""An announcement gives more seconds than this in hours."""


def _check_shapes_of_shifts(options: Options, size: int) -> None:
    """Refuse an array as the shift of B_x, and any other array that lacks one entry for each spin-orbital."""
    for name, shift in options.shifts.items():
        if np.ndim(shift) == 0:
            continue
        if name == "B_x":
            raise ValueError(f"shifts[{name!r}] must be one number.")
        if len(shift) != size:
            raise ValueError(f"shifts[{name!r}] must be one number, or one for each of the {size} spin-orbitals.")


def _check(problem: Impurity, options: Options) -> None:
    """Refuse a problem that is too large or out of range, and options that do not suit it."""
    if not isinstance(problem, Impurity) or not isinstance(options, Options):
        raise TypeError(
            f"solve takes an Impurity and Options; got {type(problem).__name__} and {type(options).__name__}."
        )
    size = len(problem.level_matrix)
    if size > MOST_SPIN_ORBITALS:
        raise ValueError(f"The impurity has {size} spin-orbitals; at most {MOST_SPIN_ORBITALS} are supported.")
    if problem.superconducting and (options.shifts or options.vary):
        raise ValueError("shifts and vary are not supported with superconducting=True; leave them at their defaults.")
    check_ranges(problem, options)
    _check_shapes_of_shifts(options, size)


class Progress:
    """Where a solve says what it is doing. This one passes on only the notice of a long solve, to standard error."""

    def announce(self, line: str) -> None:
        """Print the notice of a long solve, on the master rank."""
        if parallel.is_master():
            print(f"triqs_vca: {line}", file=sys.stderr, flush=True)

    def step(self, line: str) -> None:
        """Take a line about the latest step. It is dropped here; a subclass may show it."""


def _duration(seconds: float) -> str:
    """Return a time to two digits in a fitting unit, such as "45 s", "12 min" or "2.5 h"."""
    if seconds > _SHOWN_IN_HOURS:
        amount = seconds / 3600
        unit = "h"
    elif seconds > _SHOWN_IN_MINUTES:
        amount = seconds / 60
        unit = "min"
    else:
        amount = seconds
        unit = "s"
    rounded = float(f"{amount:.2g}")
    return f"{rounded:g} {unit}"


def _announce_if_long(plans: Sequence[Plan], limit: float, progress: Progress) -> None:
    """Announce a solve of more than `limit` seconds, with the memory and the engine of its slowest cluster."""
    seconds = sum(plan.seconds for plan in plans)
    if seconds > limit:
        slowest = max(plans, key=lambda plan: plan.cost.log_seconds)
        gigabytes = np.exp(slowest.cost.log_bytes) / 1e9
        progress.announce(
            f"this solve may take minutes: roughly {_duration(seconds)} on one core, and "
            f"{gigabytes:.1f} GB (engine {slowest.engine.name!r}: {slowest.reason})"
        )


def _spin_flip(problem: Impurity, options: Options) -> Array:
    """Return the matrix of sum (c+_up c_down + h.c.) over orbitals, which B_x multiplies; or zero without B_x."""
    size = len(problem.level_matrix)
    flip = np.zeros((size, size))
    if options.flips_spin:
        pairs = spin_pairs(problem.sizes, problem.interaction.tensor)
        flip[pairs[:, 0], pairs[:, 1]] = 1
    return flip + flip.T


def _independent_parts(problem: Impurity, form: NormalForm, options: Options) -> list[Subsystem]:
    """Split a problem into the subsystems that no term of the Hamiltonian connects."""
    mesh = problem.mesh
    if mesh is None and form.one_body.given is not None:
        mesh = form.one_body.given.w
    flip = _spin_flip(problem, options)
    is_paired = bool(form.spinors.holes.any())
    # Smaller sectors pay off where all of their states are needed. A user's shifts belong to the user's orbitals.
    circular = problem.temperature > 0 and not (is_paired or options.shifts or options.vary)
    systems = subsystems(
        form.one_body,
        form.interaction.tensor,
        flip,
        mesh,
        problem.temperature,
        form.pair,
        is_paired,
        options.spectra,
        form.interaction.retarded,
        circular,
    )
    return [with_affordable_bosons(system, options) for system in systems]


def symmetries_of(problem: Impurity) -> list[Symmetry]:
    """Return permutations of the caller's spin-orbitals that leave a problem without pairing as it is."""
    form = normal_form(problem, None)
    tensor = form.interaction.tensor
    found = find_symmetries(form.one_body.values + half_filled_hartree(tensor), tensor, form.one_body.tolerance)
    return [symmetry for symmetry in found if form.interaction.retarded.keep(symmetry)]


def sampled_orbitals(problem: Impurity, options: Options) -> int:
    """Return the orbitals of the largest part that selected CI would solve at T > 0, or zero if there is none.

    That engine samples the thermal states. Two of its solves pick different ones, so their difference is no derivative.
    """
    _check(problem, options)
    if not problem.temperature:
        return 0
    systems = _independent_parts(problem, normal_form(problem, None), options)
    sampled = [system for system in systems if make_plan(system, options).engine is SELECTED_CI]
    return max((system.coupled_orbitals for system in sampled), default=0)


def _reuses(systems: Sequence[Subsystem], previous: Solution | None) -> list[Reuse]:
    """Return what each subsystem may take from the previous solution: nothing, unless that had as many parts."""
    warm_starts = recall(previous)
    if len(warm_starts) != len(systems):
        return [Reuse(system) for system in systems]
    return [Reuse(system, warm_start) for system, warm_start in zip(systems, warm_starts)]


def solve_parts(
    problem: Impurity,
    options: Options,
    previous: Solution | None = None,
    pair: tuple[Terms, Terms] | None = None,
    progress: Progress | None = None,
    field: Array | None = None,
) -> tuple[list[SolvedSubsystem], NormalForm]:
    """Split a problem and solve each part; also return the form in which it was solved.

    Args:
        problem: The impurity and its bath.
        options: The choices of the method.
        previous: The solution of a similar problem, to start from.
        pair: Two operators whose response is wanted.
        progress: Takes the notice of a long solve, and a line for each step.
        field: A one-body term over all spin-orbitals. It is added after the symmetries have been read, so that it may
            be smaller than their tolerance.
    """
    _check(problem, options)
    if progress is None:
        progress = Progress()
    form = normal_form(problem, pair)
    systems = _independent_parts(problem, form, options)
    if field is not None:
        field_on_modes = form.spinors.moment(field)
        systems = [system.in_field(field_on_modes) for system in systems]

    # Every part is planned before any is solved, so that a refusal or the notice of a long solve comes first.
    first_plans = [make_plan(system, options) for system in systems]
    reuses = _reuses(systems, previous)
    plans = []
    baths = []
    for system, first_plan, reuse in zip(systems, first_plans, reuses):
        plan, bath = reconsider(system, first_plan, reuse, progress.step)
        plans.append(plan)
        baths.append(bath)
    _announce_if_long(plans, _LONG_IF_REPEATED if previous else _LONG, progress)

    parts = []
    for system, plan, bath, reuse in zip(systems, plans, baths, reuses):
        # A plan for the ground state embeds it at T = 0 too. Matsubara sums would fill the cluster's lowest levels.
        as_planned = system.at_temperature(plan.request.temperature)
        parts.append(solve_subsystem(as_planned, plan, bath, reuse, progress.step))
    return parts, form


def solve_quietly(
    problem: Impurity,
    options: Options,
    previous: Solution | None = None,
    pair: tuple[Terms, Terms] | None = None,
    progress: Progress | None = None,
    field: Array | None = None,
) -> Solution:
    """Solve without raising the warnings; they are in the solution's `doubts`. The arguments are `solve_parts`'s."""
    with tuned_libraries():
        parts, form = solve_parts(problem, options, previous, pair, progress, field)
        pairs = spin_pairs(problem.sizes, problem.interaction.tensor)
        solution = assemble(problem, form, pairs, parts)
    remember(solution, [part.warm_start for part in parts])
    return solution


def warn(doubts: Sequence[str]) -> None:
    """Raise each doubt as a warning, on the master rank.

    A public function must call this directly, so that the warning points at the user's line that called that function.
    """
    if not parallel.is_master():
        return
    for doubt in doubts:
        warnings.warn(doubt, VCAWarning, stacklevel=3)


def solve(
    problem: Impurity, options: Options | None = None, *, previous: Solution | None = None, measure_O_tau: Any = None
) -> Solution:
    """Solve an impurity problem at its temperature, which is zero unless it names one.

    Args:
        problem: The impurity and its bath.
        options: The choices of the method; the defaults need no tuning.
        previous: The solution of a similar problem, to start from. It saves time, and changes the result by less
            than its error.
        measure_O_tau: Two number-conserving Operators (A, B), whose susceptibility `Solution.chi` then gives.
            Those of a superconducting problem may create and annihilate singlet pairs.

    >>> from triqs_vca.bath import Semicircle
    >>> solution = solve(Impurity.anderson(U=0.8, eps_f=-0.4, bath=Semicircle(V2=0.1, D=2)))
    >>> round(float(1 / solution.Z["up"][0]))
    8
    """
    options = Options() if options is None else options
    _check(problem, options)
    structure = {name: tuple(range(size)) for name, size in problem.sizes.items()}
    pair = operator_pair(measure_O_tau, structure, problem.superconducting)
    solution = solve_quietly(problem, options, previous, pair)
    warn(solution.doubts)
    return solution
