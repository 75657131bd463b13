"""Small superconducting clusters, against dense diagonalisation with explicit pairing terms and no transformation."""

from functools import reduce

import numpy as np
import pytest
from cases import S_Z, SPINS, reference_rows
from common import kanamori
from pairing import PAIR, fill
from pytest import approx
from scipy.linalg import block_diag

from triqs_vca import VCASolver
from triqs_vca.bath import Poles
from triqs_vca.compat import Operator, c, c_dag, n
from triqs_vca.impurity import Impurity, Interaction, cluster_green, entropy, solve, susceptibility

CASES = {case["name"]: case for case in reference_rows("superconducting.json")["cases"]}
Z = np.array([0.1j, -0.7j, 0.3 + 0.2j])


def as_complex(pairs):
    return np.array(pairs) @ [1, 1j]


def nambu_bath(sites):
    """Return the poles of sites (xi, pairing, V), with a coupling V for each orbital."""
    parts = []
    for xi, pairing, V in sites:
        energies, states = np.linalg.eigh([[xi, pairing], [np.conj(pairing), -xi]])
        parts.append(Poles(energies, block_diag(np.c_[V], -np.c_[V].conj()) @ states))
    return Poles.joined(parts)


class Dense:
    """An Operator on the blocks "up" and "down", with the sites of `nambu_bath`, in the whole Fock space."""

    def __init__(self, h_loc, orbitals, sites, temperature):
        labels = [(spin, a) for spin in ("up", "down") for a in range(orbitals + len(sites))]
        factors = ([np.diag([1, -1])] * k + [np.eye(2, k=1)] + [np.eye(2)] * (len(labels) - k - 1) for k in range(99))
        self.c = {label: reduce(np.kron, row) for label, row in zip(labels, factors)}
        self.beta, bath, hopping = 1 / temperature, Operator(), Operator()
        for k, (xi, pairing, V) in enumerate(sites, orbitals):
            bath += xi * (n("up", k) + n("down", k)) / 2 + pairing * c_dag("up", k) * c_dag("down", k)
            hopping += sum(V[a] * c_dag(spin, a) * c(spin, k) for spin in ("up", "down") for a in range(orbitals))
        bath, hopping = (half + half.conj().T for half in map(self.matrix, (bath, hopping)))
        self.energies, self.states = np.linalg.eigh(self.matrix(h_loc) + bath + hopping)
        self.weights = np.exp(-self.beta * self.energies)
        free = np.exp(-self.beta * np.linalg.eigvalsh(bath)).sum() / 4**orbitals
        self.total, self.grand_potential = (-temperature * np.log(self.weights.sum() / x) for x in (1, free))
        self.weights /= self.weights.sum()

    def matrix(self, operator):
        unit = np.eye(2 ** len(self.c))
        return sum(
            value * reduce(np.matmul, [self.c[tuple(at)].T if dag else self.c[tuple(at)] for dag, at in factors], unit)
            for factors, value in operator
        )

    def elements(self, operator):
        return self.states.conj().T @ self.matrix(operator) @ self.states

    def mean(self, operator):
        return self.weights @ np.diag(self.elements(operator))

    def correlator(self, A, B, z, sign=1):
        """Return the transform of -<T A(tau) B>, for fermions or with the sign -1 for bosons."""
        residues = self.elements(A) * self.elements(B).T * (self.weights[:, None] + sign * self.weights)
        return np.array([np.sum(residues / (x + self.energies[:, None] - self.energies)) for x in z])


def check_row(solution, row, w, tolerance):
    assert solution.G(1j * w)["down"].ravel() == approx(as_complex(row["G"]), abs=10 * tolerance)
    assert solution.G_an(1j * w)["up_down"].ravel() == approx(as_complex(row["F"]), abs=10 * tolerance)
    assert solution.mean(PAIR) == approx(as_complex(row["d_up_d_down"]), abs=tolerance)
    assert 2 * solution.occupation["down"] == approx(row["n"], abs=tolerance)
    assert solution.double_occupancy == approx(row["double_occupancy"], abs=tolerance)
    assert solution.cluster_energy == approx(row["ground_state_energy"], abs=tolerance)


