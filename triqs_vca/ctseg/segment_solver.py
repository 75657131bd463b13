"""The solver as CT-SEG's scripts see it."""

from dataclasses import replace
from typing import Any

from triqs_vca.compat import Gf, MeshImTime, register_class
from triqs_vca.ctseg.correlations import density_correlations, transverse_spin
from triqs_vca.ctseg.results import results_of
from triqs_vca.ctseg.segment_keywords import split_keywords
from triqs_vca.impurity.records import Record, sealed, unsealed
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array
from triqs_vca.solver import VCASolver
from triqs_vca.solver.report import Report


class Solver(VCASolver):
    """An impurity solver with CT-SEG's interface. Fill `Delta_tau`, and `D0_tau` if the interaction is retarded.

    It is a `VCASolver` with `delta_interface=True`, and so also has `G_iw`, `Sigma_iw`, the real axis and `solution`.
    Unlike CT-SEG it takes any `h_int`.

    Args:
        beta: The inverse temperature.
        gf_struct: The blocks, as a list of (name, size).
        n_tau: The number of imaginary times of `Delta_tau`.
        n_tau_bosonic: That of `D0_tau`.
        others: Further arguments of `VCASolver`, such as `n_iw`.

    Attributes:
        results: After a solve, CT-SEG's `G_tau`, `F_tau`, `densities`, `nn_static`, `nn_tau`, `Sperp_tau` and
            `state_hist`. Each is None unless its `measure_` keyword is on. Sigma is F / G, with the retarded part.
            The sign is one, and the orders are zero.
    """

    _hdf5_format_ = "VCASolverCTSEG"

    def __init__(
        self, beta: float, gf_struct: Any, n_tau: int = 10001, n_tau_bosonic: int = 10001, **others: Any
    ) -> None:
        others.setdefault("delta_interface", True)
        super().__init__(beta, gf_struct, n_tau=n_tau, n_tau_bosonic=n_tau_bosonic, **others)
        self.results: Any = None
        self._correlations: dict[str, Array] = {}
        mesh = MeshImTime(beta=self.beta, statistic="Boson", n_tau=self.n_tau_bosonic)
        self._spin_flip_interaction = Gf(mesh=mesh, target_shape=[1, 1])

    @property
    def Jperp_tau(self) -> Any:
        """CT-SEG's retarded interaction between the transverse spins. It must stay zero."""
        return self._spin_flip_interaction

    @Jperp_tau.setter
    def Jperp_tau(self, function: Any) -> None:
        self._spin_flip_interaction = function

    def solve(self, h_int: Any, h_loc0: Any = None, **keywords: Any) -> int:
        """Solve at T = 1/beta, and set `results` and the outputs of `VCASolver`.

        Args:
            h_int: The instantaneous interaction. Beside a `D0_tau` it is the bare one.
            h_loc0: The levels, with the chemical potential.
            keywords: CT-SEG's, of which those for sampling have no effect; and those of `VCASolver.solve`.
                `measure_nn_tau` takes one more solve for each pair of spin-orbitals that symmetry does not give.
        """
        asked, others = split_keywords(keywords)
        if self.Jperp_tau.data.any():
            raise ValueError(
                "Jperp_tau is not supported: bosons that flip the spin are beyond this solver. It takes couplings to "
                "the densities, such as the charge and S_z, as D0_tau."
            )
        if asked["measure_Sperp_tau"] and sum(self._sizes.values()) != 2:
            raise ValueError("measure_Sperp_tau needs a single orbital with two spins, as it does in CT-SEG.")

        others.setdefault("thermal", True)
        status = super().solve(h_int, h_loc0, **others)
        assert self.last_solve_parameters is not None
        self.last_solve_parameters.update(asked)
        self.results = None  # If a further solve is interrupted, no results of an earlier problem are left.
        with parallel.together():
            correlations = self._measured_correlations(asked, Report(self.last_solve_parameters["verbosity"]))
        self._set_results(correlations)
        return status

    def _measured_correlations(self, asked: dict[str, Any], report: Report) -> dict[str, Array]:
        """Solve the last problem again for each correlation function that was asked for, and return their values."""
        assert self._job is not None
        assert self.solution is not None
        job = self._job._replace(options=replace(self._job.options, spectra=False), previous=self.solution)
        count = asked["n_tau_chi2"] or self.n_tau_bosonic
        correlations = {}
        if asked["measure_nn_tau"]:
            correlations["nn_tau"] = density_correlations(job, self.solution, self.beta, count, report)
        if asked["measure_Sperp_tau"]:
            correlations["Sperp_tau"] = transverse_spin(job, self.beta, count, report)
        return correlations

    def _set_results(self, correlations: dict[str, Array]) -> None:
        """Make `results` from the solution, the last solve's keywords, and the functions that further solves gave."""
        asked = self.last_solve_parameters
        assert self.solution is not None
        assert asked is not None
        self._correlations = correlations
        self.results = results_of(self.solution, self.beta, asked["n_tau_G"] or self.n_tau, asked, correlations)

    def __reduce_to_dict__(self) -> Record:
        record = super().__reduce_to_dict__()
        if self.results is not None:
            record["correlations"] = sealed(self._correlations)
        return record

    @classmethod
    def __factory_from_dict__(cls, name: str, record: Record) -> Any:
        common = {key: value for key, value in record.items() if key != "correlations"}
        solver: Any = super().__factory_from_dict__(name, common)
        if "correlations" in record:
            solver._set_results(unsealed(record["correlations"], f"The stored solver {name!r}", dict))
        return solver


register_class(Solver)
