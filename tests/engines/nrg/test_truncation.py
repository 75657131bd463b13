"""Where a shell's spectrum is cut."""

import numpy as np

from triqs_vca.engines.nrg.multiplets import Label
from triqs_vca.engines.nrg.truncation import MOST, Truncation

A, B, C = (Label((charge,), ()) for charge in range(3))
LADDER = np.arange(100.0)


def cut(energies, scale=1e-3, before=None, frozen=False):
    truncation = Truncation(20, np.array([scale]), 16, before, frozen)
    return truncation, truncation(energies)


def with_gap_after(count):
    return {A: LADDER + (np.arange(100) >= count)}


def test_degenerate_states_of_different_sectors_are_kept_or_dropped_together():
    counts = cut(dict.fromkeys((A, B, C), LADDER))[1]
    assert counts[A] == counts[B] == counts[C] >= 7


def test_more_states_are_kept_while_large_energies_are_still_to_come():
    assert cut({A: LADDER})[1][A] <= 24 and cut({A: LADDER}, scale=10)[1][A] >= MOST * 20


def test_a_frozen_cut_stays_where_a_fresh_one_moves():
    first = cut(with_gap_after(21))[0]
    assert cut(with_gap_after(23), before=first)[1] == {A: 23}
    assert cut(with_gap_after(23), before=first, frozen=True)[1] == {A: 21}


def test_a_loop_cannot_flip_between_two_cuts():
    truncation, kept = None, []
    for count in [21, 23] * 4:
        truncation, counts = cut(with_gap_after(count), before=truncation)
        kept.append(counts[A])
    assert kept == [21, 23, 21, 23, 23, 23, 23, 23]
