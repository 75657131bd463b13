"""The problem in its own basis: independent parts, bath channels and symmetries, none of them taken from names."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triqs_vca.bath.hybridization import Hybridization, Semicircle, combined
from triqs_vca.bath.samples import fermi_level_doubt, represent
from triqs_vca.impurity.basis import ROTATION_ERROR, adapted_basis, rotated
from triqs_vca.impurity.inputs import OneBody
from triqs_vca.linalg import Array, chop, connected_groups, dagger, damping, hermitian_part, largest
from triqs_vca.poles import Poles
from triqs_vca.symmetry import Symmetry, find_symmetries, half_filled_hartree, orbits, own_mirror
from triqs_vca.variational.embedding import Physical, Quadrature

_GAPPED = 1e-4
"""A bath is gapped if -Im Delta at the Fermi level is below this share of its maximum."""


@dataclass(frozen=True, eq=False)
class Model:
    """Spin-orbitals that no term connects with any others.

    Attributes:
        modes: Their places among all spin-orbitals.
        basis: Their wave functions in the caller's basis, as columns.
        levels: The one-body matrix.
        interaction: The antisymmetric two-body tensor.
        spin_flip: The operator that B_x multiplies.
        channels: Groups of modes between which the hybridization vanishes.
        baths: The hybridization of each channel.
        symmetries: They hold exactly for the levels and baths here, if only within noise for the input.
        resolution: The lowest frequency at which the baths were given, or zero.
        doubts: For each channel, the uncertainty of Delta(0).
        noise: Differences of Delta that count as zero.
    """

    modes: Array
    basis: Array
    levels: Array
    interaction: Array
    spin_flip: Array
    channels: Sequence[Array]
    baths: Sequence[Hybridization]
    symmetries: Sequence[Symmetry]
    resolution: float
    doubts: Array
    noise: float

    @cached_property
    def bath(self) -> Hybridization:
        """The hybridization of all modes."""
        unit = np.eye(len(self.modes))
        return combined([bath.transformed(unit[:, modes]) for bath, modes in zip(self.baths, self.channels)])

    @cached_property
    def physical(self) -> Physical:
        poles = [bath.discretised() for bath in self.baths]
        local = max(largest(self.levels), largest(self.interaction))
        coupling = max(np.sqrt(largest(p.moment(0))) for p in poles)
        scale = local or coupling or 1.0
        top = max(scale, coupling, *(largest(p.energies) for p in poles))
        return Physical(self.levels, self.bath, Quadrature.around(scale, top))

    @cached_property
    def damping(self) -> list[Array]:
        """For each channel, -Im Delta per orbital on the quadrature's grid."""
        rates = np.einsum("zaa->za", damping(self.physical.Delta)).real
        return [rates[:, modes].mean(axis=1) for modes in self.channels]

    @cached_property
    def trusted(self) -> Array:
        """True for the frequencies of the grid that the input covers, and that a cluster could resolve."""
        w = self.physical.integrate.w
        return w >= max(self.resolution / 1.5, 1e5 * w[0])

    def metallic_rank(self, channel: int) -> int:
        """Return how many orbitals of a channel have bath states at the Fermi level."""
        modes = self.channels[channel]
        rates = np.linalg.eigvalsh(damping(self.physical.Delta[0][np.ix_(modes, modes)]))
        typical = self.damping[channel][self.trusted].max()
        first = self.damping[channel][self.trusted][0]
        # Below a mesh that is already inside the gap, the continuation leaves a trace of weight.
        trace = first / 20 if self.resolution and first < 0.75 * typical else 0.0
        return int(np.sum(rates > max(_GAPPED * typical, trace, self.noise)))

    def mirror(self, channel: int) -> Array | None:
        """Return the matrix of a bath's own particle-hole symmetry, which the impurity need not share."""
        modes = self.channels[channel]
        if symmetry := own_mirror(modes, self.symmetries):
            return symmetry.matrix(modes)
        Delta = self.physical.Delta[self.trusted][:, modes[:, None], modes]
        even = np.abs(Delta.real).max(axis=(1, 2)) <= 1e-6 * np.abs(Delta).max(axis=(1, 2)) + self.noise
        return np.eye(len(modes)) if even.all() else None

    @cached_property
    def equals(self) -> Array:
        """True for each pair of channels that nothing independent of the basis tells apart."""
        strength = np.sqrt(np.einsum("abcd,abcd->a", self.interaction, self.interaction.conj()).real)
        hartree = np.diag(half_filled_hartree(self.interaction))
        samples = np.einsum("zaa->za", self.levels + self.physical.Delta[len(self.physical.Delta) // 3 :: 4])
        marks = np.array(
            [
                [len(modes) * strength.max(), *np.vstack([strength, hartree, samples])[:, modes].mean(axis=1)]
                for modes in self.channels
            ]
        )
        return np.abs(marks[:, None] - marks).max(axis=-1) <= 1e-6 * largest(marks)


def _symmetrised(levels: Array, hartree: Array, symmetries: Sequence[Symmetry]) -> Array:
    """Average over the group by projecting on one symmetry after another."""
    centred, everything = levels + hartree, np.arange(len(levels))
    for _ in range(200):
        before = centred
        for symmetry in symmetries:
            centred = (centred + symmetry.carry_samples(centred, everything)) / 2
        if largest(centred - before) <= 1e-16 * largest(levels):
            break
    return centred - hartree


def _model(one_body: OneBody, modes: Array, basis: Array, interaction: Array, spin_flip: Array, owner: Array) -> Model:
    """Assemble one independent part, whose mode k belongs to channel `owner[k]`."""
    values, hartree = dagger(basis) @ one_body.values @ basis, half_filled_hartree(interaction)
    channels = connected_groups(owner[:, None] == owner)
    symmetries = find_symmetries(values + hartree, interaction, one_body.tolerance)
    levels = dagger(basis) @ one_body.levels @ basis + 0j
    if one_body.bath is None:
        levels = hermitian_part(values[-len(values) // 4 :].mean(axis=0))
    baths: dict[int, Hybridization] = {}
    doubts = np.zeros(len(channels))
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
            if mirror := own_mirror(channel, symmetries):
                samples = (samples - hartree[block] + mirror.carry_samples(samples + hartree[block], channel)) / 2
            levels[block], baths[number] = represent(one_body.w, samples, one_body.noise)
            if not isinstance(baths[number], Semicircle | Poles):
                doubts[number] = fermi_level_doubt(one_body.w, samples, one_body.noise)
    levels = _symmetrised(levels, hartree, symmetries)
    negligible = np.where(owner[:, None] == owner, 0, one_body.tolerance[-1]) + 1e-14 * largest(levels)
    return Model(
        modes, basis, chop(levels, negligible), interaction, spin_flip, channels,
        [baths[number] for number in range(len(channels))], symmetries,
        one_body.w[0] if one_body.bath is None else 0.0, doubts, one_body.tolerance[0],
    )  # fmt: skip


def independent_models(one_body: OneBody, interaction: Array, spin_flip: Array) -> list[Model]:
    """Split a problem into parts that can be solved one at a time."""
    basis, channels = adapted_basis(one_body, interaction)
    interaction, spin_flip = (rotated(interaction, basis), chop(dagger(basis) @ spin_flip @ basis, ROTATION_ERROR))
    owner = np.zeros(len(basis), int)
    for number, channel in enumerate(channels):
        owner[channel] = number
    hopping = np.abs(dagger(basis) @ one_body.values[-1] @ basis) > one_body.tolerance[-1]
    linked = (
        (owner[:, None] == owner)
        | hopping
        | (spin_flip != 0)
        | interaction.any(axis=(2, 3))
        | interaction.any(axis=(1, 3))
    )
    return [
        _model(
            one_body,
            modes,
            basis[:, modes],
            interaction[np.ix_(*[modes] * 4)],
            spin_flip[np.ix_(modes, modes)],
            owner[modes],
        )
        for modes in connected_groups(linked)
    ]
