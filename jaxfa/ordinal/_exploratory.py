"""The result of an exploratory fit to ordinal columns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from jaxfa._inference import BootstrapOptions, Uncertainty
from jaxfa._messages import listing_options, one_of, warn_of
from jaxfa._results import Cell, Report, Saved, Summary, cells
from jaxfa.confirmatory import outcome
from jaxfa.core import GradedModel, column_spread
from jaxfa.exploratory import (
    Solution,
    View,
    described_rotation,
    rotated_view,
    unused,
)
from jaxfa.ordinal._doubts import exploratory_doubts, item_doubts
from jaxfa.ordinal._fitted import Irt, ItemFit, graded_model, heading, test_doubts
from jaxfa.ordinal._packing import direct_factors
from jaxfa.ordinal._rotated import (
    ItemEstimates,
    OrdinalErrors,
    RotatedEstimator,
    by_factor,
    canonical_model,
    canonical_turn,
    item_estimates,
    labelled,
)
from jaxfa.ordinal._scores import read_answers, scores
from jaxfa.ordinal._state import State
from jaxfa.ordinal._uncertainty import uncertainty_of
from jaxfa.rotation import DEFAULT_STARTS


def _estimate(name: str, doc: str) -> Any:
    return property(lambda self: labelled(self._state, self._shown, self._estimates, name), doc=doc)


@dataclass(frozen=True, eq=False, repr=False)
class OrdinalFit(ItemFit, Solution, Saved, kind="ordinal.fit"):
    """A factor model of the normal responses behind ordinal answers. It is immutable.

    Each such response has a variance of one, so its loadings are standardised. A continuous column
    keeps its own units.
    """

    _state: State
    _shown: View

    loadings = _estimate("loadings", "A DataFrame, variables by factors: the pattern.")
    thresholds = _estimate("thresholds", "A DataFrame, items by `t1`, `t2`; NaN beyond the last.")
    uniquenesses = _estimate("uniquenesses", "A Series: the errors' part of each variance.")
    communalities = _estimate("communalities", "A Series: the factors' part.")
    factor_corr = _estimate("factor_corr", "A DataFrame; the identity unless rotated obliquely.")
    mean = _estimate("mean", "A Series, for any continuous columns.")
    converged = outcome("converged", "Whether the best start ended within `tol` of an optimum.")
    n_steps = outcome("n_steps", "The number of steps that the best start took.")
    n_starts = outcome("n_starts", "The number of starts that least squares tried.")
    starts_at_best = outcome("starts_at_best", "How many of them reached its best minimum.")

    @cached_property
    def _estimates(self) -> ItemEstimates:
        return item_estimates(self._state, self._shown)

    @property
    def _view(self) -> View:
        return self._shown

    def _with_view(self, view: View) -> Self:
        return replace(self, _shown=view)

    def _sample_matrix(self) -> np.ndarray:
        (own,), scale = self._state.items.statistics, self._state.items.units.scale
        return np.where(own.together > 0, own.scale * np.outer(scale, scale), np.nan)

    @property
    def _data_spread(self) -> np.ndarray:
        return column_spread(self._state.kept(canonical_model))

    @property
    def _by_likelihood(self) -> bool:
        return False

    def _by_factor(self, group: int) -> tuple[Irt, list[str], np.ndarray]:
        return by_factor(self._shown, self._estimates)

    @property
    def n_factors(self) -> int:
        """The number of factors."""
        return len(self._shown.matrix)

    @property
    def n_obs(self) -> float:
        """The number of rows with an answer, or the sum of their frequency weights."""
        return self._state.observations.n_obs

    @property
    def heywood(self) -> list[Any]:
        """The names of the columns whose uniqueness is on its floor."""
        return list(self._state.items.columns[self._state.floored[0]])

    @property
    def model(self) -> GradedModel:
        """A pytree of NumPy arrays, whose answers are coded from zero in the order of `categories`.

        It follows an orthogonal rotation, and stays canonical under an oblique one.
        """
        state, view = self._state, self._shown
        own = state.given(0, direct_factors(state.layout))[0]
        slopes = own.slopes @ state.kept(canonical_turn)
        return graded_model(
            state, replace(own, slopes=slopes if view.oblique else slopes @ view.matrix)
        )

    def rotate(
        self,
        method: str | Callable[..., Any],
        *,
        oblique: bool | None = None,
        normalize: bool | None = None,
        n_starts: int = DEFAULT_STARTS,
        **options: Any,
    ) -> "OrdinalFit":
        """The same fit with rotated factors. The arguments are those of `FactorFit.rotate`.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks() >= 50, 1, ordered=True)
            >>> fit.rotate("geomin").loadings.shape
            (5, 1)
        """
        model, columns = self._state.kept(canonical_model), self._state.items.columns
        view = rotated_view(model, columns, method, (oblique, normalize), n_starts, options)
        return self._rotated_to(view)

    @listing_options
    def standard_errors(
        self, kind: str = "auto", **bootstrap: Unpack[BootstrapOptions]
    ) -> OrdinalErrors:
        """The errors of the estimates as they are rotated and scaled.

        Args:
            kind: `"bootstrap"`; or for `"ml"`, as in `FactorFit.standard_errors`. For least squares
                every other kind is the sandwich, as in lavaan.
            **bootstrap: As in `FactorFit.standard_errors`, but none is parametric.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks() >= 50, 1, ordered=True)
            >>> fit.standard_errors().thresholds["t1"].round(2).tolist()
            [0.15, 0.13, 0.13, 0.13, 0.14]
        """
        spread = uncertainty_of(RotatedEstimator(self._state, self._shown), kind, **bootstrap)
        warn_of(spread.doubts)
        return OrdinalErrors(self._state, self._shown, spread)

    def _own(self, errors: Any) -> OrdinalErrors:
        if not (
            isinstance(errors, OrdinalErrors)
            and errors._state.observations.n_obs == self.n_obs
            and np.array_equal(errors._parameters.estimates.loadings, self._estimates.loadings)
        ):
            raise ValueError("These errors belong to another fit, rotation or scaling.")
        return errors

    @listing_options
    def scores(
        self, data: Any = None, *, method: str | None = None, return_sd: bool = False
    ) -> Any:
        """The factor scores of each row, as a DataFrame with the data's index.

        Args:
            data: New rows, whose columns are matched by name; by default those that were fitted.
            method: `"mode"` of the factors given the answers, the default for least squares; or
                for at most three factors their `"mean"` (EAP), the default for `"ml"`.
            return_sd: Whether to return `(mean, sd)`, with the scores' errors given the estimates.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks() >= 50, 1, ordered=True)
            >>> fit.scores().shape
            (88, 1)
        """
        state, answers = self._state, read_answers(self._state, data)
        turn, groups = (
            state.kept(canonical_turn) @ self._shown.matrix,
            np.zeros(len(answers.index), int),
        )
        predicted = scores(state, answers, groups, method, turn, self.factor_names)
        return predicted if return_sd else predicted.mean

    def _tables(self, spread: Uncertainty | None) -> dict[str, pd.DataFrame]:
        state, view, values = self._state, self._shown, self._estimates
        text, factors = cells(values, spread), self.factor_names

        def table(name: str) -> Any:
            return labelled(state, view, text, name)

        main = table("loadings").assign(**{unused("uniqueness", factors): text.uniquenesses})
        tables = {"Loadings": main}
        if view.oblique:
            tables["Factor correlations"] = (
                table("factor_corr").where(np.tri(len(factors), k=-1, dtype=bool), "").iloc[1:, :-1]
            )
        tables["Thresholds"] = table("thresholds").where(self.thresholds.notna(), "")
        if len(means := table("mean")) and not view.standardized:
            tables["Continuous columns"] = means.to_frame()
        return tables | {
            "Explained variance": self.explained_variance.T.map(lambda x: Cell(x, 1.0))
        }

    def summary(self, errors: str | OrdinalErrors | None = "auto") -> Summary:
        """The fit indices, the estimates with their errors, and any doubts, as text.

        Args:
            errors: A kind of `standard_errors`, its result, or None.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks() >= 50, 1, ordered=True)
            >>> "Thresholds" in fit.summary()
            True
        """
        state, spread = self._state, None
        if isinstance(errors, str):
            one_of("errors", errors, ["auto", "observed", "expected", "sandwich", "bootstrap"])
            spread = uncertainty_of(RotatedEstimator(state, self._shown), errors)
        elif errors is not None:
            spread = self._own(errors)._uncertainty
        lines = heading(state, "Factor analysis", self.n_factors)
        lines.append(f"Rotation: {described_rotation(self.rotation, self.rotation_options)}")
        doubts = item_doubts(state.items, state.estimator) + exploratory_doubts(state)
        doubts += [x for x in test_doubts(state) if spread is None or x not in spread.doubts]
        notes = [*map(str, state.items.sample.value_doubts() + doubts)]
        return Report(lines, self._tables(spread), notes).with_errors(spread).render()

    def _repr_html_(self) -> str:
        return self.summary(None)._repr_html_()
