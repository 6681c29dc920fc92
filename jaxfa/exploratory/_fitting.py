"""The functions that fit."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
from jax.sharding import Mesh

from jaxfa._data import (
    Batch,
    Sample,
    feasible_counts,
    own_copy,
    read_batch,
    read_covariance,
    read_rows_or_matrix,
    read_sample,
)
from jaxfa._messages import (
    DataWarning,
    IdentificationWarning,
    check_keywords,
    keywords_of,
    listing_options,
    one_of,
    warn_of,
)
from jaxfa._numerics import follows_progress
from jaxfa._search import (
    FitOptions,
    Options,
    check_method_is_no_estimator,
    progress_bar,
    read_devices,
    read_estimator,
    read_families,
    read_options,
)
from jaxfa.exploratory._bootstrap import BootstrapTest, nested_test
from jaxfa.exploratory._collections import FitList, Selection
from jaxfa.exploratory._doubts import doubts_about, is_degenerate, warn_about_many
from jaxfa.exploratory._estimates import View
from jaxfa.exploratory._folds import cross_validated
from jaxfa.exploratory._found import check_finite
from jaxfa.exploratory._many import fit_batch
from jaxfa.exploratory._moments import check_correlations
from jaxfa.exploratory._result import FactorFit
from jaxfa.exploratory._search import fit_all, padded_model
from jaxfa.exploratory._state import State
from jaxfa.families import Family


class _Request(NamedTuple):
    families: list[Family]
    counts: list[int]
    options: Options
    mesh: Mesh | None
    progress: bool | None


def _read_request(
    samples: Sequence[Sample],
    counts: Iterable[Any],
    names: Any,
    keywords: FitOptions,
    estimator: str | None,
) -> _Request:
    first = samples[0]
    fewest = samples.fewest_rows if isinstance(samples, Batch) else min(x.n_rows for x in samples)
    shape = len(first.columns), fewest, len(first.covariate_names)
    families = read_families(names, keywords)
    counts = feasible_counts(counts, *shape)
    check_method_is_no_estimator(keywords.get("method"), estimator := read_estimator(estimator))
    options = read_options(keywords, families, counts, estimator)
    for number, sample in enumerate(samples if estimator != "ml" else ()):
        check_correlations(sample, f" in data set {number}" * (len(samples) > 1))
    mesh = read_devices(keywords.get("devices"))
    return _Request(families, counts, options, mesh, keywords.get("progress"))


def _fit_states(samples: Sequence[Sample], request: _Request) -> dict[tuple[int, str, int], State]:
    """Every model on every sample, in the order in which they were asked for."""
    families, counts, options = request.families, request.counts, request.options
    keys = [(d, family.name, q) for d in range(len(samples)) for family in families for q in counts]
    datasets, states = [sample.dataset for sample in samples], {}
    with progress_bar(len(keys), "models", request.progress) as bar:
        fits = fit_all(datasets, families, counts, options, request.mesh, lambda: bar.update(0))
        for key, found in fits:
            if len(samples) == 1:
                check_finite(found)
            states[key] = State(found, samples[key[0]], options, View(np.eye(key[2])))
            bar.update()
    return {key: states[key] for key in keys}


def _read_one_model(
    samples: Sequence[Sample],
    n_factors: int,
    family: str | Family,
    keywords: FitOptions,
    estimator: str | None,
) -> _Request:
    if isinstance(family, list | tuple):
        raise TypeError(f"family must be one name, not {family!r}. To compare, use jaxfa.select.")
    return _read_request(samples, [n_factors], [family], keywords, estimator)


def fit_one_model(
    samples: Sequence[Sample],
    n_factors: int,
    family: str | Family,
    keywords: FitOptions,
    estimator: str | None = None,
) -> list[State]:
    request = _read_one_model(samples, n_factors, family, keywords, estimator)
    return list(_fit_states(samples, request).values())


def fit_without_factors(
    data: Any, family: str | Family, rows: dict[str, Any], **options: Unpack[FitOptions]
) -> FactorFit:
    """A diagonal scale matrix. It is held as one factor with no loadings, to evaluate rows with."""
    sample = own_copy(read_sample(data, has_factors=False, **rows))
    families = read_families([family], options)
    request = _Request(families, [0], read_options(options, families, [1]), None, None)
    (state,) = _fit_states([sample], request).values()
    found = replace(state.found, model=padded_model(state.found.model, 1))
    state = replace(state, found=found, view=View(np.eye(1)))
    warn_of(doubt for doubt in doubts_about(state) if doubt.category is not IdentificationWarning)
    return FactorFit(state)


def _fit_one(
    sample: Sample,
    n_factors: int,
    family: str | Family,
    keywords: FitOptions,
    estimator: str | None,
) -> FactorFit:
    (state,) = fit_one_model([sample], n_factors, family, keywords, estimator)
    warn_of(doubts_about(state))
    return FactorFit(state)


@listing_options
def fit_continuous(
    data: Any,
    n_factors: int,
    family: str | Family = "normal",
    *,
    covariates: Any = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    estimator: str | None = None,
    **options: Unpack[FitOptions],
) -> FactorFit:
    """`jaxfa.fit` for continuous columns."""
    sample = own_copy(
        read_sample(data, covariates, sample_weight, weight_kind=weight_kind, cluster=cluster)
    )
    return _fit_one(sample, n_factors, family, options, estimator)


@follows_progress
def fit_covariance(
    matrix: Any,
    n_obs: float,
    n_factors: int,
    *,
    smooth: bool = False,
    estimator: str | None = None,
    **options: Unpack[FitOptions],
) -> FactorFit:
    """Fit the normal family to a covariance or correlation matrix.

    The matrix is taken as it is, as the maximum likelihood estimate (with divisor `n_obs`). The
    fit's `mean` is zero, and is not counted among its parameters.

    Args:
        matrix: A square table. One triangle is enough: the other may be NaN, zero or absent.
        n_obs: The number of observations behind it.
        n_factors: The number of factors.
        smooth: Whether to repair a matrix that is not positive definite, by raising the
            eigenvalues of its correlations to just above zero.
        estimator: As in `fit`. `"minres"` and `"principal_axes"` need no such repair.
        **options: Those of `fit`.

    Example:
        >>> fit = jaxfa.fit_covariance(jaxfa.datasets.exam_marks().corr(), 88, 1)
        >>> fit.uniquenesses.round(2).tolist()
        [0.64, 0.55, 0.16, 0.4, 0.48]
    """
    if rowwise := sorted(
        {"covariates", "sample_weight", "weight_kind", "cluster"}.intersection(options)
    ):
        raise TypeError(f"{rowwise[0]} needs the rows, which jaxfa.fit takes.")
    if "family" in options:
        one_of("family for a covariance matrix", options.pop("family"), ["normal"])  # type: ignore[typeddict-item]
    check_keywords(options, keywords_of(fit_covariance))
    sample = read_covariance(matrix, n_obs, smooth, read_estimator(estimator) != "ml")
    return _fit_one(sample, n_factors, "normal", options, estimator)


@listing_options
def select_continuous(
    data: Any,
    n_factors: int | Iterable[int],
    family: str | Family | Iterable[str | Family] = "normal",
    *,
    criterion: str = "bic",
    n_folds: int = 5,
    n_obs: float | None = None,
    smooth: bool = False,
    covariates: Any = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    estimator: str | None = None,
    **options: Unpack[FitOptions],
) -> Selection:
    """`jaxfa.select` for continuous columns."""
    one_of("criterion", criterion, ["bic", "aic", "cv"])
    rowwise, indefinite = (
        (covariates, sample_weight, weight_kind, cluster),
        read_estimator(estimator) != "ml",
    )
    sample = own_copy(read_rows_or_matrix(data, n_obs, smooth, *rowwise, indefinite))
    counts = n_factors if isinstance(n_factors, Iterable) else [n_factors]
    request = _read_request([sample], counts, family, options, estimator)
    if n_obs is not None:
        one_of("criterion for a covariance matrix", criterion, ["bic", "aic"])
        for chosen in request.families:
            one_of("family for a covariance matrix", chosen.name, ["normal"])
    extra: dict[str, list[Any]] = {}
    if criterion == "cv":
        extra["cv_loglik"] = cross_validated(sample, n_folds, *request)
    else:  # Few clusters bear on errors, and not on these criteria.
        warn_of(doubt for doubt in sample.doubts_about_counts if doubt.category is DataWarning)
    states = {key[1:]: state for key, state in _fit_states([sample], request).items()}
    warn_about_many(list(states.values()), [f"{name} {q}" for name, q in states], "models")
    extra["degenerate"] = [is_degenerate(state) for state in states.values()]
    return Selection({key: FactorFit(state) for key, state in states.items()}, criterion, extra)


@listing_options
def fit_many(
    datasets: Any,
    n_factors: int,
    family: str | Family = "normal",
    *,
    covariates: Any = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    estimator: str | None = None,
    **options: Unpack[FitOptions],
) -> FitList:
    """Fit one model to each of many data sets, in one batch.

    Args:
        datasets: A three-dimensional array, or a list of tables with the same columns. Their
            numbers of rows may differ.
        n_factors: The number of factors.
        family: As in `fit`.
        covariates: None, a formula or names for all data sets, or the table of each.
        sample_weight: None, or those of each data set.
        weight_kind: As in `fit`.
        cluster: None, the name of a column, or the labels of each data set.
        estimator: As in `fit`.
        **options: Those of `fit`. A small `n_starts` saves the most time. By default, a normal
            table in a batch of 256 or more stops after four starts if its maximum is clear.

    Example:
        >>> marks = jaxfa.datasets.exam_marks()
        >>> [fit.n_obs for fit in jaxfa.fit_many([marks[::2], marks[1::2]], 1)]
        [44, 44]
    """
    batch = read_batch(datasets, covariates, sample_weight, weight_kind, cluster)
    request = _read_one_model(batch, n_factors, family, options, estimator)
    (chosen,), (count,) = request.families, request.counts
    return FitList(fit_batch(batch, chosen, count, request.options, request.mesh, request.progress))


@listing_options
def bootstrap_test(
    null: FactorFit,
    alternative: FactorFit,
    *,
    n_boot: int = 199,
    seed: int = 0,
    n_starts: int | None = None,
    progress: bool | None = None,
) -> BootstrapTest:
    """Test a fit against a larger one, by refitting both to data simulated from the smaller.

    The chi-square does not hold for one more factor, or for heavier tails than the normal: the
    smaller model lies on the boundary of the larger.

    Args:
        null: A fit with fewer factors, a nested family, or more parameters held.
        alternative: A fit to the same data.
        n_boot: The number of replicates.
        seed: For the replicates.
        n_starts: The starts of each refit; by default as in the two fits.
        progress: Whether to show a bar.

    Example:
        >>> one, two = (jaxfa.fit(jaxfa.datasets.exam_marks(), q) for q in (1, 2))
        >>> round(jaxfa.bootstrap_test(one, two, n_boot=19).statistic, 1)
        9.0
    """
    if not (isinstance(null, FactorFit) and isinstance(alternative, FactorFit)):
        raise TypeError("bootstrap_test takes two results of jaxfa.fit.")
    return nested_test(null._state, alternative._state, n_boot, seed, n_starts, progress)
