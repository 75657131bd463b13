"""Which engine, bath and route to the real axis a subsystem gets. Nothing else decides this.

The engines are exact diagonalisation ("exact"), the numerical renormalisation group, NRG ("iterative"), and selected
configuration interaction, CI ("selected"). The cluster's bath is the whole of a small discrete one, the start of the
physical chain, a short fit with a given number of sites, or a long fit with as many as the problem needs.

`make_plan` chooses from the problem and the options alone. For two orbitals, or one in a superconductor, `reconsider`
then fits the short bath early, and turns to a longer one if that fits poorly. For a warm shell it solves a draft, and
turns to the ground state if the temperature is far below its scale. Any other bath is built in `outline.py`.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.engines import ENGINES, EXACT, MOST_MODES, NARROW_MODES, NRG, SELECTED_CI, Cost, Engine, Request
from triqs_vca.measure.spectra.routes import Broadened, ComplexLevels, Discrete, Interleaved, Rays, TwoBaths
from triqs_vca.method.baths.chains import whole_bath
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.baths.long_bath import LongFit
from triqs_vca.method.baths.own_bath import OwnChain, WholeBath
from triqs_vca.method.baths.short_bath import ShortFit, is_far_below_the_mesh
from triqs_vca.method.baths.thermal_bath import ThermalFit, regime_of
from triqs_vca.method.expense import Costs, check_memory, costs, solves
from triqs_vca.method.plan import BathKind, ClusterBath, Plan, Report, Route
from triqs_vca.method.reuse import Reuse
from triqs_vca.method.scales import EnergyScales
from triqs_vca.method.space import Scheme, Variation
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.model.symmetry import own_particle_hole
from triqs_vca.numerics.linalg import largest
from triqs_vca.options import Options, listed

_QUICK = 5.0
"""With an explicit n_bath, the exact engine runs if one diagonalisation takes fewer seconds than this."""

_PATIENT = 20.0
"""For a discrete bath at T > 0, the exact engine runs if one diagonalisation takes fewer seconds than this."""

_LARGEST_LOG_SECONDS = 100
"""The logarithm of an estimated time is cut off here, so that its exponential cannot overflow."""

_WHOLE_MODES = 24
"""By default a discrete bath is taken whole if the cluster then has at most this many spin-orbitals."""

_MOST_SITES = 1000
"""The largest n_bath. Forty sites per orbital already span all the scales that double precision can tell apart."""

MOST_FOR_NRG = 3
"""With more orbitals at T > 0, NRG keeps too few states for any useful accuracy."""

_BEST_WITH_NRG = 2
"""Up to so many orbitals, NRG is as accurate at T > 0 as selected CI, reaches any temperature, and has finer spectra.
With three it drops states that matter."""

_NEARLY_EQUAL = 0.25
"""If the elements of D0 differ from its diagonal by less than this share, as cRPA's do, that may stand for all."""

_EXACT_N_BATH = {0: 7, 1: 7, 2: 3, 3: 3}
"""The exact engine's default sites per orbital, by the number of orbitals that have a bath. More get one site each."""

_EXACT_BYTES = 1.5e8
"""A default cluster that would take more bytes, as three orbitals with mixed spins do, gets fewer sites."""

_SELECTED_N_BATH = 5
"""Selected CI's default sites per orbital. Three sites put Z about 8% too high, and five 2%."""

_SELECTED_IF_HEAVY = 7
"""Selected CI's sites per orbital where five fit poorly. Seven pay only for two orbitals; with more, truncation costs
what the better bath gains."""

_COMPLEX_SITES = 9
"""The sites per orbital of a complex bath. A level at zero and four on either side fit a DMFT bath near the real axis
to about 1%."""

_COMPLEX_IF_ONE = 13
"""The sites of a complex bath for a single orbital. It can afford more, and its Hubbard bands show them."""

