"""A dot under bias, against Landauer's formula, perturbation theory, rate equations and the equilibrium solver."""

import os
import pickle
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from cases import flat_band, reference_rows, star
from pytest import approx
from scipy.integrate import quad
from scipy.linalg import null_space
from scipy.signal import fftconvolve
from scipy.special import expit

from triqs_vca import VCAWarning
from triqs_vca.bath import BCS, Density, Semicircle, Sum
from triqs_vca.impurity import Impurity, Options, solve
from triqs_vca.transport import Lead, bias_scans, linear_response, steady_state, steady_state_scan

LAUNCHER = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
BAND = Semicircle(2.5, 10)
BOTH_BANDS = Semicircle(5, 10)
UNLIKE = [Lead(Semicircle(1, 3, 1), 0.8, 0.1), Lead(Semicircle(3, 8, -2), -0.5, 0.3)]
CASES = reference_rows("steady_state.json")["cases"]


def biased(V, T, band=BAND):
    return [Lead(band, V / 2, T), Lead(band, -V / 2, T)]


def rate(lead, w):
    return -lead.bath(np.atleast_1d(w) + 1e-13j).imag.ravel()


def fermi(lead, w):
    return expit((lead.mu - w) / max(lead.temperature, 1e-14))


@cache
def in_a_field():
    return steady_state(3, -1, [*UNLIKE, Lead(flat_band(4, 0.1), 0.2, 0.5)], B=0.5)


@pytest.mark.parametrize(
    "leads",
    [biased(3, 0), biased(1e-9, 0), UNLIKE, [*UNLIKE, Lead(Sum([flat_band(2, 0.3), BAND]), 0.1, 0)]],
    ids=["cold", "tiny bias", "unlike", "three"],
)
def test_no_interaction_gives_landauers_currents(leads):
    eps_f, B = 0.3, 0.4

    def flow(w, lead):
        Delta = sum(other.bath(np.array([w + 1e-13j])).item() for other in leads)
        G_squared = sum(abs(w - eps_f - spin * B / 2 - Delta) ** -2 for spin in (1, -1))
        terms = [4 * rate(lead, w) * rate(other, w) * (fermi(lead, w) - fermi(other, w)) for other in leads]
        return G_squared * sum(terms).item()

    def integral(function):
        kinks = [-2, 2, 4, 6, *(lead.mu for lead in leads)]
        return quad(function, -10, 10, points=kinks, epsabs=0, epsrel=1e-7, limit=200)[0]

    state = steady_state(0, eps_f, leads, B)
    first = leads[0]
    assert state.current[0] == approx(integral(lambda w: flow(w, first)), rel=1e-5, abs=0)
    assert abs(state.current.sum()) < 1e-12 * state.current[0] or leads[0].mu < 1e-6
    if first.mu > 1e-6:
        assert state.heat_current[0] == approx(integral(lambda w: (w - first.mu) * flow(w, first)), rel=1e-5)


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[] if k == 0 else pytest.mark.validation) for k, case in enumerate(CASES)],
    ids=lambda case: f"U={case['U']},eps={case['eps_f']},V={case['V']}",
)
def test_reference_currents(case):
    state = steady_state(case["U"], case["eps_f"], biased(case["V"], case["T"]))
    assert state.current / 2 == approx([case["current"], -case["current"]], rel=0.025)
    assert state.occupation["up"] == approx(case["n"], rel=0.025)
    if case["U"] == 2:
        assert state.current[0] / 2 == approx(case["current_second_order"], rel=0.01)


