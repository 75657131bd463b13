"""The method's outline, for one independent part of a problem: choose a bath, solve the cluster, embed it, vary."""

from dataclasses import dataclass, replace

import numpy as np

from triqs_vca.engines import Cluster
from triqs_vca.measure.spectra.routes import Spectra, smooth_spectra
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.plan import ClusterBath, Plan, Report
from triqs_vca.method.reuse import WarmStart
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
    system: Subsystem, plan: Plan, bath: ClusterBath, before: WarmStart | None, report: Report
) -> tuple[Embedding, WarmStart]:
    """Solve and embed the cluster at the parameters that make the grand potential stationary."""
    request = replace(plan.request, tolerance=bath.fit.error if bath.fit else 0.0)
    space = search_space(system, bath.chains, plan.scheme, plan.engine, request, bath.self_energy)
    earlier = before.start_for(system, bath.chains) if before else None
    embedding, point = find_stationary_point(space, bath.restart, earlier, bath.drafts, report)
    return embedding, WarmStart(
        engine=plan.engine.name,
        form=plan.form,
        system=system,
        bath=bath.fit,
        point=point,
        self_energy=embedding.cluster.self_energy,
        restart=embedding.cluster.restart if plan.engine.truncates else None,
    )


def solve_subsystem(
    system: Subsystem, plan: Plan, bath: ClusterBath | None, last: WarmStart | None, report: Report
) -> SolvedSubsystem:
    """Solve one independent part, starting from what the `last` solve has left. Its `bath` may be built already."""
    before = plan.recalled(last)
    near = before if before and before.is_near(system) else None
    resumed = plan.bath.resume(system, plan, near) if near and not bath else None
    embedding, warm_start = resumed or _vary(
        system, plan, bath or plan.bath.build(system, plan, before, report), before, report
    )
    spectra = smooth_spectra(embedding, plan, warm_start.bath, near.spectra if near else None, report)
    return SolvedSubsystem(embedding, plan, replace(warm_start, spectra=spectra.restart if spectra else None), spectra)
