"""An accelerator's layout, run on the CPU with a model that compiles quickly."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfa._numerics import pytree, static
from jaxfa._optimize import Objective, Step, no_progress, repeat_step
from jaxfa._search import Layout, Maximum, Options, maximize
from jaxfa._search.lanes import Lanes, advance_lanes
from jaxfa._search.lockstep import Sizes, lane_bytes
from tests.search.accelerator import GIGABYTE, accelerator

ROWS = np.random.default_rng(0).normal(size=(10, 2))
WEIGHTS = np.random.default_rng(1).uniform(1, 2, size=(3, 10))
MEANS = WEIGHTS @ ROWS / WEIGHTS.sum(1, keepdims=True)


@pytree
class Mean(Objective):
    """Its own steps are so short that they take several rounds."""

    rows: np.ndarray
    weights: np.ndarray
    patience: int | None = static(None)
    work: float = static(100.0)

    def log_densities(self, params):
        return -((self.rows - params[None]) ** 2).sum(1)

    def start(self, rng):
        return np.ones(2) if rng is None else rng.normal(size=2)

    def ascend(self, params, budget, tol):
        def step(at):
            gap = self.weights @ self.rows / self.weights.sum() - at
            return at, Step(self.value(at), gap @ gap, jnp.asarray(False), at + gap / 20)

        return repeat_step(step, params, no_progress(params), None, (budget, tol, 1))


MODEL = Mean(ROWS, np.ones(10))


def search(model=MODEL, n_starts=5):
    cases = [Maximum(weights.sum(), weights) for weights in WEIGHTS]
    maximize(model, Options(n_starts=n_starts), cases)
    assert all(case.converged for case in cases)
    assert_allclose([case.params for case in cases], MEANS, atol=1e-4)
    return cases


def test_lanes_stay_on_the_device_over_several_rounds_and_end_as_on_the_cpu():
    with accelerator() as costs:
        found = search()
    for ours, theirs in zip(found, search(), strict=True):
        assert_allclose(ours.objectives, theirs.objectives, rtol=1e-12)
        assert_allclose(ours.trace, theirs.trace, rtol=1e-12)
        assert ours.n_steps == theirs.n_steps > 180
    assert costs.calls[0] == (15, 16)
    assert (len(costs.calls), len(costs.programs), len(costs.helpers)) == (3, 1, 2)
    costs.check_that_lanes_stay_on_the_device()


def test_a_call_takes_the_lanes_that_memory_allows():
    one = lane_bytes(MODEL, Lanes(WEIGHTS[0], np.ones(2), 0, np.zeros(0), 0))
    with accelerator(memory=2 * 6 * one) as costs:
        search()
    assert costs.calls[:4] == [(4, 4), (4, 4), (4, 4), (3, 4)]


def refusing(monkeypatch, above, message="RESOURCE_EXHAUSTED: Out of memory"):
    kept = advance_lanes.kept

    def call(objective, lanes, *rest):
        if len(lanes.budget) > above:
            raise jax.errors.JaxRuntimeError(message)
        return kept(objective, lanes, *rest)

    monkeypatch.setattr(advance_lanes, "kept", call)


def test_a_call_that_runs_out_of_memory_is_halved(monkeypatch):
    refusing(monkeypatch, above=4)
    with accelerator() as costs:
        search()
    assert {size for _, size in costs.calls} == {4}


def test_a_model_too_large_for_the_device_is_sent_to_the_cpu_by_its_error(monkeypatch):
    refusing(monkeypatch, above=0)
    with accelerator(memory=1), pytest.raises(MemoryError, match="default_device"):
        search()


def test_no_other_error_is_taken_for_a_lack_of_memory(monkeypatch):
    refusing(monkeypatch, above=4, message="INTERNAL: a fault")
    with accelerator(), pytest.raises(jax.errors.JaxRuntimeError, match="a fault"):
        search()


@pytest.mark.slow
def test_work_that_a_cpu_takes_one_lane_at_a_time_is_batched():
    with accelerator(memory=64 * GIGABYTE) as costs:
        search(replace(MODEL, work=2.5e8))  # That of 100,000 rows and 50 columns.
    assert costs.calls[0] == (15, 16)


@pytest.mark.slow
def test_a_climb_in_pieces_leaves_its_state_on_the_device():
    with accelerator() as costs:
        search(replace(MODEL, patience=0, work=2e11), n_starts=1)
    ends = [progress for progress in costs.gets if progress.params is not None]
    assert len(ends) == 3
    assert len(costs.gets) == 3 + sum(int(end.n_steps) for end in ends)


@pytest.mark.parametrize(
    ("counts", "affordable", "expected"),
    [
        ([16, 3, 24, 8], 10**6, [16, 16, 16, 16]),
        ([16, 100, 20], 10**6, [16, 128, 128]),
        ([5000, 600, 37, 2], 10**6, [1024, 1024, 64, 64]),
        # Here a lane costs more than a program.
        ([16, 3, 1], 20, [16, 4, 1]),
        ([16], 7, [4]),
        ([16], 0, [1]),
    ],
)
def test_a_search_keeps_to_few_sizes_unless_the_padding_is_costly(counts, affordable, expected):
    sizes = Sizes(most=10**6)
    assert [sizes.choose(count, affordable) for count in counts] == expected


def test_the_layout_follows_the_device():
    assert Layout.suiting() == Layout()
    with accelerator(memory=GIGABYTE):
        assert Layout.suiting() == Layout(together=True, memory=GIGABYTE)
        with jax.default_device("cpu"):
            assert Layout.suiting() == Layout()
