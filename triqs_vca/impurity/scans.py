"""Many related problems: parameter scans, and the grand potential over a grid of shifts."""

import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from triqs_vca.impurity import records
from triqs_vca.impurity.problem import Impurity
from triqs_vca.impurity.solution import Solution
from triqs_vca.impurity.solving import solve_quietly, warn
from triqs_vca.method.reuse import WarmStart, recall, remember
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array
from triqs_vca.options import Options, listed
from triqs_vca.version import version

_RUN = 4
"""Points that a rank solves between two saves. With fewer, the ranks spend more time waiting for each other."""

_NAME_LENGTH = 20
"""The leading hexadecimal digits of a point's fingerprint that name its file. Two points will not share 80 bits."""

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
        return _load(file)
    digest = _fingerprint_of_0_1(problem, options)
    if digest is None:
        return None
    older = file.with_stem(digest[:_NAME_LENGTH])
    if not older.exists():
        return None
    solution = _load(older)
    if options.reference != "chain":
        return solution
    doubt = (
        f"{older} is from release 0.1.0, whose double occupancy for a chain can be far off. Delete it to solve again."
    )
    return replace(solution, doubts=(*solution.doubts, doubt))


def _check_ranks_agree(fingerprints: list[str]) -> None:
    """Refuse MPI ranks that hold different problems, whose results would be mixed."""
    if any(other != fingerprints for other in parallel.gather(fingerprints)):
        raise ValueError("The MPI ranks hold different problems. Broadcast them first.")


def _prepare_files(directory: str | os.PathLike[str] | None, fingerprints: Sequence[str]) -> list[Path]:
    """Return the file of each point, and make their directory. Only the master rank has files, if it is given one."""
    if not directory or not parallel.is_master():
        return []
    files = [Path(directory, f"{digest[:_NAME_LENGTH]}.npz") for digest in fingerprints]
    if files:
        files[0].parent.mkdir(parents=True, exist_ok=True)
    return files


def _stored_points(files: Sequence[Path], points: Sequence[Impurity], options: Options) -> dict[int, Solution]:
    """Return on every rank the solutions that the master finds in its files, by the index of their point."""
    found = {}
    for index, file in enumerate(files):
        solution = _stored(file, points[index], options)
        if solution is not None:
            found[index] = solution
    return parallel.gather(found)[0]


def _save(file: Path, solution: Solution) -> None:
    """Write a solution through a temporary file, so that an interruption leaves no half-written point."""
    temporary = file.with_suffix(".partial")
    with temporary.open("wb") as stream:
        record = records.sealed(records.solution_record(solution))
        np.savez(stream, **dict(records.leaves(record)))
    os.replace(temporary, file)


def _nested(arrays: Mapping[str, Array]) -> records.Record:
    """Return the record that has these arrays at paths such as "bath/kind". One without axes becomes a plain value."""
    record: records.Record = {}
    for path, value in arrays.items():
        *groups, key = path.split("/")
        node = record
        for group in groups:
            node = node.setdefault(group, {})
        node[key] = value if value.ndim else value.item()
    return record


def _load(file: Path) -> Solution:
    """Return the solution that `_save` wrote, and refuse a damaged file."""
    try:
        with file.open("rb") as stream:
            record = _nested(np.load(stream, allow_pickle=False))
    except (BadZipFile, EOFError, ValueError) as error:
        raise ValueError(f"{file} is damaged ({error}). Delete it, and the scan solves that point again.") from error
    return records.unsealed(record, str(file), records.solution_from)


@contextmanager
def _progress(total: int, done: int, shown: bool) -> Iterator[Callable[[int], Any]]:
    """Yield a function that advances a progress bar, or a plain counter if tqdm is missing."""
    if not shown:
        yield lambda _: None
        return
    try:
        from tqdm import tqdm
    except ImportError:

        def count(new: int) -> None:
            nonlocal done
            done += new
            print(f"scan: {done}/{total}", file=sys.stderr, flush=True)

        yield count
    else:
        with tqdm(total=total, initial=done, desc="scan") as bar:
            yield bar.update


def _rounds(indices: Sequence[int], ranks: int) -> Iterator[list[Sequence[int]]]:
    """Yield the work of each round: a run of neighbouring points for each rank, until no point is left."""
    while indices:
        fair_share = math.ceil(len(indices) / ranks)
        length = 1 if ranks == 1 else min(_RUN, fair_share)
        runs = [indices[rank * length : (rank + 1) * length] for rank in range(ranks)]
        yield [run for run in runs if run]
        indices = indices[ranks * length :]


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
    n_kept = _RUN * parallel.team_size()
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
            _save(files[index], solved[index])


def _summary_of_doubts(solved: Mapping[int, Solution]) -> str | None:
    """Return one warning that lists the doubtful points and quotes the first doubt; None if no point has any."""
    doubtful = sorted(index for index, solution in solved.items() if solution.doubts)
    if not doubtful:
        return None
    failed = [index for index in doubtful if not solved[index].converged]
    failures = f", and {failed} did not converge" if failed else ""
    first_doubt = solved[doubtful[0]].doubts[0]
    return f"Points {doubtful} of the scan have doubts{failures}. The first: {first_doubt}"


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
        _check_ranks_agree(fingerprints)
        files = _prepare_files(directory, fingerprints)
        solved = _stored_points(files, points, options)
        missing = [index for index in range(len(points)) if index not in solved]

        solve_run = partial(_solve_run, points, options, solved)
        with _progress(len(points), len(solved), shown=progress and parallel.is_master()) as advance:
            for runs in _rounds(missing, parallel.team_size()):
                for finished in parallel.share(solve_run, runs):
                    _take_in(finished, solved, files)
                    advance(len(finished))
                    _forget_old_warm_starts(solved)

        summary = _summary_of_doubts(solved)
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
        _check_ranks_agree([fingerprint(problem, setting) for setting in settings])
        potentials = parallel.share(grand_potential, settings)
    shape = [len(values) for values in grid.values()]
    return np.reshape(potentials, shape)
