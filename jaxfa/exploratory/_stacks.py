"""Fit the normal family to many plain tables, from their Gram matrices, with no loop over them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jax.sharding import Mesh

from jaxfa._data import Measures, chunks
from jaxfa._numerics import stacked, take
from jaxfa._search import FEWEST_STARTS, Maximum, Options, maximize
from jaxfa.core import FactorLikelihood, FactorModel, canonical, column_spread, on_floor
from jaxfa.exploratory._clear_cases import are_clear
from jaxfa.exploratory._doubts import WILD
from jaxfa.exploratory._found import Found
from jaxfa.exploratory._packing import gram_shape, pack_grams, stack_size
from jaxfa.exploratory._search import (
    FIRST_WAVE,
    QUICK_LANES,
    FactorStarts,
    placed,
    with_columns,
)
from jaxfa.families import Family

# From this many tables on, the default starts take long enough to spare the clear cases most.
_LARGE_BATCH = 256


@dataclass(frozen=True, eq=False)
class FoundStack:
    """The solutions of some of the tables.

    Attributes:
        models: In the data's units, with a leading axis.
        outcomes: For each, the fields of `Found` between its model and its trace.
        doubtful: Marks every one that `doubts_about` could have a doubt about.
    """

    models: FactorModel
    outcomes: list[tuple[float, bool, bool, int, int, int, int]]
    traces: list[np.ndarray]
    doubtful: np.ndarray

    def found(self, at: int) -> Found:
        all_ = self.models
        model = FactorModel(all_.mean[at], all_.loadings[at], all_.uniquenesses[at], all_.family)
        return Found(model, *self.outcomes[at], self.traces[at])


def suits_stacks(family: Family, options: Options) -> bool:
    plain = options.estimator == "ml" and not options.penalize_uniquenesses
    return plain and family._gram_suffices and not family._domains


def _report(cells: list[Maximum], measures: Measures, n_factors: int, floor: float) -> FoundStack:
    params, scale = stacked([cell.params for cell in cells]), measures.units.scale
    standard = FactorModel(
        params.coefficients[:, 0],
        params.loadings[..., :n_factors],
        params.uniquenesses,
        params.family,
    )
    standard = canonical(with_columns(standard, scale.shape[1]))
    jacobians = (-measures.n_obs * np.log(scale).sum(1)).tolist()
    outcomes, traces, unsure = [], [], []
    for cell, jacobian in zip(cells, jacobians, strict=True):
        tried, at_best, failed = cell.n_starts, cell.starts_at_best, cell.objectives.count(-np.inf)
        loglik = cell.objective * cell.n_obs + jacobian
        outcomes.append(
            (loglik, cell.converged, cell.collapsed, cell.n_steps, tried, at_best, failed)
        )
        traces.append(cell.trace * cell.n_obs + jacobian)
        unsure.append(not cell.converged or cell.collapsed or failed > 0 or at_best == 1 < tried)
    # The halves leave room for the rounding of a change of units.
    odd = on_floor(standard.uniquenesses / 2, floor) | (column_spread(standard) > WILD / 2)
    return FoundStack(measures.units.restore(standard), outcomes, traces, odd.any(1) | unsure)


def fit_stacks(
    measures: Measures,
    family: Family,
    n_factors: int,
    options: Options,
    mesh: Mesh | None,
    tick: Callable[[], None],
) -> Iterator[tuple[slice, FoundStack]]:
    """As `fit_all`, with fewer starts for the clear cases. Yields some tables at a time."""
    count, p = measures.units.scale.shape
    columns, width = gram_shape(p, n_factors, count * (options.n_starts or FIRST_WAVE))
    slots = 1 if count == 1 else stack_size(1 + p, p, normal=True)
    for some in chunks(count, slots):
        own = take(measures, some)
        stack, layout = placed(pack_grams(own.grams, slots, options.floor, columns), mesh)
        if slots > 1:
            layout = replace(layout, in_turn=QUICK_LANES)
        likelihood = FactorLikelihood(stack, family, width, options.settings(family))
        starts = FactorStarts(likelihood, options.seed, p, n_factors, options.floor)
        cases = np.c_[np.arange(len(own.n_obs)), np.full(len(own.n_obs), n_factors)]
        cells = list(map(Maximum, own.n_obs.tolist(), cases))
        search = partial(maximize, likelihood, starts=starts, layout=layout, tick=tick)
        unclear = cells
        if count >= _LARGE_BATCH and options.n_starts is None:
            search(replace(options, n_starts=FEWEST_STARTS), cells)
            unclear = [cells[at] for at in np.flatnonzero(~are_clear(cells, own.grams, n_factors))]
        if unclear:
            search(options, unclear)
        yield some, _report(cells, own, n_factors, options.floor)
