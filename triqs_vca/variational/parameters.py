"""The reference system as a function of its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.cluster import Reference
from triqs_vca.linalg import Array, chop, connected_groups, largest
from triqs_vca.poles import Poles
from triqs_vca.symmetry import Symmetry, half_filled_hartree

NAMES = ("V", "t", "eps_f", "eps_s", "B_x")
HOPPINGS = ("V", "t")
LEVELS = ("eps_f", "eps_s")

Shifts = Mapping[str, Array]
"""x' - x by name, with one entry for each channel."""

_EXACT = 1e-10
"""A symmetry of the reference holds to round-off, relative to the energy scale."""


@dataclass(frozen=True, eq=False)
class Family:
    """The reference systems that shifting the parameters of one of them gives.

    Attributes:
        levels: The impurity's one-body matrix before any shift.
        interaction: The antisymmetric two-body tensor.
        channels: The impurity modes that share each chain.
        chains: The baths before any shift.
        spin_flip: The operator that B_x multiplies.
        symmetries: Those of the physical problem.
    """

    levels: Array
    interaction: Array
    channels: Sequence[Array]
    chains: Sequence[Chain]
    spin_flip: Array
    symmetries: Sequence[Symmetry]

    @cached_property
    def channel_of(self) -> Array:
        """The channel of each impurity mode."""
        owners = np.concatenate([np.full(len(modes), number) for number, modes in enumerate(self.channels)])
        return owners[np.argsort(np.concatenate(self.channels))]

    def shifted_chains(self, shifts: Shifts) -> list[Chain]:
        names = [name for name in ("V", "t", "eps_s") if name in shifts]
        return [chain.shifted(**{name: shifts[name][k] for name in names}) for k, chain in enumerate(self.chains)]

    def reference(self, shifts: Shifts) -> Reference:
        """Return the reference system at x' = x + shifts, with the symmetries that it keeps."""
        unit = np.eye(len(self.levels))
        levels = self.levels
        if "eps_f" in shifts:
            levels = levels + np.diag(shifts["eps_f"][self.channel_of])
        if "B_x" in shifts:
            levels = levels + shifts["B_x"][0] * self.spin_flip
        chains = zip(self.shifted_chains(shifts), self.channels)
        bath = Poles.joined([chain.poles().transformed(unit[:, modes]) for chain, modes in chains])
        scale = max(largest(levels), largest(bath.amplitudes), largest(self.interaction)) or 1.0
        z = 1j * scale * np.array([1e-3, 0.03, 1])
        probe = levels + half_filled_hartree(self.interaction) + bath(z)
        kept = tuple(s for s in self.symmetries if s.keeps(probe, _EXACT * max(scale, largest(probe))))
        return Reference(chop(levels, 0.0), bath, self.interaction, kept)


@dataclass(frozen=True, eq=False)
class Parameter:
    """One symmetry-adapted direction in the space of shifts.

    Attributes:
        name: The kind of shift.
        pattern: Its relative size in each channel.
        unit: The energy that x = 1 stands for. A hopping grows as exp(x), so it stays positive.
    """

    name: str
    pattern: Array
    unit: float

    def shift(self, x: float) -> Array:
        return self.pattern * self.unit * (np.expm1(x) if self.name in HOPPINGS else x)


def moved(start: Shifts, parameters: Sequence[Parameter], x: Array) -> Shifts:
    """Return the shifts at the coordinates x."""
    shifts = dict(start)
    for parameter, value in zip(parameters, x):
        shifts[parameter.name] = shifts.get(parameter.name, 0.0) + parameter.shift(value)
    return shifts


def _patterns(family: Family, symmetries: Sequence[Symmetry], tied: Array, odd: bool) -> list[Array]:
    """Return the sign patterns over channels that break no symmetry and treat tied channels alike.

    Node k stands for +1 in channel k, and node k + count for -1. An `odd` quantity changes sign
    under particle-hole exchange; if that links the two signs of a channel, its shift must vanish.
    """
    count = len(family.channels)
    linked = np.kron(np.eye(2), tied).astype(bool)
    for symmetry in symmetries:
        images = family.channel_of[symmetry.image[[modes[0] for modes in family.channels]]]
        flip = count * (odd and symmetry.mirror)
        linked[np.arange(2 * count), (np.r_[images, images + count] + flip) % (2 * count)] = True
    patterns = [
        np.subtract(*np.isin(np.arange(2 * count), group).reshape(2, -1) * 1.0) for group in connected_groups(linked)
    ]
    return [pattern for pattern in patterns if pattern.any() and pattern[pattern != 0][0] > 0]


def choose_parameters(family: Family, names: Sequence[str], start: Shifts, tied: Array | None) -> list[Parameter]:
    """Return the independent directions for the varied names.

    Args:
        family: The reference systems.
        names: What is varied.
        start: The shifts at x = 0.
        tied: None for the paper's choice, one shift of each name for all channels. Otherwise true for
            the pairs of channels that share their level shifts; hoppings are then scaled by one factor.
    """
    reference, chains = family.reference(start), family.shifted_chains(start)
    V, t = np.array([chain.V for chain in chains]), np.array([chain.t for chain in chains])
    units = {"V": V, "t": t, "eps_f": np.where(V > 0, V, V.max()), "eps_s": np.where(t > 0, np.minimum(V, t), V)}
    parameters = []
    for name in names:
        if name == "B_x":
            parameters += [Parameter(name, np.ones(len(V)), V.max())] if V.any() and family.spin_flip.any() else []
            continue
        shared = np.ones((len(V), len(V))) if tied is None or name in HOPPINGS else tied
        for pattern in _patterns(family, reference.symmetries, shared, odd=name in LEVELS):
            if (present := (pattern != 0) & (units[name] > 0)).any():
                unit = units[name][present].min() if name in HOPPINGS else units[name][present].mean()
                factor = units[name] / unit if tied is not None and name in HOPPINGS else present
                parameters.append(Parameter(name, pattern * factor, unit))
    return parameters
