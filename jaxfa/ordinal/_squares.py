"""Least squares near its estimates: their covariance, and the tests of the residuals.

Let r be the statistics less the model's, G their covariance, D the model's Jacobian, and W the
diagonal weights. With H = D'W D and U = W - W D H^-1 D'W, the estimates have the covariance
H^-1 D'W G W D H^-1, and r'U r is scaled and shifted to the mean and variance of a chi-square
(Asparouhov and Muthen, 2010). That needs the traces of U G and of its square, but not U itself.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from jaxfa._data import chunks
from jaxfa._inference import (
    TEST_INDICES,
    ChiSquareTest,
    Information,
    chi_square_test,
    indices_of_tests,
    invert,
)
from jaxfa.confirmatory import moves_of
from jaxfa.ordinal._items import Items
from jaxfa.ordinal._state import State
from jaxfa.ordinal._statistics import Statistics
from jaxfa.rotation import quietly

# A parameter is scaled by its own curvature, if that is more than this.
_LEAST_CURVATURE = 1e-6
_ENTRIES_AT_ONCE = 256


@quietly
def weights_of(
    items: Items, estimator: str, groups: Sequence[Statistics], variances: np.ndarray | None
) -> np.ndarray:
    """(G, m), the diagonal of W for each unit of the rows' weight."""
    sizes = np.array([own.weights.sum() for own in groups])
    if estimator == "ulsmv" or variances is None:
        scale, order = items.units.scale, items.order
        units = order.flat(scale[:, None] + 0 * order.cuts, np.outer(scale, scale))
        weights = np.outer(np.maximum(sizes - 1, sizes / 2), units**2)
    else:
        weights = np.where(variances > 0, 1 / variances, 0)
    return weights * items.present / sizes.sum()


def held_inverse(curvature: np.ndarray, held: np.ndarray, gradient: np.ndarray) -> Information:
    """The inverse in the directions that move none of the quantities whose slopes are `held`."""
    sizes = np.maximum(np.abs(np.diag(curvature)), _LEAST_CURVATURE) ** -0.5
    if not len(held):
        inner = invert(gradient * sizes, curvature * np.outer(sizes, sizes))
        root, flat = sizes[:, None] * inner.root, sizes[:, None] * inner.flat
    else:
        basis = sizes[:, None] * linalg.null_space(held * sizes)
        inner = invert(gradient @ basis, basis.T @ curvature @ basis)
        root, flat = basis @ inner.root, basis @ inner.flat
    return Information(root, np.linalg.qr(flat)[0], inner.saddle)


class Scaled(NamedTuple):
    """The `test` is of `raw / factor + shift`."""

    test: ChiSquareTest
    raw: float
    factor: float
    shift: float


@quietly
def scaled_and_shifted(raw: float, df: int, trace: float, trace_of_square: float) -> Scaled:
    if df <= 0:
        return Scaled(ChiSquareTest(np.nan if df else raw, df, np.nan), raw, np.nan, np.nan)
    factor = np.sqrt(trace_of_square / df)
    shift = df - trace / factor
    return Scaled(chi_square_test(raw / factor + shift, df), raw, factor, shift)


