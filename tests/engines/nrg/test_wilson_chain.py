"""The bath's basis for the sweep."""

import numpy as np
import pytest
from pytest import approx

from triqs_vca.engines import ENGINES, Reference, Request
from triqs_vca.engines.nrg.wilson_chain import wilson_chain
from triqs_vca.impurity import Interaction
from triqs_vca.model.atom import Atom
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import green

DMFT = Poles([-1.66, -0.3, -0.07, 0, 0.07, 0.22, 0.75, 2.56], [0.18, 0.17, 0.12, 0.09, 0.12, 0.19, 0.22, 0.25])
"""The fit of a Hund's metal's bath, with three levels in the Hubbard bands."""


def on_each_mode(bath, orbitals, level):
    unit = np.eye(2 * orbitals)
    poles = Poles(np.tile(bath.energies, len(unit)), np.kron(unit, bath.amplitudes))
    return Reference(Atom(level * unit, Interaction.kanamori(orbitals, 2.5, 0.35).tensor), poles)


def random_matrix_bath():
    rng = np.random.default_rng(0)
    bath = Poles([-3, -2.5, -0.4, -0.1, 0, 0.05, 0.3, 2], rng.normal(size=(4, 8, 2)) @ [0.15, 0.1j])
    return Reference(Atom(-np.eye(4), Interaction.kanamori(2, 2).tensor), bath)


@pytest.mark.parametrize("reference", [on_each_mode(DMFT, 2, -2.0), random_matrix_bath()], ids=["diagonal", "matrix"])
def test_the_new_basis_has_the_same_hybridization(reference):
    h, size, z = wilson_chain(reference).one_body, reference.size, np.array([0.2 + 0.1j])
    Delta = h[:size, size:] @ np.linalg.solve(z * np.eye(len(h) - size) - h[size:, size:], h[size:, :size])
    assert Delta == approx(reference.bath(z)[0], abs=1e-12)


def test_levels_in_the_hubbard_bands_form_a_star_and_the_hoppings_of_the_rest_fall():
    h = wilson_chain(on_each_mode(DMFT, 2, -1.0)).one_body[::4, ::4]
    assert np.diag(h)[2:5] == approx([2.56, -1.66, 0.75]) and not h[2:5, 5:].any()
    sites = np.r_[0, 1, 5:9]
    assert np.all(np.diff(np.abs(h[sites[:-1], sites[1:]])) < 0)


@pytest.mark.validation
def test_few_states_solve_two_orbitals_on_such_a_bath():
    reference, z = on_each_mode(DMFT, 2, -1.6), 1j * np.geomspace(0.08, 10, 12)
    sigmas = (ENGINES[name].solve(reference, Request(effort=0.15)).self_energy for name in ("iterative", "selected"))
    G, expected = (green(z, reference.levels + reference.bath(z), sigma(z))[:, 0, 0] for sigma in sigmas)
    assert approx(expected, rel=0.05) == G
