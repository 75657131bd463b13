"""From the lowest state that the search found to the whole ground multiplet.

Truncation splits a multiplet by more than it may lie below the next one, so energies alone cannot say what belongs
to it. Symmetry does: partners are made by the symmetry operations, and none is missing if the average is symmetric.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.selected_ci.determinants import Operator, apply, index_of
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian, Model
from triqs_vca.engines.selected_ci.invariants import generators
from triqs_vca.engines.selected_ci.orbitals import impurity_density
from triqs_vca.engines.selected_ci.sectors import FIRST_LOOK, closed_shell, energy_error, is_clearly_lower
from triqs_vca.engines.selected_ci.spin import Spin
from triqs_vca.engines.selected_ci.states import States, ensemble_of, merged, noise, onto, onto_all, settled, started
from triqs_vca.model.charges import Sector
from triqs_vca.numerics.linalg import Array, largest

_PARTNER, _PARTNER_OF_A_LIQUID = 0.25, 1.0
"""The squared norm of a generator's image that marks a partner: S- gives at least 1, and J- of an f shell 5/16. A Fermi
liquid that is spoilt by truncation gives some too, and must be nearer to a triplet's 2 than to a singlet's 0."""

_ASYMMETRIC = 0.05
"""An average whose density matrix breaks a symmetry by this much lacks a state. Truncation alone gives far less."""

_WELL_CONVERGED = 1e-3
"""A Fermi liquid whose energy is off by more than this share of the hybridization may break its symmetry by truncation
alone. It is then still taken as a single state, but as an uncertain one without a gap."""

_MOST_STATES = 128


class Multiplet(NamedTuple):
    """The ground states.

    Attributes:
        parts: Those of each sector.
        gap: The distance to the next state that was met; zero if a Fermi liquid could not be told from its rivals.
        certain: Whether truncation leaves no doubt that these are the ground states.
        spin: The total spin, if the states with |S_z| < S are left out of `parts`.
    """

    parts: Sequence[States]
    gap: float
    certain: bool
    spin: Spin | None = None

    @property
    def ensemble(self) -> Ensemble:
        """The weights of the states in `parts`."""
        return ensemble_of(self.parts)

    @property
    def sectors(self) -> tuple[Sector, ...]:
        """The sector of every ground state, whether it is left out or not."""
        listed = [states.sector for states in self.parts for _ in states.vectors]
        return tuple(sorted(listed + [s for outer in listed if self.spin for s in self.spin.inner_sectors(outer)]))


def asymmetry(model: Model, parts: Sequence[States]) -> float:
    """Return by how much the mean density matrix of the impurity breaks the system's symmetries."""
    density = impurity_density(model, parts, ensemble_of(parts))
    return largest(density - model.invariants.project(density))


def _with_one_more(hamiltonian: Hamiltonian, states: States, space: Array, vector: Array, size: int) -> States:
    """Return the states of a sector with one more, for which `vector` on the determinants `space` is a guess."""
    union = merged([(part, np.ones(len(part))) for part in (states.space, space)])[0]
    start = onto_all(union, [(states.space, states.vectors), (space, vector)])
    return settled(hamiltonian, started(hamiltonian, union, start), size)


def _with_next(hamiltonian: Hamiltonian, states: States, size: int) -> States | None:
    """Return the states of a sector with the next one, found from noise; or None if there is no other."""
    model, space = hamiltonian.model, states.space
    if len(space) <= len(states.vectors):
        space = merged(
            [(space, np.ones(len(space))), apply(hamiltonian.moves, space, 1.0 + 0 * space, coherent=False)]
        )[0]
        if len(space) <= len(states.vectors):
            return None
    diagonal = hamiltonian.diagonal(space)
    guess = noise(len(states.vectors) + 1, len(space))[-1] / (diagonal - diagonal.min() + model.coupling) ** 2
    return _with_one_more(hamiltonian, states, space, guess, size)