@dataclass(frozen=True, eq=False)
class Squares:
    """Vectors run over all groups' statistics. W and H are for each unit of the rows' weight."""

    state: State

    @cached_property
    def by_statistic(self) -> dict[str, np.ndarray]:
        """The `weights` and the `targets`, (G, m)."""
        items, estimator = self.state.items, self.state.estimator
        return {
            "weights": weights_of(items, estimator, items.statistics, items.variances),
            "targets": np.array([own.vector for own in items.statistics]),
        }

    @property
    def weights(self) -> np.ndarray:
        return self.by_statistic["weights"].ravel()

    @property
    def _n(self) -> float:
        return self.state.items.sizes.sum()

    @cached_property
    def residuals(self) -> np.ndarray:
        implied = [self.state.items.order.flat(*own) for own in self.state.implied]
        return (self.by_statistic["targets"] - implied).ravel()

    def slopes(self, group: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        state = self.state
        return state.layout.slopes(state.matrices[group], state.parts.thresholds[group], places)

    @cached_property
    def _linearized(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        layout, statistics, entries = self.state.layout, [], []
        for group, (parameter, slope) in enumerate(zip(*layout.ties[:2], strict=True)):
            free = np.flatnonzero(parameter >= 0)
            shape = len(parameter), layout.n_free
            tied = sparse.csr_array((slope[free], (free, parameter[free])), shape)
            moved, derived = [], []
            for some in chunks(len(free), _ENTRIES_AT_ONCE):
                own, changes = self.slopes(group, layout.table.places[:, free[some]])
                moved.append(sparse.csr_array(own))
                derived.append(changes)
            statistics.append(sparse.vstack(moved).T @ tied[free])
            places = np.eye(len(parameter))[:, layout.variance_rows[layout.derived]]
            entries.append(tied + sparse.csr_array(places @ np.vstack(derived).T) @ tied[free])
        return sparse.vstack(statistics, "csr"), sparse.vstack(entries, "csr")

    @property
    def jacobian(self) -> sparse.csr_array:
        """D."""
        return self._linearized[0]

    def tangents(self, group: int) -> np.ndarray:
        """(T, d), the derivatives of a group's entries."""
        size = self.state.entries.shape[1]
        return self._linearized[1][group * size : (group + 1) * size].toarray()

    @cached_property
    def held(self) -> np.ndarray:
        """(h, d), the derivatives of the logarithms of the shares that are on their floor."""
        state, rows = self.state, [np.zeros((0, self.state.layout.n_free))]
        for group in np.flatnonzero(state.floored.any(axis=1)).tolist():
            own, at = np.flatnonzero(state.floored[group]), state.matrices[group]
            tangents, variances = self.tangents(group), state.layout.variance_rows[own]
            u, v, _ = moves_of(state.specification.places, at, state.frame.basis)
            total = (2 * u * v)[:, own].T @ tangents[: len(u)] / np.diag(at.scale)[own, None]
            rows.append(tangents[variances] / state.values[group, variances, None] - total)
        slopes = np.vstack(rows)
        return slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1)

    @cached_property
    def _weighted(self) -> sparse.csr_array:
        return sparse.diags_array(self.weights) @ self.jacobian

    @cached_property
    def curvature(self) -> np.ndarray:
        """H."""
        return (self.jacobian.T @ self._weighted).toarray()

    @cached_property
    def inverse(self) -> Information:
        return held_inverse(self.curvature, self.held, np.zeros(len(self.curvature)))

    @cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray]:
        once, twice = np.zeros((2, *self.curvature.shape))
        for rows, spread in self.state.items.spread:
            used = np.unique((block := self._weighted[rows]).indices)
            own = block[:, used].T
            half = own @ spread
            once[np.ix_(used, used)] += self._n * (own @ half.T)
            half *= self._n * np.sqrt(self.weights[rows])
            twice[np.ix_(used, used)] += half @ half.T
        return once, twice

    @property
    def filling(self) -> np.ndarray:
        """n D'W G W D."""
        return self._products[0]

    def row_gradients(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """What stands for them: each row's pull on the estimates, through the statistics."""
        items = self.state.items
        for group, (own, members) in enumerate(zip(items.statistics, items.members, strict=True)):
            slopes = self._weighted[group * items.order.size : (group + 1) * items.order.size]
            for rows, block in own.influences():
                yield members[rows], self._n * (slopes.T @ block).T

    def _traces(self, marked: np.ndarray) -> tuple[float, float]:
        """Of n W G and of its square, among some statistics."""
        weights, items = self._n * self.weights * marked, self.state.items
        square = 0.0
        for rows, spread in items.spread:
            for band in chunks(len(spread), _ENTRIES_AT_ONCE):
                square += weights[rows][band] @ (spread[band] ** 2 @ weights[rows])
        return weights @ items.variances.ravel(), square

    @cached_property
    def pulls(self) -> np.ndarray:
        """U r. At the estimates of least squares it is W r."""
        root, pulls = self.inverse.root, self.weights * self.residuals
        return pulls - self._weighted @ (root @ (root.T @ (self.jacobian.T @ pulls)))

    @cached_property
    def own(self) -> Scaled:
        with self.state.items.threads():
            root, (trace, square) = self.inverse.root, self._traces(np.ones(len(self.weights)))
            inner = root.T @ self.filling @ root
            square += (inner**2).sum() - 2 * (self._products[1] @ root * root).sum()
        raw = max(self._n * self.residuals @ self.pulls, 0.0)
        return scaled_and_shifted(
            raw, self.state.degrees_of_freedom, trace - np.trace(inner), square
        )

    @cached_property
    def baseline(self) -> Scaled:
        """That of unrelated columns."""
        pairs = (self.state.items.order.is_pair & self.state.items.present).ravel()
        raw = self._n * (pairs * self.weights) @ self.by_statistic["targets"].ravel() ** 2
        return scaled_and_shifted(raw, int(pairs.sum()), *self._traces(pairs))

    @property
    def srmr(self) -> float:
        items, total = self.state.items, 0.0
        for own, (_, fitted) in zip(items.statistics, self.state.implied, strict=True):
            left = (own.scale - fitted) / np.outer(own.sd, own.sd)
            kept = np.tri(len(left), dtype=bool) & (own.together > 0)
            total += own.weights.sum() * np.sqrt(np.mean(left[kept] ** 2))
        return total / self._n

    @quietly
    def indices(self, details: bool) -> pd.Series:
        test, raw, factor, shift = self.own
        values = dict(zip(("chi_square", "df", "p_value"), test, strict=True))
        if test.df > 0:  # RMSEA is for one group's rows, less one.
            n = self._n / len(self.state.items.sizes) - 1
            values |= indices_of_tests(test, self.baseline.test, n)
        else:
            perfect = [np.nan] * 5 if test.df else [0.0, 0.0, 0.0, 1.0, 1.0]
            values |= zip(TEST_INDICES, perfect, strict=True)
        values["srmr"] = self.srmr
        if details:
            values |= {"chi_square_unscaled": raw, "scaling_factor": factor, "shift": shift}
        return pd.Series(values, dtype=float)

    def against(self, smaller: "Squares", order: np.ndarray) -> Scaled:
        """Satorra's (2000) test of a model nested in this, whose statistics are in this `order`."""
        root, df = self.inverse.root, self.state.n_params - smaller.state.n_params
        ours, theirs = self.jacobian @ root, smaller.jacobian[order] @ smaller.inverse.root
        # The smaller model's directions, in coordinates in which H is the identity.
        within = np.linalg.lstsq(ours.T @ ours, ours.T @ theirs)[0]
        beyond = root @ np.linalg.svd(within)[0][:, min(within.shape[1], len(within) - df) :]
        inner = beyond.T @ self.filling @ beyond
        raw = smaller.own.raw - self.own.raw
        return scaled_and_shifted(raw, df, np.trace(inner), (inner**2).sum())


def squares_of(state: State) -> Squares:
    return state.kept(Squares)
