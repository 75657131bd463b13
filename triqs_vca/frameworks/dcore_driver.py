"""DCore with the solver "VCA" added: its loop and then the self-energy on the real axis, or its Bethe-Salpeter step.

This is a script that must not import triqs_vca (see `dcore_command`). Each impurity problem goes as a file to
`dcore_worker`, which runs under DCore's MPI command.
"""

import json
import shlex
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

NAME = "VCA"
"""The solver's name in the section [impurity_solver] of DCore's input."""

_BSE_FLAG = "--bse"
"""The argument that asks for the Bethe-Salpeter step instead of the DMFT loop."""

_DCORES_OWN = ("name", "basis_rotation")
"""The keys of [impurity_solver] that are not meant for the solver."""

_SEEDS_PER_SHELL = 1000
"""DCore tells a solver its shell only through `random_seed_offset`, which is this multiple of the shell's number."""

Elements = dict[tuple[int, ...], np.ndarray]
"""A two-particle function as DCore takes it: an array over the frequencies for each (i, j, k, l)."""

Step = Callable[[list[str], int], None]
"""DCore's function `dcore` or `dcore_bse`, which takes the input files and the number of MPI ranks."""


class Impurities:
    """The impurity problems of one run, each in the folder that DCore made for it.

    Attributes:
        options: The solver's options by name, as text.
        latest: The folder of each shell's last problem, whose solution is the next one's first guess.
        mpirun: DCore's command for starting MPI ranks.
    """

    def __init__(self, section: dict[str, str]) -> None:
        # DCore's own conversion would turn `thermal{bool} = False` into True, and drop a key without a {type}.
        self.options = {key.split("{")[0]: text for key, text in section.items() if key not in _DCORES_OWN}
        self.latest: dict[int, Path] = {}
        self.mpirun = ""

    def _run_worker(self, folder: Path, **request: Any) -> dict[str, np.ndarray]:
        """Have `dcore_worker` answer a request about the problem in `folder`, and return the arrays that it writes."""
        (folder / "request.json").write_text(json.dumps(request | {"options": self.options}))
        command = [*shlex.split(self.mpirun), sys.executable, "-m", "triqs_vca.frameworks.dcore_worker", str(folder)]
        sys.stdout.flush()
        status = subprocess.run(command, stdin=subprocess.DEVNULL).returncode
        if status:
            raise SystemExit(f"triqs_vca failed on the problem in {folder} (status {status}); its message is above.")
        answer = "real_axis.npz" if "omega" in request else "matsubara.npz"
        with np.load(folder / answer) as results:
            return dict(results)

    def solve(
        self, shell: int, beta: float, U: np.ndarray, G0: dict[str, np.ndarray], window: tuple[int, int] | None
    ) -> dict[str, np.ndarray]:
        """Solve in the working directory. Return "G_" and "Sigma_" plus each block's name, and "error_estimate".

        A `window` of (num_wb, num_wf) bosonic and fermionic frequencies adds "X_loc" and "chi_loc".
        """
        folder = Path.cwd()
        arrays: dict[str, Any] = {"beta": beta, "U": U, "blocks": list(G0), "G0": list(G0.values())}
        np.savez(folder / "problem.npz", **arrays)
        previous = str(self.latest[shell]) if shell in self.latest else None
        self.latest[shell] = folder
        return self._run_worker(folder, previous=previous, window=window)

    def write_real_axis(self, omega: tuple[float, float, int], file: Path) -> None:
        """Write each shell's last self-energy on the mesh (first, last, count), in the form of `dcore_anacont`."""
        blocks: list[np.ndarray] = []
        for shell, folder in sorted(self.latest.items()):
            print(f"\nSelf-energy of shell {shell} on the real axis")
            Sigma_w = self._run_worker(folder, previous=str(folder), omega=omega)
            blocks.extend(Sigma_w.values())
        arrays: dict[str, Any] = {f"data{number}": values for number, values in enumerate(blocks)}
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, omega=np.linspace(*omega), **arrays)
        print(f"\nWrote {file}. dcore_spectrum can run now; dcore_anacont would overwrite this file.")


def _by_element(values: np.ndarray) -> Elements:
    """Return the elements of an array (i, j, k, l, frequencies) that do not vanish."""
    return {element: values[element] for element in np.ndindex(values.shape[:4]) if values[element].any()}


