"""Compare nested ordinal models: two that the user fitted, or those of measurement invariance."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from jaxfa._inference import ChiSquareTest, chi_square_test, effective_parameters
from jaxfa._messages import BoundaryWarning, Doubt, IdentificationWarning, warn_of
from jaxfa._optimize import SAME_MAXIMUM
from jaxfa.confirmatory import (
    Choices,
    Invariance,
    Model,
    check_order,
    check_several_groups,
    invariance_of,
    tied_by_labels,
)
from jaxfa.ordinal._confirmatory import OrdinalConfirmatoryFit
from jaxfa.ordinal._doubts import confirmatory_doubts
from jaxfa.ordinal._fitted import ItemFit, test_doubts
from jaxfa.ordinal._fitting import Request, confirmed, path_starts
from jaxfa.ordinal._items import Items
from jaxfa.ordinal._marginal import MarginalCurvature
from jaxfa.ordinal._squares import squares_of
from jaxfa.ordinal._state import State

# Loadings alone cannot be held equal and tested: a response's scale is set by its thresholds.
_LEVELS = {
    "configural": (),
    "scalar": ("loadings", "thresholds"),
    "strict": ("loadings", "thresholds", "residuals"),
}


def _positions(ours: Items, theirs: Items) -> np.ndarray:
    """Where each of our statistics stands among theirs, whose columns may be in another order."""
    names, order = [*map(str, theirs.columns)], theirs.order
    same = sorted(map(str, ours.columns)) == sorted(names)
    places = np.array([names.index(str(name)) for name in ours.columns] if same else [])
    same = same and all(
        np.array_equal(a, b, equal_nan=True)
        for a, b in (
            (
                ours.sample.table.values[ours.sample.used],
                theirs.sample.table.values[theirs.sample.used][:, places],
            ),
            (ours.order.sizes, order.sizes[places]),
            (ours.weights, theirs.weights),
            (
                ours.observations.codes[ours.sample.used],
                theirs.observations.codes[theirs.sample.used],
            ),
        )
    )
    if not same:
        raise ValueError("The two models must be of the same rows, groups and ordinal columns.")
    thresholds, scale = np.zeros(order.cuts.shape, int), np.zeros((len(names),) * 2, int)
    thresholds[order.locations] = np.arange(count := len(order.locations[0]))
    scale[order.cells] = scale.T[order.cells] = np.arange(count, order.size)
    own = ours.order.flat(thresholds[places], scale[np.ix_(places, places)])
    return (own + order.size * np.arange(len(ours.members))[:, None]).ravel()


def difference(
    smaller: State, larger: State, robust: bool | None
) -> tuple[ChiSquareTest, list[Doubt]]:
    """For the likelihood, the robust statistic is Satorra and Bentler's (2001)."""
    positions, doubts = _positions(larger.items, smaller.items), test_doubts(larger)
    if larger.estimator != "ml":
        test, gain, _, _ = squares_of(larger).against(squares_of(smaller), positions)
    else:
        gain, df, factor = (
            2 * (larger.loglik - smaller.loglik),
            larger.n_params - smaller.n_params,
            1.0,
        )
        if df and (larger.items.sample.survey.is_complex if robust is None else robust):
            low, high = (
                effective_parameters(x.kept(MarginalCurvature)).sum() for x in (smaller, larger)
            )
            factor = (high - low) / df if high > low else np.nan
        test = chi_square_test(max(gain, 0) / factor, df)
    if gain < -2 * SAME_MAXIMUM:
        detail = "the one with fewer parameters fits better, so the test is NaN."
        doubts = [*doubts, Doubt(IdentificationWarning, "The models are not nested", detail)]
        test = ChiSquareTest(np.nan, test.df, np.nan)
    if smaller.floored.any() or larger.floored.any():
        detail = "the chi-square is only a guide."
        doubts = [*doubts, Doubt(BoundaryWarning, "An estimate is on a bound", detail)]
    return test, doubts


def lr_test(smaller: Any, larger: Any, robust: bool | None) -> ChiSquareTest:
    if not (isinstance(smaller, ItemFit) and isinstance(larger, ItemFit)):
        raise TypeError("lr_test takes two fits of one kind, and only one of these has ordered=.")
    if smaller.estimator != larger.estimator:
        raise ValueError(f"The estimators differ: {smaller.estimator!r} and {larger.estimator!r}.")
    if robust is False and larger.estimator != "ml":
        raise ValueError("The test of least squares is always scaled: unscaled, it has no p-value.")
    _positions(larger._state.items, smaller._state.items)
    check_order(smaller.n_params - larger.n_params)
    test, doubts = difference(smaller._state, larger._state, robust)
    warn_of(doubts)
    return test


def invariance(
    model: Model, items: Items, choices: Choices, robust: bool | None, request: Request
) -> Invariance:
    """In the theta parameterisation, which alone has residual variances to hold equal."""
    levels = (replace(choices, group_equal=equal, theta=True) for equal in _LEVELS.values())
    check_several_groups(items.observations.labels)
    models = [path_starts(model, items, own, request) for own in levels]
    warn_of(tied_by_labels(models[0].table))
    states = confirmed(models, request)
    with items.threads():
        indices = [squares_of(state).indices(details=False) for state in states]
        doubts = [confirmatory_doubts(state) + test_doubts(state) for state in states]
        steps = [difference(smaller, larger, robust) for larger, smaller in pairwise(states)]
    fits = dict(zip(_LEVELS, map(OrdinalConfirmatoryFit, states), strict=True))
    return invariance_of(fits, indices, doubts, steps, robust=True)
