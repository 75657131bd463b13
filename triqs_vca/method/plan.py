"""How one subsystem is to be solved, and the interface of the kinds of bath. `impurity/choice.py` makes the plan."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from triqs_vca.bath.chain import Chain
from triqs_vca.engines import Cost, Engine, Request
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.reuse import Reuse, WarmStart
from triqs_vca.method.space import Scheme
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.self_energy import SelfEnergy

Report = Callable[[str], None]
"""Takes a line of progress."""


class ClusterBath(NamedTuple):
    """The cluster's bath before any shift, and what was learnt while choosing it.

    Attributes:
        chains: The bath of each channel, as a chain.
        fit: The fit to Delta(iw) that the chains came from, if any.
        drafts: How many drafts, which are quick and rough solves of the cluster, it took to find the fit's range.
        self_energy: The self-energy of the last draft.
        restart: What the engine kept from the last draft to speed up its next solve.
    """

    chains: Sequence[Chain]
    fit: FittedBath | None = None
    drafts: int = 0
    self_energy: SelfEnergy | None = None
    restart: Any = None


class BathKind:
    """A way to give the cluster its discrete bath. The folder `baths` has the five kinds.

    Attributes:
        n_bath: The most sites per orbital, or None for as many as the problem needs.
    """

    n_bath: int | None

    def build(self, system: Subsystem, plan: "Plan", before: WarmStart | None, report: Report) -> ClusterBath:
        """Return the cluster's bath. The solve `before`, of a problem of the same form, may serve as a first guess."""
        raise NotImplementedError

    def rebuilt(self, embedding: Embedding, plan: "Plan", bath: ClusterBath, report: Report) -> ClusterBath | None:
        """Return a better bath, if the solved cluster refutes a guess that went into its own; and otherwise None."""
        return None

    def resume(self, system: Subsystem, plan: "Plan", before: WarmStart) -> tuple[Embedding, WarmStart] | None:
        """Solve a problem that has hardly changed since the solve `before`, with the discrete choices of that in mind.

        Returns:
            The embedded cluster and the warm start for the next solve; or None, if the bath has to be built and its
            parameters searched for as usual.
        """
        return None


class Route(Protocol):
    """A way from the cluster's poles to a continuous Sigma, for `spectra=True`.

    Attributes:
        solves: Its cost, in solves of the cluster.
        is_broadened: Whether all that it has are the poles of one short cluster.
    """

    solves: ClassVar[float]
    is_broadened: ClassVar[bool]

    def spectra(self, embedding: Embedding, plan: "Plan", bath: FittedBath | None, reuse: Reuse, report: Report) -> Any:
        """Return the `Spectra` of a solved subsystem."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """How a subsystem is to be solved.

    Attributes:
        engine: The cluster solver.
        bath: The kind of the cluster's bath.
        scheme: How the grand potential is made stationary.
        route: The way to smooth spectra on the real axis, if they are wanted.
        reason: Why these were chosen, in a few words.
        request: What the engine is to deliver.
        cost: The memory and time of one solve of the cluster.
        seconds: The estimated time of everything, on one core.
        key: Everything that was asked, and all that is discrete about the problem. `Reuse` needs an equal one.
        can_grow: Whether some engine holds a bath with two more sites per orbital.
        longer: A slower plan with more sites, which replaces this one if its few sites fit poorly.
        colder: The plan for the ground state, which replaces this one if a Fermi liquid is far below its own scale.
    """

    engine: Engine
    bath: BathKind
    scheme: Scheme
    route: Route | None
    reason: str
    request: Request
    cost: Cost
    seconds: float
    key: Hashable
    can_grow: bool
    longer: "Plan | None" = None
    colder: "Plan | None" = None
