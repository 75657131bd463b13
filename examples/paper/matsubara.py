"""Group 4: the imaginary axis at U = 8 Delta against CT-HYB at beta = 400. Energies are in units of t."""

import numpy as np
from kondo_scale import options_for
from study import DELTA, REFERENCE, anderson, by_size, curve, green, panels

from triqs_vca.compat import HDFArchive

U = 8 * DELTA


def cthyb():
    """Return the positive Matsubara frequencies, G, and Sigma from Dyson's equation."""
    with HDFArchive(str(REFERENCE / "cthyb_siam_symmetric.h5"), "r") as archive:
        G, G0 = archive["G_iw"]["up"], archive["G0_iw"]["up"]
    w = np.array([complex(point).imag for point in G.mesh])
    G, G0 = G.data[w > 0, 0, 0], G0.data[w > 0, 0, 0]
    return w[w > 0], G, 1 / G0 - 1 / G


def solution_at(study, method, L):
    return study.solve(anderson(U / DELTA), options_for(method, L))


def self_energy(solution, w):
    return solution.Sigma(1j * np.asarray(w))["up"][:, 0, 0] * (1 if solution.converged else np.nan)


def against_cthyb(study):
    """G, Sigma and w Sigma against CT-HYB."""
    figure, row = panels(1, 3, width=3.9, height=3.5)

    def draw(w, G, Sigma, **style):
        for axes, values in zip(row, (G, Sigma, w * Sigma)):
            curve(axes, w, values.imag, **style)

    w = np.geomspace(1e-4, 20, 300)
    for method in "cpt", "omega":
        for L in study.sizes(10):
            solution = solution_at(study, method, L)
            draw(w, green(solution, 1j * w), self_energy(solution, w), **by_size(L, method))
    draw(*cthyb(), color="k", ls="none", marker=".", ms=3, label=r"CT-HYB, $\beta=400$")
    for axes, tail in zip(row[1:], (-(U**2) / 4 / w, np.full_like(w, -(U**2) / 4))):
        axes.plot(w, tail, "--", color="tab:purple", label=r"large $\omega_n$")
    row[0].set(ylabel=r"$t\,\mathrm{Im}\,G_{ff}(i\omega_n)$", xlim=(0, 0.4), ylim=(-10.2, -1))
    row[1].set(ylabel=r"$\mathrm{Im}\,\Sigma_{ff}(i\omega_n)/t$", xlim=(0, 2), ylim=(-0.3, 0))
    row[2].set(ylabel=r"$\omega_n\,\mathrm{Im}\,\Sigma_{ff}(i\omega_n)/t^2$", xlim=(0, 8), ylim=(-0.2, 0))
    for axes in row:
        axes.set(xlabel=r"$\omega_n/t$")
    return figure


FIGURES = [against_cthyb]