@pytest.mark.parametrize("row", CASES["discrete_complex_bath"]["rows"], ids=["singlet", "doublet"])
def test_discrete_complex_bath_is_exact_from_its_weiss_field(row):
    case = CASES["discrete_complex_bath"]
    bath = nambu_bath(
        (s["xi"], s["pairing_modulus"] * np.exp(1j * np.pi * s["pairing_phase_over_pi"]), [s["V"]])
        for s in case["bath"]
    )
    S = VCASolver(beta=100, gf_struct=SPINS, superconducting=True)
    z = np.array([complex(point) for point in S.G_iw.mesh])
    fill(S, "G0", np.linalg.inv(z[:, None, None] * np.eye(2) - row["eps"] * np.diag([1, -1]) - bath(z)))
    S.solve(row["U"] * n("up", 0) * n("down", 0), verbosity=0)
    check_row(S.solution, row, np.array(case["w"]), case["uncertainty"])


@pytest.mark.parametrize("row", CASES["infinite_gap"]["rows"], ids=["singlet", "doublet"])
def test_pairing_is_a_level_in_h_loc0_and_part_of_sigma_in_h_int(row):
    pairing = row["h"] * (c_dag("up", 0) * c_dag("down", 0) + c("down", 0) * c("up", 0))
    level, repulsion = row["eps"] * (n("up", 0) + n("down", 0)), row["U"] * n("up", 0) * n("down", 0)
    S, sigmas = VCASolver(beta=100, gf_struct=SPINS, delta_interface=True, superconducting=True), []
    for h_int, h_loc0 in ((repulsion, level + pairing), (repulsion + pairing, level)):
        S.solve(h_int, h_loc0, verbosity=0)
        check_row(S.solution, row, np.array(CASES["infinite_gap"]["w"]), CASES["infinite_gap"]["uncertainty"])
        assert max((abs(value) for _, value in S.h_loc0 - h_loc0), default=0) < 1e-12
        sigmas.append(S.Sigma_an_iw["up_down"].data.copy())
    assert sigmas[1] - sigmas[0] == approx(row["h"], abs=1e-9)


