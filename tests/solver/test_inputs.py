"""Untidy input gives the clean form's result, with a warning where there is a doubt."""

from functools import cache

import numpy as np
import pytest
from cases import (
    DELTA,
    PAPER_BATH,
    SPINS,
    TWO_BANDS,
    deviation,
    filled_solver,
    flat_band,
    hubbard,
    matsubara,
    operator_of,
    points,
    rough,
)  # fmt: skip
from dense import kanamori_tensor
from pytest import approx

from triqs_vca import VCASolver, VCAWarning, compat
from triqs_vca.bath import Density, Matsubara, Semicircle
from triqs_vca.compat import BlockGf, MeshImFreq, Operator, SemiCircular, c, c_dag, n
from triqs_vca.impurity import Impurity, solve

U, EPS = 1.5, -0.5
Z = 1j * matsubara(100, 100)
LEVELS = EPS * (n("up", 0) + n("down", 0))
BATHS = {"semicircle": Semicircle(0.2, 1.5, 0.2), "two bands": TWO_BANDS}


@cache
def clean(bath="two bands"):
    return solve(Impurity.anderson(U, EPS, BATHS[bath]))


def error(solver, bath="two bands", block="up"):
    return deviation(solver.solution.G(Z)[block], clean(bath).G(Z)["up"])


def solved(solver, h_int=None, **keywords):
    solver.solve(hubbard(U) if h_int is None else h_int, verbosity=0, **keywords)
    return solver


@pytest.mark.parametrize(
    ("gf_struct", "up", "down"),
    [
        ({"up": 1, "dn": 1}, ("up", 0), ("dn", 0)),
        ([["down_0", np.int64(1)], ["up_0", np.int32(1)]], ("up_0", 0), ("down_0", 0)),
        ([("a", [0]), ("b", ["xy"])], ("a", 0), ("b", "xy")),
        ([("ud", 2)], ("ud", 0), ("ud", 1)),
    ],
)
def test_any_form_of_gf_struct(gf_struct, up, down):
    size = 2 if up[0] == down[0] else 1
    solver = filled_solver(EPS * np.eye(size), lambda z: TWO_BANDS(z) * np.eye(size), gf_struct=gf_struct)
    solution = solved(solver, U * n(*up) * n(*down)).solution
    assert deviation(solution.G(Z)[up[0]][:, 0, 0], clean().G(Z)["up"].ravel()) < 1e-4
    assert solution.double_occupancy == approx(clean().double_occupancy, abs=1e-5)


def in_time(bath, tau, beta=100):
    poles = bath.discretised()
    kernel = np.exp(-np.outer(tau, poles.energies) - np.logaddexp(0, -beta * poles.energies))
    return -kernel @ poles.weights


@pytest.mark.parametrize("bath", BATHS)
@pytest.mark.parametrize("source", ["Delta_iw", "Delta_tau", "Delta_w", "short", "positive", "sparse", "logarithmic"])
def test_the_same_bath_through_every_input(source, bath):
    solver, Delta = VCASolver(100, SPINS, delta_interface=True, n_w=4000, w_min=-2, w_max=2), BATHS[bath]
    if source == "short":
        solver.Delta_iw = BlockGf(mesh=MeshImFreq(beta=100, statistic="Fermion", n_iw=120), gf_struct=SPINS[::-1])
    if source in ("Delta_iw", "short"):
        for _, g in solver.Delta_iw:
            g.data[:] = Delta(points(g))
    elif source == "Delta_tau":
        for _, g in solver.Delta_tau:
            g.data[:, 0, 0] = in_time(Delta, np.linspace(0, 100, 10001))
    elif source == "Delta_w":
        for _, g in solver.Delta_w:
            g.data[:] = Delta(np.linspace(-2, 2, 4000) + 1e-14j)
    elif source == "logarithmic":
        w = np.outer([-1, 1], np.geomspace(1e-5, 2, 4000)).ravel()
        solver.Delta_w = w, dict.fromkeys(("up", "down"), Delta(w + 1e-14j))
    else:
        w = matsubara(100, 1025)[
            slice(None) if source == "positive" else np.unique(np.geomspace(1, 1025, 22).astype(int) - 1)
        ]
        solver.Delta_iw = w, dict.fromkeys(("up", "down"), Delta(1j * w))
    assert error(solved(solver, h_loc0=LEVELS, spectra=False), bath) < 3e-4


