"""A mixture of factor analysers as a scikit-learn estimator."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted, check_random_state

from jaxfa._data import min_rows
from jaxfa._messages import whole_number
from jaxfa._numerics import program
from jaxfa._results import criteria
from jaxfa._sklearn.reading import TableEstimator, by_position, row_keywords, weighted_mean
from jaxfa.core import MixtureModel
from jaxfa.mixture import fit_mixture


@program("n")
def _sample(model: MixtureModel, seed: Any, n: int) -> tuple[Array, Array]:
    return model.sample(jax.random.key(seed), n, return_labels=True)


class FactorMixture(DensityMixin, TableEstimator):
    """A mixture of factor analysers with the interface of `sklearn.mixture.GaussianMixture`.

    It adds families, weights, known labels and missing values (NaN). The arguments that are not
    described are those of `jaxfa.fit_mixture`.

    Args:
        n_components: The number of clusters.
        n_factors: The number of factors in each.
        tol: The log-likelihood that may be left ungained, for each row. None and 0 mean 1e-10.
        random_state: For the random starts, and for `sample`.

    Attributes:
        weights_: (n_components,), the proportions.
        means_: (n_components, n_features).
        components_: (n_components, n_factors, n_features), the loadings.
        noise_variance_: (n_components, n_features), the uniquenesses.
        labels_: The position of each fitted row's most probable component.
        converged_: Whether the best start converged.
        n_iter_: Its number of steps.
        lower_bound_: The mean log-likelihood of the fitted rows.
        result_: The `MixtureFit`, with its standard errors and diagnostics.

    Example:
        >>> model = jaxfa.sklearn.FactorMixture(2, n_factors=1, n_starts=4)
        >>> model.fit(jaxfa.datasets.exam_marks()).means_.shape
        (2, 5)
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        n_factors: int = 1,
        family: str = "normal",
        shared: str | Iterable[str] = (),
        isotropic: bool = False,
        common_factors: bool = False,
        model: str | None = None,
        fixed: Mapping[str, Any] | None = None,
        n_starts: int | None = None,
        min_size: float | None = None,
        min_uniqueness: float | None = None,
        tol: float | None = None,
        max_iter: int = 5000,
        random_state: Any = 0,
        weight_kind: str = "frequency",
    ) -> None:
        self.n_components = n_components
        self.n_factors = n_factors
        self.family = family
        self.shared = shared
        self.isotropic = isotropic
        self.common_factors = common_factors
        self.model = model
        self.fixed = fixed
        self.n_starts = n_starts
        self.min_size = min_size
        self.min_uniqueness = min_uniqueness
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.weight_kind = weight_kind

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        labels: Any = None,
        cluster: Any = None,
    ) -> Self:
        """Fit the model. What is given for each row is matched by position.

        Args:
            X: The rows, in which NaN marks a missing value.
            y: Ignored.
            sample_weight: A weight for each row.
            labels: The class of each row, with None or NaN where it is unknown. The classes are
                then the first components, in sorted order.
            cluster: A label for each row, which the errors of `result_` allow for.
        """
        data = self._read(X, reset=True, ensure_min_features=2, ensure_min_samples=min_rows(1))
        if np.isscalar(labels):
            raise TypeError("labels must be one for each row: every column of X is a feature.")
        options = self.get_params(deep=False) | {"tol": self.tol or None, "seed": self._seed()}
        del options["random_state"]
        options |= row_keywords(sample_weight, self.weight_kind, cluster)
        self.result_ = result = fit_mixture(data, labels=by_position(labels), **options)
        model = result.model
        self.weights_, self.means_ = np.array(model.proportions), np.array(model.means)
        self.components_ = np.array(model.loadings.mT)
        self.noise_variance_ = np.array(model.uniquenesses)
        self.labels_ = result.probabilities.to_numpy().argmax(1)
        self.converged_, self.n_iter_ = result.converged, result.n_steps
        self.lower_bound_ = result.loglik / result.n_obs
        return self

    def fit_predict(self, X: Any, y: Any = None, **keywords: Any) -> np.ndarray:
        """`labels_`, after `fit` with the same arguments."""
        return self.fit(X, y, **keywords).labels_.copy()

    @property
    def covariances_(self) -> np.ndarray:
        """The scale matrices, which are covariances for the normal and skew-normal families."""
        check_is_fitted(self)
        errors = self.noise_variance_[:, None] * np.eye(self.n_features_in_)
        return self.components_.mT @ self.components_ + errors

    @property
    def precisions_(self) -> np.ndarray:
        """The inverses of `covariances_`."""
        return np.linalg.inv(self.covariances_)

    @property
    def precisions_cholesky_(self) -> np.ndarray:
        """The upper triangular matrices U for which U U' are `precisions_`."""
        return np.triu(np.linalg.inv(np.linalg.cholesky(self.covariances_)).mT)

    def _rows(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._read_like(X, self.result_.means.columns)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each component, given each row of `X`."""
        data = self._rows(X)
        return np.array(self.result_.predict_proba(data))

    def predict(self, X: Any) -> np.ndarray:
        """The position of the most probable component for each row of `X`."""
        return self.predict_proba(X).argmax(1)

    def score_samples(self, X: Any) -> np.ndarray:
        """The log density of the observed values in each row of `X`."""
        data = self._rows(X)
        return np.array(self.result_.log_density(data))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log density of the rows of `X`, weighted by `sample_weight`. `y` is ignored."""
        return weighted_mean(self.score_samples(X), sample_weight)

    def _criteria(self, X: Any) -> tuple[float, float]:
        """As in the fit, a row without a value is not counted."""
        data = self._rows(X)
        rows = self.result_.diagnostics(data)
        n_obs = int((rows["n_observed"] > 0).sum())
        return criteria(float(rows["loglik"].sum()), self.result_.n_params, n_obs)

    def aic(self, X: Any) -> float:
        """Akaike's criterion on the rows of `X`; lower is better."""
        return self._criteria(X)[0]

    def bic(self, X: Any) -> float:
        """The Bayesian information criterion on the rows of `X`; lower is better."""
        return self._criteria(X)[1]

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """`n_samples` random rows, and the position of each one's component."""
        check_is_fitted(self)
        count = whole_number("n_samples", n_samples, 1)
        rows, labels = _sample.quick(self.result_.model, self._seed(), count)
        return np.array(rows), np.array(labels, int)
