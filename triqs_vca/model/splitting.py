"""Finding a problem's independent parts, bath channels and symmetries in its numbers, not in its blocks' names."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from triqs_vca.bath.hybridization import Hybridization, Semicircle
from triqs_vca.bath.input.samples import below_the_mesh, represent
from triqs_vca.model.atom import Atom
from triqs_vca.model.bosons import Bosons
from triqs_vca.model.one_body import OneBody
from triqs_vca.model.precision import input_precision
from triqs_vca.model.rotated_operators import links, restricted, rotated_terms
from triqs_vca.model.rotation import ROTATION_ERROR, adapted_basis, rotated, with_angular_momentum
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.model.symmetry import Symmetry, find_symmetries, half_filled_hartree, orbits, own_particle_hole
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.linalg import (
    Array,
    Samples,
    chop,
    connected_groups,
    dagger,
    group_average,
    hermitian_part,
    largest,
)
from triqs_vca.numerics.poles import Poles

_LEVEL_ROUND_OFF = 1e-14
"""An element of the levels with this share of the largest is the round-off of the change of basis."""


def _symmetrised(levels: Array, hartree: Array, symmetries: Sequence[Symmetry]) -> Array:
    """Average h, or samples of h + Delta, over the symmetries.

    These act on h + `hartree`, the Hartree term at half filling.
    """
    all_modes = np.arange(len(hartree))
    centred = group_average(
        levels + hartree, symmetries, lambda matrix, symmetry: symmetry.carry_samples(matrix, all_modes)
    )
    return centred - hartree


def _without_asymmetric_noise(one_body: OneBody, interaction: Array, bosons: Bosons) -> tuple[OneBody, OneBody]:
    """Return noisy samples and their `averaged` form, both with the symmetries that show in the caller's basis.

    They are also made real if they are so within the noise. A change of basis that was fitted to the noise would else
    differ between the spins, and make the interaction complex. Samples without noise stay as they are.
    """
    averaged = one_body.averaged
    if not one_body.is_noisy:
        return one_body, averaged
    hartree = half_filled_hartree(interaction)
    found = find_symmetries(averaged.values + hartree, interaction, averaged.tolerance)
    symmetries = [symmetry for symmetry in found if bosons.keep(symmetry)]
    asymmetry = np.abs(averaged.values - averaged.values.swapaxes(1, 2)).max(axis=(1, 2))
    is_real = np.all(asymmetry <= averaged.tolerance)  # A bath with real couplings has a symmetric Delta.

    def cleaned(function: OneBody) -> OneBody:
        values = _symmetrised(function.values, hartree, symmetries)
        return replace(function, values=(values + values.swapaxes(1, 2)) / 2 if is_real else values)

    return cleaned(one_body), cleaned(averaged)


def _channel_samples(values: Samples, hartree: Array, channel: Array, symmetries: Sequence[Symmetry]) -> Samples:
    """Return a channel's block of h + Delta(iw), averaged with its particle-hole image if that is a symmetry."""
    samples = values[:, channel[:, None], channel]
    exchange = own_particle_hole(channel, symmetries)
    if exchange is None:
        return samples
    own_hartree = hartree[np.ix_(channel, channel)]
    centred_image = exchange.carry_samples(samples + own_hartree, channel)
    return (samples - own_hartree + centred_image) / 2


