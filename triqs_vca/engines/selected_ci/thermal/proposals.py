"""Where the census looks for states: each proposal is a sector and some determinants from which to start there."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from triqs_vca.engines.selected_ci.bits import packed, unpacked
from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel, Hamiltonian
from triqs_vca.engines.selected_ci.sectors import fermi_sea, guessed_fillings, with_fullest_bath_orbitals
from triqs_vca.engines.selected_ci.states import SectorStates, heaviest
from triqs_vca.model.charges import Sector
from triqs_vca.numerics.linalg import Array

_ATOMIC_RANGE = 2.0
"""The bath may reorder the atom's states of one valence over this many hybridizations."""

_OF_THE_VALENCE = 0.4
"""The bath shifts one valence against another far more, so only this share of their distance counts."""

_MOST_ORIGINS = 400
"""The walk starts from at most so many states of the atom."""

_FIRST_SPACE = 40
"""The sector of such a state starts with so many determinants."""

_LEADING = 10
"""A sector proposes so many of its leading determinants, and `_LEADING_PER_ROOT` more for each root."""

_LEADING_PER_ROOT = 6
"""The further leading determinants that a sector proposes for each of its roots."""

Proposal = tuple[Sector, Array]
"""A sector, and some of its determinants."""


def _low_atomic_states(model: AndersonModel, reach: float) -> Array:
    """Return the leading configuration of each of the atom's eigenstates within some `reach`, the lowest first.

    The energies of single configurations would not do: by them, most members of a spin multiplet lie 2J or more too
    high.
    """
    H = sparse.csr_array(model.local_off_diagonal + sparse.diags_array(model.local_energies))
    lower_bounds = model.local_energies - abs(model.local_off_diagonal).sum(axis=1)  # Gershgorin's.
    is_candidate = lower_bounds <= model.local_energies.min() + reach / _OF_THE_VALENCE
    _, block_of = connected_components(H != 0, directed=False)

    energies_by_block = []
    leading_by_block = []
    for block in np.unique(block_of[is_candidate]):
        configurations = np.flatnonzero(block_of == block)
        eigenvalues, states = np.linalg.eigh(H[configurations][:, configurations].toarray())
        energies_by_block.append(eigenvalues)
        leading_by_block.append(configurations[np.abs(states).argmax(axis=0)])
    energies = np.concatenate(energies_by_block)
    leading = np.concatenate(leading_by_block)

    valences = model.local_counts[leading].sum(axis=1)
    lowest_of_valence = np.full(model.size + 1, np.inf)
    np.minimum.at(lowest_of_valence, valences, energies)
    own_lowest = lowest_of_valence[valences]
    distances = (energies - own_lowest) + _OF_THE_VALENCE * (own_lowest - energies.min())
    order = np.argsort(distances, kind="stable")[:_MOST_ORIGINS]
    return leading[order[distances[order] <= reach]]


def origins(hamiltonian: Hamiltonian, window: float) -> Iterator[Proposal]:
    """Yield the Fermi liquid, and the atom's low states beside the bath's Fermi sea."""
    model = hamiltonian.model
    low = _low_atomic_states(model, window + _ATOMIC_RANGE * model.coupling)
    fillings = [*guessed_fillings(model), *(model.local_counts[low] + fermi_sea(model))]
    for filling in dict.fromkeys(map(tuple, fillings)):  # Each once, in this order.
        space = with_fullest_bath_orbitals(model, np.array(filling))
        if len(space) > 0:
            yield model.sector(space[0]), heaviest(space, -hamiltonian.diagonal(space), _FIRST_SPACE)


def neighbours(hamiltonian: Hamiltonian, roots: SectorStates, chosen: Array) -> Iterator[Proposal]:
    """Yield each sector that is one particle away, with the determinants that promise most for the chosen roots.

    A leading determinant of weight p gives one of energy E the score p / (E - min E + hybridization / 2)^2.
    """
    model = hamiltonian.model
    weights = np.max(np.abs(roots.vectors[chosen]) ** 2, axis=0)
    count = _LEADING + _LEADING_PER_ROOT * len(chosen)
    leading = np.argsort(-weights)[:count]
    occupied = unpacked(roots.space[leading], model.quanta.n_bits)
    determinants = packed(occupied[:, None] ^ np.eye(model.n_modes, model.quanta.n_bits, dtype=int))
    energies = hamiltonian.diagonal(determinants.ravel()).reshape(determinants.shape)

    one_particle = np.eye(len(model.baths), dtype=int)
    for species, modes in enumerate(model.charges.members):
        for change in (1, -1):
            rows, columns = np.nonzero(occupied[:, modes] == (change < 0))
            if len(rows) == 0:
                continue
            own_energies = energies[rows, modes[columns]]
            scores = weights[leading[rows]] / (own_energies - own_energies.min() + model.coupling / 2) ** 2
            sector = model.charges.sector(roots.sector + change * one_particle[species])
            yield sector, heaviest(determinants[rows, modes[columns]], scores, count)
