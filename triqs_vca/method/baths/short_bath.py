"""A given number of bath sites, fitted down to the problem's own quasiparticle scale.

Two errors compete. Cutting the fit off at w_min misses a share w_min / w* of the resonance of
width w*, and spreading a few levels over a wider range raises the fit's relative error. The
bottom of the grid is put where they are alike, w_min = constant x error x w*. All of these depend on
w_min and w* on the cluster's Z, so the equation is solved by iteration.
"""

from dataclasses import dataclass, replace

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.engines import Change, Cluster
from triqs_vca.method.baths.fitting import FittedBath, Fitter
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.parameters import reference_at
from triqs_vca.method.plan import BathKind, ClusterBath, Plan, Report
from triqs_vca.method.reuse import WarmStart
from triqs_vca.method.scales import gap, half_heights, quasiparticle_scale, thermal_cutoff
from triqs_vca.method.search import TOLERANCE
from triqs_vca.method.space import search_space
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.linalg import largest
from triqs_vca.numerics.self_energy import SelfEnergy

_BALANCE = 1.5
"""The constant above. The cut-off lowers m* by about 0.4 w_min / w*, so any value near two balances the errors."""

_POOR_FIT = 0.25
"""A larger error does not raise w_min further: the grid always reaches into the resonance."""

_RANGE_PER_SITE = 1.75
"""The most ln(w) that a site can cover; neighbouring levels then differ by a factor of about 50."""

_OF_THE_GAP = 1 / 4
"""Below this share of its gap Delta(iw) is linear, so a fit that ends there holds roughly down to zero."""

_OF_THE_GAP_FOR_LEVELS = 1 / 16
"""A pole of G near zero amplifies the error of Delta there. Fitting down to this share makes it four times smaller."""

_ENOUGH_FOR_LEVELS = 5
"""Fewer sites cannot cover that range. A superconductor's fit holds inside its gap in any case."""

_FAR_BELOW = 0.01
"""A Kondo scale that is out of reach, and below this share of the first frequency, leaves the moment free."""

_DIP = 3
"""A bath is nearly gapped if -Im Delta is still below half of its maximum at this multiple of the first frequency."""

_SETTLED = 3e-3
"""The last change of ln(w_min). It is still made, and G depends on w_min only at the level of its error."""

_SETTLED_IF_ROUGH = 0.2
"""Where the engine's drafts are rough, a smaller change is their noise, and is not made."""

_SMALL_STEP, _LONGEST_STEP = 0.3, 3.0
"""Steps of ln(w_min). A small one keeps the ground state's quantum numbers; the longest is about two levels' range."""

_SLOPES = -5.0, -0.3
"""The mismatch falls with ln(w_min) at a rate near one. A secant outside these bounds has crossed a jump of the fit."""

_MOST_ROUNDS = 25


def is_far_below_the_mesh(system: Subsystem, kondo_scale: float) -> bool:
    """Tell whether a moment with this Kondo scale is as good as free at every frequency that is wanted."""
    return kondo_scale < _FAR_BELOW * system.first_frequency


