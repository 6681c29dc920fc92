"""The text of the confirmatory model that a fit suggests."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data import Table
from jaxfa._messages import (
    DataWarning,
    IdentificationWarning,
    listed,
    number_between,
    warn,
    written,
)
from jaxfa.exploratory._estimates import View

# With fewer indicators a factor is identified only through its relations to others.
_ENOUGH = 3


def _check_names(names: Sequence[str]) -> None:
    if odd := [name for name in names if not name or "`" in name or "\n" in name]:
        raise ValueError(
            f"A model cannot name {listed(odd)}: a name must not be empty, or hold a backtick or a "
            "line break. Rename the columns, and fit again."
        )
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"A model cannot tell apart the columns and covariates that are called "
            f"{listed(repeated)}. Rename them, and fit again."
        )


def _warn(view: View, salient: pd.DataFrame, threshold: float) -> None:
    if len(view.matrix) > 1 and view.rule is None:
        warn(
            "The fit is not rotated, so its salient loadings are no simple structure. Call "
            "rotate() first, such as rotate('geomin').",
            DataWarning,
        )
    if len(lost := salient.index[~salient.any(axis=1)]):
        warn(
            f"The model leaves out {listed(lost)}, with no loading of {threshold:g} or more.",
            DataWarning,
        )
    counts = salient.sum()
    if len(few := counts.index[counts < _ENOUGH]):
        empty = counts.index[counts == 0]
        effect = f"leaves out {listed(empty)}" if len(empty) else ""
        effect += " and " * (0 < len(empty) < len(few))
        effect += "may not be identified" * (len(empty) < len(few))
        warn(
            f"Fewer than {_ENOUGH} loadings reach {threshold:g} on {listed(few)}, so the model "
            f"{effect}. Lower the threshold, or fit fewer factors.",
            IdentificationWarning,
        )


def _warn_of_coding(table: Any) -> None:
    if table.coding and len(made := table.columns[~table.columns.isin(table.coding.columns)]):
        warn(
            f"jaxfa.cfa takes only columns of numbers, so its data must have {listed(made)}. "
            "formulaic.model_matrix(formula, data) makes them.",
            DataWarning,
        )


def cfa_model(given: Table | None, view: View, loadings: pd.DataFrame, threshold: float) -> str:
    """`loadings` are standardised."""
    threshold = number_between("threshold", threshold, 0, 1)
    covariates = [str(name) for name in given.columns] if given else []
    columns = [str(name) for name in loadings.index]
    factors = [str(name) for name in loadings.columns]
    while {*factors} & {*columns, *covariates}:
        factors = [f"{name}_" for name in factors]
    if odd := [name for name in factors if "`" in name]:
        raise ValueError(f"A model cannot name {listed(odd)}. Rename it without the backtick.")
    sizes = pd.DataFrame(np.abs(loadings.to_numpy()), columns, factors)
    salient = sizes >= threshold
    if not (items := list(salient.index[salient.any(axis=1)])):
        raise ValueError(
            f"No standardised loading reaches the threshold of {threshold:g}. The largest is "
            f"{sizes.to_numpy().max():.3g}."
        )
    _check_names(items + covariates)
    _warn(view, salient, threshold)

    factors, lines = [name for name in factors if salient[name].any()], []
    for name in factors:
        own = sizes[name][salient[name]].sort_values(ascending=False, kind="stable")
        lines.append(f"{written(name)} =~ {' + '.join(map(written, own.index))}")
    for place, name in enumerate([] if view.oblique else factors[:-1], 1):
        others = " + ".join(f"0*{written(other)}" for other in factors[place:])
        lines.append(f"{written(name)} ~~ {others}")
    if covariates:
        _warn_of_coding(given)
        lines.append(" ~ ".join(" + ".join(map(written, side)) for side in (items, covariates)))
    return "\n".join(lines)
