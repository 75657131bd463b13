"""Accuracy and time of `spectra=True` at T = 0.

Run it on an idle machine, with NUMBA_NUM_THREADS=1. Name sections to run only those; all take about ten minutes.
"""

import json
import time

import lattices
import numpy as np
import shells
import spectra_set
from d_shell import REFERENCE
from scipy.signal import find_peaks
from tables import header, row, run_sections, seconds_of

from triqs_vca.bath import Matsubara, Semicircle, Sum
from triqs_vca.impurity import Interaction, Options, solve, views

SPECTRA = Options(spectra=True)
RAYS = json.loads((REFERENCE / "rays.json").read_text())["cases"]


def kanamori(case):
    """Return a problem of `rays.json`."""
    unit = np.eye(case["orbitals"])
    interaction = Interaction.kanamori(case["orbitals"], case["U"], case["J"])
    return shells.both_spins(case["level"] * unit, Semicircle(case["V2"] * unit, case["D"]), interaction)


def error_on_the_ray(solution, case):
    z, G = (np.array(case["rays"]["slope 0.15"][key]) @ [1, 1j] for key in ("z", "G"))
    return np.abs(solution.G(z)["up"][:, 0, 0] / G - 1).max()


def timed(problem, previous=None):
    """Return the solution with spectra, and the cells of its estimate and its CPU time."""
    start = time.process_time()
    solution = solve(problem, SPECTRA, previous=previous)
    seconds = time.process_time() - start
    return solution, f"{views.largest_spectral_error(solution):.1%}", seconds_of(seconds)


def against_the_reference():
    header("case", "G off by", "Z off by", "band", "s")
    for name, case in RAYS.items():
        solution, *cells = timed(kanamori(case))
        of_Z = solution.Z["up"][0] / case["Z"] - 1
        row(f"`{name}`", f"{error_on_the_ray(solution, case):.1%}", f"{of_Z:+.1%}", *cells)


def two_orbital_hund_metal():
    problem = kanamori({"orbitals": 2, "U": 2.4, "J": 0.5, "level": -2.2, "V2": 0.25, "D": 1})
    Z, long = (solve(problem, options).Z["up"][0] for options in (None, Options(engine="iterative", effort=1.5)))
    print(f"Z of a two-orbital Hund's metal is {Z:.4f}, and {long:.4f} with a long bath: {Z / long - 1:+.1%}.")


def against_larger_runs():
    header("case", "from the larger run", "band", "s")
    for case in spectra_set.stored():
        if case.name in spectra_set.SHELLS:
            solution, *cells = timed(case.problem)
            G = spectra_set.diagonal(solution.G(spectra_set.RAY))
            row(case.name + ", warns" * bool(solution.doubts), f"{np.abs(G / case.G[: len(G)] - 1).max():.1%}", *cells)


def nearly_an_atom(U=8.0, J=0.65, mu=2.8):
    """Return one t2g electron whose weak bath lies in its Hubbard bands, and the atom's three lines above them."""
    bath = Sum([Semicircle(0.01 * np.eye(3), 1, centre) for centre in (-mu, U - 3 * J - mu)])
    return shells.both_spins(-mu * np.eye(3), bath, Interaction.kanamori(3, U, J)), U + J * np.array([-3, -1, 2]) - mu


def multiplets():
    header("the atom's energy", "found", "the atom's weight", "found")
    problem, lines = nearly_an_atom()
    w = np.linspace(0, 10, 2001)
    A = -solve(problem, SPECTRA).G(w + 0.02j)["up"][:, 0, 0].imag / np.pi
    for line, weight in zip(lines, np.array([9, 5, 1]) / 18):
        near = np.abs(w - line) < 0.65
        row(f"{line:.2f}", f"{w[near][A[near].argmax()]:.2f}", f"{weight:.3f}", f"{A[near].sum() * w[1]:.3f}")


def _upper_peaks(G):
    w, A = lattices.REAL_MESH, -G.imag / np.pi
    return ", ".join(f"{x:.2f}" for x in w[find_peaks(A, prominence=0.01)[0]] if x > 1)


def srvo3():
    orbitals, D, U, J, mu, _ = model = spectra_set.LATTICES["SrVO3"]
    w, levels, interaction = shells.W, -mu * np.eye(orbitals), Interaction.kanamori(orbitals, U, J)
    start = Semicircle(np.eye(orbitals), D, 0.6)(1j * w)
    loop = lattices.dmft(w, levels, lambda G, _: D * D / 4 * G, interaction, start, 0)
    solution, *cells = timed(shells.both_spins(levels, Matsubara(w, D * D / 4 * loop.G), interaction), loop.solution)
    real = lattices.bethe_on_the_real_axis(*model)

    def on_the_lattice(found, z):
        return lattices.semicircle(z + mu - found.Sigma(z)["up"][:, 0, 0], D)

    row("Matsubara, and one last solve", _upper_peaks(on_the_lattice(solution, lattices.REAL_MESH + 1e-9j)), *cells)
    row(
        "real axis",
        _upper_peaks(real.G),
        f"{len(real.changes)} iterations to {real.changes[-1]:.0e}",
        f"{sum(real.seconds):.0f} s",
    )
    first, second = (on_the_lattice(found, spectra_set.RAY) for found in (solution, real.solution))
    print(
        f"They differ by {np.abs(first / second - 1).max():.1%}, with {6 * solution.occupation['up'][0]:.3f} electrons."
    )


if __name__ == "__main__":
    solve(kanamori(RAYS["two_orbitals"]), Options(spectra=True, effort=0.1))  # Compiles the kernels.
    run_sections([against_the_reference, two_orbital_hund_metal, against_larger_runs, multiplets, srvo3])
