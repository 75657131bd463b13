"""One impurity problem that some program has solved, with that program's result."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from triqs_vca.finished.measured_green import MeasuredGreen
from triqs_vca.finished.native import blocks_of
from triqs_vca.solver import VCASolver
from triqs_vca.solver.gf_arrays import mesh_of

REAL_MESH = ("n_w", "w_min", "w_max", "idelta")
"""The options that go to the solver's constructor, and not to its `solve`."""


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Calculation:
    """An impurity problem as another program has posed it, and the Green's function that this program has found.

    Attributes:
        program: The name of the solver that ran.
        constructor: The arguments of `VCASolver`.
        inputs: The functions that hold the bath, by the names of the solver's attributes.
        arguments: The arguments of `solve` that belong to the problem: `h_int`, `thermal`, and others as needed.
        green: The result, or None if none was stored.
        notes: What a reader of the comparison should know about how the problem was recovered.
        place: Where it was found in an archive.
        impurity: Its number among the impurities of that archive.
        solid_dmft_group: If the archive is solid_dmft's, the path of the iteration's results.
    """

    program: str
    constructor: Mapping[str, Any]
    inputs: Mapping[str, Any]
    arguments: Mapping[str, Any]
    green: MeasuredGreen | None
    notes: tuple[str, ...] = ()
    place: str = ""
    impurity: int = 0
    solid_dmft_group: str = ""

    @staticmethod
    def of_weiss_field(
        program: str, G0_iw: Any, h_int: Any, green: MeasuredGreen | None, notes: tuple[str, ...] = (), **arguments: Any
    ) -> "Calculation":
        """Return the problem of a Weiss field and an interaction, at the temperature of the mesh."""
        mesh = mesh_of(G0_iw)
        gf_struct = [(name, values.shape[-1]) for name, values in blocks_of(G0_iw).items()]
        return Calculation(
            program=program,
            constructor={"beta": mesh.beta, "gf_struct": gf_struct, "n_iw": len(mesh) // 2},
            inputs={"G0_iw": G0_iw},
            arguments={"h_int": h_int, "thermal": True, **arguments},
            green=green,
            notes=notes,
        )

    def result(self) -> MeasuredGreen:
        """Return `green`, or raise if there is none."""
        if self.green is None:
            raise ValueError(
                "The problem was stored without a result, so there is nothing to compare with: G_tau, G_iw or G_l is "
                "needed beside it. Its spectra need none."
            )
        return self.green

    def solved(self, **options: Any) -> VCASolver:
        """Return a new solver that has solved this problem. `options` are those of `solve`, and of the real mesh."""
        mesh = {name: options.pop(name) for name in REAL_MESH if name in options}
        solver = VCASolver(**{**self.constructor, **mesh})
        for name, function in self.inputs.items():
            setattr(solver, name, function.copy() if hasattr(function, "copy") else deepcopy(function))
        solver.solve(**{**self.arguments, **options})
        return solver

    def __repr__(self) -> str:
        blocks = " ".join(str(name) for name, _ in self.constructor["gf_struct"])
        place = f"{self.place}: " if self.place else ""
        return f"{place}{self.program}, beta = {self.constructor['beta']:g}, blocks {blocks}"
