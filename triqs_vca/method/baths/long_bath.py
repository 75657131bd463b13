"""A bath with as many sites as the problem needs: evenly spaced in ln(energy), to well below the Kondo scale.

Quick drafts on a coarse logarithmic grid find the quasiparticle scale w*. A finer grid down to a small share of w* is
then the first guess of the fit.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.bath.fit.logarithmic import LogarithmicBath
from triqs_vca.engines import Change, Cluster
from triqs_vca.engines.history import History
from triqs_vca.method.baths.chains import symmetric_chains
from triqs_vca.method.baths.fitting import FittedBath, Fitter
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.parameters import reference_at
from triqs_vca.method.plan import BathKind, ClusterBath, Plan, Report
from triqs_vca.method.reuse import WarmStart
from triqs_vca.method.scales import gap, quasiparticle_scale, thermal_cutoff
from triqs_vca.method.space import search_space
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.poles import Poles

_RATIO, _RATIO_IF_SEVERAL = 4.5, 6.0
"""Lambda, the ratio of neighbouring levels. The fit's error is 0.3% and 1%. A smaller ratio needs more states."""

_FEWEST_STEPS = 3
"""At a high temperature one orbital gets a smaller ratio, which divides its short range into this many intervals."""

_BELOW_THE_RESONANCE = 1 / 150
"""w_min over w*. The cut-off lowers m* by about 0.4 w_min / w*, which then equals the fit's error."""

_DRAFT_RATIO, _DRAFT_EFFORT, _DRAFT_PROBE = 25.0, 0.2, 0.1
"""A draft need only find w* within a factor of two. It reads Z at a tenth of w*, where that has nearly saturated.
Beside a free moment it never does, and Z at zero would make the bath longer to no purpose."""

_DRAFT_DEPTHS = (1e-4, 1e-8, 1e-11, 0.0)
"""Where the drafts end, relative to the highest w_min. So few steps keep their cost linear in ln(w*)."""

_RESOLVED = 10
"""A scale is resolved if it is this multiple of w_min. A moment that is not yet screened gives less than one."""

_BELOW_THE_MESH = 1 / 30
"""If the Kondo scale is out of reach, the moment stays free and the bath ends at this share of the first frequency."""

_EXACT = 1e-7
"""Fits that are better than this all count as the same."""


