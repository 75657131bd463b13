"""Comparisons with CT-HYB: the verdict, and the noise that is estimated from the data."""

from dataclasses import replace
from functools import cache
from importlib.util import find_spec

import numpy as np
import pytest
from cases import REFERENCE, SPINS, filled_solver, hubbard, star
from pytest import approx

from triqs_vca import VCASolver
from triqs_vca.compat import SemiCircular, inverse, iOmega_n, n
from triqs_vca.finished import compare, from_cthyb, read
from triqs_vca.finished.measured_green import MeasuredGreen

pytestmark = pytest.mark.filterwarnings("ignore:.*noisy")
needs_cthyb = pytest.mark.skipif(not find_spec("triqs_cthyb"), reason="needs CT-HYB")


@cache
def loop():
    (calculation,) = read(REFERENCE / "cthyb_finished_loop.h5")
    return calculation


@cache
def dimer():
    solver = filled_solver(-0.6, star([0.2], [0.5]), 10.0, n_iw=100, n_tau=2001, n_l=40)
    solver.solve(hubbard(1.5), thermal=True, verbosity=0)
    return solver


def of_dimer(function, name):
    """Return the dimer's problem, with this function as another solver's result."""
    return replace(compare(dimer(), dimer()).calculation, green=MeasuredGreen.of(function, name, 100))


def test_a_stored_run_agrees_and_another_U_does_not():
    comparison = compare(loop(), from_cthyb(loop(), verbosity=0))
    assert comparison.agree and "The two solvers agree" in str(comparison)
    assert comparison.solver.solution.temperature == approx(1 / 30)
    other = compare(loop(), from_cthyb(loop(), h_int=hubbard(3.0), verbosity=0))
    assert not other.agree and "DISAGREE" in str(other)


def test_stated_error_bars_tell_a_tenth_of_U():
    for U, agree in ((0.8, True), (0.88, False)):
        (calculation,) = read(REFERENCE / "cthyb_siam_symmetric.h5", U=U)
        comparison = compare(calculation, from_cthyb(calculation, verbosity=0))
        assert comparison.agree == agree
        # At half filling CT-HYB has n = 1/2, whatever this solver is given.
        assert float(str(comparison).splitlines()[1].split()[1]) == approx(0.5, abs=0.002)


@pytest.mark.parametrize("name", ["G_tau", "G_l", "G_iw"])
def test_each_form_of_an_exact_G_is_transformed_exactly(name):
    comparison = compare(of_dimer(getattr(dimer(), name), name), dimer())
    assert comparison.agree and comparison.worst.size < 1e-5


@pytest.mark.parametrize("at_the_ends", [False, True])
def test_noise_of_a_histogram_is_recovered(at_the_ends):
    """Noise at the ends of the interval is shared by neighbouring frequencies, and shows as no scatter between them."""
    rng = np.random.default_rng(1)
    tau = np.linspace(0, 10, 2001)
    deviation = 0.02 * (np.exp(-np.minimum(tau, 10 - tau) / 0.2) if at_the_ends else np.ones_like(tau))
    G_tau = dimer().G_tau.copy()
    for _, block in G_tau:
        block.data[:, 0, 0] += deviation * rng.normal(size=len(tau))
    calculation = of_dimer(G_tau, "G_tau")
    expected = np.linalg.norm(deviation) * (tau[1] - tau[0]) / np.sqrt(2)
    assert calculation.green.noise("up").scatter[0] == approx(expected, rel=0.35)
    assert compare(calculation, dimer()).agree


def test_equivalent_orbitals_show_a_drift_that_one_function_cannot():
    G_iw = dimer().G_iw.copy()
    for (_, block), factor in zip(G_iw, (1.02, 0.98)):
        block.data[:] *= factor
    assert compare(of_dimer(G_iw, "G_iw"), dimer()).first.their_error == approx(0.02 * np.sqrt(2), rel=0.3)


def test_a_filtered_G_that_disagrees_says_that_its_noise_is_unknown():
    G_iw = dimer().G_iw.copy()
    for _, block in G_iw:
        block.data[:] *= 1.02
    assert "shows no noise" in str(compare(of_dimer(G_iw, "G_iw"), dimer()))


def test_an_element_that_cthyb_cannot_measure_is_named():
    levels, bath = np.array([[-0.5, 0.2], [0.2, -0.5]]), star([0.2, 0.2], 0.5 * np.eye(2))
    solver = filled_solver(levels, bath, 10.0, [("up", 2)], n_iw=100)
    solver.solve(n("up", 0) * n("up", 1), thermal=True, verbosity=0)
    exact = compare(solver, solver)
    G_iw = solver.G_iw.copy()
    G_iw["up"].data[:] *= np.eye(2)
    diagonal = compare(replace(exact.calculation, green=MeasuredGreen.of(G_iw, "G_iw", 100)), solver)
    assert not diagonal.agree and "cannot measure" in str(diagonal) and "cannot measure" not in str(exact)


def test_what_cannot_be_compared_is_refused():
    with pytest.raises(ValueError, match=r"different problems.*beta = 30.*beta = 10"):
        compare(loop(), dimer())
    with pytest.raises(ValueError, match="has been solved"):
        compare(loop(), VCASolver(30, SPINS))
    with pytest.raises(ValueError, match="nothing to compare with"):
        compare(replace(loop(), green=None))
    with pytest.raises(TypeError, match=r"read\(file\).*got a str"):
        from_cthyb("run.h5")


def live_cthyb(delta_interface):
    import triqs_cthyb
    from triqs.gf import Fourier

    S = triqs_cthyb.Solver(beta=5.0, gf_struct=SPINS, n_iw=100, n_tau=1001, delta_interface=delta_interface)
    levels = {"h_loc0": -0.3 * n("up", 0) - 0.5 * n("down", 0)} if delta_interface else {}
    for (name, Delta), level in zip(S.G_iw.copy(), (-0.3, -0.5)):
        Delta << 0.25 * SemiCircular(1.0)
        if delta_interface:
            S.Delta_tau[name] << Fourier(Delta)
        else:
            S.G0_iw[name] << inverse(iOmega_n - level - Delta)
    with pytest.raises(ValueError, match="Call its solve"):
        from_cthyb(S)
    S.solve(h_int=hubbard(1.5), n_cycles=20_000, length_cycle=20, n_warmup_cycles=200, verbosity=0, **levels)
    return S


@needs_cthyb
@pytest.mark.parametrize("delta_interface", [False, True])
def test_a_live_cthyb_solver(delta_interface):
    S = live_cthyb(delta_interface)
    solver = from_cthyb(S, verbosity=0, n_w=11)
    assert np.ravel(solver.Delta_infty) == approx([-0.3, -0.5], abs=1e-4) and len(solver.G_w["up"].data) == 11
    comparison = compare(S, solver)
    assert comparison.agree and comparison.first.size < 0.02
