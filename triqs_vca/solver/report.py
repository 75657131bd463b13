"""What a solve prints."""

import time
from collections.abc import Iterator

import numpy as np

from triqs_vca.impurity import Options, Solution
from triqs_vca.impurity.solving import Progress
from triqs_vca.impurity.views import (
    has_metallic_bath,
    has_resonance,
    is_smooth,
    largest_spectral_error,
    lowest_scale,
    reason,
    slow_response,
)
from triqs_vca.numerics import parallel
from triqs_vca.solver.outputs import STEPS_IN_A_PEAK
from triqs_vca.two_particle import TwoParticle

_PATIENCE = 5.0
"""Seconds of silence after which a line of progress is printed."""

_COLD = 0.05
"""Up to this ratio of 1/beta to the problem's lowest scale, the first frequency feels the temperature by under 1%."""

_NO_SCALE = 1e-13
"""A scale below this share of 1/beta is round-off."""


def _remarks(solution: Solution, beta: float, step: float) -> Iterator[str]:
    """Yield what is worth knowing but no reason for doubt. `step` is that of the real mesh."""
    scale = lowest_scale(solution)
    if not solution.temperature and 1 / beta > _COLD * scale:
        size = f"{scale:.2g}" if scale * beta > _NO_SCALE else "(zero, as far as it is resolved)"
        yield (
            f"This is T = 0, and 1/beta = {1 / beta:.2g} is not small enough to ignore at the problem's scale {size}. "
            "thermal=True solves at T = 1/beta, as CT-HYB does."
        )
    width = max(scale, np.pi * solution.temperature)
    if width < STEPS_IN_A_PEAK * step and has_resonance(solution):
        first = "" if is_smooth(solution) else "solve with spectra=True and "
        yield (
            f"The Kondo peak, of half width {width:.2g}, is too narrow for the real mesh. To see it, {first}set "
            f"w_min and w_max, or call solution.G(w + {width / 1e3:.0e}j) on a logarithmic grid w."
        )
    yield from slow_response(solution, step)


class Report(Progress):
    """Progress of a long solve, and a summary at its end; on the master rank only."""

    def __init__(self, verbosity: int) -> None:
        self.shown = verbosity > 0 and parallel.is_master()
        self.start = self.last = time.perf_counter()

    def announce(self, line: str) -> None:
        if self.shown:
            print(f"triqs_vca: {line}", flush=True)
            self.last = time.perf_counter()

    def step(self, line: str) -> None:
        if (now := time.perf_counter()) - self.last > _PATIENCE:
            self.announce(f"{line} ({now - self.start:.0f} s)")

    def summary(self, solution: Solution, options: Options, beta: float, real_step: float) -> None:
        if not self.shown:
            return
        state = "converged" if solution.converged else "NOT converged"
        self.announce(
            f"{options.method} on a {options.reference} reference, {solution.engine} engine, "
            f"n_bath = {solution.n_bath}, T = {solution.temperature:.3g}: {state} in "
            f"{time.perf_counter() - self.start:.2g} s, estimated error of G {solution.error_estimate:.1%}"
        )
        for name, occupation in solution.occupation.items():
            n, Z = (" ".join(np.char.mod("%.4g", values)) for values in (occupation, solution.Z[name]))
            errors = " ".join(f"{error:.1%}" if np.isfinite(error) else "unknown" for error in solution.Z_error[name])
            weights = f", Z = {Z} (Z_error {errors})" if has_metallic_bath(solution) else ""
            print(f"  {name}: n = {n}{weights}", flush=True)
        if (error := largest_spectral_error(solution)) is not None:
            print(f"  Spectra: estimated error of G {error:.1%} at w + 0.15i|w|; G_w_error has the band.", flush=True)
        print(f"  Why this engine: {reason(solution)}.", flush=True)
        for remark in _remarks(solution, beta, real_step):
            print(f"  {remark}", flush=True)

    def two_particle_summary(self, functions: TwoParticle) -> None:
        self.announce(
            f"two-particle functions from a cluster with n_bath = {functions.n_bath}: "
            f"estimated error of the connected part {functions.error_estimate:.2%}"
        )
