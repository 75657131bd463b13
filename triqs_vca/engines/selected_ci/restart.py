"""What one solve hands to the next, and how far a reference system has moved in between."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.interface import Request
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel
from triqs_vca.engines.selected_ci.multiplet import GroundMultiplet
from triqs_vca.engines.selected_ci.sectors import energy_error, fermi_liquid_sector
from triqs_vca.engines.selected_ci.stages import StageSpaces
from triqs_vca.numerics.linalg import Array, largest

FROZEN = 0.05
"""Up to this distance the orbitals and spaces stay. The error grows by its square, while selecting anew adds noise."""

_NEAR = 0.3
"""Up to this distance a Fermi liquid keeps its sector, its orbitals and the size of its spaces. Their determinants are
selected once more, except in a draft. The result then differs from a fresh one as two fresh ones do."""

SIMILAR = 0.7
"""Up to this distance the orbitals and the ground state are a better start than a fresh guess."""


def structure_of(model: AndersonModel) -> Hashable:
    """Return what must be equal in two systems for their determinants, sectors and blocks to mean the same."""
    reference = model.reference
    species = tuple(model.charges.species)
    transfers = tuple(tuple(vector) for vector in model.charges.lattice)

    energies = reference.bath.energies
    sides_of_fermi_level = tuple(np.where(np.abs(energies) > model.margin, np.sign(energies), 0.0))

    symmetries = tuple((tuple(symmetry.image), symmetry.particle_hole) for symmetry in reference.symmetries)
    n_invariants = len(model.invariants.basis)
    blocks = tuple(tuple(group) for group in model.invariants.groups)
    return (
        species,
        transfers,
        sides_of_fermi_level,
        symmetries,
        n_invariants,
        blocks,
        model.dtype,
        len(model.quanta.polarons),
    )


def largest_shift(before: Reference, after: Reference) -> float:
    """Return the largest change of an energy on the impurity, or of a hopping that leaves it."""
    impurity_rows = (after.one_body - before.one_body)[: after.size]
    return max(largest(impurity_rows), after.atom.change_of_interaction(before.atom))


def distance_from(before: Reference, model: AndersonModel) -> float:
    """Return how far a system has moved from an earlier one of the same structure, as its largest relative change.

    Each bath level is measured on its own scale: its energy e against |e| + |V|, and its hybridization V against |V|.
    Changes on the impurity are measured against the largest hybridization.
    """
    old = before.bath
    new = model.reference.bath
    couplings = np.sqrt(np.maximum(old.weights, new.weights))
    of_levels = np.abs(new.energies - old.energies) / (np.abs(new.energies) + couplings)
    of_hoppings = (new.amplitudes - old.amplitudes) / couplings
    of_impurity = largest_shift(before, model.reference) / model.coupling
    return max(largest(of_levels), largest(of_hoppings), of_impurity)


class SavedSelection(NamedTuple):
    """The natural orbitals and the determinants of a solve, which the next DMFT iteration can use again.

    Attributes:
        reference: The system that they were chosen for.
        structure: What `structure_of` gives for that system.
        effort: The effort that was requested.
        orbitals: The natural orbitals.
        multiplet: The ground multiplet, with few determinants.
        last_searched: The last system for which all sectors were compared.
        stage_spaces: The spaces of the rough self-energy, if there is one, and of the final one.
        contraction: The factor by which the error fell in the last stage, or zero if it is not to be extrapolated.
    """

    reference: Reference
    structure: Hashable
    effort: float
    orbitals: Array
    multiplet: GroundMultiplet
    last_searched: Reference
    stage_spaces: Sequence[StageSpaces]
    contraction: float = 0.0

    def is_same_liquid(self, model: AndersonModel) -> bool:
        """Tell whether the ground state is a Fermi liquid beyond doubt, and was searched for in a system near this one.

        Its gap is small, but the bath's levels at zero keep any quasiparticle level from crossing the Fermi energy.
        """
        multiplet = self.multiplet
        is_beyond_doubt = multiplet.certain and multiplet.gap > energy_error(model, *multiplet.parts)
        if not is_beyond_doubt:
            return False
        is_liquid = multiplet.sectors == (fermi_liquid_sector(model),)
        return is_liquid and distance_from(self.last_searched, model) <= _NEAR


class Restart(NamedTuple):
    """The selections of the last draft and of the last full solve, which alternate in a DMFT loop."""

    draft: SavedSelection | None = None
    full: SavedSelection | None = None

    def within(self, model: AndersonModel, distance: float, request: Request | None = None) -> SavedSelection | None:
        """Return a selection that was made for a system of the same structure within a distance of this one, if any.

        With a `request`, it must be of the same kind, draft or full, and of the same effort. Without one either kind
        will do, and the full solve's is preferred.
        """
        if request is None:
            candidates = [self.full, self.draft]
        elif request.draft:
            candidates = [self.draft]
        else:
            candidates = [self.full]

        for selection in candidates:
            if selection is None or selection.structure != structure_of(model):
                continue
            if distance_from(selection.reference, model) > distance:
                continue
            if request is None or request.effort == selection.effort:
                return selection
        return None

    def after(self, selection: SavedSelection, request: Request) -> "Restart":
        """Return the restart with a new selection in place of the last one of its kind, draft or full."""
        if request.draft:
            return self._replace(draft=selection)
        return self._replace(full=selection)
