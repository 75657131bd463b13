"""Models with three to seven orbitals, for `d_shell.py` and the tests. Spin up comes first; energies are in eV."""

from itertools import product

import numpy as np
from scipy.special import factorial, lpmv

from triqs_vca.bath import Matsubara, Semicircle, Sum
from triqs_vca.impurity import Impurity, Interaction

SPIN = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2


def matsubara(beta, count):
    return (2 * np.arange(count) + 1) * np.pi / beta


def first(blocks):
    return next(iter(blocks.values()))


def diagonal(baths):
    """Return the hybridization with one scalar bath for each orbital."""
    return Sum([bath.transformed(np.eye(len(baths))[:, [k]]) for k, bath in enumerate(baths)])


def both_spins(levels, bath, interaction, w=None):
    """Return a problem with two equal blocks, whose bath is sampled at the frequencies w if they are given."""
    bath = bath if w is None else Matsubara(w, bath(1j * w))
    return Impurity({"up": levels, "down": levels}, {"up": bath, "down": bath}, interaction)


def one_block(levels, bath, interaction, w=None):
    return Impurity({"ud": levels}, {"ud": bath if w is None else Matsubara(w, bath(1j * w))}, interaction)


def _harmonics(l, cosine, phi):
    """Return sqrt(4 pi / (2l + 1)) Y_lm for m = -l, ..., l."""
    m = np.abs(np.arange(-l, l + 1))[:, None]
    values = np.sqrt(factorial(l - m) / factorial(l + m)) * lpmv(m, l, cosine) * np.exp(1j * m * phi)
    return np.vstack([(-1) ** m[:l] * values[:l].conj(), values[l:]])


def slater(F, cubic=True):
    """Return the Coulomb interaction of a d or f shell with the Slater integrals F = (F0, F2, ...).

    A d shell is in the order xy, yz, xz, x2-y2, z2 if `cubic`; otherwise the orbitals are the Y_lm.
    """
    l, (nodes, weights) = len(F) - 1, np.polynomial.legendre.leggauss(10)
    cosine, phi = (grid.ravel() for grid in np.meshgrid(nodes, np.arange(20) * np.pi / 10, indexing="ij"))
    weights, orbitals = np.repeat(weights, 20), _harmonics(l, cosine, phi)
    if cubic:
        x, y, z = np.sqrt(1 - cosine**2) * np.cos(phi), np.sqrt(1 - cosine**2) * np.sin(phi), cosine
        orbitals = np.array([x * y, y * z, x * z, x * x - y * y, 3 * z * z - 1])
    orbitals = orbitals / np.sqrt(np.abs(orbitals) ** 2 @ weights)[:, None]
    U, size = 0, 2 * l + 1
    for k, integral in enumerate(F):
        gaunt = np.einsum("ap,cp,qp->qac", orbitals.conj(), orbitals, weights * _harmonics(2 * k, cosine, phi))
        U = U + integral * np.einsum("qac,qdb->abcd", gaunt, gaunt.conj()).real
    tensor = np.zeros((2 * size,) * 4)
    for s, t in product((slice(size), slice(size, None)), repeat=2):
        tensor[s, t, s, t] = U
    return Interaction(tensor)


def d_interaction(U, J):
    """Return the Slater interaction of a d shell with F4 / F2 = 0.625."""
    return slater((U, 14 * J / 1.625, 0.625 * 14 * J / 1.625))


def density_density(interaction):
    """Return the terms n_a n_b of an interaction."""
    tensor = np.zeros_like(interaction.tensor)
    np.einsum("abab->ab", tensor)[:] = np.einsum("abab->ab", interaction.tensor)
    return Interaction(tensor)


def cubic(t2g, eg):
    return [t2g] * 3 + [eg] * 2


def t2g_spin_orbit():
    """Return l.s within the orbitals yz, xz, xy. It is -1/2 for the quartet and 1 for the doublet."""
    return sum(np.kron(s, 1j * np.cross(np.eye(3), axis)) for s, axis in zip(SPIN, np.eye(3)))


def f_spin_orbit():
    """Return l.s for the Y_3m."""
    m = np.arange(-3, 4)
    raising = np.diag(np.sqrt(12 - m[:-1] * (m[:-1] + 1)), -1)
    return np.block([[np.diag(m), raising.T], [raising, -np.diag(m)]]) / 2


