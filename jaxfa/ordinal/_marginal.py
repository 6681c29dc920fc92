"""Marginal maximum likelihood: which models allow it, its climb, and its information."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxfa._inference import Curvature, Information, derivatives
from jaxfa._messages import listed
from jaxfa._optimize import GIVEN
from jaxfa._search import Maximum, Options, Start, Starts, maximize
from jaxfa.core import MOST_INTEGRATED, Cell
from jaxfa.ordinal._layout import Layout
from jaxfa.ordinal._packing import Packing, direct_factors
from jaxfa.ordinal._quadrature import MOST_NODES, OnGrid, Quadrature, quadrature_for, with_room
from jaxfa.ordinal._responses import Responses
from jaxfa.ordinal._search import Tick
from jaxfa.ordinal._squares import held_inverse, squares_of
from jaxfa.ordinal._state import State

# A start has at least this share of each response's variance, and of the factors', left free.
START_SHARE = 0.03
# A grid will do if a finer one moves the log-likelihood by less than this, or than this a row.
_ACCURATE, _ACCURATE_A_ROW = 0.01, 1e-6
# The covariance of least squares is the first metric, within this factor of its inverse curvature.
_TRUSTED = 30.0
_RETREATS = np.r_[0, 0.5 ** np.arange(6, -1, -1)]
_INSTEAD = "Use estimator='wlsmv', the default"


def check_count(n_factors: int) -> None:
    if n_factors > MOST_INTEGRATED:
        raise ValueError(
            f"estimator='ml' integrates over at most {MOST_INTEGRATED} factors, and the model has "
            f"{n_factors}. {_INSTEAD}, which takes any number."
        )


def check_integrable(layout: Layout) -> None:
    """The answers must be independent given the factors."""
    table, p = layout.table, len(layout.order.sizes)
    (cell, row, column), names = table.places, np.array(table.variables.observed)
    if len(own := layout.sources[layout.sources < p]):
        raise ValueError(
            f"With estimator='ml' no column can be a predictor: {listed(names[own])}. {_INSTEAD}."
        )
    related = (cell == Cell.COVARIANCE) & (row != column) & (row < p) & table.present.any(0)
    if related.any():
        pairs = (" ".join(table.terms[at][:3]) for at in np.flatnonzero(related))
        raise ValueError(
            f"With estimator='ml' residuals cannot covary: {listed(pairs)}. {_INSTEAD}."
        )
    if not len(direct_factors(layout)):
        raise ValueError(f"estimator='ml' needs a factor with observed indicators. {_INSTEAD}.")
    check_count(len(direct_factors(layout)))


def _is_proper(state: State) -> bool:
    own, cuts = direct_factors(state.layout), state.layout.order.cuts
    for at in state.matrices:
        among = at.scale[np.ix_(own, own)]
        if not np.linalg.eigvalsh(among - START_SHARE * np.diag(np.abs(np.diag(among))))[0] > 0:
            return False
    rising = (np.diff(state.parts.thresholds) > 0) | ~cuts[:, 1:]
    return bool(rising.all() and (state.unique_shares >= START_SHARE).all())


def proper_start(state: State, plain: np.ndarray) -> State:
    """The estimates of least squares, moved towards `plain` ones until they have a density."""
    layout = state.layout
    own = layout.nearest(state.entries)
    for share in _RETREATS:
        if _is_proper(moved := replace(state, entries=layout.entries(own + share * (plain - own)))):
            break
    return moved


def responses_in(state: State) -> list[Responses]:
    own = direct_factors(state.layout)
    return [state.given(group, own)[0] for group in range(len(state.entries))]


def _on_grids(
    state: State, groups: Sequence[Responses], quadrature: Quadrature
) -> Iterator[tuple[np.ndarray, OnGrid]]:
    """Each group's positions among the distinct rows, and those rows."""
    distinct = state.items.distinct
    for group, responses in enumerate(groups):
        own = np.flatnonzero(distinct.group == group)
        yield own, OnGrid(responses, quadrature, distinct.values[own])


def log_jacobian(state: State, weights: np.ndarray) -> float:
    items = state.items
    return -weights @ (~np.isnan(items.values[items.sample.used]) @ np.log(items.units.scale))


def _loglik(state: State, quadrature: Quadrature) -> float:
    weights = state.items.distinct.weights
    grids = _on_grids(state, responses_in(state), quadrature)
    return float(sum(weights[own] @ rows.logliks() for own, rows in grids))


def is_accurate(quadrature: Quadrature, n_obs: float) -> bool:
    return quadrature.error <= max(_ACCURATE, _ACCURATE_A_ROW * n_obs)


def _first_metric(state: State) -> np.ndarray:
    squares = squares_of(state)
    root, flat = squares.inverse.root, squares.inverse.flat
    values, vectors = np.linalg.eigh(root.T @ squares.filling @ root)
    half = np.c_[root @ vectors * np.sqrt(np.clip(values, 1 / _TRUSTED, _TRUSTED)), flat]
    return half @ half.T


