"""One bath with and without noise of 4%: the time, the estimate of the error, and the spectrum in its band.

The noise is like CT-HYB's, and differs from block to block: a drift that acts like a small field, and white scatter.
"""

import time
import warnings

import numpy as np
from tables import header

from triqs_vca import VCAWarning
from triqs_vca.bath import Matsubara, Semicircle, Sum
from triqs_vca.impurity import Impurity, Interaction, Options, solve

DRIFT, SCATTER = 0.04, 0.01
THREE_PEAKS = Sum([Semicircle(0.05, 0.3), Semicircle(0.1, 0.7, -1.3), Semicircle(0.1, 0.7, 1.2)])
HUBBARD_BANDS = Sum([Semicircle(0.125, 1.0, -2.0), Semicircle(0.125, 1.0, 2.0)])
CASES = {
    "metal": (1, 2.0, 0.0, -0.7, Semicircle(0.25, 1.0), 30),
    "three peaks": (1, 2.4, 0.0, -1.2, THREE_PEAKS, 50),
    "insulator": (1, 4.0, 0.0, -2.0, HUBBARD_BANDS, 20),
    "two orbitals": (2, 2.0, 0.3, -1.2, Semicircle(0.25, 1.0), 40),
}
"""By name: the orbitals, U, J, the level, the bath and beta."""


def noise(Delta, rng):
    size = np.abs(Delta).max()
    drift = rng.normal() * DRIFT * Delta**2 / size
    return drift + SCATTER * size * (rng.normal(size=Delta.shape) + 1j * rng.normal(size=Delta.shape)) / np.sqrt(2)


def timed(orbitals, U, J, level, baths, beta):
    problem = Impurity(dict.fromkeys(baths, level), baths, Interaction.kanamori(orbitals, U, J), temperature=1 / beta)
    start = time.process_time()
    return solve(problem, Options(spectra=True)), time.process_time() - start


def row(name, orbitals, U, J, level, bath, beta):
    rng = np.random.default_rng(0)
    w = (2 * np.arange(300) + 1) * np.pi / beta
    Delta = bath(1j * w)
    blocks = [str(block) for block in range(2 * orbitals)]
    clean, clean_seconds = timed(orbitals, U, J, level, {block: Matsubara(w, Delta) for block in blocks}, beta)
    noisy, seconds = timed(orbitals, U, J, level, {b: Matsubara(w, Delta + noise(Delta, rng)) for b in blocks}, beta)

    error = max(np.abs(noisy.G(1j * w)[block] / clean.G(1j * w)[block] - 1).max() for block in blocks)
    x = np.linspace(-4, 4, 800)
    z = x + 0.03j * np.abs(x)
    G, expected, band = noisy.G(z)["0"], clean.G(z)["0"], noisy.G_error(z)["0"]
    has_weight = expected.imag < 0.02 * expected.imag.min()
    covered = np.mean((np.abs((G - expected).imag) < band)[has_weight])
    width = np.median((band / np.abs(G))[has_weight])
    return (
        f"| {name} | {clean_seconds:.1f}, {seconds:.1f} | {error:.1%} | {noisy.error_estimate:.1%} "
        f"| {covered:.0%} | {width:.0%} |"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", VCAWarning)
    header("case", "s: clean, noisy", "G differs by", "estimate", "spectrum inside the band", "band's width")
    for name, case in CASES.items():
        print(row(name, *case), flush=True)
