"""Read data, covariates and weights into a `Sample`: for one fit, for many, or as new rows."""

import re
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
from jaxfa._data.conversion import is_polars
from jaxfa._data.designs import INTERCEPT
from jaxfa._data.matrix import read_covariance, warn_of_matrix
from jaxfa._data.misreading import header_doubts, separator_advice
from jaxfa._data.sample import Sample
from jaxfa._data.survey import cluster_codes, read_survey, split_cluster
from jaxfa._data.table import Table, read_matching, read_table
from jaxfa._messages import Doubt, check_memory, counted, diverting, listed, quoted, warn_of

# The sample, the target, and the residuals and latent variables of the default four chains.
_SAMPLER_COPIES = 10
_DATA_SET = re.compile(r"data set (\d+)")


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
    data, cluster = split_cluster(data, cluster, label)
    table = read_table(data, label, prefix, allow_vector)

    def beside(given: Any, noun: str) -> Table | None:
        if given is None:
            return None
        read = read_table(given, f"the {noun}s of {label}", noun, True, nominal=noun == "covariate")
        read = read if noun == "covariate" else read.numbers_only(f"the {noun}s of {label}")
        by_label = all(isinstance(x, pd.DataFrame | pd.Series) for x in (data, given))
        return _aligned(read, table, by_label, noun, label)

    regressors, weights = beside(covariates, "covariate"), beside(sample_weight, "weight")
    sample = Sample(table, regressors, None if weights is None else checked_weights(weights, label))
    if kept is not None and not kept.all():
        sample = replace(sample, weights=kept * (1.0 if weights is None else sample.weights))
    if weight_kind == "frequency" and cluster is None:
        return sample
    codes = beside(cluster_codes(cluster), "cluster")
    scaled, survey = read_survey(
        sample.weights, weight_kind, codes and codes.values, sample.used, table.index
    )
    return replace(sample, weights=scaled, survey=survey)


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
    doubts = check_columns(table, sample.covariates, sample.used, label, not is_matrix)
    if has_factors:
        doubts += identifier_doubts(table, label)
    doubts += header_doubts(table.columns, label) + total_doubts(table, label)
    warn_of(doubts + sample.value_doubts(label))
    return sample


def read_rows_or_matrix(
    data: Any,
    n_obs: Any,
    smooth: bool,
    covariates: Any = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
) -> Sample:
    """Rows, or with `n_obs` a covariance matrix."""
    if n_obs is None:
        return read_sample(
            data, covariates, sample_weight, weight_kind=weight_kind, cluster=cluster
        )
    rowwise = {"covariates": covariates, "sample_weight": sample_weight, "cluster": cluster}
    rowwise["weight_kind"] = None if weight_kind == "frequency" else weight_kind
    for name, given in rowwise.items():
        if given is not None:
            raise TypeError(f"{name} is for rows, and n_obs for a matrix: give only one.")
    return read_covariance(data, n_obs, smooth)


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
    sample = _read_like(data, covariates, fitted)
    warn_of(sample.value_doubts("data", fitted))
    return sample


def _read_like(data: Any, covariates: Any, fitted: Sample) -> Sample:
    table = read_matching(
        data, fitted.table.columns, fitted.table.named, "data", fitted.table.levels
    )
    if fitted.covariates is None:
        if covariates is not None:
            raise ValueError("covariates were given, but the model was fitted without any.")
        return Sample(table)
    names = fitted.covariates.columns
    if covariates is None:
        raise ValueError(f"The model has covariates ({listed(names)}): pass those of the new rows.")
    beside = read_matching(
        covariates, names, fitted.covariates.named, "the covariates", fitted.covariates.levels
    )
    by_label = isinstance(data, pd.DataFrame) and isinstance(covariates, pd.DataFrame | pd.Series)
    beside = _aligned(beside, table, by_label and len(table.values) > 1, "covariate", "the data")
    sample = Sample(table, beside)
    check_complete(np.isnan(beside.values) & sample.used[:, None], beside, "the covariates")
    return sample


def read_chunk(chunk: Any, position: int, first: Sample | None) -> Sample:
    """A table, or a table and its covariates: the first of a stream, or one that must match it."""
    data, covariates = chunk if isinstance(chunk, tuple) and len(chunk) == 2 else (chunk, None)
    if first is None:
        return read_sample(data, covariates, label="the first chunk")
    try:
        sample = _read_like(data, covariates, first)
    except (TypeError, ValueError) as error:
        raise type(error)(f"In chunk {position}: {error}") from error
    if not first.has_codes:
        warn_of(sample.code_doubts("a later chunk", first))
    return sample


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


