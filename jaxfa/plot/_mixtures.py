"""Pictures of mixtures: the clusters, and the criteria that choose among them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from jaxfa._messages import counted, number_between, one_of
from jaxfa.exploratory import best_position
from jaxfa.mixture import CRITERIA, MixtureFit, MixtureSelection, pooled_scores
from jaxfa.plot import _canvas as canvas
from jaxfa.plot._arguments import read_factors

_ANGLES = np.linspace(0, 2 * np.pi, 121)
# A row whose component is a toss-up is drawn this faintly.
_FAINTEST = 0.15
# In inches: the height of a line of the table, and its margins.
_LINE, _MARGIN, _TALLEST = 0.3, 1.6, 18.0
# A difference in a criterion beyond this many times the median one gets the palest colour.
_FAR = 2.0
# Below this share of the colour scale a cell is dark, and its number is written in white.
_DARK = 0.4


def _scores(fit: MixtureFit, component: Any, factors: Any) -> pd.DataFrame:
    """One or two columns, named for the axes."""
    if component is None and not fit._state.specification.common_factors:
        if factors is not None:
            raise ValueError("Each component has its own factors: choose one with component=.")
        return pooled_scores(fit._state)
    if component is None:
        table, shown, whose = fit.scores(), fit.components[0], "score"
    else:
        one_of("component", component, names := fit.proportions.index.tolist())
        shown, whose = fit.components[names.index(component)], f"score in component {component}"
        table = shown.scores()
    chosen = read_factors(shown._fit, factors)
    if factors is not None and len(chosen) > 2:
        raise ValueError(f"factors must name one factor or two, not {len(chosen)}.")
    return table[chosen[:2]].add_suffix(f" {whose}")


def _ellipse(points: np.ndarray, weights: np.ndarray, level: float) -> np.ndarray:
    centre = np.average(points, 0, weights)
    apart = points - centre
    values, vectors = np.linalg.eigh((apart.T * weights) @ apart / weights.sum())
    radii = np.sqrt(-2 * np.log1p(-level) * np.maximum(values, 0))
    return centre + (np.c_[np.cos(_ANGLES), np.sin(_ANGLES)] * radii) @ vectors.T


def clusters(
    fit: MixtureFit,
    *,
    component: Any = None,
    factors: str | Sequence[str] | None = None,
    level: float | None = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """The rows in factor space, coloured by component, and fainter where that is in doubt.

    Common factors have one space. Otherwise the axes are the two leading directions of all that
    the means and the factors explain together, unless a `component` lends its own factors.

    Args:
        fit: A result of `jaxfa.fit_mixture`.
        component: The name of the one under which all the rows are scored.
        factors: One name or two, of its factors or the common ones; by default the first two. A
            single factor is drawn against the rows' positions.
        level: The share that each ellipse would hold if its cluster were normal; None for none.
        ax: Where to draw; by default on a new figure.

    Example:
        >>> mix = jaxfa.fit_mixture(jaxfa.datasets.exam_marks(), 2, 1, n_starts=4)
        >>> ax = jaxfa.plot.clusters(mix)
    """
    if not isinstance(fit, MixtureFit):
        hint = " Pass its .best." * isinstance(fit, MixtureSelection)
        raise TypeError(
            f"fit must be a result of jaxfa.fit_mixture, not {type(fit).__name__}.{hint}"
        )
    level = None if level is None else number_between("level", level, 0, 1)
    source, table = fit._state.source, _scores(fit, component, factors)
    used, is_plane = np.flatnonzero(source.used), table.shape[1] > 1
    points, tau = np.c_[table.to_numpy()[used], used][:, :2], fit.probabilities.to_numpy()[used]
    doubt = (1 - tau.max(1)) / max(1 - 1 / fit.n_components, 1 / 2)
    crowded = len(used) > canvas.MANY_ROWS

    ax, handles = canvas.axes(ax), []
    for k, name in enumerate(fit.proportions.index):
        own, style = tau.argmax(1) == k, canvas.series_style(k)
        if own.any():
            alpha = np.maximum(1 - doubt[own], _FAINTEST) * (0.3 if crowded else 0.85)
            marks: dict[str, Any] = {"s": 4 if crowded else 22, "alpha": alpha, "linewidths": 0}
            ax.scatter(
                points[own, 0],
                points[own, 1],
                rasterized=crowded,
                gid=f"rows {k}",
                **marks,
                **style,
            )
        if level and is_plane and (weights := tau[:, k] * source.dataset.weights).any():
            outline = _ellipse(points, weights, level)
            ax.plot(*outline.T, color=style["color"], linewidth=1, gid=f"ellipse {k}")
        label = f"{canvas.short_name(name)} ({fit.proportions.iloc[k]:.0%})"
        handles.append(Line2D([], [], linestyle="", label=label, **style))
    ax.set_xlabel(table.columns[0], **canvas.PLAIN)
    ax.set_ylabel(table.columns[1] if is_plane else "Position in the data", **canvas.PLAIN)
    labels = [handle.get_label() for handle in handles]
    canvas.legend_beside(ax, handles=handles, labels=labels, title="Component")
    return ax


def criteria(
    grid: MixtureSelection, *, criterion: str | None = None, ax: Axes | None = None
) -> Axes:
    """The table of a criterion, less that of the best model, whose cell is framed.

    There is a column for each number of components. Darker is better. A degenerate fit, whose
    likelihood means little, is a cross.

    Args:
        grid: A result of `jaxfa.select_mixture`.
        criterion: `"bic"`, `"icl"` or `"aic"`; by default the one that chose `grid.best`.
        ax: Where to draw; by default on a new figure.

    Example:
        >>> grid = jaxfa.select_mixture(jaxfa.datasets.exam_marks(), [1, 2], 1, n_starts=4)
        >>> ax = jaxfa.plot.criteria(grid, criterion="icl")
    """
    if not isinstance(grid, MixtureSelection):
        kind = type(grid).__name__
        raise TypeError(f"grid must be a result of jaxfa.select_mixture, not {kind}.")
    criterion = grid.criterion if criterion is None else criterion
    one_of("criterion", criterion, CRITERIA)
    table, best = grid.table, best_position(grid.table, criterion)
    names = [f"{family}, {model}, {counted(q, 'factor')}" for family, _, q, model in grid]
    rows, lines = pd.factorize(pd.Index(names))
    columns, counts = pd.factorize(table["n_components"], sort=True)
    least = table[criterion].iloc[best]
    gaps = (table[criterion] - least).mask(table["degenerate"]).to_numpy()
    cells = np.full((len(lines), len(counts)), np.nan)
    cells[rows, columns] = gaps
    top = max(_FAR * np.median(gaps[~np.isnan(gaps)].tolist() or 0), 1)

    ax = canvas.axes(ax, (canvas.FIGURE_SIZE[0], min(_MARGIN + _LINE * len(lines), _TALLEST)))
    ax.imshow(cells, "Blues_r", vmin=0, vmax=top, aspect="auto", interpolation="nearest")
    size = min(9, canvas.size_in_points(ax)[1] / len(lines))
    for row, column, gap in zip(rows.tolist(), columns.tolist(), gaps, strict=True):
        text = "\N{MULTIPLICATION SIGN}" if np.isnan(gap) else f"{gap:.1f}"
        colour = "white" if gap < _DARK * top else "black"
        ax.text(column, row, text, color=colour, ha="center", va="center", fontsize=size)
    frame = Rectangle((columns[best] - 0.5, rows[best] - 0.5), 1, 1, fill=False, clip_on=False)
    ax.add_patch(frame).set(color=canvas.ORANGE, linewidth=2.5, zorder=3)
    canvas.name_variables(ax, list(lines))
    ax.set_xticks(range(len(counts)), list(map(str, counts)))
    ax.set(xlabel="Number of components", title=f"{criterion.upper()} above the best, {least:.1f}")
    return ax
