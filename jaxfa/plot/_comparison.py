"""Pictures that choose among models, and that show how they were reached."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxfa._doors import parallel_analysis
from jaxfa._messages import counted, one_of
from jaxfa.exploratory import (
    FactorCounts,
    FactorFit,
    ParallelAnalysis,
    Selection,
    best_position,
)
from jaxfa.plot import _canvas as canvas
from jaxfa.plot._arguments import AnyFit, check_fit

_CRITERIA = {
    "bic": ("bic", "BIC (lower is better)"),
    "aic": ("aic", "AIC (lower is better)"),
    "cv": ("cv_loglik", "Held-out log-likelihood (higher is better)"),
}
# Smaller gaps in a log-likelihood mean nothing, so below this the axis is linear and reaches zero.
_NEGLIGIBLE_GAP = 1e-6
_DASHES = ("-", "--", ":")
# A longer legend would hide the lines, so it goes beside them.
_MOST_ENTRIES_INSIDE = 4


def scree(data: Any, *, ax: Axes | None = None, **options: Any) -> Axes:
    """The eigenvalues of the correlations, against those that unrelated columns would give.

    Args:
        data: The rows, or a result of `jaxfa.parallel_analysis`.
        ax: Where to draw; by default on a new figure.
        **options: For `jaxfa.parallel_analysis`, such as `kind` or `n_draws`.

    Example:
        >>> ax = jaxfa.plot.scree(jaxfa.datasets.exam_marks())
    """
    if isinstance(data, AnyFit | Selection):
        raise TypeError("scree takes the data, or a result of jaxfa.parallel_analysis, not a fit.")
    if isinstance(data, FactorCounts):
        raise TypeError("scree takes one parallel analysis. Pass its .parallel['components'].")
    if not isinstance(data, ParallelAnalysis):
        data = parallel_analysis(data, **options)
    elif options:
        raise TypeError(f"{list(options)} can be given only with the rows, not with a result.")
    number, values = data.table.index.to_numpy(), data.table["eigenvalue"].to_numpy()
    kept, size = data.n_factors, 5 if len(values) <= canvas.MANY_VARIABLES else 3

    ax = canvas.axes(ax)
    dots: dict[str, Any] = {"color": canvas.BLUE, "markersize": size}
    ax.plot(number, values, "o-", markerfacecolor="white", label="Data", **dots)
    threshold = data.table["threshold"].to_numpy()
    ax.plot(number, threshold, "--", color=canvas.ORANGE, label="Threshold from shuffled data")
    ax.plot(number[:kept], values[:kept], "o", label=f"{counted(kept, 'factor')} suggested", **dots)
    if data.kind == "components":
        ax.set(xlabel="Component", ylabel="Eigenvalue", ylim=(0, None))
    else:
        ax.set(xlabel="Factor", ylabel="Eigenvalue, with communalities")
    canvas.whole_ticks(ax)
    canvas.legend(ax, loc="upper right")
    return ax


def selection(grid: Selection, *, criterion: str | None = None, ax: Axes | None = None) -> Axes:
    """The criterion by the number of factors, one line a family, with a ring round the best.

    Degenerate fits, whose likelihood means little, are crosses apart from their lines.

    Args:
        grid: A result of `jaxfa.select`.
        criterion: `"bic"`, `"aic"` or `"cv"`; by default the one that chose `grid.best`.
        ax: Where to draw; by default on a new figure.

    Example:
        >>> ax = jaxfa.plot.selection(jaxfa.select(jaxfa.datasets.exam_marks(), [1, 2]))
    """
    if not isinstance(grid, Selection):
        raise TypeError(f"grid must be a result of jaxfa.select, not {type(grid).__name__}.")
    criterion = grid.criterion if criterion is None else criterion
    one_of("criterion", criterion, _CRITERIA)
    (column, label), table = _CRITERIA[criterion], grid.table
    if column not in table:
        raise ValueError("This grid was not cross-validated. Use jaxfa.select(criterion='cv').")
    best = table.iloc[best_position(table, criterion)]

    ax = canvas.axes(ax)
    for number, (family, models) in enumerate(table.groupby("family", sort=False)):
        line = models.sort_values("n_factors")
        values, style = line[column].mask(line["degenerate"]), canvas.series_style(number)
        ax.plot(line["n_factors"], values, markersize=5, label=family, **style)
    if len(unsound := table[table["degenerate"]]):
        ax.plot(unsound["n_factors"], unsound[column], "x", color=canvas.GREY, label="Degenerate")
    verdict = f"Best: {best['family']}, {counted(int(best['n_factors']), 'factor')}"
    ax.plot(best["n_factors"], best[column], "ko", markersize=12, fillstyle="none", label=verdict)
    ax.set(xlabel="Number of factors", ylabel=label)
    ax.ticklabel_format(axis="y", useOffset=False)
    canvas.whole_ticks(ax)
    canvas.legend(ax)
    return ax


def _named_fits(fits: Any) -> list[tuple[str, FactorFit]]:
    keyed = isinstance(fits, Mapping) and not isinstance(fits, Selection)
    members = fits.values() if isinstance(fits, Mapping) else fits
    members = list(members) if isinstance(members, Iterable) else [members]
    if not members:
        raise ValueError("fits is empty: give at least one.")
    for fit in members:
        check_fit(fit)
    names = [f"{fit.family}, {counted(fit.n_factors, 'factor')}" for fit in members]
    if keyed:
        names = [canvas.short_name(key) for key in fits]
    elif len(set(names)) < len(names):
        names = [f"{number}: {name}" for number, name in enumerate(names)]
    return list(zip(names, members, strict=True))


def convergence(
    fits: FactorFit | Iterable[FactorFit] | Mapping[Any, FactorFit], *, ax: Axes | None = None
) -> Axes:
    """How far the best start was below its own highest log-likelihood, at each step.

    Args:
        fits: One fit, a list, a result of `jaxfa.select`, or a dict whose keys name the lines.
            Above 21 fits, the lines are told apart only by whether they converged.
        ax: Where to draw; by default on a new figure.

    Example:
        >>> ax = jaxfa.plot.convergence(jaxfa.fit(jaxfa.datasets.exam_marks(), 2))
    """
    named = _named_fits(fits)
    few = len(named) <= len(canvas.PALETTE) * len(_DASHES)

    ax, handles = canvas.axes(ax), {}
    for number, (name, fit) in enumerate(named):
        trace = np.where(np.isfinite(fit.trace), fit.trace, np.nan)
        gaps = np.fmax.reduce(trace, initial=-np.inf) - trace
        if few:
            label = name if fit.converged else f"{name} (not converged)"
            style = canvas.series_style(number)
            style |= {"linestyle": _DASHES[number // len(canvas.PALETTE)], "markevery": [-1]}
        else:
            label = "Converged" if fit.converged else "Not converged"
            style = {"color": canvas.BLUE if fit.converged else canvas.ORANGE, "alpha": 0.4}
        (handles[label],) = ax.plot(gaps, label=label, markersize=4, **style)
    ax.set_yscale("symlog", linthresh=_NEGLIGIBLE_GAP)
    ax.set_ylim(-_NEGLIGIBLE_GAP / 4, max(2 * ax.dataLim.ymax, 10 * _NEGLIGIBLE_GAP))
    streamed = all(fit._state.source.streamed_n_obs for _, fit in named)
    by_squares = any(fit.estimator != "ml" for _, fit in named)
    gap = "Objective still to gain" if by_squares else "Log-likelihood still to gain"
    ax.set(xlabel="Pass" if streamed else "Step", ylabel=gap)
    canvas.whole_ticks(ax)
    legend = canvas.legend if len(handles) <= _MOST_ENTRIES_INSIDE else canvas.legend_beside
    legend(ax, handles=list(handles.values()), labels=list(handles))
    return ax
