"""The M-step of `_scatter_step`, for several scatter matrices whose uniquenesses may be tied.

With theta and v the eigenpairs of Psi_k^-1/2 S_k Psi_k^-1/2 that no factor takes, and P the sum of
their v v', component k's discrepancy has in log Psi_k

    the gradient  sum v^2 (1 - theta),    and the expected Hessian  P * P.

If Psi is shared, both are averaged with the proportions before the step of scoring. If it is
isotropic, it is multiplied by the mean of those theta. Each L_k then has its own eigenvectors.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfa._numerics import repeat_while, safe_sqrt, solve_positive
from jaxfa.core._mixture import MixtureProblem, by_component, each
from jaxfa.core._scatter_step import (
    _DAMPING_RATE,
    _FIRST_DAMPING,
    _LEAST_SHRINK,
    _MAX_REFUSALS,
    _evaluate,
    _Point,
)


def _slopes(point: _Point, real: Array) -> tuple[Array, Array, Array]:
    """The gradient, the expected Hessian, and the number of directions that no factor takes."""
    vectors, rest = point.vectors, ~point.kept
    projector = (vectors * rest[None]) @ vectors.T
    return vectors**2 @ (rest * (1 - point.values)), projector**2, real.sum() - point.kept.sum()


def _propose(
    psi: Array, slopes: tuple[Array, Array, Array], damping: Array, problem: MixtureProblem
) -> tuple[Array, Array]:
    """The next uniquenesses, and the gain in log-likelihood that is expected of them."""
    (gradient, curvature, n_left), floor, real = slopes, problem.floor, problem.rows.real()
    eps = jnp.finfo(psi.dtype).eps

    def rescaled() -> tuple[Array, Array]:
        change = jnp.maximum(-gradient @ real / n_left / (1 + damping), floor[0] / psi[0] - 1)
        return jnp.maximum(psi * (1 + change * real), floor), n_left * change**2 / 4

    def scored() -> tuple[Array, Array]:
        barrier = jnp.maximum(gradient, 0) / jnp.maximum(1 - floor / psi, eps)
        scale = jax.lax.rsqrt(jnp.diagonal(curvature) + barrier + eps**2)
        diagonal = jnp.diag(barrier * scale**2 + damping + eps**0.5)
        matrix = curvature * scale[:, None] * scale[None, :] + diagonal
        step = -scale * solve_positive(matrix, scale * gradient)
        least = floor + _LEAST_SHRINK * jnp.maximum(psi - floor, 0)
        return jnp.maximum(psi * (1 + step * real), least), -gradient @ step / 4

    return jax.lax.cond(problem.isotropic, rescaled, scored)


def fit_scatters(
    scatters: Array, shares: Array, uniquenesses: Array, problem: MixtureProblem, width: int
) -> tuple[Array, Array, Array]:
    """The loadings and uniquenesses of each, and what the old uniquenesses left to be gained."""
    present, real = problem.present(len(scatters)), problem.rows.real()

    def pooled(x: Array) -> Array:
        return jnp.where(problem.shared, jnp.tensordot(shares, x, 1)[None], x)

    def first(scatter: Array, psi: Array) -> tuple[_Point, tuple[Array, Array, Array]]:
        point = _evaluate(scatter, psi, problem.n_factors, None)
        return point, _slopes(point, real)

    start, slopes = each(first, present, scatters, uniquenesses)
    slopes = jax.tree.map(pooled, slopes)
    # Every eigenvalue carries the rounding error of the largest.
    noise = jnp.finfo(scatters.dtype).eps * (start.values[:, 0] + jnp.abs(start.discrepancy))

    def attempt(state: tuple[_Point, Array, Array, Array]) -> tuple[_Point, Array, Array, Array]:
        best, pending, damping, shortfall = state

        def tried(scatter: Array, psi: Array, own: tuple) -> tuple[_Point, Array]:
            trial, gain = _propose(psi, own, damping, problem)
            return _evaluate(scatter, trial, problem.n_factors, None), gain

        points, gains = each(tried, pending, scatters, uniquenesses, slopes)
        better = pending & (pooled(points.discrepancy - start.discrepancy - noise) <= 0)
        return (
            by_component(better, points, best),
            pending & ~better,
            jnp.maximum(damping * _DAMPING_RATE, _FIRST_DAMPING),
            jnp.where(damping == 0, shares @ gains, shortfall),
        )

    zero = jnp.zeros_like(shares[0])
    best, _, _, shortfall = repeat_while(
        lambda state: state[1].any(), attempt, (start, present, zero, zero), _MAX_REFUSALS, False
    )
    lengths = safe_sqrt(jnp.where(best.kept, best.values - 1, 0))[:, None, :width]
    loadings = jnp.sqrt(best.uniquenesses)[:, :, None] * best.vectors[:, :, :width] * lengths
    return loadings, best.uniquenesses, shortfall
