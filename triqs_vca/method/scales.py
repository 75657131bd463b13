"""The energies that decide where a fitted bath needs its levels.

All are read on the imaginary axis, from the hybridization Delta(iw) on the subsystem's logarithmic grid of w.
"""

from dataclasses import dataclass

import numpy as np

from triqs_vca.engines import Cluster
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.frequencies import STEP
from triqs_vca.numerics.linalg import Array, Samples, diagonal, hermitian_part
from triqs_vca.numerics.self_energy import SelfEnergy

OF_THE_GAP = 1 / 4
"""Below this share of its gap Delta(iw) is linear, so a fit that ends there holds roughly down to zero."""

_SMALLEST_RATIO = 1e-30
"""A floor for ratios of -Im Delta, which keeps their logarithm finite."""

_SMALLEST_ENERGY = 1e-300
"""A floor for a quasiparticle's energy, which keeps the division by it defined."""

_LARGEST_MASS = 1e60
"""This stands for the infinite mass that a pole of Sigma at zero gives, so that products of masses stay finite."""

_DEEPEST_PSEUDOGAP = 100
"""In a pseudogap -Im Delta never turns linear, so the gap is put at most this factor below its lower half height."""

_FARTHEST_STATES = 20
"""Bath states beyond this multiple of the energy of a charge excitation act only as a constant."""

_DECADE = 10
"""The fit's grid reaches this factor above the top of the band, and at least this factor below it."""

_WIDTHS_OF_A_NARROW_BAND = 3
"""A band far narrower than the Hubbard bands shows its shape only below this multiple of its width."""

_WIDTH_PER_KONDO_TEMPERATURE = 4 / np.pi
"""The width Z Gamma of the resonance over Haldane's T_K, in a wide band. In a narrow one it is larger."""


def _crossing(rising: Array, w: Array) -> float:
    """Return the first w at which a function rises through zero, interpolated in ln(w); or else an end of the grid."""
    monotonic = np.maximum.accumulate(rising)
    return float(np.exp(np.interp(0, monotonic, np.log(w))))


def half_heights(system: Subsystem, channel: int) -> tuple[float, float]:
    """Return the lowest and the highest w at which -Im Delta(iw) is half of its maximum."""
    w = system.w[system.trusted]
    rate = system.damping[channel][system.trusted]
    above_half = np.log(np.maximum(2 * rate / rate.max(), _SMALLEST_RATIO))
    lowest = _crossing(above_half, w)
    highest = _crossing(above_half[::-1], w[::-1])
    return lowest, highest


def gap(system: Subsystem, channel: int) -> float:
    """Return the gap of a channel's bath: the w below which -Im Delta(iw) is linear.

    That is where it has fallen to half of the straight line through its lowest point, but at most the lower of the
    `half_heights`. A pseudogap, where it is never linear, gets a low value, and a metal gets that half height.
    """
    edge, _ = half_heights(system, channel)
    if system.metallic_rank(channel):
        return edge
    w = system.w[system.trusted]
    rate = system.damping[channel][system.trusted]
    straight_line = rate[0] / w[0] * w
    below_half = np.log(np.maximum(straight_line / rate / 2, _SMALLEST_RATIO))
    return float(np.clip(_crossing(below_half, w), edge / _DEEPEST_PSEUDOGAP, edge))


def thermal_cutoff(system: Subsystem) -> float:
    """Return the lowest w that a fit needs at T > 0. The action holds Delta only from pi T on, so half of that."""
    return np.pi * system.temperature / 2


def _self_energy_and_masses(sigma: SelfEnergy, w: Array, probe: float) -> tuple[Samples, Array]:
    """Return Sigma and each mode's mass 1/Z = 1 - Im Sigma(iv) / v, at the frequencies v = probe * w.

    For a `probe` of zero they are the limits of low frequency, with a first axis of length one.
    """
    if probe:
        v = probe * w
        Sigma = sigma(1j * v)
        return Sigma, 1 - diagonal(Sigma).imag / v[:, None]
    Sigma = sigma(1j * w[:1])
    return Sigma, np.minimum(sigma.mass(), _LARGEST_MASS)[None]


def quasiparticle_scale(system: Subsystem, channel: int, sigma: SelfEnergy, probe: float = 0.0) -> float:
    """Return the width w* of a channel's quasiparticle resonance, or its distance from the Fermi level. It solves

        w = Z |h + Sigma(0) + Delta(iw)|,

    with the levels h and the quasiparticle weight Z. If the channel also serves orbitals that have no metallic bath,
    it is the smallest such scale of any of them: the right side is then the smallest singular value of
    Z^(1/2) (h + Sigma(0) + Delta) Z^(1/2). With a `probe`, Z and Sigma are read at that share of w instead of at zero.
    """
    w = system.w
    Sigma, masses = _self_energy_and_masses(sigma, w, probe)
    energy = system.levels + hermitian_part(Sigma) + system.Delta
    if system.indirectly_coupled[channel]:
        modes = system.hopping_group(channel)
        mean_masses = np.sqrt(masses[:, modes, None] * masses[:, None, modes])
        renormalised = energy[:, modes[:, None], modes] / mean_masses
        smallest = np.linalg.svd(renormalised, compute_uv=False)[:, -1]
        return _crossing(np.log(w / np.maximum(smallest, _SMALLEST_ENERGY)), w)
    modes = system.channels[channel]
    typical_energy = np.linalg.norm(energy[:, modes[:, None], modes], axis=(1, 2)) / np.sqrt(len(modes))
    mass = masses[:, modes].mean(axis=1)
    return _crossing(np.log(w * mass / typical_energy), w)


