"""Which engine solves a subsystem and with how many bath sites, and whether that fits in memory."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from triqs_vca import machine, parallel
from triqs_vca.bath.chain import Chain
from triqs_vca.cluster import ENGINES, Cost, Engine, Request
from triqs_vca.linalg import chop, damping, largest
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.options import Options
from triqs_vca.poles import Poles
from triqs_vca.reference.chains import symmetric_chains, whole_bath
from triqs_vca.reference.shell_sizes import default_n_bath
from triqs_vca.variational.parameters import reference_at

_QUICK = 5.0
"""An explicit n_bath is solved exactly if one diagonalisation takes fewer seconds than this."""

_PATIENT = 20.0
"""At T > 0 a discrete bath is solved exactly if finding all states takes fewer seconds than this."""

_WORTH_A_LONG_BATH = 180.0
"""Two orbitals whose short bath fits poorly get a long one, if its estimate is below this many seconds."""

_TYPICAL_IF_LONG, _TYPICAL_IF_WARM = 17, 7
"""The sites of a long bath whose Kondo scale or temperature is a hundredth of the band, to estimate its cost."""

_MOST_THERMAL_ORBITALS = 3
"""With more, the iterative engine keeps too few states for any useful accuracy."""

_SOLVES_TO_FIT, _SOLVES_TO_SEARCH = 6, 8
"""How many times the cluster is typically solved to settle the fit, and to find the stationary point."""

_SOLVES_FOR_SPECTRA = 10
"""What the interleaved grids of a long bath cost, which are several and longer."""

_SHARE_IF_GAPPED = 0.3
"""In a gap a long bath ends, and a selection converges, after about this share of a metal's work."""

_WHOLE_MODES = 24
"""By default a discrete bath is taken whole if the cluster then has at most this many spin-orbitals."""

_POLES = 60
"""Excitations resolved on the real axis. At a broadening of U/16 the spectrum has then converged to 0.2%."""

_POLES_IF_SMALL, _SMALL = 200, 20
"""The same for a chain of up to `_SMALL` spin-orbitals, where more cost little."""

_POLES_IF_WHOLE = 600
"""The same for a cluster that holds the whole bath, whose single levels are physical."""


Costs = Callable[[str, int], Cost]
"""The cost of one solve, by the engine's name and the number of bath sites per orbital."""


@dataclass(frozen=True, eq=False)
class Plan:
    """How a subsystem is to be solved.

    Attributes:
        engine: The cluster solver.
        n_bath: The most bath sites per orbital.
        long: Whether the bath gets as many sites as the problem needs; `n_bath` is then a guess.
        whole: The physical bath's chains, if the cluster holds all of them.
        exact: Whether the cluster is the physical system: it holds the whole bath, and nothing is shifted.
        gapped: Whether no channel has bath states at the Fermi level.
        request: What the engine is to deliver.
        cost: That of one solve of the cluster.
        longer: A slower plan with a long bath, which replaces this one if its few sites fit poorly.
    """

    engine: Engine
    n_bath: int
    long: bool
    whole: Sequence[Chain] | None
    exact: bool
    gapped: bool
    request: Request
    cost: Cost
    longer: "Plan | None" = None

    def seconds(self, options: Options) -> float:
        """Estimate the time of the whole solve on one core."""
        solves = 1.0 + _SOLVES_FOR_SPECTRA * (self.long and options.spectra)
        if self.gapped and (self.long or not self.engine.faithful_drafts) and not self.request.temperature:
            solves *= _SHARE_IF_GAPPED
        elif not self.exact and not self.long and self.engine.faithful_drafts:
            searched = options.method != "cpt" and not (self.gapped and options.reference == "fit")
            fitted = options.reference == "fit" and not (self.gapped or self.request.temperature)
            solves += (1 + _SOLVES_TO_FIT * fitted + _SOLVES_TO_SEARCH * searched) * (self.n_bath > 0)
        return float(solves * np.exp(min(self.cost.log_seconds, 100)))


def _one_site_each(system: Subsystem) -> list[Chain]:
    """Return a bath with the terms of any other: a site for each orbital that is coupled."""

    def make(channel: int) -> Chain:
        coupling = damping(system.channel_Delta(channel)[system.trusted].sum(axis=0))
        return Chain.of(Poles(np.zeros(len(coupling)), chop(coupling, 1e-9 * largest(coupling))), 1)

    return symmetric_chains(system, make)


def _costs(system: Subsystem, options: Options, chains: Sequence[Chain], request: Request) -> Costs:
    """Return the cost of one solve by the engine's name, and by how many times as large as `chains` the bath is."""
    outline = reference_at(system, chains, {"B_x": np.ones(1)} if options.flips_spin else {})
    sites = np.array([sum(map(len, chain.levels)) / chain.size for chain in chains])[system.channel_of]
    return cache(lambda engine, copies: ENGINES[engine].cost(outline, copies * sites, request))


def _gigabytes(log_bytes: float) -> str:
    exponent = log_bytes / np.log(10) - 9
    return f"{10**exponent:.3g} GB" if exponent < 100 else f"1e{exponent:.0f} GB"


def _log_available_bytes() -> float:
    return np.log(machine.memory() / parallel.ranks_sharing_memory())


def _fits(cost: Cost) -> bool:
    return cost.log_bytes <= _log_available_bytes()


