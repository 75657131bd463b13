"""`D0_iw` and `D0_tau` on the solver: what is recognised, what is refused, and what an archive keeps."""

import time

import numpy as np
import pytest
import retarded_set
from cases import SPINS, deviation, filled_solver, hubbard, points

from triqs_vca import VCASolver, VCAWarning
from triqs_vca.bath import Semicircle
from triqs_vca.compat import HDFArchive, n
from triqs_vca.impurity import Boson, Impurity, Interaction, Options, solve
from triqs_vca.model.boson_fit import fit_bosons

BETA, BATH = 20, Semicircle(0.25, 1)
N = n("up", 0) + n("down", 0)
V = 2 * np.pi / BETA * np.arange(400)


def of_mode(v, w, g):
    return -2 * g**2 * w / (v**2 + w**2)


def solver_with(D0, **arguments):
    solver = filled_solver(-0.3, BATH, BETA, n_iw=400, **arguments)
    for _, block in solver.D0_iw:
        block.data[:, 0, 0] = D0(np.abs(points(block).imag))
    return solver


def test_both_inputs_are_zero_at_first_and_have_ctsegs_shape():
    solver = VCASolver(BETA, [("up", 2), ("down", 1)], n_iw=50, n_tau_bosonic=201)
    assert solver.D0_iw["up", "down"].data.shape == (99, 2, 1) and solver.D0_tau["down", "up"].data.shape == (201, 1, 2)
    assert not any(block.data.any() for function in (solver.D0_iw, solver.D0_tau) for _, block in function)


def test_frequencies_a_coarse_grid_of_times_and_the_array_interface_agree():
    w, g = 3.0, 1.2
    by_frequency = solver_with(lambda v: of_mode(v, w, g))
    by_time = filled_solver(-0.3, BATH, BETA, n_iw=400, n_tau_bosonic=101)
    tau = np.linspace(0, BETA, 101)
    for _, block in by_time.D0_tau:
        block.data[:, 0, 0] = -(g**2) * np.cosh(w * (tau - BETA / 2)) / np.sinh(w * BETA / 2)
    for solver in by_frequency, by_time:
        solver.solve(hubbard(2.5), thermal=True, verbosity=0)
    arrays = solve(Impurity.anderson(2.5, -0.3, BATH, temperature=1 / BETA, bosons=[Boson(w, g)]))
    assert deviation(by_time.G_iw["up"].data, by_frequency.G_iw["up"].data) < 1e-6
    assert deviation(by_time.G_iw["up"].data, arrays.G(points(by_time.G_iw))["up"]) < 1e-5

    # The tail: the other spin's bare repulsion, and the bosons' mean displacement.
    density = arrays.occupation["up"][0]
    assert by_time.Sigma_Hartree["up"].item() == pytest.approx((2.5 + 2 * of_mode(0, w, g)) * density, abs=1e-3)


def test_a_few_bosons_are_recognised_with_their_couplings():
    w, g = np.array([0.2, 0.35, 6.0]), np.array([[0.2, 0.2], [0.3, -0.1], [2.0, 2.0]])
    D0 = np.einsum("vk,ka,kb->vab", of_mode(V[:, None], w, 1), g, g)
    found = fit_bosons(V, D0, "D0")
    order = np.argsort(found.frequencies)
    assert found.frequencies[order] == pytest.approx(w, rel=1e-5)
    assert np.abs(found.couplings[order]) == pytest.approx(np.abs(g), rel=1e-4)


def test_a_wider_continuum_gets_more_bosons_and_keeps_its_static_value():
    def fitted(cut_off, noise=0.0):
        values = -0.4 * (cut_off - V * np.arctan2(cut_off, V)) + noise * np.random.default_rng(1).normal(size=len(V))
        return fit_bosons(V, values[:, None, None] * np.ones((2, 2)), "D0")

    narrow, wide = fitted(0.6), fitted(25.0)
    assert len(narrow) < len(wide) and len(fitted(2.5, noise=1e-3)) <= len(wide)
    assert wide.screening == pytest.approx(-10 * np.ones((2, 2)), rel=1e-3)


def test_the_misfit_joins_the_estimate():
    def solved(ripple):
        solver = solver_with(lambda v: of_mode(v, 1.0, 0.7) * (1 + ripple * np.sin(2 * v)))
        solver.solve(hubbard(2.0), thermal=True, verbosity=0)
        return solver.solution

    assert solved(0.05).error_estimate > 1.2 * solved(0.0).error_estimate


