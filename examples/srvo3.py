"""DMFT for one electron in the three t2g bands of a tight-binding model of SrVO3 (energies in eV).

The loop runs on the Matsubara axis. One last solve gives the spectrum, with the three multiplets of two electrons in
the upper Hubbard band, and A(k, w).
"""

import matplotlib.pyplot as plt
import numpy as np
from common import command_line, frequencies, kanamori, save
from scipy.optimize import brentq

from triqs_vca import VCASolver
from triqs_vca.bath import Density
from triqs_vca.compat import mpi

U, J, BETA = 4.0, 0.65, 40
T_PLANE, T_DIAGONAL, T_AXIS = 0.28, 0.09, 0.03  # Typical hoppings, which give the bandwidth of 2.4 eV.

arguments = command_line(__doc__).parse_args()


def dispersion(x, y, z):
    """Return the xy band, given the cosines of the momentum."""
    return -2 * T_PLANE * (x + y) - 4 * T_DIAGONAL * x * y - 2 * T_AXIS * z


# The three bands differ by a rotation of the cube, so they have one density of states.
cosines = np.meshgrid(*[np.cos(np.pi * (np.arange(count) + 0.5) / count) for count in (200, 200, 12)])
counts, edges = np.histogram(dispersion(*cosines), 100, density=True)
nodes = np.r_[1.5 * edges[0] - edges[1] / 2, (edges[1:] + edges[:-1]) / 2, 1.5 * edges[-1] - edges[-2] / 2]
band = Density(nodes, np.r_[0, counts, 0][:, None, None])

S = VCASolver(BETA, [("up", 3), ("down", 3)], n_iw=500, w_min=-3.5, w_max=7, n_w=1000)
iw, G_loc = frequencies(S.G_iw), S.G_iw["up"].copy()


def excess_electrons(mu, Sigma):
    G_loc.data[:] = band(iw + mu - Sigma) * np.eye(3)
    return 2 * G_loc.total_density().real - 1


keywords = {"h_int": kanamori(3, U, J), "n_bath": 2 if arguments.quick else None, "verbosity": 0}
Sigma = np.full(len(iw), (5 * U - 10 * J) / 6)  # Hartree
for _ in range(25):
    mu = brentq(excess_electrons, -3, 5, args=(Sigma,))
    excess_electrons(mu, Sigma)
    for _, g0 in S.G0_iw:
        g0.data[:] = np.eye(3) / (1 / G_loc.data[:, 0, 0] + Sigma)[:, None, None]
    S.solve(**keywords)
    Sigma, solution = S.Sigma_iw["up"].data[:, 0, 0], S.solution
    mpi.report(f"mu = {mu:.3f}, electrons {6 * solution.occupation['up'][0]:.3f}, Z = {solution.Z['up'][0]:.3f}")
    if abs(6 * solution.occupation["up"][0] - 1) < 0.005:
        break

S.solve(**keywords, spectra=True)
w, Sigma_w = frequencies(S.Sigma_w).real, S.Sigma_w["up"].data[:, 0, 0]
A = -band(w + mu + 1e-3j - Sigma_w)[:, 0, 0].imag / np.pi
error = S.G_w_error["up"].data[:, 0, 0].real / np.pi  # In a converged loop the impurity's G is the lattice's.
bare = -band(w + brentq(excess_electrons, -3, 5, args=(0 * Sigma,)) + 1e-3j)[:, 0, 0].imag / np.pi

corners = {"R": (1, 1, 1), "Γ": (0, 0, 0), "X": (1, 0, 0), "M": (1, 1, 0), "Γ ": (0, 0, 0)}
ticks = np.r_[0, np.cumsum(np.linalg.norm(np.diff(list(corners.values()), axis=0), axis=1))]
path = np.linspace(0, ticks[-1], 400)
k = np.array([np.cos(np.pi * np.interp(path, ticks, axis)) for axis in np.transpose(list(corners.values()))])
bands = np.array([dispersion(*np.roll(k, shift, axis=0)) for shift in range(3)])
A_k = -(1 / ((w + mu + 0.02j - Sigma_w)[:, None, None] - bands)).sum(axis=1).imag / np.pi

figure, (spectrum, resolved) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
spectrum.plot(w, bare, "--", color="0.6", label="U = 0")
spectrum.fill_between(w, np.maximum(A - error, 0), A + error, alpha=0.25, label="G_w_error")
spectrum.plot(w, A, label=f"U = {U}, J = {J}")
spectrum.set(xlabel=r"$\omega$ (eV)", ylabel=r"$A(\omega)$ (1/eV)", xlim=(w[0], w[-1]), ylim=(0, None))
spectrum.legend()
picture = resolved.pcolormesh(path, w, A_k, norm="log", vmin=0.03, vmax=5, cmap="magma")
resolved.set(ylabel=r"$\omega$ (eV)", xticks=ticks, xticklabels=list(corners))
figure.colorbar(picture, label=r"$A(k, \omega)$ (1/eV)")
save(figure, arguments.out, "srvo3")
