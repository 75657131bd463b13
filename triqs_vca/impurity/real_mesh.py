"""A Green's function on a real mesh that may be too coarse for some of its peaks."""

from collections.abc import Callable

import numpy as np

from triqs_vca.numerics.linalg import Array, Samples

_NOTABLE = 1e-3
"""A point's value stands for its cell unless that misplaces more than this share of an electron."""

_NODES = np.linspace(-2.5, 2.5, 41)
"""The nodes t of the tanh-sinh rule on a half circle. They come within 1e-8 of its ends, where a pole may lie."""


def cell_means(function: Callable[[Array], Samples], edges: Array) -> Samples:
    """Return the mean of a retarded function between each row's two `edges`.

    The function is analytic above the axis, so its integral is that along a half circle, where it is smooth:

        z = centre + radius exp(i theta),  theta = (pi/2) (1 + tanh((pi/2) sinh t)).

    Each node t has a weight in proportion to dz/dt, and the weights add up to one.
    """
    stretched = np.pi / 2 * np.sinh(_NODES)
    theta = np.pi / 2 * (1 + np.tanh(stretched))
    arc = np.exp(1j * theta)
    weights = arc * np.cosh(_NODES) / np.cosh(stretched) ** 2
    weights = weights / weights.sum()

    centres = edges.mean(axis=1, keepdims=True)
    radii = np.diff(edges) / 2
    z = centres + radii * arc
    values = function(z.ravel())
    by_cell_and_node = values.reshape(z.shape + values.shape[1:])
    return np.einsum("k,ckab->cab", weights, by_cell_and_node)


def _misplaced_weight(difference: Samples, steps: Array) -> Array:
    """Return the spectral weight |dG| step / pi that an error dG puts into each cell, for its largest element."""
    return np.abs(difference * steps / np.pi).max(axis=(1, 2))


def _taylor_one_step_up(values: Samples, w: Array, steps: Array) -> Samples:
    """Return G(w + ih) = G + ih G' - h^2 G'' / 2, for the mesh's steps h and with derivatives from its points."""
    slope = np.gradient(values, w, axis=0)
    curvature = np.gradient(slope, w, axis=0)
    return values + 1j * steps * slope - steps**2 / 2 * curvature


def _cell_edges(w: Array) -> Array:
    """Return a row (lower edge, upper edge) for each point. Cells meet halfway between points, and end at the mesh."""
    edges = np.r_[w[0], (w[1:] + w[:-1]) / 2, w[-1]]
    return np.c_[edges[:-1], edges[1:]]


def with_sum_rule(function: Callable[[Array], Samples], z: Array) -> Samples:
    """Return G at the points z next to the real axis, or its mean over a point's cell where a peak is narrower.

    The trapezoid rule on the mesh then gives each peak its weight. A peak between two points shows one step above
    the axis, where G no longer follows from the points by Taylor's series.
    """
    w = z.real
    values = function(z)
    steps = np.gradient(w)[:, None, None]
    predicted = _taylor_one_step_up(values, w, steps)
    actual = function(z + 1j * steps.ravel())
    unresolved = _misplaced_weight(actual - predicted, steps) > _NOTABLE
    if unresolved.any():
        change = cell_means(function, _cell_edges(w)[unresolved]) - values[unresolved]
        # The change sets in gradually, so that a DMFT loop on the real axis can converge.
        share = np.clip(_misplaced_weight(change, steps[unresolved]) / _NOTABLE - 1, 0, 1)
        values[unresolved] += share[:, None, None] * change
    return values
