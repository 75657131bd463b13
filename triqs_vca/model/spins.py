"""Which spin-orbitals are the two spins of one orbital. Only observables, pairing and B_x need to know."""

import re
from collections.abc import Mapping

import numpy as np

from triqs_vca.model.terms import pairs_by_interaction
from triqs_vca.numerics.linalg import Array, block_slices

_SPIN = re.compile(r"(?<![a-z])(?:(up|u|↑)|down|dn|do|dw|d|↓)(?![a-z])", re.IGNORECASE)


def spin_blocks(sizes: Mapping[str, int]) -> list[tuple[str, str]]:
    """Pair blocks such as "up_0" and "down_0"; return nothing unless every block finds its partner."""
    blocks: dict[str, dict[bool, str]] = {}
    for name in sizes:
        if not (found := sorted(_SPIN.finditer(name), key=lambda match: -len(match[0]))):
            return []
        rest = name[: found[0].start()] + name[found[0].end() :]
        blocks.setdefault(rest, {})[found[0][1] is not None] = name
    if any(len(spins) != 2 or sizes[spins[True]] != sizes[spins[False]] for spins in blocks.values()):
        return []
    pairs = [(spins[True], spins[False]) for spins in blocks.values()]
    return sorted(pairs, key=lambda pair: list(sizes).index(pair[0]))


def spin_pairs(sizes: Mapping[str, int], interaction: Array) -> Array:
    """Return a row (up, down) of spin-orbital indices for each orbital."""
    places = block_slices(sizes)
    by_name = [pair for up, down in spin_blocks(sizes) for pair in zip(np.r_[places[up]], np.r_[places[down]])]
    return np.array(by_name or pairs_by_interaction(interaction), int).reshape(-1, 2)
