"""Shells of three to seven orbitals at T > 0, against Monte Carlo and the exact engine."""

import warnings
from dataclasses import replace

import calibration
import independent_set
import numpy as np
import pytest
import shells
import warm_set
from cases import deviation, rough
from pytest import approx

from triqs_vca import VCAWarning
from triqs_vca.bath import Poles, Semicircle
from triqs_vca.impurity import Impurity, Interaction, Options, entropy, solve, susceptibility

CASES = warm_set.cases()

TARGETS = {
    "t2g_insulator": 0.01,
    "low_spin_insulator": 0.01,
    "t2g_weak": 0.02,
    "t2g_ligand": 0.02,
    "t2g_half_filled": 0.02,
    "ce_sextet": 0.02,
    "t2g_spin_orbit": 0.02,
    "d2_metal_10": 0.025,
    "adatom": 0.025,
    "f1_20": 0.04,
}
QUICK = ("t2g_insulator", "low_spin_insulator")


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.validation) for name in TARGETS]
)
def test_G_agrees_with_monte_carlo_and_gets_no_warning(name):
    solution = solve(CASES[name].problem)
    _, error = CASES[name].deviations(solution)
    assert solution.engine == "selected" and solution.converged
    assert error < TARGETS[name] and error < 2 * solution.error_estimate


@pytest.mark.validation
@pytest.mark.parametrize("name", ["iron_10", "iron_20"])
def test_warm_iron_agrees_with_monte_carlo(name):
    """Its last correction rests on few terms, so its estimate can exceed 5% and raise a warning."""
    case = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VCAWarning)
        solution = solve(case.problem)
    _, error = case.deviations(solution)
    assert solution.engine == "selected" and solution.converged
    assert error < 0.04 and error < 2 * solution.error_estimate


@pytest.mark.validation
def test_a_cold_and_strongly_hybridized_shell_is_warned_of():
    with pytest.warns(VCAWarning, match="estimated error of G"):
        solution = solve(CASES["iron_40"].problem)
    assert CASES["iron_40"].deviations(solution)[1] < 2 * solution.error_estimate


NEAR_KONDO = {case.model.name: case for case in independent_set.stored(independent_set.NEAR_KONDO)}


@pytest.mark.validation
@pytest.mark.parametrize(
    "name",
    [
        "5 orbitals, 7 electrons, Hubbard bands, beta 40, first",  # A sector holds the Ising moment in both directions.
        "3 orbitals, 3 electrons, Hubbard bands, beta 80",  # The hybridization is strong, but has not yet screened.
    ],
)
def test_a_moment_near_its_kondo_scale_is_within_the_estimate(name):
    verdict = calibration.verdict(NEAR_KONDO[name])
    assert verdict.error < verdict.estimate and not verdict.warned


def spin_three_halves(field, T):
    """Return a half-filled t2g shell in a gap. Its levels are split by `field` between the spins."""
    bath = shells.diagonal(3 * [shells.gapped(0.1, -2, 2, 0.5)])
    levels = {"up": (-7.0 - field / 2) * np.eye(3), "down": (-7.0 + field / 2) * np.eye(3)}
    return Impurity(levels, dict.fromkeys(levels, bath), Interaction.kanamori(3, 4.0, 0.6), temperature=T)


def moment(solution):
    return np.sum(solution.occupation["up"] - solution.occupation["down"]) / 2


@pytest.mark.validation
def test_susceptibility_of_a_warm_shell_is_the_exact_engines():
    bath = Poles(np.full(3, 0.2), 0.4 * np.eye(3))
    levels = dict.fromkeys(("up", "down"), -np.eye(3))
    problem = Impurity(levels, dict.fromkeys(levels, bath), Interaction.kanamori(3, 2.0, 0.3), temperature=0.2)
    by_a_field = susceptibility(problem, Options(engine="exact"))
    assert susceptibility(problem, Options(engine="selected")) == approx(by_a_field, rel=0.02)


