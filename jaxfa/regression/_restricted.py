"""The restricted likelihood of the normal family (Patterson and Thompson, 1971).

With K coefficients b, whose information is M = sum w X' V^-1 X over the subjects, it is

    loglik(b, V) - log|M| / 2 + K log(2 pi) / 2

at the best b (Harville, 1974). M is free of b, so one climb over b and V finds its maximum.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa._inference import Derivatives
from jaxfa._numerics import inverse_cholesky, transpose
from jaxfa.regression._likelihood import Layout, Panel


def _half_log_det(matrix: Array) -> Array:
    return -jnp.log(jnp.diagonal(inverse_cholesky(matrix))).sum()


def restriction(roots: Array, panel: Panel, weights: Array, layout: Layout) -> Array:
    """-log|M| / 2, in standard units. `roots` are the patterns' inverse Cholesky factors."""
    (n_terms, n_responses), design = layout.coef_shape, panel.design
    roots = roots * panel.observed[:, None]
    if n_responses == 1:
        whitened = panel.spread(roots) @ design
        return -_half_log_det(jnp.einsum("n,nma,nmb->ab", weights, whitened, whitened))
    # Each response has its own coefficients, so a pattern adds a Kronecker product to M.
    rows, weighted = design[:, 0], design[:, 0] * weights[:, None]
    if len(roots) == 1:
        of_scale = jnp.log(jnp.diagonal(roots[0])).sum()
        return -n_responses * _half_log_det(weighted.T @ rows) - n_terms * of_scale
    grams = jax.ops.segment_sum(weighted[:, :, None] * rows[:, None], panel.pattern, len(roots))
    information = jnp.einsum("pab,pij->aibj", grams, transpose(roots) @ roots)
    return -_half_log_det(information.reshape(layout.n_coef, -1))


def restriction_constant(panel: Panel, layout: Layout) -> float:
    """What takes the `restriction` to the data's units, with the term in 2 pi."""
    n_terms, n_responses = layout.coef_shape
    stretch = n_responses * np.linalg.slogdet(panel.mixing)[1]
    stretch += n_terms * np.log(panel.grid.units[:n_responses]).sum()
    return float(stretch + layout.n_coef * np.log(2 * np.pi) / 2)


def separated(at: Derivatives, n_coef: int) -> Derivatives:
    """The coefficients get the curvature M, and the scale that of the restricted likelihood."""
    curvature, coef, scale = at.curvature.copy(), slice(n_coef), slice(n_coef, None)
    if not np.isfinite(curvature).all():
        return at
    cross = curvature[coef, scale]
    curvature[scale, scale] -= cross.T @ np.linalg.lstsq(curvature[coef, coef], cross)[0]
    curvature[coef, scale] = curvature[scale, coef] = 0
    return at._replace(curvature=curvature)
