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
    """Where and how Delta is fitted.

    Attributes:
        angle: That of the line.
        points: Those on each half of it.
        ridge: It keeps the residues from growing to cancel each other, which makes the Hamiltonian far from normal.
    """

    angle: float
    points: int
    ridge: float


_IN_A_METAL, _IF_MANY, _IN_A_GAP = _Line(0.3, 60, 1e-2), _Line(0.15, 100, 1e-2), _Line(0.03, 150, 3e-4)
"""The line is as low as the poles can follow, because spare poles leave ripples below it. Those show wherever a moment
makes Sigma follow Delta in first order. A gapped bath spans so few scales that real poles would fit a metal's line."""

_MANY = 10

_AXIS_WEIGHT = 0.3
"""That of the imaginary axis, where G would else be 2 to 8% off."""

_STEEPEST = 0.65
"""The largest angle of a pole. Steeper ones fit little better, and breed false states."""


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
        left, v = z.real < 0, self.amplitudes
        values = np.einsum("zk,ak,bk->zab", 1 / (np.where(left, z.conj(), z)[:, None] - self.energies), v, v)
        return np.where(left[:, None, None], values.conj(), values)


class _Problem:
    """The least-squares problem. The residues are linear in it, and are projected out (Golub and Pereyra).

    `sides` is -1 for each pole that holds holes, and +1 for each that holds particles. `x` has the logarithms of their
    distances from zero, and then their angles.
    """

    def __init__(self, bath: Hybridization, is_metallic: bool, line: _Line, w_min: float, w_local: float) -> None:
        self.at_zero, self.size, self.w_min, self.w_local = np.zeros(int(is_metallic)), bath.size, w_min, w_local
        self.line = line
        r = np.geomspace(w_min, 20 * w_local, self.line.points)
        self.z = np.concatenate([sign * r * np.exp(1j * a) for a in (self.line.angle, np.pi / 2) for sign in (1, -1)])
        values = bath(self.z).reshape(len(self.z), -1)
        size = np.linalg.norm(values, axis=1)
        weight = np.repeat([1, _AXIS_WEIGHT], 2 * len(r)) / (size * (1 + np.abs(self.z) / w_local))
        self.weight = weight[:, None] / np.linalg.norm(weight * size)
        self.data = self.weight * values

    def _linear(self, sides: Array, x: Array) -> tuple[Array, Array, Array, Array]:
        """Return the poles, their residues, the residual, and an orthonormal basis of what the residues can fit."""
        energies = np.r_[self.at_zero, sides * np.exp(x[: len(sides)] - 1j * x[len(sides) :])]
        design = self.weight / (self.z[:, None] - energies)
        span, factor = np.linalg.qr(np.vstack([design, self.line.ridge * np.diag(np.linalg.norm(design, axis=0))]))
        data = np.pad(self.data, ((0, len(energies)), (0, 0)))
        projected = dagger(span) @ data
        return energies, np.linalg.solve(factor, projected), span @ projected - data, span

    def _jacobian(self, sides: Array, x: Array) -> Array:
        energies, residues, _, span = self._linear(sides, x)
        moving = slice(len(self.at_zero), None)
        slopes = self.weight * energies[moving] / (self.z[:, None] - energies[moving]) ** 2
        slopes = np.pad(slopes, ((0, len(energies)), (0, 0)))
        columns = ((slopes - span @ (dagger(span) @ slopes))[:, None] * residues[moving].T).reshape(-1, len(sides))
        return real_rows(np.hstack([columns, -1j * columns]))

    def descend(self, sides: Array, x: Array, tolerance: float) -> tuple[float, Array, Array]:
        """Return the error at the nearest minimum, and its `sides` and `x`."""
        bounds = np.repeat([[np.log(self.w_min) - 1, 0], [np.log(30 * self.w_local), _STEEPEST]], len(sides), axis=1)
        found = scipy.optimize.least_squares(
            lambda x: real_rows(self._linear(sides, x)[2].ravel()),
            np.clip(x, *bounds),
            lambda x: self._jacobian(sides, x),
            bounds,
            ftol=tolerance,
            gtol=None,
            max_nfev=200,
        )
        return float(np.sqrt(2 * found.cost)), sides, found.x

    def search(self, count: int) -> tuple[float, Array, Array]:
        """Try nearly even ways to share `count` poles between holes and particles, each from two spreads."""
        found = []
        for holes in range(max(count // 2 - 1, 1), min((count + 3) // 2, count - 1) + 1):
            for top in (self.w_local / 2, 2 * self.w_local):
                logs = [
                    np.log(np.geomspace(self.w_min, max(top, 8 * self.w_min), n + 1)[1:])
                    for n in (holes, count - holes)
                ]
                sides = np.repeat([-1, 1], [holes, count - holes])
                found.append(self.descend(sides, np.concatenate([*logs, np.full(count, _STEEPEST / 2)]), 1e-3))
        return min(found, key=lambda fit: fit[0])

    def bath(self, sides: Array, x: Array) -> ComplexBath:
        energies, residues = self._linear(sides, x)[:2]
        residues, levels = residues.reshape(-1, self.size, self.size), np.sign(energies.real) * np.abs(energies)
        moduli, axis = square_root((residues @ dagger(residues)).real), slice(2 * self.line.points, None)
        design = (self.weight / (self.z[:, None] - levels))[axis, None] * moduli.reshape(len(levels), -1).T
        factors = scipy.optimize.lsq_linear(
            real_rows(design.reshape(-1, len(levels))), real_rows(self.data[axis].ravel()), (0.2, 2)
        ).x
        real = poles_from(levels, factors[:, None, None] * moduli)
        return ComplexBath(np.repeat(energies, self.size), np.hstack([symmetric_root(w) for w in residues]), real)


def fit_complex_bath(bath: Hybridization, sites: int, is_metallic: bool, w_min: float, w_local: float) -> ComplexBath:
    """Return the complex bath that best fits one channel, whose density must be a real matrix.

    Args:
        bath: The hybridization.
        sites: The number of poles, each with a level for every orbital.
        is_metallic: Whether one of them is held at zero.
        w_min: The lowest frequency of the fit.
        w_local: The energy of a charge excitation, above which the weight fades.
    """
    line = (_IN_A_METAL if sites < _MANY else _IF_MANY) if is_metallic else _IN_A_GAP
    problem = _Problem(bath, is_metallic, line, w_min, w_local)
    _, sides, x = problem.search(sites - is_metallic)
    return problem.bath(*problem.descend(sides, x, 1e-9)[1:])
