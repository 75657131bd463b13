"""Two-orbital Kanamori DMFT: Hund's coupling strengthens correlations at half filling."""

import matplotlib.pyplot as plt
import numpy as np
from common import bethe_dmft, command_line, kanamori, save

from triqs_vca import VCASolver
from triqs_vca.compat import mpi

arguments = command_line(__doc__).parse_args()

figure, (weight, pairs) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ratio, highest in ((0.0, 3.5), (0.1, 2.0), (0.25, 1.5)):
    rows = []
    for U in np.linspace(0.25, highest, 6)[: 1 if arguments.quick else None]:
        S, mu = VCASolver(beta=200, gf_struct=[("up", 2), ("down", 2)]), (3 - 5 * ratio) * U / 2
        S.Sigma_iw << mu
        converged = bethe_dmft(S, kanamori(2, U, ratio * U), mu, iterations=30, tolerance=1e-3)
        rows.append((U, S.solution.Z["up"][0], S.solution.double_occupancy[0]))
        mpi.report(
            "J/U = {}: U = {:.2f}, Z = {:.3f}, double occupancy {:.3f}".format(ratio, *rows[-1])
            + " (not converged)" * (not converged)
        )
    Us, Z, double = np.transpose(rows)
    weight.plot(Us, Z, "o-", label=f"J/U = {ratio:g}")
    pairs.plot(Us, double, "o-")

weight.set(xlabel="$U / D$", ylabel="$Z$", ylim=(0, 1))
pairs.set(xlabel="$U / D$", ylabel=r"$\langle n_\uparrow n_\downarrow \rangle$")
weight.legend()
save(figure, arguments.out, "hund_coupling")
