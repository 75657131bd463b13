"""Discrete symmetries: signed permutations of the spin-orbitals, with or without particle-hole exchange."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from triqs_vca.numerics.linalg import Array, Samples, largest

Function = TypeVar("Function", bound=Any)
"""A function of z that has the methods `transformed` and `particle_hole_image`."""


def half_filled_hartree(interaction: Array) -> Array:
    """Return sum_b U_abcb / 2. Levels measured from this Hartree energy are odd under particle-hole exchange."""
    return np.einsum("abcb->ac", interaction) / 2


@dataclass(frozen=True, eq=False)
class Symmetry:
    """c_a -> signs[a] c_image[a], or the creation operator instead if `particle_hole` is set."""

    image: Array
    signs: Array
    particle_hole: bool

    def matrix(self, source: Array) -> Array:
        """Return the map from the spin-orbitals `source` to their images in ascending order."""
        return (np.sort(self.image[source])[:, None] == self.image[source]) * self.signs[source]

    def carry(self, function: Function, source: Array) -> Function:
        """Return the function of z that the images of `source` have."""
        return (function.particle_hole_image() if self.particle_hole else function).transformed(self.matrix(source))

    def carry_samples(self, samples: Samples, source: Array) -> Samples:
        """Do the same for a constant matrix or for values on the imaginary axis."""
        matrix = self.matrix(source)
        return matrix @ (-samples.conj() if self.particle_hole else samples) @ matrix.T

    def keeps(self, samples: Samples, tolerance: float) -> bool:
        """Tell whether a function of all spin-orbitals on the imaginary axis is its own image."""
        return largest(self.carry_samples(samples, np.arange(len(self.image))) - samples) <= tolerance


def orbits(
    groups: Sequence[Array], symmetries: Sequence[Symmetry]
) -> Iterator[tuple[int, int | None, Symmetry | None]]:
    """Yield (group, source, symmetry): each group once, as the image of an earlier one or of None."""
    index = {tuple(group): number for number, group in enumerate(groups)}
    seen: set[int] = set()
    for first in range(len(groups)):
        if first in seen:
            continue
        seen.add(first)
        yield first, None, None
        queue = [first]
        for source in queue:
            for symmetry in symmetries:
                target = index.get(tuple(np.sort(symmetry.image[groups[source]])))
                if target is not None and target not in seen:
                    seen.add(target)
                    queue.append(target)
                    yield target, source, symmetry


def own_particle_hole(group: Array, symmetries: Sequence[Symmetry]) -> Symmetry | None:
    """Return a particle-hole symmetry that maps the group onto itself, if there is one."""
    return next((s for s in symmetries if s.particle_hole and set(s.image[group]) == set(group)), None)


def find_symmetries(one_body: Samples, interaction: Array, tolerance: Array) -> list[Symmetry]:
    """Return symmetries that suffice to reach every spin-orbital from each of its equals.

    Args:
        one_body: Levels plus hybridization on the imaginary axis, measured from `half_filled_hartree`.
        interaction: The antisymmetric two-body tensor.
        tolerance: Differences up to this, at each frequency, count as equality.
    """
    size = len(interaction)
    scaled = one_body / tolerance[:, None, None]
    search = _Search(scaled, interaction / tolerance.min())
    found: list[Symmetry] = []
    for a in range(size):
        if not any(s.particle_hole and s.image[a] == a for s in found):
            found += search.mapping(a, a, particle_hole=True)
    singles = [np.array([a]) for a in range(size)]
    for particle_hole in (False, True):
        for b in range(1, size):
            usable = [s for s in found if particle_hole or not s.particle_hole]
            roots = [root for root, source, _ in orbits(singles, usable) if source is None]
            if b in roots:
                found += next(filter(None, (search.mapping(a, b, particle_hole) for a in roots if a < b)), [])
    return found


class _Search:
    """Backtracking over permutations by magnitudes, then over signs. Inputs are in units of the tolerance."""

    _MOST_TRIES = 200
    """Missing a symmetry only costs time, so the search gives up on a hopeless pair."""

    def __init__(self, one_body: Samples, interaction: Array) -> None:
        self.one_body, self.interaction = one_body, interaction
        self.diagonal = np.einsum("zaa->za", one_body)

    def mapping(self, a: int, b: int, particle_hole: bool) -> list[Symmetry]:
        """Return a symmetry that takes a to b, in a list that is empty if there is none."""
        diagonal = -self.diagonal.conj() if particle_hole else self.diagonal
        alike = np.abs(diagonal[:, :, None] - self.diagonal[:, None, :]).max(axis=0) <= 1
        if not alike[a, b]:
            return []
        order = [a] + [mode for mode in range(len(alike)) if mode != a]
        for _, images in zip(range(self._MOST_TRIES), self._permutations(order, [b], alike)):
            image = np.array(images)[np.argsort(order)]
            signs = self._signs(image, particle_hole)
            if signs is not None:
                return [Symmetry(image, signs, particle_hole)]
        return []

    def _permutations(self, order: list[int], images: list[int], alike: Array) -> Iterator[list[int]]:
        placed = order[: len(images)]
        for tensor, axes in ((self.interaction, 4), (self.one_body.T, 2)):
            before, after = (np.abs(tensor[np.ix_(*[modes] * axes)]) for modes in (placed, images))
            if largest(before - after) > 1:
                return
        if len(images) == len(order):
            yield images
            return
        mode = order[len(images)]
        for candidate in sorted(np.flatnonzero(alike[mode]), key=lambda other: other != mode):
            if candidate not in images:
                yield from self._permutations(order, [*images, int(candidate)], alike)

    def _signs(self, image: Array, particle_hole: bool) -> Array | None:
        size = len(image)
        candidates = 1 - 2 * (np.arange(2 ** (size - 1))[:, None] >> np.arange(size) & 1)
        one_body = -self.one_body.conj() if particle_hole else self.one_body
        interaction = self.interaction.conj() if particle_hole else self.interaction
        for before, after in (
            (one_body, self.one_body[:, image[:, None], image]),
            (interaction[None], self.interaction[np.ix_(*[image] * 4)][None]),
        ):
            even, odd = (np.abs(before - sign * after).max(axis=0) <= 1 for sign in (1, -1))
            if not (even | odd).all():
                return None
            for modes in np.argwhere(even != odd):
                wanted = 1 if even[tuple(modes)] else -1
                candidates = candidates[candidates[:, modes].prod(axis=1) == wanted]
        return candidates[0].astype(float) if len(candidates) else None
