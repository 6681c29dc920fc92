"""Search for the best proper maximum: fresh starts, and then restarts near the leader."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from jaxfa._numerics import one_blas_thread
from jaxfa._optimize import GIVEN, SAME_MAXIMUM
from jaxfa._search import Maximum, Start, Starts, maximize
from jaxfa.core import MixtureLikelihood, MixtureParams
from jaxfa.mixture._restarts import Restarts, grown
from jaxfa.mixture._starts import StartMaker
from jaxfa.mixture._task import Task

# The fresh starts that come first, those of each later wave, and the fewest and the most in all.
_FIRST_WAVE, _WAVE, _FEWEST, _MOST = 50, 20, 20, 400
# One in so many of the later starts is fresh.
_FRESH_EVERY = 5
# The search ends after this many starts without a gain; or after one wave, if so many of the first
# starts reached the leader.
_QUIET, _AGREED = 100, 5
# Large problems get fewer starts: as many as fit in this many multiplications a step.
_WORK = 3e8
# Skew components cost about this many times as much as symmetric ones.
_SKEW_COST = 8
# One component has so few maxima that this many starts come first.
_ALONE = 10
# A table with more than twice this many rows, and so many for each column of each component, is
# searched on a sample of that size.
_SKETCH_ROWS, _ROWS_A_COLUMN = 2000, 10
# The classes that have labels get about this share of that sample, if they would have less.
_LABELLED = 0.1
# The best few maxima of a simpler search start the next, which then needs only a few more.
_SEEDS, _AFTER_SKETCH = 4, 4
# This share of the restarts may begin near one of so many runners-up, instead of the leader.
_WIDER, _RUNNERS_UP = 0.6, 5


@dataclass(frozen=True)
class Solved:
    task: Task
    best: Maximum
    n_starts: int
    starts_at_best: int

    @property
    def params(self) -> MixtureParams:
        return self.task.unpadded(self.best.params)


@dataclass(frozen=True)
class Plan(Starts):
    """The starts of one search.

    Attributes:
        seeds: The first starts.
        borrowed: Those from other models. They come last, and so can only add to the search.
        limits: The starts of the first wave, and the most in all.
        exact: Whether to try that many, however well they agree.
    """

    objective: MixtureLikelihood
    maker: StartMaker
    limits: tuple[int, int]
    exact: bool = False
    seeds: Sequence[MixtureParams] = ()
    borrowed: list[MixtureParams] = field(default_factory=list)

    @property
    def counts(self) -> tuple[int, int]:
        return self.limits

    def _given(self, params: MixtureParams) -> Start:
        return GIVEN, 0, self.maker.task.padded(params)

    def _fresh(self, number: int, kind: int) -> Start:
        return self._given(self.maker.fresh(kind, self.generator(number)))

    def fresh(self, numbers: np.ndarray) -> list[Start]:
        count = len(self.seeds)
        return [
            self._given(self.seeds[k]) if k < count else self._fresh(k, k - count)
            for k in numbers.tolist()
        ]

    def _settled(self, best: Maximum) -> bool:
        first, most = self.limits
        if self.exact or best.n_starts >= most:
            return best.n_starts >= most
        at_best = np.abs(np.array(best.objectives) - best.objective) * best.n_obs <= SAME_MAXIMUM
        quiet = best.n_starts - max(at_best.argmax() + 1, first)
        return quiet >= (_WAVE if at_best[:first].sum() >= _AGREED else _QUIET)

    def wave(self, best: Maximum) -> list[Start]:
        if self._settled(best):
            borrowed = [*map(self._given, self.borrowed)]
            self.borrowed.clear()
            return borrowed
        task, starts = self.maker.task, []
        usable = np.isfinite(best.objective) and not best.collapsed
        points = best.distinct()[: 1 + _RUNNERS_UP] if usable else []

        @cache
        def near(rank: int) -> Restarts:
            return Restarts(self.maker, task.unpadded(points[rank]), task.read(points[rank]))

        for k in range(best.n_starts, min(best.n_starts + _WAVE, self.limits[1])):
            (turn, place), rng = divmod(k, _FRESH_EVERY), self.generator(k)
            if usable and place < _FRESH_EVERY - 1:
                rank = rng.integers(len(points)) if rng.random() < _WIDER else 0
                starts.append(self._given(near(int(rank)).start(k - turn, rng)))
            else:
                starts.append(self._fresh(k, turn if usable else k))
        return starts


def _sketch(task: Task) -> Task | None:
    """A systematic sample in a random order, by weight. Labelled rows are likelier to be in it."""
    (g, p, _), n = task.shape, len(task.known)
    size = max(_SKETCH_ROWS, _ROWS_A_COLUMN * g * p)
    if n <= 2 * size:
        return None
    weights = task.data.weights / task.data.n_obs
    totals = np.bincount(task.known + 1, weights)[task.known + 1]
    chances = weights * np.where(task.known < 0, 1, np.maximum(1, _LABELLED / g / totals))
    chances *= size / chances.sum()
    rng = np.random.default_rng(task.options.seed)
    order = rng.permutation(n)
    places = np.searchsorted(np.cumsum(chances[order]), np.arange(size) + rng.random())
    rows, counts = np.unique(order[np.minimum(places, n - 1)], return_counts=True)
    own = counts * weights[rows] / chances[rows]
    return task.on_rows(rows, own * size / own.sum())


def _limits(task: Task) -> tuple[int, int]:
    if (given := task.options.n_starts) is not None:
        return min(given, max(given // 2, _ALONE)), given
    cost = 1 if task.specification.family._skewing is None else _SKEW_COST
    most = int(np.clip(min(_WORK // task.work, _MOST) // cost, _FEWEST, _MOST))
    return min(_ALONE if task.shape[0] == 1 else _FIRST_WAVE, most // 2), most


def _borrowed(maker: StartMaker, others: Sequence[Solved]) -> list[MixtureParams]:
    """A model starts from the best that it contains, and from the clusters of its neighbours."""
    own, rng = maker.task.specification, np.random.default_rng(maker.task.options.seed)
    others = [other for other in others if not other.best.collapsed]
    others.sort(key=lambda other: -other.best.objective)
    within = [other for other in others if own.contains(other.task.specification)]
    starts = [maker.adopted(other.params) for other in within[:1]]
    for fewer in (0, 1):
        alike = [x for x in others if x.task.shape[0] == own.n_components - fewer]
        alike.sort(key=lambda other: abs(other.task.shape[2] - own.n_factors))
        for other in alike[: _SEEDS // 2]:
            reading = other.task.read(other.best.params)
            labels = reading.probabilities.argmax(0)
            if fewer:
                starts.append(grown(maker, labels, own.n_components - 1, reading, rng))
            else:
                starts.append(maker.from_labels(labels, rng))
    return starts


def _symmetric_seeds(
    maker: StartMaker, tick: Callable[[], None], others: Sequence[Solved]
) -> list[MixtureParams]:
    task, rng = maker.task, np.random.default_rng(maker.task.options.seed)
    family = task.specification.family._skewing._symmetric()
    wanted, seeds = replace(task.specification, family=family), []
    simpler = next((other for other in others if other.task.specification.key == wanted.key), None)
    simpler = simpler or search(replace(task, specification=wanted), tick)
    for params in simpler.best.distinct()[:_SEEDS]:
        base, reading = maker.adopted(simpler.task.unpadded(params)), simpler.task.read(params)
        seeds += [maker.skewed(base, rng, reading), maker.skewed(base, rng)]
    return seeds


def search(
    task: Task,
    tick: Callable[[], None],
    others: Sequence[Solved] = (),
    init: np.ndarray | None = None,
) -> Solved:
    """`others` are models that have been fitted to the same rows, and `init` a first partition."""
    maker, options, (first, most) = StartMaker(task), task.options, _limits(task)
    exact, sketched = options.n_starts is not None, None
    with one_blas_thread():
        rng = np.random.default_rng(options.seed)
        seeds = [] if init is None else [maker.from_labels(init, rng)]
        if len(seeds) < most and (sketch := _sketch(task)):
            sketched = search(sketch, tick)
            seeds += map(sketch.unpadded, sketched.best.distinct()[:_SEEDS])
            first, most = len(seeds), len(seeds) + _AFTER_SKETCH * (not exact)
        elif len(seeds) < most and task.specification.family._skewing is not None:
            seeds += _symmetric_seeds(maker, tick, others)
        likelihood, borrowed = task.likelihood, _borrowed(maker, others)
        plan = Plan(likelihood, options.seed, maker, (first, most), exact, seeds, borrowed)
        best = Maximum(task.data.n_obs, task.case, ends=[])
        maximize(likelihood, replace(options, n_starts=None), [best], starts=plan, tick=tick)
    if sketched is None:
        return Solved(task, best, best.n_starts, best.starts_at_best)
    # The sample's best maximum stands for all the starts that reached it.
    confirmed = abs(best.objectives[init is not None] - best.objective) * best.n_obs <= SAME_MAXIMUM
    at_best = best.starts_at_best + confirmed * (sketched.starts_at_best - 1)
    return Solved(
        task, best, best.n_starts + sketched.n_starts - first + (init is not None), at_best
    )
