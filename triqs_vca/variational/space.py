"""The space that is searched: which parameters are varied, from where, and how far."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.causal.self_energy import SelfEnergy
from triqs_vca.cluster import Change, Cluster, Engine, Request
from triqs_vca.hardware import parallel
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.symmetry import own_mirror
from triqs_vca.options import Options
from triqs_vca.variational.embedding import Embedding
from triqs_vca.variational.filling import equal_filling
from triqs_vca.variational.parameters import HOPPINGS, Parameter, Shifts, choose_parameters, moved, reference_at

STEP = 1e-4
"""The finite difference in x. Its bias is of this order, and the noise of Sigma over this is smaller still."""


class Variation(Enum):
    """What makes the grand potential stationary, unless the caller names the parameters.

    dOmega/dx is the integral of (G - g) dSigma/dx, so it vanishes where the cluster's g equals G.
    """

    NONE = "the cluster is the physical system"
    FIT = "a long bath fits so well that g = G within the error"
    SEARCH = "Newton's method shifts a short bath"
    FILLING = "the engine's drafts are too rough for dSigma/dx, so one shift of the levels mends the filling"


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """The embedded solution as a function of the coordinates x.

    Attributes:
        system: The physical system.
        chains: The cluster's bath for each channel, before any shift.
        start: The shifts at x = 0.
        parameters: What each coordinate shifts.
        optional: Whether the search only refines a fit, which is a sound result as it stands.
        engine: The cluster solver.
        request: What the final solve is to deliver; the others are drafts.
    """

    system: Subsystem
    chains: Sequence[Chain]
    start: Shifts
    parameters: Sequence[Parameter]
    optional: bool
    engine: Engine
    request: Request

    def _solve(self, x: Array, restart: Any, change: Change, final: bool = False) -> Cluster:
        reference = reference_at(self.system, self.chains, moved(self.start, self.parameters, x))
        request = self.request if final else self.request.as_draft()
        return self.engine.solve(reference, request, restart, change)

    def _embed(self, x: Array, cluster: Cluster) -> Embedding:
        return Embedding(self.system, cluster, moved(self.start, self.parameters, x))

    def at(self, x: Array, restart: Any = None, change: Change = Change.LARGE, final: bool = False) -> Embedding:
        """Solve and embed the reference at x."""
        return self._embed(x, self._solve(x, restart, change, final))

    def around(self, x: Array, centre: Embedding) -> list[Embedding]:
        """Solve and embed the references one `STEP` away along each axis."""

        def solve(point: Array) -> Cluster:
            return replace(self._solve(point, centre.cluster.restart, Change.INFINITESIMAL), restart=None)

        points = list(x + STEP * np.eye(len(x)))
        return [self._embed(point, cluster) for point, cluster in zip(points, parallel.share(solve, points))]


def varied_names(system: Subsystem, options: Options) -> tuple[str, ...]:
    """Return the caller's choice, or the default. Symmetry may still fix some of these at zero."""
    if options.vary is not None or options.method == "cpt":
        return tuple(options.vary or ())
    if options.reference == "fit":  # A self-consistent V would spoil the Kondo scale.
        return ("V", "eps_f") if options.method == "omega" else ("eps_f",)
    # The paper's choices: away from particle-hole symmetry, the chain may have no stationary V.
    if own_mirror(np.arange(system.size), system.symmetries):
        return ("V",)
    return ("eps_f", "eps_s") if options.method == "omega" else ("eps_f",)


def _by_channel(system: Subsystem, name: str, shift: float | Array) -> Array:
    """Return a shift for each channel, from one number or from one for each of the caller's spin-orbitals."""
    values = np.broadcast_to(shift, len(system.basis))
    touched = [np.flatnonzero(system.basis[:, modes].any(axis=1)) for modes in system.channels]
    for orbitals in (orbitals for orbitals in touched if np.ptp(values[orbitals])):
        raise ValueError(
            f"shifts[{name!r}] differs between the spin-orbitals {orbitals.tolist()}, but the bath mixes those, so "
            "they share one chain and its shifts. Give them equal values."
        )
    return np.array([values[orbitals[0]] for orbitals in touched])


def _start(system: Subsystem, chains: Sequence[Chain], options: Options, varied: tuple[str, ...]) -> Shifts:
    """Return the caller's shifts by channel."""
    shifts = {name: _by_channel(system, name, shift) for name, shift in options.shifts.items()}
    for name in set(HOPPINGS) & set(shifts) & set(varied):
        for shift, hopping in zip(shifts[name], (getattr(chain, name) for chain in chains)):
            if 0 < hopping <= -shift:
                raise ValueError(
                    f"shifts[{name!r}] starts the search at {name} = {hopping + shift:.3g}; it must be positive."
                )
    # B_x = 0 is stationary by symmetry even where it is a maximum, so the search begins beside it.
    if "B_x" in varied and not np.any(shifts.get("B_x", 0)):
        shifts["B_x"] = np.full(len(chains), max(chain.V for chain in chains) / 4)
    return shifts


def search_space(
    system: Subsystem,
    chains: Sequence[Chain],
    options: Options,
    engine: Engine,
    request: Request,
    variation: Variation,
    guide: SelfEnergy | None = None,
) -> SearchSpace:
    """Return the space of the search, which is a point if there is nothing to gain, as with a fit of a gapped bath.

    The `guide` is the self-energy of a draft or of a similar problem, for `Variation.FILLING`.
    """
    names = () if variation is Variation.NONE or not system.interaction.any() else varied_names(system, options)
    optional = (options.reference, options.method, options.vary) == ("fit", "omega", None) and not options.shifts
    if optional and not (variation is Variation.SEARCH and system.is_metallic):
        names = ()
    # A fit errs differently for each orbital. But the two spins share their shifts:
    # Omega is nearly flat along a field, and a stationary one spoils the susceptibility.
    start, tied = _start(system, chains, options, names), system.partners() if options.reference == "fit" else None
    if optional and system.is_metallic and variation is Variation.FILLING and guide is not None:
        start = equal_filling(system, chains, guide)
    parameters = choose_parameters(system, chains, names, start, tied)
    return SearchSpace(system, chains, start, parameters, optional, engine, request)
