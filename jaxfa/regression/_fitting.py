"""The two ways in: arrays of responses and covariates, or a long table and a formula."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd

from jaxfa._data import (
    INTERCEPT,
    Covariates,
    Sample,
    Table,
    as_container,
    read_responses,
)
from jaxfa._messages import listing_options, one_of, warn_of
from jaxfa._search import Options, read_options
from jaxfa.families import FAMILIES, Family, read_family
from jaxfa.regression._repeated import Covariance, read_study, surveyed
from jaxfa.regression._result import RegressionFit
from jaxfa.regression._solution import solve
from jaxfa.regression._structures import Unstructured
from jaxfa.regression._study import Study

_FAMILIES = [name for name, kind in FAMILIES.items() if kind()._is_elliptical]


class RegressionOptions(TypedDict, total=False):
    """The keyword options; `fit` describes them."""

    fixed: Mapping[str, Any] | None
    n_starts: int | None
    seed: int
    tol: float | None
    max_iter: int | None


def _read_choices(given: Any, reml: Any, keywords: Any) -> tuple[Family, Options, bool]:
    if not isinstance(given, Family):
        one_of("family", given, _FAMILIES)
    if not (family := read_family(given))._is_elliptical:
        one_of("family", family.name, _FAMILIES)
    one_of("reml", reml, [False, True])
    if reml and family.name != "normal":
        raise ValueError(
            f"reml=True needs the normal family, not {family.name!r}: only under it can the "
            "coefficients be taken out of the likelihood exactly."
        )
    return family, read_options(keywords, [family], []), bool(reml)


def _rows_as_subjects(sample: Sample) -> Study:
    table, used = sample.table, sample.used
    n_used, size = int(used.sum()), len(table.columns)
    return Study(
        values=table.values[used],
        design=sample.design[used][:, None],
        weights=np.ones(n_used) if sample.weights is None else sample.weights[used],
        occasions=np.broadcast_to(np.arange(size), (n_used, size)),
        group=np.zeros(n_used, int),
        random=np.zeros((n_used, size, 0)),
        structure=Unstructured(size),
        times=np.zeros(size),
        subjects=table.index,
        used=used,
        responses=table.columns,
        terms=pd.Index([INTERCEPT, *sample.covariate_names]),
        occasion_names=table.columns,
    )


@listing_options
def fit(
    y: Any,
    x: Any = None,
    family: str | Family = "normal",
    *,
    reml: bool = False,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    **options: Unpack[RegressionOptions],
) -> RegressionFit:
    """Fit y = intercept + x b + e by maximum likelihood (Yamaguchi, 1990, section 3).

    Args:
        y: A vector, or a table with a column for each response. NaN means missing. Several
            responses have an unstructured scale matrix.
        x: The covariates, as in `jaxfa.fit`: numbers or categories, with no gaps and no constant
            column. A formula reads columns of `y`, and the rest are the responses.
        family: "normal", "t", "contaminated", "laplace", "logistic", or a `Family` of your own.
        reml: Whether to maximise the restricted likelihood, whose variances allow for the
            coefficients that were estimated. It needs the normal family.
        sample_weight: A frequency for each row.
        weight_kind, cluster: As in `jaxfa.fit`.
        fixed: Holds parameters of the family, as in {"df": 4}.
        n_starts: By default 8, or 40 if those do not all agree.
        seed: Of the random starts.
        tol: The log-likelihood that may be left ungained, for each subject.
        max_iter: The most steps of one start.

    Example:
        >>> marks = jaxfa.datasets.exam_marks()
        >>> jaxfa.regression.fit(marks.algebra, marks.vectors, "t").coef.round(1).tolist()
        [26.1, 0.5]
    """
    choices = _read_choices(family, reml, options)
    y = as_container(y, "y")
    sample = read_responses(y, x, sample_weight, weight_kind, cluster)
    solution = solve(_rows_as_subjects(sample), sample.survey, *choices, single=len(y.shape) == 1)
    warn_of(solution.doubts)
    # The design is a copy, which keeps later changes to the caller's array out of `predict`.
    values = sample.design[:, 1:]
    given = sample.covariates or Table(values, sample.covariate_names, sample.table.index, False)
    return RegressionFit(solution, Covariates(replace(given, values=values)))


@listing_options
def fit_repeated(
    data: Any,
    formula: str,
    subject: Any = "subject",
    time: Any = "time",
    covariance: str | Callable[..., Any] = "unstructured",
    random: str | None = None,
    family: str | Family = "normal",
    *,
    reml: bool = False,
    group: Any = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    n_factors: int | None = None,
    covariance_start: Mapping[str, Any] | None = None,
    **options: Unpack[RegressionOptions],
) -> RegressionFit:
    """Fit repeated measures by maximum likelihood (Yamaguchi, 1990, section 4).

    A subject's values have the mean X b and the scale matrix Z D Z' + S. They share one latent
    weight, so it is whole subjects that count as outliers.

    Args:
        data: A table with a row for each subject and time. Rows may be absent, and responses NaN.
        formula: The response and X, in the language of formulaic: "distance ~ sex * age".
        subject, time: The names of those columns. "independent" and "compound_symmetry" need no
            time, as for pupils within schools: the column may be absent, or `time` be None.
        covariance: The form of S: "unstructured", "compound_symmetry", "ar1", "factor",
            "independent", or a JAX function `(params, times)` that returns S over the sorted
            distinct times. With `random`, "unstructured" describes D, and S is "independent".
        random: A formula for Z, such as "~ 1" or "~ age".
        family, reml, options: As for `fit`.
        group: A column; each of its values gets its own S and D.
        sample_weight: A frequency for each subject: a column or its name, a Series or dict by
            subject, or an array in the order in which the subjects first appear.
        weight_kind: As in `jaxfa.fit`.
        cluster: A label for each subject, given in any of those ways. Subjects with the same label
            may depend on each other.
        n_factors: For "factor"; 1 by default.
        covariance_start: For a function, the starting value of each entry of `params`.

    Example:
        >>> growth = jaxfa.datasets.dental_growth()
        >>> fit = jaxfa.regression.fit_repeated(growth, "distance ~ sex * age", time="age")
        >>> round(fit.loglik, 1)
        -209.7
    """
    choices = _read_choices(family, reml, options)
    roles = {"subject": subject, "time": time} | ({} if group is None else {"group": group})
    scale = Covariance(covariance, covariance_start, n_factors).beside(random)
    study, design = read_study(data, formula, random, roles, scale, sample_weight)
    study, survey = surveyed(study, data, subject, weight_kind, cluster)
    solution = solve(study, survey, *choices, single=True)
    warn_of(solution.doubts)
    return RegressionFit(solution, design)
