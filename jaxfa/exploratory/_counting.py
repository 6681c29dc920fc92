"""One call for every criterion of the number of factors."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxfa._data import Sample, min_rows, read_rows_or_matrix
from jaxfa._data import max_factors as most_identified
from jaxfa._messages import listing_options, saying_once, whole_number
from jaxfa._search import FitOptions
from jaxfa.exploratory._collections import Selection
from jaxfa.exploratory._criteria import FactorCounts, default_most, side_by_side
from jaxfa.exploratory._eigenvalues import KINDS, minimum_average_partial, parallel_analyses
from jaxfa.exploratory._fitting import select_continuous
from jaxfa.exploratory._result import FactorFit
from jaxfa.exploratory._screening import regular_correlations, screened_correlations
from jaxfa.families import Family

# The entries of `fit_indices` that are shown, and those that replace them for a survey.
_INDICES = {"p_value": "p_value_scaled", "rmsea": "rmsea_robust", "cfi": "cfi_robust"}


def _limit(source: Sample, n_folds: int | None) -> int:
    """The most factors that the columns identify, and that the rows of each fold can hold."""
    rows = source.n_rows if n_folds is None else source.n_rows - np.ceil(source.n_rows / n_folds)
    counts = range(1, most_identified(len(source.columns)) + 1)
    return max((count for count in counts if min_rows(count, 0) <= rows), default=1)


def _indices(fit: FactorFit) -> dict[str, float]:
    state = fit._state
    if state.degrees_of_freedom <= 0 or state.source.n_rows <= len(state.source.columns):
        return {}
    found, scaled = fit.fit_indices(), state.source.survey.is_complex
    shown = {name: found[other if scaled else name] for name, other in _INDICES.items()}
    return shown | {"srmr": found["srmr"]}


def _models(grid: Selection) -> pd.DataFrame:
    table = grid.table.set_index("n_factors")
    indices = pd.DataFrame([_indices(fit) for fit in grid.values()], table.index)
    doubts = table[["n_heywood", "degenerate"] if table["degenerate"].any() else ["n_heywood"]]
    return pd.concat([table.filter(["bic", "aic", "cv_loglik"]), indices, doubts], axis=1)


@listing_options
def count_factors(
    data: Any,
    max_factors: int | None = None,
    family: str | Family = "normal",
    *,
    n_obs: float | None = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    smooth: bool = False,
    n_draws: int = 200,
    quantile: float = 0.95,
    n_folds: int | None = 5,
    **options: Unpack[FitOptions],
) -> FactorCounts:
    """`jaxfa.count_factors` for continuous columns."""
    if isinstance(family, list | tuple):
        raise TypeError(f"family must be one name, not {family!r}. To compare, use jaxfa.select.")
    most = None if max_factors is None else whole_number("max_factors", max_factors, 1)
    folds = None if n_folds is None or n_obs is not None else whole_number("n_folds", n_folds, 2)
    design: Any = {"sample_weight": sample_weight, "weight_kind": weight_kind, "cluster": cluster}
    with saying_once():
        source = read_rows_or_matrix(data, n_obs, smooth, None, sample_weight, weight_kind, cluster)
        kinds, regular, notes = [*KINDS], None, []
        try:
            regular = regular_correlations(source, smooth)
        except ValueError as error:
            kinds = kinds[:2] if source.n_rows > len(source.columns) else kinds[:1]
            absent = ["map", *(f"parallel_{kind}" for kind in KINDS[len(kinds) :])]
            notes.append(f"Left out: {', '.join(absent)}. {error}")
        correlations = screened_correlations(source, options.get("seed", 0), regular)
        progress = options.get("progress")
        parallel = parallel_analyses(correlations, kinds, n_draws, quantile, progress)
        partials = None if regular is None else minimum_average_partial(regular)

        limit = _limit(source, folds)
        grid = select_continuous(
            data,
            range(1, min(most or default_most(parallel, partials), limit) + 1),
            family,
            criterion="cv" if folds else "bic",
            n_obs=n_obs,
            smooth=smooth,
            **design | options | ({"n_folds": folds} if folds else {}),
        )
        models = _models(grid)
    if most and most > limit:
        notes.append(f"The models stop at {limit}, as these data cannot determine more factors.")
    fits = {fit.n_factors: fit for fit in grid.values()}
    return side_by_side(parallel, partials, models, fits, limit, notes)
