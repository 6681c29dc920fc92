"""Read data, covariates and weights into a `Sample`: for a fit, or as new rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data.bookkeeping import identifier_doubts, total_doubts
from jaxfa._data.checks import (
    check_columns,
    check_complete,
    check_count,
    check_covariate_values,
    check_design_memory,
    check_distinct_responses,
    min_rows,
)
from jaxfa._data.coding import (
    as_formula,
    coded_like,
    from_formula,
    read_formula_variables,
    read_uncoded,
    with_indicators,
    without,
)
from jaxfa._data.designs import INTERCEPT
from jaxfa._data.matrix import read_covariance, warn_of_matrix
from jaxfa._data.misreading import header_doubts, separator_advice
from jaxfa._data.sample import Sample
from jaxfa._data.survey import cluster_codes, read_survey, split_cluster
from jaxfa._data.table import BLOCK_VALUES, Table, read_matching, read_table
from jaxfa._messages import check_memory, counted, listed, quoted, warn_of
from jaxfa._numerics import workers

# The sample, the target, and the residuals and latent variables of the default four chains.
_SAMPLER_COPIES = 10
_LABELLED = pd.DataFrame | pd.Series


def read_unchecked(
    data: Any,
    covariates: Any = None,
    sample_weight: Any = None,
    label: str = "data",
    prefix: str = "x",
    allow_vector: bool = False,
    weight_kind: str = "frequency",
    cluster: Any = None,
    kept: np.ndarray | None = None,
) -> Sample:
    """Read the inputs and line up their rows, without asking whether a model can be fitted."""
    labelled, what = isinstance(data, _LABELLED), f"the covariates of {label}"
    side, variables = as_formula(covariates, data), None
    items, codes = split_cluster(data, cluster, label)
    if side is not None:
        # The cluster's column may be a variable too.
        variables, covariates = read_formula_variables(data, side), None
        items = without(items, [] if variables is None else list(variables.columns))
    table = read_table(items, label, prefix, allow_vector)

    sample = Sample(table, None, _read_beside(sample_weight, table, labelled, "weight", label))
    if sample.weights is not None and not sample.weights.any():
        raise ValueError(f"The weights of {label} are all zero.")
    if kept is not None and not kept.all():
        sample = replace(sample, weights=kept * (1.0 if sample_weight is None else sample.weights))
    used = sample.used
    if variables is not None:
        sample = replace(sample, covariates=from_formula(side, variables, used, what))
    elif covariates is not None:
        by_label = labelled and isinstance(covariates, _LABELLED)
        given = _aligned(read_uncoded(covariates, what), table, by_label, "covariate", label)
        sample = replace(sample, covariates=with_indicators(given, used, what))
    if weight_kind == "frequency" and cluster is None:
        return sample
    codes = _read_beside(cluster_codes(codes), table, labelled, "cluster", label)
    scaled, survey = read_survey(sample.weights, weight_kind, codes, used, table.index)
    return replace(sample, weights=scaled, survey=survey)


def _read_beside(given: Any, table: Table, labelled: bool, noun: str, label: str) -> Any:
    """The weight or the cluster of each row of the table, which is `labelled` if pandas held it."""
    if given is None:
        return None
    what = f"the {noun}s of {label}"
    read = read_table(given, what, noun, True).numbers_only(what)
    read = _aligned(read, table, labelled and isinstance(given, _LABELLED), noun, label)
    return _nonnegative(read, label) if noun == "weight" else read.values


def read_sample(
    data: Any,
    covariates: Any = None,
    sample_weight: Any = None,
    label: str = "data",
    *,
    has_factors: bool = True,
    weight_kind: str = "frequency",
    cluster: Any = None,
    kept: np.ndarray | None = None,
) -> Sample:
    """Read the inputs of one fit and check them.

    `label` names the data in messages. A model without factors may have a single column. Rows that
    are not `kept` get no weight.
    """
    sample = read_unchecked(
        data, covariates, sample_weight, label, "x", not has_factors, weight_kind, cluster, kept
    )
    table = sample.table
    if has_factors and len(table.columns) < 2:
        advice = separator_advice(pd.DataFrame(table.values, table.index, table.columns))
        raise ValueError(f"Factor analysis needs at least 2 columns, but {label} has 1.{advice}")
    is_matrix = warn_of_matrix(table, label)
    _check_size(sample, label)
    # On a large table the search for codes takes as long as all the rest, and has its own core.
    large = table.values.size > BLOCK_VALUES
    search = workers()[0].submit(sample.value_doubts, label) if large else None
    doubts = check_columns(table, sample.covariates, sample.used, label, not is_matrix)
    if has_factors:
        doubts += identifier_doubts(table, label)
    doubts += header_doubts(table.columns, label) + total_doubts(table, label)
    warn_of(doubts + (search.result() if search else sample.value_doubts(label)))
    return sample


def read_rows_or_matrix(
    data: Any,
    n_obs: Any,
    smooth: bool,
    covariates: Any = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    indefinite: bool = False,
) -> Sample:
    """Rows, or with `n_obs` a covariance matrix, which may be `indefinite` if that is said."""
    if n_obs is None:
        return read_sample(
            data, covariates, sample_weight, weight_kind=weight_kind, cluster=cluster
        )
    rowwise = {"covariates": covariates, "sample_weight": sample_weight, "cluster": cluster}
    rowwise["weight_kind"] = None if weight_kind == "frequency" else weight_kind
    for name, given in rowwise.items():
        if given is not None:
            raise TypeError(f"{name} is for rows, and n_obs for a matrix: give only one.")
    return read_covariance(data, n_obs, smooth, indefinite)


def read_responses(
    y: Any, x: Any, sample_weight: Any, weight_kind: str = "frequency", cluster: Any = None
) -> Sample:
    """Read the inputs of a plain regression and check them."""
    sample = read_unchecked(y, x, sample_weight, "y", "y", True, weight_kind, cluster)
    table, covariates, used = sample.table, sample.covariates, sample.used
    names = list(sample.covariate_names)
    if INTERCEPT in names:
        raise ValueError(f"Drop the covariate {INTERCEPT!r}: the intercept is always included.")
    check_design_memory(len(used), 1 + len(names), "Use fewer rows or covariates.")
    is_matrix = warn_of_matrix(table, "y")
    if used.any():  # Otherwise the columns are named as wholly missing.
        check_count(int(used.sum()), 1 + len(names), "design of y")
    check_columns(table, None, used, "y", seek_dependence=False)
    if covariates is not None:
        check_covariate_values(covariates, used, "y")
    if not is_matrix and len(table.columns) > 1:
        warn_of(check_distinct_responses(sample))
    warn_of(total_doubts(table, "y") + sample.value_doubts("y"))
    return sample


def read_new_sample(data: Any, covariates: Any, fitted: Sample) -> Sample:
    """Read new rows and their covariates, in the columns of the sample that was fitted."""
    sample = read_like(data, covariates, fitted)
    warn_of(sample.value_doubts("data", fitted))
    return sample


def _holder(data: Any, covariates: Any, fitted: Table) -> Any:
    """What holds the covariates of new rows. By default a formula's variables are in the data."""
    if not fitted.from_formula:
        if covariates is None:
            names = listed((fitted.coding or fitted).columns)
            raise ValueError(f"The model has covariates ({names}): pass those of the new rows.")
        return covariates
    if (side := as_formula(covariates, data)) is None:
        return data if covariates is None else covariates
    if str(side) != str(own := fitted.coding.formula.recipe.formula):
        raise ValueError(f"The fitted formula is {str(own)!r}, which new rows take by default.")
    return data


