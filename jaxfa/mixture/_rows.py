"""Results with one line for each row. The exploratory model evaluates each component."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxfa._data import Sample, read_new_sample, warn_of_other_units
from jaxfa._messages import one_of
from jaxfa.core import positive_signs
from jaxfa.exploratory import FactorFit, Prediction, diagnostics, read_rows
from jaxfa.mixture._state import MixtureState

# New rows are in the fit's units if half of them lie this far inside a component's tails. Rows of
# one cluster would otherwise look out of place beside those of all.
_INSIDE = 0.01
# So many evenly spaced rows are enough to tell.
_ENOUGH = 100


@dataclass(frozen=True, eq=False)
class MixtureRows:
    """Rows under a mixture. `known` has their labels, if they were fitted."""

    state: MixtureState
    sample: Sample
    known: np.ndarray | None = None

    def under(self, component: int) -> FactorFit:
        """A component that takes these rows for its own."""
        return FactorFit(replace(self.state.parts[component], source=self.sample))

    @cached_property
    def _fits(self) -> list[FactorFit]:
        return [self.under(k) for k in range(len(self.state.names))]

    @cached_property
    def _joint(self) -> np.ndarray:
        tables = (diagnostics(read_rows(fit._state, None, None, "rows")) for fit in self._fits)
        with np.errstate(divide="ignore"):
            joint = np.array([x["loglik"] for x in tables]).T + np.log(
                self.state.solution.proportions
            )
        if self.known is None:
            return joint
        known = self.known[:, None]
        return np.where((known < 0) | (known == np.arange(joint.shape[1])), joint, -np.inf)

    @cached_property
    def _tau(self) -> np.ndarray:
        return special.softmax(self._joint, axis=1)

    def probabilities(self) -> pd.DataFrame:
        return pd.DataFrame(self._tau, self.sample.table.index, self.state.names, copy=True)

    def labels(self) -> pd.Series:
        names = self.state.names[self._tau.argmax(1)]
        return pd.Series(names, self.sample.table.index, name="component")

    def log_densities(self) -> pd.Series:
        total = special.logsumexp(self._joint, axis=1)
        return pd.Series(total, self.sample.table.index, name="loglik")

    def _of_likeliest(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        n = len(self._tau)
        return pd.concat(tables).iloc[self._tau.argmax(1) * n + np.arange(n)]

    def _averaged(self, means: Any, variances: Any, columns: pd.Index) -> Prediction:
        tau = self._tau.T[:, :, None]
        mean = (tau * means).sum(0)
        variance = (tau * np.where(tau > 0, variances + (means - mean) ** 2, 0)).sum(0)
        frames = (pd.DataFrame(x, self.sample.table.index, columns) for x in (mean, variance**0.5))
        return Prediction(*frames)

    def diagnostics(self) -> pd.DataFrame:
        table = self._of_likeliest([fit.diagnostics() for fit in self._fits])
        table = table.assign(loglik=self.log_densities().to_numpy())
        table.insert(0, "probability", self._tau.max(1))
        table.insert(0, "component", self.labels().array)
        return table

    def scores(self, method: str) -> Prediction:
        state, space = self.state, self.state.solution.space
        if space is None:
            own = [fit.scores(method=method, return_sd=True) for fit in self._fits]
            return Prediction(*(self._of_likeliest([pair[k] for pair in own]) for k in (0, 1)))
        one_of("method for common factors", method, ["regression", "bartlett"])
        # Through this matrix a component's own factors become the common ones, as they are shown.
        turn, pairs = state.views[-1].matrix, []
        for fit, root in zip(self._fits, space.roots, strict=True):
            shown = FactorFit(
                replace(fit._state, view=replace(fit._state.view, matrix=root.T @ turn))
            )
            pairs.append(shown.scores(method=method, return_sd=True))
        means, spreads = np.swapaxes(pairs, 0, 1)
        return self._averaged(means + (space.means @ turn)[:, None], spreads**2, state.factor_names)

    def imputations(self) -> Prediction:
        means, spreads = np.swapaxes([fit.impute() for fit in self._fits], 0, 1)
        mean, sd = self._averaged(means, spreads**2, self.sample.columns)
        missing = np.isnan(values := self.sample.table.values)
        return Prediction(
            mean.where(missing, pd.DataFrame(values, mean.index, mean.columns)),
            sd.where(missing, 0.0),
        )


def rows_of(state: MixtureState, data: Any) -> MixtureRows:
    """The given rows, or those that were fitted."""
    if data is None:
        return MixtureRows(state, state.source, state.known)
    sample = replace(read_new_sample(data, None, state.source), known_units=state.source.units)
    rows = MixtureRows(state, sample)
    some = replace(
        sample, table=sample.table.taken(slice(0, None, 1 + len(sample.used) // _ENOUGH))
    )
    if MixtureRows(state, some).diagnostics()["tail_probability"].median() < _INSIDE:
        warn_of_other_units(sample, state.source)
    return rows


def pooled_scores(state: MixtureState) -> pd.DataFrame:
    """The fitted rows on the two leading axes of what the means and the factors explain together.

    Each column is standardised by its scale over the whole mixture, and gaps are imputed.
    """
    shares, models = state.solution.proportions, state.solution.models
    centre = shares @ models.mean
    parts = np.concatenate([(models.mean - centre)[..., None], models.loadings], 2)
    root = np.hstack(list(parts * np.sqrt(shares)[:, None, None]))
    spread = np.sqrt((root**2).sum(1) + shares @ models.uniquenesses)
    axes = np.linalg.svd(root / spread[:, None], full_matrices=False)[0][:, :2]
    values = state.source.table.values
    if np.isnan(values).any():
        values = rows_of(state, None).imputations().mean.to_numpy()
    scores = (values - centre) / spread @ (axes * positive_signs(axes))
    return pd.DataFrame(scores, state.source.table.index, ["Pooled factor 1", "Pooled factor 2"])
