"""Read many data sets, which must have the same columns and covariates."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data.batch import Batch, plain_tables
from jaxfa._data.coding import check_coded_alike
from jaxfa._data.conversion import is_polars
from jaxfa._data.reading import read_sample
from jaxfa._data.sample import Sample, own_copy
from jaxfa._data.table import Table
from jaxfa._messages import Doubt, counted, diverting, listed, warn_of

_DATA_SET = re.compile(r"data set (\d+)")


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
) -> Batch:
    """Read, check and copy each data set, with its columns and covariates in one order.

    Args:
        datasets: A three-dimensional array, or a list or tuple of tables. Row counts may differ.
        covariates: None, a formula or names of columns, or covariates for each data set.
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
    texts = covariates if isinstance(covariates, list | tuple) else [None]
    if isinstance(covariates, str) or all(isinstance(x, str) and "~" not in x for x in texts):
        covariates = [covariates] * len(tables)
    regressors = _one_each(covariates, len(tables), "covariates")
    weights = _one_each(sample_weight, len(tables), "sample_weight")
    named = [cluster] * len(tables) if np.isscalar(cluster) else cluster
    clusters = _one_each(named, len(tables), "cluster")

    bare = all(given is None for given in (covariates, sample_weight, cluster))
    plain = plain_tables(tables) if bare and weight_kind == "frequency" else None
    measured = set(() if plain is None else plain.positions.tolist())
    # The first is always read in full: those that were cleared have its columns.
    cleared = set(() if plain is None else plain.positions[plain.cleared].tolist()) - {0}
    doubts: list[Doubt] = []
    with diverting(doubts.append):
        inputs = enumerate(zip(tables, regressors, weights, clusters, strict=True))
        samples = {
            at: read_sample(rows, x, w, f"data set {at}", weight_kind=weight_kind, cluster=own)
            for at, (rows, x, w, own) in inputs
            if at not in cleared
        }
    _warn_once_each(doubts)
    # Named columns must agree with each other, even if the first data set has no names.
    first = next((sample for sample in samples.values() if sample.table.named), samples[0])
    samples = {at: _conformed(sample, first, f"data set {at}") for at, sample in samples.items()}
    others = {at: own_copy(sample) for at, sample in samples.items() if at not in measured}
    return Batch(plain, others, first.table)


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
        check_coded_alike(covariates, first.covariates, label)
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
