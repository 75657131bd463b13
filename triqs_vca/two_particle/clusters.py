"""Which clusters stand for a problem in its two-particle functions, and what is too large for that.

The Lehmann sum needs all eigenstates, so these clusters are far smaller than the one that gives the self-energy.
"""

from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from triqs_vca.bath.fit import matsubara_levels
from triqs_vca.engines.eigenstates import sector_numbers
from triqs_vca.engines.reference import Reference
from triqs_vca.impurity import Impurity
from triqs_vca.model.one_body import one_body_of
from triqs_vca.model.splitting import subsystems
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.model.symmetry import orbits
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array, largest
from triqs_vca.numerics.parallel import memory_of_a_rank
from triqs_vca.numerics.pole_basis import PoleBasis
from triqs_vca.numerics.poles import Poles
from triqs_vca.two_particle.orderings import pairs_by_transfer
from triqs_vca.two_particle.windows import count

_MOST_MODES = 16
"""The spin-orbitals of the largest cluster: eight sites, whose sectors have up to 4900 states."""

_USUAL_MODES = 14
"""A fitted cluster has at most this many spin-orbitals, unless more are asked for. Two more take some fifty times as
long."""

_FIRST_N_BATH = 4
"""The sites per orbital that are tried first. They take a fraction of a second, and serve down to T = bandwidth/100."""

_MOST_FITTED_ORBITALS = 2
"""More would be left with one bath site each, which stands for a continuous bath at no temperature of interest."""

_TOLERANCE_IF_WHOLE = 1e-12
"""The error of the thermal ensemble and of the basis of poles, if the cluster is exact. It is near round-off."""

_TOLERANCE_IF_FITTED = 1e-6
"""The error of the ensemble and of the basis of poles for a fitted bath. The vertex, which is what remains after large
terms cancel, is then still far more accurate than the best fit."""

_NOISE = 1e-4
"""A weak interaction gets a lower tolerance, which keeps the noise at this share of the connected part."""

_COPIES_OF_A_SECTOR = 4
"""While a thread diagonalises a sector, it holds about this many matrices of that size."""

_COPIES_OF_A_SUM = 3
"""While a thread sums the tensors of one group of orderings, it holds about this many copies of them."""


class SmallCluster(NamedTuple):
    """A cluster that stands for the problem, and is small enough to be diagonalised in full.

    Attributes:
        reference: Its Hamiltonian.
        n_bath: Its bath sites for each orbital.
        misfit: The relative error of its hybridization, which is zero if it holds the whole bath.
        coupling: U over the largest one-body or thermal energy. Below one, G2's connected part is that share of G2.
    """

    reference: Reference
    n_bath: int
    misfit: float
    coupling: float

    @property
    def tolerance(self) -> float:
        """The error of G2 that the ensemble and the basis of poles may cause."""
        loosest = _TOLERANCE_IF_FITTED if self.misfit else _TOLERANCE_IF_WHOLE
        return float(np.clip(_NOISE * self.coupling, _TOLERANCE_IF_WHOLE, loosest))

    @property
    def noise(self) -> float:
        """The `tolerance` relative to the connected part of G2."""
        return self.tolerance / min(self.coupling, 1)


class Sizes(NamedTuple):
    """The range of clusters that one independent part of a problem may get.

    Attributes:
        system: The part.
        first: The first cluster to solve.
        most: The most bath sites per orbital to go on to, while the error is too large.
    """

    system: Subsystem
    first: SmallCluster
    most: int


def _coupled_modes(system: Subsystem) -> int:
    """Return the number of spin-orbitals that have a bath."""
    return sum(len(modes) for modes, rate in zip(system.channels, system.damping) if rate.any())


def _channel_bath(system: Subsystem, channel: int, n_bath: int) -> tuple[Poles, float]:
    """Return at most `n_bath` levels per orbital for one channel, and their relative error.

    They are the channel's own if it has so few, and otherwise a fit at the Matsubara frequencies.
    """
    bath = system.baths[channel]
    if not system.damping[channel].any():
        return Poles.none(bath.size), 0.0
    own_levels = matsubara_levels.whole(bath, n_bath)
    if own_levels is not None:
        return own_levels, 0.0
    beta = 1 / system.temperature
    local_energy = max(system.atom.largest_repulsion, largest(system.levels))
    return matsubara_levels.fitted(bath, n_bath, beta, system.particle_hole(channel), local_energy)


