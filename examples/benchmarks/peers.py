"""This solver beside CT-HYB, CT-SEG and NRG Ljubljana, on one core. Name sections to run only those.

`monte_carlo_solvers` needs TRIQS with CT-HYB and CT-SEG, and takes six minutes. `nrg` needs NRG Ljubljana's program.
"""

import json
import resource
import sys
from dataclasses import replace
from itertools import product

import d_shell
import monte_carlo
import nrg_ljubljana
import numpy as np
import shells
from tables import estimate_of, header, output_of, row, run_sections, seconds_of, timed

from triqs_vca.bath import Semicircle
from triqs_vca.impurity import Impurity, Interaction, Options, solve

FREQUENCIES = 12
PAPER_BATH = Semicircle(0.1, 2)
UNCERTAINTY = 0.003  # That of the fine reference's G.
CUBIC = [slice(0, 3), slice(3, 5)]

ONE = ([-0.4], PAPER_BATH, Interaction.kanamori(1, 0.8), 100)
T2G = ([-1.3] * 3, Semicircle(0.45 * np.eye(3), 1.6, 0.5), shells.T2G, 40)
DENSITY_LEVELS, DENSITY_BATHS, DENSITY_TERMS, _ = d_shell.CTHYB["d_shell"]
DENSITY = (DENSITY_LEVELS, shells.diagonal(DENSITY_BATHS), DENSITY_TERMS, 50)
SLATER = (shells.cubic(-4.2, -3.9), shells.NARROW_D_BAND, shells.d_interaction(3.3, 0.7), 40)

CASES = [  # The levels, bath, interaction and beta; the equal orbitals; the peer and its seconds.
    ("one orbital", ONE, [slice(1)], "CT-HYB", 32),
    ("one orbital", ONE, [slice(1)], "CT-SEG", 24),
    ("t2g, Kanamori", T2G, [slice(3)], "CT-HYB", 48),
    ("d shell, density-density", DENSITY, CUBIC, "CT-SEG", 24),
    ("d shell, Slater", SLATER, CUBIC, "CT-HYB", 128),
]


def by_symmetry(G, groups):
    """Average the last axis over each group of equal orbitals, and keep the first frequencies."""
    return np.stack([G[..., :FREQUENCIES, orbitals].mean(axis=-1) for orbitals in groups], axis=-1)


def monte_carlo_solvers():
    header(
        "problem",
        "beta",
        "triqs_vca, s",
        "its estimate",
        "peer",
        "its s",
        "its error bars",
        "s for our estimate",
        "apart",
    )
    solve(replace(shells.kanamori_metal(-3.7), temperature=0.1), Options(effort=0.1))  # This loads the kernels.
    for name, model, groups, peer, budget in CASES:
        levels, bath, interaction, beta = model
        w = shells.matsubara(beta, 1025)
        problem = replace(shells.both_spins(np.diag(levels), bath, interaction, w), temperature=1 / beta)
        solution, our_seconds = timed(solve, problem)
        ours = by_symmetry(np.einsum("zaa->za", solution.G(1j * w)["up"]), groups)

        sample = monte_carlo.cthyb if peer == "CT-HYB" else monte_carlo.ctseg
        _, set_up = timed(sample, *model, budget, cycles=1, runs=1)
        runs, seconds = timed(sample, *model, budget)
        sampling = seconds - monte_carlo.RUNS * set_up
        theirs, bars = monte_carlo.mean_and_error(by_symmetry(runs, groups))
        bar = np.sqrt(np.mean((bars / np.abs(theirs)) ** 2))
        to_our_error = sampling * (bar / solution.error_estimate) ** 2
        apart = np.sqrt(np.mean(np.abs(ours / theirs - 1) ** 2))
        of_ours = (seconds_of(our_seconds), estimate_of(solution))
        of_peer = (peer, seconds_of(sampling), f"{bar:.1%}", seconds_of(to_our_error))
        row(name, str(beta), *of_ours, *of_peer, f"{apart:.1%}")


def _process_seconds(U):
    """Return the CPU seconds of a new process that imports the package and solves one orbital."""
    script = "from triqs_vca.impurity import *; from triqs_vca.bath import *; "
    script += f"solve(Impurity.anderson({U}, {-U / 2}, Semicircle(0.1, 2)))"
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    output_of([sys.executable, "-c", script])
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def _beside_nrg_ljubljana(case):
    U = case["U"]
    z = 1j * np.array(case["w"])
    exact = 1 / (z + U / 2 - PAPER_BATH(z).ravel() - np.array(case["sigma_up"]) @ [1, 1j])
    runs = [timed(solve, Impurity.anderson(U, -U / 2, PAPER_BATH)) for _ in range(5)]
    solution, our_seconds = min(runs, key=lambda run: run[1])
    our_error = np.abs(solution.G(z)["up"].ravel() / exact - 1).max()
    our_process = min(_process_seconds(U) for _ in range(3))

    def theirs(ratio, multiplets, w_min=1e-3 / case["mass"]):
        seconds, Sigma = nrg_ljubljana.self_energy(U, PAPER_BATH, z, w_min, ratio, multiplets)
        return seconds, np.abs(1 / (z - PAPER_BATH(z).ravel() - Sigma) / exact - 1).max()

    tried = {setting: theirs(*setting) for setting in product((4, 5, 6), (60, 100, 150, 200, 300))}
    aim = our_error + UNCERTAINTY
    best = min((setting for setting, (_, error) in tried.items() if error <= aim), key=tried.get)
    process, error = min(theirs(*best) for _ in range(5))
    start_up = min(theirs(*best, w_min=2)[0] for _ in range(5))
    of_ours = (seconds_of(our_seconds), seconds_of(our_process), f"{our_error:.2%}")
    of_peer = (seconds_of(process - start_up), seconds_of(process), f"{error:.2%}", "{}, {}".format(*best))
    row(f"{10 * U:g}", *of_ours, *of_peer)


def nrg():
    header(
        "U/Delta",
        "triqs_vca, s",
        "as a process",
        "G off by",
        "NRG Ljubljana, s",
        "as a process",
        "G off by",
        "its Lambda, multiplets",
    )
    for case in json.loads((d_shell.REFERENCE / "anderson_fine.json").read_text()):
        if (case["U"], case["eps_f"], case["T"], case["B"]) in ((0.8, -0.4, 0, 0), (2, -1, 0, 0)):
            _beside_nrg_ljubljana(case)


if __name__ == "__main__":
    run_sections([monte_carlo_solvers, nrg])
