"""What the layers above rely on, for every engine. These systems are so small that none should drop a state."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from cases import deviation
from clusters import SYSTEMS, Z, reference, uniform_chain
from dense import Dense
from pytest import approx

from triqs_vca.engines import ENGINES, Change, Request
from triqs_vca.measure.error_estimate import _UNNOTICED
from triqs_vca.model.fock import fock_matrix, mean, one_body_density
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.linalg import damping

pytestmark = pytest.mark.parametrize("engine", ENGINES.values(), ids=list(ENGINES))


def tolerance(engine):
    """Dense diagonalisation is exact, so an engine must be far inside the least error that it ever reports."""
    return _UNNOTICED / 10 if engine.truncates else 1e-7


@cache
def solved(engine, name):
    system = reference(*SYSTEMS[name])
    return system, engine.solve(system, Request(real_axis_poles=300)), Dense(system.one_body, system.atom.U)


@pytest.mark.parametrize("name", SYSTEMS)
def test_ground_multiplet_and_green_function_equal_dense_diagonalisation(engine, name):
    system, cluster, dense = solved(engine, name)
    z = Z[Z.real == 0] if engine.truncates else Z
    inverse = z[:, None, None] * np.eye(system.size) - system.levels - system.bath(z) - cluster.self_energy(z)
    assert cluster.converged and cluster.degeneracy == len(dense.ground)
    assert cluster.grand_potential == approx(dense.energy, abs=tolerance(engine) * 1e-3)
    assert deviation(np.linalg.inv(inverse), dense.G(z)) < tolerance(engine)
    assert np.linalg.eigvalsh(damping(cluster.self_energy(np.linspace(-5, 5, 101) + 0.01j))).min() > -1e-10


@pytest.mark.parametrize("name", SYSTEMS)
def test_density_matrix_gives_the_means_of_dense_diagonalisation(engine, name):
    system, cluster, dense = solved(engine, name)
    c, rho, size = dense.c, cluster.density_matrix, system.size
    expected = [[dense.mean(c[b].T @ c[a]) for b in range(size)] for a in range(size)]
    assert one_body_density(rho) == approx(np.array(expected), abs=tolerance(engine))
    for a, b, d, e in np.random.default_rng(0).integers(size, size=(40, 4)).tolist():
        operator = fock_matrix(Terms(((a + 1, b + 1, -d - 1, -e - 1),), np.ones(1)), size)
        assert mean(rho, operator) == approx(dense.mean(c[a].T @ c[b].T @ c[d] @ c[e]), abs=tolerance(engine))


@pytest.mark.parametrize("change", Change)
def test_a_restart_does_not_change_the_result(engine, change):
    system = uniform_chain(4, eps_f=-0.3)
    before = engine.solve(replace(system, atom=system.atom.shifted(1e-4 * np.eye(2))), Request())
    fresh, restarted = engine.solve(system, Request()), engine.solve(system, Request(), before.restart, change)
    assert restarted.quantum_numbers == fresh.quantum_numbers
    assert deviation(restarted.self_energy(Z), fresh.self_energy(Z)) < tolerance(engine)


def test_a_restart_from_another_kind_of_system_is_ignored(engine):
    system, cluster, _ = solved(engine, "Kanamori")
    restarted = engine.solve(system, Request(), solved(engine, "singlet")[1].restart, Change.SMALL)
    assert restarted.grand_potential == approx(cluster.grand_potential, abs=1e-7)


def test_cost_grows_with_the_bath_and_stays_finite(engine):
    costs = np.array([engine.cost(uniform_chain(2), np.full(2, n), Request()) for n in (1, 9, 25)])
    assert np.isfinite(costs).all() and (np.diff(costs, axis=0) >= 0).all()


def test_response_equals_dense_diagonalisation(engine):
    system = uniform_chain(4, eps_f=-0.3)
    dense, S_z = Dense(system.one_body, system.atom.U), Terms(((1, -1), (2, -2)), np.array([0.5, -0.5]))
    response = engine.solve(system, Request(pair=(S_z, S_z))).response
    spin, z = (dense.c[0].T @ dense.c[0] - dense.c[1].T @ dense.c[1]) / 2, 1j * np.array([0.01, 0.3, 3])
    assert response(z) == approx(-dense.correlation(spin, spin, z, np.inf, -1), rel=tolerance(engine))


@pytest.mark.parametrize("name", ["field", "pairs", "two fillings", "t2g nonet", "Kanamori", "any two-body"])
def test_a_temperature_gives_the_boltzmann_sum(engine, name):
    if engine.name == "selected":
        pytest.skip("It leaves out the states beyond 8 T, and has tests of its own.")
    system, request, z = reference(*SYSTEMS[name]), Request(temperature=0.2), 0.2j * np.pi * np.array([1, 5])
    cluster, dense = engine.solve(system, request), Dense(system.one_body, system.atom.U)
    G = np.linalg.inv(z[:, None, None] * np.eye(system.size) - system.levels - system.bath(z) - cluster.self_energy(z))
    _, p, vectors = dense.thermal(5)
    assert G[:, 0, 0] == approx(dense.correlation(dense.c[0], dense.c[0].T, z, 5, 1), rel=tolerance(engine))
    assert cluster.grand_potential == approx(dense.energy + 0.2 * np.log(p.max()), abs=tolerance(engine))
    filling = p @ np.linalg.norm(dense.c[0] @ vectors, axis=0) ** 2
    assert one_body_density(cluster.density_matrix)[0, 0] == approx(filling, abs=tolerance(engine))
