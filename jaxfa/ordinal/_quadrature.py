"""Sums over a grid of the factors, in NumPy: likelihoods, scores, and the rows' gradients."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxfa._data import chunks
from jaxfa._numerics import rounded_up
from jaxfa.core import (
    CELLS_AT_ONCE,
    RADIUS,
    category_limits,
    grid,
    log_interval,
    nodes_for,
    normal_density,
)
from jaxfa.ordinal._responses import Responses, features

# An even rule misses about 2 exp(-2 pi^2 / h^2) of a normal curve, at a spacing of h deviations.
_SPACING, _WIDEST = 1.35, 0.7
_LEAST_NODES, MOST_NODES = 48, 49_152
# A finer grid has its nodes this much closer, and reaches this far.
_CLOSER, _FURTHER = 1.3, 7.0
# A row's gradients are summed over the nodes that have at least this share of its posterior.
_NEGLIGIBLE = 1e-8
_GRADIENT_CELLS = 1 << 18


@dataclass(frozen=True)
class Quadrature:
    """A grid. `error` is how far the log-likelihood on it was from that on a finer one."""

    n_nodes: int
    radius: float = RADIUS
    error: float = np.nan

    def finer(self, n_factors: int) -> "Quadrature":
        radius = max(self.radius, _FURTHER)
        return Quadrature(
            round(self.n_nodes * (_CLOSER * radius / self.radius) ** n_factors), radius
        )


def with_room(n_nodes: float) -> int:
    return min(rounded_up(int(n_nodes), _LEAST_NODES), MOST_NODES)


def quadrature_for(groups: Sequence[Responses]) -> Quadrature:
    """For the narrowest posterior that there can be: that of a row whose responses are known."""
    precision = 1 + max(np.linalg.norm(own.slopes, 2) ** 2 for own in groups)
    spacing = min(_SPACING / np.sqrt(precision), _WIDEST)
    return Quadrature(with_room(nodes_for(groups[0].slopes.shape[1], spacing)))


@dataclass(frozen=True, eq=False)
class OnGrid:
    """Some rows, (n, p), of one group."""

    responses: Responses
    quadrature: Quadrature
    values: np.ndarray

    @property
    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        return grid(self.responses.slopes.shape[1], self.quadrature.n_nodes, self.quadrature.radius)

    @property
    def nodes(self) -> np.ndarray:
        return self._grid[0]

    def _blocks(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Some rows, their features, their log-likelihoods, and their posteriors (rows, nodes)."""
        own, (nodes, masses) = self.responses, self._grid
        table = np.concatenate([own.table(nodes[some]) for some in chunks(len(nodes), 4096)])
        for rows in chunks(len(self.values), max(1, CELLS_AT_ONCE // max(table.shape))):
            answers = features(self.values[rows], own.continuous, own.cuts.shape[1])
            joint = answers @ table.T
            joint += masses
            joint -= (peak := joint.max(axis=1, keepdims=True))
            total = np.exp(joint, out=joint).sum(axis=1, keepdims=True)
            yield rows, answers, (peak + np.log(total))[:, 0], np.divide(joint, total, out=joint)

    def logliks(self) -> np.ndarray:
        return np.concatenate([block[2] for block in self._blocks()])

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The factors' mean and covariance, given each row."""
        nodes, q = self.nodes, self.nodes.shape[1]
        powers = np.c_[nodes, (nodes[:, :, None] * nodes[:, None]).reshape(len(nodes), -1)]
        sums = np.concatenate([block[3] @ powers for block in self._blocks()])
        mean = sums[:, :q]
        return mean, sums[:, q:].reshape(-1, q, q) - mean[:, :, None] * mean[:, None]

    @cached_property
    def _pulls(self) -> np.ndarray:
        """(nodes p (K + 2), 2), each answer's scores for its two cuts; and a gap's."""
        limits = category_limits(self.responses.graded_cuts, self.nodes @ self.responses.slopes.T)
        logs = log_interval(*limits[:2])
        pulls = np.stack([-normal_density(limits[0], logs), normal_density(limits[1], logs)], -1)
        return np.pad(pulls, ((0, 0), (0, 0), (0, 1), (0, 0))).reshape(-1, 2)

    def _gradients(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """(k, p (q + K)), those of k rows' log-likelihoods at a node each, in slopes and cuts."""
        own, z, (k, p) = self.responses, self.nodes[nodes], values.shape
        q, width, gaps = z.shape[1], own.cuts.shape[1], np.isnan(values)
        codes = np.where(gaps | own.continuous, width + 1, values).astype(np.intp)
        pulls = self._pulls.take((nodes[:, None] * p + np.arange(p)) * (width + 2) + codes, axis=0)
        total = pulls[..., 0] + pulls[..., 1]
        # A score that has no cut is zero, and so may be written over a slope's place or beyond.
        places = np.arange(k * p).reshape(k, p) * (q + width) + q + np.minimum(codes, width)
        flat = np.zeros(k * p * (q + width) + 1)
        flat[places], flat[places - 1] = pulls[..., 1], pulls[..., 0]
        gradients, normal = flat[:-1].reshape(k, p, -1), own.continuous
        if normal.any():
            (centre, size), y = own.cuts[normal, :2].T, np.nan_to_num(values[:, normal])
            total[:, normal] = (z @ own.slopes[normal].T - centre - size * y) * ~gaps[:, normal]
            gradients[:, normal, q] = total[:, normal]
            gradients[:, normal, q + 1] = total[:, normal] * y + ~gaps[:, normal] / size
        for factor in range(q):
            np.multiply(total, -z[:, factor, None], out=gradients[..., factor])
        return gradients.reshape(k, -1)

    def derivatives(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The expected counts, the rows' gradients, and the information that the factors hide.

        That is the weighted sum of the gradients' posterior covariances (Louis, 1982).
        """
        size = self.responses.slopes.size + self.responses.cuts.size
        counts, hidden, means = [0.0], np.zeros((size, size)), np.zeros((len(weights), size))
        for rows, answers, _, posterior in self._blocks():
            counts[0] += posterior.T @ (answers * weights[rows, None])
            every, nodes = np.nonzero(posterior > _NEGLIGIBLE)
            for some in chunks(len(every), max(size, _GRADIENT_CELLS // size)):
                shares, own = posterior[every[some], nodes[some]], rows.start + every[some]
                gradients = self._gradients(self.values[own], nodes[some])
                members = np.arange(own[0], own[-1] + 1)
                means[members] += ((members[:, None] == own) * shares) @ gradients
                gradients *= np.sqrt(shares * weights[own])[:, None]
                hidden += gradients.T @ gradients
        return np.asarray(counts[0]), means, hidden - (means.T * weights) @ means