def test_a_warm_d_shell_has_no_entropy_and_says_why():
    with pytest.raises(ValueError, match="samples the thermal states"):
        entropy(CASES["iron_40"].problem)


def test_a_moment_in_a_field_follows_brillouin():
    """The bath takes a little of the spin, which the saturated moment measures."""
    share = moment(solve(spin_three_halves(0.02, 1e-3), Options(n_bath=2))) / 1.5
    m = np.arange(-1.5, 2)
    brillouin = share * np.average(m, weights=np.exp(share * 0.02 * m / 0.05))
    assert 0.95 < share < 1
    assert moment(solve(spin_three_halves(0.02, 0.05), Options(n_bath=2))) == approx(brillouin, rel=0.005)


def test_zero_temperature_warns_of_a_moment_that_would_be_nearly_free():
    def at_zero(field):
        return solve(replace(spin_three_halves(field, 0), mesh=shells.matsubara(20, 100)), Options(n_bath=2))

    with pytest.warns(VCAWarning, match="less than 1/beta"):
        assert moment(at_zero(0.03)) > 1.4
    assert not at_zero(0.5).doubts


def test_spectrum_of_a_warm_insulator_holds_the_exact_one_within_its_band():
    """A bath of two narrow bands is nearly the discrete one that the exact engine can solve at this temperature."""
    interaction, levels = Interaction.kanamori(2, 3.0, 0.5), np.diag([-1.2, -1.1])
    discrete = shells.diagonal(2 * [Poles(np.array([-2.0, 2.0]), np.full((1, 2), 0.3))])
    narrow = shells.diagonal(2 * [shells.gapped(0.18, -2, 2, 0.05)])
    problems = [replace(shells.both_spins(levels, bath, interaction), temperature=0.1) for bath in (discrete, narrow)]
    exact = solve(problems[0], Options(engine="exact"))
    with pytest.warns(VCAWarning, match="spectrum is uncertain"):
        solution = solve(problems[1], Options(engine="selected", spectra=True))
    w = np.r_[-np.geomspace(0.3, 6, 40), np.geomspace(0.3, 6, 40)]
    z = w + 0.15j * np.abs(w)
    error = np.abs(solution.G(z)["up"] - exact.G(z)["up"])[:, 0, 0]
    assert np.mean(error < solution.G_error(z)["up"][:, 0, 0].real) > 0.9
    assert np.median(error / np.abs(exact.G(z)["up"][:, 0, 0])) < 0.05


@rough
@pytest.mark.validation
def test_a_loop_keeps_its_states_and_so_moves_smoothly():
    def metal(V2):
        problem = shells.both_spins(-1.0 * np.eye(3), Semicircle(V2 * np.eye(3), 1.5), Interaction.kanamori(3, 2, 0.3))
        return replace(problem, temperature=0.05)

    options, z = Options(effort=0.15, n_bath=3), 1j * shells.matsubara(20, 10)
    solutions = [solve(metal(0.4), options)]
    for V2 in (0.4005, 0.401):
        solutions.append(solve(metal(V2), options, previous=solutions[-1]))
    first, second, third = (solution.G(z)["up"] for solution in solutions)
    assert deviation(2 * second - first, third) < 1e-4 < deviation(first, third)


@pytest.mark.validation
def test_a_fermi_liquid_far_below_its_scale_joins_the_ground_state():
    """The cluster's levels near zero must not add their own entropy, of T ln 2 each, or their thermal filling."""
    problem, z = shells.kanamori_metal(-1.0), 1j * shells.matsubara(400, 300)
    warm, cold = solve(replace(problem, temperature=1 / 400)), solve(problem)
    assert warm.temperature == 1 / 400 and deviation(warm.G(z)["up"], cold.G(z)["up"]) < cold.error_estimate
    assert warm.grand_potential == approx(cold.grand_potential, abs=1e-3)
    assert warm.occupation["up"] == approx(cold.occupation["up"], abs=5e-4)
