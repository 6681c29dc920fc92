"""Any table of numbers as one float64 array with its labels."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data.containers import as_container
from jaxfa._data.conversion import (
    NUMERIC_KINDS,
    as_floats,
    as_ordered,
    as_pandas,
    is_polars,
    scored,
    scored_like,
)
from jaxfa._data.misreading import (
    meant_as_numbers,
    separator_advice,
    text_message,
    without_blank_columns,
)
from jaxfa._messages import DataWarning, Doubt, counted, listed, quoted

# Scans work on blocks of 2 MB, so that their temporaries stay in cache however large the data.
BLOCK_VALUES = 2**18

# The label of a frame's only column when the series it came from had no name.
_NO_NAME = ""
# A message shows this many different orders of categories.
_ORDERS_SHOWN = 3

# For columns of ordered categories, the labels that became 1, 2, 3 and so on.
Levels = dict[Hashable, list[str]]
# From a column's name, its values and the words for it, numbers; or None to read it as usual.
Coder = Callable[[Hashable, Any, str], np.ndarray | None]


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers with their labels.

    Attributes:
        values: A read-only float64 array (n, p) with NaN for missing. It may share memory with
            the caller's data.
        columns: The column labels.
        index: The row labels.
        named: Whether the column labels came with the input, rather than being made up.
        levels: The labels of the columns that were ordered categories, if there were any.
        coding: The `Coding` of covariates that were made from categories or by a formula.
    """

    values: np.ndarray
    columns: pd.Index
    index: pd.Index
    named: bool
    levels: Levels | None = None
    coding: Any = None

    def __post_init__(self) -> None:
        # The flag goes on a view, so that the caller's own array stays writable.
        view = self.values.view()
        view.flags.writeable = False
        object.__setattr__(self, "values", view)

    @property
    def from_formula(self) -> bool:
        return self.coding is not None and self.coding.formula is not None

    def taken(self, rows: np.ndarray | slice) -> "Table":
        return replace(self, values=self.values[rows], index=self.index[rows])

    def order_doubts(self, label: str, fitted: "Table | None" = None) -> list[Doubt]:
        """Say how labels became numbers, unless that was said when they were `fitted`."""
        orders: dict[str, list[Hashable]] = {}
        for name, labels in (self.levels or {}).items():
            if name not in (fitted.levels or {} if fitted else {}):
                orders.setdefault(" < ".join(labels), []).append(name)
        if not orders:
            return []
        shown = [f"{order} in {listed(names)}" for order, names in orders.items()][:_ORDERS_SHOWN]
        shown += [f"and {len(orders) - len(shown)} more"] * (len(orders) > len(shown))
        detail = (
            f"{'; '.join(shown)}. A label that is no step of the scale, such as a refusal, must go "
            "first: column.cat.remove_categories(label). For other scores, pass numbers. To "
            "fit them as ordinal, pass ordered=True."
        )
        headline = f"The ordered categories of {label} are scored 1, 2, 3 and so on"
        return [Doubt(DataWarning, headline, detail)]

    def numbers_only(self, what: str) -> "Table":
        """For amounts, such as weights, for which a category's place cannot stand."""
        for name, labels in (self.levels or {}).items():
            raise TypeError(
                f"Column {quoted(name)} of {what} is categorical (such as {labels[0]!r}), "
                "but must hold numbers."
            )
        return self

    def refuse(self, wrong: np.ndarray, what: str, problem: str, advice: str) -> None:
        """Raise an error that shows the first cell that is marked `wrong`, if there is one."""
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            alone = len(self.columns) == 1 and not self.named
            where = what if alone else f"Column {quoted(self.columns[column])} of {what}"
            raise ValueError(
                f"{where} {problem} ({self.values[row, column]:g} in row "
                f"{quoted(self.index[row])}). {advice}"
            )


