"""Reading a posterior: alignment, rotation, summaries, predictions, ArviZ and plots."""

import dataclasses
import pickle
import sys

import numpy as np
import pandas as pd
import pytest

import jaxfa
from jaxfa import bayes

# Two factors of exactly equal strength, between which the canonical rotation cannot choose.
LOADINGS = np.kron(np.eye(2), np.full((4, 1), 0.75))
COLUMNS = list("abcdefgh")
# Posterior and analytic errors differ by Monte Carlo error, about 3%, and by terms of order 1/n.
SPREAD = 0.15
# In standard errors, the gap between a posterior mean and the maximum likelihood estimate.
SHIFT = 0.3


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    white = np.linalg.qr(np.c_[np.ones(800), rng.normal(size=(800, 8))])[0][:, 1:] * np.sqrt(800)
    root = np.linalg.cholesky(LOADINGS @ LOADINGS.T + np.eye(8) * (1 - 0.75**2))
    return pd.DataFrame(white @ root.T * np.geomspace(0.1, 100, 8) + 50, columns=COLUMNS)


@pytest.fixture(scope="module")
def post(data):
    return bayes.sample(data, 2, n_draws=500)


@pytest.fixture(scope="module")
def shifted():
    """A regression in which row "r3" is shifted and row "r5" is empty."""
    rng, index = np.random.default_rng(0), [f"r{i}" for i in range(80)]
    x = pd.DataFrame({"dose": rng.normal(size=80)}, index)
    y = rng.normal(size=(80, 2)) @ [[1, 0.8], [0, 0.6]] + x.to_numpy() * [2, -1]
    y[3], y[5] = y[3] + [9, -9], np.nan
    prior = bayes.OutlierPrior(errors="full", shift_covariance=100)
    frame = pd.DataFrame(y, index, ["u", "v"])
    return bayes.sample(frame, 0, model="outliers", prior=prior, covariates=x)


def common(draws):
    return draws["loadings"] @ draws.get("factor_corr", np.eye(2)) @ draws["loadings"].mT


def test_equally_strong_factors_are_aligned(post, data):
    assert post.summary()["r_hat"].max() < 1.02
    assert post.standardized().draws["loadings"].std((0, 1)).max() < 2 / np.sqrt(len(data))
    np.testing.assert_allclose(common(post.draws), common(post._raw), atol=1e-9)


@pytest.mark.parametrize(
    ("method", "options"),
    [pytest.param("geomin", {}, marks=pytest.mark.slow), ("triangular", {"order": ["e", "a"]})],
)
def test_rotated_draws_have_the_analytic_spread(post, data, method, options):
    fit = jaxfa.fit(data, 2).rotate(method, **options).standardized()
    turned = post.rotate(method, **options)
    kept = pickle.loads(pickle.dumps(turned))
    assert (kept.rotation, kept.rotation_options) == (fit.rotation, fit.rotation_options)
    assert f"rotated by {method}" in repr(kept)
    np.testing.assert_allclose(common(turned.draws), common(post.draws), atol=1e-9)
    draws, errors = turned.standardized().draws["loadings"], fit.standard_errors().loadings
    if np.abs(draws.mean((0, 1)) - fit.loadings).max(axis=None) > 0.5:
        draws = draws[..., ::-1]  # Equal factors have no order.
    free = errors.to_numpy() > 0
    assert (draws[..., ~free] == 0).all()
    ratios = draws.std((0, 1))[free] / errors.to_numpy()[free]
    assert np.abs(ratios - 1).max() < SPREAD
    assert ((draws.mean((0, 1)) - fit.loadings).abs() / errors).to_numpy()[free].max() < SHIFT
    np.testing.assert_array_equal(turned.rotate("canonical").loadings, post.loadings)


def test_standardized_draws_have_a_unit_diagonal(post, shifted):
    draws = post.standardized().draws
    np.testing.assert_allclose((draws["loadings"] ** 2).sum(-1) + draws["uniquenesses"], 1)
    np.testing.assert_allclose(np.diag(shifted.standardized().error_covariance), 1)


def test_summary_describes_the_draws(post):
    row = post.summary("loadings", level=0.9).loc["loadings[c, F2]"]
    draws = post.draws["loadings"][..., 2, 1]
    assert list(row.index) == ["mean", "sd", "5%", "95%", "r_hat", "ess", "inefficiency"]
    assert row["mean"] == pytest.approx(post.loadings.loc["c", "F2"])
    assert row["95%"] == pytest.approx(np.quantile(draws, 0.95))
    assert row["ess"] * row["inefficiency"] == pytest.approx(draws.size)


