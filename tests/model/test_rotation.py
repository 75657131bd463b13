"""The basis that makes a problem cheap."""

import numpy as np
import pytest
import shells
from cases import random_unitary

from triqs_vca.bath import Poles
from triqs_vca.impurity import Impurity, Interaction
from triqs_vca.model.one_body import one_body_of
from triqs_vca.model.rotation import adapted_basis, rotated, with_angular_momentum
from triqs_vca.numerics.linalg import dagger, largest


def adapted(problem):
    tensor = problem.interaction.tensor
    one_body = one_body_of(problem.level_matrix, problem.baths, largest(tensor))[0]
    basis, channels = adapted_basis(one_body, tensor)
    return dagger(basis) @ one_body.levels @ basis, rotated(tensor, basis), channels


def test_spin_orbit_coupling_becomes_real():
    levels, interaction, channels = adapted(shells.spin_orbit_metal(tetragonal=0.2))
    assert largest(levels.imag) < 1e-9 and not np.iscomplexobj(interaction) and len(channels) == 6


def test_a_rotated_bath_falls_apart_into_its_channels():
    rotation = random_unitary(np.random.default_rng(0), 5)
    assert [len(channel) for channel in adapted(shells.rotated(shells.nickel_oxide(), rotation))[2]] == [1] * 10


def two_orbitals(J, splitting):
    levels = np.diag([-1.7, -1.7 + splitting] * 2)
    bath = Poles([0.2] * 4, 0.4 * np.eye(4))
    return Impurity({"all": levels}, {"all": bath}, Interaction.kanamori(2, 2.0, J), temperature=0.1)


@pytest.mark.parametrize(("J", "splitting", "is_turned"), [(0.3, 0, True), (0, 0, False), (0.3, 1e-6, False)])
def test_two_orbitals_are_turned_only_if_that_gains_a_quantum_number(J, splitting, is_turned):
    problem = two_orbitals(J, splitting)
    tensor = problem.interaction.tensor
    one_body = one_body_of(problem.level_matrix, problem.baths, largest(tensor))[0]
    basis = with_angular_momentum(np.eye(4), one_body, tensor)
    assert np.iscomplexobj(basis) == is_turned
    assert not np.iscomplexobj(rotated(tensor, basis))
    if is_turned:  # No term changes the number of particles in the first orbital.
        first = np.array([1, 0, 1, 0])
        assert not np.any(first[np.argwhere(rotated(tensor, basis))] @ [1, 1, -1, -1])
