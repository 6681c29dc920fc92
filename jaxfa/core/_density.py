"""The low-rank algebra of the density: nothing here forms a p x p matrix.

Over a row's observed columns, with r its residual and Sigma = L L' + Psi,

    C = (I + L' Psi^-1 L)^-1,    z = C L' Psi^-1 r,    e = r - L z,
    r' Sigma^-1 r = e' Psi^-1 e + z' z,    log det Sigma = log det Psi - log det C.
"""

import jax.numpy as jnp
from jax import Array

from jaxfa._numerics import identity_like, inverse_cholesky, pytree, transpose
from jaxfa.core._problem import Params, Problem, Rows
from jaxfa.families import Distances


@pytree
class Conditional:
    """The normal distribution of the factors given each row's observed values.

    Attributes:
        root: (k, q, q). With W this, the covariance is C = W'W = (I + L' Psi^-1 L)^-1.
        scores: (n, q), the mean z.
        errors: (n, p), the residual less L z; zero where missing.
        squared: (n,), the squared Mahalanobis distance, with the ridge if the rows have one.
        log_det: (n,), the log determinant of the scale matrix.
    """

    root: Array
    scores: Array
    errors: Array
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


def _condition(loadings: Array, variances: Array, residual: Array, rows: Rows) -> Conditional:
    p, q = loadings.shape
    weighted = loadings / variances[:, None]
    if rows.complete:
        gram = (loadings.T @ weighted)[None]
    else:
        outer = loadings[:, :, None] * weighted[:, None, :]
        gram = (rows.masks() @ outer.reshape(p, q * q)).reshape(-1, q, q)
    root = inverse_cholesky(identity_like(gram) + gram)
    # Applying the two triangular factors in turn keeps the small errors of tiny uniquenesses.
    scores = rows.apply(transpose(root), rows.apply(root, residual @ weighted))
    errors = rows.observed(residual - scores @ loadings.T)
    # A sum of squares, where the Woodbury form would cancel.
    squared = errors**2 @ (1 / variances) + (scores**2).sum(1)
    if rows.ridge is not None:
        squared += rows.spread(rows.masks() @ (rows.ridge[0] / variances))
    pivots = (root * identity_like(root)).sum(-1)
    log_det = rows.masks() @ (rows.real() * jnp.log(variances)) - 2 * jnp.log(pivots).sum(1)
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


def distances(params: Params, rows: Rows) -> Distances:
    def measure(block: Rows) -> Distances:
        given = conditionals(params, block)
        half = half_normal(params, block, given[0])
        return Distances(
            squared=tuple(part.squared for part in given),
            log_det=tuple(part.log_det for part in given),
            dim=jnp.broadcast_to(block.spread(block.dims()), block.weights.shape),
            slant=None if half is None else half.mean / half.spread,
        )

    measured = rows.map(measure)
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
