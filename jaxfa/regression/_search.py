"""The likelihood as an objective, and the search for its maximum."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa._numerics import AnyArray, pytree, static, transpose
from jaxfa._optimize import Chart, Coordinates, Objective, Point, rounding
from jaxfa._search import WORK_PER_CALL, Options, maximize
from jaxfa.families import (
    FAMILY_VARIANCE,
    INSET,
    Distances,
    Family,
)
from jaxfa.regression._cost import check_panel_memory, evaluations_at_once
from jaxfa.regression._likelihood import (
    Layout,
    Panel,
    distances,
    family_at,
    products,
    random_scales_at,
    reported_random_scales,
    residuals_at,
    roots_at,
    scales_at,
)
from jaxfa.regression._restricted import restriction
from jaxfa.regression._study import Study, standardize

# A variance within this factor of the floor is held up by it.
_NEAR_FLOOR = 100.0
# In a small sample, weight that is spread over this share of the subjects is on no spike.
_SPREAD_SHARE = 1 / 3
# The normal limit is preferred if its objective is within this many tolerances of the best.
_AGREEMENT = 1e3
# How far a random start moves the scale matrix, in coordinates of size about one.
_JITTER = 0.5
# The Laplace density's kink stalls a gradient method, and its spike attracts one. Both are
# rounded off at first by adding these to the squared distances.
_SMOOTHING = (1e-1, 1e-3, 1e-5, 1e-7, 1e-9)

# With more distinct times than this, the matrix over all of them is not worth its memory.
_MOST_OCCASIONS = 500

# A position, as `Layout` describes it, and a family.
Params = tuple[AnyArray, Family]


class Found(NamedTuple):
    """The best start, in standard units. If it is `collapsed`, all of them ended on a spike."""

    position: np.ndarray
    family: Family
    converged: bool
    collapsed: bool
    n_steps: int
    n_starts: int
    starts_at_best: int


def _columns(family: Family, rows: Distances) -> dict[str, AnyArray]:
    density, slope = jax.jvp(
        lambda squared: family._log_density(rows._replace(squared=(squared,))),
        rows.squared,
        (jnp.ones_like(rows.squared[0]),),
    )
    subjects = {"squared": rows.squared[0], "weight": -2 * slope, "loglik": density}
    if (outlier := family._outlier_probability(rows)) is not None:
        subjects["outlier_probability"] = outlier
    return subjects


@pytree
class RegressionLikelihood(Objective):
    """Its rows are the subjects.

    Attributes:
        family: The first start's. `held` marks its parameters that stay.
        smoothing: What is added to the squared distances.
        restricted: Whether its `value` is the restricted likelihood.
    """

    panel: Panel
    weights: AnyArray
    family: Family
    held: AnyArray
    smoothing: AnyArray
    layout: Layout = static(None)
    restricted: bool = static(False)

    def _restriction(self, roots: Array) -> Any:
        return restriction(roots, self.panel, self.weights, self.layout) if self.restricted else 0.0

    def _mean(self, family: Family, rows: Distances, roots: Array) -> Array:
        total = self.weights @ family._log_density(rows) + self._restriction(roots)
        return total / self.weights.sum()

    def value(self, params: Params) -> Array:
        return self._mean(params[1], *self._distances(params[0], self.smoothing))

    def _distances(self, position: Array, nudge: Any) -> tuple[Distances, Array]:
        panel, roots = self.panel, roots_at(position, self.panel, self.layout)
        return distances(residuals_at(position, panel, self.layout), roots, panel, nudge), roots

    def log_densities(self, params: Params) -> Array:
        return params[1]._log_density(self._distances(params[0], self.smoothing)[0])

    def value_near(self, params: Params, maximum: Params) -> Array:
        if not self.family._spike:
            return self.value(params)
        # The density of a single value has all its curvature in the mean at a kink. It gets the
        # expected curvature, which is that of a normal density with the same scale.
        panel, layout = self.panel, self.layout
        moved, held = (residuals_at(at[0], panel, layout) for at in (params, maximum))
        single, roots = (
            panel.spread(panel.observed).sum(1)[:, None] == 1,
            roots_at(maximum[0], panel, layout),
        )
        extra = (products(panel.spread(roots), single * (moved - held)) ** 2).sum(1) / 2
        rows = distances(jnp.where(single, held, moved), roots_at(params[0], panel, layout), panel)
        return self.weights @ (params[1]._log_density(rows) - extra) / self.weights.sum()

    def report(self, params: Params) -> Array:
        """In the data's units: the coefficients, each group's parameters, and the family's."""
        (position, family), panel, layout = params, self.panel, self.layout
        coef, own, _ = layout.split(position)
        coef = panel.offset + panel.mixing @ coef * panel.grid.units[None, : coef.shape[1]]
        row, column = np.triu_indices(layout.n_random)
        random = reported_random_scales(position, panel, layout)[:, row, column]
        scales = jnp.hstack(
            [jax.vmap(layout.structure.reported, (0, None))(own, panel.grid), random]
        )
        return jnp.concatenate(
            [coef.ravel(), scales.ravel(), jnp.array([*family._values().values()])]
        )

    def describe(self, params: Params) -> tuple[Any, ...]:
        """Columns by subject; then, in the data's units, S, D and the effects; any restriction."""
        (position, family), panel, layout = params, self.panel, self.layout
        residuals, roots = residuals_at(position, panel, layout), roots_at(position, panel, layout)
        units, scales = panel.grid.units, None
        if len(units) <= _MOST_OCCASIONS or layout.structure.needs_basis:
            scales = (
                scales_at(position, panel, layout, jnp.arange(len(units)))
                * jnp.outer(units, units)[None]
            )
        # E[b | y] = D Z' inverse(Z D Z' + S) e, in which the subject's weight cancels.
        gain = (
            random_scales_at(position, layout)[panel.group]
            @ transpose(roots @ panel.random)
            @ roots
        )
        effects = products(panel.spread(gain), residuals) @ panel.random_map.T
        columns = _columns(family, distances(residuals, roots, panel))
        random_scales = reported_random_scales(position, panel, layout)
        return columns, scales, random_scales, effects, self._restriction(roots)

    def chart(self, params: Params) -> Chart:
        """The position, and then the family's folded coordinates, held if they are on a bound."""
        size, bounds = self.layout.size, params[1]._on_bounds()
        held = self.held | jnp.array([bounds[name] for name in self.family._domains], bool)

        def move(x: Array, base: Params) -> Params:
            folded = [d.fold(getattr(base[1], name)) for name, d in self.family._domains.items()]
            return base[0] + x[:size], family_at(base[1], held, jnp.array(folded) + x[size:])

        return Chart(jnp.zeros(size + len(held)), move, lambda x: (held * x[size:] ** 2).sum() / 2)

    def start(self, rng: np.random.Generator | None) -> Params:
        """A random one has its mean fitted to a few subjects, who likely include no outlier."""
        panel, position, (n_terms, n_responses) = (
            self.panel,
            self.layout.start(),
            self.layout.coef_shape,
        )
        if rng is None:
            return position, self.family
        position += _JITTER * rng.standard_normal(len(position)) / np.sqrt(panel.values.shape[1])
        chosen = rng.choice(len(self.weights), 2 * n_terms + 1, p=self.weights / self.weights.sum())
        seen = panel.observed[panel.pattern[chosen]].reshape(-1, n_responses).any(1)
        design = panel.design[chosen].reshape(-1, n_terms)[seen]
        coef = np.linalg.lstsq(design, panel.values[chosen].reshape(-1, n_responses)[seen])[0]
        position[: self.layout.n_coef] = coef.ravel()
        domains: Any = zip(self.family._domains.items(), self.held, strict=True)
        values = {name: rng.uniform(*sorted(d.starts)) for (name, d), held in domains if not held}
        return position, self.family._with(values)

    def smoothed(self) -> list[Objective]:
        kinked = self.family._spike > 0
        return [replace(self, smoothing=np.float64(amount)) for amount in _SMOOTHING * kinked]

    @property
    def work(self) -> float:
        return WORK_PER_CALL / max(evaluations_at_once(self.panel, self.layout, self.family), 1)

    def coordinates(self, params: Params) -> Coordinates:
        """The position, and then the family's folded coordinates."""
        (position, family), layout, basis = params, self.layout, self.panel.grid.basis
        rows = self._distances(position, 0.0)[0]
        values = family._reaching(rows, self.weights / self.weights.sum())._values()
        folded = [d.inset(d.fold(values[name]), INSET) for name, d in family._domains.items()]

        def unfold(vector: Array) -> Params:
            return vector[: layout.size], family_at(family, self.held, vector[layout.size :])

        def metric(gradient: Array) -> Array:
            coef = layout.split(gradient[: layout.size])[0]
            if layout.coef_shape[1] > 1:
                coef = coef @ basis @ basis.T
            scales, tails = gradient[layout.n_coef : layout.size], gradient[layout.size :]
            return jnp.concatenate([coef.ravel(), scales, FAMILY_VARIANCE * tails])

        return Coordinates(jnp.concatenate([position, jnp.array(folded)]), unfold, metric)

    def _collapsed(self, rows: Distances, roots: Array, pull: Array) -> Array:
        """Whether the fit is on a spike, where it passes exactly through some of the data."""
        family, panel, present = self.family, self.panel, self.weights > 0
        precisions = jnp.diagonal(roots, axis1=1, axis2=2) ** 2 * panel.observed
        floored = precisions * panel.grid.floor[panel.occasions] * _NEAR_FLOOR > 1
        if not family._weighs_rows:
            return floored.any()
        if family._spike:
            spiked = (rows.dim > 1) & (rows.squared[0] < family._spike)
            return floored.any() | spiked.any()
        # On a spike the weights rest on no more subjects than the model can fit exactly.
        own = pull / jnp.where(present, self.weights, 1)
        exact = jnp.minimum(
            panel.design.shape[2] + panel.values.shape[1], _SPREAD_SHARE * present.sum()
        )
        return floored.any() | (own.sum() ** 2 < exact * (own**2).sum())

    def evaluate(self, unfold: Callable[[Array], Params], position: Array) -> Point:
        def value(vector: Array, nudge: Array) -> tuple[Array, tuple[Distances, Array]]:
            at, family = unfold(vector)
            rows, roots = self._distances(at, nudge)
            return self._mean(family, rows, roots), (rows, roots)

        slopes = jax.value_and_grad(value, (0, 1), has_aux=True)
        (mean, seen), (gradient, pull) = slopes(
            position, jnp.full_like(self.weights, self.smoothing)
        )
        noise = rounding(mean, self.panel.values.shape[1])
        return Point(mean, gradient, noise, self._collapsed(seen[0], seen[1], pull))


