"""A few damped sites that stand for the leads.

The leads enter through two functions that are analytic above the real axis. On it,

    -Im Delta_R = sum_l Gamma_l  and  -Im Delta_K = sum_l Gamma_l (1 - 2 f_l).

Both are fitted by c + sum_k r_k / (z - p_k), with the same poles p_k below the axis. A bath of sites with Lindblad
terms has this form. Its filled and empty parts would also be non-negative, which is not imposed here: a positive fit
to a Fermi function has tails that heat the dot, while a free one oscillates around zero and converges much faster.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from triqs_vca.numerics.hilbert import hilbert_transform
from triqs_vca.numerics.linalg import Array, dagger
from triqs_vca.numerics.minimise import minimise_squares
from triqs_vca.transport.adaptive import tabulate
from triqs_vca.transport.biased_dot import BiasedDot
from triqs_vca.transport.leads import coupling, filling

_SAMPLE_STEP = 0.5
"""The samples are this multiple of their height above the axis apart, so nothing can hide between them."""

_WINDOW = 20
"""The samples and the poles lie within this multiple of the dot's reach. What is further off acts as a constant."""

_RIDGE = 1e-4
"""The cost of a pole's height, against a misfit of that size. It keeps poles from pairing up with large residues that
cancel, which a truncated cluster could not follow."""

_NEW_POLES = 3
"""So many places are tried for the pole that a fit has more than the last."""

_TOLERANCE = 1e-5
"""A descent ends when its square falls by less than this share."""

_STEPS = 60
"""It also ends after so many steps."""

_INSIDE = 0.99
"""A first guess for a pole keeps within this share of the window."""


@dataclass(frozen=True, eq=False)
class DampedBath:
    """The functions c + sum_k r_k / (z - p_k) that stand for Delta_R and Delta_K.

    Attributes:
        poles: The p_k, one for each site.
        residues: The r_k, with a column for each of the two functions.
        constants: The two c. Their imaginary parts damp the dot directly.
        misfit: The weighted root mean square error of the fit, in units of Gamma.
    """

    poles: Array
    residues: Array
    constants: Array
    misfit: float

    def __call__(self, z: Array) -> Array:
        """Return a row (Delta_R, Delta_K) for each z."""
        return 1 / (z[:, None] - self.poles) @ self.residues + self.constants


def _keldysh_hybridization(dot: BiasedDot, z: Array) -> Array:
    """Return Delta_K(z), the Hilbert transform of sum_l Gamma_l (1 - 2 f_l) / pi."""

    def density(w: Array) -> Array:
        terms = [coupling(lead, w) * (1 - 2 * filling(lead, w)) for lead in dot.leads]
        return np.sum(terms, axis=0)[:, None] / np.pi

    w = np.unique(tabulate(lambda w: density(w) / dot.resolution(w)[:, None], dot.nodes).w)
    return hilbert_transform(w, density(w), z).ravel()


