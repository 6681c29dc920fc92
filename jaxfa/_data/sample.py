"""What a fit is made from, kept for its errors and diagnostics."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxfa._data.codes import code_doubts
from jaxfa._data.dataset import Dataset, covariance_rows
from jaxfa._data.survey import SIMPLE, Survey
from jaxfa._data.table import Table, row_blocks
from jaxfa._messages import Doubt
from jaxfa.core import Units

_AS_CATEGORIES = " For an effect of each category, use column.cat.as_unordered()."
_NO_NAMES = pd.Index([])


@dataclass(frozen=True, eq=False)
class Sample:
    """Data with their covariates and weights, row for row; or a covariance matrix.

    Rows that are not `used` are kept, so that results line up with the input. Their covariates
    may be NaN.

    Attributes:
        matrix_n_obs: The number of observations behind `table`, if that is a covariance matrix.
        streamed_n_obs: The `n_obs` of all the chunks, if `table` is only the first.
        known_units: Those of a fit that was loaded, or of a table that was measured in a batch.
    """

    table: Table
    covariates: Table | None = None
    weights: np.ndarray | None = None
    matrix_n_obs: float | None = None
    streamed_n_obs: float | None = None
    known_units: Units | None = None
    survey: Survey = SIMPLE

    @property
    def columns(self) -> pd.Index:
        return self.table.columns

    @cached_property
    def covariate_names(self) -> pd.Index:
        return _NO_NAMES.view() if self.covariates is None else self.covariates.columns

    @cached_property
    def used(self) -> np.ndarray:
        """Marks the rows with a positive weight and at least one observed value."""
        values = self.table.values
        used = np.ones(len(values), dtype=bool) if self.weights is None else self.weights > 0
        for rows in row_blocks(values):
            missing = np.isnan(values[rows])
            if missing.any():
                used[rows] &= ~missing.all(axis=1)
        used.flags.writeable = False
        return used

    @cached_property
    def n_obs(self) -> int | float:
        """The sum of the used rows' frequencies, unless it was given; an `int` when it is whole."""
        counts_rows = self.weights is None or self.survey.sampling
        weights = self.used if counts_rows else np.asarray(self.weights)[self.used]
        total = float(self.matrix_n_obs or self.streamed_n_obs or weights.sum())
        return int(total) if total.is_integer() else total

    @cached_property
    def n_rows(self) -> float:
        """What limits the number of factors: neither the rows nor their weight may be too few."""
        return self.matrix_n_obs or min(self.n_obs, int(self.used.sum()))

    @property
    def doubts_about_counts(self) -> list[Doubt]:
        """About any error, test or criterion."""
        return self.survey.doubts(None if self.weights is None else self.weights[self.used])

    @property
    def design(self) -> np.ndarray:
        """A column of ones, and then the covariates."""
        ones = np.ones((len(self.table.values), 1))
        return ones if self.covariates is None else np.hstack([ones, self.covariates.values])

    def code_doubts(self, label: str = "data", fitted: "Sample | None" = None) -> list[Doubt]:
        """About values that seem to mark missing ones. New rows are seen beside the `fitted`."""
        if self.matrix_n_obs is not None:
            return []
        rows = None if fitted is None or fitted.matrix_n_obs else fitted.table.values
        doubts = code_doubts(self.table, self.used, label, known=rows)
        # A formula's variables were looked at as they were read.
        if self.covariates is not None and not self.covariates.from_formula:
            rows = fitted.covariates.values if fitted and fitted.covariates else None
            label = f"the covariates of {label}"
            doubts += code_doubts(self.covariates, self.used, label, known=rows, complete=True)
        return doubts

    def value_doubts(self, label: str = "data", fitted: "Sample | None" = None) -> list[Doubt]:
        """About codes, and about labels that were made numbers."""
        doubts = self.table.order_doubts(label, fitted.table if fitted else None)
        if self.covariates is not None:
            known = fitted.covariates if fitted else None
            own = self.covariates.order_doubts(f"the covariates of {label}", known)
            doubts += [replace(doubt, detail=doubt.detail + _AS_CATEGORIES) for doubt in own]
        return doubts + self.code_doubts(label, fitted)

    @cached_property
    def has_codes(self) -> bool:
        return bool(self.code_doubts())

    def rows(self, purpose: str) -> "Sample":
        if self.matrix_n_obs is not None:
            raise ValueError(
                f"This fit was made from a covariance matrix, and {purpose} cannot be had without "
                "the rows. Use jaxfa.fit on the data."
            )
        self._check_kept(purpose)
        return self

    def _check_kept(self, purpose: str) -> None:
        if self.streamed_n_obs is not None:
            raise ValueError(f"This fit was made from chunks, and lacks the rows for {purpose}.")

    @property
    def units(self) -> Units:
        return self.known_units or self._dataset.units

    @property
    def dataset(self) -> Dataset:
        self._check_kept("standard errors or tests")
        return self._dataset

    @cached_property
    def _dataset(self) -> Dataset:
        values = self.table.values
        if self.matrix_n_obs is not None:
            return covariance_rows(values, self.matrix_n_obs, self.known_units)
        used = slice(None) if self.used.all() else self.used
        weights = np.ones(len(values)) if self.weights is None else self.weights
        return Dataset(values[used], self.design[used], weights[used], self.known_units)


def frozen_copy(values: np.ndarray) -> np.ndarray:
    copy = np.array(values, order="C")
    copy.flags.writeable = False
    return copy


def own_copy(sample: Sample) -> Sample:
    """The user may change their arrays after the fit."""
    table, beside, weights = sample.table, sample.covariates, sample.weights
    return replace(
        sample,
        table=replace(table, values=frozen_copy(table.values)),
        covariates=beside and replace(beside, values=frozen_copy(beside.values)),
        weights=None if weights is None else frozen_copy(weights),
    )
