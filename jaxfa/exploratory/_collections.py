"""Several fits, and the table that compares them."""

import html
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxfa._inference import BootstrapOptions, check_kind, uncertainty
from jaxfa._messages import counted, listed, listing_options, quoted, warn_of_many
from jaxfa._results import Saved, declare, notebook_html
from jaxfa.core import FactorModel
from jaxfa.exploratory._batch_errors import observed_together
from jaxfa.exploratory._errors import StandardErrors
from jaxfa.exploratory._naming import warn_of_lost_names
from jaxfa.exploratory._result import FactorFit
from jaxfa.exploratory._rotating import rotated_views
from jaxfa.exploratory._state import State
from jaxfa.exploratory._uncertainty import FactorEstimator
from jaxfa.rotation import DEFAULT_STARTS

_DECIMALS = "{:.2f}".format
_COLUMNS = ("family", "n_factors", "loglik", "n_params", "aic", "bic", "converged")


def _overview(fits: Iterable[FactorFit], columns: Iterable[str]) -> pd.DataFrame:
    return pd.DataFrame(
        {name: getattr(fit, name) for name in columns}
        | {"n_heywood": int(fit._state.floored.sum()), "starts_at_best": fit.starts_at_best}
        for fit in fits
    )


def _loss(table: pd.DataFrame, criterion: str) -> np.ndarray:
    return np.asarray(-table["cv_loglik"] if criterion == "cv" else table[criterion])


def best_position(table: pd.DataFrame, criterion: str) -> int:
    return int(np.lexsort((_loss(table, criterion), table["degenerate"]))[0])


def _alike(states: list[State]) -> list[tuple[pd.Index, dict[int, FactorModel]]]:
    """The models, by position, in groups with the same columns and number of factors."""
    groups: list[tuple[pd.Index, int, dict[int, FactorModel]]] = []
    for at, state in enumerate(states):
        own, q = state.source.columns, state.n_factors
        models = next((x for names, count, x in groups if count == q and names.equals(own)), None)
        if models is None:
            groups.append((own, q, models := {}))
        models[at] = state.found.model
    return [(names, models) for names, _, models in groups]


class FitList(Saved, list[FactorFit]):
    """The fits of `fit_many`, in the order of the data sets.

    Its methods do for every fit what `FactorFit`'s do for one, as a batch, and give one warning for
    each kind of doubt.
    """

    @property
    def table(self) -> pd.DataFrame:
        """One row a data set."""
        return _overview(self, ("n_obs", *_COLUMNS[2:]))

    def rotate(
        self,
        method: str | Callable[..., Any],
        *,
        oblique: bool | None = None,
        normalize: bool | None = None,
        n_starts: int = DEFAULT_STARTS,
        **options: Any,
    ) -> "FitList":
        """Each fit with rotated factors, whose order and signs are its own.

        Args:
            method: As in `FactorFit.rotate`.
            oblique: Whether the factors may correlate.
            normalize: Kaiser's normalisation of the rows.
            n_starts: The number of starts for each fit.
            **options: The method's own.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> fits = jaxfa.fit_many([marks[:80], marks[8:]], 2).rotate("varimax")
            >>> [fit.rotation for fit in fits]
            ['varimax', 'varimax']
        """
        states, choices = self._states(), (oblique, normalize)
        views, doubts = {}, {}
        for columns, models in _alike(states):
            found = rotated_views(models, columns, method, choices, n_starts, options)
            for at, (view, own) in zip(models, found, strict=True):
                scaled = states[at].view.standardized
                views[at], doubts[at] = replace(view, standardized=True) if scaled else view, own
        for names in dict.fromkeys(state.view.names for state in states):
            warn_of_lost_names(names)
        everyone = range(len(states))
        warn_of_many([doubts[at] for at in everyone], everyone, "data sets")
        return FitList(self[at]._with_view(views[at]) for at in everyone)

    def standardized(self) -> "FitList":
        """Each fit in units in which its scale matrix has ones on its diagonal.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> fits = jaxfa.fit_many([marks[:80], marks[8:]], 2).standardized()
            >>> (fits[1].communalities + fits[1].uniquenesses).round(6).tolist()
            [1.0, 1.0, 1.0, 1.0, 1.0]
        """
        return FitList(FactorFit(state).standardized() for state in self._states())

    @listing_options
    def standard_errors(
        self, kind: str = "auto", **bootstrap: Unpack[BootstrapOptions]
    ) -> list[StandardErrors]:
        """The errors of each fit, as it is rotated and scaled.

        Args:
            kind: As in `FactorFit.standard_errors`.
            **bootstrap: Likewise. Every fit gets the same `seed`.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> errors = jaxfa.fit_many([marks[:80], marks[8:]], 2).standard_errors()
            >>> [each.loadings.shape for each in errors]
            [(5, 2), (5, 2)]
        """
        check_kind(kind, bootstrap)
        states = self._states()
        known = dict(observed_together(states)) if kind in ("auto", "observed") else {}
        errors = []
        for at, state in enumerate(states):
            try:
                spread = known.get(at) or uncertainty(FactorEstimator(state), kind, **bootstrap)
            except ValueError as error:
                raise ValueError(f"In data set {at}: {error}") from error
            errors.append(StandardErrors(state, spread))
        warn_of_many([each._uncertainty.doubts for each in errors], range(len(errors)), "data sets")
        return errors

    def _states(self) -> list[State]:
        for at, fit in enumerate(self):
            if not isinstance(fit, FactorFit):
                raise TypeError(f"Entry {at} of the list is {type(fit).__name__}, not a FactorFit.")
        return [fit._state for fit in self]

    def __repr__(self) -> str:
        return f"{counted(len(self), 'fit')}\n{self.table!r}"

    def _repr_html_(self) -> str:
        return self.table.to_html(max_rows=pd.get_option("display.max_rows"))


