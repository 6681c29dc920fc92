"""The E-step, for every family at once.

Given its latent weight w (and the skewing variable v), a row is normal. The expectations that the
M-steps need are then derivatives of the log density l with respect to the row's `Distances`:

    E[w] = -2 dl/d(squared),    P(error scale) = -2 dl/d(log_det),
    E[w (v - h)] = sigma dl/d(slant),

where h and sigma describe v before its truncation. For the t, E[w] = (df + p) / (df + squared).
The same moments say what a row's observed values imply for its factors and its missing values.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfa._numerics import AnyArray, pytree, transpose
from jaxfa.core._density import (
    Conditional,
    HalfNormal,
    conditionals,
    distances,
    half_normal,
    residuals,
)
from jaxfa.core._problem import Params, Problem, Rows
from jaxfa.families import Distances, Family


@pytree
class Latent:
    """Expectations for each row, times its case weight; tuples run over the error scales.

    `tilt` is dl/d(slant), and None for a symmetric family. `given` spares `scatter` a
    factorisation for each row, if the pass that measured the rows kept it.
    """

    precision: tuple[Array, ...]
    probability: tuple[Array, ...]
    tilt: AnyArray
    given: Conditional | None = None


@pytree
class FactorMoments:
    """Moments of u = (x, z, v) and of the errors e, within one error scale.

    Attributes:
        gram: E[w u u'].
        cross: E[w u e'].
        errors: E[w e^2], one for each column.
        share: The probability of this error scale.
    """

    gram: Array
    cross: Array
    errors: Array
    share: Array


def expect(family: Family, measured: Distances, weights: Array) -> Latent:
    slope = jax.grad(lambda rows: weights @ family._log_density(rows))(measured)
    return Latent(
        precision=tuple(-2 * part for part in slope.squared),
        probability=tuple(-2 * part for part in slope.log_det),
        tilt=slope.slant,
    )


def collapsed(params: Params, problem: Problem, precision: AnyArray) -> Array:
    """Whether nearly all the weight is on so few rows that the model can pass through them.

    Every heavy-tailed likelihood is unbounded in that direction when the columns are many.
    """
    if not params.family._weighs_rows:
        return jnp.asarray(False)
    present = problem.rows.weights > 0
    own = precision / jnp.where(present, problem.rows.weights, 1)
    exact = jnp.minimum(problem.n_factors + len(params.coefficients) + 1, present.sum() / 3)
    return own.sum() ** 2 < exact * (own**2).sum()


def _skew_part(
    half: HalfNormal, tilt: Array, left: tuple[Array, Array], right: tuple[Array, Array]
) -> Array:
    """What the truncation of v adds to E[w a b']; a and b are given as (mean, slope on v)."""
    first = (tilt * half.spread)[:, None]
    towards = right[0] - half.mean[:, None] * right[1]
    return (first * left[1]).T @ towards + (first * left[0]).T @ right[1]


def scatter(params: Params, rows: Rows, latent: Latent) -> Array:
    """E[w u u'] for u = (x, y - location, v), with missing values and v filled in.

    It is the sum over rows of E[w] m m' + Cov(u | y, w = 1), with m the conditional mean of u.
    """
    return rows.sum(lambda block, part: _scatter(params, block, part), latent)


def _scatter(params: Params, rows: Rows, latent: Latent) -> Array:
    family, loadings, m = params.family, params.loadings, rows.design.shape[1]
    given = latent.given or conditionals(params, rows)[0]
    half = half_normal(params, rows, given)

    def unobserved(factors: Array) -> Array:
        fitted = factors @ loadings.T
        return fitted - rows.observed(fitted)

    filled = residuals(params, rows)
    if not rows.complete:
        filled += unobserved(given.scores)
    if half is not None:
        filled = jnp.hstack([filled, half.mean[:, None]])
    # In parts, since joining the design to the residuals costs a third as much as their product.
    precision = latent.precision[0][:, None]
    design = (precision * rows.design).T
    cross = design @ filled
    total = jnp.block([[design @ rows.design, cross], [cross.T, (precision * filled).T @ filled]])
    if rows.complete and half is None:
        return total

    hidden = 1 - rows.masks()
    if half is not None:
        mean, ones = jnp.hstack([rows.design, filled]), jnp.ones_like(half.mean)[:, None]
        slope = jnp.hstack([jnp.zeros_like(rows.design), unobserved(half.slope), ones])
        total += _skew_part(half, latent.tilt, (mean, slope), (mean, slope))
        # v is one more column, never observed.
        hidden = jnp.hstack([hidden, jnp.ones_like(hidden[:, :1])])
    loadings, variances = family._with_latent_column(loadings, params.uniquenesses)
    counts = rows.collect(latent.probability[0])
    unseen = _hidden_scatter(loadings, given.root, hidden, counts)
    return total.at[m:, m:].add(unseen + jnp.diag(counts @ hidden * variances))


def _hidden_scatter(loadings: Array, root: Array, hidden: Array, counts: Array) -> Array:
    """The sum over the patterns of count H L C L' H, where H picks the hidden columns."""
    (p, q), root = loadings.shape, jnp.moveaxis(root, 0, -1)
    covariance = (root[:, :, None] * root[:, None]).sum(0) * counts[None, None]
    # With the patterns alone on the last axis, every loop vectorises over them.
    carried = jnp.broadcast_to(loadings, (q, p, q)) @ covariance * hidden.T[None]
    pairs = (carried.reshape(q * p, len(hidden)) @ hidden).reshape(q, p, p)
    total = (pairs * loadings.T[:, None]).sum(0)
    return (total + total.T) / 2


def factor_moments(params: Params, rows: Rows, latent: Latent) -> tuple[FactorMoments, ...]:
    """The moments that treat the factors as missing too, in O(n p q) operations.

    With z, e and C as in `_density`, a row adds E[w] z z' + C to E[w z z'], E[w] z e' - C L' to
    E[w z e'], and E[w] e^2 + diag(L C L') to E[w e^2]; where it has a gap, Psi to the last alone.
    """
    return rows.sum(lambda block, part: _factor_moments(params, block, part), latent)


def _factor_moments(params: Params, rows: Rows, latent: Latent) -> tuple[FactorMoments, ...]:
    family, loadings, m = params.family, params.loadings, rows.design.shape[1]
    p, q = loadings.shape
    # The latent part of u is lift z, plus noise in v.
    lift, noise = family._with_latent_column(jnp.eye(q, dtype=loadings.dtype), params.uniquenesses)
    results = []
    for given, scale, precision, probability in zip(
        conditionals(params, rows),
        family._error_scales(),
        latent.precision,
        latent.probability,
        strict=True,
    ):
        counts = rows.collect(probability)
        covariances = counts[:, None, None] * given.covariance
        if rows.complete:
            carried = loadings @ covariances[0]
        else:
            by_column = (rows.masks().T @ covariances.reshape(-1, q * q)).reshape(p, q, q)
            carried = (by_column * loadings[:, None, :]).sum(-1)

        mean = jnp.hstack([rows.design, given.scores @ lift.T])
        weighted = precision[:, None] * mean
        gram = (weighted.T @ mean).at[m:, m:].add(lift @ covariances.sum(0) @ transpose(lift))
        cross = (weighted.T @ given.errors).at[m:].add(-lift @ carried.T)
        errors = precision @ given.errors**2 + (carried * loadings).sum(1)
        errors += counts @ (1 - rows.masks()) * scale * params.uniquenesses
        if (ridge := rows.ridge_under(precision)) is not None:
            errors += ridge

        if (half := half_normal(params, rows, given)) is not None:
            ones = jnp.ones_like(half.mean)[:, None]
            u = mean, jnp.hstack([jnp.zeros_like(rows.design), half.slope, ones])
            e = given.errors, -rows.observed(half.slope @ loadings.T)
            gram += _skew_part(half, latent.tilt, u, u)
            gram = gram.at[-1, -1].add(counts.sum() * noise[-1])
            cross += _skew_part(half, latent.tilt, u, e)
            errors += (latent.tilt * half.spread) @ (e[1] * (2 * e[0] - half.mean[:, None] * e[1]))
        results.append(FactorMoments(gram, cross, errors, counts.sum()))
    return tuple(results)


def _moments(params: Params, rows: Rows) -> tuple[Array, Array, Array, Array]:
    """The mean of z, and its covariance in two parts: a (n,) multiplier of a (n, q, q) matrix.

    The last result, times the multiplier, scales the uniquenesses to the errors' variances.
    """
    family, given, measured = params.family, conditionals(params, rows), distances(params, rows)
    shares = expect(family, measured, jnp.ones_like(rows.weights)).probability
    multiplier = family._expected_variance(measured)
    mean = sum(share[:, None] * part.scores for share, part in zip(shares, given, strict=True))
    covariance = error_scale = jnp.zeros((), multiplier.dtype)
    for share, part, scale in zip(shares, given, family._error_scales(), strict=True):
        apart = part.scores - mean
        within = rows.spread(part.covariance) + apart[:, :, None] * apart[:, None, :]
        covariance += share[:, None, None] * within
        error_scale += share * scale
    if (half := half_normal(params, rows, given[0])) is not None:
        rise = half.spread * family._skewing._expected_excess(measured)
        mean += rise[:, None] * half.slope
        narrowing = rise * (half.mean + rise) / multiplier
        covariance -= narrowing[:, None, None] * half.slope[:, :, None] * half.slope[:, None, :]
    return jnp.asarray(mean), multiplier, covariance, error_scale


def error_variance(params: Params, rows: Rows) -> Array:
    """The multiple of the uniquenesses that a row's errors are expected to have as variances."""
    _, multiplier, _, error_scale = _moments(params, rows)
    return multiplier * error_scale


def predict_factors(params: Params, rows: Rows) -> tuple[Array, Array]:
    """The mean and covariance of the reported factors, given each row."""

    def predict(block: Rows) -> tuple[Array, Array]:
        mean, multiplier, covariance, _ = _moments(params, block)
        mean, covariance = params.family._reported_factors(mean, covariance)
        return mean, multiplier[:, None, None] * covariance

    return rows.map(predict)


def predict_values(params: Params, rows: Rows) -> tuple[Array, Array]:
    """The mean and standard deviation of every cell, given the observed cells of its row."""

    def predict(block: Rows) -> tuple[Array, Array]:
        if block.patterns is None:
            return block.values, jnp.zeros_like(block.values)
        loadings, observed = params.loadings, block.spread(block.patterns)
        mean, multiplier, covariance, error_scale = _moments(params, block)
        outer = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)
        variance = covariance.reshape(len(mean), -1) @ outer.T
        variance += error_scale[:, None] * params.uniquenesses[None]
        fitted = block.design @ params.coefficients + mean @ loadings.T
        spread = jnp.sqrt(multiplier[:, None] * variance)
        return jnp.where(observed, block.values, fitted), jnp.where(observed, 0, spread)

    return rows.map(predict)
