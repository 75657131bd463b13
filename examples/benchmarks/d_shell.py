"""Accuracy and time of the selected engine.

Run it on an idle machine, with NUMBA_NUM_THREADS=1. Name sections to run only those; all take about half an hour.
"""

import json
import sys
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

import lattices
import numpy as np
import shells
from shells import first
from tables import estimate_of, header, mpiexec, result_of, row, run_sections, seconds_of

from triqs_vca.bath import Semicircle
from triqs_vca.compat import HDFArchive
from triqs_vca.engines import ENGINES
from triqs_vca.impurity import Interaction, Options, solve, views
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import damping

REFERENCE = Path(__file__).parents[1] / "reference"
Z = 1j * shells.W

CTHYB = {  # levels, baths, interaction, and Z at T = 0 from an independent selected CI
    "kanamori_2orb": ([-1.0, -0.9], [Semicircle(0.5, 2)] * 2, Interaction.kanamori(2, 2.0, 0.3), None),
    "kanamori_3orb": ([-1.3] * 3, [Semicircle(0.45, 1.6, 0.5)] * 3, shells.T2G, None),
    "hund_3orb": ([-2.15] * 3, [Semicircle(0.25, 1, 0.25)] * 3, Interaction.kanamori(3, 2.0, 0.3), [0.34] * 3),
    "d_shell": (
        shells.cubic(-2.5, -1.9),
        shells.cubic(Semicircle(0.5, 1.6, 0.3), Semicircle(0.8, 2.2, 0.9)),
        shells.density_density(Interaction.kanamori(5, 3.0, 0.5)),
        shells.cubic(0.55, 0.74),
    ),
}

F_SHELLS = json.loads((REFERENCE / "f_shell.json").read_text())


@cache
def compile_kernels():
    for problem in (shells.kanamori_metal(-3.7), shells.spin_orbit_metal()):
        solve(problem, Options(engine="selected", n_bath=2))


def timed(problem, options=None):
    """Return a solution, and its CPU time as text."""
    compile_kernels()
    start = time.process_time()
    solution = solve(problem, options)
    return solution, seconds_of(time.process_time() - start)


def listed(values, form=".3f"):
    return ", ".join(dict.fromkeys(format(value, form) for value in values))


def deviation(found, expected):
    return np.max(np.abs(found - expected).max(axis=(1, 2)) / np.abs(expected).max(axis=(1, 2)))


SUMMARY = ("electrons", "Z", "`Z_error`", "estimate")


def summary(solution):
    """Return the cells of `SUMMARY`. An insulator has no Z."""
    n = sum(values.sum() for values in solution.occupation.values())
    Z = (listed(first(solution.Z), ".2f"), f"{first(solution.Z_error).max():.0%}")
    return f"{n:.2f}", *(Z if views.has_metallic_bath(solution) else ("", "")), estimate_of(solution)


