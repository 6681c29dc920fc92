"""A fitted regression, and its standard errors."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxfa._data import Formula
from jaxfa._inference import BootstrapOptions, Uncertainty
from jaxfa._messages import counted, listing_options, warn_of
from jaxfa._results import (
    Parameters,
    ParameterTable,
    Report,
    Saved,
    Summary,
    cells,
    criteria,
    declare_saved,
    likelihood_lines,
)
from jaxfa.regression import _residuals as rows
from jaxfa.regression._solution import Solution


class PredictedMeans(NamedTuple):
    """Means and their standard errors: Series, or DataFrames with a column for each response."""

    mean: Any
    se: Any


class _Estimates(NamedTuple):
    """What `delta` hands to its function."""

    coef: Any
    scale_params: Any
    family_params: dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class RegressionErrors(ParameterTable, Saved, kind="regression.errors"):
    """Standard errors under the estimates' own names.

    An error is NaN for a parameter that is on a bound or is not identified, and zero for one that
    is held fixed. The tables list the coefficients; `delta` reaches every parameter.
    """

    _solution: Solution = field(repr=False)
    _spread: Uncertainty = field(repr=False)

    @property
    def coef(self) -> Any:
        """A Series, or a DataFrame of terms by responses."""
        return self._solution.parts(self._spread.errors)[0]

    @property
    def scale_params(self) -> pd.Series:
        """A Series."""
        return self._solution.parts(self._spread.errors)[1]

    @property
    def family_params(self) -> dict[str, float]:
        """A dict."""
        return self._solution.parts(self._spread.errors)[2]

    @property
    def _uncertainty(self) -> Uncertainty:  # type: ignore[override]
        return self._spread

    @cached_property
    def _parameters(self) -> Parameters:  # type: ignore[override]
        solution = self._solution
        coef, scale, own = solution.parts(solution.estimates)
        terms, responses = solution.terms, solution.responses
        labels = terms if responses is None else pd.MultiIndex.from_product([terms, responses])
        # JAX would sort a plain dict.
        estimates = _Estimates(coef.to_numpy(), scale.to_numpy(), OrderedDict(own))
        return Parameters(estimates, labels, slice(solution.n_coef))

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """One row a coefficient: its estimate, error, z test against zero and interval.

        Args:
            level: The intervals' confidence.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> fit = jaxfa.regression.fit(marks["statistics"], marks[["algebra"]])
            >>> fit.standard_errors().table().loc["algebra", ["estimate", "se"]].round(2).tolist()
            [1.08, 0.13]
        """
        return self._table(level).drop(columns="status")


def _copy_of(name: str, doc: str) -> Any:
    def read(self: "RegressionFit") -> pd.DataFrame | None:
        table = getattr(self._solution, name)
        return None if table is None else table.copy()

    return property(read, doc=doc)


@dataclass(frozen=True, eq=False)
class RegressionFit(Saved, kind="regression.fit"):
    """The result of `fit` or `fit_repeated`. In the former, every row is a subject.

    Tables of the scale have the group as the first level of their index, if there are groups.
    """

    _solution: Solution = field(repr=False)
    # Takes new data, or None for those that were fitted, to their design and index.
    _design: Callable[[Any], tuple[np.ndarray, pd.Index]] = field(repr=False)

    scale = _copy_of(
        "scale",
        "The errors' scale matrix, over the responses or times, without any random effects. It "
        "is None if there are more than 500 distinct times.",
    )
    random_scale = _copy_of("random_scale", "The random effects' scale matrix, or None.")
    random_effects = _copy_of("random_effects", "Each subject's predicted effects, or None.")

    @property
    def coef(self) -> Any:
        """A Series with an entry for each term, or a DataFrame of terms by responses."""
        return self._solution.parts(self._solution.estimates)[0]

    @property
    def scale_params(self) -> pd.Series:
        """The parameters of `scale` and `random_scale`."""
        return self._solution.parts(self._solution.estimates)[1]

    @property
    def family(self) -> str:
        """The family's name."""
        return self._solution.found.family.name

    @property
    def family_params(self) -> dict[str, float]:
        """The family's parameters, by name."""
        return self._solution.parts(self._solution.estimates)[2]

    @property
    def reml(self) -> bool:
        """Whether the restricted likelihood was maximised."""
        return self._solution.reml

    @property
    def loglik(self) -> float:
        """The log-likelihood, or under REML the restricted one, with all constants."""
        return self._solution.loglik

    @property
    def n_obs(self) -> int | float:
        """The number of subjects with an observed value, or the sum of their frequencies."""
        return self._solution.n_obs

    @property
    def n_params(self) -> int:
        """The number of estimated parameters."""
        return self._solution.n_params

    @property
    def aic(self) -> float:
        """-2 loglik + 2 n_params."""
        return criteria(self.loglik, self.n_params, self.n_obs)[0]

    @property
    def bic(self) -> float:
        """-2 loglik + log(n) n_params. n is `n_obs`, or under REML values less coefficients."""
        return criteria(self.loglik, self.n_params, self._solution.n_contrasts or self.n_obs)[1]

    @property
    def converged(self) -> bool:
        """Whether the best start reached a maximum."""
        return self._solution.found.converged

    @property
    def starts_at_best(self) -> int:
        """How many starts reached `loglik`."""
        return self._solution.found.starts_at_best

    @property
    def robust_weights(self) -> pd.Series:
        """Each subject's weight in the fit, E[w | y]. An outlier's is small."""
        return self._solution.subjects["weight"].copy()

    def diagnostics(self) -> pd.DataFrame:
        """For each subject: its Mahalanobis distance, the chance of a larger one, and its weight.

        The contaminated family adds the probability that the subject is an outlier.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> fit = jaxfa.regression.fit(marks["statistics"], marks[["algebra"]])
            >>> fit.diagnostics()["distance"].head(2).round(2).tolist()
            [1.64, 0.54]
        """
        table = self._solution.subjects
        used, tails = table["squared"].notna().to_numpy(), np.full(len(table), np.nan)
        squared, dim = table["squared"].to_numpy(), table["n_observed"].fillna(0).to_numpy(int)
        tails[used] = self._solution.found.family.tail_probability(squared[used], dim[used])
        table = table.assign(n_observed=dim, distance=np.sqrt(squared), tail_probability=tails)
        order = ["n_observed", "distance", "tail_probability", "weight", "loglik"]
        return table.filter([*order, "outlier_probability"])

    def _by_row(self, values: np.ndarray) -> Any:
        index = self._design.fitted.index if isinstance(self._design, Formula) else None
        return rows.by_row(values, self._solution, index)

    def fitted_values(self, *, marginal: bool = False) -> Any:
        """X b + Z u for each row, where u are its subject's `random_effects`; NaN if it is unused.

        It is a Series with the data's index, or a DataFrame with a column for each response.

        Args:
            marginal: Whether to leave out the random effects.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> fit = jaxfa.regression.fit(marks["statistics"], marks[["algebra"]])
            >>> fit.fitted_values().head(2).round(1).tolist()
            [60.0, 74.0]
        """
        return self._by_row(rows.fitted_values(self._solution, marginal))

    def residuals(self, kind: str = "response", *, marginal: bool = False) -> Any:
        """The responses less the `fitted_values`, in the same shape.

        Args:
            kind: `"response"` is in the data's units. `"pearson"` divides each by its scale.
                `"normalized"` also takes out what the subject's earlier residuals predict of it.
            marginal: Whether the random effects stay in the residuals, and so in their scale.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> fit = jaxfa.regression.fit(marks["statistics"], marks[["algebra"]])
            >>> fit.residuals().head(2).round(1).tolist()
            [21.0, 7.0]
        """
        return self._by_row(rows.residuals(self._solution, kind, marginal))

    def _spread(self, kind: str | RegressionErrors) -> Uncertainty:
        if not isinstance(kind, RegressionErrors):
            return self._solution.spread(kind)
        if not np.array_equal(kind._solution.estimates, self._solution.estimates, equal_nan=True):
            raise ValueError("These errors belong to another fit.")
        return kind._spread

    @listing_options
    def standard_errors(
        self, kind: str = "auto", **bootstrap: Unpack[BootstrapOptions]
    ) -> RegressionErrors:
        """The errors of the estimates, with no correction for degrees of freedom but REML's.

        Args:
            kind: `"observed"` inverts the whole information. `"coefficient_block"` takes the
                scale and the family's parameters as known, as Yamaguchi (1990) does. `"sandwich"`
                stays valid when the family or the scale matrix is wrong. `"bootstrap"` refits
                resampled subjects, or clusters. `"auto"` is the sandwich for sampling weights or
                clusters, and otherwise observed.
            **bootstrap: `n_boot=500`; `seed=0`; `progress`; and `n_starts=1`, of which the first
                is this fit's solution. For rows or subjects in time order, `resample="blocks"`,
                with a `block_length` that by default is chosen from the data.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> fit = jaxfa.regression.fit(marks["statistics"], marks[["algebra"]])
            >>> fit.standard_errors("sandwich").coef.round(2).tolist()
            [6.61, 0.13]
        """
        spread = self._solution.spread(kind, **bootstrap)
        warn_of(spread.doubts)
        return RegressionErrors(self._solution, spread)

    def predict(self, data: Any = None, kind: str | RegressionErrors = "auto") -> PredictedMeans:
        """The population mean of each row, without random effects, and its standard error.

        Args:
            data: New covariates, or a table with the formula's variables. By default, the rows
                that were fitted. A row with a missing covariate gets NaN, with a warning.
            kind: As for `standard_errors`, or a result of it.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> fit = jaxfa.regression.fit(marks["statistics"], marks[["algebra"]])
            >>> fit.predict(pd.DataFrame({"algebra": [60]})).mean.round(1).tolist()
            [52.5]
        """
        solution, spread, (design, index) = self._solution, self._spread(kind), self._design(data)
        warn_of(spread.doubts)
        size, shape = solution.n_coef, (len(solution.terms), -1)
        mean = design @ solution.estimates[:size].reshape(shape)
        roots = spread.root[:size].reshape(len(solution.terms), mean.shape[1], -1).swapaxes(0, 1)
        errors = np.column_stack([np.linalg.norm(design @ root, axis=1) for root in roots])
        errors[:, np.isnan(spread.errors[:size]).reshape(shape).any(0)] = np.nan
        return PredictedMeans(*(solution.by_response(x, index) for x in (mean, errors)))

    def summary(self, kind: str | RegressionErrors = "auto") -> Summary:
        """The estimates with their standard errors, and any doubts about them.

        Args:
            kind: As for `standard_errors`, or a result of it.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> fit = jaxfa.regression.fit(marks["statistics"], marks[["algebra"]])
            >>> fit.summary("sandwich").splitlines()[3]
            'Standard errors in brackets (sandwich)'
        """
        solution, spread = self._solution, self._spread(kind)
        coef, scale, own = solution.parts(cells(solution.estimates, spread))
        tables = {
            "Coefficients": coef.to_frame("estimate") if coef.ndim == 1 else coef,
            f"Scale ({solution.structure})": scale.to_frame("estimate"),
        }
        if own:
            tables["Family"] = pd.DataFrame({"estimate": own})
        n_values = solution.subjects["n_observed"].sum()
        noun = "observation" if solution.survey.n_clusters else "independent observation"
        count = solution.n_contrasts or self.n_obs
        heading = [
            f"Regression{' by REML' * self.reml}: {self.family} family, "
            f"{counted(n_values, 'value')} in {counted(self.n_obs, noun)}",
            *likelihood_lines(self.loglik, self.n_params, count, solution.found),
            *solution.survey.lines(),
        ]
        return Report(heading, tables, [*map(str, solution.doubts)]).with_errors(spread).render()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


declare_saved("regression.means", PredictedMeans)
