"""The Mott transition of the half-filled Bethe lattice in the plane of U and T, with D = 1.

At each temperature the solutions form one curve, along which -Im G at the first frequency falls from the metal's value
to the insulator's. That number is held fixed here and U is solved for, which follows the curve through its unstable
part. Where U runs backwards two phases coexist, and the turning points are the borders of that region.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from common import bethe_green, command_line, fixed_point, frequencies, half_filled_bethe, save
from scipy.interpolate import CubicSpline

from triqs_vca import VCASolver, VCAWarning
from triqs_vca.compat import mpi

warnings.simplefilter("ignore", VCAWarning)  # Anderson's mixing tries inputs on its way that are not quite causal.
arguments = command_line(__doc__).parse_args()
temperatures = [0.02] if arguments.quick else [0.01, 0.014, 0.018, 0.021, 0.03, 0.05]
heights = [1.0, 0.8, 0.6] if arguments.quick else [1.4, 1.2, 1.05, 0.9, 0.75, 0.6, 0.45, 0.35, 0.27, 0.2, 0.14]


def curve(T):
    """Return rows of -Im G at the first frequency, U, and the double occupancy."""
    S = VCASolver(1 / T, [("up", 1), ("down", 1)], n_iw=int(8 / T))
    z = frequencies(S.G_iw)[S.n_iw :]
    x, rows = np.r_[2.2, np.log(1.2 * z.imag / (z.imag**2 + 0.25))], []
    for height in heights:

        def step(x, height=height):
            damping = half_filled_bethe(S, x[0], np.exp(x[1:]), thermal=True)
            found = -bethe_green(z[:1], -1j * damping[:1, None, None]).item().imag
            return np.r_[x[0] + 0.3 * np.log(found / height), np.log(damping)]

        x, converged = fixed_point(step, x, 5e-4, iterations=25)
        rows += [(height, x[0], S.solution.double_occupancy[0])] * converged
    return np.transpose(rows)


figure, (loops, plane) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
borders = []
for T in temperatures:
    height, U, double = curve(T)
    loops.plot(U, double, ".-", label=f"T = {T:g}")
    along = CubicSpline(-np.log(height), U)(np.linspace(-np.log(height[0]), -np.log(height[-1]), 400))
    backwards = np.maximum.accumulate(along) - along
    if backwards.max() > 2e-3:  # The noise of U from the tolerance above.
        borders.append((T, along[backwards.argmax()], along[backwards.argmax()] + backwards.max()))
        mpi.report("T = {:g}: metal and insulator coexist from U = {:.3f} to {:.3f}".format(*borders[-1]))
    else:
        mpi.report(f"T = {T:g}: no coexistence")
if len(borders) > 2:
    T, lower, upper = np.transpose(borders)
    # Near the end point the width goes as (Tc - T)^(3/2), as for any mean-field cusp.
    Tc = np.polyval(np.polyfit((upper - lower) ** (2 / 3), T, 1), 0)
    Uc = np.polyval(np.polyfit(T, lower, 1), Tc)  # Of the two borders, this is the straight one.
    mpi.report(f"critical end point: T = {Tc:.4f}, U = {Uc:.3f}")
    plane.fill_betweenx(np.r_[T, Tc], np.r_[lower, Uc], np.r_[upper, Uc], alpha=0.4, label="coexistence")
    plane.plot(lower, T, "k.", upper, T, "k.")
    plane.plot(Uc, Tc, "r*", markersize=11, label="critical end point")
    plane.text(2.22, 0.013, "metal")
    plane.text(2.5, 0.02, "insulator")
    plane.legend()
loops.set(xlabel="$U / D$", ylabel=r"$\langle n_\uparrow n_\downarrow \rangle$", xlim=(2.1, 2.7), ylim=(0.02, 0.07))
loops.legend()
plane.set(xlabel="$U / D$", ylabel="$T / D$", xlim=(2.2, 2.65), ylim=(0.008, 0.03))
save(figure, arguments.out, "phase_diagram")
