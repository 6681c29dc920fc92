"""The covariates of the rows that a fit predicts. Pickled fits name the class and its field."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data.codes import warn_of_codes
from jaxfa._data.coding import coded_like
from jaxfa._data.designs import warn_of_gaps
from jaxfa._data.new_rows import warn_of_other_covariates
from jaxfa._data.table import Table
from jaxfa._messages import warn_of


def read_covariates(data: Any, fitted: Table) -> Table:
    """Those of new rows, in the columns that were fitted."""
    table = coded_like(data, fitted)
    warn_of(table.order_doubts("the covariates", fitted))
    if not fitted.from_formula:
        warn_of_codes(table, "the covariates", fitted.values)
    warn_of_other_covariates(table, fitted)
    return table


@dataclass(frozen=True, eq=False)
class Covariates:
    """The design of `fit`: an intercept, and then the columns of `table`."""

    table: Table

    def __call__(self, data: Any) -> tuple[np.ndarray, pd.Index]:
        table = self.table
        if data is not None:
            if not len(table.columns):
                raise ValueError("Covariates were given, but the model was fitted without any.")
            table = read_covariates(data, table)
        warn_of_gaps(np.isnan(table.values), table.index, table.columns, "covariates are missing")
        return np.column_stack([np.ones(len(table.index)), table.values]), table.index
