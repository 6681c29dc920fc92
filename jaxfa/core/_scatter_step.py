"""The default M-step, which treats the rows' weights as missing but not the factors.

The E-step gives the weighted scatter S = E[w r r'] of the residuals. What remains is normal factor
analysis of S: minimise log|Sigma| + tr(Sigma^-1 S), for Sigma = L L' + Psi. Let theta and v be the
eigenvalues and eigenvectors of Psi^-1/2 S Psi^-1/2, and "keep" the q largest theta above 1. Then

    L = Psi^1/2 v sqrt(theta - 1)    over those kept,
    discrepancy(Psi) = sum log psi + sum_kept (log theta + 1) + sum_rest theta,

as in Jöreskog (1967). Newton's method lowers the discrepancy. For complete data with more columns
than rows, `gram_step` takes theta from the rows' n x n Gram matrix instead.

A penalty adds sum ridge / psi to the discrepancy, and leaves the best loadings as they are.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfa._numerics import choose, eigh, pytree, repeat_while, safe_sqrt, solve_positive
from jaxfa.core._density import residuals
from jaxfa.core._e_step import Latent, scatter
from jaxfa.core._geometry import align_signs, scoring_gain
from jaxfa.core._problem import Params, Problem, Rows, Settings
from jaxfa.families import SKEWNESS

# Scoring is exact for the scale of Psi, so it is the better step from afar. Newton's takes over
# once scoring expects to gain less than this for each row.
_NEWTON_BELOW = 0.02
# One step shrinks a uniqueness' height above the floor to no less than this share.
_LEAST_SHRINK = 1e-2
# Levenberg-Marquardt damping: its value after a first refusal, and its rate of change.
_FIRST_DAMPING, _DAMPING_RATE = 0.05, 6.0
# Refusals after which the damping has made the step negligible.
_MAX_REFUSALS = 7


@pytree
class _Point:
    uniquenesses: Array
    values: Array
    vectors: Array
    kept: Array
    discrepancy: Array
    penalties: Array | None = None


@pytree
class Profile:
    """The search over the uniquenesses.

    Attributes:
        accepted: The number of updates that were kept.
        shortfall, first_shortfall: How far below its maximum the profile log-likelihood of a row
            is estimated to be, now and at the uniquenesses that were given.
        trace: The discrepancy before the first update, and after each.
    """

    best: _Point
    trial: Array
    damping: Array
    accepted: Array
    shortfall: Array
    first_shortfall: Array
    trace: Array

    def loadings(self, width: int) -> Array:
        best = self.best
        lengths = safe_sqrt(jnp.where(best.kept, best.values - 1, 0))[:width]
        return jnp.sqrt(best.uniquenesses)[:, None] * best.vectors[:, :width] * lengths[None]


def _evaluate(scatter: Array, uniquenesses: Array, n_factors: Array, ridge: Array | None) -> _Point:
    scale = jax.lax.rsqrt(uniquenesses)
    values, vectors = eigh(scatter * scale[:, None] * scale[None, :])
    kept = (jnp.arange(len(values)) < n_factors) & (values > 1)
    terms = jnp.where(kept, jnp.log(jnp.where(kept, values, 1)) + 1, values)
    penalties = None if ridge is None else ridge / uniquenesses
    if penalties is not None:
        terms += penalties
    discrepancy = (jnp.log(uniquenesses) + terms).sum()
    return _Point(uniquenesses, values, vectors, kept, discrepancy, penalties)


def _observed_curvature(point: _Point, projector: Array, width: int) -> Array:
    """The Hessian of the discrepancy in log Psi."""
    values, vectors, rest = point.values, point.vectors, ~point.kept
    pairs = point.kept[:width, None] & rest[None, :]
    gaps = jnp.where(pairs, values[None, :] - values[:width, None], -1)
    coupling = pairs * (values[None, :] - 1) * (values[None, :] + values[:width, None]) / gaps
    products = (vectors.T[:width, None] * vectors.T[None]).reshape(-1, len(values))
    within = (vectors * (rest * values)[None]) @ vectors.T * projector
    return within + (products * coupling.reshape(-1, 1)).T @ products


def _propose(
    point: _Point, floor: Array, damping: Array, tol: Array, width: int
) -> tuple[Array, Array]:
    """The next uniquenesses, and the gain in log-likelihood that is expected of them.

    The step is linear in Psi, since a uniqueness that is heading for zero is infinitely far from
    it on the log scale. The floor enters as in Coleman and Li (1996).
    """
    psi, vectors, rest = point.uniquenesses, point.vectors, ~point.kept
    eps = jnp.finfo(psi.dtype).eps
    projector = (vectors * rest[None]) @ vectors.T
    gradient = vectors**2 @ (rest * (1 - point.values))
    own, bend = jnp.diagonal(projector) ** 2, None
    if point.penalties is not None:
        gradient, own, bend = gradient - point.penalties, own + point.penalties, point.penalties
    barrier = jnp.maximum(gradient, 0) / jnp.maximum(1 - floor / psi, eps)
    scale = jax.lax.rsqrt(own + barrier + eps**2)

    def step_with(curvature: Array, barrier: Array) -> Array:
        # The last term covers models that are not identified.
        diagonal = (barrier if bend is None else barrier + bend) * scale**2 + damping + eps**0.5
        matrix = curvature * scale[:, None] * scale[None, :] + jnp.diag(diagonal)
        return -scale * solve_positive(matrix, scale * gradient)

    scoring = step_with(projector**2, barrier)

    def newton() -> Array:
        # Halley's correction makes the step exact for a uniqueness that moves alone, and the
        # barrier fades for those that the step would leave far from the floor.
        halley = jnp.diag(gradient * (2 * jnp.diagonal(projector) - 1))
        nearness = jnp.minimum(barrier / (jnp.diagonal(projector) ** 2 + eps**2), 1)
        step = step_with(_observed_curvature(point, projector, width) + halley, barrier * nearness)
        return jnp.where(jnp.isfinite(step).all(), step, scoring)

    step = scoring
    if width:
        gain = -gradient @ scoring / 4
        step = jax.lax.cond((tol < gain) & (gain < _NEWTON_BELOW), newton, lambda: scoring)
    trial = jnp.maximum(psi * (1 + step), floor + _LEAST_SHRINK * jnp.maximum(psi - floor, 0))
    return trial, -gradient @ step / 4 * (1 + damping)


def fit_scatter(
    scatter: Array,
    uniquenesses: Array,
    floor: Array,
    n_factors: Array,
    *,
    width: int,
    n_steps: Any,
    tol: Array,
    reversible: bool = False,
    trace_length: int = 1,
    ridge: Array | None = None,
) -> Profile:
    """Improve the uniquenesses up to `n_steps` times, which may be traced unless `reversible`."""
    zero = jnp.zeros_like(uniquenesses[0])

    def advance(search: Profile) -> Profile:
        point, first = _evaluate(scatter, search.trial, n_factors, ridge), search.accepted < 0
        # Every eigenvalue carries the rounding error of the largest.
        noise = jnp.finfo(scatter.dtype).eps * (point.values[0] + jnp.abs(point.discrepancy))
        better = first | (point.discrepancy <= search.best.discrepancy + noise)
        damping = jnp.where(
            better,
            search.damping / _DAMPING_RATE,
            jnp.maximum(search.damping * _DAMPING_RATE, _FIRST_DAMPING),
        )
        best, accepted = choose(better, point, search.best), search.accepted + better
        trace = search.trace.at[accepted].set(best.discrepancy, mode="drop")
        search = replace(search, best=best, damping=damping, accepted=accepted, trace=trace)
        # A refused Newton step holds NaN, which reverse mode would spread.
        trial, shortfall = jax.lax.cond(
            search.accepted < n_steps,
            lambda: _propose(search.best, floor, damping, tol, 0 if reversible else width),
            lambda: (search.trial, search.shortfall),
        )
        first_shortfall = jnp.where(first, shortfall, search.first_shortfall)
        return replace(search, trial=trial, shortfall=shortfall, first_shortfall=first_shortfall)

    def unfinished(search: Profile) -> Array:
        hopeful = search.damping < _FIRST_DAMPING * _DAMPING_RATE**_MAX_REFUSALS
        return (search.accepted < n_steps) & (search.shortfall > tol) & hopeful

    blank = _Point(uniquenesses, uniquenesses, scatter, uniquenesses < 0, zero, ridge)
    trace = jnp.zeros(trace_length, scatter.dtype)
    search = Profile(blank, uniquenesses, zero, jnp.int32(-1), zero + jnp.inf, zero, trace)
    return repeat_while(unfinished, advance, search, 2 * n_steps + _MAX_REFUSALS, reversible)


# The M-step stops this far inside the tolerance, so that it never holds up the outer loop.
INNER_SHARE = 1e-2


def centred_scatter(params: Params, latent: Latent, problem: Problem) -> tuple[Array, Array]:
    """The best coefficients, and the scatter matrix around them; with skewness, that of (y, v)."""
    family, (m, p) = params.family, params.coefficients.shape
    moments = scatter(params, problem.rows, latent)
    design, cross = moments[:m, :m], moments[:m, m:]
    target = cross[:, :p]
    if (skew := family._skewing) is not None:
        target -= cross[:, p:] * (params.loadings @ skew._delta())[None]
        target = jnp.pad(target, ((0, 0), (0, 1)))
    shift = target / design if m == 1 else solve_positive(design, target)
    moved = shift.T @ (cross - design @ shift / 2)
    return params.coefficients + shift[:, :p], moments[m:, m:] - moved - moved.T


def scatter_step(
    params: Params, latent: Latent, problem: Problem, settings: Settings, tol: Array
) -> tuple[Params, Array]:
    """The new parameters, and an estimate of what the old uniquenesses left to be gained.

    With skewness, (y, v) is a factor model with one more column, whose loadings are delta and
    whose uniqueness is 1 - |delta|^2. The scale of v is left free and then divided out.
    """
    family, (p, width) = params.family, params.loadings.shape
    uniquenesses = family._with_latent_column(params.loadings, params.uniquenesses)[1]
    least = 1 / (1 + SKEWNESS.radius(uniquenesses.dtype) ** 2)
    floor = jnp.pad(problem.floor, (0, len(uniquenesses) - p), constant_values=least)
    coefficients, centred = centred_scatter(params, latent, problem)
    ridge = problem.rows.ridge_under(latent.precision[0])
    profile = fit_scatter(
        centred,
        uniquenesses,
        floor,
        problem.n_factors,
        width=width,
        n_steps=1,
        tol=tol * INNER_SHARE,
        reversible=settings.reversible,
        ridge=None if ridge is None else jnp.pad(ridge, (0, len(uniquenesses) - p)),
    )
    loadings, uniquenesses = align_signs(profile.loadings(width), params), profile.best.uniquenesses
    family = family._from_latent_column(loadings, uniquenesses)
    return Params(coefficients, loadings[:p], uniquenesses[:p], family), profile.first_shortfall


@pytree
class ScatterRoot:
    """A scatter matrix S = R' R, as the (n, p) matrix R and the diagonal of S; and any ridge.

    With the long axis last, XLA forms the Gram matrix without a transposed copy.
    """

    matrix: Array
    diagonal: Array
    ridge: Array | None


@pytree
class GramProfile:
    """What follows from one set of uniquenesses.

    Attributes:
        loadings: The best for them.
        discrepancy: log|Sigma| + tr(Sigma^-1 S), with those loadings.
        shortfall: An estimate of what the uniquenesses leave to be gained.
        updated: The next uniquenesses.
    """

    loadings: Array
    discrepancy: Array
    shortfall: Array
    updated: Array


def centred_root(params: Params, weights: Array, rows: Rows) -> tuple[Array, ScatterRoot]:
    """The best coefficients, and the scatter matrix around them."""
    weighted = (weights[:, None] * rows.design).T
    coefficients = solve_positive(weighted @ rows.design, weighted @ rows.values)
    root = safe_sqrt(weights)[:, None] * residuals(replace(params, coefficients=coefficients), rows)
    diagonal = jnp.ones_like(weights) @ root**2
    return coefficients, ScatterRoot(root, diagonal, rows.ridge_under(weights))


def gram_profile(root: ScatterRoot, psi: Array, problem: Problem, width: int) -> GramProfile:
    values, vectors = eigh((root.matrix * (1 / psi)[None]) @ root.matrix.T)
    kept = problem.active(width) & (values[:width] > 1)
    directions = vectors[:, :width] * kept[None]
    along = (directions.T @ root.matrix).T
    squares = along**2 / psi[:, None]
    leading = jnp.where(kept, jnp.ones_like(psi) @ squares, 1)
    # The quick difference carries the rounding error of the largest eigenvalue. Only tiny
    # uniquenesses make that more than the error of a sum over the columns.
    left = jax.lax.cond(
        values[0] > len(psi),
        lambda: jnp.ones_like(values) @ (root.matrix - directions @ along.T) ** 2 / psi,
        lambda: root.diagonal / psi - squares.sum(1),
    )
    ratios = left + squares @ (1 / leading)
    if root.ridge is not None:
        ratios += root.ridge / psi
    unexplained = 1 - squares @ ((1 - 1 / leading) / leading)
    return GramProfile(
        loadings=along * safe_sqrt(1 - 1 / leading)[None],
        discrepancy=(jnp.log(psi) + ratios).sum() + jnp.log(leading).sum(),
        shortfall=scoring_gain(1 - ratios, unexplained, problem.floor / psi),
        updated=jnp.maximum(psi * ratios, problem.floor),
    )


def gram_step(params: Params, weights: Array, problem: Problem) -> tuple[Params, Array]:
    """As `scatter_step`, with EM's update Psi = diag(S - L L') at the best loadings."""
    coefficients, root = centred_root(params, weights, problem.rows)
    profile = gram_profile(root, params.uniquenesses, problem, params.loadings.shape[1])
    loadings = align_signs(profile.loadings, params)
    return Params(coefficients, loadings, profile.updated, params.family), profile.shortfall
