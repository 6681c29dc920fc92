"""Advance many starts, each a *lane*, in rounds, and retire those that are done or hopeless."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxfa._numerics import program, pytree, take, workers
from jaxfa._optimize import (
    GIVEN,
    TRACE_LENGTH,
    Ascent,
    Objective,
    Progress,
    begin_ascent,
    merit,
    no_progress,
    quasi_newton,
)

# Steps between two looks at the lanes. Most starts converge within the first round.
_ROUND = 60
# The lanes of one call that fill an accelerator.
_LANES_TOGETHER = 1024
# The multiplications that one call may take. That keeps it to seconds, which matters because
# Ctrl-C cannot stop it, and keeps its memory bounded.
WORK_PER_CALL = 3e9
# BFGS from a cold start seldom needs more steps than this. It forgets the curvature between rounds.
_USUAL_STEPS = 200
# A lane is dropped if this many times its recent gain would not bring it up to the best.
_OPTIMISM = 20


@pytree
class Lanes:
    """Starts to be advanced; every field has one entry a lane.

    Attributes:
        case: The argument of `Objective.case`. It is data, so another causes no compilation.
        params, kind, draws: The arguments of `Objective.begin`.
        budget: The most steps to take. Zero marks padding.
    """

    case: Any
    params: Any
    kind: Any
    draws: Any
    budget: Any


@dataclass(frozen=True)
class Layout:
    """How lanes are laid over the hardware.

    Attributes:
        together: Whether a device runs its lanes in lockstep, under `vmap`, or one after another.
            An accelerator needs the first to be kept busy. On a CPU the second is faster, since no
            lane waits for another.
        mesh: If given, the lanes are divided among its devices.
        divides_rows: Whether the data's rows are sharded instead, so that all work on one lane.
        in_turn: The lanes of one call when they are not together: enough to hide its cost.
    """

    together: bool = False
    mesh: Mesh | None = None
    divides_rows: bool = False
    in_turn: int = 32


@program("layout", "finishing")
def advance_lanes(
    objective: Objective, lanes: Lanes, tol: Any, layout: Layout, finishing: bool
) -> Progress:
    def run_all(objective: Objective, lanes: Lanes, tol: Array) -> Progress:
        def run(lane: Lanes) -> Progress:
            own = objective.case(lane.case)
            if finishing:
                return quasi_newton(own, lane.params, lane.budget, tol).progress
            return own.ascend(own.begin(lane.params, lane.kind, lane.draws), lane.budget, tol)

        def run_unless_padding(lane: Lanes) -> Progress:
            return jax.lax.cond(lane.budget > 0, run, lambda _: no_progress(lane.params), lane)

        return jax.vmap(run)(lanes) if layout.together else jax.lax.map(run_unless_padding, lanes)

    if layout.mesh is None:
        return run_all(objective, lanes, jnp.asarray(tol))
    whole, split = PartitionSpec(), PartitionSpec(layout.mesh.axis_names)
    return jax.shard_map(
        run_all, mesh=layout.mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False
    )(objective, lanes, tol)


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

    @property
    def _steps_at_once(self) -> int:
        return int(WORK_PER_CALL // self.objective.work)

    def _in_pieces(self, lane: Lanes) -> Progress:
        """One climb of BFGS that is too long for a call, as a batch of one."""
        state = _continue.quick(self.objective, lane, self.tol, None)
        while state.progress.running(lane.budget):
            budget = np.minimum(lane.budget, state.progress.n_steps + max(self._steps_at_once, 1))
            state = _continue(self.objective, replace(lane, budget=budget), self.tol, state)
            self.tick()
        return take(state.progress, None)

    def _advance(
        self, lanes: Lanes, index: np.ndarray, finishing: bool
    ) -> Iterator[tuple[np.ndarray, Progress]]:
        """Some of the lanes at a time, and their progress."""
        objective, layout, (pool, n_workers) = self.objective, self.layout, workers()
        most = _LANES_TOGETHER if layout.together else layout.in_turn
        capacity = int(np.clip(self._steps_at_once // _ROUND, 1, most))
        capacity *= 1 if layout.mesh is None else layout.mesh.size
        threaded = not (layout.together or layout.mesh or layout.divides_rows)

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

    def _round(
        self, lanes: Lanes, alive: np.ndarray, finishing: np.ndarray, in_pieces: bool
    ) -> Iterator[tuple[np.ndarray, Progress]]:
        for phase in (False, True):
            index = np.flatnonzero(alive & (finishing == phase))
            if in_pieces:
                yield from ((at, self._in_pieces(take(lanes, at[0]))) for at in index[:, None])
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
        ends = Progress(jax.tree.map(np.copy, lanes.params), *blank)
        traces: list[list[np.ndarray]] = [[] for _ in range(count)]
        in_pieces = patience == 0 and self._steps_at_once < _USUAL_STEPS
        longest = int(np.clip(self._steps_at_once, _ROUND // 4, TRACE_LENGTH))
        length = min(_ROUND, patience or _ROUND, longest)
        while alive.any():
            whole = self.max_iter if in_pieces else max(longest, _ROUND)
            budget = np.where(finishing & ~ends.collapsed, whole, length)
            lanes = replace(lanes, budget=np.minimum(budget, self.max_iter - ends.n_steps))
            before = ends.objective.copy()
            for index, later in self._round(lanes, alive, finishing, in_pieces):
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
        return ends, traces
