"""TRIQS operators as arrays."""

from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from triqs_vca.compat import Operator, c, c_dag
from triqs_vca.impurity.operator_terms import mode_numbers, numbered_terms, spelt, terms
from triqs_vca.impurity.problem import Interaction
from triqs_vca.model.nambu import paired_blocks, spinor_modes
from triqs_vca.numerics.linalg import ROUND_OFF, Array, chop, hermitian_matrix, largest
from triqs_vca.solver.structure import Structure, sizes_of

_ROUND_OFF = 1e-6
"""Coefficients may miss hermiticity by this much; a pickled TRIQS operator keeps six digits."""


def interaction_of(
    operator: Any, structure: Structure, name: str = "h_int", most: int = 4, scale: float = 0.0, pairing: bool = False
) -> Interaction:
    """Return the arrays of a Hermitian operator with at most `most` factors a term.

    It conserves the particle number, except that `pairing` allows terms c+ c+ and c c.
    """
    if isinstance(operator, Number) and operator == 0:
        operator = Operator()
    if not isinstance(operator, Operator):
        raise TypeError(
            f"{name} must be an Operator such as U * n('up', 0) * n('down', 0); got {type(operator).__name__}."
        )
    listed, size = terms(operator), sum(sizes_of(structure).values())
    tensors = {count: np.zeros((size,) * count, complex) for count in (0, 2, 4)}
    created, removed, places = np.zeros((size, size), complex), np.zeros((size, size), complex), []
    for term, monomial in zip(listed, numbered_terms(operator, structure, name, pairing).monomials):
        creators, annihilators = (
            [code - 1 for code in monomial if code > 0],
            [-code - 1 for code in monomial if code < 0],
        )
        if len(term[0]) > most:
            kinds = "one- and two-body terms" if most == 4 else "one-body terms"
            raise ValueError(f"{name} may have {kinds} only, but has the term {spelt(term)}.")
        own = conjugate = tensors[len(monomial)]
        if len(creators) != len(annihilators):
            if len(monomial) > 2:
                raise ValueError(f"A pairing term of {name} must have two factors, but it has {spelt(term)}.")
            own, conjugate = (created, removed) if creators else (removed, created)
        left, right = tuple(creators), tuple(annihilators[::-1])  # TRIQS's normal order makes these unique.
        own[left + right] += term[1]
        places.append((conjugate, right + left))
    scale = max(scale, largest(created), *map(largest, tensors.values()))
    for term, (conjugate, place) in zip(listed, places):
        if abs(np.conj(conjugate[place]) - term[1]) > _ROUND_OFF * scale:
            raise ValueError(f"{name} is not Hermitian: the conjugate of its term {spelt(term)} is missing or differs.")
    two_body = tensors[4] + tensors[4].transpose(2, 3, 0, 1).conj()  # Twice the Hermitian part, for the prefactor 1/2.
    one_body, potential = (tensors[2] + tensors[2].conj().T) / 2, (created + removed.conj()) / 2
    return Interaction(two_body, one_body, float(tensors[0].real), pairing=potential if pairing else None)


def _pair_potentials(potential: Array, structure: Structure) -> dict[str, Array]:
    """Return the anomalous blocks of `h_loc0`, which must hold all its pairing terms."""
    blocks = {name: potential[np.ix_(*modes)] for name, modes in spinor_modes(sizes_of(structure)).items()}
    if 2 * sum(map(np.count_nonzero, blocks.values())) != np.count_nonzero(potential):
        raise ValueError(
            f"h_loc0 has pairing terms outside the anomalous blocks {list(blocks)}. Pairs must have opposite spins; "
            "if they join different orbitals, put those in one block of gf_struct."
        )
    return blocks


def levels_of(h_loc0: Any, structure: Structure, scale: float, pairing: bool) -> tuple[Array, dict[str, Array], float]:
    """Return the matrix, the anomalous blocks and the constant of `h_loc0`: an Operator, or a matrix for each block.

    Round-off in its hermiticity is judged on the energy `scale`.
    """
    if isinstance(h_loc0, Operator) or (isinstance(h_loc0, Number) and h_loc0 == 0):
        parsed = interaction_of(h_loc0, structure, "h_loc0", most=2, scale=scale, pairing=pairing)
        return parsed.static, _pair_potentials(parsed.pair_potential, structure) if pairing else {}, parsed.constant
    if not isinstance(h_loc0, Mapping | list | tuple | np.ndarray):
        raise TypeError(
            f"h_loc0 must be an Operator, or a list or dict with a matrix for each block; got {type(h_loc0).__name__}."
        )
    named = h_loc0 if isinstance(h_loc0, Mapping) else dict(zip([*structure, *range(len(h_loc0))], h_loc0))
    anomalous = {name: named[name] for name in (paired_blocks(sizes_of(structure)) if pairing else ()) if name in named}
    normal = ((name, matrix) for name, matrix in named.items() if name not in anomalous)
    blocks = {name: hermitian_matrix(matrix, f"Block {name!r} of h_loc0", scale) for name, matrix in normal}
    if (found := {name: len(block) for name, block in blocks.items()}) != sizes_of(structure):
        raise ValueError(f"h_loc0 has the blocks {found}, but gf_struct has {sizes_of(structure)}.")
    return block_diag(*(blocks[name] for name in structure)), anomalous, 0.0


def one_body_operator(blocks: Mapping[str, Array], structure: Structure) -> Any:
    """Return the Operator that has these matrices, by block."""
    total = Operator()
    for name, matrix in blocks.items():
        for a, b in np.argwhere(matrix := chop(matrix, ROUND_OFF * largest(matrix))):
            total += matrix[a, b].item() * c_dag(name, structure[name][a]) * c(name, structure[name][b])
    return total


def pairing_operator(blocks: Mapping[str, Array], structure: Structure, scale: float) -> Any:
    """Return sum h_ab d+_up,a d+_down,b + h.c. for the anomalous blocks h, without the round-off of `scale`."""
    total = Operator()
    for name, (up, down) in paired_blocks(sizes_of(structure)).items():
        for a, b in np.argwhere(h := chop(blocks[name], ROUND_OFF * scale)):
            first, second, value = (up, structure[up][a]), (down, structure[down][b]), h[a, b].item()
            total += value * c_dag(*first) * c_dag(*second) + value.conjugate() * c(*second) * c(*first)
    return total


def labels_in_use(h_int: Any, structure: Structure) -> Structure:
    """Return the structure with positions for labels in any block whose orbitals `h_int` names by position."""
    modes = mode_numbers(terms(h_int) if isinstance(h_int, Operator) else [], structure, "h_int")
    return {name: tuple(label for block, label in modes if block == name) for name in structure}
