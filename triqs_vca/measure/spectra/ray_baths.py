"""Two kinds of short bath that hold Delta close to the real axis, and the self-energy that each gives there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.bath.fit.complex_levels import ComplexBath, fit_complex_bath
from triqs_vca.bath.fit.real_levels import FitTarget
from triqs_vca.bath.fit.several_baths import fit_together
from triqs_vca.engines import Cluster, ComplexBathEngine, Reference, Request
from triqs_vca.method.baths.chains import symmetric_chains
from triqs_vca.method.baths.fitting import FittedBath, Fitter
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.filling import equal_filling
from triqs_vca.method.parameters import reference_at
from triqs_vca.method.plan import Plan
from triqs_vca.method.scales import EnergyScales, gap
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.model.symmetry import orbits
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array, Samples, largest
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy, average

Function = Callable[[Array], Samples]
Fitted = TypeVar("Fitted", ComplexBath, list[Poles])

_OTHER_STATE = 0.03
"""A short bath misses a low Kondo scale, and so the moment that a small field induces. With a larger mismatch than
this, its Hubbard bands are worse than those of any other route."""

_REAL_BATHS, _EFFORT = 6, 0.3
"""How many real baths are fitted together. Their errors of truncation average out, so each needs fewer states."""


@dataclass(frozen=True, eq=False)
class RaySigma:
    """A self-energy that holds on rays above the real axis, but not on the axis.

    Attributes:
        best: Its values.
        rough: Those of a smaller calculation, which differ by about the error that is left.
        ahead: The multiple of that difference by which infinitely many determinants would move it on. Errors
            that fall as N^(-1/2) give 1 / (sqrt(ratio of the stages) - 1).
        bath: The hybridization that it belongs to.
        system: The problem that this was fitted to.
        w_min: The lowest frequency of that fit.
        mismatch: How far its spins or orbitals are polarised otherwise than in the Matsubara solve, in electrons.
        grids: If the same problem was solved on interleaved grids, their Sigma and that of half of them.
        sharp: The energies of its sharp peaks, once a causal fit has shown them.
    """

    best: Function
    rough: Function
    ahead: float
    bath: Function
    system: Subsystem
    w_min: float
    mismatch: float
    grids: Sequence[Function] = ()
    sharp: tuple[float, ...] = ()


def _retarded(system: Subsystem) -> Subsystem:
    """Return the subsystem without its particle-hole symmetries, which the baths here do not keep."""
    kept = tuple(symmetry for symmetry in system.symmetries if not symmetry.particle_hole)
    return replace(system, atom=replace(system.atom, symmetries=kept))


def _joined(system: Subsystem, fits: dict[int, ComplexBath]) -> ComplexBath:
    """Return the bath of all modes. The channels that have no fit of their own get the image of one."""
    unit, parts = np.eye(system.size), dict[int, tuple[ComplexBath, Array]]()
    for number, source, symmetry in orbits(system.channels, system.symmetries):
        if number in fits:
            parts[number] = fits[number], np.eye(len(system.channels[number]))
        elif source in parts and source is not None and symmetry is not None:
            parts[number] = parts[source][0], symmetry.matrix(system.channels[source]) @ parts[source][1]
    placed = [(parts[k][0], unit[:, system.channels[k]] @ parts[k][1]) for k in sorted(parts)]
    return ComplexBath(
        np.concatenate([bath.energies for bath, _ in placed]),
        np.hstack([matrix @ bath.amplitudes for bath, matrix in placed]),
        Poles.joined([bath.real.transformed(matrix) for bath, matrix in placed]),
    )


def _each_distinct_bath(system: Subsystem, fit: Callable[[int], Fitted]) -> dict[int, Fitted]:
    """Return `fit(channel)` for one of each set of equivalent channels. Those with equal baths share theirs."""
    fits: dict[int, Fitted] = {}
    for k, source, _ in orbits(system.channels, system.symmetries):
        if source is None and system.damping[k].any():
            twins = [j for j in fits if system.same_bath(j, k)]
            fits[k] = fits[twins[0]] if twins else fit(k)
    return fits


def _mismatch(embedding: Embedding, static: Array) -> float:
    """Return the difference of a Hartree term from the Matsubara solve's, less a common shift, in units of U."""
    system, difference = embedding.system, static - embedding.cluster.self_energy.static
    interacting = np.diag(system.atom.interacting_modes)
    return largest(difference - interacting * np.trace(difference) / interacting.sum()) / system.atom.largest_repulsion


