"""From the lowest state that the search found to the whole ground multiplet.

Truncation splits a multiplet by more than it may lie below the next one, so energies alone cannot say what belongs
to it. Symmetry does: partners are made by the symmetry operations, and none is missing if the average is symmetric.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.selected_ci.davidson import noise
from triqs_vca.engines.selected_ci.determinants import ClusterOperator, apply
from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel, Hamiltonian
from triqs_vca.engines.selected_ci.hash_tables import index_of
from triqs_vca.engines.selected_ci.invariants import generators
from triqs_vca.engines.selected_ci.merging import SparseVector, merged, union_of
from triqs_vca.engines.selected_ci.orbitals import impurity_density
from triqs_vca.engines.selected_ci.sectors import (
    FIRST_LOOK,
    energy_error,
    fermi_liquid_sector,
    is_clearly_lower,
    low_energy_guess,
)
from triqs_vca.engines.selected_ci.spin import TotalSpin
from triqs_vca.engines.selected_ci.states import SectorStates, ensemble_of, onto, onto_all, settled, started
from triqs_vca.model.charges import Sector
from triqs_vca.numerics.linalg import Array, largest

_PARTNER = 0.25
"""The squared norm of a generator's image that marks a partner: S- gives at least 1, and J- of an f shell 5/16."""

_PARTNER_OF_A_LIQUID = 1.0
"""The squared norm of a generator's image that marks a partner in the Fermi liquid's sector. A liquid that is spoilt
by truncation has some image too, so it must be nearer to a triplet's 2 than to a singlet's 0."""

_NEW_SHARE = 0.25
"""A generator's image is a new state only if this share of its squared norm lies outside the known members."""

_ASYMMETRIC = 0.05
"""An average whose density matrix breaks a symmetry by this much lacks a state. Truncation alone gives far less."""

_WELL_CONVERGED = 1e-3
"""A Fermi liquid whose energy is off by more than this share of the hybridization may break its symmetry by truncation
alone. It is then still taken as a single state, but as an uncertain one without a gap."""

_SMALLEST_SPACE = 3 * FIRST_LOOK
"""The members are compared with at least so many determinants, or with as many as the search gave its best state."""

_MOST_STATES = 128
"""No further members are looked for once the multiplet has so many."""


class GroundMultiplet(NamedTuple):
    """The degenerate ground states of the cluster.

    Attributes:
        parts: The ground states of each sector.
        gap: The distance to the next state that was met; zero if a Fermi liquid could not be told from its rivals.
        certain: Whether truncation leaves no doubt that these are the ground states.
        spin: The total spin, if the states with |S_z| < S are left out of `parts`.
    """

    parts: Sequence[SectorStates]
    gap: float
    certain: bool
    spin: TotalSpin | None = None

    @property
    def ensemble(self) -> Ensemble:
        """The weights of the states in `parts`."""
        return ensemble_of(self.parts)

    @property
    def sectors(self) -> tuple[Sector, ...]:
        """The sector of every ground state in ascending order, including the states that `parts` leaves out."""
        sectors = []
        for states in self.parts:
            for _ in states.vectors:
                sectors.append(states.sector)
                if self.spin is not None:
                    sectors += self.spin.inner_sectors(states.sector)
        return tuple(sorted(sectors))


def asymmetry(model: AndersonModel, parts: Sequence[SectorStates]) -> float:
    """Return by how much the mean one-body density matrix of the impurity breaks the system's symmetries."""
    density = impurity_density(model, parts, ensemble_of(parts))
    return largest(density - model.invariants.project(density))


def _with_one_more(
    hamiltonian: Hamiltonian, states: SectorStates, space: Array, guess: Array, size: int
) -> SectorStates:
    """Return the states of a sector and one more, found from a `guess` on the determinants `space`."""
    union = union_of([states.space, space])
    start = onto_all(union, [(states.space, states.vectors), (space, guess)])
    return settled(hamiltonian, started(hamiltonian, union, start), size)


