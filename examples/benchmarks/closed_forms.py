"""Impurity problems with a continuous bath whose G is known exactly. Nothing here uses `triqs_vca`."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

_NODES = 4000
"""Of the quadrature over a band."""


def _band(shape, x, D):
    """Return the local G of a "semicircle" or of the "square lattice", whose half-width is D, at x = z - centre.

    The first is 2 / (x + sqrt(x^2 - D^2)). The second is one over the arithmetic-geometric mean of the same two terms.
    """
    arithmetic = x
    geometric = np.sqrt(x - D) * np.sqrt(x + D)
    for _ in range(20 if shape == "square lattice" else 0):
        arithmetic, geometric = (arithmetic + geometric) / 2, arithmetic * np.sqrt(geometric / arithmetic)
    return 2 / (arithmetic + geometric)


def hybridization(bands, z):
    """Return Delta(z) of bands that are each [shape, V^2, half-width, centre]."""
    return sum(V2 * _band(shape, z - centre, D) for shape, V2, D, centre in bands)


def falicov_kimball(Delta, level, U, beta, z):
    """Return G_up if spin down has no bath, so that n_down is conserved.

    G = (1 - p) g(level) + p g(level + U), with g(e) = 1 / (z - e - Delta). The probability p of n_down = 1 follows from
    ln(p / (1 - p)) = -beta level + sum_n ln(1 - U g(iw_n)) exp(iw_n 0+). The isolated level's sum is known, and
    is taken out.
    """
    mesh = 1j * np.pi / beta * (2 * np.arange(20_000) + 1)
    with_bath = np.log(np.abs(1 - U / (mesh - level - Delta(mesh))))
    isolated = np.log(np.abs(1 - U / (mesh - level)))
    isolated_sum = np.logaddexp(0, -beta * (level + U)) - np.logaddexp(0, -beta * level)
    p = expit(-beta * level + isolated_sum + 2 * np.sum(with_bath - isolated))
    return (1 - p) / (z - level - Delta(z)) + p / (z - level - U - Delta(z))


def one_bound_electron(bands, level, orbitals, U, J, z):
    """Return G at T = 0 for equal Kanamori orbitals that bind one electron below one empty band.

    An added electron scatters on that one alone, so G = g + Z_b g^2 <T> with the T matrix u / (1 - u Pi). Here g is the
    free function, E_b and Z_b are the energy and the weight of its bound state, and
    Pi(z) = Z_b g(z) + integral rho(e) g(z + E_b - e) de. The mean runs over the pair states with the energies u, and
    over the ground multiplet. U must be large enough that no second electron binds.
    """
    ((_, _, D, centre),) = bands

    def g(z):
        return 1 / (z - level - hybridization(bands, z))

    bound = brentq(lambda e: (1 / g(e + 1e-14j)).real, level - 10, centre - D)
    weight = (1e-7j * g(bound + 1e-7j)).real
    angles = (np.arange(_NODES) + 0.5) * np.pi / _NODES
    energies = centre + D * np.cos(angles)
    measure = -g(energies + 1e-13j).imag * D * np.sin(angles) / _NODES
    Pi = weight * g(z) + g(z[:, None] + bound - energies) @ measure
    pairs = orbitals * (orbitals - 1) / 2
    multiplicities = [(U - 3 * J, 3 * pairs), (U - J, pairs + orbitals - 1), (U + (orbitals - 1) * J, 1)]
    T = sum(count * u / (1 - u * Pi) for u, count in multiplicities) / (2 * orbitals**2)
    return g(z) + weight * g(z) ** 2 * T
