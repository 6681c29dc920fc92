"""Read ordinal columns: their categories in order, and the codes of any rows' answers."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxfa._data import as_container, as_ordered, is_polars, meant_as_numbers
from jaxfa._messages import listed, quoted

# A column with more values than this is no rating scale. Its table with another would be empty.
MOST_CATEGORIES = 20


@dataclass(frozen=True, eq=False)
class Categories:
    """Those that were answered, in order.

    Attributes:
        numbers: What stands for each in the table of data.
        codes: From zero. Two share one if a group lacks either.
        unused: The labels of any that were declared, and never answered.
    """

    labels: pd.Index
    numbers: np.ndarray
    codes: np.ndarray
    unused: list[Any]

    @property
    def size(self) -> int:
        return int(self.codes[-1]) + 1

    @property
    def names(self) -> list[Any]:
        """One for each code."""
        groups = (self.labels[self.codes == code].tolist() for code in range(self.size))
        return [own[0] if len(own) == 1 else " or ".join(map(str, own)) for own in groups]

    def coded(self, numbers: np.ndarray) -> np.ndarray:
        """NaN for a gap, and for an answer that only rows without weight gave."""
        places = np.minimum(np.searchsorted(self.numbers, numbers), len(self.numbers) - 1)
        return np.where(self.numbers[places] == numbers, self.codes[places], np.nan)

    def joined(self, counts: np.ndarray) -> "Categories":
        """With each category that a group lacks joined to a neighbour. `counts` is by group."""
        codes, code, filled = [], 0, np.zeros(len(counts), bool)
        for column in counts.T > 0:
            codes.append(code)
            if (filled := filled | column).all():
                code, filled = code + 1, ~filled
        return replace(self, codes=np.minimum(codes, max(code - 1, 0)))


def chosen_columns(ordered: Any, columns: Sequence[Hashable]) -> np.ndarray:
    """Marks those that `ordered` names. Names are matched as text, or else are positions."""
    if isinstance(ordered, bool | np.bool_):
        return np.full(len(columns), bool(ordered))
    if not isinstance(ordered, Iterable):
        raise TypeError(f"ordered must be True or a list of columns, not {quoted(ordered)}.")
    names: list[Any] = [ordered] if isinstance(ordered, str) else list(ordered)
    texts = [*map(str, columns)]
    if unknown := [name for name in names if str(name) not in texts]:
        are_whole = all(isinstance(x, int | np.integer) and not isinstance(x, bool) for x in names)
        if unknown == names and are_whole and min(names) >= 0 and max(names) < len(texts):
            return np.isin(np.arange(len(texts)), names)
        raise ValueError(
            f"ordered names {listed(unknown)}, which the data do not have. "
            f"Their columns are {listed(columns)}."
        )
    return np.isin(texts, [*map(str, names)])


def _columns(frame: Any) -> Iterator[tuple[int, Hashable, Any]]:
    pairs = (
        zip(frame.columns, frame.iter_columns(), strict=True) if is_polars(frame) else frame.items()
    )
    return ((place, name, column) for place, (name, column) in enumerate(pairs))


def _with_columns(frame: Any, columns: dict[int, np.ndarray]) -> Any:
    frame = frame.clone() if is_polars(frame) else frame.copy(deep=False)
    for place, values in columns.items():
        if is_polars(frame):
            old = frame.to_series(place)
            frame.replace_column(place, type(old)(old.name, values))
        else:
            frame.isetitem(place, values)
    return frame


def _cells(column: Any) -> pd.Series:
    return pd.Series(column.to_list(), dtype=object)


def _unordered_labels(column: Any) -> list[Any] | None:
    """Those of text, or of categories that have no order."""
    is_categorical = str(column.dtype).lower().startswith(("categor", "dictionary"))
    is_numeric = column.dtype.is_numeric() if is_polars(column) else column.dtype.kind != "O"
    if is_numeric and not is_categorical:
        return None
    cells = _cells(column)
    labels = cells.dropna().unique().tolist()
    is_text = any(isinstance(x, str) for x in labels) and not meant_as_numbers(cells)
    return labels if is_text or is_categorical else None


def _refuse_unordered(unordered: dict[Hashable, list[Any]], polars: bool) -> NoReturn:
    """The advice covers the first column, and those that seem to be on its scale."""
    first, labels = next(iter(unordered.items()))
    if len(labels) > MOST_CATEGORIES:
        raise TypeError(
            f"Column {quoted(first)} of data has {len(labels)} different labels, such as "
            f"{quoted(labels[0])}, so it is no ordinal item. Drop it, or move it to the index."
        )
    names = [name for name, own in unordered.items() if {*own} <= {*labels} or {*labels} <= {*own}]
    labels = [*dict.fromkeys(x for name in names for x in unordered[name])]
    if not any(isinstance(key, str) for key in map(_key, labels)):
        labels.sort(key=_key)
    how = (
        f"data[items] = data[items].astype(pandas.CategoricalDtype({quoted(labels)}, ordered=True))"
    )
    if polars:
        how = f"data = data.with_columns(polars.col(items).cast(str).cast(polars.Enum({labels})))"
    raise TypeError(
        f"Column {quoted(first)} of data has labels with no order. State one, with the labels "
        f"rearranged from lowest to highest:\n    items = {quoted(names)}\n    {how}\n"
        "If they have no order, drop the column."
    )


def as_frame_or_array(data: Any) -> Any:
    """An array of text becomes a frame, so that its columns can be named and looked at."""
    data = as_container(data, "data")
    may_hold_text = isinstance(data, np.ndarray) and data.ndim == 2 and data.dtype.kind in "OU"
    if may_hold_text and any(isinstance(x, str) for x in data.flat):
        return pd.DataFrame(data, columns=[f"x{j + 1}" for j in range(data.shape[1])])
    return data


def numbered(frame: Any, names: Iterable[Hashable]) -> tuple[Any, dict[str, pd.Index]]:
    """The data with 1, 2, 3 for these columns' ordered categories; and their labels, by name."""
    if not hasattr(frame, "columns"):
        return frame, {}
    wanted, columns, labels, unordered = set(map(str, names)), {}, {}, {}
    for place, name, column in _columns(frame):
        if str(name) not in wanted:
            continue
        if (ordered := as_ordered(column)) is not None:
            columns[place] = np.where(ordered.codes < 0, np.nan, ordered.codes + 1.0)
            labels[str(name)] = ordered.categories
        elif own := _unordered_labels(column):
            unordered[name] = own
    if unordered:
        _refuse_unordered(unordered, is_polars(frame))
    return _with_columns(frame, columns) if columns else frame, labels


