import numpy as np
import pytest
from cases import DELTA, GAPPED, PAPER_BATH, TWO_BANDS, anderson, chain, deviation, flat_band, matsubara, reference_rows
from pytest import approx
from scipy.integrate import trapezoid

from triqs_vca import VCAWarning
from triqs_vca.bath import Matsubara, Poles, Semicircle, Sum
from triqs_vca.impurity import Impurity, Interaction, Options, self_energy_moments, solve

NRG = reference_rows("nrg_anderson.json")
WIDE = 1j * np.geomspace(1e-8, 1e5, 40)


def mass(solution):
    return 1 / solution.Z["up"][0]


def sampled(U, eps_f, bath, beta, count=1025):
    w = matsubara(beta, count)
    return Impurity.anderson(U, eps_f, Matsubara(w, bath(1j * w)))


@pytest.mark.parametrize("row", NRG, ids=lambda row: f"U={row['U']},eps={row['eps_f']}")
def test_default_agrees_with_nrg(row):
    solution = anderson(row["U"], row["eps_f"])
    assert solution.converged
    assert 2 * solution.occupation["up"][0] == approx(row["n"], abs=0.005)
    assert solution.double_occupancy[0] == approx(row["double_occupancy"], abs=0.003)
    assert mass(solution) == approx(row["mass"], rel=0.06 if row["mass"] < 50 else 0.3)


@pytest.mark.parametrize("row", [row for row in NRG if "w" in row], ids=lambda row: f"U={row['U']}")
def test_error_estimate_is_within_a_factor_of_three(row):
    solution, z = anderson(row["U"], row["eps_f"]), 1j * np.array(row["w"])
    error = deviation(solution.G(z)["up"].ravel(), 1 / (z - PAPER_BATH(z).ravel() - 1j * np.array(row["im_sigma"])))
    assert 1 / 3 < solution.error_estimate / error < 3
    assert error < 0.03 or row["U"] > 0.8


def test_kondo_scale_has_the_right_exponent():
    assert np.log(mass(anderson(2.0, -1.0)) / mass(anderson(1.2, -0.6))) == approx(np.log(758 / 35.9), rel=0.1)


def test_wide_band_has_the_bethe_ansatz_mass():
    assert mass(solve(Impurity.anderson(0.8, -0.4, flat_band(1000, DELTA)))) == approx(7.54, rel=0.06)


@pytest.mark.parametrize("bath", [PAPER_BATH, flat_band(1, DELTA)], ids=["semicircle", "flat"])
def test_beta_only_sets_the_mesh(bath):
    warm, cold = (solve(sampled(1.2, -0.6, bath, beta)) for beta in (50, 2000))
    assert mass(warm) == approx(mass(cold), rel=0.02)


@pytest.mark.parametrize("options", [Options(), chain(4)], ids=["fit", "chain"])
def test_without_interaction_G_is_G0(options):
    z = 1j * matsubara(50, 200)
    solution = solve(sampled(0, -0.3, TWO_BANDS, 50, 200), options)
    assert deviation(solution.G(z)["up"].ravel(), 1 / (z + 0.3 - TWO_BANDS(z).ravel())) < 1e-12
    assert not solution.Sigma(z)["up"].any() and solution.error_estimate == 0


def test_without_a_bath_G_is_the_atoms():
    solution = solve(Impurity.anderson(2, -0.3, Poles.none(1)))
    assert solution.G(WIDE)["up"].ravel() == approx(0.5 / (WIDE + 0.3) + 0.5 / (WIDE - 1.7), rel=1e-10)
    assert (solution.grand_potential, solution.double_occupancy[0]) == approx((-0.3, 0), abs=1e-9)


def test_kondo_peak_is_pinned_at_particle_hole_symmetry():
    assert anderson(2.0, -1.0).G([1e-10j])["up"].item() == approx(-1j / DELTA, rel=1e-5)


def test_sigma_keeps_its_digits_at_both_ends():
    solution = anderson(1.2, -0.6)
    low, high = solution.Sigma([1e-8j, 1e5j])["up"].ravel()
    assert low == approx(0.6 + 1e-8j * (1 - mass(solution)), abs=1e-12)
    assert high.imag == approx(-0.36 / 1e5, rel=1e-8)


def test_moments_obey_their_sum_rule():
    static, first = self_energy_moments(anderson(2.0, -0.2))["up"].ravel().real
    assert first == approx(static * (2.0 - static), rel=1e-10)


def test_gapped_bath_leaves_an_averaged_doublet():
    solution = solve(sampled(2, -1, GAPPED, 100))
    assert solution.Z["up"][0] == 0 and solution.occupation["up"][0] == approx(0.5)


