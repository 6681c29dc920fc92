"""Read a label for some of the rows, and name the components after the labels."""

from contextlib import suppress
from itertools import count, islice
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data import Sample, is_polars
from jaxfa._messages import DataWarning, counted, listed, quoted, warn


def split_labels(data: Any, labels: Any, name: str) -> tuple[Any, Any]:
    """The data and the labels, if `labels` names a column."""
    if not np.isscalar(labels):
        return data, labels
    if isinstance(data, pd.DataFrame) and labels in data.columns:
        return data.drop(columns=labels), data[labels]
    if is_polars(data) and labels in getattr(data, "columns", ()):
        return data.drop(labels), data[labels]
    raise ValueError(f"{name}={quoted(labels)} is not a column of data. Pass a label for each row.")


def _aligned(labels: Any, index: pd.Index, by_label: bool, name: str) -> pd.Series:
    if isinstance(labels, pd.DataFrame) and labels.shape[1] == 1:
        labels = labels.iloc[:, 0]
    by_label &= isinstance(labels, pd.Series)
    if is_polars(labels) and len(labels.shape) == 1:
        labels = labels.to_list()
    elif not isinstance(labels, pd.Series | pd.Categorical | list | tuple):
        labels = labels if np.ma.isMaskedArray(labels) else np.asarray(labels)
        labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if np.ndim(labels) != 1:
        raise ValueError(f"{name} must be one label for each row, not of shape {np.shape(labels)}.")
    series = pd.Series(labels.tolist() if np.ma.isMaskedArray(labels) else labels)
    if len(series) != len(index):
        raise ValueError(
            f"{name} has {counted(len(series), 'row')}, but data has {len(index)}. Mark a row "
            "without a label by None or NaN."
        )
    if by_label and not series.index.equals(index):
        if not (index.is_unique and series.index.is_unique and index.isin(series.index).all()):
            raise ValueError(
                f"The index of {name} differs from that of data, and their rows cannot be matched "
                f"one to one by label. To match by position, pass {name}.to_numpy()."
            )
        series = series.reindex(index)
    return series


def read_labels(
    labels: Any, sample: Sample, by_label: bool, name: str, first: tuple[Any, ...] = ()
) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Each row's class or -1, and the classes: the `first`, and then the others in their order."""
    if labels is None:
        return np.full(len(sample.used), -1), ()
    series = _aligned(labels, sample.table.index, by_label, name)
    present = series[sample.used].dropna().drop_duplicates()
    # An empty cell of a spreadsheet may have been read as text.
    present = present[[not isinstance(x, str) or bool(x.strip()) for x in present]]
    with suppress(TypeError):  # Labels of mixed types stay as they come.
        present = present.sort_values()
    # A gap makes pandas hold whole numbers as floats.
    classes = [int(x) if isinstance(x, float) and x.is_integer() else x for x in present.tolist()]
    classes = [*first, *(x for x in classes if x not in first)]
    if name == "labels" and -1 in classes and classes != [-1, 1]:
        warn(
            "The label -1 is taken as a class. If it marks the rows without a label, as it does in "
            "scikit-learn, write None or NaN for it.",
            DataWarning,
        )
    values = pd.Index(series.astype(object), dtype=object)
    return pd.Index(classes, dtype=object).get_indexer(values), tuple(classes)


def too_many_classes(classes: tuple[Any, ...], n_components: int, name: str) -> str | None:
    if len(classes) <= n_components:
        return None
    return (
        f"{name} has {len(classes)} classes ({listed(classes)}), too many for "
        f"{counted(n_components, 'component')}. Mark a row without a label by None or NaN."
    )


def component_names(classes: tuple[Any, ...], n_components: int) -> pd.Index:
    """The components without a label are numbered on from the others."""
    numbered = all(isinstance(x, int) and not isinstance(x, bool) for x in classes)
    numbers = count(len(classes))
    spare = (x for x in (k if numbered else f"component {k}" for k in numbers) if x not in classes)
    names = [*classes, *islice(spare, n_components - len(classes))]
    return pd.Index(names, name="component", tupleize_cols=False)
