"""The cluster's bath: real levels, fitted to the hybridization with even weight on a logarithmic grid.

The fit is Delta'(z) = sum_k v_k v_k^dagger / (z - e_k). A shell is a set of levels e_k, one for each orbital of the
channel, that start at the same energy.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from triqs_vca.bath.hybridization import Hybridization
from triqs_vca.numerics.linalg import Array, Samples, chop, dagger, damping, largest
from triqs_vca.numerics.minimise import minimise_squares
from triqs_vca.numerics.poles import Poles

_GRID_POINTS = 48
"""The logarithmic grid has at least this many points, however short the bath."""

_POINTS_PER_SITE = 3
"""A long bath's grid has this many points for each site, because its error oscillates once for each pair of levels."""

_MANY = 8
"""With this many levels, trying every share would take as long as solving the cluster."""

_IN_THE_GAP = (0.8, 0.95)
"""Inside a superconductor's gap the fit also holds on the real axis, at these shares of the gap. The imaginary axis
alone leaves Delta so rough near the edge that a doublet's level there is off by 0.02 of the gap."""

_OF_THE_GAP = 0.03
"""The weight of the points inside the gap, as a share of the least that the imaginary axis's rule would give them."""

_OUTSIDE = 0.01
"""A first guess lies at least this share of its energy outside a superconductor's gap."""

_FARTHEST = 100
"""Levels stay within this multiple of the grid's top; one that ran off to imitate a constant would slow Lanczos."""

_STALE = 0.1
"""The search for better minima is repeated when the error has changed by this share."""

_CLEARANCE = 0.9
"""In a fit for thermal states no level lies nearer to zero than this multiple of pi T, except those at zero. A level
there is excited with a probability of 6%. The best fit of a flat band has its lowest levels just beyond."""

_PERFECT = 1e-6
"""A relative error that more sites need not improve."""

_MOST_STEPS = 300
"""One orbital's fit takes about sixty. This ends a descent that only creeps along a flat valley."""

_TOLERANCE = 1e-13
"""A final descent goes on until the squared error, or the parameters, change by less than this share: to round-off."""

_ROUGH_TOLERANCE = 1e-4
"""The tolerance of a descent that need only tell which local minimum is the best."""

_SYMMETRIC = 2e-10
"""If the normalised data are symmetric matrices to this precision, the bath's amplitudes are kept real."""

_LARGEST_SINE = 0.99
"""A start has |sin(angle)| up to this. At one, a level would not move with its angle, and so be stuck."""