def _with_next(hamiltonian: Hamiltonian, states: SectorStates, size: int) -> SectorStates | None:
    """Return the states of a sector and the next higher one, found from noise; or None if H leads to no other."""
    space = states.space
    n_states = len(states.vectors)
    if len(space) <= n_states:  # There is no room for another state, so the determinants that H reaches are added.
        ones = np.ones(len(space))
        reached = apply(hamiltonian.off_diagonal, space, ones, coherent=False)
        space, _ = merged([(space, ones), reached])
        if len(space) <= n_states:
            return None

    guess = low_energy_guess(hamiltonian, space, noise(n_states + 1, len(space))[-1])
    return _with_one_more(hamiltonian, states, space, guess, size)


def _with_next_if_far_above(hamiltonian: Hamiltonian, best: SectorStates) -> SectorStates | None:
    """Return a sector's lowest two states in a small space, if that already tells them apart; and otherwise None.

    A Fermi liquid may have needed a large space against the other sectors, while the next state of its own is far up.
    """
    small = settled(hamiltonian, best, _SMALLEST_SPACE)
    with_next = _with_next(hamiltonian, small, 2 * _SMALLEST_SPACE)
    if with_next is not None and is_clearly_lower(hamiltonian.model, with_next.first(1), with_next):
        return with_next
    return None


def _orthogonal_image(generator: ClusterOperator, space: Array, vector: Array) -> SparseVector:
    """Return X|v> - |v><v|X|v> on the determinants that the generator X reaches from the state v."""
    determinants, image = apply(generator, space, vector)
    state = onto(index_of(determinants), len(determinants), space, vector)
    return determinants, image - np.vdot(state, image) * state


