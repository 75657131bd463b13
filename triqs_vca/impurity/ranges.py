"""The range of each number in a problem. Beyond it, double precision would overflow or lose the smaller energies."""

import numpy as np

from triqs_vca.bath.hybridization import Hybridization
from triqs_vca.bath.input.samples import Matsubara
from triqs_vca.impurity.problem import Impurity
from triqs_vca.model.boson_basis import COARSEST, MOST_STATES
from triqs_vca.model.bosons import Bosons
from triqs_vca.model.oscillator import MOST_QUANTA, oscillator_states
from triqs_vca.numerics.linalg import largest
from triqs_vca.options import Options

_LARGEST = 1e30
"""No energy may be larger. The error estimates need its eighth power."""

_SMALLEST_UNIT = 1e-30
"""The problem's largest energy may be no smaller, since the error estimates need its eighth power."""

_FAINTEST = 1e-60
"""A smaller interaction or coupling, relative to the largest energy, must be given as zero."""

_STRONGEST = 1e12
"""An interaction this many times larger than all other energies would leave them four digits."""

_WIDEST = 1e16
"""A band this many times wider than the atom's energies would leave them no digit."""

_LOWEST_MESH = 1e-12
"""A mesh that ends below this share of the atom's energies shows the bath by fewer than four digits."""

_COLDEST = 1e-150
"""The square of a smaller temperature underflows, in units of the atom's energies."""


def _energy_of(bath: Hybridization | Matsubara) -> float:
    """Return a bath's largest energy or amplitude; for samples, their largest frequency or value."""
    if isinstance(bath, Matsubara):
        return max(bath.w[-1], largest(bath.values))
    poles = bath.discretised()
    return max(largest(poles.energies), largest(poles.amplitudes))


def _check_absolute(energies: dict[str, float]) -> None:
    """Refuse energies that are too large or too small in the caller's unit. Their keys name them in the message."""
    for name, energy in energies.items():
        if not energy <= _LARGEST:
            raise ValueError(f"{name} has an energy of {energy:.3g}; at most {_LARGEST:g} is supported.")
    top = max(energies.values())
    if 0 < top < _SMALLEST_UNIT:
        raise ValueError(
            f"The problem's largest energy is {top:.3g}; it must be at least {_SMALLEST_UNIT:g}. Use a smaller unit."
        )


def _check_interaction(U: float, others: float) -> None:
    """Refuse an interaction U that is out of all proportion to the largest other energy, `others`."""
    if others > 0 and _STRONGEST * others < U:
        raise ValueError(
            f"The interaction, {U:.3g}, must be at most {_STRONGEST:g} times the largest other energy, {others:.3g}."
        )
    if 0 < U < _FAINTEST * others:
        raise ValueError(f"The interaction, {U:.3g}, must be zero or at least {_FAINTEST:g} of the other energies.")


def _check_closed_form(name: str, bath: Hybridization, atom: float) -> None:
    """Refuse a bath in closed form whose coupling V is too faint, or whose band is too wide.

    The band's `extent` is compared with the atom's largest energy, `atom`, and with the level's width V^2 / extent.
    """
    poles = bath.discretised()
    extent = largest(poles.energies)
    V = largest(poles.amplitudes)
    if 0 < V < _FAINTEST * max(atom, extent):
        raise ValueError(f"{name} has the coupling {V:.3g}; it must be zero or at least {_FAINTEST:g} of the energies.")
    if atom and V and extent and extent > _WIDEST * max(atom, V**2 / extent):
        raise ValueError(f"{name} reaches to {extent:.3g}; it must end within {_WIDEST:g} times the atom's energies.")


def _check_lowest_frequency(problem: Impurity, atom: float) -> None:
    """Refuse a temperature, or a Matsubara mesh, that is too low for the atom's largest energy, `atom`."""
    least = _COLDEST * max(atom, 1)
    if 0 < problem.temperature < least:
        raise ValueError(
            f"temperature must be zero, which gives the ground state, or at least {least:.3g}; "
            f"got {problem.temperature:g}."
        )
    meshes = [bath.w for bath in problem.baths.values() if isinstance(bath, Matsubara)]
    if not meshes:
        return
    end_of_mesh = meshes[0][-1]
    if end_of_mesh < _LOWEST_MESH * atom:
        raise ValueError(
            f"The mesh ends at {end_of_mesh:.3g}; it must reach {_LOWEST_MESH:g} of the atom's energy {atom:.3g}. "
            "Lower beta: the solution is at T = 0 whatever beta is, unless thermal=True."
        )


def _check_quanta(bosons: Bosons, temperature: float) -> None:
    """Refuse bosons that need too many states, because they are slow for their coupling or for the temperature."""
    if oscillator_states(bosons, temperature, COARSEST, MOST_STATES) is not None:
        return
    huang_rhys = np.max(bosons.displacements**2, axis=1)
    thermal_quanta = temperature / bosons.frequencies
    worst = np.argmax(huang_rhys + thermal_quanta)
    raise ValueError(
        f"The retarded interaction needs too many quanta: its {len(bosons)} boson(s) would have more than "
        f"{MOST_STATES} states, or one of them {MOST_QUANTA}. The most are in that of frequency "
        f"w = {bosons.frequencies[worst]:.3g}, with (g / w)^2 = {huang_rhys[worst]:.3g} and "
        f"T / w = {thermal_quanta[worst]:.3g}. So slow a boson acts as a static field; average over that instead."
    )


def check_ranges(problem: Impurity, options: Options) -> None:
    """Refuse a problem that has a number outside its range, with a message that names the number."""
    bosons = problem.interaction.retarded
    _check_absolute({"A boson": max(largest(bosons.frequencies), largest(bosons.couplings), 1.0)})
    _check_quanta(bosons, problem.temperature)

    U = max(largest(problem.interaction.tensor), largest(bosons.binding_energies))
    levels = max(largest(problem.level_matrix), largest(problem.interaction.static), largest(problem.pair_potential))
    atom = max(U, levels)
    baths = {f"The bath of block {name!r}": bath for name, bath in problem.baths.items()}

    other_energies = {"The level matrix": levels, "The temperature": problem.temperature}
    for name, bath in baths.items():
        other_energies[name] = _energy_of(bath)
    for name, shift in options.shifts.items():
        other_energies[f"shifts[{name!r}]"] = largest(np.asarray(shift))

    _check_absolute({"The interaction": U} | other_energies)
    _check_interaction(U, max(other_energies.values()))
    _check_lowest_frequency(problem, atom)
    for name, bath in baths.items():
        if not isinstance(bath, Matsubara):
            _check_closed_form(name, bath, atom)
