"""Pictures of what a fit leaves over."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from jaxfa._data import read_table
from jaxfa._messages import label_text, listed, one_of, whole_number
from jaxfa.plot import _canvas as canvas
from jaxfa.plot._arguments import RowsFit, check_rows_fit
from jaxfa.plot._loadings import residual_correlations
from jaxfa.regression import RegressionFit

# The trend joins the medians of bins. With fewer values in each, it would show mostly noise.
_LEAST_IN_BIN = 20
# Of more categories than this, only some are named on the axis.
_MOST_TICKS = 30
# So many names fit side by side.
_MOST_LEVEL = 6


class _Abscissa(NamedTuple):
    """Each row's place along the axis. A category's is its position among the `categories`."""

    values: np.ndarray
    label: str
    categories: pd.Index | None = None
    are_dates: bool = False


def _of_response(table: Any, response: Any) -> pd.Series:
    if isinstance(table, pd.Series):
        if response is not None:
            raise ValueError("response was given, but the model has only one.")
        return table
    one_of("response", response, [None, *table.columns])
    return table.iloc[:, 0] if response is None else table[response]


def _read_column(given: Any) -> _Abscissa:
    if isinstance(given, pd.Series | pd.Index | pd.Categorical) or np.ndim(given) == 1:
        column = pd.Series(given, name=getattr(given, "name", None))
        label = "" if column.name is None else canvas.short_name(column.name)
        if column.dtype.kind == "M":
            return _Abscissa(date2num(column.dt.tz_localize(None)), label, are_dates=True)
        if pd.api.types.infer_dtype(column.dropna()) in ("categorical", "string"):
            codes, categories = pd.factorize(column, sort=True)
            return _Abscissa(np.where(codes < 0, np.nan, codes), label, categories)
    table = read_table(given, "against", allow_vector=True)
    if len(table.columns) > 1:
        raise ValueError(f"against must be one column, not {len(table.columns)}.")
    label = canvas.short_name(table.columns[0]) if table.named else ""
    return _Abscissa(table.values[:, 0], label)


def _abscissa(against: Any, fitted: pd.Series) -> _Abscissa:
    if isinstance(against, str):
        one_of("against", against, ["fitted", "order"], " Or pass the column itself.")
        if against == "order":
            return _Abscissa(np.arange(len(fitted)), "Position in the data")
        return _Abscissa(fitted.to_numpy(), "Fitted value")
    if isinstance(against, pd.Series) and not against.index.equals(fitted.index):
        if not (against.index.is_unique and fitted.index.isin(against.index).all()):
            raise ValueError("The index of against differs from that of the data that were fitted.")
        against = against.reindex(fitted.index)
    if len((found := _read_column(against)).values) != len(fitted):
        raise ValueError(f"against must have one value for each of the {len(fitted)} rows.")
    return found


def _row_names(fit: RegressionFit, index: pd.Index, rows: np.ndarray) -> list[Any]:
    """A row of repeated measures goes by its subject and time."""
    study = fit._solution.kept_study("Plots")
    if study.places is None:
        return list(index[rows])
    subjects, places = study.subjects[study.used], (np.argwhere(study.places == r)[0] for r in rows)
    times = [(subjects[at], study.occasion_names[study.occasions[at, k]]) for at, k in places]
    return [label_text(pair).removesuffix(".0") for pair in times]


def _draw_trend(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    count = min(int(np.cbrt(len(x))), len(x) // _LEAST_IN_BIN)
    edges = np.quantile(x, np.linspace(0, 1, count + 1)[1:-1])
    medians = pd.DataFrame({"x": x, "y": y}).groupby(np.searchsorted(edges, x)).median()
    if len(medians) > 2:
        ax.plot(medians["x"], medians["y"], color="black", linewidth=1.2, gid="trend")


def _draw_categories(ax: Axes, x: np.ndarray, y: np.ndarray, categories: pd.Index) -> None:
    """Their names, and a bar at the median of each."""
    medians = pd.Series(y).groupby(x).median()
    ax.hlines(medians, medians.index - 0.25, medians.index + 0.25, color="black", gid="trend")
    ticks = range(0, len(categories), -(-len(categories) // _MOST_TICKS))
    names = [canvas.short_name(categories[at]) for at in ticks]
    ax.set_xticks(ticks, names, rotation=90 * (len(names) > _MOST_LEVEL), **canvas.PLAIN)
    ax.set_xlim(-0.5, len(categories) - 0.5)


def _regression_residuals(
    fit: RegressionFit,
    ax: Axes | None,
    kind: str = "pearson",
    marginal: bool = False,
    against: Any = "fitted",
    response: Any = None,
    n_labels: int = 3,
) -> Axes:
    series = _of_response(fit.residuals(kind, marginal=marginal), response)
    fitted = _of_response(fit.fitted_values(marginal=marginal), response)
    x, label, categories, are_dates = _abscissa(against, fitted)
    if not len(shown := np.flatnonzero(series.notna().to_numpy() & ~np.isnan(x))):
        raise ValueError("against is missing in every row that has a residual.")
    x, y = x[shown], series.to_numpy()[shown]
    chosen = np.argsort(-np.abs(y), kind="stable")[: whole_number("n_labels", n_labels, 0)]

    ax = canvas.axes(ax)
    ax.axhline(0, color=canvas.GREY, linewidth=0.8, linestyle="--")
    canvas.draw_rows(ax, x, y)
    if categories is None:
        _draw_trend(ax, x, y)
    else:
        _draw_categories(ax, x, y, categories)
    if are_dates:
        ax.xaxis.set_major_locator(locator := AutoDateLocator())
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.set_xlabel(label, **canvas.PLAIN)
    noun = "Residual" if kind == "response" else f"{kind.capitalize()} residual"
    whose = "" if series.name is None else f" of {canvas.short_name(series.name)}"
    ax.set_ylabel(noun + whose + ", marginal" * marginal, **canvas.PLAIN)
    canvas.label_rows(ax, x, y, chosen, _row_names(fit, series.index, shown[chosen]))
    return ax


def residuals(
    fit: RowsFit,
    *,
    annotate: bool | None = None,
    group: Any = None,
    kind: str | None = None,
    marginal: bool | None = None,
    against: Any = None,
    response: Any = None,
    n_labels: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A factor model's residual correlations, or a regression's residuals.

    The correlations are the data's less the fitted ones: red where the model gives too little.
    A regression's residuals are dots, with a line through their medians in bins.

    Args:
        fit: A result of `jaxfa.fit`, `jaxfa.cfa` or `jaxfa.regression`.
        annotate: For correlations, as in `heatmap`; so is `group`.
        kind: For a regression, as in `RegressionFit.residuals`, but by default `"pearson"`.
        marginal: Whether to leave the random effects in the residuals.
        against: `"fitted"`, the default; `"order"`; or a number, date or category for each row.
        response: Which of several responses; by default the first.
        n_labels: How many of the largest residuals to name; 3 by default.
        ax: Where to draw; by default on a new figure.

    Example:
        >>> marks = jaxfa.datasets.exam_marks()
        >>> ax = jaxfa.plot.residuals(jaxfa.cfa(marks, "f =~ " + " + ".join(marks)))
        >>> ax = jaxfa.plot.residuals(jaxfa.regression.fit(marks["statistics"], marks["algebra"]))
    """
    check_rows_fit(fit)
    of_cells = {"annotate": annotate, "group": group}
    of_rows = {"kind": kind, "marginal": marginal, "against": against, "response": response}
    of_rows["n_labels"] = n_labels
    own, others = (of_rows, of_cells) if isinstance(fit, RegressionFit) else (of_cells, of_rows)
    if foreign := [name for name, value in others.items() if value is not None]:
        raise TypeError(f"The residuals of a {type(fit).__name__} take no {listed(foreign)}.")
    given: dict[str, Any] = {name: value for name, value in own.items() if value is not None}
    if isinstance(fit, RegressionFit):
        return _regression_residuals(fit, ax, **given)
    return residual_correlations(fit, ax=ax, **given)
