"""The anomalous functions of `VCASolver(superconducting=True)`, and the Nambu matrices that they are part of."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from triqs_vca.bath.input.samples import checked_values
from triqs_vca.compat import BlockGf, interpolated_dlr
from triqs_vca.model.nambu import paired_blocks
from triqs_vca.numerics.linalg import Array, Samples, dagger, largest
from triqs_vca.solver.gf_arrays import is_filled, mesh_of, read

INPUTS = {"G0_iw": "G0_an_iw", "Delta_iw": "Delta_an_iw"}
"""The anomalous input that belongs to each normal one."""

ON_MATSUBARA_AXIS = (*INPUTS.values(), "G_an_iw", "Sigma_an_iw")
"""The anomalous inputs and outputs that a superconducting solver has from its construction."""

ON_REAL_AXIS = ("G_an_w", "Sigma_an_w")
"""The anomalous outputs that are computed when first read."""

_SAME_FREQUENCY = 1e-9
"""Two frequencies are equal up to round-off if they differ by less than this share of the mesh's highest one."""


def needs_flag(name: str) -> str:
    """Return the message for a script that uses the anomalous function `name` in a normal solver."""
    return f"{name} exists only in a solver that was constructed with superconducting=True."


class Absent:
    """Stands for an anomalous function in a solver that has none, and says how to get it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, solver: object, owner: type) -> Any:
        if solver is None:
            return self
        raise AttributeError(needs_flag(self.name))


def anomalous_sizes(sizes: Mapping[str, int]) -> dict[str, int]:
    """Return the size of each anomalous block, such as "up_down". It equals the size of either spin block."""
    return {name: sizes[up] for name, (up, _) in paired_blocks(sizes).items()}


def anomalous_input(attributes: Mapping[str, Any], source: str) -> Any:
    """Return the anomalous function that goes with the input `source`, or None if it is zero."""
    present = [name for name in INPUTS.values() if attributes.get(name) is not None]
    if present and not attributes.get("superconducting"):
        raise ValueError(needs_flag(present[0]))
    given = [name for name in present if is_filled(attributes[name], name)]
    for normal, name in INPUTS.items():
        if name in given and normal != source:
            raise ValueError(f"{name} is filled, which goes with {normal}; but the input here is {source}.")
    return attributes[given[0]] if given else None


def _opposite_points(w: Array, name: str) -> Array:
    """Return for each frequency w the position of -w on the mesh of the input `name`, which need not be sorted."""
    rank = np.argsort(np.argsort(w))
    descending = np.argsort(-w)
    opposite = descending[rank]  # The k-th lowest frequency is opposite to the k-th highest.
    if largest(w[opposite] + w) > _SAME_FREQUENCY * largest(w):
        raise ValueError(f"The mesh of {name} must hold -w with each w: the Nambu matrix at iw needs both values.")
    return opposite


def _at_opposite_points(function: Any, block: str, values: Samples, w: Array, name: str, beta: float) -> Samples:
    """Return a block of the input `name` at -w, given its `values` at w.

    A DLR mesh need not hold -w with each w, but its values determine the function at every Matsubara frequency.
    """
    if isinstance(function, BlockGf) and "DLR" in type(mesh_of(function)).__name__:
        indices = np.rint((-w * beta / np.pi - 1) / 2)
        return interpolated_dlr(function[block], indices).reshape(values.shape)
    return values[_opposite_points(w, name)]


def nambu_matrices(
    source: str, w: Array, normal: Mapping[str, Array], anomalous: Any, sizes: Mapping[str, int], beta: float
) -> dict[str, Samples]:
    """Return the Nambu matrix on (d_up, d_down^dagger) for each anomalous block, at the frequencies w.

    It is [[X_up(iw), F(iw)], [F(-iw)^dagger, -conj X_down(iw)]]. X is the Weiss field or the hybridization, as `source`
    says, and has the values `normal`. F is its anomalous partner, the input function `anomalous`.
    """
    name = INPUTS[source]
    points, F = read(anomalous, name, anomalous_sizes(sizes), beta)
    if points.shape != w.shape or largest(points - w) > _SAME_FREQUENCY * largest(w):
        raise ValueError(f"{name} and {source} are on different meshes; they must share one.")

    matrices = {}
    for block, spins in paired_blocks(sizes).items():
        up_name, down_name = spins
        up = checked_values(normal[up_name], len(w), f"{source}[{up_name!r}]")
        down = checked_values(normal[down_name], len(w), f"{source}[{down_name!r}]")
        pairing = checked_values(F[block], len(w), f"{name}[{block!r}]")
        if source == "G0_iw" and not (up.any() and down.any()):
            raise ValueError(f"{name} is filled, but G0_iw was not, in one of the blocks {spins}.")
        opposite = _at_opposite_points(anomalous, block, pairing, w, name, beta)
        matrices[block] = np.block([[up, pairing], [dagger(opposite), -down.conj()]])
    return matrices
