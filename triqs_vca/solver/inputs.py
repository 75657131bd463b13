"""A solver's input Green's functions as an array-level problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from triqs_vca.bath.hybridization import Hybridization
from triqs_vca.bath.input.axes import from_imaginary_time, from_real_axis
from triqs_vca.bath.input.samples import Matsubara, checked_values, represent
from triqs_vca.bath.input.weiss import from_weiss_field
from triqs_vca.impurity.problem import Impurity
from triqs_vca.model.bosons import Bosons
from triqs_vca.model.nambu import Spinors, spin_down, spinor_modes
from triqs_vca.numerics.linalg import Array, Samples, block_slices, largest
from triqs_vca.solver.anomalous import nambu_matrices
from triqs_vca.solver.gf_arrays import is_filled, read
from triqs_vca.solver.operator_arrays import interaction_of, levels_of
from triqs_vca.solver.structure import Structure, sizes_of

INPUTS = ("G0_iw", "Delta_iw", "Delta_tau", "Delta_w")
"""The attributes of a solver that can hold the bath. A solve reads exactly one of them."""


@dataclass(frozen=True)
class Thresholds:
    """CT-HYB's thresholds for cleaning the impurity's levels, both energies.

    Attributes:
        off_diagonal: Off-diagonal elements below this magnitude are set to zero.
        imaginary: Imaginary parts below this magnitude are set to zero.
    """

    off_diagonal: float
    imaginary: float

    def __post_init__(self) -> None:
        if not (self.off_diagonal >= 0 and self.imaginary >= 0):
            raise ValueError("off_diag_threshold and imag_threshold must not be negative.")

    def dropped(self, levels: Array) -> Array:
        """Return the part of a level matrix that is to be removed."""
        is_off_diagonal = ~np.eye(len(levels), dtype=bool)
        is_small_element = (np.abs(levels) < self.off_diagonal) & is_off_diagonal
        small_imaginary_parts = np.where(np.abs(levels.imag) < self.imaginary, 1j * levels.imag, 0)
        return np.where(is_small_element, levels, small_imaginary_parts)


def choose_input(functions: Mapping[str, Any], delta_interface: bool, h_loc0: Any) -> str:
    """Return the name of the one input that holds the bath, and refuse inputs that compete.

    With `delta_interface`, a hybridization that is zero in all its forms is read from `Delta_iw`.
    """
    given = [name for name, function in functions.items() if function is not None and is_filled(function, name)]
    if not delta_interface:
        extra = [name for name in given if name != "G0_iw"]
        if h_loc0 is not None:
            extra.append("h_loc0")
        if extra:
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
    """Return a constant that adds to the levels, the bath, and any doubts, for one block of the input `source`.

    Only from the real axis is the constant split off here. A bath on Matsubara frequencies keeps its own; the one from
    a Weiss field is iw - 1/G0, and so contains all of the impurity's levels.
    """
    name = f"{source}[{block!r}]"
    match source:
        case "G0_iw":
            bath, doubts = from_weiss_field(points, values, name)
        case "Delta_iw":
            bath = Matsubara(points, checked_values(values, len(points), name))
            doubts = []
        case "Delta_tau":
            bath, doubts = from_imaginary_time(points, values, beta, len(w), name)
        case _:
            return from_real_axis(points, values, name)
    return 0.0, bath, doubts


def _hidden_levels(bath: Hybridization | Matsubara) -> Array | float:
    """Return the constant inside a sampled bath. That of a 1 x 1 bath is not sought: no threshold can act on it."""
    if not isinstance(bath, Matsubara) or bath.size == 1:
        return 0.0
    thin = bath.thinned()
    constant, _ = represent(thin.w, thin.values, thin.noise)
    return constant


class _Baths(NamedTuple):
    """What the input function contributes to a problem with N spin-orbitals.

    Attributes:
        by_block: The bath of each block, or with an anomalous input of each Nambu matrix.
        offsets: The constants that were split off the baths, and add to the levels. Shape (N, N).
        hidden: The constants that remain inside sampled baths. Only the thresholds need them, so this is zero
            unless a threshold is set. Shape (N, N).
        doubts: The texts of warnings about the input.
    """

    by_block: dict[str, Any]
    offsets: Array
    hidden: Array
    doubts: list[str]


def _read_baths(
    source: str, function: Any, anomalous: Any, sizes: dict[str, int], beta: float, w: Array, thresholds: Thresholds
) -> _Baths:
    """Turn each block of the input `source` into a bath. With `anomalous`, the blocks are Nambu matrices."""
    points, data = read(function, source, sizes, beta)
    if anomalous is None:
        block_modes = {block: np.r_[place] for block, place in block_slices(sizes).items()}
    else:
        data = nambu_matrices(source, points, data, anomalous, sizes, beta)
        block_modes = {block: modes.ravel() for block, modes in spinor_modes(sizes).items()}

    size = sum(sizes.values())
    baths = {}
    offsets = np.zeros((size, size), complex)
    hidden = np.zeros((size, size), complex)
    doubts = []
    for block, modes in block_modes.items():
        offset, bath, block_doubts = _bath(source, points, data[block], block, beta, w)
        baths[block] = bath
        offsets[np.ix_(modes, modes)] = offset
        doubts += block_doubts
        if thresholds.off_diagonal or thresholds.imaginary:
            hidden[np.ix_(modes, modes)] = _hidden_levels(bath)

    if anomalous is not None:
        # In a Nambu matrix spin down stands for holes, but the levels are those of electrons.
        hidden = Spinors(spin_down(sizes)).moment(hidden)
    return _Baths(baths, offsets, hidden, doubts)


def _superconducting_levels(
    levels: Array, pair_potentials: dict[str, Array], sizes: dict[str, int]
) -> dict[str, Array]:
    """Return the levels by block, followed by the anomalous blocks. The matrix must have nothing between its blocks."""
    blocks = {block: levels[place, place] for block, place in block_slices(sizes).items()}
    if largest(levels - block_diag(*blocks.values())):
        raise ValueError("With superconducting=True, h_loc0 must not hop between blocks of gf_struct or flip a spin.")
    return blocks | pair_potentials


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
    bosons: Bosons | tuple[()] = (),
) -> tuple[Impurity, list[str]]:
    """Return the impurity problem that a solver's inputs pose, and any doubts about them.

    Args:
        source: The name of the input that holds the bath, one of `INPUTS`.
        function: That input: a BlockGf, or a pair (points, dict of arrays).
        structure: The labels of each block's orbitals.
        beta: The solver's inverse temperature.
        w: The solver's positive Matsubara frequencies.
        h_int: The interaction, an Operator.
        h_loc0: The levels, or None if they are in the Weiss field.
        thresholds: What to drop from the levels.
        thermal: Whether the temperature is 1/beta, not zero.
        superconducting: Whether `h_int` and `h_loc0` may have pairing terms.
        anomalous: The function that completes the input to a Nambu matrix, or None if that is zero.
        bosons: Those of the retarded interaction.
    """
    sizes = sizes_of(structure)
    interaction = interaction_of(h_int, structure, pairing=superconducting)
    scale = max(largest(interaction.tensor), w[0])
    levels, pair_potentials, constant = levels_of(0 if h_loc0 is None else h_loc0, structure, scale, superconducting)
    baths = _read_baths(source, function, anomalous, sizes, beta, w, thresholds)
    interaction = replace(interaction, constant=interaction.constant + constant, bosons=bosons)

    levels = levels + 0j
    levels += baths.offsets
    # The thresholds judge the whole level matrix. What they drop of its hidden part is cancelled in the explicit one.
    levels -= thresholds.dropped(levels + baths.hidden)

    problem = Impurity(
        _superconducting_levels(levels, pair_potentials, sizes) if superconducting else levels,
        baths.by_block,
        interaction,
        mesh=w,
        temperature=1 / beta if thermal else 0.0,
        superconducting=superconducting,
    )
    return problem, baths.doubts
