"""NRG's truncation: how many states each shell keeps."""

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
"""A gap that is narrower than this, relative to the energies still to come, may lie between degenerate states."""


def _total(counts: Counts) -> int:
    """Return the number of multiplets as it would be without the isospin, so that using that changes no cut."""
    return sum(count * label.spin_multiplets for label, count in counts.items())


def _counts_below(energies: dict[Label, Array], cutoff: float) -> Counts:
    """Count the ascending energies below the cutoff, for each sector that has any."""
    counts = {}
    for label, levels in energies.items():
        count = int(levels.searchsorted(cutoff))
        if count:
            counts[label] = count
    return counts


@dataclass(eq=False)
class Truncation:
    """The truncation rule for one sweep, and the cuts that it has made. It is called once for each step, in order.

    Attributes:
        states: The usual number of multiplets to keep.
        scales: For each step, the largest energy that is still to come, or the temperature if that is larger.
            Where it is infinite, all states are kept.
        reach: More than the usual number are kept, if they lie below this multiple of the step's scale.
        before: The truncation of an earlier sweep on a very similar chain, if there was one.
        frozen: Whether to repeat the earlier cuts exactly.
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
        """Return how many states of each sector the next step keeps, given their energies above its ground state."""
        step = len(self.kept)
        earlier: Counts = {}
        history = History()
        if self.before is not None:
            earlier = self.before.kept[step]
            history = self.before.histories[step]

        if self.frozen:
            counts = earlier
        else:
            repeated = [levels for label, levels in energies.items() for _ in range(label.spin_multiplets)]
            spectrum = np.sort(np.concatenate(repeated))
            cutoff = self._cutoff(spectrum, self.scales[step], _total(earlier), history)
            counts = _counts_below(energies, cutoff)
        self.kept.append(counts)
        self.histories.append(history.after(_total(counts)))
        return counts

    def _cutoff(self, energies: Array, scale: float, earlier: int, history: History) -> float:
        """Return the energy below which a shell's states are kept: the middle of a wide gap, or infinity for all.

        Args:
            energies: The energies of all sectors, in ascending order.
            scale: The step's scale.
            earlier: The number that the earlier sweep kept in this step, or zero.
            history: The numbers that this step has kept. If it forbids the new cut, the earlier one stays, provided
                that it keeps nearly enough states and still lies in a gap.
        """
        within_reach = int(energies.searchsorted(self.reach * scale))
        wanted = min(max(within_reach, self.states), MOST * self.states)
        if _WINDOW * wanted >= len(energies) or np.isinf(scale):
            return np.inf

        gaps = np.diff(np.concatenate([[0], energies, [np.inf]]))  # gaps[k] follows the first k states.
        distinct = gaps > _DISTINCT * scale
        fewest = int(wanted)
        first_distinct = fewest + int(np.argmax(distinct[fewest:]))
        most = max(int(_WINDOW * wanted), first_distinct)
        count = fewest + int(gaps[fewest : most + 1].argmax())
        if history.forbids(count) and fewest / _WINDOW < earlier < len(energies) and distinct[earlier]:
            count = earlier
        return float(energies[count - 1] + gaps[count] / 2)
