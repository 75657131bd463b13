"""Further damped sites, for levels that lie outside the leads' bands.

Such a level, like the upper one for a U above the bandwidth, relaxes only in processes with many electrons. In a
cluster the fit's error would be faster, and would fill or empty it at random. A weakly coupled site at its energy gives
it the leads' filling instead. The coupling vanishes with the fit's error, so the estimate sees what it changes.
"""

from dataclasses import replace

import numpy as np

from triqs_vca.numerics.linalg import Array
from triqs_vca.transport.biased_dot import BiasedDot
from triqs_vca.transport.damped_bath import DampedBath
from triqs_vca.transport.leads import coupling, filling

_BEYOND_THE_BIAS = 2
"""A level gets a drain only if every mu is this multiple of the bias away. A nearer one may be pumped by the bias."""

_WIDTH = 0.2
"""A drain's width is this share of its distance from the chemical potentials, to cover the level's shift."""

_ABOVE_MISFIT = 3
"""A drain's rate is this multiple of the fit's error, which it must outweigh."""


def drain_poles(dot: BiasedDot) -> Array:
    """Return a pole for each of the dot's transitions that no lead reaches, unless another pole covers it."""
    energies = dot.transitions
    Gamma = np.sum([coupling(lead, energies) for lead in dot.leads], axis=0)
    distances = np.abs(energies[:, None] - dot.potentials).min(axis=1)
    is_stranded = (Gamma == 0) & (distances > _BEYOND_THE_BIAS * np.ptp(dot.potentials))
    poles: list[complex] = []
    for energy, distance in zip(energies[is_stranded], distances[is_stranded]):
        if all(abs(energy - pole.real) > -pole.imag for pole in poles):
            poles.append(energy - 1j * _WIDTH * distance)
    return np.array(poles, complex)


def with_drains(bath: DampedBath, dot: BiasedDot) -> DampedBath:
    """Return the bath with sites that bring its two rates to the wanted values at the `drain_poles`."""
    poles = drain_poles(dot)
    energies = poles.real
    mean_filling = np.mean([filling(lead, energies) for lead in dot.leads], axis=0)
    wanted = _ABOVE_MISFIT * bath.misfit * dot.Gamma * np.c_[np.ones(len(poles)), 1 - 2 * mean_filling]
    lacking = wanted + bath(energies).imag
    residues = -poles.imag[:, None] * lacking
    return replace(bath, poles=np.r_[bath.poles, poles], residues=np.vstack([bath.residues, residues]))
