"""Say what was done about awkward answers, and when a fit to them is doubtful."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxfa._messages import (
    ConvergenceWarning,
    DataWarning,
    Doubt,
    HeywoodWarning,
    IdentificationWarning,
    counted,
    listed,
    lone_maximum,
    quoted,
)
from jaxfa.confirmatory import variance_doubts
from jaxfa.ordinal._items import Items
from jaxfa.ordinal._marginal import is_accurate
from jaxfa.ordinal._pairs import MOST
from jaxfa.ordinal._squares import squares_of
from jaxfa.ordinal._state import State
from jaxfa.rotation import quietly

# A threshold beside a category with fewer answers than this is poorly known, and not normal.
_RARE = 5
_SHOWN = 6
# A working entry this large, in a climb that has not ended, is on its way to infinity.
_RUNAWAY = 10.0


def _some(parts: list[str]) -> str:
    more = [f"and {len(parts) - _SHOWN} more"] * (len(parts) > _SHOWN)
    return "; ".join(parts[:_SHOWN] + more)


def _named(column: Any, labels: list[Any]) -> str:
    return f"answer{'s' * (len(labels) > 1)} {listed(labels)} to {quoted(column)}"


def _unused(items: Items) -> Iterator[tuple[Any, list[Any]]]:
    """Labels that were declared, and numbers inside a column's range that most others use."""
    own = {name: x for name, x in zip(items.columns, items.categories, strict=True) if x}
    numbers, counts = np.unique(
        np.concatenate([x.numbers for x in own.values()]), return_counts=True
    )
    usual = numbers[2 * counts > len(own)]
    for name, x in own.items():
        skipped = usual[
            (usual > x.numbers[0]) & (usual < x.numbers[-1]) & ~np.isin(usual, x.numbers)
        ]
        if labels := x.unused or [int(n) if n.is_integer() else n for n in skipped.tolist()]:
            yield name, labels


def category_doubts(items: Items) -> list[Doubt]:
    unused = [_named(name, labels) for name, labels in _unused(items)]
    joined, rare, filled = [], [], []
    counts = np.min([own.counts for own in items.statistics], axis=0)
    if items.sample.survey.sampling:
        counts = np.min([x.counts for x in items.statistics_at(1 + 0 * items.weights)], axis=0)
    for name, own, count in zip(items.columns, items.categories, counts, strict=True):
        if own is None:
            continue
        shared = np.flatnonzero(np.bincount(own.codes) > 1)
        joined += [_named(name, [*own.labels[own.codes == code]]) for code in shared]
        if len(odd := own.labels[own.numbers % 1 != 0]) == 1 and own.size > 2:
            filled.append(_named(name, [*odd]))
        if few := [own.names[code] for code in np.flatnonzero(count[: own.size] < _RARE)]:
            rare.append(_named(name, few))
    where = " in some group" * (len(items.members) > 1)
    found = (
        (unused, "Some categories are never chosen", "They have no threshold."),
        (
            filled,
            "A fraction is a category among whole numbers",
            "If it fills a gap, put NaN back.",
        ),
        (joined, "Some categories are joined, as a group lacks one", "That holds in every group."),
        (
            rare,
            f"Some categories have fewer than {_RARE} rows{where}",
            "Their thresholds and errors are poor: consider joining them to a neighbour.",
        ),
    )
    return [
        Doubt(DataWarning, title, f"{_some(parts)}. {text}")
        for parts, title, text in found
        if parts
    ]


def _pairs(items: Items, marks: list[np.ndarray]) -> str:
    (first, second), names = items.order.pairs, items.observations.names
    return _some([
        listed(items.columns[[first[at], second[at]]])
        + ("" if names is None else f" in {names[g]}")
        for g, at in np.argwhere(marks)
    ])  # fmt: skip


