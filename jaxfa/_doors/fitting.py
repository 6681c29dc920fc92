"""Exploratory fits."""

from collections.abc import Iterable
from typing import Any, Unpack

from jaxfa import exploratory, ordinal
from jaxfa._doors.choice import is_ordered
from jaxfa._messages import listing_options
from jaxfa._search import FitOptions
from jaxfa.exploratory import Selection
from jaxfa.families import Family


@listing_options
def fit(
    data: Any,
    n_factors: int,
    family: str | Family = "normal",
    *,
    covariates: Any = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    estimator: str | None = None,
    ordered: Any = None,
    n_nodes: int | None = None,
    **options: Unpack[FitOptions],
) -> Any:
    """Fit a factor model: by default by maximum likelihood, from several starts.

    Args:
        data: A data frame or array of numbers, one row an observation. NaN means missing.
        n_factors: The number of factors.
        family: `"normal"`, `"t"`, `"contaminated"`, `"contaminated_errors"`, `"laplace"`,
            `"logistic"`, `"skew_normal"` or `"skew_t"`; or a `jaxfa.families.Family`, such as
            your own. Its parameters are estimated, whatever their values, unless in `fixed`.
        covariates: What enters the mean: a table of numbers or categories, with a row for each of
            the data's; or a formula such as `"~ age * sex"`, or a list of names, for columns of
            `data`, which are then not among the items.
        sample_weight: The number of times that each row counts.
        weight_kind: `"frequency"`; or `"sampling"` for survey weights, whose scale does not matter.
        cluster: A label for each row, or the name of a column that holds them. Rows with the same
            label may depend on each other.
        estimator: `"ml"`, the default; or for the normal family `"minres"` or `"principal_axes"`,
            which fit the pairwise correlations by least squares, from one start. With `ordered`,
            `"wlsmv"`, the default, or `"ulsmv"` fit the polychoric correlations, and `"ml"` is the
            graded response model.
        ordered: True if the columns are ordinal or binary, or a list of those that are. They hold
            codes, booleans or ordered categories.
        n_nodes: For `ordered` with `"ml"`, those of the whole grid. By default there are as many
            as it takes.
        **options: See below.

    Keyword Args:
        fixed (dict): Parameters of the family to hold, such as `{"df": 4}`.
        method (str): `"auto"`, or a published algorithm: `"em"`, `"ecme"` or `"px_ecme"`, and for
            the skew families `"ecm"`. Principal axes run to convergence, or stop as in `"psych"`
            or `"spss"`, whose defaults and meaning of `tol` and `max_iter` then apply.
        n_starts (int): By default 16 to about 160, with more where the starts disagree, and as few
            as 4 on very large data.
        seed (int): For the random starts; 0 by default.
        tol (float): The log-likelihood that may be left ungained, for each row; 1e-10 by default.
        max_iter (int): The most steps for each start; 5000 by default.
        min_uniqueness (float): The floor, as a share of each column's variance without its wild
            values; 1e-6 by default, and 0.01 in the graded response model.
        penalize_skewness (bool): Whether to penalise the skewness, which keeps it finite.
        penalize_uniquenesses (bool): Whether to keep every uniqueness positive, by a penalty that
            vanishes as rows are added. `loglik` does not include it.
        devices (list): JAX devices, or a mesh, to spread the work over.
        progress (bool): Whether to show a bar; by default on long work in a terminal or notebook.

    Returns:
        A `FactorFit`, or with `ordered` an `OrdinalFit`.

    Raises:
        ValueError: For bad input, naming the cause; or `TypeError`.

    Warns:
        FitWarning: A subclass, for each doubt about the result.

    Example:
        >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 1)
        >>> round(fit.loglik, 1)
        -1699.6
    """
    rows: Any = {"sample_weight": sample_weight, "weight_kind": weight_kind, "cluster": cluster}
    if not is_ordered(ordered, estimator, n_nodes):
        return exploratory.fit(
            data, n_factors, family, covariates=covariates, estimator=estimator, **rows, **options
        )
    request = ordinal.read_request(
        family, estimator, covariates=covariates, n_nodes=n_nodes, **options
    )
    return ordinal.fit(ordinal.read_items(data, ordered, **rows), n_factors, request)


@listing_options
def select(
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
    ordered: Any = None,
    n_nodes: int | None = None,
    **options: Unpack[FitOptions],
) -> Selection:
    """Fit every combination of a family and a number of factors, and compare them.

    Each model also starts from its neighbours' solutions, so none scores below one nested in it.
    The exception is a skew-t whose `df` is on its bound of 1.1, since the t's can go lower.
    By least squares, or with a penalty, the criteria take the likelihood at those estimates.
    With `ordered` the table has the scaled tests, and `OrdinalFit.bic` says what the criteria are.
    The other arguments are those of `fit`; `fixed` applies to the families that have the parameter.

    Args:
        n_factors: The numbers of factors, such as `range(1, 7)`. Those that are too large for
            the data are left out, with a warning.
        family: One family or several.
        criterion: What chooses `best`: `"bic"`, `"aic"`, or `"cv"`, the log-likelihood of held-out
            rows, which adds the column `cv_loglik` to the table.
        n_folds: The number of folds for `"cv"`. A cluster is held out whole.
        n_obs: The number of observations, if `data` is a covariance or correlation matrix.
        smooth: For a matrix, as in `fit_covariance`.

    Example:
        >>> jaxfa.select(jaxfa.datasets.exam_marks(), [1, 2]).best.n_factors
        1
    """
    rows: Any = {"sample_weight": sample_weight, "weight_kind": weight_kind, "cluster": cluster}
    others: Any = {"n_obs": n_obs, "smooth": smooth, "covariates": covariates, **options}
    if not is_ordered(ordered, estimator, n_nodes):
        choices: Any = {"criterion": criterion, "n_folds": n_folds, "estimator": estimator}
        return exploratory.select(data, n_factors, family, **choices, **rows, **others)
    request = ordinal.read_request(family, estimator, n_nodes=n_nodes, **others)
    return ordinal.selection_of(
        ordinal.read_items(data, ordered, **rows), n_factors, criterion, request
    )
