"""What DCore leaves: seedname.out.h5 beside the model in seedname.h5, and input.h5 in the folder of each solve.

seedname.out.h5 has no Weiss field and no G, only each iteration's mixed self-energy and chemical potential. The two are
rebuilt from those, which works for every solver that DCore can call.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from triqs_vca.bath.input.axes import matsubara_frequencies
from triqs_vca.bath.input.samples import Matsubara
from triqs_vca.finished.calculation import Calculation
from triqs_vca.finished.dcore_lattice import Lattice
from triqs_vca.finished.hdf5_nodes import Entry, required, stored
from triqs_vca.finished.measured_green import MeasuredGreen, first_measured
from triqs_vca.finished.native import blocks_of, native_function, on_matsubara_mesh
from triqs_vca.frameworks.dcore_worker import interaction_operator
from triqs_vca.numerics.linalg import Array, Samples, dagger
from triqs_vca.solver.gf_arrays import mesh_of

_SPINS = {"up": 0, "down": 1, "ud": 0}
"""DCore's blocks, with their index among the spins. "ud" is the one block with spin-orbit coupling."""


def _interaction(U: Array, blocks: dict[str, Samples]) -> Any:
    """Return the Operator for DCore's tensor U, in which all orbitals of spin up come first."""
    modes = [(name, orbital) for name in _SPINS if name in blocks for orbital in range(blocks[name].shape[-1])]
    return interaction_operator(U, modes)


@dataclass(frozen=True, eq=False)
class _History:
    """The iterations of a DCore run.

    Attributes:
        results: The group "dmft_out" of seedname.out.h5.
        model: The open file seedname.h5.
    """

    results: Any
    model: Any

    def setting(self, path: str) -> Any:
        """Return a setting of the input file, such as "system/beta"."""
        return required(self.results, f"parameters/{path}")

    def double_counting(self, iteration: int, correlated_shell: int, block: str) -> Array | float:
        """Return the double counting after an iteration. The first one, unless it updates that, also starts with it."""
        if not self.setting("system/with_dc"):
            return 0.0
        return required(self.results, f"dc_imp/{max(iteration, 1)}/{correlated_shell}/{block}")

    def Sigma(self, iteration: int, impurity: int, block: str) -> Samples:
        """Return the mixed self-energy after an iteration, at the positive frequencies. Zero stands for the start."""
        parts = required(self.results, f"Sigma_iw/ite{max(iteration, 1)}/sh{impurity}/{block}/data")
        values = (parts[..., 0] + 1j * parts[..., 1])[len(parts) // 2 :]
        if iteration > 0:
            return values

        guesses = [self.setting(f"control/initial_{kind}self_energy") for kind in ("", "static_")]
        updates_double_counting = stored(self.results, "parameters/system/dc_type") == "HF_imp"
        if guesses != ["None", "None"] or updates_double_counting:
            raise ValueError("DCore does not store the self-energy that this run started from. Take a later iteration.")
        correlated_shell = required(self.model, "dft_input/inequiv_to_corr")[impurity]
        return np.zeros_like(values) + self.double_counting(0, correlated_shell, block)

    def weiss_field(self, w: Array, iteration: int, impurity: int, block: str) -> Samples:
        """Return G0 = (1 / G_loc + Sigma)^-1 at iw, from the iteration's chemical potential and the earlier Sigma."""
        lattice = Lattice.of(self.model["dft_input"])
        Sigmas = []
        for shell, original in enumerate(lattice.impurity_of):
            potential = required(self.model, f"DCore/LocalPotential/{original}")[_SPINS[block]]
            Sigma = self.Sigma(iteration - 1, original, block)
            Sigmas.append(Sigma + potential - self.double_counting(iteration - 1, shell, block))
        mu = required(self.results, f"chemical_potential/{iteration}")
        own_shell = required(self.model, "dft_input/inequiv_to_corr")[impurity]
        G_loc = lattice.local_green(1j * w + mu, Sigmas, _SPINS[block], own_shell)
        return np.linalg.inv(np.linalg.inv(G_loc) + self.Sigma(iteration - 1, impurity, block))

    def solvers_Sigma(self, iteration: int, impurity: int, block: str) -> Samples:
        """Return the self-energy as the solver gave it, by undoing the mixing. The first iteration has none."""
        mixing = self.setting("control/sigma_mix") if iteration > 1 else 1
        earlier = self.Sigma(iteration - 1, impurity, block)
        return earlier + (self.Sigma(iteration, impurity, block) - earlier) / mixing


def _rebuilt_calculation(results: Any, iteration: int, impurity: int) -> Calculation:
    """Return one calculation of seedname.out.h5."""
    import h5py

    seedname = Path(required(results, "parameters/model/seedname")).name
    model_file = Path(results.file.filename).with_name(f"{seedname}.h5")
    if not model_file.is_file():
        raise ValueError(
            f"Found DCore's self-energies. The lattice and the interaction are in {model_file}, which is missing."
        )

    with h5py.File(model_file, "r") as model:
        history = _History(results, model)
        beta = float(history.setting("system/beta"))
        w = matsubara_frequencies(beta, history.setting("system/n_iw"))
        G0 = {}
        G = {}
        for block in [name for name in _SPINS if name in results[f"Sigma_iw/ite{iteration}/sh{impurity}"]]:
            positive = history.weiss_field(w, iteration, impurity, block)
            G0[block] = np.concatenate([dagger(positive[::-1]), positive])
            Sigma = history.solvers_Sigma(iteration, impurity, block)
            G[block] = Matsubara(w, np.linalg.inv(np.linalg.inv(positive) - Sigma))
        h_int = _interaction(required(model, f"DCore/Umat/{impurity}"), G0)

    note = f"G0 and G were rebuilt from the stored self-energies and the lattice in {model_file.name}."
    program = f"DCore's {history.setting('impurity_solver/name')}"
    return Calculation.of_weiss_field(
        program, on_matsubara_mesh(beta, G0), h_int, MeasuredGreen(G, "Sigma_iw"), (note,)
    )


def _single_solve(file: Any) -> Calculation:
    """Return the calculation in input.h5, with the result in the output.h5 beside it if that exists."""
    import h5py

    G0_iw = native_function(required(file, "G0_iw"), "G0_iw")
    output_file = Path(file.filename).with_name("output.h5")
    green = None
    if output_file.is_file():
        with h5py.File(output_file, "r") as output:
            green = first_measured({"Gimp_iw": stored(output, "Gimp_iw")}, len(mesh_of(G0_iw)) // 2)
    h_int = _interaction(required(file, "u_mat"), blocks_of(G0_iw))
    return Calculation.of_weiss_field("DCore's solver", G0_iw, h_int, green)


def dcore_entries(file: Any) -> Iterator[Entry]:
    """Yield each shell of each iteration, or nothing if the file is not DCore's."""
    if "u_mat" in file and "G0_iw" in file:
        yield Entry("G0_iw", (0,), None, partial(_single_solve, file))
    for name, shells in file.get("dmft_out/Sigma_iw", {}).items():
        iteration = int(name.removeprefix("ite"))
        for shell in shells:
            impurity = int(shell.removeprefix("sh"))
            load = partial(_rebuilt_calculation, file["dmft_out"], iteration, impurity)
            yield Entry(f"dmft_out/Sigma_iw/{name}/{shell}", (impurity,), iteration, load)
