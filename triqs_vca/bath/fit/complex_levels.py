"""A short bath whose poles leave the real axis, so that a few of them make a continuum.

At T = 0 every diagram can be integrated along any line z = r exp(i phi) through the origin, so Sigma on that line needs
Delta only there. A bath that mimics Delta in the first and third quadrant may have its poles in the other two: holes
above the negative axis, and particles below the positive one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # Its parts load when they are used.

from triqs_vca.bath.hybridization import Hybridization, poles_from
from triqs_vca.numerics.linalg import Array, Samples, dagger, real_rows, square_root, symmetric_root
from triqs_vca.numerics.poles import Poles


class _Line(NamedTuple):
    """The line z = r exp(i angle) on which Delta is fitted, and how strongly that fit is regularised.

    The line is as low as the poles can follow, because spare poles leave ripples below it. Those show wherever a moment
    makes Sigma follow Delta in first order.

    Attributes:
        angle: Its angle with the real axis, in radians.
        points: The number of points on each half of it.
        ridge: The strength of a penalty on the residues. It keeps them from growing to cancel each other, which makes
            the Hamiltonian far from normal.
    """

    angle: float
    points: int
    ridge: float


_IN_A_METAL = _Line(angle=0.3, points=60, ridge=1e-2)
"""The line for a metallic bath with few poles, which have many scales to cover."""

_IF_MANY = _Line(angle=0.15, points=100, ridge=1e-2)
"""The line for a metallic bath with many poles, which can follow Delta closer to the real axis."""

_IN_A_GAP = _Line(angle=0.03, points=150, ridge=3e-4)
"""The line for a gapped bath, which spans so few scales that real poles would fit a metal's line."""

_MANY = 10
"""From this number of poles on, a metallic bath is fitted on the line `_IF_MANY`."""

_AXIS_WEIGHT = 0.3
"""The weight of the imaginary axis beside the line's. Without it, G would be 2 to 8% off there."""

_STEEPEST = 0.65
"""The largest angle of a pole. Steeper ones fit little better, and breed false states."""

_HIGHEST_POINT = 20
"""The fit's points reach this multiple of w_local, where their weight has faded."""

_FARTHEST_POLE = 30
"""Poles stay within this multiple of w_local, a little beyond the last point that could fix them."""

_NARROWEST_GUESS = 8
"""The poles of a first guess reach at least this multiple of w_min, so that they start apart."""

_ROUGH_TOLERANCE = 1e-3
"""A descent that need only tell which local minimum is the best ends when its squared error changes by this share."""

_TOLERANCE = 1e-9
"""The final descent ends when its squared error changes by less than this share."""

_MOST_EVALUATIONS = 200
"""A descent evaluates the residual at most this many times, which bounds its cost."""

_REAL_WEIGHT_BOUNDS = (0.2, 2)
"""The least and the largest ratio of a residue of the Hermitian bath to the modulus of the complex one. The lower bound
keeps every level coupled."""


@dataclass(frozen=True, eq=False)
class ComplexBath:
    """Delta(z) = sum_k v_k v_k^T / (z - e_k), with complex e_k and v_k. Its Hamiltonian is symmetric, not Hermitian.

    Attributes:
        energies: The e_k.
        amplitudes: The v_k as columns.
        real: A Hermitian bath that is as near to it as one with the same levels |e_k| can be.
    """

    energies: Array
    amplitudes: Array
    real: Poles

    def __call__(self, z: Array) -> Samples:
        """Return the retarded Delta above the real axis. The second quadrant comes from Delta(z*) = Delta(z)*."""
        is_left = z.real < 0
        mirrored = np.where(is_left, z.conj(), z)
        v = self.amplitudes
        values = np.einsum("zk,ak,bk->zab", 1 / (mirrored[:, None] - self.energies), v, v)
        return np.where(is_left[:, None, None], values.conj(), values)


class _Minimum(NamedTuple):
    """A local minimum of the fit: its error, and its poles as the `sides` and `x` of `_VariableProjection`."""

    error: float
    sides: Array
    x: Array


