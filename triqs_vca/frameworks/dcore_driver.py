"""DCore with the solver "VCA" added: its loop and then the self-energy on the real axis, or its Bethe-Salpeter step.

This is a script that must not import triqs_vca (see `dcore_command`). Each impurity problem goes as a file to
`dcore_worker`, which runs under DCore's MPI command.
"""

import json
import shlex
import subprocess
import sys
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

NAME = "VCA"

_BSE_FLAG = "--bse"

_DCORES_OWN = ("name", "basis_rotation")
"""The keys of [impurity_solver] that are not meant for the solver."""

_SEEDS_PER_SHELL = 1000
"""DCore tells a solver its shell only through `random_seed_offset`, which is this multiple of the shell's number."""

Elements = dict[tuple[int, ...], np.ndarray]
Step = Callable[[list[str], int], None]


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

    def _work(self, folder: Path, **request: Any) -> dict[str, np.ndarray]:
        (folder / "request.json").write_text(json.dumps(request | {"options": self.options}))
        command = [*shlex.split(self.mpirun), sys.executable, "-m", "triqs_vca.frameworks.dcore_worker", str(folder)]
        sys.stdout.flush()
        if status := subprocess.run(command, stdin=subprocess.DEVNULL).returncode:
            raise SystemExit(f"triqs_vca failed on the problem in {folder} (status {status}); its message is above.")
        with np.load(folder / ("real_axis.npz" if "omega" in request else "matsubara.npz")) as results:
            return dict(results)

    def solve(
        self, shell: int, beta: float, U: np.ndarray, G0: dict[str, np.ndarray], window: tuple[int, int] | None
    ) -> dict[str, np.ndarray]:
        """Solve in the working directory. Return "G_" and "Sigma_" plus each block's name, and "error_estimate".

        A `window` of (num_wb, num_wf) adds "X_loc" and "chi_loc".
        """
        folder, previous = Path.cwd(), self.latest.get(shell)
        arrays: dict[str, Any] = {"beta": beta, "U": U, "blocks": list(G0), "G0": list(G0.values())}
        np.savez(folder / "problem.npz", **arrays)
        self.latest[shell] = folder
        return self._work(folder, previous=previous and str(previous), window=window)

    def write_real_axis(self, omega: tuple[float, float, int], file: Path) -> None:
        """Write each shell's last self-energy on the mesh (first, last, count), in the form of `dcore_anacont`."""
        blocks: list[np.ndarray] = []
        for shell, folder in sorted(self.latest.items()):
            print(f"\nSelf-energy of shell {shell} on the real axis")
            blocks += self._work(folder, previous=str(folder), omega=omega).values()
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
        def name(self) -> str:
            return NAME

        def _solve(self, mpirun: str, params: dict[str, Any], window: tuple[int, int] | None) -> dict[str, np.ndarray]:
            impurities.mpirun, shell = mpirun, params["random_seed_offset"] // _SEEDS_PER_SHELL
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
            results = self._solve(mpirun_command, params, (num_wb, 1 if only_chiloc else num_wf))
            return None if only_chiloc else _by_element(results["X_loc"]), _by_element(results["chi_loc"])

    return Solver


def _enter_solver(section: dict[str, str]) -> Impurities:
    """Add the solver to DCore's, with the options of the input's [impurity_solver]."""
    if section["name"] != NAME:
        raise SystemExit(
            f"[impurity_solver] has name = {section['name']}. Set name = {NAME}, or run dcore for that solver."
        )
    impurities = Impurities(section)
    import_module("dcore.impurity_solvers").solver_classes[NAME] = solver_class(impurities)
    return impurities


def _loop(step: Step, settings: dict[str, Any], files: list[str], ranks: int) -> None:
    omega = tuple(settings["post.anacont"][key] for key in ("omega_min", "omega_max", "Nomega"))
    if not (omega[0] < omega[1] and omega[2] > 1):
        raise SystemExit(f"[post.anacont] needs omega_min < omega_max and Nomega > 1; got {omega}.")
    impurities = _enter_solver(settings["impurity_solver"])
    step(files, ranks)
    if impurities.latest:
        impurities.write_real_axis(omega, Path(settings["post"]["dir_post"]) / "sigma_w.npz")


def main() -> None:
    """Run the command line of `dcore`, or with --bse that of `dcore_bse`, with this solver entered."""
    name = "dcore_bse" if _BSE_FLAG in sys.argv else "dcore"
    sys.argv = [argument for argument in sys.argv if argument != _BSE_FLAG]
    if name == "dcore_bse" and find_spec("bse") is None:
        raise SystemExit("DCore's Bethe-Salpeter step needs the package bse, which comes with ChiQ. Install ChiQ.")
    program = import_module(f"dcore.{name}")
    step = getattr(program, name)

    def step_with_solver(files: list[str], ranks: int) -> None:
        parser = import_module("dcore.program_options").create_parser(["impurity_solver", "post", "post.anacont"])
        parser.read(files)
        settings = parser.as_dict()
        if name == "dcore":
            _loop(step, settings, files, ranks)
        else:
            _enter_solver(settings["impurity_solver"])
            step(files, ranks)

    vars(program)[name] = step_with_solver
    program.run()


if __name__ == "__main__":
    main()
