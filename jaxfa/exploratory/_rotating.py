"""Find the rotation in which a model is shown."""

from collections.abc import Callable
from copy import deepcopy
from itertools import compress
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfa._data import chunks
from jaxfa._messages import (
    ConvergenceWarning,
    Doubt,
    IdentificationWarning,
    check_memory,
    listed,
    number_between,
    one_of,
    quoted,
    warn,
    whole_number,
)
from jaxfa._numerics import one_blas_thread, unstacked, workers
from jaxfa.core import FactorModel, standard_loadings
from jaxfa.exploratory._estimates import View
from jaxfa.rotation import METHODS, Minimum, Rule, find, find_each, follow, make_rule

# Factor correlations with an eigenvalue below this have all but lost a dimension.
_MERGED = 1e-3
# Each start holds about this many q x q matrices.
_COPIES = 10
# The starts of many models descend together, on about this many loadings.
_CELLS = 1 << 17
# The open range of each numerical option.
_RANGES = {
    "kappa": (-1e-300, 1 + 1e-12),
    "gamma": (-np.inf, np.inf),
    "epsilon": (0, np.inf),
    "power": (1, np.inf),
}


def _positions(names: Any, columns: pd.Index, what: str) -> np.ndarray:
    """Of columns given by name, or failing that by number."""
    names = pd.Index([names] if isinstance(names, str) else list(names))
    found = columns.get_indexer(names)
    if (found < 0).all() and names.isin(range(len(columns))).all():
        found = names.to_numpy()
    if (found < 0).any():
        raise ValueError(f"{what} names {listed(names[found < 0])}, which the fit does not have.")
    if not names.is_unique:
        raise ValueError(f"{what} repeats {listed(names[names.duplicated()])}.")
    return found.astype(int)


def _numbers(options: dict[str, Any], columns: pd.Index) -> dict[str, Any]:
    """The options of a named method, checked and as arrays."""
    checked = dict(options)
    for name, value in options.items():
        if name in _RANGES:
            checked[name] = number_between(name, value, *_RANGES[name])
        elif name == "order":
            checked[name] = _positions(value, columns, "order")
        elif name == "target":
            checked[name] = np.array(value, float)
            if isinstance(value, pd.DataFrame) and len(value) == len(columns):
                checked[name] = checked[name][_positions(value.index, columns, "target").argsort()]
            if not np.isfinite(checked[name]).any() or np.isinf(checked[name]).any():
                raise ValueError("target must hold finite numbers, and NaN for free entries.")
    return checked


def rotation_of(view: View, columns: pd.Index) -> tuple[str, dict[str, Any]]:
    """The method's name, and the keywords with which `rotate` repeats it."""
    if (rule := view.rule) is None:
        return "canonical", {}
    options = {"oblique": rule.oblique, "normalize": rule.normalize} | deepcopy(rule.options)
    if rule.name == "triangular":
        options["order"] = columns[rule.options["order"]].tolist()
    return rule.name, options


def described_rotation(name: str, options: dict[str, Any]) -> str:
    words = ["oblique" if options.get("oblique") else "orthogonal"]
    for key, value in options.items():
        if key == "order" and name == "triangular":
            words.append(f"led by {listed(value)}")
        elif key != "oblique":
            words.append(f"{key}={quoted(value)}" if np.isscalar(value) else f"{key} as given")
    return f"{name} ({', '.join(words)})"


