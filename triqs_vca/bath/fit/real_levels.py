"""The cluster's bath, fitted to the hybridization with even weight on a logarithmic grid."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from triqs_vca.bath.hybridization import Hybridization
from triqs_vca.numerics.linalg import Array, Samples, chop, dagger, damping, largest
from triqs_vca.numerics.minimise import minimise_squares
from triqs_vca.numerics.poles import Poles

_GRID_POINTS, _POINTS_PER_SITE = 48, 3
"""The grid has at least the first number of points. A long bath's error oscillates once for each pair of levels."""

_MOST_UNEVEN = 6
"""The two sides of the Fermi level are tried with numbers of levels that differ from even shares by up to this."""

_MANY = 8
"""With this many levels, trying every share would take as long as solving the cluster."""

_IN_THE_GAP, _OF_THE_GAP = (0.8, 0.95), 0.03
"""Inside a superconductor's gap the fit also holds at these shares of it, with this relative weight. The imaginary axis
alone leaves Delta so rough near the edge that a doublet's level there is off by 0.02 of the gap."""

_OUTSIDE = 0.01
"""A first guess lies at least this share of its energy outside that gap."""

_FARTHEST = 100
"""Levels stay within this multiple of the grid's top; one that ran off to imitate a constant would slow Lanczos."""

_STALE = 0.1
"""The search for better minima is repeated when the error has changed by this share."""

_PERFECT = 1e-6
"""A relative error that more sites need not improve."""

_MOST_STEPS = 300
"""One orbital's fit takes about sixty. This ends a descent that only creeps along a flat valley."""


@dataclass(frozen=True, eq=False)
class FitTarget:
    """What is to be fitted, and the form that the fit must have.

    Attributes:
        bath: The hybridization of one channel, of full rank.
        sites: The most sites per orbital; or, for a long bath, a first guess that has the levels at zero first.
        at_zero: How many levels lie at exactly zero. With one for each metallic orbital no quasiparticle level can
            cross zero, so the cluster keeps a closed shell.
        particle_hole: The matrix of the channel's particle-hole symmetry, if it has one.
        w_max: The top of the grid.
        w_local: The energy above which the impurity cannot be excited, and the weight fades.
        gap: If positive, the exact edge of a superconductor's gap. The fit then holds on the real axis inside it too.
        enough: Fewer sites are taken if they reach this error too.
    """

    bath: Hybridization
    sites: int | Poles
    at_zero: int
    particle_hole: Array | None
    w_max: float
    w_local: float
    gap: float = 0.0
    enough: float = _PERFECT


@dataclass(frozen=True, eq=False)
class Fit:
    """A discrete bath and its weighted root-mean-square error.

    Attributes:
        free: The independent poles, those held at zero first. Particle-hole symmetry adds their images.
        searched: The error at the last search for better minima.
    """

    poles: Poles
    error: float
    free: Poles
    searched: float = np.nan


