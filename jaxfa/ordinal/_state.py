"""All that a fitted model of ordinal columns holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxfa._results import declare_all
from jaxfa._search import Options
from jaxfa.confirmatory import Frame, Observations, Solved
from jaxfa.ordinal._categories import Categories
from jaxfa.ordinal._items import Items
from jaxfa.ordinal._layout import Layout, Parts
from jaxfa.ordinal._quadrature import Quadrature
from jaxfa.ordinal._responses import Responses, responses_of
from jaxfa.ordinal._statistics import Order
from jaxfa.rotation import quietly

ESTIMATORS = ("wlsmv", "ulsmv", "ml")
# A uniqueness is on its floor if its share of the variance is within this of it.
_NEAR = 1e-6
# For scores, a residual has at least this share of its response's variance.
_LEAST_SHARE = 1e-4
# A combination of the factors with less variance than this is taken to be constant.
_CONSTANT = 1e-10


@dataclass(frozen=True, eq=False)
class State(Solved):
    """A model at its estimates.

    Attributes:
        entries: (G, T), the layout's.
        bounded: Whether the uniquenesses were kept above `options.floor`.
        loglik, quadrature: NaN and None for least squares.
    """

    layout: Layout
    items: Items
    estimator: str
    options: Options
    entries: np.ndarray
    bounded: bool = False
    converged: bool = True
    n_steps: int = 0
    n_starts: int = 0
    starts_at_best: int = 0
    loglik: float = np.nan
    quadrature: Quadrature | None = None

    @property
    def frame(self) -> Frame:  # type: ignore[override]
        return self.layout.frame

    @property
    def values(self) -> np.ndarray:  # type: ignore[override]
        return self.parts.paths

    @property
    def observations(self) -> Observations:
        return self.items.observations

    @cached_property
    def parts(self) -> Parts:
        return self.layout.split(self.entries)

    @property
    def n_params(self) -> int:
        return self.layout.n_free

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.items.present.sum()) - self.layout.n_free

    @cached_property
    @quietly
    def implied(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each group's thresholds and scale matrix."""
        return [*map(self.layout.implied, self.matrices, self.parts.thresholds)]

    @cached_property
    @quietly
    def unique_shares(self) -> np.ndarray:
        """(G, p), the residuals' shares of the responses' variances."""
        rows = self.layout.variance_rows
        return self.values[:, rows] / [np.diag(at.scale)[: len(rows)] for at in self.matrices]

    @cached_property
    def floored(self) -> np.ndarray:
        """(G, p)."""
        return self.bounded & (self.unique_shares < self.options.floor + _NEAR)

    @cached_property
    def on_bound(self) -> np.ndarray:
        marks = np.zeros(self.values.shape, bool)
        marks[:, self.layout.variance_rows] = self.floored
        return marks

    def given(self, group: int, variables: np.ndarray) -> tuple[Responses, np.ndarray]:
        """The responses to z, which are these variables whitened; and all variables' loadings."""
        at, order = self.matrices[group], self.layout.order
        p, among = len(order.sizes), at.scale[np.ix_(variables, variables)]
        values, vectors = np.linalg.eigh(among)
        if values[0] > _CONSTANT:  # Then independent factors stay as they are.
            root = np.linalg.inv(np.linalg.cholesky(among)).T
        else:
            root = vectors * np.where(values > _CONSTANT, values, np.inf) ** -0.5
        loadings, total = at.scale[:, variables] @ root, np.abs(np.diag(at.scale)[:p])
        left = np.maximum(total - (loadings[:p] ** 2).sum(1), _LEAST_SHARE * total)
        thresholds = self.parts.thresholds[group] - self.frame.observed(at)[0].T
        return responses_of(loadings[:p], left, thresholds, order.cuts, ~order.ordinal), loadings


declare_all(
    "ordinal",
    state=State,
    layout=Layout,
    order=Order,
    items=Items,
    categories=Categories,
    quadrature=Quadrature,
)
