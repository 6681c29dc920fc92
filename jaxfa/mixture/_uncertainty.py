"""A mixture as an estimator. Its errors come from the whole likelihood, not from fixed clusters."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxfa._inference import (
    Estimator,
    Information,
    ObjectiveEstimator,
    Timeline,
    flatten,
    unflatten,
)
from jaxfa._messages import Doubt, InformationWarning, listed
from jaxfa._numerics import stacked, take
from jaxfa._search import Maximum, Options, maximize
from jaxfa.core import FactorModel
from jaxfa.exploratory import Estimates, FactorEstimator, View, aligned_estimates, estimates_slopes
from jaxfa.mixture._elliptical import EllipticalEstimator
from jaxfa.mixture._search import Plan
from jaxfa.mixture._solution import MixtureSolution, arranged, guides, params_of
from jaxfa.mixture._starts import StartMaker
from jaxfa.mixture._state import MixtureState, gathered
from jaxfa.mixture._task import Task, resized
from jaxfa.rotation import COMPLEX_STEP, quietly

# Every view of a fit shares its derivatives, for as long as the fit lives.
_DERIVED: WeakKeyDictionary[MixtureSolution, ObjectiveEstimator] = WeakKeyDictionary()
# The largest Hessian that a summary computes unasked: its size, and its multiplications in matrix
# products or in the steps of autodiff.
_QUICK_SIZE, _QUICK_PRODUCTS, _QUICK_STEPS = 1500, 3e10, 5e9
# The most numbers in a batch of replicates, which hold weights and parameters.
_NUMBERS_AT_ONCE = 1 << 20


def _own(guided: Estimates, uniquenesses: np.ndarray, view: View) -> Estimates:
    """A component's estimates, from the unscaled ones of its guide. They may be a batch."""
    variances = guided.communalities + uniquenesses if view.standardized else uniquenesses**0
    return replace(
        guided,
        loadings=guided.loadings / np.sqrt(variances)[..., None],
        uniquenesses=uniquenesses / variances,
        communalities=guided.communalities / variances,
        mean=guided.mean / np.sqrt(variances),
    )


def _stepped(value: Any, slopes: Any) -> Any:
    return jax.tree.map(lambda x, slope: x + 1j * COMPLEX_STEP * slope, value, slopes)


def _slopes(stepped: Any) -> Any:
    return jax.tree.map(lambda x: x.imag / COMPLEX_STEP, stepped)


def differentiated(task: Task, solution: MixtureSolution, closed: bool) -> ObjectiveEstimator:
    """The likelihood at a solution, with derivatives in `closed` form or else by autodiff."""
    floored = resized(solution.floored, *task.likelihood.floored.shape, fill=False)
    given = replace(task.likelihood, floored=floored), params_of(task, solution), task.options
    if closed:
        return EllipticalEstimator(*given, task=task, floored=solution.floored)
    return ObjectiveEstimator(*given)


