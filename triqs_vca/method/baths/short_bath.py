"""A given number of bath sites, fitted down to the problem's own quasiparticle scale.

Two errors compete. Cutting the fit off at w_min misses a share w_min / w* of the resonance of width w*, and spreading
a few levels over a wider range raises the fit's relative error. The bottom of the grid is put where they are alike,

    w_min = constant x error x w*.

The error depends on w_min, and w* on the cluster's Z, so the equation is solved by iteration. Its variable is
u = ln(w_min), and its mismatch is the logarithm of the right side less u.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.engines import Change, Cluster
from triqs_vca.method.baths.fitting import FittedBath, Fitter, ZeroLevels
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.parameters import reference_at
from triqs_vca.method.plan import BathKind, ClusterBath, Plan, Report
from triqs_vca.method.reuse import WarmStart
from triqs_vca.method.scales import OF_THE_GAP, gap, half_heights, quasiparticle_scale, thermal_cutoff
from triqs_vca.method.search import TOLERANCE
from triqs_vca.method.space import search_space
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.linalg import largest
from triqs_vca.numerics.self_energy import SelfEnergy

_BALANCE = 1.5
"""The constant in w_min = constant x error x w*. The cut-off lowers m* by about 0.4 w_min / w*, so any value near two
balances the errors."""

_POOR_FIT = 0.25
"""A larger error does not raise w_min further: the grid always reaches into the resonance."""

_RANGE_PER_SITE = 1.75
"""The most ln(w) that a site can cover; neighbouring levels then differ by a factor of about 50."""

_FIRST_RANGE_PER_SITE = 0.5
"""Without an earlier solve, the iteration starts this far below the highest ln(w_min) for each site."""

_OF_THE_GAP_FOR_LEVELS = 1 / 16
"""A pole of G near zero amplifies the error of Delta there. A fit down to this share of the gap makes that error four
times smaller."""

_ENOUGH_FOR_LEVELS = 5
"""Fewer sites cannot reach `_OF_THE_GAP_FOR_LEVELS`. A superconductor's fit holds inside its gap in any case."""

_FAR_BELOW = 0.01
"""A Kondo scale that is out of reach, and below this share of the first frequency, leaves the moment free."""

_ENOUGH_TO_FREE = 4
"""With fewer sites than this, too few would be left without the level at zero, so a low Kondo scale frees no moment."""

_BELOW_THE_MESH = 1 / 4
"""Beside a free moment only the mesh matters, so the grid ends no lower than this share of the first frequency."""

_DIP = 3
"""A bath is nearly gapped if -Im Delta is still below half of its maximum at this multiple of the first frequency."""

_SETTLED = 3e-3
"""The last change of ln(w_min). It is still made, and G depends on w_min only at the level of its error."""

_SETTLED_IF_ROUGH = 0.2
"""Where the engine's drafts are rough, a smaller change of ln(w_min) is their noise, and is not made."""

_SMALL_STEP = 0.3
"""A step of ln(w_min) up to this keeps the ground state's quantum numbers."""

_LONGEST_STEP = 3.0
"""The longest step of ln(w_min), which is about the range of two levels."""

_FIRST_SLOPE = -1.0
"""The slope of the mismatch before any secant is known. It is exact if the wanted w_min does not depend on w_min."""

_SLOPES = (-5.0, -0.3)
"""The mismatch falls with ln(w_min) at a rate near one. A secant outside these bounds has crossed a jump of the fit."""

_MOST_ROUNDS = 25
"""The iteration for w_min ends after this many rounds, settled or not. Each costs a draft of the cluster."""

_SMALLEST_W_MIN = 1e-300
"""A floor for the wanted w_min, which keeps its logarithm finite."""


def is_far_below_the_mesh(system: Subsystem, kondo_scale: float) -> bool:
    """Tell whether a moment with this Kondo scale is as good as free at every frequency that is wanted."""
    return kondo_scale < _FAR_BELOW * system.first_frequency


