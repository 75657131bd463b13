"""The reference system as a function of its parameters.

The cluster's one-body parameters x' are shifted from their starting values x. With its bath written as a chain:

- `V` is added to the hopping from the impurity to the first site, and `t` to all other hoppings;
- `eps_f` is added to the impurity's levels, and `eps_s` to those of the sites;
- `B_x` multiplies a spin flip on the impurity.

The search does not move these shifts directly, but dimensionless coordinates, each of which belongs to a `Parameter`.
"""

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
"""The shifts that are varied on a logarithmic scale, so that a hopping stays positive."""

LEVELS = ("eps_f", "eps_s")
"""The shifts that change sign under particle-hole exchange."""

Shifts = Mapping[str, Array]
"""x' - x by name, with one entry for each channel."""

_EXACT = 1e-10
"""A symmetry of the reference holds to round-off, relative to the energy scale."""

_PROBED_FREQUENCIES = (1e-3, 0.03, 1)
"""A symmetry is tested at these multiples of the energy scale, so that it sees low bath levels as well as high ones."""

_BELOW_THE_BATH = 1e-3
"""However imprecise the input, a gap above this share of the lowest bath level is the bath's own, as a singlet's is."""


def shifted_chains(chains: Sequence[Chain], shifts: Shifts) -> list[Chain]:
    """Return each channel's chain with its shifts of V, t and eps_s."""
    names = [name for name in ("V", "t", "eps_s") if name in shifts]
    shifted = []
    for channel, chain in enumerate(chains):
        amounts = {name: shifts[name][channel] for name in names}
        shifted.append(chain.shifted(**amounts))
    return shifted


def _shifted_levels(system: Subsystem, shifts: Shifts) -> Array:
    """Return the cluster's impurity levels h' = h + eps_f + B_x (spin flip)."""
    levels = system.levels
    if "eps_f" in shifts:
        levels = levels + np.diag(shifts["eps_f"][system.channel_of])
    if "B_x" in shifts:
        levels = levels + shifts["B_x"][0] * system.spin_flip
    return levels


def _joined_bath(system: Subsystem, chains: Sequence[Chain]) -> Poles:
    """Return the cluster's hybridization Delta' on all modes, from the chain of each channel."""
    unit = np.eye(system.size)
    baths = [chain.poles().transformed(unit[:, modes]) for chain, modes in zip(chains, system.channels)]
    return Poles.joined(baths)


def _kept_symmetries(system: Subsystem, levels: Array, bath: Poles) -> tuple[Symmetry, ...]:
    """Return the physical system's symmetries that a cluster with these levels and this bath has too."""
    scale = max(largest(levels), largest(bath.amplitudes), largest(system.atom.strengths))
    if not scale:
        scale = 1.0
    z = 1j * scale * np.array(_PROBED_FREQUENCIES)
    one_body = levels + system.atom.half_filled_hartree + bath(z)
    tolerance = _EXACT * max(scale, largest(one_body))
    return tuple(symmetry for symmetry in system.symmetries if symmetry.keeps(one_body, tolerance))


def reference_at(system: Subsystem, chains: Sequence[Chain], shifts: Shifts) -> Reference:
    """Return the impurity on the given chains at x' = x + shifts, with the symmetries that it keeps."""
    levels = _shifted_levels(system, shifts)
    bath = _joined_bath(system, shifted_chains(chains, shifts))
    symmetries = _kept_symmetries(system, levels, bath)
    lowest_bath_level = np.abs(bath.energies[bath.energies != 0]).min(initial=np.inf)
    precision = min(system.atom.precision, _BELOW_THE_BATH * lowest_bath_level)
    atom = replace(system.atom, levels=chop(levels, 0.0), symmetries=symmetries, precision=precision)
    return Reference(atom, bath)


@dataclass(frozen=True, eq=False)
class Parameter:
    """One symmetry-adapted direction in the space of shifts, with a dimensionless coordinate x.

    Attributes:
        name: The kind of shift.
        pattern: Its relative size in each channel.
        unit: The energy that x = 1 stands for. A hopping grows as exp(x), so it stays positive.
    """

    name: str
    pattern: Array
    unit: float

    def shift(self, x: float) -> Array:
        """Return the shift of each channel: pattern * unit * (exp(x) - 1) for a hopping, else pattern * unit * x."""
        amount = np.expm1(x) if self.name in HOPPINGS else x
        return self.pattern * self.unit * amount


