"""Confirmatory fits, and their comparisons."""

from collections.abc import Sequence
from typing import Any, Unpack

from jaxfa import confirmatory, ordinal
from jaxfa._doors.choice import is_ordered
from jaxfa._inference import ChiSquareTest
from jaxfa._messages import listing_options, one_of
from jaxfa.confirmatory import Choices, Invariance, ModelOptions, names_in
from jaxfa.families import Family


def _by_likelihood(estimator: Any, missing: str | None) -> str:
    """What is done about gaps in continuous columns."""
    advice = " For lavaan's MLR, call standard_errors('sandwich') on the fit."
    name = estimator.lower() if isinstance(estimator, str) else estimator
    one_of("estimator for continuous columns", "ml" if name is None else name, ["ml"], advice)
    return "ml" if missing is None else missing


@listing_options
def cfa(
    data: Any,
    model: str,
    family: str | Family = "normal",
    group: Any = None,
    group_equal: Sequence[str] = (),
    group_partial: Sequence[str] = (),
    std_lv: bool = False,
    orthogonal: bool = False,
    missing: str | None = None,
    *,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    ordered: Any = None,
    estimator: str | None = None,
    parameterization: str = "delta",
    n_nodes: int | None = None,
    **options: Unpack[ModelOptions],
) -> Any:
    """Fit a confirmatory factor model from several starts: by default by maximum likelihood.

    Args:
        data: A data frame, one row an observation. NaN means missing. Columns that the model does
            not name are ignored. Those of an array are called x1, x2 and so on.
        model: Text in lavaan's syntax, such as `"visual =~ x1 + x2 + x3"`.
        family: `"normal"`, `"t"`, `"contaminated"`, `"laplace"`, `"logistic"`, or an elliptical
            `jaxfa.families.Family` of your own. Each group has its own tails.
        group: The name of a column, or a label for each row.
        group_equal: What the groups share, out of `"loadings"`, `"intercepts"`, `"means"`,
            `"residuals"`, `"residual.covariances"`, `"lv.variances"`, `"lv.covariances"`,
            `"regressions"` and `"thresholds"`.
        group_partial: Parameters that are exempt from that, such as `"x3 ~ 1"`.
        std_lv: Whether each factor's (residual) variance is 1, in place of its first loading.
        orthogonal: Whether factors are uncorrelated unless the model says otherwise.
        missing: `"listwise"` drops incomplete rows. By default every observed value is used: that
            is `"ml"`, or for least squares `"pairwise"`.
        sample_weight, weight_kind, cluster: As in `fit`. Weights too may be a column's name.
        ordered, estimator, n_nodes: As in `fit`. Continuous columns have only `"ml"`.
        parameterization: What sets the scale of an ordinal column's response: its whole variance
            for `"delta"`, and its residual's for `"theta"`.
        **options: See below.

    Keyword Args:
        meanstructure (bool): Whether intercepts are shown and counted. By default they are, unless
            one group of complete rows is fitted in the normal family and the model names none.
        bounds (str): `"pos.var"` keeps variances at or above zero.
        fixed (dict): Parameters of the family to hold, such as `{"df": 4}`.
        n_starts (int): By default 8, and up to 40 where they disagree.
        seed (int): For the random starts; 0 by default.
        tol (float): The log-likelihood that may be left ungained, for each row; 1e-12 by default.
        max_iter (int): The most steps for each start; 5000 by default.
        progress (bool): Whether to show a bar; by default on long work in a terminal or notebook.

    Returns:
        A `ConfirmatoryFit`, or with `ordered` an `OrdinalConfirmatoryFit`.

    Raises:
        ValueError: For a mistake in the model, with its line, or for bad data; or `TypeError`.

    Warns:
        FitWarning: A subclass, for each doubt about the result.

    Example:
        >>> model = '''closed =~ mechanics + vectors
        ...            open =~ algebra + analysis + statistics'''
        >>> fit = jaxfa.cfa(jaxfa.datasets.exam_marks(), model)
        >>> round(float(fit.factor_corr.loc["closed", "open"]), 2)
        0.82
    """
    rows: Any = {"sample_weight": sample_weight, "weight_kind": weight_kind, "cluster": cluster}
    one_of("parameterization", parameterization, ["delta", "theta"])
    if not is_ordered(ordered, estimator, n_nodes):
        given = group_equal, group_partial, std_lv, orthogonal, _by_likelihood(estimator, missing)
        return confirmatory.cfa(data, model, family, group, *given, **rows, **options)
    request = ordinal.read_request(family, estimator, n_nodes=n_nodes, **options)
    text, items = ordinal.read_answered(data, model, ordered, group, missing, request, **rows)
    equal, partial = names_in(group_equal, "group_equal"), names_in(group_partial, "group_partial")
    choices = Choices(std_lv, orthogonal, equal, partial, theta=parameterization == "theta")
    return ordinal.cfa(text, items, choices, request)


