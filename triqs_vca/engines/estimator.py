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

_MOST_STEPS, _SETTLED = 60, 1e-7
"""The search for a zero converges quadratically, so a step of this relative size leaves only round-off."""


def annihilators(reference: Reference, block: Array) -> list[Terms]:
    """Return c_a, then q_a = [c_a, H_int] less its Hartree part at half filling, for the modes of a block."""
    atom = reference.atom
    plain = [atom.annihilator(a) for a in block]
    commutators = [atom.commutator(a).plus(terms_of(-atom.half_filled_hartree[a], 0)) for a in block]
    return plain + commutators


def _zeros(energies: Array, weights: Array) -> Array:
    """Return x_j - e_k for the zeros x_j of sum_k weights_k / (x - e_k), one between each two ascending energies.

    The unknown is the distance t from the nearer energy, which keeps its digits however many decades the energies span.
    A dense eigensolver's would not. Each step replaces the terms on either side by one pole at the neighbouring energy,
    with the same value and slope, and solves C + b / t - d / (gap - t) = 0: the "middle way" of LAPACK's dlaed4.
    """
    gaps, below = np.diff(energies), energies[:-1, None] - energies
    side = np.where(1 / (below + gaps[:, None] / 2) @ weights > 0, -1.0, 1.0)[:, None]
    behind = side * (np.where(side > 0, energies[:-1, None], energies[1:, None]) - energies)
    t, active = gaps / 2, np.arange(len(gaps))
    for _ in range(_MOST_STEPS):
        now, gap = t[active], gaps[active]
        far = behind[active]
        far += now[:, None]
        near = np.maximum(np.reciprocal(far, out=far), 0)
        far -= near
        value = near @ weights + far @ weights
        b, d = np.square(near, out=near) @ weights * now**2, np.square(far, out=far) @ weights * (gap - now) ** 2
        C = value - b / now + d / (gap - now)
        B = b + d - C * gap
        root = np.abs(B) + np.sqrt(np.maximum(B * B + 4 * C * b * gap, 0))
        t[active] = np.where(B >= 0, 2 * b * gap, root) / np.where(B >= 0, root, 2 * C)
        if not len(active := active[np.abs(t[active] / now - 1) > _SETTLED]):
            break
    return side * (behind + t[:, None])


def _without_first_row(joint: Poles) -> Poles:
    """Return G_rr - G_r1 G_11^-1 G_1r, where r are the other rows. Its poles lie at the zeros of G_11."""
    order = np.argsort(joint.energies)
    energies, amplitudes = joint.energies[order], joint.amplitudes[:, order]
    for k in np.flatnonzero(np.diff(energies) <= ROUND_OFF * np.abs(energies[1:])):
        a, b = amplitudes[0, k : k + 2]  # Of two poles at one energy, the first row needs only one.
        if norm := np.hypot(abs(a), abs(b)):
            amplitudes[:, k : k + 2] = amplitudes[:, k : k + 2] @ np.array([[b, np.conj(a)], [-a, np.conj(b)]]) / norm
            amplitudes[0, k] = 0
    coupled = np.abs(amplitudes[0]) > _UNCOUPLED * largest(amplitudes[0])
    rest = Poles(energies[~coupled], amplitudes[1:, ~coupled])
    if coupled.sum() < 2:
        return rest
    first, energies = amplitudes[0, coupled], energies[coupled]
    distances = _zeros(energies, np.abs(first) ** 2)
    nearest = np.abs(distances).argmin(axis=1)
    offsets = distances[np.arange(len(nearest)), nearest]
    states = first.conj() * (offsets[:, None] / distances)
    states /= np.linalg.norm(states, axis=1, keepdims=True)
    return Poles.joined([Poles(energies[nearest] + offsets, amplitudes[1:, coupled] @ states.T), rest])


def schur_complement(joint: Poles, size: int, zero: float, negligible: float = _NEGLIGIBLE) -> SelfEnergy:
    """Return Sigma = <{q, c+}> + G_qq - G_qc G_cc^-1 G_cq, with q = [c, H_int] (Kugler, Phys. Rev. B 105, 245132).

    `joint` is the Green's function of `size` operators c, any bath modes, and last the `size` q. The result is the
    resolvent of the excitation energies on the complement of the modes, so it is causal by construction. Poles within
    `zero` of the Fermi level are put on it, and those with a `negligible` share of the weight are dropped.
    """
    c, q, poles = joint.amplitudes[:size], joint.amplitudes[-size:], joint
    while poles.size > size:
        poles = _without_first_row(poles)
    poles = Poles(np.where(np.abs(poles.energies) < zero, 0.0, poles.energies), poles.amplitudes)
    return SelfEnergy(hermitian_part(q @ dagger(c)), poles.select(poles.weights > negligible * np.sum(np.abs(q) ** 2)))


class Blocks:
    """The blocks of Sigma, of which an engine computes one of each set that symmetry makes equal.

    Attributes:
        distinct: The impurity modes of each block that has to be computed.
        particle_holes: For each, a particle-hole symmetry that gives one side of its spectrum from the other, or None.
    """

    def __init__(self, reference: Reference, charges: Charges) -> None:
        self._reference = reference
        self._all = [block for block in charges.blocks(reference.size) if reference.atom.interacting_modes[block].any()]
        self._orbits = list(orbits(self._all, reference.symmetries))
        self.distinct = [self._all[number] for number, source, _ in self._orbits if source is None]
        self.particle_holes: list[Symmetry | None] = [
            own_particle_hole(block, reference.symmetries) for block in self.distinct
        ]

    def images(self, number: int) -> list[Symmetry]:
        """Return a symmetry that takes a distinct block to each of its equals, the identity first."""
        size, first = self._reference.size, [k for k, source, _ in self._orbits if source is None][number]
        found = {first: Symmetry(np.arange(size), np.ones(size), False)}
        for target, source, then in self._orbits:
            if source in found and then is not None:
                s = found[source]
                found[target] = Symmetry(
                    then.image[s.image], s.signs * then.signs[s.image], s.particle_hole != then.particle_hole
                )
        return list(found.values())

    def other_side(self, number: int, joint: Poles) -> Poles:
        """Return the image of poles of (c, q) under the block's own particle-hole symmetry, which reverses q."""
        exchange = self.particle_holes[number]
        assert exchange is not None
        return joint.particle_hole_image().transformed(
            np.kron(np.diag([1, -1]), exchange.matrix(self.distinct[number]))
        )

    def assemble(self, computed: Sequence[SelfEnergy]) -> SelfEnergy:
        """Return the whole self-energy from those that `annihilators` give for the distinct blocks."""
        size, take = self._reference.size, iter(computed)
        parts: dict[int, SelfEnergy] = {}
        for number, source, symmetry in self._orbits:
            if source is None or symmetry is None:
                parts[number] = next(take)
            else:
                parts[number] = symmetry.carry(parts[source], self._all[source])
        total = SelfEnergy(self._reference.atom.half_filled_hartree, Poles.none(size))
        for number, part in parts.items():
            total += part.transformed(np.eye(size)[:, self._all[number]])
        return total
