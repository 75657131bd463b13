"""A problem and its solution in, its two-particle functions out: solve small clusters until they agree."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triqs_vca.engines.eigenstates import Eigenstates
from triqs_vca.impurity import Impurity, Options, Solution
from triqs_vca.impurity.solving import Progress, solve_quietly, warn
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.libraries import tuned_libraries
from triqs_vca.numerics.linalg import Array, dagger, inverse, largest
from triqs_vca.two_particle import windows
from triqs_vca.two_particle.attachment import Attachment, Part
from triqs_vca.two_particle.clusters import (
    Sizes,
    SmallCluster,
    check_memory,
    plan_clusters,
    sector_sizes,
    small_cluster,
)
from triqs_vca.two_particle.correlators import Correlators
from triqs_vca.two_particle.functions import TwoParticle
from triqs_vca.two_particle.orderings import multiplications

_GOAL = 0.01
"""Bath sites are added until the estimated relative error is below this."""

_DOUBTFUL = 0.1
"""An estimated relative error above this gets a warning."""

_N_BOSONIC = 2
"""The bosonic size of the window in which two clusters are compared. It is small, since a short bath errs most at the
lowest frequencies."""

_N_FERMIONIC = 3
"""The fermionic size of the window in which two clusters are compared, which is small for the same reason."""

_COMPARED_WITH_G = 64
"""A cluster's g is compared with the solution's G on this many fermionic frequencies of either sign."""

_SLOW_SECTOR = 2000
"""A cluster with more states in a sector may take minutes to diagonalise, and is announced."""

_SLOW_SUM = 2e10
"""A Lehmann sum with more `multiplications` may take minutes, and is announced."""


@dataclass(frozen=True, eq=False)
class _SolvedCluster:
    """A small cluster of one independent part, with its correlators attached to the solution's G."""

    cluster: SmallCluster
    attachment: Attachment

    @staticmethod
    def of(cluster: SmallCluster, system: Subsystem, solution: Solution, progress: Progress) -> "_SolvedCluster":
        """Diagonalise the cluster and do its Lehmann sums. If either will be slow, say so first, and only once."""
        task = f"two-particle functions of a cluster with {cluster.n_bath} bath sites per orbital"
        notice = f"the {task} may take minutes"
        has_large_sector = sector_sizes(cluster).max() > _SLOW_SECTOR
        if has_large_sector:
            progress.announce(notice)
        progress.step(task)
        states = Eigenstates.of(cluster.reference, 1 / system.temperature, cluster.tolerance)
        if multiplications(states) > _SLOW_SUM and not has_large_sector:
            progress.announce(notice)
        part = Part(Correlators.of(states), system.basis)
        return _SolvedCluster(cluster, Attachment(solution, [part]))

    @property
    def part(self) -> Part:
        """The cluster's correlators, and its modes in the caller's basis."""
        return self.attachment.parts[0]

    @cached_property
    def lowest_frequencies(self) -> tuple[Array, Array]:
        """The connected part of G2 and the susceptibility, in a small window."""
        orbitals = np.flatnonzero(self.part.basis.any(axis=1))
        modes = [orbitals] * 4
        w = [grid.ravel() for grid in windows.phases("ph", _N_BOSONIC, _N_FERMIONIC)]
        connected = self.attachment.connected_four_point(modes, w)
        susceptibility = self.attachment.susceptibility_of_parts(modes, windows.bosons(_N_BOSONIC))
        return connected, susceptibility

    def error_of_the_bath(self, smaller: "_SolvedCluster") -> float:
        """Estimate the relative error that the fit of the bath causes, from a cluster with fewer sites.

        Errors are linear in the misfit. So this is the relative change of the `lowest_frequencies` from the smaller
        cluster, times the ratio of the two misfits if that is below one.
        """
        pairs = zip(self.lowest_frequencies, smaller.lowest_frequencies)
        change = max(largest(better - rougher) / largest(better) for better, rougher in pairs)
        return change * min(1.0, self.cluster.misfit / smaller.cluster.misfit)

    def error_of_the_legs(self) -> float:
        """Return 2 |G g^-1 - 1|, which is how far the four factors (G g^-1)^(1/2) move the connected part.

        G is the solution's Green's function, and g the cluster's.
        """
        correlators, basis = self.part
        n = windows.fermions(_COMPARED_WITH_G)
        G = dagger(basis) @ self.attachment.G(n) @ basis
        ratio = G @ inverse(correlators.green(n))
        return 2 * largest(ratio - np.eye(correlators.size))


