"""A problem and options in, a `Solution` out."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from triqs_vca import parallel
from triqs_vca.bath.hybridization import combined
from triqs_vca.bath.samples import Matsubara
from triqs_vca.errors import VCAWarning
from triqs_vca.impurity.doubts import block_doubts, input_doubts, part_doubts
from triqs_vca.impurity.error_estimate import relative_error
from triqs_vca.impurity.expectations import double_occupancy
from triqs_vca.impurity.inputs import OneBody, one_body_of
from triqs_vca.impurity.limits import MOST_SPIN_ORBITALS, default_n_bath
from triqs_vca.impurity.model import independent_models
from triqs_vca.impurity.options import Options
from triqs_vca.impurity.part import Part, solve_part
from triqs_vca.impurity.problem import Impurity
from triqs_vca.impurity.solution import Functions, Solution
from triqs_vca.impurity.spins import spin_pairs
from triqs_vca.linalg import Array, dagger, largest
from triqs_vca.poles import Poles
from triqs_vca.self_energy import SelfEnergy

_libraries = cache(ThreadpoolController)


@contextmanager
def serial_blas() -> Iterator[None]:
    """The matrices here are small, and BLAS's waiting threads would take the kernel's cores."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


def _check(problem: Impurity, options: Options) -> None:
    if not isinstance(problem, Impurity) or not isinstance(options, Options):
        raise TypeError(
            f"solve takes an Impurity and Options; got {type(problem).__name__} and {type(options).__name__}."
        )
    size = len(problem.level_matrix)
    if size > MOST_SPIN_ORBITALS:
        raise ValueError(f"The impurity has {size} spin-orbitals; at most {MOST_SPIN_ORBITALS} are supported.")
    for name, shift in options.shifts.items():
        if np.ndim(shift) and (len(shift) != size or name == "B_x"):
            expected = "one number" if name == "B_x" else f"one number, or one for each of the {size} spin-orbitals"
            raise ValueError(f"shifts[{name!r}] must be {expected}.")


def _spin_flip(size: int, pairs: Array) -> Array:
    flip = np.zeros((size, size))
    flip[pairs[:, 0], pairs[:, 1]] = 1
    return flip + flip.T


def _in_callers_basis(parts: Sequence[Part], matrices: Sequence[Array]) -> Array:
    return np.sum(
        [part.model.basis @ matrix @ dagger(part.model.basis) for part, matrix in zip(parts, matrices)], axis=0
    )


def _functions(problem: Impurity, one_body: OneBody, parts: Sequence[Part]) -> Functions:
    static, given = problem.interaction.static, one_body.given
    clusters = [(part.point.embedding.cluster, part.model.basis) for part in parts]
    sigma = SelfEnergy(static, Poles.none(len(static)))
    return Functions(
        levels=_in_callers_basis(parts, [part.model.levels for part in parts]) - static,
        bath=combined([part.model.bath.transformed(part.model.basis) for part in parts]),
        given=given and Matsubara(given.w, given.values - static),
        sigma=sum((cluster.self_energy.transformed(basis) for cluster, basis in clusters), sigma),
        cluster_levels=_in_callers_basis(parts, [cluster.reference.levels for cluster, _ in clusters]) - static,
        cluster_bath=Poles.joined([cluster.reference.bath.transformed(basis) for cluster, basis in clusters]),
    )


def _shifts(parts: Sequence[Part], size: int) -> dict[str, Any]:
    shifts: dict[str, Array] = {}
    for part in parts:
        for name in (*part.varied, *part.point.shifts):
            values = part.point.shifts.get(name, np.zeros(len(part.model.channels)))
            for modes, value in zip(part.model.channels, values):
                shifts.setdefault(name, np.zeros(size))[part.model.modes[modes]] = value
    return {
        name: float(values[0]) if np.ptp(values) <= 1e-9 * largest(values) else values
        for name, values in shifts.items()
    }


def solve_quietly(
    problem: Impurity,
    options: Options,
    previous: Solution | None = None,
    report: Callable[[str], None] = lambda _: None,
) -> Solution:
    """Solve without raising the warnings; they are in the solution's `doubts`."""
    _check(problem, options)
    with serial_blas():
        one_body, doubts = one_body_of(problem)
        size, pairs = len(problem.level_matrix), spin_pairs(problem.sizes, problem.interaction.tensor)
        models = independent_models(one_body, problem.interaction.tensor, _spin_flip(size, pairs) * options.flips_spin)
        n_bath = min(map(default_n_bath, models)) if options.n_bath is None else options.n_bath
        mesh = problem.mesh if problem.mesh is not None or one_body.given is None else one_body.given.w
        memories = (
            previous._memories
            if previous is not None and len(previous._memories) == len(models)
            else [None] * len(models)
        )
        lowest = 0.0 if mesh is None else float(np.min(mesh))
        parts = [solve_part(model, n_bath, options, lowest, memory, report) for model, memory in zip(models, memories)]

        functions, embeddings = _functions(problem, one_body, parts), [part.point.embedding for part in parts]
        density = _in_callers_basis(parts, [e.integrate.density(e.G) for e in embeddings])
        doubts += input_doubts(
            one_body, functions.levels + problem.interaction.static + functions.bath(1j * one_body.w)
        )
        errors = [relative_error(part, mesh) for part in parts]
        for part, error in zip(parts, errors):
            doubts += part_doubts(part, n_bath, options.method, lowest, error)
        doubts += [] if options.flips_spin else block_doubts(problem, functions.sigma)
        return Solution(
            double_occupancy=double_occupancy(parts, density, pairs),
            grand_potential=sum(e.grand_potential() for e in embeddings) + problem.interaction.constant,
            cluster_energy=sum(e.cluster.energy for e in embeddings) + problem.interaction.constant,
            converged=all(part.converged and e.cluster.converged for part, e in zip(parts, embeddings)),
            error_estimate=max(errors),
            n_bath=n_bath,
            reference=options.reference,
            doubts=tuple(dict.fromkeys(doubts)),
            _sizes=dict(problem.sizes),
            _shifts=_shifts(parts, size),
            _density=density,
            _functions=functions,
            _memories=tuple(part.memory for part in parts),
        )


def warn(doubts: Sequence[str]) -> None:
    """Raise warnings on the master rank, at the line that called the caller."""
    for doubt in doubts if parallel.is_master() else ():
        warnings.warn(doubt, VCAWarning, stacklevel=3)


def solve(problem: Impurity, options: Options | None = None, *, previous: Solution | None = None) -> Solution:
    """Solve an impurity problem at zero temperature.

    Args:
        problem: The impurity and its bath.
        options: The choices of the method; the defaults need no tuning.
        previous: The solution of a similar problem, to start from. It saves time and does not change the result.

    >>> from triqs_vca.bath import Semicircle
    >>> solution = solve(Impurity.anderson(U=0.8, eps_f=-0.4, bath=Semicircle(V2=0.1, D=2)))
    >>> round(float(1 / solution.Z["up"][0]))
    8
    """
    solution = solve_quietly(problem, Options() if options is None else options, previous)
    warn(solution.doubts)
    return solution
