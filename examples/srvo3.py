"""DMFT for one electron in the three t2g bands of a tight-binding model of SrVO3 (energies in eV).

The loop runs on the Matsubara axis. One last solve gives the spectrum, with the three multiplets of two electrons in
the upper Hubbard band, and A(k, w).
"""

import matplotlib.pyplot as plt
import numpy as np
from common import command_line, frequencies, kanamori, save
from t2g_band import band, chemical_potential, converge, dispersion

from triqs_vca import VCASolver

U, J, BETA = 4.0, 0.65, 40

arguments = command_line(__doc__).parse_args()


S = VCASolver(BETA, [("up", 3), ("down", 3)], n_iw=500, w_min=-3.5, w_max=7, n_w=1000)
keywords = {"h_int": kanamori(3, U, J), "n_bath": 2 if arguments.quick else None, "verbosity": 0}
hartree = np.full(len(S.G_iw.mesh), (5 * U - 10 * J) / 6)
mu = converge(S, hartree, **keywords)
solution = S.solution

S.solve(**keywords, spectra=True)
w, Sigma_w = frequencies(S.Sigma_w).real, S.Sigma_w["up"].data[:, 0, 0]
A = -band(w + mu + 1e-3j - Sigma_w)[:, 0, 0].imag / np.pi
error = S.G_w_error["up"].data[:, 0, 0].real / np.pi  # In a converged loop the impurity's G is the lattice's.
bare = -band(w + chemical_potential(S, 0 * hartree) + 1e-3j)[:, 0, 0].imag / np.pi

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
