"""The scikit-learn estimators. They need the `sklearn` extra."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

try:
    from sklearn import exceptions
    from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state
except ImportError as error:
    raise ImportError("jaxfa.sklearn needs scikit-learn: pip install scikit-learn.") from error

from jaxfa._data import (
    Sample,
    distinct_rows,
    max_factors,
    min_rows,
    read_unchecked,
)
from jaxfa._messages import (
    ConvergenceWarning,
    IdentificationWarning,
    number_between,
    saying_once,
    warn,
    whole_number,
)
from jaxfa._search import read_estimator
from jaxfa._sklearn import FactorMixture, TableEstimator, row_keywords, weighted_mean
from jaxfa.exploratory import FactorFit, diagnostics, fit, fit_without_factors, read_rows

__all__ = ["FactorAnalysis", "FactorMixture"]
__dir__ = __all__.copy
# A pickle then holds the public name.
FactorMixture.__module__ = __name__

# So that a filter on scikit-learn's warning catches ours. It cannot be a base from the start, as
# scikit-learn is optional and slow to import.
if not issubclass(ConvergenceWarning, exceptions.ConvergenceWarning):
    ConvergenceWarning.__bases__ += (exceptions.ConvergenceWarning,)


def _most_components(sample: Sample, asked: bool) -> int:
    """By default a repeated row counts once, as it does when a weight stands for its copies."""
    p, n = len(sample.columns), int(sample.n_rows)
    most = min(max_factors(p) + asked, p - 1)
    if not asked and n:
        values = sample.table.values[sample.used]
        # The first rows nearly always show that there are enough.
        if len(distinct_rows(values[: 2 * min_rows(most)])[0]) < min_rows(most):
            n = min(n, len(distinct_rows(values)[0]))
    return max(1, min(most, n - min_rows(0)))


class FactorAnalysis(ClassNamePrefixFeaturesOutMixin, TransformerMixin, TableEstimator):
    """Factor analysis with the interface of `sklearn.decomposition.FactorAnalysis`.

    It adds families, more rotations, weights and missing values (NaN).

    Args:
        n_components: The number of factors; by default the most that the data identify.
            Components beyond the saturated model are zero. With 0 the scale matrix is diagonal.
        family: As in `jaxfa.fit`.
        rotation: None, or a method of `FactorFit.rotate`. It sees the standardised loadings.
        fixed: Parameters of the family to hold, such as `{"df": 4}`.
        n_starts: As in `jaxfa.fit`.
        min_uniqueness: As in `jaxfa.fit`.
        tol: The total log-likelihood that may be left ungained. None and 0 mean 1e-10 for each row.
        max_iter: The most steps for each start.
        random_state: For the random starts.
        weight_kind: What `sample_weight` holds: `"frequency"`, or `"sampling"` for survey weights.
        estimator: As in `jaxfa.fit`.
        penalize_uniquenesses: As in `jaxfa.fit`.
        copy: Accepted for compatibility, and without effect; so are the next three.
        noise_variance_init: Without effect.
        svd_method: Without effect.
        iterated_power: Without effect.

    Attributes:
        components_: (n_components, n_features), the loadings.
        noise_variance_: (n_features,), the uniquenesses.
        mean_: (n_features,).
        factor_corr_: (n_components, n_components); the identity unless the rotation is oblique.
        loglike_: The `trace` of the fit: the log-likelihood at each step, by default.
        n_iter_: The number of steps.
        result_: The `FactorFit`, with its standard errors and diagnostics; None without factors.

    Example:
        >>> model = jaxfa.sklearn.FactorAnalysis(2, rotation="varimax")
        >>> model.fit_transform(jaxfa.datasets.exam_marks()).shape
        (88, 2)
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        family: str = "normal",
        rotation: Any = None,
        fixed: Mapping[str, Any] | None = None,
        n_starts: int | None = None,
        min_uniqueness: float | None = None,
        tol: float | None = None,
        max_iter: int = 5000,
        random_state: Any = 0,
        weight_kind: str = "frequency",
        estimator: str | None = None,
        penalize_uniquenesses: bool = False,
        copy: bool = True,
        noise_variance_init: Any = None,
        svd_method: str = "lapack",
        iterated_power: int = 3,
    ) -> None:
        self.n_components = n_components
        self.family = family
        self.rotation = rotation
        self.fixed = fixed
        self.n_starts = n_starts
        self.min_uniqueness = min_uniqueness
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.weight_kind = weight_kind
        self.estimator = estimator
        self.penalize_uniquenesses = penalize_uniquenesses
        self.copy = copy
        self.noise_variance_init = noise_variance_init
        self.svd_method = svd_method
        self.iterated_power = iterated_power

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle lacks the newer parameters, which then have their defaults."""
        defaults = FactorAnalysis.__init__.__kwdefaults__ or {}
        super().__setstate__(defaults | state)

    @saying_once()
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, *, cluster: Any = None) -> Self:
        """Fit the model. `fit_transform` takes the same keywords.

        Args:
            X: The rows, in which NaN marks a missing value.
            y: Ignored.
            sample_weight: A weight for each row, matched by position.
            cluster: A label for each row, which the errors and tests of `result_` allow for.
        """
        data = self._read(X, reset=True, ensure_min_features=2, ensure_min_samples=min_rows(1))
        rows = row_keywords(sample_weight, self.weight_kind, cluster)
        sample, asked = read_unchecked(data, **rows), self.n_components
        most = _most_components(sample, asked is not None)
        wanted = most if asked is None else whole_number("n_components", asked, 0)
        if wanted > most:
            message = f"These data allow {most} of the {wanted} components; the others are zero."
            warn(message, IdentificationWarning)
        tol = None if self.tol in (None, 0) else number_between("tol", self.tol, 0, np.inf)
        options: dict[str, Any] = {
            "fixed": self.fixed,
            "n_starts": self.n_starts,
            "min_uniqueness": self.min_uniqueness,
            "tol": tol and tol / max(sample.n_obs, 1),
            "max_iter": self.max_iter,
            "penalize_uniquenesses": self.penalize_uniquenesses,
            "seed": int(check_random_state(self.random_state).randint(2**31 - 1)),
        }
        if q := min(wanted, most):
            result = fit(data, q, self.family, estimator=self.estimator, **rows, **options)
            result = result if self.rotation is None else result.rotate(self.rotation)
            self.result_: FactorFit | None = result
        else:
            read_estimator(self.estimator)  # Without factors they all give one fit.
            result = self._baseline = fit_without_factors(data, self.family, rows, **options)
            self.result_ = None
        self.components_ = np.pad(result.loadings.to_numpy().T[:q], ((0, wanted - q), (0, 0)))
        self.factor_corr_ = np.eye(wanted)
        self.factor_corr_[:q, :q] = result.factor_corr.iloc[:q, :q]
        self.noise_variance_, self.mean_ = np.array(result.uniquenesses), np.array(result.mean)
        self.loglike_, self.n_iter_ = result.trace.tolist(), result.n_steps
        self._n_features_out = wanted
        return self

    def _with_rows(self, X: Any) -> tuple[FactorFit, Any]:
        """The fit, and new rows for it."""
        check_is_fitted(self)
        fitted = self.result_ or self._baseline
        return fitted, self._read_like(X, fitted.loadings.index)

    def transform(self, X: Any) -> np.ndarray:
        """The mean of the factors, given each row of `X`."""
        fitted, data = self._with_rows(X)
        scores = fitted.scores(data).to_numpy()[:, : self._n_features_out]
        return np.pad(scores, ((0, 0), (0, self._n_features_out - scores.shape[1])))

    def score_samples(self, X: Any) -> np.ndarray:
        """The log density of the observed values in each row of `X`."""
        fitted, data = self._with_rows(X)
        new = read_rows(fitted._state, data, None, "scores")
        return np.array(diagnostics(new)["loglik"])

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log density of the rows of `X`, weighted by `sample_weight`. `y` is ignored."""
        return weighted_mean(self.score_samples(X), sample_weight)

    def get_covariance(self) -> np.ndarray:
        """The scale matrix, which is the covariance for the normal and skew-normal families."""
        check_is_fitted(self)
        common = self.components_.T @ self.factor_corr_ @ self.components_
        return common + np.diag(self.noise_variance_)

    def get_precision(self) -> np.ndarray:
        """The inverse of `get_covariance()`."""
        return np.linalg.inv(self.get_covariance())
