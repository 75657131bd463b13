"""The solved parts of a problem, joined into one `Solution` in the caller's basis."""

from collections.abc import Callable, Sequence
from dataclasses import replace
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
    occupancy_doubts,
    scattering_doubts,
    spectral_doubts,
    subsystem_doubts,
)
from triqs_vca.measure.error_estimate import Errors, estimate_errors
from triqs_vca.measure.input_doubts import gap_doubts, input_doubts, satellite_doubts
from triqs_vca.measure.spectra.error_band import Doubtful, Mesh, SpectralError, spectral_error
from triqs_vca.measure.spectra.sigma_band import SigmaBand, sigma_band
from triqs_vca.method.parameters import LEVELS
from triqs_vca.method.scales import lowest_scale
from triqs_vca.model.nambu import Spinors, spinor_modes
from triqs_vca.numerics.linalg import Array, block_slices, dagger, largest
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy

_EQUAL_SHIFTS = 1e-9
"""Shifts of the spin-orbitals that agree to this share of the largest are reported as one number."""

_BELOW_LOWEST_SCALE = 30
"""The table of the spectra's error starts this many times below the lowest scale, or below pi T if that is higher."""

_LOWEST_START = 1e-14
"""The table starts no lower than this share of the spectrum's extent, even if the lowest scale is zero."""

_LEAST_SPAN = 300
"""The table spans at least this ratio of energies, even if the lowest scale is infinite, as without interaction."""


def _in_callers_basis(parts: Sequence[SolvedSubsystem], matrix_of: Callable[[SolvedSubsystem], Array]) -> Array:
    """Return the sum of B M B^dagger over the parts, with M = `matrix_of(part)` and the part's modes as B's columns."""
    rotated = [part.system.basis @ matrix_of(part) @ dagger(part.system.basis) for part in parts]
    return np.sum(rotated, axis=0)


def _at_temperature(part: SolvedSubsystem, temperature: float) -> SolvedSubsystem:
    """Return a part with the thermal scattering that its spectra lack if it was solved in its ground state."""
    if part.spectra is None or part.plan.request.temperature >= temperature:
        return part
    return replace(part, spectra=part.spectra.at_temperature(temperature))


def _propagators(problem: Impurity, form: NormalForm, parts: Sequence[SolvedSubsystem]) -> Propagators:
    """Join the parts' levels, baths and self-energies.

    The interaction's one-body term was solved as a part of the levels. It is reported as a part of Sigma, so here it
    moves from the one to the other.
    """
    static = form.interaction.static
    sigma = SelfEnergy(static, Poles.none(len(static)))
    baths = []
    cluster_baths = []
    smooth_sigmas = []
    for part in parts:
        basis = part.system.basis
        sigma = sigma + part.cluster.self_energy.transformed(basis)
        baths.append(part.system.bath.transformed(basis))
        cluster_baths.append(part.cluster.reference.bath.transformed(basis))
        if part.spectra:
            smooth_sigmas.append(part.spectra.sigma.transformed(basis))

    given = form.one_body.given
    return Propagators(
        levels=_in_callers_basis(parts, lambda part: part.system.levels) - static,
        bath=combined(baths),
        given=None if given is None else Matsubara(given.w, given.values - static),
        sigma=sigma,
        smooth=combined(smooth_sigmas) if smooth_sigmas else None,
        temperature=problem.temperature,
        cluster_levels=_in_callers_basis(parts, lambda part: part.cluster.reference.levels) - static,
        cluster_bath=Poles.joined(cluster_baths),
    )


def _one_number_if_equal(values: Array) -> float | Array:
    """Return the common value of a shift that is the same for all spin-orbitals, or else the whole array."""
    are_equal = np.ptp(values) <= _EQUAL_SHIFTS * largest(values)
    return float(values[0]) if are_equal else values


