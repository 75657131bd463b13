"""A small change of a reference system's interaction that keeps its symmetries, for derivatives."""

from dataclasses import replace

import numpy as np

from triqs_vca.engines.reference import Reference
from triqs_vca.model.symmetry import Symmetry, half_filled_hartree
from triqs_vca.numerics.linalg import ROUND_OFF, Array, chop, group_average, largest


def _image(tensor: Array, symmetry: Symmetry) -> Array:
    source = np.argsort(symmetry.image)
    signs = np.einsum("a,b,c,d->abcd", *[symmetry.signs[source]] * 4)
    return signs * (tensor.conj() if symmetry.particle_hole else tensor)[np.ix_(*[source] * 4)]


def invariant_part(reference: Reference, tensor: Array) -> tuple[Array, Array]:
    """Return the one- and two-body parts of a two-body operator's average over the reference's symmetries.

    The rest of it has no effect in first order, and would only make the cluster harder to solve. A particle-hole
    symmetry is what gives the average a one-body part.
    """
    charges, modes = reference.charges, np.arange(reference.size)
    unit = np.eye(len(charges.members), dtype=int)[charges.species[modes]]
    pairs = unit[:, None] + unit
    tensor = np.where(charges.reduce(pairs[:, :, None, None] - pairs).any(axis=-1), 0, tensor)
    if not np.iscomplexobj(reference.moves.coefficients):
        tensor = tensor.real
    two_body = group_average(tensor, reference.symmetries, _image)
    centred = group_average(half_filled_hartree(tensor), reference.symmetries, lambda x, s: s.carry_samples(x, modes))
    one_body = np.where(
        charges.species[modes, None] == charges.species[modes], centred - half_filled_hartree(two_body), 0
    )
    return chop(one_body, ROUND_OFF * largest(tensor)), chop(two_body, ROUND_OFF * largest(tensor))


def perturbed(reference: Reference, one_body: Array, two_body: Array) -> Reference:
    """Return the reference with these terms added, which must keep its symmetries."""
    return Reference(replace(reference.atom.shifted(one_body), U=reference.atom.U + two_body), reference.bath)