def row_blocks(values: np.ndarray) -> Iterator[slice]:
    """Slices that cover the rows of `values` a bounded number of values at a time."""
    step = max(1, BLOCK_VALUES // values.shape[1])
    return (slice(start, start + step) for start in range(0, len(values), step))


def read_table(
    data: Any,
    what: str = "data",
    prefix: str = "x",
    allow_vector: bool = False,
    nominal: bool = False,
    coder: Coder | None = None,
) -> Table:
    """Read a frame, array or nested list, without a copy if it already is one float64 block.

    Args:
        data: The input, with one row for each observation.
        what: The input's name in error messages.
        prefix: The stem of the labels given to columns that have none.
        allow_vector: Whether a one-dimensional input is taken as a single column.
        nominal: Whether indicator columns could stand for labels, as in covariates.
        coder: Gets the first look at each column, unless all are plainly numbers.
    """
    data = as_container(data, what)
    if allow_vector and len(data.shape) == 1:
        data = _as_column(data)
    if hasattr(data, "columns"):
        data = without_blank_columns(data, what)
    _check_shape(data, what)
    return _labelled(data, _numbered(prefix, data.shape[1]).copy(), what, None, nominal, coder)


def _labelled(
    data: Any,
    default: pd.Index,
    what: str,
    known: Levels | None,
    nominal: bool,
    coder: Coder | None,
) -> Table:
    """Read a two-dimensional container. Its columns are called `default` if they have no names."""
    names = _column_names(data)
    if names is not None:
        check_unique(names, what)
    columns = default if names is None else names
    index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(data.shape[0])
    values, levels = _values(data, columns, what, known or {}, nominal, coder)
    table = Table(values, columns, index, names is not None, levels or None)
    if any(np.isinf(table.values[rows]).any() for rows in row_blocks(table.values)):
        advice = "Correct it, or mark it as missing with NaN."
        table.refuse(np.isinf(table.values), what, "holds an infinite value", advice)
    return table


def read_matching(
    data: Any,
    columns: pd.Index,
    named: bool,
    what: str = "data",
    levels: Levels | None = None,
    coder: Coder | None = None,
) -> Table:
    """Read new rows for a model fitted to `columns`, in the model's column order.

    Columns are matched by name when both sides have names, and otherwise by position. A
    one-dimensional input is a single row, unless the model has only one column. Labels are
    scored by the model's `levels`.
    """
    data = as_container(data, what)
    if len(data.shape) == 1:
        data = _as_row_or_column(data, columns)

    names = _column_names(data)
    if named and names is not None and not names.equals(columns):
        check_present(columns, names, what)
        check_unique(names[names.isin(columns)], what)
        places = names.get_indexer_for(columns)
        data = data[list(columns)] if is_polars(data) else data.iloc[:, places]

    _check_shape(data, what)
    if data.shape[1] != len(columns):
        raise ValueError(
            f"Expected {counted(len(columns), 'column')} in {what} ({listed(columns)}), "
            f"but found {data.shape[1]}."
        )
    if coder is not None and is_plain(data):  # Numbers may be labels too.
        data = data.astype(object)
    table = _labelled(data, columns, what, levels, False, coder)
    return replace(table, columns=columns, named=named)


def check_present(wanted: pd.Index, names: pd.Index, what: str) -> None:
    if len(absent := wanted[~wanted.isin(names)]):
        raise ValueError(
            f"Columns are absent from {what}: {listed(absent)}. Found {listed(names)}."
        )


def _as_column(vector: Any) -> Any:
    if isinstance(vector, np.ndarray):
        return vector[:, None]
    return vector.to_frame(_NO_NAME) if vector.name in (None, "") else vector.to_frame()


def _as_row_or_column(vector: Any, columns: pd.Index) -> Any:
    labelled = isinstance(vector, pd.Series) and not isinstance(vector.index, pd.RangeIndex)
    if len(columns) == 1:
        is_row = labelled and isinstance(columns[0], str) and columns[0] in list(vector.index)
        if not is_row:
            return _as_column(vector)
    if labelled:
        return vector.to_frame().T
    return (vector if isinstance(vector, np.ndarray) else vector.to_numpy())[None, :]


def _check_shape(data: Any, what: str) -> None:
    shape = data.shape
    if shape[0] == 0:
        raise ValueError(f"There are no rows in {what}.")
    if len(shape) != 2:
        hint = " To fit several data sets, use jaxfa.fit_many." if len(shape) == 3 else ""
        raise ValueError(
            f"Expected {what} to be two-dimensional (rows by columns), "
            f"but its shape is {shape}.{hint}"
        )
    if shape[1] == 0:
        raise ValueError(f"There are no columns in {what}.{separator_advice(as_pandas(data))}")


def _column_names(data: Any) -> pd.Index | None:
    if isinstance(data, np.ndarray):
        return None
    names = data.columns if isinstance(data, pd.DataFrame) else pd.Index(data.columns)
    return None if len(names) == 1 and names[0] == _NO_NAME else names


@lru_cache(maxsize=16)
def _numbered(prefix: str, count: int) -> pd.Index:
    """Cached, because building an index of strings costs more than reading a small array."""
    return pd.Index([f"{prefix}{number}" for number in range(1, count + 1)])


def check_unique(names: pd.Index, what: str) -> None:
    if not names.is_unique:
        repeated = names[names.duplicated()].unique()
        raise ValueError(f"Column names are repeated in {what}: {listed(repeated)}. Rename them.")


def _sources(data: Any) -> Iterator[Any]:
    if isinstance(data, pd.DataFrame):
        return (column for _, column in data.items())
    return iter(data.T) if isinstance(data, np.ndarray) else data.iter_columns()


def _is_label(source: Any) -> bool:
    """Whether the column is refused, and no other way of reading its file would make it numbers."""
    if as_ordered(source) is not None:
        return False
    try:
        if as_floats(source, "") is not None:
            return False
    except TypeError:
        return True
    return not meant_as_numbers(pd.Series(list(source), dtype=object))


def _other_labels(data: Any, columns: pd.Index, position: int, known: Levels) -> str:
    """A sentence on the later columns that would be refused too, so that one try finds them all."""
    later = list(zip(columns, _sources(data), strict=True))[position + 1 :]
    names = [name for name, source in later if name not in known and _is_label(source)]
    return f" Other columns that are not numbers: {listed(names)}." if names else ""


def is_plain(data: Any) -> bool:
    """Whether NumPy already holds all of it as numbers."""
    if isinstance(data, pd.DataFrame):
        return all(isinstance(d, np.dtype) and d.kind in NUMERIC_KINDS for d in data.dtypes)
    is_array = isinstance(data, np.ndarray)
    return is_array and data.dtype.kind in NUMERIC_KINDS and not np.ma.is_masked(data)


def _values(
    data: Any, columns: pd.Index, what: str, known: Levels, nominal: bool, coder: Coder | None
) -> tuple[np.ndarray, Levels]:
    if is_plain(data):
        is_frame = isinstance(data, pd.DataFrame)
        return data.to_numpy(dtype=np.float64) if is_frame else np.asarray(data, np.float64), {}

    def others(position: int) -> str:
        return "" if coder else _other_labels(data, columns, position, known)

    values, levels = np.empty(data.shape, order="F"), {}
    for position, (name, source) in enumerate(zip(columns, _sources(data), strict=True)):
        where, labels = f"Column {quoted(name)} of {what}", known.get(name)
        column = coder(name, source, where) if coder else None
        if column is None and labels:
            column = scored_like(source, labels, where)
        if column is None and (ordered := as_ordered(source)) is not None:
            column, labels = scored(ordered)
        elif column is None:
            try:
                column, labels = as_floats(source, where, nominal), None
            except TypeError as error:
                raise TypeError(f"{error}{others(position)}") from None
        if column is None:
            frame = as_pandas(data)
            message = text_message(frame, frame.columns[position], nominal)
            raise TypeError(f"{where} {message}{others(position)}")
        values[:, position] = column
        if labels:
            levels[name] = labels
    return values, levels
