"""A mixture as an objective: which steps climb it, and in which coordinates."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxfa._numerics import AnyArray, pytree, static
from jaxfa._optimize import (
    Chart,
    Coordinates,
    Objective,
    Point,
    Progress,
    no_progress,
    repeat_step,
    rounding,
)
from jaxfa.core._likelihood import _LEAST_SHARE, step_work
from jaxfa.core._mixture import MixtureParams, MixtureProblem, log_proportions, memberships, tied
from jaxfa.core._mixture_geometry import mixture_chart, mixture_coordinates
from jaxfa.core._mixture_step import mixture_step
from jaxfa.core._model import FactorModel, to_model
from jaxfa.core._problem import Settings

# Steps on the scatter matrices seldom need the finish. The others always do.
_PATIENCE, _FACTOR_PATIENCE = 400, 60


@pytree
class MixtureLikelihood(Objective):
    """Of `MixtureParams`. A case is the rows' weights.

    Attributes:
        blank: Parameters of the right shapes, with the family's held ones at their values.
        floored: (g, p), the uniquenesses that the chart holds.
        by_scatter: Whether the loadings are eigenvectors of scatter matrices.
    """

    problem: MixtureProblem
    blank: MixtureParams
    floored: AnyArray
    by_scatter: bool = static(True)
    settings: Settings = static(Settings())

    @property
    def weights(self) -> Array:  # type: ignore[override]
        return self.problem.rows.weights * self.problem.n_obs

    def case(self, case: Any) -> "MixtureLikelihood":
        rows = replace(self.problem.rows, weights=case / case.sum())
        return replace(self, problem=replace(self.problem, rows=rows, n_obs=case.sum()))

    def log_densities(self, params: MixtureParams) -> Array:
        return memberships(params, self.problem)[0].log_densities

    def value(self, params: MixtureParams) -> Array:
        return memberships(params, self.problem)[0].value

    def start(self, rng: np.random.Generator | None) -> MixtureParams:
        """Only the shapes: a start is made from a partition of the rows, on the host."""
        return self.blank

    def report(self, params: MixtureParams) -> tuple[Array, FactorModel]:
        """The proportions, and the components as a batch."""
        models = jax.vmap(to_model)(params.components(self.problem.origin))
        return jnp.exp(log_proportions(params, self.problem)), models

    @property
    def work(self) -> int:
        rows, (count, p) = self.problem.rows, self.blank.uniquenesses.shape
        width, by_row = self.blank.loadings.shape[2], rows.pattern is None and not rows.complete
        return count * step_work(len(rows.weights), p, width) * width**by_row

    @property
    def patience(self) -> int:
        return _PATIENCE if self.by_scatter else _FACTOR_PATIENCE

    def _working(self, params: MixtureParams) -> tuple[Array, Callable[[Array], MixtureParams]]:
        """The vector in which steps are extrapolated, and the way back to within the bounds."""
        problem, family, free = self.problem, params.family, self.settings.free(params.family)
        own = {name: jax.vmap(d.to_working)(getattr(family, name)) for name, d in free.items()}
        plain = replace(params, uniquenesses=jnp.sqrt(params.uniquenesses), family=own)  # type: ignore[arg-type]
        vector, unravel = ravel_pytree(plain)

        def restore(vector: Array) -> MixtureParams:
            x = unravel(vector)
            values = {name: jax.vmap(d.project)(x.family[name]) for name, d in free.items()}
            psi = x.uniquenesses * jnp.abs(x.uniquenesses)
            psi = jnp.maximum(psi, _LEAST_SHARE * params.uniquenesses)
            psi = tied(psi, jnp.exp(log_proportions(x, problem)), problem, problem.rows.real())
            return replace(x, uniquenesses=psi, family=family._with(values))

        return vector, restore

    def ascend(self, params: MixtureParams, budget: Array, tol: Array) -> Progress:
        family, problem, settings = params.family, self.problem, self.settings
        if family._skewing is not None:  # Its tails are costly, and are left to the finish.
            settings = replace(settings, fixed=settings.fixed | set(family._intervals))
        progress = repeat_step(
            lambda trial: (trial, mixture_step(trial, problem, settings, self.by_scatter)),
            params,
            no_progress(params),
            self._working,
            (budget, tol, len(problem.floor)),
        )
        # Near the floor the other steps stall where there is no maximum.
        return replace(progress, converged=progress.converged & self.by_scatter)

    def coordinates(self, params: MixtureParams) -> Coordinates:
        return mixture_coordinates(params, self.problem, self.settings)

    def evaluate(self, unfold: Callable[[Array], MixtureParams], position: Array) -> Point:
        def value(at: Array) -> tuple[Array, Array]:
            found = memberships(unfold(at), self.problem)[0]
            return found.value, found.spurious

        (height, spurious), gradient = jax.value_and_grad(value, has_aux=True)(position)
        return Point(height, gradient, rounding(height, len(self.problem.floor)), spurious)

    def chart(self, params: MixtureParams) -> Chart:
        return mixture_chart(params, self.problem, self.settings, self.floored)
