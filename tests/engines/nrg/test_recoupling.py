"""The coefficients of spin addition. All spins are doubled."""

from itertools import product

import numpy as np
import pytest
from pytest import approx

from triqs_vca.engines.nrg.recoupling import clebsch_gordan, couplings, on_first, on_second


def test_two_spins_one_half_make_the_singlet_of_condon_and_shortley():
    assert clebsch_gordan((1,), (1,), (0,))[..., 0] == approx(np.array([[0, 1], [-1, 0]]) / np.sqrt(2))


@pytest.mark.parametrize(("first", "second"), list(product([0, 1, 4, 7], [1, 2])))
def test_all_total_spins_together_are_a_change_of_basis(first, second):
    matrix = np.hstack(
        [clebsch_gordan((first,), (second,), S).reshape(-1, S[0] + 1) for S in couplings((first,), (second,))]
    )
    assert matrix @ matrix.T == approx(np.eye((first + 1) * (second + 1)), abs=1e-12)


@pytest.mark.parametrize(("first", "second"), [(1, 1), (2, 1), (5, 2)])
def test_the_two_spins_add_up_to_the_total(first, second):
    """The reduced element of a spin operator is sqrt(S (S + 1)), and the total spin does not change S."""

    def length(spin):
        return np.sqrt(spin * (spin + 2)) / 2

    for before, after in product(couplings((first,), (second,)), repeat=2):
        states = ((first,), (second,), before), ((first,), (second,), after)
        total = on_first((2,), *states) * length(first) + on_second((2,), *states) * length(second)
        assert total == approx(length(*before) * (before == after), abs=1e-12)
