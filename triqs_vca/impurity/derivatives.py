"""Observables that are derivatives of the grand potential, and take more than one solve."""

from dataclasses import replace

import numpy as np

from triqs_vca.engines import Change
from triqs_vca.impurity.outline import SolvedSubsystem
from triqs_vca.impurity.problem import Impurity
from triqs_vca.impurity.solution import Solution
from triqs_vca.impurity.solving import serial_blas, solve_parts, solve_quietly, warn
from triqs_vca.method.embedding import Embedding
from triqs_vca.model.spins import spin_pairs
from triqs_vca.numerics.linalg import damping, largest
from triqs_vca.options import Options

_LINEAR = 0.01
"""The field, as a share of the resonance's width or of the temperature, and the relative step of the temperature."""

_WEAKEST_FIELD = 1e-14
"""Relative to the impurity's energies; a weaker one is lost in their round-off."""

_SATURATED = 0.1
"""A larger change of the moment is no longer linear in the field."""


def susceptibility(problem: Impurity, options: Options | None = None) -> float:
    """Return the static spin susceptibility -d(n_up - n_down)/dB, summed over orbitals, in 1/energy.

    The field shifts the levels by +-B/2 in both the physical and the reference system. It is a
    hundredth of the resonance's width. At T = 0 a free moment has an infinite susceptibility.
    """
    options = replace(Options() if options is None else options, spectra=False)
    centre = solve_quietly(problem, options)
    spin, pairs = np.zeros(len(problem.level_matrix)), spin_pairs(problem.sizes, problem.interaction.tensor)
    spin[pairs[:, 0]], spin[pairs[:, 1]] = 1, -1
    propagators = centre._propagators
    w, Z = propagators.grid(), 1 / propagators.mass().max()
    if not Z:
        warn(centre.doubts)
        return np.inf
    rates = np.trace(damping(propagators.bath(1j * w)), axis1=1, axis2=2).real / len(spin)
    scale = max(largest(problem.interaction.tensor), largest(propagators.levels))
    resonance = Z * w[np.argmax(w >= rates)] if rates[0] > w[0] else _LINEAR**2 * scale  # A gapped bath has none.
    width = problem.temperature or resonance
    field = max(_LINEAR * width, _WEAKEST_FIELD * scale)

    def in_field(B: float, engine: str) -> Solution:
        return solve_quietly(problem, replace(options, engine=engine), field=np.diag(B * spin / 2))

    below, engine = in_field(-field, options.engine), options.engine
    if below.engine != centre.engine:  # "auto" turns to a cheaper engine in a field, for which the doubts do not hold.
        below, engine = in_field(-field, centre.engine), centre.engine
    above = in_field(field, engine)
    change = spin @ np.diag(below._electron_density - above._electron_density).real / 2
    doubts = list(centre.doubts)
    if change > _SATURATED:
        doubts.append(
            f"The moment changes by {change:.2g} in a field of {field:.2g}, so the susceptibility is a lower bound."
        )
    warn(doubts)
    return float(change / field)


def _entropy(part: SolvedSubsystem) -> float:
    """Return S = -dOmega/dT for one part, by a central difference at a fixed reference system."""

    def grand_potential(temperature: float) -> float:
        request = replace(part.plan.request.as_draft(), temperature=temperature)
        cluster = part.plan.engine.solve(part.cluster.reference, request, part.cluster.restart, Change.INFINITESIMAL)
        # Omega is stationary in Sigma, whose noise would drown the small change at a low T.
        if part.plan.scheme.variation.relies_on_the_fit:
            cluster = replace(cluster, self_energy=part.cluster.self_energy)
        return Embedding(
            replace(part.system, temperature=temperature), cluster, part.embedding.shifts
        ).grand_potential()

    if not (T := part.system.temperature):
        return float(np.log(part.cluster.degeneracy))
    return (grand_potential((1 - _LINEAR) * T) - grand_potential((1 + _LINEAR) * T)) / (2 * _LINEAR * T)


def entropy(problem: Impurity, options: Options | None = None) -> float:
    """Return the impurity's entropy -dOmega/dT at the problem's temperature: that of everything, less the bath's alone.

    It is in units of Boltzmann's constant. At T = 0 it is the logarithm of the ground state's degeneracy.

    >>> from triqs_vca.bath import Poles
    >>> round(entropy(Impurity.anderson(U=2, eps_f=-1, bath=Poles.none(1), temperature=0.01)) / np.log(2).item(), 4)
    1.0
    """
    options = replace(Options() if options is None else options, spectra=False)
    solution = solve_quietly(problem, options)
    warn(solution.doubts)
    with serial_blas():
        return sum(map(_entropy, solve_parts(problem, options, solution)[0]))