def moved(start: Shifts, parameters: Sequence[Parameter], x: Array) -> Shifts:
    """Return the shifts at the coordinates x, where `start` holds those at x = 0."""
    shifts = dict(start)
    for parameter, value in zip(parameters, x):
        shifts[parameter.name] = shifts.get(parameter.name, 0.0) + parameter.shift(value)
    return shifts


def _sign_patterns(system: Subsystem, symmetries: Sequence[Symmetry], tied: Array, odd: bool) -> list[Array]:
    """Return the patterns of +1, -1 and 0 over the channels that break no symmetry and treat tied channels alike.

    They are the connected groups of a graph in which node k stands for +1 in channel k, and node k + count for -1.
    An `odd` quantity changes sign under particle-hole exchange; if that links the two signs of a channel, its shift
    must vanish. Of a pattern and its negative, the one that begins with +1 is returned.
    """
    count = len(system.channels)
    nodes = np.arange(2 * count)
    first_modes = [modes[0] for modes in system.channels]
    linked = np.kron(np.eye(2), tied).astype(bool)
    for symmetry in symmetries:
        images = system.channel_of[symmetry.image[first_modes]]
        if odd and symmetry.particle_hole:
            linked[nodes, np.r_[images + count, images]] = True
        else:
            linked[nodes, np.r_[images, images + count]] = True

    patterns = []
    for group in connected_groups(linked):
        is_member = np.isin(nodes, group).astype(float)
        pattern = is_member[:count] - is_member[count:]
        if pattern.any() and pattern[pattern != 0][0] > 0:
            patterns.append(pattern)
    return patterns


def _units(chains: Sequence[Chain]) -> dict[str, Array]:
    """Return, by name, the energy on which a shift matters in each channel. It is zero if there is nothing to shift."""
    V = np.array([chain.V for chain in chains])
    t = np.array([chain.t for chain in chains])
    return {
        "V": V,
        "t": t,
        "eps_f": np.where(V > 0, V, V.max()),
        "eps_s": np.where(t > 0, np.minimum(V, t), V),
    }


def _parameter(name: str, signs: Array, units: Array, in_proportion: bool) -> Parameter | None:
    """Return the parameter of a sign pattern, or None if its channels have nothing to shift.

    Args:
        name: The kind of shift.
        signs: Its sign in each channel.
        units: Its energy scale in each channel.
        in_proportion: Whether hoppings are all scaled by one factor, instead of shifted by one amount.
    """
    is_shifted = (signs != 0) & (units > 0)
    if not is_shifted.any():
        return None
    is_hopping = name in HOPPINGS
    unit = units[is_shifted].min() if is_hopping else units[is_shifted].mean()
    sizes = units / unit if is_hopping and in_proportion else is_shifted.astype(float)
    return Parameter(name, signs * sizes, unit)


def choose_parameters(
    system: Subsystem, chains: Sequence[Chain], names: Sequence[str], start: Shifts, tied: Array | None
) -> list[Parameter]:
    """Return the independent directions in which the varied names can move without breaking a symmetry.

    Args:
        system: The physical system.
        chains: The cluster's bath before any shift.
        names: What is varied.
        start: The shifts at x = 0.
        tied: None for the paper's choice, one shift of each name for all channels. Otherwise true for
            the pairs of channels that share their level shifts; hoppings are then scaled by one factor.
    """
    if not names:
        return []
    symmetries = reference_at(system, chains, start).symmetries
    units = _units(shifted_chains(chains, start))
    all_tied = np.ones((len(chains), len(chains)))
    parameters = []
    for name in names:
        if name == "B_x":
            if units["V"].any() and system.spin_flip.any():
                parameters.append(Parameter(name, np.ones(len(chains)), units["V"].max()))
            continue
        shared = all_tied if tied is None or name in HOPPINGS else tied
        for signs in _sign_patterns(system, symmetries, shared, odd=name in LEVELS):
            parameter = _parameter(name, signs, units[name], in_proportion=tied is not None)
            if parameter is not None:
                parameters.append(parameter)
    return parameters