class KondoFit:
    """The iteration for w_min.

    Attributes:
        lowest: The lowest u = ln(w_min) that the sites and the engine can cover.
        highest: The highest that still shows the band's shape.
        freed: The metallic channels whose moment is left unscreened.
        cluster: The latest draft.
        restart: The engine's, from that draft or else from a similar problem.
        solves: How many drafts have been solved.
    """

    def __init__(self, system: Subsystem, plan: Plan, n_bath: int, before: WarmStart | None) -> None:
        self.system, self.plan, self.n_bath, self.before = system, plan, n_bath, before.bath if before else None
        self.fitter, self.is_rough = Fitter(system, self.before), plan.scheme.variation.mends_filling
        self.highest = np.log(self.fitter.scales.highest_w_min)
        self.lowest = self.highest - min(_RANGE_PER_SITE * n_bath - 0.5, plan.engine.widest_range)
        self.cluster: Cluster | None = None
        self.restart, self.solves, self.freed = before and before.restart, 0, set[int]()

    def chains(self, u: float) -> list[Chain]:
        return self.fitter.chains(np.exp(u), lambda _: self.n_bath)

    def _metals(self) -> list[int]:
        return [k for k, rank in self.fitter.metallic.items() if rank and k not in self.freed]

    def _draft(self, u: float, change: Change) -> Cluster:
        reference, request = reference_at(self.system, self.chains(u), {}), self.fitter.request(self.plan.request)
        self.cluster = self.plan.engine.solve(reference, request.as_draft(), self.restart, change)
        self.restart, self.solves = self.cluster.restart, self.solves + 1
        return self.cluster

    def wanted(self, sigma: SelfEnergy | None) -> float:
        """Return ln(w_min) for w_min = 1.5 x (error of the fit) x w*, with the smallest quasiparticle scale w* of
        `sigma`.

        A gapped bath needs a share of its gap.
        """
        metals = self._metals()
        has_sites_to_spare = self.n_bath >= _ENOUGH_FOR_LEVELS and not self.system.is_nambu and not self.freed
        share = _OF_THE_GAP_FOR_LEVELS if has_sites_to_spare else _OF_THE_GAP
        wanted = [share * gap(self.system, k) for k in self.fitter.metallic if k not in metals]
        for k, fit in self.fitter.fits.items():
            if k in metals and sigma is not None:
                wanted.append(_BALANCE * min(fit.error, _POOR_FIT) * quasiparticle_scale(self.system, k, sigma))
        return float(np.log(max(min(wanted), 1e-300)))

    def settle(self, u: float, slope: float, report: Report) -> tuple[float, float, float]:
        """Solve for u by secants; return u, the slope, and how far below its limit u should be."""
        u, last, engine = np.clip(u, self.lowest, self.highest), None, self.plan.engine
        for _ in range(_MOST_ROUNDS):
            if self._metals():
                cluster = self._draft(
                    u, Change.LARGE if last is None or abs(u - last[0]) > _SMALL_STEP else Change.SMALL
                )
                if cluster.gap < engine.smallest_gap * cluster.reference.scale:
                    self.lowest = u
                report(f"bath fitted down to {np.exp(u):.3g}")
            miss = self.wanted(self.cluster.self_energy if self.cluster else None) - u
            if last is not None:
                slope = float(np.clip((miss - last[1]) / (u - last[0]), *_SLOPES))
            step = np.clip(miss / slope, -_LONGEST_STEP, _LONGEST_STEP)
            last, u = (u, miss), np.clip(u - step, self.lowest, self.highest)
            if self._metals() and self.is_rough and abs(u - last[0]) < _SETTLED_IF_ROUGH:
                u = last[0]
            if abs(u - last[0]) < _SETTLED:
                break
        return float(u), slope, max(-miss, 0.0) if u <= self.lowest and self._metals() else 0.0

    def free_the_moment(self, scale: float) -> bool:
        """Remove the levels at zero where they would do harm; return whether there were any.

        They screen the moment at the bottom of the grid. If the true Kondo `scale` lies far below the
        first frequency, a free moment gives the better G. And in a bath that is nearly gapped there,
        the fit's own error would keep a trace of a resonance alive from one DMFT iteration to the next.
        """
        first = self.system.first_frequency
        unscreened = self.cluster is not None and self.cluster.gap == 0  # The engine could not form the singlet.
        # With fewer than four sites, too few would be left.
        far_below = (is_far_below_the_mesh(self.system, scale) or (unscreened and first > 0)) and self.n_bath > 3
        nearly_gapped = {k: half_heights(self.system, k)[0] > _DIP * first > 0 for k in self._metals()}
        self.freed = {k for k, dip in nearly_gapped.items() if self.fitter.zero_levels[k] and (far_below or dip)}
        self.fitter.set_zero_levels(self.fitter.zero_levels | dict.fromkeys(self.freed, 0))
        return bool(self.freed)

    def run(self, report: Report) -> ClusterBath:
        """Return the fitted bath."""
        fitter, before = self.fitter, self.before
        u, slope = (before.log_w_min, before.slope) if before else (self.highest - self.n_bath / 2, -1.0)
        if self.system.temperature:  # Only the Matsubara frequencies matter, so there is nothing to iterate.
            used = u = min(np.log(thermal_cutoff(self.system)), self.highest)
            deficit, zero_levels = 0.0, fitter.zero_levels
        else:
            fitter.close_the_shell(lambda: self._draft(np.clip(u, self.lowest, self.highest), Change.LARGE))
            u, slope, deficit = self.settle(u, slope, report)
            used, zero_levels = u, fitter.zero_levels
            if deficit and self.free_the_moment(np.exp(u - deficit)):
                self.lowest = min(np.log(self.system.first_frequency / 4), self.highest)
                used = self.settle(u, -1.0, report)[0]
        chains = self.chains(used)
        fits = {k: fit for k, fit in fitter.fits.items() if k not in self.freed}
        Z = 1 / self.cluster.self_energy.mass().max() if self.cluster else 0.0
        fit = FittedBath(
            fits=fits,
            zero_levels=zero_levels,
            w_min=np.exp(used),
            log_w_min=u,
            slope=slope,
            resolved=not deficit,
            kondo_scale=np.exp(u - deficit) if deficit else np.inf,
            error=fitter.error,
            error_of_Z=fitter.error * (1 - Z) ** 2,
        )
        return ClusterBath(chains, fit, self.solves, self.cluster.self_energy if self.cluster else None, self.restart)


