"""This solver beside the real CT-HYB, and its vertex inside the real TPRF. Both come with `environment.yml`."""

import numpy as np
import pytest
import vertices
from cases import SPINS, hubbard
from pytest import approx

import triqs_vca
from triqs_vca.compat import SemiCircular, inverse, iOmega_n

RUNS, FREQUENCIES = 12, 6


def script(Solver, **keywords):
    """A CT-HYB script, which runs with either import. It returns G on the first frequencies."""
    S = Solver(beta=10, gf_struct=SPINS, n_iw=200, n_tau=2001, n_l=30)
    for _, g0 in S.G0_iw:
        g0 << inverse(iOmega_n + 0.7 - 0.25 * SemiCircular(1.0))
    S.solve(h_int=hubbard(2.0), n_cycles=10_000, length_cycle=30, n_warmup_cycles=200, measure_G_l=True, **keywords)
    G = S.G_iw["up"].copy()
    G.set_from_legendre(0.5 * (S.G_l["up"] + S.G_l["down"]))
    return G.data[200 : 200 + FREQUENCIES, 0, 0]


def test_a_script_gives_cthybs_G_within_its_error_bars():
    cthyb = pytest.importorskip("triqs_cthyb")
    runs = np.array([script(cthyb.Solver, random_seed=seed, verbosity=0) for seed in range(1, RUNS + 1)])
    mean, bars = runs.mean(axis=0), runs.std(axis=0, ddof=1) / np.sqrt(RUNS)
    ours = script(triqs_vca.Solver, thermal=True, verbosity=0)
    assert np.all(bars < 0.02 * np.abs(mean)) and np.all(np.abs(ours - mean) < 3 * bars)


def test_tprf_finds_the_susceptibility_of_its_tutorial():
    """It has 0.3479 from fields, and 0.3472 from CT-HYB's vertex."""
    pytest.importorskip("triqs_tprf")
    ((_, dual, _),) = vertices.susceptibilities_by_tprf([16])
    assert dual == approx(0.3479, abs=0.3479 - 0.3472)
