"""Time and error of the defaults beside those of another release.

    python examples/benchmarks/against_release.py OTHER_CHECKOUT [JOB ...]

Each job runs on one thread, in a process of its own, after its kernels have been compiled.
"""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import d_shell
import jobs
import lattices
import numpy as np
import shells

from triqs_vca import VCAWarning
from triqs_vca.impurity import Interaction, solve

SCRIPT = """
from triqs_vca import Solver
from triqs_vca.compat import SemiCircular, inverse, iOmega_n, n
S = Solver(beta=400, gf_struct=[("up", 1), ("down", 1)])
for _, g0 in S.G0_iw:
    g0 << inverse(iOmega_n + 0.4 - 0.1 * SemiCircular(2.0))
S.solve(h_int=0.8 * n("up", 0) * n("down", 0), verbosity=0)
"""


LOOP = """
from triqs_vca import Solver
from triqs_vca.compat import SemiCircular, inverse, iOmega_n, n
S = Solver(beta=200, gf_struct=[("up", 1), ("down", 1)])
S.G_iw << SemiCircular(1.0)
change = 1
while change > 1e-5:
    before = S.G_iw["up"].data.copy()
    for name, g0 in S.G0_iw:
        g0 << inverse(iOmega_n + MU - 0.25 * S.G_iw[name])
    S.solve(h_int=2.0 * n("up", 0) * n("down", 0), verbosity=0)
    change = abs(S.G_iw["up"].data - before).max()
"""


def one_orbital(model="symmetric"):
    result = jobs.solve(model, {}, 7)
    return result["cpu"], f"G {result['true error']:.2%}"


def one_heavy_orbital():
    return one_orbital("U/Delta = 20")


def doped_orbital():
    result = jobs.solve("asymmetric", {}, 7)
    return result["cpu"], f"estimate {result['error']:.2%}"


def with_spectra():
    result = jobs.solve("symmetric", {"spectra": True}, 3)
    return result["cpu"], f"G {result['true error']:.2%}"


def two_warm_orbitals():
    result = jobs.solve("two", {"thermal": True}, 3)
    return result["cpu"], f"estimate {result['error']:.2%}"


def process_with_a_loop(mu=1.0):
    return whole_process(f"MU = {mu}" + LOOP, repeats=3)


def process_with_a_doped_loop():
    return process_with_a_loop(0.5)


def whole_process(script=SCRIPT, repeats=5):
    def once():
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run([sys.executable, "-c", script], check=True, cwd="/")
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

    return min(once() for _ in range(repeats)), ""


def _timed(problem):
    start = time.process_time()
    return solve(problem), time.process_time() - start


def _against_cthyb(name, thermal=False):
    problem, G, bars = d_shell.cthyb_problem(name)
    w, known = problem.baths["up"].w, d_shell.CTHYB[name][-1]
    solution, seconds = _timed(replace(problem, temperature=w[0] / np.pi) if thermal else problem)
    ours = np.einsum("zaa->za", solution.G(1j * w)["up"])
    error = f"G {((np.abs(ours - G) - 2 * bars) / np.abs(G))[not thermal :].max():.2%}"
    return seconds, error + ("" if thermal else f", Z {np.abs(solution.Z['up'] / known - 1).max():.1%}")


def density_d_shell():
    d_shell.compile_kernels()
    return _against_cthyb("d_shell")


def _with_estimates(solution):
    Z, error = (d_shell.first(values)[0] for values in (solution.Z, solution.Z_error))
    return f"estimate {solution.error_estimate:.1%}, Z = {Z:.3f} to {error:.0%}"


def slater_d_shell(problem=shells.slater_metal):
    d_shell.compile_kernels()
    solution, seconds = _timed(problem())
    return seconds, _with_estimates(solution)


def spin_orbit():
    return slater_d_shell(lambda: shells.spin_orbit_metal(0.1))


def two_orbital_loop(orbitals=2, D=1.0, U=2.0, J=0.3, mu=0.95):
    d_shell.compile_kernels()
    w, unit, interaction = shells.W, np.eye(orbitals), Interaction.kanamori(orbitals, U, J)
    start = unit * lattices.semicircle(1j * w, D)[:, None, None]
    loop = lattices.dmft(w, -mu * unit, lambda G, _: D * D / 4 * G, interaction, start, 0)
    return sum(loop.seconds), f"{len(loop.seconds)} iterations, {_with_estimates(loop.solution)}"


def three_orbital_loop():
    return two_orbital_loop(3, 1.25, 4.0, 0.65, 0.824)


def three_thermal_orbitals(name="hund_3orb"):
    jobs.warm_up("iterative")
    seconds, error = _against_cthyb(name, thermal=True)
    return seconds, f"{error}, {jobs.megabytes():.0f} MB"


def exact_kernel():
    return jobs.solve("asymmetric", {"reference": "chain", "method": "cpt", "engine": "exact", "n_bath": 11}, 3)[
        "cpu"
    ], ""


JOBS = (
    one_orbital,
    one_heavy_orbital,
    doped_orbital,
    with_spectra,
    whole_process,
    process_with_a_loop,
    process_with_a_doped_loop,
    two_warm_orbitals,
    density_d_shell,
    slater_d_shell,
    spin_orbit,
    two_orbital_loop,
    three_orbital_loop,
    three_thermal_orbitals,
    exact_kernel,
)


def in_checkout(checkout, job):
    """Return a job's CPU seconds and its error, with the package of that checkout."""
    limits = dict.fromkeys(("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    root = Path(checkout).resolve()
    folders = (root, root / "examples" / "benchmarks", root / "examples")  # Each release has its own helpers.
    environment = os.environ | limits | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    command = [sys.executable, "-c", f"import runpy; runpy.run_path({__file__!r}, run_name='__main__')", "--job", job]
    return json.loads(subprocess.check_output(command, env=environment, text=True, cwd="/").splitlines()[-1])


if __name__ == "__main__":
    warnings.simplefilter("ignore", VCAWarning)
    if sys.argv[1] == "--job":
        print(json.dumps(globals()[sys.argv[2]]()))
    else:
        for name in sys.argv[2:] or [job.__name__ for job in JOBS]:
            (old, was), (new, now) = (in_checkout(path, name) for path in (sys.argv[1], Path(__file__).parents[2]))
            print(
                " | ".join([name.replace("_", " "), f"{old:.3g} s", was, f"{new:.3g} s", now, f"{new / old:.2f}"]),
                flush=True,
            )
