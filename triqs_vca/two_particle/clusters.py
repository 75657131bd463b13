"""Which clusters stand for a problem in its two-particle functions, and what is too large for that."""

from dataclasses import replace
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
"""A fitted cluster has at most this many, unless more are asked for. Two more take some fifty times as long."""

_FIRST_N_BATH = 4
"""The sites per orbital that are tried first. They take a fraction of a second, and serve down to T = bandwidth/100."""

_MOST_FITTED_ORBITALS = 2
"""More would be left with one bath site each, which stands for a continuous bath at no temperature of interest."""

_TOLERANCE_IF_WHOLE, _TOLERANCE_IF_FITTED = 1e-12, 1e-6
"""For the ensemble and the basis of poles. The first is near round-off. With the second the vertex, which is what
remains after large terms cancel, is still far more accurate than the best fit."""

_NOISE = 1e-4
"""A weak interaction gets a lower tolerance, which keeps the noise at this share of the connected part."""


class SmallCluster(NamedTuple):
    """A cluster that stands for the problem.

    Attributes:
        reference: Its Hamiltonian.
        n_bath: Its sites for each orbital.
        misfit: The relative error of its hybridization.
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
        """That error relative to the connected part."""
        return self.tolerance / min(self.coupling, 1)


class Sizes(NamedTuple):
    """An independent part of a problem, the first cluster to solve, and the most sites per orbital to go on to."""

    system: Subsystem
    first: SmallCluster
    most: int


def _coupled_modes(system: Subsystem) -> int:
    """Return the number of spin-orbitals that have a bath."""
    return sum(len(modes) for modes, rate in zip(system.channels, system.damping) if rate.any())


def small_cluster(system: Subsystem, n_bath: int) -> SmallCluster:
    """Give each channel its own bath if that has at most `n_bath` sites for each orbital, and otherwise a fit."""
    baths: dict[int, Poles] = {}
    local, misfit = max(system.atom.largest_repulsion, largest(system.levels)), 0.0
    for number, source, symmetry in orbits(system.channels, system.symmetries):
        bath = system.baths[number]
        if source is not None and symmetry is not None:
            baths[number] = symmetry.carry(baths[source], system.channels[source])
        elif not system.damping[number].any():
            baths[number] = Poles.none(bath.size)
        elif (own := matsubara_levels.whole(bath, n_bath)) is not None:
            baths[number] = own
        else:
            baths[number], error = matsubara_levels.fitted(
                bath, n_bath, 1 / system.temperature, system.particle_hole(number), local
            )
            misfit = max(misfit, error)
    unit = np.eye(system.size)
    joined = Poles.joined([baths[number].transformed(unit[:, modes]) for number, modes in enumerate(system.channels)])
    sites = max(-(-len(bath) // bath.size) for bath in baths.values())
    reference = Reference(replace(system.atom, symmetries=(), precision=0.0), joined)
    coupling = system.atom.largest_repulsion / max(largest(reference.one_body), np.pi * system.temperature)
    return SmallCluster(reference, sites, misfit, coupling)


def sector_sizes(cluster: SmallCluster) -> Array:
    """Return the number of states in each sector."""
    return np.bincount(sector_numbers(cluster.reference))


def bytes_needed(cluster: SmallCluster, beta: float) -> float:
    """Estimate the memory for the eigenvectors and the orderings' tensors, with the copies that making them takes."""
    reference, states = cluster.reference, sector_sizes(cluster) ** 2.0
    width = np.abs(np.linalg.eigvalsh(reference.one_body)).sum() + reference.atom.repulsion.clip(0).sum() / 2
    poles = len(PoleBasis.covering(np.log(cluster.tolerance) / beta, width, beta, cluster.tolerance))
    pairs = np.array([len(group) for group in pairs_by_transfer(reference.charges, reference.size)])
    in_a_thread = max(4 * states.max(), 3 * pairs.max() ** 2 * poles**3)
    numbers = states.sum() + np.sum(pairs * (pairs + 1)) / 2 * poles**3 + parallel.thread_count() * in_a_thread
    return float(numbers * reference.dtype.itemsize)


