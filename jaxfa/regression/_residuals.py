"""Fitted values and residuals, in the rows of the input."""

from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from jaxfa._messages import one_of
from jaxfa._numerics import program
from jaxfa.regression._likelihood import roots_at
from jaxfa.regression._search import RegressionLikelihood
from jaxfa.regression._solution import Solution

_PURPOSE = "Fitted values and residuals"


@program()
def _roots(objective: RegressionLikelihood, position: Any, with_random: Any) -> Array:
    panel = objective.panel
    return roots_at(position, panel._replace(random=panel.random * with_random), objective.layout)


def fitted_values(solution: Solution, marginal: bool) -> np.ndarray:
    """In the shape of the study's values."""
    study = solution.kept_study(_PURPOSE)
    one_of("marginal", marginal, [False, True])
    coef = solution.estimates[: solution.n_coef].reshape(study.layout.coef_shape)
    means = (study.design @ coef).reshape(study.values.shape)
    if marginal or solution.random_effects is None:
        return means
    return means + (study.random * solution.random_effects.to_numpy()[study.used, None]).sum(-1)


def residuals(solution: Solution, kind: str, marginal: bool) -> np.ndarray:
    """In the shape of the study's values, and NaN where they are."""
    one_of("kind", kind, ["response", "pearson", "normalized"])
    study = solution.kept_study(_PURPOSE)
    raw = study.values - fitted_values(solution, marginal)
    if kind == "response":
        return raw
    objective = solution.estimator(_PURPOSE).objective
    roots = _roots.quick(objective, solution.found.position, np.float64(marginal))
    pattern = objective.panel.pattern[: len(raw)]
    standard = raw / objective.panel.grid.units[study.occasions]
    if kind == "pearson":
        return standard / np.linalg.norm(np.linalg.inv(roots), axis=2)[pattern]
    whitened = (roots[0] if len(roots) == 1 else roots[pattern]) @ np.nan_to_num(standard)[
        ..., None
    ]
    return np.where(np.isnan(raw), np.nan, whitened[..., 0])


def by_row(values: np.ndarray, solution: Solution, index: pd.Index | None) -> Any:
    """With NaN for rows that were not used. `index` is that of a long table, if one was fitted."""
    study = solution.kept_study(_PURPOSE)
    if index is None:
        table = np.full((len(study.used), values.shape[1]), np.nan)
        table[study.used] = values
        return solution.by_response(table, study.subjects)
    if study.places is None:
        raise ValueError("This fit was stored without the order of its rows. Fit it again.")
    column, seen = np.full(len(index), np.nan), study.places >= 0
    column[study.places[seen]] = values[seen]
    return pd.Series(column, index)
