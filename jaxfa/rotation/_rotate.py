"""Rotate loadings: the best of many starts, in a fixed order and with fixed signs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfa.core._arguments import float_type
from jaxfa.core._canonical import positive_signs
from jaxfa.core._compile import compiled
from jaxfa.core._linalg import identity_like, inverse_cholesky, safe_sqrt, solve_positive
from jaxfa.core._pytree import pytree
from jaxfa.rotation._descent import Loss, descend, inverse_transpose, refine, retract
from jaxfa.rotation._rules import Rule, make_rule

# Geomin's best minimum can attract as few as one start in ten.
DEFAULT_STARTS = 100
# In float32 the descent ends at a slope near 0.01, too far out to tell the order of two factors of
# like strength. These Newton steps come first; in float64 the one in `follow` is enough.
_FLOAT32_STEPS = 4


@pytree
class Rotation:
    """The result of `rotate`.

    Attributes:
        loadings: (p, q), the rotated pattern A T^-T.
        factor_corr: (q, q), T'T; exactly the identity for an orthogonal rotation.
        matrix: T. Factor scores, as rows, rotate to `scores @ T`.
        criterion: The criterion's value at its minimum.
        converged: Whether the best start reached a minimum.
        starts_at_best: How many starts reached this one.
    """

    loadings: Array
    factor_corr: Array
    matrix: Array
    criterion: Array
    converged: Array
    starts_at_best: Array


@pytree
class Minimum:
    """Where a criterion is least. `matrix` is the rotation, except that promax goes on from it."""

    matrix: Any
    criterion: Any
    converged: Any
    starts_at_best: Any


def pattern_and_correlations(loadings: Any, matrix: Any, oblique: bool) -> tuple[Any, Any]:
    """For JAX arrays, or for NumPy ones with leading axes for a batch."""
    xp = matrix.__array_namespace__()
    identity = xp.eye(matrix.shape[-1], dtype=matrix.dtype) * xp.ones_like(matrix)
    if not oblique:
        return loadings @ matrix, identity
    inverse = np.linalg.inv(matrix).mT if xp is np else inverse_transpose(matrix, True)
    return loadings @ inverse, xp.where(identity > 0, 1, matrix.mT @ matrix)


def _loss(loadings: Array, rule: Rule) -> Loss:
    if rule.normalize:
        lengths = safe_sqrt((loadings**2).sum(1, keepdims=True))
        loadings = loadings / jnp.where(lengths > 0, lengths, 1)
    return lambda matrix: rule.value(loadings @ inverse_transpose(matrix, rule.searches_oblique))


def _completed(loadings: Array, rule: Rule, minimum: Array) -> Array:
    """Promax regresses a power of the varimax loadings on them (Hendrickson and White, 1964)."""
    if rule.name != "promax":
        return minimum
    varimax = loadings @ minimum
    target = varimax * jnp.abs(varimax) ** (rule.options["power"] - 1)
    regression = retract(solve_positive(varimax.T @ varimax, varimax.T @ target), True)
    return retract(minimum @ inverse_transpose(regression, True), True)


def _triangular(loadings: Array, rule: Rule) -> Array:
    leading = loadings[jnp.asarray(rule.options["order"])]
    return retract(leading.T @ inverse_cholesky(leading @ leading.T).T, False)


def follow(loadings: Array, rule: Rule, minimum: Array) -> Array:
    """The rotation at a known minimum, as a differentiable function of the loadings."""
    if rule.criterion is None:
        return _triangular(loadings, rule)
    minimum = refine(_loss(loadings, rule), jax.lax.stop_gradient(minimum), rule.searches_oblique)
    return _completed(loadings, rule, minimum)


def _same(first: Array, second: Array) -> Array:
    return jnp.abs(first - second) <= jnp.finfo(first.dtype).eps ** 0.5 * (1 + jnp.abs(second))


def _arranged(loadings: Array, rule: Rule, minimum: Array) -> Array:
    """Strong factors first and sums positive, as far as the criterion is indifferent to it."""
    loss, q = _loss(loadings, rule), len(minimum)
    matrix = _completed(loadings, rule, minimum)
    pattern, correlations = pattern_and_correlations(loadings, matrix, rule.oblique)
    explained, signs = (pattern * (pattern @ correlations)).sum(0), positive_signs(pattern)

    identity = identity_like(minimum)
    flips = identity[None] * (1 - 2 * identity)[:, None, :]
    # The second order leaves a general factor in the first place.
    orders = jnp.argsort(-jnp.stack([explained, explained.at[0].set(jnp.inf)]))
    changes = jnp.concatenate([flips, jnp.swapaxes(identity[orders], 1, 2), identity[None]])
    values = jax.vmap(lambda change: loss(minimum @ change))(changes)
    allowed = _same(values, values[-1])
    signed = minimum * jnp.where(allowed[:q], signs, 1)[None]
    return signed @ changes[q + jnp.argmax(allowed[q:])]


def minimise(loadings: Array, rule: Rule, starts: Array) -> Minimum:
    """The best minimum that is reached from (k, q, q) matrices, which need not be rotations."""
    loadings, rule, starts = jax.lax.stop_gradient((loadings, rule, starts))
    if rule.criterion is None:
        matrix = _triangular(loadings, rule)
        return Minimum(
            matrix, jnp.zeros((), matrix.dtype), jnp.isfinite(matrix).all(), jnp.int32(1)
        )
    loss, oblique = _loss(loadings, rule), rule.searches_oblique
    matrices, values, converged = jax.vmap(lambda start: descend(loss, start, oblique))(starts)
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    # Some oblique criteria fall without end as factors merge; a proper minimum is preferred.
    proper = jnp.where(converged | ~converged.any(), values, jnp.inf)
    at_best = _same(proper, proper.min())
    best = jnp.argmax(at_best)
    return Minimum(matrices[best], values[best], converged[best], at_best.sum())


def find(loadings: Array, rule: Rule, draws: Array) -> Minimum:
    """The best minimum from the unrotated loadings and from standard normal (k, q, q) draws."""
    loadings, rule = jax.lax.stop_gradient((loadings, rule))
    draws = draws.at[0].set(identity_like(draws[0]))
    if rule.name == "target" and len(draws) > 1:
        draws = draws.at[1].set(loadings.T @ jnp.nan_to_num(rule.options["target"]))
    found = minimise(loadings, rule, jax.vmap(lambda draw: retract(draw, False))(draws))
    if rule.criterion is None:
        return found
    matrix = found.matrix
    if matrix.dtype != np.float64:
        loss, oblique = _loss(loadings, rule), rule.searches_oblique
        matrix = jax.lax.fori_loop(
            0, _FLOAT32_STEPS, lambda _, at: refine(loss, at, oblique), matrix
        )
    matrix = _arranged(loadings, rule, matrix)
    return Minimum(matrix, found.criterion, found.converged, found.starts_at_best)


@compiled("n_starts")
def _rotate(loadings: Array, rule: Rule, key: Array, n_starts: int) -> Rotation:
    q = loadings.shape[1]
    rule = jax.tree.map(lambda x: x.astype(loadings.dtype) if x.dtype.kind == "f" else x, rule)
    found = find(loadings, rule, jax.random.normal(key, (n_starts, q, q), loadings.dtype))
    matrix = follow(loadings, rule, found.matrix)
    pattern, correlations = pattern_and_correlations(loadings, matrix, rule.oblique)
    # At a minimum the criterion's derivative is the one with the rotation held.
    value = found.criterion if rule.criterion is None else _loss(loadings, rule)(found.matrix)
    return Rotation(pattern, correlations, matrix, value, found.converged, found.starts_at_best)


def rotate(
    loadings: ArrayLike,
    method: str | Callable[..., Array],
    *,
    oblique: bool | None = None,
    normalize: bool | None = None,
    n_starts: int = DEFAULT_STARTS,
    key: Array | None = None,
    **options: Any,
) -> Rotation:
    """Rotate a (p, q) matrix of loadings on uncorrelated factors, as it is given.

    Derivatives with respect to the loadings and the options come from the optimality conditions.

    Args:
        loadings: Standardise them first if the result is not to depend on the columns' units.
        method: A name, as in `FactorFit.rotate`, or a JAX function of the pattern to minimise.
        oblique: Whether the factors may correlate. The default depends on the method.
        normalize: Whether rows are scaled to length one for the criterion (Kaiser's normalisation).
        n_starts: The number of starts, of which the first is the loadings themselves.
        key: The key for the random starts; by default `jax.random.key(0)`.
        **options: The method's own, such as `epsilon` for geomin.
    """
    matrix = jnp.asarray(loadings)
    if matrix.ndim != 2:
        raise ValueError(f"loadings must have shape (p, q); got {matrix.shape}")
    if n_starts < 1:
        raise ValueError(f"n_starts must be at least 1; got {n_starts}")
    options = {name: jnp.asarray(value) for name, value in options.items()}
    rule = make_rule(method, matrix.shape, oblique, normalize, options)
    key = jax.random.key(0) if key is None else key
    return _rotate(matrix.astype(float_type(matrix)), rule, key, n_starts)