def test_a_trace_of_a_field_on_a_free_moment_warns():
    w = matsubara(100, 200)
    with pytest.warns(VCAWarning, match="fully polarised"):
        solution = solve(Impurity.anderson(2, -1, Matsubara(w, GAPPED(1j * w)), B=1e-5))
    assert solution.occupation["up"][0] < 0.1


def test_negative_U_is_positive_U_with_charge_for_spin():
    attractive = solve(Impurity.anderson(-0.8, 0.4, PAPER_BATH))
    assert deviation(attractive.G(WIDE)["up"], anderson(0.8, -0.4).G(WIDE)["up"]) < 1e-6
    assert attractive.double_occupancy[0] == approx(0.5 - anderson(0.8, -0.4).double_occupancy[0], abs=1e-6)


@pytest.mark.parametrize("eps_f", [3.0, -10.0, -30.0])
def test_empty_and_full_orbitals_converge_to_hartree_fock(eps_f):
    bath, z = Semicircle(0.01, 1), np.array([0.01j, 1j])
    expected = 1 / (z - eps_f - 2 * (eps_f < 0) - bath(z).ravel())
    assert deviation(solve(Impurity.anderson(2, eps_f, bath)).G(z)["up"].ravel(), expected) < 1e-3


@pytest.mark.parametrize("broadening", [0.3, 0.8])
def test_broadening_keeps_the_friedel_height_and_the_weight(broadening):
    solution, half = anderson(2.0, -0.4), np.geomspace(1e-9, 200, 4000)
    w = np.r_[-half[::-1], half]
    rho = -solution.G(w + 1e-13j, broadening=broadening)["up"].ravel().imag / np.pi
    assert rho.min() > -1e-12 and trapezoid(rho, w) == approx(1, abs=2e-3)
    assert rho[len(half)] == approx(-solution.G([1e-12j])["up"].item().imag / np.pi, rel=1e-4)


def test_solution_is_immutable():
    solution = anderson(0.8, -0.4)
    solution.shifts["V"] = 1
    assert solution.shifts["V"] != 1
    with pytest.raises(AttributeError):
        solution.converged = False
    with pytest.raises(ValueError, match="read-only"):
        solution.occupation["up"][0] = 0


def random_problem(seed, unit=1.0, sign=1):
    """Return a random impurity in the given unit of energy, or its particle-hole image."""
    rng = np.random.default_rng(seed)
    bands = [(rng.uniform(0.05, 0.3), rng.uniform(0.5, 2), rng.uniform(-0.7, 0.7)) for _ in range(2)]
    U, eps = rng.uniform(-0.5, 3), rng.uniform(-1.2, 0.2, size=2)
    bath = Sum([Semicircle(V2 * unit**2, D * unit, sign * centre * unit) for V2, D, centre in bands])
    w = matsubara(60 / unit, 300)
    levels = unit * (U * eps if sign > 0 else -U * eps - U)
    baths = dict.fromkeys("ab", Matsubara(w, bath(1j * w)))
    return Impurity(dict(zip("ab", levels)), baths, Interaction.kanamori(1, U * unit))


@pytest.mark.parametrize("seed", range(5))
def test_random_problems_obey_the_general_laws(seed):
    options, z = Options(n_bath=5), 1j * matsubara(60, 20)
    solution = solve(random_problem(seed), options)
    G, off_axis = solution.G(z)["a"], np.r_[WIDE, np.linspace(-6, 6, 201) + 1e-3j]
    assert solution.G(off_axis)["a"].imag.max() < 0 and solution.Sigma(off_axis)["a"].imag.max() <= 0
    assert 1e7j * solution.G([1e7j])["a"].item() == approx(1, abs=1e-6)
    assert np.array_equal(solve(random_problem(seed), options).G(z)["a"], G)
    assert deviation(-solve(random_problem(seed, sign=-1), options).G(z)["a"].conj(), G) < 1e-4
    for unit in (1e-6, 11604.5):
        assert deviation(unit * solve(random_problem(seed, unit), options).G(unit * z)["a"], G) < 1e-5


def test_half_metal_leaves_the_majority_spin_free():
    baths, z = {"up": Semicircle(0.25, 1, 1.5), "down": Semicircle(0.25, 1)}, np.array([0.01j, 1j])
    solution = solve(Impurity({"up": -0.2, "down": -0.8}, baths, Interaction.kanamori(1, 2.0)))
    assert solution.converged
    assert solution.G(z)["down"].ravel() == approx(1 / (z + 0.8 - baths["down"](z).ravel()), rel=1e-8)
