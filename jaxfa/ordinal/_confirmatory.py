"""The result of a confirmatory fit to ordinal columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxfa._inference import BootstrapOptions, Uncertainty
from jaxfa._messages import listing_options, warn_of
from jaxfa._results import Cell, Report, Saved, Summary
from jaxfa.confirmatory import (
    PathFit,
    as_frame,
    by_group,
    group_codes,
    modification_table,
    reliability,
    residuals,
    sections_of,
    selected,
)
from jaxfa.core import GradedModel
from jaxfa.ordinal._doubts import confirmatory_doubts, item_doubts
from jaxfa.ordinal._fitted import (
    Irt,
    ItemFit,
    graded_model,
    heading,
    test_doubts,
    threshold_table,
)
from jaxfa.ordinal._listing import Listed, OrdinalConfirmatoryErrors, PathEstimator
from jaxfa.ordinal._marginal import responses_in
from jaxfa.ordinal._scores import read_answers, scores
from jaxfa.ordinal._squares import squares_of
from jaxfa.ordinal._state import State
from jaxfa.ordinal._uncertainty import uncertainty_of


def _scored(state: State, group: int, places: np.ndarray) -> tuple[np.ndarray, ...]:
    """As for a likelihood, with the curvature of the squares for its information."""
    squares, size = squares_of(state), state.items.order.size
    own, slopes = slice(group * size, (group + 1) * size), squares.slopes(group, places)[0]
    weighted = slopes * squares.weights[own]
    explained = weighted @ squares.jacobian[own] @ squares.inverse.root
    return slopes @ squares.pulls[own], weighted @ slopes.T, explained


@dataclass(frozen=True, eq=False, repr=False)
class OrdinalConfirmatoryFit(ItemFit, PathFit, Saved, kind="ordinal.confirmatory_fit"):
    """A confirmatory model of the normal responses behind ordinal answers. It is immutable.

    With groups, their values are the first level of each table's index.
    """

    _state: State
    _standardized: bool = False

    @cached_property
    def _listed(self) -> Listed:
        return Listed(self._state, self._standardized)

    def _by_factor(self, group: int) -> tuple[Irt, list[str], np.ndarray]:
        return self._listed.by_factor(self._listed.irt, group)

    def _moments(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """With the fitted value for a pair that is never answered together."""
        items = self._state.items
        units = np.outer(items.units.scale, items.units.scale)
        return [
            (fitted * units, np.where(own.together > 0, own.scale, fitted) * units)
            for own, (_, fitted) in zip(items.statistics, self._state.implied, strict=True)
        ]

    @property
    def thresholds(self) -> pd.DataFrame:
        """Items by `t1`, `t2` and so on, with NaN beyond an item's last."""
        state, values = self._state, self._state.layout.split(self._listed.own.entries).thresholds
        return by_group(state, [threshold_table(state.items, own) for own in values])

    @property
    def model(self) -> GradedModel | dict[Any, GradedModel]:
        """A pytree of NumPy arrays; with groups, a dict. Answers are coded from zero.

        Its factors are those with observed indicators, each less its regression on the ones before
        and standardised in its own group. It leaves out any residual covariances.
        """
        state = self._state
        models = [graded_model(state, own) for own in responses_in(state)]
        return dict(zip(self.groups, models, strict=True)) if self.groups else models[0]

    @listing_options
    def standard_errors(
        self, kind: str = "auto", **bootstrap: Unpack[BootstrapOptions]
    ) -> OrdinalConfirmatoryErrors:
        """The errors and the covariance of the estimates, standardized if the fit is.

        Args:
            kind, **bootstrap: As in `OrdinalFit.standard_errors`.

        Example:
            >>> passed = jaxfa.datasets.exam_marks() >= 50
            >>> fit = jaxfa.cfa(passed, "f =~ " + " + ".join(passed), ordered=True)
            >>> fit.standard_errors().kind
            'sandwich'
        """
        spread = uncertainty_of(PathEstimator(self._listed), kind, **bootstrap)
        warn_of(spread.doubts)
        return OrdinalConfirmatoryErrors(self._state, self._standardized, spread)

    def modification_indices(self) -> pd.DataFrame:
        """As in `ConfirmatoryFit`. `mi` is the fall in the unscaled statistic, and only ranks them.

        Example:
            >>> passed = jaxfa.datasets.exam_marks() >= 50
            >>> fit = jaxfa.cfa(passed, "f =~ " + " + ".join(passed), ordered=True)
            >>> set(fit.modification_indices()["op"])
            {'~~'}
        """
        with self._state.items.threads():
            return modification_table(self._state, partial(_scored, self._state))

    def residuals(self, kind: str = "correlation") -> pd.DataFrame:
        """The polychoric correlations less the fitted ones; NaN for a pair that no row has.

        Args:
            kind: `"correlation"`, or `"covariance"` to keep any continuous columns' units.

        Example:
            >>> passed = jaxfa.datasets.exam_marks() >= 50
            >>> jaxfa.cfa(passed, "f =~ " + " + ".join(passed), ordered=True).residuals().shape
            (5, 5)
        """
        together = np.vstack([own.together for own in self._state.items.statistics])
        return residuals(self._state, self._moments(), kind).where(together > 0)

    def reliability(self, reverse: Sequence[str] = ()) -> pd.DataFrame:
        """As in `ConfirmatoryFit`, for the sums of the responses: ordinal omega and alpha.

        The sums of the answers themselves are less reliable.

        Args:
            reverse: The negatively keyed items.

        Example:
            >>> passed = jaxfa.datasets.exam_marks() >= 50
            >>> list(jaxfa.cfa(passed, "f =~ " + " + ".join(passed), ordered=True).reliability())
            ['omega', 'alpha']
        """
        return reliability(self._state, self._moments(), reverse)

    @listing_options
    def scores(
        self,
        data: Any = None,
        *,
        group: Any = None,
        method: str | None = None,
        return_sd: bool = False,
    ) -> Any:
        """The factor scores of each row, in the model's own scale.

        As in lavaan, they take no account of residual covariances.

        Args:
            data, group: As in `ConfirmatoryFit.scores`.
            method, return_sd: As in `OrdinalFit.scores`.

        Example:
            >>> passed = jaxfa.datasets.exam_marks() >= 50
            >>> jaxfa.cfa(passed, "f =~ " + " + ".join(passed), ordered=True).scores().shape
            (88, 1)
        """
        state, variables = self._state, self._state.specification.variables
        if data is None and group is not None:
            raise ValueError("group was given without the data that it belongs to.")
        groups = state.observations.codes
        if data is not None:
            frame = as_frame(data.to_frame().T if isinstance(data, pd.Series) else data)
            data, groups = selected(frame, variables.observed), group_codes(state, frame, group)
        turn = np.eye(self.n_factors)
        predicted = scores(
            state, read_answers(state, data), groups, method, turn, variables.factors
        )
        return predicted if return_sd else predicted.mean

    def _report(self, spread: Uncertainty | None) -> Report:
        state, rows = self._state, self._listed.rows
        values, standard = (
            Listed(state, x).estimates[: len(rows)] for x in (self._standardized, True)
        )
        errors = (
            (np.nan * values, [""] * len(rows))
            if spread is None
            else (spread.errors, spread.status)
        )
        sizes = (
            np.ones(len(rows))
            if self._standardized
            else np.fmax(np.abs(values), errors[0][: len(rows)])
        )
        rows = rows.assign(
            estimate=np.array([*map(Cell, values, sizes, *errors)]),
            standardized=np.array([Cell(value, 1.0) for value in standard]),
        )
        tables = sections_of(state, rows, self._standardized)
        if not values[rows["op"] == "~1"].any():
            del tables["Intercepts and means"]
        lines = heading(state, "Confirmatory model", self.n_factors)
        lines += ["Theta parameterisation"] * state.layout.theta + [
            "Standardized"
        ] * self._standardized
        doubts = item_doubts(state.items, state.estimator) + confirmatory_doubts(state)
        doubts += [x for x in test_doubts(state) if spread is None or x not in spread.doubts]
        return Report(lines, tables, [*map(str, doubts)]).with_errors(spread)

    def summary(
        self, errors: str | OrdinalConfirmatoryErrors | None = "auto", *, standardized: bool = False
    ) -> Summary:
        """The fit indices, the estimates with their errors, and any doubts, as text.

        Args:
            errors, standardized: As in `ConfirmatoryFit.summary`.

        Example:
            >>> passed = jaxfa.datasets.exam_marks() >= 50
            >>> fit = jaxfa.cfa(passed, "f =~ " + " + ".join(passed), ordered=True)
            >>> "algebra | t1" in fit.summary()
            True
        """
        if standardized:
            return self.standardized().summary(errors)
        if isinstance(errors, str):
            return self._report(uncertainty_of(PathEstimator(self._listed), errors)).render()
        return self._report(None if errors is None else self._own(errors)._uncertainty).render()

    def _repr_html_(self) -> str:
        return self.summary(None)._repr_html_()
