"""What one solve hands to the next, and how far a reference system has moved in between."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.interface import Request
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.selected_ci.hamiltonian import Model
from triqs_vca.engines.selected_ci.multiplet import Multiplet
from triqs_vca.engines.selected_ci.sectors import closed_shell, energy_error
from triqs_vca.engines.selected_ci.stages import Choice
from triqs_vca.numerics.linalg import Array, largest

FROZEN = 0.05
"""Up to this distance the orbitals and spaces stay. The error grows by its square, while selecting anew adds noise."""

_NEAR = 0.3
"""Up to this distance a Fermi liquid keeps its sector, its orbitals and the size of its spaces. Their determinants are
selected once more, except in a draft. The result then differs from a fresh one as two fresh ones do."""

SIMILAR = 0.7
"""Up to this distance the orbitals and the ground state are a better start than a fresh guess."""


def form_of(model: Model) -> Hashable:
    """Return what must be equal for determinants, sectors and blocks to mean the same."""
    reference, charges = model.reference, model.charges
    signs = np.sign(reference.bath.energies) * (np.abs(reference.bath.energies) > model.margin)
    symmetries = tuple((tuple(s.image), s.particle_hole) for s in reference.symmetries)
    invariants = len(model.invariants.basis), tuple(map(tuple, model.invariants.groups))
    return tuple(charges.species), tuple(map(tuple, charges.lattice)), tuple(signs), symmetries, invariants, model.dtype


def largest_shift(before: Reference, after: Reference) -> float:
    """Return the largest change of an energy on the impurity, or of a hopping that leaves it."""
    return max(largest((after.one_body - before.one_body)[: after.size]), after.atom.change_of_interaction(before.atom))


def _distance(before: Reference, model: Model) -> float:
    """Return the largest relative change: of each bath level on its own scale, and else beside the hybridization."""
    old, new = before.bath, model.reference.bath
    couplings = np.sqrt(np.maximum(old.weights, new.weights))
    levels = np.abs(new.energies - old.energies) / (np.abs(new.energies) + couplings)
    hoppings = (new.amplitudes - old.amplitudes) / couplings
    return max(largest(levels), largest(hoppings), largest_shift(before, model.reference) / model.coupling)


class Selection(NamedTuple):
    """The natural orbitals and the determinants of a solve, which the next DMFT iteration can use again.

    Attributes:
        reference: The system that they were chosen for.
        form: Its `form_of`.
        effort: That of the request.
        orbitals: The natural orbitals.
        found: The ground multiplet, with few determinants.
        searched: The last system for which all sectors were compared.
        choices: The spaces of the rough and of the final self-energy.
        contraction: The factor by which the error fell in the last stage, or zero if it is not to be extrapolated.
    """

    reference: Reference
    form: Hashable
    effort: float
    orbitals: Array
    found: Multiplet
    searched: Reference
    choices: Sequence[Choice]
    contraction: float = 0.0

    def is_same_liquid(self, model: Model) -> bool:
        """Tell whether the ground state is a Fermi liquid beyond doubt, and was searched for in a system near this one.

        Its gap is small, but the bath's levels at zero keep any quasiparticle level from crossing the Fermi energy.
        """
        found = self.found
        is_clear = found.certain and found.gap > energy_error(model, *found.parts)
        return is_clear and found.sectors == (closed_shell(model),) and _distance(self.searched, model) <= _NEAR


class Restart(NamedTuple):
    """The selections of the last draft and of the last full solve, which alternate in a DMFT loop."""

    draft: Selection | None = None
    full: Selection | None = None

    def within(self, model: Model, distance: float, request: Request | None = None) -> Selection | None:
        """Return a selection that was made within a distance of the system, and for a like request if one is given."""
        for selection in (self.full, self.draft) if request is None else (self.draft if request.draft else self.full,):
            if (
                selection is None
                or selection.form != form_of(model)
                or _distance(selection.reference, model) > distance
            ):
                continue
            if request is None or request.effort == selection.effort:
                return selection
        return None

    def after(self, selection: Selection, request: Request) -> "Restart":
        return self._replace(draft=selection) if request.draft else self._replace(full=selection)
