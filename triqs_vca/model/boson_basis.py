"""The states of an atom's bosons that a calculation keeps, measured from the rest position that the electrons set.

A fast boson keeps its few lowest number states. A slow one has many, and several have too many products of these, most
of which the electrons never reach. In imaginary time, hops of the charge s_j = +-1 at the times t_j before the present
leave the bosons in the coherent state with the amplitudes

    alpha_k = sum_j s_j (g_k / w_k) exp(-w_k t_j).

So the basis is made of the principal components of these states, for a sample of such histories. What it lacks shows
afterwards as weight that is missing from G, and joins the error estimate.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy  # Its parts load when they are used.

from triqs_vca.model.bosons import Bosons
from triqs_vca.model.oscillator import franck_condon, mean_quanta, oscillator_states
from triqs_vca.numerics.linalg import Array

MOST_STATES = 1500
"""The most number states of all bosons together, before they are compressed."""

COARSEST = 1e-4
"""The largest probability that may be left out of the number states. Their lack moves G by about as much."""

_FINER = 100
"""Each attempt at a list of number states leaves out this factor less than the one before."""

_HISTORIES = 400
"""The size of the sample of histories."""

_HOPS = 6
"""The hops of each history. The slowest boson has forgotten any earlier ones."""

_MEMORY = 3
"""The times between hops span the bosons' periods 1 / w, and this factor beyond on either side."""

_DISCARDED = 3e-4
"""The principal components that are left out have this share of the sample's weight."""

_DECIMALS = 6
"""Bosons whose couplings are parallel to so many decimals belong to one channel."""


@dataclass(frozen=True, eq=False)
class BosonBasis:
    """Orthonormal states in which sum_k w_k b+_k b_k is diagonal. The first is the vacuum.

    Attributes:
        quanta: A row with each boson's quanta, for each number state that they are made of.
        vectors: The states as columns in those number states, or None if they are the number states themselves.
        energies: Their energies, in ascending order.
    """

    quanta: Array
    vectors: Array | None
    energies: Array

    def overlaps(self, shifts: Array) -> Array:
        """Return <m'|exp(sum_k shifts_k (b+_k - b_k))|m> between all the states."""
        if not shifts.any():
            return np.eye(len(self.energies))
        product = np.ones((len(self.quanta), len(self.quanta)))
        for shift, quanta in zip(shifts, self.quanta.T):
            product *= franck_condon(shift, quanta.max() + 1)[quanta][:, quanta]
        return product if self.vectors is None else self.vectors.T @ product @ self.vectors


def _amplitudes_of_histories(bosons: Bosons, temperature: float) -> Array:
    """Return a row of coherent amplitudes alpha_k for each history, with thermal noise. The sample is always the same.

    In each history the charge leaves its usual value and returns, by turns. The last hop of every other one is the
    present, as when c has just acted.
    """
    random = np.random.default_rng(0)
    w = bosons.frequencies
    waits = np.exp(random.uniform(-np.log(_MEMORY * w.max()), np.log(_MEMORY / w.min()), (_HISTORIES, _HOPS)))
    waits[::2, 0] = 0
    times = np.cumsum(waits, axis=1)

    # Where the charge is after each hop: at its usual value, or one electron of a random mode away from that.
    modes = random.integers(bosons.couplings.shape[1], size=(_HISTORIES, _HOPS + 1))
    signs = random.choice([-1, 1], size=modes.shape)
    is_away = (np.arange(_HOPS + 1) + random.integers(2, size=(_HISTORIES, 1))) % 2
    positions = (is_away * signs)[:, :, None] * bosons.displacements.T[modes]
    amplitudes = np.sum(np.diff(positions, axis=1) * np.exp(-w * times[:, :, None]), axis=1)

    noise = random.normal(size=(*amplitudes.shape, 2)) @ [1, 1j]
    return amplitudes + noise * np.sqrt(mean_quanta(w, temperature) / 2)


def _coherent_states(amplitudes: Array, quanta: Array) -> Array:
    """Return prod_k exp(-|alpha_k|^2 / 2) alpha_k^m_k / sqrt(m_k!), with a row for each set of amplitudes alpha_k."""
    states = np.ones((len(amplitudes), len(quanta)), complex)
    for alpha, m in zip(amplitudes.T, quanta.T):
        counts = np.arange(m.max() + 1)
        powers = alpha[:, None] ** counts * np.exp(-scipy.special.gammaln(counts + 1) / 2)
        states *= np.exp(-(np.abs(alpha[:, None]) ** 2) / 2) * powers[:, m]
    return states


def _parity_classes(bosons: Bosons, quanta: Array) -> Array:
    """Number the states by the parity of their quanta in each channel, such as the charge's and the spin's.

    Particle-hole exchange and spin flips reverse the b of a channel, so a basis that keeps these apart keeps both.
    """
    leading = bosons.couplings[np.arange(len(bosons)), (bosons.couplings != 0).argmax(axis=1)]
    directions = (bosons.couplings / leading[:, None]).round(_DECIMALS)
    _, channels = np.unique(directions, axis=0, return_inverse=True)
    in_channel = np.eye(len(bosons), dtype=int)[channels.ravel()]
    return (quanta @ in_channel % 2) @ (1 << np.arange(len(bosons)))


def _compressed(bosons: Bosons, temperature: float, quanta: Array) -> BosonBasis:
    """Return the vacuum, and the principal components of the histories among the other number states."""
    states = _coherent_states(_amplitudes_of_histories(bosons, temperature), quanta)
    sample = np.vstack([states.real, states.imag]) if states.imag.any() else states.real
    classes = _parity_classes(bosons, quanta)
    classes[0] = -1  # The vacuum is a class of its own.
    members = [np.flatnonzero(classes == number) for number in np.unique(classes)]
    components = [np.linalg.eigh(sample[:, own].T @ sample[:, own] / _HISTORIES) for own in members]

    all_weights = np.sort(np.concatenate([weights for weights, _ in components]))
    least_weight = all_weights[np.searchsorted(np.cumsum(all_weights), _DISCARDED)]
    number_energies = quanta @ bosons.frequencies
    columns = []
    energies = []
    for own, (weights, directions) in zip(members, components):
        kept = directions[:, (weights >= least_weight) | (own[0] == 0)]
        own_energies, rotation = np.linalg.eigh(kept.T @ (number_energies[own, None] * kept))
        vectors = np.zeros((len(quanta), len(own_energies)))
        vectors[own] = kept @ rotation
        columns.append(vectors)
        energies.append(own_energies)
    order = np.argsort(np.concatenate(energies), kind="stable")
    return BosonBasis(quanta, np.hstack(columns)[:, order], np.concatenate(energies)[order])


@lru_cache(maxsize=8)
def boson_basis(bosons: Bosons, temperature: float, tolerance: float, affordable: int) -> BosonBasis:
    """Return the number states down to the probability `tolerance`, as far as no more than `affordable` are needed.

    Those down to `COARSEST` are taken in any case, and compressed if they are too many.
    """
    quanta = oscillator_states(bosons, temperature, COARSEST, MOST_STATES)
    assert quanta is not None  # Such a problem is refused before it is planned.
    if len(quanta) > affordable:
        return _compressed(bosons, temperature, quanta)

    left_out = COARSEST / _FINER
    while len(bosons) and left_out > tolerance / 2:
        finer = oscillator_states(bosons, temperature, left_out, affordable)
        if finer is None:
            break
        quanta = finer
        left_out /= _FINER
    return BosonBasis(quanta, None, quanta @ bosons.frequencies)
