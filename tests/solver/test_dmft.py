import warnings

import numpy as np
import pytest
from cases import SPINS, deviation, hubbard, points
from pytest import approx

from triqs_vca import VCASolver
from triqs_vca.bath import Semicircle
from triqs_vca.compat import SemiCircular, inverse, iOmega_n

LATTICE = Semicircle(1, 1)


def bethe(U, mu, iterations, tolerance=0.0, insulating=False, field=0.0, staggered=False, **keywords):
    """Iterate the Bethe lattice with D = 1; return the solver and the change of G in each iteration."""
    solver, changes = VCASolver(200, SPINS), []
    z = points(solver.G_iw)
    sigma = {
        block: U / 2 + insulating * U**2 / 4 / z + sign * staggered * 0.3 for block, sign in (("up", 1), ("down", -1))
    }
    before = 0
    for _ in range(iterations):
        up, down = z + mu - field - sigma["up"], z + mu + field - sigma["down"]
        root = np.sqrt(up) * np.sqrt(down)
        felt = (
            [LATTICE(root).ravel() * root / x for x in (down, up)]
            if staggered
            else [LATTICE(x).ravel() for x in (up, down)]
        )
        for (_, g0), G, shift in zip(solver.G0_iw, felt, (field, -field)):
            g0.data[:, 0, 0] = 1 / (z + mu - shift - G / 4)
        solver.solve(hubbard(U), verbosity=0, **keywords)
        mixing = 0.4 if field else 1  # A uniform moment overshoots, because the lattice prefers a staggered one.
        sigma = {block: mixing * new.data.ravel() + (1 - mixing) * sigma[block] for block, new in solver.Sigma_iw}
        changes.append(np.abs(solver.G_iw["up"].data - before).max())
        before = solver.G_iw["up"].data.copy()
        if changes[-1] < tolerance:
            break
    return solver, changes


@pytest.mark.validation
@pytest.mark.parametrize(("U", "expected", "uncertainty"), [(2.0, 0.0860, 1e-3), (2.4, 0.0545, 5e-4)])
def test_half_filled_metal(U, expected, uncertainty):
    """The first reference is from NRG, which holds a double occupancy to 0.001; the second from CT-QMC."""
    solver, changes = bethe(U, U / 2, 60, 1e-6, effort=0.5)
    assert changes[-1] < 1e-6
    assert solver.solution.double_occupancy[0] == approx(expected, abs=uncertainty)


@pytest.mark.validation
def test_doped_metal_converges_without_jitter_to_a_fresh_solvers_result():
    solver, changes = bethe(2.0, 0.40919, 16)
    assert max(changes[-3:]) < 1e-6
    assert 2 * solver.solution.occupation["up"][0] == approx(0.7996, abs=5e-4)
    assert solver.solution.Z["up"][0] == approx(0.425, rel=0.015)
    fresh = VCASolver(200, SPINS)
    fresh.G0_iw << solver.G0_iw
    fresh.solve(hubbard(2.0), verbosity=0)
    assert deviation(fresh.G_iw["up"].data, solver.G_iw["up"].data) < 1e-4


@pytest.mark.validation
@pytest.mark.parametrize(
    ("U", "insulating", "metal"), [(2.0, True, True), (2.6, True, False), (2.6, False, True), (3.2, False, False)]
)
def test_mott_transition(U, insulating, metal):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The Kondo scale")  # On the way, the resonance passes below the mesh.
        solver, changes = bethe(U, U / 2, 60, 1e-4, insulating, effort=0.3)
    assert changes[-1] < 1e-4
    assert solver.solution.Z["up"][0] > 0.03 if metal else solver.solution.Z["up"][0] == 0


@pytest.mark.validation
@pytest.mark.parametrize("order", [{"field": 0.02}, {"staggered": True}], ids=["field", "antiferromagnet"])
def test_magnetic_solutions_converge_and_stay_half_filled(order):
    solver, changes = bethe(2.0, 1.0, 60, 1e-5, effort=0.15, **order)
    up, down = (solver.solution.occupation[block][0] for block in ("up", "down"))
    assert (
        changes[-1] < 1e-5 and up + down == approx(1, abs=1e-9) and down - up > 0.025
    )  # The free lattice has 0.0255 in this field.


def test_cthybs_loop_converges_and_keeps_its_symmetries():
    solver = VCASolver(beta=50, gf_struct=SPINS, n_iw=300)
    solver.G_iw << SemiCircular(1.0)
    for _ in range(24):
        before = solver.G_iw.copy()
        for block, g0 in solver.G0_iw:
            g0 << inverse(iOmega_n + 1.0 - 0.25 * solver.G_iw[block])
        solver.solve(h_int=hubbard(2.0), n_cycles=5000, length_cycle=200, n_warmup_cycles=1000, effort=0.3, verbosity=0)
    G = solver.G_iw["up"].data
    assert np.abs(G - before["up"].data).max() < 1e-6
    assert np.abs(G - solver.G_iw["down"].data).max() < 1e-12 and np.abs(G.real).max() < 1e-10
