"""Retarded interactions in a continuous bath, against CT-SEG, NRG Ljubljana and a single polaron."""

import numpy as np
import pytest
import retarded
import retarded_set
from cases import deviation, flat_band
from scipy.stats import poisson

from triqs_vca.bath import Semicircle
from triqs_vca.compat import HDFArchive, Operator, n
from triqs_vca.ctseg import Solver
from triqs_vca.impurity import Boson, Impurity, Options, solve

CASES = retarded_set.stored()
ONE_ORBITAL = [name for name, case in CASES.items() if case["orbitals"] == 1 and name != "adiabatic"]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.validation)


def test_the_estimate_covers_a_phonon_that_is_far_slower_than_the_temperature():
    case = CASES["adiabatic"]
    solution = solve(retarded_set.problem(case))
    G = solution.G(1j * retarded_set.frequencies(case, 30))["up"][:, 0, 0]
    assert retarded_set.error(case, G) < solution.error_estimate


@pytest.mark.parametrize(
    ("name", "of_G", "of_n"),
    [*((name, 0.01, 0.003) for name in ONE_ORBITAL), slow("t2g_plasmon", 0.02, 0.005), slow("t2g_uneven", 0.02, 0.005)],
)
def test_G_and_n_agree_with_monte_carlo(name, of_G, of_n):
    case = CASES[name]
    solution = solve(retarded_set.problem(case))
    error = retarded_set.error(case, solution.G(1j * retarded_set.frequencies(case, 30))["up"][:, 0, 0])
    assert error < min(of_G, solution.error_estimate)
    assert solution.occupation["up"][0] == pytest.approx(case["n"], abs=of_n)


def test_the_charge_fluctuations_of_the_anderson_holstein_model_are_those_of_nrg_ljubljana():
    """0.2 (n - 1)(b + b+) is the coupling 0.2 n (b + b+) with the level raised by 2 g^2 / w."""
    band = flat_band(D=1, Gamma=np.pi * 0.2**2 / 2)
    solution = solve(Impurity.anderson(0, 0.4, band, temperature=1e-5, bosons=[Boson(0.2, 0.2)]))
    N = n("up", 0) + n("down", 0)
    assert solution.mean(N * N) == pytest.approx(1.877, abs=5e-4)


@pytest.mark.parametrize("temperature", [slow(0), 0.01])
def test_a_single_polaron_has_the_spectrum_of_its_continued_fraction(temperature):
    """An empty band leaves one electron alone with the boson: G_m = 1 / (g0^-1(z - m w) - (m + 1) g^2 G_(m+1))."""
    w, g, level, bath = 1.0, 0.9, 2.0, Semicircle(0.02, 1, 1.2)
    solution = solve(
        Impurity.anderson(5, level, bath, temperature=temperature, bosons=[Boson(w, g)]), Options(spectra=True)
    )
    x = np.linspace(0.3, 6, 200)
    z, from_above = x + 0.15j * x, 0
    for m in range(40, -1, -1):
        exact = 1 / (z - m * w - level - bath(z - m * w)[:, 0, 0] - from_above)
        from_above = m * g**2 * exact
    assert deviation(solution.G(z)["up"][:, 0, 0], exact) < 0.05


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore:The spectrum is uncertain by .* near w = -?0.0")  # Between the Hubbard bands.
@pytest.mark.parametrize(("U", "level", "side"), [(1.0, 1.0, 1.0), (3.0, -1.5, 0.5)], ids=["empty", "half filled"])
def test_satellites_on_a_weak_metal_have_poissons_weights(U, level, side):
    w, g = 1.0, 0.8
    problem = Impurity.anderson(
        U + 2 * g**2, level + g**2, Semicircle(0.002, 6), temperature=0.01, bosons=[Boson(w, g)]
    )
    solution = solve(problem, Options(spectra=True))
    x = np.linspace(-15, 15, 30001)
    A = -solution.G(x + 2e-3j)["up"][:, 0, 0].imag / np.pi
    assert A.sum() * 1e-3 == pytest.approx(1, abs=1e-3)
    for m in range(4):
        centre = abs(level) + m * w
        near = np.abs(x - centre) < w / 2
        assert x[near][A[near].argmax()] == pytest.approx(centre, rel=0.01)
        assert A[near].sum() * 1e-3 / side == pytest.approx(poisson.pmf(m, g**2), abs=0.005)


