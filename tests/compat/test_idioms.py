"""What DMFT scripts do, checked against exact results."""

import copy
import pickle

import numpy as np
import pytest
from pytest import approx

from triqs_vca.compat import BACKEND, BlockGf, Gf, MeshImFreq, Operator, SemiCircular, c, c_dag, inverse, iOmega_n


def test_semicircle_is_the_fixed_point_of_the_bethe_self_consistency():
    G = BlockGf(mesh=MeshImFreq(beta=100, statistic="Fermion", n_iw=50), gf_struct=[("up", 1), ("down", 1)])
    G0 = G.copy()
    G << SemiCircular(1.0)
    g = 0.5 * (G["up"] + G["down"])
    for _, g0 in G0:
        g0 << inverse(iOmega_n - 0.25 * g)
    Sigma = inverse(G0) - inverse(G)
    assert Sigma["down"].data == approx(0, abs=1e-12)


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3] if BACKEND == "builtin" else [1.0])
def test_density_of_free_levels_is_the_fermi_function(unit):
    beta, levels = 10 / unit, unit * np.array([[-0.3, 0.4j], [-0.4j, 0.6]])
    g = Gf(mesh=MeshImFreq(beta=beta, statistic="Fermion", n_iw=1025), target_shape=[2, 2])
    g << inverse(iOmega_n - levels)
    energies, vectors = np.linalg.eigh(levels)
    exact = vectors / (np.exp(beta * energies) + 1) @ vectors.conj().T
    assert g.density() == approx(exact, abs=1e-8)


def test_copies_own_their_data_and_views_share_it():
    g = Gf(mesh=MeshImFreq(beta=1.0, statistic="Fermion", n_iw=2), target_shape=[2, 2])
    views = [g[0, 0], g[:1, :1], g.real, BlockGf(name_list=["a"], block_list=[g])["a"]]
    copies = [g.copy(), copy.deepcopy(g), g + 0, BlockGf(block_list=[g], make_copies=True)["0"]]
    g << 1.0
    assert all(view.data.any() for view in views)
    assert not any(duplicate.data.any() for duplicate in copies)


def test_in_place_operations_reach_the_blocks():
    G = BlockGf(mesh=MeshImFreq(beta=1.0, statistic="Fermion", n_iw=2), gf_struct=[("up", 1)])
    block = G["up"]
    G["up"] += iOmega_n
    G["up"] -= 1.0
    G *= 2
    assert block(0)[0, 0] == approx(2j * np.pi - 2)


def test_lazy_expression_survives_pickling():
    g = Gf(mesh=MeshImFreq(beta=1.0, statistic="Fermion", n_iw=2), target_shape=[1, 1])
    g << pickle.loads(pickle.dumps(inverse(iOmega_n - 1)))
    assert g(0)[0, 0] == approx(1 / (1j * np.pi - 1))


def test_operators_anticommute():
    modes = [("up", 0), ("up", 1), ("down", 0), (0, "up")]
    for a in modes:
        for b in modes:
            assert c(*a) * c_dag(*b) + c_dag(*b) * c(*a) == Operator(float(a == b))
            assert (c(*a) * c(*b) + c(*b) * c(*a)).is_zero()
