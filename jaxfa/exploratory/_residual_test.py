"""Browne's (1984) test of a fit's residuals, which holds for any consistent estimates.

With Sigma the fitted matrix and E the residuals, the statistic for normal data is the least value
of (n / 2) tr[(Sigma^-1 (E - D))^2] over the changes D that the parameters can make. The loadings
can absorb whatever M = Sigma^-1 - Sigma^-1 L (L' Sigma^-1 L)^-1 L' Sigma^-1 annihilates, so it is

    (n / 2) tr[(M (E - D))^2],    for the diagonal D that solves (M * M) diag(D) = diag(M E M).
"""

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from jaxfa._data import MATRIX_ROUNDING
from jaxfa._inference import TEST_INDICES, chi_square_test, indices_of_tests
from jaxfa._messages import BoundaryWarning, IdentificationWarning, warn, warn_of
from jaxfa.exploratory._state import State


def _obstacle(state: State) -> str | None:
    if state.degrees_of_freedom <= 0:
        return "the model has no degrees of freedom left, so it fits any scale matrix"
    if state.source.survey.is_complex or not state.source.dataset.complete:
        return "with gaps, sampling weights or clusters they need estimator='ml'"
    if np.linalg.eigvalsh(state.moments.correlations)[0] < MATRIX_ROUNDING:
        return "the correlations are not positive definite"
    return None


def _statistic(state: State) -> float:
    """M is B (B' Psi B)^-1 B', for a basis B of what the loadings do not span."""
    loadings, uniquenesses = state.correlation_estimates
    basis, residuals = null_space(loadings.T), state.residual_correlations
    weight = basis @ np.linalg.solve((basis.T * uniquenesses) @ basis, basis.T)
    scale = weight.diagonal() + np.finfo(float).eps
    target = (weight @ residuals @ weight).diagonal()
    change = np.linalg.lstsq(weight**2 / np.outer(scale, scale), target / scale)[0] / scale
    left = weight @ (residuals - np.diag(change))
    return float(state.source.n_obs / 2 * (left * left.T).sum())


def residual_indices(state: State) -> pd.Series:
    """With no factors, least squares is maximum likelihood: the baseline's test is the usual."""
    warn_of(state.source.doubts_about_counts)
    matrix, n = state.moments.correlations, state.source.n_obs
    p, df = len(matrix), max(state.degrees_of_freedom, 0)
    srmr = np.sqrt(np.mean(state.residual_correlations[np.tril_indices(p)] ** 2))
    if (obstacle := _obstacle(state)) is not None:
        warn(f"The test and all indices but SRMR are NaN: {obstacle}.", IdentificationWarning)
        own, rest = chi_square_test(np.nan, df), dict.fromkeys(TEST_INDICES, np.nan)
    else:
        if state.floored.any():
            warn("An estimate is on a bound, so the chi-square is only a guide.", BoundaryWarning)
        own = chi_square_test(_statistic(state), df)
        baseline = chi_square_test(-n * np.linalg.slogdet(matrix)[1], p * (p - 1) // 2)
        rest = indices_of_tests(own, baseline, n)
    test = {"chi_square": own.statistic, "df": own.df, "p_value": own.p_value}
    return pd.Series(test | rest | {"srmr": srmr})
