"""Two real MPI ranks; this file is also the script that they run."""

import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from cases import PAPER_BATH, TWO_BANDS, chain, filled_solver, hubbard, rough

from triqs_vca import VCAWarning
from triqs_vca.engines.exact import engine
from triqs_vca.impurity import Impurity, scan
from triqs_vca.numerics import parallel

LAUNCHER = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
PROBLEMS = [Impurity.anderson(2, eps_f, PAPER_BATH) for eps_f in np.linspace(-0.5, 0, 5)]


def results(directory, **keywords):
    solver = filled_solver(-0.5, TWO_BANDS, n_iw=200)
    solver.solve(hubbard(1.5), n_bath=5, **keywords)
    occupations = [s.occupation["up"][0] for s in scan(PROBLEMS, chain(4), directory=directory, progress=False)]
    return solver, occupations


def spectrum():
    """The ranks share the interleaved grids."""
    solver = filled_solver(-0.2, PAPER_BATH, n_iw=200, n_w=101)
    solver.solve(hubbard(0.4), spectra=True, thermal=True, effort=0.2, verbosity=0)
    return solver.G_w["up"].data


def vertex():
    """The ranks share the sectors, the sums over states and the bosonic frequencies."""
    solver = filled_solver(-0.5, TWO_BANDS, beta=3, n_iw=200)
    window = {"measure_G2_n_bosonic": 4, "measure_G2_n_fermionic": 30, "measure_G2_n_bath": 2}
    solver.solve(hubbard(1.5), measure_G2_iw_ph=True, verbosity=0, **window)
    return solver.G2_iw_ph["up", "down"].data


def error_of(solver, U=1.5):
    try:
        solver.solve(hubbard(U), n_bath=3, verbosity=0)
    except (ValueError, MemoryError, VCAWarning) as error:
        return str(error)
    return "none"


def on_each_rank(folder):
    rank = parallel.world().rank
    solver, occupations = results(folder / "scan")
    G, errors = solver.G_iw["up"].data.copy(), [error_of(solver, U=1.5 + rank)]

    def failing(*_, **__):
        raise MemoryError("inside a shared task")

    real = engine.excitations
    engine.excitations = failing if rank else real
    errors.append(error_of(solver))
    engine.excitations = real
    errors.append(error_of(solver))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        errors.append(error_of(filled_solver(-1.5, PAPER_BATH, n_iw=200), U=3.0))
    solver.G0_iw["up"].data[0] *= np.nan if rank else 1
    errors.append(error_of(solver))
    np.savez(folder / f"rank{rank}", G=G, G_w=spectrum(), G2=vertex(), occupations=occupations, errors=errors)


@rough
@pytest.mark.skipif(LAUNCHER is None, reason="needs mpiexec")
def test_two_ranks_agree_with_a_serial_run_and_share_their_errors(tmp_path):
    pytest.importorskip("mpi4py")
    solver, occupations = results(None, verbosity=0)
    G_w, G2 = spectrum(), vertex()
    permissions = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
    }
    permissions["PYTHONPATH"] = os.pathsep.join(sys.path)
    command = [LAUNCHER, "-n", "2", sys.executable, __file__, str(tmp_path)]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300, env=os.environ | permissions)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("estimated error") == 1
    assert len(list((tmp_path / "scan").iterdir())) == len(PROBLEMS)
    for rank in (0, 1):
        found = np.load(tmp_path / f"rank{rank}.npz")
        assert found["G"] == pytest.approx(solver.G_iw["up"].data, rel=1e-7)
        assert found["G_w"] == pytest.approx(G_w, rel=1e-6)
        assert np.abs(found["G2"] - G2).max() < 1e-6 * np.abs(G2).max()
        assert found["occupations"] == pytest.approx(occupations, abs=1e-4)
        for error, words in zip(
            found["errors"], ("another problem", "inside a shared task", "none", "n_bath=3", "NaN"), strict=True
        ):
            assert words in error


if __name__ == "__main__":
    on_each_rank(Path(sys.argv[1]))
