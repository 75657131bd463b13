"""The susceptibility of two impurity operators as a sum over excitations: its Lehmann representation."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from triqs_vca.model.charges import Charges, Sector
from triqs_vca.model.terms import Monomial, Terms
from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.poles import Poles

_AT_ONCE = 1_000_000
"""The table of 1 / (energy - z) is built in pieces of about so many entries, which bounds its memory."""


@dataclass(frozen=True, eq=False)
class Response:
    """chi(z) = sum_k residues_k / (energies_k - z), the transform of <A(tau) B> without its constant part.

    Attributes:
        energies: The energies of the excitations that B makes, and minus those that A makes. None of them is zero.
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
        """Return chi at each complex frequency z."""
        pieces = np.array_split(z, 1 + len(z) * len(self.energies) // _AT_ONCE)
        values = [1 / (self.energies - piece[:, None]) @ self.residues for piece in pieces]
        return np.concatenate(values)


def split(operator: Terms, kind: Callable[[Monomial], Sector]) -> dict[Sector, Terms]:
    """Split an operator by the quantum numbers that its terms add, which `kind` gives for each."""
    indices_by_kind = defaultdict(list)
    for index, monomial in enumerate(operator.monomials):
        indices_by_kind[kind(monomial)].append(index)
    parts = {}
    for quantum_numbers, indices in indices_by_kind.items():
        monomials = tuple(operator.monomials[index] for index in indices)
        parts[quantum_numbers] = Terms(monomials, operator.coefficients[indices])
    return parts


def real_parts(operator: Terms) -> tuple[list[Terms], Array]:
    """Return up to two operators with real coefficients, and the factors 1 or i with which they add up to this one."""
    parts = []
    phases = []
    for phase in (1, 1j):
        coefficients = (operator.coefficients / phase).real
        if coefficients.any():
            parts.append(Terms(operator.monomials, coefficients))
            phases.append(phase)
    return parts, np.array(phases, complex)


def _transitions(
    left: Terms, right: Terms, charges: Charges, spectrum: Callable[[Sequence[Terms]], Poles]
) -> Iterator[tuple[Array, Array]]:
    """Yield the energies E_n - E_0 and the weights <0|left|n><n|right|0>, for one change of the charges at a time.

    `spectrum` is as in `ground_state_response`.
    """

    def added_charges(monomial: Monomial) -> Sector:
        return charges.sector(charges.change(monomial))

    bras = split(left.adjoint(), added_charges)
    kets = split(right, added_charges)
    for added in sorted(bras.keys() & kets.keys()):
        # An engine may work in real arithmetic, so it gets the real and the imaginary parts of each operator.
        bra_parts, bra_phases = real_parts(bras[added])
        ket_parts, ket_phases = real_parts(kets[added])
        poles = spectrum(bra_parts + ket_parts)
        from_bra, from_ket = np.split(poles.amplitudes, [len(bra_parts)])
        left_elements = bra_phases.conj() @ from_bra
        right_elements = ket_phases @ from_ket.conj()
        yield poles.energies, left_elements * right_elements


def ground_state_response(
    pair: tuple[Terms, Terms], charges: Charges, spectrum: Callable[[Sequence[Terms]], Poles]
) -> Response:
    """Return the response at zero temperature, for an engine that can apply operators to its ground states.

        chi(z) = sum_n <0|A|n><n|B|0> / (E_n - E_0 - z) + <0|B|n><n|A|0> / (E_n - E_0 + z),

    where n runs over the excited states, and |0> is averaged over the ground multiplet. The states n within the
    multiplet give the constant part, to which each order of the operators contributes half.

    Args:
        pair: A and B.
        charges: The cluster's quantum numbers.
        spectrum: For operators O_i that add the same charges, returns <0|O_i^dagger (z - H + E)^-1 O_j|0> averaged
            over the ground multiplet. The energies of the multiplet's own states must be exactly zero.
    """
    A, B = pair
    energies = [np.zeros(0)]
    residues = [np.zeros(0)]
    constant = 0j
    for sign, left, right in ((1, A, B), (-1, B, A)):
        for excitation_energies, weights in _transitions(left, right, charges, spectrum):
            excited = excitation_energies != 0
            energies.append(sign * excitation_energies[excited])
            residues.append(sign * weights[excited])
            constant += weights[~excited].sum() / 2
    return Response(np.concatenate(energies), np.concatenate(residues), constant)
