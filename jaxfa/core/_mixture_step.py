"""One step of EM for a mixture: the memberships, the tails, and the M-step that suits the model.

Eigenvectors give the loadings if each component has its own, or if all have one scale matrix.
Otherwise the factors z count as missing too. With u = (1, z), and G_k and C_k the moments
E[w z z'] and E[w z e'] of component k around their means, row j of shared loadings moves by

    (sum_k c_kj G_k)^-1 sum_k c_kj C_kj,    where c_kj = pi_k / psi_kj.

Common factors are f = M_k u, with M_k = (xi_k, R_k), and the data are regressed on those.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfa._numerics import choose, identity_like, inverse_cholesky, solve_positive, take
from jaxfa._optimize import Step
from jaxfa.core._e_step import FactorMoments, expect, factor_moments
from jaxfa.core._em_step import update_tails
from jaxfa.core._factor_step import _uniquenesses, factor_step
from jaxfa.core._geometry import align_signs
from jaxfa.core._mixture import (
    MixtureParams,
    MixtureProblem,
    by_component,
    cholesky,
    each,
    memberships,
    tied,
)
from jaxfa.core._mixture_profile import fit_scatters
from jaxfa.core._problem import Params, Problem, Rows, Settings
from jaxfa.core._scatter_step import centred_scatter
from jaxfa.families import Distances, Family


def _shared_tails(
    family: Family, measured: Distances, weights: Array, settings: Settings
) -> Family:
    """Every row counts once for each component, with that component's own parameters."""
    (count, n), scalars = weights.shape, family._intervals
    own = {name: x for name, x in family._values().items() if name not in scalars or len(x) > 1}
    values = {name: jnp.repeat(own[name], n) for name in own if name in scalars}
    first = take(family, 0)._with(values)
    flat = jax.tree.map(lambda x: jnp.broadcast_to(x, weights.shape).ravel(), measured)
    nothing = jnp.zeros((count * n, 0))
    rows = Rows(nothing, nothing, weights.ravel())
    updated = update_tails(first, flat, rows, replace(settings, fixed=settings.fixed | set(own)))
    return family._with({name: getattr(updated, name)[None] for name in scalars if name not in own})


def _centred(moments: FactorMoments) -> tuple[Array, Array, Array]:
    """The factors' mean, and G and C, for a batch."""
    gram, cross = moments.gram, moments.cross
    mean = gram[:, 1:, 0] / gram[:, :1, 0]
    within = gram[:, 1:, 1:] - mean[:, :, None] * gram[:, :1, 1:]
    return mean, within, cross[:, 1:] - mean[:, :, None] * cross[:, :1]


def _errors(moments: FactorMoments, change: Array) -> Array:
    return jax.vmap(_uniquenesses, (0, 0, None))(moments, change, jnp.zeros(()))


def _shared_loadings(params: MixtureParams, moments: FactorMoments, shares: Array) -> MixtureParams:
    """The factors' means and pooled covariance are estimated too, and absorbed into the model."""
    (mean, gram, cross), weights = _centred(moments), shares[:, None] / params.uniquenesses
    root = inverse_cholesky(jnp.einsum("kj,kab->jab", weights, gram))
    right = (weights[:, None, :] * cross).sum(0).T
    turn = (root * (root * right[:, None, :]).sum(-1)[:, :, None]).sum(1)
    shift = moments.cross[:, 0] / moments.gram[:, :1, 0] - mean @ turn.T
    change = jnp.concatenate([shift[:, None], jnp.broadcast_to(turn.T[None], cross.shape)], 1)
    loadings = params.loadings[0] + turn
    return replace(
        params,
        locations=params.locations + shift + mean @ loadings.T,
        loadings=(loadings @ cholesky(jnp.tensordot(shares, gram, 1)))[None],
        uniquenesses=_errors(moments, change),
    )


