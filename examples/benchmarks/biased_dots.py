"""A dot under bias against its references, and the calibration of its estimate.

Name parts to run only those: currents, equilibrium, slope, estimate. Energies are in units of Gamma.
"""

import json
import time
from pathlib import Path

import numpy as np
from tables import estimate_of, header, row, run_sections, seconds_of

from triqs_vca.bath import Semicircle
from triqs_vca.impurity import Impurity, Options, solve
from triqs_vca.numerics.frequencies import on_the_rays
from triqs_vca.transport import Lead, linear_response, steady_state
from triqs_vca.transport.biased_dot import BiasedDot
from triqs_vca.transport.currents import EmbeddedDot
from triqs_vca.transport.damped_bath import BathFits
from triqs_vca.transport.open_cluster import solve_cluster

CASES = json.loads((Path(__file__).parents[1] / "reference" / "steady_state.json").read_text())["cases"]


def two_leads(V, T, D=10):
    band = Semicircle(D / 4, D)
    return (Lead(band, V / 2, T), Lead(band, -V / 2, T))


def timed(*arguments, **keywords):
    start = time.process_time()
    state = steady_state(*arguments, **keywords)
    return state, time.process_time() - start


def in_equilibrium(U, eps_f, T, B=0.0):
    return solve(Impurity.anderson(U, eps_f, Semicircle(5, 10), B, temperature=T), Options(spectra=True))


def currents():
    header("U", "eps_f", "V", "current", "estimate", "off the file", "off second order", "s")
    for case in CASES:
        state, seconds = timed(case["U"], case["eps_f"], two_leads(case["V"], case["T"]))
        others = (case["current"], case["current_second_order"])  # They are for one spin.
        deviations = [f"{state.current[0] / 2 / other - 1:+.1%}" if other else "" for other in others]
        current = (f"{state.current[0]:.4f}", f"{state.current_error[0] / state.current[0]:.1%}")
        row(*(f"{case[key]:g}" for key in ("U", "eps_f", "V")), *current, *deviations, seconds_of(seconds))


def equilibrium():
    header("U", "T", "Matsubara axis", "ray", "w = 0", "estimate", "s")
    for U, T in (4, 0.3), (6, 0.16), (8, 0.085), (10, 0.044), (12, 0.022), (4, 0), (6, 0.05):
        state, seconds = timed(U, -U / 2, two_leads(0, T))
        solution = in_equilibrium(U, -U / 2, T)
        lowest = max(T, 1e-3)
        axes = [1j * np.pi * lowest * np.arange(1, 200, 2), on_the_rays(np.geomspace(lowest, 10, 40)), [1e-9j]]
        deviations = [f"{np.abs(state.G(z)['up'] / solution.G(z)['up'] - 1).max():.1%}" for z in axes]
        row(str(U), str(T), *deviations, estimate_of(state), seconds_of(seconds))


def slope():
    print("U eps_f T | I / V at V = T / 20 | linear conductance | CPU s")
    for U, eps_f, T in (4, -2, 0.1), (6, -3, 0.1), (6, -1.5, 0.1), (8, -3, 0.3):
        V = T / 20
        state, seconds = timed(U, eps_f, two_leads(V, T))
        response = linear_response(in_equilibrium(U, eps_f, T))
        print(
            f"{U} {eps_f} {T} | {state.current[0] / V:.4f} +- {state.current_error[0] / V:.4f} | "
            f"{response.conductance:.4f} +- {response.conductance_error:.4f} | {seconds:.1f}"
        )


def converged_terms(dot):
    """Return signs and results that add up to a cluster of eight sites and a depth of seven, to first order."""
    fits = BathFits(dot)
    terms = [(1, 8, 5), (1, 5, 7), (-1, 5, 5)]
    return [(sign, EmbeddedDot(dot, solve_cluster(dot, fits[sites], depth).sigmas)) for sign, sites, depth in terms]


def estimate(count=16):
    print("U eps_f T V D | error and estimate of G | of the current | of n | sites, CPU s")
    random = np.random.default_rng(1)
    for _ in range(count):
        U = random.uniform(2, 10)
        eps_f = -U * random.uniform(0, 0.6)
        T = random.choice([0.02, 0.1, 0.5])
        V = np.exp(random.uniform(np.log(0.2), np.log(8)))
        D = random.choice([12, 30, 100])
        leads = two_leads(V, T, D)
        state, seconds = timed(U, eps_f, leads)

        terms = converged_terms(BiasedDot(U, eps_f, leads, 0.0))
        w = np.r_[np.linspace(-12, 12, 961), V / 2, -V / 2]
        z = w + 0.15j * np.abs(np.abs(w) - V / 2) + 1e-9j
        G = sum(sign * term.G(z)[0] for sign, term in terms)
        current = sum(sign * term.current[0] for sign, term in terms)
        n = sum(sign * term.occupation[0] for sign, term in terms)
        print(
            f"{U:.1f} {eps_f:.1f} {T} {V:.2f} {D} | "
            f"{np.abs(state.G(z)['up'].ravel() / G - 1).max():.2%} {state.error_estimate:.2%} | "
            f"{abs(state.current[0] / current - 1):.3%} {state.current_error[0] / current:.3%} | "
            f"{abs(state.occupation['up'][0] - n):.1e} {state.occupation_error:.1e} | {state.n_bath} {seconds:.1f}"
        )


if __name__ == "__main__":
    run_sections([currents, equilibrium, slope, estimate])
