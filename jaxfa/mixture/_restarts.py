"""Starts near a solution.

Each component has maxima of its own, and fresh starts seldom find their best combination.
"""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxfa.core import MixtureParams
from jaxfa.mixture._partitions import drawn
from jaxfa.mixture._starts import USUAL_SHARE, Clusters, StartMaker
from jaxfa.mixture._task import Reading, least_size

# An anchor's uniqueness, as a share of its variance: small enough to hold a factor.
_ANCHOR_SHARE = 1e-3
# The share of the memberships that are drawn again.
_REDRAWN = 0.3


def grown(
    maker: StartMaker, labels: np.ndarray, new: int, reading: Reading, rng: np.random.Generator
) -> MixtureParams:
    """With a component around one row, which is more often one that was fitted badly.

    Its size is between the least that is proper, and half of the cluster that the row was in.
    """
    task, weights = maker.task, maker.partitions.weights
    ranks = 1 + reading.log_densities.argsort().argsort()
    centre = drawn(weights / ranks ** rng.integers(2), rng)
    least = max(least_size(task.specification, task.min_size), 1) / task.data.n_obs
    most = max(weights[labels == labels[centre]].sum() / 2, least)
    size = least * (most / least) ** np.sqrt(rng.random())
    return maker.from_labels(maker.partitions.relocated(labels, new, centre, size, rng), rng)


@dataclass(frozen=True, eq=False)
class Restarts:
    """From the solution `base`. Each move takes labels that are drawn from its memberships."""

    maker: StartMaker
    base: MixtureParams
    reading: Reading

    def start(self, number: int, rng: np.random.Generator) -> MixtureParams:
        """The moves that suit the model, in turn."""
        own, below = self.maker.task.specification, self.reading.probabilities.cumsum(0)[:-1]
        labels = self.maker.partitions.labelled((below < rng.random(below.shape[1])).sum(0))
        moves = [self._restarted] * (not own.isotropic)
        moves += [self._relocated, self._redrawn] * (own.n_components > 1)
        moves += [self._restarted] * (not own.isotropic and not own.shared_uniquenesses)
        moves += [self._turned] * (own.family._skewing is not None)
        return moves[number % len(moves)](labels, rng) if moves else self._redrawn(labels, rng)

    def _from(self, clusters: Clusters, psi: np.ndarray, rng: np.random.Generator) -> MixtureParams:
        params = self.maker.from_clusters(clusters, psi, rng.random())
        return self.maker.skewed(params, rng, self.reading)

    def _renewed(
        self, psi: np.ndarray, variances: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Random uniquenesses, or some with anchors: columns that are all but factors."""
        (_, p, q), kind = self.maker.task.shape, rng.integers(3)
        if kind == 0:
            return variances * self.maker.random_shares(rng)
        if kind == 1:
            return variances * np.where(rng.permutation(p) < q, _ANCHOR_SHARE, USUAL_SHARE)
        released = np.maximum(psi, variances * (rng.random(p) - 0.5))
        return np.where(np.arange(p) == rng.integers(p), _ANCHOR_SHARE * variances, released)

    def _restarted(self, labels: np.ndarray, rng: np.random.Generator) -> MixtureParams:
        """New uniquenesses for one component or two, or for all if they are shared."""
        clusters, psi = self.maker.clusters(labels), self.base.uniquenesses.copy()
        if self.maker.task.specification.shared_uniquenesses:
            psi[:] = self._renewed(psi[0], clusters.pooled[0], rng)
        else:
            for k in rng.permutation(len(psi))[: rng.integers(1, 3)]:
                psi[k] = self._renewed(psi[k], clusters.variances[k], rng)
        return self._from(clusters, psi, rng)

    def _redrawn(self, labels: np.ndarray, rng: np.random.Generator) -> MixtureParams:
        clusters = self.maker.clusters(self.maker.partitions.redrawn(labels, _REDRAWN, rng))
        if rng.random() < 0.5:
            return self._from(clusters, self.base.uniquenesses, rng)
        return self._from(clusters, clusters.pooled * self.maker.random_shares(rng), rng)

    def _relocated(self, labels: np.ndarray, rng: np.random.Generator) -> MixtureParams:
        """One component, more often a small one, gives up its rows and begins somewhere else."""
        reading, others = self.reading, self.reading.probabilities.copy()
        moved = drawn(1 / (reading.proportions + np.finfo(float).eps), rng)
        others[moved] = -1
        labels = np.where(labels == moved, others.argmax(0), labels)
        return grown(self.maker, labels, moved, reading, rng)

    def _turned(self, labels: np.ndarray, rng: np.random.Generator) -> MixtureParams:
        """A new skewness for one component."""
        models, count = self.reading.models, len(self.base.logits)
        centred = replace(self.base, locations=models.mean, loadings=models.loadings)
        new, chosen = self.maker.skewed(centred, rng), np.arange(count) == rng.integers(count)
        return jax.tree.map(lambda a, b: np.where(chosen[: len(a)], a.T, b.T).T, new, self.base)
