"""The factors given each row, in NumPy, with the rows gathered by their pattern of gaps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxfa._data import by_pattern
from jaxfa.core import FactorModel, Rows
from jaxfa.families import Radial
from jaxfa.rotation import inverse_cholesky

# A block's temporaries have about this many numbers, so that they stay in the CPU's cache.
BLOCK_CELLS = 1 << 17


def patterns_of(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The patterns of observed values, and each row's index among them."""
    n, p = rows.values.shape
    if rows.patterns is None:
        return np.ones((1, p), bool), np.zeros(n, int)
    return rows.patterns, np.arange(n) if rows.pattern is None else rows.pattern


def coefficients_of(model: FactorModel) -> np.ndarray:
    """(m, p): the mean, then the slopes."""
    return np.vstack([model.mean, *([] if model.coefficients is None else [model.coefficients])])


@dataclass(frozen=True)
class Block:
    """k patterns with r rows each. The names are those of `core._density.Conditional`.

    Attributes:
        index: (k, r), the rows' positions.
        mask: (k, p), one where observed.
    """

    model: FactorModel
    rows: Rows
    index: np.ndarray
    mask: np.ndarray

    @cached_property
    def design(self) -> np.ndarray:
        return self.rows.design[self.index]

    @cached_property
    def residuals(self) -> np.ndarray:
        fitted = self.design @ coefficients_of(self.model)
        return (self.rows.values[self.index] - fitted) * self.mask[:, None]

    @cached_property
    def weighted(self) -> np.ndarray:
        """(k, p, q): Psi^-1 L, with zeros where a value is missing."""
        return self.mask[:, :, None] * (self.model.loadings / self.model.uniquenesses[:, None])

    @cached_property
    def gram(self) -> np.ndarray:
        return self.model.loadings.T @ self.weighted

    @cached_property
    def root(self) -> np.ndarray:
        return inverse_cholesky(np.eye(self.gram.shape[-1]) + self.gram)

    @cached_property
    def scores(self) -> np.ndarray:
        return self.residuals @ self.weighted @ self.root.mT @ self.root

    @cached_property
    def errors(self) -> np.ndarray:
        return self.residuals - self.scores @ self.model.loadings.T * self.mask[:, None]

    @property
    def penalties(self) -> np.ndarray:
        """(k, 1, p), what the rows' ridge adds to the squared distance through each column."""
        ridge = 0.0 if self.rows.ridge is None else self.rows.ridge
        return (self.mask * ridge / self.model.uniquenesses)[:, None]

    @property
    def squared(self) -> np.ndarray:
        squared = self.errors**2 @ (1 / self.model.uniquenesses) + (self.scores**2).sum(-1)
        return squared if self.rows.ridge is None else squared + self.penalties.sum(-1)

    @property
    def log_det(self) -> np.ndarray:
        pivots = self.root.diagonal(0, 1, 2)
        return self.mask @ np.log(self.model.uniquenesses) - 2 * np.log(pivots).sum(1)


def blocks(
    model: FactorModel, rows: Rows, per_row: int = 0, per_pattern: int = 0, cells: int = BLOCK_CELLS
) -> Iterator[Block]:
    """Every row that has weight. The caller says how many numbers it will hold for each."""
    (patterns, pattern), (p, q) = patterns_of(rows), model.loadings.shape
    sizes = max(per_row, p), max(per_pattern, p * q), cells
    for index in by_pattern(pattern, np.flatnonzero(rows.weights), *sizes):
        yield Block(model, rows, index, patterns[pattern[index[:, 0]]].astype(float))


@dataclass(frozen=True)
class Measured:
    """One entry for each row. Those without weight hold nothing of use."""

    dim: np.ndarray
    squared: np.ndarray
    log_det: np.ndarray
    radial: Radial


def measure(
    model: FactorModel, rows: Rows, visit: Callable[[Block], None] = lambda _: None
) -> Measured:
    """`visit` sees each block, so that a caller who wants more needs no second pass."""
    dim, squared, log_det = np.ones((3, len(rows.weights)))
    for block in blocks(model, rows):
        visit(block)
        dim[block.index], squared[block.index] = block.mask.sum(1)[:, None], block.squared
        log_det[block.index] = block.log_det[:, None]
    return Measured(dim, squared, log_det, model.family._radial(squared, dim))
