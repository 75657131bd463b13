"""A solution in the forms that other programs expect: moments, imaginary time, a window for the real axis."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from triqs_vca.bath.input.axes import Lehmann
from triqs_vca.impurity.observables import self_energy_moments
from triqs_vca.impurity.operator_terms import Structure
from triqs_vca.impurity.real_mesh import with_sum_rule
from triqs_vca.impurity.solution import Solution
from triqs_vca.method.reuse import recall, remember
from triqs_vca.model.nambu import Function
from triqs_vca.numerics.frequencies import RAY_SLOPE, SURVEY_BELOW
from triqs_vca.numerics.linalg import Array, Samples, damping, diagonal, largest
from triqs_vca.numerics.poles import Poles

_SLOW_SHARE = 0.25
"""A real mesh is too coarse if more than this share of chi(0) relaxes more slowly than its step. A single mode has
this share if its peak is three steps wide."""

_LARGEST_SCALE = 1e300
"""A finite stand-in for an infinite lowest scale, which a problem without interaction has."""

_INSIDE_THE_RESONANCE = 100
"""A resonance is sought at a frequency this many times below the lowest scale."""

_WINDOW_WIDTHS = 6
"""A window of this many root mean square energies holds all but a trace of the spectrum."""


def _lehmann_form(solution: Solution, name: str, beta: float) -> Lehmann:
    """Return "G", "Delta" or "F" as a sum of poles through its Matsubara values, whose transforms are closed forms.

    F is the Hermitian part of Sigma G.
    """
    propagators = solution._propagators

    def F(z: Array) -> Samples:
        Sigma = propagators.Sigma(z)
        G = propagators.analytic_G(z)
        return (Sigma @ G + G @ Sigma) / 2

    functions: dict[str, Function] = {"G": propagators.analytic_G, "Delta": propagators.bath, "F": F}
    of_electrons = solution._spinors.of_electrons(functions[name])
    return Lehmann.of_function(of_electrons, beta, propagators.extent())


def in_imaginary_time(solution: Solution, name: str, beta: float, count: int) -> dict[str, Samples]:
    """Return the Fourier transform of "G", "Delta" or "F" by block, at `count` times from 0 to beta."""
    lehmann = _lehmann_form(solution, name, beta)
    tau = np.linspace(0, beta, count)
    return solution._blocks(lehmann.at_times(tau))


def legendre_coefficients(solution: Solution, beta: float, count: int) -> dict[str, Samples]:
    """Return the first `count` Legendre coefficients of G(tau) by block, in TRIQS's normalisation."""
    lehmann = _lehmann_form(solution, "G", beta)
    return solution._blocks(lehmann.legendre(count))


def green_on_mesh(solution: Solution, z: Array, broadening: float, anomalous: bool = False) -> dict[str, Samples]:
    """Return G on a mesh next to the real axis, with the full weight of peaks that are narrower than a step.

    The result has the normal blocks, or on request the `anomalous` ones.
    """
    G = partial(solution._propagators.G, broadening=broadening)
    values = with_sum_rule(solution._spinors.of_electrons(G), z)
    return solution._anomalous(values) if anomalous else solution._blocks(values)


def pair_potentials(solution: Solution) -> dict[str, Array]:
    """Return the anomalous levels h of h_ab d+_up,a d+_down,b + h.c., by anomalous block."""
    return solution._anomalous(solution._propagators.levels)


def green_moments(solution: Solution) -> dict[str, Array]:
    """Return the coefficients of z^0, 1/z and 1/z^2 in G by block: 0, 1 and h + Sigma(inf), for the levels h."""
    sigma_moments = self_energy_moments(solution, 1)
    moments = {}
    for name, h in solution.levels.items():
        hartree_fock = sigma_moments[name][0]
        moments[name] = np.array([0 * h, np.eye(len(h)), h + hartree_fock])
    return moments


