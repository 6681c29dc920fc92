"""The soft penalty that keeps the uniquenesses positive. It takes NumPy arrays or JAX ones.

Hirose, Kawano, Konishi and Ichikawa (2011) take from the normal log-likelihood of n rows

    (n / 2) sum_j rho s_j / psi_j,    with s_j the variance of column j,

and Sterzinger, Kosmidis and Moustaki (2026) make it soft by the choice rho = (2 / n)^(3/2). That is
the same as adding the *ridge* rho s_j to every squared error of column j, and so the sum of
rho s_j / psi_j over a row's observed columns to its squared distance. In this form it serves every
family: the E-step keeps its shape, and no row's weight can grow without limit. Taken from a
heavy-tailed likelihood as it stands, it would inflate the scale and leave the spikes.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxfa._numerics import eigh, inverse_cholesky
from jaxfa.core._units import TRIM_AT, TRIM_ROUNDS

# With fewer rows than columns, q factors and a mean take about (q + 1) / n of each row's distance,
# and all of it from a row that they single out. A ridge of this many times that share stops
# heavy tails from doing so. The multiple was chosen on the gene expressions of NCI60.
_LEVERAGES = 3.0


class Spread(NamedTuple):
    """The residuals of each column on the design, with zero for missing, and their variances."""

    residuals: Any
    variances: Any


def _regressed(values: Any, design: Any, shares: Any) -> Any:
    """The residuals of each column's least squares, in which its rows count by `shares`."""
    xp, m = values.__array_namespace__(), design.shape[1]
    gram = (shares.T[:, None] * design.T[None]) @ design
    # Gaps, weights or trimming can leave a column without any row of a category.
    gram = gram + xp.finfo(gram.dtype).eps ** 0.75 * xp.eye(m, dtype=gram.dtype)[None]
    cross = ((shares * values).T @ design)[:, :, None]
    if xp is np:
        return values - design @ np.linalg.solve(gram, cross)[:, :, 0].T
    root = inverse_cholesky(gram)
    return values - design @ (root.mT @ (root @ cross))[:, :, 0].T


def penalty_spread(values: Any, design: Any, weights: Any, robust: bool) -> Spread:
    """Gives s_j. It is what the covariates leave, so that their effects do not change the penalty.

    Args:
        values, design: In standard units, with NaN for a missing value.
        weights: Those of the rows.
        robust: Whether to leave out wild values, as `centre_and_scale` does.
    """
    xp, observed = values.__array_namespace__(), values == values
    values, limits = xp.where(observed, values, 0), xp.finfo(values.dtype)

    def among(kept: Any) -> Spread:
        shares = weights[:, None] * kept
        shares = shares / xp.where(shares.sum(0) > 0, shares.sum(0), 1)[None]
        residuals = xp.where(observed, _regressed(values, design, shares), 0)
        return Spread(residuals, (shares * residuals**2).sum(0))

    residuals, variances = among(observed)
    for _ in range(TRIM_ROUNDS * robust):
        inner = among(observed & (residuals**2 <= TRIM_AT**2 * variances[None]))
        # Trimming a column that is mostly one value may leave only that value.
        usable = (inner.variances > limits.eps) & (inner.variances < variances)
        residuals = xp.where(usable[None], inner.residuals, residuals)
        variances = xp.where(usable, inner.variances, variances)
    return Spread(residuals, variances)


def soft_strength(n_obs: Any) -> Any:
    """rho."""
    return (2 / n_obs) ** 1.5


def wide_strength(spread: Spread, weights: Any, n_factors: Any) -> Any:
    """What heavy tails add to rho when the n rows are fewer than the p columns:

        3 (q + 1) / n  (1 - n / p)  tau,

    with tau the share of the variance that q principal components leave. So it is in proportion to
    the noise. Every row is first given one length, so that no wild row decides tau.
    """
    xp, n_obs = weights.__array_namespace__(), weights.sum()
    scaled = spread.residuals / xp.sqrt(xp.where(spread.variances > 0, spread.variances, 1))[None]
    squares = (scaled**2).sum(1)
    counts = (squares > 0) & (weights > 0)
    lengths = xp.sqrt(xp.where(counts, weights, 1) / xp.where(counts, squares, 1)) * counts
    gram = (scaled @ scaled.T) * lengths[:, None] * lengths[None]
    values = np.linalg.eigvalsh(gram)[::-1] if xp is np else eigh(gram)[0]
    left = xp.maximum((values * (xp.arange(len(values)) >= n_factors)).sum() / values.sum(), 0)
    return _LEVERAGES * (n_factors + 1) / n_obs * xp.maximum(1 - n_obs / scaled.shape[1], 0) * left
