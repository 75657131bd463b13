"""A Green's function on a real mesh that may be too coarse for some of its peaks."""

from collections.abc import Callable

import numpy as np

from triqs_vca.numerics.linalg import Array, Samples

_NOTABLE = 1e-3
"""A point's value stands for its cell unless that misplaces more than this share of an electron."""

_NODES = np.linspace(-2.5, 2.5, 41)
"""Those of the tanh-sinh rule on a half circle. They come within 1e-8 of its ends, where a pole may lie."""


def cell_means(function: Callable[[Array], Samples], edges: Array) -> Samples:
    """Return the mean of a retarded function between each row's two `edges`.

    The function is analytic above the axis, so its integral is that along a half circle, where it is smooth.
    """
    angles = np.pi / 2 * (1 + np.tanh(np.pi / 2 * np.sinh(_NODES)))
    arcs = np.exp(1j * angles)
    weights = arcs * np.cosh(_NODES) / np.cosh(np.pi / 2 * np.sinh(_NODES)) ** 2
    z = edges.mean(axis=1, keepdims=True) + np.diff(edges) / 2 * arcs
    values = function(z.ravel())
    return np.einsum("k,ckab->cab", weights / weights.sum(), values.reshape(*z.shape, *values.shape[1:]))


def with_sum_rule(function: Callable[[Array], Samples], z: Array) -> Samples:
    """Return G at the points z next to the real axis, or its mean over a point's cell where a peak is narrower.

    The trapezoid rule on the mesh then gives each peak its weight. A peak between two points shows one step above
    the axis, where G no longer follows from the points by Taylor's series.
    """
    w, values = z.real, function(z)
    steps = np.gradient(w)[:, None, None]
    slope = np.gradient(values, w, axis=0)
    predicted = values + 1j * steps * slope - steps**2 / 2 * np.gradient(slope, w, axis=0)

    def weight(difference: Samples, step: Array) -> Array:
        return np.abs(difference * step / np.pi).max(axis=(1, 2))

    rough = weight(function(z + 1j * steps.ravel()) - predicted, steps) > _NOTABLE
    if rough.any():
        edges = np.r_[w[0], (w[1:] + w[:-1]) / 2, w[-1]]
        change = cell_means(function, np.c_[edges[:-1], edges[1:]][rough]) - values[rough]
        # The change sets in gradually, so that a DMFT loop on the real axis can converge.
        values[rough] += np.clip(weight(change, steps[rough]) / _NOTABLE - 1, 0, 1)[:, None, None] * change
    return values
