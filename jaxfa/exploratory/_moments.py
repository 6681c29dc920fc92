"""What least squares sees of a data set: its means, its spreads and its pairwise correlations."""

from dataclasses import dataclass

import numpy as np

from jaxfa._data import MATRIX_ROUNDING, Dataset, Sample, pairwise_correlations
from jaxfa._messages import DataWarning, Doubt, counted, listed

# Every step takes the eigenvalues of a p x p matrix, which at this size is seconds.
_MOST_COLUMNS = 2000
# As a share of the largest, a smaller eigenvalue is taken as zero. It is psych's limit.
_RANK = float(np.finfo(float).eps) ** 0.5
# A correlation is far less sure than the rest with fewer rows than this, and this share of theirs.
_FEW_ROWS, _FEW_SHARE = 20, 0.2


@dataclass(frozen=True)
class Moments:
    """In standard units. Each column is regressed on the design over its own observed rows.

    Attributes:
        coefficients: (m, p), the mean and then the slopes.
        spread: (p,), the residuals' standard deviations, with divisor n.
        correlations: (p, p), each on the rows that have both columns; NaN if they give none.
    """

    coefficients: np.ndarray
    spread: np.ndarray
    correlations: np.ndarray

    @property
    def start(self) -> np.ndarray:
        """The uniquenesses that the squared multiple correlations leave, kept within 0 and 1."""
        diagonal = np.linalg.pinv(self.correlations, hermitian=True, rtol=_RANK).diagonal()
        return np.clip(1 / np.where(diagonal == 0, 1, diagonal), 0, 1)


def regressed(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and the residuals with NaN for missing, in standard units."""
    values, design = (
        data.units.standard_values(data.values),
        data.units.standard_design(data.design),
    )
    cross = (design.T * data.weights) @ np.nan_to_num(values)
    coefficients = (inverse_grams(data) @ cross.T[:, :, None])[:, :, 0].T
    return coefficients, values - design @ coefficients


def inverse_grams(data: Dataset) -> np.ndarray:
    """(p, m, m): that of the design over each column's observed rows. One serves complete data."""
    design = data.units.standard_design(data.design)
    seen = [True] if data.complete else ~np.isnan(data.values.T)
    grams = [(design.T * (data.weights * own)) @ design for own in seen]
    return np.linalg.pinv(np.array(grams), hermitian=True)


def moments_of(data: Dataset) -> Moments:
    if data.matrix is not None:
        spread = np.sqrt(data.matrix.diagonal())
        correlations = data.matrix / spread / spread[:, None]
        return Moments(np.zeros((1, len(spread))), spread / data.units.scale, correlations)
    coefficients, residuals = regressed(data)
    with np.errstate(divide="ignore", invalid="ignore"):  # A resample can leave a column constant.
        counts = data.weights @ ~np.isnan(residuals)
        spread = np.sqrt(data.weights @ np.nan_to_num(residuals) ** 2 / counts)
        if data.complete:
            scaled = residuals / spread * np.sqrt(data.weights / data.n_obs)[:, None]
            correlations = scaled.T @ scaled
        else:
            correlations = pairwise_correlations(residuals, data.weights)[0]
    np.fill_diagonal(correlations, np.where(spread > _RANK, 1, np.nan))
    return Moments(coefficients, spread, (correlations + correlations.T) / 2)


def check_correlations(sample: Sample, where: str) -> None:
    """Refuse data that have no matrix for least squares to fit. `where` names them in a batch."""
    columns = sample.columns
    if len(columns) > _MOST_COLUMNS:
        raise ValueError(
            f"Least squares takes at most {_MOST_COLUMNS} columns, as it works on their "
            f"correlation matrix, and there are {len(columns)}. estimator='ml' has no such limit."
        )
    matrix = moments_of(sample.dataset).correlations
    if (flat := np.isnan(matrix.diagonal())).any():
        raise ValueError(f"The covariates leave nothing of {listed(columns[flat])}{where}.")
    if len(apart := np.argwhere(np.isnan(matrix))):
        raise ValueError(
            f"{listed(columns[apart[0]])} have no correlation{where}: they never vary in the same "
            "rows. Least squares needs every pair. Drop one, or use estimator='ml', which does not."
        )
    if len(beyond := np.argwhere(np.abs(matrix) > 1 + MATRIX_ROUNDING)):
        raise ValueError(
            f"The matrix gives {listed(columns[beyond[0]])} a correlation of "
            f"{matrix[*beyond[0]]:.4g}, which is impossible. Look for a mistyped entry."
        )


def _thin_pairs(sample: Sample) -> list[Doubt]:
    patterns, index = sample.dataset.patterns
    counts = (patterns.T * np.bincount(index, sample.dataset.weights)) @ patterns
    if counts.min() >= min(_FEW_ROWS, _FEW_SHARE * np.median(counts)):
        return []
    np.fill_diagonal(counts, np.inf)
    pair = np.unravel_index(counts.argmin(), counts.shape)
    detail = (
        f"{listed(sample.columns[list(pair)])} share only {counted(round(counts[pair]), 'row')}, "
        "and least squares counts every pair alike. estimator='ml' does not."
    )
    return [Doubt(DataWarning, "Some correlations rest on few rows", detail)]


def _indefinite(sample: Sample, moments: Moments) -> list[Doubt]:
    if (least := np.linalg.eigvalsh(moments.correlations)[0]) > -MATRIX_ROUNDING:
        return []
    if sample.matrix_n_obs is None:
        cause = "Each rests on other rows; estimator='ml' takes all the rows together."
    else:
        cause = (
            "Rounding, pairwise deletion or a mistyped entry can cause this. The log-likelihood, "
            "AIC and BIC take the negative eigenvalues as zero."
        )
    detail = f"their least eigenvalue is {least:.3g}, and they were fitted as they are. {cause}"
    return [Doubt(DataWarning, "The correlations are not positive definite", detail)]


def correlation_doubts(sample: Sample, moments: Moments) -> list[Doubt]:
    if sample.matrix_n_obs is not None:
        return _indefinite(sample, moments)
    return [] if sample.dataset.complete else _thin_pairs(sample) + _indefinite(sample, moments)