@pytest.mark.skipif(compat.BACKEND != "triqs", reason="the subset has no DLR mesh")
def test_dlr_mesh():
    from triqs.gf import MeshDLRImFreq

    solver = VCASolver(100, SPINS)
    solver.G0_iw = BlockGf(mesh=MeshDLRImFreq(100, "Fermion", 10, 1e-12), gf_struct=SPINS)
    for _, g0 in solver.G0_iw:
        g0.data[:] = 1 / (points(g0)[:, None, None] - EPS - TWO_BANDS(points(g0)))
    assert error(solved(solver)) < 3e-4


def test_frequencies_rounded_to_six_digits():
    w = matsubara(100, 300)
    rounded = Matsubara([float(f"{x:.5e}") for x in w], TWO_BANDS(1j * w))
    assert deviation(solve(Impurity.anderson(U, EPS, rounded)).G(Z)["up"], clean().G(Z)["up"]) < 1e-4


def test_one_body_terms_in_h_int_belong_to_sigma():
    solver = solved(filled_solver(0.0, TWO_BANDS), hubbard(U) + LEVELS + 7.0)
    assert error(solver) < 1e-4
    assert deviation(solver.solution.Sigma(Z)["up"] - EPS, clean().Sigma(Z)["up"]) < 1e-4
    assert solver.solution.grand_potential == approx(clean().grand_potential + 7, abs=1e-5)


@pytest.mark.parametrize("h_loc0", [Operator(), [np.zeros((1, 1))] * 2, {"down": [[1e-10j]], "up": 0.0}])
def test_a_constant_left_in_Delta_is_a_level(h_loc0):
    solver = VCASolver(100, SPINS, delta_interface=True)
    solver.Delta_iw << 0.2 * SemiCircular(1.5, -0.2) + (EPS + 1e-10j)
    assert error(solved(solver, h_loc0=h_loc0), "semicircle") < 1e-6


def test_round_off_in_the_imaginary_part_of_the_levels():
    solver = VCASolver(100, SPINS, delta_interface=True)
    solver.Delta_iw << 0.2 * SemiCircular(1.5, -0.2)
    assert error(solved(solver, h_loc0=(1 + 1e-10j) * LEVELS), "semicircle") < 1e-6


def test_off_diag_threshold_drops_small_levels():
    levels = np.array([[EPS, 1e-3], [1e-3, EPS]])
    solver = filled_solver(levels, Semicircle(0.2 * np.eye(2), 1.5, 0.2), gf_struct=[("ud", 2)])
    assert np.abs(solved(solver, U * n("ud", 0) * n("ud", 1)).G_iw["ud"].data[:, 0, 1]).max() > 1e-3
    assert (
        np.abs(solved(solver, U * n("ud", 0) * n("ud", 1), off_diag_threshold=1e-2).G_iw["ud"].data[:, 0, 1]).max()
        < 1e-8
    )


def test_block_structure_does_not_matter():
    tensor, bath, results = kanamori_tensor(2, 2.0, 0.3), Semicircle(0.4, 2), []
    for structure in ([("ud", 4)], [("up", 2), ("dn", 2)], [(name, 1) for name in "wxyz"]):
        size = structure[0][1]
        solver = filled_solver(-np.eye(size), lambda z, size=size: bath(z) * np.eye(size), 40, structure, n_iw=200)
        modes = [(name, k) for name, count in structure for k in range(count)]
        solved(solver, operator_of(tensor, modes), engine="exact")  # Truncation depends on the order of the modes.
        results.append(np.r_[solver.G_iw[structure[0][0]].data[:, 0, 0], solver.solution.double_occupancy])
    assert results[0] == approx(results[1], rel=1e-6) and results[0] == approx(results[2], rel=1e-6)


