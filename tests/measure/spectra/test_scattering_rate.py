"""The scattering rate -Im Sigma, its error band, and the warning for a Sigma_w without one."""

import warnings
from functools import cache

import numpy as np
import pytest
import real_axis
import scattering
from cases import PAPER_BATH, filled_solver, hubbard, points, star
from pytest import approx
from scattering import BAND, SPECTRA, coefficients, ward_coefficient

from triqs_vca import VCAWarning
from triqs_vca.bath import Density, Semicircle
from triqs_vca.compat import HDFArchive
from triqs_vca.impurity import Impurity, Options, solve
from triqs_vca.measure.spectra.fermi_level import continued_to_zero, rates_at, without_thermal_ripples

NODES = 1e-4 * np.sinh(np.linspace(-10, 10, 401))


@cache
def doped(temperature):
    return solve(Impurity.anderson(1.5, -0.3, BAND, temperature=temperature), SPECTRA)


@cache
def doped_coefficient():
    return ward_coefficient(1.5, -0.3, BAND)


@pytest.mark.parametrize(
    ("temperature", "w"),
    [
        (1e-4, np.linspace(-2e-3, 2e-3, 41)),
        pytest.param(0.0, np.geomspace(1e-5, 1e-2, 20), marks=pytest.mark.validation),
    ],
)
def test_a_doped_fermi_liquid_has_the_rate_of_wards_identity(temperature, w):
    found, error = coefficients(doped(temperature), w)
    assert found == approx(doped_coefficient(), rel=0.1)
    assert np.all(np.abs(found - doped_coefficient()) < error + 0.02 * found)  # The identity's own error is 2%.
    assert np.all(error < 0.2 * found)


@pytest.mark.validation
def test_the_bath_of_a_doped_mott_insulator_gives_that_rate_too():
    model = scattering.lattice("doped Bethe metal")
    found, _ = coefficients(solve(Impurity.anderson(*model, temperature=1e-4), SPECTRA), np.linspace(-1e-3, 1e-3, 21))
    assert found == approx(ward_coefficient(*model), rel=0.1)


@pytest.mark.validation
@pytest.mark.parametrize("effort", [1, 1.5])
def test_hubbard_bands_far_below_the_kondo_scale_are_those_of_the_ground_state(effort):
    case = real_axis.RAYS["one_orbital"]
    problem = Impurity.anderson(case["U"], case["level"], Semicircle(case["V2"], case["D"]), temperature=1e-3)
    assert real_axis.error_on_the_ray(solve(problem, Options(spectra=True, effort=effort)), case) < 0.05


def test_above_the_kondo_scale_the_rate_is_not_made_a_fermi_liquids():
    solution = solve(Impurity.anderson(2.0, -1.0, PAPER_BATH, temperature=0.003), Options(spectra=True, effort=0.4))
    rate = -solution.Sigma(np.array([0, 3 * np.pi * 0.003]) + 1e-12j)["up"].ravel().imag
    assert 1 < rate[1] / rate[0] < 4  # It rises as a logarithm. A Fermi liquid's would rise tenfold.


def test_the_thermal_filter_keeps_a_parabola_that_is_no_fermi_liquid_and_removes_a_ripple():
    T, w = 1e-3, np.linspace(-3e-3, 3e-3, 13)
    parabola = Density(NODES, (NODES**2 + 3 * (np.pi * T) ** 2) * np.exp(-((NODES / 0.3) ** 2)))
    rippled = Density(NODES, parabola.rho.ravel() * (1 + 0.2 * np.cos(1.8 * NODES / T) * (np.abs(NODES) < 10 * T)))
    assert rates_at(without_thermal_ripples(parabola, T), w) == approx(rates_at(parabola, w), rel=2e-3)
    assert rates_at(without_thermal_ripples(rippled, T), w) == approx(rates_at(parabola, w), rel=0.03)


def test_the_thermal_filter_leaves_the_narrow_peak_of_a_free_moment():
    peak = Density(NODES, 1 / (NODES**2 + 3e-4**2))
    assert without_thermal_ripples(peak, 1e-3).rho == approx(peak.rho)


