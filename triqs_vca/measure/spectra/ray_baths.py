"""Two kinds of short bath that hold Delta close to the real axis, and the self-energy that each gives there.

At T = 0, Sigma on a ray through the origin needs Delta only on that ray. One bath whose levels leave the real axis can
fit Delta there, and so can the mean of several real baths.
"""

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
from triqs_vca.method.scales import OF_THE_GAP, EnergyScales, gap
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.model.symmetry import orbits
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array, Samples, largest
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy, average

Function = Callable[[Array], Samples]
"""A matrix function of the complex frequency z."""

Fitted = TypeVar("Fitted", ComplexBath, list[Poles])

_OTHER_STATE = 0.03
"""A short bath misses a low Kondo scale, and so the moment that a small field induces. With a larger mismatch than
this, its Hubbard bands are worse than those of any other route."""

_REAL_BATHS = 6
"""How many real baths are fitted together, so that their mean holds Delta on a ray."""

_EFFORT = 0.3
"""The real baths' errors of truncation average out, so each needs only this share of the states."""


@dataclass(frozen=True, eq=False)
class RaySigma:
    """A self-energy that holds on rays above the real axis, but not on the axis.

    Attributes:
        best: Sigma as a function of z.
        rough: Sigma from a smaller calculation, which differs by about the error that is left.
        ahead: The multiple of that difference by which infinitely many determinants would move Sigma on. Errors
            that fall as N^(-1/2) give 1 / (sqrt(ratio of the stages) - 1).
        bath: The cluster's hybridization, to which Sigma belongs.
        system: The problem that this bath was fitted to.
        w_min: The lowest frequency of that fit.
        mismatch: How far its spins or orbitals are polarised otherwise than in the Matsubara solve, in electrons.
        grids: If the same problem was solved on interleaved grids, their Sigma and that of half of them.
        sharp: The energies of Sigma's sharp peaks, once a causal fit has shown them.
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


def _without_particle_hole(system: Subsystem) -> Subsystem:
    """Return the subsystem without its particle-hole symmetries, which the baths here do not keep."""
    kept = tuple(symmetry for symmetry in system.symmetries if not symmetry.particle_hole)
    return replace(system, atom=replace(system.atom, symmetries=kept))


def _joined(system: Subsystem, fits: dict[int, ComplexBath]) -> ComplexBath:
    """Return the bath of all modes from the `fits` of some channels. An equivalent channel gets the image of a fit."""
    baths: dict[int, ComplexBath] = {}
    rotations: dict[int, Array] = {}  # From the modes of the fitted channel to those of each channel.
    for channel, source, symmetry in orbits(system.channels, system.symmetries):
        if channel in fits:
            baths[channel] = fits[channel]
            rotations[channel] = np.eye(len(system.channels[channel]))
        elif source is not None and symmetry is not None and source in baths:
            baths[channel] = baths[source]
            rotations[channel] = symmetry.matrix(system.channels[source]) @ rotations[source]

    identity = np.eye(system.size)
    energies = []
    amplitudes = []
    real_baths = []
    for channel in sorted(baths):
        bath = baths[channel]
        to_all_modes = identity[:, system.channels[channel]] @ rotations[channel]
        energies.append(bath.energies)
        amplitudes.append(to_all_modes @ bath.amplitudes)
        real_baths.append(bath.real.transformed(to_all_modes))
    return ComplexBath(np.concatenate(energies), np.hstack(amplitudes), Poles.joined(real_baths))


def _each_distinct_bath(system: Subsystem, fit: Callable[[int], Fitted]) -> dict[int, Fitted]:
    """Return `fit(channel)` for one of each set of equivalent channels with a bath. Equal baths share one fit."""
    fits: dict[int, Fitted] = {}
    for channel, source, _ in orbits(system.channels, system.symmetries):
        if source is None and system.damping[channel].any():
            twins = [other for other in fits if system.same_bath(other, channel)]
            fits[channel] = fits[twins[0]] if twins else fit(channel)
    return fits


def _hartree_mismatch(embedding: Embedding, static: Array) -> float:
    """Return the difference of a Hartree term from the Matsubara solve's, less a common shift, in units of U."""
    atom = embedding.system.atom
    difference = static - embedding.cluster.self_energy.static
    interacting = np.diag(atom.interacting_modes)
    common_shift = interacting * np.trace(difference) / interacting.sum()
    return largest(difference - common_shift) / atom.largest_repulsion


