"""A short bath for a sum over thermal states: fitted on the Matsubara frequencies, with few states within some T.

A metal needs weight near zero, but a weak level there would be a free degree of freedom, and each doubles the number of
thermal states. There are two ways out. If the impurity hybridizes strongly at this temperature, one level at exactly
zero binds with it into a closed shell: an *odd* bath. Beside a moment that level would stay free, so the lowest levels
lie at about +-pi T instead: an *even* bath. A draft of the ground state tells which case holds.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from triqs_vca.engines import MOST_MODES, Cluster
from triqs_vca.method.baths.fitting import FittedBath, Fitter, ZeroLevels
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.parameters import reference_at
from triqs_vca.method.plan import BathKind, ClusterBath, Plan, Report
from triqs_vca.method.reuse import WarmStart
from triqs_vca.method.scales import OF_THE_GAP, gap, quasiparticle_scale
from triqs_vca.method.space import search_space
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.linalg import diagonal
from triqs_vca.numerics.self_energy import green

_STRONG = 0.35
"""The bath can be odd if |Delta G| at the first frequency exceeds this. It is one at the top of a resonance, and falls
to zero for a free moment."""

_COLD = 0.1
"""A Fermi liquid whose quasiparticle scale is this far above pi T is in its ground state to about 1%, the square."""

_INERTIA = 1.25
"""A choice of the last solve stays until the number that it rests on is beyond its limit by this factor, so that a
DMFT loop does not flip between two."""

_DRAFT_SITES = 3
"""The sites per orbital of the draft."""

_DRAFT_RANGE = 0.02
"""The draft's bath is fitted no further down than this share of the band's scale, which is all that its sites cover."""

_SITES = {True: (3, 5, 7), False: (4, 6, 8)}
"""The sites per orbital that are tried in turn, for an odd bath (True) and for an even one. The last are affordable for
up to `_FEW_ORBITALS` only."""

_FEW_ORBITALS = 3
"""With more orbitals, the error of truncation grows with the sites about as fast as that of the bath falls."""

_GOOD_FIT = 0.02
"""No more sites are taken once the fit's error is below this."""

_GOOD_IF_ODD = 0.1
"""What takes the place of `_GOOD_FIT` for an odd bath and more than `_FEW_ORBITALS`. Its G is off by only a fifth of
the fit's error, and truncation is at its worst."""

_GOOD_IF_FREE = 0.04
"""What takes the place of `_GOOD_FIT` for a nearly free moment of more than `_FEW_ORBITALS`. More sites bring the
lowest levels nearer to zero, and multiply the thermal states."""

_FREE = 3
"""A moment is nearly free if pi T is this far above its Kondo scale. Nearer to that, G amplifies the fit's error."""


class Regime(NamedTuple):
    """How a metallic bath screens the impurity at this temperature.

    Attributes:
        strength: The mean of |Delta G| at the first Matsubara frequency, over the modes with a metallic bath.
        warmth: pi T over the lowest quasiparticle scale, or infinity if the ground state is no Fermi liquid.
        moment: Above one, the impurity has an unscreened moment. It is the smaller of pi T over the lowest
            quasiparticle scale, and of the mean |Im Sigma(i pi T)| / pi T, which is small where correlations are weak.
        zero_levels: The levels at zero that close the cluster's shell.
    """

    strength: float
    warmth: float
    moment: float
    zero_levels: ZeroLevels

    def is_screened(self, was_screened: bool | None) -> bool:
        """Tell whether a level at zero binds with the impurity, given whether it did in any last solve.

        It also binds with a moment that a strong hybridization would screen at a lower temperature. But the cluster's
        Kondo scale is then too coarse, and G is several times worse than with an even bath.
        """
        was_weak = None if was_screened is None else not was_screened
        is_strong = self.strength > _with_inertia(_STRONG, was_below=was_weak)
        return is_strong and self.moment < _with_inertia(1.0, was_below=was_screened)

    def is_cold(self, was_cold: bool | None) -> bool:
        """Tell whether the ground state alone will do, given whether it did in the last solve if there was one."""
        return self.warmth < _with_inertia(_COLD, was_below=was_cold)


def _with_inertia(limit: float, was_below: bool | None) -> float:
    """Return a limit that is moved away from the side on which the last solve was, if there was one."""
    if was_below is None:
        return limit
    return limit * _INERTIA if was_below else limit / _INERTIA


def regime_of(system: Subsystem, plan: Plan, report: Report) -> Regime:
    """Return the regime, from a draft of the ground state in a small odd bath."""
    fitter = Fitter(system, None)
    metals = [channel for channel, rank in fitter.metallic.items() if rank]
    if not metals:
        return Regime(0.0, np.inf, np.inf, fitter.zero_levels)

    report("a draft of the ground state")
    first_frequency = np.pi * system.temperature
    w_min = np.clip(first_frequency, _DRAFT_RANGE * fitter.scales.highest_w_min, fitter.scales.highest_w_min)
    request = replace(plan.request, temperature=0.0).as_draft()

    def draft() -> Cluster:
        chains = fitter.chains(w_min, lambda _: _DRAFT_SITES)
        return plan.engine.solve(reference_at(system, chains, {}), request)

    fitter.close_the_shell(draft)
    cluster = draft()

    z = np.array([1j * first_frequency])
    Delta = system.bath(z)
    Sigma = cluster.self_energy(z)
    G = green(z, system.levels + Delta, Sigma)
    modes = np.concatenate([system.channels[channel] for channel in metals])
    strength = float(np.abs(diagonal(Delta @ G))[0, modes].mean())
    scattering = float(-diagonal(Sigma).imag[0, modes].mean() / first_frequency)
    if cluster.has_free_moment:
        return Regime(strength, np.inf, scattering, fitter.zero_levels)

    scale = min(quasiparticle_scale(system, channel, cluster.self_energy) for channel in metals)
    warmth = first_frequency / scale
    is_fermi_liquid = len(metals) == len(system.channels)
    return Regime(strength, warmth if is_fermi_liquid else np.inf, min(warmth, scattering), fitter.zero_levels)


