"""Whichever backend is in use gives what real TRIQS gave."""

import copy
import json
import pickle

import pytest
from compat.recorded_cases import CASES, DENSITIES, REFUSED, VALUES, assert_alike, describe, evaluate

from triqs_vca.compat import BACKEND

RECORDED = json.loads(VALUES.read_text())
ROUND_OFF = 1e-13
# TRIQS sums only three moments of the tail beyond the mesh, which leaves an error of this order.
TAIL_ERROR = 1e-6

builtin_only = pytest.mark.skipif(BACKEND != "builtin", reason="tests the built-in subset")


@pytest.mark.parametrize("case", CASES)
def test_value_is_triqs_value(case):
    assert_alike(describe(evaluate(case)), RECORDED[case], ROUND_OFF)


@pytest.mark.parametrize("case", DENSITIES)
def test_density_is_triqs_density(case):
    assert_alike(describe(evaluate(case)), RECORDED[case], TAIL_ERROR)


@pytest.mark.parametrize("case", REFUSED)
def test_what_triqs_refuses_is_refused(case):
    with pytest.raises((TypeError, ValueError, IndexError, AssertionError, RuntimeError)):
        evaluate(case)


@builtin_only
@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("filled(SemiCircular(1.0), w, (2, 2))", "off-diagonal"),
        ("G + iOmega_n", "block by block"),
        ("G - [iOmega_n, 1]", "block by block"),
        ("M * G", "block by block"),
        ("g / M", "divided by a number"),
        ("inverse(M)", "entry by entry"),
        ("g + sample(iw, (1, 1))", "shapes differ"),
        ("g.real << h", "cannot hold complex"),
        ("g(100)", "outside"),
        ("sample(w).density()", "Matsubara"),
        ("g.density()", "n_iw"),
        ("filled(SemiCircular(1.0) + 0.1, long).density()", "constant"),
        ("MeshImFreq(-1.0, 'Fermion', 2)", "positive"),
    ],
)
def test_subset_refuses_what_it_would_not_get_right(case, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        evaluate(case)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("case", ["[iw, tau, w, MeshLegendre(1.0, 'Boson', 2)]", "g", "G", "kanamori() + 1j"])
def test_objects_can_be_copied_and_pickled(case, duplicate):
    original = evaluate(case)
    assert_alike(describe(duplicate(original)), describe(original))
