"""Find the maximum from several starts: few where they all agree, and more where they do not."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxfa._numerics import on_host, one_blas_thread, stacked, take, unstacked
from jaxfa._optimize import GIVEN, SAME_MAXIMUM, Objective, merit
from jaxfa._search.lanes import Lanes, Layout
from jaxfa._search.options import Options
from jaxfa._search.rounds import Rounds

# The starts of each wave after the first.
_WAVE = 24
# Starting stops when the maxima not yet seen are expected to attract less than this share of
# starts (Boender and Rinnooy Kan, 1987).
_UNSEEN = 0.002
# However many starts are asked for, their parameters are held this many numbers at a time.
_NUMBERS_AT_ONCE = 1 << 21
FEWEST_STARTS = 4

# One start: its kind, the number of its random draws, and the parameters that it begins from.
Start = tuple[int, int, Any]


@dataclass(eq=False)
class Maximum:
    """One case of an objective, and the best solution found for it, as in `Progress`.

    Attributes:
        n_obs: The sum of its rows' weights.
        case: The argument of `Objective.case`.
        within, beyond: Those of smaller and of larger models, whose solutions make good starts.
        objectives, maxima: Where each start ended, and each that reached a proper maximum.
        ends: If it is a list, it gains the objective and the parameters at which each start ended,
            unless on a spike. One that could not have become the best may have stopped short.
        spikes: The same for the starts that did end on one, if `ends` is a list.
    """

    n_obs: float
    case: Any = None
    within: Sequence["Maximum"] = ()
    beyond: Sequence["Maximum"] = ()
    params: Any = None
    objective: float = -np.inf
    converged: bool = False
    stalled: bool = False
    collapsed: bool = False
    n_steps: int = 0
    trace: np.ndarray = field(default_factory=lambda: np.zeros(0))
    objectives: list[float] = field(default_factory=list)
    maxima: list[float] = field(default_factory=list)
    ends: list[tuple[float, Any]] | None = None
    spikes: list[tuple[float, Any]] = field(default_factory=list)

    @property
    def n_starts(self) -> int:
        return len(self.objectives)

    @property
    def starts_at_best(self) -> int:
        gap = SAME_MAXIMUM / self.n_obs
        return sum(abs(objective - self.objective) <= gap for objective in self.objectives)

    def distinct(self, within: float = np.inf) -> list[Any]:
        """The best parameters, and then those of each lower maximum in `ends` that is this near."""
        points, last = [self.params], self.objective
        for objective, params in sorted(self.ends or (), key=lambda end: -end[0]):
            near = (self.objective - objective) * self.n_obs < within and objective in self.maxima
            if near and (last - objective) * self.n_obs > SAME_MAXIMUM:
                points, last = [*points, params], objective
        return points

    @property
    def n_maxima(self) -> int:
        return 1 + int((np.diff(np.sort(self.maxima)) * self.n_obs > SAME_MAXIMUM).sum())


@dataclass(frozen=True)
class Starts:
    """Where a search begins: at the objective's own starts. A model may have a richer plan.

    Starts are numbered within each case, and the first is the same for every seed.
    """

    objective: Any
    seed: int

    @property
    def counts(self) -> tuple[int, int]:
        """The starts of the first wave, and the most in all."""
        return 8, 40

    def generator(self, number: int) -> np.random.Generator:
        return np.random.default_rng([number, number and self.seed])

    def fresh(self, numbers: np.ndarray) -> list[Start]:
        start = self.objective.start
        return [(GIVEN, k, start(self.generator(k) if k else None)) for k in numbers.tolist()]

    def opening(self, best: Maximum, shared: list[Start]) -> list[Start]:
        """The first starts of one case, in place of those that all cases share."""
        return shared

    def near(self, numbers: np.ndarray, solutions: Sequence[Any]) -> list[Start]:
        """One start from each of these solutions."""
        return self.fresh(numbers)

    def adopted(self, params: Any) -> Any:
        """Another model's solution, as nearly as this one can express it."""
        return params

    def draws(self, numbers: list[int]) -> np.ndarray:
        """The random numbers that `Objective.begin` takes, a row for each start."""
        return np.zeros((len(numbers), 0))

    def invites_more(self, params: Any) -> bool:
        """Whether such a solution often has better rivals, even though all starts agree on it."""
        return False

    def wave(self, best: Maximum) -> list[Start]:
        """The next starts of one case, or none once its search has settled."""
        return [] if _settled(best, self) else _next_wave(best, self)

    def last(self, best: Maximum) -> list[Start]:
        """Starts for when the search has settled. They are made again for as long as they gain."""
        return []


