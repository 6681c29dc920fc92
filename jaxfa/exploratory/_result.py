"""The result of a fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import jax
import numpy as np
import pandas as pd

from jaxfa._data import Table, frozen_copy
from jaxfa._inference import BootstrapOptions, ChiSquareTest, uncertainty
from jaxfa._messages import listing_options, one_of, warn_of
from jaxfa._results import Saved, Summary, criteria
from jaxfa.core import FactorModel, column_spread, turned
from jaxfa.exploratory import _fit_indices as checks
from jaxfa.exploratory import _rows as rows
from jaxfa.exploratory._determinacy import SCORES
from jaxfa.exploratory._errors import StandardErrors, check_belongs, report
from jaxfa.exploratory._estimates import View
from jaxfa.exploratory._observed import sample_matrix
from jaxfa.exploratory._rotating import rotated_view
from jaxfa.exploratory._rows import Prediction
from jaxfa.exploratory._solution import Solution
from jaxfa.exploratory._state import State
from jaxfa.exploratory._ten_berge import ten_berge_scores
from jaxfa.exploratory._uncertainty import FactorEstimator, influence
from jaxfa.rotation import DEFAULT_STARTS


def _estimate(name: str, doc: str) -> Any:
    return property(lambda self: self._state.field(self._state.estimates, name), doc=doc)


def _outcome(name: str, doc: str) -> Any:
    return property(lambda self: getattr(self._state.found, name), doc=doc)


@dataclass(frozen=True, eq=False, repr=False)
class FactorFit(Solution, Saved, kind="exploratory.fit"):
    """A fitted factor model. It is immutable: `rotate` and `standardized` return new ones.

    The scale matrix is `loadings @ factor_corr @ loadings.T + diag(uniquenesses)`. It is the
    covariance for the normal and skew-normal families, and proportional to it for most others.
    """

    _state: State

    mean = _estimate("mean", "A Series: the centre, when any covariates are zero.")
    loadings = _estimate("loadings", "A DataFrame, variables by factors: the pattern.")
    uniquenesses = _estimate("uniquenesses", "A Series: the errors' part of the scale matrix.")
    communalities = _estimate("communalities", "A Series: the factors' part of its diagonal.")
    factor_corr = _estimate("factor_corr", "A DataFrame; the identity unless rotated obliquely.")
    family_params = _estimate("family_params", "A dict, such as `{'df': 4.2}`.")
    coefficients = _estimate("coefficients", "A DataFrame, covariates by variables, or None.")
    loglik = _outcome("loglik", "The log-likelihood, with all constants, in the data's own units.")
    converged = _outcome("converged", "Whether the best start ended within `tol` of a maximum.")
    n_steps = _outcome("n_steps", "The number of steps that the best start took.")
    n_starts = _outcome("n_starts", "The number of starts that were tried.")
    starts_at_best = _outcome("starts_at_best", "How many of them came within 0.01 of `loglik`.")

    @property
    def family(self) -> str:
        """The name of the family."""
        return self._state.family.name

    @property
    def estimator(self) -> str:
        """Its name. Unless it is `"ml"`, `loglik` is that of the estimates, and no maximum."""
        return self._state.options.estimator

    @property
    def n_factors(self) -> int:
        """The number of factors."""
        return self._state.n_factors

    @property
    def n_obs(self) -> float:
        """The number of rows with an observed value, or the sum of their frequency weights."""
        return self._state.source.n_obs

    @property
    def n_params(self) -> int:
        """The number of free parameters, the means and those of the family included."""
        return self._state.n_params

    @property
    def aic(self) -> float:
        """`-2 loglik + 2 n_params`; lower is better."""
        return criteria(self.loglik, self.n_params, self.n_obs)[0]

    @property
    def bic(self) -> float:
        """`-2 loglik + log(n_obs) n_params`; lower is better."""
        return criteria(self.loglik, self.n_params, self.n_obs)[1]

    @property
    def heywood(self) -> list[Any]:
        """The names of the columns whose uniqueness is on its floor."""
        return list(self._state.source.columns[self._state.floored])

    @property
    def trace(self) -> np.ndarray:
        """The log-likelihood, less any penalty, at each step of the best start."""
        return self._state.found.trace.copy()

    @property
    def robust_weights(self) -> pd.Series:
        """The weight that the family gives each row: small for outliers, and 1 if it is normal."""
        return rows.diagnostics(rows.read_rows(self._state, None, None, "weights"))["weight"]

    @property
    def model(self) -> FactorModel:
        """The model as a pytree of NumPy arrays, in the data's units, with uncorrelated factors.

        It follows an orthogonal rotation, and stays canonical under an oblique one.
        """
        model, view = self._state.found.model, self._state.view
        return jax.tree.map(frozen_copy, model if view.oblique else turned(model, view.matrix))

    def rotate(
        self,
        method: str | Callable[..., Any],
        *,
        oblique: bool | None = None,
        normalize: bool | None = None,
        n_starts: int = DEFAULT_STARTS,
        **options: Any,
    ) -> "FactorFit":
        """The same fit with rotated factors. The criterion sees the standardised loadings.

        Args:
            method: Orthogonal by default: `"varimax"`, `"quartimax"`, `"equamax"`, `"parsimax"`,
                `"bifactor"`, `"triangular"`, `"canonical"`, or a JAX function of the (p, q)
                pattern to minimise. Oblique by default: `"geomin"`, `"oblimin"`, `"quartimin"`,
                `"crawford_ferguson"`, `"promax"` and `"target"`.
            oblique: Whether the factors may correlate.
            normalize: Kaiser's normalisation of the rows; by default only promax has it.
            n_starts: The number of starts.
            **options: `epsilon=0.01` for geomin, `gamma=0` for oblimin, `kappa=0` for
                Crawford-Ferguson, `power=4` for promax, `target=` a matrix with NaN for its free
                entries, and for triangular `order=` the variables that lead.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 2)
            >>> fit.rotate("geomin").factor_corr.round(2).loc["F1"].tolist()
            [1.0, 0.73]
        """
        state, choices = self._state, (oblique, normalize)
        view = rotated_view(
            state.found.model, state.source.columns, method, choices, n_starts, options
        )
        return self._rotated_to(view)

    @listing_options
    def standard_errors(
        self, kind: str = "auto", **bootstrap: Unpack[BootstrapOptions]
    ) -> StandardErrors:
        """The errors of the estimates as they are rotated and scaled.

        Args:
            kind: `"observed"` inverts the observed information. `"sandwich"` stays valid when the
                family is wrong. `"bootstrap"` refits replicates, and aligns them with this fit.
                `"auto"` is the sandwich for sampling weights, clusters or least squares, and
                otherwise observed.
            **bootstrap: `n_boot=500`; `resample="rows"` or `"parametric"`; `seed=0`; `progress`;
                and `n_starts=1`, of which the first is this fit's solution. For rows in time order,
                `resample="blocks"`, with a `block_length` that by default is chosen from the data.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 2)
            >>> fit.standard_errors("sandwich").mean.round(2).tolist()
            [1.85, 1.39, 1.13, 1.57, 1.83]
        """
        spread = uncertainty(FactorEstimator(self._state), kind, **bootstrap)
        warn_of(spread.doubts)
        return StandardErrors(self._state, spread)

    def lr_test(self, bartlett: bool | None = None) -> ChiSquareTest:
        """The likelihood ratio test against an unrestricted scale matrix in the same family.

        With sampling weights or clusters it is Yuan and Bentler's (2000) scaled statistic.

        Args:
            bartlett: Whether to apply Bartlett's correction. By default it is applied where it is
                defined: for the normal family on complete data, unless the test is scaled.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 2)
            >>> round(fit.lr_test().p_value, 2)
            0.78
        """
        return checks.lr_test(self._state, bartlett)

    def fit_indices(self) -> pd.Series:
        """The uncorrected chi-square test, RMSEA with its 90% interval, CFI, TLI and SRMR.

        With sampling weights or clusters, read instead the further entries that end in `_scaled`
        or `_robust`, which allow for them.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 2)
            >>> fit.fit_indices()[["cfi", "srmr"]].round(3).to_dict()
            {'cfi': 1.0, 'srmr': 0.003}
        """
        return checks.indices(self._state)

    @listing_options
    def scores(
        self,
        data: Any = None,
        covariates: Any = None,
        *,
        method: str = "regression",
        return_sd: bool = False,
    ) -> Any:
        """The factor scores of each row, as a DataFrame with the data's index.

        Args:
            data: New rows, whose columns are matched by name; by default those that were fitted.
            covariates: Those of the new rows, if the fit has any.
            method: `"regression"` is the factors' mean given the row. `"bartlett"` is the weighted
                least squares estimate, which is not shrunk towards zero. `"ten_berge"` gives
                scores that correlate as the factors do.
            return_sd: Whether to return `(mean, sd)`, with the scores' errors given the estimates.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 2)
            >>> fit.scores().iloc[0].round(2).to_dict()
            {'F1': 2.07, 'F2': 0.74}
        """
        if isinstance(data, str) and data.lower() in SCORES:
            raise TypeError(f"The first argument is the data. Write method={data.lower()!r}.")
        one_of("method", method, SCORES)
        given = rows.read_rows(self._state, data, covariates, "scores")
        if method == "ten_berge":
            predicted = ten_berge_scores(given, self._scoring_correlations())
        else:
            predicted = rows.scores(given, method)
        return predicted if return_sd else predicted.mean

    def impute(self, data: Any = None, covariates: Any = None) -> Prediction:
        """`(mean, sd)`: the data with conditional means for missing values, and their spread.

        Both are DataFrames in the data's units. `sd` is zero where a value was observed, and takes
        the estimates as known.

        Args:
            data: New rows, whose columns are matched by name; by default those that were fitted.
            covariates: Those of the new rows, if the fit has any.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> mean, sd = jaxfa.fit(marks, 2).impute(marks.head(2).assign(algebra=np.nan))
            >>> mean["algebra"].round().tolist(), sd["algebra"].round().tolist()
            ([72.0, 71.0], [6.0, 6.0])
        """
        return rows.impute(rows.read_rows(self._state, data, covariates, "imputations"))

    def diagnostics(self, data: Any = None, covariates: Any = None) -> pd.DataFrame:
        """Each row's `n_observed`, `distance`, `tail_probability`, `weight` and `loglik`.

        The tail probability is that of a larger Mahalanobis distance under the fitted family. The
        contaminated families add an `outlier_probability`.

        Args:
            data: New rows, whose columns are matched by name; by default those that were fitted.
            covariates: Those of the new rows, if the fit has any.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 2)
            >>> fit.diagnostics()["distance"].nlargest(2).round(1).to_dict()
            {80: 4.2, 86: 3.6}
        """
        return rows.full_diagnostics(rows.read_rows(self._state, data, covariates, "diagnostics"))

    def influence(self) -> pd.DataFrame:
        """The effect of each row on each estimate, one column a parameter.

        To first order it is the estimate with the row, less the estimate without it.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 2)
            >>> fit.influence().shape
            (88, 25)
        """
        table, doubts = influence(self._state)
        warn_of(doubts)
        return table

    def summary(self, errors: str | StandardErrors | None = "auto") -> Summary:
        """The estimates, their standard errors and any doubts, as text.

        Args:
            errors: `"observed"`, `"sandwich"`, a result of `standard_errors`, or None. `"auto"`
                is as in `standard_errors`, unless the model is so large that they would take
                minutes.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 2)
            >>> "algebra" in str(fit.rotate("varimax").summary())
            True
        """
        state = self._state
        if isinstance(errors, StandardErrors):
            check_belongs(errors, state)
            return report(state, errors._uncertainty, []).render()
        one_of("errors", errors, ["auto", "observed", "sandwich", None])
        if errors == "auto" and state.source.streamed_n_obs:
            errors = None
        if errors == "auto" and not FactorEstimator(state).is_quick:
            note = "Standard errors are left out, as the model is large. See standard_errors()."
            return report(state, None, [note]).render()
        spread = uncertainty(FactorEstimator(state), errors) if errors else None
        return report(state, spread, []).render()

    @property
    def _view(self) -> View:
        return self._state.view

    @property
    def _covariates(self) -> Table | None:
        return self._state.source.covariates

    def _with_view(self, view: View) -> Self:
        return replace(self, _state=replace(self._state, view=view))

    def _sample_matrix(self) -> np.ndarray | str:
        return sample_matrix(self._state)

    @property
    def _by_likelihood(self) -> bool:
        return not self._state.by_least_squares

    @property
    def _data_spread(self) -> np.ndarray:
        return column_spread(self._state.found.model)

    def __repr__(self) -> str:
        return (
            f"FactorFit(family={self.family!r}, n_factors={self.n_factors}, n_obs={self.n_obs}, "
            f"loglik={self.loglik:.3f}, converged={self.converged})"
        )

    def _repr_html_(self) -> str:
        return self.summary(None)._repr_html_()


class _Deferred:
    """The `_state` of a fit from `deferred_fit`, until it is first read."""

    def __get__(self, fit: FactorFit | None, owner: type) -> Any:
        if fit is None:
            return self
        own = vars(fit)
        # Of two threads that come together, both get the state of the first.
        if (make := own.get("_make")) is not None:
            own.setdefault("_state", make())
            own.pop("_make", None)
        if "_state" not in own:  # It is being unpickled.
            raise AttributeError("_state")
        return own["_state"]


# In the class's body, it would be taken for the field's default.
FactorFit._state = _Deferred()  # type: ignore[assignment, misc]


def deferred_fit(make: Callable[[], State]) -> FactorFit:
    """A fit whose state is made when it is first needed."""
    fit = object.__new__(FactorFit)
    vars(fit)["_make"] = make
    return fit
