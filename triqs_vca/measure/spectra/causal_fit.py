"""A causal self-energy from one that is known on rays above the real axis.

    Sigma(z) = Sigma(inf) + known(z) + integral dx rho(x) / (z - x),    rho >= 0

rho is linear between nodes, and is fitted by non-negative least squares. The data are the values on the rays, each with
its error bar; those of any interleaved grids; and the Matsubara solve's values, Z and total weight. A penalty on rho's
curvature is strong only where the rays have not converged. A matrix is fitted along several directions u, as each
u^dagger Sigma u is causal itself.

An error bar of Sigma is stated as the relative error |G dSigma| that it causes in G. The "last stage" is the last
growth of the selected-CI space, whose effect on Sigma shows how far the rays have converged.
"""

from collections.abc import Callable

import numpy as np
import scipy  # Its parts load when they are used.

from triqs_vca.bath.hybridization import Density
from triqs_vca.measure.spectra.ray_baths import RaySigma
from triqs_vca.measure.spectra.smoothing import adjusted
from triqs_vca.measure.spectra.support import Support, sharp_peaks
from triqs_vca.method.embedding import Embedding
from triqs_vca.model.symmetry import own_particle_hole
from triqs_vca.numerics.frequencies import RAY_SLOPE
from triqs_vca.numerics.hilbert import hat_transforms
from triqs_vca.numerics.linalg import Array, Samples, chop, damping, largest, real_rows, square_root
from triqs_vca.numerics.self_energy import green

_SLOPES = 0.3, RAY_SLOPE, 0.06
"""The slopes of the rays w + i slope |w|, from the highest to the lowest. Spectra are judged on the middle one."""

_POINTS = 90
"""The number of points on each half of a ray, spaced logarithmically."""

_NEIGHBOURS = 9
"""This many neighbouring points share the largest of their error bars. As many nodes share the scale of rho."""

_HIGHEST_RAY = slice(0, 2 * _POINTS)
"""Where the highest ray lies among all points."""

_MIDDLE_RAY = slice(2 * _POINTS, 4 * _POINTS)
"""Where the ray of `RAY_SLOPE` lies among all points."""

_IMAGINARY_AXIS = slice(len(_SLOPES) * 2 * _POINTS, None)
"""Where the points of the imaginary axis lie: after those of all rays."""

_BELOW_THE_SCALE = 100
"""Z is read at this factor below the support's scale, where Im Sigma(iw) is linear in w."""

_LEAST_ERROR = 2e-3
"""The error bar of G on the highest ray, if the last stage has changed nothing. It grows towards the axis."""

_UNCONVERGED = 0.03
"""Where the last stage has changed G by more than this, the next may do anything. The data then fade out."""

_OF_THE_MISFIT = 0.5
"""The error bar of Sigma gains this share of the bath's misfit at the same z."""

_OF_THE_BEND = 0.25
"""The error bar of Sigma gains this share of its own second difference over a node's step. That is what the nodes miss
of a sharp pole, which the fit would else make up for with false peaks."""

_FOLLOWS_THE_MISFIT = 1.5
"""In a Hubbard band Sigma is off by up to three times the bath's misfit, once for each of its three particles. About
half of that is left when they share their energy."""

_OF_THE_CUT_OFF = 2.0
"""The last level of the rays' bath lies at about this multiple of the lowest frequency of its fit."""

_OF_THE_GRIDS = 2
"""Interleaved grids are off by about this multiple of their difference from half of them."""

_OF_THE_FIT = 0.2
"""The Matsubara solve's G is off by about this share of the error of its bath."""

_OF_Z = 0.01
"""The relative error bar of the Matsubara solve's Z."""

_OF_THE_TOTAL = 1e-4
"""The relative error bar of the total weight, which is Sigma's first moment."""

_CURVATURE = 0.3
"""The cost of a second difference of rho, relative to rho, at every node."""

_CURVATURE_IF_DOUBTFUL = 300
"""The further cost of a second difference at the low energies of a metal, which the rays leave open."""

_LOW_ENERGIES = 6
"""Unconverged rays raise the cost of curvature up to this multiple of the support's scale."""

