"""Where a shell's spectrum is cut."""

import numpy as np

from triqs_vca.engines.nrg.truncation import MOST, Truncation

LADDER = np.arange(100.0)


def cut(energies, scale=1e-3, before=None, frozen=False):
    truncation = Truncation(20, np.array([scale]), 16, before, frozen)
    return truncation, truncation(energies)


def with_gap_after(count):
    return {"a": LADDER + (np.arange(100) >= count)}


def test_degenerate_states_of_different_sectors_are_kept_or_dropped_together():
    counts = cut(dict.fromkeys("abc", LADDER))[1]
    assert counts["a"] == counts["b"] == counts["c"] >= 7


def test_more_states_are_kept_while_large_energies_are_still_to_come():
    assert cut({"a": LADDER})[1]["a"] <= 24 and cut({"a": LADDER}, scale=10)[1]["a"] >= MOST * 20


def test_a_frozen_cut_stays_where_a_fresh_one_moves():
    first = cut(with_gap_after(21))[0]
    assert cut(with_gap_after(23), before=first)[1] == {"a": 23}
    assert cut(with_gap_after(23), before=first, frozen=True)[1] == {"a": 21}


def test_a_loop_cannot_flip_between_two_cuts():
    truncation, kept = None, []
    for count in [21, 23] * 4:
        truncation, counts = cut(with_gap_after(count), before=truncation)
        kept.append(counts["a"])
    assert kept == [21, 23, 21, 23, 23, 23, 23, 23]
