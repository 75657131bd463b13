"""A problem as it is solved: with a conserved particle number, and so for Nambu's spinors if it has pairing."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from triqs_vca.bath.hybridization import Hybridization
from triqs_vca.bath.input.samples import Matsubara
from triqs_vca.impurity.problem import Impurity, Interaction
from triqs_vca.model.nambu import Spinors, spin_down, spinor_modes
from triqs_vca.model.one_body import OneBody, one_body_of
from triqs_vca.model.terms import Terms, terms_of
from triqs_vca.numerics.linalg import block_slices, dagger, largest


@dataclass(frozen=True, eq=False)
class NormalForm:
    """The terms of the Hamiltonian on the modes that are solved, which are in the order of the caller's.

    Attributes:
        spinors: Which of them are holes.
        one_body: The levels and the bath.
        interaction: The interaction.
        pair: Two operators whose response is wanted, if any.
        doubts: Those about the input.
    """

    spinors: Spinors
    one_body: OneBody
    interaction: Interaction
    pair: tuple[Terms, Terms] | None
    doubts: list[str]


def _has_pairing(problem: Impurity, pair: tuple[Terms, Terms] | None) -> bool:
    """Tell whether anything changes the number of electrons, or may: a Nambu bath is taken to."""
    if not problem.superconducting:
        return False
    local = problem.pair_potential.any() or problem.interaction.pair_potential.any()
    measured = any(np.sign(monomial).sum() for operator in pair or () for monomial in operator.monomials)
    return bool(local or measured or set(problem.baths) != set(problem.sizes))


def _interaction(interaction: Interaction, spinors: Spinors) -> Interaction:
    """Return the interaction of the spinors. U n_up n_down becomes U n_1 - U n_1 n_2, all of which is in Sigma."""
    size, creating = len(interaction.static), terms_of(interaction.pair_potential, 2)
    operator = terms_of(interaction.tensor, 2).plus(terms_of(interaction.static, 1))
    tensors = {count: np.zeros((size,) * count, complex) for count in (0, 2, 4)}
    for monomial, coefficient in zip(
        *spinors.terms(operator.plus(creating).plus(creating.adjoint()), "The interaction")
    ):
        modes, half = [abs(code) - 1 for code in monomial], len(monomial) // 2
        tensors[len(modes)][(*modes[:half], *modes[half:][::-1])] += coefficient
    return Interaction(2 * tensors[4], tensors[2], interaction.constant + float(tensors[0].real))


def _one_body(problem: Impurity, spinors: Spinors, interaction: Interaction) -> tuple[OneBody, list[str]]:
    """Return the spinors' levels and bath. A normal bath of spin down becomes that of holes, -Delta(-z)^T."""
    potential = problem.pair_potential * spinors.holes
    levels = spinors.moment(problem.level_matrix) + potential + dagger(potential) + interaction.static
    places = {name: np.r_[place] for name, place in block_slices(problem.sizes).items()}
    places |= {name: modes.ravel() for name, modes in spinor_modes(problem.sizes).items()}
    baths: Mapping[str, Hybridization | Matsubara] = {
        name: bath.particle_hole_image() if spinors.holes[places[name]].all() else bath
        for name, bath in problem.baths.items()
    }
    order = np.concatenate([places[name] for name in baths])
    one_body, doubts = one_body_of(levels[np.ix_(order, order)], baths, largest(interaction.tensor))
    return one_body.reordered(np.argsort(order)), doubts


def normal_form(problem: Impurity, pair: tuple[Terms, Terms] | None) -> NormalForm:
    """Return the form that is solved. Without pairing that is the problem itself."""
    if not _has_pairing(problem, pair):
        interaction, baths = problem.interaction, {name: problem.baths[name] for name in problem.sizes}
        one_body, doubts = one_body_of(problem.level_matrix + interaction.static, baths, largest(interaction.tensor))
        return NormalForm(Spinors(np.zeros(len(one_body.levels), bool)), one_body, interaction, pair, doubts)
    spinors = Spinors(spin_down(problem.sizes))
    interaction = _interaction(problem.interaction, spinors)
    one_body, doubts = _one_body(problem, spinors, interaction)
    pair = pair and (spinors.terms(pair[0], "measure_O_tau[0]"), spinors.terms(pair[1], "measure_O_tau[1]"))
    return NormalForm(spinors, one_body, interaction, pair, doubts)
