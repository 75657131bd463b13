"""Broadening: continuous spectra from discrete poles, with Gaussians on a logarithmic scale of energy."""

from dataclasses import dataclass

import numpy as np

from triqs_vca.bath.hybridization import Density, Hybridization, combined
from triqs_vca.numerics.linalg import Array, Samples, hermitian_part
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy

_REACH = 5
"""The grid ends this many widths beyond the outermost poles, where a Gaussian has fallen to 1e-11."""

_POLES_AT_ONCE = 100
"""So many neighbouring poles are broadened together, on the nodes that any of them reaches."""

_LARGEST_EXPONENT = 50
"""A Gaussian is not followed below exp(-this), which is far below round-off."""

_NODES_PER_WIDTH = 5
"""`spread` resolves its narrowest Gaussian with this many nodes per width. With fewer, the kinks at the nodes make
false maxima in a flat valley of the spectrum."""

_LINE_NODES_PER_WIDTH = 3
"""`spread_lines` has at least this many nodes per width."""

_LOG_GAUSSIAN_NODES_PER_WIDTH = 8
"""`SmoothSelfEnergy.log_gaussian` resolves its Gaussians with this many nodes per width."""

_LARGEST_CORRECTION = 2
"""Removing the broadening's bias raises the density by at most this factor."""

_TINY = 1e-300
"""The least denominator, which avoids 0 / 0 where a density vanishes."""

_WIDEST = 1.0
"""Next to a gap, a pole's width in ln(distance from the edge) is at most this."""

_AT_THE_EDGE = 1e-5
"""The logarithmic scale next to a gap reaches down to this distance from the edge, as a share of the gap."""


def check_broadening(width: float) -> None:
    """Refuse a user's `broadening` unless it is zero or a usable relative width."""
    if not (width == 0 or 0.01 <= width <= 2):
        raise ValueError(f"broadening must be 0, or a relative width from 0.01 to 2; got {width}.")


def _gaussians(nodes: Array, x: Array, centres: Array, width: float | Array, residues: Array) -> Array:
    """Return the density rho(x) = sum_k R_k exp(-((x - centre_k) / width_k)^2) / N_k on the nodes.

    `x` is the variable in which the peaks are Gaussian, at each of the energies `nodes`. N_k normalises peak k on these
    nodes, so that it has the weight R_k of its residue. The density is zero at the first and the last node.
    """
    rho = np.zeros((len(nodes), *residues.shape[1:]), residues.dtype)
    widths = np.broadcast_to(width, len(centres))
    steps = np.gradient(nodes)
    by_centre = np.argsort(centres)
    for first in range(0, len(centres), _POLES_AT_ONCE):
        batch = by_centre[first : first + _POLES_AT_ONCE]
        reach = np.sqrt(_LARGEST_EXPONENT) * widths[batch]
        lowest = max(x.searchsorted((centres[batch] - reach).min()) - 1, 1)
        highest = min(x.searchsorted((centres[batch] + reach).max()) + 1, len(x) - 1)
        near = slice(lowest, highest)
        kernel = x[near, None] - centres[batch]
        kernel /= widths[batch]
        kernel *= -kernel
        np.exp(np.maximum(kernel, -_LARGEST_EXPONENT, out=kernel), out=kernel)
        normalised = residues[batch] / (steps[near] @ kernel)[:, None, None]
        rho[near] += np.tensordot(kernel, normalised, 1)
    return rho


def _sharpening(nodes: Array, x: Array, widths: Array, blurred: Array, first_guess: Array, rounds: int) -> Array:
    """Return the factors f for which the Gaussians K turn f `blurred` back into `blurred`, by Gold's iteration.

        f <- f blurred / K(f blurred)

    Each round restores more of the structure that is a little wider than the Gaussians. What they have wiped out, such
    as the ripple of single poles, stays away. The `widths` are those at the nodes, in the variable `x`.
    """
    steps = np.gradient(nodes)
    kernel = np.exp(-np.minimum(((x[:, None] - x) / widths) ** 2, _LARGEST_EXPONENT))
    kernel *= steps / (steps @ kernel)
    factors = first_guess
    for _ in range(rounds):
        blurred_again = kernel @ (factors * blurred)
        factors = factors * np.minimum(blurred / np.maximum(blurred_again, _TINY), _LARGEST_CORRECTION)
    return factors


