"""Fits to data that arrive in chunks."""

import warnings
from itertools import pairwise

import numpy as np
import optax
import pandas as pd
import pytest

import jaxfa
from tests.simulate import simulate

N = 20_000


@pytest.fixture(scope="module")
def problem():
    x = pd.DataFrame({"dose": np.random.default_rng(0).normal(10, 2, N)})
    data = 100 * simulate(N, df=5, missing=0.02) + 20 * x.to_numpy()
    ends = [0, 1000, 6000, 13_001, N]
    chunks = [(data[a:b], x[a:b]) for a, b in pairwise(ends)]
    return data, x, chunks


@pytest.mark.slow
def test_it_comes_close_to_the_exact_fit(problem):
    data, x, chunks = problem
    exact = jaxfa.fit(data, 2, "t", covariates=x, n_starts=1)
    fit = jaxfa.fit_minibatch(lambda: iter(chunks), 2, "t", n_epochs=30, batch_size=256)
    assert (fit.converged, fit.n_obs, fit.n_params) == (True, N, exact.n_params)
    assert 0 < exact.loglik - fit.loglik < 0.25 * fit.n_params
    assert fit.loglik == pytest.approx(fit.diagnostics(data, x)["loglik"].sum(), abs=1e-5)
    np.testing.assert_allclose(fit.coefficients, exact.coefficients, atol=0.3)
    assert "20000 observations" in fit.standardized().summary()
    with pytest.raises(ValueError, match="lacks the rows"):
        fit.standard_errors()


def test_an_iterator_is_read_once(problem):
    with pytest.warns(jaxfa.ConvergenceWarning, match="read again"):
        fit = jaxfa.fit_minibatch(iter(problem[2]), 2, "t", batch_size=256)
    assert fit.n_obs == N
    assert fit.family_params["df"] == pytest.approx(5, abs=0.4)


def test_faults_are_named(problem):
    data, _, chunks = problem
    broken = [chunks[0], (chunks[1][0].drop(columns="c"), chunks[1][1])]
    with pytest.raises(ValueError, match=r"In chunk 1: .*'c'"):
        jaxfa.fit_minibatch(broken, 2, "t", batch_size=256)
    with pytest.raises(ValueError, match="diverged"):
        jaxfa.fit_minibatch(iter(chunks), 2, "t", batch_size=256, optimizer=optax.sgd(1e6))
    with pytest.raises(TypeError, match=r"use jaxfa\.fit"):
        jaxfa.fit_minibatch(data, 2)
    with pytest.raises(ValueError, match="no chunks"):
        jaxfa.fit_minibatch([], 2)


def weighted_chunks(problem, weights):
    data, x, _ = problem
    table = data.assign(dose=x["dose"], w=weights)[:6000]
    return table, [table[:1000], table[1000:1200].assign(w=0), table[1000:]]


@pytest.mark.slow
def test_weights_count_in_the_estimates_and_the_likelihood(problem):
    # The rows that are high in one column count five times, which moves the means far.
    noise = problem[0]["a"] - 20 * problem[1]["dose"]
    table, chunks = weighted_chunks(problem, np.where(noise > 0, 5, 1))
    options = {"covariates": "~ dose", "sample_weight": "w", "batch_size": 256, "n_epochs": 3}
    with warnings.catch_warnings(action="ignore", category=jaxfa.ConvergenceWarning):
        fit = jaxfa.fit_minibatch(chunks, 2, "t", **options)
        triples = [(x.iloc[:, :7], x["dose"], x["w"].to_numpy() / 700) for x in chunks]
        survey = jaxfa.fit_minibatch(
            triples, 2, "t", weight_kind="sampling", batch_size=256, n_epochs=3
        )
    assert (fit.n_obs, survey.n_obs) == (table["w"].sum(), 6000)
    assert fit.loglik == pytest.approx(fit.diagnostics(table)["loglik"] @ table["w"])
    assert survey.loglik == pytest.approx(fit.loglik / table["w"].mean(), rel=1e-5)
    # At a weighted maximum the weighted residuals sum to zero.
    pulls = fit.diagnostics(table)["weight"] * table["w"]
    residuals = table["a"] - fit.mean["a"] - fit.coefficients["a"]["dose"] * table["dose"]
    assert abs((residuals * pulls).sum() / pulls.sum()) < 5 < -residuals.mean() / 5


def test_faults_in_the_weights_are_named(problem):
    table, chunks = weighted_chunks(problem, 1.0)
    for options, message in (
        ({"cluster": "w"}, "only standard errors"),
        ({"sample_weight": table["w"]}, "name a column"),
        ({"sample_weight": "weight"}, "'weight' is not a column"),
        ({"covariates": table["dose"]}, "formula or names"),
        ({"sample_weight": "w", "weight_kind": "survey"}, "Unknown weight_kind"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            jaxfa.fit_minibatch(chunks, 2, "t", **options)
    first, second = problem[2][:2]
    for later, message in ((second, "every chunk"), ((*second, -second[1]), "negative")):
        with pytest.raises(ValueError, match=f"In chunk 1: .*{message}"):
            jaxfa.fit_minibatch([(*first, np.ones(1000)), later], 2, "t", batch_size=256)
