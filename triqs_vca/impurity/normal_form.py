"""A problem in the form in which it is solved: with a conserved particle number.

A problem with singlet pairing conserves the number of Nambu's spinors psi = (d_up, d_down^dagger), so it is rewritten
for those. A problem with bosons gets the interaction that these have screened.
"""

from dataclasses import dataclass

import numpy as np

from triqs_vca.bath.hybridization import Hybridization
from triqs_vca.bath.input.samples import Matsubara
from triqs_vca.impurity.problem import Impurity, Interaction
from triqs_vca.model.nambu import Spinors, spin_down, spinor_modes
from triqs_vca.model.one_body import OneBody, one_body_of
from triqs_vca.model.terms import Terms, density_tensor, terms_of
from triqs_vca.numerics.linalg import block_slices, dagger, largest


@dataclass(frozen=True, eq=False)
class NormalForm:
    """The terms of the Hamiltonian on the modes that are solved, which are in the order of the caller's.

    Attributes:
        spinors: Which of the modes are holes.
        one_body: The levels and the bath.
        interaction: The interaction. If it has bosons, its static terms are the screened ones.
        pair: Two operators whose response is wanted, if any.
        doubts: The warnings that arose while the levels and the bath were read.
    """

    spinors: Spinors
    one_body: OneBody
    interaction: Interaction
    pair: tuple[Terms, Terms] | None
    doubts: list[str]


def _changes_particle_number(operator: Terms) -> bool:
    """Tell whether some term has unequal numbers of creators and annihilators."""
    return any(np.sign(monomial).sum() for monomial in operator.monomials)


def _has_pairing(problem: Impurity, pair: tuple[Terms, Terms] | None) -> bool:
    """Tell whether the Hamiltonian or the measured `pair` changes the number of electrons. A Nambu bath is taken to."""
    if not problem.superconducting:
        return False
    has_local_pairing = problem.pair_potential.any() or problem.interaction.pair_potential.any()
    measures_pairing = pair is not None and any(map(_changes_particle_number, pair))
    has_nambu_bath = set(problem.baths) != set(problem.sizes)
    return bool(has_local_pairing or measures_pairing or has_nambu_bath)


def _spinor_interaction(interaction: Interaction, spinors: Spinors) -> Interaction:
    """Return the interaction of the spinors. U n_up n_down becomes U n_1 - U n_1 n_2, all of which is in Sigma."""
    two_body = terms_of(interaction.tensor, 2)
    one_body = terms_of(interaction.static, 1)
    pair_creation = terms_of(interaction.pair_potential, 2)
    of_electrons = two_body.plus(one_body).plus(pair_creation).plus(pair_creation.adjoint())
    of_spinors = spinors.terms(of_electrons, "The interaction")

    # Sort the normal-ordered terms by their number of factors. c+_a c+_b c_d c_c goes to the element [a, b, c, d].
    size = len(interaction.static)
    tensors = {rank: np.zeros((size,) * rank, complex) for rank in (0, 2, 4)}
    for monomial, coefficient in zip(of_spinors.monomials, of_spinors.coefficients):
        modes = [abs(code) - 1 for code in monomial]
        rank = len(modes)
        created = modes[: rank // 2]
        annihilated = modes[rank // 2 :]
        index = tuple(created + annihilated[::-1])
        tensors[rank][index] += coefficient

    U = 2 * tensors[4]  # An Interaction has the prefactor 1/2.
    constant = interaction.constant + float(tensors[0].real)
    return Interaction(U, tensors[2], constant)


def _spinor_one_body(problem: Impurity, spinors: Spinors, interaction: Interaction) -> tuple[OneBody, list[str]]:
    """Return the spinors' levels and bath, and the warnings about them. `interaction` is the spinors' own.

    The levels are the Nambu matrix [[h_up, P], [P^dagger, -h_down^T]], with the pair potential P, plus the
    interaction's one-body part. A normal bath of spin down becomes that of holes, -Delta(-z)^T.
    """
    potential = problem.pair_potential * spinors.holes  # Only the columns of spin down.
    levels = spinors.moment(problem.level_matrix) + potential + dagger(potential) + interaction.static

    # A bath belongs either to a spin block, or to the anomalous block that joins two of them.
    modes_of_block = {name: np.r_[place] for name, place in block_slices(problem.sizes).items()}
    for name, modes in spinor_modes(problem.sizes).items():
        modes_of_block[name] = modes.ravel()
    baths: dict[str, Hybridization | Matsubara] = {}
    for name, bath in problem.baths.items():
        is_for_holes = spinors.holes[modes_of_block[name]].all()
        baths[name] = bath.particle_hole_image() if is_for_holes else bath

    # `one_body_of` takes the modes in the order of the baths, which need not be the caller's.
    order = np.concatenate([modes_of_block[name] for name in baths])
    one_body, doubts = one_body_of(levels[np.ix_(order, order)], baths, largest(interaction.tensor))
    return one_body.reordered(np.argsort(order)), doubts


def _screened(interaction: Interaction) -> Interaction:
    """Return the interaction plus (1/2) sum_ab D0_ab(0) n_a n_b. The terms with a = b are one-body ones."""
    bosons = interaction.retarded
    if not len(bosons):
        return interaction
    U = (interaction.tensor + density_tensor(bosons.screening)) / 2  # An Interaction has the prefactor 1/2.
    one_body = interaction.static - np.diag(bosons.binding_energies)
    return Interaction(U, one_body, interaction.constant, bosons=bosons)


def _for_electrons(problem: Impurity, pair: tuple[Terms, Terms] | None) -> NormalForm:
    """Return a problem without pairing: no mode is a hole."""
    interaction = _screened(problem.interaction)
    levels = problem.level_matrix + interaction.static
    baths = {name: problem.baths[name] for name in problem.sizes}
    one_body, doubts = one_body_of(levels, baths, largest(interaction.tensor))
    no_holes = Spinors(np.zeros(len(one_body.levels), bool))
    return NormalForm(no_holes, one_body, interaction, pair, doubts)


def _for_spinors(problem: Impurity, pair: tuple[Terms, Terms] | None) -> NormalForm:
    """Return a problem with pairing, rewritten with holes for spin down."""
    spinors = Spinors(spin_down(problem.sizes))
    interaction = _spinor_interaction(problem.interaction, spinors)
    one_body, doubts = _spinor_one_body(problem, spinors, interaction)
    if pair is not None:
        A = spinors.terms(pair[0], "measure_O_tau[0]")
        B = spinors.terms(pair[1], "measure_O_tau[1]")
        pair = (A, B)
    return NormalForm(spinors, one_body, interaction, pair, doubts)


def normal_form(problem: Impurity, pair: tuple[Terms, Terms] | None) -> NormalForm:
    """Return the form in which a problem is solved. `pair` holds two operators whose response is wanted, if any."""
    if _has_pairing(problem, pair):
        return _for_spinors(problem, pair)
    return _for_electrons(problem, pair)
