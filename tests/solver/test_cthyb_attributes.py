"""What scripts read from CT-HYB after a solve, beside the Green's functions."""

import pickle
import warnings
from functools import cache

import h5py
import numpy as np
import pytest
from cases import PAPER_BATH, S_Z, SPINS, filled_solver, hubbard, points, star
from pytest import approx

import triqs_vca
from triqs_vca import compat, solve_generic, version
from triqs_vca.compat import BlockGf, HDFArchive, MeshImFreq, SemiCircular, n
from triqs_vca.solver import Solver

BETA, EPS, U, LEVEL, V = 5.0, -0.3, 1.5, 0.2, 0.4


@cache
def dimer():
    solver = filled_solver(EPS, star([LEVEL], [V]), BETA, n_iw=200, n_tau=401)
    measured = {"measure_O_tau": (S_Z, S_Z), "measure_density_matrix": True, "measure_F_tau": True, "worm_prob": 0.1}
    solver.solve(h_int=hubbard(U), thermal=True, n_cycles=7, measure_G2_blocks={("up", "up")}, verbosity=0, **measured)
    return solver


def dense_dimer():
    """Return the energies, the weights, and the impurity's two number operators in the eigenbasis."""
    lower, sign, one = np.array([[0, 1.0], [0, 0]]), np.diag([1.0, -1]), np.eye(2)
    factors = ([sign] * k + [lower] + [one] * (3 - k) for k in range(4))
    up, down, *sites = (np.kron(np.kron(a, b), np.kron(c, d)) for a, b, c, d in factors)
    H = U * up.T @ up @ down.T @ down
    for f, s in zip((up, down), sites):
        H += EPS * f.T @ f + LEVEL * s.T @ s + V * (f.T @ s + s.T @ f)
    E, states = np.linalg.eigh(H)
    return E, np.exp(-BETA * E) / np.exp(-BETA * E).sum(), *(states.T @ f.T @ f @ states for f in (up, down))


def test_O_tau_and_chi_w_are_those_of_dense_diagonalisation():
    solver, (E, p, up, down) = dimer(), dense_dimer()
    elements, tau = ((up - down) / 2) ** 2, np.linspace(0, BETA, 401)
    expected = np.einsum("m,mn,tmn->t", p, elements, np.exp(tau[:, None, None] * (E[:, None] - E)))
    assert solver.O_tau.data.ravel() == approx(expected, abs=1e-6)
    w = points(solver.chi_w).real
    z = (w + 2j * (w[1] - w[0]))[:, None, None]
    chi = (elements * (p - p[:, None]) / (z + E[:, None] - E)).sum(axis=(1, 2))
    assert solver.chi_w.data.ravel() == approx(chi, abs=1e-4 * abs(chi).max())


def test_density_matrix_gives_the_double_occupancy():
    solver, (_, p, up, down) = dimer(), dense_dimer()
    expected = p @ np.diag(up @ down)
    assert sum(np.trace(block) for block in solver.density_matrix) == approx(1)
    assert solver.solution.mean(hubbard(1.0)) == approx(expected, abs=1e-6)
    if compat.BACKEND == "triqs":
        from triqs.atom_diag import trace_rho_op

        assert trace_rho_op(solver.density_matrix, hubbard(1.0), solver.h_loc_diagonalization) == approx(expected)


def test_local_hamiltonian():
    solver = dimer()
    assert np.ravel(solver.Delta_infty) == approx([EPS, EPS])
    rest = solver.h_loc - hubbard(U) - EPS * (n("up", 0) + n("down", 0))
    assert all(abs(value) < 1e-7 for _, value in rest)


def test_raw_functions_survive_what_a_script_does():
    solver = filled_solver(-0.4, PAPER_BATH, n_iw=100)
    assert solver.G_iw_raw is None
    solver.solve(hubbard(0.4), verbosity=0)
    G, Sigma = solver.G_iw["up"].data.copy(), solver.Sigma_iw["up"].data.copy()
    solver.G_iw.zero(), solver.Sigma_iw.zero()
    assert solver.G_iw_raw["up"].data == approx(G) and solver.Sigma_iw_raw["up"].data == approx(Sigma)
    solver.solve(hubbard(0.5), verbosity=0)
    assert solver.G_iw_raw["up"].data == approx(solver.G_iw["up"].data)