def test_inter_site_terms():
    hopping = sum(c_dag(s, 0) * c(s, 1) + c_dag(s, 1) * c(s, 0) for s in ("up", "down"))
    sites = [n("up", k) + n("down", k) for k in (0, 1)]
    h_int = sum(U * n("up", k) * n("down", k) for k in (0, 1)) + 0.3 * sites[0] * sites[1] + 0.2 * hopping
    solver = filled_solver(-(U / 2 + 0.3) * np.eye(2), Semicircle(0.3 * np.eye(2), 2), 40, [("up", 2), ("down", 2)])
    occupations = solved(solver, h_int).orbital_occupations["up"]
    assert np.diag(occupations) == approx([0.5, 0.5], abs=1e-6) and occupations[0, 1].real < -0.05


def test_monte_carlo_noise():
    rng = np.random.default_rng(5)

    def noisy(z):
        noise = rng.normal(size=(len(z), 2)) @ [2e-4, 2e-4j]
        return TWO_BANDS(z) + noise[:, None, None]

    with pytest.warns(VCAWarning) as caught:
        assert error(solved(filled_solver(EPS, noisy))) < 0.02
    assert {"not Hermitian", "noisy"} <= {
        word for w in caught for word in ("not Hermitian", "noisy") if word in str(w.message)
    }


def test_slightly_acausal_input():
    with pytest.warns(VCAWarning, match="not causal.*differs from it by up to"):
        solver = solved(filled_solver(EPS, lambda z: TWO_BANDS(z) - 0.002 / (z - 4)[:, None, None]))
    assert error(solver) < 0.02 and solver.solution.Sigma(Z)["up"].imag.max() < 0


def test_density_of_states_off_its_norm():
    solver = filled_solver(EPS, TWO_BANDS)
    solver.G0_iw << 1.003 * solver.G0_iw
    with pytest.warns(VCAWarning, match=r"spectral weight 1 \+0.003"):
        assert error(solved(solver)) < 1e-4


def test_coarse_k_sum():
    def bath(points):
        cosines = np.cos(2 * np.pi * (np.arange(points) + 0.5) / points)
        band = 0.13 - 0.5 * np.add.outer(cosines, cosines).ravel()
        return lambda z: (z - 1 / np.mean(1 / (z[:, None] - band), axis=1))[:, None, None]

    coarse, fine = (solved(filled_solver(EPS, bath(points), beta=10, n_iw=200)) for points in (12, 60))
    assert deviation(coarse.G_iw["up"].data, fine.G_iw["up"].data) < 0.05


def test_wide_band_limit_is_taken_as_such():
    solver = solved(filled_solver(-0.4, lambda z: -1j * DELTA * np.sign(z.imag)[:, None, None]), hubbard(0.8))
    assert 1 / solver.solution.Z["up"][0] == approx(7.541, rel=0.015)


def test_band_wider_than_the_mesh():
    with pytest.warns(VCAWarning, match="has not decayed") as caught:
        solver = solved(filled_solver(-0.4, flat_band(1000, DELTA)), hubbard(0.8))
    assert len(caught) == 1 and 1 / solver.solution.Z["up"][0] == approx(7.541, rel=0.015)


def test_band_above_the_fermi_level_binds_one_electron():
    solution = solved(filled_solver(-1.0, Semicircle(0.3, 1, 2)), hubbard(2.0)).solution
    z = np.linspace(-1.5, -1, 50001)
    bound = z[np.abs(z + 1 - Semicircle(0.3, 1, 2)(z + 0j).ravel()).argmin()]
    assert solution.grand_potential == approx(bound, abs=2e-5) and solution.double_occupancy[0] == approx(0, abs=1e-6)


