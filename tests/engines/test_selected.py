"""The selected engine against the exact one, on clusters that are large enough for it to drop determinants."""

import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from cases import ROOT, deviation
from clusters import copies, reference
from dense import kanamori_tensor
from pytest import approx
from scipy.linalg import block_diag

from triqs_vca.engines import ENGINES, Request
from triqs_vca.engines.selected_ci.invariants import Invariants
from triqs_vca.model.charges import Charges
from triqs_vca.model.fock import fock_matrix, mean
from triqs_vca.model.terms import Terms, terms_of
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import damping
from triqs_vca.numerics.poles import Poles

sys.path.append(str(ROOT / "examples" / "benchmarks"))
import shells

SELECTED, EXACT = ENGINES["selected"], ENGINES["exact"]
Z = 1j * np.geomspace(0.03, 30, 20)
T2G, TWO, SLATER = kanamori_tensor(3, 4, 0.65), kanamori_tensor(2, 3, 0.5), shells.d_interaction(4, 0.8).tensor
METAL = [-0.5, 0, 0.6], [0.42, 0.2, 0.45]
GAP = [-1.5, -0.6, 0.7, 1.8], [0.4, 0.25, 0.25, 0.4]
RNG = np.random.default_rng(1)
COMPLEX = Poles(np.linspace(-1, 1, 8), RNG.normal(size=(2, 8, 2)) @ [0.17, 0.1j])
SPIN_ORBIT = 0.3 * shells.t2g_spin_orbit()

SYSTEMS = {
    "Hund's metal": (-3.7 * np.eye(6), copies(*METAL, 6), T2G),
    "nearly empty": (np.eye(6), copies(*METAL, 6), T2G),
    "nearly full": (-14.5 * np.eye(6), copies(*METAL, 6), T2G),
    "Mott triplet": (-3.2 * np.eye(4), copies(*GAP, 4), TWO),
    "Mott nonet": (-3.4 * np.eye(6), copies([-1.2, 1.4], [0.4, 0.4], 6), T2G),
    "spin-orbit": (SPIN_ORBIT - 3.7 * np.eye(6), copies([-0.4, 0], [0.5, 0.3], 6), T2G),
    "matrix bath": (
        np.kron(np.eye(2), [[-1.5, 0.2j], [-0.2j, -1.9]]),
        Poles(np.tile(COMPLEX.energies, 2), block_diag(COMPLEX.amplitudes, COMPLEX.amplitudes)),
        TWO,
    ),
    "one t2g electron": (np.diag(2 * shells.cubic(-1.5, -0.5)), copies([-1.0], [0.4], 10), SLATER),
    "shallow bath": (np.diag(2 * shells.cubic(-24.2, -24.2)), copies([0.0], [0.3], 10), SLATER),
    "eight d electrons": (np.diag(2 * shells.cubic(-27.5, -26.5)), copies([-1.0], [0.6], 10), SLATER),
}


def green(cluster, sigma=None):
    system = cluster.reference
    free = Z[:, None, None] * np.eye(system.size) - system.levels - system.bath(Z)
    return np.linalg.inv(free - (sigma or cluster.self_energy)(Z))


@cache
def solved(name):
    system = reference(*SYSTEMS[name])
    return SELECTED.solve(system, Request(tolerance=0.1)), EXACT.solve(system, Request())


@pytest.mark.parametrize("name", SYSTEMS)
def test_ground_sector_G_and_Z_equal_the_exact_engines(name):
    ours, exact = solved(name)
    assert ours.converged and ours.quantum_numbers == exact.quantum_numbers and ours.degeneracy == exact.degeneracy
    assert deviation(green(ours), green(exact)) < 0.005
    if exact.degeneracy == 1:
        assert ours.self_energy.mass() == approx(exact.self_energy.mass(), rel=0.02)
    assert abs(ours.density_matrix - exact.density_matrix).max() < 0.002
    assert np.linalg.eigvalsh(damping(ours.self_energy(np.linspace(-9, 9, 181) + 0.01j))).min() > -1e-10


