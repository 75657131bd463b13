"""The memory and time that an NRG sweep will take, known before it starts."""

import numpy as np

from triqs_vca.engines.interface import Cost, Request
from triqs_vca.engines.nrg.chain_symmetry import is_spin_symmetric
from triqs_vca.engines.nrg.thermal_atom import sectors_in_reach
from triqs_vca.engines.nrg.truncation import WITHOUT_SPIN_SYMMETRY
from triqs_vca.engines.nrg.wilson_chain import wilson_chain
from triqs_vca.engines.reference import Reference
from triqs_vca.model.charges import Charges
from triqs_vca.model.polarons import Polarons
from triqs_vca.numerics.linalg import Array

_EXCITED_SITES = 3
"""The kept states spread over the sectors like all states of a chain with this many sites an orbital."""

_FEWER_IF_SYMMETRIC = 2.5
"""With spin symmetry, the sectors of an untruncated shell are smaller by about this factor."""

_SITE_STATES = 4
"""The states of a site with two modes. A shell has so many for each state that the shell before has kept."""

_WORK_ARRAYS = 8
"""Beside the eigenvectors of all shells, operators take about so many arrays of the size of the largest shell's."""

_SECONDS_PER_CUBE = 4e-10
"""The time of diagonalisation, as a multiple of the sum of the cubed sizes of a shell's sectors."""

_SECONDS_PER_SQUARE = 2.5e-8
"""The time for each pair of impurity modes, as a multiple of the sum of the squared sizes of a shell's sectors, which
counts the transitions."""

_SECONDS_PER_SECTOR = 6e-4
"""The time for the bookkeeping of each sector and impurity mode."""

_SECONDS_PER_ELEMENT = 0.1
"""The time for each element of an atom's Sigma, whose lines go through a fine histogram."""

_ATOM_CUBE_FACTOR = 4
"""A sector of an atom without a bath takes this multiple of `_SECONDS_PER_CUBE`."""

_ATOM_ARRAYS = 16
"""An atom's states and transitions take about so many numbers for each element of its sectors' matrices."""

_HISTOGRAM_NUMBERS = 2e6
"""An atom's fine histogram takes about so many numbers for each element of the largest block of Sigma."""

_LEFT_OUT = 1e-6
"""The probability that a truncated sweep leaves out of the bosons' states. Times the energy of the first state that is
missing, it is the error of Sigma(inf)."""

_LEFT_OUT_IF_EXACT = 1e-12
"""The probability that is left out of the bosons' states if no other state is dropped."""

_AFFORDABLE = 12
"""More number states of the bosons than this are compressed, since they would crowd out those of the electrons."""

_AFFORDABLE_FOR_SPECTRA = 60
"""What takes the place of `_AFFORDABLE` for the real axis, where only number states put each satellite in its place."""

FEW_POLES = 100
"""A solve that is to resolve more excitations than this on the real axis is one for spectra."""

_AFFORDABLE_IF_EXACT = 200
"""What takes the place of `_AFFORDABLE` if no other state is dropped."""


def is_grid_for_spectra(request: Request) -> bool:
    """Tell whether a solve serves the real axis alone. No derivative is taken between it and another kind."""
    return request.draft and request.real_axis_poles > FEW_POLES


def polarons_for(reference: Reference, request: Request, states: float) -> Polarons:
    """Return the atom's basis for a sweep that keeps about `states` multiplets, which may be infinitely many."""
    if np.isinf(states):
        return Polarons(reference.atom, request.temperature, _LEFT_OUT_IF_EXACT, _AFFORDABLE_IF_EXACT)
    affordable = _AFFORDABLE_FOR_SPECTRA if is_grid_for_spectra(request) else _AFFORDABLE
    return Polarons(reference.atom, request.temperature, _LEFT_OUT, affordable)


