"""What the command writes: the archive of `--out`, and the checks that nothing is overwritten unasked."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from triqs_vca.compat import HDFArchive, MeshReFreq
from triqs_vca.impurity import views
from triqs_vca.solver import VCASolver
from triqs_vca.solver.gf_arrays import filled, mesh_of, mesh_points

_FOR_POSTPROCESSING = ("DC_pot", "DC_energ", "chemical_potential_pre", "chemical_potential_post")
"""What solid_dmft's post-processing reads from an iteration, beside the self-energy."""


def check_writable(target: Path, source: Path, overwrite: bool) -> None:
    """Refuse, before any time goes into a solve, a `target` that cannot or may not be written."""
    if target.exists() and source.exists() and target.samefile(source):
        raise ValueError(f"{target} is the input, which is never changed. Name another file.")
    if target.is_dir():
        raise ValueError(f"{target} is a folder; name a file.")
    if target.exists() and not overwrite:
        raise ValueError(f"{target} exists. Name another file, or add --overwrite.")
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise ValueError(f"{target} cannot be written: its folder is missing or read-only.")


def unused_name(stem: str, suffix: str) -> Path:
    """Return the first of stem.suffix, stem_2.suffix, stem_3.suffix, ... that does not exist."""
    names = (Path(f"{stem}{'' if number == 1 else f'_{number}'}{suffix}") for number in count(1))
    return next(name for name in names if not name.exists())


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a new path beside `target`. What is written there takes the target's place only once it is complete."""
    draft = unused_name(str(target.with_name(f".{target.stem}.draft")), target.suffix)
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _on_one_mesh(solvers: Mapping[int, VCASolver]) -> dict[str, Any]:
    """Return each solver's Sigma and its error by name, on one mesh that covers all of theirs, as DFTTools needs."""
    meshes = [mesh_of(solver.G_w) for solver in solvers.values()]
    window = (min(mesh.w_min for mesh in meshes), max(mesh.w_max for mesh in meshes))
    mesh = MeshReFreq(window=window, n_w=max(map(len, meshes)))
    functions = {}
    for number, solver in solvers.items():
        assert solver.solution is not None and solver.last_solve_parameters is not None
        broadening = solver.last_solve_parameters["broadening"]
        is_smooth = bool(broadening) or views.is_smooth(solver.solution)
        z = solver._real_axis.frequencies(mesh_points(mesh), is_smooth)
        functions[f"Sigma_w_{number}"] = filled(mesh, solver.solution.Sigma(z, broadening=broadening))
        if views.has_sigma_error(solver.solution):
            functions[f"Sigma_w_error_{number}"] = filled(mesh, solver.solution.Sigma_error(z))
    return functions


def _copy_solid_dmft_setting(source: Path, iteration: str, target: Path) -> None:
    """Copy from solid_dmft's archive what its post-processing needs, and link each Sigma to where it looks for it.

    That is the lattice, the block structure, and the double counting and chemical potential of the group `iteration`.
    """
    import h5py

    with h5py.File(source, "r") as original, h5py.File(target, "a") as copy:
        paths = [name for name in original if name.startswith("dft_")]
        paths += [f"DMFT_input/{name}" for name in original["DMFT_input"] if name != "solver"]
        for path in paths:
            original.copy(path, copy, path)
        last = copy.create_group("DMFT_results/last_iter")
        for name in _FOR_POSTPROCESSING:
            if name in original[iteration]:
                original[iteration].copy(name, last)
        for name in [name for name in copy if name.startswith("Sigma_w_")]:
            last[name.replace("Sigma_w", "Sigma_Refreq")] = copy[name]


def write_archive(
    target: Path, solvers: Mapping[int, VCASolver], with_Sigma_w: bool, solid_dmft: tuple[Path, str] | None
) -> None:
    """Store the solvers, given by the numbers of their impurities, as "impurity_0", "impurity_1", ...

    `with_Sigma_w` adds each self-energy on the real axis and its error as plain BlockGfs, "Sigma_w_0",
    "Sigma_w_error_0", ... If the problems came from `solid_dmft`, a file and an iteration's group in it, the archive
    can then stand for that file in post-processing.
    """
    with replacing(target) as draft:
        with HDFArchive(str(draft), "w") as archive:
            for number, solver in solvers.items():
                archive[f"impurity_{number}"] = solver
            if with_Sigma_w:
                for name, function in _on_one_mesh(solvers).items():
                    archive[name] = function
        if with_Sigma_w and solid_dmft is not None:
            _copy_solid_dmft_setting(*solid_dmft, draft)