class MixtureEstimator(Estimator):
    """Its estimates are the mixture's, or the `Estimates` of one component, flattened."""

    saturated = FactorEstimator.saturated

    def __init__(self, state: MixtureState, component: int | None = None) -> None:
        self.state, self.component, self.options = state, component, state.options
        self.task, solution = state.task, state.solution
        self.converged, self.collapsed = solution.converged, solution.collapsed
        self.weights, self.survey = self.task.case, state.source.survey
        if solution not in _DERIVED:
            _DERIVED[solution] = differentiated(
                self.task, solution, solution.models.family._is_elliptical
            )
        self._whole = _DERIVED[solution]
        self.n_coordinates = self._whole.n_coordinates

    @property
    def is_quick(self) -> bool:
        """Whether the Hessian takes seconds rather than minutes."""
        whole = self._whole
        if isinstance(whole, EllipticalEstimator):
            size = whole.n_untied
            return size <= _QUICK_SIZE and size**2 * len(self.weights) < _QUICK_PRODUCTS
        size = whole.n_coordinates
        return size <= _QUICK_SIZE and size * whole.objective.work < _QUICK_STEPS

    def _chosen(
        self, proportions: Any, part: Callable[[int], Estimates], *leading: int
    ) -> np.ndarray:
        if self.component is not None:
            return flatten(part(self.component), *leading)
        return flatten(
            gathered(proportions, [part(k) for k in range(self.task.shape[0])]), *leading
        )

    def status(self) -> np.ndarray:
        def of(k: int) -> Estimates:
            part, floored = self.state.parts[k], self.state.solution.floored[k]
            status = unflatten(FactorEstimator(part).status(), part.estimates)
            held = np.where(floored, "on bound", "")
            communalities = np.where(part.view.standardized, held, "")
            return replace(status, uniquenesses=held, communalities=communalities)

        count = self.task.shape[0]
        return self._chosen(np.full(count, "fixed" if count == 1 else ""), of)

    def unidentified(self) -> np.ndarray:
        """A floor can pin a saturated model at an arbitrary end of its ridge, and hide it."""
        own, (count, p, _) = self.state.specification, self.task.shape

        def of(k: int) -> Estimates:
            values = self.state.parts[k].estimates
            marks = jax.tree.map(lambda x: np.full(np.shape(x), own.is_saturated(p)), values)
            tails = {name: x & (name == "skewness") for name, x in marks.family_params.items()}
            return replace(marks, mean=np.zeros(p, bool), family_params=tails)

        return self._chosen(np.zeros(count, bool), of)

    def information(self) -> Information:
        return self._whole.information()

    def row_gradients(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return self._whole.row_gradients()

    @quietly
    def jacobian(self) -> np.ndarray:
        state, solution = self.state, self.state.solution
        shares, moves = self.task.unpadded_report(self._whole.derivatives.slopes)
        moves = replace(state.source.units, centre=0.0).restore(moves)
        proportions, models = _stepped((solution.proportions, solution.models), (shares, moves))
        guided: FactorModel = _slopes(guides(state.specification, proportions, models))

        def of(k: int) -> Estimates:
            view = replace(state.views[k], standardized=False)
            slopes = estimates_slopes(state.guides[k], view, take(guided, np.s_[:, k]))
            values = replace(state.parts[k], view=view).estimates
            return _slopes(
                _own(_stepped(values, slopes), models.uniquenesses[:, k], state.views[k])
            )

        return self._chosen(shares, of, self.n_coordinates).T

    def timeline(self) -> Timeline:
        return Timeline(self.state.source.used, self.state.source.table.index)

    def batch_size(self, resample: str) -> int:
        return max(1, _NUMBERS_AT_ONCE // (len(self.weights) + self.n_coordinates))

    def refit(
        self, batch: list[Any], options: Options, tick: Callable[[], None]
    ) -> tuple[list[float], np.ndarray]:
        """Each replicate starts from the fit, and its components are matched to the fit's."""
        from scipy.optimize import linear_sum_assignment  # Slow to import.

        # A small cluster that a resample makes smaller is sampling error, and is not spurious.
        task, start = replace(self.task, min_size=1.0), self._whole.params
        cases = [Maximum(float(weights.sum()), weights) for weights in batch]
        plan = Plan(task.likelihood, options.seed, StartMaker(task), (1, 1))
        maximize(task.likelihood, options, cases, starts=plan, init=start, tick=tick)
        original, kept = task.read(start).probabilities * task.data.weights, []
        for best in cases:
            if best.converged and not best.collapsed:
                reading = task.read(best.params)
                order = linear_sum_assignment(original @ reading.probabilities.T, maximize=True)[1]
                kept.append(arranged(task, reading, order)[:2])
        logliks = [best.objective * best.n_obs + task.data.log_jacobian for best in cases]
        if not kept:
            return logliks, np.empty(0)
        (proportions, models), sound = stacked(kept), np.ones(len(kept), bool)
        guided = guides(task.specification, proportions, models)

        def of(k: int) -> Estimates:
            view = self.state.views[k]
            plain = replace(view, standardized=False)
            aligned, rotated = aligned_estimates(
                take(guided, np.s_[:, k]), self.state.guides[k], plain
            )
            np.logical_and(sound, rotated, out=sound)
            return _own(aligned, models.uniquenesses[:, k], view)

        return logliks, self._chosen(proportions, of, len(kept))[sound]

    def doubts(self, kind: str, status: np.ndarray) -> list[Doubt]:
        doubts, state = super().doubts(kind, status), self.state
        held = {name for part in state.parts for name in part.bounded}
        if held := held | ({"uniquenesses"} if state.solution.floored.any() else set()):
            detail = f"some of {listed(sorted(held))}. The other errors take these as known."
            doubts.append(
                Doubt(InformationWarning, "Held on a bound, with no standard error", detail)
            )
        return doubts + self._whole.doubts(kind, status)

    def doubts_about_counts(self) -> list[Doubt]:
        return self.state.source.doubts_about_counts
