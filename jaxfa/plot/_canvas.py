"""The look that the plots share. All of it is set on the artists, and none globally."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

# The palette of Okabe and Ito, without its yellow, which is faint on white.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, ORANGE = PALETTE[:2]
GREY, PALE = "#666666", "#EEEEEE"
# One more than the colours, so that a pair repeats only after 56 series.
_MARKERS = "osD^vPX*"
# Names come from the data, and a pair of dollar signs in one is not a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
FIGURE_SIZE = (6.0, 4.2)
POINTS_PER_INCH = 72
# Above this many variables their marks and bands are drawn smaller.
MANY_VARIABLES = 40
# In points: smaller type cannot be read, so names are left out instead.
SMALLEST_FONT = 6.0
# Above this many marks a vector file is slow to open, and the marks hide each other.
MANY_ROWS = 2000
_LONGEST_NAME = 32
# Dots shrink and fade from this many rows, over this many powers of ten.
_UNCROWDED, _CROWDING_DECADES = 200, 3
# Matplotlib's own, in points.
_DEFAULT_FONT = 10


def axes(ax: Axes | None, size: tuple[float, float] = FIGURE_SIZE) -> Axes:
    """The caller's Axes, or those of a new figure."""
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def size_in_points(ax: Axes) -> np.ndarray:
    return np.array(ax.bbox.size) * POINTS_PER_INCH / ax.figure.dpi


def series_style(number: int) -> dict[str, Any]:
    return {"color": PALETTE[number % len(PALETTE)], "marker": _MARKERS[number % len(_MARKERS)]}


def short_name(name: Any) -> str:
    """Long names lose their middle, as they often differ only at one end."""
    text = ", ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    text, half = text.removesuffix(" 00:00:00"), _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[:half]}…{text[1 - half :]}"


def name_variables(ax: Axes, names: Sequence[Any]) -> None:
    """Down the vertical axis, with as many names as there is room for."""
    room = size_in_points(ax)[1] / len(names)
    stride = int(np.ceil(SMALLEST_FONT / room))
    usual = ax.get_yticklabels()[0].get_fontsize() if len(ax.get_yticks()) else _DEFAULT_FONT
    size = min(usual, room * stride)
    shown = range(0, len(names), stride)
    ax.set_yticks(shown, [short_name(names[i]) for i in shown], fontsize=size, **PLAIN)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def reference_line(ax: Axes, height: float) -> None:
    ax.axhline(height, color=GREY, linewidth=0.8, linestyle="--")


def whole_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(
        MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )


def legend(ax: Axes, **options: Any) -> None:
    for text in ax.legend(frameon=False, fontsize="small", **options).get_texts():
        text.set(**PLAIN)


def legend_beside(ax: Axes, **options: Any) -> None:
    legend(ax, loc="upper left", bbox_to_anchor=(1, 1), **options)


def legend_above(ax: Axes, **options: Any) -> None:
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), borderaxespad=0, **options)


def draw_rows(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """One dot a row: the more there are, the smaller and fainter."""
    crowding = np.clip(np.log10(len(x) / _UNCROWDED) / _CROWDING_DECADES, 0, 1)
    ax.plot(
        x,
        y,
        "o",
        color=BLUE,
        markersize=4.5 - 3.3 * crowding,
        markeredgewidth=0,
        alpha=0.75 - 0.6 * crowding,
        rasterized=len(x) > MANY_ROWS,
        gid="rows",
    )
