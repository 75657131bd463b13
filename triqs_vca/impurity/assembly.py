"""The solved parts of a problem, joined into one `Solution` in the caller's basis."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from triqs_vca.bath.hybridization import combined
from triqs_vca.bath.input.samples import Matsubara
from triqs_vca.impurity.many_body import PartState
from triqs_vca.impurity.normal_form import NormalForm
from triqs_vca.impurity.outline import SolvedSubsystem
from triqs_vca.impurity.problem import Impurity
from triqs_vca.impurity.propagators import Propagators
from triqs_vca.impurity.solution import Solution
from triqs_vca.impurity.susceptibility import Susceptibility
from triqs_vca.measure.double_occupancy import connected_pairs, wick
from triqs_vca.measure.doubts import (
    block_doubts,
    gap_doubts,
    input_doubts,
    occupancy_doubts,
    spectral_doubts,
    subsystem_doubts,
)
from triqs_vca.measure.error_estimate import Errors, estimate_errors
from triqs_vca.measure.spectra.error_band import SpectralError, spectral_error
from triqs_vca.method.parameters import LEVELS
from triqs_vca.method.scales import lowest_scale
from triqs_vca.model.nambu import Spinors, spinor_modes
from triqs_vca.numerics.linalg import Array, block_slices, dagger, largest
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy


def _in_callers_basis(parts: Sequence[SolvedSubsystem], matrix: Callable[[SolvedSubsystem], Array]) -> Array:
    return np.sum([part.system.basis @ matrix(part) @ dagger(part.system.basis) for part in parts], axis=0)


def _propagators(problem: Impurity, form: NormalForm, parts: Sequence[SolvedSubsystem]) -> Propagators:
    static, given = form.interaction.static, form.one_body.given
    clusters = [(part.cluster, part.system.basis) for part in parts]
    sigma = SelfEnergy(static, Poles.none(len(static)))
    smooth = [part.spectra.sigma.transformed(part.system.basis) for part in parts if part.spectra]
    return Propagators(
        levels=_in_callers_basis(parts, lambda part: part.system.levels) - static,
        bath=combined([part.system.bath.transformed(part.system.basis) for part in parts]),
        given=given and Matsubara(given.w, given.values - static),
        sigma=sum((cluster.self_energy.transformed(basis) for cluster, basis in clusters), sigma),
        smooth=combined(smooth) if smooth else None,
        temperature=problem.temperature,
        cluster_levels=_in_callers_basis(parts, lambda part: part.cluster.reference.levels) - static,
        cluster_bath=Poles.joined([cluster.reference.bath.transformed(basis) for cluster, basis in clusters]),
    )


def _shifts(parts: Sequence[SolvedSubsystem], spinors: Spinors) -> dict[str, Any]:
    shifts: dict[str, Array] = {}
    size = len(spinors.holes)
    for part in parts:
        system = part.system
        for name in (*part.plan.scheme.names, *part.embedding.shifts):
            values = part.embedding.shifts.get(name, np.zeros(len(system.channels)))
            shifts.setdefault(name, np.zeros(size))[system.modes] = values[system.channel_of]
    for name in set(LEVELS) & set(shifts):
        shifts[name][spinors.holes] *= -1
    return {
        name: float(values[0]) if np.ptp(values) <= 1e-9 * largest(values) else values
        for name, values in shifts.items()
    }


def _Z_error(parts: Sequence[SolvedSubsystem], errors: Sequence[Array]) -> Array:
    """Return each spin-orbital's error: the largest of those of the modes that it is made of."""
    return np.max(
        [np.where(part.system.basis != 0, error, 0).max(axis=1) for part, error in zip(parts, errors)], axis=0
    )


def _spectral_error(
    parts: Sequence[SolvedSubsystem], errors: Sequence[Errors], propagators: Propagators, scale: float
) -> SpectralError | None:
    """Return the error of the spectra, from well below the problem's lowest `scale` on; or None without any."""
    smooth = [(part.embedding, part.spectra, error.G) for part, error in zip(parts, errors) if part.spectra]
    if not smooth:
        return None
    top = propagators.extent()
    lowest = np.clip(max(scale, np.pi * propagators.temperature) / 30, 1e-14 * top, top / 300)
    return spectral_error(smooth, lowest, top)