def _check_memory(plan: Plan, cost: Costs) -> None:
    """Refuse a cluster that will not fit."""
    if not _fits(plan.cost):
        fitting = max(n for n in range(32) if not n or _fits(cost(plan.engine.name, n)))
        if np.isinf(plan.cost.log_bytes):
            raise ValueError(
                f"A cluster with n_bath={plan.n_bath} has more spin-orbitals than engine={plan.engine.name!r} can "
                f"hold. The largest that fits is n_bath={fitting}."
            )
        raise ValueError(
            f"A cluster with n_bath={plan.n_bath} needs about {_gigabytes(plan.cost.log_bytes)} of memory, but only "
            f"{_gigabytes(_log_available_bytes())} are available. The largest that fits is n_bath={fitting}."
        )


def _engine(system: Subsystem, options: Options, cost: Costs, whole_cost: Costs | None) -> str:
    """Return the engine's name. `whole_cost` is given for a discrete bath that is small enough to take as it is."""
    if options.engine != "auto":
        return options.engine
    if system.temperature:
        if options.n_bath == 0 or not system.coupled_orbitals:
            return "exact"
        if whole_cost is None and options.n_bath is None:
            return "iterative"
        exact, limit = (
            (whole_cost("exact", 1), _PATIENT) if whole_cost else (cost("exact", options.n_bath or 0), _QUICK)
        )
        return "exact" if exact.log_seconds < np.log(limit) and _fits(exact) else "iterative"
    if options.reference == "chain" or whole_cost or not (system.interaction.any() or system.pair):
        return "exact"
    if options.n_bath is not None and cost("exact", options.n_bath).log_seconds < np.log(_QUICK):
        return "exact"
    # Shifts, and the self-consistent scheme, belong to a short bath: a long one leaves nothing to vary.
    if options.n_bath is None and (options.method == "sc" or options.vary or options.shifts):
        return "exact"
    return "selected" if system.coupled_orbitals > 1 else "iterative"


def _check_temperature(system: Subsystem, plan: Plan) -> None:
    """Refuse what no engine can do at T > 0."""
    if not system.temperature or not system.interaction.any():
        return
    if np.isinf(plan.cost.log_seconds):
        raise ValueError(f"engine={plan.engine.name!r} works at zero temperature only. Leave the engine to 'auto'.")
    if plan.engine.truncates and not plan.whole and system.coupled_orbitals > _MOST_THERMAL_ORBITALS:
        raise ValueError(
            f"No engine can solve {system.coupled_orbitals} coupled orbitals with a continuous bath at T > 0: the "
            f"iterative one holds at most {_MOST_THERMAL_ORBITALS}, and the selected one finds ground states only. "
            "Solve at T = 0, which is the default."
        )


def _longer(system: Subsystem, options: Options) -> Plan | None:
    """Return the plan with a long bath that "auto" may turn to. Whoever lowers `effort` wants speed, and gets none."""
    if (options.engine, options.n_bath, system.coupled_orbitals) != ("auto", None, 2) or options.effort < 1:
        return None
    usual = _costs(system, options, _one_site_each(system), Request())("iterative", _TYPICAL_IF_LONG)
    if usual.log_seconds > np.log(_WORTH_A_LONG_BATH):
        return None
    with suppress(ValueError):  # It does not fit in memory, which grows as the square of the states kept.
        return make_plan(system, replace(options, engine="iterative", effort=options.effort**0.5))
    return None


def make_plan(system: Subsystem, options: Options) -> Plan:
    """Choose the engine, the size of the bath, and what to ask of the engine."""
    request = Request(temperature=system.temperature, pair=system.pair, effort=options.effort)
    cost = _costs(system, options, _one_site_each(system), request)
    whole = whole_bath(system, _WHOLE_MODES - system.size if options.n_bath is None else options.n_bath * system.size)
    whole_cost = _costs(system, options, whole, request) if whole else None
    engine = _engine(system, options, cost, whole_cost)
    long = engine == "iterative" and options.n_bath is None and options.reference == "fit" and not whole
    n_bath = options.n_bath
    if n_bath is None:
        typical = _TYPICAL_IF_WARM if system.temperature else _TYPICAL_IF_LONG
        n_bath = typical if long else default_n_bath(system, "exact" if engine == "iterative" else engine, cost)
    if not whole and not long and (whole := whole_bath(system, n_bath * system.size)):
        whole_cost = _costs(system, options, whole, request)
    small_chain = (options.reference == "chain" or n_bath == 0) and system.size * (n_bath + 1) <= _SMALL
    poles = _POLES_IF_WHOLE if whole else _POLES_IF_SMALL if small_chain else _POLES
    plan = Plan(
        engine=ENGINES[engine],
        n_bath=n_bath,
        long=long,
        whole=whole,
        exact=whole is not None and not any(np.any(shift) for shift in options.shifts.values()),
        gapped=not any(map(system.metallic_rank, range(len(system.channels)))),
        request=replace(request, real_axis_poles=poles),
        cost=whole_cost(engine, 1) if whole_cost else cost(engine, n_bath),
    )
    _check_temperature(system, plan)
    _check_memory(plan, cost)
    return replace(plan, longer=_longer(system, options)) if engine == "selected" and not whole else plan
