"""A given number of sites for one orbital, against the long bath."""

import numpy as np
import pytest
from cases import PAPER_BATH, anderson, chain, deviation, matsubara, rough

from triqs_vca import VCAWarning
from triqs_vca.bath import Matsubara, Semicircle
from triqs_vca.engines.exact.engine import ExactEngine
from triqs_vca.impurity import Impurity, Options, solve

W = matsubara(100, 300)
Z = 1j * W[:20]


def sampled(U, eps_f, bath=PAPER_BATH):
    return Impurity.anderson(U, eps_f, Matsubara(W, bath(1j * W)))


def test_a_kondo_scale_far_below_the_mesh_leaves_the_moment_free():
    """With a level at zero that screens it too early, G is 17% off."""
    with pytest.warns(VCAWarning, match="The Kondo scale lies below"):
        short = solve(sampled(5, -1.8), Options(n_bath=5))
    assert deviation(short.G(Z)["up"], solve(sampled(5, -1.8)).G(Z)["up"]) < 0.1


@rough
def test_a_shift_that_spoils_the_fit_shows_in_the_estimate():
    shifted = solve(sampled(0.8, -0.3), Options(n_bath=5, method="cpt", shifts={"V": -0.05}))
    assert shifted.error_estimate > deviation(shifted.G(Z)["up"], anderson(0.8, -0.3).G(Z)["up"]) / 2


@rough
@pytest.mark.parametrize("n_bath", [5, 7])
def test_the_estimate_holds_at_half_filling(n_bath):
    short = solve(sampled(1.2, -0.6), Options(n_bath=n_bath))
    assert deviation(short.G(Z)["up"], anderson(1.2, -0.6).G(Z)["up"]) < short.error_estimate


@rough
@pytest.mark.parametrize(("U", "eps_f"), [(0.5, -1.4), (3, 0.5)])
def test_shifts_far_from_zero_are_followed_from_half_filling(U, eps_f):
    assert solve(Impurity.anderson(U, eps_f, PAPER_BATH), chain(2)).converged


@pytest.mark.validation
def test_a_loop_solves_once_in_each_late_iteration_and_ends_where_a_new_solver_does(monkeypatch):
    calls, engine = [], ExactEngine
    monkeypatch.setattr(engine, "solve", lambda *job, real=engine.solve: calls.append(job) or real(*job))
    G, solution = Semicircle(1, 1)(1j * W), None
    for _ in range(40):
        calls.clear()
        problem = Impurity.anderson(2, -0.6, Matsubara(W, G / 4))
        solution = solve(problem, Options(n_bath=5), previous=solution)
        before, G = G, solution.G(1j * W)["up"]
    assert len(calls) == 2 and np.abs(G - before).max() < 2e-5  # The second is for dSigma/dU.
    assert deviation(solve(problem, Options(n_bath=5)).G(1j * W)["up"], G) < solution.error_estimate / 20
