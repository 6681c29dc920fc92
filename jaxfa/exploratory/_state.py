"""Everything that a `FactorFit` knows, for the modules that compute with it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfa._data import MATRIX_ROUNDING, Sample
from jaxfa._results import declare_all
from jaxfa._search import Options
from jaxfa.core import FactorModel, Problem, Settings, frame_at, on_floor
from jaxfa.exploratory._estimates import Estimates, View, estimates
from jaxfa.exploratory._found import Found
from jaxfa.exploratory._moments import Moments, moments_of
from jaxfa.exploratory._naming import name_factors
from jaxfa.exploratory._packing import single_problem
from jaxfa.exploratory._penalty import ridges
from jaxfa.exploratory._standard import Standard
from jaxfa.families import Family


def covariance_degrees(p: int, q: int) -> int:
    """The constraints that q factors put on the covariances of p columns."""
    return ((p - q) ** 2 - p - q) // 2


@dataclass(frozen=True, eq=False)
class State:
    found: Found
    source: Sample
    options: Options
    view: View

    @property
    def family(self) -> Family:
        return self.found.model.family

    @property
    def n_factors(self) -> int:
        return self.found.model.loadings.shape[1]

    @property
    def settings(self) -> Settings:
        return Settings(fixed=self.options.settings(self.family).fixed)

    @property
    def by_least_squares(self) -> bool:
        return self.options.estimator != "ml"

    @cached_property
    def moments(self) -> Moments:
        """Those that least squares fits."""
        return moments_of(self.source.dataset)

    @property
    def is_standard(self) -> bool:
        """Whether the variances are one by construction: as shown, or in a correlation matrix."""
        if self.view.standardized or self.source.matrix_n_obs is None:
            return self.view.standardized
        return bool(np.abs(self.source.table.values.diagonal() - 1).max() <= MATRIX_ROUNDING)

    @cached_property
    def factor_names(self) -> pd.Index:
        return name_factors(self.n_factors, self.view.names)

    @cached_property
    def standard_model(self) -> FactorModel:
        """The model in the engine's units."""
        return self.source.units.inverse().restore(self.found.model)

    @cached_property
    def estimates(self) -> Estimates:
        return estimates(self.found.model, self.view, self.view.matrix)

    @cached_property
    def residual_variances(self) -> np.ndarray:
        """Each column's, given all the others, in the engine's units."""
        model = self.standard_model
        return frame_at(model.loadings, model.uniquenesses).residual_variances

    @property
    def correlation_estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """By least squares: the loadings and the uniquenesses, as they fit the correlations."""
        model, spread = self.standard_model, self.moments.spread
        return model.loadings / spread[:, None], model.uniquenesses / spread**2

    @property
    def residual_correlations(self) -> np.ndarray:
        """Those that least squares leaves."""
        loadings, uniquenesses = self.correlation_estimates
        return self.moments.correlations - loadings @ loadings.T - np.diag(uniquenesses)

    @cached_property
    def floored(self) -> np.ndarray:
        if self.by_least_squares:
            return on_floor(self.correlation_estimates[1], self.options.floor)
        variances = self.found.model.uniquenesses / self.source.units.scale**2
        if not (near := on_floor(variances, self.options.floor)).any():
            return near
        return on_floor(variances, self.options.floor, self.residual_variances)

    @cached_property
    def bounded(self) -> list[str]:
        """The estimated parameters of the family that are on a bound."""
        flags = self.family._on_bounds()
        return [name for name, flag in flags.items() if flag and name not in self.options.fixed]

    @property
    def n_family_params(self) -> int:
        count = 0
        for name, value in self.family._values().items():
            if name not in self.options.fixed:
                count += value.size
            elif value.ndim and value.any():
                # Only its length is held, as the loadings are free to rotate.
                count += value.size - 1
        return count

    @property
    def degrees_of_freedom(self) -> int:
        """The distinct entries of the scale matrix, less the parameters that describe it."""
        p, q = self.found.model.loadings.shape
        return covariance_degrees(p, q)

    @property
    def n_params(self) -> int:
        p, m = len(self.source.columns), len(self.source.covariate_names) + 1
        means = p * m if self.source.matrix_n_obs is None else 0
        return means + p * (p + 1) // 2 - max(self.degrees_of_freedom, 0) + self.n_family_params

    @property
    def n_estimates(self) -> int:
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self.estimates))

    @property
    def explained_variance(self) -> pd.DataFrame:
        names = ("loadings", "factor_corr", "uniquenesses")
        return Standard.of(*(self.field(self.estimates, name) for name in names)).explained_variance

    def problem(self, by_row: bool = False) -> Problem:
        compress = self.family._gram_suffices and not by_row
        return single_problem(self.source.dataset, self.n_factors, self.options.floor, compress)

    def penalized_problem(self, by_row: bool = False) -> Problem:
        """With any ridge: the one whose maximum the fit is."""
        problem = self.problem(by_row)
        if not self.options.penalize_uniquenesses:
            return problem
        (ridge,) = ridges(self.source.dataset, self.family, [self.n_factors])
        return replace(problem, rows=replace(problem.rows, ridge=ridge))

    def field(self, values: Estimates, name: str) -> Any:
        """A fresh pandas object, so that nothing a user does to it reaches the fit."""
        value, columns, factors = getattr(values, name), self.source.columns, self.factor_names
        if name == "family_params":
            return {
                key: pd.Series(x, factors, name=key, copy=True) if np.ndim(x) else float(x)
                for key, x in value.items()
            }
        if value is None:
            return None
        if value.ndim == 1:
            return pd.Series(value, columns, name=name, copy=True)
        index, across = {
            "loadings": (columns, factors),
            "factor_corr": (factors, factors),
            "coefficients": (self.source.covariate_names, columns),
        }[name]
        return pd.DataFrame(value, index, across, copy=True)


declare_all("exploratory", state=State, found=Found, view=View)
