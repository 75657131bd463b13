"""The coefficients of spin addition. All spins are doubled."""

from itertools import product

import numpy as np
import pytest
from pytest import approx

from triqs_vca.engines.nrg.recoupling import clebsch_gordan, couplings, on_first, on_second, six_j, transfer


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
        states = np.array([[(first,), (second,), before], [(first,), (second,), after]])
        total = on_first(np.array([2]), *states) * length(first) + on_second(np.array([2]), *states) * length(second)
        assert total == approx(length(*before) * (before == after), abs=1e-12)


def test_six_j_symbols_from_the_tables():
    assert [six_j(2, 2, 2, 2, 2, 2), six_j(1, 1, 2, 1, 1, 0), six_j(4, 4, 4, 4, 4, 4)] == approx(
        [1 / 6, 1 / 2, -3 / 70]
    )
    assert six_j(1, 1, 4, 1, 1, 0) == 0


@pytest.mark.parametrize(("old", "site"), list(product(range(5), range(2))))
def test_the_hopping_is_the_sum_over_its_components(old, site):
    rank = (1,)
    for new_old, new_site, total in product(
        couplings((old,), rank), couplings((site,), rank), couplings((old,), (site,))
    ):
        ket = clebsch_gordan((old,), (site,), total)[..., 0]
        bra = clebsch_gordan(new_old, new_site, total)[..., 0]
        c, f = clebsch_gordan((old,), rank, new_old), clebsch_gordan(new_site, rank, (site,))
        found = transfer(np.array(rank), *np.array([[(old,), (site,), total], [new_old, new_site, total]]))
        assert found == approx(np.einsum("ab,aqc,dqb,cd", ket, c, f, bra), abs=1e-12)
