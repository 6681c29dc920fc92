"""Every kind of model reaches the CPU's maximum in an accelerator's layout, and at what cost."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfa
from jaxfa._numerics import on_host, take
from jaxfa._search.lockstep import lane_bytes
from tests.search.accelerator import GIGABYTE, accelerator
from tests.simulate import COLUMNS, simulate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxfa.FitWarning")]

TABLE, GAPS = simulate(300, df=5), simulate(df=5, missing=0.1)
ANSWERS = (simulate(300) - np.arange(7)).round().clip(-1, 1)
CLUSTERS = np.vstack([simulate(df=5), simulate(df=5, seed=1) + 4])
TIMES = np.random.default_rng(0).exponential(size=(60, 2))
MODEL = "u =~ a + b + c + d \n v =~ e + f + g"
GROWTH = jaxfa.datasets.dental_growth()


def logliks(fits):
    return [fit.loglik for fit in fits]


def bootstrap(fit):
    return fit.standard_errors("bootstrap", n_boot=40)._uncertainty.logliks


def squares(fit):
    return fit.fit_indices(robust=True)["chi_square_unscaled"]


MODELS = {
    "normal": lambda: jaxfa.fit(TABLE, 2).loglik,
    "t with gaps": lambda: jaxfa.fit(GAPS, 2, "t").loglik,
    "skew": lambda: jaxfa.fit(TABLE, 1, "skew_normal", n_starts=4).loglik,
    "many": lambda: logliks(jaxfa.fit_many([simulate(seed=k) for k in range(70)], 1)),
    "least squares": lambda: jaxfa.fit(TABLE, 2, estimator="minres").uniquenesses,
    "confirmatory": lambda: jaxfa.cfa(GAPS, MODEL, "t").loglik,
    "confirmatory bootstrap": lambda: bootstrap(jaxfa.cfa(TABLE, MODEL)),
    "ordinal": lambda: squares(jaxfa.cfa(ANSWERS, MODEL, ordered=True)),
    "graded": lambda: jaxfa.fit(ANSWERS[COLUMNS[:4]], 1, ordered=True, estimator="ml").loglik,
    "mixture": lambda: jaxfa.fit_mixture(CLUSTERS, 2, 1, "t").loglik,
    "regression": lambda: jaxfa.regression.fit(TABLE["a"], TABLE[["b", "c"]], "t").loglik,
    "repeated": lambda: (
        jaxfa.regression.fit_repeated(GROWTH, "distance ~ age", time="age", family="t").loglik
    ),
    "survival": lambda: jaxfa.survival.paired_hazards(TIMES, TIMES < 2).loglik,
}


# The most programs that advance lanes, and the largest share of their lanes that may be padding.
# A mixture's last few starts stay in the program of its first wave.
BUDGETS = dict.fromkeys(MODELS, (2, 0.0)) | {
    "normal": (1, 0.0),
    "t with gaps": (1, 0.0),
    "many": (2, 0.25),
    "least squares": (1, 0.0),
    "confirmatory bootstrap": (3, 0.35),
    "mixture": (2, 0.8),
    "survival": (1, 0.0),
}


def check_memory_is_overestimated(costs):
    """Against what the compiler sets aside, here for a CPU."""
    for entry, (objective, lanes, *_) in costs.programs.values():
        with on_host():
            estimate = lane_bytes(objective, take(jax.device_get(lanes), 0)) * len(lanes.budget)
        needed = entry.run.memory_analysis()
        assert needed.temp_size_in_bytes + needed.output_size_in_bytes < estimate


@pytest.mark.parametrize("name", MODELS)
def test_it_reaches_the_same_maximum_with_few_programs_transfers_and_idle_lanes(name):
    with accelerator() as costs:
        found = MODELS[name]()
    np.testing.assert_allclose(found, MODELS[name](), rtol=0, atol=1e-7)
    n_programs, padding = BUDGETS[name]
    assert 1 <= len(costs.programs) <= n_programs
    assert len(costs.helpers) <= 2 * (len(costs.programs) + costs.waves - 1)
    assert costs.padding <= padding * costs.lanes
    costs.check_that_lanes_stay_on_the_device()
    check_memory_is_overestimated(costs)


def test_a_large_fit_is_batched_and_in_few_blocks_if_memory_allows():
    data = simulate(160_000, df=5)
    expected = jaxfa.fit(data, 2, "t", n_starts=4).loglik
    # A CPU takes these rows in 20 blocks.
    for memory, size, n_blocks in [(16 * GIGABYTE, 4, 1), (GIGABYTE // 2, 2, 10)]:
        with accelerator(memory) as costs:
            found = jaxfa.fit(data, 2, "t", n_starts=4).loglik
        assert found == pytest.approx(expected, abs=1e-4)
        # A start whose last step loses a little goes to BFGS, which has a program of its own.
        (objective,) = [own for _, (own, *_, finishing) in costs.programs.values() if not finishing]
        rows = objective.problem.rows
        assert (costs.calls[0], rows.weights.size / rows.block) == ((size, size), n_blocks)
        check_memory_is_overestimated(costs)


def test_a_large_confirmatory_fit_takes_larger_slabs(monkeypatch):
    monkeypatch.setattr("jaxfa.confirmatory._packing._SLAB_CELLS", 2000)
    data = simulate(1500, df=5, missing=0.05)
    with accelerator() as costs:
        found = jaxfa.cfa(data, MODEL, "t", n_starts=1).loglik
    assert found == pytest.approx(jaxfa.cfa(data, MODEL, "t", n_starts=1).loglik, abs=1e-6)
    _, (objective, *_) = list(costs.programs.values())[-1]
    assert [len(weights) for weights in objective.weights] == [1, 1]


def test_a_large_graded_fit_takes_larger_blocks(monkeypatch):
    monkeypatch.setattr("jaxfa.ordinal._packing.CELLS_AT_ONCE", 2048)
    with accelerator() as costs:
        found = jaxfa.fit(ANSWERS, 1, ordered=True, estimator="ml").loglik
    assert found == pytest.approx(jaxfa.fit(ANSWERS, 1, ordered=True, estimator="ml").loglik, 1e-9)
    objectives = [objective for _, (objective, *_) in costs.programs.values()]
    assert {len(own.group) for own in objectives if hasattr(own, "masses")} == {1}


ON_TWO_DEVICES = """
import jax, jaxfa, numpy as np
from jaxfa._search import lanes
from jaxfa.exploratory import _packing
from tests.search.accelerator import accelerator
from tests.simulate import simulate

def check(work, lanes_in_all):
    expected = work(None)
    with accelerator() as costs:
        np.testing.assert_allclose(work(jax.devices()), expected, rtol=0, atol=1e-6)
    assert costs.calls[0][1] == lanes_in_all and len(costs.programs) == 1, costs.calls
    costs.check_that_lanes_stay_on_the_device()

real = lanes.accelerator_bytes
lanes.accelerator_bytes = lambda devices: real()
tables = [simulate(seed=seed) for seed in range(3)]
check(lambda at: [fit.loglik for fit in jaxfa.fit_many(tables, 1, n_starts=3, devices=at)], 16)
_packing._BLOCKED_FROM, _packing._BLOCK_CELLS = 1000, 4000
check(lambda at: jaxfa.fit(simulate(1200, df=5), 2, "t", n_starts=2, devices=at).loglik, 2)
"""


def test_two_devices_share_the_lanes_or_the_rows():
    subprocess.run(
        [sys.executable, "-c", ON_TWO_DEVICES],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"},
        check=True,
    )
