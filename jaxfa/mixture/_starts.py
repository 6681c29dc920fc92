"""Starting parameters: from a partition of the rows, from near a solution, or from another model.

They are made in NumPy, in standard units and without padding, and so compile nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np

from jaxfa.core import MixtureParams, tied
from jaxfa.families import Family
from jaxfa.mixture._partitions import Partitions, drawn, leading
from jaxfa.mixture._task import Reading, Task, least_size, resized

# The degrees of freedom of the weights that keep wild rows out of a heavy-tailed start.
_ROBUST_DF = 4.0
# Uniquenesses as shares of a variance: the usual one, the least random one, and an anchor's.
_USUAL_SHARE, _LEAST_SHARE, _ANCHOR_SHARE = 0.5, 0.01, 1e-3
# No factor starts weaker than this, as EM never revives an empty one.
_WEAKEST = 0.05
# A variance within a cluster counts as at least this many floors.
_ABOVE_FLOOR = 100.0
# The share of the memberships that a restart draws again.
_REDRAWN = 0.3
# The length of a starting skewness. Zero would be a stationary point.
_SKEWNESS = 3.0


@dataclass(frozen=True)
class _Clusters:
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

    def _clusters(self, labels: np.ndarray) -> _Clusters:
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
        least = _ABOVE_FLOOR * min(task.options.floor, 1 / _ABOVE_FLOOR**2)
        sizes = np.array(shares) / sum(shares)
        return _Clusters(sizes, np.array(means), np.maximum(variances, least), list(roots))

    def _tied(self, uniquenesses: np.ndarray, shares: np.ndarray) -> np.ndarray:
        problem = replace(self.task.likelihood.problem, floor=self.task.floor)
        return tied(uniquenesses, shares, problem, np.ones(len(problem.floor)))

    def _params(self, clusters: _Clusters, psi: np.ndarray, family: Family) -> MixtureParams:
        """With the best loadings for these uniquenesses."""
        task, q, shares = self.task, self.task.shape[2], clusters.shares
        psi, logits = self._tied(psi, shares), np.log(shares)
        if not task.has_one_loading_matrix:
            loadings = [_loadings(*own, q) for own in zip(clusters.roots, psi, strict=True)]
            return MixtureParams(logits, clusters.means, np.array(loadings), psi, family)
        if not task.specification.common_factors:
            shared = _loadings(clusters.stacked(), shares @ psi, q)
            return MixtureParams(logits, clusters.means, shared[None], psi, family)
        means, scale = clusters.means - task.origin, np.sqrt(psi[0])
        axes = leading(
            np.vstack([clusters.stacked(), np.sqrt(shares)[:, None] * means]) / scale, q
        )[1]
        scores = [root / scale @ axes for root in clusters.roots]
        roots = np.linalg.cholesky(np.array([x.T @ x + _WEAKEST * np.eye(q) for x in scores]))
        common = scale[:, None] * axes
        return MixtureParams(logits, means / scale @ axes, common[None], psi, family, roots)

    def _tails(self, share: float) -> Family:
        domains = self.task.specification.family._intervals
        return self.task.family_with({name: d.start(share) for name, d in domains.items()})  # type: ignore[arg-type]

    def _shares(self, rng: np.random.Generator) -> np.ndarray:
        return _LEAST_SHARE ** rng.random(self.task.shape[1])

    def _anchored(self, rng: np.random.Generator) -> np.ndarray:
        """As many columns as there are factors are all but those factors."""
        _, p, q = self.task.shape
        return np.where(rng.permutation(p) < q, _ANCHOR_SHARE, _USUAL_SHARE)

    def from_labels(
        self, labels: np.ndarray, rng: np.random.Generator, usual: bool = True
    ) -> MixtureParams:
        """Rows with the label -1 take no part."""
        clusters = self._clusters(self.partitions.labelled(labels))
        shares, tails = (_USUAL_SHARE, 0.0) if usual else (self._shares(rng), rng.random())
        return self.skewed(
            self._params(clusters, clusters.pooled * shares, self._tails(tails)), rng, usual
        )

    def fresh(self, number: int, rng: np.random.Generator) -> MixtureParams:
        usual = number % 2 == 0 if self.task.shape[0] > 1 else number == 0
        return self.from_labels(self.partitions.of_kind(number, rng), rng, usual)

    def skewed(
        self,
        params: MixtureParams,
        rng: np.random.Generator,
        usual: bool,
        reading: Reading | None = None,
    ) -> MixtureParams:
        """Give symmetric components a skewness: that of their scores if `usual`, or else any."""
        if self.task.specification.family._skewing is None:
            return params
        g, _, q = self.task.shape
        directions = rng.normal(size=(g, q))
        for k, weights in enumerate(reading.probabilities if usual and reading else ()):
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

    def near(
        self, number: int, leader: MixtureParams, reading: Reading, rng: np.random.Generator
    ) -> MixtureParams:
        """Components have maxima of their own, whose combinations fresh starts seldom find."""
        own, below = self.task.specification, reading.probabilities.cumsum(0)[:-1]
        labels = self.partitions.labelled((below < rng.random(below.shape[1])).sum(0))
        moves: list[Callable[..., MixtureParams]] = [self._restarted] * (not own.isotropic)
        moves += [self._relocated, self._redrawn] * (own.n_components > 1)
        moves += [self._restarted] * (not own.isotropic and not own.shared_uniquenesses)
        moves += [self._turned] * (own.family._skewing is not None)
        return (moves or [self._redrawn])[number % max(len(moves), 1)](leader, reading, labels, rng)

    def _from(
        self,
        leader: MixtureParams,
        reading: Reading,
        clusters: _Clusters,
        psi: np.ndarray,
        rng: np.random.Generator,
    ) -> MixtureParams:
        return self.skewed(
            self._params(clusters, psi, self._tails(rng.random())), rng, True, reading
        )

    def _restarted(
        self, leader: MixtureParams, reading: Reading, labels: np.ndarray, rng: np.random.Generator
    ) -> MixtureParams:
        """New uniquenesses for one component, or for all if they are shared."""
        clusters, (g, p, _), choice = self._clusters(labels), self.task.shape, rng.random()
        if choice < 0.4:
            psi = clusters.variances * self._anchored(rng)
        elif choice < 0.6:
            psi = clusters.variances * self._shares(rng)
        else:  # One column becomes an anchor, and some anchors are released.
            psi = np.maximum(leader.uniquenesses, clusters.variances * (rng.random(p) - 0.5))
            psi = np.where(np.arange(p) == rng.integers(p), _ANCHOR_SHARE * clusters.variances, psi)
        if not self.task.specification.shared_uniquenesses:
            psi = np.where(np.arange(g)[:, None] == rng.integers(g), psi, leader.uniquenesses)
        return self._from(leader, reading, clusters, psi, rng)

    def _redrawn(
        self, leader: MixtureParams, reading: Reading, labels: np.ndarray, rng: np.random.Generator
    ) -> MixtureParams:
        clusters = self._clusters(self.partitions.redrawn(labels, _REDRAWN, rng))
        psi = leader.uniquenesses if rng.random() < 0.5 else clusters.pooled * self._shares(rng)
        return self._from(leader, reading, clusters, psi, rng)

    def _relocated(
        self, leader: MixtureParams, reading: Reading, labels: np.ndarray, rng: np.random.Generator
    ) -> MixtureParams:
        """One component hands its rows to the others, and begins again somewhere else."""
        moved = drawn(1 / (reading.proportions + np.finfo(float).eps), rng)
        others = np.where(
            np.arange(len(leader.logits))[:, None] == moved, -1, reading.probabilities
        )
        return self.grown(np.where(labels == moved, others.argmax(0), labels), moved, reading, rng)

    def grown(
        self, labels: np.ndarray, new: int, reading: Reading, rng: np.random.Generator
    ) -> MixtureParams:
        """With a component around one row, which is more often one that was fitted badly."""
        task, weights = self.task, self.partitions.weights
        ranks = 1 + reading.log_densities.argsort().argsort()
        centre = drawn(weights / ranks ** rng.integers(2), rng)
        least = max(least_size(task.specification, task.min_size), 1) / task.data.n_obs
        size = least * max(0.5 * weights[labels == labels[centre]].sum() / least, 1) ** np.sqrt(
            rng.random()
        )
        return self.from_labels(self.partitions.relocated(labels, new, centre, size, rng), rng)

    def _turned(
        self, leader: MixtureParams, reading: Reading, labels: np.ndarray, rng: np.random.Generator
    ) -> MixtureParams:
        """A new skewness for one component."""
        centred = replace(leader, locations=reading.models.mean, loadings=reading.models.loadings)
        new, chosen = (
            self.skewed(centred, rng, False),
            np.arange(len(leader.logits)) == rng.integers(len(leader.logits)),
        )
        return jax.tree.map(lambda a, b: np.where(chosen[: len(a)], a.T, b.T).T, new, leader)
