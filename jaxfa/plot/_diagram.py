"""The path diagram of a confirmatory fit."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Ellipse, Polygon, Rectangle
from matplotlib.textpath import text_to_path

from jaxfa._messages import one_of
from jaxfa.confirmatory import ConfirmatoryFit
from jaxfa.core import Cell
from jaxfa.ordinal import OrdinalConfirmatoryFit
from jaxfa.plot import _canvas as canvas
from jaxfa.plot._arguments import check_confirmatory, name_group, read_group
from jaxfa.plot._layout import Link, Node, arrange

# In points, like every length here: the type of names and of numbers.
_NAME, _NUMBER = 9.0, 7.5
# Half the height of a box and of an ellipse, and the room beside their text.
_BOX, _ELLIPSE, _PADDING = 12.5, 20.0, 6.0
# The length and half the width of an arrow's head.
_HEAD, _BARB = 6.0, 2.0
# Round the diagram, and above it for a group's name.
_MARGIN, _TITLE = 8.0, 26.0
# In inches: a new figure is scaled down to this. On larger Axes the type grows by this at most.
_LARGEST, _MOST_GROWTH = 40.0, 1.5
_COLOURS = {"=~": "#333333", "~": canvas.ORANGE, "~~": canvas.BLUE}


def _number(value: float) -> str:
    size = abs(value)
    form = "z.1e" if size >= 1e5 or 0 < size < 1e-3 else "z.0f" if size >= 100 else "z.2f"
    return format(value, form).replace("-", "\N{MINUS SIGN}")


def _width(text: str, size: float) -> float:
    return text_to_path.get_text_width_height_descent(text, FontProperties(size=size), False)[0]


def _node(name: str, variance: str, is_factor: bool) -> Node:
    half = max(_width(name, _NAME), _width(variance, _NUMBER)) / 2 + _PADDING
    size = (max(1.2 * half, 1.4 * _ELLIPSE), _ELLIPSE) if is_factor else (half, _BOX)
    return Node(is_factor, np.array(size))


def _canvas_for(ax: Axes | None, corners: np.ndarray, titled: bool) -> tuple[Axes, float]:
    """Axes that hold these corners, and the points on the page for each of the diagram's."""
    (left, top), (right, bottom) = corners + np.array([[-_MARGIN], [_MARGIN]])
    size = np.array([right - left, bottom - top])
    if ax is None:
        own = size * min(1, _LARGEST * canvas.POINTS_PER_INCH / size.max())
        whole = own + np.array([0, _TITLE * titled])
        figure = plt.figure(figsize=tuple(whole / canvas.POINTS_PER_INCH), layout="none")
        ax = figure.add_axes((0, 0, 1, own[1] / whole[1]))
    ax = canvas.axes(ax)
    room = canvas.size_in_points(ax)
    scale = min(*(room / size), _MOST_GROWTH)
    across, down = (room / scale - size) / 2
    ax.set(xlim=(left - across, right + across), ylim=(bottom + down, top - down), aspect="equal")
    ax.set_axis_off()
    return ax, scale


def _write(ax: Axes, place: np.ndarray, text: str, size: float, **style: Any) -> None:
    style |= {"ha": "center", "va": "center_baseline", "fontsize": size, "zorder": 4}
    ax.text(place[0], place[1], text, **style, **canvas.PLAIN).set_in_layout(False)


def _draw_node(ax: Axes, node: Node, name: str, variance: str, scale: float) -> None:
    style: dict[str, Any] = {"edgecolor": _COLOURS["=~"], "linewidth": scale, "gid": name}
    (x, y), (width, height) = node.centre, 2 * node.half
    if node.is_factor:
        ax.add_patch(Ellipse((x, y), width, height, facecolor=canvas.PALE, **style))
    else:
        corner = x - width / 2, y - height / 2
        ax.add_patch(Rectangle(corner, width, height, facecolor="white", **style))
    lift = np.array([0, 0.6 * _NAME * bool(variance)])
    _write(ax, node.centre - lift, name, _NAME * scale, color="black")
    if variance:
        _write(ax, node.centre + 1.1 * lift, variance, _NUMBER * scale, color=canvas.GREY)


