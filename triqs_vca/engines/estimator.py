"""From the excitations of a cluster to its self-energy, without Dyson's equation.

Dyson's equation subtracts two nearly equal numbers at both low and high frequency. All engines therefore
measure c together with q = [c, H_int], and take Sigma = <{q, c+}> + G_qq - G_qc G_cc^-1 G_cq.
"""

from collections.abc import Sequence

import numpy as np

from triqs_vca.engines.reference import Reference
from triqs_vca.model.charges import Charges
from triqs_vca.model.symmetry import Symmetry, orbits, own_particle_hole
from triqs_vca.model.terms import Terms, terms_of
from triqs_vca.numerics.linalg import ROUND_OFF, Array, dagger, hermitian_part, largest
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy

_NEGLIGIBLE = 1e-14
"""A pole with this share of the weight is the trace that round-off leaves at a bath level."""

_UNCOUPLED = 1e-18
"""An amplitude below this share of the largest puts no zero of G beside its pole."""


def annihilators(reference: Reference, block: Array) -> list[Terms]:
    """Return c_a, then q_a = [c_a, H_int] less its Hartree part at half filling, for the modes a of a block."""
    atom = reference.atom
    c = [atom.annihilator(mode) for mode in block]
    q = []
    for mode in block:
        minus_hartree = terms_of(-atom.half_filled_hartree[mode], creators=0)
        q.append(atom.commutator(mode).plus(minus_hartree))
    return c + q


def _deflate(energies: Array, amplitudes: Array) -> None:
    """Mix the amplitudes of poles at equal energies, in place, so that only the last of them has any in the first row.

    The energies must ascend. A Givens rotation of two such poles leaves the sum of their residues as it is.
    """
    equals_next = np.diff(energies) <= ROUND_OFF * np.abs(energies[1:])
    for k in np.flatnonzero(equals_next):
        both = slice(k, k + 2)
        a, b = amplitudes[0, both]
        norm = np.hypot(abs(a), abs(b))
        if norm != 0:
            rotation = np.array([[b, np.conj(a)], [-a, np.conj(b)]])
            amplitudes[:, both] = amplitudes[:, both] @ rotation / norm
            amplitudes[0, k] = 0


def _without_first_row(joint: Poles) -> Poles:
    """Return the Schur complement G_rr - G_r1 G_11^-1 G_1r, where r stands for all rows but the first.

    Its poles lie at the zeros x_j of G_11 = sum_k |v_1k|^2 / (z - e_k). Their amplitudes are sum_k v_rk s_jk, with the
    normalised states s_jk ~ v_1k* / (x_j - e_k). A pole that the first row does not couple to stays as it is.
    """
    from triqs_vca.numerics.secular import distances_to_zeros  # Only now, since it loads Numba.

    order = np.argsort(joint.energies)
    energies = joint.energies[order]
    amplitudes = joint.amplitudes[:, order]
    _deflate(energies, amplitudes)

    coupled = np.abs(amplitudes[0]) > _UNCOUPLED * largest(amplitudes[0])
    uncoupled_poles = Poles(energies[~coupled], amplitudes[1:, ~coupled])
    if coupled.sum() < 2:
        return uncoupled_poles
    energies = energies[coupled]
    first_row = amplitudes[0, coupled]
    other_rows = amplitudes[1:, coupled]

    distances = distances_to_zeros(energies, np.abs(first_row) ** 2)
    nearest = np.abs(distances).argmin(axis=1)
    from_nearest = distances[np.arange(len(nearest)), nearest]
    zeros = energies[nearest] + from_nearest

    states = first_row.conj() * (from_nearest[:, None] / distances)  # Scaled so that nothing overflows.
    states /= np.linalg.norm(states, axis=1, keepdims=True)
    return Poles.joined([Poles(zeros, other_rows @ states.T), uncoupled_poles])