def test_sampling_has_neutral_values():
    solver = dimer()
    assert isinstance(solver, Solver) and version.triqs_cthyb_hash == ""
    assert (solver.average_sign, solver.average_order, solver.auto_corr_time, solver.solve_status) == (1, 0, 0, 0)
    for histogram in (solver.perturbation_order_total, solver.perturbation_order["up"]):
        assert np.average(np.arange(len(histogram.data)), weights=histogram.data) == 0
    assert solver.G2_iw_ph is None and not solver.asymmetry_G_tau["up"].data.any()
    with pytest.raises(AttributeError, match="Read Sigma_iw"):
        _ = solver.F_tau


def test_parameters_hold_the_defaults_and_go_into_an_archive(tmp_path):
    solver, path = dimer(), str(tmp_path / "parameters.h5")
    given = solver.last_solve_parameters
    assert (given["n_cycles"], given["length_cycle"], given.measure_G_tau, given["n_bath"]) == (7, 50, True, None)
    assert pickle.loads(pickle.dumps(given))["n_cycles"] == 7
    with HDFArchive(path, "w") as archive:
        archive["solve"], archive["constructor"], archive["solver"] = given, solver.last_constr_parameters, solver
    with HDFArchive(path, "r") as archive:
        parameters, again, stored = archive["solve"], Solver(**archive["constructor"]), archive["solver"]
    again.G0_iw << solver.G0_iw
    again.solve(**parameters)
    for other in (again, stored):
        assert other.O_tau.data == approx(solver.O_tau.data) and other.G_iw["up"].data == approx(solver.G_iw["up"].data)
        assert np.trace(other.density_matrix[0]) == approx(np.trace(solver.density_matrix[0]))


def test_results_of_solve_generic_are_a_mapping_too():
    Delta = BlockGf(mesh=MeshImFreq(beta=20, statistic="Fermion", n_iw=100), gf_struct=SPINS)
    Delta << 0.1 * SemiCircular(2.0)
    results = solve_generic(Delta, [np.array([[-0.2]])] * 2, hubbard(0.4), "dyson", verbosity=0)
    assert "G_iw" in results and "G2" not in results and results["G_iw"] is results.G_iw
    assert dict(results)["Sigma_moments"]["up"].ravel() == approx([0.2, 0.04])


@pytest.mark.skipif(compat.BACKEND != "triqs", reason="the subset has no DLR mesh")
def test_solve_generic_answers_dlr_input_with_a_full_sigma():
    from triqs.gf import MeshDLRImFreq

    Delta = BlockGf(mesh=MeshDLRImFreq(20, "Fermion", 10, 1e-12), gf_struct=SPINS)
    for _, block in Delta:
        block.data[:] = PAPER_BATH(points(Delta))
    results = solve_generic(Delta, [np.array([[-0.2]])] * 2, hubbard(0.4), verbosity=0)
    assert isinstance(results.Sigma_iw.mesh, MeshImFreq) and isinstance(results.Sigma_dynamic.mesh, MeshDLRImFreq)


@pytest.mark.skipif(compat.BACKEND == "triqs", reason="TRIQS reads its own DLR mesh")
def test_a_stored_dlr_input_opens_quietly_without_triqs(tmp_path):
    solver, path = filled_solver(-0.4, PAPER_BATH, n_iw=100), str(tmp_path / "dlr.h5")
    w, data = points(solver.G0_iw).imag, solver.G0_iw["up"].data
    solver.G0_iw = w, {"up": data, "down": data}
    with HDFArchive(path, "w") as archive:
        archive["S"] = solver
    with h5py.File(path, "a") as file:
        file.create_group("S/functions/G0_iw/mesh").attrs["Format"] = "MeshDLRImFreq"
    with warnings.catch_warnings(), HDFArchive(path, "r") as archive:
        warnings.simplefilter("error")
        assert archive["S"].G0_iw[0] == approx(w)


def test_the_names_of_the_newest_cthyb_exist():
    from triqs_vca.solve_generic import TailFitParams, solve_generic

    assert triqs_vca.solve_generic is solve_generic and TailFitParams(fit_min_w=4).fit_min_w == 4
    solver = triqs_vca.Solver(10, [("up", 1)])
    assert solver.auto_corr_time_converged and solver.last_configuration is None
