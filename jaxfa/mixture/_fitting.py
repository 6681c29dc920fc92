"""The functions that fit mixtures."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd

from jaxfa._data import Sample, own_copy, read_sample
from jaxfa._messages import (
    DataWarning,
    IdentificationWarning,
    listing_options,
    number_between,
    one_of,
    quoted,
    warn,
    warn_of,
    warn_of_many,
    whole_number,
)
from jaxfa._search import Options, progress_bar, read_families, read_options
from jaxfa.exploratory import View
from jaxfa.families import Family
from jaxfa.mixture._doubts import doubts_about
from jaxfa.mixture._labels import read_labels, split_labels, too_many_classes
from jaxfa.mixture._result import MixtureFit
from jaxfa.mixture._search import Solved, search
from jaxfa.mixture._selection import CRITERIA, MixtureSelection
from jaxfa.mixture._solution import solution_of
from jaxfa.mixture._specification import MODELS, Specification, check_family, read_constraints
from jaxfa.mixture._state import MixtureState
from jaxfa.mixture._task import Task, least_size


class MixtureOptions(TypedDict, total=False):
    """The keyword options; `jaxfa.fit_mixture` describes them."""

    fixed: Mapping[str, Any] | None
    n_starts: int | None
    seed: int
    tol: float | None
    max_iter: int | None
    min_uniqueness: float | None
    min_size: float | None
    penalize_skewness: bool
    progress: bool | None


@dataclass(frozen=True)
class _Request:
    """The rows with their labels, and how to fit them."""

    sample: Sample
    known: np.ndarray
    classes: tuple[Any, ...]
    families: list[Family]
    options: Options
    min_size: float | None
    progress: bool | None

    def obstacle(self, own: Specification) -> str | None:
        sample, known = self.sample, self.known[self.sample.used]
        if excess := too_many_classes(self.classes, own.n_components, "labels"):
            return excess
        if known.min() >= 0 and own.n_components > len(self.classes):
            return f"Every row has a label, so n_components must be {len(self.classes)}."
        least = least_size(own, self.min_size)
        return own.obstacle(len(sample.columns), sample.n_rows, sample.n_obs, least)

    def states(self, models: Sequence[Specification], init: Any = None) -> list[MixtureState]:
        """Smaller models are fitted first, so that their solutions can start the others."""
        sample, p, solved = self.sample, len(self.sample.columns), dict[Any, Solved]()
        fitted = sample.dataset, self.known[sample.used]
        with progress_bar(len(models), "models", self.progress) as bar:
            for own in sorted(models, key=lambda x: (x.n_components, x.n_params(p, ()))):
                task = Task(*fitted, own, self.options, self.min_size)
                solved[own.key] = search(task, lambda: bar.update(0), [*solved.values()], init)
                bar.update()
        given = sample, self.known, self.classes, self.options, self.min_size
        return [
            MixtureState(solution_of(solved[own.key]), own, *given, _unrotated(own))
            for own in models
        ]


def _unrotated(own: Specification) -> tuple[View, ...]:
    return (View(np.eye(own.n_factors)),) * (own.n_components + own.common_factors)


def _read_request(
    data: Any, labels: Any, family: Any, rows: dict[str, Any], keywords: Any
) -> _Request:
    families = read_families(family, keywords)
    for chosen in families:
        check_family(chosen)
    if isinstance(fixed := keywords.get("fixed"), Mapping) and "skewness" in fixed:
        raise ValueError("A mixture cannot hold the skewness. For none, use a symmetric family.")
    options, min_size = read_options(keywords, families, [1]), keywords.get("min_size")
    if min_size is not None:
        min_size = number_between("min_size", min_size, 0, math.inf)
    data, labels = split_labels(data, labels, "labels")
    sample = own_copy(read_sample(data, **rows))
    known, classes = read_labels(labels, sample, isinstance(data, pd.DataFrame), "labels")
    return _Request(sample, known, classes, families, options, min_size, keywords.get("progress"))


def _count(name: str, value: Any) -> int:
    if isinstance(value, range | list | tuple):
        raise TypeError(
            f"{name} must be an integer, not {value!r}. To compare, use jaxfa.select_mixture."
        )
    return whole_number(name, value.item() if getattr(value, "ndim", None) == 0 else value, 1)


def _several(name: str, given: Any) -> list[Any]:
    one = (
        isinstance(given, str) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0
    )
    if not (values := [given] if one else list(given)):
        raise ValueError(f"{name} is empty: give at least one.")
    return values


@listing_options
def fit_mixture(
    data: Any,
    n_components: int,
    n_factors: int,
    family: str | Family = "normal",
    shared: str | Iterable[str] = (),
    *,
    isotropic: bool = False,
    common_factors: bool = False,
    model: str | None = None,
    labels: Any = None,
    init: Any = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    **options: Unpack[MixtureOptions],
) -> MixtureFit:
    """Fit a mixture of factor models by maximum likelihood, from many starts.

    A maximum at which a component is too small, or is collapsing, is rejected as spurious.

    Args:
        data: A data frame or array of numbers, one row an observation. NaN means missing.
        n_components: The number of clusters.
        n_factors: The number of factors in each.
        family: `"normal"`, `"t"`, `"contaminated"`, `"logistic"` or an elliptical family of your
            own; or, if each component has its own loadings, `"skew_normal"` or `"skew_t"`.
        shared: What all components have in common: any of `"loadings"`, `"uniquenesses"` and the
            family's scalar parameters, such as `"df"`.
        isotropic: Whether a component has one uniqueness for all columns, in the data's units.
        common_factors: Whether the clusters lie in one space of factors, each with a mean and a
            covariance there. The uniquenesses are then shared, and there is no intercept.
        model: In place of those choices, pgmm's letters, such as `"UCU"`; or `"MCFA"`.
        labels: The class of each row, with None or NaN where it is unknown; or the name of a
            column that holds them.
        init: A partition, given in the same way. It is only the first start.
        sample_weight: The number of times that each row counts.
        weight_kind: `"frequency"`; or `"sampling"` for survey weights, whose scale does not matter.
        cluster: Marks rows that were sampled together, as in `fit`. It bears only on the errors.
        **options: See below. `fixed`, `seed`, `tol`, `max_iter`, `min_uniqueness`,
            `penalize_skewness` and `progress` are those of `fit`.

    Keyword Args:
        n_starts (int): Half are fresh, and most of the rest begin near the best maxima. By default
            70 to 400, with more where they disagree and fewer on large data.
        min_size (float): The fewest rows in a proper component; `3 * (n_factors + 1)` by default.

    Raises:
        ValueError: For bad input, naming the cause; or `TypeError`.

    Warns:
        FitWarning: A subclass, for each doubt about the result.

    Example:
        >>> mix = jaxfa.fit_mixture(jaxfa.datasets.exam_marks(), 2, 1, shared="uniquenesses")
        >>> mix.model_name, mix.n_params, mix.probabilities.shape
        ('UCU', 26, (88, 2))
    """
    if isinstance(family, list | tuple):
        raise TypeError(f"family must be one name, not {family!r}. Use jaxfa.select_mixture.")
    counts = _count("n_components", n_components), _count("n_factors", n_factors)
    rows = {"sample_weight": sample_weight, "weight_kind": weight_kind, "cluster": cluster}
    data, init = split_labels(data, init, "init")
    request = _read_request(data, labels, [family], rows, options)
    constraints = read_constraints(shared, isotropic, common_factors, model, request.families)
    own = Specification(request.families[0], *counts, *constraints)
    if obstacle := request.obstacle(own):
        raise ValueError(obstacle)
    if init is not None:
        by_label = isinstance(data, pd.DataFrame)
        init, classes = read_labels(init, request.sample, by_label, "init", request.classes)
        if excess := too_many_classes(classes, own.n_components, "init"):
            raise ValueError(excess)
        init = init[request.sample.used]
    (state,) = request.states([own], init)
    warn_of(doubts_about(state))
    return MixtureFit(state)


def _constraint_sets(
    shared: Any, isotropic: Any, common_factors: Any, model: Any, families: list[Family]
) -> list[tuple[str, tuple[str, ...]]]:
    sets = [shared] if isinstance(shared, str) or not isinstance(shared, Iterable) else list(shared)
    sets = [sets] if sets != [None] and all(isinstance(name, str) for name in sets) else sets
    models = MODELS if isinstance(model, str) and model == "all" else _several("model", model)
    flags = _several("isotropic", isotropic), _several("common_factors", common_factors)
    found = []
    for own, same, common, letters in product(sets, *flags, models):
        # In a grid, common factors are one more model, and not a variant of each of the others.
        if common is True and len(flags[1]) > 1:
            tails = read_constraints(own, False, False, None, families)[1]
            found.append(read_constraints(tails, False, True, letters, families))
        else:
            found.append(read_constraints(own, same, common, letters, families))
    return found


@listing_options
def select_mixture(
    data: Any,
    n_components: int | Iterable[int],
    n_factors: int | Iterable[int],
    family: str | Family | Iterable[str | Family] = "normal",
    shared: str | Iterable[str] | Iterable[Iterable[str]] = (),
    *,
    isotropic: bool | Iterable[bool] = False,
    common_factors: bool | Iterable[bool] = False,
    model: str | Iterable[str] | None = None,
    criterion: str = "bic",
    labels: Any = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    **options: Unpack[MixtureOptions],
) -> MixtureSelection:
    """Fit every combination of components, factors, families and models, and compare them.

    Each gets the search of `fit_mixture`, and then also starts from the smaller models' solutions.
    Those that the data cannot carry are left out, with a warning. The other arguments are those of
    `fit_mixture`.

    Args:
        n_components, n_factors: One number or several, such as `range(1, 5)`.
        family: One or several.
        shared: One set of names, or a list of sets, such as `[(), ("uniquenesses",)]`.
        isotropic, common_factors: One choice, or `[False, True]`.
        model: One or several, such as `["UUU", "UCU", "MCFA"]`; or `"all"` for the nine.
        criterion: What chooses `best`: `"bic"`, `"aic"`, or `"icl"`, which favours clusters that
            are well apart.

    Example:
        >>> grid = jaxfa.select_mixture(jaxfa.datasets.exam_marks(), [1, 2], 1, n_starts=4)
        >>> grid.best.n_components
        1
    """
    one_of("criterion", criterion, CRITERIA)
    given = {"n_components": n_components, "n_factors": n_factors}
    counts = [[_count(name, x) for x in _several(name, value)] for name, value in given.items()]
    rows = {"sample_weight": sample_weight, "weight_kind": weight_kind, "cluster": cluster}
    request = _read_request(data, labels, family, rows, options)
    sets = _constraint_sets(shared, isotropic, common_factors, model, request.families)
    grid = (
        Specification(chosen, g, q, letters, tuple(x for x in tails if x in chosen._intervals))
        for chosen, (letters, tails), g, q in product(request.families, sets, counts[0], counts[1])
    )
    models = list({own.key: own for own in grid}.values())
    if refused := [(own, why) for own in models if (why := request.obstacle(own))]:
        if len(refused) == len(models):
            raise ValueError(refused[0][1])
        warn(
            f"{len(refused)} of the {len(models)} models are left out, such as "
            f"{quoted(str(refused[0][0]))}. {refused[0][1]}",
            IdentificationWarning,
        )
    warn_of(x for x in request.sample.doubts_about_counts if x.category is DataWarning)
    states = request.states([own for own in models if not request.obstacle(own)])
    names = [str(state.specification) for state in states]
    warn_of_many([doubts_about(state) for state in states], names, "models")
    return MixtureSelection([MixtureFit(state) for state in states], criterion)