@pytest.mark.parametrize(
    ("D0", "message"),
    [
        (lambda v: -of_mode(v, 1, 0.5), "sign reversed"),
        (lambda v: of_mode(v, 1, 0.5) + 0.2, "constant part"),
        (lambda v: of_mode(v, 1, 0.5) - 0.2, "constant part"),
        (lambda v: -0.3 + 0 * v, "constant part"),
        (lambda v: -0.3 * (v == 0), "constant in tau"),
        (lambda v: -v / (1 + v**2), "must fall with the frequency"),
        (lambda v: 1j * of_mode(v, 1, 0.5), "not real"),
        (lambda v: np.nan * v, "NaN"),
        (lambda v: of_mode(v, 0.02, 0.4), "too many quanta"),
    ],
)
def test_what_no_bosons_can_make_is_refused_at_once(D0, message):
    solver = solver_with(D0)
    start = time.process_time()
    with pytest.raises(ValueError, match=message):
        solver.solve(hubbard(2.0), verbosity=0)
    assert time.process_time() - start < 5 and solver.solution is None


def test_incomplete_and_competing_inputs_are_refused():
    solver = solver_with(lambda v: of_mode(v, 1, 0.5))
    solver.D0_tau["up", "up"].data[:] = -1
    with pytest.raises(ValueError, match="D0_iw and D0_tau are both filled"):
        solver.solve(hubbard(2.0))
    solver.D0_tau["up", "up"].data[:] = 0
    with pytest.raises(ValueError, match=r"Two-particle.*retarded"):
        solver.solve(hubbard(2.0), measure_G2_iw_ph=True)
    solver.D0_iw["down", "up"].data[:] = 0
    with pytest.raises(ValueError, match=r"\[B, A\] as well"):
        solver.solve(hubbard(2.0))
    solver.D0_iw["down", "up"].data[:] = solver.D0_iw["up", "down"].data
    solver.D0_iw["up", "up"].data[:] = solver.D0_iw["down", "down"].data[:] = 0
    with pytest.raises(ValueError, match="elements with a = b missing"):
        solver.solve(hubbard(2.0))


@pytest.mark.parametrize(
    ("bosons", "message"),
    [([Boson(-1, 0.1)], "frequency must be"), ([Boson(1, [0.1] * 3)], "each of the 2"), (Boson(1, 0.1), "a list of")],
)
def test_bad_bosons_are_named(bosons, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Interaction.kanamori(1, 1.0, bosons=bosons)


def test_a_shell_refuses_a_boson_that_tells_its_orbitals_apart():
    bath = Semicircle(0.25 * np.eye(3), 1)
    interaction = Interaction.kanamori(3, 2, 0.3, bosons=[Boson(1, [0.3, -0.3, 0] * 2)])
    with pytest.raises(ValueError, match="total charge"):
        solve(Impurity(-np.eye(6), {"up": bath, "down": bath}, interaction))


def test_a_changed_boson_is_no_warm_start_for_the_old_result():
    def problem(w):  # The screened U and level stay the same.
        return Impurity.anderson(2.0, -0.3, BATH, temperature=0.05, bosons=[Boson(w, np.sqrt(0.4 * w))])

    options = Options(n_bath=3)
    after = solve(problem(0.4), options, previous=solve(problem(3.0), options))
    assert deviation(after.G([0.157j])["up"], solve(problem(0.4), options).G([0.157j])["up"]) < 1e-3


def test_an_archive_keeps_D0_and_the_charge_susceptibility(tmp_path):
    solver = solver_with(lambda v: of_mode(v, 1, 0.5), n_tau_bosonic=301)
    solver.solve(hubbard(2.0), thermal=True, measure_O_tau=(N, N), verbosity=0)
    with HDFArchive(str(tmp_path / "S.h5"), "w") as archive:
        archive["S"] = solver
    with HDFArchive(str(tmp_path / "S.h5"), "r") as archive:
        copy = archive["S"]
    assert np.array_equal(copy.D0_iw["up", "down"].data, solver.D0_iw["up", "down"].data)
    assert np.array_equal(copy.chi_iw.data, solver.chi_iw.data) and len(copy.D0_tau["up", "up"].data) == 301
    copy.solve(hubbard(2.0), thermal=True, verbosity=0)
    assert deviation(copy.G_iw["up"].data, solver.G_iw["up"].data) < 1e-6


@pytest.mark.validation
def test_the_satellites_of_a_continuum_get_a_warning():
    solver = filled_solver(-0.2, BATH, 50, SPINS)
    for _, block in solver.D0_iw:
        block.data[:] = retarded_set.D0(retarded_set.stored()["ohmic"], np.abs(points(block).imag))[:, :1, :1]
    with pytest.warns(VCAWarning) as caught:
        solver.solve(hubbard(3.0), thermal=True, spectra=True, effort=0.3, verbosity=0)
    assert any("is a continuum" in str(warning.message) for warning in caught)