class LeastSquares:
    """The distance of a discrete bath from the target, on a logarithmic grid of the imaginary axis or at any other z.

    A bath is a vector x: an angle for each level that is not held at zero, then the amplitudes. The level is
    w_min sinh(limit sin(angle)), which is logarithmic, free to cross zero, and bounded. A superconductor's gap is
    added to it, or a weak level inside would mend the fit there and pose as a bound state.
    """

    def __init__(self, target: FitTarget, w_min: float, z: Array | None = None, weight: Array | None = None) -> None:
        """The points `z` may replace the grid, and a `weight` at each that of `fit_bath`."""
        self.target, self.w_min = target, w_min
        sites = target.sites if isinstance(target.sites, int) else len(target.sites) // target.bath.size
        self.w = np.geomspace(w_min, target.w_max, max(_GRID_POINTS, _POINTS_PER_SITE * sites))
        in_gap = target.gap * np.outer(_IN_THE_GAP, [1, -1]).ravel() if target.gap else np.zeros(0)
        self.z = np.r_[1j * self.w, in_gap] if z is None else z
        self.opposite = np.r_[: len(self.w), len(self.w) + (np.arange(len(in_gap)) ^ 1)]  # The place of -conj(z).
        if z is not None:
            self.opposite = np.arange(len(z))  # It only counts with particle-hole symmetry, on the imaginary axis.
        self.values = target.bath(self.z)
        size = np.linalg.norm(self.values, axis=(1, 2))
        if weight is None:
            weight = 1 / (size * (1 + np.abs(self.z) / target.w_local))
        if len(in_gap):
            weight[len(self.w) :] = _OF_THE_GAP * weight[len(self.w) :].min()
        self.weight = weight / np.linalg.norm(weight * size)
        self.data = self.values * self.weight[:, None, None]
        is_real = largest(self.data - self.data.swapaxes(1, 2)) < 2e-10
        self.phases = np.array([1.0] if is_real else [1, 1j])
        self.limit = np.arcsinh(_FARTHEST * target.w_max / w_min)

    def _rows(self, model: Samples) -> Array:
        """Turn samples of the independent poles, or of their derivatives, into weighted real numbers."""
        if self.target.particle_hole is not None:
            model = (
                model - self.target.particle_hole @ model[..., self.opposite, :, :].conj() @ self.target.particle_hole.T
            )
        return np.ascontiguousarray(model * self.weight[:, None, None]).reshape(*model.shape[:-3], -1).view(float)

    def packed(self, poles: Poles) -> Array:
        energies = poles.energies[self.target.at_zero :]
        beyond = np.sign(energies) * np.maximum(np.abs(energies) - self.target.gap, _OUTSIDE * np.abs(energies))
        heights = np.arcsinh(beyond / self.w_min) / self.limit
        amplitudes = ((poles.amplitudes.T / phase).real.ravel() for phase in self.phases)
        return np.concatenate([np.arcsin(np.clip(heights, -0.99, 0.99)), *amplitudes])

    def _parts(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the angles, all levels, and a row of amplitudes for each."""
        at_zero, size = self.target.at_zero, self.target.bath.size
        angles = x[: (len(x) + at_zero) // (1 + size * len(self.phases)) - at_zero]
        energies = np.concatenate([np.zeros(at_zero), self.w_min * np.sinh(self.limit * np.sin(angles))])
        energies += np.sign(energies) * self.target.gap
        return angles, energies, (self.phases @ x[len(angles) :].reshape(len(self.phases), -1)).reshape(-1, size)

    def unpacked(self, x: Array) -> Poles:
        _, energies, v = self._parts(x)
        return Poles(energies, v.T)

    def residual(self, x: Array) -> Array:
        _, energies, v = self._parts(x)
        model = np.einsum("zk,ka,kb->zab", 1 / (self.z[:, None] - energies), v, v.conj())
        return self._rows(model) - self.data.ravel().view(float)

    def jacobian(self, x: Array) -> Array:
        """Return a row of the residual's derivatives for each element of x."""
        (angles, energies, v), free = self._parts(x), slice(self.target.at_zero, None)
        resolvent = 1 / (self.z - energies[:, None])
        speed = self.w_min * np.cosh(self.limit * np.sin(angles)) * self.limit * np.cos(angles)
        by_level = np.einsum("k,kz,ka,kb->kzab", speed, resolvent[free] ** 2, v[free], v[free].conj())
        half = np.einsum("p,ca,kb->pkcab", self.phases, np.eye(v.shape[1]), v.conj())
        by_amplitude = resolvent[:, None, :, None, None] * (half + dagger(half))[:, :, :, None]
        return self._rows(np.concatenate([by_level, by_amplitude.reshape(-1, *self.values.shape)]))

    def polish(self, start: Poles, tolerance: float = 1e-13) -> Fit:
        """Descend to the nearest minimum."""
        if not len(start):
            return Fit(start, 1.0, start)
        x = minimise_squares(self.residual, self.jacobian, self.packed(start), tolerance, _MOST_STEPS)
        free = self.unpacked(x)
        return Fit(self._complete(free), float(np.linalg.norm(self.residual(x))), free)

    def _complete(self, free: Poles) -> Poles:
        """Add the particle-hole images, and drop the poles that make no difference."""
        if self.target.particle_hole is not None:
            free = Poles.joined([free, free.particle_hole_image().transformed(self.target.particle_hole)])
            # The levels at zero and their images are the same levels.
            directions, weights, _ = np.linalg.svd(free.amplitudes[:, free.energies == 0], full_matrices=False)
            free = Poles.joined([Poles(0 * weights, directions * weights), free.select(free.energies != 0)])
        effect = np.abs(self.weight[:, None] / (self.z[:, None] - free.energies)).max(axis=0) * free.weights
        return free.select(effect > _PERFECT / _GRID_POINTS)

    def guess(self, below: int, above: int) -> Poles:
        """Spread shells of levels evenly on the logarithmic axis, with the residues that fit best."""
        size, at_zero = self.values.shape[-1], self.target.at_zero
        height = np.trace(damping(self.values[: len(self.w)]), axis1=1, axis2=2).real
        # Levels go where -Im Delta is large: from a quarter of its maximum on the way up, to half on the way down.
        top = self.w[height >= height.max() / 2].max() / 2
        bottom = self.w[height >= height.max() / 4].min()
        # The quarter step keeps the last level inside the band.
        spread = [bottom * (top / bottom) ** (np.arange(1, n + 1) / (n + 0.25)) for n in (below, above)]
        energies = np.concatenate([np.zeros(min(at_zero, 1)), -spread[0], spread[1]])
        if not len(energies):
            return Poles.none(size)
        at = np.maximum(np.abs(energies), self.w_min)
        # A level stands for the states within about its own energy, and Im Delta there measures those.
        residues = (
            damping(self.target.bath(1j * at)) * at[:, None, None] / (2 if self.target.particle_hole is not None else 1)
        )
        weights, directions = np.linalg.eigh(chop(residues, 1e-10 * largest(residues[0])))
        amplitudes = (directions * np.sqrt(np.maximum(weights, 0))[:, None, :])[..., ::-1]
        poles = Poles(np.repeat(energies, size), np.hstack(list(amplitudes)))
        return poles.select(np.r_[:at_zero, size * min(at_zero, 1) : len(poles)])

    def independent(self, poles: Poles) -> Poles:
        """Return the poles that symmetry does not supply; those at zero are their own images, and get half."""
        if self.target.particle_hole is None:
            return poles
        upper = poles.select(poles.energies >= 0)
        return Poles(upper.energies, upper.amplitudes / np.where(upper.energies == 0, np.sqrt(2), 1))

    def _best_share(self, shells: int) -> Fit:
        """Return the best rough fit over the numbers of levels below zero.

        Many levels around a gap start with nearly even shares, and get less even ones only while that halves the error.
        """
        rough = cache(lambda below: self.polish(self.guess(below, shells - below), 1e-4))

        def best(uneven: int) -> Fit:
            shares = (below for below in range(shells + 1) if abs(below - shells / 2) <= max(uneven, 0.5))
            return min(map(rough, shares), key=lambda fit: fit.error)

        reach = 1 if shells >= _MANY and not self.target.at_zero else _MOST_UNEVEN
        while reach < _MOST_UNEVEN and best(reach).error < best(reach - 1).error / 2:
            reach += 1
        return best(reach)

    def search(self, n_bath: int) -> Fit:
        """Try each way to share the levels between the two sides of the Fermi level."""
        shells = n_bath - min(self.target.at_zero, 1)
        if self.target.particle_hole is None:
            best = self.polish(self._best_share(shells).free)
        else:
            best = self.polish(self.polish(self.guess(0, shells // 2), 1e-4).free)
        enough = self.target.enough
        if best.error < enough and n_bath > 2 and (fewer := self.search(n_bath - 2)).error < enough:
            return fewer
        return best


def fit_bath(target: FitTarget, w_min: float, nearby: Fit | None = None) -> Fit:
    """Return the discrete bath Delta' that minimises, on a logarithmic grid from `w_min`,

        sum_w |Delta(iw) - Delta'(iw)|^2 / (|Delta(iw)| (1 + w / w_local))^2.

    A `nearby` fit is only continued, as long as its error shows that the search for better minima would find the same.
    """
    problem, continued = LeastSquares(target, w_min), None
    if isinstance(target.sites, Poles):
        return problem.polish(nearby.free if nearby else problem.independent(target.sites))
    if nearby is not None and len(nearby.free):
        continued = problem.polish(nearby.free)
        if abs(continued.error - nearby.searched) < _STALE * nearby.searched:
            return replace(continued, searched=nearby.searched)
    best = problem.search(target.sites)
    if continued is not None and best.error >= continued.error and len(best.free) >= len(continued.free):
        best = continued
    return replace(best, searched=best.error)
