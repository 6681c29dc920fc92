"""The answers that a model is fitted to: their statistics by group, and how those vary."""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import blas

from jaxfa._data import Sample, chunks, own_copy, read_sample
from jaxfa._messages import check_memory, listed, quoted
from jaxfa._numerics import one_blas_thread
from jaxfa.confirmatory import Observations
from jaxfa.core import Units
from jaxfa.ordinal._categories import (
    Categories,
    as_frame_or_array,
    categories_of,
    chosen_columns,
    numbered,
)
from jaxfa.ordinal._statistics import Order, Statistics

# The covariance matrix of this many statistics takes 1.2 GB: 150 items with five thresholds each.
MOST_STATISTICS = 12_000
# With fewer than this, the threads of BLAS mostly wait for each other.
_THREADS_FROM = 1500
_BAND, _TABLE_COPIES = 512, 4


class Distinct(NamedTuple):
    """The different rows, in the order of their groups, and which of them each used row is."""

    values: np.ndarray
    group: np.ndarray
    weights: np.ndarray
    of_row: np.ndarray


@dataclass(frozen=True, eq=False)
class Items:
    """`categories` has None for each continuous column."""

    observations: Observations
    categories: list[Categories | None]

    @property
    def sample(self) -> Sample:
        return self.observations.sample

    @property
    def columns(self) -> pd.Index:
        return self.sample.columns

    @cached_property
    def order(self) -> Order:
        return Order(np.array([own.size if own else 0 for own in self.categories]))

    @cached_property
    def units(self) -> Units:
        """An ordinal column's are those of the standard normal response behind it."""
        values, continuous = self.sample.table.values[self.sample.used], ~self.order.ordinal
        centre, scale = np.zeros(len(continuous)), np.ones(len(continuous))
        centre[continuous] = np.nanmean(values[:, continuous], axis=0)
        scale[continuous] = np.nanstd(values[:, continuous], axis=0)
        return Units(centre, scale, np.zeros(1), np.ones(1))

    def standard(self, values: np.ndarray) -> np.ndarray:
        """From rows whose ordinal columns hold codes."""
        return (values - self.units.centre) / self.units.scale

    @cached_property
    def values(self) -> np.ndarray:
        """Of every row, used or not: codes, and continuous values in standard units."""
        pairs = zip(self.categories, self.sample.table.values.T, strict=True)
        return self.standard(np.stack([own.coded(x) if own else x for own, x in pairs], axis=1))

    @cached_property
    def weights(self) -> np.ndarray:
        """Those of the rows that are used."""
        given = self.sample.weights
        return np.ones(self.sample.used.sum()) if given is None else given[self.sample.used]

    @cached_property
    def members(self) -> list[np.ndarray]:
        """Each group's positions among those rows."""
        codes = self.observations.codes[self.sample.used]
        return [np.flatnonzero(codes == code) for code in range(len(self.observations.labels))]

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.array([self.weights[own].sum() for own in self.members])

    @cached_property
    def distinct(self) -> Distinct:
        used = self.sample.used
        keys = np.c_[self.observations.codes[used], np.nan_to_num(self.values[used], nan=np.inf)]
        keys, first, of_row = np.unique(keys, True, True, axis=0)
        weights = np.bincount(of_row := of_row.ravel(), self.weights)
        return Distinct(self.values[used][first], keys[:, 0].astype(int), weights, of_row)

    @property
    def category_names(self) -> dict[Any, list[Any]]:
        return {name: x.names for name, x in zip(self.columns, self.categories, strict=True) if x}

    def correlation_table(self, own: Statistics) -> pd.DataFrame:
        values = np.where(own.together > 0, own.correlations, np.nan)
        return pd.DataFrame(values, self.columns, self.columns)

    def statistics_at(self, weights: np.ndarray) -> list[Statistics]:
        values = self.values[self.sample.used]
        return [Statistics(self.order, values[own], weights[own]) for own in self.members]

    @cached_property
    def statistics(self) -> list[Statistics]:
        return self.statistics_at(self.weights)

    @cached_property
    def present(self) -> np.ndarray:
        """(G, m), marks all statistics but those of pairs that no row has."""
        marks = np.ones((len(self.members), self.order.size), bool)
        marks[:, self.order.is_pair] = [own.present for own in self.statistics]
        return marks

    def threads(self) -> Any:
        return one_blas_thread() if self.order.size < _THREADS_FROM else nullcontext()

    def _roots(self, groups: list[Statistics]) -> Iterator[tuple[int, np.ndarray]]:
        """Columns whose products add up to the covariance of a group's statistics.

        With clusters, which may cross the groups, they are for all groups at once. Otherwise the
        divisor is n - 1, as in lavaan.
        """
        survey, size = self.sample.survey, self.order.size
        if survey.clusters is not None:
            sums = np.zeros((survey.n_clusters, len(groups), size))
            for number, (own, members) in enumerate(zip(groups, self.members, strict=True)):
                for rows, block in own.influences():
                    places = survey.clusters[members[rows]]
                    np.add.at(sums[:, number], places, (block * own.weights[rows]).T)
            yield 0, np.sqrt(survey.correction) * sums.reshape(len(sums), -1).T
            return
        for number, (own, members) in enumerate(zip(groups, self.members, strict=True)):
            n, drawn = own.weights.sum(), self.weights[members] if survey.sampling else 1.0
            factors = np.sqrt(own.weights * drawn * n / max(n - 1, n / 2))
            for rows, block in own.influences():
                yield number, np.multiply(block, factors[rows], out=block)

    def variances_at(self, groups: list[Statistics]) -> np.ndarray:
        """(G, m)."""
        total = np.zeros(len(groups) * self.order.size)
        for number, root in self._roots(groups):
            total[number * len(root) :][: len(root)] += np.einsum("mn,mn->m", root, root)
        return total.reshape(len(groups), -1)

    @cached_property
    def spread(self) -> list[tuple[slice, np.ndarray]]:
        """The covariance matrix of all groups' statistics, by its diagonal blocks."""
        blocks: dict[int, np.ndarray] = {}
        with self.threads():
            for number, root in self._roots(self.statistics):
                if number not in blocks:
                    blocks[number] = np.zeros((len(root), len(root)), order="F")
                blas.dsyrk(1.0, root.T, 1.0, blocks[number], trans=1, overwrite_c=1)
        for block in blocks.values():  # Only the upper triangle was filled, and no copy will fit.
            for band in chunks(len(block), _BAND):
                block[band.stop :, band] = block[band, band.stop :].T
                block[band, band] += np.triu(block[band, band], 1).T
        return [(slice(at * len(x), (at + 1) * len(x)), x.T) for at, x in blocks.items()]

    @cached_property
    def variances(self) -> np.ndarray:
        """(G, m)."""
        return np.concatenate([np.diag(x) for _, x in self.spread]).reshape(len(self.members), -1)

    def check_pairs(self) -> None:
        """Before any work on the correlations."""
        cells = (len(self.columns) * (self.order.cuts.shape[1] + 2)) ** 2
        continuous = int((~self.order.ordinal).sum()) * len(self.columns) * len(self.weights)
        what = f"The tables of {len(self.columns):,} columns"
        check_memory(_TABLE_COPIES * cells + continuous, what, "Take fewer at a time.")

    def check_size(self) -> None:
        """Before any work on a fit."""
        n_groups, joint = len(self.members), self.sample.survey.clusters is not None
        size = self.order.size * (n_groups if joint else 1)
        what = f"{len(self.columns)} columns have {size:,} thresholds and correlations"
        advice = (
            "Fit fewer items at a time, or take jaxfa.polychoric(data).correlations to "
            "jaxfa.fit_covariance, whose errors and tests do not hold for them."
        )
        if size > MOST_STATISTICS:
            raise ValueError(f"{what}, and the limit is {MOST_STATISTICS:,}. {advice}")
        numbers = size * (size * (1 if joint else n_groups) + self.sample.survey.n_clusters)
        check_memory(numbers, f"{what}, whose covariance", advice)
        self.check_pairs()


