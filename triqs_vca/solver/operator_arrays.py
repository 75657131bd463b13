"""TRIQS operators as arrays."""

from collections.abc import Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from triqs_vca.compat import Operator, c, c_dag
from triqs_vca.impurity.operator_terms import Term, mode_numbers, numbered_terms, spelt, terms
from triqs_vca.impurity.problem import Interaction
from triqs_vca.model.nambu import paired_blocks, spinor_modes
from triqs_vca.numerics.linalg import ROUND_OFF, Array, chop, hermitian_matrix, largest
from triqs_vca.solver.structure import Structure, sizes_of

_ROUND_OFF = 1e-6
"""Coefficients may miss hermiticity by this much; a pickled TRIQS operator keeps six digits."""

_Tensors = dict[tuple[int, int], Array]
"""An operator's coefficients, by the numbers of creators and of annihilators in a term.

`tensors[2, 2][a, b, c, d]` multiplies c+_a c+_b c_d c_c, and `tensors[0, 2][a, b]` multiplies c_b c_a.
"""


class _NumberedTerm(NamedTuple):
    """A term x c+_a c+_b ... c_d c_c of an operator, with its spin-orbitals numbered block after block.

    Attributes:
        creators: The numbers (a, b, ...), from left to right.
        annihilators: The numbers (c, d, ...), from right to left. Hermitian conjugation then swaps the two tuples.
        coefficient: The number x.
        written: The term with the user's indices, for messages.
    """

    creators: tuple[int, ...]
    annihilators: tuple[int, ...]
    coefficient: complex
    written: Term


def _is_zero(operator: Any) -> bool:
    """Tell whether the caller wrote the number 0 in place of an Operator."""
    return isinstance(operator, Number) and operator == 0


def _checked_terms(operator: Any, structure: Structure, name: str, most: int, pairing: bool) -> list[_NumberedTerm]:
    """Return an Operator's terms. Refuse one with more than `most` factors, and a pairing term with more than two."""
    monomials = numbered_terms(operator, structure, name, pairing).monomials
    checked = []
    for term, monomial in zip(terms(operator), monomials):
        factors, coefficient = term
        if len(factors) > most:
            kinds = "one- and two-body terms" if most == 4 else "one-body terms"
            raise ValueError(f"{name} may have {kinds} only, but has the term {spelt(term)}.")
        # A factor's code is its spin-orbital plus one, negated for an annihilator.
        creators = tuple(code - 1 for code in monomial if code > 0)
        annihilators = tuple(-code - 1 for code in reversed(monomial) if code < 0)
        if len(creators) != len(annihilators) and len(monomial) > 2:
            raise ValueError(f"A pairing term of {name} must have two factors, but it has {spelt(term)}.")
        checked.append(_NumberedTerm(creators, annihilators, coefficient, term))
    return checked


def _tensors_of(numbered: list[_NumberedTerm], size: int) -> _Tensors:
    """Put each coefficient in its tensor, for `size` spin-orbitals. In TRIQS's normal order a term has one place."""
    kinds = [(0, 0), (1, 1), (2, 2), (2, 0), (0, 2)]
    tensors = {kind: np.zeros((size,) * sum(kind), complex) for kind in kinds}
    for term in numbered:
        tensor = tensors[len(term.creators), len(term.annihilators)]
        tensor[term.creators + term.annihilators] += term.coefficient
    return tensors


def _check_hermitian(numbered: list[_NumberedTerm], tensors: _Tensors, name: str, scale: float) -> None:
    """Refuse a term whose conjugate differs from it by more than round-off, of `scale` or of the largest term."""
    for kind in [(0, 0), (1, 1), (2, 2), (2, 0)]:
        scale = max(scale, largest(tensors[kind]))
    for term in numbered:
        tensor = tensors[len(term.annihilators), len(term.creators)]
        partner = tensor[term.annihilators + term.creators]
        if abs(np.conj(partner) - term.coefficient) > _ROUND_OFF * scale:
            raise ValueError(
                f"{name} is not Hermitian: the conjugate of its term {spelt(term.written)} is missing or differs."
            )


def interaction_of(
    operator: Any, structure: Structure, name: str = "h_int", most: int = 4, scale: float = 0.0, pairing: bool = False
) -> Interaction:
    """Return the arrays of a Hermitian Operator with at most `most` factors in a term.

    H = (1/2) sum U_abcd c+_a c+_b c_d c_c + sum h_ab c+_a c_b + constant + (sum P_ab c+_a c+_b + h.c.),
    where the indices run over all spin-orbitals. The terms P, which change the particle number, need `pairing`.
    Messages call the operator `name`. Round-off in its hermiticity is judged on the energy `scale` at least.
    """
    if _is_zero(operator):
        operator = Operator()
    if not isinstance(operator, Operator):
        raise TypeError(
            f"{name} must be an Operator such as U * n('up', 0) * n('down', 0); got {type(operator).__name__}."
        )
    numbered = _checked_terms(operator, structure, name, most, pairing)
    tensors = _tensors_of(numbered, sum(sizes_of(structure).values()))
    _check_hermitian(numbered, tensors, name, scale)

    # Take the Hermitian part; for U twice that, because of its prefactor 1/2.
    U = tensors[2, 2] + tensors[2, 2].transpose(2, 3, 0, 1).conj()
    h = (tensors[1, 1] + tensors[1, 1].conj().T) / 2
    P = (tensors[2, 0] + tensors[0, 2].conj()) / 2
    constant = float(tensors[0, 0].real)
    return Interaction(U, h, constant, pairing=P if pairing else None)


