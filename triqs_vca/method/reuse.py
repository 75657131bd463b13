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


class SolvedOnRays(Protocol):
    """What matters here of a self-energy on the rays: the problem that it was for, and the bath that stood for that."""

    @property
    def system(self) -> Subsystem: ...

    @property
    def bath(self) -> Callable[[Array], Samples]: ...

    @property
    def w_min(self) -> float: ...


class SpectraStart(NamedTuple):
    """What the spectra of a nearly equal problem can reuse.

    Attributes:
        self_energy: That of the Matsubara solve for which these were first chosen.
        grids: The engine's restarts for the interleaved grids.
        rays: The self-energy on rays above the real axis, if the spectra came from there.
    """

    self_energy: SelfEnergy
    grids: Sequence[Any] = ()
    rays: Any = None


@dataclass(frozen=True, eq=False, kw_only=True)
class WarmStart:
    """The fitted bath and the stationary point of a solve, kept as the next DMFT iteration's first guess.

    Attributes:
        key: That of its `Plan`: everything that was asked, and all that is discrete about the problem.
        system: The problem of the last full solve, from which changes are measured.
        bath: The fit, if there was one.
        point: The reference's parameters, unless the search failed.
        self_energy: The result.
        restart: That of an engine that truncates, whose choice of states is costly and should not jump.
        spectra: The same for the spectra, if there were any.
    """

    key: Hashable
    system: Subsystem
    bath: FittedBath | None
    point: StationaryPoint | None
    self_energy: SelfEnergy
    restart: Any
    spectra: SpectraStart | None = None


class _Difference:
    """How far the input of one problem lies from that of an earlier one with as many modes."""

    def __init__(self, before: Subsystem, now: Subsystem) -> None:
        z = 1j * before.w[before.trusted][::4]
        self._Delta = before.Delta[before.trusted][::4]
        self._of_Delta = now.bath(z) - self._Delta
        one_body = np.abs(now.levels - before.levels + self._of_Delta).max(axis=(1, 2))
        self._energies = np.maximum(one_body, now.atom.change_of_interaction(before.atom))

    @property
    def energy(self) -> float:
        """The largest change of a level, of Delta or of U."""
        return float(self._energies.max())

    @property
    def relative(self) -> float:
        """That change relative to Delta. In a gap, low frequencies count on their own scale."""
        sizes = np.maximum.accumulate(np.abs(self._Delta).max(axis=(1, 2)))
        return float(np.max(self._energies / np.maximum(sizes, np.finfo(float).eps)))

    @property
    def of_the_bath(self) -> float:
        """The change of the hybridization alone, relative to its largest value."""
        return largest(self._of_Delta) / (largest(self._Delta) or np.inf)


class Reuse:
    """What the `last` solve of a subsystem may do for the present one, `system`."""

    def __init__(self, system: Subsystem, last: WarmStart | None = None) -> None:
        self._system = system
        self._last = last if last and last.system.size == system.size else None

    @cached_property
    def _difference(self) -> _Difference:
        assert self._last is not None
        return _Difference(self._last.system, self._system)

    def first_guess(self, key: Hashable) -> WarmStart | None:
        """Return the last solve if it was asked for the same."""
        return self._last if self._last and self._last.key == key else None

    def near(self, key: Hashable) -> WarmStart | None:
        """Return it if the input has also moved by less than the error of its fit."""
        last = self.first_guess(key)
        if last is None or last.bath is None:
            return None
        return last if self._difference.relative <= np.clip(last.bath.error, _ALWAYS_NEAR, _NEVER_NEAR) else None

    def stationary_point(self, key: Hashable, chains: Sequence[Chain]) -> StationaryPoint | None:
        """Return the last parameters, unless they could lead to another stationary point than a fresh search."""
        last = self.first_guess(key)
        return last.point if last and self._difference.energy <= max(chain.V for chain in chains) / 2 else None

    def is_passing_through(self, error: float) -> bool:
        """Tell whether a loop's bath still changes by more than this relative error, so that it need not be better."""
        return self._last is not None and self._difference.of_the_bath > error

    def stays_with(self, key: Hashable, error: float) -> bool:
        """Tell whether the last solve had this key, and the input has since moved by less than this relative error."""
        return self.first_guess(key) is not None and self._difference.relative < error

    def spectra(self, key: Hashable, embedding: Embedding) -> SpectraStart:
        """Return what the spectra can keep, which is nothing unless G is as near as the input.

        That need not follow: a tiny field can turn a moment over, and all of Sigma with it.
        """
        last = self.near(key)
        if last is None or last.spectra is None:
            return SpectraStart(embedding.cluster.self_energy)
        system, z = self._system, embedding.integrate.z
        before = green(z, system.levels + system.Delta_at_nodes, last.spectra.self_energy(z))
        if largest(before - embedding.G) > _ALWAYS_NEAR * largest(embedding.G):
            return SpectraStart(embedding.cluster.self_energy)
        return last.spectra

    def keeps_rays(self, rays: SolvedOnRays) -> bool:
        """Tell whether the problem has moved by less on the rays than their bath misses there anyway.

        Their Sigma then stays. The false poles of a new one would lie elsewhere, and keep a loop on the real axis from
        converging. Otherwise nothing of them stays: baths that are near each other on the imaginary axis can differ so
        much on a ray that the old determinants would blur the new Sigma.
        """
        now, before = self._system, rays.system
        z = on_the_rays(np.geomspace(rays.w_min, 10 * EnergyScales.of(now).local, 100))
        Delta = before.bath(z)
        shift = max(largest(now.levels - before.levels), now.atom.change_of_interaction(before.atom))
        moved = np.abs(now.bath(z) - Delta).max(axis=(1, 2))
        missed = np.abs(rays.bath(z) - Delta).max(axis=(1, 2))
        allowed = np.maximum(missed / 2, _ALWAYS_NEAR * np.abs(Delta).max(axis=(1, 2)))
        return bool(np.linalg.norm(moved + shift) < np.linalg.norm(allowed))


_LEFT_BY: WeakKeyDictionary[Any, tuple[WarmStart, ...]] = WeakKeyDictionary()


def remember(solution: object, starts: Sequence[WarmStart]) -> None:
    """Keep the warm starts of a solution's subsystems for as long as it lives. No copy, pickle or archive has them."""
    _LEFT_BY[solution] = tuple(starts)


def recall(solution: object | None) -> tuple[WarmStart, ...]:
    """Return the warm starts that a solution has left, if any."""
    return () if solution is None else _LEFT_BY.get(solution, ())
