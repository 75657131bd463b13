"""The default's error estimates against its true errors.

`independent` has the problems of `independent_set.py`, whose truths are from Monte Carlo and closed forms.
`larger_runs` and `bands` have those of `calibration_set.py` and `spectra_set.py`, which a larger run of this solver has
judged. Each prints a line for each problem and a table, and takes about five minutes.
"""

import time
import warnings
from itertools import product
from typing import NamedTuple

import independent_set
import numpy as np
import spectra_set
from calibration_set import diagonals, stored
from shells import matsubara
from tables import header, row, run_sections

from triqs_vca.impurity import solve


class Outcome(NamedTuple):
    """Each pair is a relative error and its estimate; for Z, of the spin-orbital where the estimate does worst."""

    name: str
    orbitals: int
    G: tuple[float, float]
    Z: tuple[float, float]
    warned: bool
    seconds: float


def outcome(case, options=None):
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = solve(case.problem, options)
    seconds, z = time.process_time() - start, 1j * case.problem.baths["up"].w[: len(case.G)]
    Z, Z_error = (np.array(list(blocks.values())) for blocks in (solution.Z, solution.Z_error))
    of_Z = np.divide(np.abs(Z - case.Z), case.Z, out=1.0 * (Z != case.Z), where=case.Z != 0)
    worst = np.argmax(of_Z / np.maximum(Z_error, 1e-300))
    of_G = np.abs(diagonals(solution.G(z)) / case.G - 1).max()
    pairs = (of_G, solution.error_estimate), (of_Z.flat[worst], Z_error.flat[worst])
    return Outcome(case.name, Z.shape[1], *pairs, bool(solution.doubts), seconds)


class Verdict(NamedTuple):
    """The largest relative error of G beyond two of the truth's error bars, and its estimate."""

    name: str
    error: float
    estimate: float
    warned: bool


def verdict(case):
    model = case.model
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = solve(model.problem())
    G = np.einsum("zaa->z", solution.G(1j * matsubara(model.beta, len(case.G)))["up"]) / model.orbitals
    error = np.max((np.abs(G - case.G) - 2 * case.error) / np.abs(case.G))
    return Verdict(model.name, max(error, 0), solution.error_estimate, bool(solution.doubts))


def independent():
    verdicts = []
    for case in independent_set.stored():
        verdicts.append(v := verdict(case))
        print(f"{v.name:44} G {v.error:.2%} ({v.estimate:.2%})", "with a warning" * v.warned, flush=True)
    header("problems", "error above the estimate", "largest error / estimate", "largest error")
    for seed in sorted({v.name.split()[0] for v in verdicts}):
        own = [v for v in verdicts if v.name.split()[0] == seed]
        missed = sum(v.error > v.estimate for v in own)
        worst = max(v.error / v.estimate for v in own if not v.warned)
        row(f"seed {seed}", f"{missed} of {len(own)}", f"{worst:.1f}", f"{max(v.error for v in own):.1%}")


def counted_for(name, outcomes):
    """In a Mott insulator at T = 0, Z is no quasiparticle weight, and the faintest level in the gap changes it."""
    return [o for o in outcomes if name == "G" or not o.name.endswith("insulator")]


COLUMNS = ("error above the estimate", "largest error / estimate", "median estimate / error")


def summary(ratios, is_silent):
    """Return the cells of `COLUMNS`, from each error over its estimate. The largest is that without a warning."""
    return f"{np.sum(ratios > 1)} of {len(ratios)}", f"{ratios[is_silent].max():.1f}", f"{1 / np.median(ratios):.1f}"


def larger_runs():
    outcomes = []
    for case in stored():
        outcomes.append(o := outcome(case))
        of_both = f"G {o.G[0]:.2%} ({o.G[1]:.2%}), Z {o.Z[0]:.2%} ({o.Z[1]:.2%})"
        print(f"{o.name:40} {of_both}, {o.seconds:.1f} s", "with a warning" * o.warned, flush=True)
    header("problems", "of", *COLUMNS)
    for seed, name in product(sorted({o.name.split()[0] for o in outcomes}), ("G", "Z")):
        counted = [o for o in counted_for(name, outcomes) if o.name.startswith(seed)]
        errors, estimates = np.array([getattr(o, name) for o in counted]).T
        is_silent = np.array([not o.warned for o in counted])
        row(f"seed {seed}", name, *summary(errors / np.maximum(estimates, 1e-300), is_silent))


def bands():
    ratios, covered, is_silent = [], [], []
    for case in spectra_set.stored():
        solution = spectra_set.solved(case)
        z = np.r_[spectra_set.RAY, spectra_set.NEAR_THE_AXIS]
        G, band = spectra_set.diagonal(solution.G(z)), spectra_set.diagonal(solution.G_error(z))
        (error, near), (estimate, near_band) = (np.split(x / np.abs(case.G), 2) for x in (np.abs(G - case.G), band))
        ratios.append(error.max() / estimate.max())
        covered.append(np.mean(near < near_band))
        is_silent.append(not solution.doubts)
        print(f"{case.name:40} {error.max():.1%} ({estimate.max():.1%}), {covered[-1]:.0%} in the band", flush=True)
    header(*COLUMNS, "points in the band", "in the worst problem")
    row(*summary(np.array(ratios), np.array(is_silent)), f"{np.mean(covered):.0%}", f"{min(covered):.0%}")


if __name__ == "__main__":
    run_sections([independent, larger_runs, bands])
