"""The magnetic susceptibility of a Ce ion in a metal, from Curie's law through its crystal field (energies in eV).

One electron has the six states of j = 5/2, which a cubic field splits into the doublet Gamma_7 and the quartet Gamma_8.
Well above that splitting, T chi is <J_z^2> = 35/12. Below it the doublet's 25/36 is left, with van Vleck's constant on
top. The line is the free ion; the metal screens a part of the moment, and moves the splitting.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import command_line, frequencies, save

from triqs_vca import VCASolver
from triqs_vca.bath import Semicircle
from triqs_vca.compat import mpi, n

U, LEVEL, SPLITTING = 6.0, -2.0, 0.03
BATH = Semicircle(V2=0.06, D=3.0)
KELVIN = 11604.5

arguments = command_line(__doc__).parse_args()

m = np.arange(-2.5, 3)
doublet = np.array([[1, 0, 0, 0, -(5**0.5), 0], [0, -(5**0.5), 0, 0, 0, 1]]) / 6**0.5
levels = (LEVEL + SPLITTING) * np.eye(6) - SPLITTING * doublet.T @ doublet
h_int = sum(U * n("f", a) * n("f", b) for a in range(6) for b in range(a))
J_z = sum(m[a] * n("f", a) for a in range(6))


def susceptibility(T):
    """Return the static chi of J_z."""
    S = VCASolver(1 / T, [("f", 6)], n_iw=int(10 / T))
    iw = frequencies(S.G0_iw)
    S.G0_iw["f"].data[:] = np.linalg.inv((iw[:, None, None] - BATH(iw)) * np.eye(6) - levels)
    S.solve(h_int=h_int, thermal=True, measure_O_tau=(J_z, J_z), effort=0.5 if arguments.quick else 1, verbosity=0)
    chi = S.solution.chi(np.zeros(1))[0].real
    mpi.report(f"T = {KELVIN * T:.0f} K: T chi = {T * chi:.3f}, estimated error of G {S.solution.error_estimate:.1%}")
    return chi


def free_ion(T):
    """Return chi = sum |<a|J_z|b>|^2 (p_b - p_a) / (E_a - E_b), in which equal energies give p_a / T."""
    energies, states = np.linalg.eigh(levels)
    p = np.exp(-(energies - energies[0]) / T)
    p /= p.sum()
    distances = energies[:, None] - energies
    kernel = np.divide(p - p[:, None], distances, out=np.tile(p / T, (6, 1)), where=np.abs(distances) > 1e-9)
    return np.sum((states.T * m @ states) ** 2 * kernel)


temperatures = np.array([0.015, 0.1]) if arguments.quick else np.geomspace(0.003, 0.15, 7)
chi = np.array([susceptibility(T) for T in temperatures])

figure, axes = plt.subplots(figsize=(5.5, 4), layout="constrained")
smooth = np.geomspace(0.001, 0.2, 100)
axes.semilogx(KELVIN * smooth, [T * free_ion(T) for T in smooth], color="0.6", label="free ion")
axes.semilogx(KELVIN * temperatures, temperatures * chi, "o", label="in the metal")
for moment in (35 / 12, 25 / 36):
    axes.axhline(moment, color="0.8", linestyle="--")
axes.set(xlabel="T (K)", ylabel=r"$T \chi(J_z)$", ylim=(0, 3.1))
axes.legend()
save(figure, arguments.out, "cerium")
