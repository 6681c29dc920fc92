"""A fit's estimates with their labels: its standard errors and its summary."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfa._inference import Uncertainty, flatten, unflatten
from jaxfa._messages import counted
from jaxfa._results import (
    Cell,
    Parameters,
    ParameterTable,
    Report,
    Saved,
    cells,
)
from jaxfa.exploratory._doubts import doubts_about
from jaxfa.exploratory._estimates import Estimates
from jaxfa.exploratory._estimation import estimation_lines
from jaxfa.exploratory._naming import unused
from jaxfa.exploratory._rotating import described_rotation, rotation_of
from jaxfa.exploratory._state import State
from jaxfa.families import Interval

_FIELDS = list(Estimates.__annotations__)
# A uniqueness keeps three decimals down to 0.05 over this.
_VISIBLE = 25


def parameter_labels(state: State) -> pd.MultiIndex:
    """One (parameter, variable, term) for each entry of the flattened estimates."""
    columns, factors, labels = state.source.columns, state.factor_names, []
    for name in _FIELDS:
        value = getattr(state.estimates, name)
        if name == "family_params":
            for key in sorted(value):
                labels += [(key, "", term) for term in (factors if np.ndim(value[key]) else [""])]
        elif name == "coefficients":
            labels += [(name, c, term) for term in state.source.covariate_names for c in columns]
        else:
            terms = factors if value.ndim == 2 else [""]
            labels += [
                (name, c, t) for c in (factors if name == "factor_corr" else columns) for t in terms
            ]
    return pd.MultiIndex.from_tuples(labels, names=["parameter", "variable", "term"])


def distinct_parameters(state: State) -> np.ndarray:
    """Marks the entries that a table lists: not a correlation's mirror image, nor a constant."""
    listed = jax.tree.map(lambda leaf: np.ones(np.shape(leaf), bool), state.estimates)
    correlations = np.tri(state.n_factors, k=-1, dtype=bool) & state.view.oblique
    mean = listed.mean & (state.source.matrix_n_obs is None)
    return flatten(replace(listed, factor_corr=correlations, mean=mean))


def _ranges(state: State) -> dict[str, tuple[float, float]]:
    """The values that each bounded kind of parameter can take."""
    variance = (0.0, 1.0 if state.is_standard else np.inf)
    own = {name: d.valid for name, d in state.family._domains.items() if isinstance(d, Interval)}
    return {"uniquenesses": variance, "communalities": variance, "factor_corr": (-1.0, 1.0)} | own


def _labelled_field(name: str, doc: str) -> Any:
    def read(self: "StandardErrors") -> Any:
        state = self._state
        return state.field(unflatten(self._uncertainty.errors, state.estimates), name)

    return property(read, doc=doc)


@dataclass(frozen=True, eq=False, repr=False)
class StandardErrors(ParameterTable, Saved, kind="exploratory.errors"):
    """The standard errors of a fit as it is rotated and scaled, under the estimates' own names.

    An error is NaN for a parameter that is on a bound or is not identified, and `notes` says
    which. It is zero for one that is fixed.
    """

    _state: State = field(repr=False)
    _uncertainty: Uncertainty = field(repr=False)

    mean = _labelled_field("mean", "A Series.")
    loadings = _labelled_field("loadings", "A DataFrame, variables by factors.")
    uniquenesses = _labelled_field("uniquenesses", "A Series.")
    communalities = _labelled_field("communalities", "A Series.")
    factor_corr = _labelled_field("factor_corr", "A DataFrame, factors by factors.")
    family_params = _labelled_field("family_params", "A dict.")
    coefficients = _labelled_field("coefficients", "A DataFrame, covariates by variables, or None.")

    @cached_property
    def _parameters(self) -> Parameters:  # type: ignore[override]
        state, keep = self._state, distinct_parameters(self._state)
        return Parameters(state.estimates, parameter_labels(state)[keep], keep, _ranges(state))

    def __repr__(self) -> str:
        table = pd.concat([self.loadings, self.uniquenesses, self.mean], axis=1)
        own = [f"{name}: {np.round(np.asarray(x), 4)}" for name, x in self.family_params.items()]
        heading = f"Standard errors ({self._uncertainty.title})"
        return "\n".join([heading, repr(table.round(4)), *own, *self.notes])


def check_belongs(errors: StandardErrors, state: State) -> None:
    theirs = errors._state
    same_view = np.array_equal(theirs.estimates.loadings, state.estimates.loadings)
    if theirs.found is not state.found or not same_view:
        raise ValueError("These errors belong to another fit, rotation or scaling.")


def _heading(state: State) -> list[str]:
    source, view = state.source, state.view
    rotation = described_rotation(*rotation_of(view, source.columns))
    units = "standardized" if state.is_standard else "original units"
    return [
        f"Factor analysis: {state.family.name} family, {counted(state.n_factors, 'factor')}, "
        f"{counted(source.n_obs, 'observation')} of {len(source.columns)} variables",
        *estimation_lines(state),
        f"Rotation: {rotation}; {units}",
        *source.survey.lines(),
    ]


def estimate_tables(state: State, spread: Uncertainty | None) -> dict[str, pd.DataFrame]:
    values, columns, factors = state.estimates, state.source.columns, state.factor_names
    size = np.sqrt(values.communalities + values.uniquenesses)
    sizes = replace(
        jax.tree.map(np.ones_like, values),
        loadings=np.broadcast_to(size[:, None], values.loadings.shape),
        uniquenesses=np.where(
            state.floored, size**2, np.minimum(size**2, _VISIBLE * values.uniquenesses)
        ),
        mean=size,
    )
    if values.coefficients is not None:
        largest = np.abs(values.coefficients).max(axis=1, keepdims=True)
        sizes = replace(sizes, coefficients=largest * np.minimum(size, 1))
    text = cells(values, spread, sizes)

    main = pd.DataFrame(text.loadings, columns, factors)
    main[unused("uniqueness", factors)] = text.uniquenesses
    if state.source.matrix_n_obs is None and not state.view.standardized:
        main[unused("mean", factors)] = text.mean
    tables = {"Loadings": main}
    if state.view.oblique:
        shown = np.where(np.tri(len(factors), k=-1), text.factor_corr, "")
        tables["Factor correlations"] = pd.DataFrame(shown, factors, factors).iloc[1:, :-1]
    if values.coefficients is not None:
        names = state.source.covariate_names
        tables["Coefficients"] = pd.DataFrame(text.coefficients.T, columns, names)
    own: dict[str, Cell] = {}
    for name in values.family_params:
        texts = text.family_params[name]
        labels = [f"{name} {factor}" for factor in factors] if np.ndim(texts) else [name]
        own |= dict(zip(labels, np.ravel(texts), strict=True))
    if own:
        tables["Family"] = pd.DataFrame({"estimate": own})
    tables["Explained variance"] = state.explained_variance.T.map(lambda value: Cell(value, 1.0))
    return tables


def report(state: State, spread: Uncertainty | None, notes: list[str]) -> Report:
    notes = [*map(str, state.source.value_doubts() + doubts_about(state)), *notes]
    if state.degrees_of_freedom < 0:
        notes.append("The model is saturated: other loadings fit equally well.")
    return Report(_heading(state), estimate_tables(state, spread), notes).with_errors(spread)
