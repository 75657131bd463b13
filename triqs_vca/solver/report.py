"""What a solve prints."""

import time

import numpy as np

from triqs_vca import parallel
from triqs_vca.impurity import Options, Solution

_PATIENCE = 5.0
"""Seconds of silence after which a line of progress is printed."""


class Report:
    """Progress of a long solve, and a summary at its end; on the master rank only."""

    def __init__(self, verbosity: int) -> None:
        self.shown = verbosity > 0 and parallel.is_master()
        self.start = self.last = time.perf_counter()

    def progress(self, line: str) -> None:
        if self.shown and (now := time.perf_counter()) - self.last > _PATIENCE:
            print(f"triqs_vca: {line} ({now - self.start:.0f} s)", flush=True)
            self.last = now

    def summary(self, solution: Solution, options: Options) -> None:
        if not self.shown:
            return
        state = "converged" if solution.converged else "NOT converged"
        print(
            f"triqs_vca: {options.method} on a {options.reference} reference, n_bath = {solution.n_bath}: {state} in "
            f"{time.perf_counter() - self.start:.2g} s, estimated error of G {solution.error_estimate:.1%}"
        )
        for name, occupation in solution.occupation.items():
            n, Z = (" ".join(np.char.mod("%.4g", values)) for values in (occupation, solution.Z[name]))
            print(f"  {name}: n = {n}, Z = {Z}", flush=True)
