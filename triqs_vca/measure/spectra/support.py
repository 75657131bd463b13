"""Where the density of a self-energy may have weight, and which part of it is known before any fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triqs_vca.bath.hybridization import Density, Hybridization, Sum, combined
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.scales import EnergyScales, quasiparticle_scale
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.linalg import Array, diagonal
from triqs_vca.numerics.poles import Poles

_NODES = 301
"""The number of nodes of a metal's density. They lie about 5% of their energy apart."""

_NODES_IF_GAPPED = 601
"""An insulator's nodes lie about 2% of their energy apart: its Sigma has sharper poles, and its rays resolve them."""

_FINER = 10
"""Near a sharp peak the nodes lie closer by this factor."""

_AROUND = 4
"""The closer nodes reach over this many of the usual steps on either side of a sharp peak."""

_SHARP = 0.05
"""A peak is sharp if `_AROUND` steps to either side take it below this share of its height."""

_NOTABLE = 0.01
"""A sharp peak counts only if its highest node has this share of all weight."""

_TRACE = 1e-3
"""The gap of a bath ends where this share of its weight lies nearer to zero. A continuation leaves less inside."""

_DEEP = 0.7
"""Within this share of the bath's gap Sigma has only sharp poles, which a real bath places well."""

_ROOM = 0.8
"""The fit may reach down to this share of the gap, and of any other pole in it. A wall at the very edge would ring."""

_CROSSOVER = 0.1
"""Below this share of a charge excitation's energy, interleaved grids are more accurate than a complex bath."""

_NARROWEST = 1 / 500
"""The narrowest resonance whose shape a short bath can follow, as a share of a charge excitation's energy."""

_DATA_BELOW_THE_SCALE = 4
"""The fit has data down to this factor below its scale. A metal's poles below that are the Matsubara solve's."""

_TOP_PER_CHARGE_ENERGY = 12
"""The density may have weight up to this multiple of a charge excitation's energy, if the bands do not ask for more."""

_TOP_PER_REACH = 4
"""Bosons add this multiple of their reach to the highest energy that may have weight."""

_TOP_PER_BAND = 3
"""The density may have weight up to this multiple of the bands' extent, which two particles and a hole can reach."""


@dataclass(frozen=True, eq=False)
class Support:
    """The form Sigma(z) - Sigma(inf) = known(z) + integral dx shape(x) p(x) / (z - x), where p >= 0 is to be fitted.

    Attributes:
        known: The part that is taken from elsewhere: sharp poles, or the low energies of a long bath.
        scale: The energy below which the shape falls off.
        power: It falls as x^power: as x^2 in a Fermi liquid.
        top: The largest energy.
        gap: The two ends of a range without any weight, or None for a metal.
        sharp: The energies of peaks that are too narrow for the usual nodes.
        has_lower_scale: Whether a metal's resonance is narrower than the `scale` can follow.
    """

    known: Hybridization
    scale: float
    power: int
    top: float
    gap: tuple[float, float] | None = None
    sharp: tuple[float, ...] = ()
    has_lower_scale: bool = False

    @property
    def lowest(self) -> float:
        """The lowest frequency at which the fit needs data."""
        return self.scale / _DATA_BELOW_THE_SCALE

    @cached_property
    def nodes(self) -> Array:
        """The energies x from -top to top: evenly spaced in asinh(x / lowest), and closer around each sharp peak."""
        count = _NODES_IF_GAPPED if self.gap else _NODES
        steps_per_side = count // 2
        step = np.arcsinh(self.top / self.lowest) / steps_per_side
        # Positions are in units of the step, so the usual nodes lie at the integers.
        candidates = np.arange(-_FINER * steps_per_side, _FINER * steps_per_side + 1) / _FINER
        peaks = np.rint(np.arcsinh(np.array(self.sharp) / self.lowest) / step)
        is_usual = candidates % 1 == 0
        is_near_a_peak = np.any(np.abs(candidates[:, None] - peaks) < _AROUND, axis=1)
        return self.lowest * np.sinh(step * candidates[is_usual | is_near_a_peak])

    @cached_property
    def shape(self) -> Array:
        """x^power / (x^power + scale^power) at the nodes; but zero at both ends, and in the gap and next to it."""
        x = self.nodes
        allowed = np.zeros(len(x), bool)
        if self.gap is None:
            allowed[1:-1] = True
        else:  # A node's weight reaches to its two neighbours, so both must lie on one side of the gap.
            low, high = self.gap
            allowed[1:-1] = (x[2:] <= low) | (x[:-2] >= high)
        return np.where(allowed, x**self.power / (x**self.power + self.scale**self.power), 0.0)


