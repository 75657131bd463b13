"""Which spin-orbitals are the two spins of one orbital. Only observables and B_x need to know."""

import re
from collections.abc import Mapping

import numpy as np

from triqs_vca.cluster.system import pairs_by_interaction
from triqs_vca.numerics.linalg import Array, block_slices

_SPIN = re.compile(r"(?<![a-z])(?:(up|u|↑)|down|dn|do|dw|d|↓)(?![a-z])", re.IGNORECASE)


def _pairs_by_name(sizes: Mapping[str, int]) -> list[tuple[int, int]]:
    """Pair blocks such as "up_0" and "down_0"; return nothing unless every block finds its partner."""
    modes: dict[str, dict[bool, range]] = {}
    for name, place in block_slices(sizes).items():
        if not (found := sorted(_SPIN.finditer(name), key=lambda match: -len(match[0]))):
            return []
        rest = name[: found[0].start()] + name[found[0].end() :]
        modes.setdefault(rest, {})[found[0][1] is not None] = range(place.start, place.stop)
    if any(len(spins) != 2 or len(spins[True]) != len(spins[False]) for spins in modes.values()):
        return []
    ordered = sorted(modes.values(), key=lambda spins: spins[True].start)
    return [pair for spins in ordered for pair in zip(spins[True], spins[False])]


def spin_pairs(sizes: Mapping[str, int], interaction: Array) -> Array:
    """Return a row (up, down) of spin-orbital indices for each orbital."""
    return np.array(_pairs_by_name(sizes) or pairs_by_interaction(interaction), int).reshape(-1, 2)
