"""The solver as TRIQS scripts see it."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from triqs_vca.bath.broadening import check_broadening
from triqs_vca.bath.input.axes import matsubara_frequencies
from triqs_vca.compat import BlockGf, register_class
from triqs_vca.impurity import Impurity, Options, Solution, self_energy_moments, views
from triqs_vca.impurity.operator_terms import operator_pair
from triqs_vca.impurity.solving import solve_quietly, warn
from triqs_vca.numerics import machine, parallel
from triqs_vca.numerics.libraries import tuned_libraries
from triqs_vca.numerics.linalg import Array
from triqs_vca.solver import anomalous, g2_outputs, outputs, storage
from triqs_vca.solver.agreement import Job, agreed
from triqs_vca.solver.attributes import LAZY, Attributes
from triqs_vca.solver.g2_keywords import N_BATH, UNNAMED, G2Request, Unnamed, is_thermal
from triqs_vca.solver.gf_arrays import mesh_of, mesh_points, zeros
from triqs_vca.solver.inputs import INPUTS, Thresholds, build_problem, choose_input
from triqs_vca.solver.keywords import check_keywords, check_particle_numbers, with_defaults
from triqs_vca.solver.report import Report
from triqs_vca.solver.retarded_input import read_bosons
from triqs_vca.solver.strays import refuse_stray_inputs, stray_settings
from triqs_vca.solver.structure import parse_structure, sizes_of
from triqs_vca.two_particle import TwoParticle
from triqs_vca.two_particle.clusters import plan_clusters
from triqs_vca.two_particle.measuring import measure_quietly

_BYTES_PER_ELEMENT = 64
"""A complex number, and the three copies that filling a function makes."""


def _is_positive(value: Any) -> bool:
    """Tell whether the value is a real number, positive and finite."""
    return isinstance(value, Real) and 0 < float(value) < np.inf


def _count(name: str, value: Any, least: int) -> int:
    """Return the user's argument `name`, which must be an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}; got {value}.")
    return int(value)


def _options(parameters: Mapping[str, Any], source: str) -> Options:
    """Pick the `Options` out of the arguments of `solve`. `source` names the input that holds the bath.

    If the caller left `spectra` open, it is on for an input on the real axis, unless the caller chose a bath size,
    a reference or a broadening.
    """
    chosen = {option.name: parameters[option.name] for option in fields(Options)}
    if chosen["spectra"] is None:
        settings = (parameters["n_bath"], parameters["reference"], parameters["broadening"])
        chosen["spectra"] = source == "Delta_w" and settings == (None, "fit", 0)
    return Options(**chosen)


def _layout(function: Any) -> list[tuple[str, tuple[int, ...], str]]:
    """Return the name, shape and mesh of each block. A BlockGf can be copied into another with the same layout."""
    return [(name, g.data.shape, repr(g.mesh)) for name, g in function]


