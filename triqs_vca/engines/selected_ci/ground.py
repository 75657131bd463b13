"""The search for the ground multiplet, and for the natural orbitals that describe it with few determinants."""

from triqs_vca.engines.interface import Request
from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel, Hamiltonian
from triqs_vca.engines.selected_ci.multiplet import GroundMultiplet, ground_multiplet
from triqs_vca.engines.selected_ci.orbitals import first_orbitals
from triqs_vca.engines.selected_ci.restart import SavedSelection
from triqs_vca.engines.selected_ci.sectors import FIRST_LOOK, adapted, is_clearly_lower, lowest_sector
from triqs_vca.engines.selected_ci.states import SectorStates

_COMPARED = 27 * FIRST_LOOK
"""The most determinants with which sectors are compared at the usual effort: three threefold steps of growth."""

_COMPARED_IN_A_DRAFT = 3 * FIRST_LOOK
"""The most determinants with which sectors are compared in a draft: one threefold step of growth."""

_FINAL_SIZE = 5 * FIRST_LOOK
"""The determinants of each sector of the multiplet that is returned, from which the stages grow their own."""

_FINAL_SIZE_IN_A_DRAFT = 2 * FIRST_LOOK
"""The determinants of each sector of the multiplet that a draft returns."""

_MOST_SEARCHES = 3
"""The sectors are compared at most so many times, if each time they turn out to have been in a false minimum."""


def _search(
    hamiltonian: Hamiltonian, request: Request, start: SectorStates | None
) -> tuple[Hamiltonian, GroundMultiplet]:
    """Return better orbitals and the ground multiplet in them, from a comparison of sectors.

    `start` is the ground state of a similar system in the orbitals of `hamiltonian`, if one is known.
    """
    most = int(_COMPARED * max(request.effort, 1))
    most_compared = _COMPARED_IN_A_DRAFT if request.draft else most
    for _ in range(_MOST_SEARCHES):
        hamiltonian, ranking, came_to_rest = lowest_sector(hamiltonian, start, most_compared)
        multiplet = ground_multiplet(hamiltonian, ranking, most, request.draft)
        start = multiplet.parts[0].first(1)
        if not is_clearly_lower(hamiltonian.model, start, ranking[0]):
            return hamiltonian, multiplet._replace(certain=multiplet.certain and came_to_rest)
        # The sectors were compared in the orbitals of a false minimum.
    return hamiltonian, multiplet._replace(certain=False)


def ground(
    model: AndersonModel, request: Request, similar: SavedSelection | None
) -> tuple[Hamiltonian, GroundMultiplet]:
    """Return the Hamiltonian in natural orbitals, and the ground multiplet in them.

    The orbitals and the ground state of a `similar` system are the start, if there is one. A draft keeps that system's
    sectors without a search, provided that it had a gap.
    """
    if similar is None:
        hamiltonian, multiplet = _search(first_orbitals(model), request, None)
    else:
        hamiltonian = Hamiltonian(model, similar.orbitals)
        multiplet = similar.multiplet
        can_skip_search = request.draft and multiplet.gap > 0
        if not can_skip_search:
            hamiltonian, multiplet = _search(hamiltonian, request, multiplet.parts[0].first(1))

    size = _FINAL_SIZE_IN_A_DRAFT if request.draft else _FINAL_SIZE
    hamiltonian, parts = adapted(hamiltonian, multiplet.parts, size)
    return hamiltonian, multiplet._replace(parts=parts)
