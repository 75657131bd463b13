"""Which spin-orbitals are the two spins of one orbital. Only observables, pairing and B_x need to know."""

import re
from collections.abc import Mapping

import numpy as np

from triqs_vca.model.terms import pairs_by_interaction
from triqs_vca.numerics.linalg import Array, block_slices

_SPIN = re.compile(r"(?<![a-z])(?:(?P<up>up|u|↑)|down|dn|do|dw|d|↓)(?![a-z])", re.IGNORECASE)
"""A label of the spin in a block's name, with no letter directly before or after it."""


def spin_blocks(sizes: Mapping[str, int]) -> list[tuple[str, str]]:
    """Pair blocks such as "up_0" and "down_0"; return nothing unless every block finds a partner of its size.

    The pairs are (up, down), in the order of the blocks of spin up.
    """
    partners: dict[str, dict[str, str]] = {}  # The name without its spin -> "up" or "down" -> the whole name.
    for name in sizes:
        labels = list(_SPIN.finditer(name))
        if not labels:
            return []
        label = max(labels, key=lambda match: len(match[0]))  # In "d_up", the "d" names the shell.
        stem = name[: label.start()] + name[label.end() :]
        spin = "up" if label["up"] else "down"
        partners.setdefault(stem, {})[spin] = name

    pairs = []
    for names in partners.values():
        if len(names) != 2 or sizes[names["up"]] != sizes[names["down"]]:
            return []
        pairs.append((names["up"], names["down"]))
    block_order = list(sizes)
    return sorted(pairs, key=lambda pair: block_order.index(pair[0]))


def spin_pairs(sizes: Mapping[str, int], interaction: Array) -> Array:
    """Return a row (up, down) of spin-orbital indices for each orbital.

    If the blocks' names do not show the spins, the spin-orbitals that repel each other most are paired.
    """
    modes = {name: range(place.start, place.stop) for name, place in block_slices(sizes).items()}
    pairs: list[tuple[int, int]] = []
    for up, down in spin_blocks(sizes):
        pairs.extend(zip(modes[up], modes[down]))
    if not pairs:
        pairs = pairs_by_interaction(interaction)
    return np.array(pairs, int).reshape(-1, 2)
