"""Green's functions on the sites of a bath's chain, from the impurity's by the T-matrix."""

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.bath.hybridization import Hybridization, Semicircle
from triqs_vca.numerics.linalg import Array, Samples, dagger, inverse

_TOLERATED_GROWTH = 1e6
"""Peeling sites off Delta may amplify round-off by this much."""


def infinite_chain(bath: Hybridization, length: int, z: Array) -> tuple[Chain, list[Samples]]:
    """Return the first sites of a continuous bath's chain and their `Chain.ends` with all the rest attached.

    Inside the band these follow from Delta by peeling off one site after another. That is unstable
    where the Green's function decays along the chain, and there a longer finite chain has converged.
    """
    if isinstance(bath, Semicircle) and bath.size == 1:  # A uniform chain looks the same from every site.
        level, hopping = np.full((1, 1), bath.centre), np.full((1, 1), bath.D / 2)
        chain = Chain(1, (level,) * length, (np.sqrt(bath.V2),) + (hopping,) * (length - 1))
        return chain, [Semicircle(1, bath.D, bath.centre)(z)] * length
    long = Chain.of(bath, 3 * length + 10)
    chain = Chain(bath.size, long.levels[:length], long.hoppings[:length])
    ends, beyond, growth = long.ends(z)[:length], bath(z), np.ones(len(z))
    if len(long.levels) < 3 * length + 10:
        return chain, ends
    peeled = []
    with np.errstate(all="ignore"):  # Overflow only happens where the result is not used.
        for level, hopping, end in zip(chain.levels, chain.hoppings, ends):
            back = np.linalg.pinv(hopping)
            peeled.append(np.where((growth < _TOLERATED_GROWTH)[:, None, None], dagger(back) @ beyond @ back, end))
            beyond = z[:, None, None] * np.eye(len(level)) - level - inverse(peeled[-1])
            growth = growth / np.linalg.svd(peeled[-1] @ hopping, compute_uv=False)[:, -1] ** 2
    return chain, [np.where((growth < _TOLERATED_GROWTH)[:, None, None], *pair) for pair in zip(peeled, ends)]


def along_chain(G: Samples, chain: Chain, ends: list[Samples]) -> tuple[list[Samples], list[Samples]]:
    """Return G_jj for each site j >= 1, and G_j,j-1 + G_j-1,j weighted by the bond's unit hopping.

    With g_j the end of the chain at j and t_j the hopping into it,
    G_j,j-1 = g_j t_j G_j-1,j-1 and G_jj = g_j + G_j,j-1 t_j^dagger g_j.
    """
    local, bonds = [G], []
    for hopping, end in zip(chain.hoppings, ends):
        outward, inward = end @ hopping @ local[-1], local[-1] @ dagger(hopping) @ end
        unit = hopping * np.sqrt(len(hopping)) / np.linalg.norm(hopping)
        bonds.append(outward @ dagger(unit) + unit @ inward)
        local.append(end + outward @ dagger(hopping) @ end)
    return local[1:], bonds
