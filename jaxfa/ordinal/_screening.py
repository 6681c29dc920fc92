"""The number of factors, from the polychoric correlations."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data import max_factors, read_covariance
from jaxfa._messages import one_of, saying_once, warn_of, whole_number
from jaxfa.core import ENDLESS, log_interval, normal_density
from jaxfa.exploratory import (
    KINDS,
    Correlations,
    FactorCounts,
    MinimumAveragePartial,
    ParallelAnalysis,
    can_be_shuffled,
    default_most,
    minimum_average_partial,
    parallel_analyses,
    regular_correlations,
    screened_correlations,
    shuffles,
    side_by_side,
)
from jaxfa.ordinal._doubts import item_doubts
from jaxfa.ordinal._fitting import Request, selection_of
from jaxfa.ordinal._items import Items
from jaxfa.ordinal._statistics import Statistics


def _attenuated(items: Items, seed: int) -> Iterator[np.ndarray]:
    """Near zero a polychoric correlation is that of the mean responses, over their sds."""
    (own,), values, sd = items.statistics, items.values.copy(), np.ones(len(items.columns))
    for column in np.flatnonzero(items.order.ordinal):
        edges = np.r_[-ENDLESS, own.thresholds[column, items.order.cuts[column]], ENDLESS]
        logs = log_interval(edges[:-1], edges[1:])
        means = normal_density(edges[:-1], logs) - normal_density(edges[1:], logs)
        sd[column], seen = np.sqrt(np.exp(logs) @ means**2), ~np.isnan(values[:, column])
        values[seen, column] = means[values[seen, column].astype(int)]
    scored = replace(items.sample, table=replace(items.sample.table, values=values))
    gains = np.where(np.eye(len(sd)), 1, 1 / np.outer(sd, sd))
    return (matrix * gains for matrix in screened_correlations(scored, seed, None).unrelated)


def _regular(items: Items, smooth: bool) -> np.ndarray:
    matrix = pd.DataFrame(items.statistics[0].correlations, items.columns, items.columns)
    return regular_correlations(read_covariance(matrix, items.sample.n_obs, smooth), smooth)


def _screened(items: Items) -> None:
    if items.sample.n_rows <= len(items.columns):
        raise ValueError(
            f"The polychoric correlations of {len(items.columns)} columns need more rows than that."
        )
    items.check_pairs()
    warn_of(item_doubts(items, "wlsmv") + items.sample.doubts_about_counts)


def _parallel(
    items: Items, kinds: Sequence[str], regular: np.ndarray | None, seed: int, *how: Any
) -> dict[str, ParallelAnalysis]:
    (own,), p = items.statistics, len(items.columns)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    unrelated: Iterator[np.ndarray]
    if can_be_shuffled(items.sample):
        drawn = shuffles(own.values, own.weights, rng)
        unrelated = (Statistics(own.order, *rows).correlations for rows in drawn)
    else:
        unrelated = _attenuated(items, seed)
    observed = own.correlations if regular is None else regular
    return parallel_analyses(Correlations(observed, unrelated, p), kinds, *how)


def parallel_analysis(
    items: Items, kind: str, smooth: bool, seed: int, *how: Any
) -> ParallelAnalysis:
    """`how` has `n_draws`, `quantile` and `progress`."""
    one_of("kind", kind, KINDS)
    with items.threads():
        _screened(items)
        regular = _regular(items, smooth) if kind == "smc" else None
        return _parallel(items, [kind], regular, seed, *how)[kind]


def velicer_map(items: Items, smooth: bool) -> MinimumAveragePartial:
    _screened(items)
    return minimum_average_partial(_regular(items, smooth))


def count_factors(
    items: Items, most: int | None, smooth: bool, request: Request, *how: Any
) -> FactorCounts:
    """By least squares, which has no likelihood to cross-validate."""
    most = None if most is None else whole_number("max_factors", most, 1)
    kinds, regular, notes = [*KINDS], None, []
    items.check_size()
    with saying_once(), items.threads():
        _screened(items)
        try:
            regular = _regular(items, smooth)
        except ValueError as error:
            notes.append(f"Left out: map, parallel_{kinds.pop()}. {error}")
        parallel = _parallel(items, kinds, regular, request.options.seed, *how, request.progress)
        partials = None if regular is None else minimum_average_partial(regular)
        limit = max(max_factors(len(items.columns)), 1)
        counts = range(1, min(most or default_most(parallel, partials), limit) + 1)
        grid = selection_of(items, counts, "bic", request)
    shown = ["bic", "aic", "p_value", "rmsea", "cfi", "srmr", "n_heywood"]
    fits = {fit.n_factors: fit for fit in grid.values()}
    return side_by_side(
        parallel, partials, grid.table.set_index("n_factors")[shown], fits, limit, notes
    )
