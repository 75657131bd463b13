"""The basis of a reference system's bath for the sweep, and the order in which its modes join the impurity.

The sweep may drop a state only if what is still to come couples weakly. A bath with weight in the Hubbard bands, as
that of DMFT has, makes a chain whose hoppings rise before they fall. So the levels that lie far out stay coupled to the
impurity itself, as a star: each is nearly full or empty, and adds few low states. Only the rest form Wilson's chain.
"""

from dataclasses import dataclass
from itertools import pairwise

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

_GAPPED = 0.07
"""A bath counts as gapped if it has no level below this share of its largest. Levels that spread more widely
separate the scales of one chain."""


@dataclass(frozen=True, eq=False)
class WilsonChain:
    """The cluster in a basis in which energies fall off with the distance from the impurity.

    Attributes:
        one_body: The one-body matrix. The impurity's modes come first, and the others in the order in which they join.
        parents: For each mode, the impurity mode whose chain it continues.
        steps: The modes that join in each step. The first step adds none, and diagonalises the impurity alone.
        scales: For each step, the largest energy among the modes that are still missing after it.
    """

    one_body: Array
    parents: Array
    steps: list[slice]
    scales: Array


def _star_and_chains(bath: Poles, several: bool) -> tuple[Poles, list[Chain]]:
    """Split a channel's bath into the levels that lie far out, the farthest first, and the chains of the others.

    Only `several` orbitals need a star: for one, the hoppings begin to fall before any state is dropped. A gapped bath
    gets a full and an empty chain instead, since one chain through a gap has hoppings that never fall.
    """
    order = np.lexsort((bath.energies, -np.abs(bath.energies).astype(np.float32)))  # Round-off must not order equals.
    bath = bath.select(order)
    distance, in_star = np.abs(bath.energies), np.zeros(len(bath), bool)
    parts = [bath.energies < 0, bath.energies > 0]
    if not (all(map(np.any, parts)) and distance.min() > _GAPPED * distance.max()):
        if several:
            coupling = np.array([spectral_norm(bath.amplitudes[:, k:]) for k in range(len(bath))])
            in_star = distance > (1 + 1e-6) * distance[distance <= _FAR_OUT * coupling].max(initial=0)
        parts = [~in_star]
    return bath.select(in_star), [Chain.of(bath.select(part), int(part.sum())) for part in parts]


def _scales(chain: Chain, star: Poles, one_sided: bool) -> Array:
    """Return the energy by which each mode of a chain takes its turn: the largest level or hopping from there on.

    The levels of a `one_sided` chain only hold it full or empty, and do not count. The first site goes before the
    levels of the star that couple more weakly than it does.
    """
    own = np.array([max(map(spectral_norm, site[one_sided:])) for site in zip(chain.levels, chain.hoppings)])
    if len(own):
        weaker = star.weights < spectral_norm(chain.hoppings[0]) ** 2
        own[0] = max(own[0], 1.001 * largest(star.energies[weaker]))
    return np.repeat(np.maximum.accumulate(own[::-1])[::-1], np.array(list(map(len, chain.levels)), int))


def _holes(reference: Reference) -> list[int]:
    """Return the modes that are the other spin of an earlier one only after particle-hole exchange, as Nambu's are.

    The full chain of one must join together with the empty chain of the other, or truncation would act as a field.
    """
    return [
        second
        for first, second in reference.atom.spin_pairs
        if {s.particle_hole for s in reference.symmetries if s.image[first] == second} == {True}
    ]


def _join_order(scales: Array, partners: Array) -> list[list[int]]:
    """Group modes into steps by falling scale. Equal scales keep their order, so no mode precedes its chain."""
    waiting, steps = np.argsort(-scales, kind="stable").tolist(), []
    while waiting:
        steps.append([mode := waiting.pop(0)])
        if partners[mode] in waiting and scales[partners[mode]] >= _SAME_SCALE * scales[mode]:
            waiting.remove(partners[mode])
            steps[-1] = sorted([mode, int(partners[mode])])
    return steps


def wilson_chain(reference: Reference) -> WilsonChain:
    """Turn each channel's bath into a star and a chain, and interleave all their modes by energy."""
    size, coupled, holes = reference.size, reference.bath.amplitudes != 0, _holes(reference)
    one_body = np.zeros(reference.one_body.shape, reference.one_body.dtype)
    one_body[:size, :size] = reference.levels
    # Each mode's place in the chain or the star, and the impurity mode that it continues.
    labels: list[tuple[int, int]] = []
    scales: list[float] = []
    for modes in connected_groups(coupled @ coupled.T):
        bath = reference.bath.transformed(np.eye(size)[modes]).select(coupled[modes].any(axis=0))
        star, chains = _star_and_chains(bath, several=coupled.any(axis=1).sum() > 2)
        for side, chain in enumerate(chains):
            first = size + len(labels)
            for depth, site in enumerate(chain.levels):
                labels += [(2 * depth + (side + (m in holes)) % len(chains), m) for m in modes[: len(site)].tolist()]
            places = np.r_[modes, first : size + len(labels)]
            one_body[np.ix_(places, places)] += chain.matrix()
            scales += _scales(chain, star, one_sided=len(chains) > 1).tolist()
        levels = size + len(labels) + np.arange(len(star))
        one_body[np.ix_(modes, levels)], one_body[np.ix_(levels, modes)] = star.amplitudes, dagger(star.amplitudes)
        one_body[levels, levels] = star.energies
        labels += [(-1 - k // len(modes), int(modes[k % len(modes)])) for k in range(len(star))]
        scales += np.abs(star.energies).tolist()

    other_spin = {a: b for pair in reference.atom.spin_pairs for a, b in (pair, pair[::-1])}
    index = {label: number for number, label in enumerate(labels)}
    partners = np.array([index.get((depth, other_spin.get(mode, -1)), -1) for depth, mode in labels], int)
    groups = _join_order(np.array(scales), partners)
    order = [mode for group in groups for mode in group]
    places = np.r_[:size, size + np.array(order, int)]
    edges = size + np.cumsum([0, 0, *map(len, groups)])
    remaining = [max((scales[mode] for mode in order[edge - size :]), default=0.0) for edge in edges[1:]]
    return WilsonChain(
        one_body[np.ix_(places, places)],
        np.array([*range(size), *(labels[mode][1] for mode in order)]),
        [slice(int(start), int(stop)) for start, stop in pairwise(edges)],
        np.array(remaining),
    )
