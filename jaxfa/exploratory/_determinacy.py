"""How closely scores follow their factors, and the weights of those that keep their correlations.

With A the standardised loadings on uncorrelated factors and R the variables' correlations,
regression scores have the weights R^-1 A, and the covariance M = A' R^-1 A, both with themselves
and with the factors. Ten Berge's are those times M^-1/2. A rotation T multiplies either.
"""

import numpy as np

from jaxfa._messages import one_of
from jaxfa.exploratory._standard import Standard

SCORES = ("regression", "bartlett", "ten_berge")
# A matrix whose least eigenvalue is below this share of its largest is singular but for rounding.
_SINGULAR = 1e-12
# A uniqueness that least squares left at zero, or below, counts as this in the scores' weights.
_LEAST_UNIQUENESS = 1e-10


def is_regular(matrix: np.ndarray) -> bool:
    if not np.isfinite(matrix).all():
        return False
    values = np.linalg.eigvalsh(matrix)
    return bool(values[0] > _SINGULAR * values[-1])


def inverse_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric one, of the covariance of scores."""
    if not is_regular(covariance):
        raise ValueError(
            "The variables do not determine every factor, so only regression scores exist. Fit "
            "fewer factors."
        )
    values, vectors = np.linalg.eigh(covariance)
    return vectors / np.sqrt(values) @ vectors.T


def regression_weights(
    loadings: np.ndarray, uniquenesses: np.ndarray, correlations: np.ndarray | None
) -> np.ndarray:
    """R^-1 A. Without `correlations` R is the model's, which at a maximum gives the same."""
    if correlations is not None:
        return np.linalg.solve(correlations, loadings)
    weighted = loadings / np.maximum(uniquenesses, _LEAST_UNIQUENESS)[:, None]
    return np.linalg.solve(np.eye(loadings.shape[1]) + loadings.T @ weighted, weighted.T).T


def determinacy(solution: Standard, method: str, correlations: np.ndarray | None) -> np.ndarray:
    """The correlation of each factor with its score, in a row without gaps."""
    one_of("method", method, SCORES)
    turn = np.linalg.cholesky(solution.factor_corr).T
    loadings, own = solution.pattern @ turn.T, np.maximum(solution.uniquenesses, _LEAST_UNIQUENESS)
    if method == "bartlett":
        weights = loadings / own[:, None]
        root = inverse_root(loadings.T @ weights)
        weights = weights @ root @ root @ turn
        if correlations is None:
            return 1 / np.sqrt(1 + own @ weights**2)
        return 1 / np.sqrt((weights * (correlations @ weights)).sum(axis=0))
    covariance = loadings.T @ regression_weights(loadings, own, correlations)
    if method == "ten_berge":
        return np.diag(turn.T @ inverse_root(covariance) @ covariance @ turn)
    return np.sqrt(np.maximum(np.diag(turn.T @ covariance @ turn), 0))
