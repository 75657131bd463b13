"""The scattering rate, and one orbital's Hubbard bands at T > 0.

Name sections to run only those; all take about five minutes.
"""

from dataclasses import replace

import lattices
import numpy as np
import spectra_set
from tables import header, row, run_sections

from triqs_vca.bath import Density, Semicircle
from triqs_vca.impurity import Impurity, Interaction, Options, solve, views

SPECTRA = Options(spectra=True)
BAND = Semicircle(0.25, 1)
ON_THE_AXIS = 1e-20j


def lattice(name):
    """Return U, the level and the bath of a Bethe lattice that was converged at T = 0."""
    _, _, U, _, mu, _ = spectra_set.LATTICES[name]
    with np.load(spectra_set.STORE) as file:
        return U, -mu, Density(lattices.REAL_MESH, file[f"{name}/rho"])


def models():
    return {
        "U = 2, half filled": (2.0, -1.0, BAND),
        "U = 3, doped": (3.0, -0.7, BAND),
        "Kondo regime, Z = 0.03": (1.2, -0.5, Semicircle(0.05, 1)),
        "Bethe lattice, U = 2.2": lattice("Bethe metal"),
        "Bethe lattice, U = 3.5, doped": lattice("doped Bethe metal"),
    }


def moved(bath, shift):
    if isinstance(bath, Density):
        return Density(bath.nodes + shift, bath.rho)
    return Semicircle(bath.V2, bath.D, bath.centre + shift)


def ward_coefficient(U, level, bath):
    """Return C = (pi/2) rho(0) (dSigma_up(0) / dmu_down)^2, which needs no spectrum.

    mu_down moves all levels of spin down, the bath's too.
    """
    problem = Impurity.anderson(U, level, bath)
    solution = solve(problem)
    scale = views.lowest_scale(solution)
    zero = 1e-3j * scale
    rho = -solution.G(zero)["up"].item().imag / np.pi

    def Sigma_up(shift):
        levels = {"up": np.array([[level]]), "down": np.array([[level + shift]])}
        shifted = Impurity(levels, {"up": bath, "down": moved(bath, shift)}, Interaction.kanamori(1, U, 0))
        return solve(shifted, Options(effort=2)).Sigma(zero)["up"].item().real

    step = 0.05 * scale
    return np.pi / 2 * rho * ((Sigma_up(step) - Sigma_up(-step)) / (2 * step)) ** 2


def coefficients(solution, w):
    """Return -Im Sigma / (w^2 + pi^2 T^2) of the first spin-orbital, and its estimated error."""
    form = w**2 + (np.pi * solution.temperature) ** 2
    return -solution.Sigma(w + ON_THE_AXIS)["up"][:, 0, 0].imag / form, solution.rate_error(w)["up"][:, 0, 0] / form


def _span(solution, w, C):
    found, error = coefficients(solution, w)
    return f"{found.min() / C - 1:+.0%} to {found.max() / C - 1:+.0%} ({np.median(error) / C:.0%})"


def against_wards_identity():
    header("one orbital", "w\\*", "C", "T = 0", "T = w\\*/3000", "T = w\\*/300")
    sides = np.array([[-1], [1]])
    for name, model in models().items():
        C = ward_coefficient(*model)
        cold = solve(Impurity.anderson(*model), SPECTRA)
        scale = views.lowest_scale(cold)
        cells = [_span(cold, (sides * scale * np.geomspace(1e-4, 0.03, 30)).ravel(), C)]
        for T in (scale / 3000, scale / 300):
            warm = solve(Impurity.anderson(*model, temperature=T), SPECTRA)
            cells.append(_span(warm, np.linspace(-10, 10, 41) * T, C))
        row(name, f"{scale:.2g}", f"{C:.3g}", *cells)


def kanamori(orbitals, U, J, level, temperature):
    unit = np.eye(orbitals)
    levels = dict.fromkeys(("up", "down"), level * unit)
    baths = dict.fromkeys(("up", "down"), Semicircle(0.25 * unit, 1))
    return Impurity(levels, baths, Interaction.kanamori(orbitals, U, J), temperature=temperature)


def several_orbitals(U=0.02, J=0.003):
    """Compare with second-order theory at half filling."""
    header("shell", "T", "C off by")
    for orbitals, T in ((2, 0.002), (2, 0.0), (3, 0.001), (3, 0.03)):
        others = orbitals - 1
        C = np.pi / 2 * (2 / np.pi) ** 3 * (U**2 + others * ((U - 2 * J) ** 2 + (U - 3 * J) ** 2 + 2 * J**2))
        solution = solve(kanamori(orbitals, U, J, -(U + others * (2 * U - 5 * J)) / 2, T), SPECTRA)
        row(f"{orbitals} orbitals", f"{T}", _span(solution, np.linspace(0, 3 * T, 7) if T else np.array([0.01]), C))


def warm_hubbard_bands():
    """Compare a temperature far below the Kondo scale with T = 0, where a complex bath gives the Hubbard bands."""
    header("case", "from T = 0", "from `effort=2`", "band")
    z = spectra_set.RAY[np.abs(spectra_set.W) > 0.1]
    for name, model in {**models(), "U = 4, half filled": (4.0, -2.0, BAND)}.items():
        cold = solve(Impurity.anderson(*model), SPECTRA)
        problem = Impurity.anderson(*model, temperature=views.lowest_scale(cold) / 100)
        warm = solve(problem, SPECTRA)
        G = warm.G(z)["up"]
        others = (cold, solve(problem, replace(SPECTRA, effort=2)))
        differences = [f"{np.abs(G / other.G(z)['up'] - 1).max():.1%}" for other in others]
        row(name, *differences, f"{views.largest_spectral_error(warm):.1%}")


if __name__ == "__main__":
    run_sections([against_wards_identity, several_orbitals, warm_hubbard_bands])