class _VariableProjection:
    """The least-squares fit of sum_k R_k / (z - e_k) to Delta(z), on a line and on the imaginary axis.

    The residues R_k enter linearly, and are projected out (Golub and Pereyra), so that only the poles are searched for.
    Apart from one that a metal holds at zero, they are e_k = side_k exp(ln r_k - i angle_k). `sides` is -1 for each
    pole that holds holes, and +1 for each that holds particles. `x` has all ln r_k, and then all angles.

    Attributes:
        at_zero: The energies of the poles that are held at zero: one or none.
        z: The points on both halves of the line, and then on both halves of the imaginary axis.
        weight: A column with the weight of each point, normalised so that the empty bath has the error one.
        data: The weighted Delta(z), with a row of matrix elements for each point.
    """

    def __init__(self, bath: Hybridization, is_metallic: bool, line: _Line, w_min: float, w_local: float) -> None:
        self.at_zero = np.zeros(1 if is_metallic else 0)
        self.size = bath.size
        self.line = line
        self.w_min = w_min
        self.w_local = w_local

        r = np.geomspace(w_min, _HIGHEST_POINT * w_local, line.points)
        both_halves = np.concatenate([r, -r])
        self.z = np.concatenate([both_halves * np.exp(1j * angle) for angle in (line.angle, np.pi / 2)])

        values = bath(self.z).reshape(len(self.z), -1)
        magnitude = np.linalg.norm(values, axis=1)
        importance = np.repeat([1, _AXIS_WEIGHT], len(both_halves))
        weight = importance / (magnitude * (1 + np.abs(self.z) / w_local))
        self.weight = weight[:, None] / np.linalg.norm(weight * magnitude)
        self.data = self.weight * values

    def _fit_residues(self, sides: Array, x: Array) -> tuple[Array, Array, Array, Array]:
        """Return the poles, their best residues, the residual, and an orthonormal basis of what residues can fit.

        The residues minimise |A R - data|^2 + ridge^2 sum_k |A_k|^2 |R_k|^2, where A has the columns
        A_k = weight / (z - e_k). The penalty adds a row for each pole.
        """
        log_distances = x[: len(sides)]
        angles = x[len(sides) :]
        energies = np.r_[self.at_zero, sides * np.exp(log_distances - 1j * angles)]

        design = self.weight / (self.z[:, None] - energies)
        penalty = self.line.ridge * np.diag(np.linalg.norm(design, axis=0))
        span, triangle = np.linalg.qr(np.vstack([design, penalty]))
        data = np.pad(self.data, ((0, len(energies)), (0, 0)))
        projected = dagger(span) @ data
        residues = np.linalg.solve(triangle, projected)
        residual = span @ projected - data
        return energies, residues, residual, span

    def _residual(self, sides: Array, x: Array) -> Array:
        """Return the residual that the best residues leave, as one real vector."""
        _, _, residual, _ = self._fit_residues(sides, x)
        return real_rows(residual.ravel())

    def _jacobian(self, sides: Array, x: Array) -> Array:
        """Return a column of the residual's approximate derivatives for each element of x.

        Moving a pole changes the fit by R_k e_k / (z - e_k)^2 times (d ln r_k - i d angle_k). Only the part of this
        counts that the residues cannot take up. Terms in proportion to the residual or the penalty are left out.
        """
        energies, residues, _, span = self._fit_residues(sides, x)
        moving = slice(len(self.at_zero), None)
        slopes = self.weight * energies[moving] / (self.z[:, None] - energies[moving]) ** 2
        slopes = np.pad(slopes, ((0, len(energies)), (0, 0)))
        outside_span = slopes - span @ (dagger(span) @ slopes)
        by_log_distance = (outside_span[:, None] * residues[moving].T).reshape(-1, len(sides))
        by_angle = -1j * by_log_distance
        return real_rows(np.hstack([by_log_distance, by_angle]))

    def descend(self, sides: Array, x: Array, tolerance: float) -> _Minimum:
        """Return the minimum nearest to x, with the poles' distances and angles within their bounds."""
        lower = np.repeat([np.log(self.w_min) - 1, 0], len(sides))
        upper = np.repeat([np.log(_FARTHEST_POLE * self.w_local), _STEEPEST], len(sides))
        found = scipy.optimize.least_squares(
            lambda x: self._residual(sides, x),
            np.clip(x, lower, upper),
            jac=lambda x: self._jacobian(sides, x),
            bounds=(lower, upper),
            ftol=tolerance,
            gtol=None,
            max_nfev=_MOST_EVALUATIONS,
        )
        return _Minimum(float(np.sqrt(2 * found.cost)), sides, found.x)

    def _guess(self, holes: int, particles: int, top: float) -> Array:
        """Return an x with each side's poles evenly spaced in ln(r) up to `top`, at half the steepest angle."""
        top = max(top, _NARROWEST_GUESS * self.w_min)
        log_distances = [np.log(np.geomspace(self.w_min, top, count + 1)[1:]) for count in (holes, particles)]
        angles = np.full(holes + particles, _STEEPEST / 2)
        return np.concatenate([*log_distances, angles])

    def search(self, count: int) -> _Minimum:
        """Return the best rough fit among nearly even ways to share `count` poles between holes and particles.

        Each way is tried from a narrow and from a wide first guess.
        """
        fewest_holes = max(count // 2 - 1, 1)
        most_holes = min((count + 3) // 2, count - 1)
        minima = []
        for holes in range(fewest_holes, most_holes + 1):
            particles = count - holes
            sides = np.repeat([-1, 1], [holes, particles])
            for top in (self.w_local / 2, 2 * self.w_local):
                minima.append(self.descend(sides, self._guess(holes, particles, top), _ROUGH_TOLERANCE))
        return min(minima, key=lambda minimum: minimum.error)

    def _hermitian_bath(self, energies: Array, residues: Array) -> Poles:
        """Return the Hermitian bath sum_k f_k |R_k| / (z - side_k |e_k|) that best fits Delta on the imaginary axis.

        |R_k| is the square root of Re(R_k R_k^dagger), and only the numbers f_k are fitted.
        """
        levels = np.sign(energies.real) * np.abs(energies)
        moduli = square_root((residues @ dagger(residues)).real)
        on_axis = slice(2 * self.line.points, None)
        resolvents = self.weight / (self.z[:, None] - levels)
        design = resolvents[on_axis, None] * moduli.reshape(len(levels), -1).T
        design_rows = real_rows(design.reshape(-1, len(levels)))
        data_rows = real_rows(self.data[on_axis].ravel())
        factors = scipy.optimize.lsq_linear(design_rows, data_rows, _REAL_WEIGHT_BOUNDS).x
        return poles_from(levels, factors[:, None, None] * moduli)

    def bath(self, minimum: _Minimum) -> ComplexBath:
        """Return the bath at a minimum. Each pole gets a level for every orbital, from the root of its residue."""
        energies, residues, _, _ = self._fit_residues(minimum.sides, minimum.x)
        residues = residues.reshape(-1, self.size, self.size)
        real = self._hermitian_bath(energies, residues)
        amplitudes = np.hstack([symmetric_root(residue) for residue in residues])
        return ComplexBath(np.repeat(energies, self.size), amplitudes, real)


def fit_complex_bath(bath: Hybridization, sites: int, is_metallic: bool, w_min: float, w_local: float) -> ComplexBath:
    """Return the complex bath that best fits one channel, whose density must be a real matrix.

    Args:
        bath: The hybridization.
        sites: The number of poles, each with a level for every orbital.
        is_metallic: Whether one of them is held at zero.
        w_min: The lowest frequency of the fit.
        w_local: The energy of a charge excitation, above which the weight fades.
    """
    if not is_metallic:
        line = _IN_A_GAP
    elif sites < _MANY:
        line = _IN_A_METAL
    else:
        line = _IF_MANY
    problem = _VariableProjection(bath, is_metallic, line, w_min, w_local)
    rough = problem.search(sites - len(problem.at_zero))
    best = problem.descend(rough.sides, rough.x, _TOLERANCE)
    return problem.bath(best)
