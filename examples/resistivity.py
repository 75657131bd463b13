"""The resistivity of the doped Hubbard model, from T^2 to the bad metal, and its optical conductivity.

DMFT on the real axis, for the Bethe lattice with D = 1 at a fixed filling. The unit of the conductivity is
2 pi Phi(0) / D. Its inverse is the Mott-Ioffe-Regel limit, where the free path is about a lattice spacing.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import bethe_green, command_line, save
from scipy.integrate import trapezoid
from scipy.optimize import brentq
from scipy.special import expit

from triqs_vca.bath import Density
from triqs_vca.compat import mpi
from triqs_vca.impurity import Impurity, Options, solve
from triqs_vca.transport import optical_conductivity, resistivity

U = 3.0
FILLING = 0.8
MIXING = 0.7

arguments = command_line(__doc__).parse_args()
TOLERANCE = 0.05 if arguments.quick else 0.005
half = np.unique(np.r_[np.geomspace(1e-4, 0.2, 80), np.linspace(0.2, 7, 400)])
w = np.r_[-half[::-1], half]
z = w + 1e-12j
energies = -np.cos(np.linspace(0, np.pi, 201))
Phi = (energies, (1 - energies**2) ** 1.5 / (2 * np.pi))


def lattice_spectrum(mu, Sigma):
    return -bethe_green(z + mu, Sigma).imag.ravel() / np.pi


def chemical_potential(Sigma, T):
    return brentq(lambda mu: 2 * trapezoid(lattice_spectrum(mu, Sigma) * expit(-w / T), w) - FILLING, -3, 3)


def dmft(T, Sigma, iterations=20):
    """Iterate from the self-energy on the mesh w, until the spectrum is settled; return the solution and mu."""
    solution = None
    for _ in range(iterations):
        mu = chemical_potential(Sigma, T)
        A = lattice_spectrum(mu, Sigma)
        problem = Impurity.anderson(U, -mu, Density(w, A / 4), temperature=T)
        solution = solve(problem, Options(spectra=True), previous=solution)
        new_Sigma = solution.Sigma(z)["up"]
        if trapezoid(np.abs(lattice_spectrum(mu, new_Sigma) - A), w) < TOLERANCE:
            return solution, mu
        Sigma = MIXING * new_Sigma + (1 - MIXING) * Sigma
    mpi.report(f"T = {T:.3g}: the loop has not converged")
    return solution, mu


figure, (linear, logarithmic, optical) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
temperatures = np.array([0.12] if arguments.quick else [0.12, 0.09, 0.06, 0.04, 0.02, 0.01, 0.005, 0.0025])
omega = np.geomspace(1e-3, 6, 15 if arguments.quick else 80)
# The start is the isolated atom's self-energy, with some damping.
n = FILLING / 2
Sigma = (U * n + U**2 * n * (1 - n) / (z - U * (1 - n) + 0.5j))[:, None, None]
rho = np.zeros(len(temperatures))
for index, T in enumerate(temperatures):
    solution, mu = dmft(T, Sigma)
    Sigma = solution.Sigma(z)["up"]
    rho[index] = resistivity(solution, Phi, mu=mu)
    mpi.report(f"T = {T:.3g}: rho = {rho[index]:.4g}, rho / T^2 = {rho[index] / T**2:.3g}")
    if index in (0, 2, 4, 5):
        sigma = optical_conductivity(solution, Phi, omega, mu=mu)
        optical.loglog(omega, sigma, label=f"T = {T:g} D")

linear.plot(temperatures, rho, "o-")
linear.axhline(1, color="grey", linewidth=0.5)
linear.set(xlabel="T / D", ylabel=r"$\rho / \rho_{\rm MIR}$", xlim=(0, None), ylim=(0, None))
logarithmic.loglog(temperatures, rho, "o-")
logarithmic.loglog(temperatures[-5:], rho[-1] * (temperatures[-5:] / temperatures[-1]) ** 2, "k:", label="$T^2$")
logarithmic.set(xlabel="T / D", ylabel=r"$\rho / \rho_{\rm MIR}$")
logarithmic.legend()
optical.set(xlabel=r"$\omega / D$", ylabel=r"$\sigma(\omega)\,\rho_{\rm MIR}$", ylim=(1e-3, None))
optical.legend()
save(figure, arguments.out, "resistivity")
