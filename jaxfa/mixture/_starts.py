"""Starting parameters: from a partition of the rows, or from another model.

They are made in NumPy, in standard units and without padding, and so compile nothing.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxfa.core import MixtureParams, tied
from jaxfa.mixture._partitions import Partitions, leading
from jaxfa.mixture._task import Reading, Task, resized

# The degrees of freedom of the weights that keep wild rows out of a heavy-tailed start.
_ROBUST_DF = 4.0
# Uniquenesses as shares of a variance: the usual one, and the least random one.
USUAL_SHARE, _LEAST_SHARE = 0.5, 0.01
# No factor starts weaker than this, as EM never revives an empty one.
_WEAKEST = 0.05
# A variance within a cluster counts as at least this, in standard units.
_LEAST_VARIANCE = 1e-4
# The length of a starting skewness. Zero would be a stationary point.
_SKEWNESS = 3.0


@dataclass(frozen=True)
class Clusters:
    """A partition's (g,) shares and (g, p) means and variances, and roots of its covariances."""

    shares: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    roots: list[np.ndarray]

    @property
    def pooled(self) -> np.ndarray:
        return np.broadcast_to(self.shares @ self.variances, self.variances.shape)

    def stacked(self) -> np.ndarray:
        return np.vstack([np.sqrt(s) * x for s, x in zip(self.shares, self.roots, strict=True)])


def _loadings(root: np.ndarray, uniquenesses: np.ndarray, q: int) -> np.ndarray:
    values, vectors = leading(root / np.sqrt(uniquenesses), q)
    return np.sqrt(uniquenesses)[:, None] * vectors * np.sqrt(np.maximum(values - 1, _WEAKEST))


