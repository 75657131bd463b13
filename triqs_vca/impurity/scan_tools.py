"""What every kind of scan needs: a file for each point, a progress bar, and the ranks' shares of the points."""

import math
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from triqs_vca.impurity import records
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array

RUN = 4
"""Points that a rank solves between two saves. With fewer, the ranks spend more time waiting for each other."""

NAME_LENGTH = 20
"""The leading hexadecimal digits of a point's fingerprint that name its file. Two points will not share 80 bits."""


def check_ranks_agree(fingerprints: list[str]) -> None:
    """Refuse MPI ranks that hold different problems, whose results would be mixed."""
    if any(other != fingerprints for other in parallel.gather(fingerprints)):
        raise ValueError("The MPI ranks hold different problems. Broadcast them first.")


def prepare_files(directory: str | os.PathLike[str] | None, fingerprints: Sequence[str]) -> list[Path]:
    """Return the file of each point, and make their directory. Only the master rank has files, if it is given one."""
    if not directory or not parallel.is_master():
        return []
    files = [Path(directory, f"{digest[:NAME_LENGTH]}.npz") for digest in fingerprints]
    if files:
        files[0].parent.mkdir(parents=True, exist_ok=True)
    return files


def save_point(file: Path, content: records.Record) -> None:
    """Write a point's record through a temporary file, so that an interruption leaves no half-written point."""
    temporary = file.with_suffix(".partial")
    with temporary.open("wb") as stream:
        record = records.sealed(content)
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


def load_point(file: Path, build: Callable[[records.Record], records.Stored]) -> records.Stored:
    """Return what `build` makes of the record that `save_point` wrote, and refuse a damaged file."""
    try:
        with file.open("rb") as stream:
            record = _nested(np.load(stream, allow_pickle=False))
    except (BadZipFile, EOFError, ValueError) as error:
        raise ValueError(f"{file} is damaged ({error}). Delete it, and the scan solves that point again.") from error
    return records.unsealed(record, str(file), build)


@contextmanager
def progress_bar(total: int, done: int, shown: bool) -> Iterator[Callable[[int], Any]]:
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


def rounds(indices: Sequence[int], ranks: int) -> Iterator[list[Sequence[int]]]:
    """Yield the work of each round: a run of neighbouring points for each rank, until no point is left."""
    while indices:
        fair_share = math.ceil(len(indices) / ranks)
        length = 1 if ranks == 1 else min(RUN, fair_share)
        runs = [indices[rank * length : (rank + 1) * length] for rank in range(ranks)]
        yield [run for run in runs if run]
        indices = indices[ranks * length :]


def summary_of_doubts(solved: Mapping[int, Any]) -> str | None:
    """Return one warning that lists the doubtful points and quotes the first doubt; None if no point has any.

    Each point's result has the attributes `doubts` and `converged`.
    """
    doubtful = sorted(index for index, solution in solved.items() if solution.doubts)
    if not doubtful:
        return None
    failed = [index for index in doubtful if not solved[index].converged]
    failures = f", and {failed} did not converge" if failed else ""
    first_doubt = solved[doubtful[0]].doubts[0]
    return f"Points {doubtful} of the scan have doubts{failures}. The first: {first_doubt}"
