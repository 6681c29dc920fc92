"""A covariance or correlation matrix in place of the rows."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data.containers import is_staircase
from jaxfa._data.sample import Sample
from jaxfa._data.table import Table, read_table
from jaxfa._messages import DataWarning, Doubt, listed, warn, warn_of

# On the correlation scale, an asymmetry or an eigenvalue this small may be float32 rounding.
MATRIX_ROUNDING = 1e-6
# A correlation matrix with an eigenvalue below this has no inverse worth the name.
_SINGULAR = 1e-10
# Smoothing raises eigenvalues to this: clear of rounding, and too small to show in a correlation.
_SMOOTHED = 1e-5
# A typed matrix has a slip or two. No table of observations has this share of its pairs equal.
_MOSTLY_SYMMETRIC = 0.8

_MATRIX_ADVICE = (
    "Use jaxfa.fit_covariance(matrix, n_obs=...), or give n_obs= to select, count_factors, "
    "parallel_analysis, velicer_map, kmo or bartlett_sphericity. A confirmatory model takes "
    "jaxfa.cfa_covariance."
)
_SMOOTHING_ADVICE = "smooth=True repairs such a matrix"


def _squared(rows: Any) -> np.ndarray:
    """Rows of rising or falling length, as a square with NaN for the rest."""
    size, rising = len(rows), len(rows[0]) == 1
    gaps = [[math.nan] * (size - len(row)) for row in rows]
    filled = [[*r, *gap] if rising else [*gap, *r] for r, gap in zip(rows, gaps, strict=True)]
    values = read_table(filled, "the covariance matrix").values
    if np.nanmax(np.abs(values)) < 1:
        warn(
            "The triangle is read with variances at the ends of its rows, and all are below 1. If "
            "it holds correlations without their diagonal, add the ones.",
            DataWarning,
        )
    return values


def _mirrored(values: np.ndarray) -> np.ndarray | None:
    """The whole matrix, if one side of the diagonal is blank or zero and the other is not."""
    lower = np.tri(len(values), k=-1, dtype=bool)
    for side in (values, values.T):
        given, other = side[lower], side.T[lower]
        if np.isnan(given).all() or np.nan_to_num(other).any():
            continue
        if np.nan_to_num(given).any() or np.isnan(other).all():
            whole = np.where(lower, side, side.T)
            # Papers leave out the diagonal of correlations.
            if np.isnan(whole.diagonal()).all() and (np.abs(given) <= 1).all():
                np.fill_diagonal(whole, 1)
            return whole
    return None


def read_covariance(
    matrix: Any, n_obs: Any, smooth: bool = False, indefinite: bool = False
) -> Sample:
    """Read a covariance or correlation matrix, or one triangle of it, as exactly symmetric.

    `indefinite` says that a negative eigenvalue is the caller's to deal with.
    """
    if isinstance(n_obs, bool) or not isinstance(n_obs, numbers.Real):
        raise TypeError(f"n_obs must be the number of observations, not {n_obs!r}.")
    if not 1 < float(n_obs) < math.inf:
        raise ValueError(f"n_obs must be a finite number above 1, not {n_obs}.")

    table = read_table(
        _squared(matrix) if is_staircase(matrix) else matrix, "the covariance matrix"
    )
    values, names = table.values, table.columns
    if len(values) != len(names):
        raise ValueError(
            f"The covariance matrix must be square, but its shape is {values.shape}. "
            "For rows of observations, use jaxfa.fit or jaxfa.cfa, or leave out n_obs."
        )
    if len(names) < 2:
        raise ValueError("Factor analysis needs at least 2 columns, but the matrix has 1.")
    if table.named and set(table.index) == set(names):
        values = values[table.index.get_indexer(names)]
    if (whole := _mirrored(values)) is not None:
        values = whole

    incomplete = np.isnan(values).any(axis=0)
    if incomplete.any():
        raise ValueError(
            f"The covariance matrix has missing values, in columns {listed(names[incomplete])}."
        )
    variances = values.diagonal()
    if (variances <= 0).any():
        raise ValueError(
            "The diagonal of the covariance matrix must be positive, but is not for "
            f"{listed(names[variances <= 0])}."
        )
    correlations = values / np.sqrt(variances) / np.sqrt(variances)[:, None]
    asymmetry = np.abs(correlations - correlations.T)
    if asymmetry.max() > MATRIX_ROUNDING:
        row, column = divmod(int(asymmetry.argmax()), len(names))
        raise ValueError(
            f"The covariance matrix is not symmetric: the entry for {listed(names[[row, column]])} "
            f"is {values[row, column]:.8g} on one side and {values[column, row]:.8g} on the other."
        )
    values, correlations = (values + values.T) / 2, (correlations + correlations.T) / 2
    smallest = np.linalg.eigvalsh(correlations)[0]
    if smooth and smallest < MATRIX_ROUNDING:
        values = _smoothed(correlations) * np.outer(np.sqrt(variances), np.sqrt(variances))
    elif not (indefinite and smallest < -MATRIX_ROUNDING):
        _check_eigenvalue(smallest)
    size = float(n_obs)
    count = int(size) if size.is_integer() else size
    return Sample(Table(values, names, names, table.named), matrix_n_obs=count)


def _smoothed(correlations: np.ndarray) -> np.ndarray:
    """Raise the eigenvalues that are not positive, and restore the unit diagonal."""
    sizes, vectors = np.linalg.eigh(correlations)
    root = vectors * np.sqrt(np.maximum(sizes, _SMOOTHED))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    smoothed = root @ root.T
    warn(
        f"The matrix was smoothed: its least eigenvalue was {sizes[0]:.3g}, and its correlations "
        f"moved by up to {np.abs(smoothed - correlations).max():.2g}. It is nearly singular, so "
        "do not rely on tests, fit indices or the KMO measure, which depend on the repair.",
        DataWarning,
    )
    return smoothed


def _check_eigenvalue(smallest: float) -> None:
    if smallest < -MATRIX_ROUNDING:
        raise ValueError(
            f"The covariance matrix has a negative eigenvalue ({smallest:.3g} on the correlation "
            "scale), so no data could have produced it. Rounding and pairwise deletion can cause "
            f"this, and so can a mistyped entry. {_SMOOTHING_ADVICE}; jaxfa.fit_covariance fits "
            "it as it is with estimator='minres'; and jaxfa.fit accepts raw data with missing "
            "values."
        )
    if smallest < MATRIX_ROUNDING:
        warn(
            "The covariance matrix is singular: some variables are linearly dependent, or there "
            "were no more observations than variables.",
            DataWarning,
        )


def warn_of_matrix(table: Table, label: str) -> bool:
    """Warn if the rows look like those of a covariance matrix, and say whether they do."""
    if not _looks_like_covariance(table.values):
        return False
    doubt = Doubt(
        DataWarning,
        f"The values of {label} look like a correlation or covariance matrix",
        f"its rows are being read as observations. {_MATRIX_ADVICE}",
    )
    # Without one of its triangles, a column has a single value: there is nothing to go on with.
    if np.isnan(table.values).sum(axis=0).max() >= len(table.values) - 1:
        raise ValueError(str(doubt))
    warn_of([doubt])
    return True


def _looks_like_covariance(values: np.ndarray) -> bool:
    if not 1 < values.shape[0] == values.shape[1]:
        return False
    if (whole := _mirrored(values)) is not None:
        values = whole
    if not (values.diagonal() > 0).all():
        return False
    scales = np.sqrt(values.diagonal())
    equal = np.abs(values - values.T) <= MATRIX_ROUNDING * np.outer(scales, scales)
    share = (equal.sum() - len(values)) / (values.size - len(values))
    # Sparse counts agree on most pairs too, but at zero.
    sparse = np.count_nonzero(values) < values.size / 2
    return bool((scales == 1).all() or share == 1 or (share >= _MOSTLY_SYMMETRIC and not sparse))


def standardised(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Columns with weighted mean zero and variance one, and zero for missing."""
    observed = ~np.isnan(values)
    filled, counts = np.where(observed, values, 0), weights @ observed
    centred = (filled - weights @ filled / counts) * observed
    return centred / np.sqrt(weights @ centred**2 / counts)


