import _thread
import signal
import threading
import time

import numpy as np
import pytest
from cases import PAPER_BATH, SPINS, filled_solver, hubbard, rough

from triqs_vca import VCASolver
from triqs_vca.compat import BlockGf, MeshImFreq, MeshImTime, Operator, SemiCircular, c, c_dag, n

pytestmark = rough


@pytest.fixture
def solver():
    solver = filled_solver(-0.4, PAPER_BATH, n_iw=200)
    solver.solve(hubbard(0.8), n_bath=3, verbosity=0)
    return solver


def refuses(solver, error, message, h_int=None, **keywords):
    before, solution = solver.G_iw["up"].data.copy(), solver.solution
    with pytest.raises(error, match=message):
        solver.solve(hubbard(0.8) if h_int is None else h_int, **keywords)
    assert np.array_equal(solver.G_iw["up"].data, before) and solver.solution is solution


def on(mesh, structure=SPINS):
    function = BlockGf(mesh=mesh, gf_struct=structure)
    for _, g in function:
        g.data[:] = 1j
    return function


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"n_baths": 3}, TypeError, "Did you mean 'n_bath'"),
        ({"n_cycle": 3}, TypeError, "Did you mean 'n_cycles'"),
        ({"n_iw": 3}, TypeError, "constructor"),
        ({"method": "omga"}, ValueError, "Did you mean 'omega'"),
        ({"vary": ["v"]}, ValueError, "Did you mean 'V'"),
        ({"method": "cpt", "vary": ["V"]}, ValueError, "varies nothing"),
        ({"shifts": {"V": np.nan}}, ValueError, "finite"),
        ({"n_bath": 2.5}, TypeError, "integer"),
        ({"n_bath": 25, "engine": "exact"}, ValueError, r"needs about .* GB .* largest that fits is n_bath=1\d"),
        ({"n_bath": 5000, "engine": "exact"}, ValueError, "largest that fits"),
        ({"measure_G2_tau": True}, ValueError, "measure_G2_tau.*Matsubara frequencies only"),
        ({"measure_O_tau": n("up", 0)}, TypeError, "pair of Operators"),
        ({"measure_O_tau": (c("up", 0), c_dag("up", 0))}, ValueError, "conserve the particle number"),
        ({"engine": "nrg"}, ValueError, "engine must be one of"),
        ({"effort": 0}, ValueError, "effort must be"),
        ({"thermal": 0.01}, TypeError, "True or False"),
        ({"loc_n_max": 1}, ValueError, "cannot be restricted"),
        ({"h_loc0": Operator()}, ValueError, "compete with G0_iw"),
    ],
)
def test_bad_keywords(solver, keywords, error, message):
    refuses(solver, error, message, **keywords)


@pytest.mark.parametrize(
    ("h_int", "error", "message"),
    [
        (hubbard(1.0, down="dn"), ValueError, r"\('dn', 0\).*not in gf_struct.*\('down', 0\)"),
        (c_dag("up", 0) * c_dag("down", 0) + c("down", 0) * c("up", 0), ValueError, "conserve.*c(_dag)?\\("),
        (c_dag("up", 0) * c("down", 0), ValueError, r"not Hermitian.*c_dag\('up', 0\)"),
        (0.8, TypeError, "must be an Operator"),
    ],
)
def test_bad_interactions(solver, h_int, error, message):
    refuses(solver, error, message, h_int)


def test_three_body_terms():
    solver = filled_solver(-0.4, PAPER_BATH, gf_struct=[*SPINS, ("x", 1)], n_iw=50)
    refuses(solver, ValueError, r"two-body terms only.*c_dag\('x', 0\)", hubbard(1.0) * n("x", 0))


def test_bad_weiss_fields(solver):
    solver.G0_iw["down"].data[7] = np.nan
    refuses(solver, ValueError, r"G0_iw\['down'\] contains NaN")
    solver.G0_iw.zero()
    refuses(solver, ValueError, "never filled")
    solver.G0_iw = filled_solver(-0.4, lambda z: -PAPER_BATH(z)).G0_iw
    refuses(solver, ValueError, "Is the sign reversed")
    solver.G0_iw = -1 * filled_solver(-0.4, PAPER_BATH).G0_iw
    refuses(solver, ValueError, "sign reversed")


def test_bad_meshes(solver):
    for function, message in [
        (on(MeshImFreq(beta=100, statistic="Boson", n_iw=50)), "bosonic"),
        (on(MeshImFreq(beta=40, statistic="Fermion", n_iw=50)), "beta = 40, but the solver has beta = 100"),
        (on(MeshImTime(beta=100, statistic="Fermion", n_tau=50)), "wrong kind of mesh"),
        (on(solver.G_iw.mesh, [("up", 2), ("down", 2)]), "but gf_struct has"),
    ]:
        solver.G0_iw = function
        refuses(solver, ValueError, message)


def test_inputs_that_compete():
    solver = VCASolver(100, SPINS, delta_interface=True)
    solver.Delta_iw << SemiCircular(1.0)
    refuses(solver, ValueError, "needs the levels as h_loc0")
    solver.Delta_w << SemiCircular(1.0)
    refuses(solver, ValueError, "Delta_iw and Delta_w are filled and compete", h_loc0=Operator())
    solver.G0_iw << SemiCircular(1.0)
    refuses(solver, ValueError, "G0_iw is filled", h_loc0=Operator())


@pytest.mark.parametrize("arguments", [(-1, SPINS), (10, "up"), (10, [("up", 0)]), (10, SPINS * 2), (10, SPINS, 0)])
def test_bad_constructor_arguments(arguments):
    with pytest.raises((TypeError, ValueError), match=r"beta|gf_struct|n_iw"):
        VCASolver(*arguments)


def test_ctrl_c_stops_a_long_solve_and_leaves_the_solver_usable(solver):
    before, timer = solver.G_iw["up"].data.copy(), threading.Timer(1.0, _thread.interrupt_main)
    start = time.process_time()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job starts by ignoring it.
    timer.start()
    refuses(solver, KeyboardInterrupt, None, n_bath=13, engine="exact", verbosity=0)
    assert time.process_time() - start < 20  # The solve itself takes many minutes.
    solver.solve(hubbard(0.8), n_bath=3, verbosity=0)
    assert solver.G_iw["up"].data == pytest.approx(before, rel=1e-4)
