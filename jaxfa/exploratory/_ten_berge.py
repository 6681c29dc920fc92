"""Scores whose correlations are those of the factors (Ten Berge et al., 1999).

Regression scores of uncorrelated factors are whitened, and then rotated. Whitening by their
covariance in the fitted rows, and not by the model's, keeps that exact when there are gaps.
"""

import numpy as np

from jaxfa.core import column_spread, standard_loadings
from jaxfa.exploratory import _rowwise as rowwise
from jaxfa.exploratory._determinacy import inverse_root, regression_weights
from jaxfa.exploratory._patterns import coefficients_of
from jaxfa.exploratory._rows import NewRows, Prediction, diagnostics, read_rows, scores
from jaxfa.exploratory._state import State


def _weights(state: State, correlations: np.ndarray | None) -> np.ndarray:
    model = state.found.model
    own = model.uniquenesses / column_spread(model) ** 2
    return regression_weights(standard_loadings(model), own, correlations)


def _unwhitened(rows: NewRows, correlations: np.ndarray | None) -> np.ndarray:
    if correlations is None:
        return rows.evaluate(rowwise.regression_scores)[0]
    model, data = rows.state.standard_model, rows.dataset
    centres = data.units.standard_design(data.design) @ coefficients_of(model)
    residuals = (rows.evaluate(rowwise.imputations)[0] - centres) / column_spread(model)
    return residuals @ _weights(rows.state, correlations)


def _covariance(state: State, correlations: np.ndarray | None) -> np.ndarray:
    """Rows count by their robust weights too, so that outliers do not bend the others' scores."""
    source = state.source
    if source.matrix_n_obs is not None or source.streamed_n_obs is not None:
        return standard_loadings(state.found.model).T @ _weights(state, correlations)
    rows = read_rows(state, None, None, "scores")
    values = _unwhitened(rows, correlations)[source.used]
    weights = source.dataset.weights * diagnostics(rows)["weight"].to_numpy()[source.used]
    values = values - np.average(values, 0, weights)
    return (values.T * weights) @ values / source.dataset.n_obs


def ten_berge_scores(rows: NewRows, correlations: np.ndarray | None) -> Prediction:
    """`correlations` weight the variables in place of the model's.

    The spread is the root mean squared distance of the factor from its score, given the row.
    """
    state, expected = rows.state, scores(rows, "regression")
    turn = inverse_root(_covariance(state, correlations)) @ state.view.matrix
    mean = rows.frame(_unwhitened(rows, correlations) @ turn, state.factor_names)
    return Prediction(mean, rows.frame(np.hypot(expected.sd, mean - expected.mean), mean.columns))
