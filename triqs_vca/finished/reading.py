"""Finding the impurity problems in an archive, and choosing among them. The file is only ever opened for reading."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from math import inf
from pathlib import Path
from typing import Any

from triqs_vca.compat.subset.archive import format_of
from triqs_vca.finished.calculation import Calculation
from triqs_vca.finished.dcore_archive import dcore_entries
from triqs_vca.finished.hdf5_nodes import Entry, groups_in, is_group, listing, unreadable
from triqs_vca.finished.loose_functions import InteractionFor, kanamori, loose_entries
from triqs_vca.finished.solid_dmft_archive import solid_dmft_entries
from triqs_vca.finished.solver_objects import solver_entries

_DAMAGE = (OSError, RuntimeError, LookupError, TypeError, AttributeError, ArithmeticError, SyntaxError)
"""What h5py and the readers raise on a file that is cut short, overwritten in part, or laid out in an unknown way."""

_NEEDED = (
    "Needed is a solver that was stored after its solve, as by archive['S'] = S; or the results of solid_dmft or "
    "DCore; or a Weiss field named G0_iw."
)
"""The end of the message for a file without an impurity problem."""


@contextmanager
def _naming(place: str) -> Iterator[None]:
    """Turn any failure to read into a ValueError that starts with the `place`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from error
    except _DAMAGE as error:
        raise ValueError(
            f"{place} cannot be read: {error} ({type(error).__name__}). It may be damaged, still being written, or in "
            "a layout that this release does not know. An intact copy or an earlier iteration may serve."
        ) from error


def _hint(root: Any) -> str:
    """Return a sentence on what a file without an impurity problem seems to be, or ""."""
    if "DCore" in root:
        return " This is DCore's model; its results are in the file that ends in .out.h5."
    if "dmft_out" in root or "DMFT_results" in root:
        return " No iteration with a Weiss field was saved in it."
    if "dft_input" in root:
        return " This is the input of a DMFT run; solid_dmft writes its results to a copy in the job's folder."
    others = sorted({format_of(group) for group in groups_in(root) if "Solver" in format_of(group)})
    if others:
        return f" It has solvers of the format {' and '.join(others)}, which cannot be read."
    return ""


def _entries(file: Any, group: str, interaction_for: InteractionFor | None) -> list[Entry]:
    """Return the problems in or below a group, from the first kind of reader that finds any."""
    root = file.get(group or "/")
    if not is_group(root):
        raise ValueError(f"There is no group {group!r}. The file has {listing(file)}.")
    entries = []
    if root.name == "/":
        entries = [*solid_dmft_entries(file), *dcore_entries(file)]
    entries = entries or list(solver_entries(root))
    if entries and interaction_for is not None:
        raise ValueError("The archive has the interaction, so none may be given.")
    entries = entries or list(loose_entries(root, interaction_for))
    if not entries:
        raise ValueError(f"Found no impurity problem, only {listing(root)}.{_hint(root)} {_NEEDED}")
    return entries


def _chosen(entries: Sequence[Entry], iteration: int | None) -> Entry:
    """Return the entry of this iteration among those of one impurity; by default the last."""
    if iteration is None:
        return max(entries, key=lambda entry: -inf if entry.iteration is None else entry.iteration)
    for entry in entries:
        if entry.iteration == iteration:
            return entry
    numbers = sorted(int(entry.iteration) for entry in entries if entry.iteration is not None and entry.iteration < inf)
    raise ValueError(f"There is no iteration {iteration}. Stored are {numbers or 'no numbered ones'}.")


def _description(entry: Entry, count: int, is_last: bool) -> str:
    """Return an entry's place, and which of the `count` stored iterations it is."""
    if entry.iteration in (None, inf):
        return entry.place
    among = f", the last of {count} stored" if is_last and count > 1 else ""
    return f"{entry.place} (iteration {entry.iteration}{among})"


def read(
    file: str | os.PathLike[str],
    *,
    iteration: int | None = None,
    impurities: Sequence[int] | None = None,
    group: str = "",
    U: float | None = None,
    J: float = 0.0,
) -> list[Calculation]:
    """Return the finished calculations in an archive: one for each impurity. It needs no TRIQS.

    Args:
        file: An archive with stored solvers of CT-HYB or of this package, solid_dmft's archive, DCore's
            seedname.out.h5, or an archive with a Weiss field named G0_iw.
        iteration: The number of the DMFT iteration; by default the last that is stored.
        impurities: The numbers of the impurities, from zero; by default all.
        group: Only this path in the archive is searched.
        U: For a Weiss field that was stored without `h_int`: the U of Kanamori's interaction, with U' = U - 2J.
        J: Its Hund's coupling.

    Raises:
        ValueError: If the file cannot be used. The message says what was found, and what is needed.
    """
    import h5py

    path = Path(file)
    if not path.is_file():
        raise ValueError(
            f"{path} is a folder; name an archive in it." if path.is_dir() else f"There is no file {path}."
        )
    if J and U is None:
        raise ValueError("J needs U beside it.")
    interaction_for = None if U is None else partial(kanamori, U=U, J=J)

    with _naming(str(path)):
        if not h5py.is_hdf5(path):
            raise ValueError(f"This is no HDF5 archive, or its start is damaged. It has {path.stat().st_size} bytes.")
        with h5py.File(path, "r") as archive:
            entries = _entries(archive, group, interaction_for)
            keys = sorted({entry.impurity for entry in entries})
            skipped = unreadable(archive[group or "/"])
            notes = (f"Passed over what is damaged or a broken link: {', '.join(skipped)}.",) if skipped else ()
            calculations = []
            for number in range(len(keys)) if impurities is None else dict.fromkeys(impurities):
                if not 0 <= number < len(keys):
                    raise ValueError(f"There is no impurity {number}. The archive has {len(keys)}, numbered from 0.")
                iterations = [entry for entry in entries if entry.impurity == keys[number]]
                entry = _chosen(iterations, iteration)
                with _naming(entry.place):
                    calculation = entry.load()
                place = _description(entry, len(iterations), iteration is None)
                calculations.append(replace(calculation, place=place, impurity=number, notes=calculation.notes + notes))
    return calculations
