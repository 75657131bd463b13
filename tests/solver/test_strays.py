"""Nothing that a script sets on a solver is ignored in silence."""

import pytest
from cases import PAPER_BATH, filled_solver, hubbard

from triqs_vca import VCAWarning


@pytest.mark.parametrize("name", ["Delta_an_w", "Delta_an_tau", "G0_w", "G0_tau", "delta_iw", "Jperp_tau"])
def test_a_function_that_looks_like_an_input_is_refused(name):
    solver = filled_solver(-0.4, PAPER_BATH)
    setattr(solver, name, solver.G0_iw.copy())
    with pytest.raises(ValueError, match=name):
        solver.solve(hubbard(0.8), verbosity=0)


@pytest.mark.parametrize(("name", "value"), [("thermal", True), ("effort", 2), ("w_max", 3.0)])
def test_an_argument_that_was_set_as_an_attribute_gets_a_warning(name, value):
    solver = filled_solver(-0.4, PAPER_BATH)
    setattr(solver, name, value)
    with pytest.warns(VCAWarning, match=f"{name} has no effect"):
        solver.solve(hubbard(0.8), verbosity=0)


def test_a_script_may_keep_its_own_things_on_the_solver():
    solver = filled_solver(-0.4, PAPER_BATH)
    solver.G0_iw_old, solver.Delta, solver.h_int = solver.G0_iw.copy(), 0.1, hubbard(0.8)
    assert solver.solve(solver.h_int, verbosity=0) == 0 and not solver.solution.doubts
