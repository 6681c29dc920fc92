"""The front doors for ordinal columns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data import feasible_counts
from jaxfa._messages import listed, one_of, warn_of, warn_of_many, whole_number
from jaxfa._numerics import one_blas_thread
from jaxfa._search import Options, progress_bar, read_options
from jaxfa.confirmatory import (
    Choices,
    Model,
    as_frame,
    columns_of,
    read_model,
    read_observations,
    specify,
)
from jaxfa.exploratory import Selection, View
from jaxfa.families import read_family
from jaxfa.ordinal._categories import as_frame_or_array, chosen_columns, numbered
from jaxfa.ordinal._confirmatory import OrdinalConfirmatoryFit
from jaxfa.ordinal._doubts import confirmatory_doubts, exploratory_doubts, item_doubts
from jaxfa.ordinal._exploratory import OrdinalFit
from jaxfa.ordinal._items import Items, items_of
from jaxfa.ordinal._marginal import (
    START_SHARE,
    check_count,
    check_integrable,
    fit_marginal,
    proper_start,
)
from jaxfa.ordinal._search import (
    PathStarts,
    Tick,
    fit_paths,
    oriented,
)
from jaxfa.ordinal._squares import squares_of
from jaxfa.ordinal._state import ESTIMATORS, State
from jaxfa.ordinal._unrestricted import (
    fit_loadings,
    triangular,
    unrestricted_entries,
    unrestricted_layout,
)

# It places the estimates within about a ten-thousandth of their errors.
_TOLERANCE = 1e-12
# The likelihood's least uniqueness, at which an item's slope is about ten.
_FLOOR = 0.01
_FEWEST_NODES = 3
# As in lavaan, either of these in `group_equal` brings the other.
_LOCATIONS = ("thresholds", "intercepts")
# Why each of these arguments is refused. It may be None or False.
_REFUSED = {
    "covariates": "take them into jaxfa.cfa as groups, or as columns of the model",
    "n_obs": "ordinal models need the answers themselves",
    "smooth": "least squares needs no positive definite matrix",
    "fixed": "the responses are normal, with no parameter to hold",
    "method": "choose an estimator instead",
    "penalize_skewness": "the responses are normal",
    "penalize_uniquenesses": "raise min_uniqueness instead",
    "bounds": "a negative variance is reported as it is",
    "devices": "they run on the default device",
}


@dataclass(frozen=True)
class Request:
    estimator: str
    options: Options
    n_nodes: int | None
    progress: bool | None

    @property
    def by_squares(self) -> str:
        """The estimator of least squares, which also gives the likelihood its starts."""
        return "ulsmv" if self.estimator == "ulsmv" else "wlsmv"


def refuse(**keywords: Any) -> None:
    for name, why in _REFUSED.items():
        if (given := keywords.get(name)) is not None and given is not False:
            raise TypeError(f"{name} cannot go with ordered: {why}.")


def read_request(family: Any, estimator: Any, **keywords: Any) -> Request:
    for name in [family] if isinstance(family, str) or not isinstance(family, Iterable) else family:
        if (own := read_family(name).name) != "normal":
            raise ValueError(
                f"ordered cannot go with family={own!r}: the responses behind ordinal answers are "
                "normal. No answer is far out, so heavy tails are not needed."
            )
    refuse(**keywords)
    estimator = "wlsmv" if estimator is None else estimator
    estimator = estimator.lower() if isinstance(estimator, str) else estimator
    one_of("estimator for ordinal columns", estimator, ESTIMATORS)
    if (n_nodes := keywords.get("n_nodes")) is not None:
        if estimator != "ml":
            raise TypeError("n_nodes is for estimator='ml'. Least squares has no quadrature.")
        n_nodes = whole_number("n_nodes", n_nodes, _FEWEST_NODES)
    defaults = {"tol": _TOLERANCE, "min_uniqueness": _FLOOR if estimator == "ml" else None}
    given: Any = defaults | {name: value for name, value in keywords.items() if value is not None}
    options = read_options(given, [read_family("normal")], [1])
    return Request(estimator, options, n_nodes, keywords.get("progress"))


def _unrestricted(
    items: Items, rivals: list[np.ndarray], outcome: dict[str, Any], request: Request, tick: Tick
) -> State:
    (own,), by_likelihood = items.statistics, request.estimator == "ml"
    layout, anchors = unrestricted_layout(items, rivals[0], theta=by_likelihood)

    def at(loadings: np.ndarray, bounded: bool) -> State:
        entries = unrestricted_entries(layout, triangular(loadings, anchors), own)
        return State(
            layout, items, request.by_squares, request.options, entries, bounded, **outcome
        )

    if not by_likelihood:
        return at(rivals[0], True)
    longest = own.sd[:, None] * np.sqrt(1 - max(START_SHARE, request.options.floor))
    shrunk = (
        x * longest / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), longest) for x in rivals
    )
    return fit_marginal([at(x, False) for x in shrunk], request.n_nodes, tick)


def _explored(items: Items, n_factors: Iterable[Any], request: Request) -> list[OrdinalFit]:
    items.check_size()
    counts = feasible_counts(n_factors, len(items.columns), items.sample.n_rows)
    if request.estimator == "ml":
        check_count(max(counts))
    fits = []
    with progress_bar(len(counts), "models", request.progress) as bar, items.threads():
        warn_of(item_doubts(items, request.estimator))
        found = fit_loadings(
            items, counts, request.by_squares, request.options, lambda: bar.update(0)
        )
        for count, own in zip(counts, found, strict=True):
            state = _unrestricted(items, *own, request, lambda: bar.update(0))
            fits.append(OrdinalFit(state, View(np.eye(count))))
            bar.update()
    return fits


def fit(items: Items, n_factors: int, request: Request) -> OrdinalFit:
    (found,) = _explored(items, [n_factors], request)
    warn_of(exploratory_doubts(found._state))
    return found


def selection_of(items: Items, n_factors: Any, criterion: str, request: Request) -> Selection:
    one_of("criterion for ordinal columns", criterion, ["bic", "aic"])
    counts = n_factors if isinstance(n_factors, Iterable) else [n_factors]
    fits = _explored(items, counts, request)
    warn_of(items.sample.doubts_about_counts)
    doubts = [exploratory_doubts(own._state) for own in fits]
    warn_of_many(doubts, [own.n_factors for own in fits], "models")
    indices = pd.DataFrame(squares_of(own._state).indices(details=False) for own in fits)
    extra = indices.drop(columns=["rmsea_lower", "rmsea_upper"]).astype({"df": int}).to_dict("list")
    extra["degenerate"] = [False] * len(fits)
    return Selection({(own.family, own.n_factors): own for own in fits}, criterion, extra)  # type: ignore[misc, arg-type]


@one_blas_thread()
def read_answered(
    data: Any, text: str, ordered: Any, group: Any, missing: Any, request: Request, **rows: Any
) -> tuple[Model, Items]:
    if isinstance(data, str) and not isinstance(text, str):
        raise TypeError("The data come first, and then the model.")
    if request.estimator == "ml":
        one_of("missing for estimator='ml'", missing or "ml", ["ml", "fiml", "listwise"])
    else:
        advice = " For missing='ml', pass estimator='ml' too."
        one_of("missing for least squares", missing or "pairwise", ["pairwise", "listwise"], advice)
    frame = as_frame(as_frame_or_array(data))
    model, columns = read_model(text, columns_of(frame)), np.array(columns_of(frame))
    if names := model.variables.covariates:
        raise ValueError(
            f"An ordinal model is not conditional on covariates, such as {listed(names)}. Use them "
            "as groups; or give each a variance, as in 'age ~~ age', to model it as a normal or an "
            "ordinal column."
        )
    ordinal = np.isin(model.variables.observed, columns[chosen_columns(ordered, [*columns])])
    frame, labels = numbered(frame, np.array(model.variables.observed)[ordinal])
    missing = "listwise" if missing == "listwise" else "ml"
    items = items_of(
        read_observations(frame, model.variables, group, missing, **rows), ordinal, labels
    )
    items.check_size()
    return model, items


def path_starts(model: Model, items: Items, choices: Choices, request: Request) -> PathStarts:
    for name in ("std_lv", "orthogonal"):
        one_of(name, getattr(choices, name), [False, True])
    if (choices.group_equal or choices.group_partial) and items.observations.names is None:
        raise ValueError("group_equal and group_partial need groups: pass group=.")
    if "residuals" in choices.group_equal and not choices.theta:
        raise ValueError(
            "An ordinal column's residual variance is no parameter here. To hold them equal, pass "
            "parameterization='theta'."
        )
    sizes = zip(model.variables.observed, items.order.sizes.tolist(), strict=True)
    categories = {name: size for name, size in sizes if size}
    choices = replace(choices, n_groups=len(items.members), has_means=True, categories=categories)
    if {*_LOCATIONS} & {*choices.group_equal}:
        choices = replace(choices, group_equal=(*choices.group_equal, *_LOCATIONS))
    starts = PathStarts(specify(model, choices), items, choices.theta)
    if request.estimator == "ml":
        check_integrable(starts.packing.layout)
    return starts


def confirmed(models: Sequence[PathStarts], request: Request) -> list[State]:
    states, items = [], models[0].items
    with progress_bar(len(models), "models", request.progress) as bar, items.threads():
        warn_of(item_doubts(items, request.estimator))
        for starts in models:
            found = fit_paths(starts, request.by_squares, request.options, lambda: bar.update(0))
            if request.estimator == "ml":
                points = [proper_start(own, starts.first) for own in found]
                found = [oriented(fit_marginal(points, request.n_nodes, lambda: bar.update(0)))]
            states.append(found[0])
            bar.update()
    return states


def cfa(model: Model, items: Items, choices: Choices, request: Request) -> OrdinalConfirmatoryFit:
    (state,) = confirmed([path_starts(model, items, choices, request)], request)
    with items.threads():
        warn_of(confirmatory_doubts(state))
    return OrdinalConfirmatoryFit(state)