def cthyb_problem(name):
    """Return a problem, and CT-HYB's diagonal G with its error bars at the positive frequencies."""
    levels, baths, interaction, _ = CTHYB[name]
    with HDFArchive(str(REFERENCE / f"cthyb_{name}.h5"), "r") as archive:
        functions = archive["G_iw"], archive["G_iw_error"]
    w = shells.matsubara(functions[0].mesh.beta, len(functions[0].mesh) // 2)
    G, bars = (np.array([f[f"up_{a}"].data[len(w) :, 0, 0] for a in range(len(levels))]).T for f in functions)
    return shells.both_spins(np.diag(levels), shells.diagonal(baths), interaction, w), G, np.abs(bars)


def against_exact():
    """Both engines on the same cluster, which has three sites for each orbital."""
    problems = {
        "Hund's metal": shells.kanamori_metal(-3.7),
        "Mott multiplet": shells.mott_multiplet(),
        "spin-orbit": shells.spin_orbit_metal(),
        "matrix bath": shells.matrix_bath(),
        "nearly empty": shells.kanamori_metal(1.0),
        "nearly full": shells.kanamori_metal(-14.5),
    }
    header("case", "ground sector", "G differs by", "Z differs by")
    for name, problem in problems.items():
        reference, request = last_cluster(problem, Options(engine="selected", n_bath=3))
        ours, exact = ENGINES["selected"].solve(reference, request), ENGINES["exact"].solve(reference, request)
        free = Z[:, None, None] * np.eye(reference.size) - reference.levels - reference.bath(Z)
        G_ours, G_exact = (np.linalg.inv(free - cluster.self_energy(Z)) for cluster in (ours, exact))
        Z_off = np.abs(exact.self_energy.mass() / ours.self_energy.mass() - 1).max()
        sector = "same" if ours.quantum_numbers == exact.quantum_numbers else "DIFFERENT"
        row(name, f"{sector}, {ours.degeneracy} states", f"{deviation(G_ours, G_exact):.3%}", f"{Z_off:.2%}")


def last_cluster(problem, options):
    """Return the reference system and the request of a solve's last call of the engine."""
    engine, calls = ENGINES["selected"], []
    original = engine.solve
    engine.solve = lambda *arguments: calls.append(arguments[:2]) or original(*arguments)
    try:
        solve(problem, options)
    finally:
        del engine.solve
    return calls[-1]


def against_cthyb():
    header("case", "G off by", *SUMMARY, "known Z", "s")
    for name, (*_, known) in CTHYB.items():
        problem, G, bars = cthyb_problem(name)
        solution, seconds = timed(problem)
        ours = np.einsum("zaa->za", solution.G(1j * problem.baths["up"].w)["up"])
        beyond = ((np.abs(ours - G) - 2 * bars) / np.abs(G))[1:].max()
        row(f"`{name}`", f"{max(beyond, 0):.1%}", *summary(solution), listed(known or [], ".2f"), seconds)


def materials():
    shells_by_name = {
        "t2g, spin-orbit coupling": shells.spin_orbit_metal(),
        "NiO-like": shells.nickel_oxide(),
        "Fe-like": shells.iron(),
        "Slater d2": shells.slater_metal(),
        "Slater d6, high spin": shells.slater_metal(-20.6, 4.0),
        "f1, spin-orbit coupling": shells.cerium(),
    }
    header("case", *SUMMARY, "s")
    for name, problem in shells_by_name.items():
        solution, seconds = timed(problem)
        Sigma = first(solution.Sigma(np.r_[Z, np.linspace(-20, 20, 801) + 0.02j]))
        assert np.linalg.eigvalsh(damping(Sigma)).min() > -1e-10, "Sigma is not causal."
        row(name, *summary(solution), seconds)


def f_shell_errors(case, options=None):
    """Return the solution for a row of `f_shell.json`, its largest error of G, and that of Z for both levels."""
    solution = solve(shells.mixed_valent_f_shell(case["V2"]), options)
    G = solution.G(1j * np.array(case["w"]))["ud"][:, [0, -1], [0, -1]]
    return solution, np.abs(G / (np.array(case["G"]) @ [1, 1j]) - 1).max(), solution.Z["ud"][[0, -1]] / case["Z"] - 1


def f_shell():
    header("V^2", "G off by", "Z off by", *SUMMARY)
    for case in F_SHELLS:
        solution, of_G, of_Z = f_shell_errors(case)
        row(str(case["V2"]), f"{of_G:.0%}", f"{of_Z.max():+.0%}", *summary(solution))


def rotation():
    random = np.random.default_rng(0)
    for name, problem in (("matrix bath", shells.matrix_bath()), ("NiO-like", shells.nickel_oxide())):
        size = len(problem.levels["up"])
        R = np.linalg.qr(random.normal(size=(size, size, 2)) @ [1, 1j])[0]
        (plain, _), (turned, seconds) = timed(problem), timed(shells.rotated(problem, R))
        off = deviation(turned.G(Z)["up"], R @ plain.G(Z)["up"] @ R.conj().T)
        row(f"{name}, rotated", f"G differs by {off:.3%}; estimate {turned.error_estimate:.1%}", seconds)


def loop_header():
    compile_kernels()
    header("case", "iterations", *SUMMARY, "s of the first and the last")


def loop_row(name, loop):
    seconds = f"{seconds_of(loop.seconds[0])}, {seconds_of(loop.seconds[-1])}"
    row(name, str(len(loop.changes)), *summary(loop.solution), seconds)


def five_bands():
    loop_header()
    for D in (1.0, 2.0):
        metal, atom = (lattices.bethe_bands(5, D, start) for start in ("metal", "atom"))
        loop_row(f"five bands, D = {D:g}, from the metal", metal)
        loop_row(f"the same from the atom, which differs by {deviation(atom.G, metal.G):.2%}", atom)


def plaquette():
    loop_header()
    loop_row("plaquette, U = 8t, half filled", lattices.plaquette(4.0))
    loop_row("the same at mu = t", lattices.plaquette(1.0))


def ruthenate():
    loop_header()
    loop_row("Sr2RuO4", lattices.ruthenate(0.0))
    loop, coupling = lattices.ruthenate(0.1), 0.1 * shells.t2g_spin_orbit()
    enhancement = 1 + (loop.solution.Sigma([1e-6j])["ud"][0, 0, 1] / coupling[0, 1]).real
    loop_row(f"with a spin-orbit coupling of 0.1 eV, which grows {enhancement:.1f}-fold", loop)


def shells_for_cores():
    density = cthyb_problem("d_shell")[0]
    return {
        "density-density, T = 0": density,
        "Slater, T = 0": shells.slater_metal(),
        "density-density, beta = 50": replace(density, temperature=1 / 50),
    }


def on_these_cores():
    """Print the wall-clock time and G of each shell, for `cores`."""
    results = {}
    with parallel.together():
        compile_kernels()
        solve(replace(shells.kanamori_metal(-3.7), temperature=0.1), Options(effort=0.1))
        for name, problem in shells_for_cores().items():
            start = time.perf_counter()
            G = solve(problem).G(Z[:20])["up"]
            results[name] = (time.perf_counter() - start, G.imag.tolist())
    if parallel.is_master():
        print(json.dumps(results))


def cores():
    header("d shell", "one core, s", "two threads, s", "speed-up", "two ranks, s", "speed-up", "G differs by")
    command = [sys.executable, __file__, "on_these_cores"]
    alone = result_of(command)
    shared = result_of(command, threads=2), result_of([*mpiexec(2), *command])
    for name, (serial, G) in alone.items():
        cells = []
        for wall, _ in (results[name] for results in shared):
            cells += [seconds_of(wall), f"{serial / wall:.2f}"]
        difference = max(np.abs(np.subtract(G, results[name][1])).max() for results in shared)
        row(name, seconds_of(serial), *cells, f"{difference:.0g}")


if __name__ == "__main__":
    usual = (against_exact, against_cthyb, materials, f_shell, rotation, five_bands, plaquette, ruthenate, cores)
    run_sections(usual, [on_these_cores])