def lr_test(smaller: Any, larger: Any, *, robust: bool | None = None) -> ChiSquareTest:
    """The chi-square difference test of a confirmatory model against one that it is nested in.

    It also takes any two fits to the same ordinal columns, by one estimator. For least squares the
    test is Satorra's (2000), scaled and shifted.

    Args:
        smaller: The fit with more restrictions.
        larger: A fit to the same data, in the same family.
        robust: Whether to scale it (Satorra and Bentler, 2001), as lavaan does for MLR. By default
            it is scaled if there are sampling weights or clusters.

    Example:
        >>> marks = jaxfa.datasets.exam_marks()
        >>> model = "f =~ " + " + ".join(marks)
        >>> fits = [jaxfa.cfa(marks, x) for x in (model, model + "; mechanics ~~ vectors")]
        >>> round(jaxfa.lr_test(*fits).statistic, 1)
        7.0
    """
    if isinstance(smaller, ordinal.ItemFit) or isinstance(larger, ordinal.ItemFit):
        return ordinal.lr_test(smaller, larger, robust)
    return confirmatory.lr_test(smaller, larger, robust=robust)


@listing_options
def invariance(
    data: Any,
    model: str,
    group: Any,
    family: str | Family = "normal",
    *,
    group_partial: Sequence[str] = (),
    std_lv: bool = False,
    orthogonal: bool = False,
    missing: str | None = None,
    robust: bool | None = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    ordered: Any = None,
    estimator: str | None = None,
    n_nodes: int | None = None,
    **options: Unpack[ModelOptions],
) -> Invariance:
    """Fit the models of measurement invariance, and test each against the last.

    The groups share nothing (configural), then loadings (metric), intercepts too (scalar), and
    residual variances too (strict). With `ordered`, loadings and thresholds become equal together,
    in the scalar model, and the parameterisation is theta. The other arguments are those of `cfa`.

    Args:
        robust: Whether the table has scaled tests and robust indices, as with lavaan's MLR. By
            default it has if there are sampling weights or clusters.

    Example:
        >>> found = jaxfa.invariance(jaxfa.datasets.athletes(), "red =~ RCC + Hc + Hg", "sex")
        >>> found.table["df"].tolist()
        [0, 2, 4, 7]
    """
    rows: Any = {"sample_weight": sample_weight, "weight_kind": weight_kind, "cluster": cluster}
    one_of("robust", robust, [None, False, True])
    if not is_ordered(ordered, estimator, n_nodes):
        given: Any = {"group_partial": group_partial, "std_lv": std_lv, "orthogonal": orthogonal}
        given |= {
            "missing": _by_likelihood(estimator, missing),
            "robust": robust,
            **rows,
            **options,
        }
        return confirmatory.invariance(data, model, group, family, **given)
    request = ordinal.read_request(family, estimator, n_nodes=n_nodes, **options)
    text, items = ordinal.read_answered(data, model, ordered, group, missing, request, **rows)
    choices = Choices(std_lv, orthogonal, group_partial=names_in(group_partial, "group_partial"))
    return ordinal.invariance(text, items, choices, robust, request)