@dataclass(frozen=True, eq=False)
class StartMaker:
    task: Task

    @cached_property
    def partitions(self) -> Partitions:
        task, (g, _, q) = self.task, self.task.shape
        values = task.likelihood.problem.rows.values[: len(task.known), : task.shape[1]]
        return Partitions(values, task.data.weights / task.data.n_obs, task.known, g, q)

    @cached_property
    def _weights(self) -> np.ndarray:
        values, weights = self.partitions.values, self.partitions.weights
        if not self.task.specification.family._weighs_rows:
            return weights
        return weights / (_ROBUST_DF + values.shape[1] + np.einsum("np,np->n", values, values))

    def clusters(self, labels: np.ndarray) -> Clusters:
        """A cluster that is empty takes all the rows, and a column that it lacks has no spread."""
        task, parts = self.task, []
        for k in range(task.shape[0]):
            rows = np.flatnonzero((labels == k) | (k not in labels))
            weights, values = self._weights[rows], self.partitions.values[rows]
            weights, seen = weights / weights.sum(), ~np.isnan(task.data.values[rows])
            counts = np.maximum(weights @ seen, np.finfo(float).tiny)
            mean = weights @ values / counts
            root = np.sqrt(weights)[:, None] * (values - mean) * seen / np.sqrt(counts)
            parts.append((self.partitions.weights[rows].sum(), mean, (root**2).sum(0), root))
        shares, means, variances, roots = zip(*parts, strict=True)
        sizes = np.array(shares) / sum(shares)
        return Clusters(sizes, np.array(means), np.maximum(variances, _LEAST_VARIANCE), list(roots))

    def _tied(self, uniquenesses: np.ndarray, shares: np.ndarray) -> np.ndarray:
        problem = replace(self.task.likelihood.problem, floor=self.task.floor)
        return tied(uniquenesses, shares, problem, np.ones(len(problem.floor)))

    def from_clusters(self, clusters: Clusters, psi: np.ndarray, tails: Any) -> MixtureParams:
        """With the best loadings for these uniquenesses. `tails` places those in their range."""
        task, q, shares = self.task, self.task.shape[2], clusters.shares
        domains = task.specification.family._intervals
        family = task.family_with({name: domain.start(tails) for name, domain in domains.items()})
        psi, logits = self._tied(psi, shares), np.log(shares)
        if not task.has_one_loading_matrix:
            loadings = [_loadings(*own, q) for own in zip(clusters.roots, psi, strict=True)]
            return MixtureParams(logits, clusters.means, np.array(loadings), psi, family)
        if not task.specification.common_factors:
            shared = _loadings(clusters.stacked(), shares @ psi, q)
            return MixtureParams(logits, clusters.means, shared[None], psi, family)
        means, scale = clusters.means - task.origin, np.sqrt(psi[0])
        whole = np.vstack([clusters.stacked(), np.sqrt(shares)[:, None] * means])
        axes = leading(whole / scale, q)[1]
        scores = [root / scale @ axes for root in clusters.roots]
        roots = np.linalg.cholesky(np.array([x.T @ x + _WEAKEST * np.eye(q) for x in scores]))
        common = scale[:, None] * axes
        return MixtureParams(logits, means / scale @ axes, common[None], psi, family, roots)

    def random_shares(self, rng: np.random.Generator) -> np.ndarray:
        return _LEAST_SHARE ** rng.random(self.task.shape[1])

    def from_labels(
        self, labels: np.ndarray, rng: np.random.Generator, usual: bool = True
    ) -> MixtureParams:
        """With the usual uniquenesses and tails, or random ones. A label of -1 takes no part."""
        clusters = self.clusters(self.partitions.labelled(labels))
        shares, tails = (USUAL_SHARE, 0.0) if usual else (self.random_shares(rng), rng.random())
        return self.skewed(self.from_clusters(clusters, clusters.pooled * shares, tails), rng)

    def fresh(self, number: int, rng: np.random.Generator) -> MixtureParams:
        usual = number % 2 == 0 if self.task.shape[0] > 1 else number == 0
        return self.from_labels(self.partitions.of_kind(number, rng), rng, usual)

    def skewed(
        self, params: MixtureParams, rng: np.random.Generator, reading: Reading | None = None
    ) -> MixtureParams:
        """Give symmetric components a random skewness, or that of their members' scores."""
        if self.task.specification.family._skewing is None:
            return params
        g, _, q = self.task.shape
        directions = rng.normal(size=(g, q))
        for k, weights in enumerate(reading.probabilities if reading else ()):
            loadings, residuals = params.loadings[k], self.partitions.values - params.locations[k]
            weighted = loadings / params.uniquenesses[k, :, None]
            residuals[np.isnan(self.task.data.values)] = 0
            scores = residuals @ weighted @ np.linalg.inv(np.eye(q) + loadings.T @ weighted)
            third = (weights * self._weights * (scores**2).sum(1)) @ scores
            directions[k] = third if third.any() else directions[k]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        # The mean of the factors, which the location makes up for.
        centres = directions * _SKEWNESS * np.sqrt(2 / np.pi / (1 + _SKEWNESS**2))
        locations = params.locations - (params.loadings @ centres[..., None])[..., 0]
        family = params.family._with({"skewness": _SKEWNESS * directions})
        return replace(params, locations=locations, family=family)

    def adopted(self, other: MixtureParams) -> MixtureParams:
        """The solution of a model that this one contains, as it is."""
        task, (g, _, q) = self.task, self.task.shape
        if not task.specification.common_factors:
            parts = other.components(task.origin)
            locations, loadings = parts.coefficients[:, 0], parts.loadings
            other = replace(other, locations=locations, loadings=loadings, roots=None)
        family, theirs = task.specification.family, other.family._values()
        values = {
            name: np.maximum(theirs.get(name, domain.normal), domain.lower)
            for name, domain in family._intervals.items()
        }
        if family._skewing is not None:
            values["skewness"] = resized(theirs.get("skewness", np.zeros((g, q))), q)
        return task.unpadded(replace(other, family=task.family_with(values)))