def _output_blocks(problem: Impurity) -> list[Array]:
    """Return the sets of modes between which the outputs have elements."""
    if problem.superconducting:
        return [modes.ravel() for modes in spinor_modes(problem.sizes).values()]
    return [np.r_[place] for place in block_slices(problem.sizes).values()]


def assemble(problem: Impurity, form: NormalForm, pairs: Array, parts: Sequence[SolvedSubsystem]) -> Solution:
    """Return the solution. `pairs` are the two spins of each orbital."""
    one_body, interaction, spinors = form.one_body, form.interaction, form.spinors
    propagators = _propagators(problem, form, parts)
    density = _in_callers_basis(parts, lambda part: part.embedding.density())
    double_occupancy = np.array([wick(density, a, b) for a, b in pairs])
    errors = [
        estimate_errors(part.embedding, part.warm_start.bath, part.plan.scheme.variation, part.spectra)
        for part in parts
    ]
    levels = propagators.levels + interaction.static
    doubts = [*form.doubts, *input_doubts(one_body, levels, propagators.bath)]
    if not problem.temperature and not isinstance(propagators.bath, Poles):
        doubts += gap_doubts(one_body, levels, spinors.holes)
    for part, error in zip(parts, errors):
        plan, point = part.plan, part.warm_start.point
        double_occupancy += connected_pairs(
            part.embedding, pairs, plan.engine, plan.request, point, plan.scheme.variation
        )
        doubts += subsystem_doubts(part.embedding, plan, part.warm_start, error)
    double_occupancy = spinors.double_occupancy(double_occupancy, density, pairs)
    doubts += occupancy_doubts(np.diag(spinors.density(density)).real[pairs], double_occupancy)
    if not any(part.system.spin_flip.any() for part in parts):
        doubts += block_doubts(_output_blocks(problem), propagators.sigma)
    scale = min(lowest_scale(part.system, part.cluster) for part in parts)
    if of_spectra := _spectral_error(parts, errors, propagators, scale):
        is_continued = any(part.system.is_continued for part in parts)
        doubts += spectral_doubts(of_spectra, [part.plan for part in parts], is_continued)
    main = max(
        parts, key=lambda part: (part.system.atom.is_interacting, part.system.coupled_orbitals, part.system.size)
    )
    constant = interaction.constant + spinors.filled_energy(propagators.levels)
    of_cluster = interaction.constant + spinors.filled_energy(propagators.cluster_levels, propagators.cluster_bath)
    return Solution(
        double_occupancy=double_occupancy,
        grand_potential=sum(part.embedding.grand_potential() for part in parts) + constant,
        cluster_energy=sum(part.cluster.grand_potential for part in parts) + of_cluster,
        converged=all(part.converged for part in parts),
        error_estimate=max(error.G for error in errors),
        n_bath=max(part.n_bath for part in parts if part.system.atom.is_interacting or part is main),
        reference="fit" if main.plan.scheme.is_fitted else "chain",
        engine=main.plan.engine.name,
        temperature=problem.temperature,
        doubts=tuple(dict.fromkeys(doubts)),
        _structure={name: tuple(range(size)) for name, size in problem.sizes.items()},
        _shifts=_shifts(parts, spinors),
        _density=density,
        _Z_error=_Z_error(parts, [error.Z for error in errors]),
        _lowest_scale=scale,
        _propagators=propagators,
        _pairs=pairs,
        _states=[PartState(part.system.basis, part.cluster.density_matrix) for part in parts],
        _susceptibility=Susceptibility.of(parts, problem.temperature) if form.pair else None,
        _spinors=spinors,
        _superconducting=bool(problem.superconducting),
        _spectral_error=of_spectra,
        _reason=main.plan.reason,
        _has_metallic_bath=any(part.system.is_metallic for part in parts),
    )
