"""Two-particle functions where the answer is known: closed forms, and Lehmann sums over all states."""

import numpy as np
import pytest
from cases import random_unitary, reference_rows, star
from dense import antisymmetrised, kanamori_tensor
from lehmann import Lehmann, first_three_phases
from pytest import approx

from triqs_vca.bath import Poles, Semicircle
from triqs_vca.engines.eigenstates import Eigenstates
from triqs_vca.engines.reference import Reference
from triqs_vca.impurity import Impurity, Interaction
from triqs_vca.model.atom import Atom
from triqs_vca.two_particle import measure
from triqs_vca.two_particle.correlators import Correlators

EXACT = {"rel": 1e-7, "abs": 1e-8}
"""G2 is attached to the solver's G, which at T > 0 differs from dense diagonalisation by 1e-8 of itself."""

MAGNETIC = ("up", "down", "down", "up")


def bosons(count):
    return 2 * np.arange(1 - count, count)


def fermions(count):
    return 2 * np.arange(-count, count) + 1


def test_hubbard_atom_has_the_closed_form():
    """Thunstrom et al., PRB 98, 235107, in the form of TPRF's `chi_ph_magnetic`."""
    beta, U = 2.0, 5.0
    functions = measure(Impurity.anderson(U, -U / 2, Poles.none(1), temperature=1 / beta))
    w, v, u = np.pi / beta * np.array(np.meshgrid(bosons(3), fermions(12), fermions(12), indexing="ij"))
    static, same, opposite = (np.isclose(x, 0) for x in (w, v - u, v + u + w))
    boltzmann, pole = np.exp(beta * U / 2), U * U / 4

    def legs(x):
        return (x**2 + pole) * ((x + w) ** 2 + pole)

    A2, B2 = -pole, pole * (3 - boltzmann) / (1 + boltzmann)
    C = -beta * U / 2 * static * boltzmann / (1 + boltzmann)
    a0, b0 = (beta / 2 * (v * (v + w) - x) / legs(v) for x in (A2, B2))
    b1 = U * (1 - C) * ((v * (v + w) - pole * (1 + C) / (1 - C)) * (u * (u + w) - pole * (1 + C) / (1 - C)))
    b2 = U**3 / 4 * (U * U / (1 - C) + w * w)
    expected = a0 * (1.0 * same - opposite) + b0 * (1.0 * same + opposite) + (b1 - b2) / (legs(v) * legs(u))
    assert functions.G2(3, 12, MAGNETIC)[..., 0, 0, 0, 0] == approx(expected, rel=1e-7)
    assert functions.chi(3, MAGNETIC).ravel() == approx(beta / 2 * boltzmann / (1 + boltzmann) * (bosons(3) == 0))


def test_without_interaction_any_size_obeys_wicks_theorem():
    """Five orbitals with a continuous, complex matrix bath."""
    rng, beta = np.random.default_rng(1), 8.0
    U = random_unitary(rng, 5)
    levels, V2 = (U * rng.uniform(*ends, 5) @ U.conj().T for ends in ((-1, 1), (0.1, 0.4)))
    bath = Semicircle(V2, 1.5)
    problem = Impurity({"a": levels}, {"a": bath}, Interaction(np.zeros((5,) * 4)), temperature=1 / beta)
    functions = measure(problem)

    def G(n):
        z = 1j * np.pi / beta * n
        return np.linalg.inv(z[:, None, None] * np.eye(5) - levels - bath(z))

    n, many = fermions(2), fermions(4000)
    for w, G2, L, chi in zip(bosons(2), functions.G2(2, 2), functions.L(2, 2), functions.chi(2)):
        direct = (w == 0) * np.einsum("vba,udc->vuabcd", G(n), G(n))
        assert approx(beta * (direct - np.einsum("vu,vda,vbc->vuabcd", np.eye(4), G(n), G(n + w))), **EXACT) == G2
        assert approx(np.einsum("v,ad,bc->vabcd", np.ones(4) / beta, np.eye(5), np.eye(5))) == L
        tail = np.einsum("ad,bc->abcd", np.eye(5), np.eye(5)) * beta / (2 * np.pi**2 * 4000)
        assert chi == approx(tail - np.einsum("vda,vbc->abcd", G(many), G(many + w)) / beta, abs=1e-7)
    assert (functions.n_bath, functions.error_estimate) == (0, 0)


def generic():
    """Three spin-orbitals and one bath level, with every complex term."""
    rng = np.random.default_rng(2)
    h, U = (rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in ((4, 4), (3,) * 4))
    U = antisymmetrised(U) / 4
    return (h + h.conj().T) / 3, U + U.transpose(2, 3, 0, 1).conj(), 3.0


