"""Advance many starts, each a *lane*, in rounds, and retire those that are done or hopeless."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxfa._numerics import on_host, program, take, workers
from jaxfa._optimize import (
    GIVEN,
    TRACE_LENGTH,
    Ascent,
    Objective,
    Progress,
    begin_ascent,
    merit,
    quasi_newton,
)
from jaxfa._search.lanes import Lanes, Layout, advance_lanes
from jaxfa._search.lockstep import Lockstep, Sizes

# Steps between two looks at the lanes. Most starts converge within the first round.
_ROUND = 60
# The multiplications that one call may take. That keeps it to seconds, which matters because
# Ctrl-C cannot stop it, and keeps its memory bounded.
WORK_PER_CALL = 3e9
# The same on an accelerator, whose memory is counted apart. It is a guess, and not a measurement.
_WORK_TOGETHER = 3e11
# BFGS from a cold start seldom needs more steps than this. It forgets the curvature between rounds.
_USUAL_STEPS = 200
# A lane is dropped if this many times its recent gain would not bring it up to the best.
_OPTIMISM = 20


@program()
def _continue(objective: Objective, lane: Lanes, tol: Any, state: Ascent | None) -> Ascent:
    own = objective.case(lane.case)
    if state is None:
        return begin_ascent(own, lane.params)
    return quasi_newton(own, lane.params, lane.budget, tol, state)


@dataclass(frozen=True)
class Rounds:
    """Runs the lanes of one objective. `tick` is called after every compiled call."""

    objective: Objective
    layout: Layout
    tol: float
    max_iter: int
    tick: Callable[[], None]
    sizes: Sizes = field(default_factory=Sizes)

    @property
    def _steps_at_once(self) -> int:
        work = _WORK_TOGETHER if self.layout.together else WORK_PER_CALL
        return int(work // self.objective.work)

    @property
    def _needs_pieces(self) -> bool:
        return self.objective.patience == 0 and self._steps_at_once < _USUAL_STEPS

    def _in_pieces(self, lane: Lanes) -> Progress:
        """One climb of BFGS that is too long for a call, as a batch of one."""
        state = _continue.quick(self.objective, lane, self.tol, None)
        while state.progress.running(lane.budget):
            budget = np.minimum(lane.budget, state.progress.n_steps + max(self._steps_at_once, 1))
            state = _continue(self.objective, replace(lane, budget=budget), self.tol, state)
            self.tick()
        return take(state.progress, None)

    def _in_pieces_on_device(self, lane: Lanes) -> Progress:
        """The same, while the state of BFGS stays on an accelerator."""
        state, taken, running = _continue.kept(self.objective, lane, self.tol, None), 0, True
        while running:
            budget = np.minimum(lane.budget, taken + max(self._steps_at_once, 1))
            state = _continue.kept(self.objective, replace(lane, budget=budget), self.tol, state)
            with on_host():
                news = jax.device_get(replace(state.progress, params=None, trace=None))
            taken, running = int(news.n_steps), news.running(lane.budget)
            self.tick()
        with on_host():
            return take(jax.device_get(state.progress), None)

    def _advance(
        self, lanes: Lanes, index: np.ndarray, finishing: bool
    ) -> Iterator[tuple[np.ndarray, Progress]]:
        """Some of the lanes at a time, and their progress."""
        objective, layout, (pool, n_workers) = self.objective, self.layout, workers()
        capacity = int(np.clip(self._steps_at_once // _ROUND, 1, layout.in_turn))
        capacity *= 1 if layout.mesh is None else layout.mesh.size
        threaded = not (layout.mesh or layout.divides_rows)

        def call(chunk: np.ndarray) -> Progress:
            padded = take(lanes, np.resize(chunk, capacity))
            padded.budget[len(chunk) :] = 0
            if objective.lingers and objective.patience and not finishing:
                advance_lanes.prepare(objective, padded, self.tol, layout, True)
            return advance_lanes(objective, padded, self.tol, layout, finishing)

        n_chunks = -(-len(index) // capacity)
        if threaded:
            n_chunks = min(len(index), -(-n_chunks // n_workers) * n_workers)
        # Dealt out like cards, so that each call gets its share of the slow models.
        chunks = [index[first::n_chunks] for first in range(n_chunks)]
        futures = [pool.submit(call, chunk) for chunk in chunks] if threaded else []
        try:
            for chunk in chunks:
                progress = futures[0].result() if threaded else call(chunk)
                del futures[:1]
                yield chunk, take(progress, slice(len(chunk)))
                self.tick()
        finally:  # After Ctrl-C, only the calls that have begun are finished.
            for future in futures:
                future.cancel()

    def _together(
        self, held: Lockstep, lanes: Lanes, index: np.ndarray, before: np.ndarray, finishing: bool
    ) -> Iterator[tuple[np.ndarray, Progress]]:
        n_steps = _USUAL_STEPS if finishing else int(lanes.budget[index].max(initial=_ROUND))
        affordable = self._steps_at_once // n_steps
        for called in held.advance(lanes, index, before, self.tol, finishing, affordable):
            yield called
            self.tick()

    def _round(
        self,
        lanes: Lanes,
        alive: np.ndarray,
        finishing: np.ndarray,
        before: np.ndarray,
        held: Lockstep | None,
    ) -> Iterator[tuple[np.ndarray, Progress]]:
        climb = self._in_pieces_on_device if self.layout.together else self._in_pieces
        for phase in (False, True):
            index = np.flatnonzero(alive & (finishing == phase))
            if self._needs_pieces:
                yield from ((at, climb(take(lanes, at[0]))) for at in index[:, None])
            elif held is not None:
                yield from self._together(held, lanes, index, before, phase)
            elif index.size:
                yield from self._advance(lanes, index, phase)

    def run(
        self, lanes: Lanes, rivals: np.ndarray, incumbents: np.ndarray
    ) -> tuple[Progress, list[list[np.ndarray]]]:
        """Each lane's end, and its trace in parts.

        Lanes with one number in `rivals` compete, and `incumbents` has their best merit so far.
        """
        count, patience = len(rivals), self.objective.patience
        finishing, alive, recent = (
            np.full(count, patience == 0),
            np.ones(count, bool),
            np.zeros(count),
        )
        blank = np.full(count, -np.inf), np.zeros(count, int), *np.zeros((3, count), bool), None
        in_pieces, held = self._needs_pieces, None
        if self.layout.together and not in_pieces:
            held = Lockstep(self.objective, lanes, self.layout, self.sizes)
        ends = Progress(None if held else jax.tree.map(np.copy, lanes.params), *blank)
        traces: list[list[np.ndarray]] = [[] for _ in range(count)]
        longest = int(np.clip(self._steps_at_once, _ROUND // 4, TRACE_LENGTH))
        length = min(_ROUND, patience or _ROUND, longest)
        while alive.any():
            whole = self.max_iter if in_pieces else max(longest, _ROUND)
            budget = np.where(finishing & ~ends.collapsed, whole, length)
            lanes = replace(lanes, budget=np.minimum(budget, self.max_iter - ends.n_steps))
            before = ends.objective.copy()
            for index, later in self._round(lanes, alive, finishing, before, held):
                joined = take(ends, index).then(later, self.tol)
                for old, new in zip(*map(jax.tree.leaves, (ends, joined)), strict=True):
                    old[index] = new
                halfway = np.minimum(later.n_steps, TRACE_LENGTH) // 2
                with np.errstate(invalid="ignore"):  # A start that failed stays at minus infinity.
                    recent[index] = later.objective - later.trace[np.arange(len(index)), halfway]
                for lane, trace, n_steps in zip(index, later.trace, later.n_steps, strict=True):
                    traces[lane].append(trace[:n_steps].copy())

            best, merits = incumbents.copy(), merit(ends, 0)
            np.maximum.at(best, rivals, merits)
            hopeless = merits + np.where(ends.collapsed, 0, _OPTIMISM * recent) < best[rivals]
            hopeless &= finishing | ends.collapsed | (not self.objective.lingers)
            gained = ends.objective > before + self.tol
            stuck = ends.stalled & (~gained & finishing | (patience is None))
            # A lane that was hopeless goes on again if the leader turns out to be on a spike.
            alive = (ends.steps_left(self.max_iter) > 0) & ~hopeless & ~stuck
            if patience is not None:
                finishing |= ends.stalled | (ends.n_steps >= patience)
            lanes = replace(lanes, params=ends.params, kind=np.full(count, GIVEN))
            length = min(2 * length, longest)
        return (replace(ends, params=held.params()) if held else ends), traces
