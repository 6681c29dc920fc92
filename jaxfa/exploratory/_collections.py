"""Several fits, and the table that compares them."""

import html
from collections.abc import Iterable, Iterator, Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._messages import counted, listed, quoted
from jaxfa._results import Saved, declare, notebook_html
from jaxfa.exploratory._result import FactorFit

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


class FitList(Saved, list[FactorFit]):
    """The fits of `fit_many`, in the order of the data sets."""

    @property
    def table(self) -> pd.DataFrame:
        """One row a data set."""
        return _overview(self, ("n_obs", *_COLUMNS[2:]))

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