class BathFits:
    """The best `DampedBath` for each number of sites, found when it is first asked for.

    The samples lie above the real axis by the dot's resolution. Their weight falls as 1/|w| beyond the dot's reach, as
    its Green's function does. The residues follow from the poles by linear least squares, so only the poles are
    searched for (variable projection). The unknowns x give p = centre + window (tanh(x') - i expit(x'')).
    """

    def __init__(self, dot: BiasedDot) -> None:
        self._dot = dot
        self._window = _WINDOW * dot.reach
        w = dot.graded_grid(_SAMPLE_STEP, self._window)
        w = w[np.abs(w - dot.centre) <= self._window]
        self._z = w + 1j * dot.resolution(w)
        weights = 1 / np.hypot(dot.reach, np.abs(self._z - dot.centre))
        self._weights = weights[:, None] / np.linalg.norm(weights)
        samples = np.c_[dot.Delta(self._z), _keldysh_hybridization(dot, self._z)]
        self._target = self._weights * samples / dot.Gamma
        self._found: list[DampedBath] = []

    def __getitem__(self, sites: int) -> DampedBath:
        while len(self._found) < sites:
            fits = [self._descend(start) for start in self._starts()]
            self._found.append(min(fits, key=lambda fit: fit.misfit))
        return self._found[sites - 1]

    def _poles(self, x: Array) -> Array:
        """Return the poles that the unknowns stand for."""
        position, width = x.reshape(2, -1)
        return self._dot.centre + self._window * (np.tanh(position) - 1j * expit(width))

    def _unknowns(self, poles: Array) -> Array:
        """Return the inverse of `_poles`."""
        scaled = (poles - self._dot.centre) / self._window
        position = np.arctanh(np.clip(scaled.real, -_INSIDE, _INSIDE))
        width = logit(np.minimum(-scaled.imag, _INSIDE))
        return np.r_[position, width]

    def _linear_fit(self, poles: Array) -> tuple[Array, Array, Array]:
        """Return the best heights h of h_0 + sum_k h_k |Im p_k| / (z - p_k), the residual, and a basis of such sums.

        Below the rows of the samples, the residual and the orthonormal basis have those of the ridge.
        """
        peaks = -poles.imag / (self._z[:, None] - poles)
        columns = self._weights * np.c_[np.ones(len(self._z)), peaks]
        design = np.vstack([columns, _RIDGE * np.eye(len(poles) + 1)])
        target = np.vstack([self._target, np.zeros((len(poles) + 1, 2))])
        basis, triangle = np.linalg.qr(design)
        heights = np.linalg.solve(triangle, dagger(basis) @ target)
        return heights, design @ heights - target, basis

    def _residual(self, x: Array) -> Array:
        """Return the real and imaginary parts of the weighted misfit."""
        _, residual, _ = self._linear_fit(self._poles(x))
        return residual.ravel().view(float)

    def _jacobian(self, x: Array) -> Array:
        """Return the residual's derivatives, without the term that vanishes with the misfit (Kaufman's form)."""
        poles = self._poles(x)
        heights, _, basis = self._linear_fit(poles)
        position, width = x.reshape(2, -1)
        peaks = -poles.imag / (self._z[:, None] - poles)
        slopes = peaks / (self._z[:, None] - poles)
        by_position = slopes * self._window * (1 - np.tanh(position) ** 2)
        by_width = (peaks + 1j * poles.imag * slopes) * expit(-width)

        changes = np.zeros((len(basis), len(x)), complex)
        changes[: len(self._z)] = self._weights * np.c_[by_position, by_width]
        changes -= basis @ (dagger(basis) @ changes)
        rows = np.einsum("zx,xf->xzf", changes, np.tile(heights[1:], (2, 1)))
        return np.ascontiguousarray(rows).reshape(len(x), -1).view(float)

    def _descend(self, start: Array) -> DampedBath:
        """Return the nearest best fit to these poles."""
        x = minimise_squares(self._residual, self._jacobian, self._unknowns(start), _TOLERANCE, _STEPS)
        poles = self._poles(x)
        heights, residual, _ = self._linear_fit(poles)
        heights = heights * self._dot.Gamma
        residues = -poles.imag[:, None] * heights[1:]
        return DampedBath(poles, residues, heights[0], float(np.linalg.norm(residual)))

    def _starts(self) -> list[Array]:
        """Return first guesses for the next fit.

        One has a ladder of widths, dealt out to the Fermi edges. The others add a pole to the last fit, at the mirror
        image of one of the samples where a pole helps most.
        """
        dot = self._dot
        sites = len(self._found) + 1
        widths = np.geomspace(np.pi * dot.edge_widths.min(), dot.reach, sites)
        ladder = np.resize(dot.potentials, sites) - 1j * widths

        last = self._found[-1].poles if self._found else np.zeros(0, complex)
        extended = [np.r_[last, point.conjugate()] for point in self._z]
        misfits = np.array([np.linalg.norm(self._linear_fit(poles)[1]) for poles in extended])
        padded = np.r_[np.inf, misfits, np.inf]
        dips = np.flatnonzero((misfits <= padded[:-2]) & (misfits <= padded[2:]))
        deepest = dips[np.argsort(misfits[dips])[:_NEW_POLES]]
        return [ladder, *(extended[index] for index in deepest)]
