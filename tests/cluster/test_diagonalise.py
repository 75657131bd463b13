import numba
import numpy as np
import pytest
from cases import deviation, reference_rows
from dense import Dense, antisymmetrised, kanamori_tensor
from pytest import approx

from triqs_vca.cluster import Reference, compiled, diagonalise, log_bytes_needed
from triqs_vca.cluster.operators import Hamiltonian
from triqs_vca.poles import Poles
from triqs_vca.symmetry import find_symmetries, half_filled_hartree

Z = np.array([1e-4j, 0.01j, 1j, 0.3 + 0.05j])
RNG = np.random.default_rng(0)
ONE, TWO, THREE = (kanamori_tensor(orbitals, 2.0, 0.3) for orbitals in (1, 2, 3))


def reference(levels, bath, interaction):
    probe = levels + half_filled_hartree(interaction) + bath(np.array([0.1j, 1j]))
    return Reference(levels, bath, interaction, tuple(find_symmetries(probe, interaction, np.full(2, 1e-10))))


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


@pytest.mark.parametrize("name", SYSTEMS)
def test_cluster_equals_dense_diagonalisation(name):
    system = reference(*SYSTEMS[name])
    cluster, dense = diagonalise(system, depth=300), Dense(system.one_body, system.interaction)
    inverse = Z[:, None, None] * np.eye(system.size) - system.levels - system.bath(Z) - cluster.self_energy(Z)
    assert cluster.degeneracy == len(dense.ground)
    assert cluster.energy == approx(dense.energy, abs=1e-12)
    assert deviation(np.linalg.inv(inverse), dense.G(Z)) < 1e-7


@pytest.mark.parametrize("row", reference_rows("paper_method.json")["cluster"], ids=lambda row: f"L={row['L']}")
def test_paper_cluster_agrees_with_other_codes(row):
    system, z = uniform_chain(row["L"]), np.array([0.01j, 1j])
    cluster = diagonalise(system)
    g = 1 / (z + 0.4 - (system.bath(z) + cluster.self_energy(z))[:, 0, 0])
    assert cluster.energy == approx(row["energy"], abs=1e-7)
    assert g.imag == approx([row["im_g_at_0p01"], row["im_g_at_1"]], abs=1e-7)


def test_following_the_wrong_sector_is_noticed():
    half_filled, emptied = uniform_chain(4), uniform_chain(4, eps_f=3.0)
    followed = diagonalise(emptied, nearby=diagonalise(half_filled), search=False)
    assert followed.energy == approx(Dense(emptied.one_body, emptied.interaction).energy, abs=1e-12)


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
def test_threads_do_not_change_a_digit(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    system = uniform_chain(6, eps_f=-0.2)
    serial = diagonalise(system)
    monkeypatch.setattr(compiled, "_THREADED_SIZE", 0)
    assert Hamiltonian(system).tables((3, 3)).threads > 1
    assert np.array_equal(diagonalise(system).self_energy(Z), serial.self_energy(Z))


def test_kanamori_keeps_up_times_down_blocks_and_its_orbital_parities():
    basis = Hamiltonian(reference(-3 * np.eye(6), copies([-1, 0, 1], [0.3, 0.1, 0.3], 6), THREE)).basis
    space = basis.space(basis.charges.sector(np.full(6, 2)))
    assert sorted(basis.rows.impurity_modes) in ([0, 1, 2], [3, 4, 5])
    assert space.dimension == approx(924**2 / 4, rel=0.01)


def test_memory_estimate_counts_the_largest_sector():
    assert np.exp(log_bytes_needed(uniform_chain(2), np.full(2, 13))) == approx(6 * 8 * 3432**2, rel=0.05)
