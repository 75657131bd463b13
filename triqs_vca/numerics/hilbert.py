"""The integral of rho(e) / (z - e) for a density that is linear between its nodes."""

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
"""Of the Taylor series of the far nodes' part. Its error, `_FAR` to minus this power, is round-off."""


def hat_transforms(nodes: Array, z: Array) -> Array:
    """Return the integral of hat_j(e) / (z - e) for the piecewise linear hats on the nodes; shape (z, nodes)."""
    half, middle = np.diff(nodes) / 2, (nodes[1:] + nodes[:-1]) / 2
    u = half / (z[:, None] - middle)
    square = u * u
    tilt = square * (1 / 3 + square * (1 / 5 + square * (1 / 7 + square / 9)))  # artanh(u) / u - 1
    near = np.abs(square) > 2e-3  # Beyond this the series is exact to round-off, and the closed form is not.
    flat, (rows, columns) = u * (1 + tilt), np.nonzero(near)
    flat[near] = np.log((z[rows] - nodes[columns]) / (z[rows] - nodes[columns + 1])) / 2  # artanh(u)
    tilt[near] = flat[near] / u[near] - 1
    transforms = np.zeros((len(z), len(nodes)), complex)
    transforms[:, :-1] = flat - tilt
    transforms[:, 1:] += flat + tilt
    return transforms


def _summed(nodes: Array, rho: Array, z: Array) -> Array:
    if len(nodes) < 2:
        return np.zeros((len(z), rho.shape[1]), complex)
    pieces = np.array_split(z, 1 + len(z) * len(nodes) // _AT_ONCE)
    return np.vstack([hat_transforms(nodes, piece) @ rho for piece in pieces])


def _by_halves(nodes: Array, rho: Array, z: Array) -> Array:
    """Sum in a time of order N log N, by halving the points, which must be sorted.

    The part of the nodes that are far from a group of points is analytic around it. Its values on a circle give its
    Taylor series, and only the near nodes are passed on to the two halves of the group.
    """
    centre = z.mean()
    radius = np.abs(z - centre).max()
    if len(z) <= _FEW_POINTS or len(nodes) <= _ORDER or not radius:
        return _summed(nodes, rho, z)
    first = max(np.searchsorted(nodes, centre.real - _FAR * radius) - 1, 0)
    last = min(np.searchsorted(nodes, centre.real + _FAR * radius), len(nodes) - 1)
    circle = centre + radius * np.exp(2j * np.pi * np.arange(_ORDER) / _ORDER)
    on_circle = _summed(nodes[: first + 1], rho[: first + 1], circle) + _summed(nodes[last:], rho[last:], circle)
    taylor = np.fft.fft(on_circle, axis=0) / _ORDER
    far_part = np.vander((z - centre) / radius, _ORDER, increasing=True) @ taylor
    near = slice(first, last + 1)
    return far_part + np.vstack([_by_halves(nodes[near], rho[near], half) for half in np.array_split(z, 2)])


def hilbert_transform(nodes: Array, rho: Array, z: Array) -> Array:
    """Return the integral of rho(e) / (z - e) for each column of rho, which has a row for each node."""
    if min(len(nodes), len(z)) <= _MANY:
        return _summed(nodes, rho, z)
    order = np.argsort(z)
    return _by_halves(nodes, rho, z[order])[np.argsort(order)]
