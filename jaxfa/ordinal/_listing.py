"""The rows that an ordinal path model shows, their values, and their errors."""

from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfa._inference import Uncertainty, flatten, unflatten
from jaxfa._numerics import take
from jaxfa._results import Parameters, ParameterTable, Saved
from jaxfa.confirmatory import SCALE, by_group, keys_for, matrices_of
from jaxfa.core import Cell
from jaxfa.ordinal._fitted import Irt, irt_of, irt_table
from jaxfa.ordinal._layout import Parts
from jaxfa.ordinal._packing import direct_factors
from jaxfa.ordinal._state import State
from jaxfa.ordinal._uncertainty import ItemEstimator
from jaxfa.rotation import COMPLEX_STEP, in_batches, quietly


class _ByGroup(NamedTuple):
    """The entries as they are shown, (..., G, T); and then the items, given their factors.

    Attributes:
        thresholds: Less the responses' means.
        mean, sd: (..., G, 1, q), those of the factors.
    """

    entries: np.ndarray
    loadings: np.ndarray
    uniquenesses: np.ndarray
    thresholds: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


@dataclass(frozen=True, eq=False)
class Listed:
    """The estimates are each group's rows, the defined parameters, and then those of IRT."""

    state: State
    standardized: bool

    @cached_property
    def shown(self) -> np.ndarray:
        """Scale factors are left out if they are all simply one."""
        table = self.state.layout.table
        scales = table.has(SCALE)
        plain = ((table.parameter < 0) & (table.value == 1))[:, scales].all()
        return ~scales | (not plain)

    @cached_property
    def rows(self) -> pd.DataFrame:
        """`lhs`, `op`, `rhs`, `group` and `label`."""
        table, rows = self.state.layout.table, []
        for group, labels in zip(self.state.observations.labels, table.labels, strict=True):
            own = zip(table.terms, labels, self.shown, strict=True)
            rows += [(*term[:3], group, label) for term, label, shown in own if shown]
        rows += [(name, ":=", text, None, name) for name, text, *_ in table.definitions]
        frame = pd.DataFrame(rows, columns=["lhs", "op", "rhs", "group", "label"])
        return frame.assign(group=pd.Series([row[3] for row in rows], dtype=object))

    @cached_property
    def factors(self) -> np.ndarray:
        """Those that have observed indicators."""
        own = direct_factors(self.state.layout)
        return own[own >= len(self.state.items.columns)]

    @cached_property
    def _linked(self) -> np.ndarray:
        """Marks the factors that have one scale in all groups, as they share a loading."""
        model = self.state.specification
        shared = (model.parameter >= 0).all(0) & (np.ptp(model.parameter, axis=0) == 0)
        return np.isin(self.factors, model.places[2, shared & model.has("=~")])

    @quietly
    def by_entry(self, parts: Parts) -> _ByGroup:
        """It is analytic, and a group's results depend on its own entries alone."""
        state, (paths, thresholds, scales), own = self.state, parts, self.factors
        at, p = matrices_of(state.specification, paths), len(state.items.columns)
        variances = (at.effects @ at.covariances * at.effects).sum(-1)
        sd = np.sqrt(np.where(variances.real > 0, variances, np.nan))
        units = state.frame.scales(paths)[..., None, own]
        measurement = (
            at.paths[..., :p, own] / units,
            paths[..., state.layout.variance_rows, None],
            thresholds - at.centres[..., :p, :],
            at.centres.mT[..., own] * units,
            sd[..., None, own] * units * np.sign(units.real),
        )
        if self.standardized:
            thresholds, scales = thresholds / sd[..., :p, None], np.ones_like(scales)
        listed = state.listing.entries(paths, self.standardized)
        entries = state.layout.joined(listed, thresholds, scales)
        leading = entries.shape[:-1]
        return _ByGroup(entries, *(np.broadcast_to(x, leading + x.shape[-2:]) for x in measurement))

    @quietly
    def _irt(self, own: _ByGroup) -> Irt:
        """A factor that is `_linked` is standardised in the first group."""
        mean, sd = (np.where(self._linked, x[..., :1, :, :], x) for x in (own.mean, own.sd))
        order, shift = self.state.layout.order, own.loadings @ (own.mean - mean).mT
        thresholds = (own.thresholds + shift) * order.cuts
        irt = irt_of(own.loadings * sd, own.uniquenesses[..., 0], thresholds)
        return Irt(*(np.where(order.ordinal[:, None] & np.isfinite(x), x, 0) for x in irt))

    def joined(self, own: _ByGroup) -> np.ndarray:
        """(B, k), from a batch."""
        state, count, labelled = self.state, len(own.entries), dict[str, np.ndarray]()
        for group, labels in enumerate(state.layout.table.labels):
            for row, label in enumerate(labels):
                labelled.setdefault(label, own.entries[:, group, row])
        listed = own.entries[..., self.shown].reshape(count, -1)
        defined = state.listing.defined(labelled, (count,))
        return np.c_[listed, defined, flatten(self._irt(own), count)]

    @cached_property
    def own(self) -> _ByGroup:
        return self.by_entry(self.state.parts)

    @cached_property
    def irt(self) -> Irt:
        return self._irt(self.own)

    @property
    def estimates(self) -> np.ndarray:
        return self.joined(take(self.own, None))[0]

    def by_factor(self, irt: Irt, group: int) -> tuple[Irt, list[str], np.ndarray]:
        """The arguments of `irt_table`."""
        model, p = self.state.specification, len(self.state.items.columns)
        if not len(self.factors):
            raise ValueError("The model has no factors, and so no IRT parameters.")
        cell, row, column = model.places[:, model.present[group]]
        loads = np.zeros((model.variables.size,) * 2, bool)
        loads[row[cell == Cell.PATH], column[cell == Cell.PATH]] = True
        names = [model.variables.factors[at - p] for at in self.factors]
        return take(irt, group), names, loads[:p, self.factors]


