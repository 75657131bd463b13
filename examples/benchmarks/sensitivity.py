"""Which of the solver's constants matter: each is doubled and halved, on the quick problems that read it.

A constant `matters` if that moves G by a tenth of its estimated error, moves an estimate by 5%, or changes a warning.
It is `slight` if anything moves beyond round-off, and else `idle`. One that no problem here reads is `unread`: it
serves rarer input, or is compiled into a kernel. Give parts of modules' names to try only those.
"""

import ast
import multiprocessing
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import calibration_set
import independent_set
import numpy as np
import shells
import warm_set

import triqs_vca
from triqs_vca.bath import BCS, Poles, Semicircle
from triqs_vca.compat import n
from triqs_vca.impurity import Impurity, Interaction, Options, solve

LAYERS = (
    "bath",
    "model",
    "engines",
    "method",
    "measure",
    "impurity.choice",
    "impurity.engine_choice",
    "impurity.second_look",
)
PACKAGE = str(Path(triqs_vca.__file__).parent)

TUNED = (1e-5, 1e4)
"""A constant outside this range is a limit of round-off or of memory, which a factor of two should not show."""

SECONDS_PER_TRIAL = 5
"""The quickest problems that read a constant are solved until this is spent."""

W = shells.matsubara(50, 300)
POINTS = np.r_[1j * W[:12], np.linspace(-2, 2, 21) + 0.2j]
S_Z = (n("up", 0) - n("down", 0)) / 2


def single(problem, measure_O_tau=None, **options):
    return lambda: solve(problem, Options(**options), measure_O_tau=measure_O_tau)


def bethe_loop(orbitals, U, mu, iterations, **options):
    def run():
        G, solution = Semicircle(np.eye(orbitals), 1)(1j * W), None
        for _ in range(iterations):
            interaction = Interaction.kanamori(orbitals, U, U / 8)
            problem = shells.both_spins(-mu * np.eye(orbitals), lambda _, G=G: G / 4, interaction, W)
            solution = solve(problem, Options(**options), previous=solution)
            G = solution.G(1j * W)["up"]
        return solution

    return run


def problems():
    """Return a function that solves each problem: those of the calibrations, DMFT loops, and the other routes."""
    dmft = {case.name[:7]: case.problem for case in calibration_set.stored()}
    models = {case.model.name[:4]: case.model.problem() for case in independent_set.stored()}
    warm = warm_set.cases()
    metal = Impurity.anderson(2, -0.8, Semicircle(0.25, 1))
    dot = Impurity.anderson(0.5, -0.2, BCS.lead(0.1, 0.1), superconducting=True)
    return [
        *(single(dmft[f"2026 {number:02}"]) for number in (2, 5, 6, 8, 12, 19, 27, 38)),
        *(single(models[f"1 {number:02}"]) for number in (0, 4, 26)),
        single(dmft["2026 32"], effort=0.15),
        single(dmft["2026 03"], (S_Z, S_Z), n_bath=5),
        single(dmft["2026 22"], (S_Z, S_Z), effort=0.2),
        single(shells.spin_orbit_metal(), engine="selected", n_bath=3, effort=0.1),
        single(shells.nickel_oxide(), engine="selected", n_bath=2, effort=0.2),
        single(warm["t2g_insulator"].problem, effort=0.3),
        single(warm["hund_kanamori"].problem, effort=0.1),
        single(Impurity.anderson(1, -0.4, Poles([-0.5, 0.1, 0.4], [[0.3, 0.2, 0.4]]))),
        single(metal, n_bath=5, reference="chain", spectra=True),
        single(metal, spectra=True, effort=0.2),
        single(replace(metal, temperature=0.02), (S_Z, S_Z), spectra=True, effort=0.3),
        single(dot),
        single(dot, engine="selected", n_bath=3, effort=0.1, spectra=True),
        bethe_loop(1, 2, 0.8, 7, effort=0.3),
        bethe_loop(1, 4, 2, 6, effort=0.3),
        bethe_loop(1, 2, 0.8, 6, n_bath=3),
        bethe_loop(2, 1.6, 1.2, 5, effort=0.1),
    ]


