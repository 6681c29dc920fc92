"""Rotate loadings: the best of many starts, in a fixed order and with fixed signs.

Given NumPy arrays, nothing here compiles, except for a criterion that the user wrote.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfa._numerics import AnyArray, compiled, full_precision, pytree
from jaxfa.core import float_type, positive_signs
from jaxfa.rotation._arrays import in_batches, inverse_cholesky, quietly
from jaxfa.rotation._minimize import Map, descend, inverse_transpose, refine, refine_nearby, retract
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
    return loadings @ inverse, xp.where(identity.real > 0, 1, matrix.mT @ matrix)


def _weighted(loadings: AnyArray, rule: Rule) -> AnyArray:
    """The loadings as the criterion sees them."""
    if not rule.normalize:
        return loadings
    squares = (loadings**2).sum(-1, keepdims=True)
    return loadings / loadings.__array_namespace__().where(squares.real > 0, squares, 1) ** 0.5


def _loss(loadings: AnyArray, rule: Rule, matrix: AnyArray) -> AnyArray:
    inverse = inverse_transpose(matrix, rule.searches_oblique)
    return rule.evaluate(_weighted(loadings, rule) @ inverse)[0]


def _completed(loadings: AnyArray, rule: Rule, minimum: AnyArray) -> AnyArray:
    """Promax regresses a power of the varimax loadings on them (Hendrickson and White, 1964)."""
    if rule.name != "promax":
        return minimum
    varimax = loadings @ minimum
    size = varimax.__array_namespace__().where(varimax.real < 0, -varimax, varimax)
    target = varimax * size ** (rule.options["power"] - 1)
    root = inverse_cholesky(varimax.mT @ varimax)
    regression = retract(root.mT @ (root @ (varimax.mT @ target)), True)
    return retract(minimum @ inverse_transpose(regression, True), True)


def _triangular(loadings: AnyArray, rule: Rule) -> AnyArray:
    leading = loadings[..., rule.options["order"], :]
    # The second pass restores the orthogonality that the first loses on nearly dependent rows.
    return retract(retract(leading.mT, False), False)


@quietly
def follow(loadings: AnyArray, rule: Rule, minimum: AnyArray) -> AnyArray:
    """The rotation at a known minimum; in JAX, a differentiable function of the loadings."""
    if rule.criterion is None:
        return _triangular(loadings, rule)
    return _completed(loadings, rule, refine(_weighted(loadings, rule), rule, minimum))


def follow_nearby(loadings: np.ndarray, rule: Rule, minimum: np.ndarray) -> Map:
    """`follow` as a function of a batch of complex steps from the loadings."""
    if rule.criterion is None:
        return lambda stepped: _triangular(stepped, rule)
    refined = refine_nearby(_weighted(loadings, rule), rule, minimum)
    return lambda stepped: _completed(stepped, rule, refined(_weighted(stepped, rule)))


@quietly
def nearest(loadings: np.ndarray, rule: Rule, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (k, p, q) loadings, the rotations that one start leads to, and whether it got there."""

    def rotate_some(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        minima, converged = np.tile(start, (len(some), 1, 1)), np.ones(len(some), bool)
        if rule.criterion is not None:
            minima, _, converged = descend(_weighted(some, rule), rule, minima)
        matrices = follow(some, rule, minima)
        return matrices, converged & np.isfinite(matrices).all((1, 2))

    return in_batches(rotate_some, loadings, loadings[0].size)


def _same(first: AnyArray, second: AnyArray) -> AnyArray:
    return abs(first - second) <= float(np.finfo(first.dtype).eps) ** 0.5 * (1 + abs(second))


def _arranged(loadings: AnyArray, rule: Rule, minimum: AnyArray) -> AnyArray:
    """Strong factors first and sums positive, as far as the criterion is indifferent to it.

    NumPy arrays may have a leading axis.
    """
    xp, q = minimum.__array_namespace__(), minimum.shape[-1]
    matrix = _completed(loadings, rule, minimum)
    pattern = loadings @ inverse_transpose(matrix, rule.oblique)
    explained, signs = (pattern * (loadings @ matrix)).sum(-2), positive_signs(pattern)

    identity = xp.eye(q, dtype=minimum.dtype)
    flipped = xp.stack([minimum * xp.broadcast_to(1 - 2 * row, minimum.shape) for row in identity])
    # The second order leaves a general factor in the first place.
    strengths = xp.stack([explained, xp.where(xp.arange(q) == 0, xp.inf, explained)])
    orders = identity[xp.argsort(-strengths, stable=True)].mT
    values = _loss(loadings, rule, xp.concatenate([flipped, minimum @ orders, minimum[None]]))
    allowed = _same(values, values[-1])
    signed = minimum * xp.where(xp.moveaxis(allowed[:q], 0, -1), signs, 1)[..., None, :]
    by_strength, but_first = allowed[q : q + 2, ..., None, None]
    return signed @ xp.where(by_strength, orders[0], xp.where(but_first, orders[1], identity))


def _best(values: AnyArray, converged: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Along the last axis: the values with no NaN, the best start, and how many match it."""
    xp = values.__array_namespace__()
    values = xp.where(xp.isfinite(values), values, xp.inf)
    # Some oblique criteria fall without end as factors merge; a proper minimum is preferred.
    proper = xp.where(converged | ~converged.any(-1, keepdims=True), values, xp.inf)
    at_best = _same(proper, proper.min(-1, keepdims=True))
    return values, xp.argmax(at_best, -1), xp.asarray(at_best.sum(-1))


def _minimise(loadings: AnyArray, rule: Rule, starts: AnyArray) -> Minimum:
    """The best minimum that is reached from (k, q, q) starts."""
    xp, descents = starts.__array_namespace__(), partial(descend, _weighted(loadings, rule), rule)
    matrices, values, converged = (
        in_batches(descents, starts, loadings.size) if xp is np else descents(starts)
    )
    values, best, count = _best(values, converged)
    return Minimum(matrices[best], values[best, ...], converged[best, ...], count)


def _starts(loadings: AnyArray, rule: Rule, draws: AnyArray) -> AnyArray:
    xp = loadings.__array_namespace__()
    chosen = [xp.eye(loadings.shape[1], dtype=loadings.dtype)]
    if rule.name == "target" and len(draws) > 1:
        chosen.append(loadings.T @ xp.nan_to_num(rule.options["target"]))
    return retract(xp.concatenate([xp.stack(chosen), draws[len(chosen) :]]), False)


@quietly
def find_each(loadings: np.ndarray, rule: Rule, draws: np.ndarray) -> Minimum:
    """`find` for each of (k, p, q) loadings. All their starts descend together."""
    k, n = len(loadings), len(draws)
    if rule.criterion is None:
        matrices = _triangular(loadings, rule)
        return Minimum(
            matrices, np.zeros(k), np.isfinite(matrices).all((1, 2)), np.ones(k, "int32")
        )
    if rule.name == "target":
        starts = np.concatenate([_starts(own, rule, draws) for own in loadings])
    else:
        starts = np.tile(_starts(loadings[0], rule, draws), (k, 1, 1))
    matrices, values, converged = descend(_weighted(loadings, rule).repeat(n, 0), rule, starts)
    values, best, counts = _best(values.reshape(k, n), converged.reshape(k, n))
    best += n * np.arange(k)
    arranged = _arranged(loadings, rule, matrices[best])
    return Minimum(arranged, values.ravel()[best], converged[best], counts)


@quietly
def find(loadings: AnyArray, rule: Rule, draws: AnyArray) -> Minimum:
    """The best minimum from the unrotated loadings and from standard normal (k, q, q) draws."""
    xp = loadings.__array_namespace__()
    if rule.criterion is None:
        matrix = _triangular(loadings, rule)
        finite = xp.asarray(xp.isfinite(matrix).all())
        return Minimum(matrix, xp.zeros((), matrix.dtype), finite, xp.ones((), "int32"))
    found = _minimise(loadings, rule, _starts(loadings, rule, draws))
    matrix = found.matrix
    if matrix.dtype != np.float64:
        weighted = _weighted(loadings, rule)
        matrix = jax.lax.fori_loop(
            0, _FLOAT32_STEPS, lambda _, at: refine(weighted, rule, at), matrix
        )
    return replace(found, matrix=_arranged(loadings, rule, matrix))


@compiled("n_starts")
def _rotate(loadings: Array, rule: Rule, key: Array, n_starts: int) -> Rotation:
    q = loadings.shape[1]
    rule = jax.tree.map(lambda x: x.astype(loadings.dtype) if x.dtype.kind == "f" else x, rule)
    draws = jax.random.normal(key, (n_starts, q, q), loadings.dtype)
    found = find(*jax.lax.stop_gradient((loadings, rule)), draws)
    matrix = follow(loadings, rule, found.matrix)
    pattern, correlations = pattern_and_correlations(loadings, matrix, rule.oblique)
    # At a minimum the criterion's derivative is the one with the rotation held.
    value = found.criterion if rule.criterion is None else _loss(loadings, rule, found.matrix)
    return Rotation(pattern, correlations, matrix, value, found.converged, found.starts_at_best)


@full_precision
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

    Example:
        >>> loadings = jnp.array([[0.7, 0.4], [0.6, 0.3], [0.6, -0.3], [0.5, -0.4]])
        >>> rotated = jaxfa.rotation.rotate(loadings, "varimax")
        >>> print(np.round(rotated.loadings[:, 0], 1))
        [0.8 0.7 0.3 0.1]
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
