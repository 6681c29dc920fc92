"""Find the estimates of least squares for a path model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from jaxfa._search import Maximum, Options, Starts, maximize
from jaxfa.confirmatory import (
    Beginner,
    Specification,
    frame_for,
    guess_for,
)
from jaxfa.exploratory import Point
from jaxfa.families import Normal
from jaxfa.ordinal._items import Items
from jaxfa.ordinal._layout import Layout, path_part
from jaxfa.ordinal._packing import Packing
from jaxfa.ordinal._squares import squares_of
from jaxfa.ordinal._state import State

# The curvature is damped by the first share at a cold start, and by the second near a minimum.
_COLD, WARM = 1e-3, 1e-8
# A first climb takes at most this many steps, and may leave this much of the statistic.
_ROUGH_STEPS, _ROUGH_GAP = 300, 1e-4
# In the theta parameterisation a response begins with this variance, half of it its residual's.
_VARIANCE = 2.0
# So many of the minima are kept, if half their statistic is within this of the best.
_RIVALS, _NEAR = 3, 10.0

Tick = Callable[[], None]


def metric_at(state: State, damping: float) -> np.ndarray:
    curvature = squares_of(state).curvature
    damped = curvature + np.diag(damping * (np.diag(curvature) + 1))
    return linalg.cho_solve(linalg.cho_factor(damped), np.eye(len(damped)))


def rivals(best: Maximum) -> list[Any]:
    """The best parameters, and then those of a few near minima."""
    return best.distinct(_NEAR)[:_RIVALS]


def outcome_of(best: Maximum) -> dict[str, Any]:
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
    outcome = outcome_of(rough)
    last = objective(rough.params[:size], WARM)
    (best,) = maximize(last, replace(options, n_starts=1), [Maximum(n)], tick=tick)
    outcome |= {"converged": best.converged, "n_steps": rough.n_steps + best.n_steps}
    points = [best.params, *rivals(rough)[1:]]
    return [oriented(replace(at(x), **outcome)) for x in points]


def oriented(state: State) -> State:
    paths = state.frame.oriented(state.values)
    return replace(state, entries=np.c_[paths, state.entries[:, paths.shape[1] :]])