def _good_fit(system: Subsystem, regime: Regime, is_odd: bool) -> float:
    """Return the error of the fit below which no more sites are taken."""
    if system.coupled_orbitals <= _FEW_ORBITALS or not system.is_metallic:
        return _GOOD_FIT
    if is_odd:
        return _GOOD_IF_ODD
    return _GOOD_IF_FREE if regime.warmth > _FREE else _GOOD_FIT


def _lowest_frequency(system: Subsystem, fitter: Fitter) -> float:
    """Return the bottom of the fit's grid: pi T, or a share of the gap if the whole bath has one."""
    first_frequency = np.pi * system.temperature
    if system.is_metallic:
        return first_frequency
    return max(first_frequency, OF_THE_GAP * min(gap(system, channel) for channel in fitter.metallic))


def _fitted(system: Subsystem, fitter: Fitter, n_bath: int, is_near_kondo: bool) -> ClusterBath:
    """Return the bath with so many sites, and with the fitter's levels at zero."""
    w_min = _lowest_frequency(system, fitter)
    chains = fitter.chains(w_min, lambda _: n_bath)
    fit = FittedBath(
        fits=fitter.fits,
        zero_levels=fitter.zero_levels,
        w_min=w_min,
        log_w_min=np.log(w_min),
        resolved=True,
        error=fitter.error,
        sites=n_bath,
        is_near_kondo=is_near_kondo,
    )
    return ClusterBath(chains, fit)


def second_bath(system: Subsystem, first: FittedBath) -> ClusterBath:
    """Return a bath of the same kind with two more sites, or with two fewer if the engine cannot hold those."""
    fitter = Fitter(system, None, system.temperature)
    fitter.set_zero_levels(first.zero_levels)
    can_grow = system.size * (first.sites + 3) <= MOST_MODES
    return _fitted(system, fitter, first.sites + 2 if can_grow else first.sites - 2, first.is_near_kondo)


@dataclass
class ThermalFit(BathKind):
    """A fit for the thermal states of selected CI, with `n_bath` sites per orbital or else with as few as fit well."""

    n_bath: int | None

    def _candidates(self, system: Subsystem, is_odd: bool) -> list[int]:
        """Return the numbers of sites that are tried in turn."""
        if self.n_bath is not None:
            return [self.n_bath]
        sites = _SITES[is_odd] if system.coupled_orbitals <= _FEW_ORBITALS else _SITES[is_odd][:-1]
        return [count for count in sites if system.size * (1 + count) <= MOST_MODES] or [1]

    def in_regime(self, system: Subsystem, regime: Regime, before: WarmStart | None) -> ClusterBath:
        """Return the bath for a known regime. The solve `before` is the first guess, and its choices tend to stay."""
        last = None if before is None else before.bath
        was_odd = None if last is None else any(last.zero_levels.values())
        is_odd = regime.is_screened(was_odd) or (self.n_bath == 1 and system.is_metallic)
        zero_levels = regime.zero_levels if is_odd else dict.fromkeys(regime.zero_levels, 0)
        if last is not None and last.zero_levels != zero_levels:
            last = None

        good = _good_fit(system, regime, is_odd)
        for n_bath in self._candidates(system, is_odd):
            fitter = Fitter(system, last if last is not None and last.sites == n_bath else None, system.temperature)
            fitter.set_zero_levels(zero_levels)
            bath = _fitted(system, fitter, n_bath, is_near_kondo=not is_odd and regime.warmth < _FREE)
            was_good = None if last is None else last.sites <= n_bath
            if fitter.error < _with_inertia(good, was_good):
                break
        return bath._replace(restart=None if before is None else before.restart)

    def build(self, system: Subsystem, plan: Plan, before: WarmStart | None, report: Report) -> ClusterBath:
        """Return the fitted bath."""
        return self.in_regime(system, regime_of(system, plan, report), before)

    def resume(self, system: Subsystem, plan: Plan, before: WarmStart) -> tuple[Embedding, WarmStart] | None:
        """Continue the last fit without a new draft, and solve once; return None if there are parameters to vary."""
        last = before.bath
        assert last is not None
        bath = _fitted(system, Fitter(system, last, system.temperature), last.sites, last.is_near_kondo)
        space = search_space(system, bath.chains, plan.scheme, plan.engine, plan.request, None)
        if before.point is None or len(space.parameters) > 0:
            return None
        embedding = space.at(before.point.x, before.restart, final=True)
        cluster = embedding.cluster
        return embedding, replace(before, bath=bath.fit, self_energy=cluster.self_energy, restart=cluster.restart)
