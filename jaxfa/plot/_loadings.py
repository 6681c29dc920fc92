"""Pictures of the loadings, and of the residual correlations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxfa._messages import number_between, one_of
from jaxfa._results import ParameterTable
from jaxfa.confirmatory import ConfirmatoryErrors
from jaxfa.exploratory import FactorEstimator, FactorFit, Solution, StandardErrors, check_belongs
from jaxfa.mixture import MixtureComponent
from jaxfa.ordinal import OrdinalConfirmatoryErrors, OrdinalFit
from jaxfa.plot import _canvas as canvas
from jaxfa.plot._arguments import (
    AnyFit,
    check_fit,
    name_group,
    part_of,
    read_factors,
    read_group,
)

# In inches. A new figure grows with the number of variables, up to a height that can be scrolled.
_MARGIN, _SHORTEST, _TALLEST = 1.2, 3.0, 18.0
# The share of a variable's band over which its factors are spread.
_SPREAD = 0.8
_LEGEND_COLUMNS = 6
# Beyond this share of the colour scale a cell is dark, and its number is written in white.
_DARK = 0.6
# In points: over a narrower column a factor's name is turned upright.
_NARROWEST_COLUMN = 22
# In points: so is a name whose column has less than this for each character.
_CHARACTER = 6.5
# The colours of residual correlations span at least this, the usual mark of a notable one.
_NOTABLE = 0.1
# In points: a title clears each line of a legend by this.
_LEGEND_LINE = 15
_NO_ERRORS = "errors must be a kind, a result of standard_errors() or None, not {}."


def _height(n_variables: int, each: float) -> float:
    return float(np.clip(_MARGIN + each * n_variables, _SHORTEST, _TALLEST))


def _is_standardized(fit: AnyFit) -> bool:
    if isinstance(fit, OrdinalFit) and fit.mean.empty:
        return True
    return fit._view.standardized if isinstance(fit, Solution) else fit._standardized


def _label(fit: AnyFit) -> str:
    return "Standardised loading" if _is_standardized(fit) else "Loading"


def _estimates(fit: AnyFit, group: int) -> pd.DataFrame:
    """With NaN where the model has no loading."""
    if isinstance(fit, Solution):
        return fit.loadings
    if not fit.n_factors:
        raise ValueError("The model has no factors, and so no loadings.")
    table = part_of(fit, fit.loadings, group)
    return table.mask(table == 0).dropna(how="all")


def _limits(fit: AnyFit, errors: Any, level: float, group: int) -> tuple[np.ndarray, str] | None:
    """(p, q, 2), the ends of the intervals, and the kind of their errors."""
    estimates, ends = _estimates(fit, group), ["lower", "upper"]
    if isinstance(fit, Solution):
        if (spread := _read_errors(fit, errors)) is None:
            return None
        table = spread.table(level).query("parameter == 'loadings'")
        return table[ends].to_numpy().reshape(*estimates.shape, 2), spread.kind
    if errors is None:
        return None
    if not isinstance(errors, str | ConfirmatoryErrors | OrdinalConfirmatoryErrors):
        raise TypeError(_NO_ERRORS.format(type(errors).__name__))
    errors = fit.standard_errors(errors) if isinstance(errors, str) else errors
    table = fit.parameters(errors=errors, level=level)
    own = [label == (fit.groups or [None])[group] for label in table["group"]]
    table = table[(table["op"] == "=~") & np.array(own)].set_index(["rhs", "lhs"])[ends]
    cells = pd.MultiIndex.from_product([estimates.index, estimates.columns])
    return table.reindex(cells).to_numpy().reshape(*estimates.shape, 2), errors.kind


def _read_errors(fit: FactorFit | OrdinalFit, errors: Any) -> ParameterTable | None:
    if isinstance(fit, OrdinalFit):
        own = fit.standard_errors(errors) if isinstance(errors, str) else errors
        return None if own is None else fit._own(own)
    state = fit._state
    if isinstance(errors, StandardErrors):
        check_belongs(errors, state)
        return errors
    if not isinstance(errors, str | None):
        raise TypeError(_NO_ERRORS.format(type(errors).__name__))
    one_of("errors", errors, ["auto", "observed", "sandwich", "bootstrap", None])
    if errors == "auto" and (state.source.streamed_n_obs or not FactorEstimator(state).is_quick):
        return None
    return fit.standard_errors(errors) if errors else None


def loadings(
    fit: AnyFit | MixtureComponent,
    *,
    errors: Any = "auto",
    level: float = 0.95,
    factors: str | Sequence[str] | None = None,
    group: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The loadings as the fit is rotated and scaled, with their confidence intervals.

    Args:
        fit: Use `fit.standardized()` if the columns have different units.
        errors: `"observed"`, `"sandwich"`, `"bootstrap"`, a result of `fit.standard_errors`, or
            None for no intervals. `"auto"` is the fit's default, unless they would take minutes.
        level: The intervals' confidence.
        factors: The names of those to show; by default all.
        group: The one to show, of a confirmatory fit; by default the first.
        ax: Where to draw; by default on a new figure.

    Example:
        >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 2)
        >>> ax = jaxfa.plot.loadings(fit.rotate("varimax").standardized(), level=0.9)
    """
    if isinstance(fit, MixtureComponent):  # Its errors are those of the whole mixture.
        errors, fit = fit._errors_to_show(errors), fit._fit
    check_fit(fit, either=True)
    level, names = number_between("level", level, 0, 1), read_factors(fit, factors)
    estimates, label = _estimates(fit, number := read_group(fit, group)), _label(fit)
    limits, kind = _limits(fit, errors, level, number) or (None, "")
    if limits is not None:
        label += f", with {100 * level:g}% interval ({kind})"
    # A variable's band is shared among the loadings that it has.
    p, shown = len(estimates), estimates[names].notna().to_numpy()
    counts = np.maximum(shown.sum(axis=1), 1)

    ax = canvas.axes(ax, (canvas.FIGURE_SIZE[0], _height(p, 0.12 + 0.07 * counts.max())))
    for row in range(0, p, 2):
        ax.axhspan(row - 0.5, row + 0.5, color=canvas.PALE, alpha=0.6, linewidth=0, zorder=0)
    ax.axvline(0, color=canvas.GREY, linewidth=0.8, zorder=1)
    size = float(np.clip(canvas.size_in_points(ax)[1] / p / counts.max(), 2.5, 5))
    for place, name in enumerate(names):
        column = list(estimates.columns).index(name)
        y = np.arange(p) + _SPREAD * ((shown[:, :place].sum(axis=1) + 0.5) / counts - 0.5)
        style = canvas.series_style(column)
        if limits is not None:
            lower, upper = limits[:, column].T
            ax.hlines(y, lower, upper, color=style["color"], linewidth=size / 4, gid=name)
        ax.plot(estimates[name].to_numpy(), y, linestyle="", markersize=size, label=name, **style)
    canvas.name_variables(ax, list(estimates.index))
    ax.set_xlabel(label)
    ax.locator_params(axis="x", nbins=6)
    canvas.legend_above(
        ax,
        ncols=min(len(names), _LEGEND_COLUMNS),
        markerscale=5 / size,
        handletextpad=0,
        columnspacing=1,
        handles=ax.lines[-len(names) :],
        labels=names,
    )
    name_group(ax, fit, number, pad=_LEGEND_LINE * (1.5 + (len(names) - 1) // _LEGEND_COLUMNS))
    return ax


def heatmap(
    fit: AnyFit | MixtureComponent,
    *,
    annotate: bool | None = None,
    group: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The loadings as colours: red for positive, and blue for negative.

    Args:
        fit: Use `fit.standardized()` if the columns have different units.
        annotate: Whether to write the numbers in the cells; by default if there is room.
        group: The one to show, of a confirmatory fit; by default the first.
        ax: Where to draw; by default on a new figure.

    Example:
        >>> ax = jaxfa.plot.heatmap(jaxfa.fit(jaxfa.datasets.exam_marks(), 2).standardized())
    """
    fit = fit._fit if isinstance(fit, MixtureComponent) else fit
    check_fit(fit, either=True)
    table = _estimates(fit, number := read_group(fit, group))
    p, q = table.shape
    size = min(3 + 0.6 * q, _TALLEST), _height(p, 0.28 if p <= canvas.MANY_VARIABLES else 0.12)
    ax = _cells(table, float(_is_standardized(fit)), _label(fit), annotate, ax, size)
    name_group(ax, fit, number)
    return ax


def residual_correlations(
    fit: AnyFit, *, annotate: bool | None = None, group: Any = None, ax: Axes | None = None
) -> Axes:
    number = read_group(fit, group)
    if len(table := part_of(fit, fit.residuals(), number)) < 2:
        raise ValueError("The model has only one variable, and so no correlations.")
    table = table.where(np.tri(len(table), k=-1, dtype=bool)).iloc[1:, :-1]
    side = _height(len(table), 0.42 if len(table) <= canvas.MANY_VARIABLES else 0.12)
    ax = _cells(table, _NOTABLE, "Residual correlation", annotate, ax, (side + _MARGIN, side))
    name_group(ax, fit, number)
    return ax


def _cells(
    table: pd.DataFrame,
    least: float,
    label: str,
    annotate: bool | None,
    ax: Axes | None,
    inches: tuple[float, float],
) -> Axes:
    """A table as colours, which span at least `least` on each side of zero. NaN is left blank."""
    one_of("annotate", annotate, [None, True, False])
    values, (p, q) = table.to_numpy(), table.shape
    ax, limit = canvas.axes(ax, inches), np.nanmax(np.abs(values), initial=least)
    image = ax.imshow(
        values, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label=label, aspect=max(20, p / 2))
    width, height = canvas.size_in_points(ax) / (q, p)
    names = [canvas.short_name(name) for name in table.columns]
    upright = width < max(_NARROWEST_COLUMN, _CHARACTER * max(map(len, names)))
    stride = int(np.ceil(canvas.SMALLEST_FONT / width))
    ax.set_xticks(range(0, q, stride), names[::stride], rotation=90 * upright, **canvas.PLAIN)
    for tick in ax.get_xticklabels():
        tick.set_fontsize(min(float(tick.get_fontsize()), width * stride))
    canvas.name_variables(ax, list(table.index))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.grid(False)

    form = "z.2f" if 0.1 <= limit < 10 else "z.1f" if 10 <= limit < 1000 else "z.1e"
    size = min(9, 0.7 * height, 1.4 * width / len(format(-limit, form)))
    if annotate or (annotate is None and size >= canvas.SMALLEST_FONT):
        for row, column in np.argwhere(~np.isnan(values)):
            value = values[row, column]
            colour = "white" if abs(value) > _DARK * limit else "black"
            text = format(value, form)
            ax.text(column, row, text, ha="center", va="center", fontsize=size, color=colour)
    return ax
