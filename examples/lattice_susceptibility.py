"""The spin susceptibility of the square lattice in DMFT: chi(q) when doped, and 1/chi down to the Neel temperature."""

import matplotlib.pyplot as plt
import numpy as np
from common import command_line, save
from square_lattice import SquareLattice

from triqs_vca.compat import mpi
from triqs_vca.two_particle import measure

arguments = command_line(__doc__).parse_args()


def susceptibility(U, mu, beta, n_k):
    """Converge DMFT, and return the occupation and chi as a function of the two indices of q."""
    lattice = SquareLattice(U, mu, beta, n_k)
    problem, solution = lattice.dmft(tolerance=1e-2 if arguments.quick else 1e-4)
    functions = measure(problem, solution, n_bath=3 if arguments.quick else None)
    mpi.report(f"U = {U:g}, T = {1 / beta:.3f}: {functions}")
    window = max(16, round(3 * beta))  # The frequencies must reach beyond U and the band.
    return 2 * solution.occupation["up"][0], lattice.susceptibility(solution, functions, window)


figure, (doped, half_filled) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")

n_k = 16 if arguments.quick else 128
steps, edge = np.arange(n_k // 2), np.full(n_k // 2, n_k // 2)
path = np.r_[steps, edge, edge - steps, 0], np.r_[0 * steps, steps, edge - steps, 0]
for beta in [2.5] if arguments.quick else [2.5, 5, 10, 20]:
    occupation, chi = susceptibility(8.0, -2.5, beta, n_k)
    doped.plot(chi(*path), label=f"T = {1 / beta:g} t, n = {occupation:.3f}")
doped.set_xticks(n_k // 2 * np.arange(4), ["(0, 0)", r"($\pi$, 0)", r"($\pi$, $\pi$)", "(0, 0)"])
doped.set(xlabel="$q$", ylabel=r"$t\,\chi(q)$", title="U = 8 t, doped")
doped.legend()

n_k, T = 32, np.array([0.3, 0.25] if arguments.quick else [0.6, 0.5, 0.4, 0.35, 0.3, 0.27, 0.25, 0.24])
inverse = np.array([1 / susceptibility(4.0, 0.0, 1 / t, n_k)[1](n_k // 2, n_k // 2) for t in T])
T_N = np.polyfit(inverse[-2:], T[-2:], 1)[1]
mpi.report(f"At U = 4 t and half filling, 1/chi(pi, pi) vanishes at T = {T_N:.3f} t")
half_filled.plot(T, inverse, "o-")
half_filled.plot([T_N, T[-1]], [0, inverse[-1]], "C0:", label=f"$T_N$ = {T_N:.3f} t")
half_filled.set(xlabel="$T / t$", ylabel=r"$1 / t\,\chi(\pi, \pi)$", title="U = 4 t, half filled", ylim=0)
half_filled.legend()
save(figure, arguments.out, "lattice_susceptibility")
