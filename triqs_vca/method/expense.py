"""The time and memory that a solve will take, known before it starts."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.engines import Cost, Engine, Request
from triqs_vca.method.baths.chains import symmetric_chains
from triqs_vca.method.parameters import reference_at
from triqs_vca.method.plan import Plan, Route
from triqs_vca.method.space import Scheme
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import chop, damping, largest
from triqs_vca.numerics.poles import Poles

_SOLVES_TO_FIT, _SOLVES_TO_SEARCH = 6, 8
"""How many times the cluster is typically solved to settle the fit, and to find the stationary point."""

_SHARE_IF_GAPPED = 0.3
"""In a gap a long bath ends, and a selection converges, after about this share of a metal's work."""

Costs = Callable[[Engine, int], Cost]
"""The cost of one solve of the cluster, by the engine and the number of bath sites per orbital."""


def _one_site_each(system: Subsystem) -> list[Chain]:
    """Return a bath with the terms of any other: a site for each orbital that is coupled."""

    def make(channel: int) -> Chain:
        coupling = damping(system.channel_Delta(channel)[system.trusted].sum(axis=0))
        return Chain.of(Poles(np.zeros(len(coupling)), chop(coupling, 1e-9 * largest(coupling))), 1)

    return symmetric_chains(system, make)


def costs(system: Subsystem, request: Request, whole: Sequence[Chain] | None = None) -> Costs:
    """Return the cost of one solve. If the bath is taken `whole`, the number of sites makes no difference."""
    chains = whole or _one_site_each(system)
    outline = reference_at(system, chains, {"B_x": np.ones(1)} if system.spin_flip.any() else {})
    sites = np.array([sum(map(len, chain.levels)) / chain.size for chain in chains])[system.channel_of]
    atom = replace(outline, bath=Poles.none(system.size))
    return lambda engine, n_bath: engine.cost(
        outline if whole or n_bath else atom, sites * (1 if whole else n_bath), request
    )


def solves(system: Subsystem, scheme: Scheme, route: Route | None) -> float:
    """Return how many times the cost of one cluster the whole solve takes."""
    metal, fitted = system.is_metallic, scheme.is_fitted
    if scheme.variation.is_exact:
        return 1.0
    if scheme.variation.takes_derivatives:
        searched = scheme.method != "cpt" and (metal or not fitted)
        return 2.0 + _SOLVES_TO_FIT * (fitted and metal and not system.temperature) + _SOLVES_TO_SEARCH * searched
    return (1.0 + (route.solves if route else 0)) * (1 if metal or system.temperature else _SHARE_IF_GAPPED)


def _gigabytes(log_bytes: float) -> str:
    exponent = log_bytes / np.log(10) - 9
    return f"{10**exponent:.3g} GB" if exponent < 100 else f"1e{exponent:.0f} GB"


def _log_available_bytes() -> float:
    return np.log(parallel.memory_of_a_rank())


def _fits(cost: Cost) -> bool:
    return cost.log_bytes <= _log_available_bytes()


def check_memory(system: Subsystem, plan: Plan, remark: str = "") -> None:
    """Refuse a plan whose cluster will not fit, and say what would."""
    if _fits(plan.cost):
        return
    engine, effort = plan.engine, plan.request.effort
    cost = costs(system, plan.request)
    fitting = max(n for n in range(32) if not n or _fits(cost(engine, n)))
    cluster = "The cluster" if plan.bath.n_bath is None else f"A cluster with n_bath={plan.bath.n_bath}"
    if np.isinf(plan.cost.log_bytes):
        raise ValueError(
            f"{cluster} has more spin-orbitals than engine={engine.name!r} can hold. "
            f"The largest that fits is n_bath={fitting}."
        )
    remedy = f"The largest that fits is n_bath={fitting}."
    if engine.truncates:
        remedy = f"Lower effort, which is {effort:g}. With that effort, the largest that fits is n_bath={fitting}."
    if (ranks := parallel.ranks_sharing_memory()) > 1:
        remedy += f" Fewer ranks than {ranks} on a node would each have more."
    raise ValueError(
        f"{cluster} needs about {_gigabytes(plan.cost.log_bytes)} of memory, but only "
        f"{_gigabytes(_log_available_bytes())} are available. {remedy}{remark}"
    )
