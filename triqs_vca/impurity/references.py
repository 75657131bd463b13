"""Reference systems that are taken from the physical bath as it is."""

from collections.abc import Callable
from dataclasses import replace

from triqs_vca.bath.chain import Chain
from triqs_vca.impurity.model import Model
from triqs_vca.poles import Poles
from triqs_vca.symmetry import orbits
from triqs_vca.variational.parameters import Family


def family_of(model: Model, make: Callable[[int], Chain]) -> Family:
    """Make a chain for one of each set of equivalent channels, and copy it to the others."""
    chains: dict[int, Chain] = {}
    for number, source, symmetry in orbits(model.channels, model.symmetries):
        if source is None or symmetry is None:
            chains[number] = make(number)
        else:
            chains[number] = Chain.of(
                symmetry.carry(chains[source].poles(), model.channels[source]), len(chains[source].levels)
            )
    ordered = [chains[number] for number in range(len(chains))]
    return Family(model.levels, model.interaction, model.channels, ordered, model.spin_flip, model.symmetries)


def whole_bath(model: Model, room: int) -> Family | None:
    """Return the physical system itself if its bath is discrete and has at most `room` levels."""
    if not all(isinstance(bath, Poles) for bath in model.baths):
        return None
    family = family_of(model, lambda channel: Chain.of(model.baths[channel], room + 1))
    return family if sum(len(level) for chain in family.chains for level in chain.levels) <= room else None


def own_chain(model: Model, n_bath: int) -> Family:
    """Return the paper's reference: the first sites of the physical chain."""

    def make(channel: int) -> Chain:
        chain = Chain.of(model.baths[channel], n_bath)
        if chain.size == 1 and model.mirror(channel) is not None:
            return replace(chain, levels=tuple(0 * level for level in chain.levels))
        return chain

    return family_of(model, make)
