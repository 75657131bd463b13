"""The Hilbert transform int de rho(e) / (z - e) of a density that is linear between its nodes."""

import numpy as np

from triqs_vca.numerics.linalg import Array

_AT_ONCE = 20_000
"""So many pairs of a node and a point stay in the cache."""

_MANY = 1500
"""With more nodes and points than this, interpolating the far nodes' part is faster than summing it."""

_FEW_POINTS = 128
"""A group of points is not halved beyond this."""

_FAR = 3
"""Nodes are far from a group of points if they lie this multiple of its radius from its centre."""

_ORDER = 32
"""The number of terms in the Taylor series of the far nodes' part. Its error, `_FAR`^-order, is round-off."""


def hat_transforms(nodes: Array, z: Array) -> Array:
    """Return int de hat_j(e) / (z - e), with the shape (z, nodes).

    hat_j is one at node j, zero at all others, and linear in between.
    """
    from triqs_vca.numerics.hats import add_hat_transforms  # Only now, since it loads Numba.

    transforms = np.zeros((len(z), len(nodes)), complex)
    add_hat_transforms(transforms, np.array(nodes, float), np.array(z, complex))
    return transforms


def _direct_sum(nodes: Array, rho: Array, z: Array) -> Array:
    """Return the Hilbert transform as the sum over all hats, in a time of order (nodes x points)."""
    if len(nodes) < 2:
        return np.zeros((len(z), rho.shape[1]), complex)
    pieces = np.array_split(z, 1 + len(z) * len(nodes) // _AT_ONCE)
    return np.vstack([hat_transforms(nodes, piece) @ rho for piece in pieces])


def _sum_by_halves(nodes: Array, rho: Array, z: Array) -> Array:
    """Return the Hilbert transform in a time of order N log N, by halving the points z, which must be sorted.

    The part of the nodes that are far from a group of points is analytic around it. Its values on a circle give its
    Taylor series, and only the near nodes are passed on to the two halves of the group.
    """
    centre = z.mean()
    radius = np.abs(z - centre).max()
    if len(z) <= _FEW_POINTS or len(nodes) <= _ORDER or not radius:
        return _direct_sum(nodes, rho, z)

    # The three ranges share their end nodes, so that each interval lies in exactly one of them.
    first = max(np.searchsorted(nodes, centre.real - _FAR * radius) - 1, 0)
    last = min(np.searchsorted(nodes, centre.real + _FAR * radius), len(nodes) - 1)
    below = slice(first + 1)
    near = slice(first, last + 1)
    above = slice(last, None)

    circle = centre + radius * np.exp(2j * np.pi * np.arange(_ORDER) / _ORDER)
    on_circle = _direct_sum(nodes[below], rho[below], circle) + _direct_sum(nodes[above], rho[above], circle)
    taylor_coefficients = np.fft.fft(on_circle, axis=0) / _ORDER
    far_part = np.vander((z - centre) / radius, _ORDER, increasing=True) @ taylor_coefficients

    near_parts = [_sum_by_halves(nodes[near], rho[near], half) for half in np.array_split(z, 2)]
    return far_part + np.vstack(near_parts)


def hilbert_transform(nodes: Array, rho: Array, z: Array) -> Array:
    """Return int de rho(e) / (z - e) for each column of rho, which has a row for each node."""
    if min(len(nodes), len(z)) <= _MANY:
        return _direct_sum(nodes, rho, z)
    order = np.argsort(z)
    sorted_values = _sum_by_halves(nodes, rho, z[order])
    return sorted_values[np.argsort(order)]
