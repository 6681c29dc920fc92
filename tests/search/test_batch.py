"""The batched solver: shapes, layouts, blocks and failures."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxfa
from jaxfa._data.dataset import Dataset
from jaxfa._numerics import programs
from jaxfa._search.lanes import Lanes, Layout, advance_lanes
from jaxfa.core._likelihood import FactorLikelihood
from jaxfa.core._starts import Kind, n_draws
from jaxfa.exploratory import _packing as packing
from jaxfa.families import Normal
from tests.simulate import simulate


def dataset(table):
    return Dataset(table.to_numpy(), np.ones((len(table), 1)), np.ones(len(table)))


@pytest.fixture(scope="module")
def batch():
    """Two data sets x two factor counts x two starts."""
    stack = packing.pack([dataset(simulate(seed=seed)) for seed in (0, 1)], 2, 1e-6, True)
    likelihood = FactorLikelihood(stack, Normal(), 2)
    lanes = Lanes(
        case=np.column_stack([np.repeat([0, 1], 4), np.tile([1, 1, 2, 2], 2)]),
        kind=np.tile([Kind.PRINCIPAL, Kind.RANDOM], 4),
        draws=np.random.default_rng(0).random((8, n_draws(7, 2))),
        params=jax.tree.map(lambda leaf: np.stack([leaf] * 8), likelihood.start(None)),
        budget=np.full(8, 50),
    )
    return likelihood, lanes


def test_vmapped_lanes_equal_lanes_in_turn(batch):
    in_turn, together = (
        advance_lanes(*batch, 1e-10, Layout(together=flag), False) for flag in (False, True)
    )
    assert together.converged.all()
    np.testing.assert_allclose(together.objective, in_turn.objective, atol=1e-10)
    assert not together.params.loadings[batch[1].case[:, 1] == 1, :, 1].any()


@pytest.mark.parametrize("together", [False, True])
def test_a_lane_that_turns_nan_harms_no_other(batch, together):
    likelihood, lanes = batch
    broken = replace(lanes, draws=np.where(np.arange(8)[:, None] == 3, np.nan, lanes.draws))
    clean, mixed = (
        advance_lanes(likelihood, each, 1e-10, Layout(together), False) for each in (lanes, broken)
    )
    assert mixed.objective[3] == -np.inf
    assert not mixed.converged[3]
    np.testing.assert_array_equal(np.delete(mixed.objective, 3), np.delete(clean.objective, 3))


def test_other_row_and_factor_counts_need_no_other_program():
    def new_programs(n, q):
        before = programs.counts.total()
        jaxfa.fit(simulate(n, df=5).assign(h=simulate(n, seed=9)["a"]), q, "t", n_starts=3)
        return programs.counts.total() - before

    new_programs(120, 2)
    assert programs.counts.total() >= 1
    assert new_programs(97, 1) == 0


@pytest.mark.parametrize("missing", [0.0, 0.02])
def test_rows_in_blocks_give_the_same_fit(monkeypatch, missing):
    data = simulate(1500, df=5, missing=missing)
    monkeypatch.setattr(packing, "_BLOCKED_FROM", 1000)
    monkeypatch.setattr(packing, "_BLOCK_CELLS", 4000)
    monkeypatch.setattr("jaxfa._data.dataset._COLUMN_CELLS", 3000)
    rows = packing.pack([dataset(data)], 1, 1e-6, False).rows
    assert (rows.block, rows.pattern is None) == (512, missing == 0)
    fit = jaxfa.fit(data, 2, "t", n_starts=2)
    loglik, slope = jax.value_and_grad(lambda model: model.log_prob(data.to_numpy()).sum())(
        fit.model
    )
    assert loglik == pytest.approx(fit.loglik, abs=1e-7)
    assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(slope)) < 0.05
    np.testing.assert_allclose(fit.scores(), fit.model.scores(data.to_numpy()), atol=1e-10)


@pytest.mark.parametrize(("missing", "block"), [(0.0, None), (0.001, None), (0.1, 128)])
def test_rows_with_patterns_of_their_own_are_visited_in_small_blocks(missing, block):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((7000, 40)) < missing, np.nan, rng.normal(size=(7000, 40)))
    ones = np.ones(len(values))
    assert packing.pack([Dataset(values, ones[:, None], ones)], 1, 1e-6, False).rows.block == block


def test_data_sets_of_very_different_sizes_get_different_stacks():
    datasets = [dataset(simulate(n)) for n in (50, 4000, 120, 3000)]
    assert [members for members, _ in packing.groups(datasets)] == [[1, 3], [2, 0]]