def pairwise_correlations(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's correlation on the rows that have both, or NaN; and the weight of those rows."""
    filled, observed = standardised(values, weights), 1.0 - np.isnan(values)
    weighted = observed * weights[:, None]
    counts = observed.T @ weighted
    with np.errstate(divide="ignore", invalid="ignore"):
        means = filled.T @ weighted / counts
        variances = filled.T**2 @ weighted / counts - means**2
        spread = np.sqrt(np.where(variances > _SINGULAR, variances, np.nan))
        products = (filled.T * weights) @ filled / counts
    return (products - means * means.T) / (spread * spread.T), counts


def correlations_of(
    sample: Sample, smooth: bool, jointly: Callable[[np.ndarray, np.ndarray], np.ndarray | None]
) -> tuple[pd.DataFrame, float]:
    """Pairwise correlations, and the harmonic mean of the numbers of rows behind them.

    If gaps make the pairs contradict each other, `jointly(values, weights)` may give others.
    """
    columns, n_obs = sample.columns, sample.n_obs
    if sample.matrix_n_obs is not None:
        spread = np.sqrt(np.diag(sample.table.values))
        matrix = sample.table.values / np.outer(spread, spread)
    elif sample.n_rows <= len(columns):
        raise ValueError(
            f"The correlations of {len(columns)} columns need more rows than that. If these are "
            "the correlations, give n_obs=."
        )
    else:
        matrix, counts = pairwise_correlations(sample.dataset.values, sample.dataset.weights)
        if len(apart := np.argwhere(counts < 2)):
            raise ValueError(f"{listed(columns[apart[0]])} are not observed together in two rows.")
        n_obs = 1 / np.mean(1 / counts[np.triu_indices(len(columns), 1)])
    if len(flat := np.argwhere(np.isnan(matrix))):
        raise ValueError(
            f"{listed(columns[flat[0]])} have no correlation, since one is constant on the rows "
            "that have both. Drop one."
        )
    if np.linalg.eigvalsh(matrix)[0] < _SINGULAR:
        matrix = _regular(matrix, sample, smooth, jointly)
    return pd.DataFrame(matrix, columns, columns), n_obs


def _regular(
    matrix: np.ndarray,
    sample: Sample,
    smooth: bool,
    jointly: Callable[[np.ndarray, np.ndarray], np.ndarray | None],
) -> np.ndarray:
    """What stands in for correlations that are not positive definite."""
    gappy = sample.matrix_n_obs is None and not sample.dataset.complete
    if gappy and (joint := jointly(sample.dataset.values, sample.dataset.weights)) is not None:
        warn(
            "The pairwise correlations are not positive definite, as each rests on other rows. "
            "Their maximum likelihood estimates are used instead.",
            DataWarning,
        )
        return joint
    if smooth:
        return _smoothed(matrix)
    cause = "some columns are dependent. Drop one from each set."
    if gappy:
        cause = (
            "some columns are dependent, or too many values are missing. Drop one from each "
            f"dependent set, or the columns with the most gaps. Failing that, {_SMOOTHING_ADVICE}."
        )
    raise ValueError(f"The correlation matrix is not positive definite: {cause}")