def schur_complement(joint: Poles, size: int, zero: float, negligible: float = _NEGLIGIBLE) -> SelfEnergy:
    """Return Sigma = <{q, c+}> + G_qq - G_qc G_cc^-1 G_cq, with q = [c, H_int] (Kugler, Phys. Rev. B 105, 245132).

    The result is the resolvent of the excitation energies on the complement of the modes, so it is causal by
    construction.

    Args:
        joint: The Green's function of `size` operators c, any bath modes, and last the `size` operators q.
        size: The number of rows of Sigma.
        zero: Poles within this energy of the Fermi level are put on it.
        negligible: Poles with no more than this share of the weight of G_qq are dropped.
    """
    c = joint.amplitudes[:size]
    q = joint.amplitudes[-size:]
    static = hermitian_part(q @ dagger(c))

    poles = joint
    while poles.size > size:
        poles = _without_first_row(poles)

    energies = np.where(np.abs(poles.energies) < zero, 0.0, poles.energies)
    poles = Poles(energies, poles.amplitudes)
    weight_of_q = np.sum(np.abs(q) ** 2)
    return SelfEnergy(static, poles.select(poles.weights > negligible * weight_of_q))


def _composed(first: Symmetry, second: Symmetry) -> Symmetry:
    """Return the symmetry that applies `first` and then `second`."""
    return Symmetry(
        image=second.image[first.image],
        signs=first.signs * second.signs[first.image],
        particle_hole=first.particle_hole != second.particle_hole,
    )


class Blocks:
    """The blocks of Sigma, of which an engine computes one of each set that symmetry makes equal.

    Attributes:
        distinct: The impurity modes of each block that has to be computed.
        particle_holes: For each, a particle-hole symmetry that gives one side of its spectrum from the other, or None.
    """

    def __init__(self, reference: Reference, charges: Charges) -> None:
        self._reference = reference
        interacts = reference.atom.interacting_modes
        self._all_blocks = [block for block in charges.blocks(reference.size) if interacts[block].any()]
        self._orbits = list(orbits(self._all_blocks, reference.symmetries))
        self._places_of_distinct = [place for place, source, _ in self._orbits if source is None]
        self.distinct = [self._all_blocks[place] for place in self._places_of_distinct]
        self.particle_holes: list[Symmetry | None] = [
            own_particle_hole(block, reference.symmetries) for block in self.distinct
        ]

    def images(self, number: int) -> list[Symmetry]:
        """Return a symmetry that takes the block `distinct[number]` to each of its equals, the identity first."""
        size = self._reference.size
        identity = Symmetry(np.arange(size), np.ones(size), particle_hole=False)
        leading_to = {self._places_of_distinct[number]: identity}
        for target, source, symmetry in self._orbits:
            if source in leading_to and symmetry is not None:
                leading_to[target] = _composed(leading_to[source], symmetry)
        return list(leading_to.values())

    def other_side(self, number: int, joint: Poles) -> Poles:
        """Return the hole excitations of the block `distinct[number]` from its particle excitations, or the reverse.

        `joint` holds poles of the operators (c, q). The block's own particle-hole symmetry maps both alike, except that
        it reverses the sign of q.
        """
        exchange = self.particle_holes[number]
        assert exchange is not None
        on_modes = exchange.matrix(self.distinct[number])
        on_c_and_q = np.kron(np.diag([1, -1]), on_modes)
        return joint.particle_hole_image().transformed(on_c_and_q)

    def assemble(self, computed: Sequence[SelfEnergy]) -> SelfEnergy:
        """Return the self-energy of all impurity modes, from one for each distinct block.

        The other blocks follow by symmetry. The Hartree term at half filling, which `annihilators` leaves out of q, is
        added back.
        """
        not_yet_placed = iter(computed)
        parts: dict[int, SelfEnergy] = {}
        for place, source, symmetry in self._orbits:
            if source is None or symmetry is None:
                parts[place] = next(not_yet_placed)
            else:
                parts[place] = symmetry.carry(parts[source], self._all_blocks[source])

        size = self._reference.size
        total = SelfEnergy(self._reference.atom.half_filled_hartree, Poles.none(size))
        for place, part in parts.items():
            into_all_modes = np.eye(size)[:, self._all_blocks[place]]
            total += part.transformed(into_all_modes)
        return total