def with_complex_bath(
    embedding: Embedding, engine: ComplexBathEngine, request: Request, sites: int, w_min: float
) -> RaySigma | None:
    """Solve the cluster with `sites` complex levels per orbital, which in a metal are fitted above `w_min`.

    Return None if its ground state is a false one: by the engine's own judgement, by an insulator's degeneracy, or by a
    Hartree term far from that of the Matsubara solve.
    """
    system = _without_particle_hole(embedding.system)
    cluster = embedding.cluster
    w_local = EnergyScales.of(system).local

    def fit(channel: int) -> ComplexBath:
        is_metal = bool(system.metallic_rank(channel))
        lowest = w_min if is_metal else OF_THE_GAP * gap(system, channel)
        return fit_complex_bath(system.baths[channel], sites, is_metal, lowest, w_local)

    bath = _joined(system, _each_distinct_bath(system, fit))
    atom = replace(system.atom, precision=cluster.reference.atom.precision)
    # Here `draft` only shortens the search for a Fermi liquid's ground state; the stages keep their full size.
    request = replace(request, draft=not cluster.has_free_moment)
    solved = engine.solve_on_rays(Reference(atom, bath.real), bath, w_local, request)
    if solved is None:
        return None
    if not system.is_metallic and solved.degeneracy != cluster.degeneracy:
        return None
    mismatch = _hartree_mismatch(embedding, solved.static)
    if mismatch > _OTHER_STATE:
        return None
    return RaySigma(
        best=solved.self_energy,
        rough=solved.rough_self_energy,
        ahead=solved.ahead,
        bath=bath,
        system=system,
        w_min=w_min,
        mismatch=mismatch,
    )


def _harmonic_mean(sigmas: Sequence[SelfEnergy], z: Array) -> Samples:
    """Return the Sigma = Sigma(inf) + M / (z - Gamma(z)) that has the mean Gamma / M of several.

    That is <Sigma(inf)> + <(Sigma - Sigma(inf))^-1>^-1, where <> is the mean. Gamma is the decay rate of two particles
    and a hole, and is nearly linear in Delta. So this belongs to the mean of the baths far better than the mean of
    Sigma does, above all in an insulator.
    """
    static = np.mean([sigma.static for sigma in sigmas], axis=0)
    inverses = [np.linalg.pinv(sigma.poles(z)) for sigma in sigmas]
    return static + np.linalg.pinv(np.mean(inverses, axis=0))


def _solve_real_baths(system: Subsystem, plan: Plan, bath: FittedBath, sigma: SelfEnergy) -> list[Cluster]:
    """Fit several real baths together, and solve the cluster with each.

    `bath` and `sigma` are the Matsubara solve's. The fits take their cut-off and their levels at zero from the first,
    and in a metal the second serves to shift each cluster's levels to the physical filling.
    """
    fitter = Fitter(system, None)
    fitter.set_zero_levels(bath.zero_levels)
    single_chains = fitter.chains(bath.w_min, lambda _: plan.bath.n_bath or 0)

    def fit(channel: int) -> list[Poles]:
        first_guess = fitter.fits[channel].poles
        at_zero = int(np.sum(first_guess.energies == 0))
        target = FitTarget(system.baths[channel], first_guess, at_zero, None, fitter.scales.w_max, fitter.scales.local)
        return fit_together(target, bath.w_min, _REAL_BATHS, bool(system.metallic_rank(channel)))

    fits = _each_distinct_bath(system, fit)
    request = replace(plan.request, pair=None, effort=_EFFORT * plan.request.effort, tolerance=bath.error)

    def solve(number: int) -> Cluster:
        def chain(channel: int) -> Chain:
            if channel not in fits:
                return single_chains[channel]
            poles = fits[channel][number]
            return Chain.of(poles, len(poles))

        chains = symmetric_chains(system, chain)
        shifts = equal_filling(system, chains, sigma) if system.is_metallic else {}
        return plan.engine.solve(reference_at(system, chains, shifts), request)

    return parallel.share(solve, range(_REAL_BATHS))


def with_real_baths(embedding: Embedding, plan: Plan, bath: FittedBath) -> RaySigma:
    """Solve the cluster with several real baths, whose mean holds Delta near the real axis, and average Sigma."""
    system = _without_particle_hole(embedding.system)
    clusters = _solve_real_baths(system, plan, bath, embedding.cluster.self_energy)
    sigmas = [cluster.self_energy for cluster in clusters]
    rough_sigmas = [cluster.rough_self_energy or cluster.self_energy for cluster in clusters]
    sum_of_baths = Poles.joined([cluster.reference.bath for cluster in clusters])
    mean_bath = sum_of_baths.transformed(np.eye(system.size) / _REAL_BATHS**0.5)
    return RaySigma(
        best=partial(_harmonic_mean, sigmas),
        rough=partial(_harmonic_mean, rough_sigmas),
        ahead=0.0,  # Near the axis, the stages of a real bath differ by where single poles happen to lie.
        bath=mean_bath,
        system=system,
        w_min=bath.w_min,
        mismatch=_hartree_mismatch(embedding, average(sigmas).static),
    )