_FEWEST_SITES_FOR_RAYS = 3
"""Selected CI's spectra come from the rays if it has this many sites per orbital. With fewer, poles are broadened."""

_TYPICAL_IF_LONG = 17
"""The sites of a long bath at T = 0 whose Kondo scale is a hundredth of the band, to estimate its cost."""

_TYPICAL_IF_WARM = 7
"""The sites of a long bath at a temperature of a hundredth of the band, to estimate its cost."""

_POOR_FIT = 0.03
"""Two orbitals get a longer bath if five sites put Z off by more than this share."""

_WORTH_A_LONG_BATH = 180.0
"""Two orbitals that five sites fit poorly get NRG's long bath if it is estimated to take fewer seconds than this.
Otherwise they get selected CI with seven sites."""

_PAIRED_N_BATH = 8
"""The exact engine's sites for one orbital in a superconductor, which take under a second. The wide gap leaves no
scales to separate, so NRG's truncation would cost more accuracy than a short bath does."""

_PAIRED_IF_APART = 9
"""The sites for one orbital in a superconductor if its two quasiparticles are conserved apart, as at half filling.
That makes the sectors small, so these too take under a second."""

_POOR_IF_PAIRED = 1e-3
"""One orbital in a superconductor stays with the exact engine as long as its sites fit to this relative error."""

_POLES = 60
"""The excitations that are resolved on the real axis. At a broadening of U/16 the spectrum has then converged to
0.2%."""

_POLES_IF_WHOLE = 600
"""The excitations that are resolved if the cluster holds the whole bath. Its single levels are physical, and need
more."""

_POLES_IF_SMALL = 200
"""The excitations that are resolved for a small chain, where more cost little."""

_SMALL = 20
"""A chain counts as small if it has at most this many spin-orbitals, with the impurity's."""


def _is_paired_orbital(system: Subsystem) -> bool:
    """Tell whether the subsystem is one orbital in the gap of a superconductor."""
    return system.has_pair_gap and system.size <= 2


def _seconds(cost: Cost) -> float:
    """Return the estimated time of one solve of the cluster."""
    return np.exp(min(cost.log_seconds, _LARGEST_LOG_SECONDS))


def _is_warm_shell(system: Subsystem, options: Options, wants_shifts: bool) -> bool:
    """Tell whether selected CI suits a warm problem better than NRG, which alone can vary a bath or take its chain."""
    if not system.atom.is_interacting or system.coupled_orbitals <= _BEST_WITH_NRG:
        return False
    suits_nrg = wants_shifts or options.reference == "chain" or system.is_nambu
    return system.coupled_orbitals > MOST_FOR_NRG or not suits_nrg


def _engine(system: Subsystem, options: Options, cost_of: Costs, is_discrete: bool) -> tuple[Engine, str]:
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
        exact_seconds = _seconds(cost_of(EXACT, options.n_bath or 0))

    rows = [
        (options.engine != "auto", ENGINES.get(options.engine, EXACT), "as asked"),
        (options.n_bath == 0 or not system.coupled_orbitals, EXACT, "no bath in the cluster"),
        (is_discrete and (not needs_all_states or exact_seconds < _PATIENT), EXACT, "a small discrete bath"),
        (has_n_bath and exact_seconds < _QUICK, EXACT, "a small cluster"),
        (len(bosons) and system.coupled_orbitals == 1, NRG, "one orbital with bosons"),
        (not bosons.feel_only_the_charge, NRG, "bosons that tell the orbitals or spins apart"),
        (is_warm and _is_warm_shell(system, options, wants_shifts), SELECTED_CI, "a shell at T > 0"),
        (is_warm, NRG, "T > 0"),
        (options.reference == "chain", EXACT, "the paper's chain"),
        (not system.atom.is_interacting and not system.pair, EXACT, "no interaction"),
        (not has_n_bath and wants_shifts, EXACT, "a bath to be shifted"),
        (system.coupled_orbitals > 1, SELECTED_CI, "several orbitals at T = 0"),
        (not has_n_bath and _is_paired_orbital(system) and not options.spectra, EXACT, "a superconductor's wide gap"),
    ]
    for applies, engine, reason in rows:
        if applies:
            return engine, reason
    return NRG, "one orbital"


