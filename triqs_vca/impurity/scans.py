"""Many related problems: parameter scans, and the grand potential over a grid of shifts."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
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

_OPTIONS_OF_0_1 = ("n_bath", "reference", "method", "vary", "shifts")
"""All that release 0.1.0 had, in the order in which it named its files after them."""


def fingerprint(problem: Impurity, options: Options) -> str:
    """Return a digest of everything that determines a solution, the release included, since defaults improve."""
    return records.checksum(
        {"problem": records.problem_record(problem), "options": repr(listed(options)), "by": version}
    )


def _fingerprint_of_0_1(problem: Impurity, options: Options) -> str | None:
    """Return the name that release 0.1.0 gave this point, if the options ask for what that release computed."""
    asked, released = listed(options), listed(Options())
    new = {name: value for name, value in asked.items() if name not in _OPTIONS_OF_0_1}
    explicit = options.engine == "exact" or (
        options.engine == "auto" and (options.n_bath is not None or options.reference == "chain")
    )
    if (
        problem.temperature
        or not explicit
        or any(value != released[name] for name, value in new.items() if name != "engine")
    ):
        return None
    record = {key: value for key, value in records.problem_record(problem).items() if key != "temperature"}
    choices = repr(tuple(asked[name] for name in _OPTIONS_OF_0_1[:-1]))
    return records.checksum(record | {"mesh": problem.mesh, "options": choices, "shifts": dict(options.shifts)})


def _stored(file: Path, problem: Impurity, options: Options) -> Solution | None:
    """Return the point from its own file, or from one of release 0.1.0."""
    if file.exists():
        return _load(file)
    digest = _fingerprint_of_0_1(problem, options)
    if digest is None or not (older := file.with_stem(digest[:_NAME_LENGTH])).exists():
        return None
    solution = _load(older)
    doubt = (
        f"{older} is from release 0.1.0, whose double occupancy for a chain can be far off. Delete it to solve again."
    )
    return replace(solution, doubts=(*solution.doubts, doubt)) if options.reference == "chain" else solution


def _on_all_ranks(prints: list[str]) -> list[str]:
    """Refuse ranks that hold different problems, whose results would be mixed."""
    if any(other != prints for other in parallel.gather(prints)):
        raise ValueError("The MPI ranks hold different problems. Broadcast them first.")
    return prints


def _save(file: Path, solution: Solution) -> None:
    """Write through a temporary file, so that an interruption leaves no half-written point."""
    with file.with_suffix(".partial").open("wb") as stream:
        np.savez(stream, **dict(records.leaves(records.sealed(records.solution_record(solution)))))
    os.replace(file.with_suffix(".partial"), file)


def _load(file: Path) -> Solution:
    record: records.Record = {}
    try:
        with file.open("rb") as stream:
            for path, value in np.load(stream, allow_pickle=False).items():
                *groups, key = path.split("/")
                node = record
                for group in groups:
                    node = node.setdefault(group, {})
                node[key] = value if value.ndim else value.item()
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
    """Yield a run of neighbouring points for each rank, until none is left."""
    while indices:
        length = 1 if ranks == 1 else min(_RUN, -(-len(indices) // ranks))
        runs = (indices[rank * length : (rank + 1) * length] for rank in range(ranks))
        yield [run for run in runs if run]
        indices = indices[ranks * length :]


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
    points, chosen = list(problems), Options() if options is None else options
    with parallel.together():
        prints = _on_all_ranks([fingerprint(problem, chosen) for problem in points])
        files = (
            [Path(directory, f"{digest[:_NAME_LENGTH]}.npz") for digest in prints]
            if directory and parallel.is_master()
            else []
        )
        if files:
            files[0].parent.mkdir(parents=True, exist_ok=True)
        stored = [_stored(file, problem, chosen) for file, problem in zip(files, points)]
        solved = parallel.gather({index: point for index, point in enumerate(stored) if point})[0]
        missing = [index for index in range(len(points)) if index not in solved]

        def solve_run(run: Sequence[int]) -> dict[int, tuple[Solution, Sequence[WarmStart]]]:
            known = dict(solved)
            for index in run:
                before = max((k for k in known if k < index and known[k].converged), default=None)
                known[index] = solve_quietly(points[index], chosen, None if before is None else known[before])
            return {index: (known[index], recall(known[index])) for index in run}

        with _progress(len(points), len(solved), progress and parallel.is_master()) as advance:
            for runs in _rounds(missing, parallel.team_size()):
                for finished in parallel.share(solve_run, runs):
                    for index, (solution, starts) in finished.items():
                        solved[index] = solution
                        remember(solution, starts)  # It may have come from another rank.
                    for index in finished if files else ():
                        _save(files[index], solved[index])
                    advance(len(finished))
                    # Only the latest points will start another, and an engine's restart can be large.
                    for index in sorted(k for k in solved if recall(solved[k]))[: -_RUN * parallel.team_size()]:
                        remember(solved[index], ())
        if doubtful := sorted(index for index, solution in solved.items() if solution.doubts):
            failed = [index for index in doubtful if not solved[index].converged]
            warn(
                [
                    f"Points {doubtful} of the scan have doubts{f', and {failed} did not converge' * bool(failed)}. "
                    f"The first: {solved[doubtful[0]].doubts[0]}"
                ]
            )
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
    base = replace(Options() if options is None else options, method="cpt", vary=None)
    settings = [replace(base, shifts={**base.shifts, **dict(zip(grid, values))}) for values in product(*grid.values())]
    with parallel.together():
        _on_all_ranks([fingerprint(problem, setting) for setting in settings])
        potentials = parallel.share(lambda setting: solve_quietly(problem, setting).grand_potential, settings)
    return np.reshape(potentials, [len(values) for values in grid.values()])
