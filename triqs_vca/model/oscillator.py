"""The displaced harmonic oscillator: Franck-Condon factors, and the states that a calculation needs."""

import numpy as np
import scipy  # Its parts load when they are used.

from triqs_vca.model.bosons import Bosons
from triqs_vca.numerics.linalg import Array

MOST_QUANTA = 300
"""The highest state of one boson. Laguerre's polynomials overflow not far beyond."""

_JUMPS = 2
"""The variance of a boson's displacement, in units of the square of one electron's. An electron may be added while the
boson still lags behind the hop of another."""


def franck_condon(shift: float, count: int) -> Array:
    """Return <m|exp(shift (b+ - b))|n> for the lowest `count` states of an oscillator.

    For m >= n it is sqrt(n! / m!) shift^(m - n) exp(-shift^2 / 2) L_n^(m - n)(shift^2), with Laguerre's polynomial L.
    The transposed element has the opposite shift.
    """
    if shift == 0:
        return np.eye(count)
    m, n = np.indices((count, count))
    low = np.minimum(m, n)
    high = np.maximum(m, n)
    log_factorials = scipy.special.gammaln(low + 1) - scipy.special.gammaln(high + 1)
    log_prefactor = log_factorials / 2 + (high - low) * np.log(abs(shift)) - shift**2 / 2
    signs = np.where(m >= n, np.sign(shift), -np.sign(shift)) ** (high - low)
    return signs * np.exp(log_prefactor) * scipy.special.eval_genlaguerre(low, high - low, shift**2)


def mean_quanta(frequencies: Array, temperature: float) -> Array:
    """Return Bose's function 1 / (exp(w / T) - 1), which is zero at T = 0."""
    if not temperature:
        return np.zeros(len(frequencies))
    return np.exp(-frequencies / temperature) / -np.expm1(-frequencies / temperature)


def _tail(huang_rhys: float, thermal_quanta: float) -> Array:
    """Return for m = 0, 1, ..., `MOST_QUANTA` the probability of m or more quanta in a displaced thermal state.

    With the squared displacement S and the mean thermal number n, the probabilities are
    p_m = n^m / (1 + n)^(m + 1) exp(-S / (1 + n)) L_m(-S / (n (1 + n))). They follow from Laguerre's recurrence, which
    also holds for n = 0, where they are Poisson's.
    """
    ratio = thermal_quanta / (1 + thermal_quanta)
    drive = huang_rhys / (1 + thermal_quanta) ** 2
    probabilities = [np.exp(-huang_rhys / (1 + thermal_quanta)) / (1 + thermal_quanta)]
    before = 0.0
    for m in range(2 * MOST_QUANTA):
        last = probabilities[-1]
        probabilities.append((((2 * m + 1) * ratio + drive) * last - m * ratio**2 * before) / (m + 1))
        before = last
    from_above = np.cumsum(probabilities[::-1])[::-1]
    if from_above[0] < 0.5:  # Most of the weight lies beyond all that was listed.
        return np.ones(MOST_QUANTA + 1)
    return from_above[: MOST_QUANTA + 1]


def oscillator_states(bosons: Bosons, temperature: float, tolerance: float, most: int) -> Array | None:
    """Return the bosons' states that matter, as rows of quanta in ascending energy; or None if there are over `most`.

    A state counts if the probability to find at least its quanta in every boson is above the `tolerance`.
    """
    states = np.zeros((1, 0), int)
    probabilities = np.ones(1)
    for thermal_quanta, displacements in zip(mean_quanta(bosons.frequencies, temperature), bosons.displacements):
        tail = _tail(_JUMPS * np.max(displacements**2), thermal_quanta)
        if tail[-1] > tolerance:
            return None
        # One quantum always counts. However improbable, it carries all of a fast boson's binding energy.
        tail[1] = max(tail[1], 2 * tolerance)

        joint = np.outer(probabilities, tail)
        old, quanta = np.nonzero(joint > tolerance)
        states = np.column_stack([states[old], quanta])
        probabilities = joint[old, quanta]
        if len(states) > most:
            return None
    return states[np.argsort(states @ bosons.frequencies, kind="stable")]
