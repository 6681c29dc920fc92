"""Find what a spreadsheet holds besides measurements: a column of identifiers, a row of totals."""

import math

import numpy as np

from jaxfa._data.table import Table
from jaxfa._messages import DataWarning, Doubt, listed, quoted

# Whole numbers are identifiers if measurements in their range would all differ this seldom.
_ALL_DIFFERENT = 1e-4
# With fewer rows than this, real values may well all differ.
_LEAST_IDENTIFIED = 12
# So many rows clear nearly every column that is no identifier.
_FIRST_ROWS = 64
# A row of totals misses the sums of the rounded values by less than this share.
_TOTAL_ROUNDING = 0.01
# Among fewer rows than this, one may well be the sum of the others.
_LEAST_TOTALLED = 10


def _identifies(column: np.ndarray) -> bool:
    values = np.sort(column[~np.isnan(column)])
    if len(values) < _LEAST_IDENTIFIED or (values % 1).any() or not np.diff(values).all():
        return False
    # The chance that so many draws from the range all differ, as with birthdays.
    chance = np.log1p(-np.arange(len(values)) / (values[-1] - values[0] + 1)).sum()
    return bool(chance < math.log(_ALL_DIFFERENT))


def may_identify(ordered: np.ndarray) -> np.ndarray:
    """Marks those of many sorted, complete columns that `identifier_doubts` could name."""
    flags = (ordered[:, [0, -1]] % 1 == 0).all(axis=1)
    flags[flags] = np.diff(ordered[flags], axis=1).all(axis=1)
    return flags


def identifier_doubts(table: Table, label: str) -> list[Doubt]:
    first = table.values[:_FIRST_ROWS]
    whole = np.flatnonzero(~(first > np.floor(first)).any(axis=0))
    tied = (np.diff(np.sort(first[:, whole], axis=0), axis=0) == 0).any(axis=0)
    # A tall table's first rows may well differ. Many more of them are still cheap to sort.
    many, found = table.values[: _FIRST_ROWS**2], []
    for at in whole[~tied].tolist():
        if np.diff(np.sort(many[:, at])).all() and _identifies(table.values[:, at]):
            found.append(at)
    # If most columns are like that, they are ranks.
    if not found or len(found) > len(table.columns) / 2:
        return []
    detail = (
        f"{listed(table.columns[found])}, whose whole numbers all differ. If they are "
        "identifiers, drop them or make them the index."
    )
    return [Doubt(DataWarning, f"Some columns of {label} only count the rows", detail)]


def may_end_in_totals(columns: np.ndarray) -> np.ndarray:
    """Marks those of (k, p, n) complete tables that `total_doubts` could doubt."""
    last = columns[..., -1]
    return (abs(columns[..., :-1].sum(-1) - last) <= 2 * _TOTAL_ROUNDING * abs(last)).all(axis=1)


def total_doubts(table: Table, label: str) -> list[Doubt]:
    values = table.values
    if len(values) < _LEAST_TOTALLED or np.count_nonzero(np.nan_to_num(values[-1])) < 2:
        return []
    for column in values.T:
        if abs(np.nansum(column[:-1]) - column[-1]) > _TOTAL_ROUNDING * abs(column[-1]):
            return []
    detail = f"{quoted(table.index[-1])} is the sum of the others. Leave it out: table[:-1]."
    return [Doubt(DataWarning, f"The last row of {label} looks like totals", detail)]
