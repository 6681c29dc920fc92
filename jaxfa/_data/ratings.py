"""Notice that a degenerate fit is one of ratings or of binary answers."""

from dataclasses import replace

import numpy as np

from jaxfa._data.sample import Sample
from jaxfa._messages import DegenerateWarning, Doubt, HeywoodWarning, listed

# A column looks like a rating if it has at most so many values, each so often on average.
_FEW_VALUES, _REPEATS = 11, 3
# So many evenly spaced rows are enough to tell.
_ENOUGH_ROWS = 2000
# Rounding alone leaves a deviation of 0.29 steps. A fitted scale below this many is one of ties.
_NARROW = 0.15


def _some_rows(sample: Sample) -> np.ndarray:
    return sample.table.values[:: max(1, len(sample.used) // _ENOUGH_ROWS)]


def _looks_rated(column: np.ndarray) -> bool:
    seen = column[~np.isnan(column)]
    return len(np.unique(seen)) <= min(_FEW_VALUES, len(seen) / _REPEATS)


def closed_on_ties(sample: Sample, residual_sd: np.ndarray) -> str | None:
    """How a heavy-tailed fit has narrowed to the ties of few-valued columns, if it has.

    `residual_sd` is the fitted scale of each column given the others, in its own units.
    """
    values = _some_rows(sample)
    # No step between values is wider than their range, which clears most columns at a glance.
    narrow = residual_sd < _NARROW * (np.fmax.reduce(values) - np.fmin.reduce(values))
    for place in np.flatnonzero(narrow):
        steps = np.diff(np.unique(values[~np.isnan(values[:, place]), place]))
        narrow[place] = (
            _looks_rated(values[:, place]) and residual_sd[place] < _NARROW * steps.min()
        )
    if narrow.sum() < 2:
        return None
    return (
        f"the fit has closed in on rows that are tied in {listed(sample.columns[narrow])}, at "
        "a scale far below the step between their values. Do not compare this log-likelihood with "
        "others."
    )


def with_ordinal_advice(doubts: list[Doubt], sample: Sample) -> list[Doubt]:
    """For a heavy-tailed fit: the first doubt that tied values can cause points to `ordered`."""
    kinds = DegenerateWarning, HeywoodWarning
    places = [at for kind in kinds for at, doubt in enumerate(doubts) if doubt.category is kind]
    if not places:
        return doubts
    if not len(names := sample.columns[[*map(_looks_rated, _some_rows(sample).T)]]):
        return doubts
    first = doubts[places[0]]
    advice = (
        f" Heavy tails pile up on tied values, and there are only a few in {listed(names, 4)}. For "
        "ratings or binary answers, fit the normal family with ordered=True, or a list of them."
    )
    return [replace(x, detail=x.detail + advice) if x is first else x for x in doubts]
