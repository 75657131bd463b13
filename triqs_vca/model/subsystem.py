"""One independent part of a problem, and what its hybridization looks like on the imaginary axis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from triqs_vca.bath.hybridization import Density, Hybridization, combined
from triqs_vca.model.atom import Atom
from triqs_vca.model.symmetry import Symmetry, own_particle_hole
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.frequencies import SURVEY_BELOW, FrequencyIntegral, survey_grid
from triqs_vca.numerics.linalg import Array, Samples, chop, connected_groups, dagger, damping, diagonal, largest

_GAPPED = 1e-4
"""A bath is gapped if -Im Delta at the Fermi level is below this share of its maximum."""

_INSIDE_A_GAP, _TRACE = 0.75, 0.05
"""Where -Im Delta at the first frequency has already fallen to the first share of its maximum, the mesh ends inside
a gap or a dip. The continuation of a true gap then leaves up to the second share of that value at the Fermi level."""

_LOWEST_TRUSTED = 1e-6
"""A closed form's shape is read above this share of the impurity's energy, since a level at zero diverges below."""

_SAME_BATH = 1e-7
"""Continuations of equal data agree to this."""

_ALIKE = 1e-6
"""Numbers that agree this well are equal for choices that only save work or tie parameters together."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Subsystem:
    """Spin-orbitals that no term of the Hamiltonian connects with any others, with their physical bath.

    Attributes:
        modes: Their places among all spin-orbitals.
        basis: Their wave functions in the caller's basis, as columns.
        atom: Their levels and interaction. Its symmetries hold exactly here, if only within noise for the input.
        spin_flip: The operator that B_x multiplies.
        channels: Groups of modes between which the hybridization vanishes.
        baths: The hybridization of each channel.
        resolution: The lowest frequency at which the baths were given, or zero for closed forms.
        below_the_mesh: For each channel, the uncertainty of Delta(0) that this leaves, and the weight that it hides.
        noise: Differences of Delta that count as zero.
        mesh: The Matsubara frequencies at which G is wanted, if any.
        temperature: That of the problem.
        pair: Its part of two operators whose response is wanted, if both have one.
        is_nambu: Whether the modes are made of Nambu's spinors, so that a gap of the bath is a superconductor's.
    """

    modes: Array
    basis: Array
    atom: Atom
    spin_flip: Array
    channels: Sequence[Array]
    baths: Sequence[Hybridization]
    resolution: float
    below_the_mesh: Array
    noise: float
    mesh: Array | None
    temperature: float
    pair: tuple[Terms, Terms] | None
    is_nambu: bool = False

    @property
    def size(self) -> int:
        return len(self.modes)

    @property
    def levels(self) -> Array:
        return self.atom.levels

    @property
    def symmetries(self) -> tuple[Symmetry, ...]:
        return self.atom.symmetries

    @property
    def coupled_orbitals(self) -> int:
        """The number of orbitals, of two spins each, that have a bath."""
        return (sum(len(modes) for modes, rate in zip(self.channels, self.damping) if rate.any()) + 1) // 2

    @property
    def first_frequency(self) -> float:
        """The lowest frequency at which G is wanted, or zero if it is wanted everywhere."""
        return 0.0 if self.mesh is None else float(np.min(self.mesh))

    @cached_property
    def channel_of(self) -> Array:
        """The channel of each mode."""
        owners = np.concatenate([np.full(len(modes), number) for number, modes in enumerate(self.channels)])
        return owners[np.argsort(np.concatenate(self.channels))]

    @cached_property
    def bath(self) -> Hybridization:
        """The hybridization of all modes."""
        unit = np.eye(self.size)
        return combined([bath.transformed(unit[:, modes]) for bath, modes in zip(self.baths, self.channels)])

    @cached_property
    def _extent(self) -> tuple[float, float]:
        """The impurity's own energy scale, and the largest energy of the problem."""
        poles = [bath.discretised() for bath in self.baths]
        coupling = max(np.sqrt(largest(p.moment(0))) for p in poles)
        scale = self.atom.scale or coupling or 1.0
        return scale, max(scale, coupling, *(largest(p.energies) for p in poles))

    @cached_property
    def integrate(self) -> FrequencyIntegral:
        return FrequencyIntegral.around(*self._extent, self.temperature)

    @cached_property
    def Delta_at_nodes(self) -> Samples:
        """The hybridization at the nodes of `integrate`."""
        return self.bath(self.integrate.z) if self.temperature else self.Delta[SURVEY_BELOW:]

    @cached_property
    def w(self) -> Array:
        """A logarithmic grid that spans all scales of the problem."""
        return survey_grid(*self._extent)

    @cached_property
    def Delta(self) -> Samples:
        """The hybridization at i `w`."""
        return self.bath(1j * self.w)

    @cached_property
    def damping(self) -> list[Array]:
        """For each channel, -Im Delta per orbital at i `w`."""
        rates = diagonal(damping(self.Delta)).real
        return [rates[:, modes].mean(axis=1) for modes in self.channels]

    @cached_property
    def trusted(self) -> Array:
        """True for the `w` that the input covers: from one step of the grid below its first frequency."""
        return self.w >= max(self.resolution / 1.5, _LOWEST_TRUSTED * self._extent[0])

    def in_field(self, field: Array) -> "Subsystem":
        """Return the subsystem with a one-body term of the caller's basis added, however small it is."""
        own = chop(dagger(self.basis) @ field @ self.basis, _ALIKE * largest(field))
        kept = tuple(symmetry for symmetry in self.symmetries if symmetry.keeps(own, _ALIKE * largest(field)))
        return replace(self, atom=replace(self.atom.shifted(own), symmetries=kept, precision=0.0))

    def channel_Delta(self, channel: int) -> Samples:
        """Return one channel's block of `Delta`."""
        modes = self.channels[channel]
        return self.Delta[:, modes[:, None], modes]

    def same_bath(self, first: int, second: int) -> bool:
        """Tell whether two channels have the same hybridization, even if no symmetry relates them."""
        one, other = (self.channel_Delta(channel)[self.trusted] for channel in (first, second))
        return one.shape == other.shape and largest(one - other) <= _SAME_BATH * largest(other)

    @property
    def is_continued(self) -> bool:
        """Whether some bath was continued from Matsubara values, which leave its shape on the real axis open."""
        return bool(self.resolution) and any(isinstance(bath, Density) for bath in self.baths)

    @property
    def is_real(self) -> bool:
        """Whether the Hamiltonian is real, with the bath."""
        real_bath = largest(self.Delta - self.Delta.swapaxes(1, 2)) <= _SAME_BATH * largest(self.Delta[self.trusted])
        return real_bath and self.atom.dtype.kind != "c"

    def metallic_rank(self, channel: int) -> int:
        """Return how many orbitals of a channel have bath states at the Fermi level."""
        rates = np.linalg.eigvalsh(damping(self.channel_Delta(channel)[SURVEY_BELOW]))
        known = self.damping[channel][self.trusted]
        trace = _TRACE * known[0] if self.resolution and known[0] < _INSIDE_A_GAP * known.max() else 0.0
        return int(np.sum(rates > max(_GAPPED * known.max(), trace, self.noise)))

    @property
    def is_metallic(self) -> bool:
        """Whether any channel has bath states at the Fermi level."""
        return any(map(self.metallic_rank, range(len(self.channels))))

    @property
    def has_pair_gap(self) -> bool:
        """Whether it lies in the gap of a superconductor."""
        return self.is_nambu and bool(self.coupled_orbitals) and not self.is_metallic

    def hopping_group(self, channel: int) -> Array:
        """Return the modes that electrons can reach from a channel without the interaction."""
        linked = (self.levels != 0) | (self.channel_of[:, None] == self.channel_of)
        return next(group for group in connected_groups(linked) if self.channels[channel][0] in group)

    @cached_property
    def indirectly_coupled(self) -> list[bool]:
        """For each channel, whether its hopping group has both orbitals with a metallic bath and without."""
        ranks = np.array([self.metallic_rank(k) for k in range(len(self.channels))])
        groups = map(self.hopping_group, range(len(self.channels)))
        return [0 < ranks[np.unique(self.channel_of[group])].sum() < len(group) for group in groups]

    def particle_hole(self, channel: int) -> Array | None:
        """Return the matrix of a bath's own particle-hole symmetry, which the impurity need not share."""
        modes = self.channels[channel]
        if symmetry := own_particle_hole(modes, self.symmetries):
            return symmetry.matrix(modes)
        Delta = self.channel_Delta(channel)[self.trusted]
        even = np.abs(Delta.real).max(axis=(1, 2)) <= _ALIKE * np.abs(Delta).max(axis=(1, 2)) + self.noise
        return np.eye(len(modes)) if even.all() else None

    def partners(self) -> Array:
        """Return true for each pair of channels that are the two spins of an orbital, or that look alike.

        They look alike if they have the same size, interaction strength, level and hybridization. A rotation may then
        relate them where no permutation does, as it does the states of one j.
        """
        strength = np.sqrt(np.einsum("abcd,abcd->a", self.atom.U, self.atom.U.conj()).real)
        hartree = np.diag(self.atom.half_filled_hartree)
        samples = diagonal(self.levels + self.Delta[self.trusted][::4])
        marks = np.array(
            [
                [len(modes) * strength.max(), *np.vstack([strength, hartree, samples])[:, modes].mean(axis=1)]
                for modes in self.channels
            ]
        )
        alike = np.abs(marks[:, None] - marks).max(axis=-1) <= _ALIKE * largest(marks)
        for pair in self.atom.spin_pairs:
            alike[tuple(self.channel_of[list(pair)])] = True
        return alike
