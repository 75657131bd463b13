"""The two kinds of bath that are taken from the physical one as it is, without a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from triqs_vca.bath.chain import Chain
from triqs_vca.method.baths.chains import symmetric_chains
from triqs_vca.method.plan import BathKind, ClusterBath, Plan, Report
from triqs_vca.method.reuse import WarmStart
from triqs_vca.model.subsystem import Subsystem


@dataclass
class WholeBath(BathKind):
    """A discrete bath that fits in the cluster, which is then the physical system.

    Attributes:
        n_bath: The most sites per orbital.
        chains: The physical bath of each channel.
    """

    n_bath: int
    chains: Sequence[Chain]

    def build(self, system: Subsystem, plan: Plan, before: WarmStart | None, report: Report) -> ClusterBath:
        """Return the physical bath."""
        return ClusterBath(self.chains)


@dataclass
class OwnChain(BathKind):
    """The paper's reference: the first `n_bath` sites of the physical bath's chain."""

    n_bath: int

    def _first_sites(self, system: Subsystem, channel: int) -> Chain:
        """Return the start of one channel's chain."""
        chain = Chain.of(system.baths[channel], self.n_bath)
        if chain.size == 1 and system.particle_hole(channel) is not None:
            # The sites of a particle-hole symmetric bath lie at zero, so their levels are only round-off.
            levels = tuple(0 * level for level in chain.levels)
            return replace(chain, levels=levels, star=None)
        return chain

    def build(self, system: Subsystem, plan: Plan, before: WarmStart | None, report: Report) -> ClusterBath:
        """Return the start of each channel's chain."""
        chains = symmetric_chains(system, lambda channel: self._first_sites(system, channel))
        return ClusterBath(chains)