def gapped(V2, below, above, D):
    return Sum([Semicircle(V2 / 2, D, below), Semicircle(V2 / 2, D, above)])


W = matsubara(40, 500)
T2G = Interaction.kanamori(3, 4.0, 0.65)
NARROW_D_BAND = Semicircle(0.45 * np.eye(5), 1.6)


def kanamori_metal(level):
    """A t2g shell: nearly empty at the level 1, a Hund's metal with two electrons at -3.7, nearly full at -14.5."""
    return both_spins(level * np.eye(3), Semicircle(0.45 * np.eye(3), 1.6), T2G, W)


def mott_multiplet():
    """Two t2g electrons in a gap, with S = 1 and L = 1."""
    return both_spins(
        -4.9 * np.eye(3), diagonal([gapped(0.45, -1.5, 1.8, 1.0)] * 3), Interaction.kanamori(3, 5, 0.65), W
    )


def spin_orbit_metal(tetragonal=0.0):
    """Two t2g electrons with spin-orbit coupling, as one complex block."""
    levels = 0.3 * t2g_spin_orbit() + np.diag([0, 0, tetragonal] * 2) - 3.7 * np.eye(6)
    return one_block(levels, Semicircle(0.45 * np.eye(6), 1.6), T2G, W)


def matrix_bath():
    """Three orbitals whose hybridization no rotation makes diagonal."""
    mixing = Semicircle(0.08 * np.outer([1, 0.7, -0.5], [1, 0.7, -0.5]), 1.0, -0.4)
    bath = Sum([diagonal([Semicircle(0.4, 1.6), Semicircle(0.3, 1.4, 0.3), Semicircle(0.35, 1.5, -0.2)]), mixing])
    levels = np.array([[-1.5, 0.1, 0], [0.1, -1.3, 0.05], [0, 0.05, -1.4]])
    return both_spins(levels, bath, Interaction.kanamori(3, 2.5, 0.4), W)


def nickel_oxide():
    """Eight d electrons, with a filled oxygen band below the gap and a weak empty band above it."""
    baths = [Sum([Semicircle(V2, 1.5, -3.5), Semicircle(0.2, 2.0, 5.0)]) for V2 in cubic(1.0, 3.5)]
    return both_spins(np.diag(cubic(-55.5, -55.0)), diagonal(baths), d_interaction(8.0, 1.0), W)


def iron():
    """A metal with six to seven d electrons and a large local moment."""
    baths = cubic(Semicircle(2.2, 3.5, -0.8), Semicircle(1.6, 3.0, -0.6))
    return both_spins(np.diag(cubic(-12.3, -12.2)), diagonal(baths), d_interaction(2.3, 0.9), W)


def slater_metal(level=-4.2, U=3.3):
    """A narrow d band: two electrons as it stands, and six in the high-spin state for the level -20.6 and U = 4."""
    return both_spins(np.diag(cubic(level, level + 0.3)), NARROW_D_BAND, d_interaction(U, 0.7), W)


def rotated(problem, rotation):
    """Return a problem of two equal blocks with its orbitals rotated by a unitary matrix."""
    full, bath = np.kron(np.eye(2), rotation), problem.baths["up"]
    U = np.einsum("ai,bj,ijkl,ck,dl->abcd", full, full, problem.interaction.U, full.conj(), full.conj(), optimize=True)
    bath = Matsubara(bath.w, rotation @ bath.values @ rotation.conj().T)
    return both_spins(rotation @ problem.levels["up"] @ rotation.conj().T, bath, Interaction(U))


def cerium():
    """One f electron with spin-orbit coupling, in a metal."""
    interaction = slater((6.0, 8.34, 5.57, 4.12), cubic=False)
    return one_block(0.09 * f_spin_orbit() - 1.8 * np.eye(14), Semicircle(0.15 * np.eye(14), 3.0), interaction, W)


def mixed_valent_f_shell(V2):
    """The model of `f_shell.json`: the levels j = 5/2 and 7/2, with one U between all spin-orbitals."""
    tensor = 6.0 * np.einsum("ac,bd,ab->abcd", np.eye(14), np.eye(14), 1 - np.eye(14))
    return one_block(np.diag([-1.98] * 6 + [-1.665] * 8), Semicircle(V2 * np.eye(14), 3.0), Interaction(tensor), W)
