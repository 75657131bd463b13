"""The compiled loop of the Hilbert transform: what each interval of a linear density gives at each point."""

import numpy as np

from triqs_vca.numerics.compiled import compiled
from triqs_vca.numerics.linalg import Array

_SERIES_LIMIT = 2e-3
"""Up to this |u^2| the series of artanh(u) / u - 1 is exact to round-off, and the closed form is not."""


@compiled(as_written=True)
def add_hat_transforms(transforms: Array, nodes: Array, z: Array) -> None:
    """Add int de hat_j(e) / (z - e) at [point, j]. The interval between two nodes gives

        flat - tilt to its left node and flat + tilt to its right one,

    with flat = artanh(u), tilt = artanh(u) / u - 1, and u = (its half width) / (z - its middle).
    """
    half_widths = (nodes[1:] - nodes[:-1]) / 2
    middles = (nodes[1:] + nodes[:-1]) / 2
    flat = np.empty(len(middles), np.complex128)
    tilt = np.empty(len(middles), np.complex128)
    for point in range(len(z)):
        # The power series. Without a branch, the processor takes several intervals at once.
        for j in range(len(middles)):
            distance = z[point] - middles[j]
            u = distance.conjugate() * (half_widths[j] / (distance.real**2 + distance.imag**2))
            u2 = u * u
            tilt[j] = u2 * (1 / 3 + u2 * (1 / 5 + u2 * (1 / 7 + u2 * (1 / 9))))
            flat[j] = u * (1 + tilt[j])

        # Near an interval, the closed form takes its place.
        for j in range(len(middles)):
            distance = z[point] - middles[j]
            if half_widths[j] ** 2 > _SERIES_LIMIT * (distance.real**2 + distance.imag**2):
                flat[j] = np.log(np.divide(z[point] - nodes[j], z[point] - nodes[j + 1])) * 0.5
                tilt[j] = flat[j] * distance * (1 / half_widths[j]) - 1

        row = transforms[point]
        for j in range(len(middles)):
            row[j] += flat[j] - tilt[j]
        for j in range(len(middles)):
            row[j + 1] += flat[j] + tilt[j]
