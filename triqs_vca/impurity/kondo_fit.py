"""The fitted reference: a bath that reaches down to the problem's own quasiparticle scale.

Two errors compete. Cutting the fit off at w_min misses a share w_min / w* of the resonance of
width w*, and spreading a few levels over a wider range raises the fit's relative error. The
bottom of the grid is put where they are alike, w_min = constant x error x w*. All of these depend on
w_min and w* on the cluster's Z, so the equation is solved by iteration.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.bath.fit import Fit, Target, fit_bath
from triqs_vca.cluster import Cluster, diagonalise
from triqs_vca.impurity.model import Model
from triqs_vca.impurity.references import family_of
from triqs_vca.linalg import Array, hermitian_part, largest
from triqs_vca.symmetry import half_filled_hartree
from triqs_vca.variational.parameters import Family

_BALANCE = 1.5
"""The constant above. The cut-off lowers m* by about 0.4 w_min / w*, so any value near two balances the errors."""

_POOR_FIT = 0.25
"""A larger error does not raise w_min further: the grid always reaches into the resonance."""

_RANGE_PER_SITE = 1.75
"""The most ln(w) that a site can cover; neighbouring levels then differ by a factor of about 50."""

_WIDEST_RANGE = 12.0
"""Beyond this range of ln(w), Lanczos takes too long and round-off hides the ground state."""

_WEAKEST_BOND = 1e-8
"""A smaller gap above the ground state, in units of the energy scale, is about to be lost in round-off."""

_FAR_BELOW = 0.01
"""A Kondo scale that is out of reach, and below this share of the first frequency, leaves the moment free."""

_SAME_BATH = 1e-7
"""Continuations of equal data agree to this."""

_SETTLED = 3e-3
"""The last change of ln(w_min). It is still made, and G depends on w_min only at the level of its error."""

_MOST_ROUNDS = 25


@dataclass(frozen=True, eq=False)
class Fitted:
    """The outcome of the iteration, from which a similar problem can start.

    Attributes:
        fits: By channel, for the inequivalent ones.
        log_w_min: The solution of the equation, or its lower limit.
        slope: The derivative of the equation's mismatch there.
        w_min: The bottom of the grid that was used.
        resolved: False if the quasiparticle scale lies below what the cluster can reach.
    """

    fits: dict[int, Fit]
    log_w_min: float
    slope: float
    w_min: float
    resolved: bool


def _crossing(rising: Array, w: Array) -> float:
    """Return the first w at which a function rises through zero."""
    return float(np.exp(np.interp(0, np.maximum.accumulate(rising), np.log(w))))


def _half_heights(model: Model, channel: int) -> tuple[float, float]:
    """Return the lowest and highest trusted w at which -Im Delta is half of its maximum."""
    w, rate = model.physical.integrate.w[model.trusted], model.damping[channel][model.trusted]
    level = np.log(np.maximum(2 * rate / rate.max(), 1e-30))
    return _crossing(level, w), _crossing(level[::-1], w[::-1])


def _gap(model: Model, channel: int) -> float:
    """Return the w below which -Im Delta is linear; for a pseudogap, where it never is, a low one."""
    w, rate = model.physical.integrate.w[model.trusted], model.damping[channel][model.trusted]
    edge = _half_heights(model, channel)[0]
    if model.metallic_rank(channel):
        return edge
    return float(np.clip(_crossing(np.log(np.maximum(rate[0] / w[0] * w / rate / 2, 1e-30)), w), edge / 100, edge))


def quasiparticle_scale(model: Model, channel: int, cluster: Cluster) -> float:
    """Return the solution of w = Z |h + Sigma(0) + Delta(iw)|: the width of the resonance, or its distance."""
    w, modes, sigma = model.physical.integrate.w, model.channels[channel], cluster.self_energy
    energy = (model.levels + hermitian_part(sigma(1j * w[:1])) + model.physical.Delta)[:, modes[:, None], modes]
    size = np.linalg.norm(energy, axis=(1, 2)) / np.sqrt(len(modes))
    return _crossing(np.log(w * min(sigma.mass()[modes].mean(), 1e30) / size), w)


class Fitter:
    """The fits of all channels. They share one grid, or it would act as a field between the spins."""

    def __init__(self, model: Model, n_bath: int, fits: dict[int, Fit]) -> None:
        self.model, self.n_bath, self.fits = model, n_bath, dict(fits)
        self.ranks = {k: model.metallic_rank(k) for k, rate in enumerate(model.damping) if rate.any()}
        self.cluster: Cluster | None = None
        w = model.physical.integrate.w
        broadening = max(_crossing(np.log(w / model.damping[channel]), w) for channel in self.ranks)
        # Charge excitations cost about U/2, or the distance of the levels from half filling.
        centred = model.levels + half_filled_hartree(model.interaction)
        U = np.linalg.norm(model.interaction.reshape(len(centred) ** 2, -1), 2) / 2
        self.local = float(np.max([U / 2, np.linalg.norm(centred, 2), broadening]))
        width = max(_half_heights(model, channel)[1] for channel in self.ranks)
        self.top = min(max(width, 2 * self.local), 20 * self.local)
        self.highest = np.log(min(self.top, 3 * width) / 10)
        self.lowest = self.highest - min(_RANGE_PER_SITE * n_bath - 0.5, _WIDEST_RANGE)

    def _twin(self, channel: int) -> int:
        """Return the first fitted channel with the same bath. Sharing its fit keeps equal orbitals equal."""
        Delta = self.model.physical.Delta[self.model.trusted]
        blocks = {k: Delta[:, modes[:, None], modes] for k, modes in enumerate(self.model.channels)}
        own = blocks[channel]
        alike = (k for k in self.fits if k < channel and blocks[k].shape == own.shape)
        return next((k for k in alike if largest(blocks[k] - own) <= _SAME_BATH * largest(own)), channel)

    def family(self, w_min: float) -> Family:
        def make(channel: int) -> Chain:
            model = self.model
            if channel not in self.ranks:
                return Chain.of(model.baths[channel], 0)
            if (twin := self._twin(channel)) != channel:
                self.fits[channel] = self.fits[twin]
            else:
                rank, freed = self.ranks[channel], self.ranks[channel] < model.metallic_rank(channel)
                sites = self.n_bath - freed * (self.n_bath % 2)  # An odd level out would bind the moment again.
                target = Target(model.baths[channel], sites, rank, model.mirror(channel), 10 * self.top, self.local)
                self.fits[channel] = fit_bath(target, w_min, self.fits.get(channel))
            return Chain.of(self.fits[channel].poles, self.n_bath)

        return family_of(self.model, make)

    def wanted(self, cluster: Cluster | None) -> float:
        """Return the ln(w_min) that the fits and their cluster ask for. A gapped bath needs a quarter of its gap."""
        wanted = [_gap(self.model, k) / 4 for k, rank in self.ranks.items() if not rank]
        for k, fit in self.fits.items():
            if self.ranks[k] and cluster is not None:
                wanted.append(_BALANCE * min(fit.error, _POOR_FIT) * quasiparticle_scale(self.model, k, cluster))
        return float(np.log(max(min(wanted), 1e-300)))

    def settle(self, u: float, slope: float, report: Callable[[str], None]) -> tuple[float, float, float]:
        """Solve for u = ln(w_min) by secants; return u, the slope, and how far below its limit u should be."""
        u, last = np.clip(u, self.lowest, self.highest), None
        for _ in range(_MOST_ROUNDS):
            if any(self.ranks.values()):
                search = last is None or abs(u - last[0]) > 0.3  # A small step keeps the sector.
                self.cluster = diagonalise(self.family(np.exp(u)).reference({}), self.cluster, search)
                if self.cluster.gap < _WEAKEST_BOND * self.cluster.reference.scale:
                    self.lowest = u
                report(f"bath fitted down to {np.exp(u):.3g}")
            miss = self.wanted(self.cluster) - u
            if last is not None:
                slope = float(np.clip((miss - last[1]) / (u - last[0]), -5, -0.3))
            last, u = (u, miss), np.clip(u - np.clip(miss / slope, -3, 3), self.lowest, self.highest)
            if abs(u - last[0]) < _SETTLED:
                break
        return float(u), slope, max(-miss, 0.0) if u <= self.lowest and any(self.ranks.values()) else 0.0

    def free_the_moment(self, scale: float, first: float) -> bool:
        """Remove the levels at zero where they would do harm; return whether there were any.

        They screen the moment at the bottom of the grid. If the true Kondo `scale` lies far below the
        `first` frequency, a free moment gives the better G. And in a bath that is nearly gapped there,
        the fit's own error would keep a trace of a resonance alive from one DMFT iteration to the next.
        """
        far_below = scale < _FAR_BELOW * first and self.n_bath > 3  # With fewer sites, too few would be left.
        freed = [
            k
            for k, rank in self.ranks.items()
            if rank and (far_below or _half_heights(self.model, k)[0] > 3 * first > 0)
        ]
        for channel in freed:
            self.ranks[channel] = 0
            self.fits.pop(channel, None)
        return bool(freed)


def fit_to_kondo_scale(
    model: Model, n_bath: int, lowest_wanted: float, before: Fitted | None, report: Callable[[str], None]
) -> tuple[Family, Cluster | None, Fitted]:
    """Return the fitted reference, a solved cluster close to it if there is one, and the state of the iteration.

    Args:
        model: The problem; at least one of its channels has a bath.
        n_bath: The most sites per orbital.
        lowest_wanted: The first Matsubara frequency, or zero. It matters only if the Kondo scale is out of reach.
        before: The outcome for a similar problem.
        report: Takes a line of progress.
    """
    fitter = Fitter(model, n_bath, before.fits if before else {})
    u, slope = (before.log_w_min, before.slope) if before else (fitter.highest - n_bath / 2, -1.0)
    u, slope, deficit = fitter.settle(u, slope, report)
    w_min = np.exp(u)
    if deficit and fitter.free_the_moment(np.exp(u - deficit), lowest_wanted):
        fitter.lowest = min(np.log(lowest_wanted / 4), fitter.highest)
        w_min = np.exp(fitter.settle(u, -1.0, report)[0])
    family = fitter.family(w_min)
    fits = {k: fit for k, fit in fitter.fits.items() if fitter.ranks[k] == model.metallic_rank(k)}
    return family, fitter.cluster, Fitted(fits, u, slope, float(w_min), resolved=deficit == 0)