@pytest.mark.parametrize("power", [0.0, 0.5, 1.0, 2.0])
def test_only_a_quadratic_rate_is_continued_to_zero(power):
    law = np.abs(NODES) ** power
    cut_off = Density(NODES, np.where(np.abs(NODES) > 2e-3, law, 0))
    expected = law if power == 2 else cut_off.rho.ravel()
    assert continued_to_zero(cut_off, 5e-3).rho.ravel() == approx(expected)


@pytest.mark.filterwarnings("ignore::triqs_vca.VCAWarning")
def test_a_bath_too_short_for_the_rate_shows_that_in_the_band():
    T, w = 1e-3, np.array([0.0])
    short = solve(Impurity.anderson(1.5, -0.3, BAND, temperature=T), Options(spectra=True, n_bath=3, engine="exact"))
    found, error = coefficients(short, w)
    assert np.abs(found - doped_coefficient()) < error
    assert short.Sigma_error(1e-12j)["up"] >= short.rate_error(0)["up"]


def test_sigmas_band_holds_second_order_theory_and_is_narrow():
    U, z = 0.05, np.array([-1.5, -0.3, 0.02, 0.1, 0.6, 2.0]) + 0.05j
    solution = solve(Impurity.anderson(U, -U / 2, Semicircle(0.25, 1), temperature=0.02), SPECTRA)
    # Sigma - U/2 = -i U^2 integral dt exp(izt) 2 Re g(t)^3, with g(t) = integral de A(e) (1 - f(e)) exp(-iet).
    e, t = np.linspace(-1, 1, 2001), np.arange(0.01, 200, 0.02)
    empty = 2 / np.pi * np.sqrt(1 - e**2) / (1 + np.exp(-e / 0.02)) * (e[1] - e[0])
    g = np.array([np.exp(-1j * time * e) @ empty for time in t])
    second_order = -1j * U**2 * 0.02 * np.exp(1j * np.outer(z, t)) @ (2 * (g**3).real)
    error = solution.Sigma_error(z)["up"].ravel()
    assert np.all(np.abs(solution.Sigma(z)["up"].ravel() - U / 2 - second_order) < 2 * error)
    assert np.all((error < 0.1 * np.abs(second_order))[np.abs(z) < 1])


def test_the_errors_need_spectra_and_real_frequencies():
    with pytest.raises(ValueError, match="spectra=True"):
        solve(Impurity.anderson(0.5, -0.25, BAND)).Sigma_error(1j)
    with pytest.raises(ValueError, match="real frequencies"):
        doped(1e-4).rate_error([0.1j])


def reloaded(solver, path):
    with HDFArchive(str(path), "w") as archive:
        archive["S"] = solver
    with HDFArchive(str(path), "r") as archive:
        return archive["S"]


def test_sigma_w_warns_of_its_poles_unless_it_is_a_rate(tmp_path):
    solver = filled_solver(-0.25, PAPER_BATH, 50)
    assert not solver.Sigma_w["up"].data.any()
    solver.solve(hubbard(0.5), thermal=True, verbosity=0)
    assert solver.Sigma_w_error is None
    for each in (reloaded(solver, tmp_path / "poles.h5"), solver):
        with pytest.warns(VCAWarning, match="no scattering rate") as caught:
            assert each.Sigma_w is each.Sigma_w
        assert [warning.filename for warning in caught] == [__file__]

    solver.solve(hubbard(0.5), thermal=True, spectra=True, effort=0.3, verbosity=0)
    loaded = reloaded(solver, tmp_path / "smooth.h5")
    band = solver.solution.Sigma_error(points(solver.Sigma_w).real + 1e-12j)["up"]
    assert loaded.Sigma_w_error["up"].data == approx(band) and solver.Sigma_w_error["up"].data == approx(band)
    assert loaded.solution.rate_error(0)["up"] == solver.solution.rate_error(0)["up"] > 0


def test_the_poles_of_a_discrete_bath_are_physical():
    solver = filled_solver(-0.6, star([0.2], [0.5]), 10.0, n_iw=100)
    solver.solve(hubbard(1.5), verbosity=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert solver.Sigma_w["up"].data.imag.min() < 0