def small_cluster(system: Subsystem, n_bath: int) -> SmallCluster:
    """Return the cluster with at most `n_bath` sites per orbital. Equivalent channels get images of one bath."""
    baths: dict[int, Poles] = {}
    misfit = 0.0
    for channel, source, symmetry in orbits(system.channels, system.symmetries):
        if source is not None and symmetry is not None:
            baths[channel] = symmetry.carry(baths[source], system.channels[source])
        else:
            baths[channel], error = _channel_bath(system, channel, n_bath)
            misfit = max(misfit, error)

    unit = np.eye(system.size)
    placed = [baths[channel].transformed(unit[:, modes]) for channel, modes in enumerate(system.channels)]
    atom = replace(system.atom, symmetries=(), precision=0.0)
    reference = Reference(atom, Poles.joined(placed))
    sites = max(ceil(len(bath) / bath.size) for bath in baths.values())
    coupling = system.atom.largest_repulsion / max(largest(reference.one_body), np.pi * system.temperature)
    return SmallCluster(reference, sites, misfit, coupling)


def sector_sizes(cluster: SmallCluster) -> Array:
    """Return the number of states in each sector of conserved numbers."""
    return np.bincount(sector_numbers(cluster.reference))


def _pole_count(cluster: SmallCluster, beta: float) -> int:
    """Estimate the size of the basis of poles, before the spectrum is known.

    Excitations reach down to minus the energy at which the Boltzmann weight equals the tolerance, and up to the width
    of the many-body spectrum.
    """
    reference = cluster.reference
    one_body_width = np.abs(np.linalg.eigvalsh(reference.one_body)).sum()
    total_repulsion = reference.atom.repulsion.clip(0).sum() / 2
    lowest = np.log(cluster.tolerance) / beta
    return len(PoleBasis.covering(lowest, one_body_width + total_repulsion, beta, cluster.tolerance))


def bytes_needed(cluster: SmallCluster, beta: float) -> float:
    """Estimate the memory for the eigenvectors and the orderings' tensors, with the copies that making them takes."""
    reference = cluster.reference
    matrix_sizes = sector_sizes(cluster) ** 2.0
    tensor_size = _pole_count(cluster, beta) ** 3
    pairs = np.array([len(group) for group in pairs_by_transfer(reference.charges, reference.size)])
    orderings = np.sum(pairs * (pairs + 1)) / 2
    in_a_thread = max(_COPIES_OF_A_SECTOR * matrix_sizes.max(), _COPIES_OF_A_SUM * pairs.max() ** 2 * tensor_size)
    numbers = matrix_sizes.sum() + orderings * tensor_size + parallel.thread_count() * in_a_thread
    return float(numbers * reference.dtype.itemsize)


def fits_in_memory(cluster: SmallCluster, beta: float) -> bool:
    """Tell whether all ranks can hold the cluster."""
    fits_here = bytes_needed(cluster, beta) <= memory_of_a_rank()
    return all(parallel.gather(fits_here))


def _whole_bath(system: Subsystem, most_modes: int) -> SmallCluster | None:
    """Return the physical system itself, if its bath is discrete and it has at most this many spin-orbitals."""
    room = most_modes - system.size
    levels = 0
    for bath, rate in zip(system.baths, system.damping):
        if rate.any():
            own_levels = matsubara_levels.whole(bath, room)
            if own_levels is None:
                return None
            levels += len(own_levels)
    return small_cluster(system, room) if levels <= room else None


