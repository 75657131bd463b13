"""DMFT for the half-filled Hubbard-Holstein model on the Bethe lattice, from the metal to the bipolaronic insulator.

The phonon lowers the repulsion by 2 g^2 / w. Once that exceeds U, the electrons pair, grow heavy, and stop.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from common import bethe_dmft, command_line, frequencies, save

from triqs_vca import VCASolver, VCAWarning
from triqs_vca.compat import mpi, n

U, PHONON, BETA = 0.5, 0.2, 200

warnings.filterwarnings("ignore", "The spectrum", VCAWarning)  # G has a zero in the gap: no relative accuracy.
arguments = command_line(__doc__).parse_args()
attractions = [0.3, 1.6] if arguments.quick else np.arange(0, 1.61, 0.1).round(1)

figure, (spectra, weight, pairs) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained", width_ratios=[2, 1, 1])
S = VCASolver(BETA, [("up", 1), ("down", 1)], w_max=2.5, idelta=0.005)
v = frequencies(S.D0_iw["up", "up"]).imag
h_int = U * n("up", 0) * n("down", 0)
rows = []
for attraction in attractions:  # That is 2 g^2 / w.
    for _, block in S.D0_iw:
        block.data[:, 0, 0] = -attraction * PHONON**2 / (v**2 + PHONON**2)
    mu = U / 2 - attraction  # Half filling.
    for _, Sigma in S.Sigma_iw:
        Sigma.data.real = mu
    converged = bethe_dmft(S, h_int, mu, iterations=6 if arguments.quick else 60, tolerance=1e-3, thermal=True)
    rows.append((attraction, S.solution.Z["up"][0], S.solution.double_occupancy[0]))
    line = "2 g^2 / w = {:.1f}: Z = {:.4f}, double occupancy {:.4f}".format(*rows[-1])
    mpi.report(line + " (not converged)" * (not converged))
    if attraction in (0.3, 0.9, 1.6) and not arguments.quick:
        S.solve(h_int=h_int, thermal=True, spectra=True, verbosity=0)
        A = -S.G_w["up"].data[:, 0, 0].imag / np.pi
        spectra.plot(frequencies(S.G_w).real, A, label=rf"$2g^2/\omega_0$ = {attraction}")
        spectra.legend()

attraction, Z, double = np.transpose(rows)
weight.plot(attraction, Z, "o-", markersize=4)
pairs.plot(attraction, double, "o-", markersize=4)
spectra.set(xlabel=r"$\omega / D$", ylabel=r"$D\,A(\omega)$")
weight.set(xlabel=r"$2g^2 / \omega_0 D$", ylabel="$Z$")
pairs.set(xlabel=r"$2g^2 / \omega_0 D$", ylabel=r"$\langle n_\uparrow n_\downarrow \rangle$")
save(figure, arguments.out, "holstein")
