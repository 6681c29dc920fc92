"""Find the estimates of least squares: of a path model, or of unrestricted loadings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from jaxfa._numerics import padded, padded_columns, rounded_up
from jaxfa._search import Maximum, Options, Starts, maximize
from jaxfa.confirmatory import (
    THRESHOLD,
    Beginner,
    Choices,
    Specification,
    frame_for,
    guess_for,
    read_model,
    specify,
)
from jaxfa.exploratory import Point
from jaxfa.families import Normal
from jaxfa.ordinal._items import Items
from jaxfa.ordinal._layout import Layout, path_part
from jaxfa.ordinal._objectives import Unrotated
from jaxfa.ordinal._packing import Packing
from jaxfa.ordinal._squares import squares_of, weights_of
from jaxfa.ordinal._state import State
from jaxfa.ordinal._statistics import Statistics

# The curvature is damped by the first share at a cold start, and by the second near a minimum.
_COLD, WARM = 1e-3, 1e-8
# A first climb takes at most this many steps, and may leave this much of the statistic.
_ROUGH_STEPS, _ROUGH_GAP = 300, 1e-4
# In the theta parameterisation a response begins with this variance, half of it its residual's.
_VARIANCE = 2.0
# A principal axis begins with at least this eigenvalue, and a row with at most this length.
_WEAKEST, _LONGEST = 0.05, 0.95
# So many of the minima are kept, if half their statistic is within this of the best.
_RIVALS, _NEAR = 3, 10.0

Tick = Callable[[], None]


def metric_at(state: State, damping: float) -> np.ndarray:
    curvature = squares_of(state).curvature
    damped = curvature + np.diag(damping * (np.diag(curvature) + 1))
    return linalg.cho_solve(linalg.cho_factor(damped), np.eye(len(damped)))


def _outcome(best: Maximum) -> dict[str, Any]:
    if not np.isfinite(best.objective):
        raise ValueError("No start had a finite discrepancy. Check the model's fixed values.")
    names = ("converged", "n_steps", "n_starts", "starts_at_best")
    return {name: np.asarray(getattr(best, name)).item() for name in names}


@dataclass(frozen=True)
class PathStarts:
    """Those of the continuous model, as if the responses had been observed."""

    table: Specification
    items: Items
    theta: bool

    @cached_property
    def _sd(self) -> np.ndarray:
        return np.where(self.items.order.ordinal & self.theta, np.sqrt(_VARIANCE), 1)

    @cached_property
    def _beginner(self) -> Beginner:
        items, paths, sd = self.items, path_part(self.table), self._sd
        sketches = [
            Point(
                -own.thresholds[None, :, 0] * ~items.order.ordinal,
                own.scale * np.outer(sd, sd),
                Normal(),
            )
            for own in items.statistics
        ]
        guess = guess_for(paths, sketches, items.sizes / items.sizes.sum())
        return Beginner(
            frame_for(paths, items.units, guess.loadings, centred=False), guess, sketches
        )

    @cached_property
    def packing(self) -> Packing:
        layout = Layout(self.table, self._beginner.frame, self.items.order, self.theta)
        return Packing(layout, self.items)

    def _made(self, rng: np.random.Generator | None) -> np.ndarray:
        layout, thresholds = self.packing.layout, [x.thresholds for x in self.items.statistics]
        paths, scales = self._beginner.start(rng), np.ones(len(self._sd))
        entries = layout.joined(paths, np.array(thresholds) * self._sd[:, None], scales)
        given = np.isfinite(self.table.value) & (np.arange(entries.shape[1]) >= layout.n_paths)
        return layout.nearest(np.where(given, self.table.value, entries))

    @cached_property
    def first(self) -> np.ndarray:
        return self._made(None)

    def start(self, rng: np.random.Generator | None) -> np.ndarray:
        return self.packing.parameters(self.first if rng is None else self._made(rng))


def fit_paths(starts: PathStarts, estimator: str, options: Options, tick: Tick) -> list[State]:
    """The best, and then any near rivals, which are not climbed to the end.

    Each climb's metric is the curvature where it begins, so the best goes on with a better one.
    """
    packing, n = starts.packing, starts.items.sizes.sum()
    layout, size = packing.layout, packing.layout.n_free

    def at(parameters: np.ndarray) -> State:
        return State(layout, starts.items, estimator, options, layout.entries(parameters[:size]))

    def objective(parameters: np.ndarray, damping: float) -> Any:
        state = at(parameters)
        return packing.squares(
            parameters, metric_at(state, damping), **squares_of(state).by_statistic
        )

    tol, steps = max(options.tol, _ROUGH_GAP / n), min(options.max_iter, _ROUGH_STEPS)
    (rough,) = maximize(
        objective(starts.first, _COLD),
        replace(options, tol=tol, max_iter=steps),
        [Maximum(n, ends=[])],
        starts=Starts(starts, options.seed),
        tick=tick,
    )
    outcome = _outcome(rough)
    last = objective(rough.params[:size], WARM)
    (best,) = maximize(last, replace(options, n_starts=1), [Maximum(n)], tick=tick)
    outcome |= {"converged": best.converged, "n_steps": rough.n_steps + best.n_steps}
    points = [best.params, *rough.distinct(_NEAR)[1:_RIVALS]]
    return [oriented(replace(at(x), **outcome)) for x in points]


def oriented(state: State) -> State:
    paths = state.frame.oriented(state.values)
    return replace(state, entries=np.c_[paths, state.entries[:, paths.shape[1] :]])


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
            [objective.case(best.case).loadings(x)[:p, :q] for x in best.distinct(_NEAR)[:_RIVALS]],
            _outcome(best),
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
