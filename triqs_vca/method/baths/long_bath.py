"""NRG's bath, with as many sites as the problem needs: evenly spaced in ln(energy), to well below the Kondo scale.

A logarithmic grid down to w_min, a small share of the quasiparticle scale w*, is the first guess of a fit to Delta(iw).
The fitted levels make up the Wilson chain. For a plain orbital w* is estimated by a formula, which the solved cluster
must confirm. Otherwise quick drafts of the cluster on a coarse grid find it.
"""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.bath.fit.logarithmic import LogarithmicBath
from triqs_vca.bath.fit.real_levels import Fit
from triqs_vca.engines import Change, Cluster
from triqs_vca.engines.history import History
from triqs_vca.method.baths.chains import symmetric_chains
from triqs_vca.method.baths.fitting import FittedBath, Fitter
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.parameters import reference_at
from triqs_vca.method.plan import BathKind, ClusterBath, Plan, Report
from triqs_vca.method.reuse import WarmStart
from triqs_vca.method.scales import OF_THE_GAP, gap, poor_mans_scale, quasiparticle_scale, thermal_cutoff
from triqs_vca.method.space import search_space
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy

_RATIO = 4.5
"""NRG's Lambda for one orbital, the ratio of neighbouring levels. The fit errs by 0.3%. Less needs more states."""

_RATIO_IF_SEVERAL = 6.0
"""Lambda for several orbitals, which could not keep the states that a smaller ratio needs. The fit errs by 1%."""

_FEWEST_STEPS = 3
"""At a high temperature one orbital gets a smaller ratio, which divides its short range into this many intervals."""

_BELOW_THE_RESONANCE = 1 / 150
"""w_min over w*. The cut-off lowers m* by about 0.4 w_min / w*, which then equals the fit's error."""

_DRAFT_RATIO = 25.0
"""Lambda of a draft, which need only find w* within a factor of two."""

_DRAFT_EFFORT = 0.2
"""The share of its usual number of states that NRG keeps in a draft, which is enough for that factor of two."""

_DRAFT_PROBE = 0.1
"""A draft reads Z at this share of w*, where it has nearly saturated. Beside a free moment it never does, and Z at
zero would make the bath longer to no purpose."""

_DRAFT_DEPTHS = (1e-4, 1e-8, 1e-11, 0.0)
"""Where the drafts end, relative to the highest w_min; zero stands for the lowest energy that matters or can be
reached. So few steps keep their cost linear in ln(w*)."""

_RESOLVED = 10
"""A scale is resolved if it is this multiple of w_min. A moment that is not yet screened gives less than one."""

_SHALLOW = 2.5
"""A bath is built again if it ends above this multiple of the w_min that its own cluster asks for. Rounding to whole
steps of Lambda alone may give 2.1."""

_BELOW_THE_MESH = 1 / 30
"""If the Kondo scale is out of reach, the moment stays free and the bath ends at this share of the first frequency."""

_TABLE_MARGIN = 100
"""The bath's weight is tabulated down to this factor below T, or at T = 0 below the floor, to cover any grid."""

_EXACT = 1e-7
"""Fits that are better than this all count as the same."""


def _mirrored(poles: Poles, particle_hole: Array) -> Poles:
    """Return the levels with the negative ones replaced by the particle-hole images of the positive ones."""
    positive = poles.select(poles.energies > 0)
    images = positive.particle_hole_image().transformed(particle_hole)
    return Poles.joined([poles.select(poles.energies >= 0), images])


def _layout(fits: Iterable[Fit]) -> Hashable:
    """Return all that is discrete about a long bath of a given depth: a mark for each fit.

    The mark holds the signs of the levels, and the error to a factor of about two, which tells the fit's local minima
    apart.
    """
    marks = []
    for fit in fits:
        signs = np.sort(np.sign(fit.poles.energies))
        rough_error = round(np.log2(max(fit.error, _EXACT)))
        marks.append((*signs, rough_error))
    return tuple(marks)


