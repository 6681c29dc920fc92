"""The labels of a posterior's arrays: its variables, factors, covariates and rows."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data import Sample
from jaxfa._messages import one_of
from jaxfa.bayes._diagnostics import scalar_draws

Labels = dict[str, pd.Index]

DIMENSIONS = {
    "mean": ["variable"],
    "coefficients": ["covariate", "variable"],
    "loadings": ["variable", "factor"],
    "uniquenesses": ["variable"],
    "error_covariance": ["variable", "other_variable"],
    "factor_covariance": ["factor", "other_factor"],
    "factor_corr": ["factor", "other_factor"],
    "skewness": ["factor"],
}


def axis_labels(sample: Sample, factors: pd.Index) -> Labels:
    return {
        "variable": sample.columns,
        "other_variable": sample.columns,
        "factor": factors,
        "other_factor": factors,
        "covariate": sample.covariate_names,
    }


def _axes(name: str, labels: Labels) -> list[pd.Index]:
    return [labels[dimension] for dimension in DIMENSIONS.get(name, [])]


def labelled_scalars(
    draws: Mapping[str, np.ndarray], names: str | Iterable[str] | None, labels: Labels
) -> tuple[list[str], np.ndarray]:
    names = [names] if isinstance(names, str) else list(names or draws)
    for name in names:
        one_of("parameter", name, draws)
    return scalar_draws({k: draws[k] for k in names}, {k: _axes(k, labels) for k in names})


def labelled_mean(draws: Mapping[str, np.ndarray], name: str, labels: Labels) -> Any:
    if (values := draws.get(name)) is None:
        return None
    mean, axes = values.mean((0, 1)), _axes(name, labels)
    if len(axes) == 2:
        return pd.DataFrame(mean, axes[0], axes[1])
    return pd.Series(mean, axes[0], name=name) if axes else float(mean)


def by_row(sample: Sample, values: np.ndarray) -> np.ndarray:
    """With NaN for the rows in which nothing was observed."""
    full = np.full((len(sample.used), *values.shape[1:]), np.nan)
    full[sample.used] = values
    return full