def fits_in_memory(cluster: SmallCluster, beta: float) -> bool:
    """Tell whether all ranks can hold the cluster."""
    return all(parallel.gather(bytes_needed(cluster, beta) <= memory_of_a_rank()))


def _whole_bath(system: Subsystem, modes: int) -> SmallCluster | None:
    """Return the physical system itself, if its bath is discrete and it has at most this many spin-orbitals."""
    room = modes - system.size
    baths = [matsubara_levels.whole(bath, room) for bath, rate in zip(system.baths, system.damping) if rate.any()]
    levels = sum(room + 1 if bath is None else len(bath) for bath in baths)
    return small_cluster(system, room) if levels <= room else None


def _sizes(system: Subsystem, n_bath: int | None, keyword: str) -> Sizes:
    """Take a small discrete bath whole, fit any other bath of one or two orbitals, and refuse the rest."""
    coupled = _coupled_modes(system)
    can_fit = 0 < coupled <= 2 * _MOST_FITTED_ORBITALS and system.size + coupled <= _MOST_MODES
    whole = _whole_bath(system, max(_USUAL_MODES, system.size) if can_fit and n_bath is None else _MOST_MODES)
    if whole and (n_bath is None or whole.n_bath <= n_bath or not can_fit):
        return Sizes(system, whole, whole.n_bath)
    if not can_fit:
        raise ValueError(
            f"Two-particle functions are out of reach for {system.size} interacting spin-orbitals of which {coupled} "
            f"have a continuous or large bath. They are computed for up to {_MOST_FITTED_ORBITALS} orbitals with any "
            f"bath, and for any impurity that has at most {_MOST_MODES} spin-orbitals together with its discrete bath."
        )
    if n_bath is None:
        most = max(1, (_USUAL_MODES - system.size) // coupled)
        return Sizes(system, small_cluster(system, min(_FIRST_N_BATH, most)), most)
    if n_bath > (most := (_MOST_MODES - system.size) // coupled):
        raise ValueError(
            f"{keyword}={n_bath} makes a cluster of {system.size + n_bath * coupled} spin-orbitals, and two-particle "
            f"functions need all its states. At most {_MOST_MODES} can be held, which is {keyword}={most}."
        )
    return Sizes(system, small_cluster(system, n_bath), n_bath)


def check_memory(system: Subsystem, cluster: SmallCluster, keyword: str) -> None:
    """Refuse a cluster that will not fit, and name the largest that would."""
    beta = 1 / system.temperature
    if not fits_in_memory(cluster, beta):
        fewer = range(cluster.n_bath - 1, 0, -1) if system.coupled_orbitals <= _MOST_FITTED_ORBITALS else ()
        n_bath = next((n for n in fewer if fits_in_memory(small_cluster(system, n), beta)), None)
        raise ValueError(
            f"The two-particle functions of {system.size} spin-orbitals with {len(cluster.reference.bath)} bath levels "
            f"would take about {bytes_needed(cluster, beta) / 1e9:.3g} GB, and {memory_of_a_rank() / 1e9:.3g} GB are "
            "available to a rank. "
            + (f"{keyword}={n_bath} would fit." if n_bath else "Use fewer ranks on a node, or fewer orbitals.")
        )


def plan_clusters(problem: Impurity, n_bath: int | None, keyword: str = "n_bath") -> list[Sizes]:
    """Return the clusters for each part of a problem that interacts. Errors call `n_bath` by its `keyword`."""
    if problem.superconducting:
        raise ValueError("Two-particle functions (measure_G2_*) are not available with superconducting=True.")
    if not problem.temperature:
        raise ValueError("Two-particle functions on Matsubara frequencies need a temperature; the problem's is zero.")
    n_bath = None if n_bath is None else count(keyword, n_bath)
    interaction, levels = problem.interaction, problem.level_matrix + problem.interaction.static
    one_body, _ = one_body_of(levels, problem.baths, largest(interaction.tensor))
    systems = subsystems(one_body, interaction.tensor, np.zeros(levels.shape), problem.mesh, problem.temperature, None)
    plan = [_sizes(system, n_bath, keyword) for system in systems if system.atom.is_interacting]
    for sizes in plan:
        check_memory(sizes.system, sizes.first, keyword)
    return plan
