"""The method's outline, for one independent part of a problem: choose a bath, solve the cluster, embed it, vary.

`assembly.py` joins the parts into a `Solution`, whose G comes from `propagators.py`. With spectra that uses their
continuous Sigma at every z, on the imaginary axis too; only Z still comes from the cluster's poles.
"""

from dataclasses import dataclass, replace

import numpy as np

from triqs_vca.engines import Cluster
from triqs_vca.measure.spectra.result import Spectra
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.plan import ClusterBath, Plan, Report
from triqs_vca.method.reuse import Reuse, WarmStart
from triqs_vca.method.search import find_stationary_point
from triqs_vca.method.space import search_space
from triqs_vca.model.subsystem import Subsystem


@dataclass(frozen=True, eq=False)
class SolvedSubsystem:
    """One independent part of a problem, solved.

    Attributes:
        embedding: The cluster's self-energy in the physical bath, which gives G and Omega.
        plan: The engine, the kind of bath and the variation that were used.
        warm_start: What the next solve of a similar problem can reuse.
        spectra: The continuous functions on the real axis, if they were wanted.
    """

    embedding: Embedding
    plan: Plan
    warm_start: WarmStart
    spectra: Spectra | None

    @property
    def system(self) -> Subsystem:
        """The physical system: this part of the impurity, with its bath."""
        return self.embedding.system

    @property
    def cluster(self) -> Cluster:
        """The solved reference system."""
        return self.embedding.cluster

    @property
    def converged(self) -> bool:
        """Whether the search for the reference's parameters and the engine both finished."""
        return self.warm_start.point is not None and self.cluster.converged

    @property
    def n_bath(self) -> int:
        """The sites per orbital that the cluster could use, or without a limit the most that a channel does use."""
        if self.plan.bath.n_bath is not None:
            return self.plan.bath.n_bath
        amplitudes = self.cluster.reference.bath.amplitudes
        sites_per_orbital = []
        for modes in self.system.channels:
            coupled_levels = amplitudes[modes].any(axis=0).sum()
            sites_per_orbital.append(coupled_levels / len(modes))
        return int(np.ceil(max(sites_per_orbital)))


def _vary(
    system: Subsystem, plan: Plan, bath: ClusterBath, reuse: Reuse, report: Report
) -> tuple[Embedding, WarmStart]:
    """Solve and embed the cluster at the parameters that make the grand potential stationary.

    By default only a short bath with the exact engine or NRG takes Newton's steps. A long bath needs none. For selected
    CI, `search_space` shifts all levels once, by the last draft's Sigma, and the cluster is solved there.
    """
    error_of_fit = bath.fit.error if bath.fit else 0.0
    request = replace(plan.request, tolerance=error_of_fit)
    space = search_space(system, bath.chains, plan.scheme, plan.engine, request, bath.self_energy)
    earlier_point = reuse.stationary_point(plan.key, bath.chains)
    embedding, point = find_stationary_point(space, bath.restart, earlier_point, bath.drafts, report)
    warm_start = WarmStart(
        key=plan.key,
        system=system,
        bath=bath.fit,
        point=point,
        self_energy=embedding.cluster.self_energy,
        restart=embedding.cluster.restart if plan.engine.truncates else None,
    )
    return embedding, warm_start


def _spectra(embedding: Embedding, plan: Plan, bath: FittedBath | None, reuse: Reuse, report: Report) -> Spectra | None:
    """Return the continuous spectra, if they are wanted."""
    if plan.route is None:
        return None
    report("spectra")
    cluster = embedding.cluster
    if not len(cluster.self_energy.poles) and not cluster.response:
        # Sigma is a constant, and no response is wanted, so there is nothing to smooth.
        return Spectra(cluster.self_energy.poles)
    return plan.route.spectra(embedding, plan, bath, reuse, report)


def _embed(
    system: Subsystem, plan: Plan, bath: ClusterBath | None, reuse: Reuse, report: Report
) -> tuple[Embedding, WarmStart]:
    """Return the embedded cluster: resumed from a nearly equal problem if possible, or else from a full search."""
    if bath is None:
        last = reuse.near(plan.key)
        if last is not None:
            resumed = plan.bath.resume(system, plan, last)
            if resumed is not None:
                return resumed
        bath = plan.bath.build(system, plan, reuse.first_guess(plan.key), report)
    embedding, warm_start = _vary(system, plan, bath, reuse, report)
    better_bath = plan.bath.rebuilt(embedding, plan, bath, report)
    if better_bath is not None:
        return _vary(system, plan, better_bath, reuse, report)
    return embedding, warm_start


def solve_subsystem(
    system: Subsystem, plan: Plan, bath: ClusterBath | None, reuse: Reuse, report: Report
) -> SolvedSubsystem:
    """Solve one independent part. `bath` is the cluster's bath if that was built already, and otherwise None."""
    embedding, warm_start = _embed(system, plan, bath, reuse, report)
    spectra = _spectra(embedding, plan, warm_start.bath, reuse, report)
    warm_start = replace(warm_start, spectra=spectra.restart if spectra else None)
    return SolvedSubsystem(embedding, plan, warm_start, spectra)