class LongBath:
    """Chooses the length of NRG's bath, and fits it.

    Attributes:
        system: The physical system.
        plan: How it is solved.
        fitter: Holds the fits and the numbers of levels at zero.
        metals: The channels that have bath states at the Fermi level.
        ratio: Lambda, the ratio of neighbouring levels.
        top: The upper end of the logarithmic grid. States beyond it are lumped into one level.
        highest: The highest w_min that still shows the band's shape.
        floor: The lowest w_min that the engine can reach.
    """

    def __init__(self, system: Subsystem, plan: Plan, before: FittedBath | None) -> None:
        self.system = system
        self.plan = plan
        self.fitter = Fitter(system, before)
        self.metals = [channel for channel, rank in self.fitter.metallic.items() if rank]
        self.ratio = _RATIO if system.coupled_orbitals < 2 else _RATIO_IF_SEVERAL
        self.top = self.fitter.scales.top
        self.highest = self.fitter.scales.highest_w_min
        self.floor = self.fitter.scales.local * np.exp(-plan.engine.widest_range)

    @cached_property
    def _tables(self) -> dict[int, LogarithmicBath]:
        """For each channel with a bath, its weight as a function of ln|energy|, from which the grids are cut."""
        lowest_scale = self.system.temperature if self.system.temperature else self.floor
        lowest = lowest_scale / _TABLE_MARGIN
        baths = self.system.baths
        return {channel: LogarithmicBath(baths[channel], lowest, self.top) for channel in self.fitter.zero_levels}

    def grid(self, w_min: float, ratio: float, shift: float | None = None) -> list[Chain]:
        """Return the Wilson chain of each channel for a logarithmic discretisation, without a fit.

        Args:
            w_min: The bottom of the grid. Levels at zero stand for the states below.
            ratio: Lambda, the ratio of neighbouring levels.
            shift: For one of several interleaved grids, the share of an interval by which it is moved up.
        """
        zero_levels = self.fitter.zero_levels

        def wilson_chain(channel: int) -> Chain:
            if channel not in zero_levels:  # It has no bath.
                return Chain.of(self.system.baths[channel], 0)
            poles = self._tables[channel].discretised(w_min, ratio, zero_levels[channel], shift)
            particle_hole = self.system.particle_hole(channel)
            if particle_hole is not None:
                poles = _mirrored(poles, particle_hole)
            return Chain.of(poles, len(poles))

        return symmetric_chains(self.system, wilson_chain)

    def _draft(self, w_min: float) -> Cluster:
        """Solve the cluster quickly, at T = 0 and on a coarse grid down to `w_min`."""
        reference = reference_at(self.system, self.grid(w_min, _DRAFT_RATIO), {})
        request = replace(self.plan.request.as_draft(), effort=_DRAFT_EFFORT, temperature=0.0)
        return self.plan.engine.solve(reference, request)

    def scale_of(self, sigma: SelfEnergy) -> float:
        """Return the smallest quasiparticle scale w* that a self-energy gives the metallic channels."""
        return min(quasiparticle_scale(self.system, channel, sigma, _DRAFT_PROBE) for channel in self.metals)

    def _resonance(self, estimate: float | None, report: Report) -> float | None:
        """Return the smallest quasiparticle scale w*: an `estimate` that is well within reach, or else from drafts.

        Return None if it lies below what the engine can reach, or so low that the temperature sets w_min anyway.
        """
        lowest_that_matters = thermal_cutoff(self.system) / _BELOW_THE_RESONANCE
        floor = max(self.floor, lowest_that_matters / _RESOLVED)
        if floor >= self.highest:
            return None
        if estimate is not None and max(estimate, lowest_that_matters) * _BELOW_THE_RESONANCE > self.floor:
            return estimate
        depths = sorted({max(depth * self.highest, floor) for depth in _DRAFT_DEPTHS}, reverse=True)
        self.fitter.close_the_shell(lambda: self._draft(depths[0]))
        for w_min in depths:
            sigma = self._draft(w_min).self_energy
            report(f"bath searched down to {w_min:.3g}")
            scale = self.scale_of(sigma)
            if scale > _RESOLVED * w_min:
                return scale
        return None

    def _first_levels(self, channel: int, w_min: float) -> Poles:
        """Return the logarithmic discretisation from which a metallic channel's fit starts."""
        ratio = self.ratio
        if self.system.coupled_orbitals < 2:
            ratio = min(ratio, (self.top / w_min) ** (1 / _FEWEST_STEPS))
        return self._tables[channel].discretised(w_min, ratio, self.fitter.zero_levels[channel])

    def _sites_if_gapped(self, channel: int) -> int:
        """Return the sites of a gapped channel: on either side, one for each factor Lambda that its fit spans."""
        bottom = max(OF_THE_GAP * gap(self.system, channel), thermal_cutoff(self.system))
        intervals = np.log(self.top / bottom) / np.log(self.ratio)
        return 2 * max(int(np.ceil(intervals)), 1)

    def _size(self, channel: int, w_min: float) -> int | Poles:
        """Return what `Fitter.chains` needs of a channel: a first guess of its levels, or their number."""
        if self.fitter.metallic[channel]:
            return self._first_levels(channel, w_min)
        return self._sites_if_gapped(channel)

    def _free_the_moment(self) -> None:
        """Give each channel the levels at zero that it lacked instead of those that it had, which opens the shell."""
        fitter = self.fitter
        opposite = {channel: fitter.metallic[channel] - count for channel, count in fitter.zero_levels.items()}
        fitter.set_zero_levels(opposite)

    def _w_min(self, estimate: float | None, report: Report) -> tuple[float, bool]:
        """Return the bottom of the grid, and whether it reaches as low as it should.

        If the Kondo scale is out of reach at T = 0, and G is only wanted on a mesh, this also frees the moment.
        """
        system = self.system
        gapped = [channel for channel in self.fitter.metallic if channel not in self.metals]
        in_the_gaps = [OF_THE_GAP * gap(system, channel) for channel in gapped]
        scale = self._resonance(estimate, report) if self.metals else np.inf
        if scale is None and not system.temperature:
            if not system.first_frequency:
                return self.floor, False
            self._free_the_moment()
            return min(_BELOW_THE_MESH * system.first_frequency, self.highest, *in_the_gaps), False
        below_the_resonance = 0.0 if scale is None else _BELOW_THE_RESONANCE * scale
        wanted = min([below_the_resonance, *in_the_gaps])
        return max(wanted, thermal_cutoff(system), self.floor), True

    def _rounded(self, w_min: float) -> float:
        """Return w_min rounded to whole steps of Lambda below the highest.

        A w_min that the temperature has set is not rounded.
        """
        if w_min == thermal_cutoff(self.system):
            return min(w_min, self.highest)
        steps = max(round(np.log(self.highest / w_min) / np.log(self.ratio)), 0)
        return self.highest / self.ratio**steps

    def run(self, before: FittedBath | None, report: Report, estimate: float | None = None) -> ClusterBath:
        """Return the fitted bath. An `estimate` of w* saves the drafts.

        The fit `before`, of a nearly equal problem, gives its depth. The levels are fitted afresh, and only
        continued from it if its `History` shows that a DMFT loop is flipping between layouts.
        """
        fitter = self.fitter
        if before is None:
            w_min, resolved = self._w_min(estimate, report)
            w_min = self._rounded(w_min)
        else:
            w_min = self._rounded(before.w_min)
            resolved = before.resolved
        sizes = {channel: self._size(channel, w_min) for channel in fitter.zero_levels}
        fitter.fits = {}
        chains = fitter.chains(w_min, sizes.__getitem__)

        layout = _layout(fitter.fits.values())
        history = History() if before is None else before.layouts
        if before is not None and history.forbids(layout):
            w_min = before.w_min
            fitter.fits = dict(before.fits)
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
    """As many sites as the problem needs. Only its depth is kept from one solve to the next."""

    n_bath = None

    def build(self, system: Subsystem, plan: Plan, before: WarmStart | None, report: Report) -> ClusterBath:
        """Return the fitted bath, which owes nothing to the solve `before`."""
        return LongBath(system, plan, None).run(None, report, poor_mans_scale(system))

    def rebuilt(self, embedding: Embedding, plan: Plan, bath: ClusterBath, report: Report) -> ClusterBath | None:
        """Return a deeper bath, if the solved cluster shows that the estimate of w* was too high."""
        system = embedding.system
        fit = bath.fit
        if fit is None or not fit.resolved or fit.w_min <= thermal_cutoff(system) or poor_mans_scale(system) is None:
            return None
        long_bath = LongBath(system, plan, None)
        if not long_bath.metals:
            return None
        scale = long_bath.scale_of(embedding.cluster.self_energy)
        if fit.w_min <= _SHALLOW * max(_BELOW_THE_RESONANCE * scale, long_bath.floor):
            return None
        return long_bath.run(None, report, scale if scale > _RESOLVED * fit.w_min else None)

    def resume(self, system: Subsystem, plan: Plan, before: WarmStart) -> tuple[Embedding, WarmStart] | None:
        """Solve as if afresh, but with the depth, and the memory of layouts and cuts, of nearly equal problems.

        Return None if parameters are varied, since that takes a search.
        """
        if before.point is None or len(before.point.x):
            return None
        bath = LongBath(system, plan, before.bath).run(before.bath, report=lambda line: None)
        space = search_space(system, bath.chains, plan.scheme, plan.engine, plan.request, None)
        origin = np.zeros(len(space.parameters))
        embedding = space.at(origin, before.restart, Change.SMALL, final=True)
        return embedding, replace(before, bath=bath.fit, restart=embedding.cluster.restart)
