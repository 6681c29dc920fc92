"""The rows that an ordinal path model shows, their values, and their errors."""

from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._inference import Uncertainty, flatten, unflatten
from jaxfa._numerics import take
from jaxfa._results import Parameters, ParameterTable, Saved
from jaxfa.confirmatory import SCALE, by_group, keys_for, matrices_of
from jaxfa.ordinal._fitted import Irt, irt_of, irt_table
from jaxfa.ordinal._layout import Parts
from jaxfa.ordinal._packing import direct_factors
from jaxfa.ordinal._state import State
from jaxfa.ordinal._uncertainty import ItemEstimator
from jaxfa.rotation import COMPLEX_STEP, in_batches, quietly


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

    @quietly
    def by_entry(self, parts: Parts) -> tuple[np.ndarray, Irt]:
        """(..., G, T), and IRT. It is analytic, and a group's depend on its own entries alone."""
        state, (paths, thresholds, scales) = self.state, parts
        at, p = matrices_of(state.specification, paths), len(state.items.columns)
        variances = (at.effects @ at.covariances * at.effects).sum(-1)
        sd = np.sqrt(np.where(variances.real > 0, variances, np.nan))
        signs = np.sign(state.frame.scales(paths).real)
        loadings = at.paths[..., :p, self.factors] * (signs * sd)[..., None, self.factors]
        centred = (thresholds - at.centres[..., :p, :]) * state.layout.order.cuts
        irt = irt_of(loadings, paths[..., state.layout.variance_rows], centred)
        if self.standardized:
            thresholds, scales = thresholds / sd[..., :p, None], np.ones_like(scales)
        entries = state.layout.joined(
            state.listing.entries(paths, self.standardized), thresholds, scales
        )
        leading, ordinal = entries.shape[:-1], state.layout.order.ordinal[:, None]
        kept = (np.where(ordinal & np.isfinite(x), x, 0) for x in irt)
        return entries, Irt(*(np.broadcast_to(x, (*leading, *x.shape[-2:])) for x in kept))

    def joined(self, entries: np.ndarray, irt: Irt) -> np.ndarray:
        """(B, k), from a batch of the results of `by_entry`."""
        state, count, labelled = self.state, len(entries), dict[str, np.ndarray]()
        for group, labels in enumerate(state.layout.table.labels):
            for row, label in enumerate(labels):
                labelled.setdefault(label, entries[:, group, row])
        defined = state.listing.defined(labelled, (count,))
        return np.c_[entries[..., self.shown].reshape(count, -1), defined, flatten(irt, count)]

    @cached_property
    def own(self) -> tuple[np.ndarray, Irt]:
        return self.by_entry(self.state.parts)

    @property
    def estimates(self) -> np.ndarray:
        return self.joined(*take(self.own, None))[0]

    def by_factor(self, irt: Irt, group: int) -> tuple[Irt, list[str], np.ndarray]:
        """The arguments of `irt_table`."""
        model, p = self.state.specification, len(self.state.items.columns)
        if not len(self.factors):
            raise ValueError("The model has no factors, and so no IRT parameters.")
        loads = matrices_of(
            model, model.present[group] * (model.has("=~") | model.has("~")) / 2
        ).paths
        names = [model.variables.factors[at - p] for at in self.factors]
        return take(irt, group), names, loads[:p, self.factors] != 0


class PathEstimator(ItemEstimator):
    def __init__(self, listed: Listed) -> None:
        super().__init__(listed.state)
        self.listed = listed

    @property
    def _cells(self) -> int:
        return len(self.state.entries) * self.state.specification.variables.size**2

    def _by_row(self, rows: np.ndarray) -> tuple[np.ndarray, Irt]:
        """The derivatives in each of these rows. One step moves it in every group."""
        state, size = self.state, self.state.entries.shape[1]

        def along(some: np.ndarray) -> tuple[np.ndarray, Irt]:
            steps = 1j * COMPLEX_STEP * (some[:, None, None] == np.arange(size))
            parts = state.layout.split(state.entries + steps)
            # Thresholds leave the matrices as they are, which saves nearly all the work.
            if some[0] >= state.layout.n_paths:
                parts = parts._replace(paths=state.values)
            entries, irt = self.listed.by_entry(parts)
            return entries.imag, Irt(*map(np.imag, irt))

        return in_batches(along, rows, self._cells)

    def slopes(self) -> np.ndarray:
        entries, irt = self.listed.own
        tangents = [self.squares.tangents(group) for group in range(len(entries))]
        rows = np.flatnonzero(np.any([own.any(axis=1) for own in tangents], axis=0))
        found = self._by_row(rows)

        def stepped(value: np.ndarray, slopes: np.ndarray) -> np.ndarray:
            moves = [np.tensordot(own[rows].T, slopes[:, g], 1) for g, own in enumerate(tangents)]
            return value + 1j * np.stack(moves, axis=1)

        moved = self.listed.joined(stepped(entries, found[0]), Irt(*map(stepped, irt, found[1])))
        return moved.imag.T / COMPLEX_STEP

    def on_bound(self) -> np.ndarray:
        state, (entries, irt) = self.state, self.listed.own
        marks = np.zeros(entries.shape, bool)
        marks[:, : state.layout.n_paths] = state.on_bound & (
            self.listed.standardized or not state.layout.theta
        )
        own = [(x != 0) & state.floored[..., None] for x in irt[:2]] + [
            np.zeros(irt.cuts.shape, bool)
        ]
        defined = np.zeros(len(state.layout.table.definitions), bool)
        return np.r_[marks[:, self.listed.shown].ravel(), defined, flatten(own)]

    def shown(self, entries: np.ndarray) -> np.ndarray:
        def estimates(some: np.ndarray) -> np.ndarray:
            return self.listed.joined(*self.listed.by_entry(self.state.layout.split(some)))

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
        estimates["(irt)"] = self._listed.own[1]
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
        errors = unflatten(self._uncertainty.errors[len(listed.rows) :], listed.own[1])
        groups = range(len(state.entries))
        return by_group(state, [irt_table(state, g, *listed.by_factor(errors, g)) for g in groups])
