"""Input that leaves G open or amplifies its error: the estimate must say so, or the result must be right."""

import warnings

import closed_forms
import numpy as np
import pytest
from cases import deviation, flat_band, matsubara, star
from pytest import approx
from scipy.special import ellipk

from triqs_vca import VCAWarning
from triqs_vca.bath import BCS, Density, Matsubara, Poles, Semicircle, Sum
from triqs_vca.bath.input.axes import from_real_axis
from triqs_vca.bath.input.samples import represent
from triqs_vca.impurity import Impurity, Interaction, Options, solve

EMPTY_BAND = ["semicircle", 0.05, 0.5, 0.505]
Z = 1j * matsubara(2000, 40)


def sampled(bath, beta, decimals=30):
    w = matsubara(beta, 1025)
    return Matsubara(w, bath(1j * w).round(decimals))


def recognised(samples):
    thin = samples.thinned()
    return represent(thin.w, thin.values, thin.noise)[1]


def one_bound_electron(U, **options):
    """Return a solution for two orbitals and its error. Below U = 0.636 a second electron binds."""
    baths = dict.fromkeys(("up", "down"), Semicircle(0.05 * np.eye(2), 0.5, 0.505))
    problem = Impurity(-0.15 * np.eye(4), baths, Interaction.kanamori(2, U, 0.049), mesh=Z.imag)
    solution = solve(problem, Options(**options))
    exact = closed_forms.one_bound_electron([EMPTY_BAND], -0.15, 2, U, 0.049, Z)
    return solution, deviation(solution.G(Z)["up"][:, 0, 0], exact)


@pytest.mark.parametrize("U", [0.64, 0.652, 0.75])
def test_a_pole_near_zero_in_a_gap_is_right_to_two_percent(U):
    solution, error = one_bound_electron(U)
    assert error < min(0.02, solution.error_estimate)


def test_with_few_sites_that_pole_gets_a_warning_and_a_remedy():
    with pytest.warns(VCAWarning, match=r"in-gap level.*n_bath=3 is too few"):
        solution, error = one_bound_electron(0.652, n_bath=3)
    assert 0.05 < error < solution.error_estimate


@pytest.mark.parametrize(
    "bath", [Semicircle(1e-3, 0.01), flat_band(0.01, 0.15), flat_band(0.002, 0.3), flat_band(0.03, 0.1)]
)
def test_a_band_that_a_few_poles_fit_is_not_taken_as_exact(bath):
    z = 1j * matsubara(40, 20)
    truth = solve(Impurity.anderson(1, -0.5, bath))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VCAWarning)
        solution = solve(Impurity.anderson(1, -0.5, sampled(bath, 40)))
    assert deviation(solution.G(z)["up"], truth.G(z)["up"]) < solution.error_estimate + truth.error_estimate


def test_at_the_meshs_own_temperature_those_poles_are_exact():
    bath, z = flat_band(1, 0.1), 1j * matsubara(0.5, 10)
    baths = {"up": sampled(bath, 0.5), "down": Poles.none(1)}
    solution = solve(Impurity({"up": -0.3, "down": -0.3}, baths, Interaction.kanamori(1, 1), temperature=2))
    exact = closed_forms.falicov_kimball(lambda z: bath(z)[:, 0, 0], -0.3, 1, 0.5, z)
    assert solution.G(z)["up"].ravel() == approx(exact, rel=1e-7)


@pytest.mark.parametrize("decimals", [30, 12, 9])
def test_a_rounded_table_of_a_discrete_matrix_bath_is_recognised(decimals):
    random = np.random.default_rng(0)
    bath = star([-0.9, -0.5, -0.2, 0.1, 0.4, 1.0], random.normal(size=(3, 6, 2)) @ [0.2, 0.2j])
    found = recognised(sampled(bath, 60, decimals))
    assert isinstance(found, Poles) and found.energies == approx(bath.energies, abs=1e-6)


def test_a_van_hove_peak_below_the_mesh_counts_in_the_error_of_G():
    x = np.geomspace(1e-8, 1, 150)
    x = np.r_[-x[::-1], x]
    bath, z = Density(x, 0.06 / np.pi**2 * ellipk(1 - np.maximum(x * x, 1e-15))), 1j * matsubara(40, 20)
    with pytest.warns(VCAWarning, match="Raise beta"):
        solution = solve(Impurity.anderson(1, -0.5, sampled(bath, 40)))
    error = deviation(solution.G(z)["up"], solve(Impurity.anderson(1, -0.5, bath)).G(z)["up"])
    assert error < solution.error_estimate < 3 * error


@pytest.mark.parametrize(("energy", "V"), [(0.0125, 0.028), (-0.3012, 0.05), (1.7531, 0.2)])
def test_a_level_between_the_points_of_a_real_grid_is_reported(energy, V):
    w, bands = np.linspace(-5, 5, 2001), [Semicircle(0.1, 1), Semicircle(0.05, 0.4, -2)]
    assert not from_real_axis(w, Sum(bands)(w + 1e-9j), "Delta_w")[2]
    (doubt,) = from_real_axis(w, Sum([*bands, star([energy], [V])])(w + 1e-9j), "Delta_w")[2]
    assert "bound level" in doubt


def test_a_real_grid_may_have_its_peak_at_zero():
    w = np.linspace(-5, 5, 2001)
    values = closed_forms.hybridization([["square lattice", 0.05, 1, 0]], w + 0.002j)
    exact = closed_forms.hybridization([["square lattice", 0.05, 1, 0]], np.array([0.102j]))
    assert from_real_axis(w, values, "Delta_w")[1](np.array([0.1j])).ravel() == approx(exact, rel=0.01)


def test_a_huge_gap_gives_the_superconducting_atomic_limit():
    """The lead then only adds the pair potential Gamma. The first correction is of the order Gamma / gap."""
    solution = solve(Impurity.anderson(0.5, -0.15, BCS.lead(0.3, 1e3, D=1e7), superconducting=True))
    assert solution.occupation["up"][0] == approx((1 - 0.1 / np.hypot(0.1, 0.3)) / 2, abs=2 * 0.3 / 1e3)
