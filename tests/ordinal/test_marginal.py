"""Marginal maximum likelihood, against dense quadratures and finite differences."""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import jaxfa
from tests.ordinal.cases import ONE, REFERENCE, TWO, answers, table

FIVE = ["N1", "N2", "N3", "N4", "N5"]
slow = pytest.mark.slow


@cache
def confirmed(name):
    case = REFERENCE["marginal"][name]
    return jaxfa.cfa(table(case["data"]), case["model"], ordered=True, estimator="ml")


def assert_matches(fit, case):
    irt, errors = fit.irt_parameters(), fit.standard_errors().irt_parameters()
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-3)
    assert fit.converged
    assert fit.quadrature["error"] < 0.01
    for table_, suffix, tolerance in ((irt, "", 1e-5), (errors, "_se", 2e-4)):
        slopes = table_.filter(like="slope").sum(axis=1)
        np.testing.assert_allclose(slopes, case[f"slopes{suffix}"], rtol=tolerance)
        np.testing.assert_allclose(
            table_.filter(like="cut"), case[f"cuts{suffix}"], rtol=tolerance, atol=1e-5
        )
    np.testing.assert_allclose(irt.filter(like="difficulty"), case["difficulties"], atol=1e-4)
    np.testing.assert_allclose(fit.thresholds, case["thresholds"], atol=1e-5)
    np.testing.assert_allclose(fit.standardized().loadings.sum(axis=1), case["loadings"], atol=1e-5)
    unit = np.sqrt(np.diag(getattr(fit, "factor_cov", fit.factor_corr)))
    for ours, name in zip(fit.scores(return_sd=True), ("eap", "eap_sd"), strict=True):
        np.testing.assert_allclose(ours.iloc[case["score_rows"]] / unit, case[name], atol=1e-4)


@pytest.mark.parametrize(
    "name", ["bfi_neuroticism", *(pytest.param(x, marks=slow) for x in ("lsat", "bfi_two_factors"))]
)
def test_reference_cases(name):
    fit, case = confirmed(name), REFERENCE["marginal"][name]
    assert_matches(fit, case)
    if "factor_corr" in case:
        row = fit.parameters(True).query("op == '~~' and lhs != rhs").iloc[0]
        assert [row.estimate, row.se] == pytest.approx(
            [case["factor_corr"], case["factor_corr_se"]], rel=2e-4
        )


def test_one_exploratory_factor_is_the_same_model():
    fit = jaxfa.fit(table()[FIVE], 1, ordered=True, estimator="ml")
    assert_matches(fit, REFERENCE["marginal"]["bfi_neuroticism"])
    assert fit.bic == pytest.approx(-2 * fit.loglik + 30 * np.log(2800))
    assert fit.model.log_prob(table()[FIVE].to_numpy() - 1).sum() == pytest.approx(
        fit.loglik, abs=1e-3
    )
    sandwich, other = (
        fit.standard_errors("sandwich"),
        confirmed("bfi_neuroticism").standard_errors("sandwich"),
    )
    np.testing.assert_allclose(sandwich.irt_parameters(), other.irt_parameters(), rtol=1e-4)