def _common_factors(
    params: MixtureParams, moments: FactorMoments, shares: Array, active: Array
) -> MixtureParams:
    assert params.roots is not None
    maps = jnp.concatenate([params.locations[:, :, None], params.roots], 2)
    gram = jnp.tensordot(shares, maps @ moments.gram @ maps.mT, 1) + jnp.diag(1.0 - active)
    turn = solve_positive(gram, jnp.tensordot(shares, maps @ moments.cross, 1))
    mean, within, _ = _centred(moments)
    return replace(
        params,
        locations=params.locations + (params.roots * mean[:, None, :]).sum(-1),
        loadings=params.loadings + turn.T[None],
        uniquenesses=_errors(moments, maps.mT @ turn[None]),
        roots=params.roots @ cholesky(within),
    )


def _from_scatters(
    params: MixtureParams, results: tuple[Array, Array], shares: Array, problem: MixtureProblem
) -> tuple[MixtureParams, Array]:
    (coefficients, scatters), (distinct, _, width) = results, params.loadings.shape
    if distinct < len(shares):
        scatters, shares = jnp.tensordot(shares, scatters, 1)[None], jnp.ones_like(shares[:1])
    old = take(params.components(problem.origin), slice(distinct))
    loadings, psi, shortfall = fit_scatters(scatters, shares, old.uniquenesses, problem, width)
    moved = replace(
        params,
        locations=coefficients[:, 0],
        loadings=jax.vmap(align_signs)(loadings, old),
        uniquenesses=jnp.broadcast_to(psi, params.uniquenesses.shape),
    )
    return moved, shortfall


def _from_moments(
    params: MixtureParams, results: Params | FactorMoments, shares: Array, problem: MixtureProblem
) -> MixtureParams:
    """Components with their own loadings have taken their steps already."""
    if isinstance(results, Params):
        own = {"loadings": results.loadings, "uniquenesses": results.uniquenesses}
        return replace(params, locations=results.coefficients[:, 0], **own)
    gram = by_component(problem.present(len(shares)), results.gram, identity_like(results.gram))
    if params.roots is None:
        return _shared_loadings(params, replace(results, gram=gram), shares)
    active = problem.active(params.loadings.shape[2])
    return _common_factors(params, replace(results, gram=gram), shares, active)


def mixture_step(
    old: MixtureParams, problem: MixtureProblem, settings: Settings, by_scatter: bool
) -> Step:
    """Only the step `by_scatter` can tell what is left to gain."""
    (found, measured), rows, family = memberships(old, problem), problem.rows, old.family
    shares, weights = found.shares, found.probabilities * rows.weights[None]
    present, free = problem.present(len(shares)), set(settings.free(family))
    shared = {name for name in free & set(family._intervals) if len(getattr(family, name)) == 1}
    if shared:
        family = _shared_tails(family, measured, weights, settings)
    settings = replace(settings, fixed=settings.fixed | shared)

    def visit(part: Params, own: Distances, weight: Array) -> tuple[Family, Any]:
        members = replace(rows, weights=weight / weight.sum())
        # The floor comes afterwards, once the uniquenesses are tied.
        alone = Problem(members, 0 * problem.floor, problem.n_obs, problem.n_factors)
        part = replace(part, family=update_tails(part.family, own, members, settings))
        latent = members.map(lambda block, x: expect(part.family, x, block.weights), own)
        if by_scatter:
            return part.family, centred_scatter(part, latent, alone)
        if old.roots is not None or len(old.loadings) < len(shares):
            return part.family, factor_moments(part, members, latent)[0]
        moved = factor_step(part, latent, alone, settings)[0]
        return moved.family, moved

    parts = replace(old, family=family).components(problem.origin)
    families, results = each(visit, present, parts, measured, weights)
    families = by_component(present, families, parts.family)
    family = family._with({name: getattr(families, name) for name in free - shared})
    params = replace(old, logits=jnp.log(jnp.where(present, shares, 1)), family=family)
    if by_scatter:
        params, shortfall = _from_scatters(params, results, shares, problem)
    else:
        params, shortfall = _from_moments(params, results, shares, problem), 0 * found.value
    psi = tied(params.uniquenesses, shares, problem, rows.real())
    params = replace(params, uniquenesses=by_component(present, psi, old.uniquenesses))
    # A component with less than one row has nothing to be estimated from, so the climb ends there.
    emptied = (present & (shares * problem.n_obs < jnp.minimum(problem.min_size, 1))).any()
    shortfall = jnp.where(emptied, 0, shortfall)
    return Step(found.value, shortfall, found.spurious, choose(emptied, old, params))
