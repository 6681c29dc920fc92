"""Everything that a `MixtureFit` knows, for the modules that compute with it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data import Sample
from jaxfa._numerics import pytree, stacked, unstacked
from jaxfa._results import criteria, declare_all
from jaxfa._search import Options
from jaxfa.core import FactorModel
from jaxfa.exploratory import Estimates, State, View, name_factors, rotated_view
from jaxfa.mixture._labels import component_names
from jaxfa.mixture._solution import CommonSpace, MixtureSolution, guides
from jaxfa.mixture._specification import Specification
from jaxfa.mixture._task import Task


@pytree
class MixtureEstimates:
    """A mixture's parameters as arrays, with the components on the first axis."""

    proportions: Any
    means: Any
    loadings: Any
    uniquenesses: Any
    factor_corr: Any
    family_params: dict[str, Any]


def gathered(proportions: Any, parts: list[Estimates]) -> MixtureEstimates:
    """If the arguments have a leading axis for a batch, it stays the first."""
    own, lead = stacked(parts), np.ndim(proportions) - 1
    leaves = own.mean, own.loadings, own.uniquenesses, own.factor_corr
    tails = {name: np.moveaxis(x, 0, lead) for name, x in own.family_params.items()}
    means, loadings, uniquenesses, correlations = (np.moveaxis(x, 0, lead) for x in leaves)
    return MixtureEstimates(proportions, means, loadings, uniquenesses, correlations, tails)


@dataclass(frozen=True, eq=False)
class MixtureState:
    """A solution, with all that it was made from.

    Attributes:
        known: For every row of the source, its component if it has a label, and otherwise -1.
        classes: The labels of the first components.
        views: How each component is shown, and last how any common factors are.
    """

    solution: MixtureSolution
    specification: Specification
    source: Sample
    known: np.ndarray
    classes: tuple[Any, ...]
    options: Options
    min_size: float | None
    views: tuple[View, ...]

    @property
    def task(self) -> Task:
        known, own = self.known[self.source.used], self.specification
        return Task(self.source.dataset, known, own, self.options, self.min_size)

    @cached_property
    def names(self) -> pd.Index:
        return component_names(self.classes, self.specification.n_components)

    @cached_property
    def factor_names(self) -> pd.Index:
        return name_factors(self.specification.n_factors)

    @property
    def n_params(self) -> int:
        return self.specification.n_params(len(self.source.columns), self.options.fixed)

    @property
    def criteria(self) -> dict[str, float]:
        aic, bic = criteria(self.solution.loglik, self.n_params, self.source.n_obs)
        return {"aic": aic, "bic": bic, "icl": bic + 2 * self.solution.entropy}

    @property
    def separation(self) -> float:
        most = self.source.n_obs * np.log(len(self.names))
        return float(1 - self.solution.entropy / most) if most else 1.0

    @cached_property
    def parts(self) -> list[State]:
        """Each component as an exploratory model, to be shown and to evaluate rows with."""
        pairs = zip(self.solution.parts, self.views, strict=False)
        return [State(found, self.source, self.options, view) for found, view in pairs]

    @cached_property
    def guides(self) -> list[FactorModel]:
        own = self.solution
        return unstacked(guides(self.specification, own.proportions, own.models))

    @cached_property
    def estimates(self) -> MixtureEstimates:
        return gathered(self.solution.proportions, [part.estimates for part in self.parts])

    def rotated(self, *request: Any) -> "MixtureState":
        """Each distinct matrix by itself. `request` holds the last arguments of `rotated_view`."""
        own, space = self.specification, self.solution.space
        models = self.guides[:1] if own.shared_loadings else list(self.guides)
        if space is not None:
            models.append(replace(models[0], loadings=space.loadings))
        views = tuple(rotated_view(model, self.source.columns, *request) for model in models)
        return replace(self, views=views * (own.n_components if own.shared_loadings else 1))

    def field(self, values: MixtureEstimates, name: str) -> Any:
        """A fresh pandas object, so that nothing a user does to it reaches the fit."""
        value, names, columns = getattr(values, name), self.names, self.source.columns
        if name == "family_params":
            return {key: self._labelled(x, key, self.factor_names) for key, x in value.items()}
        if name in ("proportions", "means"):
            return self._labelled(value, name, columns)
        inner = self.factor_names if name == "factor_corr" else columns
        parts = [self._labelled(x, name, self.factor_names, inner) for x in value]
        return pd.concat(parts, keys=names)

    def _labelled(self, value: Any, name: str, across: pd.Index, index: Any = None) -> Any:
        index = self.names if index is None else index
        if value.ndim == 1:
            return pd.Series(value, index, name=name, copy=True)
        return pd.DataFrame(value, index, across, copy=True)


declare_all(
    "mixture",
    state=MixtureState,
    solution=MixtureSolution,
    space=CommonSpace,
    specification=Specification,
)
