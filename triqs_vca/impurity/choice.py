"""Which engine, bath and route to the real axis a subsystem gets. Nothing else decides this."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.engines import ENGINES, EXACT, MOST_MODES, NRG, SELECTED_CI, Engine, Request
from triqs_vca.measure.spectra.routes import Broadened, ComplexLevels, Discrete, Interleaved, Rays
from triqs_vca.method.baths.chains import whole_bath
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.baths.long_bath import LongFit
from triqs_vca.method.baths.own_bath import OwnChain, WholeBath
from triqs_vca.method.baths.short_bath import ShortFit, is_far_below_the_mesh
from triqs_vca.method.expense import Costs, check_memory, costs, solves
from triqs_vca.method.plan import BathKind, ClusterBath, Plan, Report, Route
from triqs_vca.method.reuse import Reuse
from triqs_vca.method.scales import EnergyScales
from triqs_vca.method.space import Scheme, Variation
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.model.symmetry import own_particle_hole
from triqs_vca.options import Options, listed

_QUICK, _PATIENT = 5.0, 20.0
"""The seconds that one exact diagonalisation may take: for an explicit n_bath, and for a discrete bath at T > 0."""

_WHOLE_MODES = 24
"""By default a discrete bath is taken whole if the cluster then has at most this many spin-orbitals."""

_MOST_SITES = 1000
"""Per orbital. Forty already span all the scales that double precision can tell apart."""

_MOST_THERMAL_ORBITALS = 3
"""With more, the iterative engine keeps too few states for any useful accuracy."""

_EXACT_N_BATH, _EXACT_BYTES = {0: 7, 1: 7, 2: 3, 3: 3}, 1.5e8
"""Sites by the number of orbitals that have a bath; more get one each. A cluster that would take more bytes, as three
orbitals with mixed spins do, gets fewer."""

_SELECTED_N_BATH, _SELECTED_IF_HEAVY = 5, 7
"""Three sites put Z about 8% too high and five 2%. Seven pay only for two orbitals; with more, truncation costs what
the better bath gains."""

_COMPLEX_SITES, _COMPLEX_IF_ONE = 9, 13
"""A level at zero and four on either side fit a DMFT bath near the real axis to about 1%. One orbital can afford more,
and its Hubbard bands show them."""

_TYPICAL_IF_LONG, _TYPICAL_IF_WARM = 17, 7
"""The sites of a long bath whose Kondo scale or temperature is a hundredth of the band, to estimate its cost."""

_POOR_FIT, _WORTH_A_LONG_BATH = 0.03, 180.0
"""Two orbitals get a long bath if five sites put Z off by more than the first number. If its estimate in seconds is
above the second, they get seven sites."""

_PAIRED_N_BATH, _PAIRED_IF_APART, _POOR_IF_PAIRED = 8, 9, 1e-3
"""A superconductor's wide gap leaves no scales to separate, so truncation costs more than a short bath does. One
orbital gets the exact engine, as long as its sites fit to the third number. It has the second number of them if its
two quasiparticles are conserved apart, as at half filling, which makes the sectors small. Either takes under a second.
"""

_POLES, _POLES_IF_WHOLE = 60, 600
"""Excitations resolved on the real axis. At a broadening of U/16 the spectrum has then converged to 0.2%. The single
levels of a cluster that holds the whole bath are physical, and need more."""

_POLES_IF_SMALL, _SMALL = 200, 20
"""The same for a chain of up to `_SMALL` spin-orbitals, where more cost little."""


def _is_paired_orbital(system: Subsystem) -> bool:
    """Tell whether the subsystem is one orbital in the gap of a superconductor."""
    return system.has_pair_gap and system.size <= 2


def _engine(system: Subsystem, options: Options, cost: Costs, is_discrete: bool) -> tuple[Engine, str]:
    """Return the engine of the first row that applies, and its reason. A discrete bath can be held whole."""
    warm, given = bool(system.temperature), options.n_bath is not None
    exact = cost(EXACT, options.n_bath or 0) if given or is_discrete else None
    seconds = np.exp(min(exact.log_seconds, 100)) if exact else np.inf
    rows = [
        (options.engine != "auto", ENGINES.get(options.engine, EXACT), "as asked"),
        (options.n_bath == 0 or not system.coupled_orbitals, EXACT, "no bath in the cluster"),
        (is_discrete and (not warm or seconds < _PATIENT), EXACT, "a small discrete bath"),
        (given and seconds < _QUICK, EXACT, "a small cluster"),
        (warm, NRG, "T > 0"),
        (options.reference == "chain", EXACT, "the paper's chain"),
        (not system.atom.is_interacting and not system.pair, EXACT, "no interaction"),
        (not given and (options.method == "sc" or options.vary or options.shifts), EXACT, "a bath to be shifted"),
        (system.coupled_orbitals > 1, SELECTED_CI, "several orbitals at T = 0"),
        (not given and _is_paired_orbital(system) and not options.spectra, EXACT, "a superconductor's wide gap"),
        (True, NRG, "one orbital"),
    ]
    return next((engine, reason) for applies, engine, reason in rows if applies)


def _sites(system: Subsystem, engine: Engine, cost: Costs) -> int:
    """Return the default sites per orbital of a short bath, which take seconds to a minute or two."""
    n_bath, most_bytes = _EXACT_N_BATH.get(system.coupled_orbitals, 1), _EXACT_BYTES
    if _is_paired_orbital(system):
        n_bath = _PAIRED_IF_APART if len(system.hopping_group(0)) == 1 else _PAIRED_N_BATH
    if engine is SELECTED_CI:
        n_bath, most_bytes = max(n_bath, _SELECTED_N_BATH), np.inf
    while n_bath > 1 and cost(SELECTED_CI if engine is SELECTED_CI else EXACT, n_bath).log_bytes >= np.log(most_bytes):
        n_bath -= 2 if n_bath > 3 else 1
    return n_bath


def _bath(system: Subsystem, options: Options, engine: Engine, cost: Costs, whole: list[Chain] | None) -> BathKind:
    """Return the kind of bath: whole if it fits, else long for the iterative engine, else the chain or a short fit."""
    if not whole and (engine, options.n_bath, options.reference) == (NRG, None, "fit"):
        return LongFit()
    n_bath = _sites(system, engine, cost) if options.n_bath is None else options.n_bath
    if whole := whole or whole_bath(system, n_bath * system.size):
        return WholeBath(n_bath, whole)
    return OwnChain(n_bath) if options.reference == "chain" or not n_bath else ShortFit(n_bath)


def _variation(bath: BathKind, options: Options, engine: Engine) -> Variation:
    """Return how the grand potential is made stationary with this bath."""
    is_shifted = any(map(np.any, options.shifts.values()))
    if isinstance(bath, WholeBath) and not is_shifted:
        return Variation(is_exact=True)
    if isinstance(bath, LongFit):
        return Variation()
    return Variation(takes_derivatives=engine.faithful_drafts, mends_filling=not engine.faithful_drafts)


def _complex_levels(system: Subsystem) -> ComplexLevels | None:
    """Return the size of a complex bath, if the problem allows one.

    It needs a real Hamiltonian at T = 0, and channels that are metallic or gapped as a whole. Its few poles cannot hold
    both the Hubbard bands and a superconductor's gap.
    """
    if system.temperature or not system.is_real or system.is_nambu:
        return None
    if any(0 < system.metallic_rank(k) < len(modes) for k, modes in enumerate(system.channels)):
        return None
    wanted = _COMPLEX_SITES if system.coupled_orbitals > 1 else _COMPLEX_IF_ONE
    sites = min(wanted, (MOST_MODES - system.size) // (2 * system.coupled_orbitals))
    return ComplexLevels(SELECTED_CI, sites) if sites else None


def _route(system: Subsystem, bath: BathKind, engine: Engine) -> Route:
    """Return the way to the real axis."""
    match bath:
        case WholeBath():
            return Discrete()
        case LongFit():
            has_hubbard_bands = system.atom.largest_repulsion >= EnergyScales.of(system).local / 2
            return Interleaved(_complex_levels(system) if has_hubbard_bands else None)
        case ShortFit(n_bath) if engine is SELECTED_CI and n_bath > 2:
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


def _scheme(system: Subsystem, options: Options, variation: Variation) -> Scheme:
    """Return what is varied: the caller's choice, or the default."""
    is_fitted, names = options.reference == "fit", ["eps_f"]  # A self-consistent V would spoil a fit's Kondo scale.
    if options.vary is not None or options.method == "cpt":
        names = list(options.vary or ())
    elif not is_fitted and own_particle_hole(np.arange(system.size), system.symmetries):
        names = ["V"]  # The paper's choice. Away from particle-hole symmetry, the chain may have no stationary V.
    elif options.method == "omega":
        names = ["V", "eps_f"] if is_fitted else ["eps_f", "eps_s"]
    return Scheme(
        variation=variation,
        method=options.method,
        names=tuple(names),
        shifts=options.shifts,
        is_fitted=is_fitted,
        optional=is_fitted and (options.method, options.vary) == ("omega", None) and not options.shifts,
    )


