"""The isospin of a half-filled orbital saves time, and changes no result."""

from unittest.mock import patch

import numpy as np
import pytest
from cases import PAPER_BATH, deviation

from triqs_vca.compat import n
from triqs_vca.engines.nrg import multiplets
from triqs_vca.impurity import Impurity, solve

Z = np.array([1e-3j, 0.05j, 1j, 0.4 + 0.2j])


@pytest.mark.parametrize(("U", "temperature"), [(1.2, 0), (-0.6, 0.01)])
def test_results_are_those_of_the_spin_alone(U, temperature):
    problem = Impurity.anderson(U, -U / 2, PAPER_BATH, temperature=temperature)
    pair = (n("up", 0), n("up", 0) + n("up", 0) * n("down", 0))  # It has parts of every rank.
    with patch.object(multiplets, "_orbital", wraps=multiplets._orbital) as orbital:
        found = solve(problem, measure_O_tau=pair)
    assert {call.args[0] for call in orbital.call_args_list} == {-1, 1}
    with patch.object(multiplets, "conserves_isospin", return_value=False):
        expected = solve(problem, measure_O_tau=pair)
    assert deviation(found.G(Z)["up"], expected.G(Z)["up"]) < 1e-5
    assert deviation(found.chi(Z), expected.chi(Z)) < 1e-4
    assert found.double_occupancy == pytest.approx(expected.double_occupancy, abs=1e-6)
    assert found.grand_potential == pytest.approx(expected.grand_potential, abs=1e-10)