@pytest.mark.parametrize(("k", "thermal"), [(2, False), (1, True)])
def test_k_orbitals_in_a_field_with_complex_pairing(k, thermal):
    sites = [(0.3, 0.4 * np.exp(0.7j), [0.5, 0.2 + 0.1j][:k]), (-0.5, 0.2j, [-0.1, 0.4][:k])]
    h, up, down = np.array([[0.1, 0.05j], [0.15, -0.2]]), np.array([[-0.9, 0.1j], [-0.1j, -0.5]]), np.diag([-0.6, -0.4])
    h, up, down, last = h[:k, :k], up[:k, :k], down[:k, :k], k - 1
    h_int, h_loc0 = kanamori(k, 1.2, 0.2) + 0.3, Operator()
    for (a, b), x in np.ndenumerate(h):
        h_loc0 += x * c_dag("up", a) * c_dag("down", b) + x.conjugate() * c("down", b) * c("up", a)
        h_loc0 += up[a, b] * c_dag("up", a) * c("up", b) + down[a, b] * c_dag("down", a) * c("down", b)
    beta = 5 if thermal else 200
    S = VCASolver(beta, [("down", k), ("up", k)], n_iw=40 * beta, delta_interface=True, superconducting=True)
    z = np.array([complex(point) for point in S.G_iw.mesh])
    Delta = nambu_bath(sites)(z)
    S.Delta_iw["up"].data[:], S.Delta_iw["down"].data[:] = Delta[:, :k, :k], -Delta[:, k:, k:].conj()
    S.Delta_an_iw["up_down"].data[:] = Delta[:, :k, k:]
    A, B = (
        c("up", 0) * c("down", last) + n("down", 0),
        c_dag("down", last) * c_dag("up", last) + n("down", last) * n("up", 0),
    )
    S.solve(h_int, h_loc0, thermal=thermal, measure_O_tau=(A, B), measure_density_matrix=True, verbosity=0)

    exact, solution, tolerance = Dense(h_int + h_loc0, k, sites, 1 / beta), S.solution, 1e-5
    step = len(z) // 7
    for a, b in np.ndindex(k, k):
        for spin in ("up", "down"):
            expected = exact.correlator(c(spin, a), c_dag(spin, b), Z)
            assert solution.G(Z)[spin][:, a, b] == approx(expected, abs=tolerance)
            assert S.orbital_occupations[spin][a, b] == approx(exact.mean(c_dag(spin, a) * c(spin, b)), abs=tolerance)
        F = exact.correlator(c("up", a), c("down", b), z[::step])
        assert S.G_an_iw["up_down"].data[::step, a, b] == approx(F, abs=tolerance)
    for operator in (A, B, h_int, c("up", last) * c("down", 0) * n("down", last)):
        assert solution.mean(operator) == approx(exact.mean(operator), abs=tolerance)
    assert solution.double_occupancy == approx([exact.mean(n("up", a) * n("down", a)) for a in range(k)], abs=tolerance)
    assert solution.chi(Z) == approx(-exact.correlator(A, B, Z, sign=-1), abs=tolerance)
    assert (solution.grand_potential, solution.cluster_energy) == approx((exact.grand_potential, exact.total), abs=1e-6)
    assert sum(np.trace(block) for block in S.density_matrix) == approx(1)
    assert cluster_green(solution, Z)["down"] == approx(solution.G(Z)["down"], abs=1e-7)
    far = np.array([1e4j])
    assert (far * (far * solution.G(far)["down"][0] - np.eye(k))) == approx(S.G_moments["down"][2], abs=1e-3)
    moments = S.Sigma_moments["down"]
    assert far * (solution.Sigma(far)["down"][0] - moments[0]) == approx(moments[1], abs=1e-3)
    if thermal:
        assert approx(S.orbital_occupations["down"], abs=1e-5) == -S.G_tau["down"].data[-1].T

    def matrix(normal, anomalous):
        F = anomalous["up_down"].data
        return np.block([[normal["up"].data, F], [F[::-1].conj().swapaxes(1, 2), -normal["down"].data.conj()]])

    inverse_G0 = z[:, None, None] * np.eye(2 * k) - np.block([[up, h], [h.conj().T, -down]]) - Delta
    product = (inverse_G0 - matrix(S.Sigma_iw, S.Sigma_an_iw)) @ matrix(S.G_iw, S.G_an_iw)
    assert np.abs(product - np.eye(2 * k)).max() < 1e-7


def test_susceptibility_and_entropy_are_the_electrons():
    sites, T = [(0.2, 0.3, [0.4])], 0.1
    h_loc = n("up", 0) * n("down", 0) - 0.4 * (n("up", 0) + n("down", 0))
    problem = Impurity.anderson(1, -0.4, nambu_bath(sites), temperature=T, superconducting=True)
    assert susceptibility(problem) == approx(-2e4 * Dense(h_loc + 1e-4 * S_Z, 1, sites, T).mean(S_Z), rel=1e-4)
    warmer, colder = (Dense(h_loc, 1, sites, T + step).grand_potential for step in (1e-5, -1e-5))
    assert entropy(problem) == approx((colder - warmer) / 2e-5, rel=1e-3)


def test_normal_baths_with_local_pairing_in_arrays():
    sites, bath = [(0.3, 0, [0.5])], Poles([0.3], [0.5])
    levels, baths = {"up": -0.2, "down": -0.1, "up_down": 0.3j}, {"up": bath, "down": bath}
    solution = solve(Impurity(levels, baths, Interaction.kanamori(1, 0.5), superconducting=True))
    h_loc = 0.5 * n("up", 0) * n("down", 0) - 0.2 * n("up", 0) - 0.1 * n("down", 0)
    exact = Dense(h_loc + 0.3j * (c_dag("up", 0) * c_dag("down", 0) + PAIR), 1, sites, 2e-3)
    assert solution.G_an(Z)["up_down"].ravel() == approx(exact.correlator(c("up", 0), c("down", 0), Z), abs=1e-8)
    assert solution.Delta(Z)["down"] == approx(bath(Z))
    assert solution.grand_potential == approx(exact.grand_potential, abs=1e-8)