@pytest.mark.validation
def test_weak_interaction_has_the_rates_of_second_order():
    """Each spin scatters off the other's pairs: Sigma^< = U^2 G^< G^< G^>, and likewise Sigma^>."""
    U, eps_f, B = 0.02, 0.2, 0.8
    state = steady_state(U, eps_f, UNLIKE, B, n_bath=6)
    w = np.linspace(-20, 20, 8001)
    Delta = sum(lead.bath(w + 1e-13j).ravel() for lead in UNLIKE)
    inflow = sum(rate(lead, w) * fermi(lead, w) for lead in UNLIKE)
    G_squared = np.array([np.abs(w - eps_f - spin * B / 2 - Delta) ** -2 for spin in (1, -1)])
    filled = G_squared * inflow / np.pi
    empty = G_squared * (-Delta.imag - inflow) / np.pi

    def scattering(own, other, other_reversed):
        pairs = fftconvolve(other, other_reversed[::-1], "same")
        return np.pi * U**2 * fftconvolve(own, pairs, "same") * (w[1] - w[0]) ** 2

    gain = scattering(filled[0], filled[1], empty[1])
    loss = scattering(empty[0], empty[1], filled[1])
    near = np.abs(w) < 3
    assert -state.Sigma(w[near][::20] + 1e-9j)["up"].imag.ravel() == approx((gain + loss)[near][::20], rel=0.03)
    # Below the first lead's band, the dot's distribution differs from the second lead's by the scattering alone.
    below = (w > -2.6) & (w < -2.3)
    holes = (-Delta.imag - inflow + loss) / (-Delta.imag + gain + loss)
    assert 1 - state.distribution(w[below])["up"] == approx(holes[below], rel=1e-3)


@pytest.mark.validation
def test_weak_coupling_follows_the_rate_equations():
    U, eps_f, B, Gamma = 1.0, 0.1, 0.2, np.array([2e-4, 5e-4])
    leads = [Lead(flat_band(20, Gamma[0]), 1.0, 0.2), Lead(flat_band(20, Gamma[1]), -0.3, 0.1)]
    energies = np.array([0, eps_f + B / 2, eps_f - B / 2, 2 * eps_f + U])
    charges = np.array([0, 1, 1, 2])
    added = charges[:, None] - charges
    gained = energies[:, None] - energies
    rates = [
        2 * G * ((added == 1) * fermi(lead, gained) + (added == -1) * (1 - fermi(lead, -gained)))
        for G, lead in zip(Gamma, leads)
    ]
    P = null_space(sum(rates) - np.diag(sum(rates).sum(axis=0))).ravel()
    P /= P.sum()

    state = steady_state(U, eps_f, leads, B)
    assert state.current[0] == approx(2 * np.pi * np.sum(added * rates[0] @ P), rel=0.01)
    assert state.occupation["up"] == approx(P[1] + P[3], rel=0.01)
    assert state.occupation["down"] == approx(P[2] + P[3], rel=0.01)


def test_particles_and_energy_are_conserved_and_entropy_grows():
    state = in_a_field()
    mu, T = np.array([0.8, -0.5, 0.2]), np.array([0.1, 0.3, 0.5])
    assert state.current.sum() == approx(0, abs=1e-10)
    assert state.heat_current.sum() == approx(-mu @ state.current, abs=1e-10)
    assert np.sum(-state.heat_current / T) > 0
    assert state.occupation["down"] > state.occupation["up"]


def test_spectrum_and_distribution_give_the_occupation():
    state = in_a_field()
    w = np.linspace(-40, 40, 8001)
    A, f = state.spectrum(w)["down"], state.distribution(w)["down"]
    assert A.min() >= 0 and f.min() >= 0 and f.max() <= 1
    assert A.sum() * 0.01 == approx(1, abs=1e-3)
    assert A @ f * 0.01 == approx(state.occupation["down"], abs=1e-3)
    assert A[3900:4100:20] == approx(-state.G(w[3900:4100:20] + 1e-9j)["down"].imag.ravel() / np.pi, rel=1e-3)
    assert pickle.loads(pickle.dumps(state)).current == approx(state.current)


def test_units_and_the_zero_of_energy_do_not_matter():
    unit, zero = 1e-5, 3e-3
    band = Semicircle(2.5 * unit**2, 10 * unit, zero)
    leads = [Lead(band, zero + sign * unit, 0.2 * unit) for sign in (1, -1)]
    scaled = steady_state(2 * unit, zero - 0.5 * unit, leads, n_bath=4, effort=0.1)
    plain = steady_state(2, -0.5, biased(2, 0.2), n_bath=4, effort=0.1)
    assert scaled.current / unit == approx(plain.current, rel=1e-4)


@pytest.mark.validation
def test_attraction_is_repulsion_for_holes_of_one_spin():
    """The gate and the field change roles, and equal leads are exchanged for the holes."""
    attractive = steady_state(-3, 1.5 + 0.4, biased(1.5, 0.2), n_bath=4, effort=0.1)
    repulsive = steady_state(3, -1.5, biased(1.5, 0.2), B=0.8, n_bath=4, effort=0.1)
    assert attractive.current == approx(repulsive.current, rel=2e-3)
    assert attractive.occupation["down"] == approx(1 - repulsive.occupation["down"], abs=2e-3)


