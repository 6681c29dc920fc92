"""All that a fitted confirmatory model holds, and the table of its estimates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from jaxfa._search import Options
from jaxfa.confirmatory._derivatives import RowsAt
from jaxfa.confirmatory._expressions import evaluate
from jaxfa.confirmatory._extremes import Extremes
from jaxfa.confirmatory._frame import Frame, Matrices, matrices_of
from jaxfa.confirmatory._observations import Observations
from jaxfa.confirmatory._specification import Specification
from jaxfa.exploratory import Point
from jaxfa.families import Family
from jaxfa.rotation import quietly

T = TypeVar("T")

# The operator of a family's parameter, in the tables that have them.
FAMILY = "family"


@dataclass(frozen=True, eq=False)
class Listing:
    """The rows that a result shows, and their values as functions of the working entries.

    Each group's entries come first, with its covariates' moments, and then the defined parameters.
    """

    frame: Frame
    observations: Observations

    @cached_property
    def spreads(self) -> np.ndarray:
        return np.array([group.covariate_spread for group in self.observations.groups])

    @cached_property
    def _given(self) -> list[tuple[int, int]]:
        """The covariates' moments, as pairs of columns of the design. A mean is paired with 0."""
        model = self.frame.specification
        own = range(1, 1 + len(model.variables.covariates))
        return [*combinations_with_replacement(own, 2), *((k, 0) for k in own if model.has_means)]

    @cached_property
    def rows(self) -> pd.DataFrame:
        """`lhs`, `op`, `rhs`, `group` and `label`."""
        model, rows = self.frame.specification, []
        design = ["", *model.variables.covariates]
        for group, labels in zip(self.observations.labels, model.labels, strict=True):
            entries = zip(model.terms, labels, model.shown, strict=True)
            rows += [(*term[:3], group, label) for term, label, shown in entries if shown]
            rows += [(design[i], "~~" if j else "~1", design[j], group, "") for i, j in self._given]
        rows += [(name, ":=", text, None, name) for name, text, *_ in model.definitions]
        table = pd.DataFrame(rows, columns=["lhs", "op", "rhs", "group", "label"])
        return table.assign(group=pd.Series([row[3] for row in rows], dtype=object))

    def _covariate_moments(self, standardized: bool) -> np.ndarray:
        """(G, their number)."""
        units, groups, (i, j) = (
            self.frame.units,
            self.observations.groups,
            np.array(self._given, int).reshape(-1, 2).T,
        )
        means = (
            np.array([group.design[0] for group in groups])
            + units.design_centre / units.design_scale
        )
        scale = np.broadcast_to(units.design_scale, means.shape)
        if standardized:
            scale = 1 / np.sqrt(np.diagonal(self.spreads, 0, 1, 2) + np.eye(means.shape[1])[0])
        return np.where(j > 0, self.spreads[:, i, j], means[:, i]) * scale[:, i] * scale[:, j]

    @cached_property
    def labelled(self) -> dict[str, tuple[int, int]]:
        """The group and the row at which each label first stands."""
        places: dict[str, tuple[int, int]] = {}
        for group, labels in enumerate(self.frame.specification.labels):
            for row, label in enumerate(labels):
                places.setdefault(label, (group, row))
        return {label: place for label, place in places.items() if label}

    @quietly
    def entries(self, values: np.ndarray, standardized: bool) -> np.ndarray:
        """(..., G, T), from working ones of that shape."""
        model = self.frame.specification
        if standardized:
            return self.frame.reported(values, self.spreads)
        return np.where(model.parameter < 0, model.value, self.frame.reported(values))

    def defined(self, labelled: dict[str, Any], shape: tuple[int, ...]) -> np.ndarray:
        """(..., their number), from the labels' values, each of this shape."""
        known, definitions = dict(labelled), self.frame.specification.definitions
        for name, _, expression, _ in definitions:
            known[name] = evaluate(expression, known) + np.zeros(shape)
        return np.moveaxis(
            np.reshape([known[x.name] for x in definitions], (len(definitions), *shape)), 0, -1
        )

    def joined(self, entries: np.ndarray, moments: Any, defined: np.ndarray) -> np.ndarray:
        """One value for each of the `rows`, on the last axis."""
        moments = np.broadcast_to(moments, (*entries.shape[:-1], len(self._given)))
        by_group = np.concatenate([entries[..., self.frame.specification.shown], moments], axis=-1)
        flat = by_group.reshape(*entries.shape[:-2], by_group.shape[-2] * by_group.shape[-1])
        return np.concatenate([flat, defined], axis=-1)

    def estimates(self, values: np.ndarray, standardized: bool) -> np.ndarray:
        """From working entries, (..., G, T)."""
        entries = self.entries(values, standardized)
        labelled = {label: entries[..., g, row] for label, (g, row) in self.labelled.items()}
        defined = self.defined(labelled, values.shape[:-2])
        return self.joined(entries, self._covariate_moments(standardized), defined)


