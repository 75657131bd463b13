"""DMFT for the half-filled attractive Hubbard model: from BCS pairs to a condensate of local ones."""

import matplotlib.pyplot as plt
import numpy as np
from common import command_line, save
from pairing import AttractiveHubbard
from scipy.optimize import brentq

from triqs_vca.compat import mpi

arguments = command_line(__doc__).parse_args()
couplings = np.array([6.0] if arguments.quick else [0.6, 0.8, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 4.0])


def mean_field(U):
    """Return the solution of BCS's gap equation, which is U times its order parameter."""
    angles = np.pi * (np.arange(4000) + 0.5) / 4000
    return brentq(lambda gap: U * np.mean(np.sin(angles) ** 2 / np.hypot(np.cos(angles), gap)) - 1, 1e-3, U)


rows = []
for U in couplings:
    loop = AttractiveHubbard(U, 0.0, beta=40 / mean_field(U), seed=0.7 * mean_field(U))
    loop.iterate(1e-4)
    rows.append((loop.order_parameter, loop.gap, loop.S.solution.double_occupancy[0]))
    mpi.report("|U| = {:.2f}: order parameter {:.4f}, gap {:.4f}, double occupancy {:.4f}".format(U, *rows[-1]))
order, gaps, double = np.transpose(rows)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
fine = np.linspace(0.3, couplings[-1], 100)
bcs = np.array([mean_field(U) for U in fine])
for axes, ours, theirs, label in (
    (left, order, bcs / fine, r"$|\langle d_\uparrow d_\downarrow \rangle|$"),
    (middle, gaps, bcs, "spectral gap / $D$"),
    (right, double, 0.25 + (bcs / fine) ** 2, r"$\langle n_\uparrow n_\downarrow \rangle$"),
):
    axes.plot(couplings, ours, "o-", markersize=4, label="DMFT")
    axes.plot(fine, theirs, "--", label="mean field")
    axes.set(xlabel="$|U| / D$", ylabel=label)
left.legend()
save(figure, arguments.out, "bcs_to_bec")
