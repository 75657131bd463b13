"""Impurity problems and their solutions as NumPy arrays, with no TRIQS object."""

from triqs_vca.impurity.derivatives import entropy, susceptibility
from triqs_vca.impurity.observables import (
    bethe_ansatz_kondo_temperature,
    cluster_green,
    effective_mass,
    friedel_residual,
    kondo_peak,
    self_energy_moments,
    site_spectra,
)
from triqs_vca.impurity.problem import Impurity, Interaction
from triqs_vca.impurity.scans import grand_potential_grid, scan
from triqs_vca.impurity.solution import Solution
from triqs_vca.impurity.solving import solve
from triqs_vca.model.bosons import Boson
from triqs_vca.options import Options

__all__ = [
    "Boson",
    "Impurity",
    "Interaction",
    "Options",
    "Solution",
    "bethe_ansatz_kondo_temperature",
    "cluster_green",
    "effective_mass",
    "entropy",
    "friedel_residual",
    "grand_potential_grid",
    "kondo_peak",
    "scan",
    "self_energy_moments",
    "site_spectra",
    "solve",
    "susceptibility",
]
