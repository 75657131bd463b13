"""A chain for each channel of a subsystem, with all its symmetries."""

from collections.abc import Callable

from triqs_vca.bath.chain import Chain
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.model.symmetry import orbits
from triqs_vca.numerics.poles import Poles


def bath_levels(chain: Chain) -> int:
    """Return the number of bath spin-orbitals on all sites of a chain."""
    return sum(len(site) for site in chain.levels)


def symmetric_chains(system: Subsystem, make: Callable[[int], Chain]) -> list[Chain]:
    """Return a chain for each channel, such that the symmetries between channels hold exactly.

    `make(channel)` is called for one of each set of equivalent channels. The others get the image of its chain.
    """
    chains: dict[int, Chain] = {}
    for channel, source, symmetry in orbits(system.channels, system.symmetries):
        if source is None or symmetry is None:
            chains[channel] = make(channel)
        else:
            original = chains[source]
            image = symmetry.carry(original.poles(), system.channels[source])
            chains[channel] = Chain.of(image, len(original.levels))
    return [chains[channel] for channel in range(len(chains))]


def whole_bath(system: Subsystem, room: int) -> list[Chain] | None:
    """Return the physical bath itself, as chains, if it is discrete and has at most `room` levels."""
    if not all(isinstance(bath, Poles) for bath in system.baths):
        return None
    # One site more than there is room for shows whether a chain goes on.
    chains = symmetric_chains(system, lambda channel: Chain.of(system.baths[channel], room + 1))
    levels = sum(bath_levels(chain) for chain in chains)
    return chains if levels <= room else None