def _atom_cost(outline: Reference, polarons: Polarons, temperature: float) -> Cost:
    """Estimate the solve of an impurity without a bath, from the sectors that the temperature reaches."""
    H, groups = sectors_in_reach(polarons, temperature)
    squares = 0.0
    cubes = 0.0
    for sectors in groups:
        count, size = sectors.shape
        squares += count * float(size) ** 2
        cubes += count * float(size) ** 3
    charges = Charges(outline.size, outline.moves.monomials)
    block_sizes = np.array([len(block) for block in charges.blocks(outline.size)])

    histogram_seconds = _SECONDS_PER_ELEMENT * block_sizes @ block_sizes
    sector_seconds = _ATOM_CUBE_FACTOR * _SECONDS_PER_CUBE * cubes
    seconds = (histogram_seconds + sector_seconds) * H.dtype.itemsize / 8
    numbers = _ATOM_ARRAYS * squares + _HISTOGRAM_NUMBERS * block_sizes.max() ** 2
    return Cost(log_bytes=np.log(numbers * H.dtype.itemsize), log_seconds=np.log(seconds))


def _log_shell_sizes(outline: Reference, n_boson_states: int, bath_modes: Array, states: float) -> Array:
    """Return ln(dimension) of each shell, if each step adds two modes and keeps about `states` multiplets."""
    modes_so_far = np.arange(outline.size, outline.size + bath_modes.sum() + 1.5, 2)
    log_sizes = np.log(2) * modes_so_far + np.log(n_boson_states)
    if is_spin_symmetric(outline, wilson_chain(outline)):
        log_sizes -= np.log(_FEWER_IF_SYMMETRIC)
    else:
        states *= WITHOUT_SPIN_SYMMETRY
    log_sizes[1:] = np.minimum(log_sizes[1:], np.log(_SITE_STATES * states))
    return log_sizes


def _log_largest_share(outline: Reference, bath_modes: Array, truncated: bool) -> float:
    """Return the logarithm of the share of a shell's states that lie in its largest sector."""
    charges = outline.charges
    sites = np.minimum(bath_modes, _EXCITED_SITES if truncated else np.inf)
    capacity = np.bincount(charges.species[: outline.size], 1 + sites, len(charges.members))
    return charges.log_largest_sector(capacity) - np.log(2) * capacity.sum()


def sweep_cost(outline: Reference, bath_modes: Array, request: Request, states: float) -> Cost:
    """Estimate the cost of an NRG sweep and its measurements.

    Args:
        outline: A reference system with the cluster's interaction and conserved charges.
        bath_modes: The number of bath spin-orbitals that each impurity mode is to have.
        request: Only its temperature counts.
        states: About how many multiplets each shell keeps; infinity if none is dropped.
    """
    polarons = polarons_for(outline, request, states)
    if request.temperature and not bath_modes.any():
        return _atom_cost(outline, polarons, request.temperature)
    itemsize = np.result_type(outline.moves.coefficients, float).itemsize
    log_shells = _log_shell_sizes(outline, len(polarons), bath_modes, states)
    log_share = _log_largest_share(outline, bath_modes, truncated=np.isfinite(states))

    # Summed over sectors, size^2 is about half of (all states) x (largest sector), and size^3 about a third of
    # (all states) x (largest sector)^2.
    log_squares = 2 * log_shells + log_share - np.log(2)
    log_cubes = 3 * log_shells + 2 * log_share - np.log(3)
    log_sectors = np.minimum(-log_share, log_shells)

    log_diagonalising = log_cubes + np.log(_SECONDS_PER_CUBE * (itemsize / 8) ** 2)
    log_measuring = log_squares + np.log(_SECONDS_PER_SQUARE * outline.size**2)
    log_bookkeeping = log_sectors + np.log(_SECONDS_PER_SECTOR * outline.size)
    log_seconds = np.logaddexp.reduce(np.r_[log_diagonalising, log_measuring, log_bookkeeping])

    log_work_arrays = log_squares.max() + np.log(_WORK_ARRAYS)
    log_numbers = np.logaddexp.reduce(np.r_[log_squares, log_work_arrays])
    return Cost(log_bytes=float(np.log(2 * itemsize) + log_numbers), log_seconds=float(log_seconds))
