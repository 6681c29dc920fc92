"""What can be read from any exploratory solution, however it was estimated."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxfa._data import Table
from jaxfa._messages import (
    DataWarning,
    IdentificationWarning,
    listed,
    listing_options,
    one_of,
    warn,
)
from jaxfa.exploratory import _reliability as sums
from jaxfa.exploratory._confirming import cfa_model
from jaxfa.exploratory._determinacy import determinacy, is_regular
from jaxfa.exploratory._estimates import View
from jaxfa.exploratory._loadings_table import LoadingsTable, loadings_table
from jaxfa.exploratory._naming import name_factors, read_factor_names, warn_of_lost_names
from jaxfa.exploratory._rotating import rotation_of
from jaxfa.exploratory._standard import Standard, as_correlations


class Solution(ABC):
    """The base of every result that has rotated factors.

    A subclass has `loadings`, `factor_corr` and `uniquenesses`, in any units and labelled by
    `factor_names`, and the three abstract hooks. Its `rotate` ends in `_rotated_to`.
    """

    loadings: Any
    factor_corr: Any
    uniquenesses: Any

    @property
    @abstractmethod
    def _view(self) -> View:
        """The rotation, the scaling and the names."""

    @abstractmethod
    def _with_view(self, view: View) -> Self:
        """The same result, shown in another way."""

    @abstractmethod
    def _sample_matrix(self) -> np.ndarray | str:
        """The data's own covariances, in their units, with NaN for a pair that is never seen.

        If there are none, a clause that says why.
        """

    @property
    def _data_spread(self) -> np.ndarray:
        """The root of the fitted diagonal, in the units of `_sample_matrix`."""
        return self._standard.spread

    @property
    def _by_likelihood(self) -> bool:
        """False for least squares, which then also fits the second-order factor."""
        return True

    @property
    def _standard(self) -> Standard:
        return Standard.of(self.loadings, self.factor_corr, self.uniquenesses)

    @property
    def _covariates(self) -> Table | None:
        return None

    def _rotated_to(self, view: View) -> Self:
        """The scaling stays. The names go, as they were those of other factors."""
        warn_of_lost_names(self._view.names)
        return self._with_view(replace(view, standardized=self._view.standardized))

    def _scoring_correlations(self) -> np.ndarray | None:
        """The data's, where they would weight the variables otherwise than the model's do."""
        if self._by_likelihood or isinstance(matrix := self._sample_matrix(), str):
            return None
        return matrix if is_regular(matrix := as_correlations(matrix)) else None

    def _hierarchy(self) -> sums.Hierarchy:
        return sums.hierarchy(self._standard, self._view, self._by_likelihood)

    @property
    def factor_names(self) -> list[str]:
        """F1, F2 and so on, or those that `rename_factors` gave."""
        return name_factors(len(self._view.matrix), self._view.names).tolist()

    @property
    def structure(self) -> pd.DataFrame:
        """`loadings @ factor_corr`: once standardized, the variables' correlations with factors."""
        return self.loadings @ self.factor_corr

    @property
    def explained_variance(self) -> pd.DataFrame:
        """Each factor's part of the standardised variables' total variance."""
        return self._standard.explained_variance

    @property
    def rotation(self) -> str:
        """The rotation's name: `"canonical"` if there is none, and `"custom"` for a function."""
        return rotation_of(self._view, self.loadings.index)[0]

    @property
    def rotation_options(self) -> dict[str, Any]:
        """The keywords with which `rotate` repeats the rotation, defaults included."""
        return rotation_of(self._view, self.loadings.index)[1]

    @property
    def rotation_matrix(self) -> pd.DataFrame:
        """T, canonical factors by rotated ones: `loadings @ T.T` are the canonical loadings."""
        canonical = name_factors(len(self._view.matrix))
        return pd.DataFrame(self._view.matrix, canonical, self.factor_names, copy=True)

    def standardized(self) -> Self:
        """The same fit in units in which the scale matrix has ones on its diagonal.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 2)
            >>> fit.standardized().uniquenesses.round(2).tolist()
            [0.47, 0.42, 0.19, 0.35, 0.43]
        """
        return self._with_view(replace(self._view, standardized=True))

    def cfa_model(self, threshold: float = 0.3) -> str:
        """The text for `jaxfa.cfa` of the model that keeps only the salient loadings.

        Each factor's strongest indicator comes first, and so is its marker. The factors of an
        orthogonal rotation stay uncorrelated, and each item is regressed on any covariates.

        Args:
            threshold: The least size of a standardised loading that is kept.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 2)
            >>> print(fit.rotate("varimax").cfa_model(0.35))
            F1 =~ algebra + analysis + statistics + vectors
            F2 =~ mechanics + vectors + algebra
            F1 ~~ 0*F2
        """
        return cfa_model(self._covariates, self._view, self.standardized().loadings, threshold)

    def rename_factors(self, names: Sequence[str] | Mapping[str, str]) -> Self:
        """The same fit with these names wherever its factors appear. Rotate first.

        Args:
            names: One for each factor, in order; or a dict from present names to new ones.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 2).rotate("geomin")
            >>> list(fit.rename_factors(["open book", "closed book"]).scores())
            ['open book', 'closed book']
        """
        given = read_factor_names(names, pd.Index(self.factor_names))
        return self._with_view(replace(self._view, names=given))

    @listing_options
    def loadings_table(
        self,
        threshold: float = 0.3,
        *,
        sort: bool = True,
        decimals: int = 2,
        labels: Mapping[Any, str] | None = None,
    ) -> LoadingsTable:
        """The standardised pattern as a table to publish, in Markdown, LaTeX or HTML.

        Args:
            threshold: Smaller loadings are hidden; 0 shows all.
            sort: Whether to gather the variables by their largest loading, in falling order.
            decimals: How many to write.
            labels: Text to show in place of the columns' names, such as the items' wording.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 2).rotate("geomin")
            >>> print(fit.loadings_table().to_frame().index.tolist())
            ['analysis', 'statistics', 'algebra', 'mechanics', 'vectors']
        """
        return loadings_table(self._standard, self._view.oblique, threshold, sort, decimals, labels)

    def residuals(self, kind: str = "correlation") -> pd.DataFrame:
        """The data's correlations less the fitted ones, given any covariates.

        With gaps or another family than the normal, the data's are those of the unrestricted model
        that `fit_indices` compares with. A pair that is never observed together has NaN.

        Args:
            kind: `"correlation"`, or `"covariance"` for the same in the data's units.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 1)
            >>> round(float(fit.residuals().loc["mechanics", "vectors"]), 2)
            0.15
        """
        one_of("kind", kind, ["correlation", "covariance"])
        if isinstance(matrix := self._sample_matrix(), str):
            raise ValueError(f"There is no matrix to take residuals from, since {matrix}.")
        solution = self._standard
        if kind == "covariance":
            left = matrix - solution.correlations * np.outer(self._data_spread, self._data_spread)
        else:
            left = as_correlations(matrix) - solution.correlations
            np.fill_diagonal(left, 0)
        return pd.DataFrame(left, solution.columns, solution.columns)

    def schmid_leiman(self) -> pd.DataFrame:
        """Standardised loadings on a `general` factor, and on what is left of each of the fit's.

        The general factor is the one factor of `factor_corr`. Uncorrelated factors are first
        rotated by oblimin, except that a bifactor rotation is taken as it is. The last two columns
        are the `communality` and the `uniqueness`. No item is reversed.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 2).rotate("oblimin")
            >>> fit.schmid_leiman().loc["algebra"].round(1).to_dict()
            {'general': 0.8, 'F1': 0.4, 'F2': 0.1, 'communality': 0.8, 'uniqueness': 0.2}
        """
        return sums.schmid_leiman(self._standard, self._hierarchy())

    def reliability(self, reverse: Sequence[Any] | None = None) -> pd.DataFrame:
        """`omega` and `alpha` of the sum of each factor's items, and of the `total` of all.

        `omega` is omega total. `omega_hierarchical` is the part that is due to the general factor
        of `schmid_leiman`, and `omega_group` that of the others. An item belongs to the factor on
        which it loads most there. The sums are of standardised items if the fit is standardized.
        The table's `attrs` list each factor's `"items"`, and those that were `"reversed"`.

        Args:
            reverse: The negatively keyed items, which are subtracted from the sums. By default,
                as in psych, those that load negatively on the general factor; a warning names them.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 2).rotate("oblimin").standardized()
            >>> fit.reliability().loc["total"].round(2).head(3).to_dict()
            {'omega': 0.88, 'alpha': 0.86, 'omega_hierarchical': 0.75}
        """
        solution = self._standard
        flipped = None if reverse is None else sums.read_reversed(reverse, solution.columns)
        matrix = solution.correlations * np.outer(self._data_spread, self._data_spread)
        if isinstance(observed := self._sample_matrix(), str):
            warn(f"The fitted correlations stand in for the data's, since {observed}.", DataWarning)
        else:
            matrix = np.where(np.isnan(observed), matrix, observed)
        if self._view.standardized:
            matrix = as_correlations(matrix)
        return sums.reliability(solution, self._hierarchy(), matrix, flipped)

    def determinacy(self, method: str = "regression") -> pd.Series:
        """The correlation of each factor with its score, for a row without gaps.

        Args:
            method: The scores: `"regression"`, which have the highest, `"bartlett"` or
                `"ten_berge"`.

        Example:
            >>> jaxfa.fit(jaxfa.datasets.exam_marks(), 1).determinacy().round(2).to_dict()
            {'F1': 0.95}
        """
        solution = self._standard
        values = determinacy(solution, method, self._scoring_correlations())
        # Rounding alone can pass one, where a variable is its factor.
        if (beyond := values.round(6) > 1).any():
            warn(
                f"The determinacy of {listed(solution.factors[beyond])} is above 1: the loadings "
                "claim more than the data's correlations hold. Try fewer factors.",
                IdentificationWarning,
            )
        return pd.Series(values, solution.factors, name="determinacy")
