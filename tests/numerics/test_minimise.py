"""The least-squares descent against MINPACK's, and where its Jacobian is singular."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import leastsq

from triqs_vca.bath import Semicircle
from triqs_vca.bath.fit.real_levels import FitTarget, LeastSquares
from triqs_vca.numerics.minimise import minimise_squares


@pytest.mark.parametrize(("below", "above"), [(2, 2), (1, 3), (4, 4)])
def test_a_baths_fit_ends_in_minpacks_minimum(below, above):
    problem = LeastSquares(FitTarget(Semicircle(0.25, 1, 0.3), below + above + 1, 1, None, 20, 1), 0.005)
    start = problem.packed(problem.guess(below, above))
    ours = minimise_squares(problem.residual, problem.jacobian, start, 1e-13, 300)
    theirs = leastsq(problem.residual, start, Dfun=problem.jacobian, col_deriv=True, ftol=1e-13, factor=1)[0]
    assert problem.residual(ours) == approx(problem.residual(theirs), abs=1e-6)


def test_an_unknown_without_effect_stays():
    found = minimise_squares(
        lambda x: x[0] - np.array([1, 3]), lambda _: np.outer([1, 0], [1, 1]), np.ones(2), 1e-13, 9
    )
    assert found == approx([2, 1])


def test_a_step_to_where_the_residual_is_undefined_is_shortened():
    def residual(x):
        return np.log(x) if x > 0 else np.full(1, np.nan)

    assert minimise_squares(residual, lambda x: 1 / x[None], np.array([50.0]), 1e-13, 100) == approx([1])