def _fitted_sizes(system: Subsystem, n_bath: int | None, keyword: str) -> Sizes:
    """Return the clusters of a fitted bath: of the size that was asked for, or from the first to the usual one."""
    coupled = _coupled_modes(system)
    if n_bath is None:
        most = max(1, (_USUAL_MODES - system.size) // coupled)
        first = small_cluster(system, min(_FIRST_N_BATH, most))
        return Sizes(system, first, most)
    most = (_MOST_MODES - system.size) // coupled
    if n_bath > most:
        raise ValueError(
            f"{keyword}={n_bath} makes a cluster of {system.size + n_bath * coupled} spin-orbitals, and two-particle "
            f"functions need all its states. At most {_MOST_MODES} can be held, which is {keyword}={most}."
        )
    return Sizes(system, small_cluster(system, n_bath), n_bath)


def _sizes(system: Subsystem, n_bath: int | None, keyword: str) -> Sizes:
    """Take a small discrete bath whole, fit any other bath of one or two orbitals, and refuse the rest."""
    coupled = _coupled_modes(system)
    can_fit = 0 < coupled <= 2 * _MOST_FITTED_ORBITALS and system.size + coupled <= _MOST_MODES
    most_modes = max(_USUAL_MODES, system.size) if can_fit and n_bath is None else _MOST_MODES
    whole = _whole_bath(system, most_modes)
    if whole is not None and (n_bath is None or whole.n_bath <= n_bath or not can_fit):
        return Sizes(system, whole, whole.n_bath)
    if not can_fit:
        raise ValueError(
            f"Two-particle functions are out of reach for {system.size} interacting spin-orbitals of which {coupled} "
            f"have a continuous or large bath. They are computed for up to {_MOST_FITTED_ORBITALS} orbitals with any "
            f"bath, and for any impurity that has at most {_MOST_MODES} spin-orbitals together with its discrete bath."
        )
    return _fitted_sizes(system, n_bath, keyword)


def _fewer_sites_that_fit(system: Subsystem, cluster: SmallCluster, beta: float) -> int | None:
    """Return the most sites per orbital of a smaller, fitted cluster that the memory holds, if there is one."""
    if system.coupled_orbitals > _MOST_FITTED_ORBITALS:
        return None
    for n_bath in range(cluster.n_bath - 1, 0, -1):
        if fits_in_memory(small_cluster(system, n_bath), beta):
            return n_bath
    return None


def check_memory(system: Subsystem, cluster: SmallCluster, keyword: str) -> None:
    """Refuse a cluster that will not fit, and name the largest that would. Errors call `n_bath` by its `keyword`."""
    beta = 1 / system.temperature
    if fits_in_memory(cluster, beta):
        return
    n_bath = _fewer_sites_that_fit(system, cluster, beta)
    remedy = "Use fewer ranks on a node, or fewer orbitals." if n_bath is None else f"{keyword}={n_bath} would fit."
    raise ValueError(
        f"The two-particle functions of {system.size} spin-orbitals with {len(cluster.reference.bath)} bath levels "
        f"would take about {bytes_needed(cluster, beta) / 1e9:.3g} GB, and {memory_of_a_rank() / 1e9:.3g} GB are "
        f"available to a rank. {remedy}"
    )


def _interacting_parts(problem: Impurity) -> list[Subsystem]:
    """Return the independent parts of a problem that have an interaction. Wick's theorem covers the others."""
    interaction = problem.interaction
    levels = problem.level_matrix + interaction.static
    one_body, _ = one_body_of(levels, problem.baths, largest(interaction.tensor))
    no_spin_flip = np.zeros(levels.shape)
    systems = subsystems(one_body, interaction.tensor, no_spin_flip, problem.mesh, problem.temperature, None)
    return [system for system in systems if system.atom.is_interacting]


def plan_clusters(problem: Impurity, n_bath: int | None, keyword: str = "n_bath") -> list[Sizes]:
    """Return the clusters for each part of a problem that interacts. Errors call `n_bath` by its `keyword`."""
    if problem.superconducting:
        raise ValueError("Two-particle functions (measure_G2_*) are not available with superconducting=True.")
    if len(problem.interaction.retarded):
        raise ValueError("Two-particle functions (measure_G2_*) are not available with a retarded interaction.")
    if not problem.temperature:
        raise ValueError("Two-particle functions on Matsubara frequencies need a temperature; the problem's is zero.")
    if n_bath is not None:
        n_bath = count(keyword, n_bath)
    plan = [_sizes(system, n_bath, keyword) for system in _interacting_parts(problem)]
    for sizes in plan:
        check_memory(sizes.system, sizes.first, keyword)
    return plan
