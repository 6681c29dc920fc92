"""The block bootstrap, against closed forms and a simulation with a known truth."""

import pickle
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import jaxfa
from jaxfa._data import SIMPLE, Survey
from jaxfa._inference import Timeline
from jaxfa._inference.blocks import best_lengths, read_steps, resampled_blocks
from tests.simulate import COLUMNS, LOADINGS, UNIQUENESSES, simulate

BLOCKS = {"resample": "blocks", "n_boot": 40}


def autoregression(rng, correlation, n, width):
    """Stationary columns with a variance of one."""
    shocks = rng.normal(size=(n + 200, width)) * np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], shocks, axis=0)[200:]


def series(n=120, correlation=0.6, seed=0):
    latent = autoregression(np.random.default_rng(seed), correlation, n, 9)
    values = latent[:, :2] @ LOADINGS.T + latent[:, 2:] * np.sqrt(UNIQUENESSES)
    return pd.DataFrame(values, columns=COLUMNS)


def draws(weights, length, used=None, groups=None, survey=SIMPLE, count=200):
    timeline = Timeline(np.ones(len(weights), bool) if used is None else used, None, groups)
    steps = read_steps(SimpleNamespace(weights=weights, survey=survey), timeline)
    replicates = resampled_blocks(weights, steps, length, np.random.default_rng(0))
    return np.array(list(islice(replicates, count)))


def circular_variance(values, length):
    """That of the replicates' mean, exactly, if the length divides the number of values."""
    means = np.mean([np.roll(values, shift, axis=0) for shift in range(length)], axis=0)
    return means.var(axis=0) * length / len(values)


@pytest.mark.parametrize("correlation", [0.3, 0.7, -0.4])
def test_the_length_for_an_autoregression_is_the_theoretical_one(correlation):
    n = 20_000
    lengths = best_lengths(autoregression(np.random.default_rng(0), correlation, n, 20))
    expected = np.cbrt(6 * n * (correlation / (1 - correlation**2)) ** 2)
    assert np.median(lengths) == pytest.approx(expected, rel=0.1)


def test_rows_that_are_left_out_keep_their_place():
    used, weights = np.arange(41) % 4 == 0, np.linspace(1, 2, 11)
    counts = draws(weights, 4, used, count=4000) / weights
    assert_allclose(counts, counts.round())
    assert_allclose(counts.mean(axis=0), 1, atol=0.06)
    # No block of four holds two of these rows, unless it spans the join of the circle.
    assert np.diag(np.corrcoef(counts.T), 1).max() < 0
    assert np.diag(np.corrcoef(draws(weights, 4).T), 1).min() > 0.4


def test_clusters_are_drawn_whole_and_in_the_order_of_their_appearance():
    clusters = np.tile(np.random.default_rng(0).permutation(20), 3)
    counts = draws(np.ones(60), 5, survey=Survey(clusters=clusters))
    assert_array_equal(counts, np.tile(draws(np.ones(20), 5), 3))


def test_only_groups_that_follow_each_other_are_drawn_apart():
    groups = np.r_[np.full(15, 2), np.arange(30) % 2]
    counts = draws(np.ones(45), 4, groups=groups)
    assert (counts[:, :15].sum(axis=1) == 15).all()
    assert np.corrcoef(counts[:, 20], counts[:, 21])[0, 1] > 0.5


def test_errors_of_means_are_those_of_the_closed_form():
    data = series()
    options = {"resample": "blocks", "block_length": 6, "n_boot": 400}
    expected = np.sqrt(circular_variance(data.to_numpy(), 6))
    errors = jaxfa.fit(data, 2).standard_errors("bootstrap", **options)
    assert_allclose(errors.mean, expected, rtol=0.12)


@pytest.mark.slow
def test_a_confirmatory_fit_draws_blocks_within_each_of_two_periods():
    data, options = series(240), {"resample": "blocks", "block_length": 6, "n_boot": 400}
    fit = jaxfa.cfa(data, "u =~ a + b + c + d; v =~ e + f + g", group=data.index >= 120)
    table = fit.parameters(errors="bootstrap", **options).query("op == '~1' and se > 0")
    halves = [circular_variance(half, 6) for half in np.split(data.to_numpy(), 2)]
    assert_allclose(table["se"], np.sqrt(halves).ravel(), rtol=0.12)
    assert 3 < fit.standard_errors("bootstrap", **BLOCKS).block_length < 15


