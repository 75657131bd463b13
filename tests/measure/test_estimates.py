"""The error estimates against stored truths. examples/benchmarks/calibration.py runs the whole set."""

from dataclasses import replace

import calibration
import independent_set
import numpy as np
import pytest
from calibration_set import stored
from cases import deviation, matsubara
from pytest import approx

from triqs_vca.bath import Matsubara
from triqs_vca.impurity import Impurity, Interaction, Options, solve
from triqs_vca.impurity.solving import solve_parts
from triqs_vca.measure.sum_rules import violations
from triqs_vca.method.embedding import Embedding
from triqs_vca.numerics.linalg import diagonal
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy

CASES = {case.name[:7]: case for case in stored()}


@pytest.mark.validation
@pytest.mark.parametrize(
    ("key", "of_G", "of_Z"),
    [
        ("2026 03", 0.003, 0.01),
        ("2026 06", 0.001, 0.005),
        ("2026 12", 0.004, 0.01),
        ("2026 21", 0.01, 0.03),
        ("2026 27", 0.001, 0.005),
        ("2026 37", 0.015, 0.05),
        ("2026 46", 0.04, 0.07),
    ],
    ids=lambda value: CASES[value].name if value in CASES else "",
)
def test_baths_of_dmft_loops_are_solved_within_a_bound_and_within_the_estimates(key, of_G, of_Z):
    found = calibration.outcome(CASES[key], Options(effort=0.5) if key == "2026 46" else None)
    assert found.G[0] < min(of_G, found.G[1]) and found.Z[0] < min(of_Z, found.Z[1])
    assert found.warned == (found.G[1] > 0.05)


def dot_on_a_bcs_lead(U, eps, Gamma, gap):
    """Return the problem in the spinor (d_up, d_down^dagger), where spin symmetry is of the particle-hole kind."""
    w = matsubara(20 / gap, 1025)
    s, nambu = np.hypot(w, gap), 1j * w[:, None, None] * np.eye(2) - gap * np.array([[0, 1], [1, 0]])
    Delta = -(Gamma * 2 / np.pi * np.arctan(1 / s) / s)[:, None, None] * nambu
    return Impurity({"N": np.diag([eps + U, -eps])}, {"N": Matsubara(w, Delta)}, Interaction.kanamori(1, -U))


def test_doublet_on_a_superconductor_keeps_both_its_members():
    """The value is from Lanczos on nine fitted levels, by a program that shares no code, and holds to 0.3%."""
    solution = solve(dot_on_a_bcs_lead(0.5, -0.25, 0.05, 0.02))
    assert solution.G(0.005j)["N"][0, 0] == approx([-3.648j, 4.923], rel=0.01)
    assert solution.occupation["N"].sum() == approx(1, abs=1e-9)


def test_doublet_away_from_half_filling_agrees_with_the_exact_engine():
    problem, z = dot_on_a_bcs_lead(1.0, -0.4, 0.1, 0.2), np.array([0.05j, 0.3j])
    assert deviation(solve(problem).G(z)["N"], solve(problem, Options(engine="exact", n_bath=6)).G(z)["N"]) < 0.002


@pytest.mark.parametrize("temperature", [0, 0.05])
@pytest.mark.parametrize(("shift", "factor"), [(0, 1), (0.01, 1), (0, 1.02)])
def test_sum_rules_show_a_false_sigma_and_pass_the_exact_one(shift, factor, temperature):
    problem = Impurity.anderson(2, -0.6, Poles([-0.4, 0.05, 0.5], [0.3, 0.2, 0.3]), temperature=temperature)
    exact, z = solve_parts(problem, Options())[0][0].embedding, np.array([0.3j])
    sigma = exact.cluster.self_energy
    false = SelfEnergy(sigma.static + shift * np.eye(2), sigma.poles.transformed(np.sqrt(factor) * np.eye(2)))
    shown = violations(Embedding(exact.system, replace(exact.cluster, self_energy=false), {}), z)
    error = np.abs(diagonal(false(z) - sigma(z)))
    assert np.all((error / 3 <= shown) & (shown < 3 * error + 1e-5))


INDEPENDENT = list(independent_set.stored())


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(c, id=c.model.name, marks=[pytest.mark.validation] * (c.model.orbitals > 1))
        for c in INDEPENDENT[:30]
    ],
)
def test_against_monte_carlo_and_closed_forms_no_error_is_twice_its_estimate(case):
    found = calibration.verdict(case)
    assert found.error < 2 * found.estimate and not found.warned
