import numpy as np
import pytest
from cases import GAPPED, TWO_BANDS, deviation, flat_band, matsubara, random_unitary, rough
from dense import Dense, kanamori_tensor
from pytest import approx

from triqs_vca import VCAWarning
from triqs_vca.bath import Matsubara, Poles, Semicircle, Sum
from triqs_vca.impurity import Impurity, Interaction, Options, solve

W = matsubara(40, 400)
Z = 1j * W[:20]
KANAMORI = Interaction.kanamori(2, 2.0, 0.3)


def samples(bath):
    return Matsubara(W, bath(1j * W))


def diagonal(*baths):
    return Sum([bath.transformed(np.eye(len(baths))[:, [k]]) for k, bath in enumerate(baths)])


def both_spins(levels, bath, interaction=KANAMORI):
    return Impurity({"up": levels, "down": levels}, {"up": samples(bath), "down": samples(bath)}, interaction)


@pytest.mark.parametrize("kind", ["real", "off-diagonal", "complex", "spin-mixing", "rank one"])
def test_discrete_baths_equal_dense_diagonalisation(kind):
    rng = np.random.default_rng(3)
    couplings = rng.normal(size=(2, 2, 2)) @ [0.4, 0.3j * (kind == "complex")]
    couplings = {"real": np.diag([0.4, 0.3]), "rank one": np.outer([0.6, 0.8], [0.3, 0.4])}.get(kind, couplings)
    bath = Poles(np.tile([-0.6, 0.4], 2), np.kron(np.eye(2), couplings))
    levels = np.diag([-2.0, -1.7, -2.0, -1.7])
    if kind == "spin-mixing":
        bath = Poles(rng.normal(size=4), rng.normal(size=(4, 4, 2)) @ [0.3, 0.2j])
    solution = solve(Impurity({"ud": levels}, {"ud": samples(bath)}, KANAMORI))
    dense = Dense(
        np.block([[levels, bath.amplitudes], [bath.amplitudes.conj().T, np.diag(bath.energies)]]),
        kanamori_tensor(2, 2.0, 0.3),
    )
    z = np.r_[Z, 0.4 + 0.1j]
    assert np.abs(solution.G(z)["ud"] - dense.G(z)).max() < 1e-7
    assert solution.double_occupancy == approx([dense.pair(0, 2), dense.pair(1, 3)], abs=1e-7)
    assert solution.cluster_energy == approx(dense.energy, abs=1e-8)


MIXED = Sum([diagonal(Semicircle(0.3, 1.5), Semicircle(0.2, 1, 0.3)), Semicircle(np.full((2, 2), 0.05), 1, -0.4)])


@pytest.mark.validation
@pytest.mark.parametrize(
    ("levels", "bath"),
    [
        (np.diag([-1.0, -0.8]), diagonal(Semicircle(0.3, 1.5), TWO_BANDS)),
        (-np.eye(2), Semicircle(0.3 * np.eye(2), 1.5)),
        (np.array([[-1.0, 0.1], [0.1, -0.8]]), MIXED),
    ],
    ids=["diagonal", "degenerate", "irreducible"],
)
@pytest.mark.parametrize("engine", ["exact", "selected"])
def test_G_rotates_with_the_orbitals(levels, bath, engine):
    R = random_unitary(np.random.default_rng(4), 2)
    full = np.kron(np.eye(2), R)
    U = np.einsum("ai,bj,ijkl,ck,dl->abcd", full, full, KANAMORI.U, full.conj(), full.conj())
    options = Options(engine=engine, n_bath=3)
    plain = solve(both_spins(levels, bath), options)
    turned = solve(both_spins(R @ levels @ R.conj().T, bath.transformed(R), Interaction(U)), options)
    assert deviation(turned.G(Z)["up"], R @ plain.G(Z)["up"] @ R.conj().T) < 1e-4


@rough
def test_orbitals_that_do_not_interact_are_separate_problems():
    U, options = np.zeros((4,) * 4), Options(n_bath=5)
    U[0, 2, 0, 2], U[1, 3, 1, 3] = 2 * 1.0, 2 * 2.5
    baths, levels = (Semicircle(0.1, 2), TWO_BANDS), (-0.5, -0.6)
    joint = solve(both_spins(np.diag(levels), diagonal(*baths), Interaction(U)), options)
    for k, strength in enumerate((1.0, 2.5)):
        single = solve(Impurity.anderson(strength, levels[k], samples(baths[k])), options)
        assert deviation(joint.G(Z)["up"][:, k, k], single.G(Z)["up"].ravel()) < 1e-6
        assert joint.double_occupancy[k] == approx(single.double_occupancy[0], abs=1e-6)


@pytest.mark.validation
def test_su4_occupation_agrees_with_nrg():
    bath = flat_band(1, 0.1)
    solution = solve(both_spins(-0.4 * np.eye(2), diagonal(bath, bath), Interaction.kanamori(2, 1.0)))
    assert 2 * solution.occupation["up"] == approx(0.4853, abs=0.01)
    assert deviation(solution.Sigma(Z)["up"][:, 0, 0], solution.Sigma(Z)["down"][:, 1, 1]) < 1e-14


