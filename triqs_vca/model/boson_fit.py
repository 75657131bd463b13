"""From a retarded interaction D0 on bosonic Matsubara frequencies to the few bosons that make it.

Each boson adds -g g^T K(v) to D0(iv), with its vector of couplings g. Bosons are added one at a time, and all are then
fitted by least squares. A few discrete ones are so found exactly. A continuum gets as many as it needs.

K(v) = 2 w / (v^2 + w^2), unless the values are the discrete Fourier sum of D0(tau) on a grid with the step h. Then
K(v) = h sinh(w h) / (cosh(w h) - cos(v h)) is that sum, so that a coarse grid costs no accuracy.
"""

from dataclasses import dataclass

import numpy as np

from triqs_vca.model.bosons import Bosons, Misfit
from triqs_vca.numerics.linalg import Array, Samples, chop, largest
from triqs_vca.numerics.minimise import minimise_squares

_EXACT = 1e-8
"""A fit that misses by less than this share of D0(0) has found the very bosons."""

_NEGLIGIBLE = 1e-4
"""A channel with this share of D0 gets no bosons, so that noise and rounded digits break no symmetry."""

_MOST_EXACT = 3
"""Up to so many discrete bosons are recognised in each channel, even if fewer would fit well enough."""

_GOOD = 0.01
"""A continuum is fitted to this share of D0(0). That moves G by less than the cluster's bath does."""

_MOST = 6
"""The most bosons for one channel. They fit five decades of a continuum."""

_STALLED = 0.7
"""If one more boson leaves this share of the misfit, the rest is noise, or nothing that bosons can make."""

_HOPELESS = 0.05
"""If bosons miss D0 by more than this share of its largest value, it is refused."""

_STATIC_WEIGHT = 20
"""The weight of v = 0 in the fit, beside one for any other point. D0(0) moves the levels, so it must be exact."""

_POINTS = 60
"""The fit uses up to so many frequencies, evenly spaced in ln(v) beyond the first few."""

_BESIDE = 1.0
"""A new boson is tried between each two of the others, and this far in ln(w) below the lowest and above the highest."""

_SETTLED = 1e-6
"""A descent ends when a step lowers the sum of squares by less than this share."""

_MOST_STEPS = 500
"""A descent ends after so many steps."""

_STEP = 1e-5
"""The finite difference in ln(w) for the derivatives of K."""

_SLOWEST = 1e-3
"""The lowest frequency of a boson, relative to the first of the mesh. A slower one shows only at v = 0."""

_FASTEST = 1e3
"""The highest frequency of a boson, relative to the last of the mesh. A faster one is a constant there."""

_UNRESOLVED = 15
"""A boson that decays by exp(-this) within one step of a grid in tau shows only in the grid's two ends."""


