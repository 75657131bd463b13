"""The reference system as a function of its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.engines import Reference
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.model.symmetry import Symmetry
from triqs_vca.numerics.linalg import Array, chop, connected_groups, largest
from triqs_vca.numerics.poles import Poles

HOPPINGS = ("V", "t")
LEVELS = ("eps_f", "eps_s")

Shifts = Mapping[str, Array]
"""x' - x by name, with one entry for each channel."""

_EXACT = 1e-10
"""A symmetry of the reference holds to round-off, relative to the energy scale."""

_BELOW_THE_BATH = 1e-3
"""However imprecise the input, a gap above this share of the lowest bath level is the bath's own, as a singlet's is."""


def shifted_chains(chains: Sequence[Chain], shifts: Shifts) -> list[Chain]:
    """Return each channel's chain with its shifts of V, t and eps_s."""
    names = [name for name in ("V", "t", "eps_s") if name in shifts]
    return [chain.shifted(**{name: shifts[name][k] for name in names}) for k, chain in enumerate(chains)]


def reference_at(system: Subsystem, chains: Sequence[Chain], shifts: Shifts) -> Reference:
    """Return the impurity on the given chains at x' = x + shifts, with the symmetries that it keeps."""
    unit, levels = np.eye(system.size), system.levels
    if "eps_f" in shifts:
        levels = levels + np.diag(shifts["eps_f"][system.channel_of])
    if "B_x" in shifts:
        levels = levels + shifts["B_x"][0] * system.spin_flip
    placed = zip(shifted_chains(chains, shifts), system.channels)
    bath = Poles.joined([chain.poles().transformed(unit[:, modes]) for chain, modes in placed])
    scale = max(largest(levels), largest(bath.amplitudes), largest(system.atom.strengths)) or 1.0
    probe = levels + system.atom.half_filled_hartree + bath(1j * scale * np.array([1e-3, 0.03, 1]))
    kept = tuple(s for s in system.symmetries if s.keeps(probe, _EXACT * max(scale, largest(probe))))
    spacing = np.abs(bath.energies[bath.energies != 0]).min(initial=np.inf)
    precision = min(system.atom.precision, _BELOW_THE_BATH * spacing)
    return Reference(replace(system.atom, levels=chop(levels, 0.0), symmetries=kept, precision=precision), bath)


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


def _patterns(system: Subsystem, symmetries: Sequence[Symmetry], tied: Array, odd: bool) -> list[Array]:
    """Return the sign patterns over channels that break no symmetry and treat tied channels alike.

    Node k stands for +1 in channel k, and node k + count for -1. An `odd` quantity changes sign
    under particle-hole exchange; if that links the two signs of a channel, its shift must vanish.
    """
    count = len(system.channels)
    linked = np.kron(np.eye(2), tied).astype(bool)
    for symmetry in symmetries:
        images = system.channel_of[symmetry.image[[modes[0] for modes in system.channels]]]
        flip = count * (odd and symmetry.particle_hole)
        linked[np.arange(2 * count), (np.r_[images, images + count] + flip) % (2 * count)] = True
    patterns = [
        np.subtract(*np.isin(np.arange(2 * count), group).reshape(2, -1) * 1.0) for group in connected_groups(linked)
    ]
    return [pattern for pattern in patterns if pattern.any() and pattern[pattern != 0][0] > 0]


def choose_parameters(
    system: Subsystem, chains: Sequence[Chain], names: Sequence[str], start: Shifts, tied: Array | None
) -> list[Parameter]:
    """Return the independent directions for the varied names.

    Args:
        system: The physical system.
        chains: The cluster's bath before any shift.
        names: What is varied.
        start: The shifts at x = 0.
        tied: None for the paper's choice, one shift of each name for all channels. Otherwise true for
            the pairs of channels that share their level shifts; hoppings are then scaled by one factor.
    """
    reference, chains = reference_at(system, chains, start), shifted_chains(chains, start)
    V, t = np.array([chain.V for chain in chains]), np.array([chain.t for chain in chains])
    units = {"V": V, "t": t, "eps_f": np.where(V > 0, V, V.max()), "eps_s": np.where(t > 0, np.minimum(V, t), V)}
    parameters = []
    for name in names:
        if name == "B_x":
            parameters += [Parameter(name, np.ones(len(V)), V.max())] if V.any() and system.spin_flip.any() else []
            continue
        shared = np.ones((len(V), len(V))) if tied is None or name in HOPPINGS else tied
        for pattern in _patterns(system, reference.symmetries, shared, odd=name in LEVELS):
            if (present := (pattern != 0) & (units[name] > 0)).any():
                unit = units[name][present].min() if name in HOPPINGS else units[name][present].mean()
                factor = units[name] / unit if tied is not None and name in HOPPINGS else present
                parameters.append(Parameter(name, pattern * factor, unit))
    return parameters
