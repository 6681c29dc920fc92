"""Many data sets, of which the plain ones stay in arrays until each is asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfa._data.dataset import chunks
from jaxfa._data.misreading import is_unnamed
from jaxfa._data.sample import Sample, frozen_copy
from jaxfa._data.screen import Measures, can_screen, screen
from jaxfa._data.table import Table, is_plain
from jaxfa._numerics import one_blas_thread, take, workers
from jaxfa.core import Units

# Tables are screened about so many cells at a time, so that the temporaries stay in cache.
_CELLS = 1 << 17


@dataclass(frozen=True, eq=False)
class PlainTables:
    """Copies of the data sets that are complete tables of numbers, with the columns of the first.

    Attributes:
        positions: Their places among all the data sets.
        indexes: The labels of each one's rows, if it has any.
        cleared: Marks those that need no further check.
    """

    positions: np.ndarray
    values: list[np.ndarray]
    indexes: list[pd.Index | None]
    measures: Measures
    cleared: np.ndarray

    def sample(self, at: int, like: Table) -> Sample:
        """It has its own copy of the rows, so that one fit does not keep those of all alive."""
        values, index, units = frozen_copy(self.values[at]), self.indexes[at], self.measures.units
        rows = pd.RangeIndex.from_range(range(len(values))) if index is None else index
        own = Units(
            units.centre[at], units.scale[at], units.design_centre[at], units.design_scale[at]
        )
        return Sample(Table(values, like.columns.view(), rows, like.named), known_units=own)


def _numbers(table: Any, first: Any) -> np.ndarray | None:
    """Its values, if reading would only make floats of them, in the columns of `first`."""
    if type(table) is not type(first) or table.shape[1:] != first.shape[1:] or not is_plain(table):
        return None
    if isinstance(table, np.ndarray):
        return table
    return table.to_numpy(np.float64) if table.columns.equals(first.columns) else None


def _by_length(tables: Sequence[Any]) -> Iterator[list[tuple[int, np.ndarray]]]:
    """The positions and values of tables that can be screened together."""
    first, groups = tables[0], dict[int, list[tuple[int, np.ndarray]]]()
    if type(first) not in (np.ndarray, pd.DataFrame) or first.ndim != 2:
        return
    names = getattr(first, "columns", None)
    if names is not None and (not names.is_unique or any(map(is_unnamed, names))):
        return
    for position, table in enumerate(tables):
        if (values := _numbers(table, first)) is not None:
            groups.setdefault(len(values), []).append((position, values))
    for n_rows, group in groups.items():
        if can_screen(n_rows, first.shape[1]):
            step = max(1, _CELLS // (n_rows * first.shape[1]))
            yield from (group[some] for some in chunks(len(group), step))


def plain_tables(tables: Sequence[Any]) -> PlainTables | None:
    """Those of the data sets that are plain, if there are any."""

    def look(group: list[tuple[int, np.ndarray]]) -> tuple[list[np.ndarray], Any]:
        positions, arrays = zip(*group, strict=True)
        values = np.array(arrays, np.float64)
        measures, measured, cleared = screen(values)
        kept = [values[at] for at in np.flatnonzero(measured).tolist()]
        return kept, take((np.array(positions), measures, cleared), measured)

    with one_blas_thread():
        parts = list(workers()[0].map(look, _by_length(tables)))
    if not (values := [one for kept, _ in parts for one in kept]):
        return None
    positions, measures, cleared = jax.tree.map(
        lambda *leaves: np.concatenate(leaves), *(found for _, found in parts)
    )
    indexes = [getattr(tables[position], "index", None) for position in positions.tolist()]
    return PlainTables(positions, values, indexes, measures, cleared)


class Batch(Sequence[Sample]):
    """Checked data sets with the same columns, which share no memory with the caller's.

    Attributes:
        others: By position, those that are not among the `plain`.
    """

    def __init__(self, plain: PlainTables | None, others: dict[int, Sample], like: Table) -> None:
        self.plain, self.others = plain, others
        self._like = replace(like, values=np.empty((0, len(like.columns))))
        positions = [] if plain is None else plain.positions.tolist()
        self._places = {position: at for at, position in enumerate(positions)}

    def __len__(self) -> int:
        return len(self._places) + len(self.others)

    def __getitem__(self, position: int) -> Sample:  # type: ignore[override]
        position = range(len(self))[position]
        if self.plain is None or position in self.others:
            return self.others[position]
        return self.plain.sample(self._places[position], self._like)

    @property
    def fewest_rows(self) -> float:
        counts = [sample.n_rows for sample in self.others.values()]
        return min(counts if self.plain is None else [*counts, *map(len, self.plain.values)])
