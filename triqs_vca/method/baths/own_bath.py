"""The two kinds of bath that are taken from the physical one as it is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from triqs_vca.bath.chain import Chain
from triqs_vca.method.baths.chains import symmetric_chains
from triqs_vca.method.plan import BathKind, ClusterBath, Plan, Report
from triqs_vca.method.reuse import WarmStart
from triqs_vca.model.subsystem import Subsystem


@dataclass
class WholeBath(BathKind):
    """A discrete bath that fits in the cluster, which is then the physical system."""

    n_bath: int
    chains: Sequence[Chain]

    def build(self, system: Subsystem, plan: Plan, before: WarmStart | None, report: Report) -> ClusterBath:
        return ClusterBath(self.chains)


@dataclass
class OwnChain(BathKind):
    """The paper's reference: the first sites of the physical bath's chain."""

    n_bath: int

    def build(self, system: Subsystem, plan: Plan, before: WarmStart | None, report: Report) -> ClusterBath:
        def make(channel: int) -> Chain:
            chain = Chain.of(system.baths[channel], self.n_bath)
            if (
                chain.size == 1 and system.particle_hole(channel) is not None
            ):  # Remove the round-off of a symmetric bath.
                return replace(chain, levels=tuple(0 * level for level in chain.levels), star=None)
            return chain

        return ClusterBath(symmetric_chains(system, make))