def _default_n_bath(system: Subsystem, engine: Engine, cost_of: Costs) -> int:
    """Return the default sites per orbital of a short bath, which take seconds to a minute or two."""
    if _is_paired_orbital(system):
        are_conserved_apart = len(system.hopping_group(0)) == 1
        n_bath = _PAIRED_IF_APART if are_conserved_apart else _PAIRED_N_BATH
    else:
        n_bath = _EXACT_N_BATH.get(system.coupled_orbitals, 1)

    limiting_engine = EXACT
    most_bytes = _EXACT_BYTES
    if engine is SELECTED_CI:
        n_bath = max(n_bath, _SELECTED_N_BATH)
        limiting_engine = SELECTED_CI
        most_bytes = np.inf  # The cost of a cluster with more spin-orbitals than the engine holds.
    while n_bath > 1 and cost_of(limiting_engine, n_bath).log_bytes >= np.log(most_bytes):
        n_bath -= 2 if n_bath > 3 else 1
    return n_bath


def _bath(
    system: Subsystem, options: Options, engine: Engine, cost_of: Costs, whole: list[Chain] | None, is_warm: bool
) -> BathKind:
    """Return the kind of bath: whole if it fits, else long for NRG, else the physical chain or a short fit.

    `whole` is the physical bath, if the cluster is already known to hold all of it. `is_warm` says that the engine is
    to sum over thermal states, for which selected CI has a fit of its own.
    """
    n_bath = options.n_bath
    is_fitted = not whole and n_bath != 0 and options.reference == "fit"
    if is_fitted and engine is NRG and n_bath is None:
        return LongFit()
    if is_fitted and engine is SELECTED_CI and is_warm:
        return ThermalFit(n_bath)
    if n_bath is None:
        n_bath = _default_n_bath(system, engine, cost_of)
    if not whole:
        whole = whole_bath(system, n_bath * system.size)
    if whole:
        return WholeBath(n_bath, whole)
    if options.reference == "chain" or n_bath == 0:
        return OwnChain(n_bath)
    return ShortFit(n_bath)


def _variation(bath: BathKind, options: Options, engine: Engine) -> Variation:
    """Return how the grand potential is made stationary with this bath."""
    is_shifted = any(np.any(shift) for shift in options.shifts.values())
    if isinstance(bath, WholeBath) and not is_shifted:
        return Variation(is_exact=True)
    if isinstance(bath, LongFit):
        return Variation()
    return Variation(takes_derivatives=engine.faithful_drafts, mends_filling=not engine.faithful_drafts)


def _complex_levels(system: Subsystem) -> ComplexLevels | None:
    """Return the size of a bath with complex levels, if the problem allows one.

    It needs the ground state of a real Hamiltonian, and channels that are metallic or gapped as a whole. Its few poles
    cannot hold both the Hubbard bands and a superconductor's gap.
    """
    if not system.is_real or system.is_nambu:
        return None
    for channel, modes in enumerate(system.channels):
        if 0 < system.metallic_rank(channel) < len(modes):
            return None
    wanted = _COMPLEX_SITES if system.coupled_orbitals > 1 else _COMPLEX_IF_ONE
    most_sites = (NARROW_MODES - system.size) // (2 * system.coupled_orbitals)
    sites = min(wanted, most_sites)
    return ComplexLevels(SELECTED_CI, sites) if sites else None


