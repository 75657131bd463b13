"""The modules beside CT-HYB's solver that its guides import, and the habits of its scripts."""

import sys
from functools import cache
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest
from cases import SPINS, filled_solver, hubbard, points, star
from pytest import approx

import triqs_vca
from triqs_vca import LegendreParams, VCASolver, solve_generic
from triqs_vca.bath import BCS
from triqs_vca.compat import BACKEND, BlockGf, MeshImFreq, c, c_dag, n
from triqs_vca.multiplet_tools import multiplet_analysis
from triqs_vca.tail_fit import green_high_frequency_moments, sigma_high_frequency_moments, tail_fit
from triqs_vca.util import orbital_occupations

needs_triqs = pytest.mark.skipif(BACKEND != "triqs", reason="needs TRIQS")
TWO_ORBITALS = [("up", 2), ("down", 2)]
MOMENTS = np.array([[[1, 0.2j], [-0.2j, 2]], [[3, 1], [1, 2]], [[-2, 1j], [-1j, 0.5]]])


@cache
def mixed_orbitals():
    """Two Kanamori orbitals that share one bath level, which connects subspaces of h_loc."""
    from triqs.operators.util import U_matrix_kanamori, h_int_kanamori

    h_int = h_int_kanamori(["up", "down"], 2, *U_matrix_kanamori(2, 2.0, 0.3), 0.3, off_diag=True)
    solver = filled_solver(-2.0 * np.eye(2), star([0.1], [[0.5], [0.3]]), 5.0, TWO_ORBITALS, n_iw=100)
    solver.solve(h_int, thermal=True, measure_density_matrix=True, verbosity=0)
    return solver, h_int


@needs_triqs
def test_multiplets_keep_their_spin_if_the_bath_mixes_the_orbitals(monkeypatch):
    from triqs.operators.util.observables import S2_op, S_op

    monkeypatch.setitem(sys.modules, "pandas", SimpleNamespace(DataFrame=list))
    solver, _ = mixed_orbitals()
    table = multiplet_analysis(solver.density_matrix, solver.h_loc_diagonalization, 2)
    S_z, S_squared = S_op("z", ["up", "down"], 2, off_diag=True).real, S2_op(["up", "down"], 2, off_diag=True).real
    assert sorted(row["m_s"] for row in table if row["N"] == 2) == [-1, 0, 0, 0, 0, 1]
    assert sum(row["prob"] * row["m_s"] ** 2 for row in table) == approx(solver.solution.mean(S_z * S_z))
    assert sum(row["prob"] * row["S2"] for row in table) == approx(solver.solution.mean(S_squared))


@needs_triqs
def test_moments_and_occupations_from_the_density_matrix_are_the_solvers():
    solver, h_int = mixed_orbitals()
    state = solver.density_matrix, solver.h_loc_diagonalization, TWO_ORBITALS
    assert sigma_high_frequency_moments(*state, h_int)["up"] == approx(solver.Sigma_moments["up"], abs=1e-5)
    assert green_high_frequency_moments(*state, solver.h_loc)["up"] == approx(solver.G_moments["up"], abs=1e-5)
    occupations = orbital_occupations(solver.density_matrix, TWO_ORBITALS, solver.h_loc_diagonalization)
    assert occupations["up"] == approx(solver.orbital_occupations["up"], abs=1e-6)


@pytest.mark.skipif(BACKEND == "triqs", reason="is about the lack of TRIQS")
def test_without_triqs_the_helpers_say_that_they_need_it():
    with pytest.raises(ImportError, match="multiplet_analysis needs TRIQS"):
        multiplet_analysis([], None, 1)


def series_with_noise_beyond(index):
    Sigma = BlockGf(mesh=MeshImFreq(beta=10.0, statistic="Fermion", n_iw=100), gf_struct=[("up", 2)])
    z = points(Sigma)
    exact = np.tensordot(z[:, None] ** -np.arange(3), MOMENTS, 1)
    Sigma["up"].data[:] = exact + (np.abs(z) > (2 * index + 2) * np.pi / 10)[:, None, None]
    return Sigma, exact


@pytest.mark.parametrize(
    "window", [{"fit_min_n": 20, "fit_max_n": 50}, {"fit_min_w": 10, "fit_max_w": 30, "fit_max_moment": 4}]
)
@pytest.mark.parametrize("known", [None, {"up": MOMENTS[:2]}])
def test_tail_fit_continues_a_series_over_the_noise(window, known):
    Sigma, exact = series_with_noise_beyond(50)
    assert tail_fit(Sigma, fit_known_moments=known, **window)["up"].data == approx(exact, abs=1e-8)