def _levels_and_baths(
    one_body: OneBody,
    averaged: OneBody,
    basis: Array,
    hartree: Array,
    channels: Sequence[Array],
    symmetries: Sequence[Symmetry],
    on_the_mesh_only: bool,
) -> tuple[Array, list[Hybridization], Array]:
    """Split h + Delta of the modes that are the columns of `basis` into the levels and each channel's causal bath.

    The third result is `Subsystem.below_the_mesh`: what the mesh leaves open about each bath. One of each set of
    equivalent channels is read from the input and the others are its images, so that the symmetries hold exactly.
    `averaged` is the same function with less noise.
    """
    values = dagger(basis) @ one_body.values @ basis
    if one_body.is_noisy:  # Equivalent channels are then several measurements of one bath.
        values = _symmetrised(values, hartree, symmetries)
        levels = hermitian_part(dagger(basis) @ averaged.values[-1] @ basis)
    elif one_body.bath is None:  # Between channels there is no bath, and the high frequencies show the constant.
        highest_quarter = values[-len(values) // 4 :]
        levels = hermitian_part(highest_quarter.mean(axis=0))
    else:
        levels = dagger(basis) @ one_body.levels @ basis + 0j

    baths: dict[int, Hybridization] = {}
    left_open = np.zeros((len(channels), 2))
    for number, source, symmetry in orbits(channels, symmetries):
        channel = channels[number]
        block = np.ix_(channel, channel)
        if source is not None and symmetry is not None:  # The image of an earlier channel.
            original = channels[source]
            baths[number] = symmetry.carry(baths[source], original)
            left_open[number] = left_open[source]
            centred = (levels + hartree)[np.ix_(original, original)]
            levels[block] = symmetry.carry_samples(centred, original) - hartree[block]
        elif one_body.bath is not None:  # Given in closed form.
            baths[number] = one_body.bath.transformed(dagger(basis[:, channel]))
        else:  # Given on a mesh.
            samples = _channel_samples(values, hartree, channel, symmetries)
            levels[block], baths[number] = represent(one_body.w, samples, one_body.noise, on_the_mesh_only)
            if not isinstance(baths[number], Semicircle | Poles):
                left_open[number] = below_the_mesh(one_body.w, samples, one_body.noise)

    baths_in_order = [baths[number] for number in range(len(channels))]
    return _symmetrised(levels, hartree, symmetries), baths_in_order, left_open


def _basis(one_body: OneBody, interaction: Array, bosons: Bosons, circular: bool) -> tuple[Array, list[Array], Bosons]:
    """Return the basis in which the problem is solved, its channels, and the bosons for its modes.

    That is the basis adapted to the bath if the bosons couple to densities there, and otherwise the caller's.
    """
    basis, channels = adapted_basis(one_body, interaction)
    if circular and len(channels) == len(basis) and not len(bosons):
        basis = with_angular_momentum(basis, one_body, interaction)
    rotated_bosons = bosons.in_basis(basis)
    if rotated_bosons is not None:
        return basis, channels, rotated_bosons
    is_hopping = np.abs(one_body.values) > one_body.tolerance[:, None, None]
    return np.eye(len(basis)), connected_groups(is_hopping.sum(axis=0) > 0), bosons


def _same_channel(channels: Sequence[Array], size: int) -> Array:
    """Return a matrix over `size` modes that is true for each pair of modes that lie in one channel."""
    same = np.zeros((size, size), bool)
    for channel in channels:
        same[np.ix_(channel, channel)] = True
    return same


def _linked_by_terms(
    one_body: OneBody, basis: Array, interaction: Array, spin_flip: Array, operators: Sequence[Terms]
) -> Array:
    """Return true for the pairs of modes that hopping, the spin flip, the interaction or an operator's term connects.

    The modes are the columns of `basis`. Only `one_body` is still in the caller's basis.
    """
    at_highest_frequency = dagger(basis) @ one_body.values[-1] @ basis
    by_hopping = np.abs(at_highest_frequency) > one_body.tolerance[-1]
    by_interaction = interaction.any(axis=(2, 3)) | interaction.any(axis=(1, 3))
    linked = by_hopping | (spin_flip != 0) | by_interaction
    for operator in operators:
        linked |= links(operator, len(basis))
    return linked


def _restricted_pair(operators: Sequence[Terms], modes: Array) -> tuple[Terms, Terms] | None:
    """Return the parts of two operators that act on `modes`, or None if there are no operators or a part is empty."""
    if not operators:
        return None
    first, second = (restricted(operator, modes) for operator in operators)
    if first.monomials and second.monomials:
        return first, second
    return None


def subsystems(
    one_body: OneBody,
    interaction: Array,
    spin_flip: Array,
    mesh: Array | None,
    temperature: float,
    pair: tuple[Terms, Terms] | None,
    is_nambu: bool = False,
    spectra: bool = False,
    bosons: Bosons | None = None,
    circular: bool = False,
) -> list[Subsystem]:
    """Split a problem into parts that can be solved one at a time.

    Args:
        one_body: The levels and the hybridization.
        interaction: The antisymmetric two-body tensor.
        spin_flip: The operator that B_x multiplies, or zeros if there is no such field.
        mesh: The Matsubara frequencies at which G is wanted, if any.
        temperature: The temperature of the problem.
        pair: Two operators whose response is wanted. Parts that one of their terms connects stay together.
        is_nambu: Whether the modes are Nambu's spinors.
        spectra: Whether the real axis is wanted.
        bosons: The impurity's bosons, if any. The levels and the interaction are then the screened ones.
        circular: Whether two equivalent orbitals may be mixed into the eigenstates of their angular momentum.
    """
    # At the mesh's own temperature, only spectra depend on Delta between the Matsubara frequencies.
    on_the_mesh_only = not spectra and bool(np.isclose(np.pi * temperature / one_body.w[0], 1))
    precision = input_precision(one_body, interaction, mesh)
    resolution = one_body.w[0] if one_body.bath is None else 0.0

    bosons = bosons or Bosons.none(len(interaction))
    cleaned, averaged = _without_asymmetric_noise(one_body, interaction, bosons)
    basis, channels, rotated_bosons = _basis(averaged, interaction, bosons, circular)
    interaction = rotated(interaction, basis)
    spin_flip = chop(dagger(basis) @ spin_flip @ basis, ROTATION_ERROR)
    operators = [] if pair is None else [rotated_terms(operator, basis) for operator in pair]

    same_channel = _same_channel(channels, len(basis))
    linked = same_channel | rotated_bosons.links | _linked_by_terms(averaged, basis, interaction, spin_flip, operators)

    def subsystem_of(modes: Array) -> Subsystem:
        block = np.ix_(modes, modes)
        own_basis = basis[:, modes]
        own_channels = connected_groups(same_channel[block])
        own_interaction = interaction[np.ix_(modes, modes, modes, modes)]

        hartree = half_filled_hartree(own_interaction)
        centred = dagger(own_basis) @ averaged.values @ own_basis + hartree
        own_bosons = rotated_bosons.of_modes(modes)
        of_electrons = find_symmetries(centred, own_interaction, averaged.tolerance)
        symmetries = [symmetry for symmetry in of_electrons if own_bosons.keep(symmetry)]
        levels, baths, left_open = _levels_and_baths(
            cleaned, averaged, own_basis, hartree, own_channels, symmetries, on_the_mesh_only
        )
        # Hopping between channels counts only above the input's tolerance.
        noise_between_channels = np.where(same_channel[block], 0, averaged.tolerance[-1])
        levels = chop(levels, noise_between_channels + _LEVEL_ROUND_OFF * largest(levels))

        system = Subsystem(
            modes=modes,
            basis=own_basis,
            atom=Atom(levels, own_interaction, tuple(symmetries), precision, own_bosons),
            spin_flip=spin_flip[block],
            channels=own_channels,
            baths=baths,
            resolution=resolution,
            below_the_mesh=left_open,
            noise=one_body.tolerance[0],
            mesh=mesh,
            temperature=temperature,
            pair=_restricted_pair(operators, modes),
            is_nambu=is_nambu,
        )
        if one_body.is_noisy:
            return replace(system, bath_error=one_body.bath_error(own_basis, levels, system.bath))
        return system

    return [subsystem_of(modes) for modes in connected_groups(linked)]
