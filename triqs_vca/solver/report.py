"""What a solve prints."""

import time
from collections.abc import Iterator

import numpy as np

from triqs_vca.impurity import Solution
from triqs_vca.impurity.solving import Progress
from triqs_vca.impurity.views import (
    errors_by_region,
    has_metallic_bath,
    has_narrow_peak,
    has_resonance,
    is_smooth,
    largest_spectral_error,
    lowest_scale,
    reason,
    slow_response,
)
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array
from triqs_vca.solver.outputs import STEPS_IN_A_PEAK
from triqs_vca.two_particle import TwoParticle

_PATIENCE = 5.0
"""Seconds of silence after which a line of progress is printed."""

_COLD = 0.05
"""Up to this ratio of 1/beta to the problem's lowest scale, the first frequency feels the temperature by under 1%."""

_NO_SCALE = 1e-13
"""A scale below this share of 1/beta is round-off."""

_WIDTH_OVER_IDELTA = 1e3
"""To show a narrow peak, the report suggests a distance from the real axis this many times below its scale."""

_ON_THE_AXIS = 1e-13
"""The rate is read at this share of the temperature above the real axis."""


_ENGINE_NAMES = {"exact": "exact diagonalisation", "iterative": "NRG", "selected": "selected CI"}
"""What the field calls each value of the option `engine`."""


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def _what(solution: Solution) -> str:
    """Return the size of the impurity and its temperature."""
    modes = sum(len(block) for block in solution.occupation.values())
    orbitals = len(solution.double_occupancy)
    size = _counted(orbitals, "orbital") if modes == 2 * orbitals else _counted(modes, "spin-orbital")
    return f"{size} at T = {solution.temperature:.3g}"


def _how(solution: Solution) -> str:
    """Return the engine, and the cluster's bath."""
    engine = _ENGINE_NAMES[solution.engine]
    if not solution.n_bath:
        return f"{engine} of the bare impurity"
    sites = _counted(solution.n_bath, "bath site")
    per_orbital = " per orbital" if len(solution.double_occupancy) > 1 else ""
    of_the_chain = " of the bath's own chain" if solution.reference == "chain" else ""
    return f"{engine} with {sites}{per_orbital}{of_the_chain}"


def _shift_lines(solution: Solution) -> Iterator[str]:
    """Yield which of the cluster's parameters differ from their start, if any do."""
    shifted = [
        f"{name} by {_four_digits(np.unique(shift))}" for name, shift in solution.shifts.items() if np.any(shift)
    ]
    if shifted:
        yield f"Shifted in the cluster only: {', '.join(shifted)}."


def _remarks(solution: Solution, beta: float, step: float) -> Iterator[str]:
    """Yield what is worth knowing but no reason for doubt. `step` is the spacing of the real mesh."""
    scale = lowest_scale(solution)
    if not solution.temperature and 1 / beta > _COLD * scale:
        size = f"only {scale:.2g}" if scale * beta > _NO_SCALE else "zero, or too small to resolve"
        yield (
            f"This is T = 0. The result at T = 1/beta = {1 / beta:.2g} would differ, since the Kondo scale or the "
            f"gap is {size}. thermal=True solves at T = 1/beta, as CT-HYB does."
        )

    if has_resonance(solution) and has_narrow_peak(solution, STEPS_IN_A_PEAK * step):
        first = "" if is_smooth(solution) else "solve with spectra=True and "
        idelta = (np.pi * solution.temperature or scale) / _WIDTH_OVER_IDELTA
        yield (
            f"A peak at the Fermi level is too narrow for the real mesh, whose step is {step:.2g}. To see it, {first}"
            f"set w_min and w_max, or call solution.G(w + {idelta:.0e}j) on a logarithmic grid w."
        )

    yield from slow_response(solution, step)


def _four_digits(values: Array) -> str:
    return " ".join(np.char.mod("%.4g", values))


