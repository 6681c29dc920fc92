"""One step of EM: the family's tails, an E-step, and the M-step that suits the problem.

The tails are those parameters theta, such as df, that leave the rows' distances d unchanged. So
the likelihood itself is cheap to raise in them, as in ECME (Liu and Rubin, 1994):

    theta += -H^-1 G,    for the gradient G and Hessian H of sum_rows g(d, theta).
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfa._numerics import choose, compiled, full_precision, repeat_while
from jaxfa._optimize import Step
from jaxfa.core._arguments import by_completeness, family_holding, read_rows
from jaxfa.core._density import distances, distances_and_factors, objective
from jaxfa.core._e_step import Latent, collapsed, expect
from jaxfa.core._factor_step import factor_step, steps_move_skewness
from jaxfa.core._model import FactorModel, to_model, to_params, with_arrays
from jaxfa.core._problem import Params, Problem, Rows, Settings
from jaxfa.core._scatter_step import gram_step, scatter_step
from jaxfa.core._units import centre_and_scale, default_floor
from jaxfa.families import Distances, Family, Interval

# Each refusal quarters the step; after this many it is too short to matter.
_MAX_REFUSALS = 6
# The papers' algorithms maximise over these parameters, where the default takes a single step.
_FULL_STEPS = 4
# The spacing of differences, in square roots of the rounding unit: wide, as sums of rows are noisy.
_NUDGE = 100.0


def _newton_step(
    function: Callable[[Array], Array], x: Array, low: Array, high: Array, reversible: bool
) -> Array:
    """One projected Newton step uphill, shortened until it gains. It couples at most two."""
    # Differences of exact gradients give the curvature in half the code of second derivatives.
    eps = jnp.finfo(x.dtype).eps
    nudge = eps**0.5 * jnp.maximum(jnp.abs(x), eps**0.25) * _NUDGE
    nudge = jnp.where(x + nudge > high, -nudge, nudge)
    points = x[None] + jnp.vstack([jnp.zeros_like(x)[None], jnp.diag(nudge)])
    slopes = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)
    gradients, values = jax.vmap(slopes)(points)
    value, gradient = values[0], gradients[0]
    hessian = (gradients[1:] - gradient[None]) / nudge[:, None]
    held = ((x <= low) & (gradient < 0)) | ((x >= high) & (gradient > 0))
    gradient = jnp.where(held, 0, gradient)
    curvature = jnp.abs(jnp.diagonal(hessian)) + jnp.abs(gradient) / (high - low) + eps
    step = gradient / curvature
    if len(x) == 2:
        coupling = -hessian[0, 1] * ~held.any()
        shrink = 1 - coupling**2 / curvature.prod()
        concave = (shrink > eps**0.5) & (jnp.diagonal(hessian) < 0).all()
        joint = (step - coupling * step[::-1] / curvature) / jnp.where(concave, shrink, 1)
        step = jnp.where(concave, joint, step)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        trial = jnp.clip(x + state[1], low, high)
        gained = function(trial) >= value - 4 * eps * jnp.abs(value)
        return jnp.where(gained, trial, x), state[1] / 4, gained

    start = (x, step, jnp.asarray(False))
    return repeat_while(lambda state: ~state[2], attempt, start, _MAX_REFUSALS, reversible)[0]


def _density_for(family: Family, rows: Rows) -> Callable[[Distances], Array]:
    return family._log_density if rows.complete else family._log_density_up_to(rows.values.shape[1])


def update_tails(family: Family, measured: Distances, rows: Rows, settings: Settings) -> Family:
    """Raise the actual likelihood, or for method "em" its expectation."""
    domains = {
        name: domain
        for name, domain in settings.free(family).items()
        if isinstance(domain, Interval) and domain.radial
    }
    if not domains:
        return family

    def placed(x: Array) -> Family:
        return family._with({n: d.from_working(x[i]) for i, (n, d) in enumerate(domains.items())})

    def function(x: Array) -> Array:
        density = _density_for(placed(x), rows)
        if settings.method == "em":
            density = partial(placed(x)._expected_log_density, family)
        return rows.sum(lambda block, part: block.weights @ density(part), measured)

    # A closed form goes the whole way at once, where Newton's method would crawl to a wild value.
    values = family._values() | family._closed_form(measured, rows.weights)
    low, high = jnp.array([domain.working_bounds(rows.weights) for domain in domains.values()]).T
    x = jnp.clip(jnp.stack([d.to_working(values[n]) for n, d in domains.items()]), low, high)

    def improve(_: int, point: Array) -> Array:
        return _newton_step(function, point, low, high, settings.reversible)

    if settings.method == "auto":
        return placed(improve(0, x))
    return placed(jax.lax.fori_loop(0, _FULL_STEPS, improve, x))


def _rescaled(params: Params, latent: Latent, problem: Problem) -> tuple[Params, Latent]:
    """An M-step in the mean a of the t's weights, as in PX-EM (Liu, Rubin and Wu, 1998).

    Dividing both the weights and the scale matrix by a leaves the rows given their weights as they
    were. Without it, each step closes only about df / (df + p) of the gap in the overall scale.
    Any a between one and the mean gains, so it stops where a uniqueness would pass its floor.
    """
    rows, (precision,), psi = problem.rows, latent.precision, params.uniquenesses
    real = rows.real() > 0
    nearest = jnp.where(real, problem.floor / psi, 0).max()
    mean = 1 / jnp.maximum(rows.weights.sum() / precision.sum(), nearest)
    psi = jnp.where(real, jnp.maximum(psi / mean, problem.floor), psi)
    params = replace(params, loadings=params.loadings * jax.lax.rsqrt(mean), uniquenesses=psi)
    given = latent.given and replace(latent.given, scores=latent.given.scores * jnp.sqrt(mean))
    return params, replace(latent, precision=(precision / mean,), given=given)


# Beyond this many columns an eigendecomposition costs more than the steps that it saves.
WIDE = 200


def uses_scatter(family: Family, n_columns: int, settings: Settings) -> bool:
    return (
        settings.method == "auto"
        and n_columns <= WIDE
        and len(family._error_scales()) == 1
        and (family._skewing is None or steps_move_skewness(family, settings))
    )


def uses_gram(params: Params, rows: Rows, settings: Settings) -> bool:
    few_rows = params.loadings.shape[1] <= len(rows.weights) <= WIDE
    return settings.method == "auto" and params.family._is_elliptical and rows.complete and few_rows


def _keeps_factors(params: Params, rows: Rows) -> bool:
    """Whether each row has a factorisation of its own, and they take about the data's memory."""
    p, q = params.loadings.shape
    return not rows.complete and rows.pattern is None and (rows.block is None or q * q <= 2 * p)


