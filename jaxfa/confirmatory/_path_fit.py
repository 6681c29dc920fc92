"""What the result of a path model offers, whether its columns are continuous or ordinal."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from jaxfa._inference import BootstrapOptions
from jaxfa._messages import listing_options, one_of
from jaxfa._results import ParameterTable
from jaxfa.confirmatory import _tables as tables
from jaxfa.confirmatory._doubts import improper
from jaxfa.confirmatory._state import FAMILY, Solved


def outcome(name: str, doc: str) -> Any:
    return property(lambda self: getattr(self._state, name), doc=doc)


class PathFit(ABC):
    """A subclass is a dataclass with these two fields."""

    _state: Solved
    _standardized: bool

    converged = outcome("converged", "Whether the best start ended within `tol` of a maximum.")
    n_steps = outcome("n_steps", "The number of steps that the best start took.")
    n_starts = outcome("n_starts", "The number of starts that were tried.")
    starts_at_best = outcome("starts_at_best", "How many of them reached the best maximum.")

    @abstractmethod
    def standard_errors(self, kind: str = "auto", **bootstrap: Unpack[BootstrapOptions]) -> Any:
        """A table of parameters with the rows of `parameters`."""

    @abstractmethod
    def residuals(self, kind: str = "correlation") -> pd.DataFrame:
        """The data's correlations less the fitted ones."""

    @property
    def groups(self) -> list[Any]:
        """The groups' values, as they first appear in the data; empty without groups."""
        names = self._state.observations.names
        return [] if names is None else names.tolist()

    @property
    def n_factors(self) -> int:
        """The number of factors, of any order."""
        return len(self._state.specification.variables.factors)

    @property
    def n_obs(self) -> float:
        """The number of rows that were used, or the sum of their frequency weights."""
        return self._state.observations.n_obs

    @property
    def heywood(self) -> list[str]:
        """The variables whose variance is negative, or on its bound, in any group."""
        return np.array(self._state.specification.lhs)[improper(self._state).any(axis=0)].tolist()

    @property
    def loadings(self) -> pd.DataFrame:
        """Indicators by factors, with zeros where the model has no loading."""
        return tables.loadings(self._state, self._standardized)

    @property
    def uniquenesses(self) -> pd.Series:
        """The observed variables' residual variances."""
        return tables.uniquenesses(self._state, self._standardized)

    @property
    def factor_cov(self) -> pd.DataFrame:
        """The factors' covariances in all, not those of their residuals."""
        return tables.factor_moments(self._state, self._standardized)

    @property
    def factor_corr(self) -> pd.DataFrame:
        """The factors' correlations."""
        return tables.factor_moments(self._state, standardized=True)

    def standardized(self) -> Self:
        """The same fit with every variable and factor at a variance of one, in each group.

        Example:
            >>> fit = jaxfa.cfa(jaxfa.datasets.exam_marks(), "f =~ algebra + analysis + statistics")
            >>> fit.standardized().loadings["f"].round(2).tolist()
            [0.88, 0.81, 0.75]
        """
        return replace(self, _standardized=True)  # type: ignore[type-var]

    def _own(self, errors: Any) -> Any:
        ours, theirs = self._state, errors._state
        same = isinstance(theirs, type(ours)) and errors._standardized == self._standardized
        same = same and theirs.observations.n_obs == ours.observations.n_obs
        if not (same and np.array_equal(theirs.values, ours.values)):
            raise ValueError(
                "These errors are of another fit, or only one of the two is standardized. Call "
                "standard_errors() on this one, after standardized() if you want that."
            )
        return errors

    @listing_options
    def parameters(
        self,
        standardized: bool = False,
        errors: Any = "auto",
        *,
        level: float = 0.95,
        **bootstrap: Unpack[BootstrapOptions],
    ) -> pd.DataFrame:
        """One row for each parameter of the model, fixed and defined ones too.

        The columns are `lhs`, `op`, `rhs`, `group`, `label`, `estimate`, `se`, `z`, `p_value`,
        `lower` and `upper`. The family's own parameters are in `family_params`.

        Args:
            standardized: Whether to give the standardised solution, lavaan's `std.all`.
            errors: A kind of `standard_errors`, or its result.
            level: The intervals' confidence. The bootstrap's are percentiles.
            **bootstrap: As in `standard_errors`.

        Example:
            >>> fit = jaxfa.cfa(jaxfa.datasets.exam_marks(), "f =~ algebra + analysis + statistics")
            >>> fit.parameters().query("op == '=~'")["estimate"].round(2).tolist()
            [1.0, 1.28, 1.39]
        """
        one_of("standardized", standardized, [False, True], " The kind of errors comes second.")
        fit = self.standardized() if standardized else self
        if isinstance(errors, ParameterTable):
            table = fit._own(errors).table(level)
        else:
            table = fit.standard_errors(errors, **bootstrap).table(level)
        return table[table["op"] != FAMILY].drop(columns="status")
