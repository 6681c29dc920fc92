"""A general factor behind a solution's own, and the reliability of sums of its items."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._messages import DataWarning, HeywoodWarning, IdentificationWarning, listed, quoted, warn
from jaxfa.core import FactorModel
from jaxfa.exploratory import _one_factor as one_factor
from jaxfa.exploratory._estimates import View
from jaxfa.exploratory._naming import unused
from jaxfa.exploratory._rotating import rotated_view
from jaxfa.exploratory._standard import Standard
from jaxfa.rotation import DEFAULT_STARTS, pattern_and_correlations, signed_permutation

_COLUMNS = ["omega", "alpha", "omega_hierarchical", "omega_group"]
# A second-order loading this near its limit is on it.
_AT_LIMIT = 1e-4


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """Standardised loadings on a general factor, and on the group factors that are left."""

    general: np.ndarray
    groups: np.ndarray
    names: pd.Index
    # The group factor to whose scale each item belongs.
    owner: np.ndarray


def _oblique(solution: Standard, view: View) -> Standard:
    """Uncorrelated factors share nothing, so oblimin first lets them correlate."""
    if view.oblique or len(solution.factors) == 1:
        return solution
    model = FactorModel(0 * solution.spread, solution.pattern, solution.uniquenesses)
    matrix = rotated_view(
        model, solution.columns, "oblimin", (None, None), DEFAULT_STARTS, {}
    ).matrix
    if view.rule is not None or view.names:
        # Each name goes to the new factor that is most like its old one.
        turned = pattern_and_correlations(solution.pattern, matrix, True)[0]
        matrix = matrix @ signed_permutation(turned, solution.pattern)
    pattern, correlations = pattern_and_correlations(solution.pattern, matrix, True)
    return replace(solution, pattern=pattern, factor_corr=correlations)


def _second_order(solution: Standard, by_likelihood: bool) -> np.ndarray:
    """The factors' loadings on the general one."""
    correlations, names = solution.factor_corr, solution.factors
    if len(names) == 1:
        return np.ones(1)
    if len(names) == 2:
        warn(
            "Two factors do not determine a general one, so their loadings on it are taken to be "
            "equal. Omega hierarchical depends on that; alpha and the total's omega do not.",
            IdentificationWarning,
        )
        return np.sqrt(abs(correlations[0, 1])) * np.array([1, np.sign(correlations[0, 1])])
    fit = one_factor.by_likelihood if by_likelihood else one_factor.by_least_squares
    loadings = fit(correlations)
    if (whole := np.abs(loadings) > one_factor.LARGEST_LOADING - _AT_LIMIT).any():
        warn(
            f"The general factor is no more than {listed(names[whole])}, whose loading on it is at "
            "its limit. The factors may share no general one, so do not rely on omega "
            "hierarchical.",
            HeywoodWarning,
        )
    return loadings


def hierarchy(solution: Standard, view: View, by_likelihood: bool) -> Hierarchy:
    """The transformation of Schmid and Leiman (1957). A bifactor rotation has its own general."""
    is_bifactor = view.rule is not None and view.rule.name == "bifactor"
    if is_bifactor:
        upper = solution.factor_corr[0]
    else:
        solution = _oblique(solution, view)
        upper = _second_order(solution, by_likelihood)
    general, kept = solution.pattern @ upper, slice(int(is_bifactor), None)
    groups = (solution.pattern * np.sqrt(np.maximum(1 - upper**2, 0)))[:, kept]
    # A factor that is all general keeps nothing of its own by which to claim its items.
    lost = np.abs(upper[kept]).max() > one_factor.LARGEST_LOADING - _AT_LIMIT
    owner = np.abs(solution.pattern[:, kept] if lost else groups).argmax(axis=1)
    return Hierarchy(
        general * (-1 if general.sum() < 0 else 1), groups, solution.factors[kept], owner
    )


def schmid_leiman(solution: Standard, levels: Hierarchy) -> pd.DataFrame:
    first, *last = (unused(x, levels.names) for x in ("general", "communality", "uniqueness"))
    values = np.c_[levels.general, levels.groups, 1 - solution.uniquenesses, solution.uniquenesses]
    return pd.DataFrame(values, solution.columns, [first, *levels.names, *last])


def read_reversed(reverse: Any, columns: pd.Index) -> np.ndarray:
    """Marks the items that are named."""
    is_label = isinstance(reverse, str) or (isinstance(reverse, tuple) and reverse in [*columns])
    names = list(reverse) if np.iterable(reverse) and not is_label else [reverse]
    if any(isinstance(name, bool | np.bool_) for name in names):
        raise TypeError(
            f"reverse must name items, not {quoted(reverse)}. None reverses those that load "
            "negatively on the general factor, and [] reverses none."
        )
    if unknown := [name for name in names if name not in [*columns]]:
        raise ValueError(f"reverse names {listed(unknown)}, but the items are {listed(columns)}.")
    return np.array([column in names for column in columns])


def _alpha(block: np.ndarray) -> float:
    count = len(block)
    return count / (count - 1) * (1 - np.trace(block) / block.sum()) if count > 1 else np.nan


def reliability(
    solution: Standard, levels: Hierarchy, matrix: np.ndarray, keys: np.ndarray | None
) -> pd.DataFrame:
    """Of sums of items whose covariances are `matrix`, less those that `keys` marks."""
    columns, flipped = solution.columns, levels.general < 0 if keys is None else keys
    if keys is None and flipped.any():
        warn(
            f"Reversed, as they load negatively on the general factor: "
            f"{listed(columns[flipped], len(columns))}. To choose, name the negatively keyed items "
            "in reverse=[...].",
            DataWarning,
        )
    signs = np.where(flipped, -1, 1)
    keyed, weights = matrix * np.outer(signs, signs), signs * np.sqrt(np.diag(matrix))
    rows, of_groups = [], 0.0
    opposed = np.zeros(len(columns), bool)
    for number, own in enumerate(levels.groups.T):
        if not (items := levels.owner == number).any():
            rows.append([np.nan] * len(_COLUMNS))
            continue
        block = keyed[np.ix_(items, items)]
        general, group = ((weights * x)[items].sum() ** 2 for x in (levels.general, own))
        shares = np.array([general + group, general, group]) / block.sum()
        rows.append([shares[0], _alpha(block), *shares[1:]])
        of_groups += group
        opposed[items] = block.sum(axis=1) < np.diag(block)
    total, errors = keyed.sum(), weights**2 @ solution.uniquenesses
    general = (weights @ levels.general) ** 2
    rows.append([1 - errors / total, _alpha(keyed), general / total, of_groups / total])
    if opposed.any():
        warn(
            f"Some items run against the rest of their factor's scale: {listed(columns[opposed])}. "
            "Name all the negatively keyed items in reverse=[...].",
            DataWarning,
        )
    table = pd.DataFrame(rows, [*levels.names, unused("total", levels.names)], _COLUMNS)
    omegas = table.drop(columns="alpha").round(6)
    if len(odd := table.index[((omegas < 0) | (omegas > 1)).any(axis=1)]):
        warn(
            f"Omega for {listed(odd)} is not between 0 and 1: the model misses the variance of "
            "that sum. Look at residuals().",
            IdentificationWarning,
        )
    table.attrs["reversed"] = columns[flipped].tolist()
    table.attrs["items"] = {
        name: columns[levels.owner == number].tolist() for number, name in enumerate(levels.names)
    }
    return table
