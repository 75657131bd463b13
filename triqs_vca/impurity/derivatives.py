"""Observables that are derivatives of the grand potential, and take more than one solve."""

from dataclasses import replace

import numpy as np

from triqs_vca.engines import Change
from triqs_vca.impurity.engine_choice import MOST_FOR_NRG
from triqs_vca.impurity.outline import SolvedSubsystem
from triqs_vca.impurity.problem import Impurity
from triqs_vca.impurity.solution import Solution
from triqs_vca.impurity.solving import sampled_orbitals, solve_parts, solve_quietly, warn
from triqs_vca.method.embedding import Embedding
from triqs_vca.model.spins import spin_pairs
from triqs_vca.model.terms import terms_of
from triqs_vca.numerics.libraries import tuned_libraries
from triqs_vca.numerics.linalg import Array, damping, largest
from triqs_vca.options import Options

_LINEAR = 0.01
"""The probing field, as a share of the resonance's width or of the temperature. So weak a field acts linearly."""

_WEAKEST_FIELD = 1e-14
"""The smallest probing field, relative to the impurity's energies. A weaker one is lost in their round-off."""

_SATURATED = 0.1
"""A change of n_up - n_down by more than this is no longer linear in the field."""

_TEMPERATURE_STEP = 0.01
"""The relative step of the temperature, to either side, in the central difference that gives the entropy."""


def _options_without_spectra(options: Options | None) -> Options:
    """Return the caller's options or the defaults, without the work on the real axis, which no derivative needs."""
    return replace(Options() if options is None else options, spectra=False)


def _spin_signs(problem: Impurity) -> Array:
    """Return +1 for each spin-orbital of spin up, -1 for each of spin down, and 0 for one without a partner."""
    pairs = spin_pairs(problem.sizes, problem.interaction.tensor)
    signs = np.zeros(len(problem.level_matrix))
    signs[pairs[:, 0]] = 1
    signs[pairs[:, 1]] = -1
    return signs


def _probing_field(problem: Impurity, solution: Solution, Z: float) -> float:
    """Return a field that is weak against the temperature, or at T = 0 against the width Z Gamma of the resonance.

    Z is the quasiparticle weight, and Gamma the lowest w at which w >= -Im Delta(iw), averaged over spin-orbitals.
    A gapped bath has no resonance, and a small share of the impurity's energies stands for its width.
    """
    propagators = solution._propagators
    scale = max(largest(problem.interaction.tensor), largest(propagators.levels))
    w = propagators.grid()
    total_rates = np.trace(damping(propagators.bath(1j * w)), axis1=1, axis2=2).real
    rates = total_rates / len(problem.level_matrix)
    if problem.temperature:
        width = problem.temperature
    elif rates[0] > w[0]:
        Gamma = w[np.argmax(w >= rates)]
        width = Z * Gamma
    else:
        width = _LINEAR**2 * scale
    return max(_LINEAR * width, _WEAKEST_FIELD * scale)


def susceptibility(problem: Impurity, options: Options | None = None) -> float:
    """Return the static spin susceptibility -d(n_up - n_down)/dB, summed over orbitals, in 1/energy.

    The field shifts the levels by +-B/2 in both the physical and the reference system. It is a
    hundredth of the resonance's width. At T = 0 a free moment has an infinite susceptibility.
    For a shell at T > 0 no field is applied: the result is half the static response of n_up - n_down to itself.
    """
    options = _options_without_spectra(options)
    spin = _spin_signs(problem)
    if sampled_orbitals(problem, options):
        moment = terms_of(np.diag(spin), creators=1)
        solution = solve_quietly(problem, options, pair=(moment, moment))
        warn(solution.doubts)
        return float(solution.chi(0)[0].real / 2)

    without_field = solve_quietly(problem, options)
    Z = 1 / without_field._propagators.mass().max()
    if not Z:
        warn(without_field.doubts)
        return np.inf
    field = _probing_field(problem, without_field, Z)

    def solve_in_field(B: float, engine: str) -> Solution:
        return solve_quietly(problem, replace(options, engine=engine), field=np.diag(B * spin / 2))

    engine = options.engine
    below = solve_in_field(-field, engine)
    if below.engine != without_field.engine:
        # "auto" turns to a cheaper engine in a field, for which the doubts do not hold.
        engine = without_field.engine
        below = solve_in_field(-field, engine)
    above = solve_in_field(field, engine)

    change_of_occupations = np.diag(below._electron_density - above._electron_density).real
    change = spin @ change_of_occupations / 2
    doubts = list(without_field.doubts)
    if change > _SATURATED:
        doubts.append(
            f"The moment changes by {change:.2g} in a field of {field:.2g}, so the susceptibility is a lower bound."
        )
    warn(doubts)
    return float(change / field)


def _grand_potential_at(part: SolvedSubsystem, temperature: float) -> float:
    """Return a part's Omega at a slightly different temperature, with the same reference system."""
    request = replace(part.plan.request.as_draft(), temperature=temperature)
    cluster = part.plan.engine.solve(part.cluster.reference, request, part.cluster.restart, Change.INFINITESIMAL)
    if part.plan.scheme.variation.relies_on_the_fit:
        # Omega is stationary in Sigma, whose noise would drown the small change at a low T.
        cluster = replace(cluster, self_energy=part.cluster.self_energy)
    system = part.system.at_temperature(temperature)
    embedding = Embedding(system, cluster, part.embedding.shifts)
    return embedding.grand_potential() - system.atom.bosons.free_energy(temperature)


def _entropy_of_part(part: SolvedSubsystem) -> float:
    """Return S = -dOmega/dT for one part, by a central difference at a fixed reference system.

    At T = 0, S is the logarithm of the degeneracy of the cluster's ground state.
    """
    T = part.system.temperature
    if not T:
        return float(np.log(part.cluster.degeneracy))
    colder = _grand_potential_at(part, (1 - _TEMPERATURE_STEP) * T)
    warmer = _grand_potential_at(part, (1 + _TEMPERATURE_STEP) * T)
    return (colder - warmer) / (2 * _TEMPERATURE_STEP * T)


def _options_without_sampling(problem: Impurity, options: Options) -> Options:
    """Return options whose engine sums over all thermal states, or raise a ValueError if there are none."""
    orbitals = sampled_orbitals(problem, options)
    if not orbitals:
        return options
    if options.engine == "auto" and orbitals <= MOST_FOR_NRG:
        return replace(options, engine="iterative")
    raise ValueError(
        "The selected engine samples the thermal states, which gives no entropy. The iterative engine does, "
        f"for up to {MOST_FOR_NRG} orbitals; this problem has {orbitals}."
    )


def entropy(problem: Impurity, options: Options | None = None) -> float:
    """Return the impurity's entropy -dOmega/dT at the problem's temperature: that of everything, less the bath's alone.

    It is in units of Boltzmann's constant. At T = 0 it is the logarithm of the ground state's degeneracy.
    At T > 0 it needs all the thermal states, and so the iterative or the exact engine: that is three orbitals at most,
    unless the bath is small and discrete.

    >>> from triqs_vca.bath import Poles
    >>> round(entropy(Impurity.anderson(U=2, eps_f=-1, bath=Poles.none(1), temperature=0.01)) / np.log(2).item(), 4)
    1.0
    """
    options = _options_without_sampling(problem, _options_without_spectra(options))
    solution = solve_quietly(problem, options)
    warn(solution.doubts)
    with tuned_libraries():
        # A solution keeps no clusters, so they are solved again, starting from it.
        parts, _ = solve_parts(problem, options, previous=solution)
        return sum(_entropy_of_part(part) for part in parts)
