"""Maximum likelihood from several starts, as one pure function."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfa._numerics import choose, compiled, full_precision, platform, pytree, repeat_while, take
from jaxfa._optimize import (
    SAME_MAXIMUM,
    Progress,
    at_maximum,
    climb,
    merit,
    newton_solve,
    no_progress,
    rounding,
)
from jaxfa.core._arguments import by_completeness, family_holding, read_rows
from jaxfa.core._likelihood import FactorLikelihood
from jaxfa.core._model import FactorModel, canonical, to_model, to_params, typed_family
from jaxfa.core._penalty import penalty_spread, soft_strength, wide_strength
from jaxfa.core._problem import Params, Problem, Rows, Settings
from jaxfa.core._starts import Kind, blank_params, fresh_kinds, n_draws, skew_kinds
from jaxfa.core._units import (
    Units,
    centre_and_scale,
    default_floor,
    default_tolerance,
    measure_design,
    on_floor,
)
from jaxfa.families import Family

# Starts run in waves of this many, so that later ones can begin near the best so far.
_WAVE = 8
# Two Newton steps usually reach rounding; a sharp peak or edge in the density takes more.
_NEWTON_STEPS = 8


@pytree
class Solution:
    """The best of the starts.

    Attributes:
        model: In the canonical rotation, where L' Psi^-1 L is diagonal.
        loglik: The weighted log-likelihood, with all constants and no penalty. NaN if every start
            failed.
        converged: Whether the best start ended within the tolerance of a maximum.
        n_steps: The steps that it took.
        heywood: (p,), true where a uniqueness is on its floor.
        degenerate: Whether every start ran up a spike of the likelihood, with nearly all the
            weight on a few rows that are fitted exactly.
        starts_at_best: How many starts came within 0.01 of `loglik`.
    """

    model: FactorModel
    loglik: Array
    converged: Array
    n_steps: Array
    heywood: Array
    degenerate: Array
    starts_at_best: Array


@dataclass(frozen=True)
class _Plan:
    settings: Settings
    width: int
    n_starts: int
    missing: bool | None
    penalized: bool


def _ridge(rows: Rows, n_obs: Array, n_factors: Array, family: Family) -> Array:
    """For rows in standard units, with NaN for missing."""
    spread = penalty_spread(rows.values, rows.design, rows.weights, family._weighs_rows)
    strength = soft_strength(n_obs)
    if family._weighs_rows and len(rows.values) < rows.values.shape[1]:
        strength += wide_strength(spread, rows.weights * n_obs, n_factors)
    return strength * spread.variances[None]


def _polish(params: Params, likelihood: FactorLikelihood) -> Params:
    """Newton steps. The objective alone can place a maximum only to the square root of rounding."""
    problem = likelihood.problem
    free, eps = likelihood.settings.free(params.family), jnp.finfo(params.loadings.dtype).eps

    def advance(state: tuple[Params, Array]) -> tuple[Params, Array]:
        here = state[0]
        chart = likelihood.chart(here)
        loss, gradient = jax.value_and_grad(chart.loss)(chart.origin, here, likelihood)
        change = newton_solve(chart, here, likelihood, -gradient)
        moved = chart.move(change, here)
        values = {name: domain.settle(getattr(moved.family, name)) for name, domain in free.items()}
        moved = replace(
            moved,
            uniquenesses=jnp.where(
                on_floor(moved.uniquenesses, problem.floor), problem.floor, moved.uniquenesses
            ),
            family=moved.family._with(values),
        )
        # Tiny uniquenesses magnify the rounding of the log determinant.
        noise = (
            rounding(loss, len(problem.floor))
            + eps * (here.loadings**2 / here.uniquenesses[:, None]).sum()
        )
        better = likelihood.value(moved) >= -loss - noise
        return choose(better, moved, here), better & (-gradient @ change > eps**1.25)

    return repeat_while(
        lambda state: state[1], advance, (params, jnp.asarray(True)), _NEWTON_STEPS, False
    )[0]


def _search(
    base: Params, given: bool, likelihood: FactorLikelihood, key: Array, limits: tuple, plan: _Plan
) -> tuple[Progress, Array]:
    """The best start, and the objective of each."""
    (max_iter, tol), size = limits, min(_WAVE, plan.n_starts)
    number = np.arange(-(-plan.n_starts // size) * size).reshape(-1, size)
    kinds = fresh_kinds(number)
    kinds[1:, size // 2 :] = Kind.SHAKEN
    if base.family._skewing is not None:
        kinds[1:, size // 2 :] = skew_kinds(number[1:, size // 2 :])
    if given:
        kinds[0, 0] = Kind.GIVEN
    shape = (*number.shape, n_draws(*base.loadings.shape))
    uniform = jax.random.uniform(key, shape, base.loadings.dtype)

    def wave(best: Progress, lanes: tuple) -> tuple[Progress, Array]:
        def run(lane: tuple) -> Progress:
            return climb(likelihood, likelihood.begin(best.params, *lane[:2]), lane[2], tol)

        # On a CPU it is faster that no start waits for another.
        found = jax.lax.map(run, lanes) if platform() == "cpu" else jax.vmap(run)(lanes)
        top = take(found, merit(found, tol).argmax())
        return choose(merit(top, tol) > merit(best, tol), top, best), found.objective

    budgets = jnp.where(number < plan.n_starts, max_iter, 0)
    return jax.lax.scan(wave, no_progress(base), (kinds.astype(np.int32), uniform, budgets))


@compiled("plan")
def _solve(
    rows: Rows,
    family: Family,
    init: FactorModel | None,
    n_factors: Array,
    key: Array,
    floor: Array,
    limits: tuple,
    plan: _Plan,
) -> Solution:
    settings, dtype, p = plan.settings, rows.values.dtype, rows.values.shape[1]
    units = Units(
        *centre_and_scale(rows.values, rows.weights), *measure_design(rows.design, rows.weights)
    )
    observed, n_obs = ~jnp.isnan(rows.values), rows.weights.sum()
    values = units.standard_values(jnp.where(observed, rows.values, 0))
    standard = Rows(
        jnp.where(observed, values, jnp.nan),
        units.standard_design(rows.design),
        rows.weights / n_obs,
    )
    ridge = _ridge(standard, n_obs, n_factors, family) if plan.penalized else None
    held = {name: getattr(family, name) for name in settings.fixed}
    if init is None:
        blank = blank_params(family, rows.design.shape[1], p, plan.width)
        base = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), blank)
    else:
        base = to_params(units.inverse().restore(replace(init, family=init.family._with(held))))
        base = jax.tree.map(lambda leaf: leaf.astype(dtype), base)

    def fit(block: Rows) -> tuple[Params, Array, Progress, Array]:
        plain = Problem(block, jnp.broadcast_to(floor, (p,)), n_obs, n_factors)
        problem = replace(plain, rows=replace(block, ridge=ridge))
        likelihood = FactorLikelihood(problem, base.family, plan.width, settings)
        start, still, stops = jax.lax.stop_gradient((base, likelihood, limits))
        best, objectives = _search(start, init is not None, still, key, stops, plan)
        params = best.params
        if settings.method == "auto":
            params = choose(best.converged, _polish(params, still), params)

        # What is held passes its derivatives on. A held skewness has turned with the loadings.
        given = problem.without_padding(replace(params, family=family)).family
        carried = {}
        for name in held:
            value, wanted = getattr(params.family, name), getattr(given, name)
            size = jnp.sum(wanted**2) if value.ndim else None
            if size is not None:
                size = jnp.sqrt(jnp.where(size > 0, size, 1))
                wanted = value * size / jax.lax.stop_gradient(size)
            carried[name] = wanted
        least = still.problem.floor
        lift = jnp.where(on_floor(params.uniquenesses, least), problem.floor - least, 0)
        params = replace(
            params, uniquenesses=params.uniquenesses + lift, family=params.family._with(carried)
        )
        params = at_maximum(params, likelihood)
        return params, replace(likelihood, problem=plain).value(params), best, objectives

    params, mean, best, objectives = by_completeness(fit, standard, plan.missing)
    jacobian = rows.weights @ observed.astype(dtype) @ jnp.log(units.scale)
    loglik = mean * n_obs + params.family._penalty() - jacobian
    usable = jnp.isfinite(best.objective)
    return Solution(
        model=units.restore(canonical(to_model(params))),
        loglik=jnp.where(usable, loglik, jnp.nan),
        converged=best.converged & usable,
        n_steps=best.n_steps,
        heywood=on_floor(params.uniquenesses, floor),
        degenerate=best.collapsed,
        starts_at_best=(jnp.abs(objectives - best.objective) < SAME_MAXIMUM / n_obs).sum(),
    )


@full_precision
def solve(
    y: ArrayLike,
    n_factors: int | Array,
    family: str | Family = "normal",
    *,
    key: Array | None = None,
    sample_weight: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    method: str = "auto",
    n_starts: int | None = None,
    init: FactorModel | None = None,
    max_factors: int | None = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike = 5000,
    min_uniqueness: ArrayLike | None = None,
    missing: bool | None = None,
    penalize_uniquenesses: bool = False,
) -> Solution:
    """Fit a factor model by maximum likelihood, under any JAX transformation.

    Derivatives with respect to `y`, `sample_weight`, `covariates` and `fixed` come from the
    optimality conditions, with parameters on a bound held there.

    Args:
        y: (n, p), with NaN for missing. The fit follows its dtype.
        n_factors: The number of factors. It may be traced if `max_factors` is given.
        family: A name, or an instance from `jaxfa.families`. Its parameters are estimated, whatever
            their values, unless they are in `fixed`.
        key: The key for the random starts; by default `jax.random.key(0)`.
        sample_weight: (n,), the number of times that each row counts.
        covariates: (n, k), which enter the mean.
        fixed: Parameters of the family to hold, such as `{"df": 4.0}`.
        method: `"auto"`, or one of the papers' algorithms, as in `em_step`.
        n_starts: By default 32, or 1 if `init` is given.
        init: A model of the same family to start from.
        max_factors: The loadings get this many columns; those beyond `n_factors` are zero.
        tol: The log-likelihood that may be left ungained for each row. By default it is 1e-10 in
            float64 and 1e-5 in float32.
        max_iter: The most steps for each start.
        min_uniqueness: The floor, as a share of each column's trimmed variance. By default it is
            1e-6 in float64 and 1e-4 in float32.
        missing: Whether `y` holds NaN. When `y` is traced, saying so halves the compilation.
        penalize_uniquenesses: As in `jaxfa.fit`. It must be static.

    Example:
        >>> solution = jaxfa.core.solve(jaxfa.datasets.exam_marks().to_numpy(), 1, n_starts=1)
        >>> round(float(solution.loglik))
        -1700
    """
    rows, missing = read_rows(y, covariates, sample_weight, missing)
    p, dtype = rows.values.shape[1], rows.values.dtype
    if max_factors is None and isinstance(n_factors, jax.core.Tracer):
        raise TypeError("n_factors sets a shape: make it static, or give max_factors as well")
    width = int(n_factors) if max_factors is None else max_factors
    if not 1 <= width < p:
        raise ValueError(f"{p} columns allow from 1 to {p - 1} factors; got {width}")
    if isinstance(n_factors, int) and not 1 <= n_factors <= width:
        raise ValueError(f"n_factors must be from 1 to max_factors={width}; got {n_factors}")
    chosen, names = family_holding(family, fixed)
    chosen._check_method(method)
    if init is not None and (type(init.family), np.shape(init.loadings)) != (
        type(chosen),
        (p, width),
    ):
        raise ValueError(
            f"init must be a {chosen.name} model with loadings of shape {(p, width)}; got a "
            f"{init.family.name} one with {np.shape(init.loadings)}"
        )
    if n_starts is None:
        n_starts = 4 * _WAVE if init is None else 1
    if n_starts < 1:
        raise ValueError(f"n_starts must be at least 1; got {n_starts}")
    return _solve(
        rows,
        typed_family(chosen, width, dtype),
        init,
        jnp.asarray(n_factors, jnp.int32),
        jax.random.key(0) if key is None else key,
        jnp.asarray(default_floor(dtype) if min_uniqueness is None else min_uniqueness, dtype),
        (
            jnp.asarray(max_iter, jnp.int32),
            jnp.asarray(default_tolerance(dtype) if tol is None else tol, dtype),
        ),
        _Plan(Settings(method, names), width, n_starts, missing, bool(penalize_uniquenesses)),
    )
