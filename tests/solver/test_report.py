"""What a solve says, and what it leaves behind when it stops."""

import time
import tracemalloc
import warnings

import numpy as np
import pytest
import shells
from cases import GAPPED, PAPER_BATH, SPINS, filled_solver, hubbard, operator_of, points
from dense import kanamori_tensor

from triqs_vca import VCASolver, VCAWarning
from triqs_vca.bath import Semicircle
from triqs_vca.impurity import Interaction, Options, solve, solving


def report(capsys, U, beta, **keywords):
    solver = filled_solver(-U / 2, PAPER_BATH, beta)
    solver.solve(hubbard(U), **keywords)
    return solver, capsys.readouterr().out


def test_report_names_thermal_only_where_the_temperature_matters(capsys):
    assert "Z_error" in (warm := report(capsys, 0.4, 20)[1]) and "thermal=True" in warm
    assert "thermal=True" not in report(capsys, 0.4, 2000)[1] + report(capsys, 0.4, 20, thermal=True)[1]


def test_report_says_what_was_solved_how_and_how_well(capsys):
    solver, text = report(capsys, 0.4, 20)
    first_line = text.splitlines()[0]
    assert "1 orbital at T = 0 " in first_line and f"NRG with {solver.solution.n_bath} bath sites;" in first_line
    assert first_line.endswith(f"error of G {solver.solution.error_estimate:.1%}")
    assert "Why NRG (engine='iterative'): one orbital." in text


def test_report_names_a_shift_only_if_there_was_one(capsys):
    assert "Shifted" not in report(capsys, 0.4, 20)[1]
    assert "Shifted in the cluster only: V by " in report(capsys, 0.4, 20, n_bath=7, vary=["V"])[1]


@pytest.mark.validation
def test_default_mesh_shows_the_kondo_peak_or_the_report_says_how(capsys):
    solver, text = report(capsys, 1.2, 400, spectra=True, effort=0.3)
    A = -solver.G_w["up"].data.imag.ravel()
    assert "too narrow" not in text and np.sum(A[abs(points(solver.G_w)) < 0.1] > 5) >= 7
    assert "logarithmic grid" in report(capsys, 2.4, 400)[1]


def test_a_broad_resonance_at_a_low_temperature_is_not_called_narrow(capsys):
    solver = filled_solver(-0.25, Semicircle(10, 20), 100, n_iw=4000)  # Its half width is near Gamma = 1.
    solver.solve(hubbard(0.5), thermal=True)
    assert "too narrow" not in capsys.readouterr().out


def test_a_narrow_resonance_at_a_low_temperature_is_pointed_out(capsys):
    assert "too narrow" in report(capsys, 1.2, 2000, thermal=True)[1]


def test_the_report_parts_the_fermi_level_from_the_hubbard_bands(capsys):
    text = report(capsys, 0.4, 100, thermal=True, spectra=True, effort=0.2)[1]
    assert "near the Fermi level" in text and "in the Hubbard bands" in text and "-Im Sigma(0) = " in text


def stop(*_):
    raise KeyboardInterrupt


def test_a_long_solve_is_announced_before_it_starts(capsys, monkeypatch):
    monkeypatch.setattr(solving, "solve_subsystem", stop)
    solver = filled_solver(-6 * np.eye(7), lambda z: PAPER_BATH(z) * np.eye(7), 20, [("up", 7), ("down", 7)], n_iw=100)
    h_int = operator_of(kanamori_tensor(7, 3, 0.4), [(block, a) for block in ("up", "down") for a in range(7)])
    with pytest.raises(KeyboardInterrupt):
        solver.solve(h_int, effort=10)
    assert "may take minutes" in capsys.readouterr().out


def test_a_long_bath_that_replaces_a_short_one_is_announced(capsys, monkeypatch):
    monkeypatch.setattr(solving, "solve_subsystem", stop)
    bath = shells.diagonal([Semicircle(0.25, 1), Semicircle(0.0625, 0.5)])
    problem = shells.both_spins(-1.5 * np.eye(2), bath, Interaction.kanamori(2, 1.3, 0.2), shells.W)
    with pytest.raises(KeyboardInterrupt):
        solve(problem, Options(spectra=True))
    assert "five sites fit poorly" in capsys.readouterr().err


def test_a_warning_that_is_an_error_leaves_the_outputs():
    solver = filled_solver(-1.0, PAPER_BATH, n_iw=100)
    solver.solve(hubbard(0.4), verbosity=0)
    G, solution = solver.G_iw["up"].data.copy(), solver.solution
    with warnings.catch_warnings(), pytest.raises(VCAWarning):
        warnings.simplefilter("error")
        solver.solve(hubbard(2.0), n_bath=1, verbosity=0)
    assert solver.solution is solution and np.array_equal(solver.G_iw["up"].data, G)
    assert solver.last_solve_parameters["n_bath"] is None


def test_an_absurd_mesh_is_refused_at_once():
    start = time.process_time()
    with pytest.raises(ValueError, match="n_l is too large"):
        VCASolver(10, SPINS, n_l=10**12)
    assert time.process_time() - start < 1


def test_G_tau_on_a_fine_mesh_takes_little_memory():
    solver = filled_solver(-0.2, PAPER_BATH, 1000, n_iw=100_000, n_tau=600_001)
    solver.solve(hubbard(0.4), verbosity=0)
    tracemalloc.start()
    G_tau = solver.G_tau["up"].data.ravel()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6 and G_tau[[0, -1]] == pytest.approx(-0.5)


def test_an_insulators_report_has_no_Z(capsys):
    filled_solver(-0.5, GAPPED).solve(hubbard(1.0))
    report = capsys.readouterr().out
    assert "n = 0.5" in report and "Z" not in report
