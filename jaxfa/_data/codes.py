"""Find values that stand for "missing", by the gap between them and the scale of their column.

A wide gap convicts any value that recurs. A narrow one needs a second sign: that the value is
negative under a scale that is not, is written in nines, or lies as far apart in other columns.
The limits were set on the tuning half of `tests/data/real_tables.py`.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxfa._data.table import Table
from jaxfa._messages import DataWarning, Doubt, listed, quoted, warn_of

# Refused, unknown, not asked and so on: code books seldom have more at one end of a scale.
_MOST_CODES = 6
# A robust family sets one or two wild values aside. More of one value look like a habit.
_LEAST_REPEATS = 3
# A gap leaves room for at least one value, by the widest of the scale's last few steps.
_LEAST_STEPS, _STEPS_SEEN = 1.9, 5
# Gaps as shares of the scale's range. Beyond a vast one any value is a code, beyond a wide one a
# round value, and beyond the third one that columns share. A slight one hides a floor or a ceiling.
_VAST, _WIDE, _SHARED, _SLIGHT = 5.0, 2.0, 0.3, 0.08
# A narrow gap counts if an even spread of the values would leave it empty this seldom.
_CHANCE = 1e-3
# Fewer distinct values than this make no scale, unless they are ratings.
_LEAST_LEVELS = 6
# Rating scales run from 0 or 1 to at most 10.
_TOP_RATING = 10
# So many rows show a column's scale. Only the columns that they cast doubt on are read whole.
SKETCH_ROWS = 2000
# The sketch holds each column's extremes often enough for any gap to count.
_SKETCH_REPEATS = 10
# 9, 98, 999, 99.9, 77, 888 and their like.
_NINES = re.compile(r"9|9+[6-9]|([6-8])\1+|9+\.9+")


class _Column(NamedTuple):
    """Its distinct values in order, and how often each occurs."""

    levels: list[float]
    counts: list[int]


class _Apart(NamedTuple):
    """The values beyond a gap at one end of a column, with their counts, and the scale left."""

    counts: dict[float, int]
    low: float
    high: float
    n_levels: int
    gap: float
    step: float
    rating: bool

    @property
    def inward(self) -> bool:
        """Whether the values lie towards zero from the scale, as absences and small amounts do."""
        value = next(iter(self.counts))
        return 0 <= value < self.low or self.high < min(value, 0)

    @property
    def negative(self) -> bool:
        return max(self.counts) <= -1 and self.low >= 0 and all(map(float.is_integer, self.counts))


def _is_nines(value: float) -> bool:
    return bool(_NINES.fullmatch(f"{abs(value):.7g}"))


def _is_round(value: float) -> bool:
    return (value.is_integer() and float(f"{value:.4g}") == value) or _is_nines(value)


def _splits(column: _Column) -> Iterator[_Apart]:
    """Every way to take a few values from the ends, such that a gap parts them from the rest."""
    levels, counts = column
    size = len(levels)

    def cuts(ends: list[float]) -> list[int]:
        gaps = [abs(a - b) for a, b in pairwise(ends)]
        most = min(_MOST_CODES, size - 2)
        # Negative codes may lie close under a scale with long steps, such as incomes.
        return [0] + [
            k
            for k in range(1, most + 1)
            if gaps[k - 1] >= _LEAST_STEPS * gaps[k] or ends[k - 1] <= -1 <= ends[k] - 1
        ]

    reach = _MOST_CODES + 2
    for below in cuts(levels[:reach]):
        for above in cuts(levels[: -reach - 1 : -1]):
            stop = size - above
            if (n_levels := stop - below) < 2:
                continue
            low, high = levels[below], levels[stop - 1]
            rating = low in (0, 1) and high <= _TOP_RATING and n_levels == high - low + 1
            seen = min(_STEPS_SEEN + 1, n_levels)
            for beyond, edge in (
                (range(below - 1, -1, -1), levels[below : below + seen]),
                (range(stop, size), levels[stop - seen : stop][::-1]),
            ):
                if beyond:
                    step = max(abs(a - b) for a, b in pairwise(edge))
                    found, gap = {levels[i]: counts[i] for i in beyond}, levels[beyond[0]] - edge[0]
                    apart = _Apart(found, low, high, n_levels, abs(gap), step, rating)
                    if (
                        apart.negative
                        and n_levels > _TOP_RATING + 1
                        and (below == 1 or step > -levels[0])
                    ):
                        apart = apart._replace(step=min(step, 0.5))
                    # Seen from the codes, a short scale would look like codes itself.
                    reversed_ = apart.inward and n_levels <= _MOST_CODES
                    bipolar = below == n_levels and levels[0] == -high and levels[below - 1] == -low
                    if apart.gap >= _LEAST_STEPS * apart.step and not (reversed_ or bipolar):
                        yield apart


def _is_code(apart: _Apart, value: float, elsewhere: int) -> bool:
    """`elsewhere` is the value's count in other columns, where it is as much a stranger."""
    count, share = apart.counts[value], apart.gap / (apart.high - apart.low)
    nines, recurs = _is_nines(value), count >= _LEAST_REPEATS
    marked, spread = nines or apart.negative, max(apart.counts) - min(apart.counts)
    if not (apart.negative or all(map(_is_nines, apart.counts))):
        # These may as well be the upper part of an uneven scale, as with doses or income bands.
        scattered = spread > apart.gap and not (share >= _VAST and apart.rating)
        least = max(2 * len(apart.counts), 0 if apart.rating else _LEAST_LEVELS)
        if scattered or (apart.n_levels < least and not nines):
            return False
    if not _is_round(value) or apart.inward:
        return recurs and share >= (_WIDE if _is_round(value) else _VAST)
    if share >= _WIDE:
        # One 99 is no rating, though one 9 may be a count.
        alone = apart.rating and (apart.negative or value > _TOP_RATING)
        return recurs or (marked and (alone or count + elsewhere >= _LEAST_REPEATS))
    if (count + elsewhere) * math.log(apart.gap / apart.step) < -math.log(_CHANCE):
        return False
    if apart.negative:
        # Lone values before it are the tail of a scale that does go below zero.
        nearest = next(iter(apart.counts.values()))
        return count + elsewhere >= _LEAST_REPEATS and (nearest > 1 or len(apart.counts) == 1)
    long = apart.n_levels > _TOP_RATING
    past_rating = apart.rating and apart.gap > 2 and share >= 1 / 2
    shared = elsewhere >= _LEAST_REPEATS and (apart.rating or (long and share >= _SHARED))
    return recurs and share >= _SLIGHT and (nines or past_rating or shared)


