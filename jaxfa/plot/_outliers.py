"""Pictures of the rows' distances and weights."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from jaxfa._messages import number_between, whole_number
from jaxfa.exploratory import FactorFit, tail_probabilities
from jaxfa.families import Family
from jaxfa.plot import _canvas as canvas
from jaxfa.plot._arguments import RowsFit, fitted_rows
from jaxfa.regression import RegressionFit

# Logarithms of squared distance / p: close together near zero, and reaching the heaviest tails.
_LOG_GRID = 0.1 * np.sinh(np.linspace(-6.5, 8.5, 6001))
# Tail probabilities below this have lost their digits, or have underflowed to zero.
_LEAST_TAIL = 1e-290
# Values this many times their median would flatten the rest, unless the axis is logarithmic.
_WIDE_RANGE = 20
# Below this share of the greatest weight, only a logarithmic axis tells outliers apart.
_TINY_WEIGHT = 0.005
# When sorted rows are thinned, this many at each end all stay.
_KEPT_AT_ENDS = 300
# In inches: a figure whose Axes are about square, so that the diagonal is at 45 degrees.
_SQUARE = (4.6, 4.4)


class _Ranked(NamedTuple):
    """The fitted rows from the least extreme to the most, thinned if they are many.

    Attributes:
        table: Their diagnostics, and whether each is `alike`: has the first group's tails.
        above: The share of all the rows that are more extreme, counting half of the row itself.
        chosen: The positions of the rows to name, the most extreme first.
    """

    table: pd.DataFrame
    above: np.ndarray
    chosen: np.ndarray


def _family(fit: RowsFit) -> Family:
    """That of the first group, if there are several."""
    if isinstance(fit, RegressionFit):
        return fit._solution.found.family
    return fit._state.family if isinstance(fit, FactorFit) else fit._state.families[0]


def _alike(fit: RowsFit) -> np.ndarray | bool:
    if isinstance(fit, FactorFit | RegressionFit):
        return True
    families = fit._state.families
    return np.array([own == families[0] for own in families])[fit._state.observations.codes]


def _n_columns(fit: RowsFit) -> int:
    if isinstance(fit, FactorFit):
        return len(fit.loadings)
    if isinstance(fit, RegressionFit):
        return int(fit._solution.subjects["n_observed"].max())
    return len(fit._state.specification.variables.observed)


def _ranked(fit: RowsFit, n_labels: int) -> _Ranked:
    used, counts = fitted_rows(fit, either=True)
    n, n_labels = len(used), whole_number("n_labels", n_labels, 0)
    table = fit.diagnostics().assign(alike=_alike(fit)).iloc[used]
    # Only tail probabilities compare rows of different dimension. Distances order the underflows.
    tails = table["tail_probability"].clip(lower=_LEAST_TAIL)
    order = np.lexsort((table["distance"], -tails))
    counts = counts[order]
    above = (np.cumsum(counts[::-1])[::-1] - counts / 2) / counts.sum()
    keep = np.arange(n)
    if n > canvas.MANY_ROWS:
        end = min(n, max(_KEPT_AT_ENDS, n_labels))
        ends = np.r_[:end, np.geomspace(end, n, _KEPT_AT_ENDS) - 1].astype(int)
        keep = np.unique(np.r_[ends, n - 1 - ends, keep[:: 2 * n // canvas.MANY_ROWS]])
    return _Ranked(table.iloc[order[keep]], above[keep], np.arange(len(keep))[::-1][:n_labels])


def _distance_at(fit: RowsFit) -> Callable[[np.ndarray], np.ndarray]:
    """The function from a tail probability to the distance of a complete row that has it."""
    p = _n_columns(fit)
    log_squared, pattern = np.log(p) + _LOG_GRID, np.zeros(len(_LOG_GRID), int)
    if isinstance(fit, FactorFit):
        model = fit._state.standard_model
        tails = tail_probabilities(model, np.exp(log_squared), np.ones((1, p), bool), pattern)
    else:
        tails = _family(fit).tail_probability(np.exp(log_squared), pattern + p)
    tails = np.minimum.accumulate(tails)
    sound = (tails < 1) & (tails > _LEAST_TAIL)
    odds, log_squared = -special.logit(tails[sound]), log_squared[sound]
    return lambda tail: np.exp(
        np.interp(-special.logit(np.clip(tail, 0, 1)), odds, log_squared) / 2
    )


def healy(fit: RowsFit, *, n_labels: int = 3, ax: Axes | None = None) -> Axes:
    """Healy's plot: the fitted probability of a smaller distance, against the share of such rows.

    The dots follow the diagonal if the family is right. This shows the bulk, and `qq` the tail.

    Args:
        fit: A fit to rows. Each is judged by the values that it has.
        n_labels: How many of the most extreme rows to name.
        ax: Where to draw; by default on a new figure.

    Example:
        >>> ax = jaxfa.plot.healy(jaxfa.fit(jaxfa.datasets.exam_marks(), 2))
    """
    table, above, chosen = _ranked(fit, n_labels)
    x, y = 1 - above, 1 - table["tail_probability"].to_numpy()

    ax = canvas.axes(ax, _SQUARE)
    ax.plot([0, 1], [0, 1], color=canvas.GREY, linewidth=1)
    canvas.draw_rows(ax, x, y)
    ax.set(xlabel="Share of rows with a smaller distance")
    ax.set(ylabel=f"Fitted probability ({fit.family})")
    canvas.label_rows(ax, x, y, chosen, list(table.index[chosen]))
    return ax


def qq(
    fit: RowsFit, *, level: float | None = 0.95, n_labels: int = 3, ax: Axes | None = None
) -> Axes:
    """The rows' Mahalanobis distances, against their quantiles under the fitted family.

    An incomplete row is drawn at the distance of a complete row with the same tail probability. If
    that probability underflows, it is drawn at a lower bound, which is at least its own distance.
    Where groups differ in their tails, all are drawn likewise with those of the first.
    The axes are logarithmic if some distances dwarf the rest.

    Args:
        fit: A fit to rows.
        level: The coverage of a pointwise band that takes the estimates as known; None for no band.
        n_labels: How many of the most extreme rows to name.
        ax: Where to draw; by default on a new figure.

    Example:
        >>> ax = jaxfa.plot.qq(jaxfa.fit(jaxfa.datasets.exam_marks(), 2), n_labels=5)
    """
    outside = None if level is None else (1 - number_between("level", level, 0, 1)) / 2
    table, above, chosen = _ranked(fit, n_labels)
    distance_at, own = _distance_at(fit), table["distance"].to_numpy()
    own_tails, alike = table["tail_probability"].to_numpy(), table["alike"].to_numpy()
    equivalent = np.maximum(own * (alike | (own_tails <= _LEAST_TAIL)), distance_at(own_tails))
    complete = table["n_observed"].to_numpy() == _n_columns(fit)
    x, y = distance_at(above), np.where(complete & alike, own, equivalent)

    ax = canvas.axes(ax, _SQUARE)
    if outside is not None:
        # The k-th smallest of n uniform probabilities has the distribution Beta(k, n + 1 - k).
        rank = above * fit.n_obs + 0.5
        tails = (
            special.betaincinv(rank, fit.n_obs + 1 - rank, at) for at in (1 - outside, outside)
        )
        lower, upper = map(distance_at, tails)
        ax.fill_between(x, lower, upper, color=canvas.GREY, alpha=0.15, linewidth=0)
    ax.plot(x[[0, -1]], x[[0, -1]], color=canvas.GREY, linewidth=1)
    canvas.draw_rows(ax, x, y)
    if max(x.max(), y.max()) > _WIDE_RANGE * np.median(y):
        ax.set(xscale="log", yscale="log")
    ax.set_xlabel(f"Fitted quantile ({fit.family})")
    label = "Mahalanobis distance" + ("" if complete.all() else ", as for a complete row")
    ax.set_ylabel(label + ("" if alike.all() else "\nwith the first group's tails"))
    canvas.label_rows(ax, x, y, chosen, list(table.index[chosen]))
    return ax


def weights(fit: RowsFit, *, n_labels: int = 5, ax: Axes | None = None) -> Axes:
    """The weight that a robust family gives each row, in the order of the data.

    Args:
        fit: A fit to rows, in any family but the normal and the skew-normal. In repeated
            measures, as for `healy` and `qq`, each dot is a subject.
        n_labels: How many of the rows with the least weight to name.
        ax: Where to draw; by default on a new figure.

    Example:
        >>> ax = jaxfa.plot.weights(jaxfa.fit(jaxfa.datasets.exam_marks(), 1, "t"))
    """
    used, _ = fitted_rows(fit, either=True)
    n_labels = whole_number("n_labels", n_labels, 0)
    if not _family(fit)._weighs_rows:
        raise ValueError(
            f"The {fit.family} family gives every row a weight of 1. Fit a robust family such as "
            "'t', or look for outliers with jaxfa.plot.qq."
        )
    series = fit.robust_weights.iloc[used]
    values = series.to_numpy()
    chosen = np.argsort(values, kind="stable")[:n_labels]

    ax = canvas.rows_in_order(ax, used, values, reference=1)
    if 0 < values.min() < _TINY_WEIGHT * values.max():
        ax.set_yscale("log")
    else:
        ax.update_datalim([(used[0], 0)])
    ax.set_ylabel(f"Weight ({fit.family})")
    canvas.label_rows(ax, used, values, chosen, list(series.index[chosen]))
    return ax
