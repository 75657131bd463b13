"""What a solve leaves for the next, as in the iterations of DMFT, and the one rule for how far that counts.

A solver makes discrete choices: the engine, the bath's length and local minimum, the states that it keeps. They make G
jump within its error, and a loop whose fixed point lies on a jump would never converge. So while the input stays within
the error of the fit (`WarmStart.is_near`), the earlier choices count. Beyond that all are made afresh, and the last
solve is only a first guess. History can thus move a result by no more than the fit does anyway.

The selected engine has wider limits for what it keeps, in `engines/selected_ci/restart.py`. They move the result about as
much as a new selection does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.conditions import StationaryPoint
from triqs_vca.method.embedding import Embedding
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.linalg import Array, Samples, largest
from triqs_vca.numerics.self_energy import SelfEnergy, green

_NEAR = 5e-3, 3e-2
"""The bounds on the error that counts as near. A jump of the engine's truncation stays below the first however good the
fit is. Beyond the second, derivatives by the reference's parameters no longer hold."""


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

    def holds_for(self, embedding: Embedding) -> bool:
        """Tell whether the result is as near as the input. A tiny field can turn a moment over, and all of Sigma."""
        system, z = embedding.system, embedding.integrate.z
        before = green(z, system.levels + system.Delta_at_nodes, self.self_energy(z))
        return largest(before - embedding.G) <= _NEAR[0] * largest(embedding.G)


@dataclass(frozen=True, eq=False, kw_only=True)
class WarmStart:
    """The fitted bath and the stationary point of a solve, kept as the next DMFT iteration's first guess.

    Attributes:
        engine: The name of the one that ran.
        form: That of its `Plan`.
        system: The problem of the last full solve, from which changes are measured.
        bath: The fit, if there was one.
        point: The reference's parameters, unless the search failed.
        self_energy: The result.
        restart: That of an engine that truncates, whose choice of states is costly and should not jump.
        spectra: The same for the spectra, if there were any.
    """

    engine: str
    form: tuple[Any, ...]
    system: Subsystem
    bath: FittedBath | None
    point: StationaryPoint | None
    self_energy: SelfEnergy
    restart: Any
    spectra: SpectraStart | None = None

    @property
    def z(self) -> Array:
        """Frequencies that span the problem."""
        return 1j * self.system.w[self.system.trusted][::4]

    @property
    def Delta(self) -> Samples:
        return self.system.Delta[self.system.trusted][::4]

    def _changes(self, system: Subsystem) -> Array:
        """Return at each z the largest energy by which a problem of the same size differs."""
        one_body = system.levels + system.bath(self.z) - self.system.levels - self.Delta
        return np.maximum(np.abs(one_body).max(axis=(1, 2)), largest(system.interaction - self.system.interaction))

    def distance(self, system: Subsystem) -> float:
        """Return the largest change of the input relative to Delta. In a gap, low frequencies count on their scale."""
        sizes = np.maximum.accumulate(np.abs(self.Delta).max(axis=(1, 2)))
        return float(np.max(self._changes(system) / np.maximum(sizes, np.finfo(float).eps)))

    def change_of_bath(self, system: Subsystem) -> float:
        """Return the largest change of the hybridization alone, relative to its largest value."""
        return largest(system.bath(self.z) - self.Delta) / (largest(self.Delta) or np.inf)

    def is_near(self, system: Subsystem) -> bool:
        """Tell whether the input has moved by less than the error of the fit."""
        return self.bath is not None and self.distance(system) <= np.clip(self.bath.error, *_NEAR)

    def start_for(self, system: Subsystem, chains: Sequence[Chain]) -> StationaryPoint | None:
        """Return the last parameters, unless they could lead to another stationary point than a fresh search."""
        return self.point if self._changes(system).max() <= max(chain.V for chain in chains) / 2 else None
