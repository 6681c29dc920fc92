"""Time the sides of a benchmark in turns, so that a change in the machine's speed meets them all.

Each side has a process of its own, so its first call is a real one. For every line that it reads,
it does its work once, and prints the seconds and the results as one JSON list.
"""

import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

# After its first call a side has this many turns, or as many as take this long in all.
TURNS, SECONDS = 7, 20.0
# A turn repeats the work for this long, so that quick work is not timed only with cold caches.
_TURN_SECONDS = 0.5
# Long enough for the last side's BLAS threads to stop spinning.
_PAUSE = 0.15
# A process inherits its parent's peak memory, so a small one starts it and reports that peak.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@dataclass(frozen=True)
class Prepared:
    """Work that needs a new argument for each call. Making that is not timed."""

    prepare: Callable[[], Any]
    work: Callable[[Any], list[float]]


# Does the work once, and returns the log-likelihood of each model that it fitted. A sampler
# returns its draws instead, flattened from (chains, draws, parameters).
Work = Callable[[], list[float] | np.ndarray] | Prepared


@dataclass(frozen=True)
class Measurement:
    first: float
    median: float
    megabytes: float
    logliks: list[float]


@dataclass(frozen=True)
class Side:
    """A process that does some work on request.

    Attributes:
        command: Takes a folder for its input files.
        compiles: Whether the first call is unlike the rest. If not, a long one stands for them.
        adjust: For a timing of only part of the work, or of several units of it.
        seconds: It has no more turns once they have taken this long.
    """

    command: Callable[[Path], list[str]]
    compiles: bool = False
    adjust: Callable[[Measurement], Measurement] = lambda result: result
    seconds: float = SECONDS


def in_python(case: Callable[..., Work], *arguments: int) -> Side:
    """`case` prepares its data and returns the work to be timed."""
    names = [case.__module__, case.__name__, *map(str, arguments)]
    command = [sys.executable, "-m", "bench.measure", *names]
    return Side(lambda folder: command, compiles=case.__module__ in ("bench.ours", "bench.large"))


def in_r(case: str, data: Callable[[], np.ndarray]) -> Side:
    def command(folder: Path) -> list[str]:
        np.savetxt(folder / "data.csv", data(), delimiter=",")
        return ["Rscript", str(Path(__file__).with_name("peers.R")), case, str(folder / "data.csv")]

    return Side(command)


@dataclass
class _Running:
    side: Side
    process: subprocess.Popen
    times: list[float] = field(default_factory=list)
    results: list[float] = field(default_factory=list)

    def take_turn(self) -> None:
        if sum(self.times[self.side.compiles :]) < self.side.seconds:
            time.sleep(_PAUSE)
            end = time.perf_counter() + _TURN_SECONDS
            while time.perf_counter() < end:
                self.call()

    def call(self) -> None:
        print(file=self.process.stdin, flush=True)
        for line in self.process.stdout:
            if line.startswith("["):
                seconds, *self.results = json.loads(line)
                self.times.append(seconds)
                return
        raise RuntimeError(f"{self.process.args[4:]} ended without a result")

    def finish(self) -> Measurement:
        peak = int(self.process.communicate()[0].split()[-1])
        megabytes = peak / 1024 ** (2 if sys.platform == "darwin" else 1)
        median = float(np.median(self.times[1:] or self.times))
        return self.side.adjust(Measurement(self.times[0], median, megabytes, self.results))


def with_cache(folder: Path) -> dict[str, str]:
    """An environment in which a process finds no compiled programs but those in `folder`."""
    return os.environ | {"JAXFA_CACHE_DIR": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "false"}


def measure(sides: Sequence[Side]) -> list[Measurement]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        runs = []
        for side in sides:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            launch = [sys.executable, "-S", "-c", _LAUNCHER, *side.command(folder)]
            environment = with_cache(folder / "cache")
            process = stack.enter_context(subprocess.Popen(launch, env=environment, **pipes))
            runs.append(_Running(side, process))
            runs[-1].call()
        for run in runs * TURNS:
            run.take_turn()
        return [run.finish() for run in runs]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    module, name, *numbers = sys.argv[1:]
    work = getattr(importlib.import_module(module), name)(*map(int, numbers))
    for _ in sys.stdin:
        # As a script, this module has a `Prepared` of its own, so `isinstance` would not tell.
        call = work if callable(work) else partial(work.work, work.prepare())
        start = time.perf_counter()
        results = call()
        print(json.dumps([time.perf_counter() - start, *map(float, results)]), flush=True)
