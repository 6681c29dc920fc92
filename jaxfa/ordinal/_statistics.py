"""One group's thresholds and correlations, and each row's influence on them.

The statistics are each column's thresholds, or minus its mean if it is continuous; then the
continuous columns' variances; and then the pairs' covariances, in which an ordinal column has a
variance of one. A row's influence is A^-1 u, with u its scores and A their products. A is block
triangular, so only each column's own block is inverted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from jaxfa._data import chunks
from jaxfa.core import normal_density
from jaxfa.ordinal._pairs import (
    MOST,
    Pearsons,
    Polychorics,
    Polyserials,
    Products,
    WithContinuous,
    solved,
    without_empty_cell,
)
from jaxfa.rotation import quietly

# A block's temporaries have about this many numbers.
_CELLS = 1 << 22
_PAIRS_AT_ONCE = 1024
# A block of influences stays in the CPU's cache, unless it would be too short to multiply well.
_CACHED, _LEAST_ROWS = 1 << 17, 256
# A pair is taken to have at least this much information on its correlation, from all its rows.
_LEAST_INFORMATION = 1e-8


@dataclass(frozen=True, eq=False)
class Order:
    """Where each statistic stands. `sizes` has each column's categories; 0 if it is continuous."""

    sizes: np.ndarray

    @cached_property
    def ordinal(self) -> np.ndarray:
        return self.sizes > 0

    @cached_property
    def cuts(self) -> np.ndarray:
        """(p, K), marks the thresholds that exist. A continuous column needs room for two."""
        width = max(self.sizes.max() - 1, 1 if self.ordinal.all() else 2)
        return np.arange(width) < self.sizes[:, None] - 1

    @cached_property
    def locations(self) -> tuple[np.ndarray, ...]:
        """The column and the place of each threshold or mean."""
        return np.nonzero(self.cuts | (np.arange(self.cuts.shape[1]) == 0))

    @cached_property
    def pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(len(self.sizes), 1)

    @cached_property
    def cells(self) -> tuple[np.ndarray, ...]:
        """The row and the column of each variance and covariance."""
        return tuple(np.r_[np.flatnonzero(~self.ordinal), side] for side in self.pairs)

    @property
    def size(self) -> int:
        return len(self.locations[0]) + len(self.cells[0])

    @property
    def is_pair(self) -> np.ndarray:
        return np.arange(self.size) >= self.size - len(self.pairs[0])

    def flat(self, thresholds: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.r_[thresholds[self.locations], scale[self.cells]]

    def square(self, by_pair: np.ndarray, diagonal: float) -> np.ndarray:
        matrix = np.diag(np.full(len(self.sizes), diagonal))
        matrix[self.pairs] = matrix.T[self.pairs] = by_pair
        return matrix


class _Influence(NamedTuple):
    """The statistics' influences are `mixing` times the columns', plus a pair's score by its gain.

    Attributes:
        tables: (k, K + 2, K + 2), that term of each ordinal pair, by its answers or their absence.
        rows: For the other pairs, their positions and that term of each row.
    """

    mixing: sparse.csr_array
    tables: np.ndarray
    rows: list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Statistics:
    """`values`, (n, p), are categories from zero, or numbers of size about one; NaN is missing.

    Attributes:
        standardized: Whether the pairs' statistics are their correlations, not their covariances.
    """

    order: Order
    values: np.ndarray
    weights: np.ndarray
    standardized: bool = False

    @cached_property
    def _codes(self) -> np.ndarray:
        """(p, n). A gap, and every continuous value, has the code after the last category."""
        absent = np.isnan(self.values) | ~self.order.ordinal
        return np.where(absent, self.order.cuts.shape[1] + 1, self.values).astype(np.intp).T.copy()

    @cached_property
    def _crossed(self) -> np.ndarray:
        """(p, p, K + 1, K + 1), the weighted table of every two columns."""
        p, size = len(self._codes), self.order.cuts.shape[1] + 1
        total, plain = np.zeros((p * size, p * size)), (self.weights == 1).all()
        # Single precision counts a block's rows exactly, in half the time.
        unit = np.eye(size + 1, size, dtype=np.float32 if plain else float)
        for rows in chunks(len(self.values), max(1, _CELLS // (p * size))):
            chosen = unit.take(self._codes.T[rows], axis=0).reshape(-1, p * size)
            if not plain:
                chosen *= np.sqrt(self.weights[rows, None])
            total += chosen.T @ chosen
        return total.reshape(p, size, p, size).transpose(0, 2, 1, 3)

    @cached_property
    def counts(self) -> np.ndarray:
        """(p, K + 1), the weight in each category."""
        return np.einsum("iikk->ik", self._crossed)

    @cached_property
    def _seen(self) -> np.ndarray:
        """(p, n), the rows' weights where a column is observed."""
        return ~np.isnan(self.values.T) * self.weights

    @cached_property
    def together(self) -> np.ndarray:
        """(p, p), the weight of the rows that have both columns."""
        return self._seen @ ~np.isnan(self.values)

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The means and standard deviations, and (p, n) standardised values with zero for a gap."""
        shares, values = self._seen / self._seen.sum(1)[:, None], np.nan_to_num(self.values.T)
        mean = (shares * values).sum(1)
        centred = (values - mean[:, None]) * (self._seen > 0)
        sd = np.sqrt((shares * centred**2).sum(1))
        return mean, sd, centred / sd[:, None]

    @cached_property
    def sd(self) -> np.ndarray:
        return np.where(self.order.ordinal | self.standardized, 1, self._moments[1])

    @cached_property
    @quietly
    def _cuts(self) -> np.ndarray:
        """(p, K), with infinity where a column has no threshold."""
        shares = self.counts.cumsum(1)[:, :-1] / self.counts.sum(1)[:, None]
        return np.where(self.order.cuts, special.ndtri(shares), np.inf)

    @cached_property
    def thresholds(self) -> np.ndarray:
        """(p, K), with zero where there is none, and minus the mean first in a continuous row."""
        values = np.where(self.order.cuts, self._cuts, 0)
        values[:, 0] -= ~self.order.ordinal * self._moments[0]
        return values

    @cached_property
    def _tabled(self) -> np.ndarray:
        """The pairs of two ordinal columns."""
        first, second = self.order.pairs
        return np.flatnonzero(self.order.ordinal[first] & self.order.ordinal[second])

    @cached_property
    def empty_cells(self) -> np.ndarray:
        """Their number in the table of each pair."""
        (first, second), sizes = self.order.pairs, self.order.sizes
        return sizes[first] * sizes[second] - (self._crossed > 0).sum((2, 3))[first, second]

    @cached_property
    def corrected(self) -> np.ndarray:
        """Marks the pairs whose 2 x 2 table has one empty cell."""
        first, second = (self.order.sizes[side] == 2 for side in self.order.pairs)
        return first & second & (self.empty_cells == 1)

    def _batches(self, correct: bool) -> Iterator[tuple[np.ndarray, Polychorics | WithContinuous]]:
        """Some pairs' positions, and their likelihood. A continuous column comes first in it."""
        (first, second), ordinal, z = self.order.pairs, self.order.ordinal, self._moments[2]
        for some in chunks(len(self._tabled), _PAIRS_AT_ONCE):
            own = self._tabled[some]
            tables, mended = self._crossed[first[own], second[own]], self.corrected[own] & correct
            tables[mended, :2, :2] = without_empty_cell(tables[mended, :2, :2])
            yield own, Polychorics(tables, self._cuts[first[own]], self._cuts[second[own]])
        places = self.order.square(np.arange(len(first)), 0).astype(int)
        for column in np.flatnonzero(~ordinal):
            others, seen = np.flatnonzero(ordinal), self._seen[column] > 0
            codes = np.where(self._seen[others] > 0, self._codes[others], 0)
            weights = self._seen[others] * seen
            yield places[column, others], Polyserials(z[column], weights, codes, self._cuts[others])
            if len(later := column + 1 + np.flatnonzero(~ordinal[column + 1 :])):
                yield places[column, later], Pearsons(z[column], self._seen[later] * seen, z[later])

    @cached_property
    def present(self) -> np.ndarray:
        """Marks the pairs that some row has."""
        return self.together[self.order.pairs] > 0

    @cached_property
    @quietly
    def rho(self) -> np.ndarray:
        """Each pair's correlation; zero if it is not `present`."""
        (_, sd, z), ordinal = self._moments, self.order.ordinal
        # To first order a correlation is Pearson's, over each code's own with its response.
        z = z / np.where(ordinal, normal_density(self._cuts).sum(1) / sd, 1)[:, None]
        rho = np.nan_to_num(((z * self.weights) @ z.T / self.together)[self.order.pairs])
        for own, batch in self._batches(correct=True):
            rho[own] = solved(batch.slopes, rho[own])
        return rho * self.present

    @property
    def extreme(self) -> np.ndarray:
        """Marks the pairs whose likelihood rises all the way to a correlation of 1 or -1."""
        return np.abs(self.rho) >= MOST

    @property
    def correlations(self) -> np.ndarray:
        """With zero for a pair that is not `present`."""
        return self.order.square(self.rho, 1.0)

    @cached_property
    def scale(self) -> np.ndarray:
        return self.correlations * np.outer(self.sd, self.sd)

    @property
    def vector(self) -> np.ndarray:
        return self.order.flat(self.thresholds, self.scale)

    @cached_property
    @quietly
    def _by_category(self) -> np.ndarray:
        """(p, K + 2, K), the influence of an answer on its column's thresholds, for all weight.

        For a share of a column the products of the scores are exact, so this is the delta method.
        """
        width, total = self._cuts.shape[1], self.counts.sum(1)[:, None, None]
        below = np.arange(width + 2)[:, None] <= np.arange(width)
        moves = (below - special.ndtr(self._cuts)[:, None]) / normal_density(self._cuts)[:, None]
        moves[:, -1] = 0
        return np.where(self.order.cuts[:, None], moves / total, 0)

    @cached_property
    def _by_value(self) -> np.ndarray:
        """(c, n, 2), the same for minus the mean and the log sd of each continuous column."""
        z, weights = (x[~self.order.ordinal] for x in (self._moments[2], self._seen))
        scores = np.stack([-z, z**2 - 1], axis=-1) * (weights > 0)[..., None]
        return scores @ np.linalg.pinv(scores.mT @ (scores * weights[..., None]), hermitian=True)

    @cached_property
    @quietly
    def _influence(self) -> _Influence:
        order, (p, width), sd = self.order, self.order.cuts.shape, self.sd
        (first, second), n_pairs = order.pairs, len(order.pairs[0])
        cross, rows, tables = np.zeros((2, n_pairs, width)), [], [np.zeros((0, *[width + 2] * 2))]

        def gains(own: np.ndarray, products: Products) -> np.ndarray:
            information = np.maximum(products.own, _LEAST_INFORMATION)
            return self.present[own] * sd[first[own]] * sd[second[own]] / information

        for own, batch in self._batches(correct=False):
            scores, products = batch.at(self.rho[own])
            gain, swapped = (
                gains(own, products),
                order.ordinal[first[own]] > order.ordinal[second[own]],
            )
            for side, part in enumerate(products[1:]):
                cross[swapped ^ side, own, : part.shape[1]] = -gain[:, None] * part
            if isinstance(batch, Polychorics):
                scores = np.where(batch.tables > 0, gain[:, None, None] * scores, 0)
                tables.append(np.pad(scores, ((0, 0), (0, 1), (0, 1))))
            else:
                rows.append((own, gain[:, None] * scores))
        for side, columns in enumerate(order.pairs if width > 1 and not self.standardized else ()):
            cross[side, :, 1] += ~order.ordinal[columns] * self.scale[order.pairs]

        (column, place), continuous = order.locations, np.flatnonzero(~order.ordinal)
        places = np.r_[column * width + place, continuous * width + 1]
        factors = np.r_[sd[column], 2 * sd[continuous] ** 2]
        both = np.stack(order.pairs, 1)[:, :, None] * width + np.arange(width)
        lengths = np.r_[0, np.ones(len(places), int), np.full(n_pairs, 2 * width)]
        parts = np.r_[factors, cross.swapaxes(0, 1).ravel()], np.r_[places, both.ravel()]
        mixing = sparse.csr_array((*parts, lengths.cumsum()), (order.size, p * width))
        return _Influence(mixing, np.concatenate(tables), rows)

    def influences(self) -> Iterator[tuple[slice, np.ndarray]]:
        """For a few rows at a time, (m, rows): how far a unit of each one's weight moves each."""
        order, (mixing, tables, others) = self.order, self._influence
        offset, size = order.size - len(order.pairs[0]), tables.shape[1]
        first, second = (side[self._tabled] for side in order.pairs)
        corners = size * size * np.arange(len(first))[:, None]
        by_answer = self._by_category.reshape(-1, size - 2)
        for rows in chunks(len(self.values), max(_LEAST_ROWS, _CACHED // order.size)):
            codes = self._codes[:, rows]
            own = by_answer.take(codes + size * np.arange(len(codes))[:, None], axis=0)
            if not order.ordinal.all():
                own[~order.ordinal, :, :2] = self._by_value[:, rows]
            block = mixing @ own.mT.reshape(-1, codes.shape[1])
            block[offset + self._tabled] += tables.take(
                corners + size * codes[first] + codes[second]
            )
            for pairs, scores in others:
                block[offset + pairs] += scores[:, rows]
            yield rows, block
