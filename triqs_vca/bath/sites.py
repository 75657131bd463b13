"""Green's functions on the sites of a bath's chain, which follow from the impurity's by the T-matrix."""

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.bath.hybridization import Hybridization, Semicircle
from triqs_vca.numerics.linalg import Array, Samples, dagger, inverse

_TOLERATED_GROWTH = 1e6
"""Peeling sites off Delta may amplify round-off by this factor. Beyond it, a long finite chain is used instead."""

_LENGTH_FACTOR = 3
"""That finite chain is this many times as long as the part that is wanted, so that its far end does not show there."""

_SPARE_SITES = 10
"""Sites that the finite chain gets in addition, which matter if only a few are wanted."""


def _uniform_chain(bath: Semicircle, length: int, z: Array) -> tuple[Chain, list[Samples]]:
    """Return the first sites of a scalar semicircle's chain, and their g_j.

    All levels lie at the band's centre, and all hoppings but the first are D / 2. The chain looks the same from every
    site, so each g_j is the semicircle of unit weight.
    """
    level = np.full((1, 1), bath.centre)
    hopping = np.full((1, 1), bath.D / 2)
    hoppings = (np.sqrt(bath.V2),) + (hopping,) * (length - 1)
    end = Semicircle(1, bath.D, bath.centre)(z)
    return Chain(1, (level,) * length, hoppings), [end] * length


def _peeled_ends(bath: Hybridization, chain: Chain, finite_ends: list[Samples], z: Array) -> list[Samples]:
    """Return the g_j of the infinite chain, by peeling one site after another off Delta_1 = Delta.

    The hybridization into site j is Delta_j = t_j^dagger g_j t_j, which gives g_j. The next one is
    Delta_(j+1) = z - level_j - g_j^-1. Each step amplifies errors by up to 1 / s^2, where s is the smallest singular
    value of g_j t_j. At the z where they have grown too much, the `finite_ends` of a long finite chain are returned.
    """
    Delta = bath(z)
    growth = np.ones(len(z))
    peeled_ends = []
    with np.errstate(all="ignore"):  # Overflow only happens where the result is not used.
        for level, hopping, finite_end in zip(chain.levels, chain.hoppings, finite_ends):
            is_stable = (growth < _TOLERATED_GROWTH)[:, None, None]
            inverse_hopping = np.linalg.pinv(hopping)
            end = np.where(is_stable, dagger(inverse_hopping) @ Delta @ inverse_hopping, finite_end)
            peeled_ends.append(end)
            Delta = z[:, None, None] * np.eye(len(level)) - level - inverse(end)
            decay = np.linalg.svd(end @ hopping, compute_uv=False)[:, -1]
            growth = growth / decay**2
    is_stable = (growth < _TOLERATED_GROWTH)[:, None, None]
    return [np.where(is_stable, peeled, finite) for peeled, finite in zip(peeled_ends, finite_ends)]


def infinite_chain(bath: Hybridization, length: int, z: Array) -> tuple[Chain, list[Samples]]:
    """Return the first `length` sites of a bath's chain, and their g_j(z) with all the further sites attached.

    g_j is the Green's function of site j when the sites before it are cut off, as in `Chain.ends`. Inside the band it
    follows from Delta by peeling off one site after another. That is unstable where the Green's function decays along
    the chain, and there a longer finite chain has converged.
    """
    if isinstance(bath, Semicircle) and bath.size == 1:
        return _uniform_chain(bath, length, z)
    long_length = _LENGTH_FACTOR * length + _SPARE_SITES
    long_chain = Chain.of(bath, long_length)
    chain = Chain(bath.size, long_chain.levels[:length], long_chain.hoppings[:length])
    finite_ends = long_chain.ends(z)[:length]
    if len(long_chain.levels) < long_length:  # The bath has no more sites, so the finite chain is all of it.
        return chain, finite_ends
    return chain, _peeled_ends(bath, chain, finite_ends, z)


def along_chain(G: Samples, chain: Chain, ends: list[Samples]) -> tuple[list[Samples], list[Samples]]:
    """Return the Green's function on each site j >= 1 of the chain, and on the bond that leads into it.

    `G` is the impurity's G_00. With t_j the hopping into site j, and g_j from `ends` the Green's function of that site
    when the sites before it are cut off,

        G_j,j-1 = g_j t_j G_j-1,j-1,
        G_j-1,j = G_j-1,j-1 t_j^dagger g_j,
        G_jj = g_j + G_j,j-1 t_j^dagger g_j.

    A bond's function is G_j,j-1 u_j^dagger + u_j G_j-1,j, where u_j is t_j scaled to rows of mean square norm one.
    """
    on_sites = []
    on_bonds = []
    previous = G
    for hopping, end in zip(chain.hoppings, ends):
        outward = end @ hopping @ previous
        inward = previous @ dagger(hopping) @ end
        unit_hopping = hopping * np.sqrt(len(hopping)) / np.linalg.norm(hopping)
        on_bonds.append(outward @ dagger(unit_hopping) + unit_hopping @ inward)
        on_site = end + outward @ dagger(hopping) @ end
        on_sites.append(on_site)
        previous = on_site
    return on_sites, on_bonds