def test_the_default_length_follows_the_dependence_and_is_reported():
    fit = jaxfa.fit(series(correlation=0.7), 2).rotate("varimax")
    errors = pickle.loads(pickle.dumps(fit.standard_errors("bootstrap", **BLOCKS)))
    independent = jaxfa.fit(simulate(), 2).standard_errors("bootstrap", **BLOCKS)
    assert independent.block_length <= 4 < errors.block_length <= 12
    again = fit.standard_errors("bootstrap", block_length=errors.block_length, **BLOCKS)
    assert_array_equal(again.replicates, errors.replicates)
    assert f"blocks of {errors.block_length}" in repr(errors)
    assert f"(bootstrap, blocks of {errors.block_length}, 40 rep" in fit.summary(again)
    assert fit.standard_errors().block_length is None


@pytest.mark.slow
def test_a_regression_draws_the_same_blocks_around_its_gaps():
    data = series().mask(pd.Series(np.arange(120) % 10 == 3), axis=0)
    options = BLOCKS | {"block_length": 5}
    means = jaxfa.fit(data, 2).standard_errors("bootstrap", **options).replicates["mean"]
    fit = jaxfa.regression.fit(data["a"], n_starts=1)
    errors = fit.standard_errors("bootstrap", **options)
    assert_allclose(errors.replicates["Intercept"], means["a"].squeeze(), atol=1e-3)


def test_bad_requests_are_named():
    data = series()
    errors = jaxfa.fit(data, 2).standard_errors
    with pytest.raises(TypeError, match="only with resample='blocks'"):
        errors("bootstrap", block_length=5)
    with pytest.raises(ValueError, match=r"'block'; choose from .*'blocks'"):
        errors("bootstrap", resample="block")
    for length, message in ((61, "over half of 120 rows"), (0, "at least 1"), (2.5, "integer")):
        with pytest.raises((TypeError, ValueError), match=message):
            errors("bootstrap", block_length=length, **BLOCKS)
    with pytest.raises(ValueError, match="without the rows"):
        jaxfa.fit_covariance(data.cov(), 120, 2).standard_errors("bootstrap", **BLOCKS)
    with pytest.warns(jaxfa.InformationWarning, match="few blocks"):
        errors("bootstrap", block_length=20, **BLOCKS)
    dated = data.set_axis(pd.date_range("2020", periods=120)).sample(frac=1, random_state=0)
    with pytest.warns(jaxfa.DataWarning, match="out of order"):
        jaxfa.fit(dated, 2).standard_errors("bootstrap", **BLOCKS)


@pytest.mark.slow
def test_intervals_cover_where_those_of_single_rows_do_not():
    """One factor. It and the errors are autoregressions, with a correlation of 0.6."""
    loadings, n_samples = np.linspace(0.8, 0.6, 6), 200
    truth = {"mean": 0, "loadings": loadings, "uniquenesses": 1 - loadings**2}
    rng, found = np.random.default_rng(0), []
    for seed in range(n_samples):
        latent = autoregression(rng, 0.6, 1000, 7)
        data = latent[:, :1] * loadings + latent[:, 1:] * np.sqrt(truth["uniquenesses"])
        fit = jaxfa.fit(data, 1, n_starts=1)
        for resample in ("rows", "blocks"):
            errors = fit.standard_errors("bootstrap", resample=resample, n_boot=200, seed=seed)
            limits, own = errors.conf_int(), {"resample": resample, "length": errors.block_length}
            for name, value in truth.items():
                lower, upper = limits[limits.index.get_level_values(0) == name].to_numpy().T
                own[name] = np.mean((lower < value) & (value < upper))
            found.append(own)
    coverage = pd.DataFrame(found).groupby("resample").mean()
    print(coverage.round(3))
    assert (coverage.loc["rows", list(truth)] < 0.85).all()
    assert coverage.loc["blocks", list(truth)].between(0.9, 0.97).all()
