"""Checks before a fit: whether the columns share factors, and about how many."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfa._data import (
    Sample,
    correlations_of,
    pairwise_correlations,
    read_rows_or_matrix,
    standardised,
)
from jaxfa._inference import ChiSquareTest, bartlett_share, chi_square_test
from jaxfa._messages import (
    DataWarning,
    listed,
    listing_options,
    one_of,
    warn,
    warn_of,
    whole_number,
)
from jaxfa._results import declare_saved
from jaxfa.exploratory._eigenvalues import (
    KINDS,
    Correlations,
    MinimumAveragePartial,
    ParallelAnalysis,
    minimum_average_partial,
    parallel_analyses,
)
from jaxfa.exploratory._unrestricted import joint_correlations

# Beyond this many columns, a matrix of pairwise correlations for every shuffle takes too long.
_MOST_PAIRWISE = 500
# Weighted rows are repeated, to be shuffled, if that makes no more cells than this.
_MOST_REPEATED = 2**20


class Adequacy(NamedTuple):
    """The Kaiser-Meyer-Olkin measure, overall and for each variable."""

    overall: float
    variables: pd.Series


@listing_options
def kmo(
    data: Any,
    *,
    n_obs: float | None = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    smooth: bool = False,
) -> Adequacy:
    """The Kaiser-Meyer-Olkin measure of how small the partial correlations are.

    Values below 0.5 speak against factor analysis (Kaiser and Rice, 1974). If gaps leave pairwise
    correlations that are not positive definite, those of maximum likelihood replace them.

    Args:
        data: Rows, whose correlations are taken pairwise; or with `n_obs`, a covariance matrix.
        n_obs: The number of observations behind a covariance matrix.
        sample_weight: The number of times that each row counts.
        weight_kind, cluster: As in `fit`.
        smooth: Whether to repair correlations that are not positive definite.

    Example:
        >>> round(jaxfa.kmo(jaxfa.datasets.exam_marks()).overall, 2)
        0.83
    """
    source = read_rows_or_matrix(data, n_obs, smooth, None, sample_weight, weight_kind, cluster)
    matrix, _ = correlations_of(source, smooth, joint_correlations)
    inverse = np.linalg.inv(matrix)
    plain = (matrix**2).sum() - 1
    partials = (inverse**2 / np.outer(np.diag(inverse), np.diag(inverse))).sum(axis=0) - 1
    return Adequacy(float(plain.sum() / (plain + partials).sum()), plain / (plain + partials))


@listing_options
def bartlett_sphericity(
    data: Any,
    *,
    n_obs: float | None = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    smooth: bool = False,
) -> ChiSquareTest:
    """Bartlett's test that all correlations are zero. It assumes normal data.

    The arguments are those of `kmo`. With missing values, the sample size is the harmonic mean of
    the pairs' counts. With sampling weights or clusters, the statistic is divided by the
    correlations' mean design effect (Rao and Scott, 1981).

    Example:
        >>> round(jaxfa.bartlett_sphericity(jaxfa.datasets.exam_marks()).statistic, 1)
        194.5
    """
    source = read_rows_or_matrix(data, n_obs, smooth, None, sample_weight, weight_kind, cluster)
    matrix, n = correlations_of(source, smooth, joint_correlations)
    warn_of(source.doubts_about_counts)
    p, log_det = len(matrix), np.linalg.slogdet(matrix)[1]
    size = 1 / _mean_variance(source) if source.survey.is_complex else n
    return chi_square_test(-size * bartlett_share(n, p, 0, 0) * log_det, p * (p - 1) // 2)


def _mean_variance(source: Sample) -> float:
    """That of a correlation near zero, under the design: the inverse of an effective size."""
    rows, survey, variances = source.dataset, source.survey, []
    scaled, seen = standardised(rows.values, rows.weights), ~np.isnan(rows.values)
    for column in range(1, scaled.shape[1]):
        shares = rows.weights[:, None] * seen[:, [column]] * seen[:, :column]
        shares /= shares.sum(0)
        terms = shares * scaled[:, [column]] * scaled[:, :column]
        sums = pd.DataFrame(terms - shares * terms.sum(0)).groupby(survey.units(len(seen))).sum()
        variances += [*(sums**2).sum()]
    return survey.correction * float(np.mean(variances))


def _correlations(values: np.ndarray, weights: np.ndarray, pairwise: bool) -> np.ndarray:
    """Pairwise, or with means for missing values; of wide data then the smaller Gram matrix."""
    if pairwise:
        return np.nan_to_num(pairwise_correlations(values, weights)[0])
    scaled = standardised(values, weights) * np.sqrt(weights)[:, None]
    scaled /= np.linalg.norm(scaled, axis=0)
    return scaled.T @ scaled if len(scaled) >= scaled.shape[1] else scaled @ scaled.T


def _takes_pairs(source: Sample) -> bool:
    """Whether to correlate pairwise. Zeros or means in the gaps can make a factor of their own."""
    rows, columns = source.dataset, source.columns
    if rows.complete:
        return False
    risk = "so columns that are missing together can make a false factor."
    if len(columns) > _MOST_PAIRWISE:
        warn(f"Beyond {_MOST_PAIRWISE} columns the means fill the gaps, {risk}", DataWarning)
        return False
    if len(apart := np.argwhere(np.isnan(pairwise_correlations(rows.values, rows.weights)[0]))):
        pair = listed(columns[apart[0]])
        warn(f"{pair} never vary together, and count as uncorrelated, {risk}", DataWarning)
    return True


def can_be_shuffled(source: Sample) -> bool:
    """Whether the rows are independent, and can be laid out one by one."""
    rows, cells = source.dataset, source.n_obs * len(source.columns)
    if source.survey.is_complex or source.matrix_n_obs is not None or (rows.weights % 1).any():
        return False
    return cells <= max(_MOST_REPEATED, rows.values.size)


def shuffles(
    values: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows in which each column keeps its values and its gaps, and their weights of one."""
    columns = np.repeat(values, weights.astype(int), axis=0).T.copy()
    seen, ones = ~np.isnan(columns), np.ones(columns.shape[1])
    while True:
        for column, marks in zip(columns, seen, strict=True):
            column[marks] = rng.permutation(column[marks])
        yield columns.T, ones


