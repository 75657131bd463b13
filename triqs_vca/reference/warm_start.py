"""What a solve leaves for the next, as in the iterations of DMFT, and how far the input has moved in between."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.causal.self_energy import SelfEnergy
from triqs_vca.cluster import Engine
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.linalg import Array, Samples, largest
from triqs_vca.options import Options, listed
from triqs_vca.reference.fitting import FittedBath
from triqs_vca.variational.conditions import StationaryPoint
from triqs_vca.variational.embedding import Embedding

_SIMILAR = 0.03
"""Derivatives are reused until the levels, the bath or the interaction have changed by this share of Delta."""

_NEAR = 5e-3
"""A long bath remembers its earlier lengths and cuts until the input has changed by this share of Delta. That is more
than a jump of those would change it, so a DMFT loop that flips between two stays within it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class WarmStart:
    """The fitted bath and the stationary point of a solve, kept as the next DMFT iteration's first guess.

    Attributes:
        form: The options and the discrete features of the problem, which must be equal for the rest to apply.
        system: The problem of the last full solve, from which changes are measured.
        bath: The fit, if there was one.
        point: The reference's parameters, unless the search failed.
        self_energy: The result.
        restart: That of an engine that truncates, whose choice of states is costly and should not jump.
        grids: The same for the interleaved grids of the spectra.
    """

    form: tuple[Any, ...]
    system: Subsystem
    bath: FittedBath | None
    point: StationaryPoint | None
    self_energy: SelfEnergy
    restart: Any
    grids: Sequence[Any] = ()

    @property
    def engine(self) -> str:
        return str(self.form[0])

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

    def relative_change(self, system: Subsystem) -> float:
        """Return the largest change of the input, relative to the largest Delta."""
        return self._changes(system).max() / (largest(self.Delta) or np.inf)

    def change_of_bath(self, system: Subsystem) -> float:
        """Return the same for the hybridization alone."""
        return largest(system.bath(self.z) - self.Delta) / (largest(self.Delta) or np.inf)

    def is_similar(self, system: Subsystem) -> bool:
        """Tell whether the derivatives by the reference's parameters still hold."""
        return self.relative_change(system) <= _SIMILAR

    def is_near(self, system: Subsystem) -> bool:
        """Tell whether a long bath's discrete choices still matter. In a gap, low frequencies count on their scale."""
        return bool(np.all(self._changes(system) <= _NEAR * np.maximum.accumulate(np.abs(self.Delta).max(axis=(1, 2)))))

    def start_for(self, system: Subsystem, chains: Sequence[Chain]) -> StationaryPoint | None:
        """Return the last parameters, unless they could lead to another stationary point than a fresh search."""
        return self.point if self._changes(system).max() <= max(chain.V for chain in chains) / 2 else None


def _form(system: Subsystem, engine: Engine, n_bath: int | None, options: Options) -> tuple[Any, ...]:
    """Return everything discrete about a solve."""
    channels = [
        (tuple(modes), system.metallic_rank(k), system.mirror(k) is None) for k, modes in enumerate(system.channels)
    ]
    symmetries = [(tuple(s.image), s.mirror) for s in system.symmetries]
    choices = listed(replace(options, effort=1.0, spectra=False))
    return engine.name, n_bath, system.temperature, choices, channels, symmetries


def recall(
    last: WarmStart | None, system: Subsystem, engine: Engine, n_bath: int | None, options: Options
) -> WarmStart | None:
    """Return what the last solve has left, if that was of the same form."""
    return last if last and last.form == _form(system, engine, n_bath, options) else None


def remember(
    embedding: Embedding,
    engine: Engine,
    n_bath: int | None,
    options: Options,
    bath: FittedBath | None,
    point: StationaryPoint | None,
) -> WarmStart:
    """Keep what a full solve has learnt."""
    system, cluster = embedding.system, embedding.cluster
    return WarmStart(
        form=_form(system, engine, n_bath, options),
        system=system,
        bath=bath,
        point=point,
        self_energy=cluster.self_energy,
        restart=cluster.restart if engine.truncates else None,
    )
