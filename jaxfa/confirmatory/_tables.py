"""A fit's matrices as labelled tables: loadings, moments, residuals and reliability."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxfa._messages import DataWarning, listed, one_of, warn
from jaxfa.confirmatory._frame import matrices_of
from jaxfa.confirmatory._indices import joint_moments, tests_of
from jaxfa.confirmatory._state import Solved, State
from jaxfa.rotation import quietly

Labelled = TypeVar("Labelled", pd.DataFrame, pd.Series)
# For each group, the fitted scale matrix and the data's.
Moments = list[tuple[np.ndarray, np.ndarray]]


def by_group(state: Solved, tables: Sequence[Labelled]) -> Labelled:
    """With groups, their values are the first level of the index."""
    if (names := state.observations.names) is None:
        return tables[0]
    keys = pd.Index(names, tupleize_cols=False)
    return pd.concat(tables, keys=keys, names=["group", None])  # type: ignore[return-value]


def loadings(state: Solved, standardized: bool) -> pd.DataFrame:
    return loading_tables(state, state.listing.entries(state.values, standardized))


def uniquenesses(state: Solved, standardized: bool) -> pd.Series:
    return uniqueness_tables(state, state.listing.entries(state.values, standardized))


def loading_tables(state: Solved, entries: np.ndarray) -> pd.DataFrame:
    """A factor is among the rows if it is an indicator of another."""
    model, variables = state.specification, state.specification.variables
    values = np.where(model.has("=~"), entries, 0)
    names, p = variables.observed + variables.factors, len(variables.observed)
    rows = np.union1d(np.arange(p), model.places[1, model.has("=~")])
    paths = matrices_of(model, values).paths[:, rows, p:]
    return by_group(state, [pd.DataFrame(x, [names[at] for at in rows], names[p:]) for x in paths])


def uniqueness_tables(state: Solved, entries: np.ndarray) -> pd.Series:
    model, names = state.specification, state.specification.variables.observed
    rows = np.flatnonzero(model.is_variance)
    own = entries[:, rows[np.argsort(model.places[1, rows])]]
    return by_group(state, [pd.Series(x[: len(names)], names) for x in own])


def _correlations(scale: np.ndarray) -> np.ndarray:
    sd = np.sqrt(np.diagonal(scale, 0, -2, -1))
    return scale / (sd[..., None] * sd[..., None, :])


def total_scales(state: Solved, values: np.ndarray) -> np.ndarray:
    """(..., G, V, V) at these working entries, with the part that the covariates explain."""
    at = matrices_of(state.specification, values)
    return at.scale + at.centres @ state.listing.spreads @ at.centres.mT


@quietly
def factor_scales(state: Solved, values: np.ndarray, standardized: bool) -> np.ndarray:
    """The factors' part of `total_scales`, in the user's units or as correlations."""
    p = len(state.frame.offset)
    units = state.frame.scales(values)[..., p:]
    scales = total_scales(state, values)[..., p:, p:] * units[..., None] * units[..., None, :]
    return _correlations(scales) if standardized else scales


def factor_moments(state: Solved, standardized: bool) -> pd.DataFrame:
    names = state.specification.variables.factors
    scales = factor_scales(state, state.values, standardized)
    return by_group(state, [pd.DataFrame(x, names, names) for x in scales])


def moments_of(state: State, purpose: str) -> Moments:
    """Each group's fitted and unrestricted scale matrix, with covariates, in the data's units."""
    if state.extremes.obstacle:
        raise ValueError(f"There is no {purpose}, since {state.extremes.obstacle}.")
    units, groups = state.frame.units, state.observations.groups
    sd = np.r_[units.scale, units.design_scale[1:]]
    return [
        (
            joint_moments(group, own)[1] * np.outer(sd, sd),
            joint_moments(group, end.point)[1] * np.outer(sd, sd),
        )
        for group, own, end in zip(groups, state.points, tests_of(state).full, strict=True)
    ]


def residuals(state: Solved, pairs: Moments, kind: str) -> pd.DataFrame:
    one_of("kind", kind, ["correlation", "covariance"])
    names = state.specification.variables.observed + state.specification.variables.covariates
    form = _correlations if kind == "correlation" else np.asarray
    return by_group(
        state, [pd.DataFrame(form(free) - form(own), names, names) for own, free in pairs]
    )


def _scales(state: Solved) -> dict[str, np.ndarray]:
    """Each factor's observed indicators, direct or not, and then all of them."""
    model = state.specification
    items: dict[str, list[int]] = {}
    for factor in model.variables.bottom_up:
        below = (model.rhs[row] for row in model.loadings_of(factor))
        parts = [items.get(name, [model.variables.position[name]]) for name in below]
        items[factor] = sorted({item for part in parts for item in part})
    scales = {
        factor: np.array(items[factor]) for factor in model.variables.factors if items[factor]
    }
    if not scales:
        raise ValueError("The model has no factors, and so no reliability.")
    total = "total" if "total" not in scales else "(total)"
    return scales | {total: np.unique(np.concatenate(list(scales.values())))}


@quietly
def reliability(state: Solved, pairs: Moments, reverse: Any) -> pd.DataFrame:
    """Omega (McDonald, 1999) from the fitted moments, and Cronbach's alpha from the data's."""
    variables, scales = state.specification.variables, _scales(state)
    reverse = [] if reverse is None else [str(name) for name in np.atleast_1d(reverse)]
    p = len(variables.observed)
    for name in reverse:
        one_of("item to reverse", name, variables.observed)
    signs = np.where(np.isin(variables.observed, reverse), -1, 1)
    tables, opposed, totals = [], set(), total_scales(state, state.values)
    for at, total, moments in zip(state.matrices, totals, pairs, strict=True):
        sd = np.sqrt(np.diag(moments[0])[:p] / np.diag(total)[:p])
        (fitted, free), rows = (x[:p, :p] * np.outer(signs, signs) for x in moments), []
        for name, items in scales.items():
            block, weights = np.ix_(items, items), (signs * sd)[items]
            if name in variables.factors:
                place = variables.position[name]
                direct = at.paths[items, place]
                slopes = np.where(direct != 0, direct, at.effects[items, place])
                omega = (weights @ slopes) ** 2 * total[place, place] / fitted[block].sum()
                opposed |= set(
                    items[fitted[block].sum(axis=1) < np.diag(fitted)[items]]
                    if len(items) > 1
                    else ()
                )
            else:
                omega = 1 - weights @ at.covariances[block] @ weights / fitted[block].sum()
            alpha = np.divide(len(items), len(items) - 1) * (
                1 - np.trace(free[block]) / free[block].sum()
            )
            rows.append((omega, alpha if len(items) > 1 else np.nan))
        tables.append(pd.DataFrame(rows, list(scales), ["omega", "alpha"]))
    if opposed:
        names = [variables.observed[item] for item in sorted(opposed)]
        warn(
            f"Some items run against the rest of their scale: {listed(names)}. Reliability is that "
            "of the plain sum, so name the negatively keyed items in reverse=[...].",
            DataWarning,
        )
    return by_group(state, tables)
