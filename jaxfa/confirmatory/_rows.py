"""Results with one line for each row: scores and outlier diagnostics."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data import Dataset, Sample, read_new_sample, warn_of_other_units
from jaxfa._messages import (
    DataWarning,
    IdentificationWarning,
    counted,
    listed,
    one_of,
    quoted,
    warn,
)
from jaxfa.confirmatory._derivatives import RowsAt
from jaxfa.confirmatory._observations import as_frame, group_labels, selected, standard_rows
from jaxfa.confirmatory._state import Solved, State
from jaxfa.exploratory import Prediction

# A factor is lost to Bartlett's method if this share of it lies where a row says nothing.
_UNSEEN = 1e-8
# In working units, a direction with less precision than this is such a one.
_SILENT = 1e-10


@dataclass(frozen=True)
class NewRows:
    """Rows to be evaluated under a fit. `codes` number their groups."""

    state: State
    sample: Sample
    codes: np.ndarray

    def by_group(self) -> Iterator[tuple[int, np.ndarray, RowsAt]]:
        """The positions of a group's rows. Those without a group or a covariate are left out."""
        values, design, units = self.sample.table.values, self.sample.design, self.state.frame.units
        data, known = (
            Dataset(values, design, np.ones(len(values)), units),
            ~np.isnan(design).any(axis=1),
        )
        for group, point in enumerate(self.state.points):
            if len(own := np.flatnonzero(known & (self.codes == group))):
                yield group, own, RowsAt(standard_rows(data, own), point)

    def frame(self, values: Any, columns: Any) -> pd.DataFrame:
        return pd.DataFrame(values, self.sample.table.index, columns)


def group_codes(state: Solved, frame: Any, group: Any) -> np.ndarray:
    observations = state.observations
    if (names := observations.names) is None:
        if group is not None:
            raise ValueError("group was given, but the model was fitted without groups.")
        return np.zeros(len(frame), int)
    if (group := observations.column if group is None else group) is None:
        raise ValueError("The model has groups: pass group=, a column or a label for each new row.")
    labels = group_labels(frame, group)
    codes = names.astype(object).get_indexer(pd.Index(labels, tupleize_cols=False))
    if (unknown := (codes < 0) & labels.notna().to_numpy()).any():
        first = quoted(labels[unknown].iloc[0])
        raise ValueError(f"The group {first} was not fitted. The groups are {listed(names)}.")
    if lost := int((codes < 0).sum()):
        warn(f"The results are NaN in {counted(lost, 'row')} whose group is missing.", DataWarning)
    return codes


def read_rows(state: State, data: Any, group: Any, purpose: str) -> NewRows:
    """The given rows, or those that were fitted."""
    observations, variables = state.observations, state.specification.variables
    if data is None:
        if group is not None:
            raise ValueError("group was given without the data that it belongs to.")
        return NewRows(state, observations.rows(purpose), observations.codes)
    frame = as_frame(data.to_frame().T if isinstance(data, pd.Series) else data)
    covariates = selected(frame, variables.covariates) if variables.covariates else None
    sample = read_new_sample(selected(frame, variables.observed), covariates, observations.sample)
    fitted = observations.sample
    if observations.from_moments:  # Its rows are made up, so only their units are compared.
        table = replace(fitted.table, values=np.diag(fitted.units.scale**2))
        fitted = Sample(table, matrix_n_obs=observations.n_obs, known_units=fitted.units)
    warn_of_other_units(sample, fitted)
    return NewRows(state, sample, group_codes(state, frame, group))


def _orders(state: State) -> list[np.ndarray]:
    """The factors with observed indicators, then those that have only these, and so on."""
    model = state.specification
    depth: dict[str, int] = {}
    for factor in model.variables.bottom_up:
        below = [depth.get(model.rhs[row], -1) for row in model.loadings_of(factor)]
        depth[factor] = min(below, default=-1) + 1
    depths = np.array([depth[factor] for factor in model.variables.factors])
    return [np.flatnonzero(depths == order) for order in np.unique(depths)]


