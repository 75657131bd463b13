"""What CT-HYB's `measure_G2_*` keywords ask for."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from triqs_vca.two_particle import windows

N_BATH = "measure_G2_n_bath"
"""The one keyword that CT-HYB lacks: the bath sites per orbital of the cluster that gives the vertex."""

CHANNELS = {
    f"G2_iw{suffix}{twin}": channel
    for suffix, channel in (("", "fermionic"), ("_ph", "ph"), ("_pp", "pp"))
    for twin in ("", "_nfft")
}
"""The channel of each attribute. The keyword that fills it has the prefix "measure_"."""

DEFAULTS: dict[str, Any] = {
    **{f"measure_{name}": False for name in CHANNELS},
    **{"measure_G2_n_bosonic": 30, "measure_G2_n_fermionic": 30, N_BATH: None},
    **{"measure_G2_block_order": "AABB", "measure_G2_blocks": []},
}


class Unnamed(int):
    """The default of `thermal`: false, unless G2 is measured. Only a False that the caller wrote contradicts that."""

    def __repr__(self) -> str:
        return "False"


UNNAMED = Unnamed()


def _pairs(blocks: Any, names: list[str]) -> tuple[tuple[str, str], ...]:
    every = tuple(product(names, names))
    blocks = () if blocks is None else blocks
    is_listed = isinstance(blocks, set | frozenset | list | tuple)
    if not is_listed or not all(isinstance(pair, tuple | list) and tuple(pair) in every for pair in blocks):
        raise ValueError(f"measure_G2_blocks must be a set of pairs of the names {names}; got {blocks!r}.")
    return tuple(pair for pair in every if not blocks or pair in map(tuple, blocks))


@dataclass(frozen=True)
class G2Request:
    """The two-particle functions that a solve is to provide.

    Attributes:
        names: The attributes to fill.
        n_bosonic: The bosonic frequencies that are not negative.
        n_fermionic: The positive fermionic frequencies.
        order: "AABB" or "ABBA": which block of a pair (A, B) each of the four indices runs over.
        pairs: The pairs of blocks that are wanted.
        n_bath: The cluster's bath sites per orbital, or None to choose.
    """

    names: tuple[str, ...]
    n_bosonic: int
    n_fermionic: int
    order: str
    pairs: tuple[tuple[str, str], ...]
    n_bath: int | None

    @staticmethod
    def of(keywords: Mapping[str, Any], sizes: Mapping[str, int]) -> "G2Request | None":
        """Read the keywords of `solve`. The sizes and the blocks mean nothing unless a function is measured."""
        given = DEFAULTS | dict(keywords)
        if not (names := tuple(name for name in CHANNELS if given[f"measure_{name}"])):
            return None
        for keyword in (f"measure_{name}" for name in names):
            if not isinstance(given[keyword], int | np.integer | np.bool_):
                raise TypeError(f"{keyword} must be True or False; got {given[keyword]!r}.")
        written = given["measure_G2_block_order"]  # CT-HYB's manual has "AABB", and its code "block_order::AABB".
        if (order := str(written).removeprefix("block_order::")) not in ("AABB", "ABBA"):
            raise ValueError(f"measure_G2_block_order must be 'AABB' or 'ABBA'; got {written!r}.")
        n_b, n_f = (windows.count(key, given[key]) for key in ("measure_G2_n_bosonic", "measure_G2_n_fermionic"))
        return G2Request(names, n_b, n_f, order, _pairs(given["measure_G2_blocks"], list(sizes)), given[N_BATH])

    def blocks(self, A: str, B: str) -> tuple[str, ...]:
        """Return the block of each index."""
        return tuple({"A": A, "B": B}[letter] for letter in self.order)

    def check_memory(self, sizes: Mapping[str, int]) -> None:
        """Refuse a window that cannot be held. Blocks that are not wanted are there too, as zeros."""
        elements = [(a * b) ** 2 for a, b in product(sizes.values(), repeat=2)]
        channels = [CHANNELS[name] for name in self.names]
        windows.check_memory(channels, self.n_bosonic, self.n_fermionic, elements, "measure_G2_")


def is_thermal(thermal: Any, request: G2Request | None) -> bool:
    """Return whether to solve at T = 1/beta, which two-particle functions imply."""
    if isinstance(thermal, Unnamed):
        return request is not None
    if not isinstance(thermal, bool | np.bool_):
        raise TypeError(f"thermal must be True or False; got {thermal!r}. The temperature is 1/beta.")
    if request and not thermal:
        raise ValueError(
            f"measure_{request.names[0]} needs the temperature 1/beta, but thermal=False asks for zero. "
            "Leave thermal out, or set it to True."
        )
    return bool(thermal)