@dataclass(frozen=True)
class _Channel:
    """A matrix function -D0(iv) that is to be fitted, in units of its largest value.

    Attributes:
        v: Some frequencies, from zero on.
        values: The function there.
        step: The step h of the grid in tau that it came from, or zero.
    """

    v: Array
    values: Samples
    step: float

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and the highest frequency that a boson may have."""
        highest = _UNRESOLVED / self.step if self.step else _FASTEST * self.v[-1]
        return _SLOWEST * self.v[1], highest

    def is_like(self, other: "_Channel") -> bool:
        """Tell whether another channel has the same function."""
        return self.values.shape == other.values.shape and largest(self.values - other.values) < _NEGLIGIBLE

    def frequencies(self, logarithms: Array) -> Array:
        """Return the frequencies with these logarithms, within the `bounds`."""
        return np.exp(np.clip(logarithms, *np.log(self.bounds)))

    def shapes(self, logarithms: Array) -> Array:
        """Return K(v) / K(0), with a column for each boson's ln(w)."""
        frequencies = self.frequencies(logarithms)
        return kernel(self.v, frequencies, self.step) / kernel(np.zeros(1), frequencies, self.step)

    def misfit(self, parameters: Array) -> Samples:
        """Return the function less that of bosons, each of which is a row: ln(w), and then g sqrt(K(0))."""
        roots = parameters[:, 1:]
        return self.values - np.einsum("vk,ka,kb->vab", self.shapes(parameters[:, 0]), roots, roots)

    def error(self, parameters: Array) -> float:
        """Return the largest element of the `misfit`."""
        return largest(self.misfit(parameters))

    def slopes(self, parameters: Array) -> Array:
        """Return the derivatives of the `misfit`, with the shape (bosons, parameters of each, v, size, size)."""
        logarithms = parameters[:, 0]
        roots = parameters[:, 1:]
        slopes_of_shapes = (self.shapes(logarithms + _STEP) - self.shapes(logarithms - _STEP)) / (2 * _STEP)
        by_frequency = np.einsum("vk,ka,kb->kvab", slopes_of_shapes, roots, roots)
        by_left_root = np.einsum("vk,ca,kb->kcvab", self.shapes(logarithms), np.eye(roots.shape[1]), roots)
        by_root = by_left_root + by_left_root.swapaxes(-1, -2)
        return -np.concatenate([by_frequency[:, None], by_root], axis=1)

    def refined(self, start: Array) -> tuple[float, Array]:
        """Return the sum of squares and the parameters at the minimum that is nearest to a start."""
        weights = np.where(self.v == 0, _STATIC_WEIGHT, 1.0)[:, None, None]

        def residuals(x: Array) -> Array:
            return (weights * self.misfit(x.reshape(start.shape))).ravel()

        def jacobian(x: Array) -> Array:
            return (weights * self.slopes(x.reshape(start.shape))).reshape(len(x), -1)

        x = minimise_squares(residuals, jacobian, start.ravel(), _SETTLED, _MOST_STEPS)
        return float(np.sum(residuals(x) ** 2)), x.reshape(start.shape)

    def _places_beside(self, parameters: Array) -> Array:
        """Return the ln(w) at which a new boson is tried. The first starts where the function has fallen to half."""
        if not len(parameters):
            sizes = np.trace(self.values, axis1=1, axis2=2)
            return np.log(self.v[1:][[np.abs(sizes[1:] - sizes[0] / 2).argmin()]])
        taken = np.sort(np.log(self.frequencies(parameters[:, 0])))
        return np.r_[taken[0] - _BESIDE, (taken[1:] + taken[:-1]) / 2, taken[-1] + _BESIDE]

    def with_one_more(self, parameters: Array) -> Array:
        """Return the best fit with a further boson, which starts along the largest part of what is missing."""
        eigenvalues, vectors = np.linalg.eigh(self.misfit(parameters))
        point = eigenvalues[:, -1].argmax()
        root = np.sqrt(abs(eigenvalues[point, -1])) * vectors[point, :, -1]
        starts = [np.vstack([parameters, np.r_[logarithm, root]]) for logarithm in self._places_beside(parameters)]
        return min(map(self.refined, starts), key=lambda fit: fit[0])[1]

    def fitted(self) -> Array:
        """Return the parameters of the exact bosons if there are few, and else of the fewest that fit well."""
        size = self.values.shape[-1]
        fits = [np.zeros((0, 1 + size))]
        while len(fits) <= _MOST * size:
            fit = self.with_one_more(fits[-1])
            if self.error(fit) < _EXACT:
                return fit
            if len(fits) > size and self.error(fit) > _STALLED * self.error(fits[-size]):
                break
            fits.append(fit)
            if len(fit) >= _MOST_EXACT * size and self.error(fit) < _GOOD:
                break
        good_enough = max(_GOOD, self.error(fits[-1]) / _STALLED)
        return next(fit for fit in fits if self.error(fit) <= good_enough)


def kernel(v: Array, frequencies: Array, step: float) -> Array:
    """Return K(v), with a row for each v and a column for each boson's frequency w."""
    if not step:
        return 2 * frequencies / (v[:, None] ** 2 + frequencies**2)
    half_difference = np.sinh(frequencies * step / 2) ** 2 + np.sin(v[:, None] * step / 2) ** 2
    return step * np.sinh(frequencies * step) / (2 * half_difference)


def _thinned(count: int) -> Array:
    """Return the indices of the frequencies that the fit uses: zero, and others evenly spaced in their logarithm."""
    return np.r_[0, np.unique(np.geomspace(1, count - 1, _POINTS).round().astype(int))]


def _channels(values: Samples) -> list[Array]:
    """Return orthonormal combinations of the densities that -D0 acts on, as the columns of a matrix for each channel.

    If the total charge is nearly all, it is the only channel. If one basis makes -D0 diagonal at all frequencies, as
    charge and spin do, each combination is a channel. Otherwise there is a single channel with all of them.
    """
    size = values.shape[-1]
    if largest(values - values.mean(axis=(1, 2), keepdims=True)) < _NEGLIGIBLE:
        return [np.ones((size, 1)) / np.sqrt(size)]
    eigenvalues, vectors = np.linalg.eigh(np.einsum("vab,vbc->ac", values, values))
    vectors = vectors[:, eigenvalues > _NEGLIGIBLE**2 * eigenvalues.max()]
    rotated = vectors.T @ values @ vectors
    is_diagonal = largest(rotated * (1 - np.eye(vectors.shape[1]))) < _NEGLIGIBLE
    return [column[:, None] for column in vectors.T] if is_diagonal else [vectors]


