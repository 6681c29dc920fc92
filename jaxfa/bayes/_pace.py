"""Size compiled calls by the clock, so that the host soon moves the bar and hears an interrupt.

A gradient takes from microseconds to seconds, by the data and the family, so no fixed count will
do. The samplers carry their keys in their state, and their draws do not depend on where they pause.
"""

from dataclasses import dataclass, field
from time import perf_counter

# Long enough to hide the cost of a call.
_SECONDS = 0.25
# A short call is a poor guide to a long one, so the allowance grows by at most this factor.
_GROWTH = 4


@dataclass
class Pace:
    """`allowance` is the number of gradients that the next call may take."""

    allowance: int = 1
    _since: float = field(default_factory=perf_counter)

    def record(self, gradients: int) -> None:
        """Take note that so many were computed since the last note."""
        began, self._since = self._since, perf_counter()
        factor = _SECONDS / max(self._since - began, _SECONDS / _GROWTH)
        self.allowance = max(1, int(gradients * factor))
