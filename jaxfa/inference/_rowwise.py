"""What a model says about each row."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxfa.core._compile import program
from jaxfa.core._density import distances, residuals
from jaxfa.core._expectation import expect
from jaxfa.core._latent import error_variance, predict_factors, predict_values
from jaxfa.core._linalg import identity_like, inverse_cholesky, transpose
from jaxfa.core._model import FactorModel, to_params
from jaxfa.core._problem import Rows
from jaxfa.families import ContaminatedErrors
from jaxfa.families._contaminated import TwoNormals

# A factor is undetermined by a row if less than this share of its precision is its own.
_UNDETERMINED = 1e-12


@program()
def regression_scores(model: FactorModel, rows: Rows) -> tuple[Array, Array]:
    return predict_factors(to_params(model), rows)


@program()
def imputations(model: FactorModel, rows: Rows) -> tuple[Array, Array]:
    return predict_values(to_params(model), rows)


@program()
def bartlett_scores(model: FactorModel, rows: Rows) -> tuple[Array, Array]:
    """Weighted least squares, unbiased for the factors, and the covariance of its error."""
    params, (p, q) = to_params(model), model.loadings.shape
    slopes = [] if model.coefficients is None else [model.coefficients]
    centred = replace(params, coefficients=jnp.vstack([model.mean[None], *slopes]))
    weighted = model.loadings / model.uniquenesses[:, None]
    outer = (model.loadings[:, :, None] * weighted[:, None, :]).reshape(p, q * q)

    def predict(block: Rows) -> tuple[Array, Array]:
        gram = (block.masks() @ outer).reshape(-1, q, q)
        root = inverse_cholesky(gram)
        own = 1 / ((root**2 * gram * identity_like(gram)).sum(-1)).max(-1)
        root = jnp.where(own[:, None, None] > _UNDETERMINED, root, jnp.nan)
        mean = block.apply(transpose(root), block.apply(root, residuals(centred, block) @ weighted))
        scale = error_variance(params, block)
        return mean, scale[:, None, None] * block.spread(transpose(root) @ root)

    return rows.map(predict)


@program()
def diagnostics(model: FactorModel, rows: Rows) -> tuple[Array, ...]:
    """The number observed, the squared distance, the weight and the log density of each row.

    For the contaminated families the probability of being an outlier follows.
    """
    params = to_params(model)
    family = params.family

    def measure(block: Rows) -> tuple[Array, ...]:
        measured, ones = distances(params, block), jnp.ones_like(block.weights)
        parts = zip(expect(family, measured, ones).precision, family._error_scales(), strict=True)
        weight = sum(precision / scale for precision, scale in parts)
        seen = ones * measured.dim > 0
        return (
            ones * measured.dim,
            measured.squared[0],
            jnp.where(seen, weight, 1),  # An empty row must not pass for an outlier.
            jnp.where(seen, family._log_density(measured), 0),
            *([family._outlier_probability(measured)] if isinstance(family, TwoNormals) else []),
        )

    return rows.map(measure)


def tail_probabilities(
    model: FactorModel, squared: np.ndarray, patterns: np.ndarray, pattern: np.ndarray
) -> np.ndarray:
    """The probability of a squared distance at least this large, for a row of the same pattern."""
    family, dim = model.family, patterns.sum(axis=1)[pattern]
    seen = dim > 0
    tails = np.ones(len(squared))
    if not isinstance(family, ContaminatedErrors):
        tails[seen] = family._tail_probability(squared[seen], dim[seen])
        return tails
    # With inflated errors the distance is a weighted sum of chi-squares. A scaled and shifted
    # chi-square with its first three cumulants stands in for it (Pearson, 1959).
    scaled = model.loadings / np.sqrt(model.uniquenesses)[:, None]
    strengths = np.linalg.eigvalsh(np.einsum("kp,pa,pb->kab", patterns, scaled, scaled))
    inflation, q = family.inflation, scaled.shape[1]
    weights = (inflation + strengths) / (1 + strengths)
    first, second, third = (
        ((weights**k).sum(axis=1)[pattern] + (dim - q) * inflation**k)[seen] for k in (1, 2, 3)
    )
    shape = second**3 / third**2
    wide = special.chdtrc(shape, np.maximum(shape + (squared[seen] - first) * second / third, 0))
    ordinary = special.chdtrc(dim[seen], squared[seen])
    tails[seen] = ordinary + family.contamination * (wide - ordinary)
    return tails
