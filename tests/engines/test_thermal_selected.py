"""Selected CI at T > 0 and its parts, against dense diagonalisation and closed forms."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from cases import deviation
from clusters import SYSTEMS, THREE, TWO, copies, reference
from dense import Dense
from pytest import approx

from triqs_vca.engines import SELECTED_CI, Request
from triqs_vca.engines.selected_ci.bits import packed, unpacked
from triqs_vca.engines.selected_ci.determinants import with_particle
from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel
from triqs_vca.engines.selected_ci.thermal.census import take_census
from triqs_vca.engines.selected_ci.thermal.equivalence import Equivalence
from triqs_vca.model.fock import fock_matrix, mean
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.linalg import damping
from triqs_vca.numerics.pick import poles_through
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import green
from triqs_vca.numerics.thinning import thinned

BETA = 8
WARM = Request(temperature=1 / BETA)
IW = 1j * np.pi / BETA * np.array([1, 3, 9, 41])
NAMES = ["doublet", "field", "pairs", "t2g nonet", "Kanamori", "off-diagonal", "spin-mixing", "any two-body"]

BEYOND_THE_WINDOW = 2e-3
"""A few states just beyond the census each have the weight exp(-8), and nothing else is left out of these systems."""


@cache
def solved(name):
    system = reference(*SYSTEMS[name])
    return system, SELECTED_CI.solve(system, WARM), Dense(system.one_body, system.atom.U)


def cluster_green(cluster, z=IW):
    system = cluster.reference
    return green(z, system.levels + system.bath(z), cluster.self_energy(z))


def thermal_mean(dense, operator):
    _, p, vectors = dense.thermal(BETA)
    return p @ np.einsum("in,in->n", vectors.conj(), operator @ vectors)


@pytest.mark.parametrize("name", NAMES)
def test_green_function_and_free_energy_are_the_boltzmann_sum(name):
    system, cluster, dense = solved(name)
    c, modes = dense.c, range(system.size)
    expected = np.array([[dense.correlation(c[a], c[b].T, IW, BETA, 1) for b in modes] for a in (0, system.size - 1)])
    found = cluster_green(cluster)[:, [0, -1]]
    assert cluster.converged and deviation(found, expected.transpose(2, 0, 1)) < 2 * BEYOND_THE_WINDOW
    free_energy = dense.energy + np.log(dense.thermal(BETA)[1].max()) / BETA
    assert cluster.grand_potential == approx(free_energy, abs=2 * BEYOND_THE_WINDOW / BETA)


@pytest.mark.parametrize("name", NAMES)
def test_density_matrix_and_moments_of_sigma_belong_to_the_temperature(name):
    system, cluster, dense = solved(name)
    c, size = dense.c, system.size
    for a, b, d, e in np.random.default_rng(0).integers(size, size=(12, 4)).tolist():
        operator = fock_matrix(Terms(((a + 1, b + 1, -d - 1, -e - 1),), np.ones(1)), size)
        expected = thermal_mean(dense, c[a].T @ c[b].T @ c[d] @ c[e])
        assert mean(cluster.density_matrix, operator) == approx(expected, abs=BEYOND_THE_WINDOW)

    q = sum(system.atom.U[0, b, d, e] / 2 * c[b].T @ c[e] @ c[d] for b, d, e in np.argwhere(system.atom.U[0]))
    static = np.array([thermal_mean(dense, q @ c[a].T + c[a].T @ q) for a in range(size)])
    weight = thermal_mean(dense, q @ q.conj().T + q.conj().T @ q) - np.vdot(static, static)
    sigma = cluster.self_energy
    assert sigma.static[0] == approx(static, abs=BEYOND_THE_WINDOW * system.scale)
    assert sigma.poles.moment(0)[0, 0] == approx(weight, abs=BEYOND_THE_WINDOW * system.scale**2)
    assert np.linalg.eigvalsh(damping(sigma(np.linspace(-5, 5, 101) + 0.01j))).min() > -1e-10


@pytest.mark.parametrize(
    "A, B",
    [
        ({(1, -1): 0.5, (2, -2): 0.5, (3, -3): -0.5, (4, -4): -0.5},) * 2,  # S_z, which breaks SU(2)
        ({(1, -1): 1.0}, {(4, -4): 1.0}),
        ({(1, -3): 1.0, (2, -4): 1j}, {(3, -1): 1.0}),
        ({(1, -1): 1.0, (2, -2): 1.0, (3, -3): 1.0, (4, -4): 1.0},) * 2,
    ],
)
def test_response_is_the_boltzmann_sum(A, B):
    system, _, dense = solved("Kanamori")
    pair = tuple(Terms(tuple(terms), np.array(list(terms.values()))) for terms in (A, B))
    response = SELECTED_CI.solve(system, replace(WARM, pair=pair)).response
    A, B = (sum(x * dense.c[a - 1].T @ dense.c[-b - 1] for (a, b), x in terms.items()) for terms in (A, B))
    z = 2j * np.pi / BETA * np.array([1, 2, 10])
    assert response(z) == approx(-dense.correlation(A, B, z, BETA, -1), abs=BEYOND_THE_WINDOW)

    tau, weights = np.polynomial.legendre.leggauss(30)
    static = BETA / 2 * weights @ dense.in_time(A, B, BETA / 2 * (tau + 1), BETA)
    assert response(np.zeros(1))[0] + BETA * response.constant == approx(static, abs=BETA * 2 * BEYOND_THE_WINDOW)


def test_census_lists_each_spin_multiplet_once_and_counts_all_states():
    system = reference(-2 * np.eye(4), copies([-0.3, 0.4], [0.2, 0.25], 4), TWO)
    equivalence = Equivalence.of(AndersonModel(system))
    census = take_census(equivalence, 0.08, effort=1)
    multiplicities, energies = census.spectrum()
    exact = np.concatenate([values for values, _ in Dense(system.one_body, TWO).spectra])
    assert equivalence.spin is not None and multiplicities.sum() > 2 * len(energies)
    inside = exact <= exact.min() + census.reach
    assert multiplicities @ np.exp(-energies / 0.08) == approx(np.exp(-exact[inside] / 0.08).sum(), rel=0.03)


def test_a_restart_follows_the_system_smoothly():
    system = reference(-2.5 * np.eye(6), copies([-0.5, 0.6], [0.3, 0.35], 6), THREE)
    request = Request(temperature=0.05, effort=0.1)
    first = SELECTED_CI.solve(system, request)
    systems = [replace(system, atom=system.atom.shifted(step * 1e-3 * np.eye(6))) for step in (0, 1, 2)]
    same, one, two = (cluster_green(SELECTED_CI.solve(moved, request, first.restart)) for moved in systems)
    assert deviation(same, cluster_green(first)) < 1e-5
    assert 0 < np.abs(two - 2 * one + same).max() < np.abs(one - same).max() / 10


@pytest.mark.validation
def test_wide_determinants_give_what_narrow_ones_do():
    """Far levels that hardly couple push the four that matter into both words of the determinants."""
    energies, couplings = np.array([-1, -0.3, 0.25, 0.9]), np.array([0.3, 0.15, 0.15, 0.3])
    narrow = reference(-0.9 * np.eye(2), copies(energies, couplings, 2), SYSTEMS["singlet"][2])
    far = np.r_[np.linspace(-9, -5, 20), np.linspace(5, 9, 20)]
    wide_bath = copies(np.r_[far, energies], np.r_[np.full(40, 1e-4), couplings], 2)
    wide = reference(narrow.levels, wide_bath, narrow.atom.U)
    expected = Dense(narrow.one_body, narrow.atom.U).G(IW)
    assert len(wide.one_body) == 90
    assert deviation(cluster_green(SELECTED_CI.solve(wide, Request())), expected) < 1e-4


@pytest.mark.parametrize("n_modes", [63, 64, 122])
def test_determinants_keep_their_order_and_their_signs_in_two_words(n_modes):
    occupied = np.random.default_rng(n_modes).integers(2, size=(200, n_modes))
    occupied[:2] = [[0], [1]]
    space = packed(occupied)
    assert (unpacked(space, n_modes) == occupied).all()
    assert (np.argsort(space) == np.lexsort(occupied.T)).all()
    for mode in (0, 60, 61, n_modes - 1):
        targets, signs = with_particle(space, np.ones(len(space)), mode, True)
        sources = occupied[occupied[:, mode] == 0]
        assert (unpacked(targets, n_modes) == sources + np.eye(n_modes, dtype=int)[mode]).all()
        assert (signs == (-1) ** sources[:, :mode].sum(axis=1)).all()


def test_poles_pass_through_a_causal_matrix_function():
    random = np.random.default_rng(1)
    poles = Poles(random.normal(size=300), random.normal(size=(2, 300, 2)) @ [1, 1j])
    z = 0.05j * 3 ** (np.arange(12) / 2)
    matsubara = 0.05j * np.arange(1, 99, 2)
    found = poles_through(z, poles(z), 1e-14 * np.abs(poles(z)).max(axis=(1, 2)))
    assert len(found) <= 24 and deviation(found(matsubara), poles(matsubara)) < BEYOND_THE_WINDOW / 4


def test_a_few_picks_keep_the_heavy_members_and_the_mean_of_a_smooth_function():
    random = np.random.default_rng(2)
    features = random.uniform(size=(3000, 3))
    weights = np.r_[500, random.exponential(size=2999)]
    values = np.sin(features @ [1, 0.5, -0.7])
    picks = thinned(weights, features, 40)
    assert (
        np.count_nonzero(picks) == 40 and picks[0] == 500 and picks.min() == 0 and picks.sum() == approx(weights.sum())
    )
    random_error = values.std() / np.sqrt(40)
    assert abs((picks - weights) @ values / weights.sum()) < random_error / 5
