import h5py
import numpy as np
import pytest
from cases import ROOT, S_Z, SPINS, TWO_BANDS, deviation, filled_solver, hubbard, matsubara, points
from scipy.integrate import trapezoid

from triqs_vca import VCASolver, ctseg
from triqs_vca.bath import BCS
from triqs_vca.compat import HDFArchive, c, n

FUNCTIONS = ("G0_iw", "G_iw", "Sigma_iw", "G_tau", "G_l", "G_w", "Sigma_w", "Delta_tau")
Z = np.array([1e-3j, 0.3 + 0.1j])


def small_solver():
    """The solver of the stored archives."""
    return filled_solver(-0.5, TWO_BANDS, beta=20, gf_struct=SPINS, n_iw=40, n_tau=21, n_l=6, n_w=11, idelta=0.1)


def reloaded(solver, path):
    with HDFArchive(str(path), "w") as archive:
        archive["S"] = solver
    return load(path)


def load(path):
    with HDFArchive(str(path), "r") as archive:
        return archive["S"]


@pytest.mark.filterwarnings("ignore:Sigma_w is made of")
def test_a_solved_solver_comes_back_whole(tmp_path):
    solver = small_solver()
    solver.solve(hubbard(1.5), n_bath=3, vary=["V"], verbosity=0, move_global={"flip": {("up", 0): ("down", 0)}})
    loaded = reloaded(solver, tmp_path / "S.h5")
    for name in FUNCTIONS:
        ours, theirs = getattr(solver, name), getattr(loaded, name)
        assert ours.mesh == theirs.mesh and np.array_equal(ours["down"].data, theirs["down"].data)
    for name in ("grand_potential", "cluster_energy", "converged", "error_estimate", "shifts", "doubts"):
        assert getattr(loaded.solution, name) == getattr(solver.solution, name)
    assert np.array_equal(loaded.solution.G(Z)["up"], solver.solution.G(Z)["up"])
    assert np.array_equal(loaded.Sigma_moments["up"], solver.Sigma_moments["up"])
    assert loaded.gf_struct == SPINS and loaded.last_solve_parameters == solver.last_solve_parameters
    loaded.solve(**loaded.last_solve_parameters)
    assert np.array_equal(loaded.G_iw["up"].data, solver.G_iw["up"].data)


def test_an_unsolved_solver_with_its_own_points_comes_back(tmp_path):
    solver, w = VCASolver(20, SPINS, delta_interface=True), matsubara(20, 60)
    solver.Delta_iw = w, dict.fromkeys(("up", "down"), TWO_BANDS(1j * w))
    loaded = reloaded(solver, tmp_path / "S.h5")
    assert loaded.solution is None and loaded.last_solve_parameters is None
    for each in (solver, loaded):
        each.solve(hubbard(1.5), -0.5 * (n("up", 0) + n("down", 0)), n_bath=3, verbosity=0)
    assert np.array_equal(loaded.G_iw["up"].data, solver.G_iw["up"].data)


@pytest.mark.parametrize("writer", ["triqs", "builtin"])
def test_format_1_opens_and_solves_again(writer):
    """These files were written by release 0.1.0, on TRIQS 3.2.1 and without it. They must never be replaced."""
    loaded = load(ROOT / "tests" / "data" / f"format_1_{writer}.h5")
    stored = loaded.G_iw["up"].data.copy()
    assert np.allclose(loaded.G0_iw["up"].data, small_solver().G0_iw["up"].data, rtol=1e-12)
    assert np.allclose(loaded.solution.G(1j * matsubara(20, 40))["up"], stored[40:], rtol=1e-12)
    loaded.solve(**loaded.last_solve_parameters, engine="exact")
    assert deviation(loaded.G_iw["up"].data, stored) < 1e-3


def warm_solver():
    """The solver of the format 2 archives, with everything that format 1 lacks."""
    solver = small_solver()
    solver.solve(hubbard(1.5), thermal=True, spectra=True, measure_O_tau=(S_Z, S_Z), measure_density_matrix=True)
    return solver


@pytest.mark.parametrize("writer", ["triqs", "builtin"])
def test_format_2_opens_whole(writer):
    """These files were written by release 0.2.0, on TRIQS 3.2.1 and without it. They must never be replaced."""
    loaded = load(ROOT / "tests" / "data" / f"format_2_{writer}.h5")
    solution, tau = loaded.solution, np.linspace(0, 20, 21)
    assert np.allclose(solution.G(1j * matsubara(20, 40))["up"], loaded.G_iw["up"].data[40:], rtol=1e-12)
    assert (solution.temperature, solution.engine) == (1 / 20, "iterative") and 0 < solution.Z_error["up"][0] < 0.02
    assert trapezoid(loaded.O_tau.data.real, tau) == pytest.approx(solution.chi(0)[0].real, rel=0.01)  # 21 times
    assert solution.mean(hubbard(1.0)) == pytest.approx(solution.double_occupancy[0], abs=1e-3)
    assert sum(np.trace(block) for block in loaded.density_matrix) == pytest.approx(1)


