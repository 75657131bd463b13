"""Sums of long lists of determinants, against NumPy's."""

import numpy as np
import pytest

from triqs_vca.engines.selected_ci.merging import merged


@pytest.mark.parametrize("length", [100, 100_000])
def test_equal_determinants_are_summed_and_excluded_ones_dropped(length):
    random = np.random.default_rng(0)
    vectors = [(random.integers(0, 2 * length, size), random.normal(size=size)) for size in (length, 0, 2 * length)]
    excluded = np.arange(0, 2 * length, 7)
    expected = sum(np.bincount(own, values, 2 * length) for own, values in vectors)
    expected[excluded] = 0

    determinants, sums = merged(vectors, excluded)
    assert np.array_equal(np.sort(determinants), np.flatnonzero(expected))
    assert sums == pytest.approx(expected[determinants], abs=1e-14)
