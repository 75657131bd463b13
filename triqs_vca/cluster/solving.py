"""A reference system in, its ground states and self-energy out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from triqs_vca import parallel
from triqs_vca.cluster.eigensolver import State
from triqs_vca.cluster.ground import follow, ground_states
from triqs_vca.cluster.lanczos import Ladder, LowerState, excitations
from triqs_vca.cluster.operators import Hamiltonian
from triqs_vca.cluster.reference import Reference, Terms, terms_of
from triqs_vca.cluster.spectrum import excitation_poles, self_energy
from triqs_vca.linalg import Array
from triqs_vca.poles import Poles
from triqs_vca.self_energy import SelfEnergy
from triqs_vca.symmetry import half_filled_hartree, orbits, own_mirror


@dataclass(frozen=True, eq=False)
class Cluster:
    """A diagonalised reference system. Everything is averaged over the ground multiplet.

    Attributes:
        reference: The system.
        energy: Its ground-state energy.
        gap: The distance to the next state that the search over sectors met, or infinity.
        self_energy: Sigma on the impurity modes.
        converged: False if an iteration ran out of steps.
        states: The ground multiplet.
    """

    reference: Reference
    energy: float
    gap: float
    self_energy: SelfEnergy
    converged: bool
    states: Sequence[State]

    @property
    def degeneracy(self) -> int:
        return len(self.states)

    def without_states(self) -> "Cluster":
        """Return a light copy, which can neither start another solve nor give expectation values."""
        return replace(self, states=())

    def expectation(self, tensor: Array) -> float:
        """Return the mean of a Hermitian two-body operator, given as the interaction is."""
        monomials, coefficients = terms_of(tensor, 2)
        hamiltonian, home = Hamiltonian(self.reference), self.states[0].sector
        kept = [k for k, monomial in enumerate(monomials) if hamiltonian.reached(home, monomial) == home]
        coefficients = coefficients if hamiltonian.dtype.kind == "c" else coefficients.real
        terms, total = Terms(tuple(monomials[k] for k in kept), coefficients[kept]), 0.0
        for state in self.states:
            image = np.zeros_like(state.vector)
            hamiltonian.apply(terms, state.sector, state.sector, state.vector, image)
            total += np.vdot(state.vector, image).real
        return total / len(self.states)


def _annihilators(reference: Reference, block: Array) -> list[Terms]:
    """Return c_a, then q_a = [c_a, H_int] less its Hartree part at half filling, for the modes of a block."""
    hartree = half_filled_hartree(reference.interaction)
    plain = [terms_of(np.eye(reference.size)[a], 0) for a in block]
    return plain + [terms_of(reference.interaction[a], 1).plus(terms_of(-hartree[a], 0)) for a in block]


def _self_energy(hamiltonian: Hamiltonian, states: Sequence[State], depth: int) -> tuple[SelfEnergy, bool]:
    """Run Lanczos for each inequivalent block, side of the spectrum and ground state."""
    reference = hamiltonian.reference
    blocks = hamiltonian.basis.charges.blocks(reference.size)
    blocks = [block for block in blocks if reference.interaction[block].any()]
    family = list(orbits(blocks, reference.symmetries))
    mirrors = {
        number: own_mirror(blocks[number], reference.symmetries) for number, source, _ in family if source is None
    }
    sides = [(number, adding) for number, mirror in mirrors.items() for adding in (True, False)[: 1 if mirror else 2]]

    def run(task: tuple[int, bool, State]) -> Ladder | None:
        number, adding, state = task
        operators = [o.adjoint() if adding else o for o in _annihilators(reference, blocks[number])]
        return excitations(hamiltonian, state, operators, depth)

    runs = parallel.share(run, [(*side, state) for side in sides for state in states])
    joint: dict[int, list[Poles]] = {number: [] for number in mirrors}
    for index, (number, adding) in enumerate(sides):
        if ladders := [ladder for ladder in runs[index * len(states) : (index + 1) * len(states)] if ladder]:
            poles = excitation_poles(ladders, depth, reference.scale)
            poles = Poles(poles.energies, poles.amplitudes / np.sqrt(len(states)))
            joint[number].append(poles if adding else poles.mirrored())
            if mirror := mirrors[number]:  # Particle-hole exchange reverses q relative to c.
                joint[number].append(
                    poles.mirrored().transformed(np.kron(np.diag([1, -1]), mirror.matrix(blocks[number])))
                )

    parts: dict[int, SelfEnergy] = {}
    for number, source, symmetry in family:
        if source is None or symmetry is None:
            parts[number] = SelfEnergy(*self_energy(Poles.joined(joint[number]), reference.scale))
        else:
            parts[number] = symmetry.carry(parts[source], blocks[source])
    total = SelfEnergy(half_filled_hartree(reference.interaction), Poles.none(reference.size))
    for number, part in parts.items():
        total += part.transformed(np.eye(reference.size)[:, blocks[number]])
    return total, all(ladder.converged for ladder in runs if ladder)


def diagonalise(reference: Reference, nearby: Cluster | None = None, search: bool = True, depth: int = 0) -> Cluster:
    """Find the ground states of a reference system and its self-energy.

    Args:
        reference: The system.
        nearby: A solved system with slightly different numbers, to start from.
        search: If false, trust `nearby`'s sectors unless an excitation energy comes out negative.
        depth: Lanczos vectors to keep for the real axis. The imaginary axis is always converged.
    """
    hamiltonian = Hamiltonian(reference)
    states: list[State] = []
    gap = np.inf
    if nearby is not None and nearby.states and Hamiltonian(nearby.reference).basis is hamiltonian.basis:
        states = follow(hamiltonian, nearby.states)
    if search or not states:
        states, gap = ground_states(hamiltonian, states)
    while True:
        try:
            sigma, converged = _self_energy(hamiltonian, states, depth)
        except LowerState as lower:
            energy = states[0].energy
            states, gap = ground_states(hamiltonian, hints=[lower.sector])
            if states[0].energy >= energy:
                raise RuntimeError("The cluster has a state below the lowest that could be found.") from None
        else:
            converged = converged and all(state.converged for state in states)
            return Cluster(reference, min(state.energy for state in states), gap, sigma, converged, states)