class _Cutoff(NamedTuple):
    """Where the iteration for w_min has ended.

    Attributes:
        u: ln(w_min).
        slope: The derivative of the mismatch by u.
        deficit: If u is held at its lower limit, how much lower a metallic channel wants it; otherwise zero.
    """

    u: float
    slope: float
    deficit: float


class KondoFit:
    """The iteration that makes the bottom w_min of the fit's grid consistent with the cluster's Kondo scale.

    Attributes:
        system: The physical system.
        plan: How it is solved.
        n_bath: The sites per orbital.
        before: The fit of a similar problem, if any, which is the first guess.
        fitter: Holds the fits and the numbers of levels at zero.
        has_noisy_drafts: Whether the engine's drafts are noisy, as those of selected CI are.
        highest: The highest u = ln(w_min) that still shows the band's shape.
        lowest: The lowest u that the sites and the engine can cover.
        freed: The metallic channels whose moment is left unscreened.
        cluster: The latest draft.
        restart: What the engine kept from that draft, or else from a similar problem.
        solves: How many drafts have been solved.
    """

    def __init__(self, system: Subsystem, plan: Plan, n_bath: int, before: WarmStart | None) -> None:
        self.system = system
        self.plan = plan
        self.n_bath = n_bath
        self.before = None if before is None else before.bath
        self.fitter = Fitter(system, self.before)
        self.has_noisy_drafts = plan.scheme.variation.mends_filling

        range_of_the_sites = _RANGE_PER_SITE * n_bath - 0.5
        self.highest = np.log(self.fitter.scales.highest_w_min)
        self.lowest = self.highest - min(range_of_the_sites, plan.engine.widest_range)

        self.freed: set[int] = set()
        self.cluster: Cluster | None = None
        self.restart = None if before is None else before.restart
        self.solves = 0

    def chains(self, u: float) -> list[Chain]:
        """Fit the bath down to w_min = exp(u), and return it as a chain for each channel."""
        return self.fitter.chains(np.exp(u), lambda _: self.n_bath)

    def within_limits(self, u: float) -> float:
        """Return the allowed ln(w_min) that is nearest to u."""
        return np.clip(u, self.lowest, self.highest)

    def _metals(self) -> list[int]:
        """Return the channels that are to have a quasiparticle resonance: the metallic ones that are not freed."""
        return [channel for channel, rank in self.fitter.metallic.items() if rank and channel not in self.freed]

    def _latest_self_energy(self) -> SelfEnergy | None:
        """Return Sigma of the latest draft, if there was one."""
        return None if self.cluster is None else self.cluster.self_energy

    def _draft(self, u: float, change: Change) -> Cluster:
        """Fit the bath down to w_min = exp(u), and solve that cluster for its self-energy."""
        reference = reference_at(self.system, self.chains(u), {})
        request = self.fitter.request(self.plan.request).as_draft()
        self.cluster = self.plan.engine.solve(reference, request, self.restart, change)
        self.restart = self.cluster.restart
        self.solves += 1
        return self.cluster

    def _try_cutoff(self, u: float, change: Change, report: Report) -> None:
        """Solve a draft at u. If its gap is too small for the engine to resolve, allow no lower u."""
        cluster = self._draft(u, change)
        if cluster.gap < self.plan.engine.smallest_gap * cluster.reference.scale:
            self.lowest = u
        report(f"bath fitted down to {np.exp(u):.3g}")

    def wanted(self, sigma: SelfEnergy | None) -> float:
        """Return the lowest ln(w_min) that any channel asks for.

        A metallic channel asks for w_min = 1.5 x (error of its fit) x w*, with the quasiparticle scale w* of `sigma`.
        Any other asks for a share of its gap.
        """
        metals = self._metals()
        has_sites_to_spare = self.n_bath >= _ENOUGH_FOR_LEVELS and not self.system.is_nambu and not self.freed
        share = _OF_THE_GAP_FOR_LEVELS if has_sites_to_spare else OF_THE_GAP
        cutoffs = [share * gap(self.system, channel) for channel in self.fitter.metallic if channel not in metals]
        for channel, fit in self.fitter.fits.items():
            if channel in metals and sigma is not None:
                error = min(fit.error, _POOR_FIT)
                cutoffs.append(_BALANCE * error * quasiparticle_scale(self.system, channel, sigma))
        return float(np.log(max(min(cutoffs), _SMALLEST_W_MIN)))

    def _settle(self, u: float, slope: float, report: Report) -> _Cutoff:
        """Solve wanted(u) - u = 0 by the secant method, from first guesses of u and of the mismatch's slope."""
        has_metals = bool(self._metals())
        u = self.within_limits(u)
        last_u: float | None = None
        last_mismatch = 0.0
        for _ in range(_MOST_ROUNDS):
            if has_metals:
                is_far = last_u is None or abs(u - last_u) > _SMALL_STEP
                self._try_cutoff(u, Change.LARGE if is_far else Change.SMALL, report)
            mismatch = self.wanted(self._latest_self_energy()) - u
            if last_u is not None:
                secant = (mismatch - last_mismatch) / (u - last_u)
                slope = float(np.clip(secant, *_SLOPES))
            last_u = u
            last_mismatch = mismatch

            step = np.clip(mismatch / slope, -_LONGEST_STEP, _LONGEST_STEP)
            u = self.within_limits(u - step)
            if has_metals and self.has_noisy_drafts and abs(u - last_u) < _SETTLED_IF_ROUGH:
                u = last_u
            if abs(u - last_u) < _SETTLED:
                break
        deficit = max(-mismatch, 0.0) if has_metals and u <= self.lowest else 0.0
        return _Cutoff(float(u), slope, deficit)

    def _is_nearly_gapped(self, channel: int) -> bool:
        """Tell whether a channel's bath has a dip that reaches well beyond the first frequency of the mesh."""
        edge, _ = half_heights(self.system, channel)
        return edge > _DIP * self.system.first_frequency > 0

    def _free_the_moment(self, kondo_scale: float) -> bool:
        """Remove the levels at zero where they would do harm; return whether there were any.

        They screen the moment at the bottom of the grid. If the true Kondo scale lies far below the first frequency,
        a free moment gives the better G. And in a bath that is nearly gapped there, the fit's own error would keep a
        trace of a resonance alive from one DMFT iteration to the next.
        """
        has_mesh = self.system.first_frequency > 0
        is_unscreened = self.cluster is not None and self.cluster.gap == 0  # The engine could not form the singlet.
        is_far_below = is_far_below_the_mesh(self.system, kondo_scale) or (is_unscreened and has_mesh)
        frees_all = is_far_below and self.n_bath >= _ENOUGH_TO_FREE

        screening = [channel for channel in self._metals() if self.fitter.zero_levels[channel]]
        self.freed = {channel for channel in screening if frees_all or self._is_nearly_gapped(channel)}
        self.fitter.set_zero_levels(self.fitter.zero_levels | dict.fromkeys(self.freed, 0))
        return bool(self.freed)

    def _first_guess(self) -> tuple[float, float]:
        """Return the u and the slope from which the iteration starts."""
        if self.before is not None:
            return self.before.log_w_min, self.before.slope
        return self.highest - _FIRST_RANGE_PER_SITE * self.n_bath, _FIRST_SLOPE

    def _result(self, cutoff: _Cutoff, used: float, zero_levels: ZeroLevels) -> ClusterBath:
        """Fit the bath a last time, down to w_min = exp(`used`), and return it with all that was learnt.

        The `cutoff` and the `zero_levels` are those of a screened moment, even if it was then freed, because the next
        solve starts from them.
        """
        chains = self.chains(used)
        sigma = self._latest_self_energy()
        Z = 0.0 if sigma is None else 1 / sigma.mass().max()
        fit = FittedBath(
            fits={channel: fit for channel, fit in self.fitter.fits.items() if channel not in self.freed},
            zero_levels=zero_levels,
            w_min=np.exp(used),
            log_w_min=cutoff.u,
            slope=cutoff.slope,
            resolved=not cutoff.deficit,
            kondo_scale=np.exp(cutoff.u - cutoff.deficit) if cutoff.deficit else np.inf,
            error=self.fitter.error,
            error_of_Z=self.fitter.error * (1 - Z) ** 2,
        )
        return ClusterBath(chains, fit, self.solves, sigma, self.restart)

    def run(self, report: Report) -> ClusterBath:
        """Find w_min, and return the bath that is fitted down to there."""
        first_u, first_slope = self._first_guess()
        if self.plan.request.temperature:  # Only the Matsubara frequencies matter, so there is nothing to iterate.
            u = min(np.log(thermal_cutoff(self.system)), self.highest)
            return self._result(_Cutoff(u, first_slope, deficit=0.0), u, self.fitter.zero_levels)

        self.fitter.close_the_shell(lambda: self._draft(self.within_limits(first_u), Change.LARGE))
        cutoff = self._settle(first_u, first_slope, report)
        closed_shell = self.fitter.zero_levels
        used = cutoff.u
        if cutoff.deficit and self._free_the_moment(np.exp(cutoff.u - cutoff.deficit)):
            self.lowest = min(np.log(_BELOW_THE_MESH * self.system.first_frequency), self.highest)
            used = self._settle(cutoff.u, _FIRST_SLOPE, report).u
        return self._result(cutoff, used, closed_shell)