def _departure(generator: Operator, space: Array, vector: Array) -> tuple[Array, Array]:
    """Return the part of generator x state that is orthogonal to the state."""
    determinants, image = apply(generator, space, vector)
    own = onto(index_of(determinants), len(determinants), space, vector)
    return determinants, image - np.vdot(own, image) * own


class _Members:
    """The states that are known to belong to the multiplet, by sector.

    Attributes:
        spin: The total spin, if only the states with S_z = S and -S are collected.
        consistent: False once a state that must belong to it has turned out not to fit.
    """

    def __init__(self, hamiltonian: Hamiltonian, first: States, size: int, matrices: Sequence[Array]) -> None:
        self.hamiltonian, self.model, self.first, self.size = hamiltonian, hamiltonian.model, first, size
        self.parts: dict[Sector, States] = {}
        self.least = _PARTNER_OF_A_LIQUID if first.sector == closed_shell(self.model) else _PARTNER
        self.generators = [hamiltonian.one_body_operator(matrix) for matrix in matrices]
        self.spin: Spin | None = None
        self.consistent = True

    def polarise(self, spin: Spin) -> None:
        """Turn the first state to S_z = S. If S is at least one, collect only such states from now on."""
        while spin.twice_total(self.hamiltonian, self.first) > abs(spin.twice_z(self.first.sector)) + 1:
            turned = spin.turned(self.hamiltonian, self.first, self.size)
            if turned.estimate > self.first.estimate and not self.is_level(turned):
                self.consistent = False
                break
            self.first = turned
        twice_z = spin.twice_z(self.first.sector)
        if abs(twice_z) > 1 and -twice_z in map(spin.twice_z, self.model.equivalents(self.first.sector)):
            self.spin = spin

    def _is_inner(self, sector: Sector) -> bool:
        return self.spin is not None and abs(self.spin.twice_z(sector)) != abs(self.spin.twice_z(self.first.sector))

    def holds(self, states: States) -> bool:
        """Tell whether the lowest state of a sector is a member, or one that is left out for its S_z."""
        if self.spin and any(states.sector in self.spin.inner_sectors(sector) for sector in self.parts):
            return self.spin.twice_total(self.hamiltonian, states) > abs(self.spin.twice_z(self.first.sector)) - 1
        return states.sector in self.parts

    @property
    def count(self) -> int:
        return sum(len(states.vectors) for states in self.parts.values())

    def is_level(self, states: States) -> bool:
        """Tell whether the last of the states may have the energy of the first member."""
        return abs(states.estimate - self.first.estimate) <= 2 * energy_error(self.model, states, self.first)

    def _generated(self, generator: Operator, space: Array, vector: Array) -> States | None:
        """Return the states of the sector that a generator leads to, if it makes a new one."""
        space, image = _departure(generator, space, vector)
        if np.vdot(image, image).real < self.least or self._is_inner(self.model.sector(space[0])):
            return None
        known = self.parts.get(self.model.sector(space[0]))
        if known is None:
            return settled(self.hamiltonian, started(self.hamiltonian, space, image[None]), self.size)
        overlaps = known.vectors.conj() @ onto(index_of(known.space), len(known.space), space, image)
        rest = np.vdot(image, image).real - np.vdot(overlaps, overlaps).real
        if rest < max(self.least, np.vdot(image, image).real / 4):
            return None
        return _with_one_more(self.hamiltonian, known, space, image, self.size)

    def is_broken(self) -> bool:
        """Tell whether the first state is not its own image under the symmetries."""
        images = (_departure(generator, self.first.space, self.first.vectors[0])[1] for generator in self.generators)
        turned = any(np.vdot(image, image).real >= self.least for image in images)
        return turned or asymmetry(self.model, [self.first]) > _ASYMMETRIC

    def add(self, states: States) -> None:
        """Add the states of a sector, and all that the symmetries make of them."""
        self.consistent &= not self._is_inner(states.sector)
        self.parts[states.sector], queue = states, [states.sector]
        while queue and self.count < _MOST_STATES:
            source = self.parts[queue.pop(0)]
            for generator, vector in ((g, v) for g in self.generators for v in source.vectors):
                if (found := self._generated(generator, source.space, vector)) and self.is_level(found):
                    self.parts[found.sector] = found
                    queue.append(found.sector)
            for move in self.hamiltonian.relabellings:
                space = move(source.space)
                known = self.parts.get(sector := self.model.sector(space[0]))
                if known is None or len(known.vectors) < len(source.vectors):
                    start = noise(*source.vectors.shape) * np.abs(source.vectors)
                    image = settled(self.hamiltonian, started(self.hamiltonian, space, start), self.size)
                    self.consistent &= self.is_level(image)
                    self.parts[sector] = image
                    queue.append(sector)


