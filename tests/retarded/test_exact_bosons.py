"""Bosons against closed forms, and against dense diagonalisation in the undisplaced number states."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from cases import deviation, rough, star
from dense import annihilators, kanamori_tensor
from scipy import sparse
from scipy.special import ive
from scipy.stats import poisson

from triqs_vca.bath import Semicircle
from triqs_vca.compat import n
from triqs_vca.impurity import Boson, Impurity, Interaction, Options, entropy, self_energy_moments, solve

Z = np.array([0.05j, 0.4j, 3j, 0.7 + 0.2j, -1.3 + 0.2j])
N = n("up", 0) + n("down", 0)


class DenseWithBosons:
    """All eigenstates of a star whose first modes interact, and couple to bosons with so many number states each."""

    def __init__(self, one_body, tensor, bosons, counts, temperature):
        units = [sparse.identity(count) for count in counts]
        electrons = annihilators(len(one_body))
        self.c = c = [reduce(sparse.kron, [op, *units]).tocsr() for op in electrons]
        H = sum(one_body[a, b] * c[a].T @ c[b] for a, b in np.argwhere(one_body))
        for a, b, d, e in np.argwhere(tensor):
            H = H + tensor[a, b, d, e] / 4 * c[a].T @ c[b].T @ c[e] @ c[d]
        self.interaction = H - sum(one_body[a, b] * c[a].T @ c[b] for a, b in np.argwhere(one_body))
        self.free_bosons = 0
        for k, (w, g) in enumerate(bosons):
            ladder = sparse.diags(np.sqrt(np.arange(1, counts[k])), 1)
            b = reduce(sparse.kron, [sparse.identity(2 ** len(one_body)), *units[:k], ladder, *units[k + 1 :]])
            coupling = sum(g_a * c[a].T @ c[a] for a, g_a in enumerate(g * np.ones(len(tensor)))) @ (b + b.T)
            H = H + w * b.T @ b + coupling
            self.interaction = self.interaction + coupling
            self.free_bosons += temperature * np.log(1 - np.exp(-w / temperature)) if temperature else 0

        number = sum(op.T @ op for op in c).diagonal().round()
        energies, self.vectors = np.zeros(len(number)), np.zeros(H.shape)
        for members in (np.flatnonzero(number == count) for count in np.unique(number)):
            energies[members], self.vectors[np.ix_(members, members)] = np.linalg.eigh(H[members][:, members].toarray())
        self.energies = energies - energies.min()
        weights = np.exp(-self.energies / temperature) if temperature else 1.0 * (self.energies < 1e-9)
        self.omega = energies.min() - temperature * np.log(weights.sum())
        self.p = weights / weights.sum()

    def correlation(self, A, z, sign):
        residues = (self.vectors.T @ (A @ self.vectors)) ** 2 * (self.p[:, None] + sign * self.p)
        m, k = np.nonzero(np.abs(residues) > 1e-18)
        return np.array([np.sum(residues[m, k] / (point - self.energies[k] + self.energies[m])) for point in z])

    def mean(self, A):
        return self.p @ np.sum(self.vectors * (A @ self.vectors), axis=0)


def one_body_of(levels, energies, V):
    couplings = np.kron(np.eye(len(levels)), V)
    return np.block([[levels, couplings], [couplings.T, np.kron(np.eye(len(levels)), np.diag(energies))]])


@pytest.mark.parametrize("temperature", [0, 0.15])
def test_the_holstein_atom_has_poissons_satellites(temperature):
    """With a screened U of zero and the level far above zero, an electron is alone with the boson."""
    w, g, level = 0.5, 0.6, 8.0
    problem = Impurity.anderson(2 * g**2 / w, level, star([], []), temperature=temperature, bosons=[Boson(w, g)])
    S, m = (g / w) ** 2, np.arange(-40, 41)
    weights = poisson.pmf(m, S)
    if temperature:
        quanta = 1 / np.expm1(w / temperature)
        x = 2 * S * np.sqrt(quanta * (1 + quanta))
        weights = ive(m, x) * np.exp(x - S * (1 + 2 * quanta) + m * w / (2 * temperature))
    z = Z + level
    exact = (weights / (z[:, None] - level + g**2 / w - m * w)).sum(axis=1)
    solution = solve(problem)
    assert deviation(solution.G(z)["up"][:, 0, 0], exact) < 1e-4
    assert deviation(solution.G(Z[:3])["up"][:, 0, 0], (weights / (Z[:3, None] - level + S * w - m * w)).sum(1)) < 1e-7


@pytest.mark.parametrize("temperature", [0, 0.1])
@pytest.mark.parametrize(
    ("bosons", "counts", "transverse"),
    [
        ([Boson(0.6, 0.35)], [26], 0),
        ([Boson(0.9, [0.3, -0.3]), Boson(2.0, 0.5)], [9, 11], 0),
        ([Boson(0.8, [0.4, 0.1])], [18], 0.1),
    ],
    ids=["charge", "spin and charge", "a field that flips the coupled spin"],
)
def test_a_discrete_bath_is_solved_exactly(bosons, counts, transverse, temperature):
    levels = np.array([[-0.2, transverse], [transverse, -0.2]])
    bath = star([0.15], [0.4])
    interaction = Interaction.kanamori(1, 1.1, bosons=bosons)
    problem = Impurity(levels, {"up": bath, "down": bath}, interaction, temperature=temperature)
    if transverse:
        problem = replace(problem, baths={"ud": star([0.15, 0.15], 0.4 * np.eye(2))})
    block, charge = ("ud", n("ud", 0) + n("ud", 1)) if transverse else ("up", N)
    solution = solve(problem, measure_O_tau=(charge, charge))
    dense = DenseWithBosons(one_body_of(levels, [0.15], [[0.4]]), interaction.tensor, bosons, counts, temperature)
    up, down = (op.T @ op for op in dense.c[:2])

    assert deviation(solution.G(Z)[block][:, 0, 0], dense.correlation(dense.c[0], Z, 1)) < 2e-6
    assert deviation(solution.chi(Z), -dense.correlation(up + down, Z, -1)) < 1e-5
    assert solution.occupation[block][0] == pytest.approx(dense.mean(up), abs=1e-7)
    assert solution.double_occupancy[0] == pytest.approx(dense.mean(up @ down), abs=1e-7)
    free_bath = -2 * temperature * np.log1p(np.exp(-0.15 / temperature)) if temperature else 0
    assert solution.grand_potential == pytest.approx(dense.omega - dense.free_bosons - free_bath, abs=1e-7)
    assert solution.error_estimate < 1e-6

    q = dense.c[0] @ dense.interaction - dense.interaction @ dense.c[0]
    static, weight = self_energy_moments(solution)[block][:, 0, 0].real
    assert static == pytest.approx(dense.mean(q @ dense.c[0].T + dense.c[0].T @ q), abs=1e-6)
    if not transverse:
        assert weight + static**2 == pytest.approx(dense.mean(q @ q.T + q.T @ q), abs=1e-5)


@pytest.mark.filterwarnings("ignore:The estimated error")
@pytest.mark.parametrize(("temperature", "tolerance"), [(0, 1e-3), (0.05, 5e-3)])
def test_selected_ci_holds_a_boson_with_spin_flips_and_pair_hopping(temperature, tolerance):
    bosons = [Boson(2.0, 0.7)]
    bath = star([0.3, 0.3], 0.4 * np.eye(2))
    levels = np.diag([-0.4, -0.3])
    interaction = Interaction.kanamori(2, 2.4, 0.4, bosons=bosons)
    problem = Impurity({"up": levels, "down": levels}, {"up": bath, "down": bath}, interaction, temperature=temperature)
    one_body = one_body_of(np.kron(np.eye(2), levels), [0.3], [[0.4]])
    dense = DenseWithBosons(one_body, kanamori_tensor(2, 2.4, 0.4), bosons, [13], temperature)
    z = 1j * np.array([0.157, 0.47, 3, 20])
    solution = solve(problem, Options(engine="selected"))
    assert deviation(solution.G(z)["up"][:, 1, 1], dense.correlation(dense.c[1], z, 1)) < tolerance


@pytest.mark.parametrize("temperature", [0, 0.02])
def test_a_very_fast_boson_only_screens(temperature):
    bath, w = Semicircle(0.25, 1), 1e4
    static = solve(Impurity.anderson(1.5, -0.6, bath, temperature=temperature))
    fast = solve(Impurity.anderson(3.5, 0.4, bath, temperature=temperature, bosons=[Boson(w, np.sqrt(w))]))
    assert deviation(fast.G(Z[:3])["up"], static.G(Z[:3])["up"]) < static.error_estimate
    assert fast.double_occupancy == pytest.approx(static.double_occupancy, abs=2e-4)


def test_the_entropy_leaves_out_that_of_the_free_boson():
    atom = Impurity.anderson(2.5, -0.75, star([], []), temperature=0.05, bosons=[Boson(0.1, np.sqrt(0.025))])
    assert entropy(atom) == pytest.approx(np.log(2), abs=1e-4)


@rough
def test_a_truncated_chain_has_the_double_occupancy_of_the_long_bath():
    problem = Impurity.anderson(1.5, -0.0375, Semicircle(0.25, 1), bosons=[Boson(0.2, 0.25)])
    on_a_chain = solve(problem, Options(reference="chain", n_bath=5, method="cpt", engine="iterative", effort=0.5))
    assert on_a_chain.double_occupancy == pytest.approx(solve(problem).double_occupancy, abs=0.005)


@pytest.mark.validation
def test_bosons_may_lie_in_the_second_word_of_a_determinant():
    far = np.r_[np.linspace(-9, -5, 15), np.linspace(5, 9, 15)]
    baths = star([0.15], [0.4]), star(np.r_[far, 0.15], np.r_[np.full(30, 1e-4), 0.4])
    narrow, wide = (Impurity.anderson(1.1, -0.2, bath, bosons=[Boson(1.5, 0.6)]) for bath in baths)
    found = solve(wide, Options(engine="selected", n_bath=31))
    assert deviation(found.G(Z[:3])["up"], solve(narrow).G(Z[:3])["up"]) < 1e-4