def degenerate():
    """A Kanamori atom, whose triplet makes the static terms."""
    return -1.6 * np.eye(4), kanamori_tensor(2, 2.0, 0.4), 4.0


def nearly_degenerate(field):
    """One orbital and one bath site, in a field that splits its multiplets by about the threshold of degeneracy."""
    return np.kron([[-0.3, 0.4], [0.4, 0.6]], np.eye(2)) + np.diag([field, -field, 0, 0]), kanamori_tensor(1, 2, 0), 5.0


def rotated_parts():
    """Two orbitals that do not interact with each other, and of which one is free, in a basis that mixes them."""
    R, tensor = np.kron(np.eye(2), random_unitary(np.random.default_rng(3), 2)), np.zeros((4,) * 4)
    tensor[0, 2, 0, 2] = 1.5
    tensor = np.einsum("ai,bj,ck,dl,ijkl->abcd", R, R, R.conj(), R.conj(), antisymmetrised(tensor))
    return R * [-0.5, 0.2, -0.7, 0.2] @ R.conj().T, tensor, 3.0


CLUSTERS = {
    "generic": generic(),
    "degenerate": degenerate(),
    "split by 1e-6": nearly_degenerate(1e-6),
    "split by 1e-5": nearly_degenerate(1e-5),
    "rotated parts": rotated_parts(),
}


def problem_of(one_body, tensor, beta):
    size = len(tensor)
    energies, vectors = np.linalg.eigh(one_body[size:, size:])
    bath = Poles(energies, one_body[:size, size:] @ vectors)
    return Impurity({"a": one_body[:size, :size]}, {"a": bath}, Interaction(tensor / 2), temperature=1 / beta)


@pytest.mark.parametrize("name", CLUSTERS)
def test_every_function_equals_the_lehmann_sum(name):
    functions, exact = measure(problem_of(*CLUSTERS[name])), Lehmann(*CLUSTERS[name])
    rng, m, n = np.random.default_rng(0), bosons(2), fermions(2)

    def some_elements(values, count):
        """Return an element that vanishes, if there is one, and some that do not."""
        sizes = np.abs(values)
        return [np.unravel_index(sizes.argmin(), sizes.shape), *rng.permutation(np.argwhere(sizes > 1e-4))[:count]]

    for channel in ("ph", "pp", "fermionic"):
        G2, first = functions.G2(2, 2, channel=channel), n if channel == "fermionic" else m
        for i, j, k in [(1, 1, 1), (1, 2, 1), (2, 0, 3)]:
            phases = first_three_phases(channel, first[i], n[j], n[k])
            for element in some_elements(G2[i, j, k], 2):
                assert G2[i, j, k][tuple(element)] == approx(exact.G2(element, *phases), **EXACT)
    for w, G3, chi in zip(m, functions.G3(2, 2), functions.chi(2)):
        for element in some_elements(G3[1], 5):
            assert G3[1][tuple(element)] == approx(exact.G3(element, w, n[1]), **EXACT)
            assert chi[tuple(element)] == approx(exact.chi(element, w), **EXACT)
    assert functions.error_estimate < 1e-5


@pytest.mark.parametrize("field", [0, 1e-9, 1e-6, 3e-6, 1e-5, 1e-3])
def test_cluster_keeps_its_digits_through_the_threshold_of_degeneracy(field):
    one_body, tensor, beta = nearly_degenerate(field)
    reference = Reference(Atom(one_body[:2, :2], tensor), Poles([0.6, 0.6], one_body[:2, 2:]))
    cluster = Correlators.of(Eigenstates.of(reference, beta, 1e-12))
    exact, w = Lehmann(one_body, tensor, beta), np.array([[-1, 1, -3, 3]]).T
    assert cluster.four_point([(0, 1, 1, 0)], w).item() == approx(exact.G2((0, 1, 1, 0), -1, 1, -3), rel=1e-9)


def test_discrete_bath_of_the_reference():
    row = reference_rows("two_particle.json")[0]
    bath = star(row["levels"], row["hoppings"])
    functions = measure(Impurity.anderson(row["U"], row["eps_f"], bath, temperature=1 / row["beta"]))
    for name, pairs in row["G2"].items():
        A, B = name.split("_")
        G2 = functions.G2(row["n_bosonic"], row["n_fermionic"], (A, A, B, B))
        assert G2[..., 0, 0, 0, 0] == approx(np.array(pairs) @ [1, 1j], **EXACT)
    assert functions.n_bath == 2
