"""One column of any container as float64, or an error that says what it holds instead."""

import datetime
import decimal
import numbers
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data.misreading import labelling
from jaxfa._messages import listed, quoted

# NumPy's codes for booleans, signed and unsigned integers, and floats.
NUMERIC_KINDS = "biuf"

DATE_TYPES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
    pd.Period,
)


def is_polars(data: object) -> bool:
    """Whether `data` is a polars object, judged without importing polars."""
    return any(base.__module__.partition(".")[0] == "polars" for base in type(data).__mro__)


def as_pandas(data: Any) -> pd.DataFrame:
    """A polars frame or an array as objects, without pyarrow. A pandas frame stays as it is."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_polars(data):
        return pd.DataFrame(data.to_dict(as_series=False))
    return pd.DataFrame(np.ma.filled(data.astype(object), np.nan))


def as_ordered(column: Any) -> pd.Categorical | None:
    """The column, if it holds ordered categories: pandas', polars' or Arrow's."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        return None
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Categorical(column) if dtype.ordered else None
    if is_polars(column) and str(dtype).startswith("Enum"):
        return pd.Categorical(column.to_list(), dtype.categories.to_list(), ordered=True)
    if getattr(getattr(dtype, "pyarrow_dtype", None), "ordered", False):
        return pd.Categorical(column.array.__arrow_array__().to_pandas())
    return None


def scored(column: pd.Categorical) -> tuple[np.ndarray, list[str] | None]:
    """The categories' own values if they are numbers; otherwise 1, 2, 3, ..., and their labels."""
    labels = [str(label) for label in column.categories]
    scores = np.asarray(pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce"), float)
    if numbered := bool(np.isnan(scores).any()):
        scores = np.arange(1.0, len(labels) + 1)
    return np.append(scores, np.nan)[column.codes], labels if numbered else None


def scored_like(column: Any, labels: list[str], where: str) -> np.ndarray | None:
    """By the labels of a fit, whichever of them these rows have. None if they hold numbers."""
    if not isinstance(column.dtype, pd.CategoricalDtype) and _is_numeric(column):
        return None
    cells = pd.Series(
        column.tolist() if hasattr(column, "tolist") else column.to_list(), None, object
    )
    present = cells.notna().to_numpy()
    places = pd.Index(labels).get_indexer(pd.Index(cells[present].map(str)))
    if (places < 0).all() and all(map(_is_real, set(map(type, cells[present])))):
        return None
    if len(unknown := cells[present][places < 0].unique()):
        raise ValueError(
            f"{where} has categories that were not fitted: {listed(unknown)}. "
            f"The fitted ones are {listed(labels, len(labels))}."
        )
    values = np.full(len(cells), np.nan)
    values[present] = places + 1
    return values


def _is_numeric(column: Any) -> bool:
    return column.dtype.is_numeric() if is_polars(column) else column.dtype.kind in NUMERIC_KINDS


def as_floats(column: Any, where: str, nominal: bool = False) -> np.ndarray | None:
    """Convert a pandas, polars or NumPy column, with NaN for what is missing. None if it is text.

    `where` is the subject of any error message, such as "Column 'age' of data". `nominal` says
    whether indicator columns could take its place.
    """
    if is_categorical(column):
        present = pd.Series(column.to_list(), dtype=object).dropna()
        example = f" (such as {quoted(present.iloc[0])})" if len(present) else ""
        raise TypeError(
            f"{where} is categorical{example}, with no order. Drop it, or give it one. "
            f"{labelling(nominal)}"
        )
    if isinstance(column, pd.Series):
        if column.dtype.kind in NUMERIC_KINDS:
            return column.to_numpy(dtype=np.float64, na_value=np.nan)
        return _from_objects(column.to_numpy(dtype=object), where)
    if is_polars(column):
        if column.dtype.is_float() or column.dtype.is_integer():
            return column.cast(float).to_numpy()
        return _from_objects(np.fromiter(column.to_list(), dtype=object), where)

    values, masked = np.ma.getdata(column), np.ma.getmaskarray(column)
    if values.dtype.kind in NUMERIC_KINDS:
        return np.where(masked, np.nan, values.astype(np.float64))
    # Element by element, because astype(object) turns nanosecond dates into integers.
    objects = np.fromiter(values, dtype=object)
    objects[masked] = None
    return _from_objects(objects, where)


def is_categorical(column: Any) -> bool:
    name = str(column.dtype).lower() if not isinstance(column.dtype, np.dtype) else ""
    return name.startswith(("categor", "enum", "dictionary"))


def _is_real(kind: type) -> bool:
    real = issubclass(kind, numbers.Real | decimal.Decimal | np.bool_)
    # NumPy registers its durations as integers.
    return real and not issubclass(kind, np.timedelta64)


def _from_objects(objects: np.ndarray, where: str) -> np.ndarray | None:
    present = ~pd.isna(objects)
    values = objects[present]
    if not all(map(_is_real, set(map(type, values)))):
        if isinstance(first := next(v for v in values if not _is_real(type(v))), str):
            return None
        raise TypeError(f"{where} {_diagnosis(first)}")
    floats = np.full(len(objects), np.nan)
    floats[present] = values
    return floats


def _diagnosis(first: Any) -> str:
    """Say what a value that is neither a real number nor text is, and what to do about it."""
    example = f"(such as {quoted(first)})"
    if isinstance(first, DATE_TYPES):
        return f"holds dates or times {example}. Drop it, move it to the index, or convert it."
    if isinstance(first, numbers.Complex):
        return f"holds complex numbers {example}. Only real numbers can be analysed."
    return f"holds values of type {type(first).__name__} {example}, not numbers."
