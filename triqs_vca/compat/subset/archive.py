"""HDF5 archives that behave like dictionaries, in TRIQS's format."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator
from typing import Any

from triqs_vca.compat.subset import formats
from triqs_vca.compat.subset.operators import Operator

_FORMAT_ATTRIBUTES = ("Format", "TRIQS_HDF5_data_scheme")
"""The HDF5 attributes that can name the format of an entry. The second is what early versions of TRIQS wrote."""

_OLD_CONTAINERS = {"PythonListWrap": "List", "PythonTupleWrap": "Tuple", "PythonDictWrap": "Dict"}
"""The present name of each container's format, by the name that early versions wrote."""

_OLD_GF = re.compile(r"Gf(ImFreq|ImTime|ReFreq|Legendre)(_s|Tv3|Tv4)?")
"""The formats of a Gf in early versions, which named the mesh there, and gave the mesh no format of its own."""

_SCRATCH_KEY = "__being_written__"
"""An entry is written under this key and renamed once it is complete, so that a failure keeps the earlier entry."""


def _check_key(key: Any) -> None:
    """Refuse a key that cannot be the name of one entry in an HDF5 group."""
    if not isinstance(key, str):
        raise TypeError(f"An archive's keys are strings, not {key!r}.")
    if key in ("", ".", _SCRATCH_KEY) or "/" in key or "\0" in key:
        raise ValueError(f"{key!r} cannot be a key of an archive: it must be a name without '/'.")


def _members(value: Any) -> tuple[str, dict[str, Any]]:
    """The format of a value that is stored as a group, and what goes into the group."""
    if type(value) in (list, tuple):
        return formats.CONTAINERS[type(value)], {str(k): item for k, item in enumerate(value)}
    if type(value) is dict:
        members = {str(key): item for key, item in value.items()}
        if len(members) < len(value):
            raise ValueError(f"keys are stored as strings, and some of {list(value)} would coincide")
        return "Dict", members
    name = formats.format_name(type(value))
    if name not in formats.CLASSES and name != "Dict":
        raise TypeError(f"the format {name!r} could not be read back; pass its class to register_class")
    return name, value.__reduce_to_dict__()


def _write(group: Any, key: str, value: Any, path: str) -> None:
    """Store `value` under a new `key`. Errors name the offending part by its `path`."""
    try:
        if isinstance(value, Operator):
            dataset = formats.write_operator(group, key, value)
            dataset.attrs["Format"] = "Operator"
            return
        if type(value) not in formats.CONTAINERS and not hasattr(value, "__reduce_to_dict__"):
            formats.write_dataset(group, key, value)
            return
        name, members = _members(value)
        for member in members:
            _check_key(member)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"Cannot store {path!r}: {error}") from error

    subgroup = group.create_group(key)
    subgroup.attrs["Format"] = name
    for member, item in members.items():
        _write(subgroup, member, item, f"{path}/{member}")


def format_of(node: Any) -> str:
    """The present name of the format of a group or dataset, or an empty string if it has none."""
    for attribute in _FORMAT_ATTRIBUTES:
        if attribute in node.attrs:
            name = formats.text(node.attrs[attribute])
            return _OLD_CONTAINERS.get(name, name)
    return ""


def _read_gf(node: Any, key: str, mesh_format: str) -> Any:
    """Read the mesh and the data, and skip the tails and index names of older files."""
    if mesh_format not in formats.CLASSES:
        raise TypeError(f"Reading {node.name} needs TRIQS: its mesh is a {mesh_format or 'unknown format'}.")
    mesh = _read(node["mesh"], "mesh", mesh_format)
    data = formats.read_dataset(node["data"])
    return formats.CLASSES["Gf"].__factory_from_dict__(key, {"mesh": mesh, "data": data})


def _from_members(name: str, key: str, members: dict[str, Any]) -> Any:
    """Build the container or the registered class with the format `name`, from the members of its group."""
    if name == "Dict":
        return members
    if name in ("List", "Tuple"):
        items = [members[position] for position in sorted(members, key=int)]
        return items if name == "List" else tuple(items)
    return formats.CLASSES[name].__factory_from_dict__(key, members)


