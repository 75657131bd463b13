"""The default's error estimates against its true errors.

The problems of `independent_set.py` come first, whose truths are from Monte Carlo and closed forms. Those of
`calibration_set.py` and `spectra_set.py` follow, which a larger run of this solver has judged. It prints a row for each
problem and the tables of doc/accuracy.md, takes about a quarter of an hour, and fails unless the estimates hold.
"""

import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import independent_set
import matplotlib.pyplot as plt
import numpy as np
import spectra_set
from calibration_set import diagonals, stored
from shells import matsubara

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import command_line, save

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


def independent_truths_hold(is_quick):
    """Print a row for each problem and for each seed, and tell whether the estimates hold."""
    verdicts = []
    for case in independent_set.stored():
        if not is_quick or case.model.orbitals == 1:
            verdicts.append(v := verdict(case))
            print(f"{v.name:44} G {v.error:.2%} ({v.estimate:.2%})", "with a warning" * v.warned, flush=True)
    print("\n| problems | error above the estimate | largest error / estimate | largest error |")
    print("| --- | --- | --- | --- |")
    holds = True
    for seed in sorted({v.name.split()[0] for v in verdicts}):
        own = [v for v in verdicts if v.name.split()[0] == seed]
        missed = sum(v.error > v.estimate for v in own)
        worst = max(v.error / v.estimate for v in own if not v.warned)
        print(f"| seed {seed} | {missed} of {len(own)} | {worst:.1f} | {max(v.error for v in own):.1%} |")
        holds &= (is_quick or missed <= len(own) / 10) and worst < 2
    return holds


def counted_for(name, outcomes):
    """In a Mott insulator at T = 0, Z is no quasiparticle weight, and the faintest level in the gap changes it."""
    return [o for o in outcomes if name == "G" or not o.name.endswith("insulator")]


def summarise(title, outcomes):
    """Print a row for G and one for Z, and tell whether both hold."""
    holds = True
    for name in ("G", "Z"):
        counted = counted_for(name, outcomes)
        errors, estimates = np.array([getattr(o, name) for o in counted]).T
        silent = np.array([not o.warned for o in counted])
        ratios = errors / np.maximum(estimates, 1e-300)
        missed, worst, median = np.sum(ratios > 1), ratios[silent].max(), 1 / np.median(ratios)
        print(f"| {title} | {name} | {missed} of {len(counted)} | {worst:.1f} | {median:.1f} |")
        holds &= missed <= len(counted) / 10 and worst < 2 and median <= 3
    return holds


def spectra_hold():
    """Print a row for each problem of `spectra_set.py` and a summary, and tell whether their error bands hold."""
    ratios, covered = [], []
    for case in spectra_set.stored():
        solution = spectra_set.solved(case)
        z = np.r_[spectra_set.RAY, spectra_set.NEAR_THE_AXIS]
        G, band = spectra_set.diagonal(solution.G(z)), spectra_set.diagonal(solution.G_error(z))
        (error, near), (estimate, near_band) = (np.split(x / np.abs(case.G), 2) for x in (np.abs(G - case.G), band))
        ratios.append(error.max() / estimate.max())
        covered.append(np.mean(near < near_band))
        print(
            f"{case.name:40} spectrum {error.max():.1%} ({estimate.max():.1%}), {covered[-1]:.0%} in the band",
            flush=True,
        )
    missed, median = np.sum(np.array(ratios) > 1), 1 / np.median(ratios)
    print(f"| all | spectra | {missed} of {len(ratios)} | {max(ratios):.1f} | {median:.1f} |")
    print(
        f"Near the axis {np.mean(covered):.0%} of all points lie in the band, and {min(covered):.0%} in the worst case."
    )
    return missed <= len(ratios) / 5 and max(ratios) < 2 and median <= 3


def draw(outcomes):
    figure, axes = plt.subplots(1, 2, figsize=(10, 4.8), layout="constrained")
    ends = np.array([1e-4, 0.4])
    for ax, name, estimate in zip(axes, ("G", "Z"), ("error_estimate", "Z_error")):
        ax.fill_between(ends, ends[0], ends, color="0.93")
        ax.plot(ends, ends, "k", lw=1)
        ax.plot(ends, 3 * ends, "k:", lw=1, label="three times the error")
        for orbitals, label in enumerate(["one orbital", "two", "three"], 1):
            for thermal, marker in ((False, "o"), (True, "^")):
                chosen = [
                    getattr(o, name)
                    for o in counted_for(name, outcomes)
                    if (o.orbitals, "thermal" in o.name) == (orbitals, thermal)
                ]
                x, y = np.maximum(np.reshape(chosen, (-1, 2)), 1.1 * ends[0]).T
                ax.plot(x, y, marker, color=f"C{orbitals - 1}", alpha=0.8, label=label + ", T > 0" * thermal)
        ax.set(xscale="log", yscale="log", xlim=ends, ylim=ends, xlabel=f"error of {name}", ylabel=estimate)
    axes[0].legend(loc="lower right")
    return figure


if __name__ == "__main__":
    arguments, outcomes = command_line(__doc__).parse_args(), []
    independent = independent_truths_hold(arguments.quick)
    for case in stored():
        if not arguments.quick or "1-orbital" in case.name:
            outcomes.append(o := outcome(case))
            print(
                f"{o.name:40} G {o.G[0]:.2%} ({o.G[1]:.2%}), Z {o.Z[0]:.2%} ({o.Z[1]:.2%}), {o.seconds:.1f} s",
                "with a warning" * o.warned,
                flush=True,
            )
    print("\n| problems | of | error above the estimate | largest error / estimate | median estimate / error |")
    print("| --- | --- | --- | --- | --- |")
    for seed in sorted({o.name.split()[0] for o in outcomes}):
        summarise(f"seed {seed}", [o for o in outcomes if o.name.startswith(seed)])
    holds = summarise("all", outcomes) and independent
    save(draw(outcomes), arguments.out, "calibration")
    holds &= arguments.quick or spectra_hold()
    sys.exit(0 if holds else "The estimates do not hold.")
