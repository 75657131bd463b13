"""The anomalous functions of `VCASolver(superconducting=True)`, and the Nambu matrices that they are part of."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from triqs_vca.bath.input.samples import checked_values
from triqs_vca.model.nambu import paired_blocks
from triqs_vca.numerics.linalg import Array, Samples, dagger, largest
from triqs_vca.solver.gf_arrays import data_of, read

INPUTS = {"G0_iw": "G0_an_iw", "Delta_iw": "Delta_an_iw"}
"""The anomalous input that belongs to each normal one."""

ON_MATSUBARA_AXIS = (*INPUTS.values(), "G_an_iw", "Sigma_an_iw")
ON_REAL_AXIS = ("G_an_w", "Sigma_an_w")


def needs_flag(name: str) -> str:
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
    return {name: sizes[up] for name, (up, _) in paired_blocks(sizes).items()}


def anomalous_input(attributes: Mapping[str, Any], source: str) -> Any:
    """Return the anomalous function that goes with the input `source`, or None if it is zero."""
    present = [name for name in INPUTS.values() if attributes.get(name) is not None]
    if present and not attributes.get("superconducting"):
        raise ValueError(needs_flag(present[0]))
    given = [name for name in present if any(values.any() for values in data_of(attributes[name], name).values())]
    for normal, name in INPUTS.items():
        if name in given and normal != source:
            raise ValueError(f"{name} is filled, which goes with {normal}; but the input here is {source}.")
    return attributes[given[0]] if given else None


def nambu_matrices(
    source: str, w: Array, normal: Mapping[str, Array], anomalous: Any, sizes: Mapping[str, int], beta: float
) -> dict[str, Samples]:
    """Return [[X_up(iw), F(iw)], [F(-iw)^dagger, -conj X_down(iw)]] for each anomalous block, where X is `normal`."""
    name = INPUTS[source]
    points, F = read(anomalous, name, anomalous_sizes(sizes), beta)
    if points.shape != w.shape or largest(points - w) > 1e-9 * largest(w):
        raise ValueError(f"{name} and {source} are on different meshes; they must share one.")
    opposite = np.argsort(-w)[np.argsort(np.argsort(w))]
    if largest(w[opposite] + w) > 1e-9 * largest(w):
        raise ValueError(f"The mesh of {name} must hold -w with each w: the Nambu matrix at iw needs both values.")
    matrices = {}
    for block, spins in paired_blocks(sizes).items():
        up, down = (checked_values(normal[spin], len(w), f"{source}[{spin!r}]") for spin in spins)
        pairing = checked_values(F[block], len(w), f"{name}[{block!r}]")
        if source == "G0_iw" and not (up.any() and down.any()):
            raise ValueError(f"{name} is filled, but G0_iw was not, in one of the blocks {spins}.")
        matrices[block] = np.block([[up, pairing], [dagger(pairing[opposite]), -down.conj()]])
    return matrices