def _key(system: Subsystem, options: Options, engine: Engine, bath: BathKind) -> Hashable:
    """Return what must be equal for one solve to serve another: every option, and the form of the problem.

    `spectra` alone is left out, since it only adds to a solve.
    """
    asked = repr(listed(replace(options, engine=engine.name, spectra=False)))
    channels = tuple(
        (tuple(modes), system.metallic_rank(k), system.particle_hole(k) is None)
        for k, modes in enumerate(system.channels)
    )
    symmetries = tuple((tuple(symmetry.image), symmetry.particle_hole) for symmetry in system.symmetries)
    return asked, bath.n_bath, system.temperature, channels, symmetries


def _check_temperature(system: Subsystem, plan: Plan) -> None:
    """Refuse what no engine can do at T > 0."""
    if not system.temperature or not system.atom.is_interacting:
        return
    if plan.engine is SELECTED_CI:
        raise ValueError("engine='selected' works at zero temperature only. Leave the engine to 'auto'.")
    is_continuous = not isinstance(plan.bath, WholeBath)
    if plan.engine is NRG and is_continuous and system.coupled_orbitals > _MOST_THERMAL_ORBITALS:
        raise ValueError(
            f"No engine can solve {system.coupled_orbitals} coupled orbitals with a continuous bath at T > 0: the "
            f"iterative one holds at most {_MOST_THERMAL_ORBITALS}, and the selected one finds ground states only. "
            "Solve at T = 0, which is the default."
        )


