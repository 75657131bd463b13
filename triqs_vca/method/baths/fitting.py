"""The fits of all channels of a subsystem, and whether each has levels at the Fermi energy.

`bath/fit/real_levels.py` fits one channel's Delta(iw) on a logarithmic grid from w_min upwards. This module says what
each channel's fit is to look like.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice, product

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.bath.fit.real_levels import Fit, FitTarget, fit_bath
from triqs_vca.bath.hybridization import gap_of_leads
from triqs_vca.engines import Cluster, Request
from triqs_vca.engines.history import History
from triqs_vca.method.baths.chains import symmetric_chains
from triqs_vca.method.scales import EnergyScales
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.linalg import connected_groups
from triqs_vca.numerics.poles import Poles

_MOST_CHOICES = 8
"""At most this many ways to place the levels at zero are tried, since each costs a draft of the cluster."""

_MOST_LEFT_OUT = 2
"""A channel is tried with up to this many fewer levels at zero than it has metallic orbitals."""

_CONTINUED = 1e-5
"""The error at which the fit of a continued superconducting bath is good enough: ten times that bath's precision. A
closer fit follows the tails that it has in the gap, and puts false poles of Sigma there."""

ZeroLevels = dict[int, int]
"""How many levels at exactly zero each channel with a bath gets."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedBath:
    """The fitted bath and its lower cut-off w_min, which are also the next DMFT iteration's first guess.

    Attributes:
        fits: The fit of each inequivalent channel.
        zero_levels: The levels at zero that close the cluster's shell.
        w_min: The bottom of the grid that was used.
        log_w_min: ln(w_min) as it should be, or its lower limit if that is out of reach.
        slope: For a short bath, the derivative of (wanted ln(w_min)) - ln(w_min) by ln(w_min).
        offset: ln(w_min) less the value that the final, shifted cluster asks for, once that is known.
        resolved: False if the quasiparticle scale lies below what the cluster can reach.
        kondo_scale: If a short bath does not resolve that scale, about where it lies.
        error: The largest relative error of a channel's fit.
        error_of_Z: For a short bath, about how far that puts Z off: by the error times (1 - Z)^2.
        sites: For a thermal fit, the most sites per orbital.
        is_near_kondo: Whether a thermal fit serves a moment that is not far above its Kondo temperature.
        layouts: For a long bath, the depths and numbers of levels that nearly equal problems have had.
    """

    fits: dict[int, Fit]
    zero_levels: ZeroLevels
    w_min: float
    log_w_min: float
    slope: float = -1.0
    offset: float | None = None
    resolved: bool
    kondo_scale: float = np.inf
    error: float
    error_of_Z: float = 0.0
    sites: int = 0
    is_near_kondo: bool = False
    layouts: History = field(default_factory=History)


