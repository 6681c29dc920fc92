"""A mixture's estimates with their labels: its standard errors."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfa._inference import Uncertainty, flatten, unflatten
from jaxfa._results import Parameters, ParameterTable, Saved
from jaxfa.mixture._state import MixtureEstimates, MixtureState


def _listing(state: MixtureState) -> tuple[pd.MultiIndex, np.ndarray]:
    """The labels of the distinct estimates, and their places. What is tied is listed once."""
    own, values, factors = state.specification, state.estimates, state.factor_names
    listed = jax.tree.map(lambda leaf: np.ones(np.shape(leaf), bool), values)
    names, columns = state.names, state.source.columns
    labels: list[tuple[Any, ...]] = []

    def add(name: str, marks: np.ndarray, shared: bool, variables: Any, terms: Any) -> None:
        marks[1:] &= not shared
        labels.extend(product([name], [""] * len(names) if shared else names, variables, terms))

    add("proportions", listed.proportions, False, [""], [""])
    add("means", listed.means, False, columns, [""])
    add("loadings", listed.loadings, own.shared_loadings, columns, factors)
    listed.uniquenesses[:, 1:] = not own.isotropic
    variables = [""] * len(columns) if own.isotropic else columns
    add("uniquenesses", listed.uniquenesses, own.shared_uniquenesses, variables, [""])
    listed.factor_corr[:] = np.tri(len(factors), k=-1, dtype=bool) & state.views[0].oblique
    add("factor_corr", listed.factor_corr, own.shared_loadings, factors, factors)
    for name, marks in sorted(listed.family_params.items()):
        add(name, marks, name in own.shared_tails, [""], factors if marks.ndim > 1 else [""])
    keep, levels = flatten(listed), ["parameter", "component", "variable", "term"]
    return pd.MultiIndex.from_tuples(labels, names=levels)[keep], keep


def _labelled_field(name: str, doc: str) -> Any:
    def read(self: "MixtureErrors") -> Any:
        errors: MixtureEstimates = unflatten(self._uncertainty.errors, self._state.estimates)
        return self._state.field(errors, name)

    return property(read, doc=doc)


@dataclass(frozen=True, eq=False, repr=False)
class MixtureErrors(ParameterTable, Saved, kind="mixture.errors"):
    """The standard errors of a mixture as it is rotated, under the estimates' own names.

    An error is NaN for a parameter that is on a bound or is not identified, and `notes` says
    which. In `table`, what the components share is listed once, with no component. The function
    that `delta` takes gets arrays whose first axis is the component.
    """

    _state: MixtureState = field(repr=False)
    _uncertainty: Uncertainty = field(repr=False)

    proportions = _labelled_field("proportions", "A Series.")
    means = _labelled_field("means", "A DataFrame, components by variables.")
    loadings = _labelled_field("loadings", "A DataFrame, (component, variable) by factors.")
    uniquenesses = _labelled_field("uniquenesses", "A Series, by (component, variable).")
    factor_corr = _labelled_field("factor_corr", "A DataFrame, (component, factor) by factors.")
    family_params = _labelled_field("family_params", "A dict, with a row for each component.")

    @cached_property
    def _parameters(self) -> Parameters:  # type: ignore[override]
        state = self._state
        ranges = {"proportions": (0.0, 1.0), "uniquenesses": (0.0, np.inf)}
        ranges |= {name: d.valid for name, d in state.specification.family._intervals.items()}
        return Parameters(state.estimates, *_listing(state), ranges | {"factor_corr": (-1.0, 1.0)})
