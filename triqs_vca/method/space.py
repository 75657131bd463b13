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

_FIRST_FIELD = 1 / 4
"""B_x = 0 is stationary by symmetry even where it is a maximum, so the search begins beside it, at this share of V."""


@dataclass(frozen=True, kw_only=True)
class Variation:
    """What makes the grand potential stationary, unless the caller names the parameters.

    dOmega/dx is the integral of (G - g) dSigma/dx, so it vanishes where the cluster's g equals G. With none of these
    set, a long bath fits so well that g = G within the error.

    Attributes:
        is_exact: The cluster is the physical system, and nothing is varied.
        takes_derivatives: Newton's method shifts a short bath, with dSigma/dx from finite differences.
        mends_filling: The engine's drafts are too rough for dSigma/dx, so one shift of the levels mends the filling.
    """

    is_exact: bool = False
    takes_derivatives: bool = False
    mends_filling: bool = False

    @property
    def relies_on_the_fit(self) -> bool:
        """Whether Omega is stationary only as far as the fit of a long bath makes g equal to G."""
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
        scheme: The condition that the coordinates are to meet.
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

    def _shifts(self, x: Array) -> Shifts:
        """Return the shifts of the reference system's parameters at the coordinates x."""
        return moved(self.start, self.parameters, x)

    def _solve(self, x: Array, restart: Any, change: Change, final: bool = False) -> Cluster:
        """Solve the reference at x. The arguments are those of `at`."""
        reference = reference_at(self.system, self.chains, self._shifts(x))
        request = self.request if final else self.request.as_draft()
        return self.engine.solve(reference, request, restart, change)

    def _embed(self, x: Array, cluster: Cluster) -> Embedding:
        """Put the self-energy of the cluster at x into the physical bath."""
        return Embedding(self.system, cluster, self._shifts(x))

    def at(self, x: Array, restart: Any = None, change: Change = Change.LARGE, final: bool = False) -> Embedding:
        """Solve and embed the reference at x.

        Args:
            x: The coordinates.
            restart: What the engine kept from an earlier solve, if anything.
            change: How far this reference lies from that solve's.
            final: Whether the whole `request` is served. Otherwise a draft gives only the self-energy.
        """
        cluster = self._solve(x, restart, change, final)
        return self._embed(x, cluster)

    def around(self, x: Array, centre: Embedding) -> list[Embedding]:
        """Solve and embed the references one `STEP` away along each axis from `centre`, which lies at x."""

        def solve(point: Array) -> Cluster:
            cluster = self._solve(point, centre.cluster.restart, Change.INFINITESIMAL)
            return replace(cluster, restart=None)

        points = list(x + STEP * np.eye(len(x)))
        clusters = parallel.share(solve, points)
        return [self._embed(point, cluster) for point, cluster in zip(points, clusters)]


def _by_channel(system: Subsystem, name: str, shift: float | Array) -> Array:
    """Return a shift for each channel, from one number or from one for each of the caller's spin-orbitals."""
    values = np.broadcast_to(shift, len(system.basis))
    by_channel = []
    for modes in system.channels:
        orbitals = np.flatnonzero(system.basis[:, modes].any(axis=1))
        if np.ptp(values[orbitals]):
            raise ValueError(
                f"shifts[{name!r}] differs between the spin-orbitals {orbitals.tolist()}, but the bath mixes those, so "
                "they share one chain and its shifts. Give them equal values."
            )
        by_channel.append(values[orbitals[0]])
    return np.array(by_channel)


def _check_positive(name: str, shifts: Array, chains: Sequence[Chain]) -> None:
    """Refuse shifts that leave a varied hopping at or below zero, where its logarithmic scale cannot start."""
    for shift, chain in zip(shifts, chains):
        hopping = getattr(chain, name)
        if 0 < hopping <= -shift:
            raise ValueError(
                f"shifts[{name!r}] starts the search at {name} = {hopping + shift:.3g}; it must be positive."
            )


def _starting_shifts(system: Subsystem, chains: Sequence[Chain], scheme: Scheme, varied: tuple[str, ...]) -> Shifts:
    """Return the shifts at x = 0, by channel: the caller's, and a first B_x if that is varied and none is given."""
    shifts = {name: _by_channel(system, name, shift) for name, shift in scheme.shifts.items()}
    for name in sorted(set(HOPPINGS) & set(shifts) & set(varied)):
        _check_positive(name, shifts[name], chains)
    if "B_x" in varied and not np.any(shifts.get("B_x", 0)):
        largest_V = max(chain.V for chain in chains)
        shifts["B_x"] = np.full(len(chains), _FIRST_FIELD * largest_V)
    return shifts


def _varied_names(system: Subsystem, scheme: Scheme) -> tuple[str, ...]:
    """Return the scheme's names, or none if a search has nothing to gain."""
    if scheme.optional:
        is_varied = system.is_metallic and scheme.variation.takes_derivatives
    else:
        is_varied = not scheme.variation.is_exact
    return scheme.names if is_varied and system.atom.is_interacting else ()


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
    names = _varied_names(system, scheme)
    start = _starting_shifts(system, chains, scheme, names)
    if scheme.optional and system.is_metallic and scheme.variation.mends_filling and rough is not None:
        start = equal_filling(system, chains, rough)
    # Both spins share their shifts: Omega is nearly flat along a field, and a stationary one spoils chi.
    tied = system.partners() if scheme.is_fitted else None
    parameters = choose_parameters(system, chains, names, start, tied)
    return SearchSpace(system, chains, start, parameters, scheme, engine, request)