def _bartlett(state: State, group: int, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pattern, (L'K L)^-1 L', and the variance of its errors.

    K may stand for the residuals' inverse here, and exists even when a variance is zero.
    """
    at, p, m = state.matrices[group], precision.shape[1], len(state.specification.variables.factors)
    weights, variances = np.zeros((len(precision), m, p)), np.zeros((len(precision), m))
    for own in _orders(state):
        # Their effects when each is moved with the others held.
        effects = at.effects[:, p + own]
        loadings = effects[:p] @ np.linalg.inv(effects[p + own])
        values, vectors = np.linalg.eigh(loadings.T @ precision @ loadings)
        seen = (values > _SILENT)[:, None]
        inverse = vectors * seen / np.where(seen, values[:, None], 1) @ vectors.mT
        lost = np.where((vectors**2 * ~seen).sum(-1) > _UNSEEN, np.nan, 1)
        weights[:, own] = lost[..., None] * inverse @ loadings.T
        shared = (weights[:, own] @ precision * at.scale[p + own, :p]).sum(-1)
        variances[:, own] = inverse.diagonal(0, 1, 2) - 2 * shared + np.diag(at.scale)[p + own]
    return weights, variances


def scores(rows: NewRows, method: str) -> Prediction:
    one_of("method", method, ["regression", "bartlett"])
    state, names = rows.state, rows.state.specification.variables.factors
    if not names:
        raise ValueError("The model has no factors, and so no scores.")
    (mean, sd), p = np.full((2, len(rows.codes), len(names)), np.nan), len(state.frame.offset)
    lost = 0
    for group, own, at in rows.by_group():
        matrices, scale = state.matrices[group], state.frame.scales(state.values)[group, p:]
        centres = at.rows.design @ (matrices.centres[p:] @ state.frame.basis).T
        centres += state.frame.shifts(matrices)[0][p:]
        for index, _, precision in at.blocks(0, 0):
            weights = matrices.scale[None, p:, :p]
            variances = np.diag(matrices.scale)[p:] - (weights @ precision * weights).sum(-1)
            if method == "bartlett":
                weights, variances = _bartlett(state, group, precision)
            mean[own[index]] = scale * (centres[index] + at.measured.pulls[index] @ weights.mT)
            spread = at.measured.radial.variance[index][..., None] ** 0.5
            sd[own[index]] = (
                np.abs(scale)
                * spread
                * np.sqrt(np.maximum(variances, np.finfo(float).tiny))[:, None]
            )
        lost += int(np.isnan(mean[own]).any(axis=1).sum())
    if lost:
        warn(
            f"Bartlett scores are NaN in {counted(lost, 'row')}, whose observed values do not "
            "determine every factor. Regression scores exist for all rows.",
            IdentificationWarning,
        )
    return Prediction(rows.frame(mean, names), rows.frame(sd, names))


def diagnostics(rows: NewRows, with_tails: bool = True) -> pd.DataFrame:
    values = rows.sample.table.values
    table: dict[str, np.ndarray] = {}
    jacobian = ~np.isnan(values) @ np.log(rows.state.frame.units.scale)
    for _, own, at in rows.by_group():
        dim, squared, log_det, _, radial = at.measured
        found = {"distance": np.sqrt(squared)}
        if with_tails:
            tails = at.point.family.tail_probability(squared, np.maximum(dim, 1).astype(int))
            found["tail_probability"] = np.where(dim > 0, tails, np.nan)
        found |= {
            "weight": radial.weight,
            "loglik": (dim > 0) * radial.value - log_det / 2 - jacobian[own],
        }
        if radial.outlier is not None:
            found["outlier_probability"] = radial.outlier
        for name, column in found.items():
            table.setdefault(name, np.full(len(values), np.nan))[own] = column
    return rows.frame({"n_observed": (~np.isnan(values)).sum(axis=1)} | table, None)
