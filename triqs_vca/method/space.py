"""The space that is searched: which parameters are varied, from where, and how far."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.engines import Change, Cluster, Engine, Request
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.filling import equal_filling
from triqs_vca.method.parameters import HOPPINGS, Parameter, Shifts, choose_parameters, moved, reference_at
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.self_energy import SelfEnergy

STEP = 1e-4
"""The finite difference in x. Its bias is of this order, and the noise of Sigma over this is smaller still."""


@dataclass(frozen=True, kw_only=True)
class Variation:
    """What makes the grand potential stationary, unless the caller names the parameters.

    dOmega/dx is the integral of (G - g) dSigma/dx, so it vanishes where the cluster's g equals G. With none of these
    set, a long bath fits so well that g = G within the error.

    Attributes:
        is_exact: The cluster is the physical system, and nothing is varied.
        takes_derivatives: Newton's method shifts a short bath, with dSigma/dx from finite differences.
        mends_filling: The engine's drafts are too rough for that, so one shift of the levels mends the filling.
    """

    is_exact: bool = False
    takes_derivatives: bool = False
    mends_filling: bool = False

    @property
    def relies_on_the_fit(self) -> bool:
        return not (self.is_exact or self.takes_derivatives or self.mends_filling)


@dataclass(frozen=True, eq=False, kw_only=True)
class Scheme:
    """How the reference system's parameters x' are fixed.

    Attributes:
        variation: What the bath and the engine allow.
        method: "omega" for dOmega/dx' = 0, "sc" for equal means in both systems, or "cpt" for neither.
        names: The parameters that are varied, unless symmetry fixes them or nothing is to be gained.
        shifts: The caller's x' - x by name: fixed values, or starting values of the varied ones.
        is_fitted: Whether the bath is a fit, whose orbitals err differently, and not the paper's chain.
        optional: Whether the search only refines a fit, which is a sound result as it stands.
    """

    variation: Variation
    method: str
    names: tuple[str, ...]
    shifts: Mapping[str, Any]
    is_fitted: bool
    optional: bool


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """The embedded solution as a function of the coordinates x.

    Attributes:
        system: The physical system.
        chains: The cluster's bath for each channel, before any shift.
        start: The shifts at x = 0.
        parameters: What each coordinate shifts.
        scheme: The condition that they are to meet.
        engine: The cluster solver.
        request: What the final solve is to deliver; the others are drafts.
    """

    system: Subsystem
    chains: Sequence[Chain]
    start: Shifts
    parameters: Sequence[Parameter]
    scheme: Scheme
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


def _start(system: Subsystem, chains: Sequence[Chain], scheme: Scheme, varied: tuple[str, ...]) -> Shifts:
    """Return the caller's shifts by channel."""
    shifts = {name: _by_channel(system, name, shift) for name, shift in scheme.shifts.items()}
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
    scheme: Scheme,
    engine: Engine,
    request: Request,
    rough: SelfEnergy | None,
) -> SearchSpace:
    """Return the space of the search, which is a point if there is nothing to gain, as with a fit of a gapped bath.

    `rough` is the self-energy of a draft or of a similar problem, if the variation mends the filling.
    """
    variation = scheme.variation
    is_refined = scheme.optional and system.is_metallic
    is_varied = is_refined and variation.takes_derivatives if scheme.optional else not variation.is_exact
    names = scheme.names if is_varied and system.atom.is_interacting else ()
    start = _start(system, chains, scheme, names)
    if is_refined and variation.mends_filling and rough is not None:
        start = equal_filling(system, chains, rough)
    # Both spins share their shifts: Omega is nearly flat along a field, and a stationary one spoils chi.
    parameters = choose_parameters(system, chains, names, start, system.partners() if scheme.is_fitted else None)
    return SearchSpace(system, chains, start, parameters, scheme, engine, request)
