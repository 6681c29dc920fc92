"""The result of fitting a mixture."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

from jaxfa._data import frozen_copy
from jaxfa._inference import BootstrapOptions, uncertainty
from jaxfa._messages import listing_options, warn_of
from jaxfa._numerics import stacked
from jaxfa._results import Saved, Summary
from jaxfa.core import MixtureModel
from jaxfa.exploratory import Prediction
from jaxfa.mixture._component import MixtureComponent
from jaxfa.mixture._errors import MixtureErrors
from jaxfa.mixture._rows import MixtureRows, rows_of
from jaxfa.mixture._state import MixtureState
from jaxfa.mixture._summary import common_tables, summary
from jaxfa.mixture._uncertainty import MixtureEstimator
from jaxfa.rotation import DEFAULT_STARTS


def _estimate(name: str, doc: str) -> Any:
    return property(lambda self: self._state.field(self._state.estimates, name), doc=doc)


def _outcome(name: str, doc: str) -> Any:
    return property(lambda self: getattr(self._state.solution, name), doc=doc)


def _asked(name: str, doc: str) -> Any:
    return property(lambda self: getattr(self._state.specification, name), doc=doc)


def _criterion(name: str, doc: str) -> Any:
    return property(lambda self: self._state.criteria[name], doc=f"`{doc}`; lower is better.")


def _common(position: int, doc: str) -> Any:
    return property(lambda self: common_tables(self._state)[position], doc=doc)


@dataclass(frozen=True, eq=False, repr=False)
class MixtureFit(Saved, kind="mixture.fit"):
    """A fitted mixture of factor models. It is immutable: `rotate` returns a new one.

    Components that have labelled rows come first, in the order of their labels and under their
    names. The others follow by falling proportion, and are numbered from zero.
    """

    _state: MixtureState

    proportions = _estimate("proportions", "A Series: each component's share of the population.")
    means = _estimate("means", "A DataFrame, components by variables.")
    loadings = _estimate("loadings", "A DataFrame, (component, variable) by factors.")
    uniquenesses = _estimate("uniquenesses", "A Series, by (component, variable).")
    factor_corr = _estimate("factor_corr", "A DataFrame, (component, factor) by factors.")
    family_params = _estimate("family_params", "A dict, such as a Series of each component's df.")
    common_loadings = _common(0, "With common factors: variables by factors of unit variance.")
    factor_means = _common(1, "With common factors: components by factors.")
    factor_cov = _common(2, "With common factors: (component, factor) by factors.")
    n_components = _asked("n_components", "The number of components.")
    n_factors = _asked("n_factors", "The number of factors in each.")
    shared = _asked("shared", "The names of what the components have in common.")
    model_name = _asked("name", "Such as `'UCU'`, or `'UCU+df'` if `df` is shared too.")
    loglik = _outcome("loglik", "The log-likelihood, with all constants, in the data's own units.")
    entropy = _outcome("entropy", "Minus the sum of `p log p` over all the `probabilities`.")
    aic = _criterion("aic", "-2 loglik + 2 n_params")
    bic = _criterion("bic", "-2 loglik + log(n_obs) n_params")
    icl = _criterion("icl", "bic + 2 entropy")
    converged = _outcome("converged", "Whether the best start ended within `tol` of a maximum.")
    degenerate = _outcome("collapsed", "Whether every start was rejected, this one included.")
    n_steps = _outcome("n_steps", "The number of steps that the best start took.")
    n_starts = _outcome("n_starts", "The number of starts that were tried, restarts included.")
    starts_at_best = _outcome("starts_at_best", "How many of them came within 0.01 of `loglik`.")

    @property
    def family(self) -> str:
        """The name of the family."""
        return self._state.specification.family.name

    @property
    def n_obs(self) -> float:
        """The number of rows with an observed value, or the sum of their frequency weights."""
        return self._state.source.n_obs

    @property
    def n_params(self) -> int:
        """The number of free parameters, the proportions and means included."""
        return self._state.n_params

    @property
    def separation(self) -> float:
        """`1 - entropy / (n_obs log n_components)`: 1 if every row's component is certain."""
        return self._state.separation

    @property
    def trace(self) -> np.ndarray:
        """The log-likelihood, less any penalty, at each step of the best start."""
        return self._state.solution.trace.copy()

    @property
    def rejected(self) -> pd.DataFrame:
        """One row for each spurious start: its `loglik`, smallest `size` and largest `collapse`."""
        columns = ["loglik", "size", "collapse"]
        return pd.DataFrame(self._state.solution.rejected, columns=columns, copy=True)

    @property
    def components(self) -> tuple[MixtureComponent, ...]:
        """The factor models, by their positions in `proportions`, whatever their labels."""
        return tuple(MixtureComponent(self._state, k) for k in range(self.n_components))

    @property
    def model(self) -> MixtureModel:
        """The model as a pytree of NumPy arrays, in the data's units, with uncorrelated factors."""
        parts = stacked([component.model for component in self.components])
        arrays = self._state.solution.proportions, parts.mean, parts.loadings, parts.uniquenesses
        return jax.tree.map(frozen_copy, MixtureModel(*arrays, parts.family))

    @cached_property
    def _fitted(self) -> MixtureRows:
        return rows_of(self._state, None)

    def _rows(self, data: Any) -> MixtureRows:
        return self._fitted if data is None else rows_of(self._state, data)

    @property
    def probabilities(self) -> pd.DataFrame:
        """Rows by components: the memberships. That of a labelled row is 1 for its own."""
        return self._fitted.probabilities()

    @property
    def labels(self) -> pd.Series:
        """The name of each row's most probable component."""
        return self._fitted.labels()

    def predict(self, data: Any = None) -> pd.Series:
        """The name of each row's most probable component.

        Args:
            data: New rows, whose columns are matched by name; by default those that were fitted.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> mix = jaxfa.fit_mixture(marks, 2, 1, n_starts=4)
            >>> mix.predict(marks.tail(3)).equals(mix.labels.tail(3))
            True
        """
        return self._rows(data).labels()

    def predict_proba(self, data: Any = None) -> pd.DataFrame:
        """Rows by components: the memberships. The arguments are those of `predict`.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> jaxfa.fit_mixture(marks, 2, 1, n_starts=4).predict_proba(marks.tail(3)).shape
            (3, 2)
        """
        return self._rows(data).probabilities()

    def log_density(self, data: Any = None) -> pd.Series:
        """That of each row's observed values. The arguments are those of `predict`.

        For a fitted row with a label, it is the density of the values and the label together.

        Example:
            >>> mix = jaxfa.fit_mixture(jaxfa.datasets.exam_marks(), 2, 1, n_starts=4)
            >>> bool(np.isclose(mix.log_density().sum(), mix.loglik))
            True
        """
        return self._rows(data).log_densities()

    def diagnostics(self, data: Any = None) -> pd.DataFrame:
        """Each row's most probable `component`, its `probability`, and how far out it lies there.

        The other columns are those of `FactorFit.diagnostics` within that component, except that
        `loglik` is the whole mixture's. The arguments are those of `predict`.

        Example:
            >>> mix = jaxfa.fit_mixture(jaxfa.datasets.exam_marks(), 2, 1, n_starts=4)
            >>> mix.diagnostics().columns[:4].tolist()
            ['component', 'probability', 'n_observed', 'distance']
        """
        return self._rows(data).diagnostics()

    @listing_options
    def scores(
        self, data: Any = None, *, method: str = "regression", return_sd: bool = False
    ) -> Any:
        """Each row's factor scores within its most probable component.

        Common factors have one space for all, so their scores are averaged over the memberships.
        The arguments are those of `FactorFit.scores`.

        Example:
            >>> jaxfa.fit_mixture(jaxfa.datasets.exam_marks(), 2, 1, n_starts=4).scores().shape
            (88, 1)
        """
        predicted = self._rows(data).scores(method)
        return predicted if return_sd else predicted.mean

    def impute(self, data: Any = None) -> Prediction:
        """`(mean, sd)`: the data with conditional means for missing values, and their spread.

        Both allow for the doubt about a row's component. The arguments are those of `predict`.

        Example:
            >>> marks = jaxfa.datasets.exam_marks()
            >>> mix = jaxfa.fit_mixture(marks, 2, 1, n_starts=4)
            >>> int(mix.impute(marks.assign(algebra=np.nan)).mean["algebra"].count())
            88
        """
        return self._rows(data).imputations()

    def rotate(
        self,
        method: str | Callable[..., Any],
        *,
        oblique: bool | None = None,
        normalize: bool | None = None,
        n_starts: int = DEFAULT_STARTS,
        **options: Any,
    ) -> "MixtureFit":
        """The same fit, with each distinct matrix of loadings rotated by itself.

        The arguments are those of `FactorFit.rotate`.

        Example:
            >>> mix = jaxfa.fit_mixture(jaxfa.datasets.exam_marks(), 2, 2, n_starts=4)
            >>> mix.rotate("varimax").loadings.shape
            (10, 2)
        """
        choices = oblique, normalize
        return MixtureFit(self._state.rotated(method, choices, n_starts, options))

    @listing_options
    def standard_errors(
        self, kind: str = "auto", **bootstrap: Unpack[BootstrapOptions]
    ) -> MixtureErrors:
        """The errors of the estimates. They allow for the doubt about each row's component.

        Args:
            kind: `"observed"` inverts the information of the whole likelihood. `"sandwich"` stays
                valid when the family is wrong. `"bootstrap"` refits resampled rows from this
                solution, and matches their components and factors to its own. `"auto"` is the
                sandwich for sampling weights or clusters, and otherwise observed.
            **bootstrap: `n_boot=500`; `seed=0`; `progress`; and `n_starts=1`.

        Example:
            >>> mix = jaxfa.fit_mixture(jaxfa.datasets.exam_marks(), 2, 1, n_starts=4)
            >>> mix.standard_errors().means.shape
            (2, 5)
        """
        spread = uncertainty(MixtureEstimator(self._state), kind, **bootstrap)
        warn_of(spread.doubts)
        return MixtureErrors(self._state, spread)

    def summary(self, errors: str | MixtureErrors | None = "auto") -> Summary:
        """The estimates, their standard errors and any doubts, as text.

        The arguments are those of `FactorFit.summary`.

        Example:
            >>> mix = jaxfa.fit_mixture(jaxfa.datasets.exam_marks(), 2, 1, n_starts=4)
            >>> "Means" in mix.summary()
            True
        """
        if not isinstance(errors, MixtureErrors):
            return summary(self._state, None, errors)
        if not np.array_equal(errors._state.estimates.loadings, self._state.estimates.loadings):
            raise ValueError("These errors belong to another fit or rotation.")
        return summary(self._state, None, errors._uncertainty)

    def __repr__(self) -> str:
        return (
            f"MixtureFit(family={self.family!r}, n_components={self.n_components}, "
            f"n_factors={self.n_factors}, model={self.model_name!r}, n_obs={self.n_obs}, "
            f"loglik={self.loglik:.3f}, converged={self.converged})"
        )

    def _repr_html_(self) -> str:
        return self.summary(None)._repr_html_()
