"""The time and memory that a solve will take, known before it starts."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.engines import Cost, Engine, Request
from triqs_vca.method.baths.chains import bath_levels, symmetric_chains
from triqs_vca.method.parameters import reference_at
from triqs_vca.method.plan import Plan, Route
from triqs_vca.method.search import SOLVES_FOR_THE_RESULT
from triqs_vca.method.space import Scheme
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import chop, damping, largest
from triqs_vca.numerics.poles import Poles

_SOLVES_TO_FIT = 6
"""How many times the cluster is typically solved to settle the lowest frequency of a short bath's fit."""

_SOLVES_TO_SEARCH = 8
"""How many times the cluster is typically solved to find the stationary point."""

_SHARE_IF_GAPPED = 0.3
"""In a gap a long bath ends, and selected CI converges, after about this share of a metal's work."""

_NO_COUPLING = 1e-9
"""A matrix element of the hybridization below this share of the largest is noise, and breaks no conservation law."""

_LARGEST_SUGGESTION = 31
"""The most bath sites per orbital that a refusal offers as a remedy."""

_LARGEST_EXPONENT = 100
"""From this power of ten on, a number of gigabytes is printed by its exponent alone, since a float could overflow."""

Costs = Callable[[Engine, int], Cost]
"""The cost of one solve of the cluster, by the engine and the number of bath sites per orbital."""


def _one_site_each(system: Subsystem) -> list[Chain]:
    """Return a stand-in bath of one site for each coupled orbital, with the same kinds of hopping as any longer one."""

    def one_site(channel: int) -> Chain:
        Delta = system.channel_Delta(channel)[system.trusted]
        coupling = damping(Delta.sum(axis=0))
        coupling = chop(coupling, _NO_COUPLING * largest(coupling))
        return Chain.of(Poles(np.zeros(len(coupling)), coupling), 1)

    return symmetric_chains(system, one_site)


def costs(system: Subsystem, request: Request, whole: Sequence[Chain] | None = None) -> Costs:
    """Return the cost of one solve of the cluster, as a function of the engine and of the sites per orbital.

    If the physical bath is taken `whole`, the number of sites makes no difference.
    """
    chains = whole if whole else _one_site_each(system)
    shifts = {"B_x": np.ones(1)} if system.spin_flip.any() else {}
    outline = reference_at(system, chains, shifts)
    atom = replace(outline, bath=Poles.none(system.size))
    sites_by_channel = np.array([bath_levels(chain) / chain.size for chain in chains])
    sites = sites_by_channel[system.channel_of]

    def cost(engine: Engine, n_bath: int) -> Cost:
        if whole:
            return engine.cost(outline, sites, request)
        return engine.cost(outline if n_bath else atom, sites * n_bath, request)

    return cost


def solves(system: Subsystem, scheme: Scheme, route: Route | None) -> float:
    """Return the cost of the whole calculation, in units of one solve of the cluster."""
    if scheme.variation.is_exact:
        return 1.0
    if scheme.variation.takes_derivatives:
        return _solves_with_a_search(system, scheme)
    count = 1.0
    if route is not None:
        count += route.solves
    is_warm_nrg = system.temperature and not scheme.variation.mends_filling
    if system.is_metallic or is_warm_nrg:
        return count
    return count * _SHARE_IF_GAPPED


def _solves_with_a_search(system: Subsystem, scheme: Scheme) -> float:
    """Return how often the cluster is typically solved if Newton's method may shift its bath."""
    count = float(SOLVES_FOR_THE_RESULT)
    if scheme.is_fitted and system.is_metallic and not system.temperature:
        count += _SOLVES_TO_FIT
    is_fit_of_a_gap = scheme.is_fitted and not system.is_metallic
    if scheme.method != "cpt" and not is_fit_of_a_gap:
        count += _SOLVES_TO_SEARCH
    return count


def _gigabytes(log_bytes: float) -> str:
    """Return an amount of memory as text, from the natural logarithm of its bytes."""
    exponent = log_bytes / np.log(10) - 9
    if exponent < _LARGEST_EXPONENT:
        return f"{10**exponent:.3g} GB"
    return f"1e{exponent:.0f} GB"


def _log_available_bytes() -> float:
    """Return the natural logarithm of the memory that one MPI rank may use."""
    return np.log(parallel.memory_of_a_rank())


def _fits_in_memory(cost: Cost) -> bool:
    return cost.log_bytes <= _log_available_bytes()


def _most_sites_in_memory(system: Subsystem, plan: Plan) -> int:
    """Return the most bath sites per orbital that the plan's engine can hold, or zero."""
    cost = costs(system, plan.request)
    candidates = range(1, _LARGEST_SUGGESTION + 1)
    return max((n_bath for n_bath in candidates if _fits_in_memory(cost(plan.engine, n_bath))), default=0)


def check_memory(system: Subsystem, plan: Plan, remark: str = "") -> None:
    """Refuse a plan whose cluster will not fit in memory, and say what would. The `remark` ends that message."""
    if _fits_in_memory(plan.cost):
        return
    fitting = _most_sites_in_memory(system, plan)
    cluster = "The cluster" if plan.bath.n_bath is None else f"A cluster with n_bath={plan.bath.n_bath}"
    if np.isinf(plan.cost.log_bytes):
        raise ValueError(
            f"{cluster} has more spin-orbitals than engine={plan.engine.name!r} can hold. "
            f"The largest that fits is n_bath={fitting}."
        )
    if plan.engine.truncates:
        effort = plan.request.effort
        remedy = f"Lower effort, which is {effort:g}. With that effort, the largest that fits is n_bath={fitting}."
    else:
        remedy = f"The largest that fits is n_bath={fitting}."
    ranks = parallel.ranks_sharing_memory()
    if ranks > 1:
        remedy += f" Fewer ranks than {ranks} on a node would each have more."
    raise ValueError(
        f"{cluster} needs about {_gigabytes(plan.cost.log_bytes)} of memory, but only "
        f"{_gigabytes(_log_available_bytes())} are available. {remedy}{remark}"
    )
