"""CT-HYB's keywords and attributes for G2."""

import pickle
from functools import cache

import numpy as np
import pytest
from cases import PAPER_BATH, filled_solver, hubbard, star
from dense import kanamori_tensor
from lehmann import Lehmann, first_three_phases
from pytest import approx

from triqs_vca import VCAWarning
from triqs_vca.compat import Block2Gf, HDFArchive, MeshImFreq

BETA, LEVEL, U = 3.0, -0.4, 1.5
WINDOW = {"measure_G2_n_bosonic": 2, "measure_G2_n_fermionic": 3, "verbosity": 0}
CHANNELS = {"G2_iw_ph": "ph", "G2_iw_pp_nfft": "pp", "G2_iw": "fermionic"}


def dimer():
    return filled_solver(LEVEL, star([0.3], [0.5]), beta=BETA, n_iw=100)


@cache
def solved(order):
    S, wanted = dimer(), {f"measure_{name}": True for name in CHANNELS}
    blocks = {("up", "up"), ("up", "down")}
    S.solve(hubbard(U), measure_G2_block_order=order, measure_G2_blocks=blocks, **wanted, **WINDOW)
    return S


@pytest.mark.parametrize(("order", "element"), [("AABB", (0, 0, 1, 1)), ("block_order::ABBA", (0, 1, 1, 0))])
def test_attributes_equal_the_lehmann_sum(order, element):
    S = solved(order)
    exact = Lehmann(np.kron([[LEVEL, 0.5], [0.5, 0.3]], np.eye(2)), kanamori_tensor(1, U, 0), BETA)
    bosons, fermions = MeshImFreq(BETA, "Boson", 2), MeshImFreq(BETA, "Fermion", 3)
    for name, channel in CHANNELS.items():
        G2 = getattr(S, name)
        first, x = (fermions, -1) if channel == "fermionic" else (bosons, 2)
        assert isinstance(G2, Block2Gf) and list(G2["up", "down"].mesh.components) == [first, fermions, fermions]
        phases = first_three_phases(channel, x, 1, -3)
        assert G2["up", "down"].data[2, 3, 1].item() == approx(exact.G2(element, *phases), rel=1e-6)
        assert G2["up", "up"].data[2, 3, 1].item() == approx(exact.G2((0, 0, 0, 0), *phases), rel=1e-6, abs=1e-9)
        assert not G2["down", "up"].data.any()
    assert S.G3_iw_ph["up", "down"].data[2, 1].item() == approx(exact.G3(element, 2, -3), rel=1e-6)
    assert S.chi_iw_ph["up", "down"].data[1].item() == approx(exact.chi(element, 0), rel=1e-6)
    assert S.G2_iw_pp is None and S.solution.temperature == 1 / BETA


def test_tprf_inputs_have_all_elements_in_any_window():
    S = solved("AABB")
    g_w, g2_wnn, L_wn, chi_imp_w = S.tprf_inputs(n_fermionic=4)
    assert g_w.data[:, 1:, 1:] == approx(S.G_iw["down"].data)
    assert g2_wnn.data[:, 1:-1, 1:-1, :1, 1:, 1:, :1] == approx(solved("block_order::ABBA").G2_iw_ph["up", "down"].data)
    G, G3 = g_w.data[96:104, 0, 0], S.two_particle.G3(1, 4)[0, :, 0, 1, 1, 0]
    assert L_wn.data[1, :, 0, 1, 1, 0] == approx(-G3 / (BETA * G * G))
    assert chi_imp_w.data[:, :1, :1, 1:, 1:] == approx(S.chi_iw_ph["up", "down"].data)


def test_archives_and_pickles_keep_the_functions(tmp_path):
    S, path = solved("block_order::ABBA"), str(tmp_path / "S.h5")
    with HDFArchive(path, "w") as archive:
        archive["S"], archive["G2"] = S, S.G2_iw_ph
    with HDFArchive(path, "r") as archive:
        stored, G2 = archive["S"], archive["G2"]
    for found in (G2, stored.G2_iw_ph, pickle.loads(pickle.dumps(S)).G2_iw_ph):
        for pair, block in S.G2_iw_ph:
            assert found[pair].mesh == block.mesh and found[pair].data == approx(block.data, abs=1e-10)
    assert stored.two_particle.error_estimate == S.two_particle.error_estimate and stored.G2_iw_pp is None


def test_next_solve_forgets_the_functions():
    S = dimer()
    S.solve(hubbard(U), measure_G2_iw_ph=True, **WINDOW)
    assert S.G3_iw_ph is not None
    S.solve(hubbard(U), thermal=True, **WINDOW)
    assert (S.G2_iw_ph, S.G3_iw_ph, S.two_particle) == (None, None, None)
    with pytest.raises(ValueError, match="No two-particle function was measured"):
        S.tprf_inputs()


def test_warning_names_the_keyword_and_as_an_error_replaces_nothing():
    S = filled_solver(-0.4, PAPER_BATH, n_iw=200)
    with pytest.raises(VCAWarning, match="Raise measure_G2_n_bath"):
        S.solve(hubbard(0.8), measure_G2_iw_ph=True, measure_G2_n_bath=1, **WINDOW)
    assert S.solution is None and S.G2_iw_ph is None


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"thermal": False}, "needs the temperature"),
        ({"measure_G2_block_order": "ABAB"}, "'AABB' or 'ABBA'"),
        ({"measure_G2_blocks": ("up", "down")}, "set of pairs"),
        ({"measure_G2_blocks": {("up", "dn")}}, "set of pairs"),
        ({"measure_G2_n_fermionic": 0}, "at least 1"),
        ({"measure_G2_n_fermionic": 10**5}, r"measure_G2_n_bosonic=30 allows measure_G2_n_fermionic=\d+"),
        ({"measure_G2_iwll_ph": True}, "measure_G2_iwll_ph.*Matsubara frequencies only"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(ValueError, match=message):
        dimer().solve(hubbard(U), measure_G2_iw_ph=True, **keywords)
