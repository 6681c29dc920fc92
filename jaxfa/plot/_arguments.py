"""Read the arguments that several plots share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxfa._messages import listed, one_of, quoted
from jaxfa.bayes import Posterior
from jaxfa.confirmatory import ConfirmatoryFit, PathFit
from jaxfa.exploratory import FactorFit, Selection, Solution
from jaxfa.mixture import MixtureComponent, MixtureFit
from jaxfa.ordinal import ItemFit, OrdinalConfirmatoryFit, OrdinalFit
from jaxfa.plot._canvas import PLAIN, short_name
from jaxfa.regression import RegressionFit

AnyFit = FactorFit | ConfirmatoryFit | OrdinalFit | OrdinalConfirmatoryFit
RowsFit = FactorFit | ConfirmatoryFit | RegressionFit


def _refuse_ordinal(fit: Any) -> None:
    if isinstance(fit, ItemFit):
        raise TypeError(
            "This plot is for continuous columns. An ordinal fit takes category_curves, "
            "information, loadings, heatmap, residuals and, if it is confirmatory, path_diagram."
        )


def check_fit(fit: Any, either: bool = False) -> None:
    """It must be exploratory and continuous, unless `either` kind will do."""
    if not either:
        _refuse_ordinal(fit)
    if not isinstance(fit, AnyFit if either else FactorFit):
        hint = " Pass its .best, or another of its fits." if isinstance(fit, Selection) else ""
        if isinstance(fit, ConfirmatoryFit):
            hint = " That takes path_diagram, residuals, loadings, heatmap, healy, qq and weights."
        if isinstance(fit, RegressionFit):
            hint = " That takes residuals, healy, qq and weights."
        if isinstance(fit, MixtureFit | MixtureComponent):
            hint = " A mixture takes clusters, and each of its components loadings and heatmap."
        makers = "jaxfa.fit or jaxfa.cfa" if either else "jaxfa.fit"
        raise TypeError(f"fit must be a result of {makers}, not {type(fit).__name__}.{hint}")


def check_rows_fit(fit: Any) -> None:
    if not isinstance(fit, RegressionFit):
        check_fit(fit, either=True)


def check_posterior(posterior: Any) -> None:
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"posterior must be a result of jaxfa.bayes.sample, not {type(posterior).__name__}."
        )


def check_confirmatory(fit: Any) -> None:
    if not isinstance(fit, PathFit):
        hint = " Its cfa_model() writes a model to fit." if isinstance(fit, Solution) else ""
        raise TypeError(f"fit must be a result of jaxfa.cfa, not {type(fit).__name__}.{hint}")


def _groups(fit: Any) -> list[Any]:
    return fit.groups if isinstance(fit, PathFit) else []


def read_group(fit: Any, group: Any) -> int:
    """The number of the chosen group; the first for None."""
    if group is None:
        return 0
    if not (groups := _groups(fit)):
        raise ValueError("group was given, but the model was fitted without groups.")
    one_of("group", group, groups)
    return groups.index(group)


def part_of(fit: Any, table: pd.DataFrame, group: int) -> pd.DataFrame:
    """The rows of one group, from a table that has as many for each."""
    if not (groups := _groups(fit)):
        return table
    size = len(table) // len(groups)
    return table.iloc[group * size : (group + 1) * size].droplevel(0)


def name_group(ax: Axes, fit: Any, group: int, **style: Any) -> None:
    if groups := _groups(fit):
        ax.set_title(short_name(groups[group]), **PLAIN, **style)


def read_factors(fit: AnyFit, factors: Any) -> list[str]:
    """The names of the chosen factors; all of them for None."""
    names = list(fit.loadings.columns)
    if factors is None:
        return names
    several = isinstance(factors, Iterable) and not isinstance(factors, str)
    chosen = list(factors) if several else [factors]
    for name in chosen:
        one_of("factor", name, names)
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"factors must name one or more different factors, not {quoted(factors)}.")
    return chosen


def read_variables(fit: FactorFit, variables: Any, default: int) -> list[int]:
    """The positions of two or more columns; of the first few for None."""
    names = list(fit.loadings.index)
    several = isinstance(variables, Iterable) and not isinstance(variables, str)
    chosen = names[:default] if variables is None else list(variables) if several else [variables]
    if unknown := [name for name in chosen if name not in names]:
        raise ValueError(f"The fit has no column {listed(unknown)}. It has {listed(names)}.")
    if len(chosen) < 2 or len(set(chosen)) < len(chosen):
        raise ValueError(f"variables must name two or more different columns, not {variables!r}.")
    return [names.index(name) for name in chosen]


def fitted_rows(fit: Any, either: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the rows that the fit used, and the number of times that each counts."""
    if either and isinstance(fit, RegressionFit):
        study, used = fit._solution.study, np.flatnonzero(fit.robust_weights.notna())
        return used, np.ones(len(used)) if study is None else study.weights
    _refuse_ordinal(fit)
    check_fit(fit, either)
    source = fit._state.source if isinstance(fit, FactorFit) else fit._state.observations
    sample = source.rows("this plot")
    used = np.flatnonzero(sample.used)
    return used, np.ones(len(used)) if sample.weights is None else sample.weights[used]
