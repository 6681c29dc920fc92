"""The correlations of pairs of columns, with each column's own statistics held (Olsson, 1979).

Each kind of pair gives its log-likelihood's score for the correlation, and the sums of that score
times the scores for the two columns' statistics. Those sums stand for second derivatives in the
covariance of the estimates (Muthen, 1984). A continuous column is standardised, and its two
statistics are taken to be minus its mean and its log standard deviation.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxfa.core import ENDLESS, bivariate_density, log_interval, normal_density, wedge

# As in lavaan, a correlation stops here. Beyond it the weight of a pair would grow without limit.
MOST = 0.999
# After a secant step this short, the error is about its power 1.6.
_SETTLED, _MOST_STEPS = 1e-7, 80
# A cell's probability is at least this, whose reciprocal can still be squared.
_LEAST = 1e-140


class Products(NamedTuple):
    """For each pair, the score for its correlation times itself, and times each column's scores."""

    own: np.ndarray
    first: np.ndarray
    second: np.ndarray


def solved(
    slopes: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]], start: np.ndarray
) -> np.ndarray:
    """The root of every pair's score, by secants that are kept within a bracket.

    `slopes(which, rho)` gives the scores of some pairs, and the sums of their rows' squared ones.
    """
    rho, which = np.clip(start, -0.9, 0.9), np.arange(len(start))
    low, high = np.full(len(rho), -1.0), np.ones(len(rho))
    last, last_score, stride = np.full((3, len(rho)), np.nan)
    for _ in range(_MOST_STEPS):
        at = rho[which]
        score, information = slopes(which, at)
        # A score that has underflowed is that of a table that gains all the way to the end.
        rising = np.where(information > 0, score > 0, at > 0)
        low[which], high[which] = (
            np.where(rising, at, low[which]),
            np.where(rising, high[which], at),
        )
        secant = (last_score[which] - score) / (at - last[which])
        step = score / np.where(np.isfinite(secant) & (secant > 0), secant, information)
        sound = (low[which] <= at + step) & (at + step <= high[which])
        sound &= ~(np.abs(step) > stride[which] / 2)
        after = np.clip(np.where(sound, at + step, (low + high)[which] / 2), -MOST, MOST)
        stride[which] = np.abs(at - last[which])
        rho[which], last[which], last_score[which] = after, at, score
        if not len(which := which[np.abs(after - at) > _SETTLED]):
            break
    return rho


def _with_ends(thresholds: np.ndarray) -> np.ndarray:
    ends = np.full((*thresholds.shape[:-1], 1), ENDLESS)
    return np.concatenate([-ends, np.minimum(thresholds, ENDLESS), ends], axis=-1)


def _by_cell(corners: np.ndarray) -> np.ndarray:
    """The double difference of a function that is zero on the outer edges."""
    whole = np.zeros((len(corners), corners.shape[1] + 2, corners.shape[2] + 2))
    whole[:, 1:-1, 1:-1] = corners
    return np.diff(np.diff(whole, axis=1), axis=2)