def _shifts(parts: Sequence[SolvedSubsystem], spinors: Spinors) -> dict[str, Any]:
    """Return x' - x by name, for each parameter x of the reference system that was varied or shifted."""
    size = len(spinors.holes)
    shifts: dict[str, Array] = {}
    for part in parts:
        system = part.system
        for name in (*part.plan.scheme.names, *part.embedding.shifts):
            by_channel = part.embedding.shifts.get(name, np.zeros(len(system.channels)))
            by_mode = shifts.setdefault(name, np.zeros(size))
            by_mode[system.modes] = by_channel[system.channel_of]
    for name in LEVELS:
        if name in shifts:
            shifts[name][spinors.holes] *= -1  # A hole's level is minus the electron's.
    return {name: _one_number_if_equal(values) for name, values in shifts.items()}


def _Z_error(parts: Sequence[SolvedSubsystem], errors: Sequence[Errors]) -> Array:
    """Return the relative error of each spin-orbital's Z: the largest among the modes that it is made of."""
    by_part = []
    for part, error in zip(parts, errors):
        has_overlap = part.system.basis != 0
        by_part.append(np.where(has_overlap, error.Z, 0).max(axis=1))
    return np.max(by_part, axis=0)


def _error_bands(
    parts: Sequence[SolvedSubsystem], errors: Sequence[Errors], propagators: Propagators, scale: float
) -> tuple[SpectralError, SigmaBand] | tuple[None, None]:
    """Return the errors of G and of Sigma, from well below the problem's lowest `scale` on; or None without spectra."""
    if not any(part.spectra for part in parts):
        return None, None
    top = propagators.extent()
    wanted = max(scale, np.pi * propagators.temperature) / _BELOW_LOWEST_SCALE
    lowest = np.clip(wanted, _LOWEST_START * top, top / _LEAST_SPAN)
    mesh = Mesh(lowest, top)
    sampled = [
        Doubtful(part.embedding, part.spectra, error.G, error.Z, mesh.z)
        for part, error in zip(parts, errors)
        if part.spectra
    ]
    return spectral_error(sampled, mesh), sigma_band(sampled, mesh)


def _double_occupancy(parts: Sequence[SolvedSubsystem], density: Array, pairs: Array, spinors: Spinors) -> Array:
    """Return the electrons' <n_up n_down> for each orbital.

    For the modes a and b that were solved, <n_a n_b> is Wick's term rho_aa rho_bb - rho_ab rho_ba of the one-body
    `density` rho, plus a connected term from each part.
    """
    both_occupied = np.array([wick(density, a, b) for a, b in pairs])
    for part in parts:
        plan = part.plan
        both_occupied += connected_pairs(
            part.embedding, pairs, plan.engine, plan.request, part.warm_start.point, plan.scheme.variation
        )
    return spinors.double_occupancy(both_occupied, density, pairs)


def _output_blocks(problem: Impurity) -> list[Array]:
    """Return the sets of modes between which the outputs have elements."""
    if problem.superconducting:
        return [modes.ravel() for modes in spinor_modes(problem.sizes).values()]
    return [np.r_[place] for place in block_slices(problem.sizes).values()]


def _doubts_about_input(problem: Impurity, form: NormalForm, propagators: Propagators) -> list[str]:
    """Return the warnings about the levels and the bath that were given."""
    levels = propagators.levels + form.interaction.static
    doubts = [*form.doubts, *input_doubts(form.one_body, levels, propagators.bath)]
    if not problem.temperature and not isinstance(propagators.bath, Poles):
        doubts += gap_doubts(form.one_body, levels, form.spinors.holes)
    return doubts


def _importance(part: SolvedSubsystem) -> tuple[bool, int, int]:
    """Rank a part: first by whether it interacts, then by its orbitals that have a bath, then by its size."""
    system = part.system
    return system.atom.is_interacting, system.coupled_orbitals, system.size


