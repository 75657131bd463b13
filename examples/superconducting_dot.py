"""A quantum dot on BCS leads: the 0-pi transition of its current, its in-gap level, and its spectrum."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from common import command_line, save
from pairing import current, dot, in_gap_levels

from triqs_vca import VCAWarning
from triqs_vca.compat import mpi
from triqs_vca.impurity import Options, scan, solve

warnings.filterwarnings("ignore", ".*close to a change of the ground state", VCAWarning)  # The scans cross it.
arguments = command_line(__doc__).parse_args()
U, gap = 0.5, 0.02
figure, (currents, levels, spectrum) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")

phases = np.pi * (np.array([0.25, 0.5]) if arguments.quick else np.linspace(0, 0.99, 21))
for Gamma in [0.08] if arguments.quick else [0.06, 0.08, 0.11]:
    solutions = scan([dot(U, -U / 2, Gamma, gap, phi) for phi in phases], progress=False)
    J = np.array([current(solution, Gamma, gap, phi) for solution, phi in zip(solutions, phases)])
    currents.plot(phases / np.pi, J / gap, "o-", markersize=3, label=rf"$\Gamma$ = {Gamma}")
currents.set(xlabel=r"$\phi / \pi$", ylabel=r"current in $e\,\Delta / \hbar$")

for Gamma in [0.06] if arguments.quick else [0.03, 0.06]:
    T_K = np.sqrt(U * Gamma / 2) * np.exp(-np.pi * U / (8 * Gamma))
    ratios = np.array([5.0]) if arguments.quick else np.geomspace(0.05, 30, 12)
    solutions = scan([dot(U, -U / 2, Gamma, ratio * T_K) for ratio in ratios], progress=False)
    # The anomalous G is positive at low frequency in the doublet phase, whose level is drawn below zero.
    signs = [-np.sign(s.G_an(1e-3j * ratio * T_K)["up_down"].real.item()) for s, ratio in zip(solutions, ratios)]
    E = [sign * in_gap_levels(s, ratio * T_K)[0][0] for sign, s, ratio in zip(signs, solutions, ratios)]
    levels.semilogx(ratios, E, "o-", markersize=3, label=rf"$U / \Gamma$ = {U / Gamma:.3g}")
    mpi.report(f"Gamma = {Gamma}: the level crosses zero at gap / T_K = {np.interp(0, -np.array(E), ratios):.2f}")
levels.set(xlabel=r"$\Delta / T_K$", ylabel=r"$(E_{\rm doublet} - E_{\rm singlet}) / \Delta$")

x = np.linspace(-4, 4, 1601)
for Gamma, label in [] if arguments.quick else [(0.05, "doublet"), (0.15, "singlet")]:
    G = solve(dot(U, -U / 2, Gamma, gap), Options(spectra=True)).G(gap * (x + 0.005j))["up"].ravel()
    spectrum.plot(x, -Gamma * G.imag, label=rf"$\Gamma$ = {Gamma}, {label}")
    spectrum.legend()
spectrum.set(xlabel=r"$\omega / \Delta$", ylabel=r"$\pi \Gamma A(\omega)$", ylim=(0, 2))

for axes in (currents, levels):
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.legend()
save(figure, arguments.out, "superconducting_dot")
