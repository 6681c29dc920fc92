"""A solution in the units in which every variable and every factor has a variance of one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


def as_correlations(matrix: np.ndarray) -> np.ndarray:
    spread = np.sqrt(np.diag(matrix))
    return matrix / np.outer(spread, spread)


@dataclass(frozen=True, eq=False)
class Standard:
    """`spread` is what each variable's loadings were divided by."""

    pattern: np.ndarray
    factor_corr: np.ndarray
    uniquenesses: np.ndarray
    spread: np.ndarray
    columns: pd.Index
    factors: pd.Index

    @classmethod
    def of(
        cls, loadings: pd.DataFrame, factor_corr: pd.DataFrame, uniquenesses: pd.Series
    ) -> "Standard":
        pattern, phi, own = (np.asarray(x, float) for x in (loadings, factor_corr, uniquenesses))
        spread = np.sqrt((pattern @ phi * pattern).sum(axis=1) + own)
        return cls(pattern / spread[:, None], phi, own / spread**2, spread, *loadings.axes)

    @property
    def structure(self) -> np.ndarray:
        return self.pattern @ self.factor_corr

    @property
    def correlations(self) -> np.ndarray:
        """Those of the variables, as the model has them."""
        return self.structure @ self.pattern.T + np.diag(self.uniquenesses)

    @property
    def explained_variance(self) -> pd.DataFrame:
        variance = (self.pattern * self.structure).sum(axis=0)
        share = variance / len(self.pattern)
        table = {"variance": variance, "proportion": share, "cumulative": share.cumsum()}
        return pd.DataFrame(table, self.factors)