def _read(node: Any, key: str, name: str = "", in_class: bool = False) -> Any:
    """Rebuild the object that is stored in `node` under `key`. Its format is `name`, by default what the node says.

    A group of an unknown format comes back as an `HDFArchiveGroup`, with a warning. There is no warning `in_class`,
    that is inside a registered class, which sees for itself which members came back as plain groups.
    """
    import h5py

    if not name:
        name = format_of(node)
    if isinstance(node, h5py.Dataset):
        return formats.read_operator(node) if name == "Operator" else formats.read_dataset(node)
    if old := _OLD_GF.fullmatch(name):
        return _read_gf(node, key, f"Mesh{old[1]}")
    if name == "Gf":
        return _read_gf(node, key, format_of(node["mesh"]))
    if name not in formats.CLASSES and name not in formats.CONTAINERS.values():
        if name and not in_class:
            message = f"{node.name} has the unregistered format {name!r}, and is returned as a group."
            warnings.warn(message, stacklevel=3)
        return HDFArchiveGroup(node)

    members_in_class = in_class or name in formats.CLASSES
    members = {member: _read(node[member], member, in_class=members_in_class) for member in node}
    return _from_members(name, key, members)


class HDFArchiveGroup:
    """A group of an open archive. Reading an entry rebuilds the object that was stored there."""

    def __init__(self, node: Any) -> None:
        self._node = node

    @property
    def _group(self) -> Any:
        """The h5py group, which must still be open."""
        if not self._node:  # h5py would report a closed group as empty
            raise ValueError("The archive is closed.")
        return self._node

    def _check_writable(self) -> None:
        if self._group.file.mode == "r":
            raise OSError(f"The archive {self._group.file.filename} is open for reading only.")

    def keys(self) -> list[str]:
        return list(self._group)

    def values(self) -> Iterator[Any]:
        return (self[key] for key in self)

    def items(self) -> Iterator[tuple[str, Any]]:
        return ((key, self[key]) for key in self)

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __len__(self) -> int:
        return len(self._group)

    def __contains__(self, key: object) -> bool:
        return key in self.keys()

    def __repr__(self) -> str:
        return f"HDFArchive with the keys {self.keys()}" if self._node else "Closed HDFArchive"

    def __getitem__(self, key: str) -> Any:
        """The entry `key`, which may be a path such as "results/G_iw"."""
        if key not in self._group:
            raise KeyError(f"The archive has no key {key!r}; it has {self.keys()}.")
        last_name = key.rpartition("/")[2]
        return _read(self._group[key], last_name)

    def __setitem__(self, key: str, value: Any) -> None:
        """Store `value`. An earlier entry is replaced only once the new one is complete."""
        _check_key(key)
        self._check_writable()
        group = self._group
        self._discard(_SCRATCH_KEY)
        try:
            _write(group, _SCRATCH_KEY, value, key)
        except BaseException:
            self._discard(_SCRATCH_KEY)
            raise
        self._discard(key)
        group.move(_SCRATCH_KEY, key)
        group.file.flush()

    def __delitem__(self, key: str) -> None:
        self._check_writable()
        if key not in self:
            raise KeyError(f"The archive has no key {key!r}; it has {self.keys()}.")
        self._discard(key)
        self._group.file.flush()

    def _discard(self, key: str) -> None:
        """Delete the entry `key` if there is one."""
        if key in self._group:
            del self._group[key]

    def create_group(self, key: str) -> None:
        """Make an empty group. As in TRIQS, it replaces any entry of that name."""
        _check_key(key)
        self._check_writable()
        self._discard(key)
        self._group.create_group(key)
        self._group.file.flush()

    def __enter__(self) -> Any:
        return self

    def __exit__(self, *exception: object) -> None:
        pass


class HDFArchive(HDFArchiveGroup):
    """The HDF5 file `descriptor`, opened to read ("r"), to overwrite ("w") or to append ("a")."""

    def __init__(self, descriptor: str | os.PathLike[str], open_flag: str = "a") -> None:
        import h5py

        if not isinstance(descriptor, str | os.PathLike):
            raise TypeError(f"Without TRIQS an archive needs a file name, not {type(descriptor).__name__}.")
        if open_flag not in ("r", "w", "a"):
            raise ValueError(f"An archive's mode is 'r', 'w' or 'a', not {open_flag!r}.")
        if open_flag == "w" and os.path.isfile(descriptor):
            os.remove(descriptor)  # HDF5 refuses to truncate a file that an earlier archive still holds
        super().__init__(h5py.File(descriptor, open_flag))

    def __exit__(self, *exception: object) -> None:
        self._node.close()
