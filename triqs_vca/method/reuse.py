"""What a solve leaves for the next, as in the iterations of DMFT, and every rule for how far that counts.

A solver makes discrete choices: the engine, the bath's length and local minimum, the states that it keeps. They make G
jump within its error, and a loop whose fixed point lies on a jump would never converge. `Reuse` sorts the last solve
into one of three cases:

- Anything else was asked, so the plan has another `key`. Nothing is reused.
- The input has moved by more than the error of the fit. The last solve is only a first guess.
- It has moved by less. The earlier choices count, and so move the result by no more than the fit does anyway.

An engine gets its own `restart` back in the last two cases, and is told by a `Change` how much of it may stay.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.conditions import StationaryPoint
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.scales import EnergyScales
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.frequencies import on_the_rays
from triqs_vca.numerics.linalg import Array, Samples, largest
from triqs_vca.numerics.self_energy import SelfEnergy, green

_ALWAYS_NEAR = 5e-3
"""A smaller relative change counts as near however good the fit is, since a jump of the truncation is that large."""

_NEVER_NEAR = 3e-2
"""Beyond this change, derivatives by the reference's parameters no longer hold, however poor the fit is."""

_STRIDE = 4
"""Two hybridizations are compared at one in this many points of the logarithmic grid; they are smooth in ln(w)."""

_SAME_BASIN = 1 / 2
"""Once the input has moved by more than this share of V, the last parameters could lead to another stationary point."""

_POINTS_ON_A_RAY = 100
"""Two problems are compared at this many points of each ray, evenly spaced in ln(w)."""

_END_OF_THE_RAYS = 10
"""That comparison ends at this multiple of the energy of a charge excitation, far beyond the Hubbard bands."""

_OF_THE_MISFIT = 1 / 2
"""Sigma on the rays stays while Delta has moved there by less than this share of what its fit misses."""


class SolvedOnRays(Protocol):
    """What `Reuse` needs to know of a self-energy on the rays w + i slope |w|, just above the real axis."""

    @property
    def system(self) -> Subsystem:
        """The problem that was solved."""

    @property
    def bath(self) -> Callable[[Array], Samples]:
        """The fitted hybridization that stood for the problem's own."""

    @property
    def w_min(self) -> float:
        """The lowest frequency of that fit."""


class SpectraStart(NamedTuple):
    """What the spectra of a nearly equal problem can reuse.

    Attributes:
        self_energy: Sigma of the Matsubara solve for which the grids or the rays were first solved.
        grids: The engine's restarts for NRG's interleaved grids.
        rays: The self-energy on rays above the real axis, if the spectra came from there.
    """

    self_energy: SelfEnergy
    grids: Sequence[Any] = ()
    rays: Any = None


@dataclass(frozen=True, eq=False, kw_only=True)
class WarmStart:
    """The fitted bath and the stationary point of a solve, kept as the next DMFT iteration's first guess.

    Attributes:
        key: The key of its `Plan`: everything that was asked, and all that is discrete about the problem.
        system: The problem of the last full solve, from which changes are measured.
        bath: The fit, if there was one.
        point: The reference's parameters, unless the search failed.
        self_energy: The cluster's self-energy at those parameters.
        restart: The restart of an engine that truncates, whose choice of states is costly and should not jump.
        spectra: What the next spectra can reuse, if this solve had any.
    """

    key: Hashable
    system: Subsystem
    bath: FittedBath | None
    point: StationaryPoint | None
    self_energy: SelfEnergy
    restart: Any
    spectra: SpectraStart | None = None


def _largest_elements(samples: Samples) -> Array:
    """Return the magnitude of the largest matrix element at each frequency."""
    return np.abs(samples).max(axis=(1, 2))


class _Difference:
    """How far the input of one problem lies from that of an earlier one with as many modes, on the imaginary axis."""

    def __init__(self, before: Subsystem, now: Subsystem) -> None:
        z = 1j * before.w[before.trusted][::_STRIDE]
        self._Delta = before.Delta[before.trusted][::_STRIDE]
        self._change_of_Delta = now.bath(z) - self._Delta
        one_body = _largest_elements(now.levels - before.levels + self._change_of_Delta)
        self._change_by_frequency = np.maximum(one_body, now.atom.change_of_interaction(before.atom))

    @property
    def energy(self) -> float:
        """The largest change of h + Delta(iw), where h are the levels, or of U."""
        return float(self._change_by_frequency.max())

    @property
    def relative(self) -> float:
        """The largest change of h + Delta(iw) or of U, relative to the largest Delta at or below that frequency.

        In a gap, low frequencies thus count on their own scale.
        """
        sizes = np.maximum.accumulate(_largest_elements(self._Delta))
        sizes = np.maximum(sizes, np.finfo(float).eps)
        return float(np.max(self._change_by_frequency / sizes))

    @property
    def of_the_bath(self) -> float:
        """The change of the hybridization alone, relative to its largest value; zero if there was no bath."""
        size = largest(self._Delta)
        if not size:
            return 0.0
        return largest(self._change_of_Delta) / size


