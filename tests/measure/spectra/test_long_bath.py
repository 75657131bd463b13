"""The real axis with `spectra=True`."""

from functools import cache

import numpy as np
import pytest
from cases import DELTA, GAPPED, PAPER_BATH, S_Z, anderson, deviation, reference_rows
from exact_results import second_order_damping
from pytest import approx
from scipy.integrate import trapezoid

from triqs_vca.bath import Semicircle
from triqs_vca.impurity import Impurity, Options, solve

SPECTRA, QUICK = Options(spectra=True), Options(spectra=True, effort=0.2)
HALF = np.geomspace(1e-7, 50, 1500)
W = np.r_[-HALF[::-1], HALF]


@cache
def symmetric(U):
    return solve(Impurity.anderson(U, -U / 2, PAPER_BATH), SPECTRA, measure_O_tau=(S_Z, S_Z))


@pytest.mark.validation
@pytest.mark.parametrize(
    "row", [row for row in reference_rows("anderson_fine.json") if "ray" in row], ids=lambda row: row["U"]
)
def test_G_just_above_the_real_axis_agrees_with_the_fine_reference(row):
    z, Sigma = (np.array(row[key]) @ [1, 1j] for key in ("ray", "ray_sigma"))
    solution, imaginary = symmetric(row["U"]), 1j * np.array(row["w"])
    assert deviation(solution.G(z)["up"].ravel(), 1 / (z - row["eps_f"] - PAPER_BATH(z).ravel() - Sigma)) < 0.03
    assert deviation(solution.G(imaginary)["up"], anderson(row["U"], row["eps_f"], 0).G(imaginary)["up"]) < 0.005


def test_spectrum_has_three_peaks_weight_one_and_friedels_height():
    rho = -symmetric(2.0).G(W + 1e-14j)["up"].ravel().imag / np.pi
    peaks = (rho[1:-1] > np.maximum(rho[:-2], rho[2:]) * (1 + 1e-6)) & (rho[1:-1] > 0.01)
    assert rho.min() > -1e-12 and trapezoid(rho, W) == approx(1, abs=2e-3)
    assert np.count_nonzero(np.abs(W[1:-1][peaks]) > 1e-5) == 2 and rho[len(HALF)] == approx(
        1 / (np.pi * DELTA), rel=1e-3
    )


def test_weak_coupling_is_second_order_perturbation_theory():
    bath, w = Semicircle(0.25, 1), np.geomspace(0.01, 1, 60)
    Sigma = solve(Impurity.anderson(0.05, -0.025, bath), SPECTRA).Sigma(w + 1e-12j)["up"].ravel()
    assert -Sigma.imag == approx(second_order_damping(0.05, bath, w, 1), rel=0.1)


def test_korringa_shiba_relation():
    solution, w = symmetric(2.0), np.geomspace(2e-6, 6e-6, 5)
    assert solution.chi(w + 1e-14j).imag / w == approx(2 * np.pi * solution.chi(0)[0].real ** 2, rel=0.1)


@pytest.mark.validation
def test_insulator_keeps_its_gap_and_the_pole_in_it():
    solution = solve(Impurity.anderson(2, -0.8, GAPPED), QUICK)
    rho = -solution.G(np.linspace(-0.1, 0.1, 40) + 1e-9j)["up"].ravel().imag / np.pi
    assert np.abs(rho).max() < 1e-5 and solution.Z["up"][0] < 0.05


def test_spectrum_at_a_temperature_is_damped_at_the_fermi_level():
    solution = solve(Impurity.anderson(1.2, -0.6, PAPER_BATH, temperature=0.025), Options(spectra=True, effort=0.5))
    rho, z = -solution.G(W + 1e-12j)["up"].ravel().imag / np.pi, 1j * np.pi * 0.025 * np.array([1, 3, 9])
    assert trapezoid(rho, W) == approx(1, abs=2e-3) and 0.05 < np.pi * DELTA * rho[len(HALF)] < 0.4
    assert deviation(solution.G(z)["up"], anderson(1.2, -0.6, T=0.025).G(z)["up"]) < 0.005