@pytest.mark.validation
def test_an_extended_dmft_loop_converges_to_a_solution_that_ctseg_confirms():
    """The stored values are from one run of CT-SEG on the loop's converged Delta and D0."""
    S, changes = retarded.extended_dmft()
    assert changes[-1] < 3e-4 and len(changes) < 25
    case = retarded_set.extended_loop()
    assert retarded_set.error(case, S.G_iw["up"].data[S.n_iw :, 0, 0]) < 0.01
    charge = S.O_tau.data[:: (S.n_tau - 1) // 8][:5].real
    assert np.all(np.abs(charge - case["NN"]) < 0.003 + 3 * np.array(case["NN_error"]))


def segment_solver(case):
    """Fill a solver as a CT-SEG script does, but without TRIQS's Fourier transform."""
    blocks, beta = retarded.blocks_of(case), case["beta"]
    S = Solver(gf_struct=[(name, 1) for name in blocks], beta=beta, n_tau=4001, n_tau_bosonic=2001)
    poles = retarded_set.bath(case).discretised()
    exponents = -np.outer(np.linspace(0, beta, 4001), poles.energies) - np.logaddexp(0, -beta * poles.energies)
    for _, block in S.Delta_tau:
        block.data[:, 0, 0] = -np.exp(exponents) @ np.abs(poles.amplitudes[0]) ** 2
    D0 = retarded_set.D0_tau(case, np.linspace(0, beta, 2001))
    for a, b in np.ndindex(D0.shape[1:]):
        S.D0_tau[blocks[a], blocks[b]].data[:, 0, 0] = D0[:, a, b]
    return S


@pytest.mark.parametrize("name", ["phonon_and_plasmon", slow("spin_boson")])
def test_a_ctseg_script_gets_its_results(name, tmp_path):
    case = CASES[name]
    S = segment_solver(case)
    h_int, h_loc0 = retarded.operators(case)
    measurements = dict.fromkeys(["measure_F_tau", "measure_nn_tau", "measure_nn_static", "measure_state_hist"], True)
    S.solve(h_int=h_int, h_loc0=h_loc0, n_cycles=10**6, length_cycle=50, n_tau_G=20001, n_tau_chi2=9, **measurements)
    results = S.results

    w, tau = retarded_set.frequencies(case, 30), np.linspace(0, case["beta"], 20001)
    phases = np.exp(1j * np.outer(w, tau)) * tau[1] * np.r_[0.5, np.ones(19999), 0.5]
    G, F = (phases @ function["up_0"].data[:, 0, 0] for function in (results.G_tau, results.F_tau))
    from_F = 1 / (1j * w - case["level"] - retarded_set.bath(case)(1j * w)[:, 0, 0] - F / G)
    assert max(retarded_set.error(case, G), retarded_set.error(case, from_F)) < 0.01
    assert results.densities["up_0"][0] == pytest.approx(case["n"], abs=0.003)
    charge = sum(block.data[:5, 0, 0].real for _, block in results.nn_tau)
    assert np.all(np.abs(charge - case["NN"]) < 0.003 + 3 * np.array(case["NN_error"]))
    assert sum(results.nn_static.values()).item() == pytest.approx(charge[0], abs=1e-3)
    assert results.state_hist.sum() == pytest.approx(1) and results.Sperp_tau is None and results.average_sign == 1

    with HDFArchive(str(tmp_path / "S.h5"), "w") as archive:
        archive["S"], archive["results"], archive["nn"] = S, results, results.nn_static
    with HDFArchive(str(tmp_path / "S.h5"), "r") as archive:
        assert np.array_equal(archive["S"].results.nn_tau["up_0", "down_0"].data, results.nn_tau["up_0", "down_0"].data)


def test_a_free_spin_has_a_constant_transverse_correlation():
    S = Solver(beta=30, gf_struct=[("up", 1), ("down", 1)], n_tau=501, n_tau_bosonic=11)
    S.solve(h_int=4 * n("up", 0) * n("down", 0), h_loc0=-2 * (n("up", 0) + n("down", 0)), measure_Sperp_tau=True)
    assert S.results.Sperp_tau.data.ravel() == pytest.approx(np.full(11, 0.25))


def test_spin_flipping_bosons_and_misspelt_measurements_are_refused():
    S = Solver(beta=10, gf_struct=[("up", 1), ("down", 1)])
    with pytest.raises(TypeError, match="measure_nn_tau"):
        S.solve(h_int=Operator(), h_loc0=Operator(), measure_nn_taus=True)
    S.Jperp_tau.data[:] = -0.1
    with pytest.raises(ValueError, match="Jperp_tau is not supported"):
        S.solve(h_int=Operator(), h_loc0=Operator())