@pytest.mark.parametrize(
    ("U", "eps_f", "T", "B"),
    [
        (5, -1.5, 0.3, 0),
        pytest.param(6, -3, 0.05, 0, marks=pytest.mark.validation),
        pytest.param(7, -2.5, 0.15, 0.3, marks=pytest.mark.validation),
    ],
)
def test_zero_bias_is_the_equilibrium_solution(U, eps_f, T, B):
    state = steady_state(U, eps_f, biased(0, T), B)
    solution = solve(Impurity.anderson(U, eps_f, BOTH_BANDS, B, temperature=T))
    z = 1j * np.pi * T * np.arange(1, 60, 2)
    for spin in ("up", "down"):
        assert state.G(z)[spin] == approx(solution.G(z)[spin], rel=min(0.02, state.error_estimate))
        assert state.occupation[spin] == approx(solution.occupation[spin], abs=2e-3)
    assert not state.current.any()
    assert state.distribution([-T, 2 * T])["up"] == approx(expit(np.array([1, -2])))


@pytest.mark.validation
def test_small_differences_give_the_linear_response():
    U, eps_f, T, step = 4, -0.7, 0.2, 1e-3
    response = linear_response(solve(Impurity.anderson(U, eps_f, BOTH_BANDS, temperature=T), Options(spectra=True)))
    by_bias = steady_state(U, eps_f, biased(step, T))
    by_heat = steady_state(U, eps_f, [Lead(BAND, 0, T + step / 2), Lead(BAND, 0, T - step / 2)])

    G = by_bias.current[0] / step
    assert approx(response.conductance, abs=response.conductance_error + by_bias.current_error[0] / step) == G
    assert approx(response.conductance, rel=0.02) == G
    assert -by_heat.current[0] / step / G == approx(response.thermopower, abs=response.thermopower_error)
    assert by_bias.heat_current[0] == approx(T * by_heat.current[0], rel=0.01)  # Onsager's relation.
    kappa = (by_heat.heat_current[0] - by_bias.heat_current[0] * by_heat.current[0] / by_bias.current[0]) / step
    assert kappa == approx(response.thermal_conductance, abs=response.thermal_conductance_error)


@pytest.mark.validation
def test_interaction_far_above_the_bandwidth():
    """The upper level lies outside the band, where no lead can empty it."""
    state = steady_state(100, -1, biased(0, 0.3), effort=0.5)
    solution = solve(Impurity.anderson(100, -1, BOTH_BANDS, temperature=0.3))
    z = 0.3j * np.pi * np.arange(1, 10, 2)
    assert state.G(z)["up"] == approx(solution.G(z)["up"], rel=0.02)
    assert state.occupation["up"] == approx(solution.occupation["up"], rel=0.02)


def test_small_cluster_warns_and_its_estimate_covers_its_error():
    with pytest.warns(VCAWarning, match="estimated error of G.*n_bath"):
        state = steady_state(8, -4, biased(3, 0.1), n_bath=3, effort=0.1)
    assert state.n_bath == 3 and state.doubts
    assert state.current[0] / 2 == approx(CASES[9]["current"], abs=state.current_error[0] / 2)


@pytest.mark.validation
def test_unresolved_kondo_peak_warns():
    with pytest.warns(VCAWarning, match="Kondo scale"):
        state = steady_state(16, -8, biased(1e-4, 0), effort=0.1)
    assert state.error_estimate >= 1
    assert state.current[0] == approx(2e-4, abs=state.current_error[0])  # The unitary limit.


def test_bound_state_warns():
    with pytest.warns(VCAWarning, match="bound state"):
        steady_state(0, 3, biased(1, 0.1, Semicircle(0.5, 2)))


