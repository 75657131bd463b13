"""Groups and datasets of an HDF5 file that is open in h5py: reading them, listing them, and choosing among them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from triqs_vca.compat.subset.archive import HDFArchiveGroup, format_of
from triqs_vca.finished.calculation import Calculation

_CONTAINERS = ("", "Dict", "List", "Tuple")
"""The formats of the groups that are searched. Any other group is one object."""

_DEEPEST = 12
"""Groups are searched to this depth, which ends the search in a file whose links form a loop."""

_MOST_LISTED = 12
"""A message lists this many of a file's entries."""


@dataclass(frozen=True)
class Entry:
    """An impurity problem in a file, before it is read.

    Attributes:
        place: Its path in the file.
        impurity: A key that is the same for all iterations of one impurity, and by which the impurities are sorted.
        iteration: The number of its DMFT iteration: None if it has none, and infinity if it is only called the last.
        load: Reads it.
    """

    place: str
    impurity: tuple[Any, ...]
    iteration: float | None
    load: Callable[[], Calculation]


def is_group(node: Any) -> bool:
    """Tell whether a node has members. It is None if it is damaged, or a link that leads nowhere."""
    return hasattr(node, "keys")


def stored(group: Any, *paths: str) -> Any:
    """Return the object at the first of these paths that the group has, or None if it has none of them."""
    for path in paths:
        if is_group(group) and path in group:
            return HDFArchiveGroup(group)[path]
    return None


def required(group: Any, path: str) -> Any:
    """Return the object at this path, which the group must have."""
    if path not in group:
        raise ValueError(f"{path} is needed, but missing. The group has {listing(group)}.")
    return stored(group, path)


def groups_in(group: Any, depth: int = 0) -> Iterator[Any]:
    """Yield a group and all groups below it, without entering one that is a single object, such as a solver."""
    yield group
    if format_of(group) in _CONTAINERS and depth < _DEEPEST:
        for member in filter(is_group, group.values()):
            yield from groups_in(member, depth + 1)


def unreadable(root: Any) -> list[str]:
    """Return the paths of the members that `groups_in` passes over because they cannot be opened."""
    searched = [group for group in groups_in(root) if format_of(group) in _CONTAINERS]
    return [f"{group.name}/{name}".lstrip("/") for group in searched for name in group if group.get(name) is None]


def listing(group: Any) -> str:
    """Return the names of a group's members with their formats, such as "G_iw (BlockGf), beta"."""
    names = []
    for name in list(group)[:_MOST_LISTED]:
        member = group.get(name)
        kind = "unreadable" if member is None else format_of(member)
        names.append(f"{name} ({kind})" if kind else name)
    if len(group) > _MOST_LISTED:
        names.append(f"and {len(group) - _MOST_LISTED} more")
    return ", ".join(names) or "nothing"
