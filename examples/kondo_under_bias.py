"""A bias splits the Kondo peak of a quantum dot: its spectrum, its distribution, and dI/dV without and with a field."""

import matplotlib.pyplot as plt
import numpy as np
from common import command_line, save

from triqs_vca.bath import Semicircle
from triqs_vca.compat import mpi
from triqs_vca.transport import Lead, steady_state_scan

U = 6.0
T = 0.05
BAND = Semicircle(V2=5, D=20)  # Two such leads have Gamma = 1.

arguments = command_line(__doc__).parse_args()


def sweep(biases, B):
    """Return the steady state of the half-filled dot at each bias."""
    leads = [[Lead(BAND, mu=V / 2, temperature=T), Lead(BAND, mu=-V / 2, temperature=T)] for V in biases]
    return steady_state_scan([{"U": U, "eps_f": -U / 2, "leads": pair, "B": B} for pair in leads])


figure, (spectrum, distribution, slope) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
biases = np.array(
    [2.0, 3.0] if arguments.quick else [0, 0.1, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10]
)
w = np.linspace(-6, 6, 1201)
for B in [0.0] if arguments.quick else [0.0, 1.0]:
    states = sweep(biases, B)
    current = np.array([state.current[0] for state in states])
    error = np.array([state.current_error[0] for state in states])
    mpi.report(f"B = {B}: the currents' estimated errors are at most {np.max(error[1:] / current[1:]):.1%}")
    dI_dV = np.diff(current) / np.diff(biases)
    slope.plot((biases[1:] + biases[:-1]) / 2, dI_dV, "o-", markersize=3, label=rf"B = {B:g} $\Gamma$")
    for V, state in zip(biases, states):
        if not B and V in (0, 0.5, 1, 2, 3):
            A = state.spectrum(w)["up"]
            spectrum.plot(w, np.pi * A, label=rf"V = {V:g} $\Gamma$")
            distribution.plot(w, state.distribution(w)["up"])

spectrum.set(xlabel=r"$\omega / \Gamma$", ylabel=r"$\pi \Gamma A(\omega)$")
spectrum.legend()
distribution.set(xlabel=r"$\omega / \Gamma$", ylabel="distribution on the dot", xlim=(-4, 4))
slope.set(xlabel=r"$V / \Gamma$", ylabel="dI/dV in $e^2/h$", ylim=(0, 2))
slope.legend()
save(figure, arguments.out, "kondo_under_bias")