def _judge(columns: dict[int, _Column], ends: np.ndarray) -> dict[int, list[float]]:
    """The codes of each column. `ends` holds the least and the greatest of every column."""
    splits = {at: found for at, column in columns.items() if (found := list(_splits(column)))}
    strangers = {
        at: {value: count for apart in found for value, count in apart.counts.items()}
        for at, found in splits.items()
    }
    holders: dict[float, dict[int, int]] = {}
    for at, counts in strangers.items():
        for value, count in counts.items():
            holders.setdefault(value, {})[at] = count

    def elsewhere(apart: _Apart, value: float, at: int) -> int:
        """Zero if as many columns reach into the gap: the scale then runs that far."""
        if len(held := holders[value]) < 2:
            return 0
        side, edge = (1, apart.high) if value > apart.high else (0, apart.low)
        reaching = (ends[side] != edge) & ((ends[side] - edge) * (ends[side] - value) <= 0)
        reaching[list(held)] = False
        return sum(held.values()) - held[at] if len(held) > reaching.sum() else 0

    convicted = {
        value
        for at, found in splits.items()
        for apart in found
        for value, count in apart.counts.items()
        if (count >= _LEAST_REPEATS or apart.negative or _is_nines(value))
        and _is_code(apart, value, elsewhere(apart, value, at))
    }
    # A code that is known needs only a gap in other columns, and vouches for those beside it.
    totals, codes = Counter({value: sum(held.values()) for value, held in holders.items()}), {}
    for at, found in splits.items():
        values = {
            value
            for apart in found
            if convicted.intersection(apart.counts) and _is_clear(apart, convicted)
            for value in apart.counts
            if value in convicted or totals[value] > 1 or _is_nines(value) or apart.negative
        }
        if values:
            codes[at] = sorted(values)
    return codes


