from functools import cache

import numpy as np
import pytest
from cases import (
    PAPER_BATH,
    SPINS,
    deviation,
    filled_solver,
    hubbard,
    matsubara,
    points,
    rough,
    star,
)
from dense import Dense, kanamori_tensor
from pytest import approx
from scipy.integrate import simpson, trapezoid

import triqs_vca
from triqs_vca import VCASolver, VCAWarning, solve_generic
from triqs_vca.bath import Poles
from triqs_vca.compat import BlockGf, MeshImFreq, SemiCircular, inverse, iOmega_n, n


@cache
def mixed_valence():
    solver = VCASolver(beta=200, gf_struct=SPINS)
    for _, g0 in solver.G0_iw:
        g0 << inverse(iOmega_n + 0.1 - 0.1 * SemiCircular(2.0))
    solver.solve(h_int=hubbard(2.0), n_cycles=1000, measure_G_l=True, verbosity=0)
    return solver


def real_points(function):
    return np.array([point.value for point in function.mesh])


def test_a_new_solver_has_zeroed_functions():
    solver = triqs_vca.Solver(10, SPINS, 20, 101, 5)
    assert [len(f.mesh) for f in (solver.G_iw, solver.Sigma_iw, solver.G_tau, solver.G_l)] == [40, 40, 101, 5]
    assert not solver.G_iw["up"].data.any() and solver.solution is None


def test_outputs_obey_dysons_equation_and_their_moments():
    solver = mixed_valence()
    G, Sigma, G0 = (f["up"].data.ravel() for f in (solver.G_iw, solver.Sigma_iw, solver.G0_iw))
    z = points(solver.G_iw)[-1]
    assert approx(1 / G0 - Sigma, rel=1e-12) == 1 / G
    assert Sigma[-1] == approx(solver.Sigma_moments["up"].ravel() @ [1, 1 / z], abs=5 / abs(z) ** 2)
    assert G[-1] == approx(solver.G_moments["up"].ravel() @ [1, 1 / z, 1 / z**2], abs=5 / abs(z) ** 3)
    assert solver.Sigma_Hartree["up"] == approx(2 * solver.orbital_occupations["down"], abs=0.005)
    assert solver.average_sign == 1 and solver.last_solve_parameters["n_cycles"] == 1000


def test_imaginary_time_is_exact_to_its_ends():
    solver = mixed_valence()
    tau, G_tau = np.linspace(0, 200, 10001), solver.G_tau["up"].data.ravel().real
    w = matsubara(200, 50_000)
    matsubara_sum = 2 / 200 * solver.solution.G(1j * w)["up"].real.sum() - solver.G_moments["up"][2].item() / (
        np.pi * w[-1]
    )
    assert G_tau[0] + G_tau[-1] == approx(-1, abs=1e-8)
    assert -G_tau[-1] == approx(0.5 + matsubara_sum, abs=1e-6)
    assert simpson(G_tau * np.exp(1j * np.pi * tau / 200), x=tau) == approx(
        solver.G_iw["up"].data[1025].item(), rel=1e-7
    )
    legendre = np.sqrt(7) * simpson(G_tau * np.polynomial.Legendre.basis(3, (0, 200))(tau), x=tau)
    assert solver.G_l["up"].data[3].item() == approx(legendre, abs=1e-6)
    assert solver.Delta_tau["up"].data[0].item() == approx(-0.05, abs=1e-8)


@pytest.mark.parametrize("broadening", [0, 0.6])
def test_spectrum_is_positive_with_weight_one(broadening):
    solver = filled_solver(-0.4, PAPER_BATH)
    solver.solve(hubbard(0.8), broadening=broadening, verbosity=0)
    rho = -solver.G_w["up"].data.ravel().imag / np.pi
    with pytest.warns(VCAWarning, match="no scattering rate"):
        assert rho.min() > -1e-12 and solver.Sigma_w["up"].data.imag.max() < 1e-12
    assert trapezoid(rho, real_points(solver.G_w)) == approx(1, abs=0.01)
    assert not broadening or rho[len(rho) // 2] == approx(10 / np.pi, rel=1e-4)


def test_real_axis_of_a_discrete_bath_equals_dense_diagonalisation():
    bath = star([-0.7, 0.1, 0.9], [0.3, 0.2, 0.4])
    solver = filled_solver(-0.6, bath, beta=20, n_w=101, w_min=-3, w_max=4, idelta=0.02)
    solver.solve(hubbard(1.5), verbosity=0)
    one_body = np.block([[np.full((1, 1), -0.6), bath.amplitudes], [bath.amplitudes.T, np.diag(bath.energies)]])
    exact = Dense(np.kron(one_body, np.eye(2)), kanamori_tensor(1, 1.5, 0)).G(np.linspace(-3, 4, 101) + 0.02j)
    assert deviation(solver.G_w["up"].data.ravel(), exact[:, 0, 0]) < 1e-6


def test_occupation_matrix_is_c_dag_i_c_j():
    levels = np.array([[0.0, 1j], [-1j, 0.0]])
    solver = filled_solver(levels, Poles.none(2), gf_struct=[("a", 2)], n_iw=100)
    solver.solve(0 * n("a", 0), verbosity=0)
    assert np.sum(levels * solver.orbital_occupations["a"]) == approx(-1)


def test_solve_generic_answers_on_the_callers_mesh():
    Delta = BlockGf(mesh=MeshImFreq(beta=200, statistic="Fermion", n_iw=300), gf_struct=SPINS)
    Delta << 0.1 * SemiCircular(2.0)
    results = solve_generic(Delta, [np.array([[-0.1]])] * 2, hubbard(2.0), n_cycles=10, n_l=12, verbosity=0)
    assert deviation(results.G_iw["up"].data, mixed_valence().G_iw["up"].data[725:-725]) < 1e-6
    assert results.Sigma_dynamic["up"].data + results.Sigma_HartreeFock[0] == approx(results.Sigma_iw["up"].data)
    assert results.Solver.n_l == 12


@rough
def test_verbosity(capsys):
    solver = filled_solver(-0.4, PAPER_BATH, n_iw=100)
    solver.solve(hubbard(0.8), n_bath=3, verbosity=0)
    assert capsys.readouterr() == ("", "")
    solver.solve(hubbard(0.8), n_bath=3)
    assert "estimated error" in capsys.readouterr().out
