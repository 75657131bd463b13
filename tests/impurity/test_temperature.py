"""Finite temperature, responses and the density matrix."""

from dataclasses import replace

import numpy as np
import pytest
from cases import DELTA, PAPER_BATH, S_Z, anderson, deviation, flat_band, reference_rows, rough
from dense import Dense, kanamori_tensor
from pytest import approx
from shells import f_spin_orbit, slater

from triqs_vca.bath import Poles, Semicircle
from triqs_vca.compat import c, c_dag, n
from triqs_vca.impurity import Impurity, Interaction, Options, entropy, solve, susceptibility

ROWS = reference_rows("anderson_fine.json")
RNG = np.random.default_rng(1)

DISCRETE = {  # levels, bath, orbitals
    "atom": (np.diag([-0.7, -0.7]), Poles.none(2), 1),
    "atom with spin-orbit coupling": (
        np.kron([[1, 0], [0, -1]], [[0, 0.2j], [-0.2j, 0]]) - 2 * np.eye(4),
        Poles.none(4),
        2,
    ),
    "dimer": (np.diag([-0.8, -0.6]), Poles([0.1, 0.1], 0.4 * np.eye(2)), 1),
    "three sites": (-np.eye(2), Poles([-0.5, 0.4] * 2, np.kron(np.eye(2), [0.3, 0.2])), 1),
    "Hund": (np.diag([-2.2, -2.0] * 2), Poles([0.1, -0.2] * 2, 0.3 * np.eye(4)), 2),
    "equivalent orbitals": (np.diag([-1.7] * 4), Poles([0.2] * 4, 0.4 * np.eye(4)), 2),
    "spin-mixing": (-2 * np.eye(4), Poles(RNG.normal(size=4), RNG.normal(size=(4, 4, 2)) @ [0.3, 0.2j]), 2),
}


def operators(annihilators, orbitals):
    """Return the same pair, which is not Hermitian and has terms of two and four factors, from any annihilators."""
    (up, up_dag), (down, down_dag), product = annihilators[0], annihilators[orbitals], annihilators[-1]
    n_up, n_down = product(up_dag, up), product(down_dag, down)
    return product(up_dag, down) + 0.5 * n_up, 1j * product(down_dag, up) + product(n_up, n_down) - n_down


@pytest.mark.parametrize("beta", [1, 10, 100, np.inf])
@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_bath_equals_dense_diagonalisation(name, beta):
    levels, bath, orbitals = DISCRETE[name]
    size, z = 2 * orbitals, 1j * np.pi / min(beta, 50) * np.array([1, 3, 21])
    dense = Dense(
        np.block([[levels, bath.amplitudes], [bath.amplitudes.conj().T, np.diag(bath.energies)]]),
        kanamori_tensor(orbitals, 2.0, 0.3),
    )
    A, B = operators([(c("a", k), c_dag("a", k)) for k in range(size)] + [lambda x, y: x * y], orbitals)
    a, b = operators([(op, op.T) for op in dense.c[:size]] + [lambda x, y: x @ y], orbitals)
    problem = Impurity(levels, {"a": bath}, Interaction.kanamori(orbitals, 2.0, 0.3), temperature=1 / beta)
    solution = solve(problem, measure_O_tau=(A, B))
    G = [[dense.correlation(dense.c[i], dense.c[j].T, z, beta, 1) for j in range(size)] for i in range(size)]
    assert solution.engine == "exact" and solution.temperature == 1 / beta
    assert np.abs(solution.G(z)["a"] - np.transpose(G, (2, 0, 1))).max() < 1e-6
    assert solution.chi(2 * z) == approx(-dense.correlation(a, b, 2 * z, beta, -1), abs=1e-6)
    _, p, vectors = dense.thermal(beta)
    for ours, theirs in ((A, a), (B, b), (A * B, a @ b)):
        assert solution.mean(ours) == approx(np.einsum("k,ik,ik", p, vectors.conj(), theirs @ vectors), abs=1e-6)
    if np.isfinite(beta):
        bath_alone = np.logaddexp(0, -beta * bath.energies).sum()
        assert solution.grand_potential == approx(dense.energy + (np.log(p.max()) + bath_alone) / beta, abs=1e-7)
        tau, weights = np.polynomial.legendre.leggauss(200)
        static = beta / 2 * weights @ dense.in_time(a, b, beta * (tau + 1) / 2, beta) - beta * solution.mean(
            A
        ) * solution.mean(B)
        assert solution.chi(0)[0] == approx(static, abs=1e-6 * beta)


@pytest.mark.parametrize(("level", "options"), [(-2.0, Options()), (-33.0, Options(n_bath=0))])
def test_f_atom_is_the_boltzmann_sum(level, options):
    beta, levels, z = 10, np.tile(level + 0.05 * np.arange(7), 2), 1j * np.pi / 10
    W = np.triu(np.kron([[0, 1], [1, 0]], 5.5 + np.eye(7)) + np.kron(np.eye(2), np.full((7, 7), 5.0)), 1)
    interaction = Interaction(2 * np.einsum("ab,ac,bd->abcd", W, np.eye(14), np.eye(14)))
    solution = solve(Impurity(np.diag(levels), {"f": Poles.none(14)}, interaction, temperature=1 / beta), options)
    bits = np.arange(2**14)[:, None] >> np.arange(14) & 1
    E = bits @ levels + np.einsum("ki,ij,kj->k", bits, W, bits)
    p = np.exp(-beta * (E - E.min()))
    exact = np.sum((p[::2] + p[1::2]) / (z - E[1::2] + E[::2])) / p.sum()
    assert solution.G(z)["f"][0, 0, 0] == approx(exact, rel=1e-6)