def _converged(sizes: Sizes, solution: Solution, progress: Progress, keyword: str) -> tuple[_SolvedCluster, float]:
    """Add bath sites until the goal or the largest size is reached. Return the last cluster and its bath's error."""
    system, first, most = sizes
    solved = _SolvedCluster.of(first, system, solution, progress)
    if not first.misfit:
        return solved, 0.0
    smaller = _SolvedCluster.of(small_cluster(system, first.n_bath - 1), system, solution, progress)
    error = solved.error_of_the_bath(smaller)
    for n_bath in range(first.n_bath + 1, most + 1):
        if error <= max(_GOAL, solved.cluster.noise):
            break
        cluster = small_cluster(system, n_bath)
        check_memory(system, cluster, keyword)
        smaller = solved
        solved = _SolvedCluster.of(cluster, system, solution, progress)
        error = solved.error_of_the_bath(smaller)
    return solved, error


def _doubts(cluster: SmallCluster, error: float, beta: float, keyword: str) -> Iterator[str]:
    """Yield the text of a warning, with the likely cause, if a cluster's estimated error is too large."""
    if cluster.noise > _DOUBTFUL:
        yield "The interaction is so weak that the connected two-particle functions are lost in round-off."
    elif error > _DOUBTFUL and cluster.misfit:
        yield (
            f"The estimated error of the two-particle functions is {error:.0%}: a cluster with "
            f"{cluster.n_bath} bath sites per orbital is too small for beta = {beta:g}. Raise {keyword} if "
            "the cluster then has at most eight sites, or raise the temperature."
        )
    elif error > _DOUBTFUL:
        yield (
            f"The estimated error of the two-particle functions is {error:.0%}: they come from the whole bath, but "
            "are attached to a G that differs from the exact one. Leave the options of the solve at their defaults."
        )


def measure_quietly(plan: Sequence[Sizes], solution: Solution, progress: Progress, keyword: str) -> TwoParticle:
    """Measure without raising the warnings; they are in the result's `doubts`, and call `n_bath` by its `keyword`."""
    parts = []
    most_sites = 0
    largest_error = 0.0
    doubts: list[str] = []
    for sizes in plan:
        solved, error_of_the_bath = _converged(sizes, solution, progress, keyword)
        error = max(error_of_the_bath, solved.error_of_the_legs(), solved.cluster.noise)
        parts.append(solved.part)
        most_sites = max(most_sites, solved.cluster.n_bath)
        largest_error = max(largest_error, error)
        doubts.extend(_doubts(solved.cluster, error, 1 / solution.temperature, keyword))
    distinct_doubts = tuple(dict.fromkeys(doubts))
    return TwoParticle(most_sites, largest_error, distinct_doubts, Attachment(solution, parts))


def _check_solution(problem: Impurity, solution: Solution) -> None:
    """Refuse a solution whose blocks or temperature are not those of the problem."""
    sizes = {name: len(levels) for name, levels in solution.levels.items()}
    has_same_blocks = list(sizes.items()) == list(problem.sizes.items())
    if not has_same_blocks or solution.temperature != problem.temperature:
        raise ValueError(
            f"The solution belongs to another problem: it has the blocks {sizes} and T = {solution.temperature:g}, "
            f"and the problem {problem.sizes} and T = {problem.temperature:g}."
        )


def measure(problem: Impurity, solution: Solution | None = None, *, n_bath: int | None = None) -> TwoParticle:
    """Return the two-particle functions of an impurity problem at its temperature, which must not be zero.

    Their connected parts come from a cluster that is small enough to be diagonalised in full, and their disconnected
    parts from the solution's G.

    Args:
        problem: One or two orbitals with any bath, or any impurity with a small discrete bath or none.
        solution: The problem's one-particle solution. By default it is solved here.
        n_bath: The cluster's bath sites per orbital. By default a small discrete bath is taken whole, and a fitted one
            grows until the error is 1% or the cluster has seven sites.

    The spin of a Hubbard atom follows Curie's law, <S+ S-> / T:

    >>> from triqs_vca.bath import Poles
    >>> atom = Impurity.anderson(U=20, eps_f=-10, bath=Poles.none(1), temperature=0.1)
    >>> measure(atom).chi(1, ("up", "down", "down", "up")).real.round(6).item()
    5.0
    """
    if not isinstance(problem, Impurity) or not isinstance(solution, Solution | None):
        raise TypeError(
            f"measure takes an Impurity and its Solution; got {type(problem).__name__} and {type(solution).__name__}."
        )
    with tuned_libraries():
        plan = plan_clusters(problem, n_bath)
        if solution is None:
            solution = solve_quietly(problem, Options())
            warn(solution.doubts)
        _check_solution(problem, solution)
        functions = measure_quietly(plan, solution, Progress(), "n_bath")
    warn(functions.doubts)
    return functions
