"""What a solve prints."""

import time
from collections.abc import Iterator

import numpy as np

from triqs_vca.impurity import Options, Solution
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


def _remarks(solution: Solution, beta: float, step: float) -> Iterator[str]:
    """Yield what is worth knowing but no reason for doubt. `step` is the spacing of the real mesh."""
    scale = lowest_scale(solution)
    if not solution.temperature and 1 / beta > _COLD * scale:
        size = f"{scale:.2g}" if scale * beta > _NO_SCALE else "(zero, as far as it is resolved)"
        yield (
            f"This is T = 0, and 1/beta = {1 / beta:.2g} is not small enough to ignore at the problem's scale {size}. "
            "thermal=True solves at T = 1/beta, as CT-HYB does."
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
    yield f"Spectra: estimated error of G {error_of_G:.1%} at w + 0.15i|w|; G_w_error and Sigma_w_error have the bands."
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
    yield f"Why this engine: {reason(solution)}."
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

    def summary(self, solution: Solution, options: Options, beta: float, real_step: float) -> None:
        """Print how the problem was solved, and the main results. `real_step` is the spacing of the real mesh."""
        if not self.shown:
            return
        state = "converged" if solution.converged else "NOT converged"
        seconds = time.perf_counter() - self.start
        self.announce(
            f"{options.method} on a {options.reference} reference, {solution.engine} engine, "
            f"n_bath = {solution.n_bath}, T = {solution.temperature:.3g}: {state} in "
            f"{seconds:.2g} s, estimated error of G {solution.error_estimate:.1%}"
        )
        for line in _details(solution, beta, real_step):
            print(f"  {line}", flush=True)

    def two_particle_summary(self, functions: TwoParticle) -> None:
        """Print the size of the cluster that gave the two-particle functions, and their estimated error."""
        self.announce(
            f"two-particle functions from a cluster with n_bath = {functions.n_bath}: "
            f"estimated error of the connected part {functions.error_estimate:.2%}"
        )
