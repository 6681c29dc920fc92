"""One factor of a correlation matrix, in NumPy: too small a job to compile a program for."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

# The least uniqueness, as in R's `factanal` and psych. At zero the likelihood has no value.
LEAST_UNIQUENESS = 0.005
LARGEST_LOADING = float(np.sqrt(1 - LEAST_UNIQUENESS))
# The search ends at about the rounding of the discrepancy.
_STOP: Any = {"ftol": 1e-14, "gtol": 1e-9}

Discrepancy = Callable[[np.ndarray], tuple[float, np.ndarray]]


def _least(
    discrepancy: Discrepancy, starts: Iterable[np.ndarray], low: float, high: float
) -> np.ndarray:
    from scipy.optimize import Bounds, minimize  # Slow to import, and seldom needed.

    ends = [
        minimize(
            discrepancy, start, method="L-BFGS-B", jac=True, bounds=Bounds(low, high), options=_STOP
        )
        for start in starts
    ]
    return min(ends, key=lambda end: end.fun).x


def by_least_squares(matrix: np.ndarray) -> np.ndarray:
    """The loadings, at most 1 in size, that leave the least squared residuals off the diagonal."""
    between = matrix - np.diag(np.diag(matrix))

    def discrepancy(loadings: np.ndarray) -> tuple[float, np.ndarray]:
        pull, squares = between @ loadings, loadings**2
        others = squares.sum() - squares
        return squares @ others / 4 - loadings @ pull / 2, loadings * others - pull

    values, vectors = np.linalg.eigh(between)
    return _least(discrepancy, [vectors[:, -1] * np.sqrt(max(values[-1], 0))], -1, 1)


def by_likelihood(matrix: np.ndarray) -> np.ndarray:
    """The loadings at the normal maximum, from starts that take each variable for the factor."""

    def leading(uniquenesses: np.ndarray) -> tuple[float, np.ndarray]:
        root = np.sqrt(uniquenesses)
        values, vectors = np.linalg.eigh(matrix / np.outer(root, root))
        return values[-1], root * vectors[:, -1] * np.sqrt(max(values[-1] - 1, 0))

    def discrepancy(logs: np.ndarray) -> tuple[float, np.ndarray]:
        uniquenesses = np.exp(logs)
        size, loadings = leading(uniquenesses)
        value = (logs + 1 / uniquenesses).sum() + np.log(size) - size
        return value, (loadings**2 + uniquenesses - 1) / uniquenesses

    starts = np.log(1 - 0.8 * np.vstack([by_least_squares(matrix), matrix]) ** 2)
    return leading(np.exp(_least(discrepancy, starts, np.log(LEAST_UNIQUENESS), 0)))[1]
