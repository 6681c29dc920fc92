"""The exploratory model as an estimator.

Derivatives are in the coordinates of `chart_at`, for the model in standard units. Those of an
elliptical family have a closed form in NumPy, and the others come from autodiff. Least squares has
coordinates of its own, in `_residual_errors`.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
import pandas as pd

from jaxfa._data import Dataset
from jaxfa._inference import (
    MAX_PARAMETERS,
    Estimator,
    Information,
    Timeline,
    derivatives,
    flatten,
    from_information,
    invert,
    row_gradients,
)
from jaxfa._messages import Doubt, InformationWarning, check_memory, listed
from jaxfa._numerics import program, stacked
from jaxfa._search import Options
from jaxfa.core import FactorLikelihood, FactorModel, Params, Problem, Settings, to_params
from jaxfa.exploratory import _elliptical as elliptical
from jaxfa.exploratory import _resampling as resampling
from jaxfa.exploratory._doubts import is_degenerate
from jaxfa.exploratory._elliptical import linear_chart
from jaxfa.exploratory._errors import distinct_parameters, parameter_labels
from jaxfa.exploratory._estimates import estimates_slopes
from jaxfa.exploratory._found import Found
from jaxfa.exploratory._packing import packed_rows, stack_size
from jaxfa.exploratory._residual_errors import ResidualErrors
from jaxfa.exploratory._state import State
from jaxfa.rotation import quietly

# Every view of a fit shares its information and any tangents, for as long as the fit lives.
_DERIVED: WeakKeyDictionary[Found, tuple[Information, FactorModel | None]] = WeakKeyDictionary()
# The most numbers in a table of influences.
_MOST_INFLUENCES = 3e8
# The multiplications of a Hessian that a summary computes unasked.
_QUICK = 5e9
# The same for the filling of a sandwich, which is one product of matrices and so much quicker.
_QUICK_PRODUCT = 5e10
# Simulating a data set and fitting it holds about this many copies.
_COPIES = 4


@program()
def _to_params(model: FactorModel) -> Params:
    return to_params(model)


def as_objective(model: FactorModel, problem: Problem, settings: Settings) -> tuple[Any, Any]:
    """The arguments of `derivatives` and `row_gradients`."""
    params = _to_params.quick(model)
    return FactorLikelihood(problem, model.family, model.loadings.shape[1], settings), params


def _singular(state: State, status: np.ndarray, saddle: bool) -> list[Doubt]:
    if not (marked := (status == "not identified") & distinct_parameters(state)).any():
        return []
    lost = parameter_labels(state)[marked]
    objective = "goodness of fit" if state.by_least_squares else "log-likelihood"
    if state.degrees_of_freedom < 0:
        cause = "The model has more parameters than the scale matrix has entries"
    elif saddle:
        cause = f"The {objective} curves upwards, so this is not a maximum"
    else:
        cause = (
            f"The {objective} is flat in some direction, as when a factor has fewer than three "
            "variables, or two factors are equally strong and unrotated"
        )
    kinds = listed(lost.get_level_values("parameter").unique())
    detail = f"{len(lost)} estimates, among the {kinds}, have NaN errors. {cause}."
    return [Doubt(InformationWarning, "The information matrix is singular", detail)]


class FactorEstimator(Estimator):
    """Its estimates are the flattened `Estimates`, as they are rotated and scaled."""

    resamples = ("rows", "blocks", "parametric")
    saturated = Doubt(
        InformationWarning,
        "The model is saturated",
        "the loadings and uniquenesses are not identified, and have NaN errors.",
    )

    def __init__(self, state: State) -> None:
        # Correlations have no sampling error in their diagonal, so their fit varies as if scaled.
        state = replace(state, view=replace(state.view, standardized=state.is_standard))
        self.state, self.options, self.weights = state, state.options, state.source.dataset.weights
        self.n_coordinates = sum(map(np.size, jax.tree.leaves(state.found.model)))
        self.converged, self.collapsed = state.found.converged, is_degenerate(state)
        self.resample = "parametric" if state.source.matrix_n_obs else "rows"
        self.survey = state.source.survey
        self._residual = ResidualErrors(state) if state.by_least_squares else None
        if self._residual:
            self.weights, self.n_coordinates = self._residual.weights, self._residual.size

    def kind(self, given: str) -> str:
        if not self._residual:
            return super().kind(given)
        if given == "observed":
            raise ValueError(
                f"Observed errors are for maximum likelihood, and this fit has estimator="
                f"{self.options.estimator!r}. Use 'sandwich', its default, or 'bootstrap'."
            )
        return "sandwich" if given == "auto" else given

    @property
    def is_quick(self) -> bool:
        """Whether the Hessian takes seconds rather than minutes."""
        state, size, data = self.state, self.n_coordinates, self.state.source.dataset
        n, p = data.values.shape
        if self._residual:
            return size <= MAX_PARAMETERS / 3 and len(self.weights) * size**2 < _QUICK_PRODUCT
        n = min(n, p) if state.family._gram_suffices and data.complete else n
        return size <= MAX_PARAMETERS / 3 and size * n * p * state.n_factors < _QUICK

    def status(self) -> np.ndarray:
        state = self.state
        status = jax.tree.map(lambda leaf: np.full(np.shape(leaf), "", "U14"), state.estimates)
        status.uniquenesses[state.floored] = "on bound"
        status.factor_corr[np.eye(state.n_factors, dtype=bool) | (not state.view.oblique)] = "fixed"
        if state.view.rule is not None and state.view.rule.name == "triangular":
            status.loadings[state.estimates.loadings == 0] = "fixed"
        if state.view.standardized:
            status.communalities[state.floored] = "on bound"
        if state.source.matrix_n_obs is not None:
            status.mean[:] = "fixed"
        for name, value in state.family._values().items():
            if name in state.bounded:
                status.family_params[name][...] = "on bound"
            elif name in state.options.fixed and (value.size == 1 or not value.any()):
                status.family_params[name][...] = "fixed"
        return flatten(status)

    def unidentified(self) -> np.ndarray:
        """A floor can pin a saturated model at an arbitrary end of its ridge, and hide it."""
        if self.state.degrees_of_freedom >= 0:
            return np.zeros(self.state.n_estimates, bool)
        kinds = parameter_labels(self.state).get_level_values("parameter")
        return kinds.isin(["loadings", "uniquenesses", "communalities", "factor_corr", "skewness"])

    @cached_property
    def _chart(self) -> elliptical.LinearChart:
        return linear_chart(self.state.standard_model, self.options.floor, self.state.settings)

    @quietly
    def _derived(self) -> tuple[Information, FactorModel | None]:
        state, model = self.state, self.state.standard_model
        if state.found in _DERIVED:
            return _DERIVED[state.found]
        if self._residual:
            return _DERIVED.setdefault(state.found, (self._residual.information(), None))
        if state.family._is_elliptical:
            gradient, curvature = elliptical.hessian(model, state.penalized_problem().rows)
            gradient, curvature = self._chart.pull(gradient[None])[0], self._chart.pinned(curvature)
            tangents = None
        else:
            at = as_objective(model, state.penalized_problem(), state.settings)
            gradient, curvature, _, tangents, _ = derivatives(*at)
        return _DERIVED.setdefault(state.found, (invert(gradient, curvature), tangents))

    def information(self) -> Information:
        return self._derived()[0]

    def jacobian(self) -> np.ndarray:
        state, tangents = (
            self.state,
            self._derived()[1] or (self._residual or self._chart).tangents(),
        )
        moves = replace(state.source.units, centre=0.0).restore(tangents)
        slopes = estimates_slopes(state.found.model, state.view, moves, not self._residual)
        return flatten(slopes, self.n_coordinates).T

    def row_gradients(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        state, model = self.state, self.state.standard_model
        if self._residual:
            return self._residual.row_gradients()
        state.source.rows("sandwich errors")
        problem = state.penalized_problem(by_row=True)
        if not state.family._is_elliptical:
            return row_gradients(*as_objective(model, problem, state.settings))
        parts = elliptical.row_gradients(model, problem.rows)
        return ((rows, self._chart.pull(gradients)) for rows, gradients in parts)

    def doubts(self, kind: str, status: np.ndarray) -> list[Doubt]:
        state, doubts = self.state, super().doubts(kind, status)
        floored = state.source.columns[state.floored]
        if held := state.bounded + [f"the uniqueness of {listed(floored)}"] * (len(floored) > 0):
            detail = f"{', and '.join(held)}. The other errors take these as known."
            doubts.append(
                Doubt(InformationWarning, "Held on a bound, with no standard error", detail)
            )
        return doubts + _singular(state, status, self.information().saddle)

    def doubts_about_counts(self) -> list[Doubt]:
        return self.state.source.doubts_about_counts

    def reweighted(self, weights: np.ndarray) -> Dataset:
        return self.state.source.dataset.reweighted(weights)

    def timeline(self) -> Timeline:
        source = self.state.source.rows("a bootstrap of blocks")
        return Timeline(source.used, source.table.index)

    def replicates(self, resample: str, rng: np.random.Generator) -> Iterator[Dataset]:
        source, model, data = self.state.source, self.state.found.model, self.state.source.dataset
        if resample == "rows":
            source.rows("a bootstrap of the rows")
            return super().replicates(resample, rng)
        if source.matrix_n_obs is not None:
            return resampling.simulated_covariances(data, model, rng)
        if self.survey.is_complex:
            raise ValueError(
                "Data simulated from the model would lack the clusters or sampling weights. For "
                "errors use resample='rows', and to compare models select(..., criterion='cv')."
            )
        if (data.weights % 1).any():
            raise ValueError("Simulating the data needs weights that are whole numbers of rows.")
        n = round(data.n_obs)
        check_memory(_COPIES * n * len(model.mean), f"Simulating {n} rows", "Use resample='rows'.")
        return resampling.simulated(data, model, rng)

    def batch_size(self, resample: str) -> int:
        data, normal = self.state.source.dataset, self.state.family._gram_suffices
        n, p = data.values.shape
        if resample == "rows":  # Each replicate holds only its weights until it is packed.
            return min(stack_size(n, 1, normal), stack_size(packed_rows(data, normal), p, normal))
        return stack_size(n if self.state.source.matrix_n_obs else round(data.n_obs), p)

    def refit(
        self, batch: list[Dataset], options: Options, tick: Callable[[], None]
    ) -> tuple[list[float], np.ndarray]:
        state, start = self.state, self.state.standard_model
        if self._residual:  # Another program's `tol` is no measure of what is left to be gained.
            options = replace(options, tol=Options.tol, max_iter=Options.max_iter)
        refits = resampling.refit(batch, state.family, state.n_factors, options, tick, init=start)
        logliks = [found.loglik for found in refits]
        models = [
            found.model
            for found, data in zip(refits, batch, strict=True)
            if resampling.is_sound(found) and resampling.identifies_means(data)
        ]
        if not models:
            return logliks, np.empty(0)
        aligned, sound = resampling.aligned_estimates(
            stacked(models), state.found.model, state.view
        )
        return logliks, flatten(aligned, len(models))[sound]


@quietly
def influence(state: State) -> tuple[pd.DataFrame, list[Doubt]]:
    """The derivative of each estimate with respect to each row's weight, times that weight."""
    sample, keep = state.source.rows("influences"), distinct_parameters(state)
    if (size := len(sample.used) * int(keep.sum())) > _MOST_INFLUENCES:
        raise ValueError(
            f"The table of influences would take {8 * size / 1e9:.1f} GB. For a few estimates, "
            "differentiate jaxfa.core.solve with respect to sample_weight."
        )
    estimator = FactorEstimator(state)
    spread, weights = from_information(estimator, "observed"), estimator.weights
    inverse, used = estimator.information(), np.flatnonzero(sample.used)
    onto = inverse.root @ spread.root[keep].T / np.sqrt(state.source.n_obs)
    table = np.zeros((len(sample.used), onto.shape[1]))
    for rows, gradients in estimator.row_gradients():
        table[used[rows]] = gradients @ onto * weights[rows, None]
    table[:, spread.status[keep] == "not identified"] = np.nan
    frame = pd.DataFrame(table, sample.table.index, parameter_labels(state)[keep])
    return frame, _singular(state, spread.status, inverse.saddle)