@dataclass(frozen=True)
class _Given(Starts):
    points: Sequence[np.ndarray] = ()

    def fresh(self, numbers: np.ndarray) -> list[Start]:
        return [(GIVEN, 0, self.points[number]) for number in numbers]


def fit_marginal(starts: Sequence[State], n_nodes: int | None, tick: Tick) -> State:
    """From the minima of least squares. The grid is made finer until that no longer matters."""
    state, n = starts[0], starts[0].items.sizes.sum()
    layout, options, packing = state.layout, state.options, Packing(state.layout, state.items)
    points, metric = [layout.nearest(own.entries) for own in starts], _first_metric(state)
    quadrature = Quadrature(n_nodes) if n_nodes else quadrature_for(responses_in(state))
    state = replace(state, n_steps=0, bounded=True, estimator="ml")
    while True:
        objective = packing.marginal(points[0], metric, quadrature, options.floor)
        plan = _Given(objective, options.seed, [*map(packing.parameters, points)])
        (best,) = maximize(
            objective, replace(options, n_starts=len(points)), [Maximum(n)], starts=plan, tick=tick
        )
        if not np.isfinite(best.objective):
            raise ValueError("No start had a finite likelihood. Check the model's fixed values.")
        points, steps = [best.params[: layout.n_free]], state.n_steps + best.n_steps
        state = replace(
            state, entries=layout.entries(points[0]), converged=best.converged, n_steps=steps
        )
        finer = quadrature.finer(len(packing.factors))
        own = _loglik(state, quadrature) if state.floored.any() else best.objective * n
        loglik = _loglik(state, finer)
        quadrature = replace(quadrature, error=float(abs(loglik - own)))
        if n_nodes or is_accurate(quadrature, n) or quadrature.n_nodes >= MOST_NODES:
            loglik += log_jacobian(state, state.items.weights)
            return replace(state, loglik=loglik, quadrature=quadrature)
        wanted = max(finer.n_nodes, quadrature_for(responses_in(state)).n_nodes)
        quadrature = Quadrature(with_room(wanted), finer.radius)


class MarginalCurvature(Curvature):
    """The information is that of the answers with the factors, less what the factors hide."""

    def __init__(self, state: State) -> None:
        self.state, self.weights = state, state.items.weights
        self.survey, self.n_coordinates = state.items.sample.survey, state.layout.n_free

    @cached_property
    def _derivatives(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Minus the log-likelihood's gradient and Hessian; and the distinct rows' gradients."""
        state, size, order = self.state, self.n_coordinates, self.state.layout.order
        assert state.quadrature is not None
        weights = state.items.distinct.weights / self.weights.sum()
        grids = list(_on_grids(state, responses_in(state), state.quadrature))
        counts, gradients, hidden = zip(
            *(x.derivatives(weights[own]) for own, x in grids), strict=True
        )
        packing, at = Packing(state.layout, state.items), state.layout.nearest(state.entries)
        objective = packing.expected(at, np.array(counts), grids[0][1].nodes)
        whole = derivatives(objective, objective.first)
        chains = whole.slopes[:size, :, : len(order.sizes)].reshape(size, len(grids), -1)
        curvature, by_row = whole.curvature[:size, :size].copy(), np.empty((len(weights), size))
        for (own, _), chain, rows, lost in zip(
            grids, chains.swapaxes(0, 1), gradients, hidden, strict=True
        ):
            curvature -= chain @ lost @ chain.T
            by_row[own] = rows @ chain.T
        return whole.gradient[:size], curvature, by_row

    @cached_property
    def _information(self) -> Information:
        gradient, curvature, _ = self._derivatives
        return held_inverse(curvature, squares_of(self.state).held, gradient)

    def information(self) -> Information:
        return self._information

    def row_gradients(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        yield np.arange(len(self.weights)), self._derivatives[2][self.state.items.distinct.of_row]


def refit_marginal(
    state: State, batch: Sequence[np.ndarray], options: Options, tick: Tick
) -> tuple[list[float], list[Maximum]]:
    """With each of these weights for the rows, on the fit's own grid."""
    assert state.quadrature is not None
    packing, first = Packing(state.layout, state.items), state.layout.nearest(state.entries)
    metric = _first_metric(replace(state, bounded=False))
    objective = packing.marginal(first, metric, state.quadrature, options.floor)
    cases = [Maximum(own.sum(), packing.row_weights(own, state.quadrature)) for own in batch]
    maximize(objective, replace(options, n_starts=1), cases, tick=tick)
    pairs = zip(cases, batch, strict=True)
    return [end.objective * end.n_obs + log_jacobian(state, own) for end, own in pairs], cases
