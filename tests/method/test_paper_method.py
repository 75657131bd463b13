import numpy as np
import pytest
from cases import DELTA, PAPER_BATH, chain, reference_rows, rough
from dense import Dense, kanamori_tensor
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq

from triqs_vca import VCAWarning
from triqs_vca.bath import Semicircle
from triqs_vca.impurity import Impurity, grand_potential_grid, solve

pytestmark = rough

ROWS = reference_rows("paper_method.json")
V = np.sqrt(0.1)


def symmetric(U):
    return Impurity.anderson(U, -U / 2, PAPER_BATH)


def mass(solution):
    return 1 / solution.Z["up"][0]


@pytest.mark.parametrize("row", ROWS["symmetric"], ids=lambda row: f"L={row['L']},U={row['U']}")
def test_symmetric_rows(row):
    cpt, omega, sc = (solve(symmetric(row["U"]), chain(row["L"], method=m)) for m in ("cpt", "omega", "sc"))
    assert mass(cpt) == approx(row["cpt_mass"], abs=1e-4)
    assert V + omega.shifts["V"] == approx(row["omega_V"], abs=3e-4)
    assert mass(omega) == approx(row["omega_mass"], rel=2 * 3e-4 / row["omega_V"])
    assert V + sc.shifts["V"] == approx(row["sc_V"], abs=3e-4)


@pytest.mark.parametrize("row", ROWS["asymmetric"], ids=lambda row: f"L={row['L']},eps={row['eps_f']}")
def test_asymmetric_rows(row):
    problem = Impurity.anderson(row["U"], row["eps_f"], PAPER_BATH)
    omega, cpt = solve(problem, chain(row["L"])), solve(problem, chain(row["L"], method="cpt"))
    assert omega.shifts == approx({"eps_f": row["d_eps_f"], "eps_s": row["d_eps_s"]}, abs=3e-4)
    assert 2 * omega.occupation["up"][0] == approx(row["n"], abs=1e-3)
    assert -DELTA * omega.G([1e-9j])["up"].item().imag == approx(row["pi_Delta_rho0"], abs=2e-3)
    assert 2 * cpt.occupation["up"][0] == approx(row["cpt_n"], abs=1e-3)


def test_two_site_closed_forms():
    U, hopping, z = 1.2, 0.07, 1j * np.geomspace(1e-8, 1e5, 27)
    solution = solve(symmetric(U), chain(2, method="cpt", shifts={"V": hopping - V}))
    assert solution.Sigma(z)["up"].ravel().imag == approx((U**2 / 4 / (z - 9 * hopping**2 / z)).imag, rel=1e-8, abs=0)
    assert mass(solution) == approx(1 + (U / hopping) ** 2 / 36)
    assert solution.cluster_energy == approx(-(U + np.sqrt(U**2 + 64 * hopping**2)) / 4, abs=1e-12)


def test_two_site_self_consistency_matches_the_papers_integrals():
    def mismatch(v, U=1.2):
        def integrand(w):
            cluster = 4 * v * (9 * v**2 + w**2) / (36 * v**4 + (U**2 + 40 * v**2) * w**2 + 4 * w**4)
            rest = w * (U**2 + 36 * v**2 + 4 * w**2) * (w + np.sqrt(4 + w**2)) / (9 * v**2 + w**2)
            return cluster - 8 * V / (8 * V**2 + rest)

        return quad(integrand, 0, 1, points=[1e-3, 1e-2, 0.1])[0] + quad(integrand, 1, np.inf)[0]

    assert V + solve(symmetric(1.2), chain(2, method="sc")).shifts["V"] == approx(brentq(mismatch, 0.01, V), abs=1e-5)


def full_determinant(L, U, levels, shifts):
    """The paper's Omega - Omega_env, from the Green's function of all sites."""

    def one_body(eps_f, V=V, t=1.0, eps_s=0.0):
        hopping = np.diag([V] + [t] * (L - 2), 1)
        return np.diag([eps_f] + [eps_s] * (L - 1)) - hopping - hopping.T

    physical = [one_body(eps) for eps in levels]
    primed = [one_body(eps + shifts["eps_f"], V + shifts["V"], 1 + shifts["t"], shifts["eps_s"]) for eps in levels]
    both = np.kron(primed[0], np.diag([1, 0])) + np.kron(primed[1], np.diag([0, 1]))
    dense = Dense(both, kanamori_tensor(1, U, 0))
    w = np.exp(np.arange(-24, 13, 0.25))
    omega = dense.energy
    for spin in (0, 1):
        T = np.tile(physical[spin] - primed[spin] + 0j, (len(w), 1, 1))
        T[:, -1, -1] += 0.5j * (w - np.sqrt(4 + w**2))
        values = np.linalg.slogdet(np.eye(L) - T @ dense.G(1j * w, range(spin, 2 * L, 2)))[1] * w
        omega += np.trace(physical[spin] - primed[spin]) / 2 - 0.25 / np.pi * (
            values.sum() + values[-1] / np.expm1(0.25)
        )
    return omega