def test_the_rough_self_energy_shows_the_error_and_effort_lowers_it():
    usual, exact = solved("Hund's metal")
    small = SELECTED.solve(usual.reference, Request(effort=0.1))
    errors = [deviation(green(cluster), green(exact)) for cluster in (small, usual)]
    assert errors[1] < errors[0] / 2
    for cluster, error in zip((small, usual), errors):
        assert error < deviation(green(cluster, cluster.rough_self_energy), green(cluster)) < 30 * error


def test_kept_spaces_make_sigma_smooth():
    """Second differences of a step of 1e-3 are of order 1e-6. New spaces would add noise of the size of the error."""
    centre, request = solved("Hund's metal")[0], Request(tolerance=0.1)
    moved = (replace(centre.reference, atom=centre.reference.atom.shifted(x * np.eye(6))) for x in (-1e-3, 1e-3))
    below, above = (SELECTED.solve(system, request, centre.restart).self_energy(Z) for system in moved)
    assert np.abs(below + above - 2 * centre.self_energy(Z)).max() < 0.02 * np.abs(above - below).max()


def test_a_fermi_liquid_that_has_moved_a_little_is_as_accurate_without_a_new_search(monkeypatch):
    """The step is too long for the old determinants to stay."""
    before, request = solved("Hund's metal")[0], Request(tolerance=0.1)
    system = replace(before.reference, atom=before.reference.atom.shifted(0.08 * np.eye(6)))
    fresh = SELECTED.solve(system, request)
    monkeypatch.delattr("triqs_vca.engines.selected_ci.engine.ground")
    warm = SELECTED.solve(system, request, before.restart)
    assert warm.restart.full.reference is system and warm.quantum_numbers == fresh.quantum_numbers
    assert deviation(green(warm), green(fresh)) < deviation(green(fresh, fresh.rough_self_energy), green(fresh)) / 2


def test_a_small_step_across_a_level_crossing_is_noticed():
    """A crystal field of about 3 J turns the triplet of two electrons into a singlet."""

    def system(field):
        return reference(np.diag([-3.2 - field / 2, -3.2 + field / 2] * 2), copies([-3, 3], [0.4, 0.4], 4), TWO)

    fields = np.arange(1.36, 1.48, 0.015)
    degeneracies, restart = [], None
    for field in fields:
        cluster = SELECTED.solve(system(field), Request(), restart)
        degeneracies, restart = [*degeneracies, cluster.degeneracy], cluster.restart
    assert degeneracies == [EXACT.solve(system(field), Request()).degeneracy for field in fields]
    assert set(degeneracies) == {1, 3}


S_Z = Terms(((1, -1), (2, -2), (3, -3), (4, -4)), np.array([0.5, 0.5, -0.5, -0.5]))
S_Y = Terms(((1, -3), (2, -4), (3, -1), (4, -2)), np.array([-0.5j, -0.5j, 0.5j, 0.5j]))
THREE_BODY = Terms(((1, 2, 3, -3, -2, -1),), np.ones(1))


@pytest.mark.parametrize(
    ("bath", "pair"),
    [(GAP, (S_Y, S_Y)), (METAL, (THREE_BODY, S_Z.plus(THREE_BODY)))],
    ids=["a triplet's spin", "three-body operators in a metal"],
)
def test_responses_equal_the_exact_engines(bath, pair):
    system = reference(-2.6 * np.eye(4), copies(*bath, 4), TWO)
    ours, exact = (engine.solve(system, Request(pair=pair, tolerance=0.1)).response for engine in (SELECTED, EXACT))
    z = np.r_[0, Z]
    assert np.abs(ours(z) - exact(z)).max() < 0.005 * np.abs(exact(z)).max()
    assert ours.constant == approx(exact.constant, abs=1e-3)


