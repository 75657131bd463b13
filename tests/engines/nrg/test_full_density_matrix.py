"""The basis of dropped states is complete, however few are kept."""

import numpy as np
import pytest
from clusters import uniform_chain
from pytest import approx

from triqs_vca.engines import Change, Request
from triqs_vca.engines.nrg import full_density_matrix
from triqs_vca.engines.nrg.engine import sweep_cluster


def weight_of_G(temperature):
    cluster = sweep_cluster(uniform_chain(8, eps_f=-0.3), Request(temperature=temperature), 15, None, Change.LARGE)
    return cluster.measured_green.moment(0)


@pytest.mark.parametrize("temperature", [0, 0.1])
def test_the_anticommutator_is_one(temperature):
    assert weight_of_G(temperature) == approx(np.eye(2), abs=1e-10)


def test_a_sector_may_count_although_none_of_its_states_does(monkeypatch):
    """Its weights then add up to just above the threshold. A few dozen improbable states are left out."""
    for improbable in np.geomspace(1e-5, 1e-3, 12):
        monkeypatch.setattr(full_density_matrix, "IMPROBABLE", improbable)
        assert weight_of_G(0) == approx(np.eye(2), abs=100 * improbable)