def step(params: Params, problem: Problem, settings: Settings, tol: Array) -> Step:
    family, rows = params.family, problem.rows
    by_scatter = uses_scatter(family, len(params.uniquenesses), settings)
    if by_scatter and _keeps_factors(params, rows):
        measured, given = distances_and_factors(params, rows)
    else:
        measured, given = distances(params, rows), None
    density = _density_for(family, rows)
    mean = rows.sum(lambda block, part: block.weights @ density(part), measured)
    objective = mean - family._penalty() / problem.n_obs
    tails = update_tails(family, measured, rows, settings)
    # EM updates everything from one E-step; the others take a new one with the new tails.
    current = family if settings.method == "em" else tails
    latent = rows.map(lambda block, part: expect(current, part, block.weights), measured)
    params, latent = replace(params, family=tails), replace(latent, given=given)
    if settings.method == "auto" and family._gamma_weights:
        params, latent = _rescaled(params, latent, problem)
    if by_scatter:
        params, shortfall = scatter_step(params, latent, problem, settings, tol)
    elif uses_gram(params, rows, settings):
        params, shortfall = gram_step(params, latent.precision[0], problem)
    else:
        params, shortfall = factor_step(params, latent, problem, settings)
    return Step(objective, shortfall, collapsed(params, problem, sum(latent.precision)), params)


@compiled("settings", "missing")
def _em_step(
    model: FactorModel, rows: Rows, share: Array | None, settings: Settings, missing: bool | None
) -> FactorModel:
    params = to_params(model, rows.values)
    (p, q), dtype = params.loadings.shape, params.loadings.dtype
    shapes = (rows.values.shape[1], rows.design.shape[1] - 1), (p, len(params.coefficients) - 1)
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"the model has {shapes[1][0]} columns and {shapes[1][1]} covariates; "
            f"got {shapes[0][0]} and {shapes[0][1]}"
        )
    rows = jax.tree.map(lambda leaf: leaf.astype(dtype), rows)
    variances = centre_and_scale(rows.values, rows.weights)[1] ** 2
    floor = (default_floor(dtype) if share is None else share.astype(dtype)) * variances
    # Lifting a uniqueness that is already below the floor could lower the likelihood.
    floor, n_obs = jnp.minimum(floor, params.uniquenesses), rows.weights.sum()

    def advance(block: Rows) -> Params:
        problem = Problem(block, floor, n_obs, jnp.int32(q))
        taken = step(params, problem, settings, jnp.zeros((), dtype))
        if settings.method != "auto":
            return taken.params
        # Clipping the skewness, or rounding in the eigenvalues, could lose a little.
        return choose(objective(taken.params, problem) < taken.objective, params, taken.params)

    return to_model(by_completeness(advance, replace(rows, weights=rows.weights / n_obs), missing))


@full_precision
def em_step(
    model: FactorModel,
    y: ArrayLike,
    *,
    method: str = "auto",
    fixed: Mapping[str, ArrayLike] | Iterable[str] | None = None,
    sample_weight: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    min_uniqueness: ArrayLike | None = None,
    missing: bool | None = None,
) -> FactorModel:
    """Take one step that does not lower the log-likelihood.

    Args:
        model: The current model.
        y: (n, p), with NaN for missing.
        method: `"auto"` treats only the rows' weights as missing, and needs far fewer steps than
            the others. `"em"`, `"ecme"` and `"px_ecme"` are those of Li, Liu and Zhang (2007), for
            the symmetric families. `"ecm"` is for the skew families.
        fixed: The family's parameters to hold: their names, or a mapping to their values.
        sample_weight: (n,), the number of times that each row counts.
        covariates: (n, k), if the model has coefficients.
        min_uniqueness: The floor, as in `solve`.
        missing: Whether `y` holds NaN, as in `solve`.

    Example:
        >>> y = jaxfa.datasets.exam_marks().to_numpy() / 10
        >>> model = jaxfa.core.FactorModel(y.mean(0), np.ones((5, 1)), np.ones(5))
        >>> bool(jaxfa.core.em_step(model, y).log_prob(y).sum() > model.log_prob(y).sum())
        True
    """
    model = with_arrays(model)
    family, names = family_holding(model.family, fixed)
    family._check_method(method)
    rows, missing = read_rows(y, covariates, sample_weight, missing)
    share = None if min_uniqueness is None else jnp.asarray(min_uniqueness)
    settings = Settings(method, names, reversible=True)
    return _em_step(with_arrays(replace(model, family=family)), rows, share, settings, missing)