def _grand_potentials(
    parts: Sequence[SolvedSubsystem], form: NormalForm, propagators: Propagators
) -> tuple[float, float]:
    """Return Omega of the physical system, and Omega of the reference cluster.

    Each is the sum over the parts, plus the constants that no part has: the interaction's, and with pairing the one
    from turning electrons into holes. The free bosons' own grand potential is left out of both.
    """
    free_bosons = sum(part.system.atom.bosons.free_energy(part.system.temperature) for part in parts)
    constant = form.interaction.constant - free_bosons
    physical_offset = constant + form.spinors.filled_energy(propagators.levels)
    cluster_offset = constant + form.spinors.filled_energy(propagators.cluster_levels, propagators.cluster_bath)
    physical = sum(part.embedding.grand_potential() for part in parts) + physical_offset
    cluster = sum(part.cluster.grand_potential for part in parts) + cluster_offset
    return physical, cluster


def assemble(problem: Impurity, form: NormalForm, pairs: Array, parts: Sequence[SolvedSubsystem]) -> Solution:
    """Join the solved parts, measure the observables and their errors, and collect the warnings.

    Args:
        problem: The problem as the caller gave it.
        form: The form in which it was solved.
        pairs: A row (up, down) of spin-orbitals for each orbital.
        parts: Its independent subsystems, solved.
    """
    spinors = form.spinors
    parts = [_at_temperature(part, problem.temperature) for part in parts]
    propagators = _propagators(problem, form, parts)
    density = _in_callers_basis(parts, lambda part: part.embedding.density())
    errors = [
        estimate_errors(part.embedding, part.warm_start.bath, part.plan.scheme.variation, part.spectra)
        for part in parts
    ]
    double_occupancy = _double_occupancy(parts, density, pairs, spinors)
    occupations = np.diag(spinors.density(density)).real
    scale = min(lowest_scale(part.system, part.cluster) for part in parts)
    error_of_spectra, error_of_sigma = _error_bands(parts, errors, propagators, scale)
    grand_potential, cluster_energy = _grand_potentials(parts, form, propagators)

    doubts = _doubts_about_input(problem, form, propagators)
    for part, error in zip(parts, errors):
        doubts += subsystem_doubts(part.embedding, part.plan, part.warm_start, error)
    doubts += occupancy_doubts(occupations[pairs], double_occupancy)
    if not any(part.system.spin_flip.any() for part in parts):
        doubts += block_doubts(_output_blocks(problem), propagators.sigma)
    if error_of_spectra is not None:
        is_continued = any(part.system.is_continued for part in parts)
        plans = [part.plan for part in parts]
        is_noisy = any(part.system.bath_error is not None for part in parts)
        doubts += spectral_doubts(error_of_spectra, plans, is_continued, is_noisy)
        doubts += satellite_doubts(form.interaction.retarded)
        doubts += scattering_doubts(problem.temperature, plans)
    distinct_doubts = tuple(dict.fromkeys(doubts))

    main = max(parts, key=_importance)  # A solution names one engine and one reference: those of this part.
    return Solution(
        double_occupancy=double_occupancy,
        grand_potential=grand_potential,
        cluster_energy=cluster_energy,
        converged=all(part.converged for part in parts),
        error_estimate=max(error.G for error in errors),
        n_bath=max(part.n_bath for part in parts if part.system.atom.is_interacting or part is main),
        reference="fit" if main.plan.scheme.is_fitted else "chain",
        engine=main.plan.engine.name,
        temperature=problem.temperature,
        doubts=distinct_doubts,
        _structure={name: tuple(range(size)) for name, size in problem.sizes.items()},
        _shifts=_shifts(parts, spinors),
        _density=density,
        _Z_error=_Z_error(parts, errors),
        _lowest_scale=scale,
        _propagators=propagators,
        _pairs=pairs,
        _states=[PartState(part.system.basis, part.cluster.density_matrix) for part in parts],
        _susceptibility=Susceptibility.of(parts, problem.temperature) if form.pair else None,
        _spinors=spinors,
        _superconducting=bool(problem.superconducting),
        _spectral_error=error_of_spectra,
        _sigma_band=error_of_sigma,
        _reason=main.plan.reason,
        _has_metallic_bath=any(part.system.is_metallic for part in parts),
    )
