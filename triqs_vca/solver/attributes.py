"""What a script reads from a solver, beyond G and Sigma on the Matsubara mesh."""

from functools import cached_property
from typing import Any

import numpy as np

from triqs_vca.bath.input.axes import matsubara_frequencies
from triqs_vca.compat import MeshImFreq, MeshImTime, MeshLegendre, MeshReFreq
from triqs_vca.impurity import Solution, views
from triqs_vca.impurity.solving import warn
from triqs_vca.model.nambu import spin_down
from triqs_vca.numerics.linalg import Array, largest
from triqs_vca.solver import anomalous, g2_outputs, outputs
from triqs_vca.solver.density_matrix import density_matrix_blocks
from triqs_vca.solver.gf_arrays import filled, mesh_points, scalar, zeros
from triqs_vca.solver.keywords import Parameters
from triqs_vca.solver.operator_arrays import labels_in_use, one_body_operator, pairing_operator
from triqs_vca.solver.retarded_input import pair_function
from triqs_vca.solver.sampling import WithoutSampling
from triqs_vca.solver.structure import Structure

LAZY = (
    "G_tau",
    "G_l",
    "G_w",
    "G_w_error",
    "Sigma_w",
    "Sigma_w_error",
    "_has_warned_of_poles",
    "O_tau",
    "chi_iw",
    "chi_w",
    "G_iw_raw",
    "Sigma_iw_raw",
    "_atom",
    *anomalous.ON_REAL_AXIS,
    *g2_outputs.LAZY,
)
"""The outputs that are computed when first read, and what else a new solve forgets."""

_ONLY_POLES = (
    "Sigma_w is made of the cluster's few poles, so its imaginary part is no scattering rate: near w = 0 it can be "
    "off by any factor, and follows idelta or broadening. Solve with spectra=True and no broadening for a continuous "
    "Sigma_w and its Sigma_w_error."
)
"""The warning for a script that reads `Sigma_w` without spectra."""


