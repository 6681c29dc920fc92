"""Pictures of ordinal items: how each is answered along a factor, and what they tell of it."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxfa._messages import number_between, one_of
from jaxfa.core import category_logs, item_information
from jaxfa.ordinal import ItemFit, OrdinalConfirmatoryFit, OrdinalFit
from jaxfa.plot import _canvas as canvas
from jaxfa.plot._arguments import name_group, part_of, read_group

_POINTS = 241
# Ordered categories take colours in order, from the part of the map that shows on white.
_DARKEST, _LIGHTEST = 0.0, 0.85
# With more items than colours, they are drawn alike and not named.
_MOST_NAMED = len(canvas.PALETTE) - 1


class _Items(NamedTuple):
    names: list[Any]
    factors: list[str]
    slopes: np.ndarray
    cuts: np.ndarray


def _read(fit: Any, group: Any) -> tuple[_Items, int]:
    if not isinstance(fit, ItemFit):
        raise TypeError(
            f"fit must be of ordinal columns, made with ordered=, and not a {type(fit).__name__}."
        )
    number = read_group(fit, group)
    table, factors = part_of(fit, fit.irt_parameters(), number), fit._by_factor(number)[1]
    cuts = table[[f"cut_{k + 1}" for k in range(max(map(len, fit.categories.values())) - 1)]]
    slopes = table.iloc[:, : len(factors)].to_numpy()
    return _Items(list(table.index), factors, slopes, cuts.to_numpy()), number


def _along(items: _Items, factor: Any, limit: float, default: int) -> tuple[int, np.ndarray]:
    if factor is not None:
        one_of("factor", factor, items.factors)
    limit = number_between("limit", limit, 0, np.inf)
    chosen = default if factor is None else items.factors.index(factor)
    return chosen, np.linspace(-limit, limit, _POINTS)


def _check_proper(items: _Items, rows: Any) -> None:
    if np.isnan(items.slopes[rows]).any():
        raise ValueError("An item has a negative residual variance, and so no curves.")


def _label(ax: Axes, items: _Items, factor: int, values: np.ndarray) -> None:
    others = ", with the others at their means" * (len(items.factors) > 1)
    name = canvas.short_name(items.factors[factor])
    ax.set_xlabel(f"{name}, in standard deviations{others}", **canvas.PLAIN)
    ax.set_xlim(values[0], values[-1])


def category_curves(
    fit: OrdinalFit | OrdinalConfirmatoryFit,
    item: Any,
    *,
    factor: str | None = None,
    limit: float = 4.0,
    group: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The probability of each answer to one item, along a factor.

    Args:
        fit: A result of `jaxfa.fit` or `jaxfa.cfa` with `ordered`.
        item: The name of an ordinal column.
        factor: By default the one on which the item's slope is steepest.
        limit: How far the factor runs on each side of its mean.
        group: The one to show; by default the first.
        ax: Where to draw; by default on a new figure.

    Example:
        >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks() >= 50, 1, ordered=True)
        >>> ax = jaxfa.plot.category_curves(fit, "vectors")
    """
    items, number = _read(fit, group)
    one_of("ordinal item", item, items.names)
    _check_proper(items, row := items.names.index(item))
    chosen, values = _along(items, factor, limit, int(np.abs(items.slopes[row]).argmax()))
    curves = np.exp(category_logs(items.cuts[[row]], values[:, None] * items.slopes[row, chosen]))
    ax, labels = canvas.axes(ax), fit.categories[item]
    colours = colormaps["viridis"](np.linspace(_DARKEST, _LIGHTEST, len(labels)))
    lines = [ax.plot(values, curves[:, 0, k], color=colour)[0] for k, colour in enumerate(colours)]
    _label(ax, items, chosen, values)
    ax.set_ylabel(f"Probability of each answer to {canvas.short_name(item)}", **canvas.PLAIN)
    ax.set_ylim(0, 1)
    canvas.legend_beside(ax, handles=lines, labels=[*map(canvas.short_name, labels)])
    name_group(ax, fit, number)
    return ax


def information(
    fit: OrdinalFit | OrdinalConfirmatoryFit,
    *,
    factor: str | None = None,
    limit: float = 4.0,
    group: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The test information: what the ordinal items tell of a factor, each and together.

    One over its square root is the error of a score there, without the factor's prior.

    Args:
        factor: By default the first.
        fit, limit, group, ax: As in `category_curves`.

    Example:
        >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks() >= 50, 1, ordered=True)
        >>> ax = jaxfa.plot.information(fit)
    """
    items, number = _read(fit, group)
    chosen, values = _along(items, factor, limit, 0)
    _check_proper(items, own := np.flatnonzero(items.slopes[:, chosen]))
    slopes = items.slopes[own, chosen]
    curves = slopes**2 * item_information(items.cuts[own], values[:, None] * slopes)
    ax, named = canvas.axes(ax), len(own) <= _MOST_NAMED
    lines = ax.plot(values, curves.sum(1), color="black", linewidth=2, gid="test")
    for at, curve in enumerate(curves.T):
        lines += ax.plot(values, curve, color=canvas.PALETTE[at * named], linewidth=1, gid="item")
    labels = [canvas.short_name(items.names[at]) for at in own] if named else ["Each item"]
    canvas.legend_beside(ax, handles=lines[: 1 + len(labels)], labels=["All items", *labels])
    _label(ax, items, chosen, values)
    ax.set(ylabel="Information", ylim=(0, None))
    name_group(ax, fit, number)
    return ax