def solver_class(impurities: Impurities) -> type:
    """Return the class that DCore instantiates for each shell and iteration."""
    from dcore.impurity_solvers.base import SolverBase

    class Solver(SolverBase):
        """DCore's interface of an impurity solver, which hands each problem to `impurities`."""

        def name(self) -> str:
            return NAME

        def _solve(self, mpirun: str, params: dict[str, Any], window: tuple[int, int] | None) -> dict[str, np.ndarray]:
            """Fill Sigma and G, and return all that `Impurities.solve` gives for this `window`."""
            impurities.mpirun = mpirun
            shell = params["random_seed_offset"] // _SEEDS_PER_SHELL
            G0 = {name: self._G0_iw[name].data for name in self.block_names}
            results = impurities.solve(shell, self.beta, self.u_mat, G0, window)
            for name in self.block_names:
                self._Sigma_iw[name].data[...] = results[f"Sigma_{name}"]
                self._Gimp_iw[name].data[...] = results[f"G_{name}"]
            self.quant_to_save = {"vca_error_estimate": float(results["error_estimate"])}
            return results

        def solve(self, rot: Any, mpirun_command: str, params: dict[str, Any]) -> None:
            """Fill Sigma and G. The rotation `rot` only eases Monte Carlo sampling; this solver finds its own basis."""
            self._solve(mpirun_command, params, None)

        def calc_Xloc_ph(
            self, rot: Any, mpirun_command: str, num_wf: int, num_wb: int, params: dict[str, Any], only_chiloc: bool
        ) -> tuple[Elements | None, Elements]:
            """Fill Sigma and G, and return X_loc and chi_loc, which `dcore_worker.bse_arrays` defines."""
            if only_chiloc:
                results = self._solve(mpirun_command, params, (num_wb, 1))
                return None, _by_element(results["chi_loc"])
            results = self._solve(mpirun_command, params, (num_wb, num_wf))
            return _by_element(results["X_loc"]), _by_element(results["chi_loc"])

    return Solver


def _register_solver(section: dict[str, str]) -> Impurities:
    """Add this solver to those that DCore knows, with the options of the input's [impurity_solver]."""
    if section["name"] != NAME:
        raise SystemExit(
            f"[impurity_solver] has name = {section['name']}. Set name = {NAME}, or run dcore for that solver."
        )
    impurities = Impurities(section)
    import_module("dcore.impurity_solvers").solver_classes[NAME] = solver_class(impurities)
    return impurities


def _read_settings(files: list[str]) -> dict[str, Any]:
    """Return the sections of DCore's input that this adapter needs, by name."""
    parser = import_module("dcore.program_options").create_parser(["impurity_solver", "post", "post.anacont"])
    parser.read(files)
    return parser.as_dict()


def _run_loop(step: Step, files: list[str], ranks: int) -> None:
    """Run DCore's DMFT loop `step` with this solver, and then write the self-energy on the mesh of [post.anacont]."""
    settings = _read_settings(files)
    mesh = settings["post.anacont"]
    omega = (mesh["omega_min"], mesh["omega_max"], mesh["Nomega"])
    if not (mesh["omega_min"] < mesh["omega_max"] and mesh["Nomega"] > 1):
        raise SystemExit(f"[post.anacont] needs omega_min < omega_max and Nomega > 1; got {omega}.")
    impurities = _register_solver(settings["impurity_solver"])
    step(files, ranks)
    if impurities.latest:
        impurities.write_real_axis(omega, Path(settings["post"]["dir_post"]) / "sigma_w.npz")


def _run_bethe_salpeter(step: Step, files: list[str], ranks: int) -> None:
    """Run DCore's Bethe-Salpeter `step` with this solver."""
    _register_solver(_read_settings(files)["impurity_solver"])
    step(files, ranks)


def main() -> None:
    """Run the command line of `dcore`, or with --bse that of `dcore_bse`, with this solver registered."""
    is_bse = _BSE_FLAG in sys.argv
    sys.argv = [argument for argument in sys.argv if argument != _BSE_FLAG]
    if is_bse and find_spec("bse") is None:
        raise SystemExit("DCore's Bethe-Salpeter step needs the package bse, which comes with ChiQ. Install ChiQ.")
    name = "dcore_bse" if is_bse else "dcore"
    run_with_solver = _run_bethe_salpeter if is_bse else _run_loop

    # The module's `run` parses the command line, and then calls the function that has the module's own name.
    program = import_module(f"dcore.{name}")
    step = getattr(program, name)
    setattr(program, name, partial(run_with_solver, step))
    program.run()


if __name__ == "__main__":
    main()