class Reuse:
    """What the `last` solve of a subsystem may do for the present one, `system`.

    A `key` is that of the present `Plan`. It equals the last one if the same was asked of a problem of the same form.
    """

    def __init__(self, system: Subsystem, last: WarmStart | None = None) -> None:
        self._system = system
        self._last = last if last is not None and last.system.size == system.size else None

    @cached_property
    def _difference(self) -> _Difference:
        """How far the input has moved since the last full solve."""
        assert self._last is not None
        return _Difference(self._last.system, self._system)

    def first_guess(self, key: Hashable) -> WarmStart | None:
        """Return the last solve if it had the same key, however far the input has moved."""
        if self._last is not None and self._last.key == key:
            return self._last
        return None

    def near(self, key: Hashable) -> WarmStart | None:
        """Return the last solve if it had the same key, and the input has moved by less than the error of its fit."""
        last = self.first_guess(key)
        if last is None or last.bath is None:
            return None
        allowed = np.clip(last.bath.error, _ALWAYS_NEAR, _NEVER_NEAR)
        return last if self._difference.relative <= allowed else None

    def stationary_point(self, key: Hashable, chains: Sequence[Chain]) -> StationaryPoint | None:
        """Return the last parameters, unless they could lead to another stationary point than a fresh search."""
        last = self.first_guess(key)
        if last is None:
            return None
        allowed = _SAME_BASIN * max(chain.V for chain in chains)
        return last.point if self._difference.energy <= allowed else None

    def is_passing_through(self, error: float) -> bool:
        """Tell whether a DMFT loop's bath still changes by more than this relative error of its fit.

        A better fit would then be wasted.
        """
        return self._last is not None and self._difference.of_the_bath > error

    def stays_with(self, key: Hashable, error: float) -> bool:
        """Tell whether the last solve had this key, and the input has since moved by less than this relative error."""
        return self.first_guess(key) is not None and self._difference.relative < error

    def spectra(self, key: Hashable, embedding: Embedding) -> SpectraStart:
        """Return what the spectra can keep from the last solve, which is nothing unless both the input and G are near.

        A near input does not imply a near G: a tiny field can turn a moment over, and all of Sigma with it.
        """
        afresh = SpectraStart(embedding.cluster.self_energy)
        last = self.near(key)
        if last is None or last.spectra is None:
            return afresh
        z = embedding.integrate.z
        one_body = embedding.system.levels + embedding.system.Delta_at_nodes
        G_with_last_Sigma = green(z, one_body, last.spectra.self_energy(z))
        if largest(G_with_last_Sigma - embedding.G) > _ALWAYS_NEAR * largest(embedding.G):
            return afresh
        return last.spectra

    def keeps_rays(self, rays: SolvedOnRays) -> bool:
        """Tell whether the problem has moved by less on the rays than their fitted bath misses there anyway.

        Their Sigma then stays. The false poles of a new one would lie elsewhere, and keep a loop on the real axis from
        converging. Otherwise nothing of them stays: baths that are near each other on the imaginary axis can differ so
        much on a ray that the old determinants would blur the new Sigma.
        """
        now = self._system
        before = rays.system
        w_max = _END_OF_THE_RAYS * EnergyScales.of(now).local
        z = on_the_rays(np.geomspace(rays.w_min, w_max, _POINTS_ON_A_RAY))
        Delta = before.bath(z)
        change_of_atom = max(largest(now.levels - before.levels), now.atom.change_of_interaction(before.atom))
        change_of_bath = _largest_elements(now.bath(z) - Delta)
        misfit = _largest_elements(rays.bath(z) - Delta)
        allowed = np.maximum(_OF_THE_MISFIT * misfit, _ALWAYS_NEAR * _largest_elements(Delta))
        return bool(np.linalg.norm(change_of_bath + change_of_atom) < np.linalg.norm(allowed))


_LEFT_BY: WeakKeyDictionary[Any, tuple[WarmStart, ...]] = WeakKeyDictionary()
"""The warm starts of each living solution, one for each of its subsystems."""


def remember(solution: object, starts: Sequence[WarmStart]) -> None:
    """Keep the warm starts of a solution's subsystems for as long as it lives. No copy, pickle or archive has them."""
    _LEFT_BY[solution] = tuple(starts)


def recall(solution: object | None) -> tuple[WarmStart, ...]:
    """Return the warm starts that a solution has left, if any."""
    return () if solution is None else _LEFT_BY.get(solution, ())
