"""A few members of a weighted population that stand for all of it, chosen without random numbers.

This is survey sampling. The heavy members stay as they are. The others are lined up so that neighbours have similar
*features*, which are numbers that are known for all and that the wanted quantity depends on. A comb with evenly spaced
teeth picks from that line, and the picks' weights are then adjusted so that they have the mean features of all.
"""

import numpy as np

from triqs_vca.numerics.linalg import Array

_IRRELEVANT = 0.01
"""The features are scaled by their effect. One that varies by less than this does not adjust any weight."""

_CAUTION = 2.0
"""The adjustment is damped as if there were so many more picks, which keeps a very few from taking extreme weights."""

_LEAST_FACTOR = 0.1
"""The adjustment leaves each pick at least this share of its weight, which thus stays positive."""


def _covariance(weights: Array, deviations: Array) -> Array:
    """Return the weighted mean of the outer product of each row with itself."""
    return (weights * deviations.T) @ deviations / weights.sum()


def lined_up(weights: Array, features: Array) -> Array:
    """Return an order in which neighbours are similar, by halving again and again along the feature that varies most.

    Each is cut at its mean. The second half is reversed, so that the line tends to turn back instead of jumping.
    """
    if len(weights) < 2:
        return np.arange(len(weights))
    deviations = features - np.average(features, axis=0, weights=weights)
    widest = np.argmax(weights @ deviations**2)
    is_low = deviations[:, widest] < 0
    if is_low.all() or not is_low.any():
        return np.arange(len(weights))

    low = np.flatnonzero(is_low)
    high = np.flatnonzero(~is_low)
    first_half = low[lined_up(weights[low], features[low])]
    second_half = high[lined_up(weights[high], features[high])]
    return np.concatenate([first_half, second_half[::-1]])


def _heavy_ones(weights: Array, count: int) -> tuple[Array, float]:
    """Return which members weigh more than the comb's spacing, and that spacing, if `count` are kept in all."""
    is_heavy = np.zeros(len(weights), bool)
    while True:
        spacing = weights[~is_heavy].sum() / (count - is_heavy.sum())
        now_heavy = is_heavy | (weights > spacing)
        if now_heavy.sum() in (is_heavy.sum(), count):
            return is_heavy, spacing
        is_heavy = now_heavy


def _adjustments(weights: Array, features: Array, picks: Array) -> Array:
    """Return the factors 1 + (f - <f>_picks) . x that give equally weighted picks the mean features f of all."""
    wanted = np.average(features, axis=0, weights=weights)
    of_picks = features[picks].mean(axis=0)
    deviations = features[picks] - of_picks

    damping = _CAUTION / len(picks) * _covariance(weights, features - wanted)
    damping += _IRRELEVANT**2 * np.eye(len(wanted))
    x = np.linalg.solve(_covariance(np.ones(len(picks)), deviations) + damping, wanted - of_picks)
    return np.maximum(1 + deviations @ x, _LEAST_FACTOR)


def thinned(weights: Array, features: Array, count: int) -> Array:
    """Return new weights with the same sum, of which at most `count` are not zero. `features` has a row for each."""
    if np.count_nonzero(weights) <= count:
        return weights
    is_heavy, spacing = _heavy_ones(weights, count)
    light = np.flatnonzero(~is_heavy & (weights > 0))
    light = light[lined_up(weights[light], features[light])]

    teeth = spacing * (np.arange(count - is_heavy.sum()) + 0.5)
    picks = np.unique(np.searchsorted(np.cumsum(weights[light]), teeth))
    factors = _adjustments(weights[light], features[light], picks)

    new_weights = np.where(is_heavy, weights, 0.0)
    new_weights[light[picks]] = weights[light].sum() * factors / factors.sum()
    return new_weights


def sampling_variance(weights: Array, own_weights: Array, features: Array, values: Array) -> Array:
    """Estimate the squared error of sum_i weights_i values_i, from the differences between similar picks.

    A pick with the weight w of which w_0 is its own adds w (w - w_0) d^2, where d is the smaller of the
    differences from its two neighbours. For independent values, d^2 is about their variance.
    """
    for_others = weights * np.maximum(weights - own_weights, 0)
    picks = np.flatnonzero(for_others)
    if len(picks) < 2:
        return np.zeros(values.shape[1:])
    picks = picks[lined_up(weights[picks], features[picks])]
    differences = np.abs(np.diff(values[picks], axis=0)) ** 2
    to_previous = np.concatenate([differences[:1], differences])
    to_next = np.concatenate([differences, differences[-1:]])
    to_nearer_neighbour = np.minimum(to_previous, to_next)
    return np.tensordot(for_others[picks], to_nearer_neighbour, 1)
