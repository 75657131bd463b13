"""How values are laid out in TRIQS's HDF5 files: the registry of classes, and the datasets."""

from __future__ import annotations

from typing import Any

import numpy as np

from triqs_vca.compat.subset.block2_gf import Block2Gf
from triqs_vca.compat.subset.block_gf import BlockGf
from triqs_vca.compat.subset.gf import Gf
from triqs_vca.compat.subset.mesh_product import MeshProduct
from triqs_vca.compat.subset.meshes import MeshImFreq, MeshImTime, MeshLegendre, MeshReFreq
from triqs_vca.compat.subset.operators import Indices, Monomial, Operator

CLASSES: dict[str, Any] = {
    cls.__name__: cls for cls in (Gf, BlockGf, Block2Gf, MeshImFreq, MeshImTime, MeshLegendre, MeshReFreq, MeshProduct)
}
"""The classes that an archive can store as a group, by the name of their format. `register_class` adds to them."""

CONTAINERS: dict[type, str] = {list: "List", tuple: "Tuple", dict: "Dict"}
"""The names of the formats of Python's containers."""

_MOST_FACTORS = 4
"""TRIQS's format has room for this many creators and annihilators in a term of an operator."""

_TERM = np.dtype([("is_real", "i4"), ("re", "f8"), ("im", "f8"), ("op_indices", "i8", (_MOST_FACTORS,))], align=True)
"""A term of an operator: its coefficient, and a code for each factor, padded with zeros.

The code is the factor's position in the table of indices plus one, negated for annihilators.
"""

_INDEX_TABLE = "fundamental_operator_set"
"""The attribute of an operator's dataset that holds the table of indices, with a row such as ("up", 0) for each."""

_FLAG_BYTE = 0xFF
"""The mask for `is_real`. TRIQS writes a one-byte flag into a four-byte field, and leaves the other bytes undefined."""


def format_name(cls: type) -> str:
    """The name of the format under which an archive stores instances of `cls`."""
    return getattr(cls, "_hdf5_format_", cls.__name__)


def register_class(cls: type) -> None:
    """Let archives store `cls`, under the format `cls._hdf5_format_` or else the class's name.

    It needs a method `__reduce_to_dict__()` and a class method `__factory_from_dict__(name, dict)`.
    """
    name = format_name(cls)
    if name in CLASSES or name in (*CONTAINERS.values(), "Operator"):
        raise ValueError(f"The archive format {name!r} is registered already.")
    CLASSES[name] = cls


def text(x: Any) -> Any:
    """A string, or nested lists of them, from any of HDF5's kinds of string."""
    if isinstance(x, np.ndarray):
        return [text(item) for item in x]
    return x.decode() if isinstance(x, bytes) else str(x)


def write_dataset(group: Any, key: str, value: Any) -> Any:
    """Store a string, a number or a numeric array; a complex one gets a last axis of length two."""
    if isinstance(value, str):
        return group.create_dataset(key, data=str(value))
    if not isinstance(value, int | float | complex | np.generic | np.ndarray):
        raise TypeError(f"an archive cannot hold a value of type {type(value).__name__}")
    array = np.asarray(value)
    if array.dtype.kind not in "biufc" or array.dtype == np.float16:
        raise TypeError(f"an archive cannot hold numbers or arrays of dtype {array.dtype}")
    if isinstance(value, int) and array.dtype.kind == "u":
        raise TypeError("an archive cannot hold an integer beyond 64 bits")
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype.kind != "c":
        return group.create_dataset(key, data=array)
    dataset = group.create_dataset(key, data=np.stack([array.real, array.imag], axis=-1))
    dataset.attrs["__complex__"] = "1"
    return dataset