def _route(system: Subsystem, bath: BathKind, engine: Engine) -> Route:
    """Return the way from the cluster's poles to a continuous Sigma on the real axis."""
    match bath:
        case WholeBath():
            return Discrete()
        case ThermalFit():
            return TwoBaths()
        case LongFit():
            has_hubbard_bands = system.atom.largest_repulsion >= EnergyScales.of(system).local / 2
            # The rays would blur a boson's satellites, which lie closer to each other than to the Fermi level.
            takes_rays = has_hubbard_bands and not system.temperature and not len(system.atom.bosons)
            return Interleaved(_complex_levels(system) if takes_rays else None)
        case ShortFit(n_bath) if engine is SELECTED_CI and n_bath >= _FEWEST_SITES_FOR_RAYS:
            return Rays(_complex_levels(system))
    return Broadened()


def _real_axis_poles(system: Subsystem, bath: BathKind) -> int:
    """Return how many excitations the cluster's Sigma is to resolve on the real axis."""
    match bath:
        case WholeBath():
            return _POLES_IF_WHOLE
        case OwnChain(n_bath) if system.size * (n_bath + 1) <= _SMALL:
            return _POLES_IF_SMALL
    return _POLES


def _varied_names(system: Subsystem, options: Options) -> tuple[str, ...]:
    """Return the parameters of the reference system that are varied: the caller's choice, or the default."""
    if options.vary is not None:
        return tuple(options.vary)
    if options.method == "cpt":
        return ()
    is_fitted = options.reference == "fit"
    if not is_fitted and own_particle_hole(np.arange(system.size), system.symmetries):
        return ("V",)  # The paper's choice. Away from particle-hole symmetry, the chain may have no stationary V.
    if options.method == "omega":
        return ("V", "eps_f") if is_fitted else ("eps_f", "eps_s")
    return ("eps_f",)  # A self-consistent V would spoil a fit's Kondo scale.


def _scheme(system: Subsystem, options: Options, variation: Variation) -> Scheme:
    """Return how the reference system's parameters are fixed. By default, the search only refines a fitted bath."""
    is_fitted = options.reference == "fit"
    is_default_search = options.method == "omega" and options.vary is None and not options.shifts
    return Scheme(
        variation=variation,
        method=options.method,
        names=_varied_names(system, options),
        shifts=options.shifts,
        is_fitted=is_fitted,
        optional=is_fitted and is_default_search,
    )


def _key(system: Subsystem, options: Options, engine: Engine, bath: BathKind, request: Request) -> Hashable:
    """Return what must be equal for one solve to serve another: every option, and the form of the problem.

    `spectra` alone is left out, since the cluster is solved in the same way without it.
    """
    settled_options = replace(options, engine=engine.name, spectra=False)
    asked = repr(listed(settled_options))
    channels = tuple(
        (tuple(modes), system.metallic_rank(channel), system.particle_hole(channel) is None)
        for channel, modes in enumerate(system.channels)
    )
    symmetries = tuple((tuple(symmetry.image), symmetry.particle_hole) for symmetry in system.symmetries)
    return asked, bath.n_bath, system.temperature, request.temperature, channels, symmetries


def _check_temperature(system: Subsystem, plan: Plan) -> None:
    """Refuse what NRG cannot do at T > 0."""
    if not system.temperature or not system.atom.is_interacting:
        return
    is_continuous = not isinstance(plan.bath, WholeBath)
    if plan.engine is NRG and is_continuous and system.coupled_orbitals > MOST_FOR_NRG:
        raise ValueError(
            f"At T > 0, engine='iterative' holds at most {MOST_FOR_NRG} orbitals with a continuous bath; got "
            f"{system.coupled_orbitals}. Leave the engine to 'auto'."
        )


def _check_bosons(system: Subsystem, plan: Plan) -> None:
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


