"""The choice between TRIQS and the subset, and what each brings with it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import triqs_vca
from triqs_vca import compat
from triqs_vca.compat import BACKEND, mpi

builtin_only = pytest.mark.skipif(BACKEND != "builtin", reason="tests the built-in subset")


def run(code, directory, launcher=()):
    """Run Python with `directory` first on its path."""
    paths = [str(directory), str(Path(triqs_vca.__file__).parents[1]), os.environ.get("PYTHONPATH", "")]
    return subprocess.run(
        [*launcher, sys.executable, "-c", code],
        cwd=directory,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, paths))},
        capture_output=True,
        text=True,
        timeout=120,
    )


def write_files(directory, files):
    for name, text in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_text(text)


def test_objects_come_from_the_backend_that_is_named():
    assert compat.Gf.__module__.split(".")[0] == {"triqs": "triqs", "builtin": "triqs_vca"}[BACKEND]
    assert all(hasattr(compat, name) for name in (*compat.__all__, "register_class", "SolverResults"))


@pytest.mark.parametrize(
    "files",
    [
        {"triqs/__init__.py": "raise ImportError('libtriqs is missing')"},
        {"triqs/__init__.py": "", "triqs/gf.py": "import libtriqs"},
        {"triqs/__init__.py": "", "triqs/gf.py": "raise ValueError('libtriqs was built for another NumPy')"},
    ],
)
def test_broken_triqs_is_an_error(tmp_path, files):
    write_files(tmp_path, files)
    last_line = run("import triqs_vca.compat", tmp_path).stderr.splitlines()[-1]
    assert last_line.startswith("ImportError: TRIQS is installed but cannot be imported")
    assert "libtriqs" in last_line


def test_triqs_4_is_imported_under_its_own_names(tmp_path):
    anything = "def __getattr__(name):\n    return __name__"
    files = {f"triqs/{name}.py": anything for name in ("gfs", "operators", "utility", "solver_utils")}
    files |= {"triqs/__init__.py": "", "triqs/gf.py": "raise DeprecationWarning"}
    files |= {"h5/__init__.py": "HDFArchive = None", "h5/formats.py": "def register_class(cls): pass"}
    write_files(tmp_path, files)
    result = run("from triqs_vca import compat; print(compat.Gf, compat.SolverResults)", tmp_path)
    assert result.stdout.split() == ["triqs.gfs", "triqs.solver_utils"], result.stderr


@builtin_only
def test_subset_loads_no_heavy_library_and_ignores_a_stray_directory(tmp_path):
    (tmp_path / "triqs").mkdir()
    code = """
import sys, types
sys.modules["triqs_vca"] = package = types.ModuleType("triqs_vca")  # leaves the solver's imports out
package.__path__ = [{!r}]
from triqs_vca.compat import *
print(BACKEND, *sorted({{"h5py", "scipy", "mpi4py", "triqs"}} & set(sys.modules)))
"""
    result = run(code.format(triqs_vca.__path__[0]), tmp_path)
    assert result.stdout.split() == ["builtin"], result.stderr


def test_mpi_without_a_launcher_is_one_rank(capsys):
    assert (mpi.rank, mpi.size, mpi.world, mpi.is_master_node()) == (0, 1, None, True)
    assert (mpi.bcast("x"), mpi.all_reduce(2)) == ("x", 2)
    mpi.barrier()
    mpi.report("one", 2)
    assert capsys.readouterr().out == "one\n2\n"


@builtin_only
def test_two_ranks_exchange_greens_functions(tmp_path):
    pytest.importorskip("mpi4py")
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent)
    if launcher is None:
        pytest.skip("no mpiexec beside this Python")
    code = """
from triqs_vca.compat import *
G = BlockGf(mesh=MeshImFreq(1.0, "Fermion", 2), gf_struct=[("up", 1)]) << mpi.rank + 1
total, last = mpi.all_reduce(G), mpi.bcast(G, root=1)
mpi.barrier()
mpi.report(mpi.size, total["up"](0).real.item(), last["up"](0).real.item())
"""
    result = run(code, tmp_path, [launcher, "-n", "2"])
    assert result.stdout.split() == ["2", "3.0", "2.0"], result.stderr
