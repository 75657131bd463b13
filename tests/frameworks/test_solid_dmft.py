"""`solid_dmft_vca` on mocks that have the shape of solid_dmft 3.2 and 4.0, which themselves need TRIQS."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from cases import ROOT

from triqs_vca import VCASolver, __version__
from triqs_vca.compat import SemiCircular, inverse, iOmega_n, n

SHELL = """
from types import SimpleNamespace
from triqs_vca.compat import SemiCircular, inverse, iOmega_n, n

def average(function, ish):
    function["up"].data[:] = function["down"].data[:] = (function["up"].data + function["down"].data) / 2

class {name}:
    def __init__(self):
        from triqs_cthyb.solver import Solver
        from triqs_cthyb.version import triqs_cthyb_hash, version
        self.git_hash, self.version = triqs_cthyb_hash, version
        self.icrsh, self.sum_k = 0, SimpleNamespace(symm_deg_gf=average)
        S = self.triqs_solver = Solver(beta=20, gf_struct=[("up", 1), ("down", 1)], n_iw=100, n_tau=601)
        self.G_freq, self.G_freq_unsym, self.Sigma_freq, self.G_time = (g.copy() for g in [S.G_iw] * 3 + [S.G_tau])

    def solve(self, it):
        for (_, g0), mu in zip(self.triqs_solver.G0_iw, (0.4, 0.3)):
            g0 << inverse(iOmega_n + mu - 0.25 * SemiCircular(1.0))
        self.triqs_solver.solve(h_int=n("up", 0) * n("down", 0), n_cycles=10, length_cycle=5, measure_G_l=True)
        self.{postprocess}()

    def {postprocess}(self):
        self.Sigma_freq["up"].data[:] = self.G_freq["up"].data[:] = 7  # What a filter might leave.
        self.Sigma_dlr = self.G_freq.copy()  # The fit of crm_dyson_solver, which may be on any mesh.
        self.postprocessed = True

    _ctseg_postprocessing = None
"""

MAIN = """
import json
from solid_dmft.dmft_tools import results_to_archive, solver

def main(argv):
    shell = solver.{create}()
    shell.solve(it=1)
    seen = {{name: getattr(shell, name)["up"].data.imag.ravel().tolist() for name in ("Sigma_freq", "G_freq_unsym")}}
    seen["Sigma_dlr"] = shell.Sigma_dlr["up"].data.real.ravel().tolist()
    seen |= {{name: getattr(shell, name) for name in ("git_hash", "version", "postprocessed")}}
    results = results_to_archive._compile_information(None, {{"w_range": [-4, 4], "n_w": 401}}, None, [shell], 0)
    seen |= {{name: g["up"].data.imag.ravel().tolist() for name, g in results.items()}}
    with open(argv[1], "w") as file:
        json.dump(seen, file)
"""

FILES = {
    "3.2": {
        "main.py": MAIN.format(create="SolverStructure"),
        "dmft_tools/solver.py": SHELL.format(name="SolverStructure", postprocess="_cthyb_postprocessing"),
    },
    "4.0": {
        "main.py": MAIN.format(create="interfaces_dict['cthyb']"),
        "dmft_tools/solver.py": "import importlib.util as u\nassert u.find_spec('triqs_cthyb')\ninterfaces_dict = {}\n"
        "from triqs_cthyb.tail_fit import sigma_high_frequency_moments\n"
        "from triqs_cthyb.util import orbital_occupations",
        "dmft_tools/solvers/cthyb_interface.py": SHELL.format(name="CTHYBInterface", postprocess="postprocess"),
    },
}


def run_on_mock(folder, version, *arguments):
    files = FILES["3.2" if version < "4" else "4.0"] | {"__init__.py": "", "version.py": f"version = {version!r}"}
    files["dmft_tools/results_to_archive.py"] = "def _compile_information(*arguments):\n    return {}"
    for name, text in files.items():
        (folder / "solid_dmft" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "solid_dmft" / name).write_text(text)
    path = os.pathsep.join([str(folder), str(ROOT), os.environ.get("PYTHONPATH", "")])
    command = [sys.executable, "-m", "triqs_vca.frameworks.solid_dmft_command", *arguments]
    return subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True)


@pytest.mark.validation
@pytest.mark.parametrize("version", ["3.2.3", "4.0.0"])
def test_loop_gets_the_solvers_own_results(version, tmp_path):
    result = run_on_mock(tmp_path, version, "seen.json", "--n_bath", "3")
    assert result.returncode == 0, result.stderr
    seen = json.loads((tmp_path / "seen.json").read_text())
    assert seen["version"] == f"triqs_vca {__version__}, n_bath=3" and seen["version"] in result.stdout
    assert seen["git_hash"] == "triqs_vca" and seen["postprocessed"]

    S = VCASolver(20, [("up", 1), ("down", 1)], n_iw=100)
    for (_, g0), mu in zip(S.G0_iw, (0.4, 0.3)):
        g0 << inverse(iOmega_n + mu - 0.25 * SemiCircular(1.0))
    S.solve(n("up", 0) * n("down", 0), n_bath=3, verbosity=0)
    average = (S.Sigma_iw["up"].data + S.Sigma_iw["down"].data) / 2
    assert np.allclose(seen["Sigma_freq"], average.imag.ravel(), atol=1e-6)
    static = (S.Sigma_Hartree["up"] + S.Sigma_Hartree["down"]) / 2
    assert np.allclose(seen["Sigma_dlr"], (average - static).real.ravel(), atol=1e-6)
    assert np.allclose(seen["G_freq_unsym"], S.G_iw["up"].data.imag.ravel(), atol=1e-6)


@pytest.mark.validation
def test_spectra_go_into_the_archive_on_its_real_mesh(tmp_path):
    result = run_on_mock(tmp_path, "3.3.5", "seen.json", "--spectra", "--n_bath", "5")
    assert result.returncode == 0, result.stderr
    seen = json.loads((tmp_path / "seen.json").read_text())
    assert -np.sum(seen["Gimp_Refreq_0"]) * 0.02 / np.pi == pytest.approx(1, abs=0.01)
    assert max(seen["Sigma_Refreq_0"]) < 1e-9 and len(seen["Gimp_Refreq_error_0"]) == 401


def test_unknown_version_is_refused(tmp_path):
    result = run_on_mock(tmp_path, "5.1.0")
    assert result.returncode and "knows solid_dmft 3.2, 3.3, 4.0, but 5.1.0 is installed" in result.stderr
