"""Pictures of what a fit leaves over."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxfa._data import read_table
from jaxfa._messages import label_text, listed, one_of, whole_number
from jaxfa.plot import _canvas as canvas
from jaxfa.plot._arguments import RowsFit, check_rows_fit
from jaxfa.plot._loadings import residual_correlations
from jaxfa.regression import RegressionFit

# The trend joins the medians of bins. With fewer values in each, it would show mostly noise.
_LEAST_IN_BIN = 20


def _of_response(table: Any, response: Any) -> pd.Series:
    if isinstance(table, pd.Series):
        if response is not None:
            raise ValueError("response was given, but the model has only one.")
        return table
    one_of("response", response, [None, *table.columns])
    return table.iloc[:, 0] if response is None else table[response]


def _abscissa(against: Any, fitted: pd.Series) -> tuple[np.ndarray, str]:
    if isinstance(against, str):
        one_of("against", against, ["fitted", "order"], " Or pass a number for each row.")
        if against == "order":
            return np.arange(len(fitted)), "Position in the data"
        return fitted.to_numpy(), "Fitted value"
    if isinstance(against, pd.Series) and not against.index.equals(fitted.index):
        if not (against.index.is_unique and fitted.index.isin(against.index).all()):
            raise ValueError("The index of against differs from that of the data that were fitted.")
        against = against.reindex(fitted.index)
    table = read_table(against, "against", allow_vector=True)
    if table.values.shape != (len(fitted), 1):
        raise ValueError(f"against must have one number for each of the {len(fitted)} rows.")
    return table.values[:, 0], canvas.short_name(table.columns[0]) if table.named else ""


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
    x, label = _abscissa(against, _of_response(fit.fitted_values(marginal=marginal), response))
    if not len(shown := np.flatnonzero(series.notna().to_numpy() & ~np.isnan(x))):
        raise ValueError("against is missing in every row that has a residual.")
    x, y = x[shown], series.to_numpy()[shown]
    chosen = np.argsort(-np.abs(y), kind="stable")[: whole_number("n_labels", n_labels, 0)]

    ax = canvas.axes(ax)
    ax.axhline(0, color=canvas.GREY, linewidth=0.8, linestyle="--")
    canvas.draw_rows(ax, x, y)
    _draw_trend(ax, x, y)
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
        against: `"fitted"`, the default; `"order"`; or a number for each row, such as its time.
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
