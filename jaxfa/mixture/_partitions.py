"""Partitions of the rows, from which a mixture starts. No one kind is safe alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# Standardised values are clipped here, so that a wild one does not get a cluster to itself.
_CLIP = 6.0
# Wider tables are partitioned on this many principal components, and their leading directions are
# found by so many sweeps of subspace iteration, with so many to spare.
_MOST_COLUMNS, _SWEEPS, _SPARE = 64, 3, 6
# Sphering keeps at most one direction for this many rows, and none weaker than this share.
_ROWS_A_DIRECTION, _WEAKEST = 5, 1e-8
_K_MEANS_STEPS, _SHARED_STEPS = 15, 30
# No uniqueness of the shared model falls below this, in standard units.
_LEAST_UNIQUENESS = 1e-5


def leading(root: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of root' root, and their vectors; zeros if there are too few."""
    n, p = root.shape
    if p <= max(_MOST_COLUMNS, count + _SPARE):
        values, vectors = np.linalg.eigh(root.T @ root)
    else:
        basis = np.random.default_rng(0).normal(size=(p, min(count + _SPARE, n)))
        for _ in range(_SWEEPS):
            basis = np.linalg.qr(root.T @ (root @ basis))[0]
        values, turn = np.linalg.eigh((image := root @ basis).T @ image)
        lacking = max(count - len(values), 0)
        values, vectors = np.pad(values, (lacking, 0)), np.pad(basis @ turn, ((0, 0), (lacking, 0)))
    return np.maximum(values[::-1][:count], 0), vectors[:, ::-1][:, :count]


def drawn(chances: np.ndarray, rng: np.random.Generator) -> int:
    """One position, with a probability in proportion to its entry."""
    total = np.cumsum(chances)
    return min(int(np.searchsorted(total, rng.random() * total[-1], "right")), len(total) - 1)


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return (points @ centres.T - (centres**2).sum(1) / 2).argmax(1)


@dataclass(frozen=True, eq=False)
class Partitions:
    """Each partition is a component for each row, and keeps to the labels that are `known`.

    Attributes:
        values: (n, p), in standard units, with zero for missing.
        weights: (n,), summing to one.
    """

    values: np.ndarray
    weights: np.ndarray
    known: np.ndarray
    n_components: int
    n_factors: int

    @cached_property
    def plain(self) -> np.ndarray:
        points = np.clip(self.values, -_CLIP, _CLIP)
        points -= self.weights @ points
        if points.shape[1] <= _MOST_COLUMNS:
            return points
        return points @ leading(np.sqrt(self.weights)[:, None] * points, _MOST_COLUMNS)[1]

    @cached_property
    def sphered(self) -> np.ndarray:
        n, p = self.plain.shape
        count = min(p, max(n // _ROWS_A_DIRECTION, self.n_components))
        values, vectors = leading(np.sqrt(self.weights)[:, None] * self.plain, count)
        return self.plain @ (vectors / np.sqrt(values + _WEAKEST * values[0]))

    def labelled(self, labels: np.ndarray) -> np.ndarray:
        return np.where(self.known < 0, labels, self.known)

    def _centres(self, points: np.ndarray, rng: np.random.Generator, apart: bool) -> np.ndarray:
        """Rows, drawn far from each other if `apart`. Labelled components take their own."""
        centres, gaps = [], np.full(len(points), np.inf)
        for k in range(self.n_components):
            if (own := self.weights * (self.known == k)).any():
                centre = own @ points / own.sum() if apart else points[drawn(own, rng)]
            else:
                chances = self.weights * (gaps if apart else gaps > 0) if k else self.weights
                centre = points[drawn(chances, rng)]
            gaps = np.minimum(gaps, ((points - centre) ** 2).sum(1))
            centres.append(centre)
        return np.array(centres)

    def _means(self, points: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return shares @ points / np.maximum(shares.sum(1, keepdims=True), np.finfo(float).tiny)

    def _shares(self, labels: np.ndarray) -> np.ndarray:
        return (labels == np.arange(self.n_components)[:, None]) * self.weights

    def _k_means(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        labels = self.labelled(_nearest(points, self._centres(points, rng, apart=True)))
        for _ in range(_K_MEANS_STEPS):
            moved = self.labelled(_nearest(points, self._means(points, self._shares(labels))))
            if np.array_equal(moved, labels):
                break
            labels = moved
        return labels

    def k_means(self, rng: np.random.Generator) -> np.ndarray:
        return self._k_means(self.plain, rng)

    def sphered_k_means(self, rng: np.random.Generator) -> np.ndarray:
        return self._k_means(self.sphered, rng)

    def random_rows(self, rng: np.random.Generator) -> np.ndarray:
        return self.labelled(_nearest(self.plain, self._centres(self.plain, rng, apart=False)))

    def random(self, rng: np.random.Generator) -> np.ndarray:
        return self.labelled(rng.integers(self.n_components, size=len(self.known)))

    def shared_first(self, rng: np.random.Generator) -> np.ndarray:
        """A few steps of the normal mixture with one scale matrix, which has the fewest maxima."""
        points, shares = self.plain, self._shares(self.random_rows(rng))
        total, q = (points.T * self.weights) @ points, self.n_factors
        barred = (self.known >= 0) & (self.known != np.arange(self.n_components)[:, None])
        psi = np.maximum(np.diag(total) / 2, _LEAST_UNIQUENESS)
        for _ in range(_SHARED_STEPS):
            sizes, means, roots = shares.sum(1), self._means(points, shares), np.sqrt(psi)
            within = total - (means.T * sizes) @ means
            values, vectors = np.linalg.eigh(within / np.outer(roots, roots))
            values, vectors = np.maximum(values[-q:], 1), vectors[:, -q:]
            scaled = means / roots
            slopes = (scaled - (scaled @ vectors * (1 - 1 / values)) @ vectors.T) / roots
            heights = np.log(sizes + np.finfo(float).tiny) - (slopes * means).sum(1) / 2
            joint = np.where(barred, -np.inf, slopes @ points.T + heights[:, None])
            shares = np.exp(joint - joint.max(0))
            shares *= self.weights / shares.sum(0)
            psi = np.maximum(np.diag(within) - psi * (vectors**2 @ (values - 1)), _LEAST_UNIQUENESS)
        return shares.argmax(0)

    def of_kind(self, number: int, rng: np.random.Generator) -> np.ndarray:
        """The five kinds in turn."""
        kinds = self.k_means, self.sphered_k_means, self.random_rows, self.random, self.shared_first
        if self.n_components == 1:
            return np.zeros(len(self.known), int)
        return kinds[number % len(kinds)](rng)

    def redrawn(self, labels: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
        return np.where(rng.random(len(labels)) < share, self.random(rng), labels)

    def relocated(
        self, labels: np.ndarray, moved: int, centre: int, size: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Component `moved` takes this share of the rows that are nearest to the row `centre`."""
        points = self.sphered if rng.random() < 0.5 else self.plain
        order = np.argsort(((points - points[centre]) ** 2).sum(1))
        labels = labels.copy()
        labels[order[: 1 + np.searchsorted(np.cumsum(self.weights[order]), size)]] = moved
        return self.labelled(labels)
