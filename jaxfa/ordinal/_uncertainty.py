"""What the engine needs for the errors of an ordinal model: its derivatives and its refits."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from jaxfa._inference import (
    BootstrapOptions,
    Estimator,
    Information,
    Timeline,
    Uncertainty,
    check_kind,
    resampled_within,
    uncertainty,
)
from jaxfa._messages import Doubt, InformationWarning, counted
from jaxfa._search import Maximum, Options, maximize
from jaxfa.ordinal._marginal import MarginalCurvature, refit_marginal
from jaxfa.ordinal._packing import Packing
from jaxfa.ordinal._search import WARM, Tick, metric_at
from jaxfa.ordinal._squares import squares_of, weights_of
from jaxfa.ordinal._state import State
from jaxfa.ordinal._statistics import Statistics

# An estimate that moves by less than this, for a unit of the parameters, is constant.
_CONSTANT = 1e-11
# The most numbers in a batch of replicates, whose statistics each hold a few copies of the data.
_NUMBERS_AT_ONCE, _COPIES = 1 << 24, 8

# A replicate's statistics, and their weights in least squares.
Replicate = tuple[list[Statistics], np.ndarray]


class ItemEstimator(Estimator):
    """A subclass says what is shown of the entries."""

    collapsed = False

    def __init__(self, state: State) -> None:
        self.state, self.squares = state, squares_of(state)
        self.options, self.converged = state.options, state.converged
        self.weights, self.survey = state.items.weights, state.items.sample.survey
        self.n_coordinates = state.layout.n_free

    @abstractmethod
    def slopes(self) -> np.ndarray:
        """(k, d), the derivatives of the estimates."""

    @abstractmethod
    def on_bound(self) -> np.ndarray:
        """(k,)."""

    @abstractmethod
    def shown(self, entries: np.ndarray) -> np.ndarray:
        """(B, k), from a batch of refits. One that cannot be shown is left out."""

    def information(self) -> Information:
        if self.state.estimator == "ml":
            return self.state.kept(MarginalCurvature).information()
        return self.squares.inverse

    def row_gradients(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if self.state.estimator == "ml":
            return self.state.kept(MarginalCurvature).row_gradients()
        return self.squares.row_gradients()

    def filling(self) -> np.ndarray | None:
        return None if self.state.estimator == "ml" else self.squares.filling

    @cached_property
    def _jacobian(self) -> np.ndarray:
        slopes = self.slopes()
        return slopes * ~(np.abs(slopes).max(axis=1, keepdims=True) < _CONSTANT)

    def jacobian(self) -> np.ndarray:
        return self._jacobian

    def status(self) -> np.ndarray:
        varies = self._jacobian.any(axis=1)
        return np.where(self.on_bound() & varies, "on bound", np.where(varies, "", "fixed"))

    def unidentified(self) -> np.ndarray:
        return self.squares.inverse.undetermined(self._jacobian)

    def doubts(self, kind: str, status: np.ndarray) -> list[Doubt]:
        details = []
        if count := int((status == "not identified").sum()):
            details.append(
                f"those of {counted(count, 'estimate')} are not determined, and are NaN."
            )
        if self.information().saddle:
            details.append("the likelihood rises in some direction, so this is no maximum.")
        if self.state.floored.any():
            details.append("a uniqueness on its floor has none, and the others take it as known.")
        found = [Doubt(InformationWarning, "The standard errors are doubtful", x) for x in details]
        return super().doubts(kind, status) + found

    def replicates(self, resample: str, rng: np.random.Generator) -> Iterator[Any]:
        """Each group keeps its size, unless whole clusters are drawn."""
        members = self.state.items.members
        if self.survey.is_complex or len(members) == 1:
            return super().replicates(resample, rng)
        return resampled_within(self.weights, members, rng)

    def timeline(self) -> Timeline:
        own = self.state.observations
        return Timeline(own.sample.used, own.sample.table.index, own.codes)

    def batch_size(self, resample: str) -> int:
        return max(1, _NUMBERS_AT_ONCE // (_COPIES * self.state.items.values.size))

    def _has_every_category(self, weights: np.ndarray) -> bool:
        """If not, some threshold has no finite estimate."""
        items = self.state.items
        for own in items.statistics_at(weights):
            if not own.weights.any() or ((own.counts > 0).sum(1) < items.order.sizes).any():
                return False
        return True

    def _replicate(self, weights: np.ndarray) -> Replicate:
        items, estimator = self.state.items, self.state.estimator
        groups = items.statistics_at(weights)
        variances = None if estimator == "ulsmv" else items.variances_at(groups)
        return groups, weights_of(items, estimator, groups, variances)

    def _entries(self, ends: list[Maximum]) -> list[np.ndarray]:
        layout = self.state.layout
        return [layout.entries(end.params[: layout.n_free]) for end in ends if end.converged]

    def refit_squares(
        self, batch: list[Replicate], options: Options, tick: Tick
    ) -> list[np.ndarray]:
        """The entries of each replicate that reaches a minimum."""
        state, packing = self.state, Packing(self.state.layout, self.state.items)
        first = state.layout.nearest(state.entries)
        objective = packing.squares(first, metric_at(state, WARM), **self.squares.by_statistic)
        fields = (
            {"weights": weights, "targets": np.array([x.vector for x in own])}
            for own, weights in batch
        )
        cases = [
            Maximum(self.weights.sum(), {name: packing.spread_out(x) for name, x in own.items()})
            for own in fields
        ]
        maximize(objective, replace(options, n_starts=1), cases, tick=tick)
        return self._entries(cases)

    def refit(
        self, batch: list[Any], options: Options, tick: Tick
    ) -> tuple[list[float], np.ndarray]:
        logliks: list[float] = []
        if not (whole := list(filter(self._has_every_category, batch))):
            return logliks, np.zeros((0, 0))
        if self.state.estimator == "ml":
            logliks, ends = refit_marginal(self.state, whole, options, tick)
            entries = self._entries(ends)
        else:
            entries = self.refit_squares([*map(self._replicate, whole)], options, tick)
        if not entries:
            return logliks, np.zeros((0, 0))
        estimates = self.shown(np.array(entries))
        return logliks, estimates[np.isfinite(estimates).all(axis=1)]


def uncertainty_of(
    estimator: ItemEstimator, kind: str, **bootstrap: Unpack[BootstrapOptions]
) -> Uncertainty:
    """Least squares has one formula, the sandwich, whichever information is asked for."""
    if estimator.state.estimator == "ml":
        return uncertainty(estimator, kind, **bootstrap)
    check_kind(kind, bootstrap, ("expected",))
    return uncertainty(estimator, "bootstrap" if kind == "bootstrap" else "sandwich", **bootstrap)
