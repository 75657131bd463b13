"""What every engine takes and returns. The layers above know a cluster solver through this file alone."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from triqs_vca.bath.fit.complex_levels import ComplexBath
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.response import Response
from triqs_vca.model.fock import FockMatrix, one_body_density
from triqs_vca.model.polarons import PolaronState
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.linalg import Array, Samples
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy


class Change(Enum):
    """How far a reference system lies from the earlier one whose `Cluster.restart` is passed with it."""

    LARGE = "the restart is only a first guess"
    SMALL = "the ground state keeps its quantum numbers"
    INFINITESIMAL = "a finite difference: every discrete choice stays, so that the result moves smoothly"


@dataclass(frozen=True, kw_only=True)
class Request:
    """What is wanted of a solve.

    Attributes:
        temperature: Zero asks for the ground multiplet.
        pair: Two number-conserving impurity operators whose response is wanted, or None.
        draft: Only the self-energy on the imaginary axis is used, to choose the bath or for a derivative.
        effort: An engine that truncates keeps this multiple of its usual number of states.
        tolerance: The relative error of G that the bath causes anyway. Truncation need not do much better.
        real_axis_poles: How many excitations Sigma should resolve on the real axis, if the engine has a choice.
    """

    temperature: float = 0.0
    pair: tuple[Terms, Terms] | None = None
    draft: bool = False
    effort: float = 1.0
    tolerance: float = 0.0
    real_axis_poles: int = 0

    def as_draft(self) -> "Request":
        """Return the request for a quick solve that gives Sigma on the imaginary axis, and no response."""
        return replace(self, draft=True, pair=None, real_axis_poles=0)


class SigmaError(NamedTuple):
    """An engine's own estimate of how far its self-energy is from the cluster's exact one.

    Attributes:
        w: Imaginary frequencies, in ascending order.
        values: The absolute error of each mode's Sigma(iw), with a row for each frequency.
    """

    w: Array
    values: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Cluster:
    """A solved reference system. At zero temperature everything is averaged over the ground multiplet.

    Attributes:
        reference: The system that was solved.
        grand_potential: Its Omega, which at zero temperature is the ground-state energy.
        self_energy: Sigma on the impurity modes.
        rough_self_energy: If the states were chosen in stages, a Sigma that differs by about the error left.
        sigma_error: If the states were sampled, the error of Sigma from that and from truncation.
        measured_green: If states were dropped, the G that was measured beside Sigma, on the modes that interact.
        density_matrix: The impurity's many-body state, with the bath traced out; None for a draft.
        with_bosons: If the atom has bosons, its state before they were traced out too. It need not be symmetric.
        symmetric_density: The one-body density matrix, if sampling has cost `density_matrix` some symmetries.
        response: The susceptibility of the requested pair of operators, if any.
        degeneracy: The number of ground states.
        gap: The distance to the next state that the engine met, or infinity.
        quantum_numbers: Equal for two clusters whose ground states are of the same kind.
        converged: False if an iteration ran out of steps.
        restart: Whatever speeds up the same engine's next solve.
    """

    reference: Reference
    grand_potential: float
    self_energy: SelfEnergy
    rough_self_energy: SelfEnergy | None = None
    sigma_error: SigmaError | None = None
    measured_green: Poles | None = None
    density_matrix: FockMatrix | None
    with_bosons: PolaronState | None = None
    symmetric_density: Array | None = None
    response: Response | None = None
    degeneracy: int
    gap: float
    quantum_numbers: Hashable
    converged: bool = True
    restart: Any

    @property
    def has_free_moment(self) -> bool:
        """Whether nothing screens the ground state's spin or orbital moment, so that it is no Fermi liquid."""
        return self.degeneracy > 1

    @cached_property
    def density(self) -> Array:
        """The impurity's matrix <c+_b c_a>, with a as the row."""
        if self.symmetric_density is not None:
            return self.symmetric_density
        return one_body_density(self.density_matrix)


class Cost(NamedTuple):
    """What one solve takes, in logarithms, because the numbers may be astronomical.

    Attributes:
        log_bytes: ln(memory / byte).
        log_seconds: ln(time on one core / second).
    """

    log_bytes: float
    log_seconds: float


class Engine(Protocol):
    """A many-body solver for the reference system: exact diagonalisation, NRG or selected CI.

    Attributes:
        name: Its value of the option `engine`.
        truncates: Whether it drops states, so that its self-energy has an error of its own.
        faithful_drafts: Whether a draft's self-energy is as good as a full solve's, so that derivatives can be taken.
        widest_range: The largest range of ln(energy) that the bath's levels may span.
        smallest_gap: The smallest gap above the ground state that it resolves, in units of the energy scale.
    """

    name: str
    truncates: bool
    faithful_drafts: bool
    widest_range: float
    smallest_gap: float

    def cost(self, outline: Reference, bath_modes: Array, request: Request) -> Cost:
        """Estimate the cost of a solve, if `outline` had `bath_modes[a]` bath spin-orbitals for each impurity mode a.

        The cost is infinite if the engine cannot serve the request at all.
        """

    def solve(
        self, reference: Reference, request: Request, restart: Any = None, change: Change = Change.LARGE
    ) -> Cluster:
        """Solve a reference system.

        Args:
            reference: The atom and its discrete bath.
            request: What is wanted.
            restart: The `Cluster.restart` of an earlier solve by this engine. One that does not suit is ignored.
            change: How far the reference lies from that of the earlier solve.
        """


class RayCluster(NamedTuple):
    """A solved reference system with a complex bath. Its Sigma holds on rays above the real axis, but not on the axis.

    Attributes:
        static: Sigma(inf).
        self_energy: Sigma as a function of z.
        rough_self_energy: Sigma from a smaller calculation.
        ahead: The factor of the extrapolation to infinitely many states, Sigma + ahead (Sigma - rough Sigma).
        degeneracy: The number of ground states.
    """

    static: Array
    self_energy: Callable[[Array], Samples]
    rough_self_energy: Callable[[Array], Samples]
    ahead: float
    degeneracy: int


class ComplexBathEngine(Engine, Protocol):
    """An engine that can also take a bath whose levels lie off the real axis."""

    def solve_on_rays(
        self, reference: Reference, bath: ComplexBath, w_local: float, request: Request
    ) -> RayCluster | None:
        """Solve a cluster with a complex bath; return None if its ground state is a false one.

        Args:
            reference: The cluster with `bath.real`. It must be real, and must not list a particle-hole symmetry.
            bath: The bath of all impurity modes.
            w_local: The energy of a charge excitation.
            request: Its `effort` counts, and its `draft` says whether a quick search for the ground state will do.
        """