@dataclass
class ShortFit(BathKind):
    """A given number of sites, fitted down to the quasiparticle scale."""

    n_bath: int

    def build(self, system: Subsystem, plan: Plan, before: WarmStart | None, report: Report) -> ClusterBath:
        return KondoFit(system, plan, self.n_bath, before).run(report)

    def resume(self, system: Subsystem, plan: Plan, before: WarmStart) -> tuple[Embedding, WarmStart] | None:
        """Solve once, at the w_min and the shifts that the last solve predicts; return None unless those still hold.

        The small corrections that this solve implies are passed on to the next, so a converging loop ends at the same
        point as one of full solves. A rough engine keeps its w_min.
        """
        bath, point = before.bath, before.point
        if bath is None or point is None or not bath.resolved or plan.scheme.method == "sc" or system.temperature:
            return None
        fit = KondoFit(system, plan, self.n_bath, before)
        chains, request = fit.chains(bath.log_w_min), fit.fitter.request(plan.request)
        space = search_space(system, chains, plan.scheme, plan.engine, request, before.self_energy)
        if len(space.parameters) != len(point.x):
            return None
        embedding = space.at(point.x, before.restart, final=True)
        step, sigma = point.step_from(embedding), embedding.cluster.self_energy
        if largest(step) > TOLERANCE:
            return None
        u, offset = bath.log_w_min, bath.offset
        if not fit.is_rough:
            if offset is None:  # The drafts that chose w_min were not shifted, so the final cluster asks for another.
                offset = u - KondoFit(before.system, plan, self.n_bath, before).wanted(before.self_energy)
            u = float(np.clip(u - (fit.wanted(sigma) + offset - u) / bath.slope, fit.lowest, fit.highest))
        bath = replace(bath, fits=fit.fitter.fits, log_w_min=u, w_min=np.exp(bath.log_w_min), offset=offset)
        restart, point = embedding.cluster.restart if plan.engine.truncates else None, replace(point, x=point.x + step)
        return embedding, replace(before, bath=bath, point=point, self_energy=sigma, restart=restart)