def dense_rows(values, slopes, cuts, mean, sd, loading):
    """Each row's log-likelihood, for four items and then a continuous column."""
    z = np.linspace(-7, 7, 141)
    edges = np.pad(cuts, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    total = np.tile(stats.norm.pdf(z) * 0.1, (len(values), 1))
    for j, column in enumerate(values.T[:4]):
        chances = np.diff(special.ndtr(edges[j][:, None] - slopes[j] * z), axis=0)
        seen = ~np.isnan(column)
        total[seen] *= chances[column[seen].astype(int) - 1]
    seen = ~np.isnan(values[:, 4])
    total[seen] *= stats.norm.pdf(values[seen, 4:], mean + loading * z, sd)
    return np.log(total.sum(1))


def test_a_continuous_column_and_the_sandwich_match_a_dense_likelihood():
    data = table()[FIVE].assign(N5=lambda x: 50 + 10 * x["N5"])
    options = {"estimator": "ml", "std_lv": True, "parameterization": "theta"}
    fit = jaxfa.cfa(data, ONE, ordered=FIVE[:4], **options)
    rows = fit.parameters().query("se > 0")
    point, values = rows["estimate"].to_numpy(), data.to_numpy()

    def each(x):
        return dense_rows(values, x[:4], x[7:].reshape(4, 5), x[6], np.sqrt(x[5]), x[4])

    assert each(point).sum() == pytest.approx(fit.loglik, abs=1e-3)
    steps = 1e-2 * np.diag(rows["se"])
    gradients = np.array([(each(point + h) - each(point - h)) / 2e-2 for h in steps]).T
    assert np.abs(gradients.sum(0)).max() < 1e-3
    # Along a few directions, in units of the errors, the curvature is the covariance's inverse.
    errors = fit.standard_errors()
    covariance = errors.covariance.to_numpy()[np.ix_(rows.index, rows.index)] / np.outer(
        rows["se"], rows["se"]
    )
    for direction in np.random.default_rng(0).normal(size=(4, len(point))):
        move = direction @ steps
        bend = (2 * each(point) - each(point + move) - each(point - move)).sum() / 1e-4
        assert bend == pytest.approx(direction @ np.linalg.solve(covariance, direction), rel=1e-3)
    sandwich = np.sqrt(np.diag(covariance @ gradients.T @ gradients @ covariance)) * rows["se"]
    np.testing.assert_allclose(
        fit.parameters(errors="sandwich")["se"][rows.index], sandwich, rtol=1e-3
    )


def test_nested_likelihoods():
    free = confirmed("bfi_neuroticism")
    tied = jaxfa.cfa(table(), "N =~ N1 + N2 + N3 + a*N4 + a*N5", ordered=True, estimator="ml")
    test = jaxfa.lr_test(tied, free)
    assert test[:2] == pytest.approx((2 * (free.loglik - tied.loglik), 1))
    gap = free.standard_errors().delta(lambda x: x["N=~N4"] - x["N=~N5"])
    assert test.statistic == pytest.approx(gap["z"][0] ** 2, rel=0.05)
    with pytest.raises(ValueError, match="estimators differ"):
        jaxfa.lr_test(tied, jaxfa.cfa(table(), ONE, ordered=True))


def test_models_that_cannot_be_integrated_name_the_alternative():
    data = table().loc[:, "A1":"N5"]
    four = "\n".join(f"{x} =~ {x}1 + {x}2 + {x}3" for x in "ACEN")
    with pytest.raises(ValueError, match=r"at most 3 factors.*estimator='wlsmv'"):
        jaxfa.fit(data, 4, ordered=True, estimator="ml")
    for text, why in (
        (four, "at most 3"),
        (f"{TWO}; N1 ~~ N2", "cannot covary"),
        (f"{TWO}; N1 ~ C1", "predictor"),
    ):
        with pytest.raises(ValueError, match=f"{why}.*estimator='wlsmv'"):
            jaxfa.cfa(data, text, ordered=True, estimator="ml")


@slow
def test_a_coarse_grid_is_reported():
    with pytest.warns(jaxfa.ConvergenceWarning, match="quadrature is not accurate"):
        fit = jaxfa.fit(table()[FIVE], 1, ordered=True, estimator="ml", n_nodes=11)
    assert fit.quadrature["error"] > 1


@slow
def test_a_long_sharp_scale_gets_the_nodes_that_it_needs():
    data, _ = answers(np.random.default_rng(1), 800, np.full(30, 0.93), [-1.2, -0.4, 0.4, 1.2])
    fit = jaxfa.fit(data, 1, ordered=True, estimator="ml")
    fine = jaxfa.core.GradedModel(fit.model.slopes, fit.model.cuts, n_nodes=2000)
    assert fit.loglik == pytest.approx(float(fine.log_prob(data.to_numpy()).sum()), abs=0.01)
    assert fit.quadrature["n_nodes"] > 100


@slow
def test_three_factors_agree_with_a_product_grid():
    columns = [f"{scale}{k}" for scale in "NCE" for k in (1, 2, 4)]
    data = table()[columns].dropna().head(500)
    fit = jaxfa.fit(data, 3, ordered=True, estimator="ml")
    line, (slopes, cuts) = np.linspace(-6, 6, 49), (fit.model.slopes, fit.model.cuts)
    nodes = np.stack(np.meshgrid(line, line, line), -1).reshape(-1, 3)
    edges = np.pad(cuts, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    chances = np.diff(special.ndtr(edges[..., None] - (slopes @ nodes.T)[:, None]), axis=1)
    masses = stats.norm.pdf(nodes).prod(1) / 64
    rows = data.to_numpy(int) - 1
    exact = sum(np.log(chances[np.arange(9), row].prod(0) @ masses) for row in rows)
    assert fit.loglik == pytest.approx(exact, abs=0.01)
    squares = jaxfa.fit(data, 3, ordered=True).rotate("geomin")
    ours = fit.rotate("geomin")
    assert jaxfa.congruence(ours, squares).matches["congruence"].min() > 0.99
    ratios = ours.standard_errors().uniquenesses / squares.standard_errors().uniquenesses
    assert 0.8 < ratios.median() < 1.3


@slow
def test_groups_that_share_nothing_add_up():
    data = table()
    both = jaxfa.cfa(data, ONE, group="gender", ordered=True, estimator="ml")
    apart = {
        x: jaxfa.cfa(own, ONE, ordered=True, estimator="ml") for x, own in data.groupby("gender")
    }
    assert both.loglik == pytest.approx(sum(fit.loglik for fit in apart.values()), abs=1e-3)
    for value, fit in apart.items():
        errors = both.standard_errors().irt_parameters().loc[value]
        np.testing.assert_allclose(errors, fit.standard_errors().irt_parameters(), rtol=1e-3)
    equal = {"group_equal": ["loadings", "thresholds"], "ordered": True, "estimator": "ml"}
    delta, theta = (
        jaxfa.cfa(data, ONE, group="gender", parameterization=x, **equal)
        for x in ("delta", "theta")
    )
    assert delta.loglik == pytest.approx(theta.loglik, abs=1e-3)
    np.testing.assert_allclose(
        *(x.standard_errors().irt_parameters() for x in (delta, theta)), rtol=1e-3
    )
