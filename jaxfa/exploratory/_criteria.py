"""The criteria for the number of factors, side by side."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._messages import counted, listed
from jaxfa._results import Report, Saved, Summary
from jaxfa.exploratory._eigenvalues import MinimumAveragePartial, ParallelAnalysis

# By default models are fitted this far past what the eigenvalues suggest, up to the second number.
_FURTHER, _MOST_BY_DEFAULT = 2, 15
# The level of the chi-square test, and the usual mark of a close fit.
_LEVEL, _CLOSE = 0.05, 0.05
_RULES = {
    "parallel_components": "eigenvalues above those of unrelated columns",
    "parallel_factors": "the same, with one factor's communalities",
    "parallel_smc": "the same, with squared multiple correlations",
    "map": "the least mean squared partial correlation",
    "kaiser": "eigenvalues above 1",
    "bic": "the least BIC",
    "aic": "the least AIC",
    "cv": "the highest held-out log-likelihood",
    "chi_square": f"the fewest with a p-value above {_LEVEL}",
    "rmsea": f"the fewest with an RMSEA of {_CLOSE} or less",
}
# Each model's criterion reads one column: a loss with its sign, or a test that may be passed.
_LOSSES = {"bic": ("bic", 1), "aic": ("aic", 1), "cv": ("cv_loglik", -1)}
_TESTS: dict[str, tuple[str, Callable[[pd.Series], pd.Series]]] = {
    "chi_square": ("p_value", lambda values: values > _LEVEL),
    "rmsea": ("rmsea", lambda values: values <= _CLOSE),
}
_DECIMALS = {"map": 4, "bic": 1, "aic": 1, "cv_loglik": 1}


@dataclass(frozen=True, eq=False, repr=False)
class FactorCounts(Saved, kind="exploratory.factor_counts"):
    """The result of `count_factors`.

    Attributes:
        suggestions: The number of factors by each criterion; NA if no model that was fitted passes.
        table: What the criteria read, with one row for each number of factors.
        parallel: The `ParallelAnalysis` of each kind, which `jaxfa.plot.scree` draws.
        fits: The fitted models, by their numbers of factors.
        notes: Why a criterion is absent, or may have been cut short.
    """

    suggestions: pd.Series
    table: pd.DataFrame
    parallel: dict[str, ParallelAnalysis]
    fits: dict[int, Any]
    notes: list[str]

    def summary(self) -> Summary:
        """The suggestions, the figures behind them and the notes, as text.

        Example:
            >>> counts = jaxfa.count_factors(jaxfa.datasets.exam_marks(), n_folds=None)
            >>> "the least BIC" in counts.summary()
            True
        """
        counts = self.suggestions.astype("string").fillna("none")
        verdicts = pd.DataFrame({"factors": counts, "rule": counts.index.map(_RULES)})
        figures = pd.DataFrame(
            {
                name: values.map(f"{{:z.{_DECIMALS.get(str(name), 3)}f}}".format)
                if values.dtype.kind == "f"
                else values
                for name, values in self.table.items()
            }
        )
        tables = {"Suggestions": verdicts, "By the number of factors": figures}
        tables = {title: table.rename_axis(None) for title, table in tables.items()}
        return Report(["The number of factors"], tables, self.notes).render()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def default_most(
    parallel: Mapping[str, ParallelAnalysis], partials: MinimumAveragePartial | None
) -> int:
    """The most factors worth fitting. Squared multiple correlations suggest too many to heed."""
    counts = [found.n_factors for kind, found in parallel.items() if kind != "smc"]
    return min(max(*counts, partials.n_factors if partials else 0) + _FURTHER, _MOST_BY_DEFAULT)


def _of_models(models: pd.DataFrame) -> dict[str, int | None]:
    """A degenerate fit is chosen only if every one is degenerate."""
    if "degenerate" in models and not models["degenerate"].all():
        models = models[~models["degenerate"]]
    models, counts = models.dropna(axis=1, how="all"), dict[str, Any]()
    for name, (column, sign) in _LOSSES.items():
        if column in models:
            counts[name] = (sign * models[column]).idxmin()
    for name, (column, passes) in _TESTS.items():
        if column in models:
            counts[name] = min(models.index[passes(models[column])], default=None)
    return counts


def side_by_side(
    parallel: dict[str, ParallelAnalysis],
    partials: MinimumAveragePartial | None,
    models: pd.DataFrame,
    fits: dict[int, Any],
    limit: int,
    notes: list[str],
) -> FactorCounts:
    """Set the criteria of any correlation matrix beside those of any models.

    Args:
        parallel: Has at least the kind "components".
        models: By number of factors, any of `bic`, `aic`, `cv_loglik`, `p_value`, `rmsea` and
            `degenerate`. Other columns are only shown.
        limit: The most factors that could have been fitted.
    """
    components, most = parallel["components"].table, int(models.index.max())
    counts: dict[str, int | None] = {f"parallel_{k}": x.n_factors for k, x in parallel.items()}
    figures = [components[["eigenvalue", "threshold"]]]
    if partials is not None:
        counts["map"] = partials.n_factors
        figures.append(partials.table)
    counts["kaiser"] = int((np.round(components["eigenvalue"], 10) > 1).sum())
    counts |= (by_models := _of_models(models))

    notes = [*notes]
    short = [k for k, n in by_models.items() if n is None or (n == most and k in _LOSSES)]
    if short and most < limit:
        notes.append(
            f"The models stop at {counted(most, 'factor')}, and {listed(short)} may ask for more. "
            "Raise max_factors to see."
        )
    if 0 in counts.values():
        notes.append("The columns may share no factor. The models' criteria start at one.")
    table = pd.concat([*(part.reindex(models.index) for part in figures), models], axis=1)
    suggestions = pd.Series(counts, dtype="Int64", name="n_factors").rename_axis("criterion")
    return FactorCounts(suggestions, table.rename_axis("n_factors"), parallel, fits, notes)
