"""Fit one model to a batch of data sets: the plain ones in stacks, and the others one by one."""

from functools import partial

import numpy as np
from jax.sharding import Mesh

from jaxfa._data import Batch
from jaxfa._messages import warn_of_many
from jaxfa._search import Options, progress_bar
from jaxfa.exploratory._doubts import doubts_about
from jaxfa.exploratory._estimates import View
from jaxfa.exploratory._found import check_finite
from jaxfa.exploratory._result import FactorFit, deferred_fit
from jaxfa.exploratory._search import fit_all
from jaxfa.exploratory._stacks import FoundStack, fit_stacks, suits_stacks
from jaxfa.exploratory._state import State
from jaxfa.families import Family


def fit_batch(
    batch: Batch,
    family: Family,
    n_factors: int,
    options: Options,
    mesh: Mesh | None,
    progress: bool | None,
) -> list[FactorFit]:
    """The fits, in order, with one warning for each kind of doubt about them."""
    view, everyone = View(np.eye(n_factors)), range(len(batch))
    fits: dict[int, FactorFit] = {}
    sound: set[int] = set()

    def state(stack: FoundStack, at: int, position: int) -> State:
        return State(stack.found(at), batch[position], options, view)

    with progress_bar(len(batch), "models", progress) as bar:
        tick = partial(bar.update, 0)
        if (plain := batch.plain) is not None and suits_stacks(family, options):
            for some, stack in fit_stacks(plain.measures, family, n_factors, options, mesh, tick):
                positions = plain.positions[some]
                for at, position in enumerate(positions.tolist()):
                    fits[position] = deferred_fit(partial(state, stack, at, position))
                sound.update(positions[~stack.doubtful].tolist())
                bar.update(len(positions))
        if rest := [position for position in everyone if position not in fits]:
            samples = [batch[position] for position in rest]
            datasets = [sample.dataset for sample in samples]
            for (at, _, _), found in fit_all(datasets, [family], [n_factors], options, mesh, tick):
                fits[rest[at]] = FactorFit(State(found, samples[at], options, view))
                bar.update()
    if len(batch) == 1:
        check_finite(fits[0]._state.found)
    doubts = [() if at in sound else doubts_about(fits[at]._state) for at in everyone]
    warn_of_many(doubts, everyone, "data sets")
    return [fits[position] for position in everyone]