class Attributes(WithoutSampling, g2_outputs.TwoParticleAttributes):
    """The outputs of `VCASolver` that follow from its solution and its meshes, and are computed on demand."""

    beta: float
    n_iw: int
    n_tau: int
    n_tau_bosonic: int
    n_l: int
    delta_interface: bool
    solution: Solution | None
    last_solve_parameters: dict[str, Any] | None
    _structure: Structure
    _sizes: dict[str, int]
    _real_axis: outputs.RealMesh
    _real_grid: Any

    _has_warned_of_poles = False
    superconducting = False
    G0_an_iw: Any = anomalous.Absent()
    Delta_an_iw: Any = anomalous.Absent()
    G_an_iw: Any = anomalous.Absent()
    Sigma_an_iw: Any = anomalous.Absent()

    def _mesh_iw(self) -> Any:
        return MeshImFreq(beta=self.beta, statistic="Fermion", n_iw=self.n_iw)

    def _bosonic_mesh_iw(self) -> Any:
        return MeshImFreq(beta=self.beta, statistic="Boson", n_iw=self.n_iw)

    def _mesh_tau(self) -> Any:
        return MeshImTime(beta=self.beta, statistic="Fermion", n_tau=self.n_tau)

    def _mesh_w(self) -> Any:
        """Return the real mesh: the one taken over from `Delta_w` or an archive, or else one that fits the solution."""
        if self._real_grid is not None:
            return self._real_grid
        return MeshReFreq(window=self._real_axis.window(self.solution), n_w=self._real_axis.points(self.solution))

    def _on_matsubara_axis(self, function: Any) -> Any:
        """Return a BlockGf with the values of a normal function of z, such as `solution.G`, on the Matsubara mesh."""
        w = matsubara_frequencies(self.beta, self.n_iw)
        return filled(self._mesh_iw(), outputs.on_matsubara_mesh(function, w))

    def _anomalous_on_matsubara_axis(self, function: Any) -> Any:
        """Return a BlockGf with the values of an anomalous function of z on the Matsubara mesh.

        It is evaluated at every frequency, because F(-iw) need not be the adjoint of F(iw).
        """
        mesh = self._mesh_iw()
        return filled(mesh, function(1j * mesh_points(mesh)))

    def _in_time(self, name: str) -> Any:
        """Return "G" or "Delta" as a BlockGf in imaginary time. It is zero before the first solve."""
        mesh = self._mesh_tau()
        if self.solution is None:
            return zeros(mesh, self._sizes)
        return filled(mesh, views.in_imaginary_time(self.solution, name, self.beta, self.n_tau))

    def _on_real_axis(self, name: str) -> Any:
        """Return "G", "Sigma", "G_an" or "Sigma_an" as a BlockGf on the real mesh, or zero before the first solve."""
        mesh = self._mesh_w()
        is_anomalous = name.endswith("_an")
        if is_anomalous and not self.superconducting:
            raise AttributeError(anomalous.needs_flag(f"{name}_w"))
        if self.solution is None or self.last_solve_parameters is None:
            sizes = anomalous.anomalous_sizes(self._sizes) if is_anomalous else self._sizes
            return zeros(mesh, sizes)

        broadening = self.last_solve_parameters["broadening"]
        smooth = bool(broadening) or views.is_smooth(self.solution)
        z = self._real_axis.frequencies(mesh_points(mesh), smooth)
        if name in ("G", "G_an") and self._real_axis.is_on_the_axis(smooth):
            # Plain samples would lose the weight of a peak that is narrower than a step.
            return filled(mesh, views.green_on_mesh(self.solution, z, broadening, is_anomalous))
        function = getattr(self.solution, name)
        return filled(mesh, function(z, broadening=broadening))

    def _error_on_real_axis(self, solution: Solution, error: Any) -> Any:
        """Return a BlockGf with one of a solution's error bands, a function of z, on the real mesh."""
        mesh = self._mesh_w()
        z = self._real_axis.frequencies(mesh_points(mesh), views.is_smooth(solution))
        return filled(mesh, error(z))

    def _requested(self, keyword: str) -> Any:
        """Return an argument of the last `solve`, or None before the first."""
        if self.solution is None or not self.last_solve_parameters:
            return None
        return self.last_solve_parameters.get(keyword)

    @cached_property
    def G_tau(self) -> Any:
        """The Fourier transform of G on the Matsubara mesh. Shape (n_tau, n, n), without a unit.

        Like `G_l` and the functions on the real axis, it is computed when first read.
        """
        return self._in_time("G")

    @cached_property
    def G_l(self) -> Any:
        """The Legendre coefficients of `G_tau`. Shape (n_l, n, n), in 1/energy."""
        mesh = MeshLegendre(beta=self.beta, statistic="Fermion", max_n=self.n_l)
        if self.solution is None:
            return zeros(mesh, self._sizes)
        return filled(mesh, views.legendre_coefficients(self.solution, self.beta, self.n_l))

    @cached_property
    def Delta_tau(self) -> Any:
        """The hybridization: an input with `delta_interface`, otherwise an output. Shape (n_tau, n, n), in energy^2."""
        if self.delta_interface:
            return zeros(self._mesh_tau(), self._sizes)
        return self._in_time("Delta")

    @cached_property
    def D0_iw(self) -> Any:
        """Input: a retarded interaction, which adds (1/2) sum_ab n_a D0_ab n_b to the action, with the terms a = b.

        It is a Block2Gf on the bosonic mesh, and zero at first. The block [A, B] has the shape (2 n_iw - 1, n_A, n_B),
        in energy. `h_int` then holds the bare interaction. A boson w b+b + g N (b + b+) is D0 = -2 g^2 w / (v^2 + w^2)
        in every element.
        """
        return pair_function(self._bosonic_mesh_iw(), self._sizes)

    @cached_property
    def D0_tau(self) -> Any:
        """Input: the Fourier transform of `D0_iw`, to be filled in its place. Shape (n_tau_bosonic, n_A, n_B)."""
        mesh = MeshImTime(beta=self.beta, statistic="Boson", n_tau=self.n_tau_bosonic)
        return pair_function(mesh, self._sizes)

    @cached_property
    def G_w(self) -> Any:
        """The retarded Green's function, from `Sigma_w` and the exact or continued hybridization.

        Shape (n_w, n, n), in 1/energy. The spectrum is -Im G_w / pi.

        On the axis itself, a point next to a peak that is narrower than a step holds the mean over that step, so the
        spectrum keeps its weight. With a positive `idelta` every point is G(w + i idelta).
        """
        return self._on_real_axis("G")

    @cached_property
    def G_w_error(self) -> Any:
        """With `spectra`, the estimated absolute error of each element of `G_w`, as its real part; otherwise None.

        Shape (n_w, n, n), in 1/energy. The spectrum's band is -Im G_w / pi +- Re G_w_error / pi.
        """
        if self.solution is None or views.largest_spectral_error(self.solution) is None:
            return None
        return self._error_on_real_axis(self.solution, self.solution.G_error)

    def _quiet_Sigma_w(self) -> Any:
        """Return `Sigma_w` without any warning. It is computed once, unless a script or an archive has set it."""
        if "Sigma_w" not in vars(self):
            vars(self)["Sigma_w"] = self._on_real_axis("Sigma")
        return vars(self)["Sigma_w"]

    @property
    def Sigma_w(self) -> Any:
        """The retarded self-energy. Shape (n_w, n, n), in energy.

        With `spectra` it is continuous, and -Im Sigma_w is the scattering rate. Otherwise it is the cluster's poles at
        w + i idelta, and reading it gives a warning, unless the bath is discrete and the poles are physical.
        """
        broadening = self._requested("broadening")
        if self.solution and not self._has_warned_of_poles and views.has_false_poles(self.solution, broadening):
            warn([_ONLY_POLES])
            self._has_warned_of_poles = True
        return self._quiet_Sigma_w()

    @Sigma_w.setter
    def Sigma_w(self, function: Any) -> None:
        vars(self)["Sigma_w"] = function

    @cached_property
    def Sigma_w_error(self) -> Any:
        """With `spectra`, the estimated absolute error of each element of `Sigma_w`, as its real part; otherwise None.

        Shape (n_w, n, n), in energy. Next to w = 0 it is mostly the error of Re Sigma; `solution.rate_error(w)` has
        the far smaller one of Im Sigma.
        """
        if self.solution is None or not views.has_sigma_error(self.solution):
            return None
        return self._error_on_real_axis(self.solution, self.solution.Sigma_error)

    @cached_property
    def G_an_w(self) -> Any:
        """With `superconducting`, the retarded anomalous Green's function. Shape (n_w, n, n), in 1/energy."""
        return self._on_real_axis("G_an")

    @cached_property
    def Sigma_an_w(self) -> Any:
        """With `superconducting`, the retarded anomalous self-energy. Shape (n_w, n, n), in energy."""
        return self._on_real_axis("Sigma_an")

    @cached_property
    def G_iw_raw(self) -> Any:
        """`G_iw` as it was solved, whatever a script has since done to it. No tail is ever fitted."""
        if self.solution is None:
            return None
        return self._on_matsubara_axis(self.solution.G)

    @cached_property
    def Sigma_iw_raw(self) -> Any:
        """`Sigma_iw` as it was solved, whatever a script has since done to it."""
        if self.solution is None:
            return None
        return self._on_matsubara_axis(self.solution.Sigma)

    @property
    def asymmetry_G_tau(self) -> Any:
        """Zero on the mesh of `G_tau`, which is Hermitian by construction."""
        return zeros(self._mesh_tau(), self._sizes)

    @property
    def Delta_infty(self) -> Any:
        """The limit of iw - 1/G0, as a list of (n, n) energies: each block's levels, with the chemical potential."""
        if self.solution is None:
            return None
        return [levels.copy() for levels in self.solution.levels.values()]

    @property
    def last_constr_parameters(self) -> dict[str, Any]:
        """The arguments that the constructor shares with CT-HYB's, and `superconducting` if it is set."""
        names = ("beta", "gf_struct", "n_iw", "n_tau", "n_l", "delta_interface")
        parameters = Parameters({name: getattr(self, name) for name in names})
        if self.superconducting:
            parameters["superconducting"] = True
        return parameters

    # Scripts also read the two sets of parameters without the prefix "last_".
    constr_parameters = last_constr_parameters

    @property
    def solve_parameters(self) -> dict[str, Any] | None:
        return self.last_solve_parameters

    @cached_property
    def O_tau(self) -> Any:
        """<A(tau) B> for `measure_O_tau=(A, B)`; otherwise None. A bosonic Gf of shape (n_tau,), in the unit of A B."""
        pair = self._requested("measure_O_tau")
        if self.solution is None or not pair:
            return None
        mesh = MeshImTime(beta=self.beta, statistic="Boson", n_tau=self.n_tau)
        return scalar(mesh, views.correlation_in_time(self.solution, pair, self.beta, self.n_tau))

    @cached_property
    def chi_iw(self) -> Any:
        """The connected susceptibility for `measure_O_tau=(A, B)` on the mesh of `D0_iw`; otherwise None.

        A Gf of shape (2 n_iw - 1,), in the unit of A B over an energy. With A = B = N it closes an extended DMFT loop.
        """
        if self.solution is None or not self._requested("measure_O_tau"):
            return None
        mesh = self._bosonic_mesh_iw()
        return scalar(mesh, self.solution.chi(1j * mesh_points(mesh)))

    @cached_property
    def chi_w(self) -> Any:
        """The retarded, connected susceptibility for `measure_O_tau=(A, B)`; otherwise None.

        A Gf of shape (n_w,), in the unit of A B over an energy.
        """
        if self.solution is None or not self._requested("measure_O_tau"):
            return None
        mesh = self._mesh_w()
        z = self._real_axis.frequencies(mesh_points(mesh), views.is_smooth(self.solution, "chi"))
        return scalar(mesh, self.solution.chi(z))

    @property
    def h_loc0(self) -> Any:
        """The impurity's levels as an Operator, or None before the first solve."""
        if self.solution is None:
            return None
        structure = labels_in_use(self._requested("h_int"), self._structure)
        levels = self.solution.levels
        normal_part = one_body_operator(levels, structure)
        if not self.superconducting:
            return normal_part
        scale = max(largest(block) for block in levels.values())
        return normal_part + pairing_operator(views.pair_potentials(self.solution), structure, scale)

    @property
    def h_loc(self) -> Any:
        """The local Hamiltonian, `h_loc0` plus `h_int`."""
        if self.solution is None:
            return None
        return self.h_loc0 + self._requested("h_int")

    @cached_property
    def _atom(self) -> tuple[Any, Any]:
        """The pair (`density_matrix`, `h_loc_diagonalization`), which one diagonalisation of `h_loc` gives."""
        if self.solution is None or not self._requested("measure_density_matrix"):
            return None, None
        structure = labels_in_use(self._requested("h_int"), self._structure)
        modes = [(name, label) for name, labels in structure.items() for label in labels]
        charges = np.ones(len(modes), int)
        if self.superconducting:
            charges[spin_down(self._sizes)] = -1  # Singlet pairing conserves only N_up - N_down.
        return density_matrix_blocks(self.solution, self.h_loc, modes, charges)

    @property
    def density_matrix(self) -> list[Array] | None:
        """With `measure_density_matrix`, the many-body density matrix by subspace of `h_loc_diagonalization`.

        Without TRIQS it has a block for each particle number, in the basis of `solution.density_matrix`.
        With `superconducting` that number is N_up - N_down.
        """
        return self._atom[0]

    @property
    def h_loc_diagonalization(self) -> Any:
        """With `measure_density_matrix` and TRIQS, its `AtomDiag` of `h_loc`, for `trace_rho_op`."""
        return self._atom[1]