def with_complex_bath(
    embedding: Embedding, engine: ComplexBathEngine, request: Request, sites: int, w_min: float
) -> RaySigma | None:
    """Solve the cluster with `sites` complex levels per orbital, fitted above `w_min`; or return None."""
    system, cluster = _retarded(embedding.system), embedding.cluster
    w_local = EnergyScales.of(system).local

    def fit(k: int) -> ComplexBath:
        metal = bool(system.metallic_rank(k))
        lowest = w_min if metal else gap(system, k) / 4
        return fit_complex_bath(system.baths[k], sites, metal, lowest, w_local)

    bath = _joined(system, _each_distinct_bath(system, fit))
    reference = Reference(replace(system.atom, precision=cluster.reference.atom.precision), bath.real)
    found = engine.solve_on_rays(reference, bath, w_local, replace(request, draft=not cluster.has_free_moment))
    if not found or (not system.is_metallic and found.degeneracy != cluster.degeneracy):
        return None
    if (mismatch := _mismatch(embedding, found.static)) > _OTHER_STATE:
        return None
    return RaySigma(found.self_energy, found.rough_self_energy, found.ahead, bath, system, w_min, mismatch)


def _harmonic_mean(sigmas: Sequence[SelfEnergy], z: Array) -> Samples:
    """Return the Sigma = Sigma(inf) + M / (z - Gamma(z)) that has the mean Gamma / M of several.

    Gamma is the decay rate of two particles and a hole, and is nearly linear in Delta. So this belongs to the mean of
    the baths far better than the mean of Sigma does, above all in an insulator.
    """
    static = np.mean([sigma.static for sigma in sigmas], axis=0)
    return static + np.linalg.pinv(np.mean([np.linalg.pinv(sigma.poles(z)) for sigma in sigmas], axis=0))


def with_real_baths(embedding: Embedding, plan: Plan, bath: FittedBath) -> RaySigma:
    """Solve the cluster with several real baths, whose mean holds Delta near the real axis, and average Sigma."""
    system, sigma = _retarded(embedding.system), embedding.cluster.self_energy
    fitter = Fitter(system, None)
    fitter.set_zero_levels(bath.zero_levels)
    single = fitter.chains(bath.w_min, lambda _: plan.bath.n_bath or 0)

    def fit(k: int) -> list[Poles]:
        first, scales = fitter.fits[k].poles, fitter.scales
        target = FitTarget(system.baths[k], first, int(np.sum(first.energies == 0)), None, scales.w_max, scales.local)
        return fit_together(target, bath.w_min, _REAL_BATHS, bool(system.metallic_rank(k)))

    fits = _each_distinct_bath(system, fit)
    request = replace(plan.request, pair=None, effort=_EFFORT * plan.request.effort, tolerance=bath.error)

    def solve(number: int) -> Cluster:
        def chain(k: int) -> Chain:
            return Chain.of(fits[k][number], len(fits[k][number])) if k in fits else single[k]

        chains = symmetric_chains(system, chain)
        reference = reference_at(system, chains, equal_filling(system, chains, sigma) if system.is_metallic else {})
        return plan.engine.solve(reference, request)

    clusters = parallel.share(solve, range(_REAL_BATHS))
    sigmas = [cluster.self_energy for cluster in clusters]
    rough = [cluster.rough_self_energy or cluster.self_energy for cluster in clusters]
    joined = Poles.joined([cluster.reference.bath for cluster in clusters])
    return RaySigma(
        best=partial(_harmonic_mean, sigmas),
        rough=partial(_harmonic_mean, rough),
        ahead=0.0,  # Near the axis, the stages of a real bath differ by where single poles happen to lie.
        bath=joined.transformed(np.eye(system.size) / _REAL_BATHS**0.5),
        system=system,
        w_min=bath.w_min,
        mismatch=_mismatch(embedding, average(sigmas).static),
    )
