"""Timings against QuSpin and against the solver itself. Prints the tables of doc/performance.md.

Run it on an idle machine. Name sections to run only those; "large" (L = 16) runs only when named.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

JOBS = str(Path(__file__).with_name("jobs.py"))
CPT = {"reference": "chain", "method": "cpt"}


def run(command, threads=1):
    limits = dict.fromkeys(("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    return subprocess.run(command, env=os.environ | limits, check=True, stdout=subprocess.PIPE, text=True).stdout


def job(name, *arguments, threads=1, launcher=()):
    output = run([*launcher, sys.executable, JOBS, name, *map(json.dumps, arguments)], threads)
    return json.loads(output.splitlines()[-1])


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def against_quspin():
    peer = job("quspin", "symmetric", 11, 6)
    row("QuSpin, L = 12", f"{peer['cpu']:.1f} s")
    for model, vary in (("symmetric", ["V"]), ("asymmetric", ["eps_f", "eps_s"])):
        cpt = job("solve", model, CPT | {"n_bath": 11}, 3)
        assert model == "asymmetric" or abs(cpt["energy"] - peer["energy"]) < 1e-8
        row(f"CPT, L = 12, {model}", f"{cpt['cpu']:.2f} s, {peer['cpu'] / cpt['cpu']:.1f} times as fast as QuSpin")
        omega = job("solve", model, {"reference": "chain", "n_bath": 11, "vary": vary}, 2)
        row(
            f"VCA-Omega, L = 12, varying {', '.join(vary)}",
            f"{omega['cpu']:.1f} s, {omega['cpu'] / cpt['cpu']:.1f} CPT solves",
        )
    default = job("solve", "symmetric", {}, 3)["cpu"]
    row(
        "default solve, U/Delta = 8",
        f"{default:.2f} s, 1/{peer['cpu'] / default:.0f} of QuSpin's L = 12 and 1/{854 / default:.0f} of CT-HYB's",
    )


def three_orbitals():
    model = "three, half filled"
    peer = job("quspin", model, 3, 6)
    row("QuSpin, three Kanamori orbitals, n_bath = 3", f"{peer['cpu']:.1f} s")
    for reference in ("chain", "fit"):
        ours = job("solve", model, {"n_bath": 3, "method": "cpt", "reference": reference})
        assert reference == "fit" or abs(ours["energy"] - peer["energy"]) < 1e-6
        row(f"CPT, the same with the {reference}", f"{ours['cpu']:.1f} s, {ours['memory']:.0f} MB")


def threads():
    for L in (12, 14):
        one, two = (job("solve", "asymmetric", CPT | {"n_bath": L - 1}, 5 if L == 12 else 1, threads=t) for t in (1, 2))
        row(
            f"CPT, L = {L}, two threads",
            f"{two['wall']:.2f} s, {one['wall'] / two['wall']:.2f} times as fast as one; {one['memory']:.0f} MB",
        )


def steps():
    for L in (10, 12, 14):
        row(f"Lanczos step, L = {L}", "{step:.1f} ns per state (array copy: {copy:.2f} ns)".format(**job("step", L)))


def dmft():
    times = job("dmft")
    row("late DMFT iteration", f"{times['late']:.3f} s, {times['late'] / times['first']:.2f} of the first")


def start_up():
    def seconds(code):
        times = []
        for _ in range(5):
            start = time.perf_counter()
            run([sys.executable, "-c", code])
            times.append(time.perf_counter() - start)
        return min(times)

    first = "from triqs_vca.impurity import *; from triqs_vca.bath import *; "
    first += "solve(Impurity.anderson(0.8, -0.4, Semicircle(0.1, 2)), Options(n_bath=3))"
    ours = seconds(first)
    row("import and a first small solve", f"{ours:.2f} s")
    for modules in ("numpy, scipy.linalg, scipy.optimize, numba", "numpy, scipy, numba"):
        row(f"that over `import {modules}`", f"{ours / seconds('import ' + modules):.1f}")


def ranks():
    launcher = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    one, two = (job("level_scan", launcher=(launcher, "-n", count)) for count in "12")
    row(
        "scan of 40 points, two MPI ranks", f"{two['wall']:.1f} s, {one['wall'] / two['wall']:.2f} times as fast as one"
    )


def sizes():
    for model, counts in {"symmetric": (5, 7, 9, 11), "two": (3, 5), "three": (1, 3), "five": (1,)}.items():
        for n_bath in counts:
            result = job("solve", model, {"n_bath": n_bath}, threads=2)
            row(model, str(n_bath), f"{result['wall']:.1f} s", f"{result['memory']:.0f} MB", f"{result['error']:.1%}")


def large():
    result = job("solve", "symmetric", CPT | {"n_bath": 15}, threads=2)
    row("CPT, L = 16, two threads", f"{result['wall']:.0f} s, {result['memory'] / 1e3:.1f} GB")


SECTIONS = {
    f.__name__: f for f in (against_quspin, three_orbitals, threads, steps, dmft, start_up, ranks, sizes, large)
}
if unknown := set(sys.argv[1:]) - set(SECTIONS):
    sys.exit(f"Unknown sections {sorted(unknown)}; choose from {list(SECTIONS)}.")
for section in sys.argv[1:] or list(SECTIONS)[:-1]:
    SECTIONS[section]()
