"""Which engine a subsystem gets, and what each engine refuses.

The engines are exact diagonalisation ("exact"), the numerical renormalisation group, NRG ("iterative"), and selected
configuration interaction, CI ("selected").
"""

from dataclasses import replace

import numpy as np

from triqs_vca.engines import ENGINES, EXACT, NRG, SELECTED_CI, Cost, Engine
from triqs_vca.method.baths.own_bath import WholeBath
from triqs_vca.method.expense import Costs
from triqs_vca.method.plan import Plan
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.linalg import largest
from triqs_vca.options import Options

_QUICK = 5.0
"""With an explicit n_bath, the exact engine runs if one diagonalisation takes fewer seconds than this."""

_PATIENT = 20.0
"""For a discrete bath at T > 0, the exact engine runs if one diagonalisation takes fewer seconds than this."""

_LARGEST_LOG_SECONDS = 100
"""The logarithm of an estimated time is cut off here, so that its exponential cannot overflow."""

MOST_FOR_NRG = 3
"""With more orbitals at T > 0, NRG keeps too few states for any useful accuracy."""

_BEST_WITH_NRG = 2
"""Up to so many orbitals, NRG is as accurate at T > 0 as selected CI, reaches any temperature, and has finer spectra.
With three it drops states that matter."""

_NEARLY_EQUAL = 0.25
"""If the elements of D0 differ from its diagonal by less than this share, as cRPA's do, that may stand for all."""


def is_paired_orbital(system: Subsystem) -> bool:
    """Tell whether the subsystem is one orbital in the gap of a superconductor."""
    return system.has_pair_gap and system.size <= 2


def seconds_of(cost: Cost) -> float:
    """Return the estimated time of one solve of the cluster."""
    return np.exp(min(cost.log_seconds, _LARGEST_LOG_SECONDS))


def _is_warm_shell(system: Subsystem, options: Options, wants_shifts: bool) -> bool:
    """Tell whether selected CI suits a warm problem better than NRG, which alone can vary a bath or take its chain."""
    if not system.atom.is_interacting or system.coupled_orbitals <= _BEST_WITH_NRG:
        return False
    suits_nrg = wants_shifts or options.reference == "chain" or system.is_nambu
    return system.coupled_orbitals > MOST_FOR_NRG or not suits_nrg


def choose_engine(system: Subsystem, options: Options, cost_of: Costs, is_discrete: bool) -> tuple[Engine, str]:
    """Return the engine and the reason for it, from the first row of a table that applies.

    `is_discrete` says that the bath is discrete, and that the cluster can hold it whole.
    """
    is_warm = bool(system.temperature)
    bosons = system.atom.bosons
    needs_all_states = is_warm or len(bosons) > 0
    has_n_bath = options.n_bath is not None
    wants_shifts = options.method == "sc" or bool(options.vary) or bool(options.shifts)
    exact_seconds = np.inf
    if has_n_bath or is_discrete:
        exact_seconds = seconds_of(cost_of(EXACT, options.n_bath or 0))

    rows = [
        (options.engine != "auto", ENGINES.get(options.engine, EXACT), "it was asked for"),
        (options.n_bath == 0 or not system.coupled_orbitals, EXACT, "no bath in the cluster"),
        (is_discrete and (not needs_all_states or exact_seconds < _PATIENT), EXACT, "a small discrete bath"),
        (has_n_bath and exact_seconds < _QUICK, EXACT, "a small cluster"),
        (len(bosons) and system.coupled_orbitals == 1, NRG, "one orbital with bosons"),
        (not bosons.feel_only_the_charge, NRG, "bosons that tell the orbitals or spins apart"),
        (is_warm and _is_warm_shell(system, options, wants_shifts), SELECTED_CI, "a shell at T > 0"),
        (is_warm, NRG, "few orbitals at T > 0"),
        (options.reference == "chain", EXACT, "the paper's chain"),
        (not system.atom.is_interacting and not system.pair, EXACT, "no interaction"),
        (not has_n_bath and wants_shifts, EXACT, "a bath to be shifted"),
        (system.coupled_orbitals > 1, SELECTED_CI, "several orbitals at T = 0"),
        (not has_n_bath and is_paired_orbital(system) and not options.spectra, EXACT, "a superconductor's wide gap"),
    ]
    for applies, engine, reason in rows:
        if applies:
            return engine, reason
    return NRG, "one orbital"


def check_temperature(system: Subsystem, plan: Plan) -> None:
    """Refuse what NRG cannot do at T > 0."""
    if not system.temperature or not system.atom.is_interacting:
        return
    is_continuous = not isinstance(plan.bath, WholeBath)
    if plan.engine is NRG and is_continuous and system.coupled_orbitals > MOST_FOR_NRG:
        raise ValueError(
            f"At T > 0, engine='iterative' holds at most {MOST_FOR_NRG} orbitals with a continuous bath; got "
            f"{system.coupled_orbitals}. Leave the engine to 'auto'."
        )


def check_bosons(system: Subsystem, plan: Plan) -> None:
    """Refuse bosons that tell the spin-orbitals apart, unless the exact engine or NRG can hold them."""
    if system.atom.bosons.feel_only_the_charge:
        return
    is_continuous = not isinstance(plan.bath, WholeBath)
    is_beyond_nrg = is_continuous and system.coupled_orbitals > _BEST_WITH_NRG
    if plan.engine is SELECTED_CI or (plan.engine is NRG and is_beyond_nrg):
        raise ValueError(
            f"The elements of this retarded interaction differ by more than {_NEARLY_EQUAL:.0%} between the "
            f"spin-orbitals. That is supported for up to {_BEST_WITH_NRG} orbitals, and not by engine='selected'. A "
            "larger shell takes a coupling to its total charge, for which all elements of D0 are equal."
        )


def with_affordable_bosons(system: Subsystem, options: Options) -> Subsystem:
    """Return a subsystem whose bosons feel only the total charge, if they nearly do and selected CI is to solve it.

    The rest of D0 stays in the screened atom, as if it were instantaneous, and joins the error estimate.
    """
    bosons = system.atom.bosons
    is_for_selected_ci = options.engine == SELECTED_CI.name or (
        options.engine == "auto" and system.coupled_orbitals > _BEST_WITH_NRG
    )
    if bosons.feel_only_the_charge or not is_for_selected_ci:
        return system
    of_the_charge = bosons.on_the_charge()
    if of_the_charge.distance_from(bosons) > _NEARLY_EQUAL * largest(bosons.screening):
        return system
    return replace(system, atom=replace(system.atom, coupled_to=of_the_charge))
