"""The basis that makes a problem cheap."""

import numpy as np
import shells
from cases import random_unitary

from triqs_vca.model.one_body import one_body_of
from triqs_vca.model.rotation import adapted_basis, rotated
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
