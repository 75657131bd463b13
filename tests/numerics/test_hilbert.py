import numpy as np
from pytest import approx

from triqs_vca.numerics.hilbert import hilbert_transform


def test_many_nodes_and_points_give_the_closed_form_of_a_triangle():
    random = np.random.default_rng(0)
    nodes = np.sort(np.r_[-1, 0, 1, random.uniform(-1, 1, 3000)])
    z = np.r_[random.uniform(-2, 2, 3000) + 1e-9j, 1j * np.geomspace(1e-3, 10, 500)]
    exact = (z + 1) * np.log(z + 1) - 2 * z * np.log(z) + (z - 1) * np.log(z - 1)
    assert hilbert_transform(nodes, 1 - np.abs(nodes)[:, None], z).ravel() == approx(exact, abs=1e-11)