def _longer_for_two_orbitals(system: Subsystem, options: Options) -> Plan | None:
    """Return NRG's plan if it is quick enough, or else selected CI's with seven sites; None if that cannot be held."""
    cost_of = costs(system, Request())
    if cost_of(NRG, _TYPICAL_IF_LONG).log_seconds < np.log(_WORTH_A_LONG_BATH):
        effort = options.effort**0.5  # NRG's memory grows as the square of the effort.
        longer = _plan(system, replace(options, engine=NRG.name, effort=effort))
    else:
        longer = _plan(system, replace(options, engine=SELECTED_CI.name, n_bath=_SELECTED_IF_HEAVY))
    if longer.cost.log_bytes < np.inf:
        return replace(longer, reason="two orbitals that five sites fit poorly")
    return None


def _longer(system: Subsystem, options: Options, engine: Engine) -> Plan | None:
    """Return the plan with more sites that "auto" may turn to, if the short bath fits poorly.

    One orbital in a superconductor has such a plan, and so do two orbitals under selected CI. Whoever lowers `effort`
    for two orbitals wants speed, and gets none.
    """
    if options.engine != "auto" or options.n_bath is not None:
        return None
    if _is_paired_orbital(system) and system.atom.is_interacting:
        longer = _plan(system, replace(options, engine=NRG.name))
        return replace(longer, reason="a superconductor's gap that a short bath fits poorly")
    if engine is SELECTED_CI and system.coupled_orbitals == 2 and options.effort >= 1:
        return _longer_for_two_orbitals(system, options)
    return None


def _can_grow(system: Subsystem, bath: BathKind) -> bool:
    """Tell whether some engine holds two more sites per orbital. NRG holds any number, for up to three orbitals."""
    if bath.n_bath is None:
        return False
    if system.temperature and system.coupled_orbitals <= MOST_FOR_NRG:
        return True
    grown_n_bath = bath.n_bath + 2
    grown_modes = system.size * (1 + grown_n_bath)
    return grown_modes <= MOST_MODES


def _whole_bath_if_small(system: Subsystem, options: Options) -> list[Chain] | None:
    """Return the physical bath if it is discrete and fits into `n_bath` sites, or by default into `_WHOLE_MODES`."""
    if options.n_bath is None:
        return whole_bath(system, _WHOLE_MODES - system.size)
    return whole_bath(system, options.n_bath * system.size)


def _expected_n_bath(system: Subsystem, bath: BathKind) -> int:
    """Return the sites per orbital for the estimate of the cost. Before its fit, a long bath has a typical length."""
    if bath.n_bath is not None:
        return bath.n_bath
    if isinstance(bath, ThermalFit):
        return _SELECTED_N_BATH
    return _TYPICAL_IF_WARM if system.temperature else _TYPICAL_IF_LONG


def _colder(system: Subsystem, options: Options) -> Plan:
    """Return selected CI's plan for the ground state, which serves a warm problem that is far below its own scale."""
    plan = _plan(system, replace(options, engine=SELECTED_CI.name), is_cold=True)
    return replace(plan, reason="a Fermi liquid far below its own scale", longer=None)


def _plan(system: Subsystem, options: Options, is_cold: bool = False) -> Plan:
    """Choose the engine, then the bath, then what follows from both; and estimate the cost.

    If it `is_cold`, the engine is asked for the ground state whatever the temperature.
    """
    request = Request(temperature=0.0 if is_cold else system.temperature, pair=system.pair, effort=options.effort)
    whole = _whole_bath_if_small(system, options)
    if not whole and options.n_bath is not None and options.n_bath > _MOST_SITES:
        raise ValueError(f"n_bath={options.n_bath} is out of range; the largest that fits any engine is {_MOST_SITES}.")

    cost_by_size = costs(system, request)
    cost_of = costs(system, request, whole) if whole else cost_by_size
    engine, reason = _engine(system, options, cost_of, is_discrete=bool(whole))
    bath = _bath(system, options, engine, cost_by_size, whole, is_warm=bool(request.temperature))
    variation = _variation(bath, options, engine)
    scheme = _scheme(system, options, variation)
    route = _route(system, bath, engine) if options.spectra else None

    n_bath = _expected_n_bath(system, bath)
    cost_with_bath = costs(system, request, bath.chains) if isinstance(bath, WholeBath) else cost_by_size
    cost = cost_with_bath(engine, n_bath)
    n_solves = solves(system, scheme, route) if n_bath else 1

    plan = Plan(
        engine=engine,
        bath=bath,
        scheme=scheme,
        route=route,
        reason=reason,
        request=replace(request, real_axis_poles=_real_axis_poles(system, bath)),
        cost=cost,
        seconds=n_solves * _seconds(cost),
        key=_key(system, options, engine, bath, request),
        can_grow=_can_grow(system, bath),
        longer=_longer(system, options, engine) if isinstance(bath, ShortFit) else None,
        colder=_colder(system, options) if isinstance(bath, ThermalFit) else None,
    )
    _check_bosons(system, plan)
    _check_temperature(system, plan)
    return plan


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


