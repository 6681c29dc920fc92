"""The exploratory model as an objective: which steps climb it, and in which coordinates."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxfa._numerics import pytree, static, take
from jaxfa._optimize import (
    TRACE_LENGTH,
    Chart,
    Coordinates,
    Objective,
    Point,
    Progress,
    Step,
    no_progress,
    repeat_step,
    rounding,
)
from jaxfa.core._density import log_density, objective
from jaxfa.core._e_step import Latent, collapsed
from jaxfa.core._em_step import WIDE, step, uses_gram, uses_scatter
from jaxfa.core._geometry import chart_at, precision_diagonal, times_scale
from jaxfa.core._model import FactorModel, to_model
from jaxfa.core._problem import Params, Problem, Settings
from jaxfa.core._scatter_step import (
    INNER_SHARE,
    centred_root,
    centred_scatter,
    fit_scatter,
    gram_profile,
)
from jaxfa.core._starts import blank_params, make_start
from jaxfa.families import FAMILY_VARIANCE, INSET, LOG_2PI, Family

# The scatter step seldom needs the finish, whose compilation is worth avoiding. The factor step
# crawls towards the floor, and every step crawls in the skewness.
_PATIENCE, _FACTOR_PATIENCE, _SKEW_PATIENCE = 400, 60, 15
# Extrapolation leaves a uniqueness at least this share of what the plain step gives it.
_LEAST_SHARE = 0.1


def step_work(n_rows: int, n_columns: int, width: int) -> int:
    """Roughly the multiplications in one step."""
    if n_columns > WIDE:
        return n_rows * n_columns * 4 * width
    return (n_rows + 10 * n_columns) * n_columns**2


def _working(
    problem: Problem, settings: Settings, params: Params
) -> tuple[Array, Callable[[Array], Params]]:
    """The vector in which steps are extrapolated, and the way back to within the bounds."""
    family, free = params.family, settings.free(params.family)
    own = {name: domain.to_working(getattr(family, name)) for name, domain in free.items()}
    vector, unravel = ravel_pytree(
        (params.coefficients, params.loadings, jnp.sqrt(params.uniquenesses), own)
    )

    def restore(vector: Array) -> Params:
        coefficients, loadings, roots, own = unravel(vector)
        least = jnp.maximum(problem.floor, _LEAST_SHARE * params.uniquenesses)
        values = {name: domain.project(own[name]) for name, domain in free.items()}
        uniquenesses = jnp.maximum(roots * jnp.abs(roots), least)
        return Params(coefficients, loadings, uniquenesses, family._with(values))

    return vector, restore


def _ascend_on_fixed_scatter(
    params: Params, problem: Problem, budget: Array, tol: Array
) -> Progress:
    """Complete normal rows have no latent weights, so every step is one of the same M-step."""
    weights, p, width = problem.rows.weights, problem.rows.dims()[0], params.loadings.shape[1]
    coefficients, scatter = centred_scatter(params, Latent((weights,), (weights,), None), problem)
    profile = fit_scatter(
        scatter,
        params.uniquenesses,
        problem.floor,
        problem.n_factors,
        width=width,
        n_steps=jnp.maximum(budget - 1, 0),
        tol=tol * INNER_SHARE,
        trace_length=TRACE_LENGTH,
        ridge=problem.rows.ridge_under(weights),
    )
    params = Params(coefficients, profile.loadings(width), profile.best.uniquenesses, params.family)
    value = objective(params, problem)
    sound, n_steps = jnp.isfinite(value) & (budget > 0), profile.accepted + 1
    trace = jnp.minimum(-(profile.trace + p * LOG_2PI) / 2, value).at[n_steps - 1].set(value)
    converged = sound & (profile.shortfall < tol)
    value, stalled = jnp.where(sound, value, -jnp.inf), converged | (n_steps < budget)
    return Progress(params, value, n_steps, converged, stalled, jnp.asarray(False), trace)


def _ascend_on_fixed_rows(params: Params, problem: Problem, budget: Array, tol: Array) -> Progress:
    """The same for wide data: only the uniquenesses are stepped, with the rest profiled out."""
    rows, p, width = problem.rows, problem.rows.dims()[0], params.loadings.shape[1]
    coefficients, root = centred_root(params, rows.weights, rows)

    def profile_step(trial: Params) -> tuple[Params, Step]:
        profile = gram_profile(root, trial.uniquenesses, problem, width)
        value = -(profile.discrepancy + p * LOG_2PI) / 2
        whole = replace(trial, coefficients=coefficients, loadings=profile.loadings)
        moved = replace(trial, uniquenesses=profile.updated)
        return whole, Step(value, profile.shortfall, jnp.asarray(False), moved)

    bare = replace(params, coefficients=coefficients[:0], loadings=params.loadings[:, :0])
    working = partial(_working, problem, Settings())
    return repeat_step(
        profile_step, bare, no_progress(params), working, (budget, tol, len(problem.floor))
    )


@pytree
class FactorLikelihood(Objective):
    """Of `Params`. For a batch, `problem` has a leading axis, and a case names one and its factors.

    A case that is penalised has a third entry, the rows' `ridge`.

    Attributes:
        family: Its held parameters are at their values.
        width: The number of columns in the loadings.
    """

    problem: Problem
    family: Family
    width: int = static(1)
    settings: Settings = static(Settings())

    @property
    def weights(self) -> Array:  # type: ignore[override]
        return self.problem.rows.weights * self.problem.n_obs

    def log_densities(self, params: Params) -> Array:
        return log_density(params, self.problem.rows)

    def value(self, params: Params) -> Array:
        return objective(params, self.problem)

    def start(self, rng: np.random.Generator | None) -> Params:
        """Only a base: `begin` makes the start, as it needs passes over the data."""
        rows = self.problem.rows
        return blank_params(self.family, rows.design.shape[-1], rows.values.shape[-1], self.width)

    def begin(self, params: Params, kind: Array, draws: Array) -> Params:
        return make_start(params, self.problem, kind, draws, self.settings)

    def case(self, case: Any) -> "FactorLikelihood":
        # A constant index spares a single large data set from being copied.
        one = take(self.problem, 0 if len(self.problem.n_obs) == 1 else case[0])
        if len(case) > 2:
            one = replace(one, rows=replace(one.rows, ridge=case[2]))
        return replace(self, problem=replace(one, n_factors=case[1]))

    def chart(self, params: Params) -> Chart:
        return chart_at(params, self.problem.floor, self.problem.n_factors, self.settings)

    def report(self, params: Params) -> FactorModel:
        return to_model(params)

    def work_for(self, n_columns: int) -> int:
        rows = self.problem.rows
        by_row = rows.pattern is None and not rows.complete
        return step_work(rows.weights.shape[-1], n_columns, self.width) * self.width**by_row

    @property
    def work(self) -> int:
        return self.work_for(self.problem.floor.shape[-1])

    @property
    def lingers(self) -> bool:  # type: ignore[override]
        """EM does, near zero skewness."""
        return self.family._skewing is not None

    @property
    def patience(self) -> int | None:
        if self.settings.method != "auto":
            return None
        if self.lingers:
            return _SKEW_PATIENCE
        scatter = uses_scatter(self.family, self.problem.floor.shape[-1], self.settings)
        return _PATIENCE if scatter else _FACTOR_PATIENCE

    def ascend(self, params: Params, budget: Array, tol: Array) -> Progress:
        family, problem, settings = params.family, self.problem, self.settings
        p, auto = len(problem.floor), settings.method == "auto"
        if family._gram_suffices and problem.rows.complete:
            if uses_scatter(family, p, settings):
                return _ascend_on_fixed_scatter(params, problem, budget, tol)
            if uses_gram(params, problem.rows, settings):
                return _ascend_on_fixed_rows(params, problem, budget, tol)
        # For a skew family these steps only lead up to the finish, which then moves the tails.
        final = not (auto and self.lingers)
        if not final:
            tails = {name for name, domain in family._domains.items() if domain.radial}
            settings = replace(settings, fixed=settings.fixed | tails)
        progress = repeat_step(
            lambda trial: (trial, step(trial, problem, settings, tol)),
            params,
            no_progress(params),
            partial(_working, problem, settings) if auto else None,
            (budget, tol, p),
        )
        return replace(progress, converged=progress.converged & final)

    def coordinates(self, params: Params) -> Coordinates:
        """Folded ones, in which no bound is an edge: a uniqueness is floor + u^2.

        A maximum on a bound is then an ordinary one, which BFGS reaches and stops at.
        """
        problem, settings = self.problem, self.settings
        family, free = params.family, settings.free(params.family)
        active = problem.active(params.loadings.shape[1])
        variances = 1 / precision_diagonal(params)
        heights = jnp.maximum(params.uniquenesses - problem.floor, INSET**2 * variances)
        own = {name: d.inset(d.fold(getattr(family, name)), INSET) for name, d in free.items()}
        start, unravel = ravel_pytree(
            (params.coefficients, params.loadings, jnp.sqrt(heights), own)
        )

        def unfold(vector: Array) -> Params:
            coefficients, loadings, roots, own = unravel(vector)
            values = {
                n: d.unfold(own[n] * active if own[n].ndim else own[n]) for n, d in free.items()
            }
            uniquenesses = problem.floor + roots**2 * problem.rows.real()
            return Params(coefficients, loadings * active[None], uniquenesses, family._with(values))

        def metric(gradient: Array) -> Array:
            coefficients, loadings, roots, own = unravel(gradient)
            scaled = (
                times_scale(params, coefficients.T).T,
                times_scale(params, loadings),
                roots * variances,
                {name: FAMILY_VARIANCE * value for name, value in own.items()},
            )
            return ravel_pytree(scaled)[0]

        return Coordinates(start, unfold, metric)

    def evaluate(self, unfold: Callable[[Array], Params], position: Array) -> Point:
        problem, params = self.problem, unfold(position)
        slopes = jax.value_and_grad(lambda at: objective(unfold(at[0]), problem, at[1]))
        value, (gradient, pull) = slopes((position, 0 * problem.rows.weights))
        noise = rounding(value, len(problem.floor))
        return Point(value, gradient, noise, collapsed(params, problem, pull))