def test_tail_fit_refuses_an_empty_window():
    with pytest.raises(ValueError, match="too few to fit 4 moments"):
        tail_fit(series_with_noise_beyond(50)[0], fit_min_n=200)


@pytest.mark.skipif(not find_spec("triqs_cthyb"), reason="needs CT-HYB")
def test_tail_fit_is_cthybs():
    from triqs_cthyb.tail_fit import tail_fit as theirs

    Sigma, _ = series_with_noise_beyond(200)
    Sigma["up"].data[:] += (1 / (points(Sigma) - 3))[:, None, None]
    expected = theirs(Sigma.copy(), fit_min_n=20, fit_max_n=60)["up"].data
    assert tail_fit(Sigma, fit_min_n=20, fit_max_n=60)["up"].data == approx(expected, abs=1e-4)


def test_names_of_cthybs_package():
    solver = triqs_vca.SolverCore(beta=10, gf_struct=SPINS)
    assert triqs_vca.estimate_nfft_buf_size(SPINS, solver.perturbation_order) == {"up": 1, "down": 1}


def test_a_limit_of_the_particle_number_is_accepted_only_where_it_changes_nothing():
    solver = filled_solver(-0.5 * np.eye(2), star([0.3, 0.3], 0.2 * np.eye(2)), 40.0, TWO_ORBITALS, n_iw=100)
    N = sum(n(spin, orbital) for spin in ("up", "down") for orbital in range(2))
    solver.solve(2.0 * (N * N - N), loc_n_max=3, verbosity=0)
    assert solver.solution.mean(N) == approx(0.9, abs=0.1)
    for limit in ({"loc_n_max": 1}, {"loc_n_min": 1}):
        with pytest.raises(ValueError, match=r"=1 would change the result.*cannot be restricted"):
            solver.solve(2.0 * (N * N - N), verbosity=0, **limit)


def one_level():
    Delta = BlockGf(mesh=MeshImFreq(beta=10.0, statistic="Fermion", n_iw=100), gf_struct=SPINS)
    for _, block in Delta:
        block.data[:] = star([0.1], [0.4])(points(Delta))
    return Delta, -0.5 * (n("up", 0) + n("down", 0))


@pytest.mark.parametrize(
    ("postprocess", "n_l"), [(LegendreParams(n_l=50), 50), (LegendreParams(), 40), (LegendreParams(50, True), 12)]
)
def test_solve_generic_sizes_G_l_and_measures_the_density_matrix(postprocess, n_l):
    results = solve_generic(*one_level(), hubbard(1.0), postprocess, n_l=12, verbosity=0)
    assert len(results.G_l["up"].data) == n_l
    assert sum(np.trace(block) for block in results.Solver.density_matrix) == approx(1)


def test_solve_generic_takes_a_pairing_term():
    pair = c("down", 0) * c("up", 0)
    h_int = hubbard(0.2) + 0.3 * (pair + c_dag("up", 0) * c_dag("down", 0))
    results = solve_generic(*one_level(), h_int, superconducting=True, verbosity=0)
    assert results.Solver.solution.mean(pair) < -0.1  # The sign that lowers the energy.


@needs_triqs
def test_pairing_on_a_dlr_mesh_without_opposite_frequencies():
    gf = pytest.importorskip("triqs.gf")
    lead, found = BCS.lead(Gamma=0.2, gap=0.1), []
    for mesh in (gf.MeshDLRImFreq(200.0, "Fermion", 5.0, 1e-10), MeshImFreq(200.0, "Fermion", 500)):
        Delta = lead(np.array([complex(point) for point in mesh]))
        solver = VCASolver(200.0, SPINS, delta_interface=True, superconducting=True)
        solver.Delta_iw = BlockGf(mesh=mesh, gf_struct=SPINS)
        solver.Delta_an_iw = BlockGf(mesh=mesh, gf_struct=[("up_down", 1)])
        for _, block in solver.Delta_iw:
            block.data[:, 0, 0] = Delta[:, 0, 0]
        solver.Delta_an_iw["up_down"].data[:, 0, 0] = Delta[:, 0, 1]
        solver.solve(hubbard(0.2), -0.1 * (n("up", 0) + n("down", 0)), verbosity=0)
        found.append(solver.solution.mean(c("up", 0) * c("down", 0)))
    assert found[0] == approx(found[1], abs=1e-4)
