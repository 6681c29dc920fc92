"""The data that a fit was made from, kept for its errors and diagnostics."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxfa.analysis._sample import Sample
from jaxfa.analysis._table import Table
from jaxfa.core._batch.dataset import Dataset, covariance_rows
from jaxfa.core._units import Units


@dataclass(frozen=True, eq=False)
class Source:
    """Rows, or a covariance matrix.

    Attributes:
        sample: The rows; for a covariance matrix, the matrix.
        matrix_n_obs: The number of observations behind a covariance matrix; None for rows.
        streamed_n_obs: The number of rows in all the chunks, if `sample` is only the first.
        known_units: Those of a fit that was loaded.
    """

    sample: Sample
    matrix_n_obs: float | None = None
    streamed_n_obs: int | None = None
    known_units: Units | None = None

    @property
    def columns(self) -> pd.Index:
        return self.sample.table.columns

    @property
    def covariate_names(self) -> pd.Index:
        return pd.Index([]) if self.sample.covariates is None else self.sample.covariates.columns

    @property
    def n_obs(self) -> float:
        return self.matrix_n_obs or self.streamed_n_obs or self.sample.n_obs

    @cached_property
    def n_rows(self) -> float:
        """What limits the number of factors: neither the rows nor their weight may be too few."""
        return self.matrix_n_obs or min(self.n_obs, int(self.sample.used.sum()))

    def rows(self, purpose: str) -> Sample:
        if self.matrix_n_obs is not None:
            raise ValueError(
                f"This fit was made from a covariance matrix, and {purpose} cannot be had without "
                "the rows. Use jaxfa.fit on the data."
            )
        self._check_kept(purpose)
        return self.sample

    def _check_kept(self, purpose: str) -> None:
        if self.streamed_n_obs is not None:
            raise ValueError(f"This fit was made from chunks, and lacks the rows for {purpose}.")

    @property
    def units(self) -> Units:
        return self._dataset.units

    @property
    def dataset(self) -> Dataset:
        self._check_kept("standard errors or tests")
        return self._dataset

    @cached_property
    def _dataset(self) -> Dataset:
        sample, values = self.sample, self.sample.table.values
        if self.matrix_n_obs is not None:
            return covariance_rows(values, self.matrix_n_obs, self.known_units)
        used = slice(None) if sample.used.all() else sample.used
        weights = np.ones(len(values)) if sample.weights is None else sample.weights
        return Dataset(values[used], design_of(sample)[used], weights[used], self.known_units)


def design_of(sample: Sample) -> np.ndarray:
    ones = np.ones((len(sample.table.values), 1))
    return ones if sample.covariates is None else np.hstack([ones, sample.covariates.values])


def frozen_copy(values: np.ndarray) -> np.ndarray:
    copy = np.array(values, order="C")
    copy.flags.writeable = False
    return copy


def own_copy(sample: Sample) -> Sample:
    """The user may change their arrays after the fit."""

    def copied(table: Table) -> Table:
        return replace(table, values=frozen_copy(table.values))

    return Sample(
        copied(sample.table),
        None if sample.covariates is None else copied(sample.covariates),
        None if sample.weights is None else frozen_copy(sample.weights),
    )
