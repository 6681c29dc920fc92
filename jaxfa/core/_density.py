"""The low-rank algebra of the density: nothing here forms a p x p matrix.

Over a row's observed columns, with r its residual and Sigma = L L' + Psi,

    C = (I + L' Psi^-1 L)^-1,    z = C L' Psi^-1 r,    e = r - L z,
    r' Sigma^-1 r = e' Psi^-1 e + z' z,    log det Sigma = log det Psi - log det C.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa._numerics import (
    AnyArray,
    identity_like,
    inverse_cholesky,
    minus_product,
    pytree,
    transpose,
)
from jaxfa.core._problem import Params, Problem, Rows
from jaxfa.families import Distances


@pytree
class Conditional:
    """The normal distribution of the factors given each row's observed values.

    Attributes:
        root: (k, q, q). With W this, the covariance is C = W'W = (I + L' Psi^-1 L)^-1.
        scores: (n, q), the mean z.
        errors: (n, p), the residual less L z; zero where missing. None if they were not kept.
        squared: (n,), the squared Mahalanobis distance, with the ridge if the rows have one.
        log_det: (n,), the log determinant of the scale matrix.
    """

    root: Array
    scores: Array
    errors: AnyArray
    squared: Array
    log_det: Array

    @property
    def covariance(self) -> Array:
        return transpose(self.root) @ self.root


@pytree
class HalfNormal:
    """The skewing variable v given a row, before its truncation at zero.

    Attributes:
        mean, spread: (n,), its mean and standard deviation.
        slope: (n, q), the regression of the factors on it.
    """

    mean: Array
    spread: Array
    slope: Array


def residuals(params: Params, rows: Rows) -> Array:
    if rows.design.shape[1] == 1:  # As a product this fuses with what follows.
        return rows.observed(rows.values - rows.design * params.coefficients)
    return rows.observed(rows.values - rows.design @ params.coefficients)


def _regress(loadings: Array, weighted: Array, residual: Array, rows: Rows) -> tuple[Array, Array]:
    """W and z. Applying W and W' in turn keeps the small errors of tiny uniquenesses."""
    q = loadings.shape[1]
    if rows.complete:
        root = inverse_cholesky(jnp.eye(q, dtype=loadings.dtype) + loadings.T @ weighted)
        return root[None], residual @ (weighted @ root.T) @ root
    # With the rows on the last axis, the small products vectorise over them.
    (first, second), places = np.triu_indices(q), np.zeros((q, q), np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    halves = (loadings.T[first] * weighted.T[second]) @ rows.masks().T
    gram = jnp.moveaxis(halves[places], -1, 0)
    root = inverse_cholesky(identity_like(gram) + gram)
    own = jnp.moveaxis(rows.spread(root), 0, -1)
    whitened = (own * (weighted.T @ residual.T)[None]).sum(1)
    return root, (own * whitened[:, None]).sum(0).T


def _condition(loadings: Array, variances: Array, residual: Array, rows: Rows) -> Conditional:
    root, scores = _regress(loadings, loadings / variances[:, None], residual, rows)
    errors = rows.observed(minus_product(residual, scores, loadings.T))
    # A sum of squares, where the Woodbury form would cancel.
    squared = errors**2 @ (1 / variances) + (scores**2).sum(1)
    if rows.ridge is not None:
        squared += rows.spread(rows.masks() @ (rows.ridge[0] / variances))
    diagonal = jnp.eye(loadings.shape[1], dtype=root.dtype)[..., None]
    pivots = (jnp.moveaxis(root, 0, -1) * diagonal).sum(0)
    log_det = rows.masks() @ (rows.real() * jnp.log(variances)) - 2 * jnp.log(pivots).sum(0)
    return Conditional(
        root, scores, errors, squared, jnp.broadcast_to(rows.spread(log_det), squared.shape)
    )


def conditionals(params: Params, rows: Rows) -> tuple[Conditional, ...]:
    """One for each of the family's error scales."""
    residual = residuals(params, rows)
    return tuple(
        _condition(params.loadings, scale * params.uniquenesses, residual, rows)
        for scale in params.family._error_scales()
    )


def half_normal(params: Params, rows: Rows, given: Conditional) -> HalfNormal | None:
    if (family := params.family._skewing) is None:
        return None
    delta = family._delta()
    whitened = given.root @ delta
    variance = family._slack() + (whitened**2).sum(1)
    slope = (given.root * whitened[:, :, None]).sum(1) / variance[:, None]
    return HalfNormal(
        mean=given.scores @ delta,
        spread=jnp.broadcast_to(rows.spread(jnp.sqrt(variance)), given.squared.shape),
        slope=jnp.broadcast_to(rows.spread(slope), given.scores.shape),
    )


def _distances_given(params: Params, rows: Rows, given: tuple[Conditional, ...]) -> Distances:
    half = half_normal(params, rows, given[0])
    return Distances(
        squared=tuple(part.squared for part in given),
        log_det=tuple(part.log_det for part in given),
        dim=jnp.broadcast_to(rows.spread(rows.dims()), rows.weights.shape),
        slant=None if half is None else half.mean / half.spread,
    )


def distances_and_factors(params: Params, rows: Rows) -> tuple[Distances, Conditional]:
    """For rows with patterns of their own and one error scale. The errors are left out."""

    def measure(block: Rows) -> tuple[Distances, Conditional]:
        (given,) = conditionals(params, block)
        return _distances_given(params, block, (given,)), replace(given, errors=None)

    return rows.map(measure)


def distances(params: Params, rows: Rows) -> Distances:
    measured = rows.map(lambda block: _distances_given(params, block, conditionals(params, block)))
    if rows.complete:  # A single entry, so that what depends on it alone is computed once.
        return measured._replace(dim=rows.dims())
    return measured


def log_density(params: Params, rows: Rows) -> Array:
    def evaluate(block: Rows) -> Array:
        measured = distances(params, block)
        return jnp.where(measured.dim > 0, params.family._log_density(measured), 0)

    return rows.map(evaluate)


def objective(params: Params, problem: Problem, nudge: Array | None = None) -> Array:
    """What is maximised: the log-likelihood, less any penalty, for each unit of weight.

    `nudge` is added to the squared distances. At zero its gradient gives the rows' weights.
    """

    def total(block: Rows, nudge: Array | None) -> Array:
        measured = distances(params, block)
        if nudge is not None:
            measured = measured._replace(squared=tuple(part + nudge for part in measured.squared))
        return block.weights @ params.family._log_density(measured)

    mean = problem.rows.sum(total, nudge)
    return mean - params.family._penalty() / problem.n_obs
