"""The five routes from a solved cluster to continuous spectra. The plan holds one of them.

Poles on the real axis can be smoothed, which is accurate at low energy if the bath is long. Hubbard bands and
multiplets need a bath that holds Delta close to the real axis, and a causal fit to the self-energy that it gives there.

Each route is a `Route` of `method/plan.py`, which explains `solves` and `is_broadened`.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from triqs_vca.engines import ComplexBathEngine
from triqs_vca.measure.spectra.from_poles import misfit_on_the_rays, smoothed
from triqs_vca.measure.spectra.from_rays import fitted_to_rays
from triqs_vca.measure.spectra.interleaved import interleaved
from triqs_vca.measure.spectra.ray_baths import RaySigma, with_complex_bath, with_real_baths
from triqs_vca.measure.spectra.result import Spectra
from triqs_vca.measure.spectra.support import support_of
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.baths.thermal_bath import second_bath
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.parameters import reference_at
from triqs_vca.method.plan import Plan, Report
from triqs_vca.method.reuse import Reuse, SpectraStart
from triqs_vca.numerics.frequencies import on_the_rays
from triqs_vca.numerics.linalg import largest
from triqs_vca.numerics.self_energy import green

_WIDTH_IF_SHORT = 0.5
"""The Gaussian's width for a short bath, whose poles come from one cluster."""

_WIDTH_IF_WARM = 0.15
"""The Gaussian's width for two short baths at T > 0. Their many thermal states leave few gaps between the poles."""

_SECOND_EFFORT = 0.3
"""The second bath only refines the spectrum, so it is solved with this share of the effort."""

_RESOLVED = 0.025
"""If half of the grids give a G that differs by less on the rays, a complex bath would do no better."""


@dataclass(frozen=True)
class ComplexLevels:
    """A complex bath with this many `sites` per orbital, and the engine that can solve it."""

    engine: ComplexBathEngine
    sites: int

    def solve(self, embedding: Embedding, plan: Plan, w_min: float) -> RaySigma | None:
        """Return Sigma on the rays with a bath that is fitted above `w_min`.

        It is None if that cluster's ground state is false, or is polarised otherwise than the Matsubara solve's.
        """
        return with_complex_bath(embedding, self.engine, plan.request, self.sites, w_min)


def _broadened(embedding: Embedding) -> Spectra:
    """Return the spectra from the cluster's own poles, each spread with the same relative width."""
    alone = [embedding.cluster]
    return smoothed(embedding, alone, alone, lambda energies: np.full(len(energies), _WIDTH_IF_SHORT))


def _is_resolved(embedding: Embedding, grids: Spectra) -> bool:
    """Tell whether the spectrum is so smooth that interleaved grids show all of it, as for a wide flat band."""
    system = embedding.system
    z = on_the_rays(system.w)
    Sigma = grids.sigma(z)
    G = green(z, system.levels + embedding.cluster.self_energy.static + system.bath(z), Sigma)
    from_half_of_the_grids = grids.rivals[0](z)
    return largest(G @ (from_half_of_the_grids - Sigma)) < _RESOLVED


def _kept_rays(start: SpectraStart, reuse: Reuse) -> RaySigma | None:
    """Return the last solve's Sigma on the rays, if it has one and the problem has hardly moved there."""
    if start.rays is not None and reuse.keeps_rays(start.rays):
        return start.rays
    return None


def _on_grids(embedding: Embedding, plan: Plan, bath: FittedBath, start: SpectraStart) -> Spectra:
    """Return the spectra from interleaved grids alone, with the grids' restarts for the next solve."""
    grids = interleaved(embedding, plan, bath, start.grids)
    restart = SpectraStart(start.self_energy, [cluster.restart for cluster in grids.clusters])
    return replace(smoothed(embedding, grids.clusters, grids.rough, grids.widths), restart=restart)


class Discrete:
    """The cluster is the physical system, so its poles are the spectrum."""

    solves: ClassVar[float] = 0
    is_broadened: ClassVar[bool] = False

    def spectra(
        self, embedding: Embedding, plan: Plan, bath: FittedBath | None, reuse: Reuse, report: Report
    ) -> Spectra:
        """Return the cluster's Sigma as it is."""
        return Spectra(embedding.cluster.self_energy.poles)


class Broadened:
    """The poles of the one cluster are spread over half of their energy."""

    solves: ClassVar[float] = 0
    is_broadened: ClassVar[bool] = True

    def spectra(
        self, embedding: Embedding, plan: Plan, bath: FittedBath | None, reuse: Reuse, report: Report
    ) -> Spectra:
        """Return the cluster's Sigma and susceptibility, broadened."""
        return _broadened(embedding)


