"""The rule that keeps a DMFT loop from flipping between two discrete choices.

A solver that picks a bath's length or a cut of the spectrum is a discontinuous function of its input. A loop whose
fixed point lies on such a step jumps across it for ever. So each choice is made afresh, which lets a loop end where a
new solver would, except that none is taken a third time once it has been left twice.
"""

from collections.abc import Hashable
from typing import NamedTuple


class History(NamedTuple):
    """The values that one discrete choice has had for nearly equal inputs, the current one last.

    >>> flipping = History().after("a").after("b").after("a").after("b")
    >>> flipping.forbids("a"), flipping.forbids("b"), flipping.forbids("c")
    (True, False, False)
    """

    values: tuple[Hashable, ...] = ()

    def forbids(self, wanted: Hashable) -> bool:
        """Tell whether the current value has to stay, because the `wanted` one has been left twice already."""
        times_left = self.values[:-1].count(wanted)
        return times_left > 1 and wanted != self.values[-1]

    def after(self, taken: Hashable) -> "History":
        """Return the history with `taken` as the current value. Keeping the current value adds no entry."""
        is_current = self.values[-1:] == (taken,)
        if is_current:
            return self
        return History((*self.values, taken))
