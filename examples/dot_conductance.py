"""A dot's conductance and thermopower against its gate: cooling turns the Coulomb valley into a Kondo plateau."""

import matplotlib.pyplot as plt
import numpy as np
from common import command_line, save

from triqs_vca.bath import Semicircle
from triqs_vca.impurity import Impurity, Options, scan
from triqs_vca.transport import linear_response

U = 10.0
LEADS = Semicircle(V2=25, D=50)  # Both leads together have Gamma = 1.

arguments = command_line(__doc__).parse_args()


def responses(gates, temperatures):
    """Return the linear response at each pair of a gate eps_f + U/2 and a temperature."""
    points = [Impurity.anderson(U, gate - U / 2, LEADS, temperature=T) for gate, T in np.broadcast(gates, temperatures)]
    return [linear_response(solution) for solution in scan(points, Options(spectra=True), progress=False)]


figure, (conductance, thermopower, cooling) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
gates = np.array([0.0, 7.0]) if arguments.quick else np.linspace(0, 10, 11)
for T in [0.003] if arguments.quick else [0.003, 0.1, 1.0]:
    found = responses(gates, T)
    G = np.array([response.conductance for response in found])
    S = np.array([response.thermopower for response in found])
    # Particle-hole symmetry gives the negative gates.
    both_signs = np.r_[-gates[:0:-1], gates]
    conductance.plot(both_signs, np.r_[G[:0:-1], G], "o-", markersize=3, label=rf"T = {T:g} $\Gamma$")
    thermopower.plot(both_signs, np.r_[-S[:0:-1], S], "o-", markersize=3)
conductance.set(xlabel=r"$(\epsilon_f + U/2) / \Gamma$", ylabel="conductance in $e^2/h$")
conductance.legend(fontsize="small", loc="lower center")
thermopower.set(xlabel=r"$(\epsilon_f + U/2) / \Gamma$", ylabel="thermopower in $k_B/|e|$")

temperatures = np.geomspace(0.001, 2, 11)
for gate in [] if arguments.quick else [0, 3]:
    found = responses(gate, temperatures)
    values = [response.conductance for response in found]
    errors = [response.conductance_error for response in found]
    cooling.errorbar(temperatures, values, errors, fmt="o-", markersize=3, label=rf"gate {gate} $\Gamma$")
    cooling.legend()
cooling.set(xlabel=r"$T / \Gamma$", ylabel="conductance in $e^2/h$", xscale="log")
save(figure, arguments.out, "dot_conductance")
