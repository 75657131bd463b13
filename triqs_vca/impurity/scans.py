"""Many related problems: parameter scans, and the grand potential over a grid of shifts."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from triqs_vca.impurity import records
from triqs_vca.impurity.problem import Impurity
from triqs_vca.impurity.scan_tools import (
    NAME_LENGTH,
    RUN,
    check_ranks_agree,
    load_point,
    prepare_files,
    progress_bar,
    rounds,
    save_point,
    summary_of_doubts,
)
from triqs_vca.impurity.solution import Solution
from triqs_vca.impurity.solving import solve_quietly, warn
from triqs_vca.method.reuse import WarmStart, recall, remember
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array
from triqs_vca.options import Options, listed
from triqs_vca.version import version

_OPTIONS_OF_0_1 = ("n_bath", "reference", "method", "vary", "shifts")
"""All the options that release 0.1.0 had, in the order in which it named its files after them."""

_SolvedRun = dict[int, tuple[Solution, Sequence[WarmStart]]]
"""For each point of a run, by its index: the solution, and the warm starts that it leaves for its neighbour."""


def fingerprint(problem: Impurity, options: Options) -> str:
    """Return a digest of everything that determines a solution, the release included, since defaults improve."""
    record = {"problem": records.problem_record(problem), "options": repr(listed(options)), "by": version}
    return records.checksum(record)


def _asks_for_method_of_0_1(options: Options) -> bool:
    """Tell whether the options name what release 0.1.0 computed, and leave all newer options at their defaults."""
    names_a_cluster = options.n_bath is not None or options.reference == "chain"
    names_the_method = options.engine == "exact" or (options.engine == "auto" and names_a_cluster)
    asked = listed(options)
    defaults = listed(Options())
    newer_options = [name for name in asked if name not in _OPTIONS_OF_0_1 and name != "engine"]
    return names_the_method and all(asked[name] == defaults[name] for name in newer_options)


def _fingerprint_of_0_1(problem: Impurity, options: Options) -> str | None:
    """Return the digest that release 0.1.0 gave this point, or None if that release could not have computed it."""
    if problem.temperature or not _asks_for_method_of_0_1(options):
        return None
    asked = listed(options)
    record = records.problem_record(problem)
    del record["temperature"]
    record["mesh"] = problem.mesh
    record["options"] = repr(tuple(asked[name] for name in _OPTIONS_OF_0_1 if name != "shifts"))
    record["shifts"] = dict(options.shifts)
    return records.checksum(record)


def _stored(file: Path, problem: Impurity, options: Options) -> Solution | None:
    """Return a point's solution from its own `file`, or from a file of release 0.1.0; None if neither exists."""
    if file.exists():
        return load_point(file, records.solution_from)
    digest = _fingerprint_of_0_1(problem, options)
    if digest is None:
        return None
    older = file.with_stem(digest[:NAME_LENGTH])
    if not older.exists():
        return None
    solution = load_point(older, records.solution_from)
    if options.reference != "chain":
        return solution
    doubt = (
        f"{older} is from release 0.1.0, whose double occupancy for a chain can be far off. Delete it to solve again."
    )
    return replace(solution, doubts=(*solution.doubts, doubt))


def _stored_points(files: Sequence[Path], points: Sequence[Impurity], options: Options) -> dict[int, Solution]:
    """Return on every rank the solutions that the master finds in its files, by the index of their point."""
    found = {}
    for index, file in enumerate(files):
        solution = _stored(file, points[index], options)
        if solution is not None:
            found[index] = solution
    return parallel.gather(found)[0]


def _solve_run(
    points: Sequence[Impurity], options: Options, solved: Mapping[int, Solution], run: Sequence[int]
) -> _SolvedRun:
    """Solve the points of a run in turn, each starting from the nearest earlier point that has converged."""
    known = dict(solved)
    for index in run:
        earlier = [other for other in known if other < index and known[other].converged]
        previous = known[max(earlier)] if earlier else None
        known[index] = solve_quietly(points[index], options, previous)
    return {index: (known[index], recall(known[index])) for index in run}


def _forget_old_warm_starts(solved: Mapping[int, Solution]) -> None:
    """Keep the warm starts of the latest points only. No others will start a solve, and a restart can be large."""
    n_kept = RUN * parallel.team_size()
    with_warm_starts = sorted(index for index, solution in solved.items() if recall(solution))
    for index in with_warm_starts[:-n_kept]:
        remember(solved[index], ())


def _take_in(finished: _SolvedRun, solved: dict[int, Solution], files: Sequence[Path]) -> None:
    """Add the points of a finished run to those that are `solved`, and save them if this rank has files."""
    for index, (solution, warm_starts) in finished.items():
        solved[index] = solution
        remember(solution, warm_starts)  # It may have come from another rank.
    if files:
        for index in finished:
            save_point(files[index], records.solution_record(solved[index]))


def scan(
    problems: Iterable[Impurity],
    options: Options | None = None,
    *,
    directory: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> list[Solution]:
    """Solve a sequence of problems, each starting from its neighbour's solution.

    A point that fails to converge has `converged` false and the scan goes on; one warning lists
    the doubtful points. Under MPI every rank must call this, and the ranks share the points.

    Args:
        problems: The points, in an order in which neighbours are similar.
        options: The choices of the method, for all points.
        directory: Each finished point is saved here, and points found here are not solved again.
            Files are named after the problem and options, so a changed scan never reads stale ones.
            Points of release 0.1.0 are used if the options name its method: `n_bath`, the chain or the exact engine.
        progress: Whether to show a progress bar.
    """
    points = list(problems)
    options = Options() if options is None else options
    with parallel.together():
        fingerprints = [fingerprint(problem, options) for problem in points]
        check_ranks_agree(fingerprints)
        files = prepare_files(directory, fingerprints)
        solved = _stored_points(files, points, options)
        missing = [index for index in range(len(points)) if index not in solved]

        solve_run = partial(_solve_run, points, options, solved)
        with progress_bar(len(points), len(solved), shown=progress and parallel.is_master()) as advance:
            for runs in rounds(missing, parallel.team_size()):
                for finished in parallel.share(solve_run, runs):
                    _take_in(finished, solved, files)
                    advance(len(finished))
                    _forget_old_warm_starts(solved)

        summary = summary_of_doubts(solved)
        if summary is not None:
            warn([summary])
    return [solved[index] for index in range(len(points))]


def grand_potential_grid(
    problem: Impurity, grid: Mapping[str, Sequence[float]], options: Options | None = None
) -> Array:
    """Return the energy Omega for every combination of shifts, with one axis for each name in `grid`.

    Args:
        problem: The impurity.
        grid: The values of x' - x by name, in energy.
        options: Their reference system and any further fixed shifts. Nothing is varied.
    """
    options = Options() if options is None else options
    fixed = replace(options, method="cpt", vary=None)
    settings = []
    for values in product(*grid.values()):
        shifts = dict(fixed.shifts)
        shifts.update(zip(grid, values))
        settings.append(replace(fixed, shifts=shifts))

    def grand_potential(setting: Options) -> float:
        return solve_quietly(problem, setting).grand_potential

    with parallel.together():
        check_ranks_agree([fingerprint(problem, setting) for setting in settings])
        potentials = parallel.share(grand_potential, settings)
    shape = [len(values) for values in grid.values()]
    return np.reshape(potentials, shape)
