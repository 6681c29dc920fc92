"""Name a few rows, keeping the names clear of each other and of the dots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from jaxfa.plot._canvas import (
    GREY,
    MANY_ROWS,
    ORANGE,
    PLAIN,
    POINTS_PER_INCH,
    short_name,
    size_in_points,
)

_FONT = 8.0
# A generous width of a character, as a share of the font's size: the layout may yet change.
_CHARACTER_WIDTH = 0.68
# The places tried: each gap from the dot, in points, in each direction.
_RADII, _ANGLES = (3.0, 12.0, 22.0, 34.0, 48.0, 64.0), np.arange(16) * np.pi / 8
_GAPS = np.repeat(_RADII, len(_ANGLES))
_DIRECTIONS = np.tile(np.c_[np.cos(_ANGLES), np.sin(_ANGLES)], (len(_RADII), 1))
# In points: how near a name may come to any dot, and to another dot that has a name.
_DOT_RADIUS, _CLEARANCE = 2.5, 7.0
# What a place costs, as points of gap, if it hides a dot, hides a name, leaves the Axes, or is so
# close to another named dot that it could be taken for that dot's.
_DOT_COST, _NAME_COST, _OUTSIDE_COST, _CONFUSION_COST = 30, 1000, 500, 300


def label_rows(
    ax: Axes, x: np.ndarray, y: np.ndarray, chosen: np.ndarray, names: Sequence[Any]
) -> None:
    """Highlight the dots at the positions `chosen`, and write one of `names` beside each."""
    if not len(chosen):
        return
    ax.plot(x[chosen], y[chosen], "o", color=ORANGE, markersize=4.5, zorder=3, gid="labelled")
    ax.autoscale_view()
    size = size_in_points(ax)

    def in_points(rows: Any) -> np.ndarray:
        pixels = ax.transData.transform(np.column_stack([x[rows], y[rows]])) - ax.bbox.p0
        return pixels * POINTS_PER_INCH / ax.figure.dpi

    anchors = in_points(chosen)
    dots = np.vstack([anchors, in_points(slice(None, None, 1 + len(x) // MANY_ROWS))])
    taken: list[tuple[np.ndarray, np.ndarray]] = []
    for row, anchor, name in zip(chosen, anchors, map(short_name, names), strict=True):
        half = np.array([_CHARACTER_WIDTH * len(name) + 0.3, 1.3]) * _FONT / 2
        edge = _DIRECTIONS / np.abs(_DIRECTIONS / half).max(axis=1, keepdims=True)
        offsets = edge + _GAPS[:, None] * _DIRECTIONS
        centres = anchor + offsets
        hidden = (np.abs(centres[:, None] - dots) < half + _DOT_RADIUS).all(axis=2).sum(axis=1)
        cost = _GAPS + _DOT_COST * np.sqrt(hidden)
        others = anchors[chosen != row]
        close = np.abs(centres[:, None] - others) < half + _CLEARANCE
        cost += _CONFUSION_COST * close.all(axis=2).any(axis=1)
        cost += _OUTSIDE_COST * ((centres < half) | (centres > size - half)).any(axis=1)
        for centre, extent in taken:
            cost += _NAME_COST * (np.abs(centres - centre) < half + extent).all(axis=1)
        best = cost.argmin()
        taken.append((centres[best], half))
        leader = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 3}
        ax.annotate(
            name,
            (x[row], y[row]),
            tuple(offsets[best]),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=_FONT,
            path_effects=[withStroke(linewidth=2.5, foreground=ax.get_facecolor())],
            arrowprops=leader if _GAPS[best] > _GAPS[0] else None,
            **PLAIN,
        ).set_in_layout(False)