def sharp_peaks(density: Density) -> tuple[float, ...]:
    """Return the energies at which a fitted density is as narrow as its nodes allow.

    Sigma has such a pole between any two narrow lines of G. Left too wide, it shows in G as a false peak.
    """
    rho = diagonal(density.rho).real
    inner = slice(_AROUND, -_AROUND)  # The nodes that are the middle of a whole window.
    windows = np.lib.stride_tricks.sliding_window_view(rho, 2 * _AROUND + 1, axis=0)
    is_maximum = windows.argmax(axis=-1) == _AROUND
    is_narrow = windows[..., [0, -1]].max(axis=-1) < _SHARP * rho[inner]
    weights = np.gradient(density.nodes)[:, None] * rho
    is_notable = weights[inner] > _NOTABLE * weights.sum(axis=0)
    in_any_mode = np.any(is_maximum & is_narrow & is_notable, axis=1)
    return tuple(density.nodes[inner][in_any_mode])


def _gap_edges(poles: Poles) -> Array:
    """Return the distances from zero within which a function has no weight, below and above; they may be infinite."""
    edges = []
    for sign in (-1, 1):
        side = poles.select(sign * poles.energies > 0)
        distances = np.abs(side.energies)
        order = np.argsort(distances)
        is_beyond = np.cumsum(side.weights[order]) > _TRACE * poles.weights.sum()
        edges.append(distances[order][is_beyond].min(initial=np.inf))
    return np.array(edges)


def _in_an_insulator(system: Subsystem, poles: Poles, top: float, least_scale: float) -> Support:
    """Return the support for an insulator, given the `poles` of the Matsubara solve's Sigma.

    Those deep inside the bath's gap are the known part. The support's gap ends before the bath's, and before any of the
    other poles.
    """
    edges = _gap_edges(system.bath.discretised())
    nearest = min(edges[0], edges[1], top)
    edges = np.where(np.isinf(edges), nearest, edges)  # For a side on which the bath has no states.
    is_deep = (poles.energies > -_DEEP * edges[0]) & (poles.energies < _DEEP * edges[1])
    below, above = _ROOM * np.minimum(edges, _gap_edges(poles.select(~is_deep)))
    scale = max(min(below, above), least_scale)
    return Support(known=poles.select(is_deep), scale=scale, power=0, top=top, gap=(-below, above))


def _low_energy_part(function: Hybridization, energy: float) -> Hybridization:
    """Return a function's sharp poles, and its density times 1 / (1 + (x / energy)^4).

    A shape with the power 4 and this `energy` as its scale is the complement of that factor.
    """
    if isinstance(function, Sum):
        return combined([_low_energy_part(part, energy) for part in function.parts])
    if isinstance(function, Density):
        return Density(function.nodes, function.rho / (1 + (function.nodes / energy) ** 4)[:, None, None])
    return function


def support_of(embedding: Embedding, from_grids: Hybridization | None) -> Support:
    """Return the support for a solved subsystem. `from_grids` is the Sigma of its interleaved grids, if it has any.

    A metal takes its low energies from the grids. Without them it gets the shape of a Fermi liquid below half of its
    quasiparticle scale.
    """
    system = embedding.system
    sigma = embedding.cluster.self_energy
    scales = EnergyScales.of(system)
    top = (
        max(_TOP_PER_CHARGE_ENERGY * scales.local, _TOP_PER_BAND * scales.top)
        + _TOP_PER_REACH * system.atom.bosons.reach
    )
    crossover = _CROSSOVER * scales.local
    if not system.is_metallic:
        return _in_an_insulator(system, sigma.poles, top, crossover)
    if from_grids is not None:
        return Support(known=_low_energy_part(from_grids, crossover), scale=crossover, power=4, top=top)

    metals = [channel for channel in range(len(system.channels)) if system.metallic_rank(channel)]
    resonance = min(quasiparticle_scale(system, channel, sigma) for channel in metals)
    scale = max(resonance / 2, _NARROWEST * scales.local)
    is_below_the_data = np.abs(sigma.poles.energies) < scale / _DATA_BELOW_THE_SCALE
    known = sigma.poles.select(is_below_the_data)
    return Support(known=known, scale=scale, power=2, top=top, has_lower_scale=resonance / 2 < scale)