@pytest.mark.validation
def test_a_band_that_scatters_on_a_free_moment_has_no_reliable_Z():
    """Hund's coupling to a localised orbital makes a singular Fermi liquid, whose mass grows without end."""
    bath = diagonal(Semicircle(0.25, 1), Sum([Semicircle(0.005, 0.5, centre) for centre in (-2, 2)]))
    with pytest.warns(VCAWarning, match="estimated error"):
        solution = solve(both_spins(-2.2 * np.eye(2), bath, Interaction.kanamori(2, 2.0, 0.3)))
    assert solution.Z_error["up"][0] > 0.2


def test_an_empty_orbital_without_a_bath_changes_nothing():
    density = Interaction.kanamori(2, 1.5)
    pair = solve(both_spins(np.diag([-0.5, 3.0]), diagonal(TWO_BANDS, Poles.none(1)), density), Options(n_bath=5))
    single = solve(Impurity.anderson(1.5, -0.5, TWO_BANDS), Options(n_bath=5))
    assert pair.occupation["up"][1] == approx(0, abs=1e-8)
    assert deviation(pair.G(Z)["up"][:, 0, 0], single.G(Z)["up"].ravel()) < single.error_estimate
    assert (
        deviation(pair.G(Z)["up"][:, 0, 0], solve(Impurity.anderson(1.5, -0.5, TWO_BANDS)).G(Z)["up"].ravel()) < 0.015
    )


def test_hunds_triplet_in_a_gap_is_averaged():
    solution = solve(both_spins(-2.25 * np.eye(2), diagonal(GAPPED, GAPPED)))
    assert solution.occupation["up"] == approx([0.5, 0.5]) and not solution.Z["up"].any()


def test_kramers_doublet_in_a_gap_is_averaged():
    """Spin-orbit coupling and a real off-diagonal bath: no basis separates the two spins."""
    sigma_y, sigma_x, sigma_z = np.array([[0, -1j], [1j, 0]]), np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    coupling = np.kron(sigma_z, sigma_y), np.kron(sigma_x, sigma_y)
    levels = -0.9 * np.eye(4) + 0.1 * coupling[0] + 0.15 * np.kron(np.eye(2), sigma_z)
    weights = [
        np.eye(4) + 0.3 * part
        for part in (coupling[0], coupling[1], np.kron(np.eye(2), sigma_x), np.kron(np.eye(2), sigma_z))
    ]
    bath = Sum([Semicircle(0.02 * weight, 0.4, centre) for weight, centre in zip(weights, (-1.2, -0.9, 0.9, 1.3))])
    solution = solve(
        Impurity({"ud": levels}, {"ud": samples(bath)}, Interaction.kanamori(2, 3.0, 0.3)), Options(n_bath=2)
    )
    assert solution.occupation["ud"].sum() == approx(1, abs=0.1)
    assert solution.occupation["ud"][:2] == approx(solution.occupation["ud"][2:], abs=1e-6)


def test_sigma_between_blocks_warns():
    hopping = Interaction(Interaction.kanamori(1, 1.0).U, one_body=np.array([[0, 0.1], [0.1, 0]]))
    with pytest.warns(VCAWarning, match="between different blocks"):
        solution = solve(Impurity(-0.5 * np.eye(2), dict.fromkeys("ab", Semicircle(0.1, 2)), hopping))
    along_z = solve(Impurity.anderson(1.0, -0.5, Semicircle(0.1, 2), B=0.2)).G(Z)
    assert deviation(solution.G(Z)["a"], (along_z["up"] + along_z["down"]) / 2) < 1e-6


@pytest.mark.validation
def test_rank_one_bath_gets_all_the_sites_and_too_few_are_flagged():
    problem = both_spins(np.diag([-1, -0.7]), Semicircle(np.full((2, 2), 0.3), 2))
    default = solve(problem)
    with pytest.warns(VCAWarning, match="Raise (it|n_bath)"):
        small = solve(problem, Options(n_bath=3))
    assert default.n_bath >= 7
    truth = solve(problem, Options(engine="exact", n_bath=7)).G(Z)["up"]
    assert deviation(default.G(Z)["up"], truth) < 0.015  # Seven sites themselves hold to about 1%.
    assert 1 / 3 < small.error_estimate / deviation(small.G(Z)["up"], truth) < 3


@pytest.mark.filterwarnings("ignore:The estimated error")
def test_spin_orbit_coupling_keeps_the_cubic_symmetry():
    L = -1j * np.array([np.cross(axis, np.eye(3)) for axis in np.eye(3)])
    S = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
    LS = sum(np.kron(s, l) for s, l in zip(S, L))
    bath = {"ud": samples(Semicircle(0.25 * np.eye(6) + 0.02 * LS, 1))}
    G = solve(Impurity(0.2 * LS - np.eye(6), bath, Interaction.kanamori(3, 2, 0.3)), Options(n_bath=1)).G(Z)["ud"]
    assert np.abs(G @ LS - LS @ G).max() < 1e-6 and np.abs(G - G[:, :1, :1])[:, range(6), range(6)].max() < 1e-6