class LongBath:
    """Chooses the length of the bath, and fits it."""

    def __init__(self, system: Subsystem, plan: Plan, before: FittedBath | None) -> None:
        self.system, self.plan, self.fitter = system, plan, Fitter(system, before)
        self.metals = [k for k, rank in self.fitter.metallic.items() if rank]
        self.ratio = _RATIO if system.coupled_orbitals < 2 else _RATIO_IF_SEVERAL
        self.top = self.fitter.scales.top
        self.highest = self.fitter.scales.highest_w_min
        self.floor = self.fitter.scales.local * np.exp(-plan.engine.widest_range)

    @cached_property
    def _tables(self) -> dict[int, LogarithmicBath]:
        lowest = self.system.temperature / 100 or self.floor / 100
        return {k: LogarithmicBath(self.system.baths[k], lowest, self.top) for k in self.fitter.zero_levels}

    def grid(self, w_min: float, ratio: float, shift: float | None = None) -> list[Chain]:
        """Return the unfitted chains of a logarithmic grid; the arguments are those of `LogarithmicBath`."""

        def make(k: int) -> Chain:
            if k not in self.fitter.zero_levels:
                return Chain.of(self.system.baths[k], 0)
            poles = self._tables[k].discretised(w_min, ratio, self.fitter.zero_levels[k], shift)
            if (exchange := self.system.particle_hole(k)) is not None:
                upper = poles.select(poles.energies > 0)
                poles = Poles.joined(
                    [poles.select(poles.energies >= 0), upper.particle_hole_image().transformed(exchange)]
                )
            return Chain.of(poles, len(poles))

        return symmetric_chains(self.system, make)

    def _draft(self, w_min: float) -> Cluster:
        reference = reference_at(self.system, self.grid(w_min, _DRAFT_RATIO), {})
        request = replace(self.plan.request.as_draft(), effort=_DRAFT_EFFORT, temperature=0.0)
        return self.plan.engine.solve(reference, request)

    def _resonance(self, report: Report) -> float | None:
        """Return the smallest quasiparticle scale, or None if it lies below what matters or what can be reached."""
        floor = max(self.floor, thermal_cutoff(self.system) / _BELOW_THE_RESONANCE / _RESOLVED)
        if floor >= self.highest:
            return None
        depths = sorted({max(depth * self.highest, floor) for depth in _DRAFT_DEPTHS}, reverse=True)
        self.fitter.close_the_shell(lambda: self._draft(depths[0]))
        for w_min in depths:
            cluster = self._draft(w_min)
            report(f"bath searched down to {w_min:.3g}")
            scale = min(quasiparticle_scale(self.system, k, cluster.self_energy, _DRAFT_PROBE) for k in self.metals)
            if scale > _RESOLVED * w_min:
                return scale
        return None

    def _size(self, channel: int, w_min: float) -> int | Poles:
        if self.fitter.metallic[channel]:
            ratio = self.ratio
            if self.system.coupled_orbitals < 2:
                ratio = min(ratio, (self.top / w_min) ** (1 / _FEWEST_STEPS))
            return self._tables[channel].discretised(w_min, ratio, self.fitter.zero_levels[channel])
        span = np.log(self.top / max(gap(self.system, channel) / 4, thermal_cutoff(self.system))) / np.log(self.ratio)
        return 2 * max(int(np.ceil(span)), 1)

    def _w_min(self, report: Report) -> tuple[float, bool]:
        """Return the bottom of the grid, and whether it reaches as low as it should."""
        gaps = [gap(self.system, k) / 4 for k in self.fitter.metallic if k not in self.metals]
        scale = self._resonance(report) if self.metals else np.inf
        if scale is None and not self.system.temperature:
            if not self.system.first_frequency:
                return self.floor, False
            self.fitter.set_zero_levels(
                {k: self.fitter.metallic[k] - zero_levels for k, zero_levels in self.fitter.zero_levels.items()}
            )
            return min(_BELOW_THE_MESH * self.system.first_frequency, self.highest, *gaps), False
        return max(min([_BELOW_THE_RESONANCE * (scale or 0.0), *gaps]), thermal_cutoff(self.system), self.floor), True

    def run(self, before: FittedBath | None, report: Report) -> ClusterBath:
        """Return the fitted bath. That of a nearly equal problem `before` only counts through its `History`."""
        fitter, history = self.fitter, before.layouts if before else History()
        if before and not before.resolved:
            fitter.set_zero_levels(fitter.metallic)
        w_min, resolved = self._w_min(report)
        steps = max(round(np.log(self.highest / w_min) / np.log(self.ratio)), 0)
        w_min = min(w_min, self.highest) if w_min == thermal_cutoff(self.system) else self.highest / self.ratio**steps
        sizes = {channel: self._size(channel, w_min) for channel in fitter.zero_levels}
        fitter.fits = {}
        chains = fitter.chains(w_min, sizes.__getitem__)
        # The error, to a factor of about two, tells the local minima of the fit apart.
        fits = fitter.fits.values()
        layout = steps, *((*np.sort(np.sign(f.poles.energies)), round(np.log2(max(f.error, _EXACT)))) for f in fits)
        if before and history.forbids(layout) and before.zero_levels == fitter.zero_levels:
            w_min, fitter.fits = before.w_min, dict(before.fits)
            chains = fitter.chains(w_min, sizes.__getitem__)
        else:
            history = history.after(layout)
        fit = FittedBath(
            fits=fitter.fits,
            zero_levels=fitter.zero_levels,
            w_min=w_min,
            log_w_min=np.log(w_min if resolved else self.floor),
            resolved=resolved,
            error=fitter.error,
            layouts=history,
        )
        return ClusterBath(chains, fit)


class LongFit(BathKind):
    """As many sites as the problem needs. It is fitted afresh each time, so a loop ends where a new solver would."""

    n_bath = None

    def build(self, system: Subsystem, plan: Plan, before: WarmStart | None, report: Report) -> ClusterBath:
        return LongBath(system, plan, None).run(None, report)

    def resume(self, system: Subsystem, plan: Plan, before: WarmStart) -> tuple[Embedding, WarmStart] | None:
        """Solve as if afresh, but with the memory of the layouts and cuts that nearly equal problems have had."""
        if before.point is None or len(before.point.x):
            return None
        bath = LongBath(system, plan, before.bath).run(before.bath, lambda line: None)
        space = search_space(system, bath.chains, plan.scheme, plan.engine, plan.request, None)
        embedding = space.at(np.zeros(len(space.parameters)), before.restart, Change.SMALL, final=True)
        return embedding, replace(before, bath=bath.fit, restart=embedding.cluster.restart)