@pytest.mark.validation
def test_f_atom_with_slater_terms_and_spin_orbit_coupling_obeys_hunds_rules():
    """Two electrons have J = 4, with nine states."""
    problem = Impurity(
        0.09 * f_spin_orbit() - 7 * np.eye(14), {"f": Poles.none(14)}, slater((6.0, 8.34, 5.57, 4.12), False)
    )
    warm, ground = solve(replace(problem, temperature=0.01)), solve(problem)
    assert warm.grand_potential == approx(ground.grand_potential - 0.01 * np.log(9), abs=1e-7)
    assert deviation(warm.G([0.1j, 3j])["f"], ground.G([0.1j, 3j])["f"]) < 1e-5


@pytest.mark.parametrize("row", [row for row in ROWS if row["T"]], ids=lambda row: f"U={row['U']},T={row['T']}")
def test_one_orbital_agrees_with_the_fine_reference(row):
    solution, z = anderson(row["U"], row["eps_f"], T=row["T"]), 1j * np.array(row["w"])
    error = deviation(
        solution.G(z)["up"].ravel(),
        1 / (z - row["eps_f"] - PAPER_BATH(z).ravel() - np.array(row["sigma_up"]) @ [1, 1j]),
    )
    assert error < 0.012 and error / 2 < solution.error_estimate < 0.02
    assert solution.double_occupancy[0] == approx(row["double_occupancy"], abs=2e-4)
    assert solution._susceptibility.in_time(np.array(row["tau"]), 1 / row["T"]) == approx(row["szsz"], rel=0.015)


@pytest.mark.parametrize(
    "row", [row for row in ROWS if "chi_zz" in row], ids=lambda row: f"U={row['U']},eps={row['eps_f']}"
)
def test_spin_susceptibility_at_zero_temperature_agrees_with_the_fine_reference(row):
    chi = anderson(row["U"], row["eps_f"], -row["B"]).chi(1j * np.array(row["nu"]))
    assert chi == approx(row["chi_zz"], abs=0.015 * row["chi_zz"][0])


def test_low_temperature_meets_the_ground_state():
    cold, ground, z = anderson(2.0, -0.2, T=1e-6), anderson(2.0, -0.2), 1j * np.pi * np.geomspace(1e-6, 10, 20)
    assert deviation(cold.G(z)["up"], ground.G(z)["up"]) < 0.005
    assert cold.Z["up"] == approx(ground.Z["up"], rel=0.015)
    assert cold.grand_potential == approx(ground.grand_potential, abs=1e-5)


@pytest.mark.parametrize(("T", "states"), [(10.0, 4), (1e-3, 2), (1e-9, 1)])
def test_entropy_of_a_kondo_impurity(T, states):
    problem = Impurity.anderson(0.1, -0.05, Semicircle(0.002, 1), temperature=T)
    assert entropy(problem, Options(effort=0.5)) == approx(np.log(states), abs=0.01)


def test_susceptibility_in_a_field_equals_the_response_and_has_a_curie_term():
    warm = Impurity.anderson(1.2, -0.6, PAPER_BATH, temperature=0.025)
    assert susceptibility(warm) == approx(2 * anderson(1.2, -0.6, T=0.025).chi(0)[0], rel=0.005)
    assert solve(Impurity.anderson(2, -1, Poles.none(1)), measure_O_tau=(S_Z, S_Z)).chi(0)[0] == np.inf


def test_response_of_independent_spins_is_the_bubble():
    solution = solve(Impurity.anderson(0, 0.05, flat_band(1e4, DELTA)), measure_O_tau=(S_Z, S_Z))
    assert 2 * solution.chi(0)[0] == approx(DELTA / np.pi / (0.05**2 + DELTA**2), rel=0.015)


@pytest.mark.parametrize("options", [Options(), pytest.param(Options(n_bath=5), marks=rough)])
def test_means_agree_with_the_solutions_own_numbers(options):
    solution = solve(Impurity.anderson(2, -0.1, PAPER_BATH, B=0.05), options)
    assert solution.mean(n("up", 0)) == approx(solution.occupation["up"][0], abs=1e-8)
    assert solution.mean(n("up", 0) * n("down", 0) + 1) == approx(solution.double_occupancy[0] + 1, abs=1e-8)
    with pytest.raises(ValueError, match="measure_O_tau"):
        solution.chi([1j])


def test_nrg_refuses_five_orbitals_on_a_continuous_bath_with_the_reason():
    problem = Impurity(
        -np.eye(10), {"d": Semicircle(0.3 * np.eye(10), 2)}, Interaction.kanamori(5, 2, 0.3), temperature=0.02
    )
    with pytest.raises(ValueError, match="holds at most 3 orbitals with a continuous bath; got 5"):
        solve(problem, Options(engine="iterative"))


@pytest.mark.filterwarnings("ignore::triqs_vca.VCAWarning")
def test_without_bath_sites_the_self_energy_is_the_thermal_atoms():
    U, eps_f, T, z = 2, -0.7, 0.1, 0.1j * np.pi
    solution = solve(Impurity.anderson(U, eps_f, Semicircle(0.01, 1), temperature=T), Options(n_bath=0, method="cpt"))
    weights = np.exp(-np.array([0, eps_f, eps_f, 2 * eps_f + U]) / T)
    n = weights[2:].sum() / weights.sum()
    assert solution.Sigma(z)["up"].item() == approx(U * n + U**2 * n * (1 - n) / (z - eps_f - U * (1 - n)), rel=1e-5)
