"""The susceptibility of two impurity operators as a sum over excitations."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from triqs_vca.model.charges import Charges, Sector
from triqs_vca.model.terms import Monomial, Terms
from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.poles import Poles


@dataclass(frozen=True, eq=False)
class Response:
    """chi(z) = sum_k residues_k / (energies_k - z), the transform of <A(tau) B> without its constant part.

    Attributes:
        energies: Those of the excitations that B makes, and minus those that A makes. None is zero.
        residues: Complex in general; for A = B^dagger they have the sign of the energy.
        constant: The part of <A(tau) B> that does not decay: <A><B>, and the Curie term of a free moment.
        relaxation: At T > 0, Kubo's relaxation function of A and B^dagger less their means, as a 2 x 2 matrix. Its
            off-diagonal element has the weights residues / energies, and the Curie term at zero.
    """

    energies: Array
    residues: Array
    constant: complex
    relaxation: Poles | None = None

    def __call__(self, z: Array) -> Array:
        pieces = np.array_split(z, 1 + len(z) * len(self.energies) // 1_000_000)
        return np.concatenate([1 / (self.energies - piece[:, None]) @ self.residues for piece in pieces])


def split(operator: Terms, kind: Callable[[Monomial], Sector]) -> dict[Sector, Terms]:
    """Split an operator by the quantum numbers that its terms add, which `kind` gives for each."""
    members = defaultdict(list)
    for index, monomial in enumerate(operator.monomials):
        members[kind(monomial)].append(index)
    return {
        numbers: Terms(tuple(operator.monomials[k] for k in indices), operator.coefficients[indices])
        for numbers, indices in members.items()
    }


def _real_parts(operator: Terms) -> tuple[list[Terms], Array]:
    """Return operators with real coefficients, and the factors with which they add up to this one."""
    parts = [(phase, (operator.coefficients / phase).real) for phase in (1, 1j)]
    parts = [(phase, values) for phase, values in parts if values.any()]
    return [Terms(operator.monomials, values) for _, values in parts], np.array([phase for phase, _ in parts], complex)


def ground_state_response(
    pair: tuple[Terms, Terms], charges: Charges, spectrum: Callable[[Sequence[Terms]], Poles]
) -> Response:
    """Return the response at zero temperature, for an engine that can apply operators to its ground states.

    Args:
        pair: A and B.
        charges: The cluster's quantum numbers.
        spectrum: For operators O_i that add the same charges, returns <0|O_i^dagger (z - H + E)^-1 O_j|0> averaged
            over the ground multiplet. The energies of the multiplet's own states must be exactly zero.
    """
    energies, residues, constant = [np.zeros(0)], [np.zeros(0)], 0j
    for sign, (left, right) in ((1, pair), (-1, pair[::-1])):
        bras, kets = (split(o, lambda term: charges.sector(charges.change(term))) for o in (left.adjoint(), right))
        for charge in sorted(bras.keys() & kets.keys()):
            # An engine may work in real arithmetic, so it gets the real and the imaginary parts of each operator.
            (bra_parts, bra_phases), (ket_parts, ket_phases) = _real_parts(bras[charge]), _real_parts(kets[charge])
            poles = spectrum(bra_parts + ket_parts)
            from_bra, from_ket = np.split(poles.amplitudes, [len(bra_parts)])
            weights, excited = (bra_phases.conj() @ from_bra) * (ket_phases @ from_ket.conj()), poles.energies != 0
            energies.append(sign * poles.energies[excited])
            residues.append(sign * weights[excited])
            constant += weights[~excited].sum() / 2
    return Response(np.concatenate(energies), np.concatenate(residues), constant)
