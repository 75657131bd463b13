"""A causal self-energy from one that is known on rays above the real axis.

    Sigma(z) = Sigma(inf) + known(z) + integral dx rho(x) / (z - x),    rho >= 0

rho is linear between nodes, and is fitted by non-negative least squares. The data are the values on the rays, each with
its error bar; those of any interleaved grids; and the Matsubara solve's values, Z and total weight. A penalty on rho's
curvature is strong only where the rays have not converged. A matrix is fitted along several directions u, as each
u^dagger Sigma u is causal itself.
"""

import numpy as np
import scipy  # Its parts load when they are used.

from triqs_vca.bath.hybridization import Density
from triqs_vca.measure.spectra.ray_baths import RaySigma
from triqs_vca.measure.spectra.smoothing import adjusted
from triqs_vca.measure.spectra.support import Support, sharp_peaks
from triqs_vca.method.embedding import Embedding
from triqs_vca.model.symmetry import own_particle_hole
from triqs_vca.numerics.hilbert import hat_transforms
from triqs_vca.numerics.linalg import Array, chop, damping, largest, real_rows, square_root
from triqs_vca.numerics.self_energy import green

_SLOPES = 0.3, 0.15, 0.06
"""Those of the rays w + i slope |w|."""

_POINTS, _NEIGHBOURS = 90, 9
"""The points on each half of a ray, and how many of them share the largest of their error bars."""

_LEAST_ERROR = 2e-3
"""The error bar of G on the highest ray, if the last stage has changed nothing. It grows towards the axis."""

_UNCONVERGED = 0.03
"""Where the last stage has changed G by more than this, the next may do anything. The data then fade out."""

_OF_THE_MISFIT, _OF_THE_BEND = 0.5, 0.25
"""The error bar of Sigma gains these shares of the bath's misfit at the same z, and of its own second difference over
a node's step. The second is what the nodes miss of a sharp pole, which the fit would else make up for with false
peaks."""

_FOLLOWS_THE_MISFIT = 1.5
"""In a Hubbard band Sigma is off by up to three times the bath's misfit, once for each of its three particles. About
half of that is left when they share their energy."""

_OF_THE_CUT_OFF = 2.0
"""The last level of the rays' bath lies at about this multiple of the lowest frequency of its fit."""

_OF_THE_GRIDS = 2
"""Interleaved grids are off by about this multiple of their difference from half of them."""

_OF_THE_FIT = 0.2
"""The Matsubara solve's G is off by about this share of the error of its bath."""

_OF_Z, _OF_THE_TOTAL = 0.01, 1e-4
"""The relative error bars of the Matsubara solve's Z, and of the total weight, which is Sigma's first moment."""

_CURVATURE, _CURVATURE_IF_DOUBTFUL = 0.3, 300
"""The cost of a second difference of rho, relative to rho: everywhere, and at low energies that the rays leave open."""

_ROUNDS = 3
"""Curvature is measured against the last round's rho, so that a faint band is smoothed like a strong one."""


def _triangular(equations: list[Array]) -> Array:
    """Return as many equations as there are columns, with the same sum of squares as all of these."""
    return np.asarray(np.linalg.qr(np.vstack(equations), "r"))


