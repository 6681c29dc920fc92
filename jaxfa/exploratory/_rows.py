"""Results with one line for each row: scores, imputations and outlier diagnostics."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfa._data import Dataset, Sample, read_new_sample, warn_of_other_units
from jaxfa._messages import DataWarning, IdentificationWarning, counted, warn
from jaxfa._results import declare_saved
from jaxfa.exploratory import _rowwise as rowwise
from jaxfa.exploratory._packing import single_problem
from jaxfa.exploratory._state import State


class Prediction(NamedTuple):
    """Conditional means and their standard deviations, with the same labels."""

    mean: pd.DataFrame
    sd: pd.DataFrame


@dataclass(frozen=True)
class NewRows:
    """Rows to be evaluated under a fit."""

    state: State
    sample: Sample
    dataset: Dataset

    def evaluate(self, function: Callable[..., Any]) -> list[np.ndarray]:
        state, n = self.state, len(self.dataset.values)
        problem = single_problem(self.dataset, state.n_factors, state.options.floor, False)
        results = function(state.standard_model, problem.rows)
        return [result[:n] for result in results if result is not None]

    def frame(self, values: Any, columns: Any) -> pd.DataFrame:
        return pd.DataFrame(values, self.sample.table.index, columns)


def read_rows(state: State, data: Any, covariates: Any, purpose: str) -> NewRows:
    """The given rows, or those that were fitted."""
    if data is not None:
        sample = read_new_sample(data, covariates, state.source)
        warn_of_other_units(sample, state.source)
    elif covariates is not None:
        raise ValueError("covariates were given without the data that they belong to.")
    else:
        sample = state.source.rows(purpose)
    units, values, design = state.source.units, sample.table.values, sample.design
    # Only a row that the fit did not use can lack a covariate. It counts as wholly missing.
    if (unknown := np.isnan(design).any(axis=1, keepdims=True)).any():
        values, design = np.where(unknown, np.nan, values), np.nan_to_num(design)
    return NewRows(state, sample, Dataset(values, design, np.ones(len(values)), units))


def scores(rows: NewRows, method: str) -> Prediction:
    state, matrix = rows.state, rows.state.view.matrix
    function = rowwise.regression_scores if method == "regression" else rowwise.bartlett_scores
    mean, covariance = rows.evaluate(function)
    if lost := int(np.isnan(mean).any(axis=1).sum()):
        warn(
            f"Bartlett scores are NaN in {counted(lost, 'row')}, whose observed values do not "
            "determine every factor. Regression scores exist for all rows.",
            IdentificationWarning,
        )
    unbounded = np.isinf(covariance).any(axis=(1, 2), keepdims=True)
    variance = ((np.where(unbounded, 0, covariance) @ matrix) * matrix).sum(axis=1)
    sd = np.where(unbounded[:, 0], np.inf, np.sqrt(np.maximum(variance, 0)))
    return Prediction(*(rows.frame(x, state.factor_names) for x in (mean @ matrix, sd)))


def impute(rows: NewRows) -> Prediction:
    units, values = rows.dataset.units, rows.sample.table.values
    mean, sd = rows.evaluate(rowwise.imputations)
    missing = np.isnan(values)
    filled = np.where(missing, units.centre + units.scale * mean, values)
    spread = np.where(missing, sd * units.scale, 0)
    if (lost := missing & np.isnan(rows.sample.design).any(axis=1, keepdims=True)).any():
        count = counted(int(lost.any(axis=1).sum()), "row")
        warn(f"Nothing is imputed in {count} whose covariates are missing.", DataWarning)
        filled[lost] = spread[lost] = np.nan
    return Prediction(*(rows.frame(x, rows.state.source.columns) for x in (filled, spread)))


def diagnostics(rows: NewRows) -> pd.DataFrame:
    """All but the tail probabilities, which cost more."""
    dim, squared, weight, density, *outlier = rows.evaluate(rowwise.diagnostics)
    jacobian = ~np.isnan(rows.dataset.values) @ np.log(rows.dataset.units.scale)
    table = {
        "n_observed": dim.astype(int),
        "distance": np.sqrt(squared),
        "weight": weight,
        "loglik": density - jacobian,
    }
    if outlier:
        table["outlier_probability"] = outlier[0]
    return rows.frame(table, None)


def full_diagnostics(rows: NewRows) -> pd.DataFrame:
    table = diagnostics(rows)
    tails = rowwise.tail_probabilities(
        rows.state.standard_model,
        table["distance"].to_numpy() ** 2,
        *rows.dataset.patterns,
    )
    table.insert(2, "tail_probability", tails)
    return table


def least_distance(state: State) -> float:
    """The least squared distance among the fitted rows with two or more values."""
    table = diagnostics(read_rows(state, None, None, "distances"))
    counts = state.source.used & (table["n_observed"].to_numpy() >= 2)
    return float(table["distance"].to_numpy()[counts].min(initial=np.inf) ** 2)


declare_saved("exploratory.prediction", Prediction)
