"""Finding a problem's independent parts, bath channels and symmetries in its numbers, not in its blocks' names."""

from collections.abc import Sequence

import numpy as np

from triqs_vca.bath.hybridization import Hybridization, Semicircle
from triqs_vca.bath.input.samples import below_the_mesh, represent
from triqs_vca.model.atom import Atom
from triqs_vca.model.one_body import OneBody
from triqs_vca.model.precision import input_precision
from triqs_vca.model.rotated_operators import links, restricted, rotated_terms
from triqs_vca.model.rotation import ROTATION_ERROR, adapted_basis, rotated
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.model.symmetry import Symmetry, find_symmetries, half_filled_hartree, orbits, own_particle_hole
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.linalg import Array, chop, connected_groups, dagger, group_average, hermitian_part, largest
from triqs_vca.numerics.poles import Poles


def _symmetrised(levels: Array, hartree: Array, symmetries: Sequence[Symmetry]) -> Array:
    everything = np.arange(len(levels))
    return group_average(levels + hartree, symmetries, lambda x, s: s.carry_samples(x, everything)) - hartree


def _levels_and_baths(
    one_body: OneBody,
    basis: Array,
    hartree: Array,
    channels: Sequence[Array],
    symmetries: Sequence[Symmetry],
    on_the_mesh_only: bool,
) -> tuple[Array, list[Hybridization], Array]:
    """Return the levels, each channel's causal bath, and what the mesh leaves open about it.

    One of each set of equivalent channels is read from the input and the others are its images, so that the
    symmetries hold exactly.
    """
    values = dagger(basis) @ one_body.values @ basis
    levels = dagger(basis) @ one_body.levels @ basis + 0j
    if one_body.bath is None:  # Between channels there is no bath, and the high frequencies show the constant.
        levels = hermitian_part(values[-len(values) // 4 :].mean(axis=0))
    baths: dict[int, Hybridization] = {}
    doubts = np.zeros((len(channels), 2))
    for number, source, symmetry in orbits(channels, symmetries):
        channel = channels[number]
        block = np.ix_(channel, channel)
        if source is not None and symmetry is not None:
            baths[number], doubts[number] = symmetry.carry(baths[source], channels[source]), doubts[source]
            centred = (levels + hartree)[np.ix_(channels[source], channels[source])]
            levels[block] = symmetry.carry_samples(centred, channels[source]) - hartree[block]
        elif one_body.bath is not None:
            baths[number] = one_body.bath.transformed(dagger(basis[:, channel]))
        else:
            samples = values[:, channel[:, None], channel]
            if exchange := own_particle_hole(channel, symmetries):
                samples = (samples - hartree[block] + exchange.carry_samples(samples + hartree[block], channel)) / 2
            levels[block], baths[number] = represent(one_body.w, samples, one_body.noise, on_the_mesh_only)
            if not isinstance(baths[number], Semicircle | Poles):
                doubts[number] = below_the_mesh(one_body.w, samples, one_body.noise)
    return _symmetrised(levels, hartree, symmetries), [baths[number] for number in range(len(channels))], doubts


def subsystems(
    one_body: OneBody,
    interaction: Array,
    spin_flip: Array,
    mesh: Array | None,
    temperature: float,
    pair: tuple[Terms, Terms] | None,
    is_nambu: bool = False,
    spectra: bool = False,
) -> list[Subsystem]:
    """Split a problem into parts that can be solved one at a time.

    Args:
        one_body: The levels and the hybridization.
        interaction: The antisymmetric two-body tensor.
        spin_flip: The operator that B_x multiplies, or zeros if there is no such field.
        mesh: The Matsubara frequencies at which G is wanted, if any.
        temperature: That of the problem.
        pair: Two operators whose response is wanted. Parts that one of their terms connects stay together.
        is_nambu: Whether the modes are Nambu's spinors.
        spectra: Whether the real axis is wanted.
    """
    on_the_mesh_only = not spectra and bool(np.isclose(np.pi * temperature / one_body.w[0], 1))
    precision = input_precision(one_body, interaction, mesh)
    basis, channels = adapted_basis(one_body, interaction)
    interaction, spin_flip = rotated(interaction, basis), chop(dagger(basis) @ spin_flip @ basis, ROTATION_ERROR)
    same_channel = np.zeros(basis.shape, bool)
    for channel in channels:
        same_channel[np.ix_(channel, channel)] = True
    hopping = np.abs(dagger(basis) @ one_body.values[-1] @ basis) > one_body.tolerance[-1]
    interacting = interaction.any(axis=(2, 3)) | interaction.any(axis=(1, 3))
    operators = [rotated_terms(operator, basis) for operator in pair or ()]
    for operator in operators:
        interacting |= links(operator, len(basis))

    def subsystem(modes: Array) -> Subsystem:
        own, tensor, vectors = np.ix_(modes, modes), interaction[np.ix_(*[modes] * 4)], basis[:, modes]
        hartree, groups = half_filled_hartree(tensor), connected_groups(same_channel[own])
        symmetries = find_symmetries(dagger(vectors) @ one_body.values @ vectors + hartree, tensor, one_body.tolerance)
        levels, baths, doubts = _levels_and_baths(one_body, vectors, hartree, groups, symmetries, on_the_mesh_only)
        negligible = np.where(same_channel[own], 0, one_body.tolerance[-1]) + 1e-14 * largest(levels)
        shares = [restricted(operator, modes) for operator in operators]
        return Subsystem(
            modes=modes,
            basis=vectors,
            atom=Atom(chop(levels, negligible), tensor, tuple(symmetries), precision),
            spin_flip=spin_flip[own],
            channels=groups,
            baths=baths,
            resolution=one_body.w[0] if one_body.bath is None else 0.0,
            below_the_mesh=doubts,
            noise=one_body.tolerance[0],
            mesh=mesh,
            temperature=temperature,
            pair=(shares[0], shares[1]) if shares and shares[0].monomials and shares[1].monomials else None,
            is_nambu=is_nambu,
        )

    return [subsystem(modes) for modes in connected_groups(same_channel | hopping | (spin_flip != 0) | interacting)]
