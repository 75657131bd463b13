"""Archives in which a script has stored a solver's functions one by one, such as "G0_iw-3" and "G_tau-3"."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from triqs_vca.compat.subset.archive import format_of
from triqs_vca.finished.calculation import Calculation
from triqs_vca.finished.hdf5_nodes import Entry, groups_in, listing, stored
from triqs_vca.finished.measured_green import first_measured
from triqs_vca.finished.native import blocks_of, native_function, native_operator
from triqs_vca.finished.numbering import impurity_and_iteration
from triqs_vca.frameworks.dcore_worker import interaction_operator
from triqs_vca.impurity import Interaction
from triqs_vca.model.spins import spin_blocks
from triqs_vca.solver.gf_arrays import mesh_of

_WEISS_FIELD = re.compile(r"G0(?:_iw)?(?P<suffix>(?:[-_]?\d+|[-_](?:it|imp)[-\w]*)?)")
"""The name of a Weiss field. The functions that belong to it have the same suffix."""

_GREEN = ("G_tau", "G_iw", "G", "G_l")
"""The names of the result, in the order of preference: the rawest form shows the noise best."""

_INTERACTION = ("h_int", "H_int")
"""The names of the interaction."""

InteractionFor = Callable[[Mapping[str, int]], Any]
"""Gives the interaction as an Operator, for blocks of the given sizes."""


def kanamori(sizes: Mapping[str, int], U: float, J: float) -> Any:
    """Return the rotationally invariant Kanamori interaction with U' = U - 2J, for blocks that name their spins."""
    pairs = spin_blocks(sizes)
    if not pairs:
        raise ValueError(f"The names of the blocks {list(sizes)} do not show the spins, so U and J do not say enough.")
    modes = [(pair[spin], orbital) for spin in (0, 1) for pair in pairs for orbital in range(sizes[pair[spin]])]
    return interaction_operator(Interaction.kanamori(len(modes) // 2, U, J).U, modes)


def _stored_interaction(group: Any, suffix: str) -> Any:
    """Return the interaction that is stored beside a Weiss field, or in a group that encloses it; or None."""
    names = [name + ending for ending in (suffix, "") for name in _INTERACTION]
    h_int = stored(group, *names)
    if h_int is not None:
        return native_operator(h_int, "h_int")
    return None if group.name == "/" else _stored_interaction(group.parent, suffix)


def _calculation(group: Any, name: str, suffix: str, interaction_for: InteractionFor | None) -> Calculation:
    """Return the calculation whose Weiss field has this `name` in the group."""
    G0_iw = native_function(stored(group, name), name)
    h_int = _stored_interaction(group, suffix)
    if h_int is not None and interaction_for is not None:
        raise ValueError("The archive has the interaction, so none may be given.")
    if h_int is None:
        if interaction_for is None:
            raise ValueError(
                f"Found the Weiss field, but no interaction. The group has {listing(group)}. Give --U, and --J for "
                "Kanamori's interaction; or store the Operator beside it as h_int; or store the whole solver."
            )
        h_int = interaction_for({block: values.shape[-1] for block, values in blocks_of(G0_iw).items()})

    n_iw = len(mesh_of(G0_iw)) // 2
    green = first_measured({form + suffix: stored(group, form + suffix) for form in _GREEN}, n_iw)
    error_bars = stored(group, f"{green.name}_error") if green and green.name.startswith("G_iw") else None
    if green is not None and error_bars is not None:
        errors = {block: np.abs(values[n_iw:]).max(axis=(1, 2)) for block, values in blocks_of(error_bars).items()}
        green = replace(green, stated_error=errors)
    return Calculation.of_weiss_field("stored G", G0_iw, h_int, green)


def loose_entries(root: Any, interaction_for: InteractionFor | None) -> Iterator[Entry]:
    """Yield each Weiss field in or below a group. `interaction_for` supplies what the archive lacks."""
    for group in groups_in(root):
        for name in group:
            match = _WEISS_FIELD.fullmatch(name)
            if match and group.get(name) is not None and format_of(group[name]) == "BlockGf":
                folder = group.name.lstrip("/")
                impurity, iteration = impurity_and_iteration(f"{folder}/iw{match['suffix']}")
                load = partial(_calculation, group, name, match["suffix"], interaction_for)
                yield Entry(f"{folder}/{name}".lstrip("/"), impurity, iteration, load)
