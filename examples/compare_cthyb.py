"""The paper's CT-QMC case, solved by triqs_vca and drawn over CT-HYB's result.

CT-HYB is run where it is installed; otherwise, and with --stored, its stored result is read.
"""

import time
from importlib.util import find_spec

import matplotlib.pyplot as plt
from common import REFERENCE, command_line, frequencies, save

import triqs_vca
from triqs_vca.compat import HDFArchive, SemiCircular, inverse, iOmega_n, mpi, n

U, BETA, N_IW = 0.8, 400, 2000


def run(Solver, cycles):
    """The same script for both solvers."""
    S = Solver(beta=BETA, gf_struct=[("up", 1), ("down", 1)], n_iw=N_IW, n_l=70)
    for _, g0 in S.G0_iw:
        g0 << inverse(iOmega_n + U / 2 - 0.1 * SemiCircular(2.0))
    start = time.process_time()
    S.solve(h_int=U * n("up", 0) * n("down", 0), n_cycles=cycles, length_cycle=100, measure_G_l=True)
    return S, time.process_time() - start


def cthyb_result(live, cycles):
    """Return CT-HYB's G, averaged over the spins, and its CPU time."""
    if not live:
        with HDFArchive(str(REFERENCE / "cthyb_siam_symmetric.h5"), "r") as archive:
            return archive["G_iw"]["up"], archive["cpu_seconds"]
    import triqs_cthyb

    S, seconds = run(triqs_cthyb.Solver, cycles)
    G = S.G_iw["up"].copy()
    G.set_from_legendre(0.5 * (S.G_l["up"] + S.G_l["down"]))
    return G, seconds


parser = command_line(__doc__)
parser.add_argument("--stored", action="store_true", help="read the stored result even if CT-HYB is installed")
parser.add_argument("--cycles", type=int, default=100_000, help="Monte Carlo cycles of a live run")
arguments = parser.parse_args()

S, seconds = run(triqs_vca.Solver, arguments.cycles)
live = find_spec("triqs_cthyb") is not None and not (arguments.stored or arguments.quick)
G_qmc, qmc_seconds = cthyb_result(live, arguments.cycles)
Sigma_qmc = inverse(S.G0_iw["up"]) - inverse(G_qmc)

shown = slice(N_IW, N_IW + 60)
w = frequencies(S.G_iw).imag[shown]
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for axis, symbol, ours, theirs in zip(axes, ("G", r"\Sigma"), (S.G_iw, S.Sigma_iw), (G_qmc, Sigma_qmc)):
    axis.plot(w, theirs.data[shown, 0, 0].imag, "o", markersize=4, label=rf"CT-HYB, $\beta$ = {BETA}")
    axis.plot(w, ours["up"].data[shown, 0, 0].imag, label="triqs_vca, T = 0")
    axis.set(xlabel=r"$\omega_n$", ylabel=rf"Im ${symbol}(i\omega_n)$")
axes[0].legend()
save(figure, arguments.out, "compare_cthyb")

difference = abs(S.G_iw["up"].data[shown, 0, 0].imag / G_qmc.data[shown, 0, 0].imag - 1)
mpi.report(
    f"CPU seconds: triqs_vca {seconds:.1f} (a first run also compiles), "
    f"{'live' if live else 'stored'} CT-HYB {qmc_seconds:.0f}"
)
mpi.report(
    f"Im G differs by {difference[0]:.1%} at the first frequency, "
    f"and by at most {difference[1:20].max():.1%} at the next 19"
)
