"""Whole solves and DMFT loops with two to five orbitals. examples/benchmarks/d_shell.py has the long ones."""

import d_shell
import lattices
import numpy as np
import pytest
import shells
from cases import deviation, rough
from pytest import approx

from triqs_vca import VCAWarning
from triqs_vca.bath import Semicircle
from triqs_vca.impurity import Interaction, Options, solve
from triqs_vca.numerics.linalg import damping

Z = 1j * shells.W


@pytest.mark.validation
@pytest.mark.parametrize("name", ["hund_3orb", "d_shell"])
def test_the_default_agrees_with_cthyb(name):
    (problem, G, bars), known_Z = d_shell.cthyb_problem(name), d_shell.CTHYB[name][-1]
    solution = solve(problem)
    ours = np.einsum("zaa->za", solution.G(1j * problem.baths["up"].w)["up"])
    assert (solution.engine, solution.n_bath, solution.converged) == ("selected", 5, True)
    # Monte Carlo's temperature shows at the first frequency.
    # The known Z is from another selected CI, as uncertain as ours.
    assert np.all((np.abs(ours - G) < min(solution.error_estimate, 0.01) * np.abs(G) + 2 * bars)[1:])
    assert np.all(np.abs(solution.Z["up"] / known_Z - 1) < np.sqrt(2) * solution.Z_error["up"])


@pytest.mark.validation
def test_a_slater_shell_keeps_its_cubic_symmetry_and_is_causal():
    solution = solve(shells.nickel_oxide(), Options(n_bath=2, engine="selected"))
    Sigma = solution.Sigma(np.r_[Z, np.linspace(-20, 20, 201) + 0.05j])["up"]
    assert solution.converged and 2 * solution.occupation["up"] == approx([2, 2, 2, 1, 1], abs=0.05)
    assert deviation(Sigma, Sigma[:, shells.cubic(0, 3), shells.cubic(0, 3)][:, :, None] * np.eye(5)) < 1e-12
    assert np.linalg.eigvalsh(damping(Sigma)).min() > -1e-10


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore::triqs_vca.VCAWarning")  # The first iterations have a moment in a metallic bath.
def test_two_bands_reach_the_same_mott_insulator_from_the_metal_and_from_the_atom():
    options = Options(effort=0.1, engine="selected", n_bath=3)
    metal, atom = (lattices.bethe_bands(2, 1.0, start, iterations=10, options=options) for start in ("metal", "atom"))
    for loop in (metal, atom):
        assert loop.changes[-1] < 3e-4 and loop.solution.converged and not loop.solution.doubts
        assert loop.solution.occupation["up"] == approx([0.5] * 2, abs=1e-3) and abs(loop.G[0, 0, 0].imag) < 0.05
    assert deviation(metal.G, atom.G) < 1e-3


def test_more_sites_than_a_determinant_holds_are_refused():
    with pytest.raises(ValueError, match=r"more spin-orbitals than engine='selected'.*n_bath=11"):
        solve(shells.iron(), Options(n_bath=12))


def two_bands(baths, U, J, mu):
    return shells.both_spins(-mu * np.eye(2), shells.diagonal(baths), Interaction.kanamori(2, U, J), shells.W)


@pytest.mark.validation
def test_two_orbitals_get_a_long_bath_where_short_ones_fit_poorly_whatever_was_solved_before():
    bands = [Semicircle(0.25, 1)] * 2
    heavy = solve(two_bands(bands, 3, 0.5, 2.4))
    assert heavy.engine == "iterative" and heavy.error_estimate < 0.02 and heavy.Z_error["up"].max() < 0.02
    fresh, after = (solve(two_bands(bands, 1.5, 0.2, 0.8), previous=previous) for previous in (None, heavy))
    assert fresh.engine == after.engine == "selected" and after.Z["up"] == approx(fresh.Z["up"], rel=1e-6)


@pytest.mark.parametrize("engine", ["selected", "iterative"])
def test_a_band_that_scatters_on_a_free_moment_has_no_converged_Z(engine):
    problem = two_bands([shells.gapped(0.06, -0.8, 0.8, 0.5), Semicircle(0.25, 1)], 1.3, 0.05, 1.825)
    with pytest.warns(VCAWarning, match="Z has not converged.*free moment"):
        solve(problem, Options(engine=engine, effort=0.2))


@rough
@pytest.mark.validation
def test_the_estimates_of_an_f_shell_hold_against_monte_carlo():
    solution, of_G, of_Z = d_shell.f_shell_errors(d_shell.F_SHELLS[1], Options(effort=0.3))
    assert of_G < solution.error_estimate < 3 * of_G
    assert np.all(np.abs(of_Z) < solution.Z_error["ud"][[0, -1]] + 0.02)  # Monte Carlo's Z is uncertain by 2%.


def test_equal_filling_comes_near_the_G_at_which_the_exact_engine_is_stationary():
    problem = two_bands([Semicircle(0.25, 1)] * 2, 3, 0.2, 1.0)
    searched = solve(problem, Options(engine="exact", n_bath=3, vary=["eps_f"]))
    ours, unshifted = (solve(problem, Options(engine="selected", n_bath=3, method=m)) for m in ("omega", "cpt"))
    assert deviation(ours.G(Z)["up"], searched.G(Z)["up"]) < deviation(unshifted.G(Z)["up"], searched.G(Z)["up"]) / 4
    again = solve(problem, Options(engine="selected", n_bath=3), previous=ours)
    assert deviation(again.G(Z)["up"], ours.G(Z)["up"]) < min(ours.error_estimate / 10, 2e-3)


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore::triqs_vca.VCAWarning")  # On the way, the Kondo scale falls out of reach.
def test_a_crystal_field_picks_the_same_orbital_all_the_way_into_the_mott_insulator():
    w, levels = shells.matsubara(50, 400), np.diag([-2.0, -1.9])
    G, solution = Semicircle(np.eye(2), 1)(1j * w), None
    for _ in range(8):
        problem = shells.both_spins(levels, lambda _, G=G: G / 4, Interaction.kanamori(2, 6, 0.8), w)
        solution = solve(problem, Options(engine="selected", n_bath=3, effort=0.1), previous=solution)
        G = 0.3 * G + 0.7 * solution.G(1j * w)["up"]
        assert solution.occupation["up"][0] > solution.occupation["up"][1]
    assert solution.occupation["up"] == approx([0.5, 0], abs=0.01)
