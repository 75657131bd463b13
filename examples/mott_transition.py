"""DMFT for the half-filled Bethe lattice, up through the Mott transition and back down."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from common import bethe_dmft, bethe_green, command_line, save

from triqs_vca import VCASolver, VCAWarning
from triqs_vca.compat import inverse, iOmega_n, mpi, n

MIXING = 0.6  # Without it, the edges of the Hubbard bands swing from one iteration to the next.

warnings.filterwarnings("ignore", "The Kondo scale", VCAWarning)  # On its way to zero it passes below the mesh.
warnings.filterwarnings("ignore", "The spectrum", VCAWarning)  # G has a zero in the forming gap: no relative accuracy.
arguments = command_line(__doc__).parse_args()
couplings = [1.0, 3.2] if arguments.quick else [0.5, 1.0, 1.5, 2.0, *np.arange(2.2, 3.01, 0.1).round(1), 3.2]
half = np.unique(np.r_[np.geomspace(1e-5, 0.2, 120), np.linspace(0.2, 4, 400)])
w = np.r_[-half[::-1], half]


def spectrum(h_int, U, Z):
    """Return A(w) and its error from a loop on the real axis, since Matsubara data would blur the Hubbard bands.

    It starts from those bands and a resonance of weight Z.
    """
    S, free = VCASolver(100, [("up", 1), ("down", 1)], delta_interface=True), np.zeros((1, 1, 1))
    bands = sum(bethe_green(w + centre + 1e-12j, free, D=1.1) for centre in (-U / 2, U / 2)) / 2
    G = (1 - Z) * bands + (bethe_green(w / Z + 1e-12j, free) if Z else 0)
    for _ in range(1 if arguments.quick else 15):
        S.Delta_w = w, {"up": G / 4, "down": G / 4}
        S.solve(h_int, 0 * h_int, verbosity=0)
        change = bethe_green(w + 1e-12j, S.solution.Sigma(w + 1e-12j)["up"]) - G
        G += MIXING * change
        if (moved := np.abs(change.imag).ravel() @ np.gradient(w) / np.pi) < 0.005:
            break
    mpi.report(f"The last iteration on the real axis moved {moved:.1%} of the spectral weight.")
    return -G.imag.ravel() / np.pi, S.solution.G_error(w + 1e-12j)["up"].real.ravel() / np.pi


figure, (spectra, weight, pairs) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained", width_ratios=[2, 1, 1])
for label, sweep, style in (("rising U", couplings, "o-"), ("falling U", couplings[::-1], "x--")):
    S = VCASolver(beta=1000, gf_struct=[("up", 1), ("down", 1)], n_iw=3000, w_max=4.0)
    S.Sigma_iw << (label == "falling U") * sweep[0] ** 2 / 4 * inverse(iOmega_n)
    rows = []
    for U in sweep:
        h_int = U * (n("up", 0) - 0.5) * (n("down", 0) - 0.5)  # In this form half filling is at mu = 0.
        converged = bethe_dmft(S, h_int, 0.0, iterations=4 if arguments.quick else 60, tolerance=1e-3)
        rows.append((U, S.solution.Z["up"][0], S.solution.double_occupancy[0]))
        mpi.report(
            "{}: U = {:.2f}, Z = {:.4f}, double occupancy {:.4f}".format(label, *rows[-1])
            + " (not converged)" * (not converged)
        )
        if (label, U) in (("rising U", 1.0), ("rising U", 2.0), ("rising U", 2.6), ("falling U", 3.2)):
            A, error = spectrum(h_int, *rows[-1][:2])
            spectra.plot(w, A, label=f"U = {U:g}")
            spectra.fill_between(w, np.maximum(A - error, 0), A + error, alpha=0.25)
    Us, Z, double = np.transpose(rows)
    weight.plot(Us, Z, style, markersize=4, label=label)
    pairs.plot(Us, double, style, markersize=4, label=label)
    mpi.report(
        f"{label}: the last metal is at U = {max(Us[Z > 0], default=np.nan):.2f}, "
        f"the first insulator at U = {min(Us[Z == 0], default=np.nan):.2f}"
    )

spectra.set(xlabel=r"$\omega / D$", ylabel=r"$D\,A(\omega)$", xlim=(-3, 3))
weight.set(xlabel="$U / D$", ylabel="$Z$")
pairs.set(xlabel="$U / D$", ylabel=r"$\langle n_\uparrow n_\downarrow \rangle$")
spectra.legend()
weight.legend()
save(figure, arguments.out, "mott_transition")
