"""The estimates of unrestricted loadings as they are shown, and their errors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfa._inference import Uncertainty, flatten, unflatten
from jaxfa._numerics import pytree, take
from jaxfa._results import Parameters, ParameterTable, Saved
from jaxfa._search import Maximum, Options, maximize
from jaxfa.core import FactorModel, canonical_rotation, column_spread, turned
from jaxfa.exploratory import (
    Estimates,
    View,
    aligned_estimates,
    estimates,
    estimates_slopes,
    name_factors,
)
from jaxfa.ordinal._fitted import Irt, irt_of, irt_table, threshold_table
from jaxfa.ordinal._objectives import Unrotated
from jaxfa.ordinal._search import Tick
from jaxfa.ordinal._state import State
from jaxfa.ordinal._uncertainty import ItemEstimator, Replicate
from jaxfa.ordinal._unrestricted import folded, pair_fields, unrestricted_entries
from jaxfa.rotation import COMPLEX_STEP, quietly

# A refit begins with each row at most this share of the way to its bound, where it could not move.
_INSIDE = 0.999


@pytree
class ItemEstimates:
    """A fit's parameters as arrays. Rows and thresholds that a column does not have are zero."""

    loadings: Any
    uniquenesses: Any
    factor_corr: Any
    communalities: Any
    thresholds: Any
    mean: Any
    slopes: Any
    cuts: Any
    difficulties: Any


def unrotated(state: State, entries: np.ndarray) -> tuple[FactorModel, np.ndarray]:
    """From (..., T), a model in the data's units, and its thresholds. It is analytic."""
    layout, p, q = state.layout, *state.layout.shape
    loadings = entries[..., : p * q].reshape(*entries.shape[:-1], q, p).mT
    means = entries[..., np.flatnonzero(layout.table.has("~1"))[:p]]
    variances = entries[..., layout.variance_rows]
    total = variances + (loadings**2).sum(-1)
    unit = np.where(layout.order.ordinal, total**-0.5, state.items.units.scale)
    model = FactorModel(means * unit, loadings * unit[..., None], variances * unit**2)
    return model, layout.split(entries).thresholds * unit[..., None]


def canonical_turn(state: State) -> np.ndarray:
    return canonical_rotation(unrotated(state, state.entries[0])[0])


def canonical_model(state: State) -> FactorModel:
    return turned(unrotated(state, state.entries[0])[0], state.kept(canonical_turn))


def _described(state: State, shown: Estimates, thresholds: np.ndarray) -> ItemEstimates:
    irt = irt_of(shown.loadings, shown.uniquenesses, thresholds)
    irt = Irt(*(x * state.layout.order.ordinal[:, None] for x in irt))
    own = shown.loadings, shown.uniquenesses, shown.factor_corr, shown.communalities
    return ItemEstimates(*own, thresholds, shown.mean, *irt)


def item_estimates(state: State, view: View) -> ItemEstimates:
    shown = estimates(state.kept(canonical_model), view, view.matrix)
    return _described(state, shown, unrotated(state, state.entries[0])[1])


class RotatedEstimator(ItemEstimator):
    def __init__(self, state: State, view: View) -> None:
        super().__init__(state)
        self.view, self.model = view, state.kept(canonical_model)

    @quietly
    def slopes(self) -> np.ndarray:
        state, view, size = self.state, self.view, self.n_coordinates
        moved, thresholds = unrotated(
            state, state.entries + 1j * COMPLEX_STEP * self.squares.tangents(0).T
        )
        tangents = jax.tree.map(
            lambda x: x.imag / COMPLEX_STEP, turned(moved, state.kept(canonical_turn))
        )
        own = np.flatnonzero(flatten(tangents, size).any(axis=1))

        def stepped(value: np.ndarray, slopes: np.ndarray) -> np.ndarray:
            whole = np.zeros((size, *value.shape), complex) + value
            whole[own] += 1j * COMPLEX_STEP * slopes
            return whole

        at = estimates(self.model, view, view.matrix)
        shown = jax.tree.map(stepped, at, estimates_slopes(self.model, view, take(tangents, own)))
        return (
            flatten(jax.tree.map(np.imag, _described(state, shown, thresholds)), size).T
            / COMPLEX_STEP
        )

    def on_bound(self) -> np.ndarray:
        marks = jax.tree.map(
            lambda x: np.zeros(x.shape, bool), item_estimates(self.state, self.view)
        )
        (own,) = self.state.floored
        shares = own & (self.state.layout.order.ordinal | self.view.standardized)
        slopes, cuts = (x | own[:, None] for x in (marks.slopes, marks.cuts))
        return flatten(
            replace(marks, uniquenesses=own, communalities=shares, slopes=slopes, cuts=cuts)
        )

    def status(self) -> np.ndarray:
        return np.where(self.on_bound(), "on bound", super().status())

    def shown(self, entries: np.ndarray) -> np.ndarray:
        models, thresholds = unrotated(self.state, entries[:, 0])
        models = turned(models, canonical_rotation(models))
        shown, sound = aligned_estimates(models, self.model, self.view)
        return flatten(_described(self.state, shown, thresholds), len(entries))[sound]

    def refit_squares(
        self, batch: list[Replicate], options: Options, tick: Tick
    ) -> list[np.ndarray]:
        state, (p, q), floor = self.state, self.state.layout.shape, options.floor
        fields = [pair_fields(state.items, own, weights[0], floor) for (own,), weights in batch]
        loadings = (
            self.model.loadings
            * (state.items.statistics[0].sd / column_spread(self.model))[:, None]
        )
        first = folded(loadings, fields[0]["radius"], _INSIDE)
        objective = Unrotated(active=np.arange(first.shape[1]) < q, first=first, **fields[0])
        cases = [Maximum(self.weights.sum(), own) for own in fields]
        maximize(objective, options, cases, tick=tick)
        return [
            unrestricted_entries(
                state.layout, objective.case(end.case).loadings(end.params)[:p, :q], own
            )
            for end, ((own,), _) in zip(cases, batch, strict=True)
            if end.converged
        ]