def _completed(members: _Members, ranking: Sequence[States], pair: States | None) -> Multiplet:
    """Add the states that are degenerate by accident or by a symmetry without generators, and find the gap.

    `pair` holds the first member and the next state of its sector, if those are known.
    """
    hamiltonian, model, first, size = members.hamiltonian, members.model, members.first, members.size
    members.add(first)
    energy, rivals = min(ranking[0].estimate, first.estimate), ranking[1:]
    while True:
        own = members.parts[first.sector]
        if pair and (pair.sector != own.sector or len(pair.vectors) <= len(own.vectors)):
            pair = _with_next(hamiltonian, own, (len(own.vectors) + 1) * size)
        rivals = [states for states in rivals if not members.holds(states)]
        others = [(states.estimate - energy, states) for states in rivals]
        others += [(pair.estimate - pair.first(1).estimate, pair)] if pair else []
        distance, nearest = min(others, key=lambda other: other[0], default=(np.inf, first))
        unresolved = distance <= energy_error(model, nearest, first)
        incomplete = asymmetry(model, list(members.parts.values())) > _ASYMMETRIC
        if members.count >= _MOST_STATES or not (abs(distance) <= model.margin or (incomplete and unresolved)):
            doubtful = incomplete or distance < 0 or (unresolved and first.sector != closed_shell(model))
            return Multiplet(
                list(members.parts.values()), abs(distance), members.consistent and not doubtful, members.spin
            )
        members.add(settled(hamiltonian, nearest, len(nearest.vectors) * size))


def ground_multiplet(hamiltonian: Hamiltonian, ranking: Sequence[States], most: int, draft: bool) -> Multiplet:
    """Return the ground multiplet.

    Args:
        hamiltonian: The system.
        ranking: The lowest state of several sectors, the best first.
        most: The most determinants for a Fermi liquid that seems to break a symmetry.
        draft: Whether it is enough to know that such a liquid is no single state.
    """
    model, (best, *rivals) = hamiltonian.model, ranking
    size, matrices = max(len(best.space), 3 * FIRST_LOOK), generators(model.reference, model.charges)
    # The best may be the lowest state of its total spin only. A start from noise has every symmetry.
    pair = _with_next(hamiltonian, best, 2 * size)
    first = settled(hamiltonian, best, size)
    if pair and (best.sector != closed_shell(model) or is_clearly_lower(model, pair.first(1), first)):
        first = settled(hamiltonian, pair.first(1), size)
    members = _Members(hamiltonian, first, size, matrices)
    if best.sector == closed_shell(model) and members.first.corrections.any() and members.is_broken():
        size = max(size, most)
        members = _Members(hamiltonian, settled(hamiltonian, members.first, size), size, matrices)
        if draft or -members.first.corrections[0] > _WELL_CONVERGED * model.coupling:
            if members.is_broken():
                return Multiplet([members.first], 0.0, False)
            distances = [states.estimate - best.estimate for states in rivals]
            return Multiplet([members.first], min(map(abs, distances), default=np.inf), all(d > 0 for d in distances))
    if members.first.corrections.any() and (spin := Spin.among(model, matrices)):
        members.polarise(spin)
    return _completed(members, ranking, pair)
