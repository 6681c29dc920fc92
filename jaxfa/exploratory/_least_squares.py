"""Minimum residual and principal axes: the least squares fit of a correlation matrix R.

Given the uniquenesses Psi, the best loadings are the principal axes of R - Psi: with theta and v
its q largest eigenvalues and their vectors, L = v sqrt(theta) over those that are positive. With
E = R - L L' - Psi, what is maximised is

    value(Psi) = -sum E^2 / 4,    whose gradient is diag(E) / 2.

Iterating the principal axes, Psi = diag(R - L L'), is a step up that gradient which never loses.
Where it ends, diag(E) is zero and the residuals off the diagonal are least: the minres solution of
Harman and Jones (1966). Nothing here inverts R, so it may be singular or indefinite.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa._numerics import AnyArray, eigh, pytree, safe_sqrt, static, take
from jaxfa._optimize import (
    Coordinates,
    Objective,
    Point,
    Progress,
    Step,
    no_progress,
    repeat_step,
    rounding,
)
from jaxfa.families import INSET

# The steps after which BFGS takes over. Only a nearly flat ridge needs it.
_PATIENCE = 300
# An eigendecomposition takes about this many times p^3 multiplications.
_EIGH_WORK = 10
# The gain that is left is the gradient squared over a curvature, which for a weak factor is small.
_LEAST_CURVATURE = 1e-3


class Axes(NamedTuple):
    """What follows from one set of uniquenesses; `left` is diag(R - L L')."""

    value: Array
    left: Array


@pytree
class LeastSquares(Objective):
    """Of the uniquenesses. For a batch the arrays have a leading axis, and a case is (one, q).

    A padded column is uncorrelated with the rest, and has a floor of one.
    """

    correlations: AnyArray
    floor: AnyArray
    n_factors: AnyArray = None

    def case(self, case: Any) -> "LeastSquares":
        return replace(take(self, case[0]), n_factors=case[1])

    def axes(self, uniquenesses: Array) -> Axes:
        values, vectors = eigh(self.correlations - jnp.diag(uniquenesses))
        kept = jnp.where(jnp.arange(len(values)) < self.n_factors, jnp.maximum(values, 0), 0)
        return Axes(-((values - kept) ** 2).sum() / 4, 1 - vectors**2 @ kept)

    def log_densities(self, params: Array) -> Array:
        raise TypeError("Least squares has no likelihood")

    def value(self, params: Array) -> Array:
        return self.axes(params).value

    def start(self, rng: np.random.Generator | None) -> np.ndarray:
        floor = np.asarray(self.floor)[0]
        return floor + (1 - floor) * (0.5 if rng is None else rng.random(len(floor)))

    @property
    def work(self) -> float:
        return _EIGH_WORK * self.floor.shape[-1] ** 3

    @property
    def patience(self) -> int | None:
        return _PATIENCE

    def ascend(self, params: Array, budget: Array, tol: Array) -> Progress:
        def step(trial: Array) -> tuple[Array, Step]:
            value, left = self.axes(trial)
            moved = jnp.maximum(left, self.floor)
            shortfall = ((moved - trial) ** 2).sum() / (4 * _LEAST_CURVATURE)
            return trial, Step(value, shortfall, jnp.asarray(False), moved)

        def working(trial: Array) -> tuple[Array, Callable[[Array], Array]]:
            return trial, lambda vector: jnp.clip(vector, self.floor, 1)

        params = jnp.maximum(params, self.floor)
        return repeat_step(step, params, no_progress(params), working, (budget, tol, len(params)))

    def coordinates(self, params: Array) -> Coordinates:
        """Folded, as the likelihood's are: a uniqueness is floor + u^2."""
        roots = safe_sqrt(jnp.maximum(params - self.floor, INSET**2))
        return Coordinates(roots, lambda at: self.floor + at**2 * (self.floor < 1))

    def evaluate(self, unfold: Callable[[Array], Array], position: Array) -> Point:
        uniquenesses, pull = jax.vjp(unfold, position)
        value, left = self.axes(uniquenesses)
        (gradient,) = pull((left - uniquenesses) / 2)
        return Point(value, gradient, rounding(value, len(position)), jnp.asarray(False))


@pytree
class PlainIteration(LeastSquares):
    """Principal axes with no acceleration, stopped as another program stops them.

    psych stops when the sum of the communalities changes by `tol` or less, and lets them pass one.
    SPSS stops when each changes by less. It gives up when one passes one, which here is held.

    The parameters are two lines: the uniquenesses behind the latest loadings, and the next ones.
    """

    method: str = static("psych")

    def start(self, rng: np.random.Generator | None) -> np.ndarray:
        return np.tile(super().start(rng), (2, 1))

    @property
    def patience(self) -> None:
        return None

    def ascend(self, params: Array, budget: Array, tol: Array) -> Progress:
        def advance(progress: Progress) -> Progress:
            trial = progress.params[1]
            value, left = self.axes(trial)
            if self.method == "psych":
                settled = jnp.abs((left - trial).sum()) <= tol
            else:
                left = jnp.maximum(left, self.floor)
                settled = jnp.abs(left - trial).max() < tol
            sound = jnp.isfinite(value)
            progress = progress.after(sound, jnp.stack([trial, left]), value, jnp.asarray(False))
            return replace(progress, converged=settled, stalled=settled | ~sound)

        return jax.lax.while_loop(lambda s: s.running(budget), advance, no_progress(params))


def principal_axes(matrix: np.ndarray, uniquenesses: np.ndarray, n_factors: int) -> np.ndarray:
    """The loadings, in NumPy: the largest factor first, and each with a positive sum."""
    values, vectors = np.linalg.eigh(matrix - np.diag(uniquenesses))
    loadings = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1][:, :n_factors]
    return loadings * np.where(loadings.sum(0) < 0, -1, 1)