def _is_clear(apart: _Apart, convicted: set[float]) -> bool:
    """Whether the gap is before a code, not before true values that have a code beyond them."""
    nearest, share = next(iter(apart.counts)), apart.gap / (apart.high - apart.low)
    if apart.negative and (apart.rating or nearest in convicted):
        return True
    if apart.inward:
        return share >= _WIDE
    further = min(abs(value - nearest) for value in convicted.intersection(apart.counts))
    return share >= _SLIGHT and further <= apart.gap and _is_round(nearest) | (share >= _VAST)


def _suspects(ordered: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Of sorted columns, those with uneven steps, and with a whole end or a value that recurs."""
    recurs = (ordered[:, 2:] == ordered[:, :-2]).any(axis=1)
    likely = np.flatnonzero((ends == np.floor(ends)).any(axis=0) | recurs)
    steps = np.diff(ordered[likely], axis=1)
    steps[steps == 0] = np.nan
    return likely[np.fmax.reduce(steps, axis=1) >= _LEAST_STEPS * np.fmin.reduce(steps, axis=1)]


def _near_ends(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The values near the ends of sorted columns, of which `_is_code` can convict only some.

    Returns:
        Each one's column and place, whether it is written as codes are, and whether it recurs
        beyond a wide gap.
    """
    steps = np.diff(ordered, axis=1, prepend=ordered[:, :1])
    rank = np.cumsum(steps > 0, axis=1, dtype=np.int32)
    below, above = rank < _MOST_CODES, rank > rank[:, -1:] - _MOST_CODES
    every, last = np.arange(len(ordered)), ordered.shape[1] - 1
    inner = ordered[every, above.argmax(1) - 1] - ordered[every, np.minimum(below.sum(1), last)]
    vast = ~(np.fmax.reduce(steps, axis=1) < _WIDE * inner) | (below & above).any(axis=1)
    column, place = np.nonzero(below | above)
    values, further = ordered[column, place], place + _LEAST_REPEATS - 1
    recurs = (further <= last) & (ordered[column, np.minimum(further, last)] == values)
    large = np.unique(values[np.abs(values) > 8]).tolist()
    nines, whole = np.isin(values, [*filter(_is_nines, large)]), values % 1 == 0
    fractional = np.isin(every, column[(values < 0) & ~whole])
    negative = whole & (values <= -1) & ~fractional[column]
    return column, place, nines | negative | (whole & recurs), recurs & vast[column]


def _implicated(ordered: np.ndarray) -> np.ndarray:
    """Marks the sorted columns that could bear on a conviction by `_is_code`, all at once.

    They have a value near an end that could be convicted, there or in another column.
    """
    column, place, marked, apart = _near_ends(ordered)
    values = ordered[column, place]
    return np.isin(np.arange(len(ordered)), column[np.isin(values, values[marked]) | apart])


def _may_lie_apart(ordered: np.ndarray) -> np.ndarray:
    """Marks the values of sorted, complete columns that lie as a code must, to be convicted."""
    steps = np.diff(ordered, axis=1)
    ranks = np.cumsum(steps > 0, axis=1, dtype=np.int32)
    low, high = ranks <= _MOST_CODES, ranks > ranks[:, -1:] - _MOST_CODES
    # Whatever its ends lose, the scale has at least this range, up to rounding.
    inner = 0.99 * (steps * ~(low | high)).sum(axis=1, keepdims=True)
    least = np.where(steps > 0, steps, np.inf).min(axis=1, keepdims=True)
    wide = steps >= np.maximum(_SLIGHT * inner, _LEAST_STEPS * least)
    # Negative codes under a scale that is not negative need no such gap.
    flags = (ordered <= -1) & (low & (ordered[:, 1:] >= 0)).any(axis=1, keepdims=True)
    flags[:, :-1] |= np.logical_or.accumulate((wide & low)[:, ::-1], axis=1)[:, ::-1]
    flags[:, 1:] |= np.logical_or.accumulate(wide & high, axis=1)
    return flags


def may_hold_codes(ordered: np.ndarray) -> np.ndarray:
    """Marks sorted, complete columns. `find_codes` finds none in a table with no such column."""
    suspects, flags = _suspects(ordered, ordered[:, [0, -1]].T), np.zeros(len(ordered), bool)
    if len(suspects):
        ordered = ordered[suspects]
        column, place, marked, apart = _near_ends(ordered)
        flags[suspects[column[(marked | apart) & _may_lie_apart(ordered)[column, place]]]] = True
    return flags


def _tallied(values: np.ndarray, known: np.ndarray) -> _Column:
    """The `known` values add to the scale, but are not counted."""
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(known):
        merged = np.union1d(levels, known[~np.isnan(known)])
        counts = np.bincount(np.searchsorted(merged, levels), counts, len(merged)).astype(int)
        levels = merged
    return _Column(levels.tolist(), counts.tolist())


def find_codes(
    values: np.ndarray, used: np.ndarray, known: np.ndarray | None = None
) -> dict[int, list[float]]:
    """The codes in the `used` rows, by column. `known` rows, such as fitted ones, show scales."""
    rows = np.flatnonzero(used)
    known = values[:0] if known is None else known[:: 1 + len(known) // SKETCH_ROWS]
    sketch = values[rows[:: 1 + len(rows) // SKETCH_ROWS]]
    if tall := len(sketch) < len(rows):
        extremes = [np.fmin.reduce(values), np.fmax.reduce(values)]
        sketch = np.vstack([sketch, *extremes * _SKETCH_REPEATS])
    if len(sketch) + len(known) < _LEAST_REPEATS:
        return {}
    both = np.vstack([sketch, known]) if len(known) else sketch
    ordered = both.T.copy()
    ordered.sort(axis=1)
    ends = np.array([ordered[:, 0], ordered[:, -1]])
    gappy = np.isnan(ends[1])
    ends[1, gappy] = np.fmax.reduce(ordered[gappy], axis=1)
    if not len(suspects := _suspects(ordered, ends)):
        return {}
    # Most tables have no codes, and a few of their columns are enough to show it.
    for some in (suspects[_implicated(ordered[suspects])], suspects):
        codes = _judge({at: _tallied(sketch[:, at], known[:, at]) for at in some.tolist()}, ends)
        if not codes:
            break
    if tall and codes:
        codes = _judge({at: _tallied(values[rows, at], known[:, at]) for at in codes}, ends)
    present = {at: [x for x in found if x in values[rows, at]] for at, found in codes.items()}
    return {at: found for at, found in present.items() if found}


def _plain(values: list[float]) -> list[float]:
    return [int(value) if value.is_integer() else value for value in values]


def _recoding(table: Table, codes: dict[int, list[float]]) -> str:
    """A line of pandas that blanks the codes, and leaves those values alone in other columns."""
    frame = "table" if table.named else "pandas.DataFrame(table)"
    every = sorted(set().union(*codes.values()))
    spared = (
        np.isin(column, np.setdiff1d(every, codes.get(at, []))).any()
        for at, column in enumerate(table.values.T)
    )
    if not any(spared):
        return f"{frame}.replace({_plain(every)}, numpy.nan)"
    names = table.columns if table.named else range(len(table.columns))
    entries = ", ".join(f"{quoted(names[at])}: {_plain(found)}" for at, found in codes.items())
    return f"{frame}.replace({{{entries}}}, numpy.nan)"


def code_doubts(
    table: Table,
    used: np.ndarray,
    label: str,
    *,
    known: np.ndarray | None = None,
    complete: bool = False,
) -> list[Doubt]:
    """`complete` says that the table may have no gaps, so that blanking is not enough."""
    if not (codes := find_codes(table.values, used, known)):
        return []
    every = _plain(sorted(set().union(*codes.values())))
    one = len(every) == 1
    detail = (
        f"{listed(every)} {'lies' if one else 'lie'} apart from the other values, in "
        f"{listed(table.columns[list(codes)])}. If {'it marks' if one else 'they mark'} missing "
        f"values, recode with {_recoding(table, codes)}"
        f"{', and then drop or fill in those rows' * complete}."
    )
    return [Doubt(DataWarning, f"Some values of {label} look like codes", detail)]


def warn_of_codes(table: Table, label: str, known: np.ndarray | None = None) -> None:
    """For covariates and the like, which may have no gaps."""
    warn_of(code_doubts(table, np.ones(len(table.values), bool), label, known=known, complete=True))
