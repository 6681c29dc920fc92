"""Fit every factor count to every data set by least squares."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxfa._data import Dataset, chunks
from jaxfa._numerics import one_blas_thread, padded_columns
from jaxfa._optimize import GIVEN
from jaxfa._search import Maximum, Options, Start, Starts, maximize
from jaxfa.core import FactorModel
from jaxfa.exploratory._found import Found
from jaxfa.exploratory._least_squares import LeastSquares, PlainIteration, principal_axes
from jaxfa.exploratory._moments import Moments, moments_of
from jaxfa.exploratory._penalty import loglik_at

# A stack of many matrices has this many places, or fewer if they would take more cells than this.
_SLOTS, _STACK_CELLS = 128, 1 << 22


@dataclass(frozen=True)
class _Starts(Starts):
    """The first is each matrix' own, from its squared multiple correlations. Others are random."""

    first: np.ndarray

    def opening(self, best: Maximum, shared: list[Start]) -> list[Start]:
        if best.n_starts:
            return shared
        own = np.broadcast_to(self.first[best.case[0]], shared[0][2].shape)
        return [(GIVEN, 0, own), *shared[1:]]


def _stacked(
    batch: Sequence[Moments], slots: int, options: Options
) -> tuple[LeastSquares, np.ndarray]:
    """The objective, and each matrix' first start. One that lacks a correlation is the identity."""
    p = len(batch[0].spread)
    wide = padded_columns(p)
    matrices, first = np.tile(np.eye(wide), (slots, 1, 1)), np.ones((slots, wide))
    for slot, moments in enumerate(batch):
        if np.isfinite(moments.correlations).all():
            matrices[slot, :p, :p], first[slot, :p] = moments.correlations, moments.start
    floor = np.tile(np.where(np.arange(wide) < p, options.floor, 1.0), (slots, 1))
    if options.method == "auto":
        return LeastSquares(matrices, floor), first
    return PlainIteration(matrices, floor, method=options.method), first


def _report(
    cell: Maximum, matrix: np.ndarray, moments: Moments, data: Dataset, floor: float
) -> Found:
    (_, q), p = cell.case, len(moments.spread)
    loadings = principal_axes(matrix[:p, :p], np.atleast_2d(cell.params)[0, :p], q)
    # In a Heywood case the communality is above one, and these do not add up to the variance.
    uniquenesses = np.maximum(1 - (loadings**2).sum(1), floor)
    usable = bool(np.isfinite(moments.correlations).all())
    spread, (mean, *slopes) = moments.spread if usable else np.ones(p), moments.coefficients
    model = FactorModel(mean, loadings * spread[:, None], uniquenesses * spread**2)
    model = replace(model, coefficients=np.array(slopes) if slopes else None)
    return Found(
        model=data.units.restore(model),
        loglik=loglik_at(model, data),
        converged=cell.converged and usable,
        collapsed=False,
        n_steps=cell.n_steps,
        n_starts=cell.n_starts,
        starts_at_best=cell.starts_at_best,
        n_failed=cell.objectives.count(-np.inf),
        trace=2 * cell.trace,
    )


def extract_all(
    datasets: Sequence[Dataset], counts: Sequence[int], options: Options, tick: Callable[[], None]
) -> Iterator[tuple[tuple[int, str, int], Found]]:
    """As `fit_all`. There is one start unless more are asked for, as in other programs."""
    options = replace(options, n_starts=options.n_starts or 1)
    cells = padded_columns(datasets[0].values.shape[1]) ** 2
    slots = 1 if len(datasets) == 1 else int(np.clip(_STACK_CELLS // cells, 1, _SLOTS))
    for some in chunks(len(datasets), slots):
        with one_blas_thread():
            group = datasets[some]
            batch = [moments_of(data) for data in group]
            objective, first = _stacked(batch, slots, options)
            cases = [
                Maximum(data.n_obs, np.array([slot, q]))
                for slot, data in enumerate(group)
                for q in counts
            ]
            maximize(
                objective, options, cases, starts=_Starts(objective, options.seed, first), tick=tick
            )
            reports = []
            for cell in cases:
                slot, q = cell.case.tolist()
                matrix = objective.correlations[slot]
                found = _report(cell, matrix, batch[slot], group[slot], options.floor)
                reports.append(((some.start + slot, "normal", q), found))
        yield from reports
