"""One data set on the host: its units, its patterns of missing values and its Gram matrices."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from jaxfa._numerics import workers
from jaxfa.core import TRIM_AT, TRIM_ROUNDS, Units, centre_and_scale, measure_design

# Temporaries are kept to about this many cells, so that they stay in cache.
_CHUNK_CELLS = 1 << 16
# Whole columns are measured together, as many as fit in this many cells.
_COLUMN_CELLS = 1 << 23
# Fewer rows or columns at a time than this make NumPy's inner loops too short.
_SHORTEST_RUN = 256


@dataclass(frozen=True, eq=False)
class Dataset:
    """Rows in their own units. NaN marks a missing value.

    Attributes:
        known_units: The units to use, if they are not to be measured from these rows.
        original: The data set from which this one differs only in its weights, if any.
        matrix: The covariance matrix that the rows stand for, if any. They cannot hold the
            negative eigenvalues of an indefinite one.
    """

    values: np.ndarray
    design: np.ndarray
    weights: np.ndarray
    known_units: Units | None = None
    original: "Dataset | None" = None
    matrix: np.ndarray | None = None

    @cached_property
    def n_obs(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def complete(self) -> bool:
        return self.original.complete if self.original else not np.isnan(self.values.sum())

    @cached_property
    def units(self) -> Units:
        if self.known_units is not None:
            return self.known_units
        n, p = self.values.shape
        step = max(1, min(_COLUMN_CELLS // n, max(_SHORTEST_RUN, _CHUNK_CELLS // n)))
        blocks = (self.values[:, some] for some in chunks(p, step))
        if p > _SHORTEST_RUN and self.complete and (self.weights == 1).all():
            parts = list(workers()[0].map(plain_centre_and_scale, (block.T for block in blocks)))
        else:
            parts = [centre_and_scale(block, self.weights) for block in blocks]
        centre, scale = (np.concatenate(part) for part in zip(*parts, strict=True))
        return Units(centre, scale, *measure_design(self.design, self.weights))

    @cached_property
    def log_jacobian(self) -> float:
        """What takes a log-likelihood from standard units to the data's own."""
        if self.complete:
            return -self.n_obs * float(np.log(self.units.scale).sum())
        patterns, index = self.patterns
        counts = np.bincount(index, self.weights, len(patterns))
        return -float(np.einsum("k,kp,p->", counts, patterns, np.log(self.units.scale)))

    @cached_property
    def patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct patterns of observed values, and each row's index among them."""
        if self.original:
            return self.original.patterns
        n, p = self.values.shape
        if self.complete:
            return np.ones((1, p), bool), np.zeros(n, np.int32)
        observed = ~np.isnan(self.values)
        first, index = distinct_rows(np.packbits(observed, axis=1))
        return observed[first], index.astype(np.int32)

    @property
    def gram_size(self) -> int:
        return self.design.shape[1] + self.values.shape[1]

    def reweighted(self, weights: np.ndarray) -> "Dataset":
        """The same rows in the same units."""
        return Dataset(self.values, self.design, weights, self.units, self.original or self)

    def standard(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some rows of the design and the values in standard units, with zero for missing."""
        values = self.units.standard_values(self.values[rows])
        if not self.complete:
            values[np.isnan(values)] = 0
        return self.units.standard_design(self.design[rows]), values

    def grams(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Cross-products of some rows of the design and values, for each line of `weights`."""
        count, size = len(weights), self.gram_size
        # With many weights it pays to form the products of pairs of columns once, for all of them.
        pairs = np.triu_indices(size) if count >= size else None

        def products(chunk: slice) -> np.ndarray:
            block, some = np.hstack(self.standard(rows[chunk])), weights[:, chunk]
            if pairs is not None:
                return some @ (block.T[pairs[0]] * block.T[pairs[1]]).T
            scaled = (block * roots[:, None] for roots in np.sqrt(some))
            return np.array([one.T @ one for one in scaled])

        step = max(_SHORTEST_RUN, _CHUNK_CELLS // size**2 if pairs else _CHUNK_CELLS // size + size)
        total = reduce(np.add, workers()[0].map(products, chunks(len(rows), step)))
        if pairs is None:
            return total
        grams = np.empty((count, size, size))
        grams[:, pairs[0], pairs[1]] = grams[:, pairs[1], pairs[0]] = total
        return grams


def plain_centre_and_scale(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`centre_and_scale` of each line, with no gaps or weights. Only some need be trimmed."""
    n, eps = columns.shape[1], np.finfo(float).eps
    centre = np.einsum("pn->p", columns) / n
    squares = columns - centre[:, None]
    variance = np.einsum("pn->p", np.square(squares, out=squares)) / n
    at = np.flatnonzero(squares.max(1) > TRIM_AT**2 * variance)
    columns, squares = columns[at], squares[at]
    for _ in range(TRIM_ROUNDS):
        kept = (squares <= TRIM_AT**2 * variance[at, None]).astype(float)
        total = np.maximum(np.einsum("pn->p", kept), np.finfo(float).tiny)
        middle = np.einsum("pn,pn->p", kept, columns) / total
        np.square(np.subtract(columns, middle[:, None], out=squares), out=squares)
        inner = np.einsum("pn,pn->p", kept, squares) / total
        usable = (inner > (64 * eps * middle) ** 2) & (inner < variance[at])
        centre[at[usable]], variance[at[usable]] = middle[usable], inner[usable]
    return centre, np.sqrt(np.where(variance > 0, variance, 1))


def distinct_rows(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, and each row's kind. Comparing their bytes is quickest."""
    keys = np.ascontiguousarray(array).view(f"V{array.shape[1] * array.itemsize}")[:, 0]
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def chunks(count: int, step: int) -> Iterator[slice]:
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


def runs(pattern: np.ndarray, rows: np.ndarray, longest: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows in the order of their patterns, and where each run of one pattern starts."""
    order = rows[np.argsort(pattern[rows], kind="stable")]
    place = np.arange(len(order)) - np.searchsorted(pattern[order], pattern[order])
    return order, np.flatnonzero(place % longest == 0)


def by_pattern(
    pattern: np.ndarray, rows: np.ndarray, per_row: int, per_pattern: int, cells: int
) -> Iterator[np.ndarray]:
    """The rows as matrices with one pattern in each line, that take about so many `cells`."""
    order, starts = runs(pattern, rows, max(cells // per_row, 1))
    lengths = np.diff(starts, append=len(order))
    for length in np.unique(lengths):
        index = order[starts[lengths == length, None] + np.arange(length)]
        for some in chunks(len(index), max(cells // (length * per_row + per_pattern), 1)):
            yield index[some]


def gram_root(gram: np.ndarray) -> np.ndarray:
    """A square R with R'R = gram, which may be singular, or a batch of them."""
    try:
        return np.linalg.cholesky(gram).mT
    except np.linalg.LinAlgError:
        if gram.ndim > 2:
            return np.array([gram_root(one) for one in gram])
        scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
        return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scale


def covariance_rows(matrix: np.ndarray, n_obs: float, units: Units | None = None) -> Dataset:
    """2p rows with mean zero and exactly this covariance."""
    p = len(matrix)
    half = gram_root(matrix) * np.sqrt(p)
    units = units or Units(np.zeros(p), np.sqrt(np.diag(matrix)), np.zeros(1), np.ones(1))
    weights = np.full(2 * p, n_obs / (2 * p))
    return Dataset(np.vstack([half, -half]), np.ones((2 * p, 1)), weights, units, matrix=matrix)