def cell_probabilities(
    first: np.ndarray, second: np.ndarray, rho: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those of k tables, and their derivatives, from thresholds (k, K) that may end in infinity.

    A cell has the probability that it would have at a correlation of 1 or -1, which is exactly zero
    for most, and the wedges of its corners. So a tiny one is no difference of large numbers.
    """
    sign = np.where(rho < 0, -1.0, 1.0)
    inner = np.isfinite(first)[:, :, None] & np.isfinite(second)[:, None]
    pair, row, column = np.nonzero(inner)
    h, k = first[pair, row], second[pair, column]
    wedges, densities = np.zeros((2, *inner.shape))
    wedges[inner] = sign[pair] * wedge(h, sign[pair] * k, np.abs(rho)[pair])
    densities[inner] = bivariate_density(h, k, rho[pair])
    down = special.ndtr(_with_ends(first))[:, :, None]
    across = special.ndtr(sign[:, None] * _with_ends(second))[:, None]
    ends = across[..., :-1], across[..., 1:]
    shared = np.minimum(down[:, 1:], np.maximum(*ends)) - np.maximum(
        down[:, :-1], np.minimum(*ends)
    )
    return np.maximum(np.maximum(shared, 0) - _by_cell(wedges), _LEAST), _by_cell(densities)


def _along_edges(first: np.ndarray, second: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """(k, K, K + 1): how fast a cell gains as the first column's threshold above it rises."""
    h, rho = np.minimum(first, ENDLESS)[:, :, None], rho[:, None, None]
    limits = (_with_ends(second)[:, None] - rho * h) / np.sqrt(1 - rho**2)
    lower, upper = limits[..., :-1], limits[..., 1:]
    flip = np.where(lower + upper > 0, -1, 1)
    return normal_density(h) * flip * (special.ndtr(flip * upper) - special.ndtr(flip * lower))


@dataclass(frozen=True)
class Polychorics:
    """Pairs of ordinal columns: their tables, (k, K + 1, K + 1), and their thresholds, (k, K)."""

    tables: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def slopes(self, which: np.ndarray, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counts = self.tables[which]
        cells, rates = cell_probabilities(self.first[which], self.second[which], rho)
        scores = rates / cells
        impossible = ((cells <= _LEAST) & (counts > 0)).any(axis=(1, 2))
        total = np.where(impossible, -np.sign(rho) * np.inf, (counts * scores).sum((1, 2)))
        return total, (counts * scores**2).sum((1, 2)) + impossible

    def at(self, rho: np.ndarray) -> tuple[np.ndarray, Products]:
        """Each cell's score, and the products."""
        cells, rates = cell_probabilities(self.first, self.second, rho)
        scores = rates / cells
        pulls = self.tables * scores / cells
        first = -(_along_edges(self.first, self.second, rho) * np.diff(pulls, axis=1)).sum(2)
        second = -(_along_edges(self.second, self.first, rho) * np.diff(pulls.mT, axis=1)).sum(2)
        return scores, Products((self.tables * scores**2).sum((1, 2)), first, second)


def without_empty_cell(tables: np.ndarray) -> np.ndarray:
    """2 x 2 tables with one empty cell each. It gains half a count, and the margins stay."""
    empty = tables == 0
    gains = empty | empty[:, ::-1, ::-1]
    spare = np.where(gains, np.inf, tables).min(axis=(1, 2), keepdims=True)
    return tables + np.where(gains, 1, -1) * np.minimum(spare / 2, 0.5)


@dataclass(frozen=True)
class WithContinuous(ABC):
    """One continuous column, `z`, beside k others. `weights`, (k, n), are zero at any gap."""

    z: np.ndarray
    weights: np.ndarray

    @abstractmethod
    def terms(self, which: np.ndarray, rho: np.ndarray) -> tuple[np.ndarray, ...]:
        """The rows' scores for the correlation and for z, and then whatever `others` takes."""

    @abstractmethod
    def others(self, pulls: np.ndarray, *terms: np.ndarray) -> np.ndarray:
        """The sums of `pulls` times the scores for the other columns' statistics."""

    def slopes(self, which: np.ndarray, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = self.terms(which, rho[:, None])[0]
        pulls = self.weights[which] * scores
        return pulls.sum(1), (pulls * scores).sum(1)

    def at(self, rho: np.ndarray) -> tuple[np.ndarray, Products]:
        """Each row's score, (k, n), and the products."""
        scores, by_z, *rest = self.terms(np.arange(len(rho)), rho[:, None])
        pulls = self.weights * scores
        own = _by_moments(pulls, self.z, by_z)
        products = Products((pulls * scores).sum(1), own, self.others(pulls, *rest))
        return scores * (self.weights > 0), products


def _by_moments(pulls: np.ndarray, z: np.ndarray, by_z: np.ndarray) -> np.ndarray:
    return np.stack([(pulls * by_z).sum(1), -(pulls * (by_z * z + 1)).sum(1)], axis=1)


@dataclass(frozen=True)
class Polyserials(WithContinuous):
    """The others are ordinal: their `codes`, (k, n), and `thresholds`.

    The estimator is that of Olsson, Drasgow and Dorans (1982).
    """

    codes: np.ndarray
    thresholds: np.ndarray

    def terms(self, which: np.ndarray, rho: np.ndarray) -> tuple[np.ndarray, ...]:
        r, z, edges = np.sqrt(1 - rho**2), self.z, _with_ends(self.thresholds[which])
        low, high = (np.take_along_axis(edges, self.codes[which] + up, 1) for up in (0, 1))
        # An open end must stay beyond a wild value.
        lower, upper = (
            (np.where(np.abs(x) < ENDLESS, x, x * (1 + np.abs(z))) - rho * z) / r
            for x in (low, high)
        )
        logs = log_interval(lower, upper)
        below, above = normal_density(lower, logs) / r, normal_density(upper, logs) / r
        scores = (above * (rho * high - z) - below * (rho * low - z)) / r**2
        return scores, rho * (below - above) - z, below, above

    def others(self, pulls: np.ndarray, *terms: np.ndarray) -> np.ndarray:
        k, size = len(pulls), self.thresholds.shape[1] + 1
        places = (self.codes + size * np.arange(k)[:, None]).ravel()
        below, above = (
            np.bincount(places, (pulls * x).ravel(), k * size).reshape(k, size) for x in terms
        )
        return above[:, :-1] - below[:, 1:]


@dataclass(frozen=True)
class Pearsons(WithContinuous):
    """The others, (k, n), are continuous too."""

    values: np.ndarray

    def terms(self, which: np.ndarray, rho: np.ndarray) -> tuple[np.ndarray, ...]:
        x, y, left = self.z, self.values[which], 1 - rho**2
        by_x, by_y = (rho * y - x) / left, (rho * x - y) / left
        return rho / left + by_x * by_y, by_x, by_y

    def others(self, pulls: np.ndarray, *terms: np.ndarray) -> np.ndarray:
        return _by_moments(pulls, self.values, terms[0])
