"""One component of a fitted mixture."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from jaxfa._data import SIMPLE
from jaxfa._inference import BootstrapOptions, uncertainty
from jaxfa._messages import listing_options, quoted, warn_of
from jaxfa._results import Saved, Summary
from jaxfa.exploratory import FactorFit, Solution, StandardErrors, View, check_belongs, rotated_view
from jaxfa.mixture._rows import rows_of
from jaxfa.mixture._state import MixtureState
from jaxfa.mixture._summary import summary
from jaxfa.mixture._uncertainty import MixtureEstimator
from jaxfa.rotation import DEFAULT_STARTS


def _as_for_a_fit(name: str) -> Any:
    return property(lambda self: getattr(self._fit, name), doc=getattr(FactorFit, name).__doc__)


@dataclass(frozen=True, eq=False, repr=False)
class MixtureComponent(Solution, Saved, kind="mixture.component"):
    """A factor model within a `MixtureFit`. It reads like a `FactorFit`, and is immutable too.

    For `residuals` and `reliability`, each row of the data counts by its membership.
    """

    _state: MixtureState
    _position: int

    mean = _as_for_a_fit("mean")
    loadings = _as_for_a_fit("loadings")
    uniquenesses = _as_for_a_fit("uniquenesses")
    communalities = _as_for_a_fit("communalities")
    factor_corr = _as_for_a_fit("factor_corr")
    family = _as_for_a_fit("family")
    family_params = _as_for_a_fit("family_params")
    n_factors = _as_for_a_fit("n_factors")
    rotation = _as_for_a_fit("rotation")
    rotation_options = _as_for_a_fit("rotation_options")
    rotation_matrix = _as_for_a_fit("rotation_matrix")
    model = _as_for_a_fit("model")

    @property
    def _fit(self) -> FactorFit:
        return FactorFit(self._state.parts[self._position])

    @property
    def _view(self) -> View:
        return self._state.views[self._position]

    def _with_view(self, view: View) -> Self:
        views = (view if k == self._position else old for k, old in enumerate(self._state.views))
        return replace(self, _state=replace(self._state, views=tuple(views)))

    @property
    def _data_spread(self) -> np.ndarray:
        return self._fit._data_spread

    def _sample_matrix(self) -> np.ndarray | str:
        source, part = self._state.source, self._fit._state
        weights = rows_of(self._state, None).probabilities().to_numpy()[:, self._position]
        weights = weights * (1 if source.weights is None else source.weights)
        members = replace(source, weights=weights, known_units=source.units, survey=SIMPLE)
        # What is derived from the rows is kept with the solution, so these rows get their own.
        return FactorFit(replace(part, found=replace(part.found), source=members))._sample_matrix()

    @property
    def name(self) -> Any:
        """What the mixture's `labels` call it."""
        return self._state.names.tolist()[self._position]

    @property
    def proportion(self) -> float:
        """Its share of the population."""
        return float(self._state.solution.proportions[self._position])

    @property
    def heywood(self) -> list[Any]:
        """The names of the columns whose uniqueness is on its floor."""
        return list(self._state.source.columns[self._state.solution.floored[self._position]])

    def rotate(
        self,
        method: str | Callable[..., Any],
        *,
        oblique: bool | None = None,
        normalize: bool | None = None,
        n_starts: int = DEFAULT_STARTS,
        **options: Any,
    ) -> "MixtureComponent":
        """The same component with rotated factors. The arguments are those of `FactorFit.rotate`.

        Shared loadings are standardised by the pooled uniquenesses, and so rotate alike in all.

        Example:
            >>> mix = jaxfa.fit_mixture(jaxfa.datasets.exam_marks(), 2, 2, n_starts=4)
            >>> mix.components[0].rotate("varimax").rotation
            'varimax'
        """
        model, columns = self._state.guides[self._position], self._state.source.columns
        choices = oblique, normalize
        return self._rotated_to(rotated_view(model, columns, method, choices, n_starts, options))

    def standardized(self) -> "MixtureComponent":
        """The same component in units in which its own scale matrix has ones on its diagonal.

        Example:
            >>> mix = jaxfa.fit_mixture(jaxfa.datasets.exam_marks(), 2, 1, n_starts=4)
            >>> bool(mix.components[0].standardized().loadings.abs().max().item() <= 1)
            True
        """
        return self._with_view(replace(self._view, standardized=True))

    @listing_options
    def standard_errors(
        self, kind: str = "auto", **bootstrap: Unpack[BootstrapOptions]
    ) -> StandardErrors:
        """The errors of its estimates as they are rotated and scaled, from the whole mixture.

        The arguments are those of `MixtureFit.standard_errors`.

        Example:
            >>> mix = jaxfa.fit_mixture(jaxfa.datasets.exam_marks(), 2, 1, n_starts=4)
            >>> mix.components[0].standardized().standard_errors().loadings.shape
            (5, 1)
        """
        spread = uncertainty(MixtureEstimator(self._state, self._position), kind, **bootstrap)
        warn_of(spread.doubts)
        return StandardErrors(self._fit._state, spread)

    def _errors_to_show(self, errors: Any) -> Any:
        """For a plot: a kind becomes its errors. "auto" becomes None if they would take minutes."""
        if not isinstance(errors, str):
            return errors
        is_slow = errors == "auto" and not MixtureEstimator(self._state).is_quick
        return None if is_slow else self.standard_errors(errors)

    @listing_options
    def scores(
        self, data: Any = None, *, method: str = "regression", return_sd: bool = False
    ) -> Any:
        """The scores that each row would have if it belonged to this component.

        The arguments are those of `FactorFit.scores`.

        Example:
            >>> mix = jaxfa.fit_mixture(jaxfa.datasets.exam_marks(), 2, 1, n_starts=4)
            >>> mix.components[0].scores().shape
            (88, 1)
        """
        fit = rows_of(self._state, data).under(self._position)
        return fit.scores(method=method, return_sd=return_sd)

    def diagnostics(self, data: Any = None) -> pd.DataFrame:
        """The table of `FactorFit.diagnostics`, as if each row belonged to this component.

        Args:
            data: New rows, whose columns are matched by name; by default those that were fitted.

        Example:
            >>> mix = jaxfa.fit_mixture(jaxfa.datasets.exam_marks(), 2, 1, n_starts=4)
            >>> len(mix.components[0].diagnostics()["distance"])
            88
        """
        return rows_of(self._state, data).under(self._position).diagnostics()

    def summary(self, errors: str | StandardErrors | None = "auto") -> Summary:
        """Its estimates and their errors. The arguments are those of `FactorFit.summary`.

        Example:
            >>> mix = jaxfa.fit_mixture(jaxfa.datasets.exam_marks(), 2, 1, n_starts=4)
            >>> "algebra" in mix.components[0].summary(None)
            True
        """
        if not isinstance(errors, StandardErrors):
            return summary(self._state, self._position, errors)
        check_belongs(errors, self._fit._state)
        return summary(self._state, self._position, errors._uncertainty)

    def __repr__(self) -> str:
        return (
            f"MixtureComponent(name={quoted(self.name)}, proportion={self.proportion:.3f}, "
            f"family={self.family!r}, n_factors={self.n_factors}, rotation={self.rotation!r})"
        )

    def _repr_html_(self) -> str:
        return self.summary(None)._repr_html_()
