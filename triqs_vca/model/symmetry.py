"""Discrete symmetries: signed permutations of the spin-orbitals, with or without particle-hole exchange."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from triqs_vca.numerics.linalg import Array, Samples, largest

Function = TypeVar("Function", bound=Any)
"""A function of z that has the methods `transformed` and `particle_hole_image`."""

_MOST_TRIES = 200
"""The permutations that are tried for one pair of modes. Missing a symmetry only costs time, so the search gives up."""


def half_filled_hartree(interaction: Array) -> Array:
    """Return sum_b U_abcb / 2, the Hartree-Fock term of the two-body tensor U if every mode is half filled.

    Levels measured from this Hartree energy are odd under particle-hole exchange.
    """
    return np.einsum("abcb->ac", interaction) / 2


@dataclass(frozen=True, eq=False)
class Symmetry:
    """The map c_a -> signs[a] c_image[a], or c_a -> signs[a] c+_image[a] if `particle_hole` is set."""

    image: Array
    signs: Array
    particle_hole: bool

    def matrix(self, source: Array) -> Array:
        """Return the signed permutation matrix M from the spin-orbitals `source` to their images in ascending order."""
        images = self.image[source]
        is_image_of = np.sort(images)[:, None] == images
        return is_image_of * self.signs[source]

    def carry(self, function: Function, source: Array) -> Function:
        """Given a function F(z) of the spin-orbitals `source`, such as Delta or Sigma, return that of their images.

        This is M F(z) M^T with the `matrix` M, or -M F(-z)^T M^T under particle-hole exchange.
        """
        if self.particle_hole:
            function = function.particle_hole_image()
        return function.transformed(self.matrix(source))

    def carry_samples(self, samples: Samples, source: Array) -> Samples:
        """Given F(iw) or a constant Hermitian matrix for the spin-orbitals `source`, return that of their images.

        This is M F M^T with the `matrix` M, or -M F* M^T under particle-hole exchange, since F(-iw)^T = F(iw)*.
        """
        matrix = self.matrix(source)
        if self.particle_hole:
            samples = -samples.conj()
        return matrix @ samples @ matrix.T

    def keeps(self, samples: Samples, tolerance: float) -> bool:
        """Tell whether a function of all spin-orbitals on the imaginary axis is its own image."""
        all_modes = np.arange(len(self.image))
        return largest(self.carry_samples(samples, all_modes) - samples) <= tolerance


def orbits(
    groups: Sequence[Array], symmetries: Sequence[Symmetry]
) -> Iterator[tuple[int, int | None, Symmetry | None]]:
    """Walk through groups of modes, such as channels or blocks, so that equivalent ones follow from the first.

    Each group is yielded once, as (number, source, symmetry): the symmetry takes the group with the number `source`,
    which came earlier, to this one. The first group of each orbit comes as (number, None, None).
    """
    number_of = {tuple(group): number for number, group in enumerate(groups)}
    seen: set[int] = set()
    for first in range(len(groups)):
        if first in seen:
            continue
        seen.add(first)
        yield first, None, None
        orbit = [first]
        for source in orbit:  # The list grows until it is complete.
            for symmetry in symmetries:
                image = np.sort(symmetry.image[groups[source]])
                target = number_of.get(tuple(image))
                if target is not None and target not in seen:
                    seen.add(target)
                    orbit.append(target)
                    yield target, source, symmetry


def own_particle_hole(group: Array, symmetries: Sequence[Symmetry]) -> Symmetry | None:
    """Return a particle-hole symmetry that maps a group of modes onto itself, if there is one."""
    for symmetry in symmetries:
        if symmetry.particle_hole and set(symmetry.image[group]) == set(group):
            return symmetry
    return None


def _first_of_each_orbit(size: int, symmetries: Sequence[Symmetry]) -> list[int]:
    """Return the lowest mode of each set of modes that the symmetries turn into each other."""
    single_modes = [np.array([mode]) for mode in range(size)]
    return [mode for mode, source, _ in orbits(single_modes, symmetries) if source is None]


def find_symmetries(one_body: Samples, interaction: Array, tolerance: Array) -> list[Symmetry]:
    """Return symmetries that suffice to reach every spin-orbital from each of its equals.

    Args:
        one_body: Levels plus hybridization on the imaginary axis, measured from `half_filled_hartree`.
        interaction: The antisymmetric two-body tensor.
        tolerance: Differences up to this, at each frequency, count as equality.
    """
    size = len(interaction)
    search = _SymmetrySearch(one_body / tolerance[:, None, None], interaction / tolerance.min())
    found: list[Symmetry] = []

    # First, for each mode, a particle-hole symmetry that leaves it in its place.
    for mode in range(size):
        if any(known.particle_hole and known.image[mode] == mode for known in found):
            continue
        symmetry = search.mapping(mode, mode, particle_hole=True)
        if symmetry is not None:
            found.append(symmetry)

    # Then symmetries that join two orbits: plain ones as far as possible, and after them particle-hole ones.
    for particle_hole in (False, True):
        for target in range(1, size):
            usable = found if particle_hole else [known for known in found if not known.particle_hole]
            firsts = _first_of_each_orbit(size, usable)
            if target not in firsts:
                continue
            for source in firsts[: firsts.index(target)]:
                symmetry = search.mapping(source, target, particle_hole)
                if symmetry is not None:
                    found.append(symmetry)
                    break
    return found


def _signs_that_match(candidates: Array, before: Array, after: Array) -> Array:
    """Return those rows s of `candidates` for which after_ab... = s_a s_b ... before_ab..., to within one.

    `before` and `after` are stacks of tensors, and the equation must hold throughout the stack.
    """
    equal = np.abs(before - after).max(axis=0) <= 1
    opposite = np.abs(before + after).max(axis=0) <= 1
    if not (equal | opposite).all():
        return candidates[:0]
    for modes in np.argwhere(equal != opposite):  # An element that is both is zero, and says nothing.
        wanted = 1 if equal[tuple(modes)] else -1
        candidates = candidates[candidates[:, modes].prod(axis=1) == wanted]
    return candidates


class _SymmetrySearch:
    """Backtracking over the permutations that keep the magnitudes of all terms, and then over the modes' signs.

    The one-body function and the two-body tensor are in units of the tolerance, so differences up to one are equality.
    """

    def __init__(self, one_body: Samples, interaction: Array) -> None:
        self.one_body = one_body
        self.interaction = interaction
        self.diagonal = np.einsum("zaa->za", one_body)

    def mapping(self, source: int, target: int, particle_hole: bool) -> Symmetry | None:
        """Return a symmetry that takes the mode `source` to the mode `target`, or None if none is found."""
        # Mode a can only go to mode b if the image of its diagonal element is that of b.
        mapped_diagonal = -self.diagonal.conj() if particle_hole else self.diagonal
        can_map = np.abs(mapped_diagonal[:, :, None] - self.diagonal[:, None, :]).max(axis=0) <= 1
        if not can_map[source, target]:
            return None
        order = [source] + [mode for mode in range(len(can_map)) if mode != source]
        for images in islice(self._permutations(order, [target], can_map), _MOST_TRIES):
            image = np.array(images)[np.argsort(order)]
            signs = self._signs(image, particle_hole)
            if signs is not None:
                return Symmetry(image, signs, particle_hole)
        return None

    def _keeps_magnitudes(self, modes: list[int], images: list[int]) -> bool:
        """Tell whether all terms among `modes` have the same magnitudes as those among their `images`."""
        before = np.abs(self.interaction[np.ix_(modes, modes, modes, modes)])
        after = np.abs(self.interaction[np.ix_(images, images, images, images)])
        if largest(before - after) > 1:
            return False
        by_modes = self.one_body.T  # The frequency comes last.
        before = np.abs(by_modes[np.ix_(modes, modes)])
        after = np.abs(by_modes[np.ix_(images, images)])
        return largest(before - after) <= 1

    def _permutations(self, order: list[int], images: list[int], can_map: Array) -> Iterator[list[int]]:
        """Yield each way to complete `images`, those of the first modes in `order`, that keeps all magnitudes."""
        if not self._keeps_magnitudes(order[: len(images)], images):
            return
        if len(images) == len(order):
            yield images
            return
        mode = order[len(images)]
        # The mode itself is tried first, so that a symmetry moves few modes.
        candidates = sorted(np.flatnonzero(can_map[mode]), key=lambda other: other != mode)
        for candidate in candidates:
            if candidate not in images:
                yield from self._permutations(order, [*images, int(candidate)], can_map)

    def _signs(self, image: Array, particle_hole: bool) -> Array | None:
        """Return a sign for each mode that makes the permutation `image` a symmetry, or None if there are none."""
        size = len(image)
        # A common sign changes nothing, so that of the last mode stays +1.
        bits = (np.arange(2 ** (size - 1))[:, None] >> np.arange(size)) & 1
        candidates = 1 - 2 * bits

        one_body = -self.one_body.conj() if particle_hole else self.one_body
        permuted_one_body = self.one_body[:, image[:, None], image]
        candidates = _signs_that_match(candidates, one_body, permuted_one_body)
        if len(candidates) == 0:
            return None

        interaction = self.interaction.conj() if particle_hole else self.interaction
        permuted_interaction = self.interaction[np.ix_(image, image, image, image)]
        candidates = _signs_that_match(candidates, interaction[None], permuted_interaction[None])
        if len(candidates) == 0:
            return None
        return candidates[0].astype(float)
