"""How deep NRG's bath reaches: by an estimate that the solved cluster confirms, or else by drafts."""

from unittest.mock import patch

import numpy as np
import pytest
from cases import deviation

from triqs_vca.bath import Semicircle, Sum
from triqs_vca.impurity import Impurity, solve
from triqs_vca.method.baths import long_bath

Z = 1j * np.geomspace(1e-8, 10, 20)
WIDE = Semicircle(5.0, 100.0)  # -Im Delta is 0.1.


def estimate_and_drafts(problem):
    estimates = []

    def recorded(system, estimate=long_bath.poor_mans_scale):
        estimates.append(estimate(system))
        return estimates[-1]

    with (
        patch.object(long_bath, "poor_mans_scale", recorded),
        patch.object(long_bath.LongBath, "_draft", autospec=True, side_effect=long_bath.LongBath._draft) as draft,
    ):
        solve(problem)
    return estimates[0], draft.call_count


@pytest.mark.parametrize(("U", "eps_f"), [(2.0, -1.0), (4.0, -2.0), (4.0, -1.0)])
def test_the_estimate_follows_haldane_and_saves_the_drafts(U, eps_f):
    haldane = np.sqrt(U * 0.1 / 2) * np.exp(np.pi * eps_f * (eps_f + U) / (2 * U * 0.1))
    estimate, drafts = estimate_and_drafts(Impurity.anderson(U, eps_f, WIDE))
    assert 1 / 2 < estimate / (4 / np.pi * haldane) < 2 and drafts == 0


def test_an_attractive_orbital_has_no_estimate():
    estimate, drafts = estimate_and_drafts(Impurity.anderson(-1.0, 0.5, WIDE))
    assert estimate is None and drafts > 0


@pytest.mark.parametrize("too_high", [30, 1e5])
def test_a_wrong_estimate_is_refuted_by_its_own_cluster(too_high):
    problem = Impurity.anderson(2.4, -1.0, Sum([Semicircle(0.1, 2.0), Semicircle(0.05, 0.5, -2.0)]))
    expected = solve(problem)
    estimate = long_bath.poor_mans_scale
    with patch.object(long_bath, "poor_mans_scale", lambda system: too_high * estimate(system)):
        found = solve(problem)
    assert abs(found.n_bath - expected.n_bath) <= 2
    assert found.Z["up"] == pytest.approx(expected.Z["up"], rel=expected.Z_error["up"][0])
    assert deviation(found.G(Z)["up"], expected.G(Z)["up"]) < expected.error_estimate
