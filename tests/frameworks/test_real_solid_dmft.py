"""`solid_dmft_vca` inside the real solid_dmft, against a DMFT loop that is written out by hand.

No registry has DFTTools for TRIQS 3.3, so this runs only where that was built from source.
"""

import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from cases import SPINS, deviation, hubbard, points

from triqs_vca import VCASolver
from triqs_vca.compat import BACKEND, HDFArchive

pytestmark = pytest.mark.skipif(BACKEND != "triqs" or not find_spec("solid_dmft"), reason="needs TRIQS and solid_dmft")

U, BETA, N_IW = 2.0, 20, 200
BAND = -np.cos(np.pi * (np.arange(200) + 0.5) / 200)

INPUT = f"""
[general]
seedname = "chain"
jobname = "out"
beta = {BETA}
n_iw = {N_IW}
n_tau = 2001
n_iter_dmft = 8
h_int_type = "kanamori"
U = {U}
J = 0.0
dc = true
dc_type = 0
dc_dmft = false
prec_mu = 1e-4

[solver]
type = "cthyb"
length_cycle = 10
n_warmup_cycles = 10
n_cycles_tot = 100
"""


def write_half_filled_chain(path):
    """Store one band in the format of DFTTools' converters."""
    count, unit, shell = len(BAND), np.eye(1, dtype=complex), {"atom": 1, "sort": 0, "l": 0, "dim": 1}
    switches = dict.fromkeys(["k_dep_projection", "SP", "SO", "symm_op", "use_rotations"], 0)
    with HDFArchive(str(path), "w") as archive:
        archive["dft_input"] = switches | {
            "dft_code": "hk",
            "energy_unit": 1.0,
            "charge_below": 0.0,
            "density_required": 1.0,
            "n_shells": 1,
            "shells": [shell],
            "n_corr_shells": 1,
            "corr_shells": [shell | {"SO": 0, "irep": 0}],
            "n_inequiv_shells": 1,
            "corr_to_inequiv": [0],
            "inequiv_to_corr": [0],
            "rot_mat": [unit],
            "rot_mat_time_inv": [0],
            "n_reps": [1],
            "dim_reps": [0],
            "T": [unit],
            "n_k": count,
            "n_orbitals": np.ones((count, 1), int),
            "proj_mat": np.ones((count, 1, 1, 1, 1), complex),
            "bz_weights": np.full(count, 1 / count),
            "hopping": BAND.reshape(-1, 1, 1, 1) + 0j,
        }


@pytest.mark.parametrize(("solver_type", "flags"), [("cthyb", ["--thermal"]), ("ctseg", [])])
def test_a_half_filled_chain_converges_to_the_loop_by_hand(tmp_path, solver_type, flags):
    write_half_filled_chain(tmp_path / "chain.h5")
    (tmp_path / "input.toml").write_text(INPUT.replace("cthyb", solver_type))
    command = [sys.executable, "-m", "triqs_vca.frameworks.solid_dmft_command", "input.toml", *flags]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr
    with HDFArchive(str(tmp_path / "out" / "chain.h5"), "r") as archive:
        found = archive["DMFT_results"]["last_iter"]["Gimp_freq_0"]["up_0"].data

    solver = VCASolver(BETA, SPINS, n_iw=N_IW)
    z, Sigma = points(solver.G_iw), np.full(2 * N_IW, U / 2)
    for _ in range(8):
        G = np.mean(1 / ((z + U / 2 - Sigma)[:, None] - BAND), axis=1)
        for _, g0 in solver.G0_iw:
            g0.data[:, 0, 0] = 1 / (1 / G + Sigma)
        solver.solve(hubbard(U), thermal=True, verbosity=0)
        Sigma = solver.Sigma_iw["up"].data[:, 0, 0]
    assert deviation(found, solver.G_iw["up"].data) < solver.solution.error_estimate
