"""The result of a confirmatory fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import pandas as pd

from jaxfa._inference import BootstrapOptions, ChiSquareTest
from jaxfa._messages import listing_options, one_of, optional_flag, warn_of
from jaxfa._numerics import one_blas_thread, stacked
from jaxfa._results import Saved, Summary, criteria
from jaxfa.confirmatory import _modification as modification
from jaxfa.confirmatory import _rows as rows
from jaxfa.confirmatory import _tables as tables
from jaxfa.confirmatory._errors import ConfirmatoryErrors, family_params, report, uncertainty_of
from jaxfa.confirmatory._indices import tests_of
from jaxfa.confirmatory._model import path_models
from jaxfa.confirmatory._path_fit import PathFit, outcome
from jaxfa.confirmatory._state import State
from jaxfa.confirmatory._uncertainty import tails_of
from jaxfa.core import PathModel


@dataclass(frozen=True, eq=False, repr=False)
class ConfirmatoryFit(PathFit, Saved, kind="confirmatory.fit"):
    """A fitted confirmatory model. It is immutable.

    With groups, their values are the first level of each table's index. For a family other than
    the normal, variances and covariances are those of the scale matrix.
    """

    _state: State
    _standardized: bool = False

    loglik = outcome("loglik", "The log-likelihood with all constants, given any covariates.")
    n_params = outcome("n_params", "The distinct free parameters, the family's included.")
    degrees_of_freedom = outcome("degrees_of_freedom", "The moments, less the model's parameters.")

    @property
    def family(self) -> str:
        """The name of the family."""
        return self._state.family.name

    @property
    def family_params(self) -> dict[str, Any]:
        """A dict, such as `{'df': 4.2}`. With groups, each value is a Series."""
        return family_params(self._state, tails_of(stacked(self._state.families)))

    @property
    def aic(self) -> float:
        """`-2 loglik + 2 n_params`; lower is better."""
        return criteria(self.loglik, self.n_params, self.n_obs)[0]

    @property
    def bic(self) -> float:
        """`-2 loglik + log(n_obs) n_params`; lower is better."""
        return criteria(self.loglik, self.n_params, self.n_obs)[1]

    @property
    def robust_weights(self) -> pd.Series:
        """The weight that the family gives each row: small for outliers, and 1 if it is normal."""
        fitted = rows.read_rows(self._state, None, None, "weights")
        return rows.diagnostics(fitted, with_tails=False)["weight"]

    @property
    def model(self) -> PathModel | dict[Any, PathModel]:
        """A pytree of NumPy arrays in the data's units; with groups, a dict of them.

        Its variables are those of `uniquenesses`, and then the columns of `loadings`.
        """
        return path_models(self._state)

    @listing_options
    def standard_errors(
        self, kind: str = "auto", **bootstrap: Unpack[BootstrapOptions]
    ) -> ConfirmatoryErrors:
        """The errors and the covariance of the estimates, standardized if the fit is.

        Args:
            kind: `"observed"` or `"expected"` information; `"sandwich"`, which stays valid when the
                family is wrong; or `"bootstrap"`, which draws rows within each group. `"auto"` is
                the sandwich for sampling weights or clusters, and otherwise observed.
            **bootstrap: `n_boot=500`, `seed=0` and `progress`. For rows in time order,
                `resample="blocks"` and perhaps a `block_length`.

        Example:
            >>> fit = jaxfa.cfa(jaxfa.datasets.exam_marks(), "f =~ algebra + analysis + statistics")
            >>> fit.standard_errors("expected").table()["se"].head(3).round(2).tolist()
            [0.0, 0.16, 0.19]
        """
        spread = uncertainty_of(self._state, kind, self._standardized, **bootstrap)
        warn_of(spread.doubts)
        return ConfirmatoryErrors(self._state, self._standardized, spread)

    def lr_test(self, robust: bool | None = None) -> ChiSquareTest:
        """The likelihood ratio test against unrestricted moments in the same family.

        Args:
            robust: Whether to scale it (Yuan and Bentler, 2000), as lavaan's MLR does. By default
                it is scaled if there are sampling weights or clusters.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> round(jaxfa.cfa(marks, "f =~ " + " + ".join(marks)).lr_test().statistic, 2)
            9.08
        """
        optional_flag("robust", robust, "To compare two fits, use jaxfa.lr_test(smaller, larger).")
        tests = tests_of(self._state)
        scaled = self._state.observations.sample.survey.is_complex if robust is None else robust
        warn_of(tests.doubts(scaled))
        return tests.test(scaled)

    def fit_indices(self, robust: bool = False) -> pd.Series:
        """The chi-square test, RMSEA with its 90% interval, CFI, TLI and SRMR.

        Args:
            robust: Whether those names hold the scaled test and the robust indices of lavaan's
                MLR. Then, and with sampling weights or clusters, there are further entries:
                `scaling_factor`, and lavaan's that end in `_scaled` or `_robust`.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> fit = jaxfa.cfa(marks, "f =~ " + " + ".join(marks))
            >>> fit.fit_indices()[["cfi", "rmsea"]].round(3).to_dict()
            {'cfi': 0.979, 'rmsea': 0.096}
        """
        one_of(
            "robust", robust, [False, True], " To choose indices: fit_indices()[['cfi', 'tli']]."
        )
        tests = tests_of(self._state)
        warn_of(tests.doubts(robust or self._state.observations.sample.survey.is_complex))
        return tests.indices(robust)

    def modification_indices(self) -> pd.DataFrame:
        """For each parameter that could be freed, the chi-square it would gain, largest first.

        `mi` is that score test, unscaled, and `epc` the expected change in the parameter.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> fit = jaxfa.cfa(marks, "f =~ " + " + ".join(marks))
            >>> fit.modification_indices().loc[0, ["lhs", "op", "rhs"]].tolist()
            ['mechanics', '~~', 'vectors']
        """
        with one_blas_thread():
            return modification.modification_indices(self._state)

    def equality_tests(self) -> pd.DataFrame:
        """For each parameter that is held equal, the score test of releasing it, largest first.

        Among three or more groups it is released in all, and `furthest_group` is the one whose
        release alone would gain most.

        Example:
            >>> model = "f =~ algebra + a*analysis + a*statistics"
            >>> jaxfa.cfa(jaxfa.datasets.exam_marks(), model).equality_tests()["label"].tolist()
            ['a']
        """
        with one_blas_thread():
            return modification.equality_tests(self._state)

    def residuals(self, kind: str = "correlation") -> pd.DataFrame:
        """The data's correlations less the fitted ones. With gaps, the data's are estimated.

        Args:
            kind: `"correlation"`, or `"covariance"` for the same in the data's units.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> fit = jaxfa.cfa(marks, "f =~ " + " + ".join(marks))
            >>> round(float(fit.residuals().loc["mechanics", "vectors"]), 2)
            0.15
        """
        pairs = tables.moments_of(self._state, "matrix to take residuals from")
        return tables.residuals(self._state, pairs, kind)

    def reliability(self, reverse: Sequence[str] | None = ()) -> pd.DataFrame:
        """`omega` and `alpha` of the sum of each factor's items, and of the `total` of all.

        For a general or a second-order factor it is omega hierarchical. Unlike those of
        `FactorFit.reliability`, the sums are of the raw items even after `standardized()`, and no
        item is reversed unless it is named.

        Args:
            reverse: The negatively keyed items, which are subtracted from the sums.

        Example:
            >>> fit = jaxfa.cfa(jaxfa.datasets.exam_marks(), "f =~ algebra + analysis + statistics")
            >>> fit.reliability().loc["f"].round(2).to_dict()
            {'omega': 0.84, 'alpha': 0.83}
        """
        return tables.reliability(
            self._state, tables.moments_of(self._state, "reliability"), reverse
        )

    @listing_options
    def scores(
        self,
        data: Any = None,
        *,
        group: Any = None,
        method: str = "regression",
        return_sd: bool = False,
    ) -> Any:
        """The factor scores of each row, in the model's own scale, with the data's index.

        Args:
            data: New rows, with the model's columns and the group's; by default those fitted.
            group: The new rows' groups, if they are not in the column that was fitted.
            method: `"regression"` is the factors' mean given the row. `"bartlett"` is the weighted
                least squares estimate, which is not shrunk.
            return_sd: Whether to return `(mean, sd)`, with the scores' errors given the estimates.

        Example:
            >>> fit = jaxfa.cfa(jaxfa.datasets.exam_marks(), "f =~ algebra + analysis + statistics")
            >>> fit.scores().shape
            (88, 1)
        """
        if isinstance(data, str) and data.lower() in ("regression", "bartlett"):
            raise TypeError(f"The first argument is the data. Write method={data.lower()!r}.")
        predicted = rows.scores(rows.read_rows(self._state, data, group, "scores"), method)
        return predicted if return_sd else predicted.mean

    def diagnostics(self, data: Any = None, *, group: Any = None) -> pd.DataFrame:
        """Each row's `n_observed`, `distance`, `tail_probability`, `weight` and `loglik`.

        The contaminated family adds an `outlier_probability`.

        Args:
            data, group: As in `scores`.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> fit = jaxfa.cfa(marks, "f =~ " + " + ".join(marks))
            >>> int(fit.diagnostics()["distance"].idxmax())
            80
        """
        return rows.diagnostics(rows.read_rows(self._state, data, group, "diagnostics"))

    def summary(
        self, errors: str | ConfirmatoryErrors | None = "auto", *, standardized: bool = False
    ) -> Summary:
        """The fit indices, the estimates with their errors, and any doubts, as text.

        Args:
            errors: A kind of `standard_errors`, its result, or None.
            standardized: Whether the errors too are those of the standardised solution.

        Example:
            >>> fit = jaxfa.cfa(jaxfa.datasets.exam_marks(), "f =~ algebra + analysis + statistics")
            >>> "f =~ analysis" in fit.summary()
            True
        """
        if standardized:
            return self.standardized().summary(errors)
        state, standardized = self._state, self._standardized
        if isinstance(errors, ConfirmatoryErrors):
            return report(state, standardized, self._own(errors)._uncertainty).render()
        spread = None if errors is None else uncertainty_of(state, errors, standardized)
        return report(state, standardized, spread).render()

    def __repr__(self) -> str:
        return (
            f"ConfirmatoryFit(family={self.family!r}, n_factors={self.n_factors}, "
            f"n_obs={self.n_obs}, loglik={self.loglik:.3f}, converged={self.converged})"
        )

    def _repr_html_(self) -> str:
        return self.summary(None)._repr_html_()