def spread(energies: Array, residues: Array, widths: Array, unit: float, sharpening: int = 0) -> Density:
    """Return poles as Gaussians in asinh(energy / unit): of a fixed width below `unit`, and logarithmic above.

    A Gaussian's bias grows as its squared width. It is removed with a second spectrum that has twice that square:

        rho = rho_narrow |rho_narrow| / |rho_wide|,

    where |.| is the norm of the matrix. This is exact for a power law and cannot turn the result negative.
    Peaks come out truer after some more rounds of `sharpening`. The residues have the shape (poles, n, n).
    """
    centres = np.arcsinh(energies / unit)
    step = widths.min() / _NODES_PER_WIDTH
    margin = _REACH * widths.max()
    first = np.floor((centres.min() - margin) / step)
    last = np.ceil((centres.max() + margin) / step)
    x = step * np.arange(first, last + 1)
    nodes = unit * np.sinh(x)

    narrow = _gaussians(nodes, x, centres, widths, residues)
    wide = _gaussians(nodes, x, centres, np.sqrt(2) * widths, residues)
    narrow_norm = np.linalg.norm(narrow, axis=(1, 2))
    wide_norm = np.linalg.norm(wide, axis=(1, 2))
    correction = np.minimum(narrow_norm / np.maximum(wide_norm, _TINY), _LARGEST_CORRECTION)
    if sharpening:
        order = np.argsort(centres)
        widths_at_nodes = np.interp(x, centres[order], widths[order])
        correction = _sharpening(nodes, x, widths_at_nodes, narrow_norm, correction, sharpening)
    return Density(nodes, narrow * correction[:, None, None])


def spread_lines(energies: Array, residues: Array, widths: Array) -> Density:
    """Return poles as Gaussians with these absolute widths, on nodes that lie only around them.

    Each keeps its weight. Their nodes' steps are powers of two, so that neighbours share most of theirs.
    """
    steps = 2 ** np.floor(np.log2(widths / _LINE_NODES_PER_WIDTH))
    offsets = np.arange(-2 * _REACH * _LINE_NODES_PER_WIDTH, 2 * _REACH * _LINE_NODES_PER_WIDTH + 1)
    nodes = np.unique(steps[:, None] * (np.rint(energies / steps)[:, None] + offsets))
    return Density(nodes, _gaussians(nodes, nodes, energies, widths, residues))


def spread_beyond(gap: float, energies: Array, residues: Array, widths: Array) -> Density:
    """Return poles outside a gap as Gaussians in ln(|energy| - gap), so that the gap stays empty and its edge sharp.

    The `widths` are relative to the energy, as those of `spread`.
    """
    from_edge = energies - np.sign(energies) * gap
    widths_from_edge = np.minimum(widths * energies / from_edge, _WIDEST)
    closest = _AT_THE_EDGE * gap
    without_gap = spread(from_edge, residues, widths_from_edge, closest)

    is_outside = np.abs(without_gap.nodes) > closest
    nodes = without_gap.nodes + np.sign(without_gap.nodes) * gap
    return Density(nodes, np.where(is_outside[:, None, None], without_gap.rho, 0))


def _log_gaussian_density(poles: Poles, sign: int, width: float) -> Density:
    """Return poles whose energies all have this `sign` as Gaussians in ln|w|.

    Each is centred width^2 / 4 below its ln|energy|. Its integral of rho(w) / w is then that of the pole.
    """
    logs = np.log(np.abs(poles.energies))
    x = np.arange(logs.min() - _REACH * width, logs.max() + _REACH * width, width / _LOG_GAUSSIAN_NODES_PER_WIDTH)
    rho = _gaussians(np.exp(x), x, logs - width**2 / 4, width, poles.residues)
    ascending = slice(None, None, sign)
    return Density(sign * np.exp(x[ascending]), rho[ascending])


@dataclass(frozen=True, eq=False)
class SmoothSelfEnergy:
    """Sigma(z) = static + dynamic(z), where the second is a causal function with a continuous spectrum."""

    static: Array
    dynamic: Hybridization

    @staticmethod
    def log_gaussian(sigma: SelfEnergy, width: float) -> "SmoothSelfEnergy":
        """Spread each pole as exp(-ln^2(w / energy) / width^2); one at exactly zero stays sharp.

        The result has no weight at zero frequency. Each pole keeps its weight and its share of Sigma(0), which fixes
        the Friedel height.
        """
        parts: list[Hybridization] = [sigma.poles.select(sigma.poles.energies == 0)]
        static = sigma.static
        zero = np.zeros(1, complex)
        for sign in (-1, 1):
            side = sigma.poles.select(sign * sigma.poles.energies > 0)
            if not len(side):
                continue
            density = _log_gaussian_density(side, sign, width)
            parts.append(density)
            # The kernel keeps Sigma(0) only up to its discretisation, and the static part makes up the rest.
            static = static + hermitian_part(side(zero) - density(zero))[0]
        return SmoothSelfEnergy(static, combined(parts))

    def __call__(self, z: Array) -> Samples:
        return self.static + self.dynamic(z)