_ROUNDS = 3
"""Curvature is measured against the last round's rho, so that a faint band is smoothed like a strong one."""

_FLOOR_OF_THE_MEDIAN = 0.1
"""The rho that curvature is measured against gains this share of its median, so that an empty range can fill again."""

_FLOOR_OF_THE_PEAK = 1e-4
"""That rho also gains this share of its maximum, which keeps it positive if most nodes are empty."""

_STEPS_PER_NODE = 50
"""The non-negative least squares may take this many iterations for each node."""

_NEGLIGIBLE = 1e-6
"""An element of Sigma, or its asymmetry, counts as zero below this share of Sigma's largest value."""

_EQUAL_DIGITS = 7
"""Directions along which Sigma agrees to this many digits are equivalent, and share one fit."""


def _triangular(equations: list[Array]) -> Array:
    """Return as many equations as there are columns, with the same sum of squares as all of these."""
    return np.asarray(np.linalg.qr(np.vstack(equations), "r"))


def _projected(matrices: Samples, u: Array) -> Array:
    """Return u^dagger F u for each matrix F."""
    return matrices @ u @ u.conj()


def _bends(values: Array) -> Array:
    """Return |second difference| along each half of a ray; it is zero at the ends, and on the imaginary axis."""
    half_rays = values[: _IMAGINARY_AXIS.start].reshape(-1, _POINTS)
    bends = np.zeros(half_rays.shape)
    bends[:, 1:-1] = np.abs(np.diff(half_rays, 2))
    return np.pad(bends.ravel(), (0, len(values) - bends.size))


