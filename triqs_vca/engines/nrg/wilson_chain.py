"""The Wilson chain: the basis of a reference system's bath for NRG, and the order in which its modes join the impurity.

The sweep may drop a state only if what is still to come couples weakly. A bath with weight in the Hubbard bands, as
that of DMFT has, makes a chain whose hoppings rise before they fall. So the levels that lie far out stay coupled to the
impurity itself, as a star: each is nearly full or empty, and adds few low states. Only the rest form Wilson's chain.

At half filling the star's levels -E and +E join as two sites: their sum, which couples to the impurity, and their
difference, which couples to the sum with E. Each hopping then links an even with an odd site, as the isospin needs.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.engines.reference import Reference
from triqs_vca.numerics.linalg import Array, connected_groups, dagger, largest, spectral_norm
from triqs_vca.numerics.poles import Poles

_SAME_SCALE = 0.5
"""The two spins of an orbital join in one step if the smaller energy scale is at least this share of the larger."""

_FAR_OUT = 1.5
"""A level is in the star if it lies this multiple of the coupling to it and to all lower ones from the Fermi level.
The second hopping of the remaining chain, which is the spread of its levels, is then below the first."""

_SAME_DISTANCE = 1e-6
"""A level stays out of the star if it is only this share farther out than a level of the chain, so that round-off does
not part equal levels."""

_GAPPED = 0.07
"""A bath counts as gapped if it has no level below this share of its largest. Levels that spread more widely
separate the scales of one chain."""

_JUST_BEFORE = 1.001
"""To join just before a level of the star, the first site of a chain gets this multiple of its energy as a scale."""

_NO_PARTNER = -1
"""Stands for the other spin of a mode that has none. No mode has this index."""


@dataclass(frozen=True, eq=False)
class WilsonChain:
    """The cluster in a basis in which energies fall off with the distance from the impurity.

    Attributes:
        one_body: The one-body matrix. The impurity's modes come first, and the others in the order in which they join.
        parents: For each mode, the impurity mode whose chain it continues.
        steps: The modes that join in each step. The first step adds none, and diagonalises the impurity alone.
        scales: For each step, the largest energy among the modes that are still missing after it.
        halfway: For each step, whether it adds only the first of two sites that stand for a pair of levels. Dropping
            states there would blur those levels.
    """

    one_body: Array
    parents: Array
    steps: list[slice]
    scales: Array
    halfway: Array

    @cached_property
    def is_odd(self) -> Array:
        """For each mode, whether an odd number of hoppings lead to it from the impurity, along the strongest ones."""
        is_odd = np.zeros(len(self.parents), bool)
        for mode in range(self.steps[0].stop, len(is_odd)):
            neighbour = np.abs(self.one_body[mode, :mode]).argmax()
            is_odd[mode] = not is_odd[neighbour]
        return is_odd


class _BathMode(NamedTuple):
    """A mode of a chain or of a star.

    Attributes:
        position: A number that is equal for the two spins of a site. Along a chain it is twice the depth, plus zero or
            one for the two chains of a gapped bath. In a star it counts down from -1.
        parent: The impurity mode that it continues.
        scale: The energy by which it takes its turn in the sweep.
        opens_a_pair: Whether it is the sum of a star's levels -E and +E.
    """

    position: int
    parent: int
    scale: float
    opens_a_pair: bool = False


def is_half_filled_orbital(reference: Reference) -> bool:
    """Tell whether a cluster is one real orbital without bosons, each of whose spins is particle-hole symmetric."""
    if reference.size != 2 or len(reference.atom.bosons) or reference.dtype.kind == "c":
        return False
    return any(symmetry.particle_hole and symmetry.image[0] == 0 for symmetry in reference.symmetries)


def _is_gapped(bath: Poles) -> bool:
    """Tell whether a bath has levels on both sides of the Fermi level, and none near it."""
    if not (np.any(bath.energies < 0) and np.any(bath.energies > 0)):
        return False
    distance = np.abs(bath.energies)
    return bool(distance.min() > _GAPPED * distance.max())


def _far_out(bath: Poles) -> Array:
    """Mark the levels that belong in the star, for a bath whose levels are ordered from the farthest inwards."""
    distance = np.abs(bath.energies)
    coupling_from_there_on = np.array([spectral_norm(bath.amplitudes[:, k:]) for k in range(len(bath))])
    near = distance <= _FAR_OUT * coupling_from_there_on
    return distance > (1 + _SAME_DISTANCE) * distance[near].max(initial=0)


def _star_and_chains(bath: Poles, star_above: float) -> tuple[Poles, list[Chain]]:
    """Split a channel's bath into the levels that lie far out, the farthest first, and the chains of the others.

    No level within `star_above` of the Fermi level is in the star. A gapped bath gets a full and an empty chain
    instead, since one chain through a gap has hoppings that never fall.
    """
    rounded_distance = np.abs(bath.energies).astype(np.float32)  # Round-off must not order equals.
    bath = bath.select(np.lexsort((bath.energies, -rounded_distance)))
    in_star = np.zeros(len(bath), bool)
    if _is_gapped(bath):
        in_chains = [bath.energies < 0, bath.energies > 0]
    else:
        if np.isfinite(star_above):
            in_star = _far_out(bath) & (np.sort(rounded_distance)[::-1] > star_above)
        in_chains = [~in_star]
    chains = [Chain.of(bath.select(chosen), int(chosen.sum())) for chosen in in_chains]
    return bath.select(in_star), chains


def _site_scales(chain: Chain, star: Poles, one_sided: bool) -> list[float]:
    """Return the energy by which each site of a chain takes its turn: the largest level or hopping from there on.

    The levels of a `one_sided` chain only hold it full or empty, and do not count. The first site goes before the
    levels of the star that couple more weakly than it does.
    """
    scales = []
    for level, hopping in zip(chain.levels, chain.hoppings):
        scale = spectral_norm(hopping)
        if not one_sided:
            scale = max(spectral_norm(level), scale)
        scales.append(scale)
    if scales:
        weaker = star.weights < spectral_norm(chain.hoppings[0]) ** 2
        scales[0] = max(scales[0], _JUST_BEFORE * largest(star.energies[weaker]))
    return np.maximum.accumulate(scales[::-1])[::-1].tolist()


def _holes(reference: Reference) -> list[int]:
    """Return the modes that are the other spin of an earlier one only after particle-hole exchange, as Nambu's are.

    The full chain of one must join together with the empty chain of the other, or truncation would act as a field.
    """
    holes = []
    for first, second in reference.atom.spin_pairs:
        relating = [symmetry for symmetry in reference.symmetries if symmetry.image[first] == second]
        if relating and all(symmetry.particle_hole for symmetry in relating):
            holes.append(second)
    return holes


def _chain_modes(chains: list[Chain], side: int, star: Poles, channel: Array, holes: list[int]) -> list[_BathMode]:
    """List the modes of one of a channel's chains, site by site.

    Args:
        chains: The channel's one chain, or its full and its empty one.
        side: The index of the chain whose modes are wanted.
        star: The channel's levels that lie far out.
        channel: Its impurity modes.
        holes: The impurity modes for which the full and the empty chain change places.
    """
    chain = chains[side]
    gapped = len(chains) > 1
    scales = _site_scales(chain, star, one_sided=gapped)
    modes = []
    for depth, level in enumerate(chain.levels):
        for parent in channel[: len(level)].tolist():
            physical_side = 1 - side if gapped and parent in holes else side
            modes.append(_BathMode(2 * depth + physical_side, parent, scales[depth]))
    return modes


def _star_modes(star: Poles, channel: Array, in_pairs: bool) -> list[_BathMode]:
    """List the modes of a star, whose levels are dealt out in turn to the impurity modes of the channel."""
    modes: list[_BathMode] = []
    for number, energy in enumerate(star.energies.tolist()):
        turn, member = divmod(number, len(channel))
        opens_a_pair = in_pairs and number % 2 == 0
        scale = modes[-1].scale if in_pairs and not opens_a_pair else abs(energy)
        modes.append(_BathMode(-1 - turn, int(channel[member]), scale, opens_a_pair))
    return modes


def _star_matrices(star: Poles, in_pairs: bool) -> tuple[Array, Array]:
    """Return the hoppings from the impurity to a star's modes, and their own one-body matrix.

    `in_pairs`, the modes are the sum and the difference of the levels -E and +E, which follow each other.
    """
    if not in_pairs:
        return star.amplitudes, np.diag(star.energies)
    upper = star.select(star.energies > 0)
    hoppings = np.kron(np.sqrt(2) * np.abs(upper.amplitudes), [1, 0])
    return hoppings, np.kron(np.diag(upper.energies), [[0, 1], [1, 0]])


def _stars_and_chains(reference: Reference, star_above: float) -> tuple[Array, list[_BathMode]]:
    """Turn each channel's bath into a star and chains; return the one-body matrix and the bath's modes in its order.

    A channel is a set of impurity modes that the bath connects.
    """
    size = reference.size
    coupled = reference.bath.amplitudes != 0
    # Several orbitals always need a star. For one, the hoppings begin to fall before any state is dropped.
    if coupled.any(axis=1).sum() > 2:
        star_above = 0.0
    holes = _holes(reference)
    one_body = np.zeros(reference.one_body.shape, reference.one_body.dtype)
    one_body[:size, :size] = reference.levels
    modes: list[_BathMode] = []
    for channel in connected_groups(coupled @ coupled.T):
        own_levels = coupled[channel].any(axis=0)
        bath = reference.bath.transformed(np.eye(size)[channel]).select(own_levels)
        star, chains = _star_and_chains(bath, star_above)

        for side, chain in enumerate(chains):
            first = size + len(modes)
            modes += _chain_modes(chains, side, star, channel, holes)
            indices = np.r_[channel, first : size + len(modes)]
            one_body[np.ix_(indices, indices)] += chain.matrix()

        indices = size + len(modes) + np.arange(len(star))
        in_pairs = len(channel) == 1 and is_half_filled_orbital(reference)
        modes += _star_modes(star, channel, in_pairs)
        hoppings, levels = _star_matrices(star, in_pairs)
        one_body[np.ix_(channel, indices)] = hoppings
        one_body[np.ix_(indices, channel)] = dagger(hoppings)
        one_body[np.ix_(indices, indices)] = levels
    return one_body, modes


def _spin_partners(reference: Reference, modes: list[_BathMode]) -> list[int]:
    """Return for each bath mode the index of the one with the same position and the other spin, or `_NO_PARTNER`."""
    other_spin = {}
    for first, second in reference.atom.spin_pairs:
        other_spin[first] = second
        other_spin[second] = first
    index = {(mode.position, mode.parent): number for number, mode in enumerate(modes)}
    partners = []
    for mode in modes:
        partner_parent = other_spin.get(mode.parent, _NO_PARTNER)
        partners.append(index.get((mode.position, partner_parent), _NO_PARTNER))
    return partners


def _join_order(scales: Array, partners: list[int]) -> list[list[int]]:
    """Group the bath's modes into steps by falling scale, each with its spin partner if their scales are alike.

    Equal scales keep their order, so no mode precedes its chain.
    """
    waiting = np.argsort(-scales, kind="stable").tolist()
    steps = []
    while waiting:
        mode = waiting.pop(0)
        partner = partners[mode]
        if partner in waiting and scales[partner] >= _SAME_SCALE * scales[mode]:
            waiting.remove(partner)
            steps.append(sorted([mode, partner]))
        else:
            steps.append([mode])
    return steps


def wilson_chain(reference: Reference, star_above: float = np.inf) -> WilsonChain:
    """Turn each channel's bath into a star and a chain, and interleave all their modes by energy.

    A single orbital has in its star only levels that are further than `star_above` from the Fermi level.
    """
    size = reference.size
    one_body, modes = _stars_and_chains(reference, star_above)
    scales = np.array([mode.scale for mode in modes])

    order: list[int] = []
    steps = [slice(size, size)]
    halfway = [False]
    for group in _join_order(scales, _spin_partners(reference, modes)):
        start = size + len(order)
        steps.append(slice(start, start + len(group)))
        halfway.append(modes[group[0]].opens_a_pair)
        order += group

    ordered_scales = scales[order]
    remaining_scales = [ordered_scales[step.stop - size :].max(initial=0.0) for step in steps]
    parents = list(range(size)) + [modes[number].parent for number in order]
    indices = np.r_[:size, size + np.array(order, int)]
    ordered = one_body[np.ix_(indices, indices)]
    return WilsonChain(ordered, np.array(parents), steps, np.array(remaining_scales), np.array(halfway))
