"""The method's outline, for one independent part of a problem: choose a bath, solve the cluster, embed it, vary."""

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
    """A subsystem's embedded cluster, how it was planned, what the next solve can reuse, and any smooth spectra."""

    embedding: Embedding
    plan: Plan
    warm_start: WarmStart
    spectra: Spectra | None

    @property
    def system(self) -> Subsystem:
        return self.embedding.system

    @property
    def cluster(self) -> Cluster:
        return self.embedding.cluster

    @property
    def converged(self) -> bool:
        return self.warm_start.point is not None and self.cluster.converged

    @property
    def n_bath(self) -> int:
        """The sites per orbital that the cluster could use, or without a limit the most that a channel does use."""
        amplitudes, limit = self.cluster.reference.bath.amplitudes, self.plan.bath.n_bath
        used = max(amplitudes[modes].any(axis=0).sum() / len(modes) for modes in self.system.channels)
        return int(np.ceil(used)) if limit is None else limit


def _vary(
    system: Subsystem, plan: Plan, bath: ClusterBath, reuse: Reuse, report: Report
) -> tuple[Embedding, WarmStart]:
    """Solve and embed the cluster at the parameters that make the grand potential stationary."""
    request = replace(plan.request, tolerance=bath.fit.error if bath.fit else 0.0)
    space = search_space(system, bath.chains, plan.scheme, plan.engine, request, bath.self_energy)
    earlier = reuse.stationary_point(plan.key, bath.chains)
    embedding, point = find_stationary_point(space, bath.restart, earlier, bath.drafts, report)
    return embedding, WarmStart(
        key=plan.key,
        system=system,
        bath=bath.fit,
        point=point,
        self_energy=embedding.cluster.self_energy,
        restart=embedding.cluster.restart if plan.engine.truncates else None,
    )


def _spectra(embedding: Embedding, plan: Plan, bath: FittedBath | None, reuse: Reuse, report: Report) -> Spectra | None:
    """Return the continuous spectra, if they are wanted."""
    if plan.route is None:
        return None
    report("spectra")
    cluster = embedding.cluster
    if not len(cluster.self_energy.poles) and not cluster.response:
        return Spectra(cluster.self_energy.poles)
    return plan.route.spectra(embedding, plan, bath, reuse, report)


def solve_subsystem(
    system: Subsystem, plan: Plan, bath: ClusterBath | None, reuse: Reuse, report: Report
) -> SolvedSubsystem:
    """Solve one independent part. Its `bath` may be built already."""
    solved = None
    if bath is None and (near := reuse.near(plan.key)):
        solved = plan.bath.resume(system, plan, near)
    if solved is None:
        bath = bath or plan.bath.build(system, plan, reuse.first_guess(plan.key), report)
        solved = _vary(system, plan, bath, reuse, report)
    embedding, warm_start = solved
    spectra = _spectra(embedding, plan, warm_start.bath, reuse, report)
    warm_start = replace(warm_start, spectra=spectra.restart if spectra else None)
    return SolvedSubsystem(embedding, plan, warm_start, spectra)
