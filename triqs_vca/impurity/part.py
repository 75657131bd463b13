"""The method's outline, for one independent part of a problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from triqs_vca.cluster import Cluster
from triqs_vca.impurity.kondo_fit import Fitted, fit_to_kondo_scale
from triqs_vca.impurity.limits import DEFAULT_MODES, check_memory
from triqs_vca.impurity.model import Model
from triqs_vca.impurity.options import Options
from triqs_vca.impurity.references import own_chain, whole_bath
from triqs_vca.impurity.spins import pairs_by_interaction
from triqs_vca.linalg import Array
from triqs_vca.symmetry import own_mirror
from triqs_vca.variational.conditions import Point, SelfConsistent, Stationary
from triqs_vca.variational.parameters import HOPPINGS, Family, Shifts, choose_parameters
from triqs_vca.variational.search import Landscape, newton

_CHAIN_REACH = 12.0
"""A search that gets this far is running to a decoupled or frozen impurity, where Omega is trivially flat."""

_FIT_REACH = 1.5
"""A fit starts close to the physical bath, so a stationary point beyond this is a spurious one."""

_DEPTH = 60
"""Lanczos vectors kept for the real axis. At a broadening of U/16 the spectrum has then converged to 0.2%."""

_DEPTH_IF_SMALL = 200
"""The same for a chain of up to `_SMALL` spin-orbitals, where more cost little."""

_SMALL = 20

_DEPTH_IF_EXACT = 600
"""The same for a cluster that holds the whole bath, whose single levels are physical."""


@dataclass(frozen=True, eq=False)
class Memory:
    """What the next, similar problem can start from.

    Attributes:
        form: Must be equal for the rest to apply.
    """

    form: tuple[Any, ...]
    fitted: Fitted | None
    x: Array
    curvature: Array


@dataclass(frozen=True, eq=False)
class Part:
    """A solved model. If the search failed, `point` is where it started."""

    model: Model
    point: Point
    varied: tuple[str, ...]
    converged: bool
    exact: bool
    memory: Memory


def _default_vary(model: Model, options: Options) -> tuple[str, ...]:
    if options.method == "cpt":
        return ()
    symmetric = own_mirror(np.arange(len(model.modes)), model.symmetries) is not None
    if (
        options.reference == "chain"
    ):  # The paper's choice: away from symmetry, Omega may have no stationary V.
        return ("V",) if symmetric else ("eps_f", "eps_s") if options.method == "omega" else ("eps_f",)
    return ("V", "eps_f")


def _given_shifts(model: Model, family: Family, given: Mapping[str, Any], varied: tuple[str, ...]) -> Shifts:
    """Return the caller's shifts by channel."""
    first = model.modes[[modes[0] for modes in model.channels]]
    shifts = {
        name: value[first] if np.ndim(value) else np.full(len(first), value) for name, value in given.items()
    }
    for name in set(HOPPINGS) & set(shifts) & set(varied):
        for shift, hopping in zip(shifts[name], (getattr(chain, name) for chain in family.chains)):
            if 0 < hopping <= -shift:
                raise ValueError(
                    f"shifts[{name!r}] = {shift:.6g} starts the search at {name} = {hopping + shift:.3g}; it must be positive."
                )
    return shifts


def _form(model: Model, n_bath: int, options: Options) -> tuple[Any, ...]:
    channels = [
        (tuple(modes), model.metallic_rank(k), model.mirror(k) is None)
        for k, modes in enumerate(model.channels)
    ]
    symmetries = [(tuple(s.image), s.mirror) for s in model.symmetries]
    given = {name: np.asarray(value).tolist() for name, value in options.shifts.items()}
    return n_bath, options.reference, options.method, options.vary, given, channels, symmetries


def _landscape(model: Model, family: Family, options: Options, names: tuple[str, ...]) -> Landscape:
    start = _given_shifts(model, family, options.shifts, names)
    if (
        "B_x" in names and "B_x" not in start
    ):  # B_x = 0 is stationary by symmetry, so the search begins beside it.
        start = {**start, "B_x": np.full(len(model.channels), max(chain.V for chain in family.chains) / 4)}
    if options.reference == "chain":
        return Landscape(
            model.physical, family, start, choose_parameters(family, names, start, None), _CHAIN_REACH
        )
    # A fit errs differently for each orbital. But the two spins share their shifts:
    # Omega is nearly flat along a field, and a stationary one spoils the susceptibility.
    tied = model.equals.copy()
    for pair in pairs_by_interaction(model.interaction):
        tied[tuple(family.channel_of[list(pair)])] = True
    reach = _FIT_REACH if options.vary is None and options.method == "omega" and not start else _CHAIN_REACH
    return Landscape(model.physical, family, start, choose_parameters(family, names, start, tied), reach)


def solve_part(
    model: Model,
    n_bath: int,
    options: Options,
    lowest_wanted: float,
    before: Memory | None,
    report: Callable[[str], None],
) -> Part:
    """Build the reference, find its parameters, and solve it once more for the real axis."""
    size = len(model.modes)
    family = whole_bath(model, max(n_bath * size, DEFAULT_MODES - size if options.n_bath is None else 0))
    check_memory(model, n_bath, family, options.flips_spin)
    form = _form(model, n_bath, options)
    before = before if before is not None and before.form == form else None
    cluster: Cluster | None = None
    fitted = None
    exact = family is not None and not any(np.any(shift) for shift in options.shifts.values())
    if family is None and (options.reference == "chain" or n_bath == 0):
        family = own_chain(model, n_bath)
    elif family is None:
        family, cluster, fitted = fit_to_kondo_scale(
            model, n_bath, lowest_wanted, before.fitted if before else None, report
        )

    names = _default_vary(model, options) if options.vary is None else tuple(options.vary)
    landscape = _landscape(model, family, options, () if exact or not model.interaction.any() else names)
    small_chain = fitted is None and size * (n_bath + 1) <= _SMALL
    parameters, depth = landscape.parameters, _DEPTH_IF_EXACT if exact else _DEPTH_IF_SMALL if small_chain else _DEPTH
    origin, flat = np.zeros(len(parameters)), np.zeros((len(parameters),) * 2)
    descending = np.array([p.name in ("V", "B_x") and options.method == "omega" for p in parameters], bool)
    attempts = (
        [(before.x, before.curvature)]
        if before is not None and len(before.x) == len(origin) and before.x.any()
        else []
    )
    for x, curvature in [*attempts, (origin, flat)] if parameters else []:
        stationary = Stationary(curvature)
        condition = (
            stationary if options.method == "omega" else SelfConsistent(model.physical, family, parameters)
        )
        point = landscape.at(x, cluster, search=cluster is None)
        for _ in range(
            3
        ):  # Newton follows the ground state's sector; if that was wrong, it goes on from the right one.
            found, last = newton(landscape, condition, x, point, descending, report)
            if found is None:
                break
            x, point = found, landscape.at(found, last.embedding.cluster, depth=depth)
            if _same_sectors(point, last):
                return Part(model, point, names, True, exact, Memory(form, fitted, x, stationary.curvature))
    point = landscape.at(origin, cluster, depth=depth)
    return Part(model, point, names, not parameters, exact, Memory(form, fitted, origin, flat))


def _same_sectors(first: Point, second: Point) -> bool:
    sectors = [sorted(state.sector for state in point.embedding.cluster.states) for point in (first, second)]
    return sectors[0] == sectors[1]
