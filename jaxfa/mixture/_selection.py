"""Several mixtures, and the table that compares them."""

import html
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxfa._messages import counted, quoted
from jaxfa._results import Saved, declare
from jaxfa.exploratory import best_position
from jaxfa.mixture._result import MixtureFit

CRITERIA = ("bic", "icl", "aic")
_KEY = ("family", "n_components", "n_factors", "model")
_COLUMNS = ("loglik", "n_params", "aic", "bic", "icl", "converged", "starts_at_best", "degenerate")
_STYLE: dict[str, Any] = {"index": False, "float_format": "{:.2f}".format}


class MixtureSelection(Saved, Mapping[tuple[Any, ...], MixtureFit]):
    """The fits of `select_mixture`, by family, components, factors and model.

    For example `selection["t", 3, 2, "UCU"]`. If there is only one model, it may be left out.

    Attributes:
        criterion: The column of `table` by which `best` is chosen.
    """

    def __init__(self, fits: Sequence[MixtureFit], criterion: str) -> None:
        self._fits = {fit._state.specification.key: fit for fit in fits}
        self.criterion = criterion

    @property
    def table(self) -> pd.DataFrame:
        """One row a model."""
        rows = [(*key, *(getattr(fit, x) for x in _COLUMNS)) for key, fit in self._fits.items()]
        return pd.DataFrame(rows, columns=[*_KEY, *_COLUMNS])

    @property
    def best(self) -> MixtureFit:
        """The best by the criterion. A degenerate fit wins only if every one is degenerate."""
        return list(self._fits.values())[best_position(self.table, self.criterion)]

    def __getitem__(self, key: tuple[Any, ...]) -> MixtureFit:
        found = [fit for own, fit in self._fits.items() if key in (own, own[:-1])]
        if len(found) != 1:
            raise KeyError(f"No single fit {quoted(key)}; the fits are {list(self._fits)}.")
        return found[0]

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def _verdict(self) -> str:
        table, best = self.table, self.best
        verdict = f"Best by {self.criterion.upper()}: {best._state.specification}"
        if best.degenerate:
            return f"{verdict}. Every fit is degenerate, so the scores mean little."
        if passed := int((table[self.criterion] < getattr(best, self.criterion)).sum()):
            fits = counted(passed, "degenerate fit")
            return f"{verdict}. Passed over, despite a better score: {fits}."
        return verdict

    def __repr__(self) -> str:
        return f"{self.table.to_string(**_STYLE)}\n{self._verdict()}"

    def _repr_html_(self) -> str:
        return f"{self.table.to_html(**_STYLE)}<p>{html.escape(self._verdict())}</p>"


def _parts(grid: MixtureSelection) -> dict[str, Any]:
    return {"fits": [*grid.values()], "criterion": grid.criterion}


declare("mixture.selection", MixtureSelection, _parts, MixtureSelection)
