"""What is varied, from where, and how far."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from triqs_vca.impurity.model import Model
from triqs_vca.impurity.options import Options
from triqs_vca.impurity.spins import pairs_by_interaction
from triqs_vca.symmetry import own_mirror
from triqs_vca.variational.parameters import HOPPINGS, Family, Shifts, choose_parameters
from triqs_vca.variational.search import Landscape

_REACH = 12.0
"""A search that gets this far is running to a decoupled or frozen impurity, where Omega is trivially flat."""

_FIT_REACH = 1.5
"""A fit starts close to the physical bath, so a stationary point beyond this is a spurious one."""


def varied_names(model: Model, options: Options) -> tuple[str, ...]:
    """Return the caller's choice, or the default. Symmetry may still fix some of these at zero."""
    if options.vary is not None or options.method == "cpt":
        return tuple(options.vary or ())
    if options.reference == "fit":
        return (
            ("V", "eps_f") if options.method == "omega" else ("eps_f",)
        )  # A self-consistent V spoils the Kondo scale.
    # The paper's choices: away from particle-hole symmetry, the chain may have no stationary V.
    if own_mirror(np.arange(len(model.modes)), model.symmetries):
        return ("V",)
    return ("eps_f", "eps_s") if options.method == "omega" else ("eps_f",)


def _start(model: Model, family: Family, given: Mapping[str, Any], varied: tuple[str, ...]) -> Shifts:
    """Return the caller's shifts by channel."""
    first = model.modes[[modes[0] for modes in model.channels]]
    shifts = {name: x[first] if np.ndim(x) else np.full(len(first), x) for name, x in given.items()}
    for name in set(HOPPINGS) & set(shifts) & set(varied):
        for shift, hopping in zip(shifts[name], (getattr(chain, name) for chain in family.chains)):
            if 0 < hopping <= -shift:
                raise ValueError(
                    f"shifts[{name!r}] starts the search at {name} = {hopping + shift:.3g}; it must be positive."
                )
    # B_x = 0 is stationary by symmetry even where it is a maximum, so the search begins beside it.
    if "B_x" in varied and not np.any(shifts.get("B_x", 0)):
        shifts["B_x"] = np.full(len(first), max(chain.V for chain in family.chains) / 4)
    return shifts


def landscape_for(model: Model, family: Family, options: Options, exact: bool) -> Landscape:
    """Return the space of the search. It is a point if the reference is `exact` or nothing interacts."""
    names = () if exact or not model.interaction.any() else varied_names(model, options)
    start, tied = _start(model, family, options.shifts, names), None
    if options.reference == "fit":
        # A fit errs differently for each orbital. But the two spins share their shifts:
        # Omega is nearly flat along a field, and a stationary one spoils the susceptibility.
        tied = model.equals.copy()
        for pair in pairs_by_interaction(model.interaction):
            tied[tuple(family.channel_of[list(pair)])] = True
    by_default = (options.reference, options.method, options.vary) == ("fit", "omega", None) and not start
    parameters = choose_parameters(family, names, start, tied)
    return Landscape(model.physical, family, start, parameters, _FIT_REACH if by_default else _REACH)
