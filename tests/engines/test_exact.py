import numba
import numpy as np
import pytest
from cases import reference_rows
from clusters import THREE, Z, copies, reference, uniform_chain
from dense import Dense
from pytest import approx

from triqs_vca.engines import ENGINES, Change, Request
from triqs_vca.engines.exact.hamiltonian import Hamiltonian
from triqs_vca.numerics import compiled

EXACT = ENGINES["exact"]


@pytest.mark.parametrize("row", reference_rows("paper_method.json")["cluster"][:-1], ids=lambda row: f"L={row['L']}")
def test_paper_cluster_agrees_with_other_codes(row):
    system, z = uniform_chain(row["L"]), np.array([0.01j, 1j])
    cluster = EXACT.solve(system, Request())
    g = 1 / (z + 0.4 - (system.bath(z) + cluster.self_energy(z))[:, 0, 0])
    assert cluster.grand_potential == approx(row["energy"], abs=1e-7)
    assert g.imag == approx([row["im_g_at_0p01"], row["im_g_at_1"]], abs=1e-7)


def test_following_the_wrong_sector_is_noticed():
    half_filled, emptied = uniform_chain(4), uniform_chain(4, eps_f=3.0)
    followed = EXACT.solve(emptied, Request(), EXACT.solve(half_filled, Request()).restart, Change.SMALL)
    assert followed.grand_potential == approx(Dense(emptied.one_body, emptied.atom.U).energy, abs=1e-12)


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
def test_threads_do_not_change_a_digit(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    system = uniform_chain(6, eps_f=-0.2)
    serial = EXACT.solve(system, Request())
    monkeypatch.setattr(compiled, "_THREADED_SIZE", 0)
    assert Hamiltonian(system).tables((3, 3)).threads > 1
    assert np.array_equal(EXACT.solve(system, Request()).self_energy(Z), serial.self_energy(Z))


def test_kanamori_keeps_up_times_down_blocks_and_its_orbital_parities():
    basis = Hamiltonian(reference(-3 * np.eye(6), copies([-1, 0, 1], [0.3, 0.1, 0.3], 6), THREE)).basis
    space = basis.space(basis.charges.sector(np.full(6, 2)))
    assert sorted(basis.rows.impurity_modes) in ([0, 1, 2], [3, 4, 5])
    assert space.dimension == approx(924**2 / 4, rel=0.01)


def test_memory_estimate_counts_the_largest_sector():
    assert np.exp(EXACT.cost(uniform_chain(2), np.full(2, 13), Request()).log_bytes) == approx(
        6 * 8 * 3432**2, rel=0.05
    )
