"""Limits of a job on a computing cluster, launchers, and the cache of compiled code."""

import importlib
import os
import subprocess
import sys

import pytest

from triqs_vca.numerics import compiled, machine, parallel


@pytest.fixture
def job(tmp_path, monkeypatch):
    def write(membership, files):
        (tmp_path / "membership").write_text(membership)
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "allowed_cores", lambda: frozenset(range(64)))
    monkeypatch.setattr(machine, "_quota", machine._quota.__wrapped__)
    monkeypatch.setattr(machine, "memory", machine.memory.__wrapped__)
    return write


def test_limits_of_an_enclosing_group_in_version_2(job):
    files = {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": "2000", "slurm/other/memory.max": "10"}
    job("0::/slurm/job/step\n", files | {"slurm/job/cpu.max": "400000 100000", "slurm/cpu.max": "max 100000"})
    assert (machine.memory(), machine.cores()) == (2000, 4)


def test_limits_in_version_1(job):
    quota = {"cpu,cpuacct/job/cpu.cfs_quota_us": "150000", "cpu,cpuacct/job/cpu.cfs_period_us": "100000"}
    job("4:memory:/job\n3:cpu,cpuacct:/job\n", quota | {"memory/job/memory.limit_in_bytes": "3000"})
    assert (machine.memory(), machine.cores()) == (3000, 2)


def test_without_limits_the_machine_counts(job):
    job("", {})
    assert machine.memory() > 1e8 and machine.cores() == 64


def test_memory_that_cannot_be_read_is_assumed_aloud_or_stated(job, monkeypatch):
    job("", {})
    monkeypatch.delattr(os, "sysconf")
    with pytest.warns(RuntimeWarning, match="cannot read this machine's memory.*TRIQS_VCA_MEMORY_GB"):
        assert machine.memory() == 4e9
    monkeypatch.setenv("TRIQS_VCA_MEMORY_GB", "32")
    assert machine.memory() == 32e9
    monkeypatch.setenv("TRIQS_VCA_MEMORY_GB", "32 GB")
    with pytest.raises(ValueError, match="positive number of GB"):
        machine.memory()


@pytest.mark.parametrize(
    ("variable", "launched"),
    [("PMI_RANK", True), ("OMPI_COMM_WORLD_RANK", True), ("PMIX_RANK", True), ("SLURM_JOB_ID", False)],
)
def test_a_launcher_is_known_by_its_variables(variable, launched, monkeypatch):
    class Mpi4py:
        class MPI:
            COMM_WORLD = "world"

    monkeypatch.delitem(sys.modules, "triqs.utility.mpi", raising=False)
    monkeypatch.setitem(sys.modules, "mpi4py", Mpi4py)
    for name in parallel._LAUNCHER_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv(variable, "0")
    assert parallel.world.__wrapped__() == ("world" if launched else None)


KERNEL = """from triqs_vca.numerics.compiled import compiled

@compiled()
def kernel(x):
    return x + {}
"""


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """Return a function that writes a kernel, always with the same size and date, and imports it afresh."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def imported(constant):
        (tmp_path / "scratch_kernel.py").write_text(KERNEL.format(constant))
        os.utime(tmp_path / "scratch_kernel.py", (1e9, 1e9))
        sys.modules.pop("scratch_kernel", None)
        compiled._digest.cache_clear()
        importlib.invalidate_caches()
        return importlib.import_module("scratch_kernel").kernel

    return imported


def test_an_upgrade_that_keeps_the_dates_runs_no_stale_kernel(kernel):
    assert kernel(1)(1) == 2
    assert (again := kernel(1))(1) == 2 and again.stats.cache_hits
    assert kernel(5)(1) == 6


def test_a_compilation_is_announced_and_a_cached_kernel_is_not(kernel, capfd):
    for expected in (1, 0):
        compiled._announce.cache_clear()
        kernel(7)(1)
        assert capfd.readouterr().err.count("compiling") == expected


def test_heavy_modules_load_only_when_they_are_needed():
    script = (
        "import sys; from triqs_vca.impurity import *; from triqs_vca.bath import *; "
        "assert 'numba' not in sys.modules; "
        "solve(Impurity.anderson(0.8, -0.4, Semicircle(0.1, 2))); "
        "assert 'scipy.optimize' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize("fault", ["no fcntl", "full disk", "another Numba"])
def test_a_broken_cache_only_costs_a_compilation(kernel, fault, monkeypatch):
    def refuse(*_, **__):
        raise OSError("No space left on device")

    if fault == "no fcntl":
        monkeypatch.setitem(sys.modules, "fcntl", None)
    elif fault == "full disk":
        monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", refuse)
    else:
        monkeypatch.delattr("numba.core.caching.FunctionCache")
    assert kernel(2)(1) == 3
