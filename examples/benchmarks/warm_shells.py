"""Accuracy and time of shells at T > 0.

Run it on an idle machine, with NUMBA_NUM_THREADS=1. Name sections to run only those.
`loops` compares with CT-HYB where TRIQS is installed. All take about half an hour.
"""

import importlib.util
from dataclasses import replace

import lattices
import monte_carlo
import numpy as np
import shells
import warm_set
from tables import estimate_of, header, row, run_sections, seconds_of, timed

from triqs_vca.bath import Semicircle
from triqs_vca.impurity import Interaction, Options, solve


def against_monte_carlo():
    """Print the error of G beyond two error bars and as it stands, the estimate, the sites and the time."""
    cases = warm_set.cases()
    for name in ("t2g_insulator", "t2g_spin_orbit", "f1_20"):  # These compile the kernels.
        solve(cases[name].problem, Options(effort=0.1, n_bath=4))
    header("case", "beta", "G off by", "estimate", "bath sites", "s")
    for name, case in cases.items():
        solution, seconds = timed(solve, case.problem)
        whole, beyond_the_bars = case.deviations(solution)
        error = f"{beyond_the_bars:.1%} ({whole:.1%})"
        beta = f"{1 / solution.temperature:.0f}"
        row(f"`{name}`", beta, error, estimate_of(solution), str(solution.n_bath), seconds_of(seconds))


def _loop(beta, band, interaction, mu, start):
    """Return a DMFT loop for three equal bands, and the hybridization that its last Sigma gives at any frequency."""
    w, unit = shells.matsubara(beta, 20 * beta), np.eye(3)

    def hybridization(z, Sigma):
        x = z + mu - Sigma[:, 0, 0]
        return (x - 1 / band(x)[:, 0, 0])[:, None, None] * unit

    z = 1j * w
    Sigma = start(z)[:, None, None] * unit
    loop = lattices.dmft(w, -mu * unit, lambda _, S: hybridization(z, S), interaction, 0, Sigma, 25, 1e-3, T=1 / beta)

    def final_bath(z):
        upper = 1j * np.abs(z.imag)
        Delta = hybridization(upper, loop.solution.Sigma(upper)["up"])
        return np.where((z.imag > 0)[:, None, None], Delta, Delta.conj())

    return loop, final_bath


def loops():
    """Print the iterations to a change of 1e-3, the first and the last one's time, and the distance from CT-HYB."""
    bethe = Semicircle(1.0, 1.0)
    vanadate = lattices.vanadate_band(), Interaction.kanamori(3, 4.0, 0.65)
    models = {
        "SrVO3_10": (10, *vanadate, 1.2, lambda z: 1.9 + 0 * z),
        "SrVO3_40": (40, *vanadate, 1.2, lambda z: 1.9 + 0 * z),
        "Mott_insulator": (20, bethe, Interaction.kanamori(3, 5.0, 0.6), 4.6, lambda z: 4.6 + 5 / z),
        "Hund_metal": (25, bethe, Interaction.kanamori(3, 2.3, 0.4), 2.05, lambda z: 2.3 + 0 * z),
    }
    for name, (beta, band, interaction, mu, start) in models.items():
        loop, Delta = _loop(beta, band, interaction, mu, start)
        solution = loop.solution
        cells = [f"{6 * solution.occupation['up'][0]:.2f}", str(len(loop.changes)), f"{loop.changes[-1]:.0e}"]
        cells += [f"{loop.seconds[1]:.0f}, {loop.seconds[-1]:.0f}", f"{solution.error_estimate:.1%}"]
        if importlib.util.find_spec("triqs_cthyb"):
            runs = monte_carlo.cthyb(np.full(3, -mu), Delta, interaction, beta, 96)
            G, error = monte_carlo.mean_and_error(runs[:, :12].mean(axis=2))
            distance = np.abs(loop.G[:12, 0, 0] - G)
            beyond_the_bars = max(np.max((distance - 2 * error) / np.abs(G)), 0)
            cells.append(f"{beyond_the_bars:.1%} ({np.max(distance / np.abs(G)):.1%})")
        row(f"`{name}`", *cells)
        print("  changes:", *(f"{change:.0e}" for change in loop.changes))


def towards_zero():
    """Print how far G lies from that of T = 0 as the temperature falls, beside the two estimates."""
    problems = {"t2g metal": shells.kanamori_metal(-3.7), "d insulator": shells.nickel_oxide()}
    for name, problem in problems.items():
        cold = solve(problem)
        for beta in (50, 100, 200, 400, 800, 3200):
            solution, seconds = timed(solve, replace(problem, temperature=1 / beta))
            z = 1j * shells.matsubara(beta, 50)
            G, cold_G = (np.einsum("zaa->za", each.G(z)["up"]) for each in (solution, cold))
            distance = np.abs(G / cold_G - 1).max()
            estimates = f"{solution.error_estimate:.1%}, {cold.error_estimate:.1%}"
            row(name, str(beta), f"{distance:.1%}", estimates, solution._reason, str(solution.n_bath), f"{seconds:.0f}")


if __name__ == "__main__":
    run_sections([against_monte_carlo, loops, towards_zero])