@pytest.mark.filterwarnings("ignore:The bath is metallic")
@pytest.mark.parametrize("L", [3, 4])
def test_grand_potential_is_the_full_determinant_up_to_a_constant(L):
    differences = []
    for U, eps_f, B, *x in [
        (0.8, -0.4, 0, 0, 0, 0, 0),
        (0.8, -0.4, 0, -0.15, -0.2, 0, 0),
        (2, -0.3, 0.1, -0.1, 0.1, 0.1, -0.05),
    ]:
        shifts = dict(zip(("V", "t", "eps_f", "eps_s"), x))
        ours = solve(Impurity.anderson(U, eps_f, PAPER_BATH, B), chain(L, method="cpt", shifts=shifts))
        differences.append(ours.grand_potential - full_determinant(L, U, (eps_f + B / 2, eps_f - B / 2), shifts))
    assert np.ptp(differences) < 1e-6


@pytest.mark.parametrize(
    ("problem", "vary"),
    [(symmetric(0.8), ["V", "t"]), (Impurity.anderson(2, -0.4, PAPER_BATH, B=0.02), ["eps_f", "eps_s"])],
)
def test_the_point_found_is_stationary(problem, vary):
    shifts, step = solve(problem, chain(4, vary=vary)).shifts, 1e-4
    omega = grand_potential_grid(problem, {name: shifts[name] + step * np.arange(-1, 2) for name in vary}, chain(4))
    assert np.abs([omega[2, 1] - omega[0, 1], omega[1, 2] - omega[1, 0]]).max() / (2 * step) < 1e-4


def test_a_failed_search_warns_and_returns_the_start():
    problem = Impurity.anderson(2, 0.0, PAPER_BATH)
    with pytest.warns(VCAWarning, match="No self-consistent point.*the cluster as it started"):
        failed = solve(problem, chain(2, method="sc", vary=["eps_f", "eps_s"]))
    assert not failed.converged and failed.shifts == {"eps_f": 0, "eps_s": 0}
    assert failed.G([0.1j])["up"] == approx(solve(problem, chain(2, method="cpt")).G([0.1j])["up"])


@pytest.mark.parametrize("start", [0, (1 - 2e-5) * np.sqrt(0.1)], ids=["over a plateau", "on a level crossing"])
def test_round_off_does_not_decide_whether_a_search_converges(start):
    """The cluster is empty for eps_f eps_s > V^2. Neither there nor at the jump do the two systems' means agree."""
    options = chain(2, method="sc", vary=["eps_f", "eps_s"], shifts={"eps_f": start, "eps_s": start})
    for V2 in 0.1 * (1 + np.array([0, 1e-13])):
        with pytest.warns(VCAWarning) as caught:
            assert not solve(Impurity.anderson(2, 0, Semicircle(V2, 2)), options).converged
        assert "No self-consistent point" in str(caught[0].message)


def test_the_decoupled_impurity_is_not_taken_for_a_solution():
    near_the_maximum = solve(symmetric(0.8), chain(4, shifts={"V": 0.002 - V}))
    assert V + near_the_maximum.shifts["V"] == approx(0.13226, abs=3e-4)


def test_an_odd_chain_in_a_metal_warns_of_its_free_spin():
    with pytest.warns(VCAWarning, match="2-fold degenerate"):
        solution = solve(symmetric(0.8), chain(3, method="cpt"))
    assert solution.Z["up"][0] == 0 and solution.occupation["up"][0] == approx(0.5)


@pytest.mark.parametrize(("U", "eps_f"), [(2.0, 0.4), (0.1, -1.0)])
def test_distant_stationary_points_are_found_on_both_sides(U, eps_f):
    one, mirrored = (solve(Impurity.anderson(U, level, PAPER_BATH), chain(2)) for level in (eps_f, -U - eps_f))
    assert one.occupation["up"] + mirrored.occupation["up"] == approx(1, abs=1e-4)