def solver_with_a_vertex():
    """The solver "S" of the format 3 archives. It has the spectra's error band too."""
    solver = filled_solver(-0.5, TWO_BANDS, beta=1.5, n_iw=20, n_tau=21, n_l=6, n_w=11)
    window = {"measure_G2_n_bosonic": 1, "measure_G2_n_fermionic": 2, "measure_G2_n_bath": 2}
    solver.solve(hubbard(0.5), spectra=True, measure_G2_iw_ph=True, verbosity=0, **window)
    return solver


def paired_solver():
    """Their solver "paired"."""
    solver = VCASolver(100, SPINS, n_iw=200, n_tau=21, n_l=6, n_w=11, delta_interface=True, superconducting=True)
    Delta = BCS.lead(Gamma=0.2, gap=0.2, phase=0.3)(points(solver.Delta_iw))
    solver.Delta_iw["up"].data[:, 0, 0], solver.Delta_iw["down"].data[:, 0, 0] = Delta[:, 0, 0], -Delta[:, 1, 1].conj()
    solver.Delta_an_iw["up_down"].data[:, 0, 0] = Delta[:, 0, 1]
    solver.solve(hubbard(0.2), h_loc0=-0.1 * (n("up", 0) + n("down", 0)), verbosity=0)
    return solver


@pytest.mark.parametrize("writer", ["triqs", "builtin"])
def test_format_3_opens_whole(writer):
    """These files were written by release 0.3.0, on TRIQS 3.3.2 and without it. They must never be replaced."""
    with HDFArchive(str(ROOT / "tests" / "data" / f"format_3_{writer}.h5"), "r") as archive:
        warm, paired, G2, band, pair = (archive[key] for key in ("S", "paired", "G2", "band", "pair"))
    assert warm.G2_iw_ph["up", "down"].data == pytest.approx(G2, rel=1e-6) and np.abs(G2).max() > 0.1
    assert warm.G_w_error["up"].data == pytest.approx(band, rel=1e-6) and np.abs(band).min() > 0
    assert paired.solution.mean(c("up", 0) * c("down", 0)) == pytest.approx(pair) and abs(pair) > 0.1
    assert paired.superconducting and np.abs(paired.G_an_iw["up_down"].data).max() > 1


def solver_with_a_phonon():
    """The solver "S" of the format 4 archives, with CT-SEG's results and the error of Sigma."""
    solver = ctseg.Solver(beta=5, gf_struct=SPINS, n_tau=201, n_tau_bosonic=101, n_iw=40, n_l=6, n_w=11)
    tau = np.linspace(0, 5, 201)
    levels = np.linspace(-3, 3, 301)
    for _, block in solver.Delta_tau:
        block.data[:, 0, 0] = -0.5 * np.mean(np.exp(-np.outer(tau, levels)) / (1 + np.exp(-5 * levels)), axis=1)
    for _, block in solver.D0_tau:
        block.data[:, 0, 0] = -0.1 * np.cosh(tau[::2] - 2.5) / np.sinh(2.5)
    h_loc0 = -0.3 * (n("up", 0) + n("down", 0))
    solver.solve(h_int=hubbard(1.0), h_loc0=h_loc0, measure_nn_tau=True, spectra=True, verbosity=0)
    return solver


@pytest.mark.parametrize("writer", ["triqs", "builtin"])
def test_format_4_opens_whole(writer):
    """These files were written on TRIQS 3.3.2 and without it. They must never be replaced."""
    with HDFArchive(str(ROOT / "tests" / "data" / f"format_4_{writer}.h5"), "r") as archive:
        solver, D0, nn, band, rate = (archive[key] for key in ("S", "D0", "nn", "band", "rate"))
    assert np.array_equal(solver.D0_tau["up", "down"].data, D0) and np.abs(D0).max() > 0.1
    assert np.array_equal(solver.results.nn_tau["up", "down"].data, nn) and np.abs(nn).min() > 0.01
    assert solver.Sigma_w_error["up"].data == pytest.approx(band, rel=1e-6)
    assert solver.solution.rate_error([0.1, 1.0])["up"] == pytest.approx(rate, rel=1e-6)
    assert np.abs(band).min() > 0 and rate.min() > 0


def newer(group):
    group["format_version"][()] = 5


def truncated(group):
    del group["solution/sigma_poles/energies"]


def altered(group):
    group["solution/cluster_energy"][()] = 0.0


@pytest.mark.parametrize(
    ("change", "message"), [(newer, "format version 5.*Upgrade"), (truncated, "damaged"), (altered, "damaged")]
)
def test_newer_and_damaged_archives_are_named(tmp_path, change, message):
    path = tmp_path / "S.h5"
    path.write_bytes((ROOT / "tests" / "data" / "format_1_builtin.h5").read_bytes())
    with h5py.File(path, "a") as file:
        change(file["S"])
    with pytest.raises(ValueError, match=message):
        load(path)