@dataclass
class ShortFit(BathKind):
    """A given number `n_bath` of sites per orbital, fitted down to the quasiparticle scale."""

    n_bath: int

    def build(self, system: Subsystem, plan: Plan, before: WarmStart | None, report: Report) -> ClusterBath:
        """Return the fitted bath. The iteration for its w_min starts from that of the solve `before`."""
        return KondoFit(system, plan, self.n_bath, before).run(report)

    def _corrected(self, bath: FittedBath, iteration: KondoFit, before: WarmStart, sigma: SelfEnergy) -> FittedBath:
        """Return the last solve's `bath` with the new fits, and with the w_min that the next solve is to use.

        That is one step of the iteration along the known slope, for the new self-energy `sigma`.
        """
        u = bath.log_w_min
        bath = replace(bath, fits=iteration.fitter.fits, w_min=np.exp(u))
        if iteration.has_noisy_drafts:
            return bath
        offset = bath.offset
        if offset is None:  # The drafts that chose w_min were not shifted, so the final cluster asks for another.
            last_iteration = KondoFit(before.system, iteration.plan, self.n_bath, before)
            offset = u - last_iteration.wanted(before.self_energy)
        mismatch = iteration.wanted(sigma) + offset - u
        next_u = iteration.within_limits(u - mismatch / bath.slope)
        return replace(bath, log_w_min=float(next_u), offset=offset)

    def resume(self, system: Subsystem, plan: Plan, before: WarmStart) -> tuple[Embedding, WarmStart] | None:
        """Solve once, at the w_min and the shifts that the last solve predicts; return None unless those still hold.

        The small corrections that this solve implies are passed on to the next, so a converging loop ends at the same
        point as one of full solves. An engine with rough drafts keeps its w_min.
        """
        bath = before.bath
        point = before.point
        if bath is None or point is None or not bath.resolved or plan.scheme.method == "sc" or plan.request.temperature:
            return None
        iteration = KondoFit(system, plan, self.n_bath, before)
        chains = iteration.chains(bath.log_w_min)
        request = iteration.fitter.request(plan.request)
        space = search_space(system, chains, plan.scheme, plan.engine, request, before.self_energy)
        if len(space.parameters) != len(point.x):
            return None
        embedding = space.at(point.x, before.restart, final=True)
        step = point.step_from(embedding)
        if largest(step) > TOLERANCE:
            return None

        cluster = embedding.cluster
        warm_start = replace(
            before,
            bath=self._corrected(bath, iteration, before, cluster.self_energy),
            point=replace(point, x=point.x + step),
            self_energy=cluster.self_energy,
            restart=cluster.restart if plan.engine.truncates else None,
        )
        return embedding, warm_start
