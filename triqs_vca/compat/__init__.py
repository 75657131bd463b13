"""TRIQS's objects where TRIQS is installed, and a small built-in subset where it is not.

A script that takes its names from here runs either way; `BACKEND` says which it got.

>>> g = Gf(mesh=MeshImFreq(beta=50.0, statistic="Fermion", n_iw=200), target_shape=[1, 1])
>>> _ = g << inverse(iOmega_n - 0.25 * SemiCircular(1.0))
>>> print(f"{g.total_density().real:.6f}")
0.500000

Three more names can be imported explicitly: `dagger`, `register_class`, and `SolverResults`, which is None
unless the installed TRIQS has it.
"""

from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

__all__ = [
    "BACKEND",
    "Block2Gf",
    "BlockGf",
    "Gf",
    "HDFArchive",
    "MeshImFreq",
    "MeshImTime",
    "MeshLegendre",
    "MeshProduct",
    "MeshReFreq",
    "Omega",
    "Operator",
    "SemiCircular",
    "Wilson",
    "c",
    "c_dag",
    "iOmega_n",
    "inverse",
    "mpi",
    "n",
]


def _triqs_is_installed() -> bool:
    """Tell whether TRIQS is on the Python path, without importing it."""
    spec = find_spec("triqs")
    if spec is None:
        return False
    if spec.origin is not None:
        return True
    # Python finds any directory called "triqs" beside the script too, as a package without an origin.
    directories = list(spec.submodule_search_locations or [])
    return any(PathFinder.find_spec(name, directories) for name in ("gfs", "gf"))


def _green_functions() -> Any:
    """Return TRIQS's module of Green's functions, which version 4 has renamed."""
    return import_module("triqs.gfs" if find_spec("triqs.gfs") else "triqs.gf")


BACKEND: str = "triqs" if _triqs_is_installed() else "builtin"
"""Where the names of this module come from: "triqs", or "builtin" for the subset."""

SolverResults: Any = None
"""TRIQS's class for the results of `solve_generic`, or None if the installed TRIQS lacks it or there is none."""

if TYPE_CHECKING or BACKEND == "builtin":
    from triqs_vca.compat.subset import mpi
    from triqs_vca.compat.subset.archive import HDFArchive
    from triqs_vca.compat.subset.block2_gf import Block2Gf
    from triqs_vca.compat.subset.block_gf import BlockGf
    from triqs_vca.compat.subset.descriptors import Omega, SemiCircular, Wilson, inverse, iOmega_n
    from triqs_vca.compat.subset.formats import register_class as register_class
    from triqs_vca.compat.subset.gf import Gf
    from triqs_vca.compat.subset.mesh_product import MeshProduct
    from triqs_vca.compat.subset.meshes import MeshImFreq, MeshImTime, MeshLegendre, MeshReFreq
    from triqs_vca.compat.subset.operators import Operator, c, c_dag, n
    from triqs_vca.compat.subset.operators import dagger as dagger
else:
    try:
        _gf = _green_functions()
        Gf = _gf.Gf
        BlockGf = _gf.BlockGf
        inverse = _gf.inverse
        Block2Gf = _gf.Block2Gf
        MeshProduct = _gf.MeshProduct
        MeshImFreq = _gf.MeshImFreq
        MeshImTime = _gf.MeshImTime
        MeshReFreq = _gf.MeshReFreq
        MeshLegendre = _gf.MeshLegendre
        iOmega_n = _gf.iOmega_n
        Omega = _gf.Omega
        SemiCircular = _gf.SemiCircular
        Wilson = _gf.Wilson

        from h5 import HDFArchive
        from h5.formats import register_class as register_class
        from triqs.operators import Operator, c, c_dag, n
        from triqs.operators import dagger as dagger
        from triqs.utility import mpi

        if find_spec("triqs.solver_utils"):
            SolverResults = getattr(import_module("triqs.solver_utils"), "SolverResults", None)
    except Exception as error:
        raise ImportError(
            f"TRIQS is installed but cannot be imported ({type(error).__name__}: {error}). "
            "Was triqsvars.sh sourced, and are Python and NumPy the versions that TRIQS was built with? "
            "Repair TRIQS, or take it off the Python path to use triqs_vca's built-in subset."
        ) from error


def triqs_module(name: str, purpose: str) -> Any:
    """Return TRIQS's module of this name, such as "atom_diag". Without TRIQS, raise an error that names `purpose`."""
    if BACKEND == "builtin":
        raise ImportError(f"{purpose} needs TRIQS, which is not installed.")
    return import_module(f"triqs.{name}")


def interpolated_dlr(block: Any, indices: Any) -> Any:
    """Return the values of a Gf on a DLR mesh at the fermionic Matsubara frequencies with these indices n."""
    gf = _green_functions()
    coefficients = gf.make_gf_dlr(block)
    return np.array([coefficients(gf.MatsubaraFreq(int(n), block.mesh.beta, "Fermion")) for n in indices])


def atom_diag(h_loc: Any, modes: Any, is_complex: bool, *quantum_numbers: Any) -> Any:
    """Return TRIQS's diagonalisation of a local Hamiltonian, in complex numbers if it has any or they are asked for."""
    module = import_module("triqs.atom_diag")
    is_complex = is_complex or any(complex(value).imag for _, value in h_loc)
    diagonalisation = module.AtomDiagComplex if is_complex else module.AtomDiagReal
    return diagonalisation(h_loc, [list(mode) for mode in modes], *quantum_numbers)


def order_histogram() -> Any:
    """Return a histogram with a single count at zero: TRIQS's, or without TRIQS an object with its main fields."""
    if BACKEND == "builtin":
        return SimpleNamespace(data=np.array([1.0, 0.0]), limits=(0.0, 1.0), n_data_pts=1, n_lost_pts=0)
    histogram = import_module("triqs.stat.histograms").Histogram(0, 1)
    histogram << 0
    return histogram
