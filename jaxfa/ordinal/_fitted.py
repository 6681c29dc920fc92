"""What every fit to ordinal columns offers, exploratory or confirmatory."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfa._data import frozen_copy
from jaxfa._inference import ChiSquareTest
from jaxfa._messages import Doubt, IdentificationWarning, counted, listed, one_of, warn_of
from jaxfa._results import criteria, likelihood_lines
from jaxfa.confirmatory import by_group, design_lines, index_lines, outcome
from jaxfa.core import GradedModel
from jaxfa.ordinal._items import Items
from jaxfa.ordinal._responses import Responses
from jaxfa.ordinal._squares import squares_of
from jaxfa.ordinal._state import State


class Irt(NamedTuple):
    """For factors with a variance of one: (..., p, q), and twice (..., p, K)."""

    slopes: Any
    cuts: Any
    difficulties: Any


def irt_of(loadings: Any, uniquenesses: Any, thresholds: Any) -> Irt:
    """It is analytic, for complex steps. A difficulty is right for an item with one factor."""
    sd = np.sqrt(uniquenesses * np.sign(uniquenesses.real) + np.finfo(float).tiny)[..., None]
    total = loadings.sum(-1, keepdims=True)
    return Irt(loadings / sd, thresholds / sd, thresholds / np.where(total == 0, np.inf, total))


def threshold_table(items: Items, values: np.ndarray, prefix: str = "t") -> pd.DataFrame:
    """From (p, K): the ordinal columns, with NaN beyond each one's last threshold."""
    order, width = items.order, items.order.sizes.max() - 1
    names = [f"{prefix}{number}" for number in range(1, width + 1)]
    return pd.DataFrame(np.where(order.cuts, values, np.nan)[:, :width], items.columns, names)[
        order.ordinal
    ]


def irt_table(
    state: State, group: int, values: Irt, factors: list[str], loads: np.ndarray
) -> pd.DataFrame:
    """`loads`, (p, q), marks the loadings that the model has."""
    items, own = state.items, state.items.order.ordinal
    names = ["slope"] if len(factors) == 1 else [f"slope_{name}" for name in factors]
    parts = [
        pd.DataFrame(values.slopes, items.columns, names)[own],
        threshold_table(items, values.cuts, "cut_"),
    ]
    if (single := loads.sum(1) == 1)[own].any():
        difficulties = np.where(single[:, None], values.difficulties, np.nan)
        parts.append(threshold_table(items, difficulties, "difficulty_"))
    table = pd.concat(parts, axis=1)
    table[state.unique_shares[group, own] <= 0] = np.nan
    return table


def graded_model(state: State, responses: Responses) -> GradedModel:
    if responses.continuous.any():
        raise ValueError(
            "A GradedModel has only ordinal items, and these columns are continuous: "
            f"{listed(state.items.columns[responses.continuous])}."
        )
    n_nodes = state.quadrature.n_nodes if state.quadrature else None
    return GradedModel(frozen_copy(responses.slopes), frozen_copy(responses.graded_cuts), n_nodes)


def test_doubts(state: State) -> list[Doubt]:
    doubts = state.items.sample.doubts_about_counts
    if state.degrees_of_freedom >= 0:
        return doubts
    detail = "the model has more parameters than the data have thresholds and correlations."
    return [*doubts, Doubt(IdentificationWarning, "The test and the fit indices are NaN", detail)]


def heading(state: State, title: str, n_factors: int) -> list[str]:
    items, n_ordinal = state.items, int(state.items.order.ordinal.sum())
    columns = counted(n_ordinal, "ordinal item")
    if others := len(items.columns) - n_ordinal:
        columns += f" and {counted(others, 'continuous column')}"
    first = f"{title} of {columns}, by {state.estimator.upper()}: {counted(n_factors, 'factor')}"
    lines = design_lines(first, items.observations)
    fitted, search = likelihood_lines(state.loglik, state.n_params, items.observations.n_obs, state)
    if (grid := state.quadrature) is None:
        lines.append(f"{search}; {counted(state.n_params, 'parameter')}")
    else:
        accuracy = f"{grid.n_nodes} nodes; more move the log-likelihood by {grid.error:.1g}"
        lines += [fitted, f"{search.partition(';')[0]} on {accuracy}"]
    if state.degrees_of_freedom > 0:
        lines += index_lines(squares_of(state).indices(details=False), scaled=True)
    return lines + items.sample.survey.lines()


