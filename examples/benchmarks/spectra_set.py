"""The problems on which the error band of the spectra is calibrated, with a far larger run as their truth.

Some are the DMFT baths of `calibration_set.py`, and some are model shells. The rest are Bethe lattices that were
converged on the real axis and are then given on Matsubara frequencies, so that their truth does not share the solver's
continuation of the bath. Run with names, this renews their truths; all take about half an hour.
"""

import sys
import warnings
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import calibration_set
import lattices
import numpy as np
import shells

from triqs_vca.bath import Density
from triqs_vca.impurity import Impurity, Interaction, Options, choice, solve
from triqs_vca.measure.spectra import error_band

STORE = Path(__file__).parents[1] / "reference" / "calibration_spectra.npz"

HALF = np.geomspace(0.02, 10, 120)
W = np.r_[-HALF[::-1], HALF]
RAY, NEAR_THE_AXIS = W + 0.15j * np.abs(W), W + 0.03j * np.abs(W)

DMFT_BATHS = ["2026 03", "2026 06", "2026 08", "2026 18", "2026 24", "2026 28", "2026 39"]
SHELLS = {
    "t2g Mott insulator": shells.mott_multiplet,
    "t2g with spin-orbit coupling": shells.spin_orbit_metal,
    "matrix bath": shells.matrix_bath,
    "d2 metal": shells.slater_metal,
}
LATTICES = {  # orbitals, D, U, J, mu, and whether the loop starts from the atom
    "Bethe metal": (1, 1, 2.2, 0, 1.1, False),
    "doped Bethe metal": (1, 1, 3.5, 0, 0.5, False),
    "Bethe insulator": (1, 1, 3.6, 0, 1.8, True),
    "SrVO3": (3, 1.25, 4.0, 0.65, 0.824, False),
}


class Case(NamedTuple):
    """A problem, and the true diagonal of its first block of G on `RAY` and on `NEAR_THE_AXIS`."""

    name: str
    problem: Impurity
    G: np.ndarray


def diagonal(blocks):
    return np.einsum("zaa->za", next(iter(blocks.values())))


@cache
def _dmft_baths():
    return {case.name[:7]: case.problem for case in calibration_set.stored()}


def _problem(name, rho, w=None):
    if name not in LATTICES:
        return SHELLS[name]() if name in SHELLS else _dmft_baths()[name]
    orbitals, _, U, J, mu, _ = LATTICES[name]
    bath = Density(lattices.REAL_MESH, rho[:, None, None] * np.eye(orbitals))
    return shells.both_spins(-mu * np.eye(orbitals), bath, Interaction.kanamori(orbitals, U, J), w)


def stored():
    with np.load(STORE) as file:
        for name in sorted({key.split("/")[0] for key in file}):
            yield Case(name, _problem(name, file[f"{name}/rho"], shells.matsubara(100, 1000)), file[f"{name}/G"])


def solved(case):
    """Return the default's solution. If the truth shares its continuation of the bath, that error is not estimated."""
    shared = nullcontext() if case.name in LATTICES else patch.object(error_band, "_rival_bath", lambda _: None)
    with warnings.catch_warnings(), shared:
        warnings.simplefilter("ignore")
        return solve(case.problem, Options(spectra=True))


def renew(name):
    """Solve with a longer complex bath, if the engine holds it, and with more states."""
    rho = np.zeros(0)
    if name in LATTICES:
        loop = lattices.bethe_on_the_real_axis(*LATTICES[name])
        rho = -(LATTICES[name][1] ** 2) / 4 * loop.G.imag / np.pi
        print(
            f"After {len(loop.changes)} iterations in {sum(loop.seconds):.0f} s, G changes by {loop.changes[-1]:.0e}."
        )
    with patch.multiple(choice, _COMPLEX_SITES=13, _COMPLEX_IF_ONE=19):
        problem = _problem(name, np.maximum(rho, 0))
        solution = solve(problem, Options(spectra=True, effort=3 if len(problem.level_matrix) > 2 else 1.5))
    new = {f"{name}/rho": np.maximum(rho, 0), f"{name}/G": diagonal(solution.G(np.r_[RAY, NEAR_THE_AXIS]))}
    np.savez_compressed(STORE, **(dict(np.load(STORE)) if STORE.exists() else {}) | new)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or [*DMFT_BATHS, *LATTICES, *SHELLS]:
        renew(name)
        print(name, flush=True)
