"""The sets of sectors that symmetry gives the same spectrum, of which only one is solved."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from triqs_vca.model.charges import Charges, Sector
from triqs_vca.model.symmetry import Symmetry
from triqs_vca.numerics.linalg import Array, connected_groups


class Orbit:
    """All images of a sector under some symmetries, none of which exchanges particles and holes.

    Attributes:
        sector: The one that stands for all.
        images: For each member, the permutation of the impurity's modes that takes `sector` to it.
    """

    def __init__(self, sector: Sector, charges: Charges, symmetries: Sequence[Symmetry], size: int) -> None:
        self.sector = sector
        self._charges = charges
        self._symmetries = symmetries
        self.images = {sector: np.arange(size)}

        newest = [sector]
        while newest:
            found = []
            for member, image in self._steps_from(newest):
                if member not in self.images:
                    self.images[member] = image
                    found.append(member)
            newest = found

    def _steps_from(self, members: Sequence[Sector]) -> Iterator[tuple[Sector, Array]]:
        """Yield what each symmetry makes of each of some members, and the permutation that leads there this way."""
        counts = np.array(members)
        images = np.array([self.images[member] for member in members])
        for symmetry in self._symmetries:
            reached = self._charges.reduce(counts[:, self._charges.sources(symmetry)])
            yield from zip(map(tuple, reached.tolist()), symmetry.image[images])

    def way_back(self, member: Sector) -> Symmetry:
        """Return the permutation of the modes that takes a member to the sector that stands for it, without signs."""
        image = np.argsort(self.images[member])
        return Symmetry(image, np.ones(len(image)), particle_hole=False)

    @cached_property
    def alike_modes(self) -> list[Array]:
        """The sets of modes that the symmetries of the sector itself take into each other.

        Two ways to the same member differ by such a symmetry, and these generate all of them (Schreier's lemma).
        """
        size = len(self.images[self.sector])
        linked = np.eye(size, dtype=bool)
        steps = list(self._steps_from(list(self.images)))
        if steps:
            ways_there = np.array([image for _, image in steps])
            ways_back = np.argsort([self.images[member] for member, _ in steps], axis=1)
            linked[np.arange(size), np.take_along_axis(ways_back, ways_there, axis=1)] = True
        return connected_groups(linked)
