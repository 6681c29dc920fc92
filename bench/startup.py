"""What a newcomer waits for: a whole fresh process."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

_BASELINE = "import jax, pandas; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
_FIT = "import jaxfa; jaxfa.fit(jaxfa.datasets.exam_marks(), 2, 't')"
_REPEATS = 5


def _seconds(code: str, environment: dict[str, str]) -> float:
    start, command = time.perf_counter(), [sys.executable, "-W", "ignore", "-c", code]
    subprocess.run(command, check=True, env=os.environ | environment)
    return time.perf_counter() - start


def startup_table() -> list[str]:
    uncached = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    with tempfile.TemporaryDirectory() as folder:
        cached = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
        }
        cases = {
            "import jax and pandas, and run a trivial `jit`": (_BASELINE, uncached),
            "import jaxfa, and fit t with 2 factors to the marks": (_FIT, uncached),
            "the same, with the compilation cache": (_FIT, cached),
        }
        times = [[_seconds(*case) for case in cases.values()] for _ in range(_REPEATS)]
    rows = dict(zip(cases, np.median(times, axis=0), strict=True))
    baseline = next(iter(rows.values()))
    lines = [f"| {name} | {took:.2f} | {took / baseline:.1f} |" for name, took in rows.items()]
    return ["| a fresh process | seconds | ratio |", "| --- | ---: | ---: |", *lines]
