"""A path model of latent responses: its parameters, and the statistics that they imply.

With C and mu the responses' scale matrix and centres, and D their scale factors (one for a
continuous column), the statistics are the entries of D (tau - mu) and of D C D (Muthen, 1984).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxfa.confirmatory import (
    SCALE,
    THRESHOLD,
    Frame,
    Matrices,
    Specification,
    matrices_of,
    moves_of,
)
from jaxfa.core import Cell
from jaxfa.ordinal._statistics import Order


class Parts(NamedTuple):
    """Entries by kind, with any leading axes: (T,), (p, K) and (p,) for each group."""

    paths: np.ndarray
    thresholds: np.ndarray
    scales: np.ndarray


def _renumbered(parameter: np.ndarray) -> np.ndarray:
    return (
        np.unique(np.r_[-1, parameter.ravel()], return_inverse=True)[1][1:].reshape(parameter.shape)
        - 1
    )


def path_part(table: Specification) -> Specification:
    """The table without its thresholds and scale factors."""
    count = int((table.places[0] < len(Cell)).sum())
    paths, rest = table.parameter[:, :count], table.parameter[:, count:]
    if (shared := np.isin(rest, paths[paths >= 0])).any():
        group, row = np.argwhere(shared)[0]
        raise ValueError(
            f"The label {table.labels[group][count + row]} ties a threshold or a scale factor to "
            "another kind of parameter. Give them different labels."
        )
    return replace(
        table,
        lhs=table.lhs[:count],
        op=table.op[:count],
        rhs=table.rhs[:count],
        parameter=_renumbered(paths),
        value=table.value[:, :count],
        labels=[labels[:count] for labels in table.labels],
    )


@dataclass(frozen=True, eq=False)
class Layout:
    """The working entries, (G, T), are the `frame`'s and then the rest of the `table`'s.

    Attributes:
        theta: Whether the scale factors follow from the residual variances, or the reverse.
    """

    table: Specification
    frame: Frame
    order: Order
    theta: bool

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of columns and of factors."""
        return len(self.order.sizes), len(self.table.variables.factors)

    @property
    def n_paths(self) -> int:
        return self.frame.value.shape[1]

    @cached_property
    def variance_rows(self) -> np.ndarray:
        """(p,), those of the observed variables' residual variances."""
        rows = np.flatnonzero(self.table.is_variance)
        return rows[np.argsort(self.table.places[1, rows])][: len(self.order.sizes)]

    @cached_property
    def derived(self) -> np.ndarray:
        """The variables whose residual variance is no parameter."""
        return np.flatnonzero(self.order.ordinal & (not self.theta))

    @cached_property
    def sources(self) -> np.ndarray:
        """The variables from which a path leaves."""
        cell, _, column = self.table.places
        return np.unique(column[(cell == Cell.PATH) & self.table.present.any(0)])

    @cached_property
    def ties(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As in `Frame`: each entry's parameter or -1, its slope and its value."""
        frame, rest = self.frame, self.table.parameter[:, self.n_paths :]
        parameter = np.c_[frame.parameter, np.where(rest < 0, -1, rest + frame.parameter.size)]
        parameter[:, self.variance_rows[self.derived]] = -1
        value = np.c_[frame.value, np.where(rest < 0, self.table.value[:, self.n_paths :], 0)]
        return _renumbered(parameter), np.c_[frame.slope, rest >= 0] * (parameter >= 0), value

    @property
    def n_free(self) -> int:
        return int(self.ties[0].max()) + 1

    def split(self, entries: np.ndarray) -> Parts:
        (_, row, column), leading = self.table.places, entries.shape[:-1]
        thresholds = np.zeros((*leading, *self.order.cuts.shape), entries.dtype)
        scales, own = np.ones(thresholds.shape[:-1], entries.dtype), self.table.has(THRESHOLD)
        thresholds[..., row[own], column[own]] = entries[..., own]
        scales[..., row[self.table.has(SCALE)]] = entries[..., self.table.has(SCALE)]
        return Parts(entries[..., : self.n_paths], thresholds, scales)

    def joined(self, paths: np.ndarray, thresholds: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """The reverse of `split`. The leading axes broadcast."""
        _, row, column = self.table.places[:, self.n_paths :]
        rest = np.where(
            self.table.has(SCALE)[self.n_paths :], scales[..., row], thresholds[..., row, column]
        )
        leading = np.broadcast_shapes(paths.shape[:-1], rest.shape[:-1])
        return np.concatenate(
            [np.broadcast_to(x, (*leading, x.shape[-1])) for x in (paths, rest)], -1
        )

    def entries(self, parameters: np.ndarray) -> np.ndarray:
        """(..., G, T), with the residual variances that the scale factors imply."""
        (parameter, slope, value), own = self.ties, self.derived
        ending = np.zeros((*parameters.shape[:-1], 1))
        entries = value + slope * np.concatenate([parameters, ending], -1)[..., parameter]
        if len(own):
            paths, _, scales = self.split(entries)
            at = matrices_of(self.frame.specification, paths)
            left = scales[..., own] ** -2.0 - at.scale[..., own, own]
            reach = at.effects[..., own[:, None], own] ** 2
            entries[..., self.variance_rows[own]] = np.linalg.solve(reach, left[..., None])[..., 0]
        return entries

    def nearest(self, entries: np.ndarray) -> np.ndarray:
        """The parameters that come closest to these entries."""
        (parameter, slope, _), size = self.ties, self.n_free + 1
        sums = (
            np.bincount(parameter.ravel() + 1, (slope * x).ravel(), size) for x in (entries, slope)
        )
        return next(sums)[1:] / next(sums)[1:]

    def scale_factors(self, at: Matrices) -> np.ndarray:
        """(..., p), the diagonal of D."""
        variances = (at.effects @ at.covariances * at.effects).sum(-1)[..., : len(self.order.sizes)]
        return np.where(self.order.ordinal, variances, 1) ** -0.5

    def implied(self, at: Matrices, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One group's thresholds and scale matrix, as `Statistics` has them."""
        (centres,), scale = self.frame.observed(at)
        factors = self.scale_factors(at)
        return factors[:, None] * (thresholds - centres[:, None]), scale * np.outer(
            factors, factors
        )

    def slopes(
        self, at: Matrices, thresholds: np.ndarray, places: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """In N entries of one group: those of its statistics, (N, m), and derived variances."""
        (cell, row, column), order, own = places, self.order, self.derived
        p, factors, on_path = len(order.sizes), self.scale_factors(at), cell < len(Cell)
        u, v, m = moves_of(places * on_path, at, self.frame.basis)
        u, v, (first, second) = u[:, :p] * on_path[:, None], v[:, :p], order.cells
        moved = u[:, first] * v[:, second] + v[:, first] * u[:, second]
        # The changes in the logarithms of the scale factors.
        stretch = (cell > len(Cell))[:, None] * (row[:, None] == np.arange(p)) / factors
        stretch -= u * v * factors**2 * order.ordinal * self.theta
        left = -2 * (stretch / factors**2 + u * v)[:, own]
        changes = np.linalg.solve(at.effects[own[:, None], own] ** 2, left.T).T
        if np.isin(own, self.sources).any():
            moved += changes @ (at.effects[first][:, own] * at.effects[second][:, own]).T

        (cuts, scale), (variable, place) = self.implied(at, thresholds), order.locations
        moved *= factors[first] * factors[second]
        if stretch.any():
            moved += scale[first, second] * (stretch[:, first] + stretch[:, second])
        direct = (
            (cell == len(Cell))[:, None] & (row[:, None] == variable) & (column[:, None] == place)
        )
        shifted = factors[variable] * (direct - (u * m)[:, variable])
        return np.c_[shifted + cuts[variable, place] * stretch[:, variable], moved], changes