def _check_sign(values: Samples, v: Array, name: str) -> None:
    """Refuse a D0 whose negative, the `values`, has a clearly negative eigenvalue."""
    lowest = np.linalg.eigvalsh(values)[:, 0]
    if lowest.min() > -_HOPELESS:
        return
    if lowest[0] > -_HOPELESS:
        cause = "Does it hold a constant part? That belongs in h_int; D0 must vanish at high frequency."
    elif np.diagonal(values[0]).min() < -_HOPELESS:
        cause = "Is the sign reversed? D0 is U(iv) less the bare U, which belongs in h_int."
    else:
        cause = "Are the elements with a = b missing? A coupling to the total charge has all elements equal."
    raise ValueError(
        f"No bosons can make {name}: it is positive at the frequency {v[lowest.argmin()]:.3g} for some combination of "
        f"the densities, but screening only attracts. {cause}"
    )


def _check_frequencies(channel: _Channel, parameters: Array, name: str) -> None:
    """Refuse a fit that needs a boson which the mesh cannot tell from an instantaneous or a static one."""
    slowest, fastest = channel.bounds
    if channel.error(parameters) > _EXACT:  # Only exact data show a boson beyond the mesh.
        fastest = channel.v[-1]
    frequencies = channel.frequencies(parameters[:, 0])
    is_notable = np.sum(parameters[:, 1:] ** 2, axis=1) > _GOOD
    if np.any(is_notable & (frequencies > fastest / 2)):
        raise ValueError(
            f"No bosons can make {name}: it has not decayed at the mesh's highest frequency, {channel.v[-1]:.3g}. A "
            "constant part belongs in h_int. If there is none, raise n_iw or n_tau_bosonic."
        )
    if np.any(is_notable & (frequencies < 2 * slowest)):
        raise ValueError(
            f"No bosons can make {name}: it has a part that is constant in tau, and so exists only at zero frequency. "
            "That is a static random field, which would need infinitely many quanta."
        )


def fit_bosons(v: Array, D0: Samples, name: str, step: float = 0.0) -> Bosons:
    """Return the bosons that make a retarded interaction, and what they miss of it; or raise a ValueError.

    Args:
        v: Bosonic frequencies in ascending order, from zero on.
        D0: A real, symmetric matrix over the modes for each. It must not vanish everywhere.
        name: What an error calls it.
        step: If D0 is the discrete Fourier sum over a grid in tau, that grid's step.
    """
    unit = largest(D0)
    values = -D0 / unit
    _check_sign(values, v, name)

    points = _thinned(len(v))
    frequencies = []
    couplings = []
    fits: list[tuple[_Channel, Array]] = []
    for basis in _channels(values[points]):
        channel = _Channel(v[points], basis.T @ values[points] @ basis, step)
        twins = [fit for other, fit in fits if channel.is_like(other)]  # Equal channels share a fit, and stay equal.
        parameters = twins[0] if twins else channel.fitted()
        fits.append((channel, parameters))
        _check_frequencies(channel, parameters, name)
        own_frequencies = channel.frequencies(parameters[:, 0])
        at_zero = kernel(np.zeros(1), own_frequencies, step)[0]
        frequencies.append(own_frequencies)
        couplings.append(np.sqrt(unit / at_zero)[:, None] * parameters[:, 1:] @ basis.T)

    w = np.concatenate(frequencies)
    g = np.vstack(couplings)
    g = chop(g, _EXACT * np.abs(g).max(axis=1, keepdims=True))
    misfit = D0 + np.einsum("vk,ka,kb->vab", kernel(v, w, step), g, g)
    if largest(misfit) > _HOPELESS * unit:
        raise ValueError(
            f"No bosons can make {name}: the best miss it by {largest(misfit) / unit:.0%} at the frequency "
            f"{v[np.abs(misfit).max(axis=(1, 2)).argmax()]:.3g}. Its magnitude must fall with the frequency, as a "
            "sum of terms 2 g^2 w / (v^2 + w^2) does."
        )
    return Bosons(w, g, Misfit(v, misfit))