class Selection(Saved, Mapping[tuple[str, int], FactorFit]):
    """The fits of `select`, by family and number of factors: `selection["t", 4]`.

    Attributes:
        criterion: The column of `table` by which `best` is chosen.
    """

    def __init__(
        self, fits: dict[tuple[str, int], FactorFit], criterion: str, extra: dict[str, list[Any]]
    ) -> None:
        self._fits, self.criterion = fits, criterion
        self._table = _overview(fits.values(), _COLUMNS).assign(**extra)

    @property
    def table(self) -> pd.DataFrame:
        """One row a model."""
        return self._table.copy()

    @property
    def best(self) -> FactorFit:
        """The best by the criterion. A degenerate fit wins only if every one is degenerate."""
        return list(self._fits.values())[best_position(self._table, self.criterion)]

    def __getitem__(self, key: tuple[str, int]) -> FactorFit:
        if key not in self._fits:
            raise KeyError(f"No fit {quoted(key)}; the fits are {list(self._fits)}.")
        return self._fits[key]

    def __iter__(self) -> Iterator[tuple[str, int]]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def _verdict(self) -> str:
        best, loss = self.best, _loss(self._table, self.criterion)
        verdict = (
            f"Best by {self.criterion.upper()}: {best.family}, {counted(best.n_factors, 'factor')}"
        )
        if self._table["degenerate"].all():
            return f"{verdict}. Every fit is degenerate, so the scores mean little."
        better = loss < loss[best_position(self._table, self.criterion)]
        if passed := listed(f"{name} {q}" for name, q in compress(self._fits, better)):
            return f"{verdict}. Passed over as degenerate, despite a better score: {passed}."
        return verdict

    def __repr__(self) -> str:
        return f"{self._table.to_string(index=False, float_format=_DECIMALS)}\n{self._verdict()}"

    def _repr_html_(self) -> str:
        table = self._table.to_html(index=False, float_format=_DECIMALS)
        return notebook_html(f"{table}<p>{html.escape(self._verdict(), quote=False)}</p>")


def _selection_parts(grid: Selection) -> dict[str, Any]:
    return {"fits": grid._fits, "criterion": grid.criterion, "extra": grid._table.to_dict("list")}


declare("exploratory.selection", Selection, _selection_parts, Selection)
declare("exploratory.fits", FitList, lambda fits: {"fits": [*fits]}, lambda fits: FitList([*fits]))
