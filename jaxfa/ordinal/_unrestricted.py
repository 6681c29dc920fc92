"""Find unrestricted loadings by least squares, and restate them as a path model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from jaxfa._numerics import padded, padded_columns, rounded_up
from jaxfa._search import Maximum, Options, Starts, maximize
from jaxfa.confirmatory import (
    THRESHOLD,
    Choices,
    frame_for,
    read_model,
    specify,
)
from jaxfa.ordinal._items import Items
from jaxfa.ordinal._layout import Layout, path_part
from jaxfa.ordinal._objectives import Unrotated
from jaxfa.ordinal._search import Tick, outcome_of, rivals
from jaxfa.ordinal._squares import weights_of
from jaxfa.ordinal._statistics import Statistics

# A principal axis begins with at least this eigenvalue, and a row with at most this length.
_WEAKEST, _LONGEST = 0.05, 0.95


def pair_fields(items: Items, own: Statistics, weights: np.ndarray, floor: float) -> dict[str, Any]:
    """Those of `Unrotated` that depend on the data. `weights` is by statistic."""
    order, p = items.order, padded_columns(len(items.columns))
    return {
        "weights": padded(order.square(weights[order.is_pair], 0.0), p, p),
        "targets": padded(own.scale, p, p),
        "radius": padded(own.sd * np.sqrt(1 - floor), p),
    }


def folded(loadings: np.ndarray, radius: np.ndarray, longest: float) -> np.ndarray:
    """The parameters of `Unrotated` for loadings, with no row beyond this share of its bound."""
    lengths = np.maximum(np.linalg.norm(loadings, axis=1), np.finfo(float).tiny)
    angles = np.arcsin(np.minimum(lengths / radius[: len(lengths)], longest))
    shape = len(radius), rounded_up(loadings.shape[1], 4)
    return padded(loadings * (angles / lengths)[:, None], *shape)


def _principal_axes(own: Statistics, count: int) -> np.ndarray:
    others = own.correlations - np.eye(len(own.sd))
    values, vectors = np.linalg.eigh(others + np.diag(np.abs(others).max(axis=1)))
    sizes = np.sqrt(np.maximum(values[::-1][:count], _WEAKEST))
    return own.sd[:, None] * vectors[:, ::-1][:, :count] * sizes


def fit_loadings(
    items: Items, counts: Sequence[int], estimator: str, options: Options, tick: Tick
) -> list[tuple[list[np.ndarray], dict[str, Any]]]:
    """For each number of factors, the best loadings and near rivals, and how the search went."""
    (own,), p = items.statistics, len(items.columns)
    (weights,) = weights_of(items, estimator, [own], items.variances)
    fields = pair_fields(items, own, weights, options.floor)
    first = folded(_principal_axes(own, max(counts)), fields["radius"], _LONGEST)
    active = np.arange(first.shape[1]) < np.array(counts)[:, None]
    objective = Unrotated(active=active[0], first=first, **fields)
    cases = [Maximum(items.sizes.sum(), {"active": marks}, ends=[]) for marks in active]
    maximize(objective, options, cases, starts=Starts(objective, options.seed), tick=tick)
    return [
        (
            [objective.case(best.case).loadings(x)[:p, :q] for x in rivals(best)],
            outcome_of(best),
        )
        for q, best in zip(counts, cases, strict=True)
    ]


def unrestricted_layout(
    items: Items, loadings: np.ndarray, theta: bool
) -> tuple[Layout, np.ndarray]:
    """Uncorrelated factors, with a triangle of zeros in the rows that span them best; and those."""
    (p, q), sizes = loadings.shape, items.order.sizes
    anchors, names = (
        linalg.qr(loadings.T, mode="r", pivoting=True)[1][:q],
        [f"x{j}" for j in range(p)],
    )
    text = "\n".join(
        f"f{k} =~ " + " + ".join("0*" * (j in anchors[:k]) + name for j, name in enumerate(names))
        for k in range(q)
    )
    categories = {name: int(size) for name, size in zip(names, sizes, strict=True) if size}
    choices = Choices(True, True, has_means=True, categories=categories, theta=theta)
    table = specify(read_model(text, names), choices)
    paths = path_part(table)
    frame = frame_for(paths, items.units, np.zeros(len(paths.op)), centred=False)
    return Layout(table, frame, items.order, theta), anchors


def triangular(loadings: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    return loadings @ np.linalg.qr(loadings[anchors].T)[0]


def unrestricted_entries(layout: Layout, loadings: np.ndarray, own: Statistics) -> np.ndarray:
    """(1, T), for standard loadings. Everything else has the value of its statistic."""
    table, (_, row, _), (p, q) = layout.table, layout.table.places, loadings.shape
    variances, entries = own.sd**2 - (loadings**2).sum(1), layout.ties[2].copy()
    unit = np.where(layout.order.ordinal & layout.theta, variances, 1) ** -0.5
    entries[0, : p * q] = (loadings * unit[:, None]).T.ravel()
    entries[0, layout.variance_rows] = variances * unit**2
    means = table.has("~1") & (table.parameter[0] >= 0)
    entries[0, means] = (layout.frame.offset - own.thresholds[:, 0])[row[means]]
    cuts = layout.joined(entries[0, : layout.n_paths], own.thresholds * unit[:, None], unit)
    return np.where(table.has(THRESHOLD), cuts, entries)