class Solved(ABC):
    """A path model's estimates, by any method.

    Attributes:
        values: (G, T), the working entries.
    """

    frame: Frame
    values: np.ndarray
    converged: bool
    n_steps: int
    n_starts: int
    starts_at_best: int

    @property
    @abstractmethod
    def observations(self) -> Observations: ...

    @property
    @abstractmethod
    def on_bound(self) -> np.ndarray:
        """(G, T), marks the variances that are held on a bound."""

    @property
    def specification(self) -> Specification:
        return self.frame.specification

    @cached_property
    def listing(self) -> Listing:
        return Listing(self.frame, self.observations)

    @cached_property
    def matrices(self) -> list[Matrices]:
        return [matrices_of(self.specification, values) for values in self.values]

    @cached_property
    def _kept(self) -> dict[Any, Any]:
        return {}

    def kept(self, make: Callable[[Self], T]) -> T:
        """What this makes of the state, made only once."""
        if make not in self._kept:
            self._kept[make] = make(self)
        return self._kept[make]

    def name_of(self, group: int, row: int) -> str:
        """That of an entry, for a message."""
        text = " ".join(self.specification.terms[row][:3]).strip()
        names = self.observations.names
        return text if names is None else f"{text} in {names[group]}"


@dataclass(frozen=True, eq=False)
class State(Solved):
    """A model at its maximum likelihood.

    Attributes:
        families: One for each group.
        bounded: Whether variances were kept at or above zero.
    """

    frame: Frame
    extremes: Extremes
    values: np.ndarray
    families: list[Family]
    bounded: bool
    loglik: float
    converged: bool
    n_steps: int
    n_starts: int
    starts_at_best: int

    @property
    def observations(self) -> Observations:
        return self.extremes.observations

    @property
    def options(self) -> Options:
        return self.extremes.options

    @property
    def family(self) -> Family:
        return self.extremes.family

    @cached_property
    def points(self) -> list[Point]:
        pairs = zip(self.matrices, self.families, strict=True)
        return [Point(*self.frame.observed(at), family) for at, family in pairs]

    @cached_property
    def rows(self) -> list[RowsAt]:
        pairs = zip(self.observations.groups, self.points, strict=True)
        return [RowsAt(group.rows, point) for group, point in pairs]

    @property
    def n_hidden(self) -> int:
        """The intercepts of a model without means."""
        return int((self.specification.parameter[:, ~self.specification.shown] >= 0).sum())

    @property
    def n_tails(self) -> int:
        """The family's free parameters, in all groups."""
        return len(self.families) * len(self.family._intervals.keys() - self.options.fixed.keys())

    @property
    def n_params(self) -> int:
        return self.specification.n_free - self.n_hidden + self.n_tails

    @property
    def degrees_of_freedom(self) -> int:
        p, k = len(self.frame.offset), len(self.frame.basis)
        return len(self.families) * (p * (p + 1) // 2 + p * k) - self.specification.n_free

    @cached_property
    def on_bound(self) -> np.ndarray:
        """(G, T), marks the variances that are held at zero, and whatever equals them."""
        zero = self.bounded & self.specification.is_variance & (self.values == 0)
        parameter = self.frame.parameter
        return np.isin(parameter, parameter[zero]) & (parameter >= 0)
