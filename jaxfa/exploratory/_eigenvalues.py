"""The number of factors that a correlation matrix suggests, wherever the matrix came from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfa._messages import number_between, whole_number
from jaxfa._numerics import one_blas_thread
from jaxfa._results import Saved
from jaxfa._search import progress_bar
from jaxfa.exploratory._one_factor import by_least_squares

KINDS = ("components", "factors", "smc")
# A variance or an eigenvalue of correlations that is below this is zero but for rounding.
_NONE_LEFT = 1e-12


@dataclass(frozen=True)
class ParallelAnalysis(Saved, kind="exploratory.parallel_analysis"):
    """The result of `parallel_analysis`.

    Attributes:
        n_factors: The number of leading eigenvalues that exceed their thresholds.
        table: The correlation matrix' `eigenvalue`s, with the `mean` and the `threshold` of those
            of unrelated columns.
        kind: Whose eigenvalues they are, as `parallel_analysis` was told.
    """

    n_factors: int
    table: pd.DataFrame
    # Results from before there were kinds must print as they did.
    kind: str = field(default="components", repr=False)


@dataclass(frozen=True)
class MinimumAveragePartial(Saved, kind="exploratory.minimum_average_partial"):
    """The result of `velicer_map`.

    Attributes:
        n_factors: The number of components at which `map` is least. It may be zero.
        table: `map`, the mean squared partial correlation, by the number of components taken out.
    """

    n_factors: int
    table: pd.DataFrame


class Correlations(NamedTuple):
    """The data's correlations, and an endless supply of those of unrelated columns.

    Only the first `rank` eigenvalues count. For components alone, any matrices that have the same
    eigenvalues will do, such as the smaller Gram matrix of wide data.
    """

    observed: np.ndarray
    unrelated: Iterator[np.ndarray]
    rank: int


def eigenvalues(matrix: np.ndarray, kind: str) -> np.ndarray:
    """In falling order. For common factors, communalities replace the ones on the diagonal."""
    if kind == "factors":
        matrix = matrix - np.diag(1 - by_least_squares(matrix) ** 2)
    elif kind == "smc":
        # Pairwise correlations of shuffled columns need not be positive definite.
        values, vectors = np.linalg.eigh(matrix)
        precisions = vectors**2 @ (1 / np.maximum(values, _NONE_LEFT))
        matrix = matrix - np.diag(1 / precisions)
    return np.linalg.eigvalsh(matrix)[::-1]


def parallel_analyses(
    correlations: Correlations,
    kinds: Sequence[str],
    n_draws: int,
    quantile: float,
    progress: bool | None,
) -> dict[str, ParallelAnalysis]:
    """One of each kind, from the same draws."""
    count, level = whole_number("n_draws", n_draws, 1), number_between("quantile", quantile, 0, 1)
    draws, found, rank = [], {}, correlations.rank
    with progress_bar(count, "shuffles", progress) as bar:
        for matrix in islice(correlations.unrelated, count):
            with one_blas_thread():
                draws.append([eigenvalues(matrix, kind)[:rank] for kind in kinds])
            bar.update()
    for kind, own in zip(kinds, np.swapaxes(draws, 0, 1), strict=True):
        observed = eigenvalues(correlations.observed, kind)[:rank]
        threshold = np.quantile(own, level, axis=0)
        table = {"eigenvalue": observed, "mean": own.mean(axis=0), "threshold": threshold}
        name = "component" if kind == "components" else "factor"
        index = pd.RangeIndex(1, len(observed) + 1, name=name)
        # A negative eigenvalue is no factor, however low its threshold.
        kept = int(np.cumprod(observed > np.maximum(threshold, 0)).sum())
        found[kind] = ParallelAnalysis(kept, pd.DataFrame(table, index), kind)
    return found


def minimum_average_partial(matrix: np.ndarray) -> MinimumAveragePartial:
    """Of positive definite correlations. With one component left, all partials would be 1 or -1."""
    (values, vectors), p = np.linalg.eigh(matrix), len(matrix)
    left, averages = np.zeros((p, p)), np.full(p, np.nan)
    # Summing from the smallest component up loses nothing to cancellation.
    for taken, value, vector in zip(range(p - 1, -1, -1), values, vectors.T, strict=True):
        left += value * np.outer(vector, vector)
        if (variances := np.diag(left)).min() > _NONE_LEFT:
            squares = (1 / variances) @ left**2 @ (1 / variances)
            averages[taken] = max(float(squares) - p, 0) / (p * (p - 1))
    table = pd.DataFrame({"map": averages[:-1]}).rename_axis("n_factors")
    return MinimumAveragePartial(int(np.nanargmin(averages[:-1])), table)
