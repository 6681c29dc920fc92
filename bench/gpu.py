"""The same fits on a GPU and on the CPU. The table is printed, and not kept in the docs."""

import subprocess
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

import jaxfa
from bench import data, ours
from bench.measure import Side, Work, in_python, measure

# The two sides have reached the same maxima if no log-likelihood differs by more than this.
SAME_LOGLIK = 0.01
NO_GPU = (
    "JAX finds no GPU with float64 here, so there is nothing to compare and nothing was timed. "
    "For an NVIDIA card, install JAX's CUDA build in this environment, as in pip install "
    "'jax[cuda12]', and leave JAX_PLATFORMS unset."
)
# In a process of its own, since one that has used a GPU keeps most of its memory.
_NAME_THE_DEVICE = """
import jax
from jaxfa._numerics import accelerator_bytes
if memory := accelerator_bytes():
    print(f"{jax.devices()[0].device_kind}, {memory / 2**30:.0f} GB, jax {jax.__version__}")
"""


def default_starts(n: int, p: int) -> Work:
    values = data.simulated_t(n, p)
    return lambda: [jaxfa.fit(values, 5, "t").loglik]


def many(count: int) -> Work:
    tables = [data.simulated_t(200, 10, 2, seed) for seed in range(count)]
    return lambda: [fit.loglik for fit in jaxfa.fit_many(tables, 2, "t")]


def cfa_bootstrap(count: int) -> Work:
    values = data.simulated_items(p=25)
    by_scale = values[:, np.argsort(np.arange(25) % 5, kind="stable")]
    return ours._bootstrap(jaxfa.cfa(by_scale, ours._model(5, 5)), count)


CASES = {
    "t, 2,500 x 25": in_python(default_starts, 2500, 25),
    "t, 5,000 x 150": in_python(default_starts, 5000, 150),
    "t, 100,000 x 50": in_python(default_starts, 100_000, 50),
    "t, 1,000 data sets of 200 x 10": in_python(many, 1000),
    "confirmatory, 2,700 x 25, 200 replicates": in_python(cfa_bootstrap, 200),
    "mixture of three t, 20,000 x 15": in_python(ours.mixture_rows, 20_000),
}


def find_gpu() -> str:
    """Its name, or nothing."""
    return subprocess.check_output([sys.executable, "-c", _NAME_THE_DEVICE], text=True).strip()


def _on_the_cpu(side: Side) -> Side:
    return replace(side, command=lambda folder: ["env", "JAX_PLATFORMS=cpu", *side.command(folder)])


def table(cases: Mapping[str, Side] = CASES) -> Iterator[str]:
    if not (name := find_gpu()):
        yield NO_GPU
        return
    yield f"The GPU is {name}.\n"
    yield "| work | CPU s | first call s | GPU s | first call s | times as fast |"
    yield "| --- | ---: | ---: | ---: | ---: | ---: |"
    for work, case in cases.items():
        side = replace(case, compiles=True)
        cpu, gpu = measure([_on_the_cpu(side), side])
        differ = (~np.isclose(cpu.logliks, gpu.logliks, rtol=0, atol=SAME_LOGLIK)).sum()
        ratio = f"{cpu.median / gpu.median:.2g}"
        if differ:
            ratio += f", but {differ} of {len(cpu.logliks)} maxima differ"
        times = " | ".join(f"{one.median:.3g} | {one.first:.3g}" for one in (cpu, gpu))
        yield f"| {work} | {times} | {ratio} |"