def _draw_link(ax: Axes, link: Link, name: str, text: str, is_fixed: bool, scale: float) -> None:
    colour = _COLOURS[link.op]
    for curve in (link.curve, link.curve[::-1])[: 1 + (link.op == "~~")]:
        tip = curve[-1]
        behind = curve[np.flatnonzero(np.hypot(*(curve - tip).T) >= _HEAD)[-1]] - tip
        behind /= np.hypot(*behind)
        base, barb = tip + _HEAD * behind, _BARB * behind[::-1] * (1, -1)
        ax.add_patch(Polygon([tip, base + barb, base - barb], color=colour, linewidth=0, zorder=3))
    dashes = "--" if is_fixed else "-"
    ax.plot(
        *link.curve.T, dashes, color=colour, linewidth=0.8 * scale, solid_capstyle="butt", gid=name
    )
    backing = {"facecolor": "white", "linewidth": 0, "pad": scale}
    # Without the spaces, the end of a level line would read as a minus sign.
    _write(ax, link.place, f" {text} ", _NUMBER * scale, color=colour, bbox=backing, gid=name)


def path_diagram(
    fit: ConfirmatoryFit | OrdinalConfirmatoryFit,
    *,
    standardized: bool | None = None,
    group: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The model with its estimates: factors are ellipses, and observed variables are boxes.

    Loadings are black arrows, regressions orange ones, and covariances blue arcs. A fixed one is
    dashed, or is left out if it is zero. Under each name stands its variance, or its residual's if
    anything points at it. Intercepts and the covariates' own moments are not shown.

    Args:
        fit: A result of `jaxfa.cfa`.
        standardized: Whether to show the standardised solution; by default as the fit is.
        group: The one to show; by default the first.
        ax: Where to draw; by default on a new figure, whose size suits the model.

    Example:
        >>> fit = jaxfa.cfa(jaxfa.datasets.exam_marks(), "f =~ algebra + analysis + statistics")
        >>> ax = jaxfa.plot.path_diagram(fit, standardized=True)
    """
    check_confirmatory(fit)
    one_of("standardized", standardized, [None, False, True])
    state, number = fit._state, read_group(fit, group)
    model, variables = state.specification, state.specification.variables
    standardized = fit._standardized if standardized is None else standardized
    values = state.listing.entries(state.values, standardized)[number]
    # The same in every group and scale, so that their diagrams can be compared.
    strengths = np.nan_to_num(np.abs(state.listing.entries(state.values, True))).mean(axis=0)
    (cell, row, column), p = model.places, len(variables.observed)

    names = [*map(canvas.short_name, variables.observed + variables.factors + variables.covariates)]
    spreads = dict(zip(row[model.is_variance], values[model.is_variance], strict=True))
    variances = [_number(spreads[at]) if at in spreads else "" for at in range(len(names))]
    nodes = [_node(names[at], variances[at], p <= at < variables.size) for at in range(len(names))]
    drawn = np.flatnonzero(model.present[number] & ~model.is_variance & ~model.has("~1"))
    sources, links = column + (cell == Cell.COEFFICIENT) * (variables.size - 1), []
    for at in drawn:
        half = np.array([_width(_number(values[at]), _NUMBER) + _PADDING, _NUMBER]) / 2 + 1
        links.append(Link((sources[at], row[at]), model.op[at], half, strengths[at]))

    ax, scale = _canvas_for(ax, arrange(nodes, links), bool(fit.groups))
    for node, name, variance in zip(nodes, names, variances, strict=True):
        _draw_node(ax, node, name, variance, scale)
    for link, at in zip(links, drawn, strict=True):
        name, is_fixed = " ".join(model.terms[at][:3]), model.parameter[number, at] < 0
        _draw_link(ax, link, name, _number(values[at]), is_fixed, scale)
    name_group(ax, fit, number)
    return ax
