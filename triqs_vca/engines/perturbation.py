"""A small change of a reference system's interaction that keeps its symmetries, for derivatives."""

from dataclasses import replace

import numpy as np

from triqs_vca.engines.reference import Reference
from triqs_vca.model.symmetry import Symmetry, half_filled_hartree
from triqs_vca.numerics.linalg import ROUND_OFF, Array, chop, group_average, largest


def _image_of_tensor(tensor: Array, symmetry: Symmetry) -> Array:
    """Return a two-body tensor with its modes permuted and signed, and conjugated under particle-hole exchange."""
    source = np.argsort(symmetry.image)
    signs = symmetry.signs[source]
    products_of_signs = np.einsum("a,b,c,d->abcd", signs, signs, signs, signs)
    if symmetry.particle_hole:
        tensor = tensor.conj()
    return products_of_signs * tensor[np.ix_(source, source, source, source)]


def _conserving_part(reference: Reference, tensor: Array) -> Array:
    """Return a two-body tensor without the terms c+_a c+_b c_d c_c that change the reference's conserved numbers."""
    charges = reference.charges
    species = charges.species[: reference.size]
    added_by_mode = np.eye(len(charges.members), dtype=int)[species]
    added_by_pair = added_by_mode[:, None] + added_by_mode
    added_by_term = added_by_pair[:, :, None, None] - added_by_pair
    changes_sector = charges.reduce(added_by_term).any(axis=-1)
    return np.where(changes_sector, 0, tensor)


def invariant_part(reference: Reference, tensor: Array) -> tuple[Array, Array]:
    """Return the one- and two-body parts of a two-body operator's average over the reference's symmetries.

    The rest of it has no effect in first order, and would only make the cluster harder to solve. A particle-hole
    symmetry is what gives the average a one-body part.
    """
    tensor = _conserving_part(reference, tensor)
    if not np.iscomplexobj(reference.moves.coefficients):
        tensor = tensor.real
    two_body = group_average(tensor, reference.symmetries, _image_of_tensor)

    # The symmetries act on one-body terms as measured from the Hartree term at half filling.
    modes = np.arange(reference.size)
    mean_hartree = group_average(
        half_filled_hartree(tensor),
        reference.symmetries,
        lambda matrix, symmetry: symmetry.carry_samples(matrix, modes),
    )
    species = reference.charges.species[modes]
    same_species = species[:, None] == species
    one_body = np.where(same_species, mean_hartree - half_filled_hartree(two_body), 0)

    round_off = ROUND_OFF * largest(tensor)
    return chop(one_body, round_off), chop(two_body, round_off)


def perturbed(reference: Reference, one_body: Array, two_body: Array) -> Reference:
    """Return the reference with a one-body matrix and a two-body tensor added, which must keep its symmetries."""
    atom = replace(reference.atom.shifted(one_body), U=reference.atom.U + two_body)
    return Reference(atom, reference.bath)