class Fitter:
    """Fits one of each set of equivalent channels. All share one grid, or it would act as a field between the spins.

    Attributes:
        system: The physical system.
        temperature: If positive, the fits are made for a sum over the cluster's thermal states.
        scales: Its upper energy scales, which set the top of the grid.
        metallic: For each channel with a bath, how many of its orbitals have states at the Fermi level.
        zero_levels: For each such channel, its number of levels at zero; at first one for each metallic orbital.
        fits: The latest fit of each inequivalent channel, which is also the first guess of its next one.
    """

    def __init__(self, system: Subsystem, before: FittedBath | None, temperature: float = 0.0) -> None:
        self.system = system
        self.temperature = temperature
        self.scales = EnergyScales.of(system)
        coupled = [channel for channel, rate in enumerate(system.damping) if rate.any()]
        self.metallic = {channel: system.metallic_rank(channel) for channel in coupled}
        self.zero_levels = dict(self.metallic if before is None else before.zero_levels)
        self.fits: dict[int, Fit] = {} if before is None else dict(before.fits)

    @property
    def error(self) -> float:
        """The largest relative error of the latest fits."""
        return max((fit.error for fit in self.fits.values()), default=0.0)

    def request(self, planned: Request) -> Request:
        """Return the request with the error of the latest fits as its tolerance."""
        return replace(planned, tolerance=self.error)

    def set_zero_levels(self, zero_levels: ZeroLevels) -> None:
        """Change the numbers of levels at zero, and forget the fits that had other numbers."""
        self.fits = {
            channel: fit for channel, fit in self.fits.items() if zero_levels[channel] == self.zero_levels[channel]
        }
        self.zero_levels = dict(zero_levels)

    def _twin(self, channel: int) -> int | None:
        """Return an earlier fitted channel with the same bath, if any. Sharing its fit keeps equal orbitals equal."""
        for other in self.fits:
            is_candidate = other < channel and self.zero_levels[other] == self.zero_levels[channel]
            if is_candidate and self.system.same_bath(other, channel):
                return other
        return None

    def _target(self, channel: int, sites: int | Poles) -> FitTarget:
        """Return the form that a channel's fit must have. `sites` is their number, or a first guess of the levels."""
        system = self.system
        bath = system.baths[channel]
        at_zero = self.zero_levels[channel]
        if isinstance(sites, int) and not at_zero and self.metallic[channel]:
            sites -= sites % 2  # An odd level out would settle at zero again.
        gap_edge = gap_of_leads(bath) if system.has_pair_gap and not system.temperature else 0.0
        particle_hole = system.particle_hole(channel)
        w_local = self.scales.charge if self.temperature else self.scales.local
        target = FitTarget(bath, sites, at_zero, particle_hole, self.scales.w_max, w_local, gap_edge, self.temperature)
        if system.has_pair_gap and system.resolution and not gap_edge:
            return replace(target, enough=_CONTINUED)
        return target

    def chains(self, w_min: float, size: Callable[[int], int | Poles]) -> list[Chain]:
        """Fit each channel above `w_min`, keep the results in `fits`, and return them as chains.

        `size(channel)` is the number of sites, or a first guess of the levels.
        """

        def fitted_chain(channel: int) -> Chain:
            if channel not in self.zero_levels:  # It has no bath.
                return Chain.of(self.system.baths[channel], 0)
            twin = self._twin(channel)
            if twin is None:
                fit = fit_bath(self._target(channel, size(channel)), w_min, self.fits.get(channel))
            else:
                fit = self.fits[twin]
            self.fits[channel] = fit
            return Chain.of(fit.poles, len(fit.poles))

        return symmetric_chains(self.system, fitted_chain)

    def _groups_with_a_choice(self) -> list[list[int]]:
        """Return the metallic channels that hop to an orbital with no metallic bath, in groups of partners."""
        is_indirect = self.system.indirectly_coupled
        groups = []
        for partners in connected_groups(self.system.partners()):
            group = [channel for channel in partners if self.metallic.get(channel) and is_indirect[channel]]
            if group:
                groups.append(group)
        return groups

    def _choices(self) -> Iterator[ZeroLevels]:
        """Yield the ways to leave out levels at zero, starting with none. Partners leave out equally many."""
        groups = self._groups_with_a_choice()
        counts = [range(min(self.metallic[group[0]], _MOST_LEFT_OUT) + 1) for group in groups]
        for left_out in product(*counts):
            zero_levels = dict(self.metallic)
            for group, count in zip(groups, left_out):
                for channel in group:
                    zero_levels[channel] = max(self.metallic[channel] - count, 0)
            yield zero_levels

    def close_the_shell(self, trial: Callable[[], Cluster]) -> None:
        """Choose the levels at zero whose `trial` cluster has the fewest ground states and then the widest gap.

        With one such level for each metallic orbital, the cluster has as many quasiparticle levels above the Fermi
        energy as below: a closed shell. An orbital that reaches the metal only through others changes that count, and
        the wrong count leaves a free moment that the problem does not have.
        """
        choices = list(islice(self._choices(), _MOST_CHOICES))
        if len(choices) == 1:
            return
        scores: list[tuple[int, float]] = []
        for zero_levels in choices:
            self.set_zero_levels(zero_levels)
            cluster = trial()
            scores.append((cluster.degeneracy, -cluster.gap))
        best = scores.index(min(scores))
        self.set_zero_levels(choices[best])
