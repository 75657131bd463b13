"""The plan for a subsystem: its engine, bath and route to the real axis, from the problem and the options alone.

`engine_choice.py` has the table of engines. The cluster's bath is the whole of a small discrete one, the start of the
physical chain, a short fit with a given number of sites, or a long fit with as many as the problem needs. A plan may
name an alternative, and `second_look.py` decides between the two. Nothing else chooses.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.engines import EXACT, MOST_MODES, NARROW_MODES, NRG, SELECTED_CI, Engine, Request
from triqs_vca.impurity.engine_choice import (
    MOST_FOR_NRG,
    check_bosons,
    check_temperature,
    choose_engine,
    is_paired_orbital,
    seconds_of,
)
from triqs_vca.measure.spectra.routes import Broadened, ComplexLevels, Discrete, Interleaved, Rays, TwoBaths
from triqs_vca.method.baths.chains import whole_bath
from triqs_vca.method.baths.long_bath import LongFit
from triqs_vca.method.baths.own_bath import OwnChain, WholeBath
from triqs_vca.method.baths.short_bath import ShortFit
from triqs_vca.method.baths.thermal_bath import ThermalFit
from triqs_vca.method.expense import Costs, check_memory, costs, solves
from triqs_vca.method.plan import BathKind, Plan, Route
from triqs_vca.method.scales import EnergyScales
from triqs_vca.method.space import Scheme, Variation
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.model.symmetry import own_particle_hole
from triqs_vca.options import Options, listed

_WHOLE_MODES = 24
"""By default a discrete bath is taken whole if the cluster then has at most this many spin-orbitals."""

_MOST_SITES = 1000
"""The largest n_bath. Forty sites per orbital already span all the scales that double precision can tell apart."""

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

_WORTH_A_LONG_BATH = 180.0
"""Two orbitals that five sites fit poorly get NRG's long bath if it is estimated to take fewer seconds than this.
Otherwise they get selected CI with seven sites."""

_PAIRED_N_BATH = 8
"""The exact engine's sites for one orbital in a superconductor, which take under a second. The wide gap leaves no
scales to separate, so NRG's truncation would cost more accuracy than a short bath does."""

_PAIRED_IF_APART = 9
"""The sites for one orbital in a superconductor if its two quasiparticles are conserved apart, as at half filling.
That makes the sectors small, so these too take under a second."""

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


def _default_n_bath(system: Subsystem, engine: Engine, cost_of: Costs) -> int:
    """Return the default sites per orbital of a short bath, which take seconds to a minute or two."""
    if is_paired_orbital(system):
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


def _real_axis_poles(system: Subsystem, bath: BathKind, engine: Engine) -> int:
    """Return how many excitations the cluster's Sigma is to resolve on the real axis.

    NRG's Sigma changes a little with that number, which would spoil a derivative between the result and a draft.
    """
    match bath:
        case WholeBath():
            return _POLES_IF_WHOLE
        case OwnChain(n_bath) if engine is not NRG and system.size * (n_bath + 1) <= _SMALL:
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
    if is_paired_orbital(system) and system.atom.is_interacting:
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
    engine, reason = choose_engine(system, options, cost_of, is_discrete=bool(whole))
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
        request=replace(request, real_axis_poles=_real_axis_poles(system, bath, engine)),
        cost=cost,
        seconds=n_solves * seconds_of(cost),
        key=_key(system, options, engine, bath, request),
        can_grow=_can_grow(system, bath),
        longer=_longer(system, options, engine) if isinstance(bath, ShortFit) else None,
        colder=_colder(system, options) if isinstance(bath, ThermalFit) else None,
    )
    check_bosons(system, plan)
    check_temperature(system, plan)
    return plan


def make_plan(system: Subsystem, options: Options) -> Plan:
    """Choose the engine, the bath, and what to ask of the engine.

    The machine's memory has no say in the choice. A plan that needs more than there is raises a ValueError.
    """
    plan = _plan(system, options)
    check_memory(system, plan)
    return plan