@pytest.mark.parametrize("name", ["Hund's metal", "Mott triplet"])
def test_the_charge_has_no_false_moment_and_no_false_slow_pole(name):
    system = solved(name)[0].reference
    N = terms_of(np.eye(system.size), 1)
    ours, exact = (engine.solve(system, Request(pair=(N, N), effort=0.1)) for engine in (SELECTED, EXACT))
    assert ours.response(np.r_[0, Z]) == approx(exact.response(np.r_[0, Z]), rel=0.005)
    assert ours.response.constant == approx(mean(ours.density_matrix, fock_matrix(N, system.size)) ** 2, rel=1e-12)


def test_threads_do_not_change_the_result(monkeypatch):
    """Five threads share the two runs, and the pieces of each."""
    serial = solved("Hund's metal")[0]
    monkeypatch.setattr(parallel, "thread_count", lambda: 5)
    threaded = SELECTED.solve(serial.reference, Request(tolerance=0.1))
    assert np.array_equal(threaded.self_energy(Z), serial.self_energy(Z))


@pytest.mark.parametrize(
    ("levels", "interaction", "dimension"),
    [
        (np.zeros((10, 10)), SLATER, 1),
        (np.diag(2 * shells.cubic(0.0, 1.0)), SLATER, 2),
        (np.diag(2 * [0.0, 0, 0, 1, 1.001]), SLATER, 4),  # The interaction passes the eg splitting on to xy.
        (SPIN_ORBIT, T2G, 2),
        (np.diag([0.1, 0.1, 0.1, 0, 0, 0]), T2G, 2),
    ],
    ids=["sphere", "cube", "tetragonal", "j = 3/2 and 1/2", "field"],
)
def test_sigma_has_as_many_free_elements_as_group_theory_says(levels, interaction, dimension):
    system = reference(levels, copies([0.0], [0.3], len(levels)), interaction)
    assert len(Invariants(system, Charges(2 * len(levels), system.moves.monomials)).basis) == dimension


def test_what_it_cannot_do_costs_infinity_and_is_refused():
    system = reference(*SYSTEMS["nearly empty"])
    assert np.isfinite(SELECTED.cost(system, np.full(6, 19), Request())).all()
    assert np.isinf(SELECTED.cost(system, np.full(6, 20), Request())).all()
    too_long = reference(system.levels, copies(np.linspace(-1, 1, 20), np.full(20, 0.1), 6), system.atom.U)
    with pytest.raises(ValueError, match="at most 122 spin-orbitals"):
        SELECTED.solve(too_long, Request())


def random_d_shell(seed):
    """Return a d shell at any filling, with one bath level for each spin-orbital."""
    rng = np.random.default_rng(seed)
    U = rng.uniform(3, 6)
    J, electrons = U * rng.uniform(0.08, 0.2), rng.integers(1, 10)
    field = rng.choice([0, 0, 1]) * rng.uniform(-0.5, 0.5) * np.array(shells.cubic(0, 1))
    levels, V = np.diag(np.tile(field - (U - 0.8 * J) * (electrons - 0.5), 2)), rng.uniform(0.1, 0.45)
    return reference(levels, copies([rng.choice([-1, 0, 0.8])], [V], 10), shells.d_interaction(U, J).tensor)


def test_stages_that_are_far_from_converged_are_not_extrapolated():
    """A full step would double the error here."""
    system = random_d_shell(23)
    ours, exact = SELECTED.solve(system, Request(effort=0.1, tolerance=0.1)), EXACT.solve(system, Request())
    assert deviation(green(ours), green(exact)) < deviation(green(ours, ours.rough_self_energy), green(ours)) / 2


@pytest.mark.parametrize("seed", [2, 14, 26, 32])
def test_shells_that_mislead_a_plain_selection_equal_the_exact_engines(seed):
    """The first two need the guards against false minima, and the others `_lift` or symmetric spaces."""
    system = random_d_shell(seed)
    ours, exact = SELECTED.solve(system, Request(effort=0.1, tolerance=0.1)), EXACT.solve(system, Request())
    assert ours.converged and ours.degeneracy == exact.degeneracy
    assert deviation(green(ours), green(exact)) < 0.02
