"""The fits of all channels of a subsystem, and whether each has levels at the Fermi energy."""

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

_CONTINUED = 1e-5
"""Ten times the precision of a continued bath. A closer fit follows the tails that it has in a superconductor's gap,
and puts false poles of Sigma there."""

ZeroLevels = dict[int, int]
"""How many levels at exactly zero each channel with a bath gets."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedBath:
    """The fitted bath and its lower cut-off w_min, which are also the next DMFT iteration's first guess.

    Attributes:
        fits: By channel, for the inequivalent ones.
        zero_levels: The levels at zero that close the cluster's shell.
        w_min: The bottom of the grid that was used.
        log_w_min: Where it should be, or its lower limit.
        slope: How fast the distance from there changes with ln(w_min).
        offset: ln(w_min) less the value that the final, shifted cluster asks for, once that is known.
        resolved: False if the quasiparticle scale lies below what the cluster can reach.
        kondo_scale: If it is not resolved, about where it lies.
        error: The largest relative error of a channel's fit.
        error_of_Z: For a short bath, about how far that puts Z off: by the error times (1 - Z)^2.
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
    layouts: History = field(default_factory=History)


class Fitter:
    """Fits one of each set of equivalent channels. All share one grid, or it would act as a field between the spins.

    Attributes:
        metallic: For each channel with a bath, how many of its orbitals have states at the Fermi level.
        zero_levels: How many levels at zero it gets; at first one for each of those.
        fits: The latest fits.
    """

    def __init__(self, system: Subsystem, before: FittedBath | None) -> None:
        self.system, self.scales = system, EnergyScales.of(system)
        self.metallic = {k: system.metallic_rank(k) for k, rate in enumerate(system.damping) if rate.any()}
        self.zero_levels, self.fits = (
            (dict(before.zero_levels), dict(before.fits)) if before else (dict(self.metallic), {})
        )

    @property
    def error(self) -> float:
        return max((fit.error for fit in self.fits.values()), default=0.0)

    def request(self, planned: Request) -> Request:
        """Return the request with the error of the latest fits as its tolerance."""
        return replace(planned, tolerance=self.error)

    def set_zero_levels(self, zero_levels: ZeroLevels) -> None:
        """Change the levels at zero, and forget the fits that had others."""
        self.fits = {k: fit for k, fit in self.fits.items() if zero_levels[k] == self.zero_levels[k]}
        self.zero_levels = dict(zero_levels)

    def _twin(self, channel: int) -> int:
        """Return the first fitted channel with the same bath. Sharing its fit keeps equal orbitals equal."""
        alike = (k for k in self.fits if k < channel and self.zero_levels[k] == self.zero_levels[channel])
        return next((k for k in alike if self.system.same_bath(k, channel)), channel)

    def chains(self, w_min: float, size: Callable[[int], int | Poles]) -> list[Chain]:
        """Fit each channel above `w_min`. `size(channel)` is the number of sites, or a first guess of the levels."""
        system = self.system

        def make(channel: int) -> Chain:
            if channel not in self.zero_levels:
                return Chain.of(system.baths[channel], 0)
            if (twin := self._twin(channel)) != channel:
                self.fits[channel] = self.fits[twin]
            else:
                sites = size(channel)
                if isinstance(sites, int) and not self.zero_levels[channel] and self.metallic[channel]:
                    sites -= sites % 2  # An odd level out would settle at zero again.
                exchange, scales = system.particle_hole(channel), self.scales
                bath, is_cold = system.baths[channel], not system.temperature
                edge = gap_of_leads(bath) if system.has_pair_gap and is_cold else 0.0
                target = FitTarget(bath, sites, self.zero_levels[channel], exchange, scales.w_max, scales.local, edge)
                if system.has_pair_gap and system.resolution and not edge:
                    target = replace(target, enough=_CONTINUED)
                self.fits[channel] = fit_bath(target, w_min, self.fits.get(channel))
            return Chain.of(self.fits[channel].poles, len(self.fits[channel].poles))

        return symmetric_chains(system, make)

    def _choices(self) -> Iterator[ZeroLevels]:
        """Yield the ways to leave out levels at zero in the channels that hop to an orbital with no metallic bath."""
        alike, indirect = self.system.partners(), self.system.indirectly_coupled
        groups = [[k for k in group if self.metallic.get(k) and indirect[k]] for group in connected_groups(alike)]
        groups = [group for group in groups if group]
        for fewer in product(*(range(min(self.metallic[group[0]], 2) + 1) for group in groups)):
            yield self.metallic | {k: max(self.metallic[k] - n, 0) for group, n in zip(groups, fewer) for k in group}

    def close_the_shell(self, trial: Callable[[], Cluster]) -> None:
        """Choose the levels at zero whose `trial` cluster has the fewest ground states and then the widest gap.

        With one such level for each metallic orbital, the cluster has as many quasiparticle levels above the Fermi
        energy as below: a closed shell. An orbital that reaches the metal only through others changes that count, and
        the wrong count leaves a free moment that the problem does not have.
        """
        choices = list(islice(self._choices(), _MOST_CHOICES))
        if len(choices) == 1:
            return
        marks: list[tuple[int, float]] = []
        for zero_levels in choices:
            self.set_zero_levels(zero_levels)
            cluster = trial()
            marks.append((cluster.degeneracy, -cluster.gap))
        self.set_zero_levels(choices[marks.index(min(marks))])
