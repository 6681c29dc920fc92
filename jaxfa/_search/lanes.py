"""Starts as a batch of *lanes*, how they are laid over the hardware, and the program for them."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxfa._numerics import accelerator_bytes, program, pytree
from jaxfa._optimize import Objective, Progress, no_progress, quasi_newton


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
        memory: The bytes that one call's lanes share on a device, when they are together.
    """

    together: bool = False
    mesh: Mesh | None = None
    divides_rows: bool = False
    in_turn: int = 32
    memory: int = 0

    @classmethod
    def suiting(cls, mesh: Mesh | None = None, divides_rows: bool = False) -> "Layout":
        """For the devices of a mesh, or for the one that the front door works on."""
        memory = accelerator_bytes(None if mesh is None else list(mesh.devices.flat))
        if mesh is not None and divides_rows:
            return cls(memory > 0, divides_rows=True, memory=memory * mesh.size)
        return cls(memory > 0, mesh, memory=memory)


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
