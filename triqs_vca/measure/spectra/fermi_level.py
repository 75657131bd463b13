"""The scattering rate -Im Sigma next to the Fermi level, where logarithmic grids are too coarse or have ended.

The functions act on the density rho = -Im Sigma / pi. A Fermi liquid has -Im Sigma = C (w^2 + pi^2 T^2).
"""

from collections.abc import Callable

import numpy as np

from triqs_vca.bath.hybridization import Density, Hybridization, Sum
from triqs_vca.numerics.linalg import Array, diagonal

_THERMAL_RANGE = 2
"""The ripples of a discrete bath reach up to this multiple of pi T. Beyond it the grids are dense enough."""

_INCOHERENT = 1.5
"""Sigma may have a true peak narrower than T if its rate at zero is this multiple of -Im Sigma(i pi T). A density
without any structure has the ratio one, and a Fermi liquid far less."""

_LARGEST_RIPPLE = 2.0
"""No ripple changes the density by more than this factor."""

_SECOND_PROBE = 3
"""The power of the frequency is read between the lowest resolved one and this multiple of it."""

_QUADRATIC = 0.2
"""A power this close to two is a Fermi liquid's. The grids find it to 0.05; other fixed points have one or less."""

_FINE_NODES = np.geomspace(1e-5, 1, 120)
"""Nodes on which a parabola is linear to 0.3%, as shares of the frequency below which they are needed."""

_PROBES = 41
"""The largest rate in a range is sought among so many frequencies, which lie closer than any spread pole is wide."""

_TINY = 1e-300
"""The least denominator, which avoids 0 / 0 for a spin-orbital without a self-energy."""


def rates_at(sigma: Hybridization, w: Array) -> Array:
    """Return the diagonal of -Im Sigma at real frequencies, with the shape (w, spin-orbitals), without sharp poles."""
    if isinstance(sigma, Sum):
        return np.sum([rates_at(part, w) for part in sigma.parts], axis=0)
    if not isinstance(sigma, Density):
        return np.zeros((len(w), sigma.size))
    columns = diagonal(sigma.rho).real.T
    return np.pi * np.array([np.interp(w, sigma.nodes, column, left=0, right=0) for column in columns]).T


def unknown_below(sigma: Hybridization, lowest: Array) -> Callable[[Array], Array]:
    """Return the error of a rate that is not resolved below each spin-orbital's frequency `lowest`.

    It may vanish there, or be as large as it is anywhere up to that frequency.
    """
    probes = np.linspace(-1, 1, _PROBES)
    highest = np.array([rates_at(sigma, end * probes)[:, mode].max() for mode, end in enumerate(lowest)])
    return lambda w: np.where(np.abs(w)[:, None] < lowest, highest, 0)


def _scaled(rho: Array, factors: Array) -> Array:
    """Return F rho F, where the diagonal matrix F^2 holds a factor for each node and spin-orbital."""
    roots = np.sqrt(factors)
    return roots[:, :, None] * rho * roots[:, None, :]


def without_thermal_ripples(density: Density, temperature: float) -> Density:
    """Return a warm metal's density without the ripples that a discrete bath leaves below pi T.

    A particle and a hole in the same level cost no energy, so too much weight lies at w = 0, and too little beside it.
    The density is convolved there with

        K(u) = (3/2 - u^2) exp(-u^2) / sqrt(pi),    u = w / (pi T),

    which leaves any cubic polynomial as it is. So nothing ties its value at zero to its curvature, as a Fermi liquid's
    is tied. A density with a peak at zero, as a free moment has, is left alone.
    """
    unit = np.pi * temperature
    nodes = density.nodes
    rates = diagonal(density.rho).real
    u = (nodes[:, None] - nodes) / unit
    kernel = (1.5 - u**2) * np.exp(-(u**2)) / np.sqrt(np.pi)
    filtered = (kernel * np.gradient(nodes) / unit) @ rates
    factors = np.clip(filtered / np.maximum(rates, _TINY), 1 / _LARGEST_RIPPLE, _LARGEST_RIPPLE)

    at_zero = rates_at(density, np.zeros(1))[0]
    at_first_frequency = -diagonal(density(np.array([1j * unit])))[0].imag
    peakedness = at_zero / np.maximum(at_first_frequency, _TINY)
    # The filter fades gradually, so that a DMFT loop can converge.
    strength = np.clip((_INCOHERENT - peakedness) / (_INCOHERENT - 1), 0, 1)
    is_thermal = np.exp(-((nodes / (_THERMAL_RANGE * unit)) ** 4))
    return Density(nodes, _scaled(density.rho, 1 + (factors - 1) * np.outer(is_thermal, strength)))