def _broadening(system: Subsystem, channel: int) -> float:
    """Return the width that a channel's bath gives a free level: the solution of w = -Im Delta(iw)."""
    return _crossing(np.log(system.w / system.damping[channel]), system.w)


def poor_mans_scale(system: Subsystem) -> float | None:
    """Estimate w* without any solve, by Anderson's poor man's scaling.

    Removing and adding an electron cost E = -h - Re Delta and h + Re Delta + U, but at least the level's broadening.
    On the imaginary axis they give the exchange coupling

        g(w) = -(2 / pi) Im Delta(iw) sum_E E / (E^2 + w^2),

    which is rho J below both. The moment is screened where the integral of g over ln(w), from above, reaches one. The
    next order multiplies that energy by sqrt(g), which gives Haldane's Kondo temperature for a flat band. A stronger
    field takes its place, and so does the distance -E of an empty or a full level.

    Returns:
        The estimate; or None, unless this is one repulsive orbital without bosons whose two spins have the same bath.
    """
    is_plain_orbital = system.size == len(system.channels) == 2 and not len(system.atom.bosons)
    if not (is_plain_orbital and system.atom.repulsion[0, 1] > 0 and system.same_bath(0, 1)):
        return None
    w = system.w
    lower, upper = np.linalg.eigvalsh(system.levels)
    level = (lower + upper) / 2 + system.Delta[:, 0, 0].real
    bare_costs = np.array([-level, level + system.atom.repulsion[0, 1]])
    costs = np.maximum(bare_costs, _broadening(system, 0))
    g = 2 / np.pi * system.damping[0] * np.sum(costs / (costs**2 + w**2), axis=0)

    from_above = STEP * (np.cumsum(g[::-1])[::-1] - g / 2)
    screened_at = _crossing(1 - from_above, w)
    kondo_temperature = screened_at * np.sqrt(min(np.interp(screened_at, w, g), 1))
    from_fermi_level = _crossing(w + bare_costs.min(axis=0), w)
    return max(_WIDTH_PER_KONDO_TEMPERATURE * kondo_temperature, (upper - lower) / 2, from_fermi_level)


@dataclass(frozen=True)
class EnergyScales:
    """The upper scales of a subsystem that has a bath.

    Attributes:
        local: The cost of a charge excitation: the largest of U/2, the levels' distance from half filling, their
            broadening, and pi T. If the whole bath lies beyond that, its gap.
        charge: The same without the distance from half filling, which overrates it in a nearly empty or full shell.
        width: The extent of the widest bath.
    """

    local: float
    charge: float
    width: float

    @staticmethod
    def of(system: Subsystem) -> "EnergyScales":
        """Read the scales off a subsystem's atom and hybridization."""
        coupled = [channel for channel, rate in enumerate(system.damping) if rate.any()]
        broadening = max(_broadening(system, channel) for channel in coupled)
        from_half_filling = system.levels + system.atom.half_filled_hartree
        detuning = float(np.linalg.norm(from_half_filling, 2))
        edges = [half_heights(system, channel) for channel in coupled]
        nearest_states = min(lowest for lowest, _ in edges)
        width = max(highest for _, highest in edges)
        charge = max(system.atom.largest_repulsion / 2, broadening, np.pi * system.temperature, nearest_states)
        return EnergyScales(max(charge, detuning), charge, width)

    @property
    def top(self) -> float:
        """The highest energy at which the bath's shape matters: the band's end, or at least the Hubbard bands'."""
        hubbard_bands = 2 * self.local
        return min(max(self.width, hubbard_bands), _FARTHEST_STATES * self.local)

    @property
    def w_max(self) -> float:
        """The top of the fit's grid: a decade above `top`, where only Delta's total weight still shows."""
        return _DECADE * self.top

    @property
    def highest_w_min(self) -> float:
        """The highest bottom of the grid, which keeps a decade that shows the band's shape."""
        return min(self.top, _WIDTHS_OF_A_NARROW_BAND * self.width) / _DECADE


def lowest_scale(system: Subsystem, cluster: Cluster) -> float:
    """Return the energy that a temperature must be well below to leave a subsystem in its ground state.

    That is the smallest quasiparticle scale of the metallic channels, or without any the cluster's gap. It is infinite
    without an interaction.
    """
    if not system.atom.is_interacting:
        return np.inf
    metals = [channel for channel in range(len(system.channels)) if system.metallic_rank(channel)]
    if not metals:
        return cluster.gap
    return min(quasiparticle_scale(system, channel, cluster.self_energy) for channel in metals)