def _longer(system: Subsystem, options: Options, engine: Engine) -> Plan | None:
    """Return the plan with more sites that "auto" may turn to. Whoever lowers `effort` wants speed, and gets none."""
    if _is_paired_orbital(system) and (options.engine, options.n_bath) == ("auto", None) and system.atom.is_interacting:
        longer = _plan(system, replace(options, engine=NRG.name))
        return replace(longer, reason="a superconductor's gap that a short bath fits poorly")
    if engine is not SELECTED_CI:
        return None
    if (options.engine, options.n_bath, system.coupled_orbitals) != ("auto", None, 2) or options.effort < 1:
        return None
    choice = replace(options, engine=SELECTED_CI.name, n_bath=_SELECTED_IF_HEAVY)
    if costs(system, Request())(NRG, _TYPICAL_IF_LONG).log_seconds < np.log(_WORTH_A_LONG_BATH):
        choice = replace(options, engine=NRG.name, effort=options.effort**0.5)  # Memory grows as its square.
    longer = _plan(system, choice)
    return replace(longer, reason="two orbitals that five sites fit poorly") if longer.cost.log_bytes < np.inf else None


def _can_grow(system: Subsystem, bath: BathKind) -> bool:
    """Tell whether some engine holds two more sites per orbital. NRG holds any number, for up to three orbitals."""
    if bath.n_bath is None:
        return False
    return bool(system.temperature) or system.size * (bath.n_bath + 3) <= MOST_MODES