def _simulated(n: float, p: int, counts: Any, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """The correlations of unrelated normal columns, whose pairs have `counts` of the n rows."""
    # A correlation's variance is inverse to its number of rows.
    inflation = np.where(
        np.eye(p, dtype=bool), 1, np.sqrt(n / np.maximum(counts, 1)) * (counts > 0)
    )
    while True:
        if n > p:  # Bartlett's decomposition of a Wishart matrix, whose cost is free of n.
            root = np.tril(rng.normal(size=(p, p)), -1)
            root += np.diag(np.sqrt(rng.chisquare(n - 1 - np.arange(p))))
        else:
            root = rng.normal(size=(p, max(round(n) - 1, 1)))
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        yield root @ root.T * inflation


def _flipped(source: Sample, pairwise: bool, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Each column takes a random sign in each cluster or row, which keeps weights and clusters."""
    rows, units = source.dataset, source.survey.units(len(source.dataset.values))
    centred = np.where(np.isnan(rows.values), np.nan, standardised(rows.values, rows.weights))
    while True:
        signs = rng.choice([-1, 1], (units.max() + 1, centred.shape[1]))
        yield _correlations(centred * signs[units], rows.weights, pairwise)


def _unrelated(source: Sample, pairwise: bool, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Shuffles where the rows can be laid out one by one, and otherwise simulations."""
    rows, n, p = source.dataset, source.n_obs, len(source.columns)
    if source.survey.is_complex:
        return _flipped(source, pairwise, rng)
    if can_be_shuffled(source):
        return (_correlations(*own, pairwise) for own in shuffles(rows.values, rows.weights, rng))
    counts = pairwise_correlations(rows.values, rows.weights)[1] if pairwise else n
    return _simulated(n, p, counts, rng)


def regular_correlations(source: Sample, smooth: bool) -> np.ndarray:
    """Positive definite ones, or a `ValueError` that says why there are none."""
    return correlations_of(source, smooth, joint_correlations)[0].to_numpy()


def screened_correlations(source: Sample, seed: int, regular: np.ndarray | None) -> Correlations:
    """For parallel analysis. Any `regular` correlations are taken for the data's."""
    rng, rows = np.random.default_rng(whole_number("seed", seed, 0)), source.dataset
    pairwise = _takes_pairs(source)
    observed = _correlations(rows.values, rows.weights, pairwise) if regular is None else regular
    rank = min(len(rows.values), len(source.columns), int(source.n_obs))
    return Correlations(observed, _unrelated(source, pairwise, rng), rank)


@listing_options
def parallel_analysis_continuous(
    data: Any,
    *,
    kind: str = "components",
    n_obs: float | None = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    smooth: bool = False,
    n_draws: int = 200,
    quantile: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
) -> ParallelAnalysis:
    """`jaxfa.parallel_analysis` for continuous columns."""
    one_of("kind", kind, KINDS)
    source = read_rows_or_matrix(data, n_obs, smooth, None, sample_weight, weight_kind, cluster)
    warn_of(source.doubts_about_counts)
    if kind != "components" and source.n_rows <= len(source.columns):
        raise ValueError(
            f"The communalities of {len(source.columns)} columns need more rows than that. Use "
            "kind='components'."
        )
    regular = regular_correlations(source, smooth) if kind == "smc" else None
    correlations = screened_correlations(source, seed, regular)
    return parallel_analyses(correlations, [kind], n_draws, quantile, progress)[kind]


@listing_options
def velicer_map(
    data: Any,
    *,
    n_obs: float | None = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    smooth: bool = False,
) -> MinimumAveragePartial:
    """`jaxfa.velicer_map` for continuous columns."""
    source = read_rows_or_matrix(data, n_obs, smooth, None, sample_weight, weight_kind, cluster)
    return minimum_average_partial(regular_correlations(source, smooth))


declare_saved("exploratory.adequacy", Adequacy)