class ItemFit(ABC):
    """A subclass is a dataclass that has this field."""

    _state: State

    estimator = outcome("estimator", '`"wlsmv"`, `"ulsmv"` or `"ml"`.')
    loglik = outcome("loglik", "The marginal log-likelihood; NaN for least squares.")
    n_params = outcome("n_params", "The distinct free parameters, the thresholds included.")
    degrees_of_freedom = outcome("degrees_of_freedom", "The sample statistics, less those.")
    family = property(lambda self: "normal", doc="That of the responses behind the answers.")

    @abstractmethod
    def _by_factor(self, group: int) -> tuple[Irt, list[str], np.ndarray]:
        """The arguments of `irt_table`."""

    def _criteria(self) -> tuple[float, float]:
        state, n = self._state, self._state.observations.n_obs
        if state.estimator == "ml":
            return criteria(state.loglik, state.n_params, n)
        statistic, df, _ = squares_of(state).own.test
        return criteria(-statistic / 2, -df, n)

    @property
    def aic(self) -> float:
        """`-2 loglik + 2 n_params`, or for least squares `chi_square - 2 df`; lower is better."""
        return self._criteria()[0]

    @property
    def bic(self) -> float:
        """The same with `log(n_obs)` in place of 2. For least squares it is only a rough guide."""
        return self._criteria()[1]

    @property
    def categories(self) -> dict[Any, list[Any]]:
        """Each ordinal column's, from lowest to highest. Its thresholds lie between them."""
        return self._state.items.category_names

    @property
    def quadrature(self) -> dict[str, float] | None:
        """For `"ml"`, the grid's `n_nodes`, and its log-likelihood's `error` by a finer one."""
        grid = self._state.quadrature
        return None if grid is None else {"n_nodes": grid.n_nodes, "error": grid.error}

    @property
    def correlations(self) -> pd.DataFrame:
        """The data's polychoric correlations."""
        return by_group(
            self._state, [*map(self._state.items.correlation_table, self._state.items.statistics)]
        )

    def irt_parameters(self) -> pd.DataFrame:
        """Each item's probit `slope` on each factor, and its `cut_1`, `cut_2` and so on.

        P(answer is among the first k) = Phi(cut_k - slopes @ factors), for factors with a mean of
        zero and a variance of one: in the first group, if the groups share a loading on it. An item
        with one factor also has a `difficulty_k`, the factor's value at which that is a half.
        `standard_errors` has the same method.

        Example:
            >>> passed = jaxfa.datasets.exam_marks() >= 50
            >>> fit = jaxfa.fit(passed, 1, ordered=True)
            >>> fit.irt_parameters().loc["vectors"].round(1).to_dict()
            {'slope': 0.8, 'cut_1': -0.2, 'difficulty_1': -0.2}
        """
        state, groups = self._state, range(len(self._state.entries))
        return by_group(state, [irt_table(state, g, *self._by_factor(g)) for g in groups])

    def lr_test(self) -> ChiSquareTest:
        """The scaled-and-shifted test against unrestricted thresholds and correlations.

        Example:
            >>> passed = jaxfa.datasets.exam_marks() >= 50
            >>> jaxfa.fit(passed, 1, ordered=True).lr_test().df
            5
        """
        warn_of(test_doubts(self._state))
        return squares_of(self._state).own.test

    def fit_indices(self, robust: bool = False) -> pd.Series:
        """That test, and from it RMSEA with its 90% interval, CFI and TLI; and SRMR.

        They are those that lavaan calls scaled. For `"ml"` they judge the same residuals.

        Args:
            robust: Whether to add `chi_square_unscaled`, and the `scaling_factor` that it is
                divided by before the `shift` is added.

        Example:
            >>> passed = jaxfa.datasets.exam_marks() >= 50
            >>> float(jaxfa.fit(passed, 1, ordered=True).fit_indices()["df"])
            5.0
        """
        one_of("robust", robust, [False, True], " To choose some: fit_indices()[['cfi', 'tli']].")
        warn_of(test_doubts(self._state))
        return squares_of(self._state).indices(details=robust)

    def __repr__(self) -> str:
        state = self._state
        return (
            f"{type(self).__name__}(estimator={state.estimator!r}, "
            f"n_factors={len(state.specification.variables.factors)}, "
            f"n_obs={state.observations.n_obs}, converged={state.converged})"
        )
