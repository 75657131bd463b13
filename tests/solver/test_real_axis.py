"""Input on every axis, and the sum rules and limits of what comes out on the real mesh and in time."""

import numpy as np
import pytest
from cases import S_Z, deviation, filled_solver, hubbard, matsubara, points, random_unitary
from pytest import approx
from scipy.integrate import trapezoid

from triqs_vca import VCASolver
from triqs_vca.bath import Poles, Semicircle, Sum
from triqs_vca.compat import Operator, n
from triqs_vca.impurity import Impurity, Options, solve
from triqs_vca.numerics.linalg import dagger

BETA = 40


def random_model(rng, size, commuting):
    """Return levels and bands. Those that commute are diagonal in one basis, which is not that of the levels."""
    vectors = random_unitary(rng, size)
    if not commuting:
        vectors = np.hstack([vectors, random_unitary(rng, size)[:, :1]])
    bands = [
        Semicircle(rng.uniform(0.1, 0.3) * np.outer(v, v.conj()), *rng.uniform([0.8, -0.8], [1.5, 0.8]))
        for v in vectors.T
    ]
    levels = rng.normal(size=(size, size, 2)) @ [0.2, 0.2j]
    return levels + dagger(levels), Sum(bands)


def free_green(source, levels, bath):
    """Return G(iw) without interaction, with the bath given through `source`."""
    solver = VCASolver(BETA, [("a", bath.size)], n_iw=200, n_tau=2001, delta_interface=source != "G0_iw")
    z, keywords = points(solver.G_iw), {} if source == "G0_iw" else {"h_loc0": [levels]}
    if source == "G0_iw":
        solver.G0_iw["a"].data[:] = np.linalg.inv(z[:, None, None] * np.eye(bath.size) - levels - bath(z))
    elif source == "Delta_iw":
        solver.Delta_iw["a"].data[:] = bath(z)
    elif source == "Delta_tau":
        poles, tau = bath.discretised(), np.linspace(0, BETA, 2001)[:, None]
        kernel = -np.exp(-tau * poles.energies - np.logaddexp(0, -BETA * poles.energies))
        solver.Delta_tau["a"].data[:] = np.tensordot(kernel, poles.residues, 1)
    else:
        w = np.linspace(-3, 3, 1201)
        solver.Delta_w = w, {"a": bath(w + 1e-14j)}
    solver.solve(Operator(), n_bath=1, verbosity=0, **keywords)
    return solver.G_iw["a"].data[200:]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("source", "tolerance"), [("G0_iw", 1e-9), ("Delta_iw", 1e-9), ("Delta_tau", 1e-4), ("Delta_w", 2e-3)]
)
def test_every_input_gives_the_same_G_and_rotates_with_the_basis(source, tolerance, seed):
    rng, size, z = np.random.default_rng(seed), 2 + seed % 2, 1j * matsubara(BETA, 200)
    (levels, bath), R = random_model(rng, size, commuting=seed < 2), random_unitary(rng, size)
    exact = np.linalg.inv(z[:, None, None] * np.eye(size) - levels - bath(z))
    G = free_green(source, levels, bath)
    assert deviation(G, exact) < tolerance
    rotated = free_green(source, R @ levels @ dagger(R), bath.transformed(R))
    assert deviation(dagger(R) @ rotated @ R, G) < min(tolerance, 1e-4)


@pytest.mark.parametrize(
    ("level", "U", "keywords"),
    [(1.5, 1.0, {"spectra": True}), (-1.2, 0.0, {"broadening": 0.5}), (-1.5, 3.0, {"broadening": 0.5})],
    ids=["empty level above the band", "free bound state", "narrow Kondo peak"],
)
def test_G_w_has_weight_one_on_its_own_mesh(level, U, keywords):
    solver = filled_solver(level, Semicircle(0.1, 1), BETA, n_w=801, w_max=8.0)
    solver.solve(hubbard(U), verbosity=0, effort=0.3, **keywords)
    spectrum = -solver.G_w["up"].data.imag.ravel() / np.pi
    assert trapezoid(spectrum, points(solver.G_w).real) == approx(1, abs=0.01)
    assert spectrum.min() > -1e-9


