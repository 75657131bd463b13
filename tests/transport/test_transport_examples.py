"""The examples of transport give the numbers that they should."""

import numpy as np
import pytest
from pytest import approx
from test_examples import run  # noqa: F401  A fixture.

pytestmark = pytest.mark.validation


def test_hot_doped_hubbard_model_is_a_bad_metal(run):  # noqa: F811
    example = run("resistivity")
    assert 2 * example.solution.occupation["up"][0] == approx(example.FILLING, abs=example.TOLERANCE)
    assert example.rho[0] > 1
    assert example.sigma[0] == approx(1 / example.rho[0], rel=1e-3)


def test_cold_dot_is_a_perfect_channel_in_its_valley(run):  # noqa: F811
    example = run("dot_conductance")
    # Nozieres's 2 (1 - (pi T / width)^2), with the width 4 T_K / pi of the Bethe ansatz.
    T_K = np.sqrt(example.U / 2) * np.exp(-np.pi * example.U / 8 + np.pi / (2 * example.U))
    assert 2 - example.G[0] == approx(2 * (np.pi**2 * example.T / (4 * T_K)) ** 2, rel=0.1)
    assert example.S[0] == approx(0, abs=1e-3)
    assert example.G[1] < 0.5 and example.S[1] < 0


def test_bias_splits_the_kondo_peak(run):  # noqa: F811
    example = run("kondo_under_bias")
    at_zero, at_the_leads_mu = np.interp([0, 1.5], example.w, example.A)
    assert at_the_leads_mu > at_zero
    assert 0 < example.dI_dV[0] < 1
