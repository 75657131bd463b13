"""Continuous baths: the reference, the symmetries and sum rules, the lattice, and the error estimate."""

from functools import cache

import numpy as np
import pytest
from cases import PAPER_BATH, filled_solver, hubbard
from pytest import approx
from square_lattice import SPIN, SquareLattice
from vertices import against_the_reference, bethe, connected, difference, spin_error, with_spin_response

from triqs_vca import VCAWarning
from triqs_vca.bath import Poles, Semicircle
from triqs_vca.impurity import Impurity, Interaction, Options, solve
from triqs_vca.numerics import machine, parallel
from triqs_vca.two_particle import measure

BETA, U = 4.0, 2.0


@cache
def in_a_field():
    problem = Impurity.anderson(U, -0.6, Semicircle(0.25, 1, 0.2), 0.3, temperature=1 / BETA)
    solution = solve(problem)
    return problem, solution, measure(problem, solution, n_bath=2)


def test_connected_part_of_the_reference():
    functions, errors = against_the_reference()
    assert max(errors) < min(0.01, 2 * functions.error_estimate)


def test_crossing_symmetry():
    functions = in_a_field()[2]
    G2 = functions.G2(1, 3, channel="fermionic")
    assert approx(-np.einsum("xyzabcd->zyxcbad", G2), abs=1e-9) == G2
    ph, pp = functions.G2(6, 2), functions.G2(1, 2, channel="pp")
    for i, j in np.ndindex(4, 4):  # G2_pp(w, v, v') = G2_ph(w - v - v', v, v')
        assert pp[0, i, j] == approx(ph[5 - (i + j - 3), i, j], abs=1e-9)


def test_sums_over_fermionic_frequencies_give_the_three_point_function_and_chi():
    """The window's error falls as 1/N, and is extrapolated away."""
    functions, N = in_a_field()[2], 60
    G2, inner = functions.G2(2, N, SPIN).squeeze(), slice(N // 2, -N // 2)
    chi = (2 * G2.sum(axis=(1, 2)) - G2[:, inner, inner].sum(axis=(1, 2))) / BETA**2
    G3 = (2 * G2.sum(axis=2) - G2[..., inner].sum(axis=2))[:, N - 2 : N + 2] / BETA
    assert difference(chi, functions.chi(2, SPIN).squeeze()) < 0.005
    assert difference(G3, functions.G3(2, 2, SPIN).squeeze()) < 0.005


def test_vertex_made_with_the_solutions_G_tends_to_the_bare_one():
    """At v = 160 the connected part is 1e-4 of the disconnected one, so any mismatch with G would swamp it."""
    _, solution, functions = in_a_field()
    v = np.pi / BETA * np.arange(-199, 200, 2)
    up, down = (G.ravel() for G in solution.G(1j * v).values())
    vertex = functions.G2(1, 100, ("up", "up", "down", "down")).squeeze() / np.outer(up, down) - BETA
    far, static = vertex[-1, 40] / (up[-1] * down[40]), functions.chi(1)[0, 0, 0, 1, 1].real
    assert far == approx(-U + U * U * static, rel=0.01)


@pytest.mark.parametrize("case", [(2, 0.5, 20), (3.5, 0.2, 50, True)], ids=["doped metal", "insulator"])
def test_estimate_covers_the_error_on_a_dmft_bath(case):
    problem = bethe(1, *case, iterations=3)
    solution = with_spin_response(problem)
    small, large = (measure(problem, solution, n_bath=n_bath) for n_bath in (3, 4))
    error = difference(*(connected(f.G2(2, 6), f.G(8), case[2]) for f in (small, large)))
    assert small.error_estimate / 5 < error < 1.5 * small.error_estimate
    assert spin_error(large, solution) < 0.01


def test_square_lattice_of_tprfs_tutorial():
    """TPRF has 0.3479 from fields and 0.3472 from CT-HYB's vertex. The total spin is conserved."""
    lattice = SquareLattice(10, 0, 1, 16)
    problem, solution = lattice.dmft(tolerance=1e-2)
    functions = measure(problem, solution, n_bath=2)
    assert lattice.susceptibility(solution, functions, 16)(0, 0) == approx(0.348, abs=0.001)
    assert lattice.susceptibility(solution, functions, 16, m=1)(0, 0) == approx(0, abs=1e-4)


def test_cluster_that_is_too_small_for_the_temperature_says_so():
    with pytest.warns(VCAWarning, match="2 bath sites per orbital is too small for beta = 200"):
        functions = measure(Impurity.anderson(0.8, -0.4, PAPER_BATH, temperature=1 / 200), n_bath=2)
    assert functions.error_estimate > 0.1 and len(functions.doubts) == 1


def test_rough_solution_of_a_whole_bath_is_named():
    problem = Impurity.anderson(2, -0.7, Poles([-0.5, 0.1], [[0.5, 0.4]]), temperature=0.1)
    with pytest.warns(VCAWarning) as caught:
        measure(problem, solve(problem, Options(n_bath=1)))
    assert "attached to a G that differs" in str(caught[-1].message)


def test_threads_share_the_sums_and_change_no_digit(monkeypatch):
    problem, solution, serial = in_a_field()
    pools, pool = [], parallel.ThreadPoolExecutor
    monkeypatch.setattr(parallel, "thread_count", lambda: 2)
    monkeypatch.setattr(parallel, "ThreadPoolExecutor", lambda *a, **k: pools.append(a) or pool(*a, **k))
    assert np.array_equal(measure(problem, solution, n_bath=2).G2(2, 3), serial.G2(2, 3)) and pools


def kanamori_problem(orbitals):
    levels, baths = (dict.fromkeys(("up", "down"), x) for x in (-np.eye(orbitals), Semicircle(np.eye(orbitals), 2)))
    return Impurity(levels, baths, Interaction.kanamori(orbitals, 2, 0.3), temperature=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: measure(Impurity.anderson(1, -0.5, PAPER_BATH)), "need a temperature"),
        (lambda: measure(kanamori_problem(3)), "up to 2 orbitals with any bath"),
        (lambda: measure(kanamori_problem(2), n_bath=4), "which is n_bath=3"),
        (lambda: measure(kanamori_problem(1), in_a_field()[1]), "another problem"),
        (lambda: in_a_field()[2].G2(1000, 1000), r"n_bosonic=1 allows n_fermionic=\d+"),
        (lambda: in_a_field()[2].G2(1, 1, channel="xph"), "channel must be"),
        (lambda: in_a_field()[2].chi(1, ("up", "down")), "four of the names"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_cluster_beyond_the_memory_is_refused_with_one_that_fits(monkeypatch):
    monkeypatch.setattr(machine, "memory", lambda: 5e7)
    with pytest.raises(ValueError, match="n_bath=5 would fit"):
        measure(kanamori_problem(1), n_bath=6)


@pytest.mark.parametrize("weak", [1e-4, 1e-7])
def test_a_tiny_interaction_gives_the_bare_vertex(weak):
    solver = filled_solver(0.1, Semicircle(0.1, 1), beta=10, n_iw=100)
    solver.solve(hubbard(weak), measure_G2_iw_ph=True, measure_G2_n_bosonic=1, measure_G2_n_fermionic=6, verbosity=0)
    g = solver.G_iw["up"].data[94:106, 0, 0]
    found = solver.G2_iw_ph["up", "down"].data[0, :, :, 0, 0, 0, 0] - 10 * np.outer(g, g)
    first_order = -weak * np.outer(g * g, g * g)
    error = np.abs(found - first_order).max() / np.abs(first_order).max()
    assert error < solver.two_particle.error_estimate + 10 * weak < 0.01