def _plan(
    shape: tuple[int, ...],
    columns: pd.Index,
    method: str | Callable[..., Any],
    choices: tuple[bool | None, bool | None],
    n_starts: int,
    options: dict[str, Any],
) -> tuple[Rule, np.ndarray] | None:
    """The rule and the draws of its starts, or None if the factors are to stay as they are."""
    q = shape[1]
    if not callable(method):
        advice = " The unrotated fit is 'canonical'." * (method in (None, "none"))
        one_of("rotation", method, ["canonical", *METHODS], advice)
        options = _numbers(options, columns)
    if method == "canonical":
        if options or any(choices):
            raise TypeError("The canonical rotation has no options.")
        return None
    rule = make_rule(method, shape, *choices, options)
    if q == 1:
        return None
    count = whole_number("n_starts", n_starts, 1)
    check_memory(_COPIES * count * q * q, f"{n_starts} starts", "Lower n_starts.")
    return rule, np.random.default_rng(0).standard_normal((count, q, q))


def _failure(rule: Rule, columns: pd.Index) -> str:
    if rule.criterion is None:
        leading, q = listed(columns[rule.options["order"]]), len(rule.options["order"])
        return f"The loadings of {leading} do not span {q} factors. Lead with others, by order=."
    return (
        f"The {rule.name} rotation has no finite solution here. Its criterion may be NaN, or "
        "a factor may have no loadings."
    )


def _merged(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.eigvalsh(matrices.mT @ matrices)[..., 0] < _MERGED


def _doubts(rule: Rule, merged: bool, converged: bool) -> list[Doubt]:
    if merged:
        headline = f"The {rule.name} rotation has all but merged some factors"
        return [Doubt(IdentificationWarning, headline, "their correlations are nearly singular.")]
    headline = f"The {rule.name} rotation did not reach a minimum"
    return [] if converged else [Doubt(ConvergenceWarning, headline, "no start converged.")]


def rotated_view(
    model: FactorModel,
    columns: pd.Index,
    method: str | Callable[..., Any],
    choices: tuple[bool | None, bool | None],
    n_starts: int,
    options: dict[str, Any],
) -> View:
    """`choices` holds `oblique` and `normalize`."""
    loadings = standard_loadings(model)
    if (plan := _plan(loadings.shape, columns, method, choices, n_starts, options)) is None:
        return View(np.eye(loadings.shape[1]))
    rule, draws = plan
    minimum = find(loadings, rule, draws)
    matrix = follow(loadings, rule, minimum.matrix)
    if not np.isfinite(matrix).all():
        raise ValueError(_failure(rule, columns))
    for doubt in _doubts(rule, bool(_merged(matrix)), minimum.converged):
        warn(f"{doubt.headline}.", doubt.category)
    return View(matrix, rule, minimum)


def rotated_views(
    models: dict[int, FactorModel],
    columns: pd.Index,
    method: str | Callable[..., Any],
    choices: tuple[bool | None, bool | None],
    n_starts: int,
    options: dict[str, Any],
) -> list[tuple[View, list[Doubt]]]:
    """The same for models of one shape, by the numbers of their data sets, and any doubts."""
    loadings = np.array([standard_loadings(model) for model in models.values()])
    if (plan := _plan(loadings.shape[1:], columns, method, choices, n_starts, options)) is None:
        return [(View(np.eye(loadings.shape[2])), [])] * len(models)
    rule, draws = plan

    def rotate(some: slice) -> tuple[np.ndarray, Minimum]:
        minima = find_each(loadings[some], rule, draws)
        return follow(loadings[some], rule, minima.matrix), minima

    step = max(1, _CELLS // (len(draws) * loadings[0].size))
    # A user's own criterion is not called from other threads.
    each = map if callable(method) else workers()[0].map
    with one_blas_thread():
        parts = list(each(rotate, chunks(len(loadings), step)))
    matrices, minima = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    if not (finite := np.isfinite(matrices).all((1, 2))).all():
        failed = listed(compress(models, ~finite))
        raise ValueError(
            f"In data set{'s' * int(sum(~finite) > 1)} {failed}: {_failure(rule, columns)}"
        )
    return [
        (View(matrix, rule, minimum), _doubts(rule, merged, minimum.converged))
        for matrix, minimum, merged in zip(
            matrices, unstacked(minima), _merged(matrices), strict=True
        )
    ]
