"""Smooth spectra from discrete ones."""

from dataclasses import dataclass

import numpy as np

from triqs_vca.bath.hybridization import Density, Hybridization, combined
from triqs_vca.numerics.linalg import Array, Samples, hermitian_part
from triqs_vca.numerics.self_energy import SelfEnergy

_REACH = 5
"""The kernel is cut at this many widths, where it has fallen to 1e-11."""

_POLES_AT_ONCE = 2000

_WIDEST, _AT_THE_EDGE = 1.0, 1e-5
"""Next to a gap a pole spreads over this range of ln(distance from the edge), down to this share of the gap."""


def check_broadening(width: float) -> None:
    if not (width == 0 or 0.01 <= width <= 2):
        raise ValueError(f"broadening must be 0, or a relative width from 0.01 to 2; got {width}.")


def _gaussians(nodes: Array, x: Array, centres: Array, width: float | Array, residues: Array) -> Array:
    """Return the density on the nodes that spreads each residue as exp(-((x - centre) / width)^2)."""
    rho = np.zeros((len(nodes), *residues.shape[1:]), residues.dtype)
    widths = np.broadcast_to(width, len(centres))
    for first in range(0, len(centres), _POLES_AT_ONCE):
        part = slice(first, first + _POLES_AT_ONCE)
        kernel = np.exp(-np.minimum(((x[:, None] - centres[part]) / widths[part]) ** 2, 200))
        kernel[[0, -1]] = 0
        rho += np.tensordot(kernel / (np.gradient(nodes) @ kernel), residues[part], 1)
    return rho


def spread(energies: Array, residues: Array, widths: Array, unit: float) -> Density:
    """Return poles as Gaussians in asinh(energy / unit): of a fixed width below `unit`, and logarithmic above.

    A Gaussian's bias grows as its squared width. It is removed by dividing by the same spectrum with twice that square,
    which is exact for a power law and cannot turn the result negative. The residues have the shape (poles, n, n).
    """
    centres, step, margin = np.arcsinh(energies / unit), widths.min() / 3, _REACH * widths.max()
    x = step * np.arange(np.floor((centres.min() - margin) / step), np.ceil((centres.max() + margin) / step) + 1)
    nodes = unit * np.sinh(x)
    narrow, wide = (_gaussians(nodes, x, centres, factor * widths, residues) for factor in (1, np.sqrt(2)))
    sizes = [np.linalg.norm(rho, axis=(1, 2), keepdims=True) for rho in (narrow, wide)]
    return Density(nodes, narrow * np.minimum(sizes[0] / np.maximum(sizes[1], 1e-300), 2))


def spread_beyond(gap: float, energies: Array, residues: Array, widths: Array) -> Density:
    """Return poles outside a gap as Gaussians in ln(|energy| - gap), so that the gap stays empty and its edge sharp.

    The `widths` are relative to the energy, as those of `spread`.
    """
    beyond = energies - np.sign(energies) * gap
    density = spread(beyond, residues, np.minimum(widths * energies / beyond, _WIDEST), _AT_THE_EDGE * gap)
    outside = np.abs(density.nodes) > _AT_THE_EDGE * gap
    return Density(density.nodes + np.sign(density.nodes) * gap, density.rho * outside[:, None, None])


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
        for sign in (-1, 1):
            if not len(side := sigma.poles.select(sign * sigma.poles.energies > 0)):
                continue
            logs = np.log(np.abs(side.energies))
            x = np.arange(logs.min() - _REACH * width, logs.max() + _REACH * width, width / 8)
            rho = _gaussians(np.exp(x), x, logs - width**2 / 4, width, side.residues)
            parts.append(Density(sign * np.exp(x[::sign]), rho[::sign]))
            zero = np.zeros(1, complex)  # The kernel keeps Sigma(0) only up to its discretisation.
            static = static + hermitian_part(side(zero) - parts[-1](zero))[0]
        return SmoothSelfEnergy(static, combined(parts))

    def __call__(self, z: Array) -> Samples:
        return self.static + self.dynamic(z)
