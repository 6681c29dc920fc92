"""The design that a formula gives to new rows. Pickled fits name the class and its fields."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data.codes import warn_of_codes
from jaxfa._data.conversion import NUMERIC_KINDS
from jaxfa._data.formulas import as_numbers, categories, check_finite, evaluate, read_frame
from jaxfa._data.new_rows import warn_of_other_covariates
from jaxfa._data.table import Table, check_present
from jaxfa._messages import DataWarning, counted, listed, quoted, warn

INTERCEPT = "Intercept"


def warn_of_gaps(gaps: np.ndarray, index: pd.Index, names: pd.Index, fault: str) -> None:
    if len(rows := np.flatnonzero(gaps.any(axis=1))):
        where = f"{counted(len(rows), 'row')}, first in row {quoted(index[rows][0])}"
        culprits = listed(names[np.flatnonzero(gaps.any(axis=0))])
        warn(f"The prediction is NaN in {where}, as {fault}: {culprits}.", DataWarning)


def _as_table(frame: pd.DataFrame) -> Table:
    values = frame.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    return Table(values, frame.columns, frame.index, True)


@dataclass(frozen=True, eq=False)
class Formula:
    """A fitted formula. `fitted` holds the columns that the recipe reads."""

    recipe: Any
    fitted: pd.DataFrame
    numeric: tuple[str, ...]

    def __call__(self, data: Any) -> tuple[np.ndarray, pd.Index]:
        frame = self.read(self.fitted if data is None else read_frame(data))
        if data is not None and (names := list(self.numeric)):
            self.warn_of_codes(frame)
            warn_of_other_covariates(_as_table(frame[names]), _as_table(self.fitted[names]))
        design, missing = self.evaluated(frame), frame.isna().to_numpy(bool)
        undefined = np.isnan(design) & ~missing.any(axis=1, keepdims=True)
        terms = pd.Index(self.recipe.column_names)
        warn_of_gaps(missing, frame.index, frame.columns, "covariates are missing")
        warn_of_gaps(undefined, frame.index, terms, "terms are undefined")
        return design, frame.index

    def warn_of_codes(self, frame: pd.DataFrame) -> None:
        """In the variables themselves, since a transformation would disguise one."""
        if names := list(self.numeric):
            warn_of_codes(_as_table(frame[names]), "data", _as_table(self.fitted[names]).values)

    def evaluated(self, frame: pd.DataFrame) -> np.ndarray:
        """The design of rows that were `read`, with NaN for what is missing or undefined."""
        design = np.full((len(frame), len(self.recipe.column_names)), np.nan)
        complete: Any = ~frame.isna().to_numpy(bool).any(axis=1)
        if complete.any():
            design[complete] = evaluate(self.recipe, frame[complete])
        return np.where(np.isfinite(design), design, np.nan)

    def read(self, frame: pd.DataFrame) -> pd.DataFrame:
        check_present(self.fitted.columns, frame.columns, "data")
        frame = frame[self.fitted.columns].copy()
        for name in self.fitted.columns:
            if name not in self.numeric:
                frame[name] = frame[name].astype(object)
            elif frame[name].dtype.kind not in NUMERIC_KINDS:
                frame[name] = as_numbers(frame, name)
        check_finite(frame)
        return frame


def formula_design(side: Any, recipe: Any, frame: pd.DataFrame, variables: pd.DataFrame) -> Formula:
    """`variables` are those of the fitted rows; `frame` also has the rows without a response."""
    rows = frame[variables.columns].copy()
    numeric = tuple(name for name in rows.columns if variables[name].dtype.kind in NUMERIC_KINDS)
    for name in categories(side, variables).values():
        # A category that only rows without a response have is as good as missing.
        rows[name] = rows[name].where(rows[name].isin(variables[name].unique()))
    return Formula(recipe, rows, numeric)