def read_dataset(dataset: Any) -> Any:
    """A Python scalar, a string, a list of strings or an array."""
    stored = dataset[()]
    if dataset.dtype.kind in "SO":
        return text(stored)
    if dataset.dtype.kind not in "biufc":
        raise TypeError(f"{dataset.name} has the type {dataset.dtype}, which TRIQS does not write.")
    if "__complex__" in dataset.attrs:
        # The last axis holds the real and the imaginary part, which are read as one number of the same precision.
        complex_type = np.result_type(stored, np.complex64)
        stored = np.ascontiguousarray(stored).view(complex_type)[..., 0]
    return stored if stored.ndim else stored.item()


def write_operator(group: Any, key: str, operator: Operator) -> Any:
    """Store an Operator as a dataset with a row for each term, and its table of indices as an attribute."""
    terms = operator._sorted_terms()
    if any(len(monomial) > _MOST_FACTORS for monomial, _ in terms):
        raise ValueError(f"TRIQS's format holds operators with at most {_MOST_FACTORS} factors in a term")
    table = _index_table(terms)
    rows = np.zeros(len(terms), _TERM)
    for k, (monomial, coefficient) in enumerate(terms):
        is_real = not isinstance(coefficient, complex)
        rows[k] = (is_real, coefficient.real, coefficient.imag, _codes(monomial, table))

    labels = _labels(table)
    dataset = group.create_dataset(key, data=rows)
    _write_string_table(dataset, labels)
    return dataset


def _index_table(terms: list[tuple[Monomial, complex]]) -> list[Indices]:
    """The distinct indices of the terms' factors, in the order of their first appearance."""
    table = []
    for monomial, _ in terms:
        for _, indices in monomial:
            if indices not in table:
                table.append(indices)
    return table


def _codes(monomial: Monomial, table: list[Indices]) -> list[int]:
    """The field `op_indices` of a term, as `_TERM` describes it."""
    codes = [0] * _MOST_FACTORS
    for k, (is_dagger, indices) in enumerate(monomial):
        number = table.index(indices) + 1
        codes[k] = number if is_dagger else -number
    return codes


def _label(index: int | str) -> bytes:
    """An index as TRIQS stores it: "s" and the string, or "i" and the integer."""
    prefix = "s" if isinstance(index, str) else "i"
    return f"{prefix}{index}".encode()


def _labels(table: list[Indices]) -> np.ndarray:
    """The table of indices as a rectangular array of labels. Short rows are padded with empty strings."""
    width = max(map(len, table), default=0)
    rows = []
    for indices in table:
        padding = [b""] * (width - len(indices))
        rows.append([_label(index) for index in indices] + padding)
    return np.array(rows, "S").reshape(len(table), width)


def _write_string_table(dataset: Any, labels: np.ndarray) -> None:
    """Attach the labels of the table of indices to an operator's dataset."""
    import h5py

    # TRIQS reads these as C strings of one fixed length, so each needs room for its final zero.
    dataset.attrs.create(_INDEX_TABLE, labels, dtype=h5py.string_dtype("utf-8", labels.itemsize + 1))


def _index_from(label: str) -> int | str:
    """The index that a stored label stands for: 0 for "i0", and "up" for "sup"."""
    return int(label[1:]) if label[0] == "i" else label[1:]


def _term_from(row: Any, table: list[Indices]) -> tuple[Monomial, complex]:
    """The monomial and the coefficient in a row of the type `_TERM`."""
    codes = [code for code in row["op_indices"].tolist() if code]
    monomial = tuple((code > 0, table[abs(code) - 1]) for code in codes)
    if int(row["is_real"]) & _FLAG_BYTE:
        return monomial, float(row["re"])
    return monomial, complex(row["re"], row["im"])


def read_operator(dataset: Any) -> Operator:
    """The Operator that `write_operator`, or TRIQS, has stored in this dataset."""
    table = []
    for labels in text(dataset.attrs[_INDEX_TABLE]):
        table.append(tuple(_index_from(label) for label in labels if label))
    return Operator._sum_of(_term_from(row, table) for row in dataset[()])