def is_quadratic(sigma: Hybridization, lowest: float) -> Array:
    """Tell for each spin-orbital whether its rate rises as w^2 from the frequency `lowest` on."""
    sides = np.array([-lowest, lowest])
    lower = rates_at(sigma, sides).sum(axis=0)
    upper = rates_at(sigma, _SECOND_PROBE * sides).sum(axis=0)
    powers = np.log(np.maximum(upper, _TINY) / np.maximum(lower, _TINY)) / np.log(_SECOND_PROBE)
    return np.abs(powers - 2) < _QUADRATIC


def continued_to_zero(density: Density, lowest: float) -> Density:
    """Return a ground state's density, continued as C w^2 below the `lowest` frequency that the grids resolve.

    Only spin-orbitals that have that form above it are continued. The others keep what the grids gave.
    """
    is_liquid = is_quadratic(density, lowest)
    nodes = density.nodes
    is_inside = np.abs(nodes) < lowest
    if not is_liquid.any() or not is_inside.any() or is_inside[0] or is_inside[-1]:
        return density

    inside = np.flatnonzero(is_inside)
    ends = np.array([inside[0] - 1, inside[-1] + 1])
    below, above = density.rho[ends] / nodes[ends, None, None] ** 2
    # The coefficient is linear between the two ends, which keeps the term in w^3.
    share = np.interp(nodes[inside], nodes[ends], [0, 1])[:, None, None]
    parabola = (below + share * (above - below)) * nodes[inside, None, None] ** 2
    rho = density.rho.copy()
    rho[inside] = _scaled(parabola, is_liquid[None] * 1.0) + _scaled(rho[inside], ~is_liquid[None] * 1.0)
    return Density(nodes, rho)


def _coefficients(density: Density, nodes: Array) -> Array:
    """Return the matrices C(w) of a density C(w) w^2 at some nodes. They are linear between its own."""
    given = density.nodes != 0
    own_nodes = density.nodes[given]
    coefficients = density.rho[given] / own_nodes[:, None, None] ** 2
    return np.apply_along_axis(lambda element: np.interp(nodes, own_nodes, element), 0, coefficients)


def with_fine_nodes(density: Density, lowest: float) -> Density:
    """Return a density that was fitted as C(w) w^2 on nodes that show that form below `lowest` too."""
    fine_nodes = lowest * _FINE_NODES
    nodes = np.unique(np.r_[density.nodes[np.abs(density.nodes) > lowest], -fine_nodes, 0, fine_nodes])
    return Density(nodes, _coefficients(density, nodes) * nodes[:, None, None] ** 2)


def warmed(sigma: Hybridization, temperature: float) -> Hybridization:
    """Return a Fermi liquid's self-energy with the density C(w) (w^2 + pi^2 T^2), given that of its ground state."""
    if isinstance(sigma, Sum):
        return Sum([warmed(part, temperature) for part in sigma.parts])
    if not isinstance(sigma, Density):
        return sigma
    return Density(sigma.nodes, sigma.rho + _coefficients(sigma, sigma.nodes) * (np.pi * temperature) ** 2)