def test_it_is_immutable_and_survives_pickling(post):
    copy = pickle.loads(pickle.dumps(post.standardized()))
    pd.testing.assert_frame_equal(copy.summary(), post.standardized().summary())
    with pytest.raises(ValueError, match="read-only"):
        copy.draws["loadings"][0] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        copy.method = "nuts"


def test_predictive_rows_resemble_the_data(post, data):
    tables = post.predictive(100)
    assert tables.shape == (100, *data.shape)
    standard = (tables.reshape(-1, 8) - data.mean().to_numpy()) / data.std().to_numpy()
    np.testing.assert_allclose(standard.mean(0), 0, atol=0.03)
    np.testing.assert_allclose(np.cov(standard.T), data.corr(), atol=0.03)


def test_named_factors_are_named_everywhere(post):
    named = post.rotate("geomin").rename_factors(["p", "q"])
    assert list(named.loadings) == list(named.factor_corr.index) == ["p", "q"]
    assert list(named.scores(level=0.9).upper) == ["p", "q"]
    assert "loadings[a, q]" in named.summary("loadings").index
    assert pickle.loads(pickle.dumps(named.standardized())).factor_names == ["p", "q"]
    assert jaxfa.congruence(named, named).matches["match"].tolist() == ["p", "q"]
    with pytest.warns(jaxfa.DataWarning, match="dropped"):
        assert named.rotate("canonical").factor_names == ["F1", "F2"]


def test_outliers_are_reported_by_row(shifted):
    probability = shifted.outlier_probability
    assert list(probability.index[probability > 0.5]) == ["r3"]
    assert np.isnan(probability["r5"])
    np.testing.assert_allclose(shifted.shifts.loc["r3"], [9, -9], atol=3)
    np.testing.assert_allclose(shifted.coefficients.loc["dose"], [2, -1], atol=0.4)
    assert shifted.loadings is None


def test_predictions_follow_new_covariates_and_include_shifts(shifted):
    tables = shifted.predictive(4000, covariates=pd.DataFrame({"dose": [0.0, 1.0]}))
    slopes = np.diff(np.median(tables, axis=0), axis=0)[0]
    np.testing.assert_allclose(slopes, shifted.coefficients.loc["dose"], atol=0.15)
    expected = np.diag(shifted.error_covariance) + 0.1 * 100
    np.testing.assert_allclose(tables.var(0).mean(0), expected, rtol=0.25)


@pytest.mark.slow
@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
def test_arviz_gets_labelled_draws(post, shifted):
    arviz = pytest.importorskip("arviz")
    converted = post.to_arviz()
    found = converted.posterior["loadings"].sel(variable="c", factor="F2")
    np.testing.assert_array_equal(found, post.draws["loadings"][..., 2, 1])
    ours = post.summary("uniquenesses")
    np.testing.assert_allclose(arviz.rhat(converted)["uniquenesses"], ours["r_hat"], rtol=1e-6)
    np.testing.assert_allclose(arviz.ess(converted)["uniquenesses"], ours["ess"], rtol=0.1)
    assert "r5" not in list(shifted.to_arviz().observed_data["row"].to_numpy())


def test_misuse_is_named(post, shifted, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    for call, error, message in (
        (post.to_arviz, ImportError, "pip install arviz"),
        (lambda: post.outlier_probability, AttributeError, "model='outliers'"),
        (lambda: post.summary("df"), ValueError, "Unknown parameter"),
        (lambda: post.rotate("spin"), ValueError, "Unknown rotation"),
        (lambda: post.rotate("none"), ValueError, "unrotated fit is 'canonical'"),
        (lambda: post.predictive(covariates=[[1.0]]), ValueError, "without any"),
        (lambda: shifted.predictive(n_rows=3), ValueError, "has covariates"),
        (lambda: shifted.rotate("varimax"), ValueError, "no factors"),
    ):
        with pytest.raises(error, match=message):
            call()


def test_plots_show_the_draws_and_the_outliers(post, shifted):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    first, second, third = figure.subplots(3)
    lines = jaxfa.plot.trace(post, "uniquenesses[b]", ax=first).lines
    np.testing.assert_array_equal(
        [x.get_ydata() for x in lines], post.draws["uniquenesses"][..., 1]
    )
    assert jaxfa.plot.trace(post, ax=second).get_ylabel() == post.summary()["r_hat"].idxmax()
    jaxfa.plot.outlier_probability(shifted, ax=third)
    assert [text.get_text() for text in third.texts] == ["r3"]
    with pytest.raises(ValueError, match="Unknown parameter"):
        jaxfa.plot.trace(post, "df")
    with pytest.raises(ValueError, match="model='outliers'"):
        jaxfa.plot.outlier_probability(post)
    with pytest.raises(TypeError, match=r"bayes\.sample"):
        jaxfa.plot.trace(post.draws)
