"""Lay an ordinal model and its data out in padded shapes, so that similar ones share a program."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from jaxfa._numerics import block_cells, padded, padded_rows, rounded_up
from jaxfa.confirmatory import SCALE, Packer
from jaxfa.core import CELLS_AT_ONCE, Cell, Entries, Ties, grid
from jaxfa.ordinal._items import Items
from jaxfa.ordinal._layout import Layout
from jaxfa.ordinal._objectives import Expected, LeastSquares, Marginal, Structure
from jaxfa.ordinal._quadrature import Quadrature

_LEAST_PARAMETERS, _LEAST_BLOCK = 64, 32


def chain_depth(layout: Layout) -> int:
    """The most derived variances that depend on each other in turn."""
    cell, row, column = layout.table.places
    paths, into = (cell == Cell.PATH) & layout.table.present.any(0), {}
    if not np.isin(layout.derived, layout.sources).any():
        return 1
    for target in set(row[paths].tolist()):
        into[target] = column[paths & (row == target)].tolist()
    depth: dict[int, int] = {}
    try:
        for variable in TopologicalSorter(into).static_order():
            before = max((depth[source] for source in into.get(variable, ())), default=0)
            depth[variable] = before + (variable in layout.derived)
    except CycleError:
        raise ValueError(
            "A model with feedback and an ordinal predictor needs parameterization='theta'."
        ) from None
    return max(depth.values())


@dataclass(frozen=True, eq=False)
class Packing:
    layout: Layout
    items: Items

    @cached_property
    def _entries(self) -> Entries:
        return Packer([self.layout.frame], self.items.observations, bounded=False).entries

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self._entries.padding), self.layout.order.cuts.shape[1]

    def parameters(self, free: np.ndarray) -> np.ndarray:
        return padded(free, rounded_up(self.layout.n_free, _LEAST_PARAMETERS))

    def structure(self, metric: np.ndarray) -> Structure:
        layout, (p, width), n = self.layout, self._shape, len(self._entries.cell)
        _, row, column = layout.table.places
        places = n + np.where(layout.table.has(SCALE), p * width + row, row * width + column)
        places[: layout.n_paths] = np.arange(layout.n_paths)
        parameter, slope, value = np.zeros((3, len(layout.frame.value), n + p * width + p))
        value[:, -p:] = 1
        parameter[:, places], slope[:, places], value[:, places] = layout.ties
        size, ordinal = len(self.parameters(metric[0])), layout.order.ordinal
        return Structure(
            self._entries,
            Ties(np.maximum(parameter, 0).astype(int), slope, value, np.zeros(size, bool)),
            exists=padded(layout.order.cuts, p, width),
            continuous=padded(~ordinal, p),
            derived=padded(ordinal & (not layout.theta), p),
            standardized=padded(ordinal & layout.theta, p),
            metric=padded(metric, size, size),
            depth=chain_depth(layout),
        )

    def spread_out(self, by_statistic: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """From (G, m) to the shape of `Structure.statistics`."""
        (p, width), order = self._shape, self.layout.order
        (variable, place), (first, second) = order.locations, order.cells
        whole = np.zeros((len(by_statistic), p * (width + p)))
        whole[:, np.r_[variable * width + place, p * (width + first) + second]] = by_statistic
        return whole

    def squares(self, first: np.ndarray, metric: np.ndarray, **fields: np.ndarray) -> LeastSquares:
        """`fields` has the `weights` and the `targets`, by statistic."""
        data = {name: self.spread_out(values) for name, values in fields.items()}
        return LeastSquares(self.structure(metric), self.parameters(first), **data)

    @cached_property
    def factors(self) -> np.ndarray:
        """Those that have observed indicators, among the padded variables."""
        return direct_factors(self.layout) + self._shape[0] - len(self.layout.order.sizes)

    def expected(self, at: np.ndarray, counts: np.ndarray, nodes: np.ndarray) -> Expected:
        """`counts` is (G, nodes, p (K + 1))."""
        p, width = self._shape
        structure, weights = self.structure(np.eye(len(at))), padded(counts, p * (width + 1))
        return Expected(structure, self.parameters(at), weights, self.factors, nodes)

    def _blocks(self, n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
        """Each block's group, and its rows among the distinct ones, with -1 for padding."""
        groups = self.items.distinct.group
        counts = np.bincount(groups)
        cells = block_cells(len(groups) * n_nodes, CELLS_AT_ONCE)
        most = max(_LEAST_BLOCK, 1 << int(np.log2(cells / n_nodes)))
        size = min(most, padded_rows(-(-len(groups) // len(counts))))
        parts = [np.flatnonzero(groups == group) for group in range(len(counts))]
        rows = np.concatenate([padded(x, len(x) + -len(x) % size, fill=-1) for x in parts])
        # An empty block costs as much as any, so their number is rounded up only a little.
        step = max(1, 1 << max((len(rows) // size).bit_length() - 4, 0))
        rows = padded(rows, len(rows) + -len(rows) % (size * step), fill=-1).reshape(-1, size)
        return groups[rows[:, 0]], rows

    def row_weights(self, weights: np.ndarray, quadrature: Quadrature) -> dict[str, Any]:
        """The field of `Marginal`, for these weights of the rows that are used."""
        distinct, rows = self.items.distinct, self._blocks(quadrature.n_nodes)[1]
        merged = np.bincount(distinct.of_row, weights / weights.sum(), len(distinct.group))
        return {"weights": np.append(merged, 0)[rows]}

    def marginal(
        self, first: np.ndarray, metric: np.ndarray, quadrature: Quadrature, floor: float
    ) -> Marginal:
        group, rows = self._blocks(quadrature.n_nodes)
        values = self.items.distinct.values
        nodes, masses = grid(len(self.factors), quadrature.n_nodes, quadrature.radius)
        return Marginal(
            self.structure(metric),
            self.parameters(first),
            factors=self.factors,
            nodes=nodes,
            masses=masses,
            values=padded(values, len(values) + 1, self._shape[0], fill=np.nan)[rows],
            group=group,
            floor=np.float64(floor),
            **self.row_weights(self.items.weights, quadrature),
        )


def direct_factors(layout: Layout) -> np.ndarray:
    """The variables from which a path leads to an observed one."""
    cell, row, column = layout.table.places
    own = (cell == Cell.PATH) & (row < len(layout.order.sizes)) & layout.table.present.any(0)
    return np.unique(column[own])