def _pair_potentials(potential: Array, structure: Structure) -> dict[str, Array]:
    """Return the anomalous blocks of `h_loc0`, from its antisymmetric pair potential. They must hold all its terms."""
    blocks = {}
    for name, (up_modes, down_modes) in spinor_modes(sizes_of(structure)).items():
        blocks[name] = potential[np.ix_(up_modes, down_modes)]
    # The antisymmetric matrix has each term twice: at (up, down) and at (down, up).
    terms_in_blocks = sum(np.count_nonzero(block) for block in blocks.values())
    if 2 * terms_in_blocks != np.count_nonzero(potential):
        raise ValueError(
            f"h_loc0 has pairing terms outside the anomalous blocks {list(blocks)}. Pairs must have opposite spins; "
            "if they join different orbitals, put those in one block of gf_struct."
        )
    return blocks


def _matrices_by_name(h_loc0: Any, structure: Structure) -> Mapping[Any, Any]:
    """Return `h_loc0`, a dict or a list of matrices, as a dict. A list follows the order of `gf_struct`."""
    if isinstance(h_loc0, Mapping):
        return h_loc0
    if not isinstance(h_loc0, list | tuple | np.ndarray):
        raise TypeError(
            f"h_loc0 must be an Operator, or a list or dict with a matrix for each block; got {type(h_loc0).__name__}."
        )
    # Surplus matrices get numbers for names, so that the comparison with gf_struct shows them.
    names = [*structure, *range(len(h_loc0))]
    return dict(zip(names, h_loc0))


def levels_of(h_loc0: Any, structure: Structure, scale: float, pairing: bool) -> tuple[Array, dict[str, Array], float]:
    """Return the matrix, the anomalous blocks and the constant of `h_loc0`: an Operator, or a matrix for each block.

    Round-off in its hermiticity is judged on the energy `scale`. Only with `pairing` are there anomalous blocks.
    """
    if isinstance(h_loc0, Operator) or _is_zero(h_loc0):
        parsed = interaction_of(h_loc0, structure, "h_loc0", most=2, scale=scale, pairing=pairing)
        pair_potentials = _pair_potentials(parsed.pair_potential, structure) if pairing else {}
        return parsed.static, pair_potentials, parsed.constant

    matrices = _matrices_by_name(h_loc0, structure)
    sizes = sizes_of(structure)
    anomalous = {}
    if pairing:
        anomalous = {name: matrices[name] for name in paired_blocks(sizes) if name in matrices}
    normal = {}
    for name, matrix in matrices.items():
        if name not in anomalous:
            normal[name] = hermitian_matrix(matrix, f"Block {name!r} of h_loc0", scale)

    found = {name: len(block) for name, block in normal.items()}
    if found != sizes:
        raise ValueError(f"h_loc0 has the blocks {found}, but gf_struct has {sizes}.")
    return block_diag(*(normal[name] for name in structure)), anomalous, 0.0


def one_body_operator(blocks: Mapping[str, Array], structure: Structure) -> Any:
    """Return the Operator sum h_ab c+_a c_b for the matrix h of each block, without its round-off."""
    total = Operator()
    for name, matrix in blocks.items():
        h = chop(matrix, ROUND_OFF * largest(matrix))
        labels = structure[name]
        for a, b in np.argwhere(h):
            total += h[a, b].item() * c_dag(name, labels[a]) * c(name, labels[b])
    return total


def pairing_operator(blocks: Mapping[str, Array], structure: Structure, scale: float) -> Any:
    """Return sum h_ab d+_up,a d+_down,b + h.c. for the anomalous blocks h, without the round-off of `scale`."""
    total = Operator()
    for name, (up, down) in paired_blocks(sizes_of(structure)).items():
        h = chop(blocks[name], ROUND_OFF * scale)
        for a, b in np.argwhere(h):
            up_mode = (up, structure[up][a])
            down_mode = (down, structure[down][b])
            value = h[a, b].item()
            creation = value * c_dag(*up_mode) * c_dag(*down_mode)
            annihilation = value.conjugate() * c(*down_mode) * c(*up_mode)
            total += creation + annihilation
    return total


def labels_in_use(h_int: Any, structure: Structure) -> Structure:
    """Return the structure with positions for labels in any block whose orbitals `h_int` names by position."""
    listed_terms = terms(h_int) if isinstance(h_int, Operator) else []
    modes = mode_numbers(listed_terms, structure, "h_int")
    labels = {}
    for name in structure:
        labels[name] = tuple(label for block, label in modes if block == name)
    return labels
