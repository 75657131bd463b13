"""A d shell with the full Slater interaction, by this solver and by CT-HYB in one process. It needs CT-HYB.

Run it with NUMBA_NUM_THREADS=1. It takes about six minutes.
"""

import time

import monte_carlo
import numpy as np
import shells

from triqs_vca.impurity import Options, solve

BETA = 40
SECONDS = 320
FREQUENCIES = 12
CUBIC = [slice(0, 3), slice(3, 5)]


def timed(function, *arguments, **keywords):
    start = time.process_time()
    result = function(*arguments, **keywords)
    return result, time.process_time() - start


def by_symmetry(G):
    """Average the last axis over the t2g and over the eg orbitals, and keep the first frequencies."""
    return np.stack([G[..., :FREQUENCIES, orbitals].mean(axis=-1) for orbitals in CUBIC], axis=-1)


if __name__ == "__main__":
    problem = shells.slater_metal()
    solve(shells.kanamori_metal(1.0), Options(engine="selected", n_bath=3))  # This compiles the kernels.
    solution, our_seconds = timed(solve, problem)
    ours = by_symmetry(np.einsum("zaa->za", solution.G(1j * shells.W)["up"]))

    model = np.diag(problem.levels["up"]), shells.NARROW_D_BAND, problem.interaction, BETA
    _, overhead = timed(monte_carlo.cthyb, *model, SECONDS, cycles=1, runs=1)
    runs, seconds = timed(monte_carlo.cthyb, *model, SECONDS)
    sampling = seconds - monte_carlo.RUNS * overhead
    theirs, bars = monte_carlo.mean_and_error(by_symmetry(runs))
    bar = np.sqrt(np.mean((bars / np.abs(theirs)) ** 2))

    print(f"triqs_vca at T = 0: {our_seconds:.1f} s, with an estimated error of {solution.error_estimate:.1%}")
    print(f"CT-HYB at beta = {BETA}: {sampling:.0f} s beyond set-up and warm-up, for error bars of {bar:.1%} (rms)")
    print(f"Scaled to the same error, CT-HYB takes {sampling * (bar / solution.error_estimate) ** 2:.0f} s.")
    print(f"They differ by {np.sqrt(np.mean(np.abs((ours - theirs) / bars) ** 2)):.1f} error bars (rms).")
