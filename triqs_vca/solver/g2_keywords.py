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
    "G2_iw": "fermionic",
    "G2_iw_nfft": "fermionic",
    "G2_iw_ph": "ph",
    "G2_iw_ph_nfft": "ph",
    "G2_iw_pp": "pp",
    "G2_iw_pp_nfft": "pp",
}
"""The channel of each attribute. The keyword that fills it has the prefix "measure_"."""

DEFAULTS: dict[str, Any] = {
    **{f"measure_{name}": False for name in CHANNELS},
    "measure_G2_n_bosonic": 30,
    "measure_G2_n_fermionic": 30,
    N_BATH: None,
    "measure_G2_block_order": "AABB",
    "measure_G2_blocks": [],
}
"""The keywords of G2 that `solve` honours, with the values that they have if the caller names none."""


class Unnamed(int):
    """The default of `thermal`: false, unless G2 is measured. Only a False that the caller wrote contradicts that."""

    def __repr__(self) -> str:
        return "False"


UNNAMED = Unnamed()
"""The value of `thermal` if the caller did not name it."""


def _wanted_pairs(blocks: Any, names: list[str]) -> tuple[tuple[str, str], ...]:
    """Return the pairs of block names that `measure_G2_blocks` lists, in the order of `names`; if it is empty, all."""
    all_pairs = tuple(product(names, names))
    if blocks is None:
        return all_pairs

    def is_pair_of_names(pair: Any) -> bool:
        return isinstance(pair, tuple | list) and tuple(pair) in all_pairs

    if not isinstance(blocks, set | frozenset | list | tuple) or not all(map(is_pair_of_names, blocks)):
        raise ValueError(f"measure_G2_blocks must be a set of pairs of the names {names}; got {blocks!r}.")
    if not blocks:
        return all_pairs
    wanted = [tuple(pair) for pair in blocks]
    return tuple(pair for pair in all_pairs if pair in wanted)


def _block_order(written: Any) -> str:
    """Read `measure_G2_block_order`. CT-HYB's manual writes "AABB", and its code "block_order::AABB"."""
    order = str(written).removeprefix("block_order::")
    if order not in ("AABB", "ABBA"):
        raise ValueError(f"measure_G2_block_order must be 'AABB' or 'ABBA'; got {written!r}.")
    return order


@dataclass(frozen=True)
class G2Request:
    """The two-particle functions that a solve is to provide.

    Attributes:
        names: The attributes to fill.
        n_bosonic: The number of bosonic frequencies that are not negative.
        n_fermionic: The number of positive fermionic frequencies.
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
        """Read the keywords of `solve`. Return None if they measure no function, whatever sizes and blocks they name.

        `sizes` has the size of each block of `gf_struct`.
        """
        given = DEFAULTS | dict(keywords)
        names = tuple(name for name in CHANNELS if given[f"measure_{name}"])
        if not names:
            return None
        for name in names:
            keyword = f"measure_{name}"
            if not isinstance(given[keyword], int | np.integer | np.bool_):
                raise TypeError(f"{keyword} must be True or False; got {given[keyword]!r}.")
        order = _block_order(given["measure_G2_block_order"])
        n_bosonic = windows.count("measure_G2_n_bosonic", given["measure_G2_n_bosonic"])
        n_fermionic = windows.count("measure_G2_n_fermionic", given["measure_G2_n_fermionic"])
        pairs = _wanted_pairs(given["measure_G2_blocks"], list(sizes))
        return G2Request(names, n_bosonic, n_fermionic, order, pairs, given[N_BATH])

    def blocks(self, A: str, B: str) -> tuple[str, ...]:
        """Return the block that each of the four indices runs over, for the pair of blocks (A, B)."""
        if self.order == "AABB":
            return A, A, B, B
        return A, B, B, A

    def check_memory(self, sizes: Mapping[str, int]) -> None:
        """Refuse a window that cannot be held. Blocks that are not wanted are there too, as zeros."""
        elements = [(size_A * size_B) ** 2 for size_A, size_B in product(sizes.values(), repeat=2)]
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