def categories_of(name: Hashable, numbers: np.ndarray, declared: pd.Index | None) -> Categories:
    """From the values in the rows that are used."""
    if len(found := np.unique(numbers[~np.isnan(numbers)])) > MOST_CATEGORIES:
        raise ValueError(
            f"Column {quoted(name)} has {len(found)} different values, too many to be ordinal: the "
            f"limit is {MOST_CATEGORIES}. To keep it continuous, name only the items in "
            "ordered=[...]."
        )
    if declared is None:
        labels, unused = pd.Index(found if (found % 1).any() else found.astype(int)), []
    else:
        places = found.astype(int) - 1
        labels, unused = declared[places], declared.delete(places).tolist()
    return Categories(labels, found, np.arange(len(found)), unused)


def _key(label: Any) -> float | str:
    """True, 1, 1.0 and "1" are one answer."""
    try:
        return number if np.isfinite(number := float(label)) else str(label)
    except (TypeError, ValueError):
        return str(label)


def _recoded(name: Hashable, cells: Any, own: Categories) -> np.ndarray:
    places, answers = pd.factorize(cells)
    known = dict(zip(map(_key, own.labels), own.codes.tolist(), strict=True))
    if unseen := [x for x in answers if _key(x) not in known]:
        whole = [int(x) if isinstance(x, float) and x.is_integer() else x for x in unseen]
        raise ValueError(
            f"Column {quoted(name)} of data has categories that were not fitted: {listed(whole)}. "
            f"The fitted ones are {listed(own.labels, MOST_CATEGORIES)}. Recode those answers, or "
            "mark them as missing."
        )
    return np.array([*(known[_key(x)] for x in answers), np.nan])[places]


def with_codes(
    data: Any, columns: pd.Index, named: bool, categories: Sequence[Categories | None]
) -> Any:
    """New rows, with codes in their ordinal columns. Any fault of shape is left to their reader."""
    data = as_container(data, "data")
    if isinstance(data, pd.Series):
        data = data.to_frame().T if named and data.index.isin(columns).any() else data.to_numpy()
    elif is_polars(data) and not hasattr(data, "columns"):
        data = data.to_numpy()
    if isinstance(data, np.ndarray):
        if data.ndim > 2 or data.shape[-1] != len(columns):
            return data
        data = pd.DataFrame(
            np.ma.filled(np.ma.atleast_2d(data).astype(object), np.nan), None, columns
        )
    by_name = dict(zip(map(str, columns), categories, strict=True))
    coded = {}
    for place, name, column in _columns(data):
        own = by_name.get(str(name)) if named else [*categories, None][min(place, len(categories))]
        if own is not None:
            coded[place] = _recoded(name, _cells(column), own)
    return _with_columns(data, coded)
