import numpy as np
import pytest
from cases import (
    DELTA,
    GAPPED,
    PAPER_BATH,
    S_Z,
    TWO_BANDS,
    anderson,
    chain,
    deviation,
    flat_band,
    matsubara,
    reference_rows,
    rough,
)
from exact_results import bethe_ansatz
from pytest import approx
from scipy.integrate import trapezoid

from triqs_vca import VCAWarning
from triqs_vca.bath import Matsubara, Poles, Semicircle, Sum
from triqs_vca.impurity import Impurity, Interaction, Options, kondo_peak, self_energy_moments, solve

COLD = [row for row in reference_rows("anderson_fine.json") if not row["T"]]
WIDE = 1j * np.geomspace(1e-8, 1e5, 40)


def mass(solution):
    return 1 / solution.Z["up"][0]


def sampled(U, eps_f, bath, beta, count=1025):
    w = matsubara(beta, count)
    return Impurity.anderson(U, eps_f, Matsubara(w, bath(1j * w)))


@pytest.mark.parametrize("row", COLD, ids=lambda row: f"U={row['U']},eps={row['eps_f']},B={row['B']}")
def test_default_agrees_with_the_fine_reference_and_knows_its_error(row):
    solution = anderson(row["U"], row["eps_f"], -row["B"])
    z, Sigma = 1j * np.array(row["w"]), np.array(row["sigma_up"]) @ [1, 1j]
    error = deviation(
        solution.G(z)["up"].ravel(), 1 / (z - row["eps_f"] + row["B"] / 2 - PAPER_BATH(z).ravel() - Sigma)
    )
    assert solution.converged and solution.engine == "iterative" and solution.reference == "fit"
    assert error < {0.8: 0.005, 3.2: 0.015}.get(row["U"], 0.01) and error / 2 < solution.error_estimate < 0.02
    assert solution.occupation["up"][0] + solution.occupation["down"][0] == approx(row["n"], abs=5e-4)
    assert solution.double_occupancy[0] == approx(row["double_occupancy"], abs=2e-4)
    if "mass" in row:
        miss = abs(mass(solution) / row["mass"] - 1)
        assert miss < 0.015 and miss / 2 < solution.Z_error["up"][0] < 0.02


@pytest.mark.validation
@pytest.mark.parametrize("U", [0.2, 0.8, 2.0, 5.0])
def test_wide_band_has_the_bethe_ansatz_mass_susceptibility_and_width(U):
    solution = solve(Impurity.anderson(U, -U / 2, flat_band(1e5, DELTA)), measure_O_tau=(S_Z, S_Z))
    exact_mass, exact_chi = bethe_ansatz(U, DELTA)
    miss = abs(mass(solution) / exact_mass - 1)
    assert miss < 0.01 and miss / 2 < solution.Z_error["up"][0] < 0.02
    assert 2 * solution.chi(0)[0] == approx(exact_chi, rel=0.01)
    assert kondo_peak(solution).width == approx(2 * DELTA / exact_mass, rel=0.15)


def test_kondo_scale_of_cthybs_guide_example_is_resolved():
    """Haldane's scale is 2e-11 in a wide band. This band ends below U/2, which lowers it by a factor of order one."""
    solution = solve(sampled(4.0, -2.0, flat_band(1, 0.02 * np.pi), beta=50))
    assert 1e-12 < 0.02 * np.pi / mass(solution) < 2e-11 and solution.Z_error["up"][0] < 0.02
    assert solution.G([1e-16j])["up"].item() == approx(-1j / (0.02 * np.pi), rel=1e-3)


@rough
@pytest.mark.validation
@pytest.mark.parametrize(
    ("U", "eps_f", "bath", "B"), [(2, -1, PAPER_BATH, 0), (1.5, -0.5, TWO_BANDS, 0.02), (2, -0.7, GAPPED, 0)]
)
def test_iterative_engine_agrees_with_the_exact_one_on_a_short_bath(U, eps_f, bath, B):
    problem, z = Impurity.anderson(U, eps_f, bath, B), 1j * np.geomspace(1e-5, 100, 40)
    exact, iterative = (solve(problem, Options(n_bath=9, engine=name)) for name in ("exact", "iterative"))
    assert (exact.engine, iterative.engine) == ("exact", "iterative")
    assert deviation(iterative.G(z)["up"], exact.G(z)["up"]) < 0.005


@rough
@pytest.mark.parametrize(
    "options",
    [Options(n_bath=n) for n in (1, 3, 5, 7)] + [chain(L, method=m) for L in (4, 10) for m in ("cpt", "omega")][:3],
)
@pytest.mark.parametrize(("U", "eps_f"), [(0.8, -0.4), (2.0, -0.2)])
def test_errors_of_a_short_bath_are_estimated_and_a_poor_Z_is_flagged(U, eps_f, options):
    solution, truth = solve(Impurity.anderson(U, eps_f, PAPER_BATH), options), anderson(U, eps_f)
    miss = abs(solution.Z["up"][0] / truth.Z["up"][0] - 1)
    assert solution.error_estimate > deviation(solution.G(WIDE)["up"], truth.G(WIDE)["up"]) / 2
    assert solution.Z_error["up"][0] > miss / 3 and (miss < 0.25 or solution.doubts)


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
    with pytest.warns(VCAWarning, match="less than 1/beta"):
        solution = solve(Impurity.anderson(2, -1, Matsubara(w, GAPPED(1j * w)), B=1e-5))
    assert solution.occupation["up"][0] < 0.1


def test_negative_U_is_positive_U_with_charge_for_spin():
    attractive, repulsive = (solve(Impurity.anderson(U, -U / 2, PAPER_BATH), Options(n_bath=7)) for U in (-0.8, 0.8))
    assert deviation(attractive.G(WIDE)["up"], repulsive.G(WIDE)["up"]) < 1e-6
    assert attractive.double_occupancy[0] == approx(0.5 - repulsive.double_occupancy[0], abs=1e-6)
    assert mass(anderson(-0.8, 0.4)) == approx(8.262, rel=0.015)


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


@pytest.mark.validation
@pytest.mark.parametrize("seed", range(3))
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


@rough
def test_iterative_engine_keeps_the_low_poles_of_a_uniform_chain():
    """Eight sites are truncated, but hardly. A longer chain, whose scales do not separate, needs more states."""
    problem, z = Impurity.anderson(0.8, -0.4, PAPER_BATH), 1j * np.geomspace(1e-4, 10, 20)
    ours, exact = (solve(problem, chain(8, method="cpt", engine=engine)) for engine in ("iterative", "exact"))
    assert deviation(ours.G(z)["up"], exact.G(z)["up"]) < 0.005 and mass(ours) == approx(mass(exact), rel=0.005)
