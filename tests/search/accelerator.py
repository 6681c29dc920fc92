"""Run an accelerator's layout on the CPU, and count what it costs."""

from contextlib import contextmanager
from dataclasses import dataclass, field

import jax
import numpy as np
import pytest

from jaxfa._numerics import devices, programs, table
from jaxfa._optimize import Progress
from jaxfa._search.lanes import advance_lanes
from jaxfa._search.rounds import Rounds

GIGABYTE = 1 << 30


def size_in_bytes(tree, kind=(np.ndarray, jax.Array)):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, kind))


@dataclass
class Costs:
    """Of every search's rounds.

    Attributes:
        calls: The real lanes and all the lanes of each call that advances them.
        programs: For each program of those calls, its entry and its last arguments.
        helpers: The keys of the small programs around them.
        waves: How many sets of starts were run to their ends.
        sent: The bytes that the host passed to programs.
        puts, gets: The trees that were sent to the device to stay, and that were fetched.
    """

    calls: list = field(default_factory=list)
    programs: dict = field(default_factory=dict)
    helpers: set = field(default_factory=set)
    waves: int = 0
    sent: int = 0
    puts: list = field(default_factory=list)
    gets: list = field(default_factory=list)

    @property
    def lanes(self):
        return sum(size for _, size in self.calls)

    @property
    def padding(self):
        return sum(size - real for real, size in self.calls)

    def check_that_lanes_stay_on_the_device(self):
        """Parameters go each way once a wave.

        A call sends five numbers a lane, the tolerance, and the few values of the family.
        """
        assert len(self.puts) == self.waves
        news = [tree for tree in self.gets if isinstance(tree, Progress)]
        assert len(news) == len(self.calls)
        assert all(progress.params is None for progress in news)
        assert size_in_bytes(news) <= 8 * 66 * self.lanes
        traces = [tree for tree in self.gets if np.shape(jax.tree.leaves(tree)[0])[1:] == (1024,)]
        assert len(self.gets) == len(news) + len(traces) + self.waves
        assert self.sent <= 8 * (5 * self.lanes + 8 * len(self.calls))


@contextmanager
def accelerator(memory=16 * GIGABYTE):
    """The CPU passes for a GPU with so much memory. Gives the `Costs`, which then grow."""
    costs, running = Costs(), []
    run, call, put, get = Rounds.run, programs.Program._call, jax.device_put, jax.device_get

    def counted_run(*args):
        costs.waves += 1
        running.append(True)
        try:
            return run(*args)
        finally:
            running.pop()

    def counted_call(program, args, kwargs, finish):
        if running:
            entry = table.entry_for(program._arguments.split(args, kwargs), program._variant)
            costs.sent += size_in_bytes(args, np.ndarray)
            if program is advance_lanes:
                costs.calls.append((int(np.count_nonzero(args[1].budget)), len(args[1].budget)))
                costs.programs[entry.key] = entry, args
            else:
                costs.helpers.add(entry.key)
        return call(program, args, kwargs, finish)

    def noted(function, trees):
        def transfer(tree, *args):
            if running:
                trees.append(tree)
            return function(tree, *args)

        return transfer

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        patch.setattr(devices, "_bytes_of", lambda device: memory)
        patch.setattr(Rounds, "run", counted_run)
        patch.setattr(programs.Program, "_call", counted_call)
        patch.setattr(jax, "device_put", noted(put, costs.puts))
        patch.setattr(jax, "device_get", noted(get, costs.gets))
        yield costs
        programs.settle()