def test_pseudogap_leaves_a_local_moment():
    x = np.linspace(-1, 1, 201)
    assert (
        solved(filled_solver(-0.5, Density(x, 0.05 * x[:, None, None] ** 2)), hubbard(1.0)).solution.Z["up"][0] < 1e-3
    )


@pytest.mark.parametrize(
    ("strength", "bath", "n_bath"),
    [(4.0, flat_band(1, 0.02 * np.pi), 7), (2000.0, PAPER_BATH, 7), (40.0, PAPER_BATH, None)],
)
def test_kondo_scale_out_of_reach(strength, bath, n_bath):
    with pytest.warns(VCAWarning, match="Kondo scale lies below"):
        solution = solved(filled_solver(-strength / 2, bath, beta=50), hubbard(strength), n_bath=n_bath).solution
    assert solution.Z["up"][0] == 0 and solution.Z_error["up"][0] == np.inf
    z = 1j * matsubara(50, 200)[10:]
    decaying_moment = 1 / (z - bath(z).ravel() - strength**2 / 4 / (z - 3 * bath(z).ravel()))
    assert deviation(solution.G(z)["up"].ravel(), decaying_moment) < 0.1


@pytest.mark.filterwarnings("ignore:.*noisy")
@pytest.mark.parametrize(("n_tau", "noise", "tolerance"), [(601, 0, 1e-3), (10001, 1e-7, 1e-3), (10001, 2e-4, 0.02)])
def test_coarse_or_noisy_imaginary_time(n_tau, noise, tolerance):
    solver, rng = VCASolver(100, SPINS, n_tau=n_tau, delta_interface=True), np.random.default_rng(6)
    for _, g in solver.Delta_tau:
        g.data[:, 0, 0] = in_time(TWO_BANDS, np.linspace(0, 100, n_tau)) + noise * rng.normal(size=n_tau)
    assert error(solved(solver, h_loc0=LEVELS)) < tolerance


def test_noise_on_G0_itself_grows_with_frequency_and_leaves_the_spins_equal():
    solver, rng = filled_solver(EPS, TWO_BANDS), np.random.default_rng(7)
    for _, g0 in solver.G0_iw:
        noise = rng.normal(size=(len(g0.data), 2)) @ [1e-4, 1e-4j]
        g0.data[:, 0, 0] += (noise + noise[::-1].conj()) / 2
    with pytest.warns(VCAWarning, match="noisy"):
        assert error(solved(solver)) < 0.02
    assert solver.solution.occupation["up"] == approx(solver.solution.occupation["down"])


def test_real_grid_that_misses_sharp_peaks():
    solver, w = VCASolver(100, SPINS, delta_interface=True), np.linspace(-15, 15, 2001)
    solver.Delta_w = w, dict.fromkeys(("up", "down"), 0.1 / (w + 1 + 0.005j) + 0.2 / (w - 0.7 + 0.005j))
    with pytest.warns(VCAWarning, match="resolve the whole band"):
        solved(solver, h_loc0=-LEVELS, spectra=False)


def test_mesh_that_begins_above_the_band():
    with pytest.warns(VCAWarning, match="Raise beta"):
        solved(filled_solver(-0.3, flat_band(2, 0.08), beta=1), hubbard(0.8))


@rough
def test_a_reused_solver_forgets_a_distant_problem():
    reused, keywords = filled_solver(0.5, PAPER_BATH), {"reference": "chain", "n_bath": 3}
    solved(reused, hubbard(0.8), **keywords)
    fresh = solved(filled_solver(-0.3, PAPER_BATH), hubbard(0.8), **keywords)
    reused.G0_iw << fresh.G0_iw
    assert deviation(solved(reused, hubbard(0.8), **keywords).G_iw["up"].data, fresh.G_iw["up"].data) < 1e-4
