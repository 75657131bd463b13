"""What the benchmarks share: Markdown tables, timing, and a command line that names sections."""

import json
import os
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from triqs_vca import VCAWarning
from triqs_vca.bath import Density
from triqs_vca.impurity import Impurity, solve


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*titles):
    print()
    row(*titles)
    row(*["---"] * len(titles))


def seconds_of(seconds):
    """Return a time to two digits, or in whole seconds."""
    return f"{seconds:.2g}" if seconds < 10 else f"{seconds:.0f}"


def estimate_of(solution):
    return f"{solution.error_estimate:.1%}" + ", warns" * bool(solution.doubts)


def timed(function, *arguments, **keywords):
    """Return a call's result and its CPU seconds."""
    start = time.process_time()
    result = function(*arguments, **keywords)
    return result, time.process_time() - start


def output_of(command, threads=1):
    """Return what a command prints, if it may use so many threads."""
    limits = dict.fromkeys(("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    return subprocess.run(command, env=os.environ | limits, check=True, stdout=subprocess.PIPE, text=True).stdout


def result_of(command, threads=1):
    """Return the dict that a command prints as a line of JSON. Open MPI adds other lines, and colour codes."""
    lines = output_of(command, threads).replace("\x1b[0m", "").splitlines()
    return json.loads(next(line for line in lines if line.startswith("{")))


def mpiexec(ranks):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return shutil.which("mpiexec", path=path), "-n", str(ranks)


def load_the_kernels():
    """Load the compiled code that one orbital needs, so that no timed solve includes it."""
    solve(Impurity.anderson(0.8, -0.2, Density(np.array([-1, 0, 1]), np.array([0, 0.1, 0]))))


def run_sections(usual, only_if_named=()):
    """Run the functions that the command line names, or else the usual ones. The tables say what warns."""
    warnings.simplefilter("ignore", VCAWarning)
    sections = {function.__name__: function for function in (*usual, *only_if_named)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"Unknown sections {sorted(unknown)}; choose from {list(sections)}.")
    load_the_kernels()
    for name in sys.argv[1:] or [function.__name__ for function in usual]:
        sections[name]()
