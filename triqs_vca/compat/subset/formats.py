"""How values are laid out in TRIQS's HDF5 files: the registry of classes, and the datasets."""

from __future__ import annotations

from typing import Any

import numpy as np

from triqs_vca.compat.subset.block2_gf import Block2Gf
from triqs_vca.compat.subset.block_gf import BlockGf
from triqs_vca.compat.subset.gf import Gf
from triqs_vca.compat.subset.mesh_product import MeshProduct
from triqs_vca.compat.subset.meshes import MeshImFreq, MeshImTime, MeshLegendre, MeshReFreq
from triqs_vca.compat.subset.operators import Factor, Operator

CLASSES: dict[str, Any] = {
    cls.__name__: cls for cls in (Gf, BlockGf, Block2Gf, MeshImFreq, MeshImTime, MeshLegendre, MeshReFreq, MeshProduct)
}
CONTAINERS: dict[type, str] = {list: "List", tuple: "Tuple", dict: "Dict"}

# A term of an operator. A factor is its position in the table of indices plus one, negated for annihilators.
_MOST_FACTORS = 4
_TERM = np.dtype([("is_real", "i4"), ("re", "f8"), ("im", "f8"), ("op_indices", "i8", (_MOST_FACTORS,))], align=True)
_INDEX_TABLE = "fundamental_operator_set"


def format_name(cls: type) -> str:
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
        stored = np.ascontiguousarray(stored).view(np.result_type(stored, np.complex64))[..., 0]
    return stored if stored.ndim else stored.item()


def write_operator(group: Any, key: str, operator: Operator) -> Any:
    terms = operator._sorted_terms()
    if any(len(monomial) > _MOST_FACTORS for monomial, _ in terms):
        raise ValueError(f"TRIQS's format holds operators with at most {_MOST_FACTORS} factors in a term")
    table = list(dict.fromkeys(indices for monomial, _ in terms for _, indices in monomial))
    rows = np.zeros(len(terms), _TERM)
    for k, (monomial, x) in enumerate(terms):
        codes = [(table.index(indices) + 1) * (1 if is_dagger else -1) for is_dagger, indices in monomial]
        rows[k] = (not isinstance(x, complex), x.real, x.imag, codes + [0] * (_MOST_FACTORS - len(codes)))

    width = max(map(len, table), default=0)
    labels = [
        [f"{'s' if isinstance(index, str) else 'i'}{index}".encode() for index in indices]
        + [b""] * (width - len(indices))
        for indices in table
    ]
    dataset = group.create_dataset(key, data=rows)
    _write_string_table(dataset, np.array(labels, "S").reshape(len(table), width))
    return dataset


def _write_string_table(dataset: Any, labels: np.ndarray) -> None:
    import h5py

    # TRIQS reads these as C strings of one fixed length, so each needs room for its final zero.
    dataset.attrs.create(_INDEX_TABLE, labels, dtype=h5py.string_dtype("utf-8", labels.itemsize + 1))


def read_operator(dataset: Any) -> Operator:
    table = [
        tuple(int(label[1:]) if label[0] == "i" else label[1:] for label in labels if label)
        for labels in text(dataset.attrs[_INDEX_TABLE])
    ]

    def factor(code: int) -> Factor:
        return code > 0, table[abs(code) - 1]

    def coefficient(row: Any) -> complex:
        # TRIQS writes a one-byte flag into a four-byte field, and leaves the other bytes undefined.
        return float(row["re"]) if int(row["is_real"]) & 0xFF else complex(row["re"], row["im"])

    return Operator._sum_of(
        (tuple(factor(code) for code in row["op_indices"].tolist() if code), coefficient(row)) for row in dataset[()]
    )