def occupation_matrices(solution: Solution) -> dict[str, Array]:
    """Return the one-body density matrix <c_dag_i c_j> by block, with i as the row."""
    return solution._blocks(solution._electron_density.T)


def connected_in_time(solution: Solution, beta: float, count: int) -> Array:
    """Return <A(tau) B> - <A><B> at `count` times from 0 to beta, for the operators that the solve was given."""
    assert solution._susceptibility is not None
    return solution._susceptibility.in_time(np.linspace(0, beta, count), beta)


def correlation_in_time(solution: Solution, pair: Sequence[Any], beta: float, count: int) -> Array:
    """Return <A(tau) B> at `count` times from 0 to beta, for the `pair` of Operators that the solve was given."""
    connected = connected_in_time(solution, beta, count)
    disconnected = np.prod([solution.mean(operator) for operator in pair])
    return connected + disconnected


def slow_response(solution: Solution, step: float) -> list[str]:
    """Return a warning if much of chi(0) relaxes too slowly for a real mesh with this `step` to show it.

    A mode that relaxes at the rate r has the share step / (step + r) of its weight in chi(0) - chi(i step).
    """
    if solution._susceptibility is None:
        return []
    chi = solution.chi(np.array([0, 1j, -1j]) * step).real
    static = chi[0]
    at_step = chi[1:]
    if np.isinf(static):
        moment = solution._susceptibility.poles.constant.real
        return [f"chi_w leaves out a free moment, whose constant {moment:.3g} in O_tau makes chi(0) infinite."]
    slow = static - np.mean(at_step)
    if abs(slow) <= _SLOW_SHARE * max(abs(static), largest(at_step)):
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
    """Return in a few words why the solution's engine was chosen. An archive does not keep that."""
    return solution._reason


def is_smooth(solution: Solution, name: str = "Sigma") -> bool:
    """Tell whether "Sigma" or "chi" has a continuous spectrum, and can be evaluated on the real axis itself."""
    if name == "chi":
        chi = solution._susceptibility
        return chi is not None and bool(chi.smooth)
    sigma = solution._propagators.smooth
    return sigma is not None and not isinstance(sigma, Poles)


def largest_spectral_error(solution: Solution) -> float | None:
    """Return the largest estimated relative error of G on w + 0.15i|w|, or None if the solve had no spectra."""
    if solution._spectral_error is None:
        return None
    error, _ = solution._spectral_error.largest()
    return error


def has_sigma_error(solution: Solution) -> bool:
    """Tell whether the solution has an error band for Sigma."""
    return solution._sigma_band is not None


def has_false_poles(solution: Solution, broadening: float) -> bool:
    """Tell whether Sigma with this `broadening` is made of a cluster's poles that only stand for a continuum."""
    propagators = solution._propagators
    uses_poles = bool(broadening) or propagators.smooth is None
    return uses_poles and len(propagators.sigma.poles) > 0 and not isinstance(propagators.bath, Poles)


class ErrorsByRegion(NamedTuple):
    """The largest estimated relative errors on the ray w + 0.15i|w|, each as a pair for G and Sigma.

    Sigma's is relative to the largest |Sigma - Sigma(inf)| in the same region.

    Attributes:
        edge: The |w| that parts the two regions.
        near: The errors below it, near the Fermi level.
        far: Those above it, where the Hubbard bands lie.
    """

    edge: float
    near: tuple[float, float]
    far: tuple[float, float]


