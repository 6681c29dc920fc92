"""The front doors: a model from rows, or from published moments."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict, Unpack

from jaxfa._messages import listing_options, one_of, warn_of
from jaxfa._numerics import one_blas_thread
from jaxfa._search import progress_bar, read_options
from jaxfa.confirmatory._doubts import doubts_about
from jaxfa.confirmatory._extremes import Extremes
from jaxfa.confirmatory._observations import (
    Observations,
    as_frame,
    columns_of,
    observations_from_moments,
    read_matrices,
    read_observations,
)
from jaxfa.confirmatory._result import ConfirmatoryFit
from jaxfa.confirmatory._search import fit_models
from jaxfa.confirmatory._specification import Choices, Model, Specification, read_model, specify
from jaxfa.confirmatory._state import State
from jaxfa.families import Family, read_family

# It places the estimates within about a ten-thousandth of their errors.
_TOLERANCE = 1e-12


class ModelOptions(TypedDict, total=False):
    """The keyword options; `jaxfa.cfa` describes them."""

    meanstructure: bool | None
    bounds: str | None
    fixed: Mapping[str, Any] | None
    n_starts: int | None
    seed: int
    tol: float | None
    max_iter: int | None
    progress: bool | None


def names_in(given: Any, what: str) -> tuple[str, ...]:
    """One name, or several."""
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if given is not None and not all(isinstance(name, str) for name in names):
        raise TypeError(f"{what} must be text, or a list of texts, not {given!r}.")
    return () if given is None else names


def elliptical(given: Any) -> Family:
    if not (family := read_family(given))._is_elliptical:
        raise ValueError(
            f"A confirmatory model needs an elliptical family, and {family.name!r} is not one. Use "
            "'normal', 't', 'contaminated', 'laplace', 'logistic' or your own."
        )
    return family


def read_data(
    data: Any, text: str, group: Any, missing: str, **weighting: Any
) -> tuple[Model, Observations]:
    if isinstance(data, str) and not isinstance(text, str):
        raise TypeError("The data come first, and then the model.")
    model = read_model(text, columns_of(frame := as_frame(data)))
    return model, read_observations(frame, model.variables, group, missing, **weighting)


def specified(
    model: Model,
    observations: Observations,
    family: Family,
    choices: Choices,
    meanstructure: bool | None,
) -> Specification:
    """Means are part of the model wherever they are not simply the rows' own."""
    for name in ("std_lv", "orthogonal"):
        one_of(name, getattr(choices, name), [False, True])
    one_of("meanstructure", meanstructure, [None, False, True])
    if (choices.group_equal or choices.group_partial) and observations.names is None:
        raise ValueError("group_equal and group_partial need groups: pass group=.")
    sample = observations.sample
    needed = not (family._gram_suffices and sample.dataset.complete) or bool(
        sample.survey.n_clusters
    )
    choices = replace(
        choices, n_groups=len(observations.labels), has_means=needed or bool(meanstructure)
    )
    table = specify(model, choices)
    if meanstructure is False and table.has_means:
        raise ValueError(
            "meanstructure=False is for one group of complete rows, in the normal family, with no "
            "intercept in the model."
        )
    return table


def fitted(
    models: Sequence[Specification],
    observations: Observations,
    family: Family,
    options: ModelOptions,
) -> list[State]:
    one_of("bounds", bounds := options.get("bounds"), [None, "pos.var"])
    tol = _TOLERANCE if options.get("tol") is None else options["tol"]
    checked = read_options({**options, "tol": tol}, [family], [1])  # type: ignore[typeddict-item]
    starts = {name: domain.starts[0] for name, domain in family._intervals.items()}
    extremes = Extremes(observations, family._with(starts | dict(checked.fixed)), checked)
    with progress_bar(len(models), "models", options.get("progress")) as bar, one_blas_thread():
        states = fit_models(models, extremes, bounds is not None, lambda: bar.update(0))
        bar.update(len(models))
    return states


def _one(
    table: Specification, observations: Observations, family: Family, options: ModelOptions
) -> ConfirmatoryFit:
    (state,) = fitted([table], observations, family, options)
    with one_blas_thread():
        warn_of(doubts_about(state))
    return ConfirmatoryFit(state)


@listing_options
def cfa_continuous(
    data: Any,
    model: str,
    family: str | Family = "normal",
    group: Any = None,
    group_equal: Sequence[str] = (),
    group_partial: Sequence[str] = (),
    std_lv: bool = False,
    orthogonal: bool = False,
    missing: str = "ml",
    *,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    **options: Unpack[ModelOptions],
) -> ConfirmatoryFit:
    """`jaxfa.cfa` for continuous columns."""
    chosen, weighting = elliptical(family), {"weight_kind": weight_kind, "cluster": cluster}
    text, rows = read_data(data, model, group, missing, sample_weight=sample_weight, **weighting)
    equal, partial = names_in(group_equal, "group_equal"), names_in(group_partial, "group_partial")
    choices = Choices(std_lv, orthogonal, equal, partial)
    return _one(
        specified(text, rows, chosen, choices, options.get("meanstructure")), rows, chosen, options
    )


def _check_means(table: Specification) -> None:
    own, p = table.has("~1"), len(table.variables.observed)
    intercepts, means = (
        table.parameter[:, own & side] for side in (table.places[1] < p, table.places[1] >= p)
    )
    free = (intercepts >= 0).all() and len({*intercepts.ravel()}) == intercepts.size
    if not free or (means >= 0).any() or (len(table.parameter) == 1 and table.has_means):
        raise ValueError("The model has intercepts or means: pass those of the data as means=.")


@listing_options
def cfa_covariance(
    matrix: Any,
    model: str,
    n_obs: Any,
    *,
    means: Any = None,
    group_equal: Sequence[str] = (),
    group_partial: Sequence[str] = (),
    std_lv: bool = False,
    orthogonal: bool = False,
    rescale: bool = False,
    smooth: bool = False,
    **options: Unpack[ModelOptions],
) -> ConfirmatoryFit:
    """Fit a confirmatory model in the normal family to published moments.

    The other arguments are those of `cfa`.

    Args:
        matrix: Covariances or correlations, as in `fit_covariance`; or a dict of them by group.
        n_obs: The number of observations; for groups, a dict or a list.
        means: Those of the matrix's columns, likewise. A model with intercepts needs them.
        rescale: Whether the matrix has the divisor `n_obs - 1`, as lavaan assumes. By default it is
            taken as it is. The tests and the standardised solution are the same either way.
        smooth: As in `fit_covariance`.

    Example:
        >>> matrix = jaxfa.datasets.exam_marks().cov()
        >>> fit = jaxfa.cfa_covariance(matrix, "f =~ algebra + analysis + statistics", 88)
        >>> fit.loadings["f"].round(2).tolist()
        [1.0, 1.28, 1.39]
    """
    names, matrices = read_matrices(matrix, n_obs, smooth)
    text = read_model(model, [str(name) for name in matrices[0].columns])
    rows = observations_from_moments(names, matrices, means, text.variables, bool(rescale))
    equal, partial = names_in(group_equal, "group_equal"), names_in(group_partial, "group_partial")
    wanted = options.get("meanstructure", True if means is not None else None)
    table = specified(
        text,
        rows,
        normal := elliptical("normal"),
        Choices(std_lv, orthogonal, equal, partial),
        wanted,
    )
    if means is None:
        _check_means(table)
        table = replace(table, has_means=False)
    return _one(table, rows, normal, options)
