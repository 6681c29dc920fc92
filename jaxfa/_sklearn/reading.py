"""Read a table as scikit-learn expects, and by jaxfa's rules."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from jaxfa._data import DATE_TYPES, read_table, read_unchecked


def _by_our_rules(X: Any) -> Any:
    """scikit-learn would turn text and dates into numbers, and refuse `pd.NA` and `pd.NaT`."""
    array = np.array(X, dtype=object) if isinstance(X, list | tuple) else X
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "OSUTmM":
        return X
    if array.dtype.kind != "O" or any(isinstance(x, (str, bytes, *DATE_TYPES)) for x in array.flat):
        read_table(X)  # It raises, and names the column.
    gaps = pd.isna(array)
    return np.where(gaps, np.nan, array) if array.dtype.kind == "O" and gaps.any() else X


def by_position(labelled: Any) -> Any:
    """scikit-learn takes no notice of an index."""
    return labelled.to_numpy() if isinstance(labelled, pd.Series | pd.DataFrame) else labelled


def row_keywords(sample_weight: Any, weight_kind: str, cluster: Any) -> dict[str, Any]:
    if np.isscalar(cluster):
        raise TypeError("cluster must be a label for each row: every column of X is a feature.")
    weights, labels = by_position(sample_weight), by_position(cluster)
    return {"sample_weight": weights, "weight_kind": weight_kind, "cluster": labels}


def weighted_mean(values: np.ndarray, sample_weight: Any) -> float:
    rows = read_unchecked(np.zeros((len(values), 1)), None, by_position(sample_weight))
    return float(np.average(values, weights=rows.weights))


class TableEstimator(BaseEstimator):
    """The base of the estimators. They accept NaN."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _read(self, X: Any, reset: bool, **limits: int) -> Any:
        """Check `X` as scikit-learn expects, but leave the values to jaxfa, which names columns."""
        if hasattr(X, "columns") or np.ma.isMaskedArray(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(
            self, _by_our_rules(X), reset=reset, dtype=np.float64, ensure_all_finite=False, **limits
        )

    def _read_like(self, X: Any, columns: pd.Index) -> Any:
        """New rows for a fit to these columns. scikit-learn checks only labels that are text."""
        data = self._read(X, reset=False)
        if not hasattr(data, "columns") or set(columns) <= set(data.columns):
            return data
        is_pandas = isinstance(data, pd.DataFrame)
        return data.set_axis(columns, axis=1) if is_pandas else read_table(data).values