class CausalFit:
    """The data for one subsystem, from which the density of any direction is fitted.

    The unknowns are rho / shape at the nodes, and the two signs of a constant that only the rays have: their cluster
    has another Hartree term.
    """

    def __init__(self, embedding: Embedding, rays: RaySigma, support: Support, error_of_the_fit: float) -> None:
        system, sigma, self.support = embedding.system, embedding.cluster.self_energy, support
        self.particle_hole = own_particle_hole(np.arange(system.size), system.symmetries)
        r = np.geomspace(support.lowest, support.top / 2, _POINTS)
        self.w, self.axis = np.r_[-r[::-1], r], 1j * np.r_[support.scale / 100, r[::3]]
        self.z = np.concatenate([*(self.w + 1j * slope * np.abs(self.w) for slope in _SLOPES), self.axis[1:]])
        self.least = _LEAST_ERROR * np.maximum(1, _SLOPES[0] * np.abs(self.z) / self.z.imag)
        self.least_of_rays = self.least * np.hypot(1, rays.mismatch / _LEAST_ERROR)
        best = rays.best(self.z)
        self.G = green(self.z, system.levels + system.bath(self.z), best)
        self.values, self.change = best - sigma.static - support.known(self.z), best - rays.rough(self.z)
        self.misfit, self.ahead = rays.bath(self.z) - system.bath(self.z), rays.ahead
        # The rays' bath ends at `lowest`. That misplaces by about as much whatever weight a metal's Sigma has below.
        below = support.known(self.z) * (support.gap is None)
        self.cut_off = below * (_OF_THE_CUT_OFF * support.lowest / np.abs(self.z[:, None, None])) ** 2
        self.grids = [function(self.z) - support.known(self.z) for function in rays.grids]
        self.on_axis = sigma.poles(self.axis) - support.known(self.axis)
        self.axis_error = _LEAST_ERROR + _OF_THE_FIT * error_of_the_fit
        self.masses = np.eye(system.size) - sigma.poles(self.axis[:1])[0].imag / self.axis[0].imag
        self.total = sigma.poles.moment(0) - support.known.discretised().moment(0)
        # The nodes' step where each point lies, in units of the points' own.
        steps = np.gradient(np.arcsinh(support.nodes / support.lowest)) / np.log(r[1] / r[0])
        self._steps = np.interp(self.z.real, support.nodes, steps)
        self.kernel, self.axis_kernel = (hat_transforms(support.nodes, z) * support.shape for z in (self.z, self.axis))

    def _ray_rows(self, u: Array, moved: Array, rough: bool) -> Array:
        """Return the equations of the rays, with their right side as the last column.

        The values are extrapolated to many determinants, or else are the `rough` ones.
        """
        values, change = (matrices @ u @ u.conj() for matrices in (self.values, self.change))
        ahead = self.ahead / (1 + (moved / _UNCONVERGED) ** 2)
        size, bends = np.linalg.norm(self.G @ u, axis=1), np.zeros((len(_SLOPES) * 2, _POINTS))
        bends[:, 1:-1] = np.abs(np.diff(values[: bends.size].reshape(bends.shape), 2))
        unresolved = _OF_THE_BEND * self._steps**2 * np.pad(bends.ravel(), (0, len(values) - bends.size))
        unresolved += _OF_THE_MISFIT * np.linalg.norm(self.misfit @ u, axis=1)
        unresolved += np.linalg.norm(self.cut_off @ u, axis=1)
        blurred = scipy.ndimage.maximum_filter1d(size * unresolved, _NEIGHBOURS // 2)
        weight = size / (self.least_of_rays + blurred + moved + moved**2 / _UNCONVERGED)
        constants = np.tile([1, -1], (len(self.z), 1))
        return real_rows(weight[:, None] * np.c_[self.kernel, constants, values + change * (-1 if rough else ahead)])

    def _grid_rows(self, u: Array) -> list[Array]:
        """Return the same for the grids. They count where the spectrum is smooth, and below the rays' cut-off."""
        if not self.grids:
            return []
        (values, coarse), size = (
            (matrices @ u @ u.conj() for matrices in self.grids),
            np.linalg.norm(self.G @ u, axis=1),
        )
        error = _OF_THE_GRIDS * scipy.ndimage.maximum_filter1d(size * np.abs(values - coarse), _NEIGHBOURS)
        weight = size / (self.least + error + error**2 / _UNCONVERGED)
        return [real_rows(weight[:, None] * np.c_[self.kernel, np.zeros((len(self.z), 2)), values])]

    def _matsubara_rows(self, u: Array) -> Array:
        """Return the equations for the Matsubara solve's values, its Z and its total weight, in the same form."""
        rows = np.c_[self.axis_kernel, np.zeros((len(self.axis), 2)), self.on_axis @ u @ u.conj()]
        weight = np.linalg.norm(self.G[1 - len(self.axis) :] @ u, axis=1) / self.axis_error
        mass, total = ((u.conj() @ matrix @ u).real for matrix in (self.masses, self.total))
        slope = rows[0].imag / (_OF_Z * mass * self.axis[0].imag)
        moment = np.r_[np.gradient(self.support.nodes) * self.support.shape, 0, 0, total]
        return np.vstack([real_rows(weight[:, None] * rows[1:]), slope, moment / (_OF_THE_TOTAL * abs(total))])

    def _curvature_costs(self, moved: Array) -> Array:
        """Return the cost at each node, given how far the last stage has moved G on the middle ray."""
        x, scale = self.support.nodes, self.support.scale
        if self.support.gap:
            return np.full(len(x), _CURVATURE)
        unconverged = np.interp(x, self.w, np.minimum(moved / _UNCONVERGED, 1)) / (1 + (x / (6 * scale)) ** 4)
        return _CURVATURE + _CURVATURE_IF_DOUBTFUL * (unconverged + np.exp(-((x / scale) ** 2)))

    def along(self, u: Array, stiffness: float, rough: bool) -> Array:
        """Return u^dagger rho u at the nodes."""
        moved = np.abs(self.change @ u @ u.conj()) * np.linalg.norm(self.G @ u, axis=1)
        moved = scipy.ndimage.maximum_filter1d(moved, _NEIGHBOURS)
        equations = [self._ray_rows(u, moved, rough), *self._grid_rows(u), self._matsubara_rows(u)]
        data = _triangular(equations)
        costs, count = stiffness * self._curvature_costs(moved[len(self.w) : 2 * len(self.w)]), len(self.support.nodes)
        second_differences = np.diff(np.eye(count, count + 3), 2, axis=0)[1:-1]
        level = np.full(count, largest((self.values[: len(self.w)] @ u @ u.conj()).imag) / np.pi)
        for _ in range(_ROUNDS):
            rows = _triangular([data, second_differences * (costs / level)[2:-2, None]])
            p = scipy.optimize.nnls(rows[:, :-1], rows[:, -1], maxiter=50 * count)[0][:count]
            level = scipy.ndimage.uniform_filter1d(p, _NEIGHBOURS) + 0.1 * np.median(p) + 1e-4 * p.max()
        return p * self.support.shape

    def leftover(self, density: Density) -> tuple[Array, Array]:
        """Return the w of the middle ray, and there the relative error of G that no rival density shows.

        That is what the bath's misfit causes, and what the fit leaves unexplained beyond the last stage's change.
        Both count only as far as G feels the damping of Sigma, which near zero it does not.
        """
        ray = slice(len(self.w), 2 * len(self.w))
        G, residual = self.G[ray], self.values[ray] - density(self.z[ray])
        moved, cut_off, misfit = (
            np.linalg.norm(G @ F[ray], 2, axis=(1, 2)) for F in (self.change, self.cut_off, self.misfit)
        )
        # The rays have a constant of their own, which only shows above their bath's cut-off.
        weights = (np.linalg.norm(G, axis=(1, 2)) / (self.least[ray] + cut_off)) ** 2
        residual -= np.tensordot(weights / weights.sum(), residual.real, 1)
        missed = np.linalg.norm(G @ residual, 2, axis=(1, 2))
        missed = np.maximum(missed - cut_off - scipy.ndimage.maximum_filter1d(moved, _NEIGHBOURS), 0)
        felt = np.minimum(
            2 * np.linalg.norm(G @ damping(self.support.known(self.z[ray]) + density(self.z[ray])), 2, (1, 2)), 1
        )
        return self.w, felt * np.hypot(missed, _FOLLOWS_THE_MISFIT * misfit)

    def sharp_peaks(self, density: Density) -> tuple[float, ...]:
        """Return where a fitted density needs finer nodes. With particle-hole symmetry both sides need the same."""
        return tuple(sign * x for x in sharp_peaks(density) for sign in ((1, -1) if self.particle_hole else (1,)))

    def density(self, stiffness: float = 1.0, rough: bool = False) -> Density:
        """Return the matrix rho. Other than the default arguments give rivals, which show its error."""
        size, nodes, done = len(self.total), self.support.nodes, dict[bytes, Array]()

        def along(u: Array) -> Array:
            key = (np.round(self.values @ u @ u.conj() / largest(self.values), 7) + 0).tobytes()
            if key not in done:
                done[key] = self.along(u, stiffness, rough)
            return done[key]

        present, unit = np.abs(self.values).max(axis=0) > 1e-6 * largest(self.values), np.eye(size)
        is_real = largest(self.values - self.values.swapaxes(1, 2)) < 1e-6 * largest(self.values)
        rho = np.zeros((len(nodes), size, size), complex)
        for a in np.flatnonzero(present.diagonal()):
            rho[:, a, a] = along(unit[a])
        for a, b in np.argwhere(np.triu(present, 1)):
            for phase in (1,) if is_real else (1, 1j):
                plus, minus = (along((unit[a] + sign * phase * unit[b]) / np.sqrt(2)) for sign in (1, -1))
                rho[:, a, b] += (plus - minus) / 2 / phase
            rho[:, b, a] = rho[:, a, b].conj()
        if self.particle_hole:
            matrix = self.particle_hole.matrix(np.arange(size))
            rho = (rho + Density(nodes, rho).particle_hole_image().transformed(matrix).rho) / 2
        root = square_root(chop(rho, 0.0))
        fitted, causal = Density(nodes, rho), Density(nodes, root @ root)
        if not np.triu(present, 1).any():
            return causal
        # Separate fits leave small negative eigenvalues. Dropping them adds weight, which Matsubara frequencies feel.
        z, G = self.axis[1:], self.G[1 - len(self.axis) :]
        return adjusted(causal, z, fitted(z), self.total, G, self.support.scale)