def test_scan_resumes_from_its_files(tmp_path, monkeypatch):
    points = [{"U": U, "eps_f": -0.2, "leads": biased(2, 0.5), "B": B} for U, B in [(1, 0), (0, 0.3)]]
    options = {"n_bath": 3, "effort": 0.1, "directory": tmp_path, "progress": False}
    first = steady_state_scan(points, **options)
    assert first[1].current == approx(steady_state(**points[1]).current)

    monkeypatch.setattr(bias_scans, "solve_dot", None)
    for before, after in zip(first, steady_state_scan(points, **options)):
        assert after.current == approx(before.current, rel=1e-12)
        assert after.current_error == approx(before.current_error)
        assert after.distribution([0.3])["up"] == approx(before.distribution([0.3])["up"])
    with pytest.raises(TypeError, match="not callable"):  # Another temperature is another point.
        steady_state_scan([points[0] | {"leads": biased(2, 0.4)}], **options)

    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:100])
    with pytest.raises(ValueError, match="damaged"):
        steady_state_scan(points, **options)


def test_scan_lists_its_doubtful_points():
    points = [{"U": 0, "eps_f": level, "leads": biased(1, 0.1, Semicircle(0.5, 2))} for level in (0, 3)]
    with pytest.warns(VCAWarning, match=r"Points \[1\]"):
        steady_state_scan(points, progress=False)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: Lead(0.5), TypeError, "not one of the classes"),
        (lambda: Lead(Sum([BAND, star([0.0], [1.0])])), TypeError, "discrete levels"),
        (lambda: Lead(BCS.lead(0.1, 0.01)), TypeError, "normal leads"),
        (lambda: Lead(Semicircle(np.eye(2), 1)), ValueError, "1 x 1"),
        (lambda: Lead(Density([-1, 1], [-1, -1])), ValueError, "sign reversed"),
        (lambda: Lead(BAND, mu=np.nan), ValueError, "mu must be finite"),
        (lambda: Lead(BAND, mu=[0, 1]), TypeError, "mu must be a real number"),
        (lambda: Lead(BAND, temperature=-1), ValueError, "must not be negative"),
        (lambda: steady_state(1, 0, Lead(BAND)), TypeError, "must be a list"),
        (lambda: steady_state(1, 0, [BAND]), TypeError, r"leads\[0\] is a Semicircle"),
        (lambda: steady_state(1, 0, []), ValueError, "at least one lead"),
        (lambda: steady_state(1, 0, [Lead(Semicircle(0, 1))]), ValueError, "not zero"),
        (lambda: steady_state(1j, 0, UNLIKE), TypeError, "U must be a real number"),
        (lambda: steady_state(1, np.inf, UNLIKE), ValueError, "eps_f must be finite"),
        (lambda: steady_state(1, 0, UNLIKE, n_bath=1), ValueError, "n_bath must be from 3"),
        (lambda: steady_state(1, 0, UNLIKE, effort=0), ValueError, "effort"),
        (lambda: steady_state(0, 0, UNLIKE).spectrum([1j]), ValueError, "real numbers"),
        (lambda: steady_state(0, 0, UNLIKE).G([0.5]), ValueError, "off the real axis"),
        (lambda: steady_state_scan([(1, 0, UNLIKE)]), TypeError, "Point 0 must be a dict"),
        (lambda: steady_state_scan([{"U": 1, "eps_f": "0", "leads": UNLIKE}]), TypeError, "Point 0: eps_f"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.validation
@pytest.mark.skipif(LAUNCHER is None, reason="needs mpiexec")
def test_two_ranks_share_a_scan(tmp_path):
    pytest.importorskip("mpi4py")
    script = f"""
from triqs_vca.bath import Semicircle
from triqs_vca.transport import Lead, steady_state_scan
leads = [Lead(Semicircle(2.5, 10), mu, 0.5) for mu in (1, -1)]
points = [dict(U=U, eps_f=0, leads=leads) for U in (1, 0, 0.5)]
states = steady_state_scan(points, n_bath=3, effort=0.1, directory={str(tmp_path)!r}, progress=False)
print(f"<{{states[2].current[0]:.5f}}>")
"""
    permissions = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    permissions["OMPI_MCA_rmaps_base_oversubscribe"] = "1"
    permissions["PYTHONPATH"] = os.pathsep.join(sys.path)
    command = [LAUNCHER, "-n", "2", sys.executable, "-c", script]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300, env=os.environ | permissions)
    assert run.returncode == 0, run.stderr
    serial = steady_state(0.5, 0, biased(2, 0.5), n_bath=3, effort=0.1)
    assert run.stdout.count(f"<{serial.current[0]:.5f}>") == 2
    assert len(list(tmp_path.iterdir())) == 3