def _plan(system: Subsystem, options: Options) -> Plan:
    request = Request(temperature=system.temperature, pair=system.pair, effort=options.effort)
    whole = whole_bath(system, _WHOLE_MODES - system.size if options.n_bath is None else options.n_bath * system.size)
    if not whole and (options.n_bath or 0) > _MOST_SITES:
        raise ValueError(f"n_bath={options.n_bath} is out of range; the largest that fits any engine is {_MOST_SITES}.")
    by_size = costs(system, request)
    engine, reason = _engine(system, options, costs(system, request, whole) if whole else by_size, bool(whole))
    bath = _bath(system, options, engine, by_size, whole)
    scheme = _scheme(system, options, _variation(bath, options, engine))
    route = _route(system, bath, engine) if options.spectra else None
    n_bath = bath.n_bath
    if n_bath is None:
        n_bath = _TYPICAL_IF_WARM if system.temperature else _TYPICAL_IF_LONG
    cost = (costs(system, request, bath.chains) if isinstance(bath, WholeBath) else by_size)(engine, n_bath)
    plan = Plan(
        engine=engine,
        bath=bath,
        scheme=scheme,
        route=route,
        reason=reason,
        request=replace(request, real_axis_poles=_real_axis_poles(system, bath)),
        cost=cost,
        seconds=(solves(system, scheme, route) if n_bath else 1) * np.exp(min(cost.log_seconds, 100)),
        key=_key(system, options, engine, bath),
        can_grow=_can_grow(system, bath),
        longer=_longer(system, options, engine) if isinstance(bath, ShortFit) else None,
    )
    _check_temperature(system, plan)
    return plan


def make_plan(system: Subsystem, options: Options) -> Plan:
    """Choose the engine, the bath, and what to ask of the engine. The machine's memory has no say in that."""
    plan = _plan(system, options)
    check_memory(system, plan)
    return plan


def _fits_poorly(system: Subsystem, fit: FittedBath | None) -> bool:
    """Tell whether a longer bath would do better. A moment that is free on the whole mesh needs none."""
    if fit is not None and _is_paired_orbital(system):
        return fit.error > _POOR_IF_PAIRED
    return fit is not None and fit.error_of_Z > _POOR_FIT and not is_far_below_the_mesh(system, fit.kondo_scale)


def reconsider(system: Subsystem, plan: Plan, reuse: Reuse, report: Report) -> tuple[Plan, ClusterBath | None]:
    """Return the plan to follow, where that depends on how well the short bath fits; and that bath if it was built.

    While a loop's bath moves by more than the error of the short fit, that is good enough. While the input moves by
    less, a longer bath stays, so that the loop cannot flip between two.
    """
    if not plan.longer:
        return plan, None
    if reuse.near(plan.longer.key):
        return plan.longer, None
    if (near := reuse.near(plan.key)) and not _fits_poorly(system, near.bath):
        return plan, None
    bath = plan.bath.build(system, plan, reuse.first_guess(plan.key), report)
    error = bath.fit.error if bath.fit else 0.0
    fits_poorly = _fits_poorly(system, bath.fit)
    if fits_poorly and system.coupled_orbitals > 1 and reuse.is_passing_through(error):
        return replace(plan, reason="two orbitals whose bath is still changing"), bath
    if not (fits_poorly or reuse.stays_with(plan.longer.key, error)):
        return plan, bath
    check_memory(system, plan.longer, f" It was chosen for {plan.longer.reason}; n_bath={plan.bath.n_bath} is rougher.")
    return plan.longer, None
