"""Maximise any smooth function by BFGS (Nocedal and Wright, 2006, chapters 6 and 7).

The full matrix copes with the ill-conditioning of unbounded skewness, which the limited-memory
form does not; that form is kept for models too large for a matrix.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfa._numerics import choose, pytree
from jaxfa._optimize.objective import Objective
from jaxfa._optimize.progress import Progress, no_progress

# Up to this many parameters the matrix takes at most 8 MB.
_DENSE_UP_TO = 1000
_MEMORY = 20
# The share of the predicted gain that a step must deliver (Armijo's rule).
_SUFFICIENT = 1e-4
# A step that has been cut to this length will not succeed.
_SHORTEST = 1e-10
# BFGS underestimates the gain left in directions that it has not explored, so it aims lower.
_MARGIN = 0.1

Update = Callable[[tuple, Array, Array], tuple]
Product = Callable[[tuple, Array], Array]


def _update_dense(memory: tuple, move: Array, change: Array) -> tuple:
    (matrix,) = memory
    image, curvature = matrix @ change, move @ change
    half = ((1 + change @ image / curvature) / 2 * move - image) / curvature
    return (matrix + jnp.outer(half, move) + jnp.outer(move, half),)


def _update_limited(memory: tuple, move: Array, change: Array) -> tuple:
    latest = (move, change, 1 / (move @ change))
    return tuple(
        jnp.concatenate([new[None], old[:-1]]) for new, old in zip(latest, memory, strict=True)
    )


def _inverse_hessian(
    initial: Callable[[Array], Array], like: Array
) -> tuple[tuple, Update, Product]:
    """An empty memory, how to add a move and its change of gradient, and how to multiply."""
    if like.size <= _DENSE_UP_TO:
        matrix = jax.vmap(initial)(jnp.eye(like.size, dtype=like.dtype))
        return (matrix,), _update_dense, lambda memory, vector: memory[0] @ vector

    def project(vector: Array, pair: tuple) -> tuple[Array, Array]:
        move, change, weight = pair
        share = weight * (move @ vector)
        return vector - share * change, share

    def restore(vector: Array, pair: tuple) -> tuple[Array, None]:
        move, change, weight, share = pair
        return vector + (share - weight * (change @ vector)) * move, None

    def times(memory: tuple, vector: Array) -> Array:
        vector, shares = jax.lax.scan(project, vector, memory)
        return jax.lax.scan(restore, initial(vector), (*memory, shares), reverse=True)[0]

    blank = jnp.zeros((_MEMORY, like.size), like.dtype)
    return (blank, blank, blank[:, 0]), _update_limited, times


def ascent_numbers(n_params: int) -> int:
    """The size of what stands for the inverse Hessian, for at most so many parameters."""
    return max(min(n_params, _DENSE_UP_TO) ** 2, 2 * _MEMORY * n_params)


@pytree
class Ascent:
    """All that BFGS needs to go on. `memory` stands for the inverse Hessian."""

    progress: Progress
    position: Array
    gradient: Array
    direction: Array
    length: Array
    memory: tuple


def begin_ascent(objective: Objective, params: Any) -> Ascent:
    start, _, metric = objective.coordinates(params)
    zero, memory = jnp.zeros_like(start), _inverse_hessian(metric, start)[0]
    return Ascent(no_progress(params), start, zero, zero, zero[0] + 1, memory)


def quasi_newton(
    objective: Objective, params: Any, budget: Array, tol: Array, state: Ascent | None = None
) -> Ascent:
    """Climb until less than `tol` is left to gain, or `budget` evaluations have been made in all.

    `state` is that of an earlier call with the same `params`, which this one continues.
    """
    start, unfold, metric = objective.coordinates(params)
    _, update, times = _inverse_hessian(metric, start)

    def advance(state: Ascent) -> Ascent:
        before, move = state.progress, state.length * state.direction
        value, gradient, noise, collapsed = objective.evaluate(unfold, state.position + move)
        gain, promised = value - before.objective, state.gradient @ move
        sound = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        better = sound & (gain >= _SUFFICIENT * promised)

        def accept() -> tuple[tuple, Array, Array]:
            change = state.gradient - gradient
            concave = move @ change > 0
            memory = jax.lax.cond(
                concave, lambda: update(state.memory, move, change), lambda: state.memory
            )
            # Where the surface is not concave the step was too timid.
            length = jnp.where(concave | (before.n_steps == 0), 1, 2 * state.length)
            return memory, times(memory, gradient), length

        def refuse() -> tuple[tuple, Array, Array]:
            parabola = jnp.clip(promised / (2 * (promised - gain)), 0.1, 0.5)
            return state.memory, state.direction, state.length * jnp.where(sound, parabola, 0.1)

        memory, direction, length = jax.lax.cond(better, accept, refuse)
        position, gradient = choose(
            better, (state.position + move, gradient), (state.position, state.gradient)
        )
        left = gradient @ direction / 2
        lost = ~better & ((length < _SHORTEST) | (promised < noise) | (before.n_steps == 0))
        near = better & (gain < tol) & (left < _MARGIN * tol)
        progress = replace(
            before.after(better, unfold(position), value, collapsed),
            converged=(before.n_steps > 0) & (near | (lost & (left < jnp.maximum(tol, noise)))),
            stalled=lost | (near & (before.n_steps > 0)),
        )
        return Ascent(progress, position, gradient, direction, length, memory)

    state = state or begin_ascent(objective, params)
    return jax.lax.while_loop(lambda s: s.progress.running(budget), advance, state)


def climb(objective: Objective, params: Any, max_iter: Array, tol: Array) -> Progress:
    """The whole way from one start: the model's own steps, and BFGS once they are slow."""
    if objective.patience is None:
        return objective.ascend(params, max_iter, tol)
    first = objective.ascend(params, jnp.minimum(max_iter, objective.patience), tol)
    second = quasi_newton(objective, first.params, first.steps_left(max_iter), tol)
    return first.then(second.progress, tol)
