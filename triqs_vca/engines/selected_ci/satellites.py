"""The part of the seeds that lies in the bosons' satellites, outside the selected space.

A seed has each determinant of the ground state once for each state of the bosons, and no space can hold them all. Yet
their weight times their energy is the large screening that Sigma must have. So each that is left out counts as a level
at its own diagonal energy, which is right for a fast boson and restores the moments for any.
"""

import numpy as np

from triqs_vca.engines.projection import LanczosRun
from triqs_vca.engines.selected_ci.excitations import ExcitationSeeds
from triqs_vca.engines.selected_ci.hamiltonian import at_least
from triqs_vca.engines.selected_ci.merging import merged
from triqs_vca.engines.selected_ci.states import onto_all
from triqs_vca.numerics.linalg import Array

_BIN = 0.1
"""Levels within this range of ln(energy) are joined at their mean energy. That errs by a twelfth of its square."""


def _fewest_rows(amplitudes: Array) -> Array:
    """Return a matrix R with few rows that has the R^T R and the R^dagger R of the given one."""
    if not np.iscomplexobj(amplitudes):
        return np.asarray(np.linalg.qr(amplitudes, mode="r"))
    real, imaginary = np.hsplit(np.linalg.qr(np.hstack([amplitudes.real, amplitudes.imag]), mode="r"), 2)
    return real + 1j * imaginary


def satellites(excitations: ExcitationSeeds, space: Array) -> list[LanczosRun]:
    """Return what a space lacks of the seeds' satellites, as one run with a diagonal matrix; or none."""
    hamiltonian = excitations.hamiltonian
    model = hamiltonian.model
    if not model.quanta:
        return []
    seeds = excitations.seeds
    outside, weights = merged([(own, np.abs(values) ** 2) for own, values in seeds], excluded=space)
    is_shaken = (model.quanta.energies(outside) > 0) & (weights > 0)
    if not is_shaken.any():
        return []
    outside = outside[is_shaken]
    weights = weights[is_shaken]
    amplitudes = onto_all(outside, seeds).T
    energies = at_least(hamiltonian.diagonal(outside) - excitations.energy, model.coupling)

    levels = []
    rows = []
    bins = np.floor(np.log(energies.real) / _BIN)
    for number in np.unique(bins):
        members = bins == number
        rows.append(_fewest_rows(amplitudes[members]))
        levels.append(np.full(len(rows[-1]), np.average(energies[members], weights=weights[members])))
    band = np.concatenate(levels)[None].astype(amplitudes.dtype)
    return [LanczosRun(band, np.vstack(rows), converged=True)]
