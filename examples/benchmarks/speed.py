"""Timings against QuSpin and against the solver itself.

Run it on an idle machine. Name sections to run only those; "large" (L = 16) runs only when named.
"""

import json
import sys
import time
from functools import cache
from math import log
from pathlib import Path

from tables import mpiexec, output_of, result_of, row, run_sections

JOBS = str(Path(__file__).with_name("jobs.py"))
CPT = {"reference": "chain", "method": "cpt", "engine": "exact"}


def job(name, *arguments, threads=1, launcher=()):
    return result_of([*launcher, sys.executable, JOBS, name, *map(json.dumps, arguments)], threads)


@cache
def yardstick():
    peer = job("quspin", "symmetric", 11, 6)
    row("QuSpin, L = 12", f"{peer['cpu']:.1f} s")
    return peer


def share(result):
    return f"{result['cpu']:.2f} s, 1/{yardstick()['cpu'] / result['cpu']:.1f} of QuSpin's"


def defaults():
    yardstick()
    plain = {}
    for model in ("symmetric", "U/Delta = 20", "U/Delta = 32", "U/Delta = 50"):
        result = plain[model] = job("solve", model, {}, 5)
        error = "" if result["true error"] is None else f", G {result['true error']:.2%} off"
        row(f"default, {model}", f"{share(result)}; ln m* = {-log(result['Z']):.1f}{error}; {result['peak']:.0f} MB")
    for model in ("symmetric", "U/Delta = 20"):
        for keyword in ("spectra", "thermal"):
            result = job("solve", model, {keyword: True}, 3)
            solves = result["cpu"] / plain[model]["cpu"]
            row(f"{keyword}=True, {model}", f"{result['cpu']:.2f} s, {solves:.1f} solves; {result['peak']:.0f} MB")
    row("thermal=True, two orbitals", share(job("solve", "two", {"thermal": True})))


def second_core():
    for name, model, keywords in (
        ("spectra=True", "U/Delta = 20", {"spectra": True}),
        ("thermal=True, two orbitals", "two", {"thermal": True}),
    ):
        alone = job("solve", model, keywords, 2)["wall"]
        shared = job("solve", model, keywords, 2, threads=2), job("solve", model, keywords, 2, launcher=mpiexec(2))
        row(name, "two threads are {:.2f} times as fast, two ranks {:.2f}".format(*(alone / s["wall"] for s in shared)))


def exact_kernel():
    peer = yardstick()
    for model, vary in (("symmetric", ["V"]), ("asymmetric", ["eps_f", "eps_s"])):
        cpt = job("solve", model, CPT | {"n_bath": 11}, 3)
        assert model == "asymmetric" or abs(cpt["energy"] - peer["energy"]) < 1e-8
        row(f"CPT, L = 12, {model}", f"{cpt['cpu']:.2f} s, {peer['cpu'] / cpt['cpu']:.1f} times as fast as QuSpin")
        omega = job("solve", model, CPT | {"method": "omega", "n_bath": 11, "vary": vary}, 2)
        row(
            f"VCA-Omega, L = 12, varying {', '.join(vary)}",
            f"{omega['cpu']:.1f} s, {omega['cpu'] / cpt['cpu']:.1f} CPT solves",
        )


def three_orbitals():
    model = "three, half filled"
    peer = job("quspin", model, 3, 6)
    row("QuSpin, three Kanamori orbitals, n_bath = 3", f"{peer['cpu']:.1f} s")
    for reference in ("chain", "fit"):
        ours = job("solve", model, CPT | {"n_bath": 3, "reference": reference})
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
            output_of([sys.executable, "-c", code])
            times.append(time.perf_counter() - start)
        return min(times)

    first = "from triqs_vca.impurity import *; from triqs_vca.bath import *; "
    first += "solve(Impurity.anderson(0.8, -0.4, Semicircle(0.1, 2)), Options(n_bath=5, engine='exact'))"
    ours = seconds(first)
    row("import and a first small solve", f"{ours:.2f} s")
    for modules in ("numpy, scipy.linalg, scipy.optimize, numba", "numpy, scipy, numba"):
        row(f"that over `import {modules}`", f"{ours / seconds('import ' + modules):.1f}")


def ranks():
    one, two = (job("level_scan", launcher=mpiexec(count)) for count in (1, 2))
    row(
        "scan of 40 points, two MPI ranks", f"{two['wall']:.1f} s, {one['wall'] / two['wall']:.2f} times as fast as one"
    )


def sizes():
    for model, counts in {"symmetric": (5, 7, 9, 11), "two": (3, 5), "three": (1, 3), "five": (1,)}.items():
        for n_bath in counts:
            result = job("solve", model, {"n_bath": n_bath, "engine": "exact"}, threads=2)
            row(model, str(n_bath), f"{result['wall']:.1f} s", f"{result['memory']:.0f} MB", f"{result['error']:.1%}")


def large():
    result = job("solve", "symmetric", CPT | {"n_bath": 15}, threads=2)
    row("CPT, L = 16, two threads", f"{result['wall']:.0f} s, {result['memory'] / 1e3:.1f} GB")


if __name__ == "__main__":
    run_sections(
        [defaults, second_core, dmft, start_up, ranks, exact_kernel, three_orbitals, threads, steps, sizes], [large]
    )
