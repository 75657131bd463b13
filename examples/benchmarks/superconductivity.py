"""Dots on BCS leads and the attractive Hubbard model, against references.

Name parts to run only those: dots, transition, hubbard, spectra.
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy.integrate import trapezoid
from scipy.optimize import brentq

sys.path.insert(0, str(Path(__file__).parents[1]))

from pairing import PAIR, SPINS, TAU_Z, AttractiveHubbard, dot, fill, in_gap_levels, leads
from tables import estimate_of, header, run_sections, seconds_of, timed
from tables import row as print_row

from triqs_vca import VCASolver
from triqs_vca.compat import n
from triqs_vca.impurity import Options, solve

REFERENCE = Path(__file__).parents[1] / "reference" / "superconducting.json"
CASES = {case["name"]: case for case in json.loads(REFERENCE.read_text())["cases"]}
DOTS = ("weak_coupling_singlet", "kondo_doublet", "gap_far_below_T_K", "singlet_doublet_transition", "josephson")


def rows(name):
    return [CASES[name] | row for row in CASES[name].get("rows", [{}])]


def parameters(row):
    return row["U"], row["eps"], row["Gamma"], row["gap"], np.pi * row.get("phi_over_pi", 0)


def closed_form(*model, **options):
    return solve(dot(*model), Options(**options))


def on_a_mesh(U, eps, Gamma, gap, phi, **options):
    """Solve from `G0_iw` at beta = 20 / gap, on a mesh that reaches past the band if 20 000 frequencies do."""
    S = VCASolver(20 / gap, SPINS, n_iw=int(np.clip(20 / gap, 1025, 20_000)), superconducting=True)
    z = np.array([complex(point) for point in S.G_iw.mesh])
    fill(S, "G0", np.linalg.inv(z[:, None, None] * np.eye(2) - eps * TAU_Z - leads(Gamma, gap, phi)(z)))
    S.solve(U * n("up", 0) * n("down", 0), verbosity=0, **options)
    return S.solution


def errors_of_functions(solution, row):
    """Return the largest relative error of G, and that of F relative to its largest value."""
    z = 1j * np.array(row["w"])
    G, F = solution.G(z)["up"].ravel(), solution.G_an(z)["up_down"].ravel()
    return np.abs(G / (np.array(row["G"]) @ [1, 1j]) - 1).max(), np.abs(F - row["F"]).max() / np.abs(row["F"]).max()


def dots():
    header("dot", "gap", "level / gap (reference)", "pair amplitude (reference)", "estimate", "s")
    for row in (row for name in DOTS for row in rows(name)):
        solution, seconds = timed(closed_form, *parameters(row))
        levels, _ = in_gap_levels(solution, row["gap"])
        level = f"{np.abs(levels).min():.4f} ({abs(row['level_over_gap']):.4f})"
        pair = f"{solution.mean(PAIR):.4g} ({row['d_up_d_down']:.4g})"
        print_row(f"`{row['name']}`", f"{row['gap']:g}", level, pair, estimate_of(solution), seconds_of(seconds))


def transition():
    """The pair amplitude changes its sign there."""
    case = CASES["singlet_doublet_transition"]
    expected = case["Gamma_critical_at_half_filling"]
    for route in (closed_form, on_a_mesh):

        def sign(Gamma, route=route):
            return np.sign(route(case["U"], -case["U"] / 2, Gamma, case["gap"], 0.0).mean(PAIR))

        found = brentq(sign, 0.99 * expected, 1.01 * expected, xtol=1e-5)
        print(f"{route.__name__}: Gamma = {found:.5f}, {found / expected - 1:+.2%}")


def hubbard():
    for row in rows("attractive_hubbard_bethe"):
        beta = max(20 / row["gap"], 100)
        loop = AttractiveHubbard(row["abs_U"], row["mu"], beta, seed=row["abs_U"] ** 2 / 10, n_iw=int(3 * beta) + 1000)
        changes, seconds = timed(loop.iterate, 1e-6)
        solution = loop.S.solution
        print(
            f"|U| = {row['abs_U']}, mu = {row['mu']}: "
            f"order parameter {loop.order_parameter / row['order_parameter'] - 1:+.3%}, "
            f"gap {loop.gap / row['gap'] - 1:+.2%}, n {2 * solution.occupation['up'][0] - row['n']:+.0e}, "
            "G {:.2%}, F {:.2%}, ".format(*errors_of_functions(solution, row))
            + f"estimate {solution.error_estimate:.2%}; last change {changes[-1]:.0e} after {len(changes)} iterations "
            f"of {seconds / len(changes):.2f} s, {solution.n_bath} sites",
            *solution.doubts,
            flush=True,
        )


def spectra():
    for row in (row for name in DOTS for row in rows(name)):
        gap = row["gap"]
        solution, seconds = timed(closed_form, *parameters(row), spectra=True)
        levels, weights = in_gap_levels(solution, gap)

        def A(w, solution=solution, gap=gap):
            return -solution.G(w + 1e-13j * gap)["up"].ravel().imag / np.pi

        w = gap * (1 + np.geomspace(1e-8, 30 / gap, 4000))
        total = weights.sum() + trapezoid(A(w) + A(-w), w)
        edge = np.pi * row["Gamma"] * A(gap * np.array([1.001, 1.01, 1.1, 1.5, 2, 3, 5]))
        print(
            f"{row['name']}: levels {levels.round(4)} of weight {weights.round(5)} for {abs(row['level_over_gap'])}, "
            f"weight {total:.4f}, "
            f"pi Gamma A in the gap {np.pi * row['Gamma'] * np.median(A(gap * np.linspace(-1, 1, 100))):.0e} "
            f"and above it {edge.round(3)}, {seconds:.1f} s",
            *solution.doubts,
            flush=True,
        )


if __name__ == "__main__":
    closed_form(*parameters(rows("josephson")[0]))  # Loads the compiled code.
    run_sections([dots, transition, hubbard, spectra])
