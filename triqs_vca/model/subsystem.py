"""One independent part of a problem, and what its hybridization looks like on the imaginary axis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from triqs_vca.bath.hybridization import Density, Hybridization, combined
from triqs_vca.bath.input.noise import BathError
from triqs_vca.model.atom import Atom
from triqs_vca.model.symmetry import Symmetry, own_particle_hole
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.frequencies import SURVEY_BELOW, FrequencyIntegral, survey_grid
from triqs_vca.numerics.linalg import Array, Samples, chop, connected_groups, dagger, damping, diagonal, largest

_GAPPED = 1e-4
"""A bath is gapped if -Im Delta at the Fermi level is below this share of its maximum."""

_INSIDE_A_GAP = 0.75
"""A mesh ends inside a gap or a dip if -Im Delta at its first frequency has fallen to this share of its maximum."""

_TRACE = 0.05
"""If a mesh ends inside a true gap, the continuation leaves at the Fermi level up to this share of -Im Delta at the
first frequency."""

_GRID_RATIO = 1.5
"""The ratio exp(STEP) of neighbouring frequencies in `Subsystem.w`, rounded up."""

_LOWEST_TRUSTED = 1e-6
"""A closed form's shape is read above this share of the impurity's energy, since a level at zero diverges below."""

_SAME_BATH = 1e-7
"""Continuations of equal data agree to this."""

_ALIKE = 1e-6
"""Numbers that agree this well are equal for choices that only save work or tie parameters together."""

_COMPARED_EVERY = 4
"""To see whether two channels look alike, one in so many frequencies is enough, since Delta is smooth in ln(w)."""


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
        temperature: The temperature of the problem.
        pair: Of two operators whose response is wanted, the terms that act on these modes; None unless both have some.
        is_nambu: Whether the modes are made of Nambu's spinors, so that a gap of the bath is a superconductor's.
        bath_error: If the input has Monte Carlo noise, how far Delta(iw) may be from the true one.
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
    bath_error: BathError | None = None

    @property
    def size(self) -> int:
        """The number of spin-orbitals, or modes."""
        return len(self.modes)

    @property
    def levels(self) -> Array:
        """The impurity's one-body matrix h."""
        return self.atom.levels

    @property
    def symmetries(self) -> tuple[Symmetry, ...]:
        """The symmetries of the impurity together with its bath."""
        return self.atom.symmetries

    @property
    def coupled_orbitals(self) -> int:
        """The number of orbitals, of two spins each, that have a bath. A mode that is left over counts as one."""
        coupled_modes = sum(len(modes) for modes, rates in zip(self.channels, self.damping) if rates.any())
        return (coupled_modes + 1) // 2

    @property
    def first_frequency(self) -> float:
        """The lowest frequency at which G is wanted, or zero if it is wanted everywhere."""
        return 0.0 if self.mesh is None else float(np.min(self.mesh))

    @cached_property
    def channel_of(self) -> Array:
        """The channel of each mode."""
        numbers = np.zeros(self.size, int)
        for number, modes in enumerate(self.channels):
            numbers[modes] = number
        return numbers

    @cached_property
    def bath(self) -> Hybridization:
        """The hybridization of all modes."""
        unit = np.eye(self.size)
        embedded = [bath.transformed(unit[:, modes]) for bath, modes in zip(self.baths, self.channels)]
        return combined(embedded)

    @cached_property
    def _scale_and_top(self) -> tuple[float, float]:
        """The impurity's own energy scale, and the largest energy of the problem.

        An impurity without any energy takes its scale from the coupling to the bath, or else has the scale one.
        """
        discrete_baths = [bath.discretised() for bath in self.baths]
        coupling = max(np.sqrt(largest(poles.moment(0))) for poles in discrete_baths)
        band_edge = max(largest(poles.energies) for poles in discrete_baths)
        if self.atom.scale != 0:
            scale = self.atom.scale
        elif coupling != 0:
            scale = coupling
        else:
            scale = 1.0
        return scale, max(scale, coupling, band_edge, self.atom.bosons.reach)

    def at_temperature(self, temperature: float) -> "Subsystem":
        """Return the same problem at this temperature."""
        return self if temperature == self.temperature else replace(self, temperature=temperature)

    @cached_property
    def integrate(self) -> FrequencyIntegral:
        """The rule for Matsubara sums at the problem's temperature, which at T = 0 are integrals."""
        scale, top = self._scale_and_top
        return FrequencyIntegral.around(scale, top, self.temperature)

    @cached_property
    def Delta_at_nodes(self) -> Samples:
        """The hybridization at the nodes of `integrate`."""
        if self.temperature:
            return self.bath(self.integrate.z)
        return self.Delta[SURVEY_BELOW:]  # At T = 0 the nodes are part of the grid `w`.

    @cached_property
    def w(self) -> Array:
        """A logarithmic grid that spans all scales of the problem."""
        scale, top = self._scale_and_top
        return survey_grid(scale, top)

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
        scale, _ = self._scale_and_top
        lowest = max(self.resolution / _GRID_RATIO, _LOWEST_TRUSTED * scale)
        return self.w >= lowest

    def in_field(self, field: Array) -> "Subsystem":
        """Return the subsystem with a one-body term of the caller's basis added, however small it is.

        The symmetries that the field breaks are dropped, and no splitting is put down to the input's precision.
        """
        tolerance = _ALIKE * largest(field)
        own_field = chop(dagger(self.basis) @ field @ self.basis, tolerance)
        unbroken = tuple(symmetry for symmetry in self.symmetries if symmetry.keeps(own_field, tolerance))
        atom = replace(self.atom.shifted(own_field), symmetries=unbroken, precision=0.0)
        return replace(self, atom=atom)

    def channel_Delta(self, channel: int) -> Samples:
        """Return one channel's block of `Delta`."""
        modes = self.channels[channel]
        return self.Delta[:, modes[:, None], modes]

    def same_bath(self, first: int, second: int) -> bool:
        """Tell whether two channels have the same hybridization, even if no symmetry relates them."""
        one = self.channel_Delta(first)[self.trusted]
        other = self.channel_Delta(second)[self.trusted]
        return one.shape == other.shape and largest(one - other) <= _SAME_BATH * largest(other)

    @property
    def is_continued(self) -> bool:
        """Whether some bath was continued from Matsubara values, which leave its shape on the real axis open."""
        return bool(self.resolution) and any(isinstance(bath, Density) for bath in self.baths)

    @property
    def is_real(self) -> bool:
        """Whether the Hamiltonian is real, with the bath. A bath with real couplings has a symmetric Delta."""
        asymmetry = largest(self.Delta - self.Delta.swapaxes(1, 2))
        bath_is_real = asymmetry <= _SAME_BATH * largest(self.Delta[self.trusted])
        return bath_is_real and self.atom.dtype.kind != "c"

    def metallic_rank(self, channel: int) -> int:
        """Return how many orbitals of a channel have bath states at the Fermi level: the rank of -Im Delta(i0)."""
        Delta_at_fermi_level = self.channel_Delta(channel)[SURVEY_BELOW]
        rates = np.linalg.eigvalsh(damping(Delta_at_fermi_level))

        known_rates = self.damping[channel][self.trusted]
        first_rate = known_rates[0]
        peak_rate = known_rates.max()
        mesh_ends_in_a_gap = bool(self.resolution) and first_rate < _INSIDE_A_GAP * peak_rate
        left_by_continuation = _TRACE * first_rate if mesh_ends_in_a_gap else 0.0
        threshold = max(_GAPPED * peak_rate, left_by_continuation, self.noise)
        return int(np.sum(rates > threshold))

    @property
    def is_metallic(self) -> bool:
        """Whether any channel has bath states at the Fermi level."""
        return any(self.metallic_rank(channel) > 0 for channel in range(len(self.channels)))

    @property
    def has_pair_gap(self) -> bool:
        """Whether the bath is a superconductor with a gap at the Fermi level."""
        return self.is_nambu and bool(self.coupled_orbitals) and not self.is_metallic

    def hopping_group(self, channel: int) -> Array:
        """Return the modes that electrons can reach from a channel without the interaction."""
        same_channel = self.channel_of[:, None] == self.channel_of
        groups = connected_groups((self.levels != 0) | same_channel)
        first_mode = self.channels[channel][0]
        return next(group for group in groups if first_mode in group)

    @cached_property
    def indirectly_coupled(self) -> list[bool]:
        """For each channel, whether its hopping group has both orbitals with a metallic bath and without."""
        channels = range(len(self.channels))
        ranks = np.array([self.metallic_rank(channel) for channel in channels])
        is_mixed = []
        for channel in channels:
            group = self.hopping_group(channel)
            channels_in_group = np.unique(self.channel_of[group])
            n_metallic = ranks[channels_in_group].sum()
            is_mixed.append(0 < n_metallic < len(group))
        return is_mixed

    def particle_hole(self, channel: int) -> Array | None:
        """Return the matrix of a bath's own particle-hole symmetry, which the impurity need not share, or None.

        Without a symmetry of the whole subsystem, the matrix is the identity if Delta(iw) is purely imaginary.
        """
        modes = self.channels[channel]
        symmetry = own_particle_hole(modes, self.symmetries)
        if symmetry is not None:
            return symmetry.matrix(modes)
        Delta = self.channel_Delta(channel)[self.trusted]
        real_part = np.abs(Delta.real).max(axis=(1, 2))
        magnitude = np.abs(Delta).max(axis=(1, 2))
        is_imaginary = real_part <= _ALIKE * magnitude + self.noise
        return np.eye(len(modes)) if is_imaginary.all() else None

    def _fingerprints(self) -> Array:
        """Return a row for each channel: its size, and its modes' mean interaction, Hartree term and h + Delta(iw).

        The size is multiplied by the strongest interaction, so that all entries are energies.
        """
        strength = np.sqrt(np.einsum("abcd,abcd->a", self.atom.U, self.atom.U.conj()).real)
        hartree = np.diag(self.atom.half_filled_hartree)
        one_body = diagonal(self.levels + self.Delta[self.trusted][::_COMPARED_EVERY])
        by_mode = np.vstack([strength, hartree, one_body])
        rows = []
        for modes in self.channels:
            size_as_energy = len(modes) * strength.max()
            means = by_mode[:, modes].mean(axis=1)
            rows.append([size_as_energy, *means])
        return np.array(rows)

    def partners(self) -> Array:
        """Return true for each pair of channels that are the two spins of an orbital, or that look alike.

        They look alike if they have the same size, interaction strength, level and hybridization. A rotation may then
        relate them where no permutation does, as it does the states of one j. The two spins of an orbital are marked
        in one order only, so the matrix need not be symmetric.
        """
        fingerprints = self._fingerprints()
        differences = np.abs(fingerprints[:, None] - fingerprints).max(axis=-1)
        alike = differences <= _ALIKE * largest(fingerprints)
        for first, second in self.atom.spin_pairs:
            alike[self.channel_of[first], self.channel_of[second]] = True
        return alike