_GUESS_ROUND_OFF = 1e-10
"""Elements of the guessed residues below this share of the first residue are round-off, and must not mix orbitals."""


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
        temperature: If positive, the fit is made on the Matsubara frequencies, and few levels are thermally excited.
        enough: Fewer sites are taken if they reach this error too.
    """

    bath: Hybridization
    sites: int | Poles
    at_zero: int
    particle_hole: Array | None
    w_max: float
    w_local: float
    gap: float = 0.0
    temperature: float = 0.0
    enough: float = _PERFECT


@dataclass(frozen=True, eq=False)
class Fit:
    """A discrete bath and its weighted root-mean-square error.

    Attributes:
        poles: The bath, with all its levels.
        error: The weighted distance from Delta, relative to Delta's own size.
        free: The independent poles, those held at zero first. Particle-hole symmetry adds their images.
        searched: The error at the last search for better minima.
    """

    poles: Poles
    error: float
    free: Poles
    searched: float = np.nan


def _matsubara_grid(w: Array, temperature: float) -> tuple[Array, Array]:
    """Return the Matsubara frequencies nearest to a logarithmic grid, and the sum of dw / w that each stands for.

    Kondo's logarithm is such a sum, to which the first frequency alone gives as much as the next ten.
    """
    n = np.unique(np.rint((w / (np.pi * temperature) - 1) / 2).clip(0))
    edges = np.r_[n[0], (n[1:] + n[:-1] + 1) / 2, n[-1] + 1]
    measure = np.diff(edges) / (n + 0.5)
    return (2 * n + 1) * np.pi * temperature, measure


class LeastSquares:
    """The distance of a discrete bath from the target, on a logarithmic grid of the imaginary axis or at any other z.

    A bath is a vector x: an angle for each level that is not held at zero, then the amplitudes. The level is
    w_min sinh(limit sin(angle)), which is logarithmic, free to cross zero, and bounded. A superconductor's gap is
    added to it, or a weak level inside would mend the fit there and pose as a bound state.

    Attributes:
        w: The logarithmic grid.
        z: The points of the fit.
        opposite: For each point, the index of -conj(z), to which particle-hole symmetry relates it.
        values: The target's Delta(z).
        weight: The weight of each point, normalised so that the empty bath has the error one.
        data: The weighted values.
        phases: [1] if the amplitudes are real, and [1, i] if x holds their real and then their imaginary parts.
        nearest: What is added to each level's distance from zero: the gap or the clearance.
        limit: The bound on asinh(level / w_min).
    """

    def __init__(self, target: FitTarget, w_min: float, z: Array | None = None, weight: Array | None = None) -> None:
        """Sample the target. The points `z` may replace the grid, and a `weight` at each point that of `fit_bath`."""
        self.target = target
        self.w_min = w_min
        self.nearest = max(target.gap, _CLEARANCE * np.pi * target.temperature)
        self.limit = np.arcsinh(_FARTHEST * target.w_max / w_min)

        sites = target.sites if isinstance(target.sites, int) else len(target.sites) // target.bath.size
        on_axis = max(_GRID_POINTS, _POINTS_PER_SITE * sites)
        self.w = np.geomspace(w_min, target.w_max, on_axis)
        measure: Array | float = 1.0
        if target.temperature and z is None:
            self.w, measure = _matsubara_grid(self.w, target.temperature)
            on_axis = len(self.w)
        in_gap = target.gap * np.outer(_IN_THE_GAP, [1, -1]).ravel() if target.gap else np.zeros(0)
        if z is None:
            self.z = np.r_[1j * self.w, in_gap]
            # A point on the imaginary axis is its own opposite, and those in the gap come in pairs (+w, -w).
            partners = np.arange(len(in_gap)).reshape(-1, 2)[:, ::-1].ravel()
            self.opposite = np.r_[np.arange(on_axis), on_axis + partners]
        else:
            self.z = z
            self.opposite = np.arange(len(z))  # It only counts with particle-hole symmetry, on the imaginary axis.

        self.values = target.bath(self.z)
        magnitude = np.linalg.norm(self.values, axis=(1, 2))
        if weight is None:
            weight = np.sqrt(measure) / (magnitude * (1 + np.abs(self.z) / target.w_local))
        if len(in_gap):
            weight[on_axis:] = _OF_THE_GAP * weight[on_axis:].min()
        self.weight = weight / np.linalg.norm(weight * magnitude)
        self.data = self.values * self.weight[:, None, None]

        is_real = largest(self.data - self.data.swapaxes(1, 2)) < _SYMMETRIC
        self.phases = np.array([1.0] if is_real else [1, 1j])
        P = target.particle_hole
        self._on_elements = None if P is None else np.kron(P, P)  # Takes the elements of F to those of P F P^T.

    def _weighted_rows(self, model: Samples) -> Array:
        """Turn samples F(z) of the independent poles, or of their derivatives, into weighted real numbers.

        A particle-hole symmetry with the matrix P adds the images of those poles, -P conj(F(-conj z)) P^T.
        """
        elements = model.reshape(*model.shape[:-2], -1)
        if self._on_elements is not None:
            opposite = elements[..., self.opposite, :].conj()
            images = opposite.reshape(-1, len(self._on_elements)).dot(self._on_elements.T)
            elements = elements - images.reshape(elements.shape)
        weighted = np.ascontiguousarray(elements * self.weight[:, None])
        return weighted.reshape(*model.shape[:-3], -1).view(float)

    def packed(self, poles: Poles) -> Array:
        """Return the vector x of independent poles, of which those held at zero come first."""
        energies = poles.energies[self.target.at_zero :]
        beyond_gap = np.maximum(np.abs(energies) - self.nearest, _OUTSIDE * np.abs(energies))
        sines = np.arcsinh(np.sign(energies) * beyond_gap / self.w_min) / self.limit
        angles = np.arcsin(np.clip(sines, -_LARGEST_SINE, _LARGEST_SINE))
        amplitudes = [(poles.amplitudes.T / phase).real.ravel() for phase in self.phases]
        return np.concatenate([angles, *amplitudes])

    def _parts(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the angles in x, the energies e_k of all independent levels, and their amplitudes v_k as rows."""
        at_zero = self.target.at_zero
        size = self.target.bath.size
        numbers_per_level = 1 + size * len(self.phases)
        levels = (len(x) + at_zero) // numbers_per_level  # Those at zero lack the angle.
        angles = x[: levels - at_zero]

        energies = np.concatenate([np.zeros(at_zero), self.w_min * np.sinh(self.limit * np.sin(angles))])
        energies += np.sign(energies) * self.nearest
        amplitudes = self.phases @ x[len(angles) :].reshape(len(self.phases), -1)
        return angles, energies, amplitudes.reshape(-1, size)

    def unpacked(self, x: Array) -> Poles:
        """Return the independent poles that the vector x stands for."""
        _, energies, v = self._parts(x)
        return Poles(energies, v.T)

    def residual(self, x: Array) -> Array:
        """Return weight(z) (Delta'(z) - Delta(z)) at all points, as one real vector."""
        _, energies, v = self._parts(x)
        model = np.einsum("zk,ka,kb->zab", 1 / (self.z[:, None] - energies), v, v.conj())
        return self._weighted_rows(model) - self.data.ravel().view(float)

    def jacobian(self, x: Array) -> Array:
        """Return a row of the residual's derivatives for each element of x.

        They follow from dDelta' = sum_k v_k v_k^dagger de_k / (z - e_k)^2 + (dv_k v_k^dagger + h.c.) / (z - e_k).
        """
        angles, energies, v = self._parts(x)
        resolvent = 1 / (self.z - energies[:, None])

        moving = slice(self.target.at_zero, None)
        de_dangle = self.w_min * np.cosh(self.limit * np.sin(angles)) * self.limit * np.cos(angles)
        by_angle = np.einsum("k,kz,ka,kb->kzab", de_dangle, resolvent[moving] ** 2, v[moving], v[moving].conj())

        # dv_k is the phase p in the component c.
        dv_v = np.einsum("p,ca,kb->pkcab", self.phases, np.eye(v.shape[1]), v.conj())
        by_amplitude = resolvent[:, None, :, None, None] * (dv_v + dagger(dv_v))[:, :, :, None]
        return self._weighted_rows(np.concatenate([by_angle, by_amplitude.reshape(-1, *self.values.shape)]))

    def polish(self, start: Poles, tolerance: float = _TOLERANCE) -> Fit:
        """Descend from the independent poles `start` to the nearest minimum."""
        if not len(start):
            return Fit(poles=start, error=1.0, free=start)
        x = minimise_squares(self.residual, self.jacobian, self.packed(start), tolerance, _MOST_STEPS)
        free = self.unpacked(x)
        poles = self._without_idle_levels(self._with_images(free))
        error = float(np.linalg.norm(self.residual(x)))
        return Fit(poles=poles, error=error, free=free)

    def _with_images(self, free: Poles) -> Poles:
        """Return the independent poles together with their particle-hole images, if there is that symmetry."""
        if self.target.particle_hole is None:
            return free
        images = free.particle_hole_image().transformed(self.target.particle_hole)
        both = Poles.joined([free, images])
        # The levels at zero and their images are the same levels, and are merged.
        directions, couplings, _ = np.linalg.svd(both.amplitudes[:, both.energies == 0], full_matrices=False)
        at_zero = Poles(np.zeros_like(couplings), directions * couplings)
        return Poles.joined([at_zero, both.select(both.energies != 0)])

    def _without_idle_levels(self, poles: Poles) -> Poles:
        """Drop the poles whose weighted term in Delta' is negligible at every point."""
        largest_resolvent = np.abs(self.weight[:, None] / (self.z[:, None] - poles.energies)).max(axis=0)
        effect = largest_resolvent * poles.weights
        return poles.select(effect > _PERFECT / _GRID_POINTS)

    def _guessed_distances(self, count: int) -> Array:
        """Return |energy| for `count` shells on one side of the Fermi level, evenly spaced in ln(energy)."""
        height = np.trace(damping(self.values[: len(self.w)]), axis1=1, axis2=2).real
        # Levels go where -Im Delta is large: from a quarter of its maximum on the way up, to half on the way down.
        bottom = self.w[height >= height.max() / 4].min()
        top = self.w[height >= height.max() / 2].max() / 2
        # The quarter step keeps the last level inside the band.
        return bottom * (top / bottom) ** (np.arange(1, count + 1) / (count + 0.25))

    def _guessed_amplitudes(self, energies: Array) -> Array:
        """Return the amplitudes of a shell at each energy, as columns. The strongest of each shell comes first.

        A level stands for the states within about its own energy, and Im Delta there measures those. So a shell gets
        the residue -w Im Delta(iw) at w = |energy|, or at w_min if that is more.
        """
        w = np.maximum(np.abs(energies), self.w_min)
        residues = damping(self.target.bath(1j * w)) * w[:, None, None]
        if self.target.particle_hole is not None:
            residues = residues / 2  # The images have the other half.
        weights, directions = np.linalg.eigh(chop(residues, _GUESS_ROUND_OFF * largest(residues[0])))
        amplitudes = directions * np.sqrt(np.maximum(weights, 0))[:, None, :]
        return np.hstack(list(amplitudes[..., ::-1]))

    def guess(self, below: int, above: int) -> Poles:
        """Return a first guess: the levels at zero, and then so many shells `below` and `above` the Fermi level."""
        size = self.values.shape[-1]
        at_zero = self.target.at_zero
        shells_at_zero = min(at_zero, 1)
        holes = -self._guessed_distances(below)
        particles = self._guessed_distances(above)
        energies = np.concatenate([np.zeros(shells_at_zero), holes, particles])
        if not len(energies):
            return Poles.none(size)
        poles = Poles(np.repeat(energies, size), self._guessed_amplitudes(energies))
        # Of the shell at zero, only the `at_zero` strongest levels stay.
        kept = np.r_[np.arange(at_zero), np.arange(size * shells_at_zero, len(poles))]
        return poles.select(kept)

    def independent(self, poles: Poles) -> Poles:
        """Return the poles that particle-hole symmetry does not supply.

        Those at zero are their own images, and keep half their weight.
        """
        if self.target.particle_hole is None:
            return poles
        upper = poles.select(poles.energies >= 0)
        return Poles(upper.energies, upper.amplitudes / np.where(upper.energies == 0, np.sqrt(2), 1))

    def _best_share(self, shells: int) -> Fit:
        """Return the best rough fit among the ways to share `shells` between the two sides of the Fermi level.

        Many levels around a gap start with nearly even shares, and get less even ones only while that halves the error.
        """

        @cache
        def rough_fit(below: int) -> Fit:
            return self.polish(self.guess(below, shells - below), _ROUGH_TOLERANCE)

        def best_within(unevenness: int) -> Fit:
            allowed = max(unevenness, 0.5)  # An odd number of shells cannot be shared more evenly.
            fits = [rough_fit(below) for below in range(shells + 1) if abs(below - shells / 2) <= allowed]
            return min(fits, key=lambda fit: fit.error)

        if shells < _MANY or self.target.at_zero:
            return best_within(shells)
        unevenness = 1
        while best_within(unevenness).error < best_within(unevenness - 1).error / 2:
            unevenness += 1
        return best_within(unevenness)

    def search(self, n_bath: int) -> Fit:
        """Return the best fit with `n_bath` sites per orbital, or with fewer if those reach `target.enough` too."""
        shells = n_bath - min(self.target.at_zero, 1)
        if self.target.particle_hole is None:
            rough = self._best_share(shells)
        else:
            rough = self.polish(self.guess(0, shells // 2), _ROUGH_TOLERANCE)
        best = self.polish(rough.free)

        if best.error < self.target.enough and n_bath > 2:
            shorter = self.search(n_bath - 2)
            if shorter.error < self.target.enough:
                return shorter
        return best


def fit_bath(target: FitTarget, w_min: float, nearby: Fit | None = None) -> Fit:
    """Return the discrete bath Delta' that minimises, on a logarithmic grid from `w_min`,

        sum_w |Delta(iw) - Delta'(iw)|^2 / (|Delta(iw)| (1 + w / w_local))^2.

    A `nearby` fit is only continued, as long as its error shows that the search for better minima would find the same.
    """
    problem = LeastSquares(target, w_min)
    if isinstance(target.sites, Poles):  # A long bath comes with its first guess, and needs no search.
        start = problem.independent(target.sites) if nearby is None else nearby.free
        return problem.polish(start)

    continued = None
    if nearby is not None and len(nearby.free):
        continued = problem.polish(nearby.free)
        if abs(continued.error - nearby.searched) < _STALE * nearby.searched:
            return replace(continued, searched=nearby.searched)

    best = problem.search(target.sites)
    if continued is not None and best.error >= continued.error and len(best.free) >= len(continued.free):
        best = continued  # The search found neither a better bath nor a shorter one.
    return replace(best, searched=best.error)