def read_like(data: Any, covariates: Any, fitted: Sample, sample_weight: Any = None) -> Sample:
    """As `read_new_sample`, with no doubts about the values."""
    own, labelled = fitted.table, isinstance(data, pd.DataFrame)
    table = read_matching(data, own.columns, own.named, "data", own.levels)
    sample = Sample(table, None, _read_beside(sample_weight, table, labelled, "weight", "data"))
    if fitted.covariates is None:
        if covariates is not None:
            raise ValueError("covariates were given, but the model was fitted without any.")
        return sample
    holder, used = _holder(data, covariates, fitted.covariates), sample.used
    beside = coded_like(holder, fitted.covariates, used if holder is data else None)
    by_label = labelled and isinstance(holder, _LABELLED) and len(table.values) > 1
    beside = _aligned(beside, table, by_label, "covariate", "the data")
    check_complete(np.isnan(beside.values) & used[:, None], beside, "the covariates")
    return replace(sample, covariates=beside)


def _aligned(beside: Table, table: Table, by_label: bool, noun: str, label: str) -> Table:
    values, index = beside.values, beside.index
    if len(values) != len(table.values):
        raise ValueError(
            f"The {noun}s have {counted(len(values), 'row')}, but {label} has {len(table.values)}."
        )
    if by_label and not index.equals(table.index):
        comparable = index.is_unique and table.index.is_unique
        order = index.get_indexer(table.index) if comparable else None
        if order is None or (order < 0).any():
            raise ValueError(
                f"The index of the {noun}s differs from that of {label}, and their rows cannot be "
                f"matched one to one by label. To match by position, pass {noun}s.to_numpy()."
            )
        values = values[order]
    return replace(beside, values=values, index=table.index)


