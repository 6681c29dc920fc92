"""Notice that a degenerate fit is one of ratings or of binary answers."""

from dataclasses import replace

import numpy as np

from jaxfa._data.sample import Sample
from jaxfa._messages import DegenerateWarning, Doubt, HeywoodWarning, listed

# A column looks like a rating if it has at most so many values, each so often on average.
_FEW_VALUES, _REPEATS = 11, 3
# So many evenly spaced rows are enough to tell.
_ENOUGH_ROWS = 2000


def _looks_rated(column: np.ndarray) -> bool:
    seen = column[~np.isnan(column)]
    return len(np.unique(seen)) <= min(_FEW_VALUES, len(seen) / _REPEATS)


def with_ordinal_advice(doubts: list[Doubt], sample: Sample) -> list[Doubt]:
    """For a heavy-tailed fit: the first doubt that tied values can cause points to `ordered`."""
    kinds = DegenerateWarning, HeywoodWarning
    places = [at for kind in kinds for at, doubt in enumerate(doubts) if doubt.category is kind]
    if not places:
        return doubts
    values = sample.table.values[:: max(1, len(sample.used) // _ENOUGH_ROWS)]
    if not len(names := sample.columns[[*map(_looks_rated, values.T)]]):
        return doubts
    first = doubts[places[0]]
    advice = (
        f" Heavy tails pile up on tied values, and there are only a few in {listed(names, 4)}. For "
        "ratings or binary answers, fit the normal family with ordered=True, or a list of them."
    )
    return [replace(x, detail=x.detail + advice) if x is first else x for x in doubts]