class TwoBaths:
    """A warm shell is solved once more with two more sites, and the poles of both clusters are smoothed together.

    One short bath leaves its own levels' mark on the real axis, and nothing in its result would show that.
    """

    solves: ClassVar[float] = 0.5
    is_broadened: ClassVar[bool] = False

    def spectra(
        self, embedding: Embedding, plan: Plan, bath: FittedBath | None, reuse: Reuse, report: Report
    ) -> Spectra:
        """Return the smoothed mean of the two self-energies. A susceptibility comes from the first cluster."""
        assert bath is not None
        system = embedding.system
        start = reuse.spectra(plan.key, embedding)
        report("spectra from a second bath")
        reference = reference_at(system, second_bath(system, bath).chains, {})
        request = replace(plan.request, pair=None, effort=_SECOND_EFFORT * plan.request.effort)
        second = plan.engine.solve(reference, request, start.grids[0] if start.grids else None)

        clusters = [embedding.cluster, second]
        spectra = smoothed(embedding, clusters, clusters[:1], lambda energies: np.full(len(energies), _WIDTH_IF_WARM))
        leftover = misfit_on_the_rays(embedding, clusters, spectra)
        return replace(spectra, leftover=leftover, restart=SpectraStart(start.self_energy, [second.restart]))


@dataclass(frozen=True)
class Rays:
    """Selected CI solves a second, larger cluster, whose complex bath gives Sigma on the rays.

    The first cluster still gives Sigma(inf), the total weight, and Sigma on the imaginary axis. If no complex bath can
    serve, or its ground state is rejected, several real baths at a lower effort take its place.
    """

    complex_levels: ComplexLevels | None
    solves: ClassVar[float] = 2
    is_broadened: ClassVar[bool] = False

    def spectra(
        self, embedding: Embedding, plan: Plan, bath: FittedBath | None, reuse: Reuse, report: Report
    ) -> Spectra:
        """Return the causal fit to Sigma on the rays. A susceptibility comes from the cluster's broadened poles."""
        cluster = embedding.cluster
        if bath is None or not len(cluster.self_energy.poles):
            return _broadened(embedding)
        report("spectra on rays")
        start = reuse.spectra(plan.key, embedding)
        support = support_of(embedding, None)
        rays = _kept_rays(start, reuse)
        if rays is None and self.complex_levels is not None:
            rays = self.complex_levels.solve(embedding, plan, support.lowest)
        if rays is None:
            report("spectra from real baths")
            rays = with_real_baths(embedding, plan, bath)
        spectra = fitted_to_rays(embedding, rays, support, bath.error, start, None)
        if cluster.response is None:
            return spectra
        return replace(spectra, response=_broadened(embedding).response)


@dataclass(frozen=True)
class Interleaved:
    """NRG runs on several logarithmic grids, whose poles are joined. A complex bath then adds the Hubbard bands."""

    complex_levels: ComplexLevels | None
    solves: ClassVar[float] = 10
    is_broadened: ClassVar[bool] = False

    def spectra(
        self, embedding: Embedding, plan: Plan, bath: FittedBath | None, reuse: Reuse, report: Report
    ) -> Spectra:
        """Return the causal fit to the grids and the rays; or the grids alone, if the rays fail or are not needed.

        A susceptibility always comes from the grids.
        """
        assert bath is not None
        cluster = embedding.cluster
        is_metal = embedding.system.is_metallic
        start = reuse.spectra(plan.key, embedding)
        if self.complex_levels is None or not len(cluster.self_energy.poles):
            return _on_grids(embedding, plan, bath, start)

        grids = None
        low_energies = None
        if is_metal:
            grids = _on_grids(embedding, plan, bath, start)
            if start.rays is None and _is_resolved(embedding, grids):
                return grids
            low_energies = grids
        elif cluster.response is not None:  # An insulator's Sigma has no low energies for the grids to resolve.
            grids = _on_grids(embedding, plan, bath, start)

        report("spectra on rays")
        support = support_of(embedding, low_energies.sigma if low_energies else None)
        rays = _kept_rays(start, reuse)
        if rays is None:
            rays = self.complex_levels.solve(embedding, plan, support.lowest)
        if rays is None:
            return _on_grids(embedding, plan, bath, start) if grids is None else grids

        if grids is not None and grids.restart is not None:
            start = start._replace(grids=grids.restart.grids)
        spectra = fitted_to_rays(embedding, rays, support, bath.error, start, low_energies)
        if grids is None:
            return spectra
        return replace(spectra, response=grids.response)