def pair_doubts(items: Items) -> list[Doubt]:
    groups, doubts = items.statistics, []
    kinds = {
        "Some pairs are never answered together": (
            [~own.present for own in groups],
            "They have no correlation, and least squares leaves them out.",
        ),
        "Some 2 x 2 tables have an empty cell": (
            [own.corrected & ~own.extreme for own in groups],
            "Half a count is moved into it, since the correlation would otherwise be 1 or -1.",
        ),
        "Some pairs are perfectly related": (
            [own.extreme for own in groups],
            f"Their correlations stop at {MOST} in size, and their errors mean nothing. Drop an "
            "item of each, or join rare categories.",
        ),
    }
    for headline, (marks, advice) in kinds.items():
        if np.any(marks):
            doubts.append(Doubt(DataWarning, headline, f"{_pairs(items, marks)}. {advice}"))
    least = min(
        np.linalg.eigvalsh(own.correlations)[0] if own.present.all() else 1 for own in groups
    )
    if least <= 0:
        detail = (
            f"their least eigenvalue is {least:.2g}. Each pair is estimated alone, so few rows, "
            "rare categories or gaps can do this. Least squares needs no repair, and makes none."
        )
        doubts.append(Doubt(DataWarning, "The correlations are not positive definite", detail))
    return doubts


def item_doubts(items: Items, estimator: str) -> list[Doubt]:
    """The likelihood does not rest on the pairs."""
    return category_doubts(items) + ([] if estimator == "ml" else pair_doubts(items))


def _convergence(state: State) -> list[Doubt]:
    if state.converged:
        doubts = lone_maximum(state.starts_at_best, state.n_starts)
    else:
        advice = "No step could improve it; the model may be barely identified"
        if (np.abs(state.values[:, ~state.specification.has("~1")]) > _RUNAWAY).any():
            advice = "Some estimates keep growing, so there may be no optimum. Try a simpler model"
        elif state.n_steps >= state.options.max_iter:
            advice = "Raise max_iter"
        detail = f"the best start stopped after {counted(state.n_steps, 'step')}. {advice}."
        doubts = [Doubt(ConvergenceWarning, "Not converged", detail)]
    if (grid := state.quadrature) and not is_accurate(grid, state.items.sizes.sum()):
        detail = (
            f"a finer grid than these {grid.n_nodes:,} nodes moves the log-likelihood by "
            f"{grid.error:.2g}. Raise n_nodes, or use estimator='wlsmv'."
        )
        doubts.append(Doubt(ConvergenceWarning, "The quadrature is not accurate", detail))
    return doubts


def _floor(state: State) -> list[Doubt]:
    if not len(own := np.flatnonzero(state.floored.any(axis=0))):
        return []
    detail = (
        f"the uniqueness of {'each of ' * (len(own) > 1)}{listed(state.items.columns[own])} is on "
        f"its floor of {state.options.floor:g}. A factor may rest on too few items, two items may "
        "repeat each other, or the rows may be too few."
    )
    return [Doubt(HeywoodWarning, "Heywood case", detail)]


def exploratory_doubts(state: State) -> list[Doubt]:
    return _convergence(state) + _floor(state)


def _identification(state: State) -> list[Doubt]:
    squares, table = squares_of(state), state.layout.table
    if not (count := squares.inverse.flat.shape[1]):
        return []
    names = [
        " ".join(table.terms[row][:3]).strip()
        for group, free in enumerate(table.parameter >= 0)
        for row in np.flatnonzero(squares.inverse.undetermined(squares.tangents(group)) & free)
    ]
    detail = (
        f"the data do not determine {listed(dict.fromkeys(names), 12)}. Fix or tie {count} more of "
        "them. A factor needs a scale, and three indicators unless it is correlated with another."
    )
    return [Doubt(IdentificationWarning, "The model is not identified", detail)]


@quietly
def confirmatory_doubts(state: State) -> list[Doubt]:
    loose = _identification(state) if state.converged or state.degrees_of_freedom < 0 else []
    cure = "An item that nearly repeats another often does this."
    return _convergence(state) + (loose or _floor(state) or variance_doubts(state, cure))