def labelled(state: State, view: View, values: ItemEstimates, name: str) -> Any:
    """A fresh pandas object."""
    value, items = np.array(getattr(values, name)), state.items
    factors = name_factors(len(view.matrix), view.names)
    if name == "thresholds":
        return threshold_table(items, value)
    if value.ndim == 2:
        return pd.DataFrame(value, items.columns if name == "loadings" else factors, factors)
    series = pd.Series(value, items.columns, name=name)
    return series[~items.order.ordinal] if name == "mean" else series


def by_factor(view: View, values: ItemEstimates) -> tuple[Irt, list[str], np.ndarray]:
    """The arguments of `irt_table`."""
    names, irt = (
        name_factors(len(view.matrix), view.names),
        Irt(values.slopes, values.cuts, values.difficulties),
    )
    return irt, names.tolist(), np.ones(values.slopes.shape, bool)


def _error(name: str, doc: str) -> Any:
    return property(lambda self: labelled(self._state, self._view, self._errors, name), doc=doc)


@dataclass(frozen=True, eq=False, repr=False)
class OrdinalErrors(ParameterTable, Saved, kind="ordinal.errors"):
    """The standard errors of an `OrdinalFit` as it is rotated, under the estimates' own names.

    The function that `delta` takes also gets the `slopes`, `cuts` and `difficulties`.
    """

    _state: State
    _view: View
    _uncertainty: Uncertainty

    loadings = _error("loadings", "A DataFrame, variables by factors.")
    thresholds = _error("thresholds", "A DataFrame, items by thresholds.")
    uniquenesses = _error("uniquenesses", "A Series.")
    communalities = _error("communalities", "A Series.")
    factor_corr = _error("factor_corr", "A DataFrame, factors by factors.")
    mean = _error("mean", "A Series, for any continuous columns.")

    @cached_property
    def _errors(self) -> ItemEstimates:
        return unflatten(self._uncertainty.errors, self._parameters.estimates)

    @cached_property
    def _parameters(self) -> Parameters:  # type: ignore[override]
        values, items = item_estimates(self._state, self._view), self._state.items
        order, factors = items.order, name_factors(len(self._view.matrix), self._view.names)
        every, names = (
            np.ones(len(order.sizes), bool),
            [f"t{k + 1}" for k in range(len(order.cuts.T))],
        )
        kinds: dict[str, tuple[np.ndarray, Any, Any]] = {
            "loadings": (np.ones(values.loadings.shape, bool), items.columns, factors),
            "uniquenesses": (every[:, None], items.columns, [""]),
            "factor_corr": (
                np.tri(len(factors), k=-1, dtype=bool) & self._view.oblique,
                factors,
                factors,
            ),
            "communalities": (every[:, None], items.columns, [""]),
            "thresholds": (order.cuts, items.columns, names),
            "mean": (~order.ordinal[:, None], items.columns, [""]),
        }
        labels = [
            (name, rows[row], terms[term])
            for name, (marks, rows, terms) in kinds.items()
            for row, term in np.argwhere(marks).tolist()
        ]
        index = pd.MultiIndex.from_tuples(labels, names=["parameter", "variable", "term"])
        share = (0.0, 1.0 if self._view.standardized or order.ordinal.all() else np.inf)
        ranges = {"uniquenesses": share, "communalities": share, "factor_corr": (-1.0, 1.0)}
        return Parameters(
            values, index, np.flatnonzero(flatten([x[0] for x in kinds.values()])), ranges
        )

    def irt_parameters(self) -> pd.DataFrame:
        """The errors of the fit's `irt_parameters`.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks() >= 50, 1, ordered=True)
            >>> list(fit.standard_errors().irt_parameters())
            ['slope', 'cut_1', 'difficulty_1']
        """
        return irt_table(self._state, 0, *by_factor(self._view, self._errors))
