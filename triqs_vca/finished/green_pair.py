"""One block of two solvers' Green's functions, on the same Matsubara frequencies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from triqs_vca.bath.input.noise import Noise
from triqs_vca.numerics.linalg import Array, Samples, inverse

_EQUIVALENT = 1e-6
"""Orbitals whose self-energies agree to this share are related by a symmetry."""

_NOTABLE = 0.01
"""An element of G matters if it exceeds this share of the largest, and is absent below this share of its value."""


@dataclass(frozen=True, eq=False)
class GreenPair:
    """One block of the other solver's G, and of this solver's G and Sigma.

    Attributes:
        block: The block's name.
        theirs: The other solver's G.
        ours: This solver's G.
        our_Sigma: This solver's self-energy.
        noise: The noise of `theirs`, with the frequencies.
    """

    block: str
    theirs: Samples
    ours: Samples
    our_Sigma: Samples
    noise: Noise

    @property
    def w(self) -> Array:
        return self.noise.w

    @property
    def their_Sigma(self) -> Samples:
        """The other solver's self-energy by Dyson's equation. The two share 1/G0 = 1/G + Sigma."""
        return self.our_Sigma + inverse(self.ours) - inverse(self.theirs)

    @property
    def lacks_an_element(self) -> bool:
        """Whether the other solver's G is zero in an element that matters in this solver's."""
        ours = np.abs(self.ours).max(axis=0)
        theirs = np.abs(self.theirs).max(axis=0)
        return bool(np.any((ours > _NOTABLE * ours.max()) & (theirs < _NOTABLE * ours)))


def orbital_names(block: str, size: int) -> list[str]:
    """Return a name for each orbital of a block: "up" if it has one, and otherwise "up[0]", "up[1]", ..."""
    return [block] if size == 1 else [f"{block}[{orbital}]" for orbital in range(size)]


def equal_sets(functions: Sequence[tuple[Any, Array]]) -> list[list[Any]]:
    """Return the labels of (label, values) pairs, gathered in sets whose values are equal."""
    sets: list[tuple[Array, list[Any]]] = []
    for label, values in functions:
        for first, labels in sets:
            if np.allclose(values, first, rtol=_EQUIVALENT, atol=0):
                labels.append(label)
                break
        else:
            sets.append((values, [label]))
    return [labels for _, labels in sets]


def equivalent_orbitals(pairs: Sequence[GreenPair]) -> list[list[tuple[GreenPair, int]]]:
    """Return the sets of orbitals, each a block and an index in it, to which this solver gives the same Sigma.

    G would not do, since it has the noise of the bath. It tells apart only the orbitals that do not interact.
    """
    functions = []
    for pair in pairs:
        for a in range(pair.ours.shape[-1]):
            Sigma = pair.our_Sigma[:, a, a]
            functions.append(((pair, a), Sigma if Sigma.imag.any() else pair.ours[:, a, a]))
    return equal_sets(functions)
