"""A solution in the forms that other programs expect: moments, imaginary time, a window for the real axis."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from triqs_vca.bath.input.axes import Lehmann
from triqs_vca.impurity.observables import self_energy_moments
from triqs_vca.impurity.operator_terms import Structure
from triqs_vca.impurity.real_mesh import with_sum_rule
from triqs_vca.impurity.solution import Solution
from triqs_vca.method.reuse import recall, remember
from triqs_vca.numerics.frequencies import SURVEY_BELOW
from triqs_vca.numerics.linalg import Array, Samples, damping, largest
from triqs_vca.numerics.poles import Poles

_SLOW_SHARE = 0.25
"""A single mode has this share of chi(0) below a step of the mesh if its peak is three steps wide."""


def _transform(solution: Solution, name: str, beta: float) -> Lehmann:
    propagators = solution._propagators
    function = {"G": propagators.analytic_G, "Delta": propagators.bath}[name]
    return Lehmann.of_function(solution._spinors.of_electrons(function), beta, propagators.extent())  # type: ignore[arg-type]


def in_imaginary_time(solution: Solution, name: str, beta: float, count: int) -> dict[str, Samples]:
    """Return the Fourier transform of "G" or "Delta" at `count` times from 0 to beta."""
    return solution._blocks(_transform(solution, name, beta).at_times(np.linspace(0, beta, count)))


def legendre_coefficients(solution: Solution, beta: float, count: int) -> dict[str, Samples]:
    """Return the first Legendre coefficients of G(tau), in TRIQS's normalisation."""
    return solution._blocks(_transform(solution, "G", beta).legendre(count))


def green_on_mesh(solution: Solution, z: Array, broadening: float, anomalous: bool = False) -> dict[str, Samples]:
    """Return G on a mesh next to the real axis, with the full weight of peaks that are narrower than a step."""
    G = solution._spinors.of_electrons(partial(solution._propagators.G, broadening=broadening))
    return (solution._anomalous if anomalous else solution._blocks)(with_sum_rule(G, z))


def pair_potentials(solution: Solution) -> dict[str, Array]:
    """Return the anomalous levels h of h_ab d+_up,a d+_down,b + h.c., by anomalous block."""
    return solution._anomalous(solution._propagators.levels)


def green_moments(solution: Solution) -> dict[str, Array]:
    """Return the coefficients of z^0, 1/z and 1/z^2 in G, which are 0, 1 and h + Sigma(inf)."""
    hartree = self_energy_moments(solution, 1)
    return {name: np.array([0 * h, np.eye(len(h)), h + hartree[name][0]]) for name, h in solution.levels.items()}


def occupation_matrices(solution: Solution) -> dict[str, Array]:
    """Return <c_dag_i c_j>."""
    return solution._blocks(solution._electron_density.T)


def correlation_in_time(solution: Solution, pair: Sequence[Any], beta: float, count: int) -> Array:
    """Return <A(tau) B> at `count` times from 0 to beta, for the `pair` of Operators that the solve was given."""
    assert solution._susceptibility is not None
    return solution._susceptibility.in_time(np.linspace(0, beta, count), beta) + np.prod(list(map(solution.mean, pair)))


def slow_response(solution: Solution, step: float) -> list[str]:
    """Say so if much of the static susceptibility relaxes too slowly for a real mesh with this `step` to show it.

    A mode that relaxes at the rate r has the share step / (step + r) of its weight in chi(0) - chi(i step).
    """
    if solution._susceptibility is None:
        return []
    static, *moving = solution.chi(np.array([0, 1j, -1j]) * step).real
    if np.isinf(static):
        moment = solution._susceptibility.poles.constant.real
        return [f"chi_w leaves out a free moment, whose constant {moment:.3g} in O_tau makes chi(0) infinite."]
    if abs(slow := static - np.mean(moving)) <= _SLOW_SHARE * max(abs(static), largest(np.array(moving))):
        return []
    return [
        f"chi_w cannot show {slow:.3g} of chi(0) = {static:.3g}, which does not relax or is slower than the mesh's "
        f"step {step:.2g}, as a free moment is. solution.chi(z) has it at z = 0, and takes a finer grid."
    ]


def for_solver(solution: Solution, structure: Structure, doubts: Sequence[str]) -> Solution:
    """Return the solution with a solver's labels of the orbitals, and with the doubts about its input first."""
    labelled = replace(solution, _structure=structure, doubts=(*doubts, *solution.doubts))
    remember(labelled, recall(solution))
    return labelled


def reason(solution: Solution) -> str:
    """Return why its engine ran, in a few words; an archive does not keep that."""
    return solution._reason


def is_smooth(solution: Solution, name: str = "Sigma") -> bool:
    """Tell whether "Sigma" or "chi" has a continuous spectrum, and can be evaluated on the real axis itself."""
    if name == "chi":
        return bool(solution._susceptibility and solution._susceptibility.smooth)
    return not isinstance(solution._propagators.smooth, Poles | None)


def largest_spectral_error(solution: Solution) -> float | None:
    """Return the largest estimated error of G on w + 0.15i|w|, if the solve had spectra."""
    return solution._spectral_error.largest()[0] if solution._spectral_error else None


def lowest_scale(solution: Solution) -> float:
    """Return the width of the narrowest resonance, or without a metallic bath the gap above the ground state."""
    return solution._lowest_scale


def has_metallic_bath(solution: Solution) -> bool:
    """Tell whether a fresh solution has bath states at the Fermi level. Without any, Z is no quasiparticle's weight."""
    return solution._has_metallic_bath


def has_resonance(solution: Solution) -> bool:
    """Tell whether the spectrum has weight at the Fermi level that the interaction has narrowed."""
    propagators, z = solution._propagators, np.array([1j * min(solution._lowest_scale, 1e300) / 100])
    return bool(z.imag > 0 and largest(damping(propagators.bath(z))) > z.imag and np.isfinite(propagators.mass()).all())


def spectral_window(solution: Solution) -> float:
    """Return a round energy that holds all but a trace of the spectrum: six times its root mean square."""
    propagators = solution._propagators
    centre = propagators.levels + propagators.sigma.static
    spread = propagators.sigma.poles.moment(0) + centre @ centre
    w = propagators.grid()[SURVEY_BELOW:]
    rates = np.abs(propagators.bath(1j * w)).max(axis=(1, 2))
    wanted = 6 * np.sqrt(largest(spread) + w[np.argmax(w >= rates)] ** 2) or 1.0
    rounded = 10 ** np.floor(np.log10(wanted)) * np.array([1, 2, 5, 10])
    return float(rounded[rounded >= wanted][0])