def likelihood(study: Study, family: Family, options: Options, reml: bool) -> RegressionLikelihood:
    panel, weights = standardize(study, family)
    check_panel_memory(panel, study.layout)
    values = {name: np.float64(x) for name, x in {**family._values(), **options.fixed}.items()}
    held = np.array([name in options.fixed for name in family._domains], bool)
    return RegressionLikelihood(
        panel, weights, family._with(values), held, np.float64(0), study.layout, reml
    )


def search(objective: RegressionLikelihood, options: Options) -> Found:
    (best,), family = maximize(objective, options), objective.family
    if not np.isfinite(best.objectives[0]):
        raise ValueError(
            "The likelihood or its gradient is not finite at the start. If covariance is a "
            "function, it must be differentiable and positive definite at covariance_start."
        )
    if not objective.held.all():
        # Towards the normal family the likelihood is so flat that the solver may stop short.
        ends = {n: np.float64(options.fixed.get(n, d.normal)) for n, d in family._domains.items()}
        limit = replace(objective, family=family._with(ends), held=np.ones_like(objective.held))
        (normal,) = maximize(limit, replace(options, n_starts=1))
        if normal.objective > best.objective - _AGREEMENT * options.tol:
            best = replace(normal, objectives=best.objectives)
    outcome = best.converged, best.collapsed, best.n_steps, best.n_starts
    return Found(best.params[0], best.params[1], *outcome, max(best.starts_at_best, 1))
