"""The search for the ground multiplet, and for the natural orbitals that describe it with few determinants."""

from triqs_vca.engines.interface import Request
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian, Model
from triqs_vca.engines.selected_ci.multiplet import Multiplet, ground_multiplet
from triqs_vca.engines.selected_ci.orbitals import first_orbitals
from triqs_vca.engines.selected_ci.restart import Selection
from triqs_vca.engines.selected_ci.sectors import FIRST_LOOK, adapted, is_clearly_lower, lowest_sector

_COMPARED, _COMPARED_IN_A_DRAFT = 27 * FIRST_LOOK, 3 * FIRST_LOOK
"""The most determinants with which sectors are compared."""

_MOST_SEARCHES = 3


def ground(model: Model, request: Request, similar: Selection | None) -> tuple[Hamiltonian, Multiplet]:
    """Return natural orbitals and the ground multiplet in them, starting from those of a similar system if any."""
    hamiltonian = Hamiltonian(model, similar.orbitals) if similar else first_orbitals(model)
    if similar and request.draft and similar.found.gap > 0:
        multiplet = similar.found
    else:
        most, start = int(_COMPARED * max(request.effort, 1)), similar and similar.found.parts[0].first(1)
        for _ in range(_MOST_SEARCHES):
            hamiltonian, ranking, ended = lowest_sector(
                hamiltonian, start, _COMPARED_IN_A_DRAFT if request.draft else most
            )
            multiplet = ground_multiplet(hamiltonian, ranking, most, request.draft)
            start = multiplet.parts[0].first(1)
            if not is_clearly_lower(model, start, ranking[0]):
                break
            ended = False  # The sectors were compared in the orbitals of a false minimum.
        multiplet = multiplet._replace(certain=multiplet.certain and ended)
    hamiltonian, parts = adapted(hamiltonian, multiplet.parts, (2 if request.draft else 5) * FIRST_LOOK)
    return hamiltonian, multiplet._replace(parts=parts)