def _block_line(solution: Solution, name: str) -> str:
    """Return the occupations of a block's orbitals and, if the bath is metallic, their quasiparticle weights."""
    line = f"{name}: n = {_four_digits(solution.occupation[name])}"
    if not has_metallic_bath(solution):
        return line
    errors = " ".join(f"{error:.1%}" if np.isfinite(error) else "unknown" for error in solution.Z_error[name])
    return f"{line}, Z = {_four_digits(solution.Z[name])} (Z_error {errors})"


def _spectra_lines(solution: Solution) -> Iterator[str]:
    """Yield the errors of the spectra, and a warm metal's scattering rate; nothing if the solve had no spectra."""
    error_of_G = largest_spectral_error(solution)
    if error_of_G is None:
        return
    yield f"Spectra: G is uncertain by up to {error_of_G:.1%} just above the real axis; see G_w_error, Sigma_w_error."
    regions = errors_by_region(solution)
    if regions is None:
        return
    yield f"  near the Fermi level, |w| < {regions.edge:.2g}: G {regions.near[0]:.1%}, Sigma {regions.near[1]:.1%}"
    yield f"  further out, in the Hubbard bands: G {regions.far[0]:.1%}, Sigma {regions.far[1]:.1%}"

    if solution.temperature and has_metallic_bath(solution) and is_smooth(solution):
        errors = solution.rate_error(0.0)
        for name, Sigma in solution.Sigma(1j * _ON_THE_AXIS * solution.temperature).items():
            pairs = zip(-np.diag(Sigma[0]).imag, np.diag(errors[name][0]))
            rates = ", ".join(f"{rate:.3g} +- {error:.1g}" for rate, error in pairs)
            yield f"  {name}: -Im Sigma(0) = {rates}"


def _details(solution: Solution, beta: float, real_step: float) -> Iterator[str]:
    """Yield the lines of the summary that follow its headline."""
    for name in solution.occupation:
        yield _block_line(solution, name)
    yield from _spectra_lines(solution)
    yield f"Why {_ENGINE_NAMES[solution.engine]} (engine={solution.engine!r}): {reason(solution)}."
    yield from _shift_lines(solution)
    yield from _remarks(solution, beta, real_step)


class Report(Progress):
    """Progress of a long solve, and a summary at its end; on the master rank only.

    Attributes:
        shown: Whether this rank prints anything.
        start: When the solve began, in seconds.
        last: When the latest line was announced, in seconds.
    """

    def __init__(self, verbosity: int) -> None:
        self.shown = verbosity > 0 and parallel.is_master()
        self.start = time.perf_counter()
        self.last = self.start

    def announce(self, line: str) -> None:
        """Print a line at once."""
        if self.shown:
            print(f"triqs_vca: {line}", flush=True)
            self.last = time.perf_counter()

    def step(self, line: str) -> None:
        """Print a line about the latest step, but only after a long silence."""
        now = time.perf_counter()
        if now - self.last > _PATIENCE:
            self.announce(f"{line} ({now - self.start:.0f} s)")

    def summary(self, solution: Solution, beta: float, real_step: float) -> None:
        """Print what was solved, how and how well, and the results. `real_step` is the spacing of the real mesh."""
        if not self.shown:
            return
        seconds = time.perf_counter() - self.start
        duration = f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
        verdict = "" if solution.converged else ", but NOT converged"
        self.announce(
            f"solved {_what(solution)} in {duration}, by {_how(solution)}{verdict}; "
            f"estimated error of G {solution.error_estimate:.1%}"
        )
        for line in _details(solution, beta, real_step):
            print(f"  {line}", flush=True)

    def two_particle_summary(self, functions: TwoParticle) -> None:
        """Print the size of the cluster that gave the two-particle functions, and their estimated error."""
        self.announce(
            f"two-particle functions from a cluster with {_counted(functions.n_bath, 'bath site')} per orbital; "
            f"estimated error of the connected part {functions.error_estimate:.2%}"
        )
