"""Minimum residual and principal axes. `psych.R` makes the expected values in `psych.json`."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxfa
from jaxfa.sklearn import FactorAnalysis
from tests.simulate import simulate

PSYCH = json.loads(Path(__file__).with_name("psych.json").read_text())
MARKS = jaxfa.datasets.exam_marks()
GAPPY = MARKS.mask(np.arange(MARKS.size).reshape(MARKS.shape) % 11 == 0)
BODIES = jaxfa.datasets.athletes().select_dtypes("number").iloc[:, [0, 2, 3, 5, 6, 7, 8, 10]]
INDEFINITE = np.array(PSYCH["indefinite"]["matrix"]).reshape(6, 6)


def expected(case, name, q):
    return np.reshape(PSYCH[case][name], (q, -1)).T


def on_correlations(fit, data):
    return fit.loadings.div(data.std(ddof=0), axis=0)


@pytest.mark.parametrize(("case", "data"), [("marks", MARKS), ("gappy", GAPPY)])
def test_the_loadings_are_those_of_psych(case, data):
    minres = jaxfa.fit(data, 2, estimator="minres").standardized()
    assert (minres.estimator, minres.converged, minres.n_starts) == ("minres", True, 1)
    np.testing.assert_allclose(minres.loadings, expected(case, "minres", 2), atol=1e-4)
    converged = jaxfa.fit(data, 2, estimator="principal_axes").standardized()
    np.testing.assert_allclose(converged.loadings, expected(case, "converged", 2), atol=1e-5)
    stopped = jaxfa.fit(data, 2, estimator="principal_axes", method="psych").standardized()
    np.testing.assert_allclose(stopped.loadings, expected(case, "pa", 2), atol=1e-9)
    rotated = minres.rotate("oblimin").loadings
    order = np.abs(rotated.to_numpy().T @ expected(case, "oblimin", 2)).argmax(0)
    np.testing.assert_allclose(rotated.iloc[:, order], expected(case, "oblimin", 2), atol=3e-4)


def test_a_heywood_case_has_the_loadings_of_psych():
    with pytest.warns(jaxfa.HeywoodWarning, match=r"communality is up to 0\.997.*penalize_uniq"):
        fit = jaxfa.fit(BODIES, 3, estimator="minres", min_uniqueness=0.005)
    wanted = expected("bodies", "minres", 3)
    np.testing.assert_allclose(on_correlations(fit, BODIES), wanted, atol=1e-3)
    assert fit.heywood == list(BODIES.columns[(wanted**2).sum(1) > 0.995])
    with pytest.warns(jaxfa.InformationWarning, match="Held on a bound"):
        errors = fit.standard_errors().uniquenesses
    assert list(errors.index[errors.isna()]) == fit.heywood
    with pytest.warns(jaxfa.HeywoodWarning):
        fit = jaxfa.fit(BODIES, 3, estimator="principal_axes", method="psych")
    np.testing.assert_allclose(on_correlations(fit, BODIES), expected("bodies", "pa", 3), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("minres", {"estimator": "minres"}),
        ("pa", {"estimator": "principal_axes", "method": "psych"}),
    ],
)
def test_an_indefinite_matrix_is_fitted_as_it_is(name, options):
    with pytest.warns(jaxfa.DataWarning, match="not positive definite"):
        fit = jaxfa.fit_covariance(INDEFINITE, 200, 1, **options)
    np.testing.assert_allclose(fit.loadings, expected("indefinite", name, 1), atol=1e-4)
    assert (fit.standard_errors().loadings > 0).all(axis=None)
    with pytest.warns(jaxfa.IdentificationWarning, match="not positive definite"):
        assert fit.fit_indices().dropna().index.tolist() == ["df", "srmr"]
    again = pickle.loads(pickle.dumps(fit))
    assert again.summary() == fit.summary()
    with pytest.warns(jaxfa.DataWarning, match="not positive definite"):
        assert jaxfa.select(INDEFINITE, 1, n_obs=200, **options).best.loglik == fit.loglik


def plain_iteration(matrix, q, tol, most):
    communalities = 1 - 1 / np.diag(np.linalg.inv(matrix))
    for count in range(1, most + 1):  # noqa: B007
        values, vectors = np.linalg.eigh(matrix - np.diag(1 - communalities))
        before, communalities = communalities, vectors[:, -q:] ** 2 @ values[-q:]
        if np.abs(communalities - before).max() < tol:
            break
    return communalities, count


@pytest.mark.parametrize(("tol", "most"), [(None, None), (1e-7, 500)])
def test_the_rule_of_spss_stops_when_no_communality_moves(tol, most):
    options = {"estimator": "principal_axes", "method": "spss", "tol": tol, "max_iter": most}
    fit = jaxfa.fit_covariance(MARKS.corr(), 88, 2, **options)
    wanted, count = plain_iteration(MARKS.corr().to_numpy(), 2, tol or 1e-3, most or 25)
    np.testing.assert_allclose(fit.communalities, wanted, atol=1e-12)
    assert fit.n_steps == count
    with pytest.warns(jaxfa.ConvergenceWarning, match="after 3 steps. Raise max_iter"):
        jaxfa.fit(MARKS, 2, **options | {"max_iter": 3})


def test_weights_repeat_rows_and_covariates_are_partialled_out():
    data, weights = simulate(), 1 + np.arange(120) % 3
    x = np.random.default_rng(0).normal(size=(120, 2))
    fit = jaxfa.fit(data + x[:, :1], 2, estimator="minres", covariates=x, sample_weight=weights)
    y, design = (np.repeat(a, weights, 0) for a in (data + x[:, :1], np.c_[np.ones(120), x]))
    slopes = np.linalg.lstsq(design, y)[0]
    plain = jaxfa.fit(y - design @ slopes, 2, estimator="minres")
    np.testing.assert_allclose(np.vstack([fit.mean, fit.coefficients]), slopes, atol=1e-10)
    np.testing.assert_allclose(fit.loadings, plain.loadings, atol=1e-6)
    scale = plain.loadings @ plain.loadings.T + np.diag(plain.uniquenesses)
    loglik = stats.multivariate_normal.logpdf(y - design @ slopes, cov=scale).sum()
    assert fit.loglik == pytest.approx(loglik)
    scores = (y - design @ slopes) @ np.linalg.solve(scale, plain.loadings)
    np.testing.assert_allclose(plain.scores(), scores, atol=1e-10)


@pytest.mark.filterwarnings("ignore:The weights are not whole")
@pytest.mark.parametrize("rotation", ["canonical", "geomin"])
def test_influences_are_derivatives_in_the_weights_and_fill_the_sandwich(rotation):
    data = simulate(missing=0.1)

    def fitted(weights):
        fit = jaxfa.fit(data, 2, estimator="minres", sample_weight=weights, tol=1e-16)
        return fit.rotate(rotation)

    fit = fitted(None)
    influence, errors = fit.influence(), fit.standard_errors()
    assert errors.kind == "sandwich"
    np.testing.assert_allclose(errors.table()["se"], np.linalg.norm(influence, axis=0), rtol=1e-6)
    for row in (0, 5):
        up, down = (fitted(1 + step * (np.arange(120) == row)) for step in (0.01, -0.01))
        for name in ("loadings", "uniquenesses", "mean"):
            slope = np.ravel(getattr(up, name) - getattr(down, name)) / 0.02
            np.testing.assert_allclose(influence[name].iloc[row], slope, atol=2e-5)


def test_the_errors_of_a_matrix_are_the_delta_method_under_normality():
    fitted = jaxfa.fit_covariance(MARKS.cov(), 88, 2, estimator="minres")
    matrix = (fitted.loadings @ fitted.loadings.T + np.diag(fitted.uniquenesses)).to_numpy()

    def estimates(moved):
        fit = jaxfa.fit_covariance(moved, 88, 2, estimator="minres", tol=1e-16)
        return np.r_[np.ravel(fit.loadings), fit.uniquenesses]

    (a, b), slopes = np.triu_indices(5), []
    for j, k in zip(a, b, strict=True):
        change = np.zeros((5, 5))
        change[j, k] = change[k, j] = 0.05
        slopes.append((estimates(matrix + change) - estimates(matrix - change)) / 0.1)
    wishart = (matrix[a][:, a] * matrix[b][:, b] + matrix[a][:, b] * matrix[b][:, a]) / 88
    errors = jaxfa.fit_covariance(matrix, 88, 2, estimator="minres").standard_errors()
    found = np.r_[np.ravel(errors.loadings), errors.uniquenesses]
    np.testing.assert_allclose(found**2, np.diag(np.transpose(slopes) @ wishart @ slopes), 2e-3)


@pytest.mark.filterwarnings("ignore::jaxfa.InformationWarning")
def test_the_bootstrap_refits_by_least_squares():
    data = simulate(600)
    x = np.random.default_rng(0).normal(size=600)
    fit = jaxfa.fit(data, 2, estimator="principal_axes", method="spss", covariates=x)
    for shown in (fit, fit.rotate("varimax").standardized()):
        errors = shown.standard_errors("bootstrap", n_boot=150)
        ratios = (errors.table()["se"] / shown.standard_errors().table()["se"]).to_numpy()
        assert errors.n_failed == 0
        assert 0.75 < ratios.min() < ratios.max() < 1.25


def test_the_test_of_the_residuals_is_a_least_weighted_sum():
    fit = jaxfa.fit_covariance(simulate().corr(), 120, 2, estimator="minres")
    loadings = fit.loadings.to_numpy()
    scale = loadings @ loadings.T + np.diag(fit.uniquenesses)
    root, residuals = np.linalg.cholesky(np.linalg.inv(scale)), simulate().corr().to_numpy() - scale

    def left(change):
        half = change[7:].reshape(7, 2) @ loadings.T
        return (root.T @ (residuals - half - half.T - np.diag(change[:7])) @ root).ravel()

    indices = fit.fit_indices()
    assert indices["chi_square"] == pytest.approx(120 * optimize.least_squares(left, [0] * 21).cost)
    assert indices["df"] == 8
    assert indices["srmr"] == pytest.approx(np.sqrt((residuals**2).sum() / 2 / 28))


def test_nothing_of_maximum_likelihood_is_passed_off():
    one, two = (jaxfa.fit(MARKS, q, estimator="minres") for q in (1, 2))
    for call in (
        two.lr_test,
        lambda: two.standard_errors("observed"),
        lambda: two.summary("observed"),
        lambda: jaxfa.bootstrap_test(one, two),
    ):
        with pytest.raises(ValueError, match="likelihood"):
            call()
    summary = two.summary()
    assert "Minimum residual" in summary
    assert "(sandwich)" in summary
    assert "likelihood" not in summary
    with pytest.warns(jaxfa.IdentificationWarning, match="with gaps"):
        assert np.isnan(jaxfa.fit(GAPPY, 1, estimator="minres").fit_indices()["chi_square"])


def test_every_front_door_gives_the_same_fit():
    data = simulate()
    fit = jaxfa.fit(data, 2, estimator="minres")
    grid = jaxfa.select(data, [1, 2], estimator="minres", criterion="cv", n_starts=3)
    assert grid.best.n_factors == 2
    for other in (
        grid.best,
        jaxfa.fit_many([data[:60], data], 2, estimator="minres")[1],
        jaxfa.fit_covariance(data.cov(ddof=0), 120, 2, estimator="minres"),
        FactorAnalysis(2, estimator="minres").fit(data).result_,
    ):
        np.testing.assert_allclose(other.loadings, fit.loadings, atol=1e-5)
        assert other.loglik == pytest.approx(fit.loglik)


APART = MARKS.assign(vectors=MARKS["vectors"][:40], algebra=MARKS["algebra"][40:])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (MARKS, {"estimator": "pa"}, "called 'principal_axes' here"),
        (MARKS, {"estimator": "MLR"}, "standard_errors"),
        (MARKS, {"estimator": None, "method": "minres"}, "write estimator='minres'"),
        (MARKS, {"estimator": None, "method": "spss"}, "rule for estimator='principal_axes'"),
        (MARKS, {"family": "t"}, "the t family needs estimator='ml'"),
        (MARKS, {"method": "em"}, "choices for estimator='minres'"),
        (MARKS, {"penalize_uniquenesses": True}, "penalty on the likelihood"),
        (MARKS, {"estimator": "principal_axes", "method": "spss", "n_starts": 4}, "one start"),
        (APART, {}, "'vectors' and 'algebra' have no correlation"),
        (pd.DataFrame(np.random.default_rng(0).normal(size=(9, 2001))), {}, "at most 2000"),
    ],
)
def test_what_least_squares_cannot_do_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        jaxfa.fit(data, 1, **{"estimator": "minres"} | options)


@pytest.mark.filterwarnings("ignore:The correlations are not positive definite")
def test_a_pair_with_few_rows_is_doubted_and_a_batch_names_one_with_none():
    with pytest.warns(jaxfa.DataWarning, match="'vectors' and 'algebra' share only 6 rows"):
        jaxfa.fit(APART.assign(vectors=MARKS["vectors"][:46]), 1, estimator="minres")
    with pytest.raises(ValueError, match="no correlation in data set 1"):
        jaxfa.fit_many([MARKS, APART], 1, estimator="minres")


def test_an_impossible_correlation_is_refused():
    with pytest.raises(ValueError, match=r"correlation of 4\.5"):
        jaxfa.fit_covariance([[1], [4.5, 1], [0.3, 0.4, 1]], 50, 1, estimator="minres")