def checked_weights(table: Table, label: str) -> np.ndarray:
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
    if not weights.any():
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


def _warn_once_each(doubts: list[Doubt]) -> None:
    """Of each kind of doubt about the data sets, the first, and which others have it."""
    kinds: dict[str, list[Doubt]] = {}
    for doubt in doubts:
        kinds.setdefault(_DATA_SET.sub("", doubt.headline), []).append(doubt)
    for first, *others in kinds.values():
        numbers = [int(found) for doubt in others for found in _DATA_SET.findall(doubt.headline)]
        also = f" The same goes for data set{'s' * (len(others) > 1)} {listed(numbers)}."
        warn_of([replace(first, detail=first.detail + also) if others else first])


def read_batch(
    datasets: Any,
    covariates: Any = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
) -> list[Sample]:
    """Read and check each data set, with its columns and covariates in one order.

    Args:
        datasets: A three-dimensional array, or a list or tuple of tables. Row counts may differ.
        covariates: None, or covariates for each data set.
        sample_weight: None, or weights for each data set.
        cluster: None, a column's name, or labels for each data set.
    """
    tables = _entries(datasets, "datasets")
    if not isinstance(datasets, list | tuple) and np.ndim(datasets) != 3:
        raise ValueError(
            "An array of data sets must be three-dimensional (data sets, rows, columns), "
            f"but its shape is {np.shape(datasets)}. For one data set, use jaxfa.fit."
        )
    if not tables:
        raise ValueError("There are no data sets to fit.")
    regressors = _one_each(covariates, len(tables), "covariates")
    weights = _one_each(sample_weight, len(tables), "sample_weight")
    named = [cluster] * len(tables) if np.isscalar(cluster) else cluster
    clusters = _one_each(named, len(tables), "cluster")

    labels = [f"data set {position}" for position in range(len(tables))]
    doubts: list[Doubt] = []
    with diverting(doubts.append):
        samples = [
            read_sample(*inputs, weight_kind=weight_kind, cluster=own)
            for *inputs, own in zip(tables, regressors, weights, labels, clusters, strict=True)
        ]
    _warn_once_each(doubts)
    # Named columns must agree with each other, even if the first data set has no names.
    first = next((sample for sample in samples if sample.table.named), samples[0])
    return [_conformed(sample, first, label) for sample, label in zip(samples, labels, strict=True)]


def _entries(batch: Any, what: str) -> list[Any]:
    if isinstance(batch, list | tuple):
        return list(batch)
    is_frame = isinstance(batch, pd.DataFrame | pd.Series) or is_polars(batch)
    if is_frame or not hasattr(batch, "__array__") or np.ndim(batch) == 0:
        raise TypeError(
            f"{what} must be a list, tuple or array with one entry for each data set, "
            f"not {type(batch).__name__}."
        )
    return list(np.asanyarray(batch))


def _one_each(batch: Any, count: int, what: str) -> list[Any]:
    entries = [None] * count if batch is None else _entries(batch, what)
    if len(entries) != count:
        raise ValueError(
            f"{what} must have one entry for each data set: {count}, not {len(entries)}."
        )
    return entries


def _conformed(sample: Sample, first: Sample, label: str) -> Sample:
    covariates = sample.covariates
    if covariates is not None and first.covariates is not None:
        covariates = _like(covariates, first.covariates, "covariate", label)
    elif covariates is not first.covariates:
        raise ValueError(f"Only one of data set 0 and {label} has covariates: all or none must.")
    table = _like(sample.table, first.table, "column", label)
    if table is sample.table and covariates is sample.covariates:
        return sample
    return replace(sample, table=table, covariates=covariates)


def _like(table: Table, first: Table, noun: str, label: str) -> Table:
    """The table with the columns of `first`, matched by name if both have names."""
    values = table.values
    if table.named and first.named and not table.columns.equals(first.columns):
        absent = first.columns[~first.columns.isin(table.columns)]
        extra = table.columns[~table.columns.isin(first.columns)]
        faults = [
            f"{verb} {listed(names)}"
            for verb, names in (("lacks", absent), ("adds", extra))
            if len(names)
        ]
        if faults:
            raise ValueError(
                f"Every data set must have the {noun}s of the first, "
                f"but {label} {', and '.join(faults)}."
            )
        values = values[:, table.columns.get_indexer(first.columns)]
    elif len(table.columns) != len(first.columns):
        raise ValueError(
            f"Every data set must have {counted(len(first.columns), noun)} like the first, "
            f"but {label} has {len(table.columns)}."
        )
    elif table.named == first.named:
        return table
    return replace(table, values=values, columns=first.columns, named=first.named)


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