class _MultipletBuilder:
    """Collects the members of the ground multiplet, by applying the symmetries to those that it has.

    Attributes:
        first: The state that the multiplet is built from.
        size: The determinants of each sector's space.
        parts: The members that are known, by sector.
        generators: The generators of the continuous symmetries.
        partner_weight: The squared norm from which on a generator's image is another state.
        spin: The total spin, if only the states with S_z = S and -S are collected.
        consistent: False once a state that must belong to the multiplet has turned out not to fit.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, first: SectorStates, size: int, generator_matrices: Sequence[Array]
    ) -> None:
        self.hamiltonian = hamiltonian
        self.model = hamiltonian.model
        self.first = first
        self.size = size
        self.parts: dict[Sector, SectorStates] = {}
        self.generators = [hamiltonian.one_body_operator(matrix) for matrix in generator_matrices]
        is_liquid = first.sector == fermi_liquid_sector(self.model)
        self.partner_weight = _PARTNER_OF_A_LIQUID if is_liquid else _PARTNER
        self.spin: TotalSpin | None = None
        self.consistent = True

    @property
    def count(self) -> int:
        """The number of members that are known."""
        return sum(len(states.vectors) for states in self.parts.values())

    def may_be_degenerate(self, states: SectorStates) -> bool:
        """Tell whether the last of the states has the energy of the first member, within the errors of both."""
        return abs(states.estimate - self.first.estimate) <= 2 * energy_error(self.model, states, self.first)

    def polarise(self, spin: TotalSpin) -> None:
        """Turn the first state to |S_z| = S.

        If S is at least one, and a symmetry leads from S_z = S to -S, only such states are collected from then on.
        """
        while spin.twice_total(self.hamiltonian, self.first) > abs(spin.twice_z(self.first.sector)) + 1:
            turned = spin.turned(self.hamiltonian, self.first, self.size)
            if turned.estimate > self.first.estimate and not self.may_be_degenerate(turned):
                self.consistent = False
                break
            self.first = turned

        twice_z = spin.twice_z(self.first.sector)
        if abs(twice_z) <= 1:
            return
        if any(spin.twice_z(sector) == -twice_z for sector in self.model.equivalents(self.first.sector)):
            self.spin = spin

    def _is_left_out(self, sector: Sector) -> bool:
        """Tell whether only the states with |S_z| = S are collected, and a sector has another S_z."""
        if self.spin is None:
            return False
        return abs(self.spin.twice_z(sector)) != abs(self.spin.twice_z(self.first.sector))

    def holds(self, states: SectorStates) -> bool:
        """Tell whether the lowest state of a sector is a member, or one that is left out for its S_z."""
        spin = self.spin
        if spin is not None and any(states.sector in spin.inner_sectors(sector) for sector in self.parts):
            twice_S = abs(spin.twice_z(self.first.sector))
            return spin.twice_total(self.hamiltonian, states) > twice_S - 1
        return states.sector in self.parts

    def first_breaks_symmetry(self) -> bool:
        """Tell whether the first state is not its own image under the symmetries, so that it must have partners."""
        for generator in self.generators:
            _, image = _orthogonal_image(generator, self.first.space, self.first.vectors[0])
            if np.vdot(image, image).real >= self.partner_weight:
                return True
        return asymmetry(self.model, [self.first]) > _ASYMMETRIC

    def _generated(self, generator: ClusterOperator, space: Array, vector: Array) -> SectorStates | None:
        """Return the states of the sector that a generator leads to from a member, or None if it makes no new one."""
        space, image = _orthogonal_image(generator, space, vector)
        weight = np.vdot(image, image).real
        if weight < self.partner_weight:
            return None
        sector = self.model.sector(space[0])
        if self._is_left_out(sector):
            return None

        known = self.parts.get(sector)
        if known is None:
            return settled(self.hamiltonian, started(self.hamiltonian, space, image[None]), self.size)

        overlaps = known.vectors.conj() @ onto(index_of(known.space), len(known.space), space, image)
        new_weight = weight - np.vdot(overlaps, overlaps).real
        if new_weight < max(self.partner_weight, _NEW_SHARE * weight):
            return None
        return _with_one_more(self.hamiltonian, known, space, image, self.size)

    def _add_generated(self, source: SectorStates) -> list[Sector]:
        """Add the partners that the continuous symmetries make of some members; return the sectors that gained one."""
        changed = []
        for generator in self.generators:
            for vector in source.vectors:
                partners = self._generated(generator, source.space, vector)
                if partners is not None and self.may_be_degenerate(partners):
                    self.parts[partners.sector] = partners
                    changed.append(partners.sector)
        return changed

    def _add_relabelled(self, source: SectorStates) -> list[Sector]:
        """Add the partners that the discrete symmetries make of some members; return the sectors that gained any."""
        changed = []
        for relabel in self.hamiltonian.relabellings:
            space = relabel(source.space)
            sector = self.model.sector(space[0])
            known = self.parts.get(sector)
            if known is not None and len(known.vectors) >= len(source.vectors):
                continue

            # A relabelling gives the sizes of the amplitudes, but not their signs.
            guess = noise(*source.vectors.shape) * np.abs(source.vectors)
            partners = settled(self.hamiltonian, started(self.hamiltonian, space, guess), self.size)
            if not self.may_be_degenerate(partners):
                self.consistent = False
            self.parts[sector] = partners
            changed.append(sector)
        return changed

    def add(self, states: SectorStates) -> None:
        """Add the states of a sector, and all that the symmetries make of them."""
        if self._is_left_out(states.sector):
            self.consistent = False
        self.parts[states.sector] = states

        queue = [states.sector]
        while queue and self.count < _MOST_STATES:
            source = self.parts[queue.pop(0)]
            queue += self._add_generated(source)
            queue += self._add_relabelled(source)


def _nearest_state(
    energy: float, rivals: Sequence[SectorStates], with_next: SectorStates | None, first: SectorStates
) -> tuple[float, SectorStates]:
    """Return the excitation energy of the lowest state outside the multiplet, and the states of its sector.

    Args:
        energy: The ground-state energy.
        rivals: The lowest state of other sectors.
        with_next: The members in the first member's sector and the next state there, if there is one. That state is
            measured from the lowest in the same space.
        first: The first member, which is returned with an infinite energy if no other state is known.
    """
    candidates = [(states.estimate - energy, states) for states in rivals]
    if with_next is not None:
        candidates.append((with_next.estimate - with_next.first(1).estimate, with_next))
    return min(candidates, key=lambda candidate: candidate[0], default=(np.inf, first))


def _completed(
    builder: _MultipletBuilder, ranking: Sequence[SectorStates], with_next: SectorStates | None
) -> GroundMultiplet:
    """Return the first member with all its partners, and the gap above them.

    States that are degenerate by accident, or by a symmetry without generators, are added too: the nearest state joins
    if it has the same energy, or if it may have and the multiplet's average still breaks a symmetry.

    Args:
        builder: It has the first member, and has not added it yet.
        ranking: The lowest state of several sectors, the best first.
        with_next: The lowest two states in the best of those sectors, if it has two.
    """
    hamiltonian = builder.hamiltonian
    model = builder.model
    first = builder.first
    energy = min(ranking[0].estimate, first.estimate)
    rivals = ranking[1:]

    builder.add(first)
    while True:
        members = builder.parts[first.sector]
        n_members = len(members.vectors)
        if with_next is not None and (with_next.sector != members.sector or len(with_next.vectors) <= n_members):
            with_next = _with_next(hamiltonian, members, (n_members + 1) * builder.size)
        rivals = [states for states in rivals if not builder.holds(states)]
        distance, nearest = _nearest_state(energy, rivals, with_next, first)

        parts = list(builder.parts.values())
        is_incomplete = asymmetry(model, parts) > _ASYMMETRIC
        is_unresolved = distance <= energy_error(model, nearest, first)
        nearest_belongs = abs(distance) <= model.margin or (is_incomplete and is_unresolved)
        if builder.count >= _MOST_STATES or not nearest_belongs:
            break
        builder.add(settled(hamiltonian, nearest, len(nearest.vectors) * builder.size))

    is_liquid = first.sector == fermi_liquid_sector(model)
    is_doubtful = is_incomplete or distance < 0 or (is_unresolved and not is_liquid)
    return GroundMultiplet(parts, gap=abs(distance), certain=builder.consistent and not is_doubtful, spin=builder.spin)


def _lone_liquid(builder: _MultipletBuilder, ranking: Sequence[SectorStates]) -> GroundMultiplet:
    """Return a Fermi liquid as the only ground state, without a search for partners.

    If it still breaks a symmetry, it is uncertain and has no gap. Otherwise the other sectors give the gap.
    """
    if builder.first_breaks_symmetry():
        return GroundMultiplet([builder.first], gap=0.0, certain=False)
    best, *rivals = ranking
    distances = [states.estimate - best.estimate for states in rivals]
    gap = min((abs(distance) for distance in distances), default=np.inf)
    return GroundMultiplet([builder.first], gap, certain=all(distance > 0 for distance in distances))


def ground_multiplet(
    hamiltonian: Hamiltonian, ranking: Sequence[SectorStates], most: int, draft: bool
) -> GroundMultiplet:
    """Return the ground multiplet, given the result of the search over sectors.

    Args:
        hamiltonian: The system.
        ranking: The lowest state of several sectors, the best first.
        most: The most determinants for a Fermi liquid that seems to break a symmetry.
        draft: Whether it is enough to know that such a liquid is no single state.
    """
    model = hamiltonian.model
    best = ranking[0]
    is_liquid = best.sector == fermi_liquid_sector(model)
    size = max(len(best.space), _SMALLEST_SPACE)
    generator_matrices = generators(model.reference, model.charges)

    # The best may be the lowest state of its total spin only. A start from noise has every symmetry.
    with_next = _with_next_if_far_above(hamiltonian, best) if is_liquid and size > 2 * _SMALLEST_SPACE else None
    if with_next is None:
        with_next = _with_next(hamiltonian, best, 2 * size)
    first = settled(hamiltonian, best, size)
    if with_next is not None:
        lowest = with_next.first(1)
        if not is_liquid or is_clearly_lower(model, lowest, first):
            first = settled(hamiltonian, lowest, size)
    builder = _MultipletBuilder(hamiltonian, first, size, generator_matrices)

    # A Fermi liquid may break a symmetry by truncation alone, so it is looked at again in a larger space.
    if is_liquid and first.is_truncated and builder.first_breaks_symmetry():
        size = max(size, most)
        first = settled(hamiltonian, first, size)
        builder = _MultipletBuilder(hamiltonian, first, size, generator_matrices)
        if draft or -first.corrections[0] > _WELL_CONVERGED * model.coupling:
            return _lone_liquid(builder, ranking)

    if first.is_truncated:
        spin = TotalSpin.among(model, generator_matrices)
        if spin is not None:
            builder.polarise(spin)
    return _completed(builder, ranking, with_next)