def make_plan(system: Subsystem, options: Options) -> Plan:
    """Choose the engine, the bath, and what to ask of the engine.

    The machine's memory has no say in the choice. A plan that needs more than there is raises a ValueError.
    """
    plan = _plan(system, options)
    check_memory(system, plan)
    return plan


def _fits_poorly(system: Subsystem, fit: FittedBath | None) -> bool:
    """Tell whether a longer bath would do better. A moment that is free on the whole mesh needs none."""
    if fit is None:
        return False
    if _is_paired_orbital(system):
        return fit.error > _POOR_IF_PAIRED
    return fit.error_of_Z > _POOR_FIT and not is_far_below_the_mesh(system, fit.kondo_scale)


def _warm_or_cold(system: Subsystem, plan: Plan, reuse: Reuse, report: Report) -> tuple[Plan, ClusterBath | None]:
    """Choose between a plan for thermal states and its `colder` one. For a nearly unchanged problem, the last stays."""
    colder = plan.colder
    assert colder is not None
    assert isinstance(plan.bath, ThermalFit)
    for candidate in (plan, colder):
        if reuse.near(candidate.key):
            return candidate, None

    before = reuse.first_guess(plan.key)
    had_either = before is not None or reuse.first_guess(colder.key) is not None
    was_cold = before is None if had_either else None
    regime = regime_of(system, plan, report)
    if regime.is_cold(was_cold):
        check_memory(system, colder)
        return colder, None
    return plan, plan.bath.in_regime(system, regime, before)


def reconsider(system: Subsystem, plan: Plan, reuse: Reuse, report: Report) -> tuple[Plan, ClusterBath | None]:
    """Choose between a plan and its `colder` one by the temperature, or its `longer` one by how well its bath fits.

    Two rules serve a DMFT loop. While the loop's bath moves by more than the error of the short fit, the short bath is
    good enough for several orbitals. While the input moves by less, a longer bath stays, so that the loop cannot flip
    between the two.

    Returns:
        The plan to follow, and its bath if that was built here.
    """
    if plan.colder is not None:
        return _warm_or_cold(system, plan, reuse, report)
    longer = plan.longer
    if longer is None:
        return plan, None

    # For a nearly unchanged problem, the last solve decides.
    if reuse.near(longer.key):
        return longer, None
    last = reuse.near(plan.key)
    if last and not _fits_poorly(system, last.bath):
        return plan, None

    bath = plan.bath.build(system, plan, reuse.first_guess(plan.key), report)
    error = bath.fit.error if bath.fit else 0.0
    fits_poorly = _fits_poorly(system, bath.fit)
    if fits_poorly and system.coupled_orbitals > 1 and reuse.is_passing_through(error):
        return replace(plan, reason="two orbitals whose bath is still changing"), bath
    if fits_poorly or reuse.stays_with(longer.key, error):
        check_memory(system, longer, f" It was chosen for {longer.reason}; n_bath={plan.bath.n_bath} is rougher.")
        return longer, None
    return plan, bath
