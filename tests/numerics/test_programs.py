"""Programs are compiled once, and a process holds a bounded number of them."""

import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfa._numerics import programs, table
from jaxfa._numerics.programs import program
from jaxfa._numerics.table import compiled
from jaxfa.core import FactorModel, em_step
from jaxfa.families import Normal
from tests.numerics.small import obtained, solve, system

linux = pytest.mark.skipif(sys.platform != "linux", reason="counts memory mappings")


def counting(decorator):
    """A compiled function, and the sizes that it has been traced for."""
    traced = []

    @decorator
    def sines(x):
        traced.append(len(x))
        return jnp.sin(x)

    return sines, traced


def test_a_program_runs_in_float64_and_returns_numpy(folder):
    with jax.enable_x64(False):
        result = solve(*system())
    assert type(result) is np.ndarray
    assert result.dtype == np.float64


def test_a_static_argument_may_be_given_by_position_or_by_name(folder):
    power = program("n")(lambda x, n, shift=0.0: x**n + shift)
    assert [power(2.0, 3, 1.0), power(2.0, n=3, shift=2.0), power(2.0, 2, 0.0)] == [9, 10, 4]
    assert programs.counts == {"compiled": 2}
    with pytest.raises(TypeError, match="multiple values"):
        power(2.0, 3, n=3)


def test_threads_share_one_compilation(folder):
    sines, traced = counting(program())
    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(sines, np.ones((8, 2)))), np.sin(1))
    assert traced == [2]


def test_a_prepared_program_is_ready(folder):
    solve.prepare(*system())
    programs.settle()
    assert programs.counts == {"compiled": 1}
    assert_allclose(solve(*system()), np.linalg.solve(*system()))
    assert programs.counts == {"compiled": 1}


def test_an_error_in_preparing_is_raised_by_the_call(folder):
    mismatched = np.eye(2), np.ones(3)
    solve.prepare(*mismatched)
    with pytest.raises(TypeError, match="shape"):
        solve(*mismatched)


def test_the_quick_program_does_not_stand_in_for_the_optimised_one(folder):
    assert_allclose(solve.quick(*system()), np.linalg.solve(*system()))
    programs.settle()
    assert obtained() == "compiled"


def test_a_program_can_be_debugged(folder):
    sines, traced = counting(program())
    with jax.disable_jit():
        sines(np.ones(2))
        sines(np.ones(2))
    assert traced == [2, 2]
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        sines(np.array([np.inf]))


@linux
@pytest.mark.slow
@pytest.mark.parametrize("decorator", [program, compiled])
def test_mappings_level_off_and_only_our_unused_programs_go(folder, monkeypatch, decorator):
    monkeypatch.setattr(table, "_MOST_MAPPINGS", 16 * table._LEAST_MAPPINGS)
    (ours, traced), (users, users_traced) = counting(decorator()), counting(jax.jit)
    users(np.ones(1))
    counts = []
    for size in range(2, 66):
        ours(np.ones(size))
        ours(np.ones(1))
        counts.append(table.mappings())
    # While there is room the count grows with each program. Unchecked, it would go on so.
    assert max(counts[-12:]) - max(counts[16:28]) < counts[12] - counts[0]
    ours(np.ones(2))
    users(np.ones(1))
    assert (traced.count(1), traced.count(2), users_traced) == (1, 2, [1])


def test_a_crowded_process_keeps_fewer_programs(folder, monkeypatch):
    monkeypatch.setattr(table, "_MOST_WHEN_CROWDED", 2 * table._LEAST_MAPPINGS)
    sines, traced = counting(program())
    for size in (1, 2, 3, 1):
        sines(np.ones(size))
    monkeypatch.setattr(table, "mappings", lambda: table._CROWDED + 1)
    for size in (4, 2):
        sines(np.ones(size))
    assert traced == [1, 2, 3, 4, 2]


@linux
@pytest.mark.slow
@pytest.mark.timeout(900)
def test_mappings_level_off_over_many_real_programs(folder, monkeypatch):
    monkeypatch.setattr(table, "_MOST_MAPPINGS", most := 2_000)
    rng, counts = np.random.default_rng(0), []
    # The core compiles for each exact width.
    for p in range(5, 66):
        y = rng.normal(size=(200, 1)) + rng.normal(size=(200, p))
        model = FactorModel(np.zeros(p), np.ones((p, 1)), np.ones(p), Normal())
        jax.block_until_ready(em_step(model, y, method="em", missing=False))
        counts.append(table.mappings())
    unchecked = np.median(np.diff(counts)) * len(counts)
    assert max(counts) - counts[0] < 1.25 * most < unchecked / 2
