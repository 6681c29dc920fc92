"""Which normal fits are so clear that further starts would find nothing higher.

A rival maximum spends a factor on something else. It can win only if that is worth more than the
weakest factor that it gives up, and the misfit that is left bounds what anything else is worth.
This is no proof: docs/accuracy.md has how often it is wrong.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxfa._numerics import stacked
from jaxfa._search import Maximum
from jaxfa.exploratory._state import covariance_degrees
from jaxfa.families import LOG_2PI

# The weakest factor has at least this eigenvalue, and is worth so many times the misfit.
_LEAST_EIGENVALUE, _MARGIN = 3.0, 8.0
# The test of fit does not reject at this level.
_LEVEL = 1e-3
# Each uniqueness is above this share of its variance: a tiny one makes any factor look strong.
_LEAST_SHARE = 0.05


def are_clear(cells: Sequence[Maximum], grams: np.ndarray, n_factors: int) -> np.ndarray:
    """`grams` has the cross-products of each table's values, after a column of ones."""
    p, n_obs = grams.shape[1] - 1, grams[:, 0, 0]
    agreed = np.array([cell.converged and cell.starts_at_best == cell.n_starts for cell in cells])
    params = stacked([cell.params for cell in cells])
    whitened = params.loadings[:, :p, :n_factors] / np.sqrt(params.uniquenesses[:, :p, None])
    whitened[~agreed] = 0
    weakest = 1 + np.linalg.eigvalsh(whitened.mT @ whitened)[:, 0]
    least_share = 1 / (1 + (whitened**2).sum(2).max(1))

    saturated = np.linalg.slogdet(grams / n_obs[:, None, None])[1] + p * (1 + LOG_2PI)
    misfit = np.maximum(-2 * np.array([cell.objective for cell in cells]) - saturated, 0)
    fitting = special.chdtrc(covariance_degrees(p, n_factors), n_obs * misfit) > _LEVEL
    strong = (weakest > _LEAST_EIGENVALUE) & (weakest - 1 - np.log(weakest) > _MARGIN * misfit)
    return agreed & fitting & strong & (least_share > _LEAST_SHARE)
