"""A solution as it is reported: in the data's units, in a fixed order and a fixed rotation."""

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from scipy import special

from jaxfa._numerics import program, take, unstacked
from jaxfa.core import (
    FactorModel,
    MixtureParams,
    Params,
    canonical_rotation,
    frame_at,
    on_floor,
    to_params,
    turned,
)
from jaxfa.exploratory import Found
from jaxfa.mixture._search import Solved
from jaxfa.mixture._specification import Specification
from jaxfa.mixture._task import Reading, Task

# Proportions that agree to this many decimals are tied, and the means then settle their order.
_DECIMALS = 6
# A direction in which the common factors vary by less than this share of the most is rounding.
_ROUNDING = 1e-14

# A component hardly observes a column that fewer than so many of its rows have, and than this
# share. Those few are mostly the strays of other clusters.
_FEW_SEEN, _SMALL_SHARE = 10, 0.1


@dataclass(frozen=True, eq=False)
class CommonSpace:
    """Common factors, scaled so that their covariance over all the components is the identity.

    Attributes:
        loadings: (p, q), A.
        means: (g, q).
        roots: (g, q, q). A component's own loadings are A times its root.
    """

    loadings: np.ndarray
    means: np.ndarray
    roots: np.ndarray


@dataclass(frozen=True, eq=False)
class MixtureSolution:
    """The best that a search found.

    Attributes:
        models: The components, as a batch.
        floored: (g, p), marks the uniquenesses that are on their floor.
        unseen: (g, p), marks a column that is missing in all of a component's rows, or nearly all.
        collapse: (g,), the measure by which a component is judged to be collapsing.
        collapsed: Whether no start reached a proper maximum.
        rejected: For each start that did not: its log-likelihood, the size of its smallest
            component and its largest collapse.
    """

    proportions: np.ndarray
    models: FactorModel
    space: CommonSpace | None
    floored: np.ndarray
    unseen: np.ndarray
    collapse: np.ndarray
    loglik: float
    entropy: float
    converged: bool
    collapsed: bool
    n_steps: int
    n_starts: int
    starts_at_best: int
    rejected: np.ndarray
    trace: np.ndarray

    @cached_property
    def parts(self) -> list[Found]:
        """Each component as an exploratory solution."""
        outcome = self.loglik, self.converged, self.collapsed, self.n_steps, self.n_starts
        models = unstacked(self.models)
        return [Found(model, *outcome, self.starts_at_best, 0, self.trace) for model in models]


def guides(own: Specification, proportions: np.ndarray, models: FactorModel) -> FactorModel:
    """What sets each component's rotation. Shared loadings have one, by the pooled uniquenesses."""
    if not own.shared_loadings:
        return models
    pooled = (proportions[..., None] * models.uniquenesses).sum(-2, keepdims=True)
    return replace(models, uniquenesses=np.broadcast_to(pooled, models.uniquenesses.shape))


def arranged(
    task: Task, reading: Reading, order: np.ndarray
) -> tuple[np.ndarray, FactorModel, np.ndarray]:
    """The proportions and the canonical models in this order, and the rotations that led there."""
    proportions, models = reading.proportions[order], take(reading.models, order)
    rotations = canonical_rotation(guides(task.specification, proportions, models))
    return proportions, task.data.units.restore(turned(models, rotations)), rotations


def _order(task: Task, reading: Reading) -> np.ndarray:
    labelled = task.known.max() + 1
    keys = *reading.models.mean.round(_DECIMALS).T[::-1], -reading.proportions.round(_DECIMALS)
    order = np.lexsort(keys)
    return np.r_[np.arange(labelled), order[order >= labelled]]


def _common_space(
    task: Task, params: MixtureParams, proportions: np.ndarray, order: np.ndarray, turns: np.ndarray
) -> CommonSpace | None:
    if params.roots is None:
        return None
    means, roots = params.locations[order], params.roots[order] @ turns
    apart = means - proportions @ means
    total = np.tensordot(proportions, roots @ roots.mT, 1) + (apart.T * proportions) @ apart
    values, vectors = np.linalg.eigh(total)
    root = vectors * np.sqrt(np.maximum(values, _ROUNDING * values[-1] + np.finfo(float).tiny))
    whole = FactorModel(None, params.loadings[0] @ root, params.uniquenesses[0])
    root = root @ canonical_rotation(whole)
    loadings = task.data.units.scale[:, None] * (params.loadings[0] @ root)
    return CommonSpace(loadings, np.linalg.solve(root, means.T).T, np.linalg.solve(root, roots))


def _floored(task: Task, models: FactorModel) -> np.ndarray:
    own, parts = task.specification, zip(models.loadings, models.uniquenesses, strict=True)
    residual = np.array([frame_at(*part).residual_variances for part in parts])
    floored = on_floor(models.uniquenesses, task.floor, residual)
    ties = (0,) * own.shared_uniquenesses + (1,) * own.isotropic
    return np.broadcast_to(floored.all(ties, keepdims=True), floored.shape)


def solution_of(solved: Solved) -> MixtureSolution:
    task, best, data = solved.task, solved.best, solved.task.data
    if not np.isfinite(best.objective):
        raise ValueError("No start had a finite likelihood. Look for extreme values.")

    def loglik(reading: Reading) -> float:
        return float(data.weights @ reading.log_densities + data.log_jacobian)

    reading = task.read(best.params)
    order, spikes = _order(task, reading), (task.read(params) for _, params in best.spikes)
    proportions, models, rotations = arranged(task, reading, order)
    rejected = [
        (loglik(x), (x.probabilities @ data.weights).min(), x.collapse.max()) for x in spikes
    ]
    members = reading.probabilities[order] * data.weights
    seen = members @ ~np.isnan(data.values)
    return MixtureSolution(
        proportions=proportions,
        models=models,
        space=_common_space(task, solved.params, proportions, order, rotations),
        floored=_floored(task, reading.models)[order],
        unseen=seen < np.minimum(_FEW_SEEN, _SMALL_SHARE * members.sum(1, keepdims=True)),
        collapse=reading.collapse[order],
        loglik=loglik(reading),
        entropy=float(special.entr(reading.probabilities).sum(0) @ data.weights),
        converged=best.converged,
        collapsed=best.collapsed,
        n_steps=best.n_steps,
        n_starts=solved.n_starts,
        starts_at_best=solved.starts_at_best,
        rejected=np.reshape(sorted(rejected, reverse=True), (-1, 3)),
        trace=best.trace * data.n_obs + data.log_jacobian,
    )


@program()
def _uncentred(params: MixtureParams) -> MixtureParams:
    """A skew component's location and loadings, from those that are reported."""
    models = params.components(np.zeros(0))
    parts: Params = jax.vmap(to_params)(
        FactorModel(params.locations, params.loadings, params.uniquenesses, models.family)
    )
    return replace(params, locations=parts.coefficients[:, 0], loadings=parts.loadings)


def params_of(task: Task, solution: MixtureSolution) -> MixtureParams:
    """The way back, to the padded parameters of the likelihood."""
    units, space = task.data.units, solution.space
    models = units.inverse().restore(solution.models)
    family = task.family_with(models.family._values())
    logits = np.log(np.maximum(solution.proportions, np.finfo(float).tiny))
    params = MixtureParams(logits, models.mean, models.loadings, models.uniquenesses, family)
    if space is not None:
        loadings = (space.loadings / units.scale[:, None])[None]
        params = replace(params, locations=space.means, loadings=loadings, roots=space.roots)
    params = task.padded(params)
    return params if family._skewing is None else _uncentred.quick(params)
