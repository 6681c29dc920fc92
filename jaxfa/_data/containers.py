"""Whatever a user holds a table in, as an array or a frame."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data.conversion import is_polars
from jaxfa._messages import counted


def as_container(data: Any, what: str) -> Any:
    """Reduce the input to a NumPy array, or a pandas or polars frame or series."""
    if isinstance(data, np.ndarray):
        if data.dtype.names:
            return pd.DataFrame({name: data[name] for name in data.dtype.names})
        return data if np.ma.isMaskedArray(data) else np.asarray(data)
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if isinstance(data, str) and "~" in data[1:]:
        raise TypeError(
            f"Expected a table for {what}, not the formula {data!r:.80}. Pass the columns "
            "themselves: only jaxfa.regression.fit_repeated takes a formula with a response."
        )
    if isinstance(data, str | bytes | os.PathLike):
        raise TypeError(
            f"Expected a table for {what}, not the path or text {data!r:.80}. "
            "Pass the values themselves: select columns from your frame, or use pandas.read_csv."
        )
    if is_polars(data):
        if not hasattr(data, "shape"):
            raise TypeError(f"Expected a table for {what}, not a polars query: call .collect().")
        return data
    if hasattr(data, "todense"):
        raise TypeError(f"Expected a dense table for {what}, not a sparse matrix: use .toarray().")
    if isinstance(data, Mapping):
        try:
            one_row = bool(data) and all(map(np.isscalar, data.values()))
            return pd.DataFrame([dict(data)] if one_row else dict(data))
        except ValueError as error:
            raise ValueError(f"Cannot make a table of the columns of {what}: {error}.") from None
    if hasattr(data, "to_pandas"):
        return as_container(data.to_pandas(), what)
    return _as_array(data, what)


def _as_array(data: Any, what: str) -> np.ndarray:
    is_sequence = isinstance(data, list | tuple)
    masked = is_sequence and any(map(np.ma.isMaskedArray, data))
    try:
        array = np.ma.array(data) if masked else np.asarray(data)
    except ValueError:
        if not is_sequence:
            raise
        raise ValueError(f"The rows of {what} are ragged: {_raggedness(data)}.") from None
    if array.ndim == 0:
        raise TypeError(f"Expected a table or array for {what}, not {type(data).__name__}.")
    if is_sequence and array.dtype.kind in "USc":
        # NumPy has promoted every entry to match one, which would hide the column at fault.
        return np.array(data, dtype=object)
    # JAX's bfloat16 and its relatives are opaque to NumPy, but can be cast.
    return array.astype(np.float64) if array.dtype.kind == "V" else array


def is_staircase(rows: Any) -> bool:
    """Whether these are lists with the lengths of a triangle's rows."""
    if not isinstance(rows, list | tuple) or len(rows) < 2:
        return False
    lengths = [len(row) if hasattr(row, "__len__") else 0 for row in rows]
    return list(range(1, len(rows) + 1)) in (lengths, lengths[::-1])


def _raggedness(rows: Any) -> str:
    if is_staircase(rows):
        return "they form a triangle, which jaxfa.fit_covariance and n_obs= take as a matrix"
    lengths = [len(row) if hasattr(row, "__len__") else 1 for row in rows]
    for position, length in enumerate(lengths):
        if length != lengths[0]:
            return f"row 0 has {counted(lengths[0], 'value')} but row {position} has {length}"
    return "some entries are themselves sequences"
