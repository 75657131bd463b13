"""The energies that decide where a fitted bath needs its levels."""

from dataclasses import dataclass

import numpy as np

from triqs_vca.engines import Cluster
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.linalg import Array, diagonal, hermitian_part
from triqs_vca.numerics.self_energy import SelfEnergy


def _crossing(rising: Array, w: Array) -> float:
    """Return the first w at which a function rises through zero."""
    return float(np.exp(np.interp(0, np.maximum.accumulate(rising), np.log(w))))


def half_heights(system: Subsystem, channel: int) -> tuple[float, float]:
    """Return the lowest and the highest w at which -Im Delta(iw) is half of its maximum."""
    w, rate = system.w[system.trusted], system.damping[channel][system.trusted]
    level = np.log(np.maximum(2 * rate / rate.max(), 1e-30))
    return _crossing(level, w), _crossing(level[::-1], w[::-1])


def gap(system: Subsystem, channel: int) -> float:
    """Return the w below which -Im Delta is linear; for a pseudogap, where it never is, a low one."""
    w, rate = system.w[system.trusted], system.damping[channel][system.trusted]
    edge = half_heights(system, channel)[0]
    if system.metallic_rank(channel):
        return edge
    return float(np.clip(_crossing(np.log(np.maximum(rate[0] / w[0] * w / rate / 2, 1e-30)), w), edge / 100, edge))


def thermal_cutoff(system: Subsystem) -> float:
    """Return the lowest w that a fit needs at T > 0. The action holds Delta only from pi T on, so half of that."""
    return np.pi * system.temperature / 2


def quasiparticle_scale(system: Subsystem, channel: int, sigma: SelfEnergy, probe: float = 0.0) -> float:
    """Return the solution w* of w = Z |h + Sigma(0) + Delta(iw)|: the width of the resonance, or its distance.

    If the channel also serves orbitals that have no metallic bath, it is the smallest such scale of any of them. With
    a `probe`, Z is read at that share of w instead of at zero.
    """
    w, modes = system.w, system.channels[channel]
    Sigma = sigma(1j * (probe * w if probe else w[:1]))
    masses = 1 - diagonal(Sigma).imag / (probe * w[:, None]) if probe else np.minimum(sigma.mass(), 1e60)[None]
    energy = system.levels + hermitian_part(Sigma) + system.Delta
    if system.indirectly_coupled[channel]:
        modes = system.hopping_group(channel)
        renormalised = energy[:, modes[:, None], modes] / np.sqrt(masses[:, modes, None] * masses[:, None, modes])
        return _crossing(np.log(w / np.maximum(np.linalg.svd(renormalised, compute_uv=False)[:, -1], 1e-300)), w)
    size = np.linalg.norm(energy[:, modes[:, None], modes], axis=(1, 2)) / np.sqrt(len(modes))
    return _crossing(np.log(w * masses[:, modes].mean(axis=1) / size), w)


@dataclass(frozen=True)
class EnergyScales:
    """The upper scales of a subsystem that has a bath.

    Attributes:
        local: The cost of a charge excitation: U/2, the levels' distance from half filling, their broadening, or pi T.
            If the whole bath lies beyond that, its gap.
        width: The extent of the widest bath.
    """

    local: float
    width: float

    @staticmethod
    def of(system: Subsystem) -> "EnergyScales":
        coupled = [k for k, rate in enumerate(system.damping) if rate.any()]
        broadening = max(_crossing(np.log(system.w / system.damping[k]), system.w) for k in coupled)
        centred = system.levels + system.atom.half_filled_hartree
        detuning = float(np.linalg.norm(centred, 2))
        nearest_states = min(half_heights(system, k)[0] for k in coupled)
        local = max(system.atom.largest_repulsion / 2, detuning, broadening, np.pi * system.temperature, nearest_states)
        return EnergyScales(local, max(half_heights(system, k)[1] for k in coupled))

    @property
    def top(self) -> float:
        """The band, or at least the Hubbard bands. States twenty times beyond those act only as a constant."""
        return min(max(self.width, 2 * self.local), 20 * self.local)

    @property
    def w_max(self) -> float:
        """The top of the fit's grid: a decade further, where only Delta's total weight still shows."""
        return 10 * self.top

    @property
    def highest_w_min(self) -> float:
        """The highest bottom of the grid, which keeps a decade that shows the band's shape."""
        return min(self.top, 3 * self.width) / 10


def lowest_scale(system: Subsystem, cluster: Cluster) -> float:
    """Return the energy that a temperature must be well below to leave a subsystem in its ground state."""
    if not system.atom.is_interacting:
        return np.inf
    metals = [k for k in range(len(system.channels)) if system.metallic_rank(k)]
    return min((quasiparticle_scale(system, k, cluster.self_energy) for k in metals), default=cluster.gap)
