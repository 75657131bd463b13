"""A chain for each channel of a subsystem, with all its symmetries."""

from collections.abc import Callable

from triqs_vca.bath.chain import Chain
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.model.symmetry import orbits
from triqs_vca.numerics.poles import Poles


def symmetric_chains(system: Subsystem, make: Callable[[int], Chain]) -> list[Chain]:
    """Return a chain for each channel: `make(channel)` for one of each equivalent set, and its image for the rest."""
    chains: dict[int, Chain] = {}
    for number, source, symmetry in orbits(system.channels, system.symmetries):
        if source is None or symmetry is None:
            chains[number] = make(number)
        else:
            image = symmetry.carry(chains[source].poles(), system.channels[source])
            chains[number] = Chain.of(image, len(chains[source].levels))
    return [chains[number] for number in range(len(chains))]


def whole_bath(system: Subsystem, room: int) -> list[Chain] | None:
    """Return the physical bath itself if it is discrete and has at most `room` levels."""
    if not all(isinstance(bath, Poles) for bath in system.baths):
        return None
    chains = symmetric_chains(system, lambda channel: Chain.of(system.baths[channel], room + 1))
    return chains if sum(len(level) for chain in chains for level in chain.levels) <= room else None