def errors_by_region(solution: Solution) -> ErrorsByRegion | None:
    """Return the errors of the spectra near the Fermi level and beyond; None without them, or without interaction.

    Half the root of Sigma's total weight, U/4 at half filling, lies halfway to the Hubbard bands. A metal's
    quasiparticles reach Z times as far, and at least to pi T.
    """
    propagators = solution._propagators
    halfway = np.sqrt(largest(propagators.sigma.poles.moment(0))) / 2
    if solution._spectral_error is None or solution._sigma_band is None or not halfway:
        return None
    edge = halfway
    if solution._has_metallic_bath:
        edge = max(halfway / propagators.mass().max(), np.pi * propagators.temperature)

    x = solution._spectral_error.x
    edge = float(np.clip(edge, np.abs(x).min(), x[-2]))
    z = x + 1j * RAY_SLOPE * np.abs(x)
    of_G = solution._spectral_error(z)
    of_Sigma = solution._sigma_band.whole(z)
    dynamic = diagonal(propagators.Sigma(z) - propagators.sigma.static)

    def errors(region: Array) -> tuple[float, float]:
        return largest(of_G[region]), largest(of_Sigma[region]) / largest(dynamic[region])

    return ErrorsByRegion(edge, errors(np.abs(x) <= edge), errors(np.abs(x) > edge))


def has_narrow_peak(solution: Solution, width: float) -> bool:
    """Tell whether some spin-orbital's spectrum has a peak at the Fermi level with less than about this half width.

    -Im G(iw) is the spectrum's mean under a Lorentzian of half width w. For a peak of half width h it falls as
    h / (h + w), so by more than half at w > h. At T > 0 it is known from pi T on.
    """
    propagators = solution._propagators
    scale = min(solution._lowest_scale, _LARGEST_SCALE)
    inside = max(scale / _INSIDE_THE_RESONANCE, np.pi * propagators.temperature)
    if not 0 < inside < width:
        return False
    at_the_top, averaged = -diagonal(propagators.G(1j * np.array([inside, inside + width]))).imag
    return bool(np.any(averaged < at_the_top / 2))


def lowest_scale(solution: Solution) -> float:
    """Return the width of the narrowest resonance, or without a metallic bath the gap above the ground state."""
    return solution._lowest_scale


def has_metallic_bath(solution: Solution) -> bool:
    """Tell whether a fresh solution has bath states at the Fermi level. Without any, Z is no quasiparticle's weight."""
    return solution._has_metallic_bath


def has_resonance(solution: Solution) -> bool:
    """Tell whether the spectrum has weight at the Fermi level that the interaction has narrowed.

    That needs -Im Delta(iw) > w at a frequency well below the lowest scale, and a finite effective mass.
    """
    propagators = solution._propagators
    scale = min(solution._lowest_scale, _LARGEST_SCALE)
    z = np.array([1j * scale / _INSIDE_THE_RESONANCE])
    w = z[0].imag
    is_damped = w > 0 and largest(damping(propagators.bath(z))) > w
    return bool(is_damped and np.isfinite(propagators.mass()).all())


def _rounded_up(energy: float) -> float:
    """Return the smallest number that is 1, 2 or 5 times a power of ten, and no less than `energy`."""
    decade = 10 ** np.floor(np.log10(energy))
    candidates = decade * np.array([1, 2, 5, 10])
    return float(candidates[candidates >= energy][0])


def spectral_window(solution: Solution) -> float:
    """Return a round energy that holds all but a trace of the spectrum: six times its root mean square.

    The mean square is taken as (h + Sigma_0)^2 + Sigma_1 + Gamma^2, with the levels h and the first terms of
    Sigma(z) = Sigma_0 + Sigma_1 / z + ... The bath counts by Gamma, the lowest w at which w >= |Delta(iw)|.
    """
    propagators = solution._propagators
    centre = propagators.levels + propagators.sigma.static
    mean_square = propagators.sigma.poles.moment(0) + centre @ centre
    w = propagators.grid()[SURVEY_BELOW:]
    size_of_Delta = np.abs(propagators.bath(1j * w)).max(axis=(1, 2))
    Gamma = w[np.argmax(w >= size_of_Delta)]
    window = _WINDOW_WIDTHS * np.sqrt(largest(mean_square) + Gamma**2)
    return _rounded_up(window) if window else 1.0
