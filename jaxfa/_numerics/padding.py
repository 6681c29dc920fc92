"""The few sizes that arrays are padded to, so that similar tables share a compiled program.

A size depends on its argument alone, never on what the process has run before, so a result does
not either.
"""

import numpy as np

# Each is about a third above the last. Tables of 9 to 24 columns take four of them, and a
# questionnaire of 25 items can lose four before it changes.
_COLUMNS = (8, 12, 16, 20, 28, 36, 48, 64, 80, 100, 128, 160, 200)
# Tables up to this many rows share one shape.
_LEAST_ROWS = 128


def rounded_up(size: int, least: int) -> int:
    """The next of least x (1, 1.5, 2, 3, 4, 6, ...)."""
    while least < size:
        if size <= least * 3 // 2:
            return least * 3 // 2
        least *= 2
    return least


def padded_rows(n_rows: int) -> int:
    return rounded_up(n_rows, _LEAST_ROWS)


def padded_columns(n_columns: int) -> int:
    """Beyond the listed sizes, there are eight between a power of two and the next."""
    if n_columns <= _COLUMNS[-1]:
        return next(size for size in _COLUMNS if size >= n_columns)
    step = 1 << (n_columns.bit_length() - 4)
    return -(-n_columns // step) * step


def padded(array: np.ndarray, *shape: int, fill: float = 0) -> np.ndarray:
    """To this shape on its last axes."""
    whole = np.full((*array.shape[: array.ndim - len(shape)], *shape), fill, array.dtype)
    whole[tuple(map(slice, array.shape))] = array
    return whole
