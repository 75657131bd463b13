"""A problem and its solution in, its two-particle functions out: solve small clusters until they agree."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triqs_vca.engines.eigenstates import Eigenstates
from triqs_vca.impurity import Impurity, Options, Solution
from triqs_vca.impurity.solving import Progress, serial_blas, solve_quietly, warn
from triqs_vca.model.subsystem import Subsystem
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

_GOAL, _DOUBTFUL = 0.01, 0.1
"""Sites are added until the estimated error is below the first number. One above the second gets a warning."""

_N_BOSONIC, _N_FERMIONIC = 2, 3
"""The window in which two clusters are compared. A short bath errs most at the lowest frequencies."""

_COMPARED_WITH_G = 64
"""The fermionic frequencies on which a cluster's g is compared with G."""

_SLOW_SECTOR, _SLOW_SUM = 2000, 2e10
"""A cluster with more states in a sector, or more `multiplications`, may take minutes, and is announced."""


@dataclass(frozen=True, eq=False)
class _Solved:
    """One cluster of an independent part, attached to the solution."""

    cluster: SmallCluster
    attachment: Attachment

    @staticmethod
    def of(cluster: SmallCluster, system: Subsystem, solution: Solution, progress: Progress) -> "_Solved":
        line = f"two-particle functions of a cluster with {cluster.n_bath} bath sites per orbital"
        if is_large := sector_sizes(cluster).max() > _SLOW_SECTOR:
            progress.announce(f"the {line} may take minutes")
        progress.step(line)
        states = Eigenstates.of(cluster.reference, 1 / system.temperature, cluster.tolerance)
        if multiplications(states) > _SLOW_SUM and not is_large:
            progress.announce(f"the {line} may take minutes")
        return _Solved(cluster, Attachment(solution, [Part(Correlators.of(states), system.basis)]))

    @cached_property
    def lowest_frequencies(self) -> tuple[Array, Array]:
        """The connected part of G2 and the susceptibility, in a small window."""
        modes = [np.flatnonzero(self.attachment.parts[0].basis.any(axis=1))] * 4
        w = [grid.ravel() for grid in windows.phases("ph", _N_BOSONIC, _N_FERMIONIC)]
        connected = self.attachment.connected_four_point(modes, w)
        return connected, self.attachment.susceptibility_of_parts(modes, windows.bosons(_N_BOSONIC))

    def error_of_the_bath(self, smaller: "_Solved") -> float:
        """Scale the relative change from a smaller cluster by the ratio of the misfits, to which errors are linear."""
        changes = [largest(x - y) / largest(x) for x, y in zip(self.lowest_frequencies, smaller.lowest_frequencies)]
        return max(changes) * min(1.0, self.cluster.misfit / smaller.cluster.misfit)

    def error_of_the_legs(self) -> float:
        """Return 2 |G g^-1 - 1|, which is how far the four factors (G g^-1)^(1/2) move the connected part."""
        ((cluster, basis),), n = self.attachment.parts, windows.fermions(_COMPARED_WITH_G)
        ratio = dagger(basis) @ self.attachment.G(n) @ basis @ inverse(cluster.green(n))
        return 2 * largest(ratio - np.eye(cluster.size))


def _converged(sizes: Sizes, solution: Solution, progress: Progress, keyword: str) -> tuple[_Solved, float]:
    """Add bath sites until the goal or the largest size is reached. Return the last cluster and its bath's error."""
    system = sizes.system
    solved = _Solved.of(sizes.first, system, solution, progress)
    if not sizes.first.misfit:
        return solved, 0.0
    smaller = _Solved.of(small_cluster(system, sizes.first.n_bath - 1), system, solution, progress)
    error = solved.error_of_the_bath(smaller)
    for n_bath in range(sizes.first.n_bath + 1, sizes.most + 1):
        if error <= max(_GOAL, solved.cluster.noise):
            break
        cluster = small_cluster(system, n_bath)
        check_memory(system, cluster, keyword)
        smaller, solved = solved, _Solved.of(cluster, system, solution, progress)
        error = solved.error_of_the_bath(smaller)
    return solved, error


def _doubts(solved: _Solved, error: float, beta: float, keyword: str) -> Iterator[str]:
    if solved.cluster.noise > _DOUBTFUL:
        yield "The interaction is so weak that the connected two-particle functions are lost in round-off."
    elif error > _DOUBTFUL and solved.cluster.misfit:
        yield (
            f"The estimated error of the two-particle functions is {error:.0%}: a cluster with "
            f"{solved.cluster.n_bath} bath sites per orbital is too small for beta = {beta:g}. Raise {keyword} if "
            "the cluster then has at most eight sites, or raise the temperature."
        )
    elif error > _DOUBTFUL:
        yield (
            f"The estimated error of the two-particle functions is {error:.0%}: they come from the whole bath, but "
            "are attached to a G that differs from the exact one. Leave the options of the solve at their defaults."
        )


def measure_quietly(plan: Sequence[Sizes], solution: Solution, progress: Progress, keyword: str) -> TwoParticle:
    """Measure without raising the warnings; they are in the result's `doubts`, and call `n_bath` by its `keyword`."""
    parts, sites, errors = [], [0], [0.0]
    doubts: list[str] = []
    for sizes in plan:
        solved, error = _converged(sizes, solution, progress, keyword)
        parts.append(solved.attachment.parts[0])
        sites.append(solved.cluster.n_bath)
        errors.append(max(error, solved.error_of_the_legs(), solved.cluster.noise))
        doubts += _doubts(solved, errors[-1], 1 / solution.temperature, keyword)
    return TwoParticle(max(sites), max(errors), tuple(dict.fromkeys(doubts)), Attachment(solution, parts))


def _check_solution(problem: Impurity, solution: Solution) -> None:
    sizes = {name: len(levels) for name, levels in solution.levels.items()}
    if list(sizes.items()) != list(problem.sizes.items()) or solution.temperature != problem.temperature:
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
        solution: That of the problem. By default it is solved here.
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
    with serial_blas():
        plan = plan_clusters(problem, n_bath)
        if solution is None:
            solution = solve_quietly(problem, Options())
            warn(solution.doubts)
        _check_solution(problem, solution)
        functions = measure_quietly(plan, solution, Progress(), "n_bath")
    warn(functions.doubts)
    return functions
