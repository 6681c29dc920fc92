"""The correlations of the normal responses behind ordinal answers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._messages import counted, listing_options, warn_of
from jaxfa._results import Cell, Report, Saved, Summary
from jaxfa.ordinal._doubts import category_doubts, pair_doubts
from jaxfa.ordinal._fitted import threshold_table
from jaxfa.ordinal._items import Items, read_items


@dataclass(frozen=True, eq=False, repr=False)
class Polychoric(Saved, kind="ordinal.polychoric"):
    """The result of `polychoric`.

    Attributes:
        correlations: NaN for a pair that no row has.
        standard_errors: Theirs; NaN too for a pair that is perfectly related.
        thresholds: Items by `t1`, `t2` and so on, with NaN beyond an item's last.
        threshold_errors: Theirs.
        categories: Each ordinal column's, from lowest to highest.
        counts: The rows that have both of a pair, or their weight.
        empty_cells: Their number in the table of each two ordinal columns.
        n_obs: The rows with an answer, or the sum of their frequency weights.
        notes: The warnings that were given.
    """

    correlations: pd.DataFrame
    standard_errors: pd.DataFrame
    thresholds: pd.DataFrame
    threshold_errors: pd.DataFrame
    categories: dict[Any, list[Any]]
    counts: pd.DataFrame
    empty_cells: pd.DataFrame
    n_obs: float
    notes: list[str]

    def summary(self) -> Summary:
        """The correlations and the thresholds, with their errors in brackets, as text.

        Example:
            >>> "Thresholds" in jaxfa.polychoric(jaxfa.datasets.exam_marks() >= 50).summary()
            True
        """

        def shown(values: pd.DataFrame, errors: pd.DataFrame, marks: Any) -> pd.DataFrame:
            text = np.vectorize(Cell, otypes=[object])(values, 1.0, errors)
            return pd.DataFrame(np.where(marks, text, ""), values.index, values.columns)

        p, n_ordinal = len(self.correlations), len(self.thresholds)
        kinds = "Polychoric" if n_ordinal == p else "Polychoric and polyserial"
        heading = f"{kinds} correlations of {p} columns: {counted(self.n_obs, 'observation')}"
        with np.errstate(invalid="ignore"):
            below = shown(self.correlations, self.standard_errors, np.tri(p, k=-1, dtype=bool))
            cuts = shown(self.thresholds, self.threshold_errors, self.thresholds.notna())
        tables = {"Correlations": below.iloc[1:, :-1], "Thresholds": cuts}
        return Report([heading, "Standard errors in brackets"], tables, self.notes).render()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _result(items: Items, notes: list[str]) -> Polychoric:
    (own,), order = items.statistics, items.order
    unscaled = own if order.ordinal.all() else replace(own, standardized=True)
    (errors,) = np.sqrt(items.variances_at([unscaled]))
    by_threshold = np.zeros(order.cuts.shape)
    by_threshold[order.locations] = errors[: len(order.locations[0])]

    def square(values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, items.columns, items.columns)

    by_pair = np.where(own.present & ~own.extreme, errors[order.is_pair], np.nan)
    return Polychoric(
        items.correlation_table(own),
        square(order.square(by_pair, 0.0)),
        threshold_table(items, own.thresholds),
        threshold_table(items, by_threshold),
        items.category_names,
        square(own.together),
        square(order.square(own.empty_cells, 0).astype(int)),
        items.observations.n_obs,
        notes,
    )


@listing_options
def polychoric(
    data: Any,
    ordered: Any = True,
    *,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
) -> Polychoric:
    """Polychoric, tetrachoric and polyserial correlations, by Olsson's (1979) two steps.

    A column's thresholds come from all its answers, and a correlation from the rows with both.

    Args:
        data: Codes, booleans, or ordered categories of pandas or polars. NaN means missing.
        ordered: The ordinal columns, if some are continuous.
        sample_weight, weight_kind, cluster: As in `fit`.

    Warns:
        DataWarning: For unused or rare categories, for a 2 x 2 table with an empty cell, and for
            correlations that are perfect or not positive definite.

    Example:
        >>> found = jaxfa.polychoric(jaxfa.datasets.exam_marks() >= 50)
        >>> round(float(found.correlations.loc["algebra", "analysis"]), 2)
        0.74
    """
    items = read_items(data, ordered, sample_weight, weight_kind, cluster)
    items.check_pairs()
    with items.threads():
        doubts = category_doubts(items) + pair_doubts(items) + items.sample.doubts_about_counts
        warn_of(doubts)
        return _result(items, [*map(str, doubts)])