class CausalFit:
    """The least-squares problem for the spectral density rho of one subsystem's self-energy.

    The unknowns are p = rho / shape at the nodes, and the positive and negative parts of a constant that only the rays
    have: their cluster has another Hartree term. An equation is a row of their coefficients, followed by its right
    side, and divided by its error bar. All values of Sigma are less Sigma(inf) and the support's known part.

    Attributes:
        support: The nodes, the shape and the known part.
        particle_hole: The subsystem's particle-hole symmetry, if it has one.
        w: The real parts of the points of one ray.
        axis: The points of the imaginary axis. The first serves for Z alone.
        z: The points of all rays, and then the other points of `axis`.
        least_error: The smallest error bar at each z.
        least_error_of_rays: That error bar with the mismatch of the rays' Hartree term.
        G: The Green's function at z, with the rays' Sigma.
        values: The rays' Sigma at z.
        change: What the last stage has added to it.
        ahead: The multiple of that change by which infinitely many determinants would move it on.
        misfit: The rays' hybridization less the physical one, at z.
        cut_off: The error of the rays' Sigma at z that comes from the lower end of their bath.
        grids: Sigma at z from all interleaved grids and from half of them, if there are any.
        on_axis: The Matsubara solve's Sigma on `axis`.
        axis_error: Its error bar.
        masses: The Matsubara solve's matrix 1/Z = 1 - Im Sigma(iw) / w, for all of Sigma.
        total: The total weight that rho must have.
        node_steps: The distance of the nodes where each z lies, in units of that of the points.
        kernel, axis_kernel: The matrices that turn p into Sigma, at z and on `axis`.
    """

    def __init__(self, embedding: Embedding, rays: RaySigma, support: Support, error_of_the_fit: float) -> None:
        system = embedding.system
        self.support = support
        self.particle_hole = own_particle_hole(np.arange(system.size), system.symmetries)
        self._place_points()
        self._sample_rays(embedding, rays)
        self._sample_matsubara_solve(embedding, error_of_the_fit)

    def _place_points(self) -> None:
        """Choose the points on the rays and on the imaginary axis, and relate them to the nodes."""
        support = self.support
        positive = np.geomspace(support.lowest, support.top / 2, _POINTS)
        self.w = np.r_[-positive[::-1], positive]
        self.axis = 1j * np.r_[support.scale / _BELOW_THE_SCALE, positive[::3]]
        on_rays = [self.w + 1j * slope * np.abs(self.w) for slope in _SLOPES]
        self.z = np.concatenate([*on_rays, self.axis[1:]])
        self.least_error = _LEAST_ERROR * np.maximum(1, _SLOPES[0] * np.abs(self.z) / self.z.imag)

        point_step = np.log(positive[1] / positive[0])
        steps = np.gradient(np.arcsinh(support.nodes / support.lowest)) / point_step
        self.node_steps = np.interp(self.z.real, support.nodes, steps)
        self.kernel = hat_transforms(support.nodes, self.z) * support.shape
        self.axis_kernel = hat_transforms(support.nodes, self.axis) * support.shape

    def _sample_rays(self, embedding: Embedding, rays: RaySigma) -> None:
        """Evaluate the rays' Sigma, what shows its errors, and any interleaved grids."""
        system = embedding.system
        z = self.z
        Sigma = rays.best(z)
        Delta = system.bath(z)
        known = self.support.known(z)
        self.G = green(z, system.levels + Delta, Sigma)
        self.values = Sigma - embedding.cluster.self_energy.static - known
        self.grids = [function(z) - known for function in rays.grids]

        self.least_error_of_rays = self.least_error * np.hypot(1, rays.mismatch / _LEAST_ERROR)
        self.change = Sigma - rays.rough(z)
        self.ahead = rays.ahead
        self.misfit = rays.bath(z) - Delta
        if self.support.gap is None:
            # The rays' bath ends at `lowest`. That misplaces by about as much any weight of a metal's Sigma below it.
            self.cut_off = known * (_OF_THE_CUT_OFF * self.support.lowest / np.abs(z[:, None, None])) ** 2
        else:
            self.cut_off = np.zeros_like(known)

    def _sample_matsubara_solve(self, embedding: Embedding, error_of_the_fit: float) -> None:
        """Evaluate what ties the fit to the Matsubara solve: its values, its Z and its total weight."""
        poles = embedding.cluster.self_energy.poles
        known = self.support.known
        self.on_axis = poles(self.axis) - known(self.axis)
        self.axis_error = _LEAST_ERROR + _OF_THE_FIT * error_of_the_fit
        near_zero = poles(self.axis[:1])[0]
        self.masses = np.eye(embedding.system.size) - near_zero.imag / self.axis[0].imag
        self.total = poles.moment(0) - known.discretised().moment(0)

    def _ray_rows(self, u: Array, moved: Array, rough: bool) -> Array:
        """Return the equations for the rays' Sigma along u. `moved` is how far the last stage has moved G at each z.

        The values are extrapolated to many determinants, unless they are the `rough` ones from before the last stage.
        """
        values = _projected(self.values, u)
        change = _projected(self.change, u)
        if rough:
            target = values - change
        else:
            ahead = self.ahead / (1 + (moved / _UNCONVERGED) ** 2)
            target = values + change * ahead

        error_of_Sigma = _OF_THE_BEND * self.node_steps**2 * _bends(values)
        error_of_Sigma += _OF_THE_MISFIT * np.linalg.norm(self.misfit @ u, axis=1)
        error_of_Sigma += np.linalg.norm(self.cut_off @ u, axis=1)
        size_of_G = np.linalg.norm(self.G @ u, axis=1)
        error_of_G = scipy.ndimage.maximum_filter1d(size_of_G * error_of_Sigma, _NEIGHBOURS // 2)
        weight = size_of_G / (self.least_error_of_rays + error_of_G + moved + moved**2 / _UNCONVERGED)

        constants = np.tile([1, -1], (len(self.z), 1))
        return real_rows(weight[:, None] * np.c_[self.kernel, constants, target])

    def _grid_rows(self, u: Array) -> Array:
        """Return the equations for the interleaved grids' Sigma along u.

        They count where the spectrum is smooth, and below the rays' cut-off.
        """
        of_all, of_half = (_projected(matrices, u) for matrices in self.grids)
        size_of_G = np.linalg.norm(self.G @ u, axis=1)
        error = _OF_THE_GRIDS * scipy.ndimage.maximum_filter1d(size_of_G * np.abs(of_all - of_half), _NEIGHBOURS)
        weight = size_of_G / (self.least_error + error + error**2 / _UNCONVERGED)
        no_constants = np.zeros((len(self.z), 2))
        return real_rows(weight[:, None] * np.c_[self.kernel, no_constants, of_all])

    def _matsubara_rows(self, u: Array) -> Array:
        """Return the equations for the Matsubara solve's values, its Z and its total weight, along u."""
        no_constants = np.zeros((len(self.axis), 2))
        rows = np.c_[self.axis_kernel, no_constants, _projected(self.on_axis, u)]
        weight = np.linalg.norm(self.G[_IMAGINARY_AXIS] @ u, axis=1) / self.axis_error
        for_the_values = real_rows(weight[:, None] * rows[1:])

        mass = (u.conj() @ self.masses @ u).real
        for_Z = rows[0].imag / (_OF_Z * mass * self.axis[0].imag)

        total = (u.conj() @ self.total @ u).real
        node_weights = np.gradient(self.support.nodes) * self.support.shape
        for_the_total = np.r_[node_weights, 0, 0, total] / (_OF_THE_TOTAL * abs(total))
        return np.vstack([for_the_values, for_Z, for_the_total])

    def _curvature_costs(self, moved: Array) -> Array:
        """Return the cost of curvature at each node, given how far the last stage has moved G on the middle ray."""
        x = self.support.nodes
        scale = self.support.scale
        if self.support.gap:
            return np.full(len(x), _CURVATURE)
        unconverged = np.interp(x, self.w, np.minimum(moved / _UNCONVERGED, 1))
        unconverged_and_low = unconverged / (1 + (x / (_LOW_ENERGIES * scale)) ** 4)
        below_the_scale = np.exp(-((x / scale) ** 2))
        return _CURVATURE + _CURVATURE_IF_DOUBTFUL * (unconverged_and_low + below_the_scale)

    def _fit_along(self, u: Array, stiffness: float, rough: bool) -> Array:
        """Return u^dagger rho u at the nodes. The other arguments are those of `density`.

        The fit minimises the squares of all equations plus sum_j (cost_j p''_j / level_j)^2, for p >= 0. Here p'' is
        the second difference, and the level is the last round's p, averaged over its neighbours.
        """
        moved = np.abs(_projected(self.change, u)) * np.linalg.norm(self.G @ u, axis=1)
        moved = scipy.ndimage.maximum_filter1d(moved, _NEIGHBOURS)
        equations = [self._ray_rows(u, moved, rough)]
        if self.grids:
            equations.append(self._grid_rows(u))
        equations.append(self._matsubara_rows(u))
        data = _triangular(equations)

        count = len(self.support.nodes)
        costs = stiffness * self._curvature_costs(moved[_MIDDLE_RAY])
        # Three further columns are for the constants and the right side. Two nodes at each end have no such row.
        second_differences = np.diff(np.eye(count, count + 3), 2, axis=0)[1:-1]
        highest_density = largest(_projected(self.values[_HIGHEST_RAY], u).imag) / np.pi
        level = np.full(count, highest_density)
        for _ in range(_ROUNDS):
            penalties = second_differences * (costs / level)[2:-2, None]
            rows = _triangular([data, penalties])
            unknowns, _residual = scipy.optimize.nnls(rows[:, :-1], rows[:, -1], maxiter=_STEPS_PER_NODE * count)
            p = unknowns[:count]
            local_mean = scipy.ndimage.uniform_filter1d(p, _NEIGHBOURS)
            level = local_mean + _FLOOR_OF_THE_MEDIAN * np.median(p) + _FLOOR_OF_THE_PEAK * p.max()
        return p * self.support.shape

    def _matrix_from_directions(self, along: Callable[[Array], Array], present: Array) -> Array:
        """Return the Hermitian rho at the nodes, given rho(u) = u^dagger rho u `along` any u. It may not be positive.

        Only the elements that are `present` are computed. With u+- = (e_a +- phase e_b) / sqrt(2),

            (rho(u+) - rho(u-)) / 2 = Re(phase rho_ab),

        so the phase 1 gives the real part of an element, and i the imaginary part.
        """
        size = len(present)
        identity = np.eye(size)
        asymmetry = largest(self.values - self.values.swapaxes(1, 2))
        is_real = asymmetry < _NEGLIGIBLE * largest(self.values)
        phases = (1,) if is_real else (1, 1j)

        rho = np.zeros((len(self.support.nodes), size, size), complex)
        for a in np.flatnonzero(present.diagonal()):
            rho[:, a, a] = along(identity[a])
        for a, b in np.argwhere(np.triu(present, 1)):
            for phase in phases:
                plus = along((identity[a] + phase * identity[b]) / np.sqrt(2))
                minus = along((identity[a] - phase * identity[b]) / np.sqrt(2))
                rho[:, a, b] += (plus - minus) / 2 / phase
            rho[:, b, a] = rho[:, a, b].conj()
        return rho

    def _symmetrised(self, rho: Array) -> Array:
        """Return the mean of rho and its particle-hole image, if the subsystem has that symmetry."""
        if self.particle_hole is None:
            return rho
        matrix = self.particle_hole.matrix(np.arange(len(self.total)))
        image = Density(self.support.nodes, rho).particle_hole_image().transformed(matrix)
        return (rho + image.rho) / 2

    def density(self, stiffness: float = 1.0, rough: bool = False) -> Density:
        """Return the fitted matrix rho >= 0. Other than the default arguments give rivals, which show its error.

        Args:
            stiffness: A factor on the cost of curvature.
            rough: Whether to fit the rays' values from before the last stage.
        """
        fits: dict[bytes, Array] = {}

        def along(u: Array) -> Array:
            relative_values = _projected(self.values, u) / largest(self.values)
            key = (np.round(relative_values, _EQUAL_DIGITS) + 0).tobytes()  # Adding zero turns -0.0 into 0.0.
            if key not in fits:
                fits[key] = self._fit_along(u, stiffness, rough)
            return fits[key]

        present = np.abs(self.values).max(axis=0) > _NEGLIGIBLE * largest(self.values)
        rho = self._symmetrised(self._matrix_from_directions(along, present))
        root = square_root(chop(rho, 0.0))  # This drops any negative eigenvalues.
        causal = Density(self.support.nodes, root @ root)
        is_diagonal = not np.triu(present, 1).any()
        if is_diagonal:
            return causal

        # Separate fits leave small negative eigenvalues. Dropping them adds weight, which Matsubara frequencies feel.
        z = self.axis[1:]
        fitted = Density(self.support.nodes, rho)
        return adjusted(causal, z, fitted(z), self.total, self.G[_IMAGINARY_AXIS], self.support.scale)

    def leftover(self, density: Density) -> tuple[Array, Array]:
        """Return the w of the middle ray, and there the relative error of G that no rival density shows.

        That is what the bath's misfit causes, and what the fitted `density` leaves unexplained beyond the last stage's
        change. Both count only as far as G feels the damping of Sigma, which near zero it does not.
        """
        z = self.z[_MIDDLE_RAY]
        G = self.G[_MIDDLE_RAY]

        def effect_on_G(change_of_Sigma: Samples) -> Array:
            return np.linalg.norm(G @ change_of_Sigma, 2, axis=(1, 2))

        moved = scipy.ndimage.maximum_filter1d(effect_on_G(self.change[_MIDDLE_RAY]), _NEIGHBOURS)
        cut_off = effect_on_G(self.cut_off[_MIDDLE_RAY])
        misfit = effect_on_G(self.misfit[_MIDDLE_RAY])

        fitted = density(z)
        residual = self.values[_MIDDLE_RAY] - fitted
        # The rays have a constant of their own, which only shows above their bath's cut-off.
        weights = (np.linalg.norm(G, axis=(1, 2)) / (self.least_error[_MIDDLE_RAY] + cut_off)) ** 2
        residual -= np.tensordot(weights / weights.sum(), residual.real, 1)
        unexplained = np.maximum(effect_on_G(residual) - cut_off - moved, 0)

        felt = np.minimum(2 * effect_on_G(damping(self.support.known(z) + fitted)), 1)
        return self.w, felt * np.hypot(unexplained, _FOLLOWS_THE_MISFIT * misfit)

    def sharp_peaks(self, density: Density) -> tuple[float, ...]:
        """Return where a fitted density needs finer nodes. With particle-hole symmetry both sides need the same."""
        peaks = []
        for energy in sharp_peaks(density):
            peaks.append(energy)
            if self.particle_hole is not None:
                peaks.append(-energy)
        return tuple(peaks)