def _nonnegative(table: Table, label: str) -> np.ndarray:
    if table.values.shape[1] != 1:
        raise ValueError(
            f"The weights of {label} must be one number for each row, "
            f"but their shape is {table.values.shape}."
        )
    weights = table.values[:, 0]
    valid = weights >= 0
    if not valid.all():
        row = int(valid.argmin())
        raise ValueError(
            f"The weights of {label} must not be negative or missing, "
            f"but row {quoted(table.index[row])} has {weights[row]}."
        )
    return weights


def checked_weights(table: Table, label: str) -> np.ndarray:
    if not (weights := _nonnegative(table, label)).any():
        raise ValueError(f"The weights of {label} are all zero.")
    return weights


def _check_size(sample: Sample, label: str) -> None:
    n_covariates = len(sample.covariate_names)
    needed, n_rows = min_rows(1, n_covariates), np.count_nonzero(sample.used)
    if min(n_rows, sample.n_obs) >= needed:
        return
    model = f" with {counted(n_covariates, 'covariate')}" if n_covariates else ""
    limit = f"A fit{model} needs at least {needed} rows"
    if n_rows < needed:
        scope = "" if sample.used.all() else " with a positive weight and an observed value"
        raise ValueError(f"{limit}, but {label} has {n_rows}{scope}.")
    raise ValueError(
        f"{limit}, but the weights of {label} sum to {sample.n_obs:g}. "
        "Weights are frequencies: for survey weights, pass weight_kind='sampling'."
    )


def check_whole_weights(sample: Sample, instead: str) -> None:
    if sample.weights is not None and (fractional := sample.weights % 1 != 0).any():
        row = int(fractional.argmax())
        raise ValueError(
            "The Bayesian models repeat the rows as often as sample_weight says, so weights must "
            f"be whole numbers, but row {quoted(sample.table.index[row])} has "
            f"{sample.weights[row]}. For survey weights, use {instead} with weight_kind='sampling'."
        )


def repeat_rows(sample: Sample) -> Sample:
    """Each row as often as its weight says, since every copy has latent variables of its own."""
    weights, table, covariates = sample.weights, sample.table, sample.covariates
    if weights is None:
        return sample
    check_whole_weights(sample, "jaxfa.fit")
    width = len(table.columns) + len(sample.covariate_names)
    check_memory(
        _SAMPLER_COPIES * weights.sum() * width,
        f"Repeating the rows to make {weights.sum():,.0f}",
        "Lower sample_weight, or use jaxfa.fit, which weights rows without repeating them.",
    )
    rows = np.repeat(np.arange(len(weights)), weights.astype(np.intp))
    return Sample(table.taken(rows), covariates and covariates.taken(rows))
