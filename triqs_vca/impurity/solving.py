"""A problem and options in, a `Solution` out."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from triqs_vca.errors import VCAWarning
from triqs_vca.impurity.assembly import assemble
from triqs_vca.impurity.choice import make_plan, reconsider
from triqs_vca.impurity.normal_form import NormalForm, normal_form
from triqs_vca.impurity.operator_terms import operator_pair
from triqs_vca.impurity.outline import SolvedSubsystem, solve_subsystem
from triqs_vca.impurity.problem import Impurity
from triqs_vca.impurity.ranges import check_ranges
from triqs_vca.impurity.solution import Solution
from triqs_vca.method.plan import Plan
from triqs_vca.method.reuse import Reuse, recall, remember
from triqs_vca.model.spins import spin_pairs
from triqs_vca.model.splitting import subsystems
from triqs_vca.model.terms import Terms
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array
from triqs_vca.options import Options

MOST_SPIN_ORBITALS = 14

_LONG, _LONG_IF_REPEATED = 30.0, 120.0
"""A solve that is estimated to take more seconds is announced; in DMFT, after the first, only above the second number.
The estimate is good to a factor of three to five."""

_libraries = cache(ThreadpoolController)


@contextmanager
def serial_blas() -> Iterator[None]:
    """The matrices here are small, and BLAS's waiting threads would take the kernel's cores."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


def _check(problem: Impurity, options: Options) -> None:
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
    for name, shift in options.shifts.items():
        if np.ndim(shift) and (len(shift) != size or name == "B_x"):
            expected = "one number" if name == "B_x" else f"one number, or one for each of the {size} spin-orbitals"
            raise ValueError(f"shifts[{name!r}] must be {expected}.")


def _spin_flip(size: int, pairs: Array) -> Array:
    flip = np.zeros((size, size))
    flip[pairs[:, 0], pairs[:, 1]] = 1
    return flip + flip.T


class Progress:
    """Where a solve says what it is doing. This one passes on only the notice of a long solve, to standard error."""

    def announce(self, line: str) -> None:
        if parallel.is_master():
            print(f"triqs_vca: {line}", file=sys.stderr, flush=True)

    def step(self, line: str) -> None:
        """Take a line about the latest step."""


def _announce(plans: Sequence[Plan], limit: float, progress: Progress) -> None:
    if (seconds := sum(plan.seconds for plan in plans)) > limit:
        plan = max(plans, key=lambda plan: plan.cost.log_seconds)
        unit, name = (3600, "h") if seconds > 7200 else (60, "min") if seconds > 100 else (1, "s")
        duration = f"{float(f'{seconds / unit:.2g}'):g} {name}"
        progress.announce(
            f"this solve may take minutes: roughly {duration} on one core, and "
            f"{np.exp(plan.cost.log_bytes) / 1e9:.1f} GB (engine {plan.engine.name!r}: {plan.reason})"
        )


def solve_parts(
    problem: Impurity,
    options: Options,
    previous: Solution | None = None,
    pair: tuple[Terms, Terms] | None = None,
    progress: Progress | None = None,
    field: Array | None = None,
) -> tuple[list[SolvedSubsystem], NormalForm]:
    """Split a problem and solve each part; also return the form in which it was solved.

    A one-body `field` is added after the symmetries have been read, so that it may be smaller than their tolerance.
    """
    _check(problem, options)
    form, size, progress = normal_form(problem, pair), len(problem.level_matrix), progress or Progress()
    one_body, interaction = form.one_body, form.interaction
    mesh = problem.mesh if problem.mesh is not None or one_body.given is None else one_body.given.w
    flip = _spin_flip(size, spin_pairs(problem.sizes, interaction.tensor)) * options.flips_spin
    is_paired = bool(form.spinors.holes.any())
    systems = subsystems(
        one_body, interaction.tensor, flip, mesh, problem.temperature, form.pair, is_paired, options.spectra
    )
    systems = systems if field is None else [system.in_field(form.spinors.moment(field)) for system in systems]
    plans = [make_plan(system, options) for system in systems]
    starts = recall(previous)
    reuses = list(map(Reuse, systems, starts) if len(starts) == len(systems) else map(Reuse, systems))
    chosen = [reconsider(*job, progress.step) for job in zip(systems, plans, reuses)]
    _announce([plan for plan, _ in chosen], _LONG_IF_REPEATED if previous else _LONG, progress)
    jobs = zip(systems, chosen, reuses)
    parts = [solve_subsystem(system, plan, bath, reuse, progress.step) for system, (plan, bath), reuse in jobs]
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
    with serial_blas():
        parts, form = solve_parts(problem, options, previous, pair, progress, field)
        pairs = spin_pairs(problem.sizes, problem.interaction.tensor)
        solution = assemble(problem, form, pairs, parts)
    remember(solution, [part.warm_start for part in parts])
    return solution


def warn(doubts: Sequence[str]) -> None:
    """Raise warnings on the master rank, at the line that called the caller."""
    for doubt in doubts if parallel.is_master() else ():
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
