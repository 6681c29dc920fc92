"""The factors given each row's answers: their posterior mode or mean, and its deviation."""

from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data import Table, read_matching
from jaxfa._messages import one_of
from jaxfa.core import ENDLESS, MOST_INTEGRATED, log_interval, normal_density
from jaxfa.exploratory import Prediction
from jaxfa.ordinal._categories import with_codes
from jaxfa.ordinal._packing import direct_factors
from jaxfa.ordinal._quadrature import OnGrid, quadrature_for
from jaxfa.ordinal._responses import Responses
from jaxfa.ordinal._state import State

# Newton's method has arrived when a step promises less than this gain.
_SETTLED, _MOST_STEPS = 1e-14, 200


def read_answers(state: State, data: Any) -> Table:
    """New rows or the fitted ones, as `Items.values` has them."""
    items, fitted = state.items, state.items.sample.table
    if data is None:
        return Table(items.values, fitted.columns, fitted.index, fitted.named)
    coded = with_codes(data, fitted.columns, fitted.named, items.categories)
    table = read_matching(coded, fitted.columns, fitted.named, "data", fitted.levels)
    return Table(items.standard(table.values), table.columns, table.index, table.named)


def _terms(own: Responses, values: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
    """(n, p): each answer's log probability, its slope in the linear term, and minus its bend."""
    seen, linear, columns = ~np.isnan(values), z @ own.slopes.T, np.arange(len(own.cuts))
    codes = np.where(seen & ~own.continuous, values, 0).astype(int)
    edges = np.pad(own.graded_cuts, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    lower, upper = (edges[columns, codes + side] - linear for side in (0, 1))
    reach = ENDLESS + np.abs(linear) + np.abs(own.cuts).max()
    lower, upper = np.maximum(lower, -reach), np.minimum(upper, reach)
    logs = log_interval(lower, upper)
    below, above = normal_density(lower, logs), normal_density(upper, logs)
    slopes = below - above
    bends = np.clip(slopes**2 + upper * above - lower * below, 0, 1)
    if own.continuous.any():
        left = own.cuts[:, 0] + own.cuts[:, 1] * np.nan_to_num(values) - linear
        pairs = zip((-(left**2) / 2, left, 1), (logs, slopes, bends), strict=True)
        logs, slopes, bends = (np.where(own.continuous, *pair) for pair in pairs)
    return logs * seen, slopes * seen, bends * seen


def modes(own: Responses, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And the inverse of the curvature there. The logarithm of the posterior is concave."""
    n, q = len(values), own.slopes.shape[1]
    z, step, covariance = np.zeros((n, q)), np.zeros((n, q)), np.zeros((n, q, q))
    squares = (own.slopes[:, :, None] * own.slopes[:, None]).reshape(-1, q * q)
    best, moving = np.full(n, -np.inf), np.arange(n)
    for _ in range(_MOST_STEPS):
        trial = z[moving] + step[moving]
        logs, slopes, bends = _terms(own, values[moving], trial)
        value, gradient = logs.sum(1) - (trial**2).sum(1) / 2, slopes @ own.slopes - trial
        better = value >= best[moving] - _SETTLED * np.abs(value)
        inverse = np.linalg.inv(np.eye(q) + (bends[better] @ squares).reshape(-1, q, q))
        kept, going = moving[better], np.ones(len(moving), bool)
        z[kept], best[kept], covariance[kept] = trial[better], value[better], inverse
        step[moving] /= 2
        step[kept] = (inverse @ gradient[better, :, None])[..., 0]
        going[better] = (step[kept] * gradient[better]).sum(1) > _SETTLED
        if not len(moving := moving[going]):
            break
    return z, covariance


def _conditioning(state: State) -> np.ndarray:
    """The variables given which the columns are independent, but for any residual covariances."""
    sources = state.layout.sources
    return sources if sources[0] < len(state.layout.order.sizes) else direct_factors(state.layout)


def scores(
    state: State, answers: Table, groups: np.ndarray, method: Any, turn: np.ndarray, names: Any
) -> Prediction:
    """Of the factors in the user's units, times `turn`. A row whose group is -1 gets NaN."""
    method = ("mean" if state.estimator == "ml" else "mode") if method is None else method
    one_of("method for ordinal scores", method, ["mode", "mean"])
    if not (len(turn) and len(state.layout.sources)):
        raise ValueError("The model has no factors with indicators, and so no scores.")
    variables, p = _conditioning(state), len(state.layout.order.sizes)
    if method == "mean" and len(variables) > MOST_INTEGRATED:
        raise ValueError(
            f"method='mean' integrates over at most {MOST_INTEGRATED} factors, and the model has "
            f"{len(variables)}. Use method='mode'."
        )
    mean, sd = np.full((2, len(groups), len(turn)), np.nan)
    for group in np.unique(groups[groups >= 0]):
        (own, loadings), rows = state.given(group, variables), groups == group
        if method == "mode":
            z, covariance = modes(own, answers.values[rows])
        else:
            z, covariance = OnGrid(own, quadrature_for([own]), answers.values[rows]).moments()
        at, mix = state.matrices[group], state.frame.scales(state.values)[group, p:, None] * turn
        along = loadings[p:].T @ mix
        # What the answers cannot tell of a factor that has no observed indicators.
        left = (at.scale[p:, p:] @ mix * mix).sum(0) - (along**2).sum(0)
        mean[rows] = at.centres[p:, 0] @ mix + z @ along
        sd[rows] = np.sqrt(np.maximum(left, 0) + (covariance @ along * along).sum(1))
    return Prediction(*(pd.DataFrame(x, answers.index, names) for x in (mean, sd)))
