"""The defaults against exact results, a finer run of its method, and CT-HYB.

Name sections to run only those. "three_orbitals" and "critical_couplings" take minutes each, and run only when named.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import REFERENCE, bethe_dmft, fixed_point, frequencies, half_filled_bethe, kanamori
from exact_results import bethe_ansatz, second_order_damping
from tables import header, row, run_sections, seconds_of, timed

from triqs_vca import VCASolver, VCAWarning
from triqs_vca.bath import Density, Semicircle, Sum
from triqs_vca.compat import HDFArchive, n
from triqs_vca.impurity import Impurity, Options, solve, susceptibility

BATH, SPINS = Semicircle(0.1, 2), [("up", 1), ("down", 1)]
ROWS = json.loads((REFERENCE / "anderson_fine.json").read_text())


def spin(orbitals):
    return sum(n("up", a) - n("down", a) for a in range(orbitals)) / 2


def error_of_G(solution, case, z, Sigma):
    level = case["eps_f"] - case["B"] / 2
    return abs(solution.G(z)["up"].ravel() * (z - level - BATH(z).ravel() - np.array(Sigma) @ [1, 1j]) - 1).max()


def exact():
    header("U/Delta", "m\\*, exact", "m\\* off by", "`Z_error`", "`susceptibility` off by", "bath sites", "s")
    solve(Impurity.anderson(0.8, -0.4, BATH))  # The first solve of a process fills some tables.
    for U in (0.2, 0.8, 2, 3, 5):
        problem = Impurity.anderson(U, -U / 2, Density([-1e5, 1e5], [0.1 / np.pi] * 2))
        s, seconds = timed(solve, problem)
        mass, chi = bethe_ansatz(U, 0.1)
        errors = (
            f"{1 / s.Z['up'][0] / mass - 1:+.2%}",
            f"{s.Z_error['up'][0]:.2%}",
            f"{susceptibility(problem) / chi - 1:+.2%}",
        )
        row(f"{10 * U:g}", f"{mass:.4g}", *errors, str(s.n_bath), seconds_of(seconds))


def fine():
    header("U", "eps_f", "B", "T", "G", "estimate", "n", "double occupancy", "spin correlation")
    for case in ROWS:
        S = VCASolver(1 / (case["T"] or 1e-3), SPINS)
        for (_, g0), field in zip(S.G0_iw, (-case["B"] / 2, case["B"] / 2)):
            g0.data[:] = 1 / (frequencies(g0)[:, None, None] - case["eps_f"] - field - BATH(frequencies(g0)))
        S.solve(kanamori(1, case["U"], 0), thermal=bool(case["T"]), measure_O_tau=(spin(1), spin(1)), verbosity=0)
        s, response = S.solution, ""
        if "chi_zz" in case:
            response = f"{abs(s.chi(1j * np.array(case['nu'])) - case['chi_zz']).max() / case['chi_zz'][0]:.2%}"
        if "szsz" in case:
            found = np.interp(case["tau"], np.linspace(0, S.beta, S.n_tau), S.O_tau.data.real)
            response = f"{abs(found / case['szsz'] - 1).max():.2%}"
        row(
            *(f"{case[key]:g}" for key in ("U", "eps_f", "B", "T")),
            f"{error_of_G(s, case, 1j * np.array(case['w']), case['sigma_up']):.2%}", f"{s.error_estimate:.2%}",
            f"{s.occupation['up'][0] + s.occupation['down'][0] - case['n']:+.5f}",
            f"{s.double_occupancy[0] - case['double_occupancy']:+.5f}", response,
        )  # fmt: skip


def spectra():
    header("case", "quantity", "off by")
    for case in (case for case in ROWS if "ray" in case):
        s = solve(
            Impurity.anderson(case["U"], case["eps_f"], BATH), Options(spectra=True), measure_O_tau=(spin(1),) * 2
        )
        miss, w = error_of_G(s, case, np.array(case["ray"]) @ [1, 1j], case["ray_sigma"]), 0.003 / case["mass"]
        row(f"U/Delta = {10 * case['U']:g}", "G at w + 0.3i\\|w\\|, against the fine reference", f"{miss:.1%}")
        ratio = s.chi(w + 1e-14j)[0].imag / w / (2 * np.pi * s.chi(0)[0].real ** 2)
        row("the same", "Im chi(w)/w against 2 pi chi(0)^2, which holds in a wide band", f"{ratio - 1:+.1%}")
    for name, bath, D in (("V^2 = 0.1, D = 2", BATH, 2), ("V^2 = 0.25, D = 1", Semicircle(0.25, 1), 1)):
        w = np.geomspace(0.005, D, 300)
        Sigma = solve(Impurity.anderson(0.02, -0.01, bath), Options(spectra=True)).Sigma(w + 1e-12j)["up"].ravel()
        miss = abs(-Sigma.imag / second_order_damping(0.02, bath, w, D) - 1).max()
        row(f"U = 0.02, {name}", "Im Sigma from w = 0.005 to D, against second order", f"{miss:.1%}")


def against_cthyb(cases):
    header("case", "G", "beyond two error bars", "`error_estimate`", "<S_z(tau) S_z>", "CPU s", "CT-HYB's CPU s")
    for name, orbitals, U, J in cases:
        with HDFArchive(str(REFERENCE / f"cthyb_{name}.h5"), "r") as archive:
            stored = {key: archive[key] for key in archive.keys()}  # noqa: SIM118
        half, functions = len(stored["G_iw"].mesh) // 2, (stored[key] for key in ("G0_iw", "G_iw", "G_iw_error"))
        G0, G, bars = (np.hstack([g.data[:, 0] for block, g in f if block.startswith("up")]) for f in functions)
        S = VCASolver(stored["G_iw"].mesh.beta, [("up", orbitals), ("down", orbitals)], n_iw=half)
        for _, g0 in S.G0_iw:
            g0.data[:] = G0[:, :, None] * np.eye(orbitals)
        start, pair = time.process_time(), (spin(orbitals),) * 2 if "szsz" in stored else None
        S.solve(kanamori(orbitals, U, J), thermal=True, measure_O_tau=pair, verbosity=0)
        seconds, window, response = time.process_time() - start, slice(half, half + 20), ""
        miss, size = abs(np.einsum("zaa->za", S.G_iw["up"].data) - G)[window], abs(G)[window]
        if pair:
            found = np.interp(stored["tau"], np.linspace(0, S.beta, S.n_tau), S.O_tau.data.real)
            response = f"{abs(found / stored['szsz'] - 1).max():.1%}"
        row(
            f"`{name}`", f"{(miss / size).max():.1%}", f"{max(((miss - 2 * abs(bars[window])) / size).max(), 0):.1%}",
            f"{S.solution.error_estimate:.1%}", response, f"{seconds:.2g}", f"{stored['cpu_seconds']:.0f}",
        )  # fmt: skip


def cthyb():
    solve(Impurity.anderson(0.8, -0.4, BATH, temperature=0.1))  # Loads the compiled code.
    one = [("siam_symmetric", 1, 0.8, 0), ("siam_mixed_valence", 1, 2, 0), ("warm_siam", 1, 1.2, 0)]
    against_cthyb([*one, ("warm_2orb", 2, 2.4, 0.5), ("kanamori_2orb", 2, 2, 0.3)])


def three_orbitals():
    against_cthyb([("kanamori_3orb", 3, 4, 0.65), ("hund_3orb", 3, 2, 0.3)])


def bethe():
    header("case", "quantity", "reference", "triqs_vca")
    for U, mu, expected in [(1, 0.5, "0.1669"), (2, 1, "0.0860"), (2.4, 1.2, "0.0545"), (2, 0.40919, "0.0381")]:
        S = VCASolver(200, SPINS)
        S.Sigma_iw << mu
        assert bethe_dmft(S, kanamori(1, U, 0), mu, iterations=100, tolerance=1e-6)
        row(f"U = {U}, mu = {mu}", "double occupancy", expected, f"{S.solution.double_occupancy[0]:.4f}")
    row("the last", "n; Z", "0.7996; 0.425", f"{2 * S.solution.occupation['up'][0]:.4f}; {S.solution.Z['up'][0]:.3f}")


def critical_couplings():
    """Z vanishes linearly at the upper one. The lower one is where the insulator gives way, by bisection."""
    header("at T = 0", "published U, from NRG", "triqs_vca")
    warnings.simplefilter("ignore", VCAWarning)  # Between the phases the resonance passes below the mesh.
    S = VCASolver(4000, SPINS, n_iw=8000)
    w = frequencies(S.G_iw).imag[S.n_iw :]
    x, couplings, weights = np.log(1.8 * w / (w**2 + 0.1)), (2.7, 2.76, 2.82, 2.86), []
    for U in couplings:
        x, converged = fixed_point(lambda x, U=U: np.log(half_filled_bethe(S, U, np.exp(x))), x, 2e-4)
        weights.append(S.solution.Z["up"][0])
        print(f"U = {U}: Z = {weights[-1]:.4f}" + " (not converged)" * (not converged), flush=True)
    row("the metal ends", "2.94", f"{np.polyval(np.polyfit(weights, couplings, 2), 0):.2f}")
    metal, insulator, start = 2.3, 2.46, 1.5 / w
    for _ in range(5):
        U, damping = (metal + insulator) / 2, start
        for _ in range(150):
            before, damping = damping, half_filled_bethe(S, U, damping)
            if damping[0] * w[0] < 0.1 or abs(damping / before - 1).max() < 1e-5:  # The pole is gone, or at rest.
                break
        metal, insulator, start = (U, insulator, start) if damping[0] * w[0] < 0.1 else (metal, U, damping)
    row("the insulator ends", "2.39", f"{(metal + insulator) / 2:.2f}")


def short_baths():
    header("bath", "iterative against exact")
    two, gapped = (
        [Semicircle(0.1, 1, 0.5), Semicircle(0.05, 0.5, -0.3)],
        [Semicircle(0.12, 1, s * 1.2) for s in (1, -1)],
    )
    z = 1j * np.geomspace(1e-6, 100, 50)
    for name, problem in {
        "U/Delta = 20": Impurity.anderson(2, -1, BATH),
        "two bands, in a field": Impurity.anderson(1.5, -0.5, Sum(two), B=0.02),
        "gapped": Impurity.anderson(3, -1, Sum(gapped)),
    }.items():
        G = [solve(problem, Options(n_bath=11, method="cpt", engine=e)).G(z)["up"] for e in ("iterative", "exact")]
        row(name, f"{abs(G[0] / G[1] - 1).max():.3%}")


if __name__ == "__main__":
    run_sections([exact, fine, spectra, cthyb, bethe, short_baths], [three_orbitals, critical_couplings])
