"""How one subsystem is to be solved, and the interface of the kinds of bath. `choice.py` makes the plan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

from triqs_vca.bath.chain import Chain
from triqs_vca.engines import Cost, Engine, Request
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.reuse import WarmStart
from triqs_vca.method.space import Scheme
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.self_energy import SelfEnergy

Report = Callable[[str], None]
"""Takes a line of progress."""


class ClusterBath(NamedTuple):
    """The cluster's bath before any shift, and what was learnt while choosing it.

    Attributes:
        chains: One for each channel.
        fit: The fit to Delta(iw) that they came from, if any.
        drafts: How many rough clusters were solved to find the fit's range.
        self_energy: That of the last of those.
        restart: The engine's, from the last of those.
    """

    chains: Sequence[Chain]
    fit: FittedBath | None = None
    drafts: int = 0
    self_energy: SelfEnergy | None = None
    restart: Any = None


class BathKind:
    """A way to give the cluster its bath.

    Attributes:
        n_bath: The most sites per orbital, or None for as many as the problem needs.
    """

    n_bath: int | None

    def build(self, system: Subsystem, plan: "Plan", before: WarmStart | None, report: Report) -> ClusterBath:
        """Return the bath. A solve `before` of a problem of the same form may serve as a first guess."""
        raise NotImplementedError

    def resume(self, system: Subsystem, plan: "Plan", before: WarmStart) -> tuple[Embedding, WarmStart] | None:
        """Solve a problem that `before` is near to, with its discrete choices in mind; or return None."""
        return None


class RealAxis(Enum):
    """How `spectra=True` gets from poles to a continuous Sigma."""

    UNASKED = "it was not asked for"
    DISCRETE = "the bath is discrete, and so is the spectrum"
    SPREAD = "the poles of the one cluster are broadened"
    RAYS = "a causal Sigma is fitted to that of a complex bath, or of real baths that are fitted together"
    INTERLEAVED = "the poles of several logarithmic grids are joined"


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """How a subsystem is to be solved.

    Attributes:
        engine: The cluster solver.
        bath: The kind of the cluster's bath.
        scheme: How the grand potential is made stationary.
        real_axis: The route to smooth spectra.
        complex_sites: The poles per orbital of a complex bath for that route, or zero if none can serve.
        reason: Why these were chosen, in a few words.
        request: What the engine is to deliver.
        cost: That of one solve of the cluster.
        seconds: The estimated time of everything, on one core.
        form: Everything discrete about the problem and the options. Only a solve of equal form is a warm start.
        longer: A slower plan with more sites, which replaces this one if its few sites fit poorly.
    """

    engine: Engine
    bath: BathKind
    scheme: Scheme
    real_axis: RealAxis
    complex_sites: int
    reason: str
    request: Request
    cost: Cost
    seconds: float
    form: tuple[Any, ...]
    longer: "Plan | None" = None

    def recalled(self, last: WarmStart | None) -> WarmStart | None:
        """Return what the last solve has left, if it can serve this one."""
        return last if last and (last.engine, last.form) == (self.engine.name, self.form) else None
