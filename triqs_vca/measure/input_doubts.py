"""The warnings about an input: where it is noisy or acausal, or its mesh leaves something open."""

from collections.abc import Iterator

import numpy as np

from triqs_vca.bath.hybridization import Hybridization, leads_in
from triqs_vca.model.bosons import Bosons
from triqs_vca.model.one_body import OneBody
from triqs_vca.numerics.linalg import ROUND_OFF, Array, Samples, damping, largest

_NOTABLE = 1e-4
"""Noisy or acausal input that the continuation misses by this share of Delta gets a warning."""

_NOTABLE_IF_SMOOTH = 3e-4
"""Smooth input gets that warning only from this share on, since the continuation's grid alone can miss its sharp
levels by less."""

_MISFIT_PER_NOISE = 10
"""Input counts as noisy if the continuation misses it by less than this multiple of its noise."""

_UNDECAYED = 0.9
"""Delta has not decayed if -Im Delta at the last frequency is above this share of its maximum."""

_RESOLVED_GAP = 10
"""Matsubara values show a superconductor's gap if it is this multiple of 1/beta; at half of that, G can be 1% off."""

_SEEN_GAP = 0.7
"""A band that is not wide makes the gap look smaller, down to this share, 1/sqrt(2), for a single level."""

_ONE_GAP = 0.02
"""A single lead's gap comes out the same to this share from the first two frequencies and from the next two."""


def _misfit_doubts(one_body: OneBody, rates: Array, represented: Samples) -> Iterator[str]:
    """Warn if the input differs from the values `represented` by the levels and the causal bath.

    `rates` are the eigenvalues of the input's -Im Delta at each frequency.
    """
    height = largest(rates)
    misfit = largest(one_body.values - represented)
    is_acausal = rates.min() < -one_body.floor
    is_noisy = one_body.noise.max() > misfit / _MISFIT_PER_NOISE
    notable_share = _NOTABLE if is_acausal or is_noisy else _NOTABLE_IF_SMOOTH
    if misfit > max(notable_share * height, one_body.floor):
        share = misfit / height if height else 1.0
        yield (
            f"The input is noisy or not causal: the nearest causal bath differs from it by up to {misfit:.2g} "
            f"({share:.2%} of Delta). Sigma comes from that bath; G at the mesh points uses "
            "the input as given."
        )


def _tail_doubts(one_body: OneBody, rates: Array, bath: Hybridization) -> Iterator[str]:
    """Warn if the mesh ends before Delta falls off. `rates` are the eigenvalues of -Im Delta at each frequency."""
    height = largest(rates)
    last = largest(rates[-1])
    is_undecayed = height > one_body.floor and last > _UNDECAYED * height
    is_wide_band_limit = largest(one_body.values - one_body.values[0]) <= one_body.tolerance.max()
    if is_undecayed and not is_wide_band_limit and not all(leads_in(bath)):
        yield (
            f"Delta has not decayed at the last frequency {one_body.w[-1]:.3g} (|Im Delta| = {last:.3g}), so the "
            "band's width is unknown. A symmetric wide band was assumed; if it is not, the levels are uncertain by "
            f"about {last / np.pi:.2g}. Raise n_iw if the band is finite."
        )


def input_doubts(one_body: OneBody, levels: Array, bath: Hybridization) -> Iterator[str]:
    """Yield the warnings about sampled input, given the levels and the causal bath that stand for it."""
    if one_body.given is None:
        return
    represented = levels + bath(1j * one_body.w)
    rates = np.linalg.eigvalsh(damping(one_body.values))
    yield from _misfit_doubts(one_body, rates, represented)
    yield from _tail_doubts(one_body, rates, bath)


def _gaps(w: Array, squares: Array) -> Array:
    """Return for each two neighbouring w the gap with which `squares` would fall as 1 / (gap^2 + w^2).

    For such a function f, gap^2 = (f_2 w_2^2 - f_1 w_1^2) / (f_1 - f_2).
    """
    fall = np.maximum(-np.diff(squares), ROUND_OFF * squares[1:])
    return np.sqrt(np.maximum(np.diff(squares * w**2) / fall, 0))


def _superconducting_gap(one_body: OneBody, levels: Array, holes: Array) -> float | None:
    """Return the gap that the first three frequencies show, or None if Delta has no notable anomalous part.

    That part falls as gap / sqrt(gap^2 + w^2), which gives the gap. Of several leads that shows the widest gap, and
    -Im Delta / w the narrowest. The latter alone would take a normal lead for one with a tiny gap.
    """
    w = one_body.w[:3]
    Delta = one_body.values[:3] - levels
    anomalous = Delta[:, ~holes][:, :, holes]
    squares = np.sum(np.abs(anomalous) ** 2, axis=(1, 2))
    if np.sqrt(squares[0]) < max(_NOTABLE * largest(Delta[0]), one_body.tolerance[0]):
        return None
    gap, next_gap = _gaps(w, squares)
    if abs(gap - next_gap) > _ONE_GAP * gap:
        slopes = np.trace(damping(Delta), axis1=1, axis2=2) / w
        narrowest = _gaps(w, np.abs(slopes) ** 2)[0]
        return min(gap, narrowest)
    return gap


def gap_doubts(one_body: OneBody, levels: Array, holes: Array) -> Iterator[str]:
    """Warn if the first Matsubara frequency is too high to show a superconductor's gap.

    `holes` is true for the modes that are the hole components of Nambu's spinors.
    """
    if one_body.given is None or not holes.any():
        return
    gap = _superconducting_gap(one_body, levels, holes)
    first = one_body.w[0]
    if gap is not None and gap < _RESOLVED_GAP * _SEEN_GAP * first / np.pi:
        size = f"about {gap:.2g}" if gap > first / 3 else "below the first frequency"
        yield (
            f"The mesh is too coarse for the superconducting gap, which is {size}: 1/beta = {first / np.pi:.2g} should "
            f"be at most 1/{_RESOLVED_GAP} of it. The in-gap levels, and even the ground state, may be wrong. Raise "
            "beta, or give triqs_vca.impurity.solve the lead in closed form, as bath.BCS.lead."
        )


def satellite_doubts(bosons: Bosons) -> Iterator[str]:
    """Warn if spectra show the satellites of bosons that only stand for a retarded interaction."""
    if bosons.misfit is not None and largest(bosons.misfit.values) > _NOTABLE * largest(bosons.screening):
        frequencies = ", ".join(f"{w:.3g}" for w in sorted(set(bosons.frequencies)))
        yield (
            f"D0 is a continuum, or noisy, and bosons at w = {frequencies} stand for it. They hold on the Matsubara "
            "axis, which leaves its shape on the real axis open. The spectrum's satellites have the right total "
            "weight, but their places and widths are those of these bosons, and G_w_error does not cover that."
        )
