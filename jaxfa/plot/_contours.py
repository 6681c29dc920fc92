"""The rows' scores or values, with the distribution that the fit expects of them.

Scores are shrunk towards zero, the more so in incomplete rows, so their distribution is not that of
the factors. Rows are drawn from the model, given the data's own gaps, and scored like the data.
A pair of variables needs no estimate: it follows the same model, without the other columns.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import LineStyleType
from scipy import ndimage

from jaxfa._messages import number_between, whole_number
from jaxfa._numerics import on_host, program
from jaxfa.core import FactorModel
from jaxfa.exploratory import FactorFit
from jaxfa.plot import _canvas as canvas
from jaxfa.plot._arguments import fitted_rows, read_factors, read_variables

# Enough draws for a smooth 95% contour. Wide models get fewer, as their cost grows with the cells.
_MOST_DRAWS, _FEWEST_DRAWS, _MOST_CELLS = 250_000, 20_000, 20_000_000
# Rows are drawn and scored in blocks of 8 MB.
_CELLS_AT_ONCE = 1_000_000
# Along each axis: enough that the kernel spans several bins.
_BINS = 241
# The grid leaves out this share of the draws on each side.
_BEYOND_GRID = 2e-4
# The kernel's width at the most draws, in units of the whitened scores, for one and two factors.
_BANDWIDTH = {1: 0.08, 2: 0.14}
# The share of the draws that sets the whitening: the heaviest tails have no variance.
_BULK = 0.9
# Keeps the whitening finite when two factors' scores are proportional.
_RIDGE = 1e-6


class Density(NamedTuple):
    """A density in k dimensions.

    Attributes:
        points: (bins, k) or (bins, bins, k), a curved grid.
        values: The density at those points.
        at_draws: The density at each draw. Its quantiles bound the highest-density regions.
    """

    points: np.ndarray
    values: np.ndarray
    at_draws: np.ndarray


@program("n")
def _draw(model: FactorModel, seed: int, n: int) -> jax.Array:
    return model.sample(jax.random.key(seed), n)


def _simulated_scores(fit: FactorFit, used: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Scores in the fit's rotation. The seeds are fixed, so a picture is the same every time."""
    state, p = fit._state, len(fit.loadings)
    model, data = replace(state.standard_model, coefficients=None), state.source.table.values
    total = np.clip(_MOST_CELLS // p, _FEWEST_DRAWS, _MOST_DRAWS)
    n = max(_CELLS_AT_ONCE // p, 1)
    donors = np.random.default_rng(0).choice(used, (-(-total // n), n), p=counts / counts.sum())
    blocks = []
    for seed, rows in enumerate(donors):
        values = np.where(np.isnan(data[rows]), np.nan, _draw(model, seed, n))
        with on_host():
            blocks.append(np.asarray(model.scores(values)))
    scores = np.concatenate(blocks) @ state.view.matrix
    return scores[np.isfinite(scores).all(axis=1)]


def _estimate_density(draws: np.ndarray) -> Density:
    """A binned kernel estimate, made after whitening and then pulling in the tails.

    With x whitened, it is made for u = x asinh|x| / |x|, so the kernel widens where draws are few.
    """
    k, centre = draws.shape[1], np.median(draws, axis=0)
    centred = draws - centre
    spread = np.quantile(np.abs(centred), _BULK, axis=0)
    if not spread.all():
        raise ValueError("A factor has no loadings, so its scores are all zero. Choose another.")
    lengths = np.linalg.norm(centred / spread, axis=1)
    bulk = centred[lengths <= np.quantile(lengths, _BULK)]
    root = np.linalg.cholesky(bulk.T @ bulk / len(bulk) + _RIDGE * np.diag(spread**2))
    white = centred @ np.linalg.inv(root).T
    radius = np.linalg.norm(white, axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
    pulled = white * np.arcsinh(radius) / radius

    bandwidth = _BANDWIDTH[k] * (_MOST_DRAWS / len(draws)) ** (1 / (k + 4))
    low, high = np.quantile(pulled, [_BEYOND_GRID, 1 - _BEYOND_GRID], axis=0)
    edges = np.linspace(low - 3 * bandwidth, high + 3 * bandwidth, _BINS + 1).T
    steps, middles = edges[:, 1] - edges[:, 0], (edges[:, 1:] + edges[:, :-1]) / 2
    shares = np.histogramdd(pulled, list(edges))[0] / len(draws)
    smooth = ndimage.gaussian_filter(shares, bandwidth / steps, mode="constant") / steps.prod()

    grid = np.stack(np.meshgrid(*middles, indexing="ij"), axis=-1)
    radius = np.linalg.norm(grid, axis=-1).clip(min=np.finfo(float).tiny)
    stretch = np.sinh(radius) / radius
    values = smooth / (np.cosh(radius) * stretch ** (k - 1) * np.diag(root).prod())
    at_draws = ndimage.map_coordinates(values, ((pulled - middles[:, 0]) / steps).T, order=1)
    return Density(centre + (grid * stretch[..., None]) @ root.T, values, at_draws)


_DASHES: tuple[LineStyleType, ...] = ("solid", "dashed", "dotted", "dashdot")
# Beyond this there are too few simulated scores to place a contour.
_HIGHEST_LEVEL = 0.999
# The curve of one factor is drawn over the data, and wherever it is above this share of its peak.
_VISIBLE = 0.005
# Between these limits, bins grow as the cube root of the rows, which balances bias and noise.
_FEWEST_BINS, _MOST_BINS = 5, 80


def _read_levels(levels: float | Sequence[float]) -> list[float]:
    given = np.ravel(np.asarray(levels, dtype=object))
    return sorted({number_between("levels", level, 0, _HIGHEST_LEVEL) for level in given})


def _draw_contours(ax: Axes, density: Density, levels: list[float]) -> list[Line2D]:
    """Returns the entries of the legend."""
    x, y = np.moveaxis(density.points, -1, 0)
    limits, handles = ax.dataLim.frozen(), []
    for number, level in enumerate(levels):
        height, dashes = np.quantile(density.at_draws, 1 - level), _DASHES[number % len(_DASHES)]
        contour = ax.contour(x, y, density.values, [height], colors="k", linewidths=0.9)
        contour.set(linestyle=dashes, gid=f"{level:g}", zorder=2.5)
        contour.sticky_edges.x.clear()
        contour.sticky_edges.y.clear()
        limits.update_from_data_xy(contour.get_paths()[0].vertices, ignore=False)
        label = f"{100 * level:g}%"
        handles.append(Line2D([], [], color="k", linewidth=0.9, linestyle=dashes, label=label))
    # The grid reaches far beyond the contours, and must not set the view.
    ax.dataLim.set(limits)
    ax.autoscale_view()
    return handles


def _draw_histogram(ax: Axes, density: Density, values: np.ndarray, counts: np.ndarray) -> None:
    x, curve = density.points[:, 0], density.values
    visible = x[curve > _VISIBLE * curve.max()]
    low, high = visible[0], visible[-1]
    n_bins = int(np.clip(3 * len(values) ** (1 / 3), _FEWEST_BINS, _MOST_BINS))
    width = (high - low) / n_bins
    # A wild score shows as a dot. It must not widen the bins, or multiply them without limit.
    before, after = np.clip([low - values.min(), values.max() - high] / width, 0, _MOST_BINS)
    edges = low + width * np.arange(-np.ceil(before), n_bins + np.ceil(after) + 1)
    heights = np.histogram(values, edges, weights=counts)[0] / (counts.sum() * width)
    bars = ax.stairs(heights, edges, fill=True, color=canvas.BLUE, alpha=0.25, label="Rows")
    bars.sticky_edges.y.clear()
    shown = (x >= edges[0]) & (x <= edges[-1])
    ax.plot(x[shown], curve[shown], color="k", linewidth=1.2, label="Fitted")


def scores(
    fit: FactorFit,
    *,
    factors: str | Sequence[str] | None = None,
    levels: float | Sequence[float] = (0.5, 0.8, 0.95),
    n_labels: int = 3,
    ax: Axes | None = None,
) -> Axes:
    """The regression scores of two factors, with contours of their fitted distribution.

    Each contour bounds the smallest region that holds a given share of the scores of rows simulated
    from the fit, with the data's own missing values. One factor gets a histogram and a curve.

    Args:
        fit: A fit to rows, in any rotation.
        factors: One name or two, such as `("F1", "F3")`; by default the first two.
        levels: The shares that the contours hold.
        n_labels: How many rows to name, of those whose scores are farthest from the rest.
        ax: Where to draw; by default on a new figure.

    Example:
        >>> ax = jaxfa.plot.scores(jaxfa.fit(jaxfa.datasets.exam_marks(), 2), levels=0.9)
    """
    used, counts = fitted_rows(fit)
    names = read_factors(fit, factors)
    if factors is not None and len(names) > 2:
        raise ValueError(f"factors must name one factor or two, not {len(names)}.")
    names, levels, n_labels = names[:2], _read_levels(levels), whole_number("n_labels", n_labels, 0)
    table = fit.scores()
    columns = [list(table.columns).index(name) for name in names]
    values = table[names].to_numpy()[used]
    density = _estimate_density(_simulated_scores(fit, used, counts)[:, columns])
    centred = values - np.median(values, axis=0)
    precision = np.linalg.pinv(fit.factor_corr.loc[names, names].to_numpy())
    chosen = np.argsort(-((centred @ precision) * centred).sum(axis=1), kind="stable")[:n_labels]

    ax = canvas.axes(ax, (5.2, 4.8) if len(names) == 2 else canvas.FIGURE_SIZE)
    x, y = values[:, 0], values[:, 1] if len(names) == 2 else np.zeros(len(values))
    canvas.draw_rows(ax, x, y)
    ax.set_xlabel(f"{names[0]} score", **canvas.PLAIN)
    if len(names) == 1:
        _draw_histogram(ax, density, x, counts)
        ax.set_ylabel("Density")
        canvas.legend(ax, loc="upper right")
    else:
        ax.set_ylabel(f"{names[1]} score", **canvas.PLAIN)
        if handles := _draw_contours(ax, density, levels):
            canvas.legend_above(ax, handles=handles, ncols=len(_DASHES))
    canvas.label_rows(ax, x, y, chosen, list(table.index[used[chosen]]))
    return ax


# Without a choice, this many variables are drawn. Each panel is this many inches wide.
_VARIABLES, _PANEL = 4, 2.4


@program()
def _log_density(model: FactorModel, values: np.ndarray) -> jax.Array:
    return model.log_prob(values)


def _pair_density(fit: FactorFit, pair: list[int]) -> Density:
    """The exact marginal density, in the data's units and up to a constant factor."""
    whole, units = fit._state.standard_model, fit._state.source.units
    model = FactorModel(
        whole.mean[pair], whole.loadings[pair], whole.uniquenesses[pair], whole.family
    )
    # As many draws as the grid has points, so that one program serves both.
    draws = _draw(model, 0, _BINS**2)
    grid = _estimate_density(draws).points
    values, at_draws = (np.exp(_log_density(model, x.reshape(-1, 2))) for x in (grid, draws))
    points = units.centre[pair] + grid * units.scale[pair]
    return Density(points, values.reshape(_BINS, _BINS), at_draws)


def pairs(
    fit: FactorFit,
    variables: Sequence[Any] | None = None,
    *,
    levels: float | Sequence[float] = (0.5, 0.8, 0.95),
    ax: Any = None,
) -> Any:
    """The rows on each pair of variables, with contours of the pair's fitted density.

    Each contour bounds the smallest region that holds a given share of the fitted distribution.
    With covariates, each row is moved to where it would be if they had their central values.

    Args:
        fit: A fit to rows, of any family.
        variables: The names of two or more columns; by default the first four.
        levels: The shares that the contours hold.
        ax: Where to draw: one Axes for two variables, and a square array with k - 1 on a side
            for k of them. By default on a new figure.

    Returns:
        The Axes, or the array of them. Those above its diagonal are hidden.

    Example:
        >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 1)
        >>> jaxfa.plot.pairs(fit, ["vectors", "algebra", "analysis"]).shape
        (2, 2)
    """
    used, levels = fitted_rows(fit)[0], _read_levels(levels)
    source, slopes = fit._state.source, fit._state.found.model.coefficients
    chosen, values = read_variables(fit, variables, _VARIABLES), source.table.values[used]
    if slopes is not None:
        values = values - (source.design[used] - source.units.design_centre)[:, 1:] @ slopes
    panels = canvas.lower_triangle(ax, len(chosen) - 1, _PANEL)
    for (column, across), (row, up) in combinations(enumerate(chosen), 2):
        panel, pair = panels[row - 1, column], [across, up]
        canvas.draw_rows(panel, *values[:, pair][~np.isnan(values[:, pair]).any(axis=1)].T)
        handles = _draw_contours(panel, _pair_density(fit, pair), levels)
        if row == len(panels):
            panel.set_xlabel(canvas.short_name(source.columns[across]), **canvas.PLAIN)
        if column == 0:
            panel.set_ylabel(canvas.short_name(source.columns[up]), **canvas.PLAIN)
    if handles:
        canvas.legend_above(panels[0, 0], handles=handles, ncols=len(_DASHES), columnspacing=1)
    return panels if panels.size > 1 else panels[0, 0]