def outcome(run):
    """Return G at some points, the estimates, and what is discrete about a solution."""
    solution = run()
    G = next(iter(solution.G(POINTS).values()))
    estimates = [solution.error_estimate, min(next(iter(solution.Z_error.values())).max(), 1e3)]
    try:
        estimates.append(np.abs(next(iter(solution.G_error(POINTS).values()))).max())
    except ValueError:  # Without spectra, only the Matsubara axis counts.
        G = G[:12]
    return G, np.array(estimates) + 1e-9, (len(solution.doubts), solution.converged, solution.engine)


def lines_run_by(run):
    lines = set()

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        lines.add((frame.f_code.co_filename, frame.f_lineno))
        return trace

    sys.settrace(trace)
    run()
    sys.settrace(None)
    return lines


def constants(words):
    """Yield each numeric constant's module and name, and the lines that read it."""
    modules = [module for name, module in sorted(sys.modules.items()) if name.startswith("triqs_vca.")]
    trees = {module: ast.parse(Path(module.__file__).read_text()) for module in modules}
    for module, tree in trees.items():
        path = module.__name__.removeprefix("triqs_vca.")
        if not path.startswith(LAYERS) or not any(word in path for word in words or [""]):
            continue
        targets = [target for line in tree.body if isinstance(line, ast.Assign) for target in ast.walk(line.targets[0])]
        for name in (target.id for target in targets if isinstance(target, ast.Name)):
            if type(value := getattr(module, name)) in (int, float) and TUNED[0] < abs(value) < TUNED[1]:
                holders = [module] if name[0] == "_" else [m for m in modules if getattr(m, name, None) is value]
                uses = ((m, node) for m in holders for node in ast.walk(trees[m]) if getattr(node, "id", "") == name)
                yield path, name, holders, {(m.__file__, node.lineno) for m, node in uses}


def effect(before, after):
    (G, estimates, discrete), (new_G, new_estimates, new_discrete) = before, after
    of_G = np.abs(new_G - G).max() / np.abs(G).max()
    of_estimates = np.abs(new_estimates / estimates - 1).max()
    if not (of_G < max(estimates[0] / 10, 1e-6) and of_estimates < 0.05) or discrete != new_discrete:
        return "matters"
    return "slight" if max(of_G, of_estimates) > 1e-7 else "idle"


def trial(holders, name, factor, readers, answer):
    """Solve with another value. This runs in a process of its own, which leaves the parent's constants alone."""
    value = getattr(holders[0], name)
    for module in holders:
        setattr(module, name, type(value)(max(factor * value, 1) if isinstance(value, int) else factor * value))
    start, found = time.process_time(), {"idle"}
    for run, before in readers:
        found.add(effect(before, outcome(run)))
        if "matters" in found or time.process_time() - start > SECONDS_PER_TRIAL:
            break
    answer.put(next(word for word in ("matters", "slight", "idle") if word in found))


def verdict(holders, name, readers):
    """A value with which a solve fails, or takes far longer, matters too."""
    context, found = multiprocessing.get_context("fork"), "idle"
    for factor in (2, 0.5):
        answer = context.SimpleQueue()
        process = context.Process(target=trial, args=(holders, name, factor, readers, answer))
        process.start()
        process.join(12 * SECONDS_PER_TRIAL)
        process.kill()
        word = "matters" if answer.empty() else answer.get()
        if word == "matters":
            return word
        found = word if word == "slight" else found
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    solved = []
    for run in problems():
        lines = lines_run_by(run)
        start = time.process_time()
        before = outcome(run)
        solved.append((time.process_time() - start, run, before, lines))
    solved.sort(key=lambda entry: entry[0])
    for path, name, holders, uses in constants(sys.argv[1:]):
        readers = [(run, before) for _, run, before, lines in solved if lines & uses]
        print(f"{verdict(holders, name, readers) if readers else 'unread':8} {path}.{name}", flush=True)
