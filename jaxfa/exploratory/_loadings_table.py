"""The table of loadings that goes into a paper."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._messages import label_text, listed, number_between, one_of, whole_number
from jaxfa._results import Grid, Saved, as_html, as_latex, as_markdown, as_text
from jaxfa.exploratory._naming import unused
from jaxfa.exploratory._standard import Standard

# A float64 near one has no more.
_MOST_DECIMALS = 15


@dataclass(frozen=True, eq=False, repr=False)
class LoadingsTable(Saved, kind="exploratory.loadings_table"):
    """The result of `FactorFit.loadings_table`. It prints as text, and as HTML in a notebook.

    Under the variables' rows come each factor's explained variance, its proportion of the total,
    and after an oblique rotation the factors' correlations.
    """

    _variables: pd.DataFrame
    _factors: pd.DataFrame
    _decimals: int

    def to_frame(self) -> pd.DataFrame:
        """The variables' rows, not rounded, with NaN for each hidden loading.

        Example:
            >>> table = jaxfa.fit(jaxfa.datasets.exam_marks(), 2).rotate("geomin").loadings_table()
            >>> table.to_frame().loc["analysis"].round(2).dropna().to_dict()
            {'F1': 0.81, 'communality': 0.65, 'uniqueness': 0.35}
        """
        return self._variables.copy()

    def to_markdown(self) -> str:
        """A pipe table, as GitHub, Quarto and Pandoc read it.

        Example:
            >>> table = jaxfa.fit(jaxfa.datasets.exam_marks(), 1).loadings_table()
            >>> table.to_markdown().splitlines()[2]
            '| algebra    | 0.92 |        0.84 |       0.16 |'
        """
        return as_markdown(self._grid)

    def to_latex(self) -> str:
        """A `tabular`, with the rules of the package `booktabs`.

        Example:
            >>> table = jaxfa.fit(jaxfa.datasets.exam_marks(), 1).loadings_table()
            >>> "algebra    & 0.92 &" in table.to_latex()
            True
        """
        return as_latex(self._grid)

    def to_html(self) -> str:
        """A `<table>`, which a word processor opens too.

        Example:
            >>> table = jaxfa.fit(jaxfa.datasets.exam_marks(), 1).loadings_table()
            >>> table.to_html().count("<tr>")
            8
        """
        return as_html(self._grid)

    @property
    def _grid(self) -> Grid:
        def text(value: float) -> str:
            return "" if np.isnan(value) else f"{value:z.{self._decimals}f}"

        blocks = [
            [
                [label_text(label), *map(text, row)]
                for label, row in zip(part.index, part.to_numpy(), strict=True)
            ]
            for part in (self._variables, self._factors)
        ]
        return Grid(["", *self._variables.columns], blocks)

    def __repr__(self) -> str:
        return as_text(self._grid)

    def _repr_html_(self) -> str:
        return self.to_html()


def _labelled(columns: pd.Index, labels: Any) -> pd.Index:
    if labels is None:
        return columns
    if not isinstance(labels, Mapping | pd.Series):
        raise TypeError(f"labels must be a dict from columns to text, not {type(labels).__name__}.")
    # A codebook may well describe more items than were fitted.
    known = dict(labels.dropna() if isinstance(labels, pd.Series) else labels)
    if known and not any(column in known for column in columns):
        raise ValueError(f"labels names none of the columns, which are {listed(columns)}.")
    return pd.Index([known.get(column, column) for column in columns], tupleize_cols=False)


def loadings_table(
    solution: Standard, oblique: bool, threshold: float, sort: bool, decimals: int, labels: Any
) -> LoadingsTable:
    if not (np.ndim(threshold) == 0 and threshold == 0):
        threshold = number_between("threshold", threshold, 0, 1)
    one_of("sort", sort, [True, False])
    if whole_number("decimals", decimals, 0) > _MOST_DECIMALS:
        raise ValueError(f"decimals must be at most {_MOST_DECIMALS}, not {decimals}.")
    sizes, factors = np.abs(solution.pattern), solution.factors
    shown, own = np.where(sizes >= threshold, solution.pattern, np.nan), solution.uniquenesses
    headings = [*factors, *(unused(name, factors) for name in ("communality", "uniqueness"))]
    variables = pd.DataFrame(
        np.c_[shown, 1 - own, own], _labelled(solution.columns, labels), headings
    )
    if sort:
        variables = variables.iloc[np.lexsort((-sizes.max(axis=1), sizes.argmax(axis=1)))]
    below = [solution.explained_variance[["variance", "proportion"]].T]
    if oblique:
        lower = np.where(np.tri(len(factors), k=-1), solution.factor_corr, np.nan)
        below.append(pd.DataFrame(lower, "correlation with " + factors, factors)[1:])
    return LoadingsTable(variables, pd.concat(below).reindex(columns=headings), int(decimals))
