"""The paper's CT-QMC case: triqs_vca at CT-HYB's temperature and at T = 0, drawn over CT-HYB's result.

CT-HYB is run where it is installed; otherwise, and with --stored, its stored result is read.
"""

import time
from importlib.util import find_spec

import matplotlib.pyplot as plt
import numpy as np
from common import REFERENCE, command_line, frequencies, save

from triqs_vca.compat import HDFArchive, SemiCircular, inverse, iOmega_n, mpi, n
from triqs_vca.finished import compare, from_cthyb, read

U, BETA, N_IW, RUNS = 0.8, 400, 2000, 10
SHOWN = slice(N_IW, N_IW + 40)
STORED = REFERENCE / "cthyb_siam_symmetric.h5"


def timed(function, *arguments, **keywords):
    start = time.process_time()
    return function(*arguments, **keywords), time.process_time() - start


def shown(G):
    return G.data[SHOWN, 0, 0]


def stored_cthyb():
    """Return the calculation, Im G, its standard error, and the CPU time. The file has no interaction."""
    (calculation,) = read(STORED, U=U)
    with HDFArchive(str(STORED), "r") as archive:
        G, error = archive["G_iw"]["up"], archive["G_iw_error"]["up"]
        return calculation, shown(G).imag, abs(shown(error)), archive["cpu_seconds"]


def live_cthyb(cycles):
    """Return the same from independent runs, averaged over the spins. The calculation is the last run's solver."""
    import triqs_cthyb

    S = triqs_cthyb.Solver(beta=BETA, gf_struct=[("up", 1), ("down", 1)], n_iw=N_IW, n_l=70)
    for _, g0 in S.G0_iw:
        g0 << inverse(iOmega_n + U / 2 - 0.1 * SemiCircular(2.0))
    h_int = U * n("up", 0) * n("down", 0)
    settings = {"h_int": h_int, "n_cycles": cycles // RUNS, "length_cycle": 100, "measure_G_l": True}
    samples, total = [], 0.0
    for run in range(RUNS):
        # Neighbouring seeds can give CT-HYB the same random numbers.
        _, seconds = timed(S.solve, random_seed=1000 * (1 + run + RUNS * mpi.rank), **settings)
        S.G_iw["up"].set_from_legendre(0.5 * (S.G_l["up"] + S.G_l["down"]))
        samples.append(shown(S.G_iw["up"]).imag.copy())
        total += seconds * mpi.size
    return S, np.mean(samples, axis=0), np.std(samples, axis=0, ddof=1) / np.sqrt(RUNS), total


parser = command_line(__doc__)
parser.add_argument("--stored", action="store_true", help="read the stored result even if CT-HYB is installed")
parser.add_argument("--cycles", type=int, default=100_000, help="Monte Carlo cycles of a live run")
arguments = parser.parse_args()

live = find_spec("triqs_cthyb") is not None and not (arguments.stored or arguments.quick)
cthyb, qmc, error, qmc_seconds = live_cthyb(arguments.cycles) if live else stored_cthyb()

real_axis = from_cthyb(cthyb, thermal=False, spectra=True, verbosity=0)  # It also loads the code, and is not timed.
ours = {"T = 1/beta": timed(from_cthyb, cthyb), "T = 0": timed(from_cthyb, cthyb, thermal=False)}
warm, _ = ours["T = 1/beta"]
mpi.report(f"\n{'The last of the runs' if live else 'The stored result'}:\n{compare(cthyb, warm)}")
mpi.report(f"\n{'live' if live else 'stored'} CT-HYB: {qmc_seconds:.0f} CPU seconds")

figure, (green, difference, spectrum) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
w = frequencies(real_axis.G_iw).imag[SHOWN]
green.errorbar(w, qmc, error, fmt="ko", markersize=3, label=f"CT-HYB, beta = {BETA}")
difference.axhspan(-2, 2, color="0.9")
for (name, (S, seconds)), style in zip(ours.items(), ("C0-", "C1--")):
    G = shown(S.G_iw["up"]).imag
    bars = (G - qmc) / error
    green.plot(w, G, style, label=f"triqs_vca, {name}")
    difference.plot(w, bars, style, marker=".")
    mpi.report(
        f"triqs_vca at {name}: {seconds:.2f} CPU seconds; Im G differs by {abs(bars[0]):.1f} error bars at the first "
        f"frequency, and by at most {abs(bars[1:]).max():.1f} at the next {len(bars) - 1}"
    )
spectrum.plot(frequencies(real_axis.G_w).real, -real_axis.G_w["up"].data[:, 0, 0].imag / np.pi, "C1")
green.set(xlabel=r"$\omega_n$", ylabel=r"Im $G(i\omega_n)$")
green.legend()
difference.set(xlabel=r"$\omega_n$", ylabel="difference, in CT-HYB's error bars")
spectrum.set(xlabel=r"$\omega$", ylabel=r"$A(\omega)$ at T = 0", xlim=(-1.2, 1.2), ylim=(0, None))
save(figure, arguments.out, "compare_cthyb")
