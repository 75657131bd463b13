"""Small reference systems for the engines' tests."""

import numpy as np
from dense import antisymmetrised, kanamori_tensor

from triqs_vca.engines import Reference
from triqs_vca.model.atom import Atom
from triqs_vca.model.symmetry import find_symmetries, half_filled_hartree
from triqs_vca.numerics.poles import Poles

Z = np.array([1e-4j, 0.01j, 1j, 0.3 + 0.05j])
RNG = np.random.default_rng(0)
ONE, TWO, THREE = (kanamori_tensor(orbitals, 2.0, 0.3) for orbitals in (1, 2, 3))


def reference(levels, bath, interaction):
    probe = levels + half_filled_hartree(interaction) + bath(np.array([0.1j, 1j]))
    return Reference(Atom(levels, interaction, tuple(find_symmetries(probe, interaction, np.full(2, 1e-10)))), bath)


def copies(energies, couplings, count):
    return Poles(np.tile(np.array(energies, float), count), np.kron(np.eye(count), np.atleast_2d(couplings)))


def uniform_chain(L, eps_f=-0.4, V=0.3162278):
    k = np.arange(1, L) * np.pi / L
    bath = copies(2 * np.cos(k), V * np.sqrt(2 / L) * np.sin(k), 2)
    return reference(eps_f * np.eye(2), bath, kanamori_tensor(1, 0.8, 0))


def random_interaction(size):
    tensor = antisymmetrised(RNG.normal(size=(size,) * 4) + 1j * RNG.normal(size=(size,) * 4))
    return (tensor + tensor.transpose(2, 3, 0, 1).conj()) / 8


SYSTEMS = {
    "singlet": (-np.eye(2), copies([-1, 0, 1], [0.3, 0.1, 0.3], 2), ONE),
    "doublet": (-np.eye(2), copies([-1, -0.01, 0.01, 1], [0.3, 0.03, 0.03, 0.3], 2), ONE),
    "field": (np.diag([-0.5, -0.6]), copies([-1, -0.01, 0.02], [0.3, 0.03, 0.03], 2), ONE),
    "pairs": (np.eye(2), copies([-1, 1], [0.3, 0.3], 2), -ONE),
    "two fillings": (np.zeros((2, 2)), Poles.none(2), ONE),
    "Hund quartet": (-3 * np.eye(6), Poles.none(6), THREE),
    "t2g nonet": (-1.8 * np.eye(6), Poles.none(6), THREE),
    "Kanamori": (-2 * np.eye(4), copies([0.1], [0.3], 4), TWO),
    "off-diagonal": (
        np.kron(np.eye(2), [[-1, 0.2], [0.2, -1.5]]), copies(RNG.normal(size=2), RNG.normal(size=(2, 2)) / 3, 2), TWO
    ),
    "spin-mixing": (-np.eye(4), Poles(RNG.normal(size=4), RNG.normal(size=(4, 4, 2)) @ [0.3, 0.2j]), TWO),
    "any two-body": (-np.eye(4), copies([0.2], [0.4], 4), random_interaction(4)),
}  # fmt: skip