class VCASolver(Attributes):
    """An impurity solver with CT-HYB's interface.

    Fill `G0_iw`; or, with `delta_interface=True`, one of `Delta_iw`, `Delta_tau` and `Delta_w`.
    Each can also be assigned a BlockGf on a mesh of your own, or a pair (points, dict of arrays).
    For a retarded interaction, also fill `D0_iw` or `D0_tau`.

    All energies share one unit of your choice. A Green's function is a BlockGf unless it says otherwise, and the shape
    given is that of `data` in a block of size n.

    Args:
        beta: Sets the meshes, in 1/energy. The solution is at T = 0 unless `solve` gets `thermal=True`.
        gf_struct: The blocks, as a list of (name, size).
        n_iw: The number of positive Matsubara frequencies.
        n_tau: The number of imaginary times, from 0 to beta.
        n_l: The number of Legendre coefficients.
        delta_interface: Whether the input is a hybridization and `h_loc0`, not `G0_iw`.
        n_w: The number of real frequencies. With `spectra` the default grows up to tenfold to show the Kondo peak.
        w_min: The start of the real mesh. By default the window fits the spectrum, or is that of `Delta_w`.
        w_max: Its end.
        idelta: The distance from the real axis; by default two mesh steps, or next to nothing with `spectra`.
        superconducting: Allows singlet pairing in `h_int` and `h_loc0`, and adds the anomalous functions: the inputs
            `G0_an_iw` and `Delta_an_iw`, and the outputs `G_an_iw`, `Sigma_an_iw`, `G_an_w` and `Sigma_an_w`. Each is
            element 12 of the Nambu matrix on (d_up, d_down^dagger), in a block with a name such as "up_down".
        n_tau_bosonic: The number of imaginary times of `D0_tau`.

    Attributes:
        G0_iw: Input: the Weiss field, with the chemical potential. Shape (2 n_iw, n, n), in 1/energy.
        Delta_iw: Input with `delta_interface`: the hybridization. Shape (2 n_iw, n, n), in energy.
        Delta_w: Input with `delta_interface`: the retarded hybridization. Shape (n_w, n, n), in energy.
        G_iw: The Green's function on the Matsubara mesh. Shape (2 n_iw, n, n), in 1/energy.
        Sigma_iw: The self-energy, with its Hartree term and the one-body terms of `h_int`. Shape (2 n_iw, n, n), in
            energy.
        G0_an_iw: Input with `superconducting`: the anomalous Weiss field, in the shape and unit of `G0_iw`.
        Delta_an_iw: Input with `superconducting`: the anomalous hybridization, in the shape and unit of `Delta_iw`.
        G_an_iw: With `superconducting`, the transform of -<T d_up(tau) d_down>, in the shape and unit of `G_iw`.
        Sigma_an_iw: With `superconducting`, the anomalous self-energy, in the shape and unit of `Sigma_iw`.
        G_moments: By block, the coefficients of z^0, 1/z and 1/z^2. Shape (3, n, n); the last is an energy.
        Sigma_moments: By block, the coefficients of z^0 and 1/z. Shape (2, n, n), in energy and its square.
        Sigma_Hartree: By block, the first of those. Shape (n, n), in energy.
        orbital_occupations: By block, <c_dag_i c_j>. Shape (n, n).
        last_solve_parameters: The arguments of the last `solve` and the defaults of the others, as a dict.
        solution: The array-level `triqs_vca.impurity.Solution`, or None before the first solve.
        two_particle: After a solve that measured a G2, the array-level `triqs_vca.two_particle.TwoParticle`.
    """

    _hdf5_format_ = "VCASolver"

    def __init__(
        self,
        beta: float,
        gf_struct: Any,
        n_iw: int = 1025,
        n_tau: int = 10001,
        n_l: int = 30,
        delta_interface: bool = False,
        *,
        n_w: int = outputs.DefaultCount(2001),
        w_min: float | None = None,
        w_max: float | None = None,
        idelta: float | None = None,
        superconducting: bool = False,
        n_tau_bosonic: int = 10001,
    ) -> None:
        if not _is_positive(beta):
            raise ValueError(f"beta must be a positive, finite number; got {beta!r}.")
        self.beta = float(beta)
        self.delta_interface = bool(delta_interface)
        self.n_iw = _count("n_iw", n_iw, least=1)
        self.n_tau = _count("n_tau", n_tau, least=2)
        self.n_tau_bosonic = _count("n_tau_bosonic", n_tau_bosonic, least=2)
        self.n_l = _count("n_l", n_l, least=1)
        self._structure = parse_structure(gf_struct)
        self._sizes = sizes_of(self._structure)
        self.gf_struct = list(self._sizes.items())
        self._real_axis = outputs.RealMesh(
            _count("n_w", n_w, least=2), w_min, w_max, idelta, refined=isinstance(n_w, outputs.DefaultCount)
        )
        self._check_sizes()
        self._real_grid: Any = None  # The mesh of the Delta_w that was solved, or of the G_w that an archive held.

        self.G0_iw = zeros(self._mesh_iw(), self._sizes)
        self.Delta_iw = zeros(self._mesh_iw(), self._sizes)
        self.G_iw = zeros(self._mesh_iw(), self._sizes)
        self.Sigma_iw = zeros(self._mesh_iw(), self._sizes)

        if not isinstance(superconducting, bool | np.bool_):
            raise TypeError(f"superconducting must be True or False; got {superconducting!r}.")
        self.superconducting = bool(superconducting)
        if superconducting:
            for name in anomalous.ON_MATSUBARA_AXIS:
                setattr(self, name, zeros(self._mesh_iw(), anomalous.anomalous_sizes(self._sizes)))

        self.solution: Solution | None = None
        self._job: Job | None = None  # What the last solve was given, as arrays.
        self.Delta_w = zeros(self._mesh_w(), self._sizes)
        self.last_solve_parameters: dict[str, Any] | None = None
        self.G_moments: dict[str, Array] | None = None
        self.Sigma_moments: dict[str, Array] | None = None
        self.Sigma_Hartree: dict[str, Array] | None = None
        self.orbital_occupations: dict[str, Array] | None = None

    def solve(
        self,
        h_int: Any,
        h_loc0: Any = None,
        *,
        n_bath: int | None = None,
        reference: str = "fit",
        method: str = "omega",
        vary: Sequence[str] | None = None,
        shifts: Mapping[str, Any] | None = None,
        engine: str = "auto",
        effort: float = 1.0,
        spectra: bool | None = None,
        thermal: bool | Unnamed = UNNAMED,
        measure_O_tau: Any = None,
        measure_density_matrix: bool = False,
        broadening: float = 0.0,
        verbosity: int = 1,
        off_diag_threshold: float = 0.0,
        imag_threshold: float = 0.0,
        **cthyb_keywords: Any,
    ) -> int:
        """Solve the impurity problem and set the outputs. An error or Ctrl-C leaves them as they were.

        `n_bath`, `reference`, `method`, `vary`, `shifts`, `engine`, `effort` and `spectra` are those of
        `triqs_vca.impurity.Options`.

        Args:
            h_int: The interaction: a Hermitian Operator with one- and two-body terms.
            h_loc0: With `delta_interface`, the levels: an Operator, or an (n, n) matrix for each block.
            spectra: By default it is on if the input is `Delta_w` and no bath size or broadening is named.
            thermal: Solve at T = 1/beta instead of zero. Measuring a G2 turns it on.
            measure_O_tau: Two number-conserving Operators (A, B), for `O_tau`, `chi_w` and `solution.chi`.
            measure_density_matrix: Whether to provide `density_matrix` and `h_loc_diagonalization`.
            broadening: If positive, `G_w` and `Sigma_w` spread each pole of Sigma over this share of its energy.
            verbosity: Zero prints nothing.
            off_diag_threshold: Off-diagonal elements of the levels below this energy are dropped.
            imag_threshold: Imaginary parts of the levels below this energy are dropped.
            cthyb_keywords: `measure_G2_iw_ph`, `measure_G2_iw_pp`, `measure_G2_iw` and their `_nfft` twins fill the
                attributes of those names, with CT-HYB's keywords for sizes and blocks. `measure_G2_n_bath` fixes the
                bath sites of their cluster. Keywords that only steer sampling have no effect; others are refused.

        Returns:
            Zero, CT-HYB's status for a finished run.
        """
        # This statement must come first, while locals() holds nothing but the arguments.
        parameters = {name: value for name, value in locals().items() if name not in ("self", "cthyb_keywords")}

        # Nothing in this block changes the solver, so an error in it leaves the outputs as they were.
        with parallel.together(), tuned_libraries():
            # Check the arguments.
            check_keywords(cthyb_keywords)
            check_broadening(broadening)
            refuse_stray_inputs(vars(self))
            report = Report(_count("verbosity", verbosity, least=0))
            source = choose_input(self._inputs(), self.delta_interface, h_loc0)
            options = _options(parameters, source)
            request = G2Request.of(cthyb_keywords, self._sizes)
            if request:
                request.check_memory(self._sizes)
            thermal = is_thermal(thermal, request)
            parameters["thermal"] = thermal

            # Turn the Green's functions and Operators into arrays.
            pair = operator_pair(measure_O_tau, self._structure, self.superconducting)
            thresholds = Thresholds(off_diag_threshold, imag_threshold)
            problem, doubts = self._problem(source, h_int, h_loc0, thresholds, thermal)
            doubts += stray_settings(vars(self), parameters)
            job = agreed(Job(problem, options, self.solution, pair), request)

            # Solve. The clusters for G2 are planned first, so that a refusal costs no solve.
            clusters = plan_clusters(job.problem, request.n_bath, N_BATH) if request else []
            solution = solve_quietly(job.problem, job.options, job.previous, job.pair, report)
            solution = views.for_solver(solution, self._structure, doubts)
            check_particle_numbers(cthyb_keywords, solution)
            G = self._on_matsubara_axis(solution.G)
            Sigma = self._on_matsubara_axis(solution.Sigma)
            all_doubts = list(solution.doubts)

            two_particle = None
            G2 = {}
            if request:
                two_particle = measure_quietly(clusters, solution, report, N_BATH)
                for name in request.names:
                    G2[name] = g2_outputs.four_point(two_particle, request, self.beta, self._sizes, name)
                all_doubts += two_particle.doubts

            # If warnings are errors, this raises on every rank, before anything is replaced.
            warn(all_doubts)

        self._adopt(solution, parameters | cthyb_keywords)
        self._job = job._replace(previous=None)
        self._publish(G, Sigma, source)
        if self.superconducting:
            self.G_an_iw = self._anomalous_on_matsubara_axis(solution.G_an)
            self.Sigma_an_iw = self._anomalous_on_matsubara_axis(solution.Sigma_an)
        vars(self).update(G2, two_particle=two_particle)
        self._summarise(report, solution, two_particle)
        return 0

    def _check_sizes(self) -> None:
        """Refuse a mesh whose functions could not be held, before any time goes into them."""
        bytes_per_point = _BYTES_PER_ELEMENT * sum(self._sizes.values()) ** 2
        mesh_sizes = {"n_iw": 2 * self.n_iw, "n_tau": self.n_tau, "n_l": self.n_l, "n_w": self._real_axis.n_w}
        mesh_sizes["n_tau_bosonic"] = self.n_tau_bosonic
        for name, points in mesh_sizes.items():
            needed = points * bytes_per_point
            if needed > machine.memory():
                raise ValueError(
                    f"{name} is too large: one function would take about {needed // 10**9} GB, and "
                    f"{machine.memory() / 1e9:.3g} GB are available."
                )

    def _inputs(self) -> dict[str, Any]:
        """Return the functions that could hold the bath, by name; None for one that does not exist yet.

        Once `G0_iw` has been solved, `Delta_tau` is an output, and is left out.
        """
        inputs = {name: vars(self).get(name) for name in INPUTS}
        if not self.delta_interface and self.solution is not None:
            del inputs["Delta_tau"]
        return inputs

    def _problem(
        self, source: str, h_int: Any, h_loc0: Any, thresholds: Thresholds, thermal: bool
    ) -> tuple[Impurity, list[str]]:
        """Return the array-level problem whose bath is in the input named `source`, and any doubts about that input."""
        return build_problem(
            source=source,
            function=getattr(self, source),
            structure=self._structure,
            beta=self.beta,
            w=matsubara_frequencies(self.beta, self.n_iw),
            h_int=h_int,
            h_loc0=h_loc0,
            thresholds=thresholds,
            thermal=thermal,
            superconducting=self.superconducting,
            anomalous=anomalous.anomalous_input(vars(self), source),
            bosons=read_bosons(vars(self), self._sizes, self.beta),
        )

    def _adopt(self, solution: Solution, parameters: dict[str, Any]) -> None:
        """Keep a solution and the arguments of its `solve`, and set the outputs that need no mesh."""
        self.solution = solution
        self.last_solve_parameters = with_defaults(parameters)
        self.G_moments = views.green_moments(solution)
        self.Sigma_moments = self_energy_moments(solution)
        self.Sigma_Hartree = {name: moments[0] for name, moments in self.Sigma_moments.items()}
        self.orbital_occupations = views.occupation_matrices(solution)

    def _publish(self, G: Any, Sigma: Any, source: str) -> None:
        """Replace the Green's functions. As in CT-HYB, `G_iw` is filled in place and the others are new objects."""
        if self._can_fill_in_place(G):
            self.G_iw << G
        else:
            self.G_iw = G
        self.Sigma_iw = Sigma
        self._real_grid = self._real_mesh_of_input(source)

        # The other outputs are computed from the new solution when they are next read.
        for name in LAZY:
            vars(self).pop(name, None)
        if not self.delta_interface:
            vars(self).pop("Delta_tau", None)

    def _can_fill_in_place(self, G: Any) -> bool:
        """Tell whether `G_iw` can take the values of G. A script may have replaced it, or made it an input too."""
        if not isinstance(self.G_iw, BlockGf):
            return False
        if any(self.G_iw is vars(self).get(name) for name in INPUTS):
            return False
        return _layout(self.G_iw) == _layout(G)

    def _real_mesh_of_input(self, source: str) -> Any:
        """Return the mesh of `Delta_w` if that was solved and the constructor got no window; otherwise None."""
        has_window = self._real_axis.w_min is not None or self._real_axis.w_max is not None
        if source != "Delta_w" or has_window or not isinstance(self.Delta_w, BlockGf):
            return None
        return mesh_of(self.Delta_w)

    def _summarise(self, report: Report, solution: Solution, two_particle: TwoParticle | None) -> None:
        """Print the summary of a finished solve, unless the report is silent."""
        if report.shown:
            w = mesh_points(self._mesh_w())
            real_step = np.diff(w[:2]).item()
            report.summary(solution, self.beta, real_step)
        if two_particle:
            report.two_particle_summary(two_particle)

    def __reduce_to_dict__(self) -> dict[str, Any]:
        return storage.solver_record(self)

    @classmethod
    def __factory_from_dict__(cls, name: str, record: dict[str, Any]) -> "VCASolver":
        return storage.solver_from(cls, name, record)


register_class(VCASolver)
