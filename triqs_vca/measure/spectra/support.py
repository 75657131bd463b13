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

_NODES, _NODES_IF_GAPPED = 301, 601
"""They lie about 5% and 2% of their energy apart. An insulator's Sigma has sharper poles, and its rays resolve them."""

_FINER, _AROUND = 10, 4
"""Near a sharp peak they lie closer by the first factor, for the second number of steps on either side."""

_SHARP, _NOTABLE = 0.05, 0.01
"""A peak is sharp if those steps take it below the first share of its height, and counts if it has the second share of
all weight."""

_TRACE = 1e-3
"""The gap of a bath ends where this share of its weight lies nearer to zero. A continuation leaves less inside."""

_DEEP = 0.7
"""Within this share of the bath's gap Sigma has only sharp poles, which a real bath places well."""

_ROOM = 0.8
"""The fit may reach down to this share of the gap, and of any other pole in it. A wall at the very edge would ring."""

_CROSSOVER = 0.1
"""Below this share of a charge excitation's energy, interleaved grids are more accurate than a complex bath."""

_NARROWEST = 1 / 500
"""In the same unit, the narrowest resonance whose shape a short bath can follow."""


@dataclass(frozen=True, eq=False)
class Support:
    """The form Sigma(z) - Sigma(inf) = known(z) + integral dx shape(x) p(x) / (z - x), where p >= 0 is to be fitted.

    Attributes:
        known: The part that is taken from elsewhere: sharp poles, or the low energies of a long bath.
        scale: Below this energy the shape falls as x^power: as x^2 in a Fermi liquid.
        top: The largest energy.
        gap: The two ends of a range without any weight, or None for a metal.
        sharp: The energies of peaks that are too narrow for the usual nodes.
    """

    known: Hybridization
    scale: float
    power: int
    top: float
    gap: tuple[float, float] | None = None
    sharp: tuple[float, ...] = ()

    @property
    def lowest(self) -> float:
        """The lowest frequency at which the fit needs data."""
        return self.scale / 4

    @cached_property
    def nodes(self) -> Array:
        steps = (_NODES_IF_GAPPED if self.gap else _NODES) // 2
        unit = np.arcsinh(self.top / self.lowest) / steps
        places = np.arange(-_FINER * steps, _FINER * steps + 1) / _FINER
        peaks = np.rint(np.arcsinh(np.array(self.sharp) / self.lowest) / unit)
        is_used = (places % 1 == 0) | np.any(np.abs(places[:, None] - peaks) < _AROUND, axis=1)
        return self.lowest * np.sinh(unit * places[is_used])

    @cached_property
    def shape(self) -> Array:
        """Its values at the nodes. They are zero at both ends."""
        x, (low, high) = self.nodes, self.gap or (np.inf, -np.inf)
        allowed = np.r_[False, (x[2:] <= low) | (x[:-2] >= high), False]
        return allowed * x**self.power / (x**self.power + self.scale**self.power)


def sharp_peaks(density: Density) -> tuple[float, ...]:
    """Return the energies at which a fitted density is as narrow as its nodes allow.

    Sigma has such a pole between any two narrow lines of G. Left too wide, it shows in G as a false peak.
    """
    rho = diagonal(density.rho).real
    windows = np.lib.stride_tricks.sliding_window_view(rho, 2 * _AROUND + 1, axis=0)
    inner, weights = slice(_AROUND, -_AROUND), np.gradient(density.nodes)[:, None] * rho
    is_sharp = (windows.argmax(axis=-1) == _AROUND) & (windows[..., [0, -1]].max(axis=-1) < _SHARP * rho[inner])
    return tuple(density.nodes[inner][np.any(is_sharp & (weights[inner] > _NOTABLE * weights.sum(axis=0)), axis=1)])


def _gap(poles: Poles) -> Array:
    """Return the distances from zero within which a function has no weight, below and above; they may be infinite."""
    ends = []
    for sign in (-1, 1):
        side = poles.select(sign * poles.energies > 0)
        order = np.argsort(np.abs(side.energies))
        beyond = np.cumsum(side.weights[order]) > _TRACE * poles.weights.sum()
        ends.append(np.abs(side.energies[order])[beyond].min(initial=np.inf))
    return np.array(ends)


def _in_an_insulator(system: Subsystem, poles: Poles, top: float, least_scale: float) -> Support:
    """Return the form whose gap ends before the bath's, and before any pole of the Matsubara solve that is not deep
    inside."""
    ends = _gap(system.bath.discretised())
    ends = np.where(np.isinf(ends), min(*ends, top), ends)
    deep = (poles.energies > -_DEEP * ends[0]) & (poles.energies < _DEEP * ends[1])
    below, above = _ROOM * np.minimum(ends, _gap(poles.select(~deep)))
    return Support(poles.select(deep), max(min(below, above), least_scale), 0, top, (-below, above))


def _below(function: Hybridization, energy: float) -> Hybridization:
    """Return a function's sharp poles, and its density times 1 / (1 + (x / energy)^4)."""
    if isinstance(function, Sum):
        return combined([_below(part, energy) for part in function.parts])
    if isinstance(function, Density):
        return Density(function.nodes, function.rho / (1 + (function.nodes / energy) ** 4)[:, None, None])
    return function


def support_of(embedding: Embedding, from_grids: Hybridization | None) -> Support:
    """Return the form for a solved subsystem. `from_grids` is the Sigma of its interleaved grids, if it has any."""
    system, sigma = embedding.system, embedding.cluster.self_energy
    scales, poles = EnergyScales.of(system), sigma.poles
    top = max(12 * scales.local, 3 * scales.top)
    if not system.is_metallic:
        return _in_an_insulator(system, poles, top, _CROSSOVER * scales.local)
    if from_grids is not None:
        return Support(_below(from_grids, _CROSSOVER * scales.local), _CROSSOVER * scales.local, 4, top)
    metals = [k for k in range(len(system.channels)) if system.metallic_rank(k)]
    scale = max(min(quasiparticle_scale(system, k, sigma) for k in metals) / 2, _NARROWEST * scales.local)
    return Support(poles.select(np.abs(poles.energies) < scale / 4), scale, 2, top)
