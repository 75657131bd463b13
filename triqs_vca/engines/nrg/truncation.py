"""How many states each shell keeps."""

from dataclasses import dataclass, field

import numpy as np

from triqs_vca.engines.history import History
from triqs_vca.engines.nrg.multiplets import Label
from triqs_vca.engines.nrg.shells import Counts
from triqs_vca.numerics.linalg import Array

MOST = 2.0
"""Where the scales are not separated, and truncation costs most, up to this multiple of the usual number is kept."""

WITHOUT_SPIN_SYMMETRY = 2.2
"""A multiplet has about this many members, which have to be kept one by one in a field."""

_WINDOW = 1.2
"""The cut goes into the widest gap up to this multiple of the number wanted, so that it splits no degenerate states."""

_DISTINCT = 1e-3
"""A narrower gap, relative to the energies that are still to come, may lie between degenerate states."""


@dataclass(eq=False)
class Truncation:
    """The rule for one sweep, and the cuts that it has made.

    Attributes:
        states: The usual number to keep.
        scales: For each step, the largest energy that is still to come, or the temperature if that is larger.
        reach: More than the usual number are kept, if they lie below this multiple of that.
        before: The truncation of an earlier sweep on a very similar chain, if there was one.
        frozen: Whether to repeat that exactly.
        kept: The counts of each step so far.
        histories: For each step, the totals that it has kept in this sweep and the earlier ones.
    """

    states: float
    scales: Array
    reach: float
    before: "Truncation | None"
    frozen: bool
    kept: list[Counts] = field(default_factory=list)
    histories: list[History] = field(default_factory=list)

    def __call__(self, energies: dict[Label, Array]) -> Counts:
        """Return how many states of each sector the next step keeps."""
        step = len(self.kept)
        earlier, history = (self.before.kept[step], self.before.histories[step]) if self.before else ({}, History())
        counts = earlier
        if not self.frozen:
            last = sum(earlier.values())
            cutoff = self._cutoff(np.sort(np.concatenate(list(energies.values()))), self.scales[step], last, history)
            counts = {label: count for label, e in energies.items() if (count := int(e.searchsorted(cutoff)))}
        self.kept.append(counts)
        self.histories.append(history.after(sum(counts.values())))
        return counts

    def _cutoff(self, energies: Array, scale: float, earlier: int, history: History) -> float:
        wanted = np.clip(energies.searchsorted(self.reach * scale), self.states, MOST * self.states)
        if _WINDOW * wanted >= len(energies):
            return np.inf
        gaps, first = np.diff(energies, prepend=0, append=np.inf), int(wanted)  # gaps[k] follows the first k states.
        last = max(int(_WINDOW * wanted), first + int(np.argmax(gaps[first:] > _DISTINCT * scale)))
        count = first + int(gaps[first : last + 1].argmax())
        if history.forbids(count) and first / _WINDOW < earlier < len(energies) and gaps[earlier] > _DISTINCT * scale:
            count = earlier
        return float(energies[count - 1] + gaps[count] / 2)