def test_O_tau_at_zero_temperature_starts_at_the_mean_of_the_product():
    solver = filled_solver(-1.5, Semicircle(0.1, 1), BETA, n_tau=201)
    solver.solve(hubbard(3.0), measure_O_tau=(S_Z, S_Z), verbosity=0)
    O_tau = solver.O_tau.data.real.ravel()
    assert O_tau[[0, -1]] == approx(solver.solution.mean(S_Z * S_Z), abs=1e-4)
    assert np.all(np.diff(O_tau[:101]) < 0) and O_tau[100] > 0


@pytest.mark.parametrize(("V2", "level"), [(0.001, 0.0), (0.1, 0.0), (0.25, 0.2)])
def test_chi_below_the_temperature_is_the_bubble_of_a_free_level(V2, level):
    bath, x = Semicircle(V2, 1), np.linspace(-0.99, 0.99, 40001)
    problem = Impurity.anderson(0, level, bath, temperature=1 / BETA)
    solution = solve(problem, Options(spectra=True, effort=0.5), measure_O_tau=(S_Z, S_Z))

    def A(x):
        return -(1 / (x - level - bath(x + 1e-14j).ravel())).imag / np.pi

    for w in np.array([0.01, 0.1, 1, 3]) / BETA:
        window = (np.tanh(BETA * (x + w) / 2) - np.tanh(BETA * x / 2)) / 2
        assert solution.chi(w + 1e-12j)[0].imag == approx(np.pi / 2 * trapezoid(A(x) * A(x + w) * window, x), rel=0.1)


def test_chi_of_a_slow_moment_holds_all_of_its_static_value():
    problem = Impurity.anderson(1.0, -0.5, Semicircle(0.01, 1), temperature=1 / BETA)
    solution, w = (
        solve(problem, Options(spectra=True, effort=0.3), measure_O_tau=(S_Z, S_Z)),
        np.geomspace(1e-9, 30, 2000),
    )
    static = 2 / np.pi * trapezoid(solution.chi(w + 1e-14j).imag, np.log(w))
    assert static == approx(solution.chi(0)[0].real, rel=0.01)


@pytest.mark.parametrize(("thermal", "text"), [(True, "cannot show 10 of"), (False, "leaves out a free moment")])
def test_free_moment_that_chi_w_lacks_is_reported(thermal, text, capsys):
    solver = filled_solver(-1.0, Poles.none(1), BETA)
    solver.solve(hubbard(2.0), measure_O_tau=(S_Z, S_Z), thermal=thermal)
    assert text in capsys.readouterr().out
    assert np.abs(solver.chi_w.data).max() < 1e-12


def test_resolved_chi_w_gets_no_remark(capsys):
    solver, charge = filled_solver(-0.5, Semicircle(0.25, 1), BETA), n("up", 0) + n("down", 0)
    solver.solve(hubbard(1.0), measure_O_tau=(charge, charge))
    assert "chi_w" not in capsys.readouterr().out


def test_error_band_holds_the_difference_from_a_better_solve_and_needs_spectra():
    solver = filled_solver(-0.5, Semicircle(0.1, 2), BETA, n_w=41, w_max=2.0)
    solver.solve(hubbard(1.0), verbosity=0, thermal=True, spectra=True, effort=0.6)
    better, its_band = solver.G_w["up"].data.copy(), solver.G_w_error["up"].data.real.copy()
    solver.solve(hubbard(1.0), verbosity=0, thermal=True, spectra=True, effort=0.2)
    band = solver.G_w_error["up"].data.real
    assert np.mean(np.abs(solver.G_w["up"].data - better) < band + its_band) > 0.9
    assert np.all(band < 0.2 * np.abs(better))
    solver.solve(hubbard(1.0), verbosity=0, effort=0.2)
    assert solver.G_w_error is None
