"""An accelerator's lanes: how many a call takes, and how they stay on it between rounds."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxfa._numerics import is_out_of_memory, on_host, program, take
from jaxfa._optimize import TRACE_LENGTH, Objective, Progress, ascent_numbers
from jaxfa._search.lanes import Lanes, Layout, advance_lanes

# The lanes of one call that fill an accelerator.
MOST_LANES = 1024
# The share of a device's memory that the data and one call's lanes may take.
_MEMORY_SHARE = 0.5
# A lane's temporaries are taken to be so many copies of its data, and one number for so many of a
# step's multiplications. The second covers what grows faster than the data, such as a quadrature.
_COPIES, _WORK_PER_NUMBER = 8, 8
# A program that the search already has is better than a smaller one, if it adds no more padding
# than this many lanes, and than this share of a call's work.
_SPARE_LANES, _SPARE_SHARE = 128, 0.1
# Most rounds are no longer than this, and only so much of their traces comes to the host.
_SHORT_TRACE = 64


def _power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()


def _numbers(tree: Any) -> int:
    return sum(map(np.size, jax.tree.leaves(tree)))


def lane_bytes(objective: Objective, lane: Lanes) -> int:
    """Roughly the memory that one more lane adds to a call, erring high."""
    with on_host():
        own = jax.eval_shape(lambda whole, case: whole.case(case), objective, lane.case)
    state = ascent_numbers(_numbers(lane.params)) + TRACE_LENGTH
    return 8 * int(_COPIES * (_numbers(own) + state) + objective.work / _WORK_PER_NUMBER)


@dataclass
class Sizes:
    """The lanes of a call on each device. Every size is a program, so one search keeps to few.

    Attributes:
        most: What memory allows, or None until that is known.
        used: The sizes of the search's calls so far.
    """

    most: int | None = None
    used: set[int] = field(default_factory=set)

    def choose(self, count: int, affordable: int) -> int:
        """For the first call on `count` lanes, when a call has time for `affordable` of them."""
        most = 1 << max(min(self.most or 1, affordable, MOST_LANES), 1).bit_length() - 1
        size, spare = min(_power_of_two(count), most), min(_SPARE_LANES, _SPARE_SHARE * affordable)
        larger = [old for old in self.used if size <= old <= min(size + spare, most)]
        halves = [old for old in self.used if count <= 2 * old and old < size]
        self.used.add(size := min(larger or halves or [size]))
        return size


def _at_home(tree: Any, home: NamedSharding | None) -> Any:
    """Left to itself the compiler may choose another sharding, which would be another program."""
    return tree if home is None else jax.lax.with_sharding_constraint(tree, home)


@program("home")
def _gather(held: Lanes, index: Any, home: NamedSharding | None) -> Lanes:
    return _at_home(take(held, index), home)


@program("home")
def _record(
    params: Any, index: Any, before: Any, later: Progress, home: NamedSharding | None
) -> tuple[Any, Progress]:
    """The best parameters of every lane, as in `Progress.then`, and what the host needs to know."""

    def kept(old: Array, new: Array) -> Array:
        places = jnp.where(later.objective >= before, index, len(old))
        return old.at[places].set(new.astype(old.dtype), mode="drop")

    news = replace(later, params=None, trace=later.trace[:, :_SHORT_TRACE])
    return _at_home(jax.tree.map(kept, params, later.params), home), news


class Lockstep:
    """Lanes whose cases, draws and parameters go to the device once, and are advanced there."""

    def __init__(self, objective: Objective, lanes: Lanes, layout: Layout, sizes: Sizes) -> None:
        self._objective, self._layout, self._sizes = objective, layout, sizes
        self._count = len(lanes.kind)
        if sizes.most is None:
            room = _MEMORY_SHARE * layout.memory - 8 * _numbers(objective)
            sizes.most = max(1, int(room // lane_bytes(objective, take(lanes, 0))))
        shardings = [getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(objective)]
        meshes = [one.mesh for one in shardings if isinstance(one, NamedSharding)]
        self._home = NamedSharding(meshes[0], PartitionSpec()) if meshes else None
        every = np.resize(np.arange(self._count), _power_of_two(self._count))
        with on_host():
            lasting = take(replace(lanes, kind=None, budget=None), every)
            self._held = jax.device_put(lasting, self._home)

    def params(self) -> Any:
        """Each lane's best, brought to the host."""
        with on_host():
            return take(jax.device_get(self._held.params), np.arange(self._count))

    def _call(
        self,
        lanes: Lanes,
        chunk: np.ndarray,
        size: int,
        before: np.ndarray,
        tol: float,
        finishing: bool,
    ) -> Progress:
        objective = self._objective
        index, real = np.resize(chunk, size), np.arange(size) < len(chunk)
        some = _gather.kept(self._held, index, self._home)
        some = replace(some, kind=lanes.kind[index], budget=lanes.budget[index] * real)
        # The memory has no bearing on the program.
        layout = Layout(together=True, mesh=self._layout.mesh)
        if objective.lingers and objective.patience and not finishing:
            advance_lanes.prepare(objective, some, tol, layout, True)
        later = advance_lanes.kept(objective, some, tol, layout, finishing)
        # Padding is recorded past the end, which is nowhere.
        places = np.where(real, index, _power_of_two(self._count))
        params, news = _record.kept(self._held.params, places, before[index], later, self._home)
        self._held = replace(self._held, params=params)
        with on_host():
            news = jax.device_get(news)
            if news.n_steps.max() > _SHORT_TRACE:
                news = replace(news, trace=jax.device_get(later.trace))
        return take(news, slice(len(chunk)))

    def advance(
        self,
        lanes: Lanes,
        index: np.ndarray,
        before: np.ndarray,
        tol: float,
        finishing: bool,
        affordable: int,
    ) -> Iterator[tuple[np.ndarray, Progress]]:
        """Some of the lanes in `index` at a time, and their progress without its parameters.

        Args:
            lanes: Only their kinds and budgets are read.
            before: Each lane's best objective so far.
            affordable: The lanes that a device has time for in one call.
        """
        n_devices = 1 if self._layout.mesh is None else self._layout.mesh.size
        while index.size:
            size = self._sizes.choose(-(-len(index) // n_devices), affordable)
            chunk = index[: size * n_devices]
            try:
                news = self._call(lanes, chunk, size * n_devices, before, tol, finishing)
            except jax.errors.JaxRuntimeError as error:
                if not is_out_of_memory(error):
                    raise
                if size == 1:
                    raise MemoryError(
                        "Even one start of this model does not fit in the device's memory. Fit it "
                        "on the CPU, inside `with jax.default_device('cpu'):`."
                    ) from error
                # The estimate was too low, or something else holds the memory.
                self._sizes.most = size // 2
                continue
            index = index[len(chunk) :]
            yield chunk, news