def _with_every_group(
    name: Any, own: Categories, column: np.ndarray, rows: Observations
) -> Categories:
    if len(rows.labels) == 1:
        return own
    codes, groups = own.coded(column[rows.sample.used]), rows.codes[rows.sample.used]
    counts, seen = np.zeros((len(rows.labels), own.size)), ~np.isnan(codes)
    np.add.at(counts, (groups[seen], codes[seen].astype(int)), 1)
    if (joined := own.joined(counts)).size < 2:
        raise ValueError(
            f"The groups' answers to {quoted(name)} do not overlap: no threshold has answers on "
            "both sides in every group. Drop the item."
        )
    return joined


def items_of(rows: Observations, ordinal: np.ndarray, labels: Mapping[str, pd.Index]) -> Items:
    """`labels` has those of the columns that were ordered categories, by name."""
    sample, categories = rows.sample, []
    if not ordinal.any():
        raise ValueError("ordered names no column that is analysed. Leave it out, or name some.")
    for name, column, marked in zip(sample.columns, sample.table.values.T, ordinal, strict=True):
        own = categories_of(name, column[sample.used], labels.get(str(name))) if marked else None
        categories.append(own and _with_every_group(name, own, column, rows))
    used = sample.table.values[sample.used]
    if binary := [
        sample.columns[at]
        for at in np.flatnonzero(~ordinal).tolist()
        if len(np.unique(used[~np.isnan(used[:, at]), at])) < 3
    ]:
        raise ValueError(
            f"A column with two values cannot be normal: name {listed(binary)} in ordered too."
        )
    return Items(rows, categories)


@one_blas_thread()
def read_items(
    data: Any, ordered: Any, sample_weight: Any, weight_kind: str, cluster: Any
) -> Items:
    """Every column of the data, in one group."""
    frame, labels = as_frame_or_array(data), dict[str, pd.Index]()
    if hasattr(frame, "columns"):
        names = [x for x in frame.columns if not (np.isscalar(cluster) and x == cluster)]
        marked = chosen_columns(ordered, names)
        frame, labels = numbered(frame, (x for x, own in zip(names, marked, strict=True) if own))
    sample = own_copy(
        read_sample(frame, None, sample_weight, weight_kind=weight_kind, cluster=cluster)
    )
    rows = Observations(sample, np.zeros(len(sample.used), int))
    return items_of(rows, chosen_columns(ordered, list(sample.columns)), labels)
