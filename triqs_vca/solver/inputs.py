"""A solver's input Green's functions as an array-level problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from triqs_vca.bath.hybridization import Hybridization
from triqs_vca.bath.input.axes import from_imaginary_time, from_real_axis
from triqs_vca.bath.input.samples import Matsubara, checked_values, represent
from triqs_vca.bath.input.weiss import from_weiss_field
from triqs_vca.impurity.problem import Impurity
from triqs_vca.model.nambu import Spinors, spin_down, spinor_modes
from triqs_vca.numerics.linalg import Array, Samples, block_slices, largest
from triqs_vca.solver.anomalous import nambu_matrices
from triqs_vca.solver.gf_arrays import data_of, read
from triqs_vca.solver.operator_arrays import interaction_of, levels_of
from triqs_vca.solver.structure import Structure, sizes_of

INPUTS = ("G0_iw", "Delta_iw", "Delta_tau", "Delta_w")


@dataclass(frozen=True)
class Thresholds:
    """CT-HYB's: smaller off-diagonal elements, and smaller imaginary parts, of the levels are set to zero."""

    off_diagonal: float
    imaginary: float

    def __post_init__(self) -> None:
        if not (self.off_diagonal >= 0 and self.imaginary >= 0):
            raise ValueError("off_diag_threshold and imag_threshold must not be negative.")

    def dropped(self, levels: Array) -> Array:
        """Return the part of a level matrix that is to be removed."""
        small = (np.abs(levels) < self.off_diagonal) & ~np.eye(len(levels), dtype=bool)
        return np.where(small, levels, 1j * levels.imag * (np.abs(levels.imag) < self.imaginary))


def choose_input(functions: Mapping[str, Any], delta_interface: bool, h_loc0: Any) -> str:
    """Return the name of the one input that holds the bath."""
    given = [name for name, f in functions.items() if f is not None and any(v.any() for v in data_of(f, name).values())]
    if not delta_interface:
        if extra := [name for name in given if name != "G0_iw"] + ["h_loc0"] * (h_loc0 is not None):
            raise ValueError(
                f"{' and '.join(extra)} would compete with G0_iw, which holds both the levels and the bath. "
                "To give those separately, construct the solver with delta_interface=True."
            )
        return "G0_iw"
    if "G0_iw" in given:
        raise ValueError(
            "G0_iw is filled, but with delta_interface=True the input is h_loc0 "
            "and one of Delta_iw, Delta_tau, Delta_w."
        )
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} are filled and compete; keep one, and clear the rest with .zero().")
    if h_loc0 is None:
        raise ValueError("With delta_interface=True, solve() needs the levels as h_loc0; Operator() sets them to zero.")
    return given[0] if given else "Delta_iw"


def _bath(
    source: str, points: Array, values: Samples, block: str, beta: float, w: Array
) -> tuple[Any, Hybridization | Matsubara, list[str]]:
    """Return a constant, the bath and any doubts for one block of the input."""
    name = f"{source}[{block!r}]"
    match source:
        case "G0_iw":
            return 0.0, *from_weiss_field(points, values, name)
        case "Delta_iw":
            return 0.0, Matsubara(points, checked_values(values, len(points), name)), []
        case "Delta_tau":
            return 0.0, *from_imaginary_time(points, values, beta, len(w), name)
        case _:
            return from_real_axis(points, values, name)


def _hidden_levels(bath: Hybridization | Matsubara) -> Array | float:
    """Return the constant inside a sampled bath, if it has off-diagonal elements at all."""
    if not isinstance(bath, Matsubara) or bath.size == 1:
        return 0.0
    thin = bath.thinned()
    return represent(thin.w, thin.values, thin.noise)[0]


def build_problem(
    source: str,
    function: Any,
    structure: Structure,
    beta: float,
    w: Array,
    h_int: Any,
    h_loc0: Any,
    thresholds: Thresholds,
    thermal: bool,
    superconducting: bool = False,
    anomalous: Any = None,
) -> tuple[Impurity, list[str]]:
    """Return the problem that the input `source` poses on the positive frequencies w, and any doubts.

    `anomalous` is the function that completes it to a Nambu matrix, unless that is zero.
    """
    sizes, interaction = sizes_of(structure), interaction_of(h_int, structure, pairing=superconducting)
    scale = max(largest(interaction.tensor), w[0])
    levels, potentials, constant = levels_of(0 if h_loc0 is None else h_loc0, structure, scale, superconducting)
    points, data = read(function, source, sizes, beta)
    levels, hidden, baths, doubts = levels + 0j, np.zeros(levels.shape, complex), {}, []
    places = {block: np.r_[place] for block, place in block_slices(sizes).items()}
    if anomalous is not None:
        data = nambu_matrices(source, points, data, anomalous, sizes, beta)
        places = {block: modes.ravel() for block, modes in spinor_modes(sizes).items()}
    for block, modes in places.items():
        offset, baths[block], new = _bath(source, points, data[block], block, beta, w)
        levels[np.ix_(modes, modes)] += offset
        doubts += new
        if thresholds.off_diagonal or thresholds.imaginary:
            hidden[np.ix_(modes, modes)] = _hidden_levels(baths[block])
    interaction = replace(interaction, constant=interaction.constant + constant)
    levels -= thresholds.dropped(levels + (hidden if anomalous is None else Spinors(spin_down(sizes)).moment(hidden)))
    named = {block: levels[place, place] for block, place in block_slices(sizes).items()} | potentials
    if superconducting and largest(levels - block_diag(*(named[block] for block in sizes))):
        raise ValueError("With superconducting=True, h_loc0 must not hop between blocks of gf_struct or flip a spin.")
    given = named if superconducting else levels
    return Impurity(
        given, baths, interaction, mesh=w, temperature=thermal / beta, superconducting=superconducting
    ), doubts
