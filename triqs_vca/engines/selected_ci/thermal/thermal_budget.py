"""How many thermal states and terms are solved, in spaces of which size, and what that costs."""

from typing import NamedTuple

import numpy as np

from triqs_vca.engines.interface import Cost
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.selected_ci.budget import FEW_MODES

_FIRST_SIZE = 2000
"""The determinants of a run in the first level, at the usual effort."""

_FIRST_SIZE_IF_FEW = 900
"""What takes the place of `_FIRST_SIZE` for up to three orbitals, which have about the same error there."""

_GROWTH = 3.5
"""Each level's spaces are this many times as large as the last one's."""

_FIRST_TERMS = 200
"""The terms of the first level, of all kinds together, at the usual effort."""

_FIRST_STATES = 64
"""The states of the first level, from which those of the others are counted."""

_THINNING = 3.0
"""Each level has this many times fewer terms and states than the last, so that all take about the same time."""

_MOST_KINDS = 6
"""With more kinds of blocks than this, each still gets the terms that it would have with so many."""

_FEWEST_TERMS = 3
"""A level has at least so many terms of each kind, so that their scatter shows."""

_LEVELS = 4
"""The most levels. The last has so few terms that it pays only for a large change, unless they are all there are."""

_CONVERGED = 0.005
"""At the usual effort, no further level is solved once one has changed g by less than this share."""

_WORTH_THE_LAST = 0.02
"""What takes the place of `_CONVERGED` before the last level, if that would leave out most of the weight."""

_SMALL_POPULATION = 8
"""The last level holds most of the weight of a population with up to this multiple of its terms."""

_SECONDS = {True: 12.0, False: 28.0}
"""The usual time of a solve at the usual effort, for up to three orbitals (True) and for more."""

_BYTES = {True: 3e8, False: 1e9}
"""The most memory of a solve at the usual effort, for up to three orbitals (True) and for more."""


class LevelSize(NamedTuple):
    """The extent of one level of `thermal_mean.py`.

    Attributes:
        size: The determinants of each run.
        states: The most states.
        terms: The most terms of each kind.
        worthwhile: The level is solved if the one before has changed g by more than this share.
    """

    size: int
    states: int
    terms: int
    worthwhile: float


def first_size(reference: Reference, effort: float) -> int:
    """Return the determinants of a run in the first level. Sizes and numbers each grow as the root of the effort."""
    return int(np.sqrt(effort) * (_FIRST_SIZE_IF_FEW if reference.size <= FEW_MODES else _FIRST_SIZE))


def level_sizes(reference: Reference, effort: float, n_terms: int, n_kinds: int, block_size: int) -> list[LevelSize]:
    """Return the levels for a population with so many terms, kinds of blocks, and modes in the largest block.

    One space serves all the modes of a block, so a larger block gets larger spaces. Even so it converges more slowly,
    and its terms scatter more. Up to three orbitals can afford all terms and levels for it; larger shells get fewer.
    """
    is_small_matrix = reference.size <= FEW_MODES and block_size > 1
    cost_of_a_term = 1 if is_small_matrix else block_size
    size = first_size(reference, effort) * np.sqrt(block_size)
    states = _FIRST_STATES * np.sqrt(effort)
    terms = _FIRST_TERMS * np.sqrt(effort) / min(n_kinds * cost_of_a_term, _MOST_KINDS)
    levels = []
    for number in range(_LEVELS):
        fewer = _THINNING**number
        own_states = max(int(states / fewer), _FEWEST_TERMS)
        own_terms = max(int(terms / fewer), _FEWEST_TERMS)
        is_sparse = number == _LEVELS - 1 and n_terms > _SMALL_POPULATION * own_terms * n_kinds
        worthwhile = (_WORTH_THE_LAST if is_sparse and not is_small_matrix else _CONVERGED) / effort
        levels.append(LevelSize(int(size * _GROWTH**number), own_states, own_terms, worthwhile))
    return levels


def thermal_cost(outline: Reference, effort: float) -> Cost:
    """Estimate a solve. Its numbers of states and determinants are fixed, so it hardly depends on the bath."""
    is_small = outline.size <= FEW_MODES
    for_complex = 2 if outline.dtype.kind == "c" else 1
    memory = _BYTES[is_small] * for_complex * max(effort, 1)
    return Cost(log_bytes=np.log(memory), log_seconds=np.log(_SECONDS[is_small] * for_complex * effort))