class PathEstimator(ItemEstimator):
    def __init__(self, listed: Listed) -> None:
        super().__init__(listed.state)
        self.listed = listed

    @property
    def _cells(self) -> int:
        return len(self.state.entries) * self.state.specification.variables.size**2

    def _by_row(self, rows: np.ndarray) -> _ByGroup:
        """The derivatives in each of these rows. One step moves it in every group."""
        state, size = self.state, self.state.entries.shape[1]

        def along(some: np.ndarray) -> _ByGroup:
            steps = 1j * COMPLEX_STEP * (some[:, None, None] == np.arange(size))
            parts = state.layout.split(state.entries + steps)
            # Thresholds leave the matrices as they are, which saves nearly all the work.
            if some[0] >= state.layout.n_paths:
                parts = parts._replace(paths=state.values)
            return _ByGroup(*map(np.imag, self.listed.by_entry(parts)))

        return in_batches(along, rows, self._cells)

    def slopes(self) -> np.ndarray:
        tangents = [*map(self.squares.tangents, range(len(self.state.entries)))]
        rows = np.flatnonzero(np.any([own.any(axis=1) for own in tangents], axis=0))

        def stepped(value: np.ndarray, slopes: np.ndarray) -> np.ndarray:
            moves = [np.tensordot(own[rows].T, slopes[:, g], 1) for g, own in enumerate(tangents)]
            return value + 1j * np.stack(moves, axis=1)

        moved = self.listed.joined(_ByGroup(*map(stepped, self.listed.own, self._by_row(rows))))
        return moved.imag.T / COMPLEX_STEP

    def on_bound(self) -> np.ndarray:
        state, irt = self.state, self.listed.irt
        marks = np.zeros(state.entries.shape, bool)
        marks[:, : state.layout.n_paths] = state.on_bound & (
            self.listed.standardized or not state.layout.theta
        )
        steep = [(x != 0) & state.floored[..., None] for x in (irt.slopes, irt.cuts)]
        own = [*steep, np.zeros(irt.difficulties.shape, bool)]
        defined = np.zeros(len(state.layout.table.definitions), bool)
        return np.r_[marks[:, self.listed.shown].ravel(), defined, flatten(own)]

    def shown(self, entries: np.ndarray) -> np.ndarray:
        def estimates(some: np.ndarray) -> np.ndarray:
            return self.listed.joined(self.listed.by_entry(self.state.layout.split(some)))

        return in_batches(estimates, entries, self._cells)


@dataclass(frozen=True, eq=False, repr=False)
class OrdinalConfirmatoryErrors(ParameterTable, Saved, kind="ordinal.confirmatory_errors"):
    """The sampling distribution of an `OrdinalConfirmatoryFit`'s estimates.

    The function that `delta` takes gets a dict, with keys as in `ConfirmatoryErrors`. That of a
    threshold is like `"x1|t2"`.
    """

    _state: State
    _standardized: bool
    _uncertainty: Uncertainty

    @cached_property
    def _listed(self) -> Listed:
        return Listed(self._state, self._standardized)

    @cached_property
    def _parameters(self) -> Parameters:  # type: ignore[override]
        rows = self._listed.rows
        estimates: dict[str, Any] = OrderedDict(
            zip(
                keys_for(rows, self._state.observations.labels),
                self._listed.estimates[: len(rows)],
                strict=True,
            )
        )
        estimates["(irt)"] = self._listed.irt
        return Parameters(estimates, pd.MultiIndex.from_frame(rows), slice(len(rows)))

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The columns of the fit's `parameters`, and a `status`.

        Args:
            level: The intervals' confidence.

        Example:
            >>> passed = jaxfa.datasets.exam_marks() >= 50
            >>> fit = jaxfa.cfa(passed, "f =~ " + " + ".join(passed), ordered=True)
            >>> fit.standard_errors().table()["status"].head(2).tolist()
            ['fixed', '']
        """
        return self._listed.rows.join(self._table(level).reset_index(drop=True))

    def irt_parameters(self) -> pd.DataFrame:
        """The errors of the fit's `irt_parameters`.

        Example:
            >>> passed = jaxfa.datasets.exam_marks() >= 50
            >>> fit = jaxfa.cfa(passed, "f =~ " + " + ".join(passed), ordered=True)
            >>> list(fit.standard_errors().irt_parameters())
            ['slope', 'cut_1', 'difficulty_1']
        """
        state, listed = self._state, self._listed
        errors = unflatten(self._uncertainty.errors[len(listed.rows) :], listed.irt)
        groups = range(len(state.entries))
        return by_group(state, [irt_table(state, g, *listed.by_factor(errors, g)) for g in groups])