def _try(plans: Sequence[tuple[Maximum, list[Start]]], starts: Starts, rounds: Rounds) -> None:
    if not (plans := [plan for plan in plans if plan[1]]):
        return
    owners = np.repeat(np.arange(len(plans)), [len(own) for _, own in plans])
    kinds, numbers, bases = zip(*(start for _, own in plans for start in own), strict=True)
    distinct, which = np.unique(numbers, return_inverse=True)
    cases = take(stacked([best.case for best, _ in plans]), owners)
    draws, alone = starts.draws(distinct.tolist())[which], np.arange(len(owners))
    lanes = Lanes(cases, stacked(bases), np.array(kinds), draws, 0 * owners)
    for smooth in (smoothed := rounds.objective.smoothed()):
        ends, _ = replace(rounds, objective=smooth).run(lanes, alone, alone - np.inf)
        lanes = replace(lanes, params=ends.params)
    ends, traces = rounds.run(lanes, owners, np.array([merit(best, 0) for best, _ in plans]))

    merits, proper = merit(ends, rounds.tol), ends.converged & ~ends.collapsed
    improved: dict[int, Maximum] = {}
    first = 0
    for best, own in plans:
        some, first = slice(first, first + len(own)), first + len(own)
        best.objectives += ends.objective[some].tolist()
        best.maxima += ends.objective[some][proper[some]].tolist()
        if best.ends is not None:
            kept = some.start + np.flatnonzero(np.isfinite(ends.objective[some]))
            for at, params in zip(kept, unstacked(take(ends.params, kept)), strict=True):
                record = best.spikes if ends.collapsed[at] else best.ends
                record.append((ends.objective[at], params))
        lane = some.start + int(merits[some].argmax())
        if best.params is None or merits[lane] > merit(best, rounds.tol):
            improved[lane] = best
    winners = unstacked(take(ends.params, list(improved)))
    for (lane, best), params in zip(improved.items(), winners, strict=True):
        best.params, best.trace = params, np.maximum.accumulate(np.concatenate(traces[lane]))
        for name in ("objective", "converged", "stalled", "collapsed", "n_steps"):
            setattr(best, name, getattr(ends, name)[lane].item())
    for best, _ in plans if smoothed else ():
        # At a kink a start that has arrived may be unable to tell. Another that agrees with it can.
        best.converged |= best.stalled and best.starts_at_best > 1


def _settled(best: Maximum, starts: Starts) -> bool:
    tried = best.n_starts
    if tried >= starts.counts[1] or best.collapsed:
        return True
    if best.starts_at_best == tried and not starts.invites_more(best.params):
        return True
    return best.n_maxima * (best.n_maxima + 1) < _UNSEEN * tried * (tried - 1)


def _next_wave(best: Maximum, starts: Starts) -> list[Start]:
    """Half of it is fresh, and half begins near the best solution and its neighbours'."""
    count = min(_WAVE, starts.counts[1] - best.n_starts)
    numbers, others = best.n_starts + np.arange(count), [*best.within, *best.beyond]
    bases = [other.params for other in others + [best] * count][: count // 2]
    split = count - len(bases)
    return starts.fresh(numbers[:split]) + starts.near(numbers[split:], bases)


def _catching_up(best: Maximum, starts: Starts, tol: float) -> list[Start]:
    """A model that is beaten by one nested in it starts again from there."""
    ahead = [other for other in best.within if merit(other, 0) > merit(best, 0) + tol]
    bases = [starts.adopted(other.params) for other in ahead]
    near = starts.near(best.n_starts + np.arange(len(bases)), bases) if bases else []
    return [(GIVEN, 0, base) for base in bases] + near


def maximize(
    objective: Objective,
    options: Options,
    cases: Sequence[Maximum] | None = None,
    *,
    starts: Starts | None = None,
    init: Any = None,
    layout: Layout | None = None,
    tick: Callable[[], None] = lambda: None,
) -> Sequence[Maximum]:
    """Search for the maximum of each case, all in one batch.

    Args:
        objective: The likelihood and its data.
        options: Those that count here are `n_starts`, `seed`, `tol` and `max_iter`.
        cases: They are filled in and returned. By default there is one, the objective as it is.
        starts: By default they come from `objective.start`.
        init: Parameters that are the first start of every case.
        layout: If it is given, the objective's arrays must be on its devices.
        tick: Called after every compiled call.
    """
    cases, starts = (
        cases or [Maximum(float(objective.weights.sum()))],
        starts or Starts(objective, options.seed),
    )
    if layout is None:
        with on_host():
            objective, layout = jax.device_put(objective), Layout.suiting()
    max_iter = min(options.max_iter, np.iinfo(np.int32).max)
    rounds = Rounds(objective, layout, options.tol, max_iter, tick)
    size = len(cases) * sum(map(np.size, jax.tree.leaves(starts.objective.start(None))))
    given: list[Start] = [] if init is None else [(GIVEN, 0, init)]
    with one_blas_thread():
        while (left := (options.n_starts or starts.counts[0]) - cases[0].n_starts) > 0:
            count = min(left, max(FEWEST_STARTS, _NUMBERS_AT_ONCE // size)) - len(given)
            opening, given = given + starts.fresh(cases[0].n_starts + np.arange(count)), []
            _try([(best, starts.opening(best, opening)) for best in cases], starts, rounds)
        unsettled = [] if options.n_starts else cases
        while waves := [(best, wave) for best in unsettled if (wave := starts.wave(best))]:
            _try(waves, starts, rounds)
            unsettled = [best for best, _ in waves]
        gaining = [] if options.n_starts else cases
        while gaining:
            aims = {best: best.objective + SAME_MAXIMUM / best.n_obs for best in gaining}
            _try([(best, starts.last(best)) for best in gaining], starts, rounds)
            gaining = [best for best in gaining if best.objective > aims[best]]
        for _ in (nesting := [best for best in cases if best.within]):
            before = [best.objective for best in nesting]
            _try([(b, _catching_up(b, starts, options.tol)) for b in nesting], starts, rounds)
            if before == [best.objective for best in nesting]:
                break
    return cases
