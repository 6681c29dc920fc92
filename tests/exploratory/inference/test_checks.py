"""Tests of fit, and the ways to choose the number of factors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxfa
from jaxfa.exploratory._fit_indices import extremes
from tests import dense
from tests.exploratory.inference.examples import loglik, maximum, skewed_rows
from tests.simulate import simulate


@pytest.mark.parametrize(("n_factors", "statistic", "df"), [(1, 8.651, 5), (2, 0.075, 1)])
def test_the_examination_marks_give_the_published_chi_squares(n_factors, statistic, df):
    fit = jaxfa.fit(jaxfa.datasets.exam_marks(), n_factors)
    test = fit.lr_test()
    assert (round(test.statistic, 3), test.df) == (statistic, df)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, df))
    assert fit.lr_test(bartlett=False).statistic == fit.fit_indices()["chi_square"] > statistic
    with pytest.raises(TypeError, match=r"not this FactorFit.*bootstrap_test"):
        fit.lr_test(fit)


def unrestricted(values, density, own, diagonal=False):
    """The maximum over the centre, the scale matrix and a family's `own` parameters."""
    free = np.eye(7, dtype=bool) if diagonal else np.tri(7, dtype=bool)

    def function(x):
        root = np.zeros((7, 7))
        root[free] = x[7 : 7 + free.sum()]
        return density(values - x[:7], root @ root.T, x[7 + free.sum() :]).sum()

    start = np.linalg.cholesky(np.cov(np.nan_to_num(values - np.nanmean(values, axis=0)).T))
    return maximum(function, np.r_[np.nanmean(values, axis=0), start[free], own])


def t_density(residuals, scale, own):
    seen = ~np.isnan(residuals)
    scales = np.where(seen[:, :, None] & seen[:, None], scale, np.eye(7))
    filled, p, df = np.nan_to_num(residuals), seen.sum(axis=1), np.exp(own[0])
    squared = (filled * np.linalg.solve(scales, filled[..., None])[..., 0]).sum(axis=1)
    constant = special.gammaln((df + p) / 2) - special.gammaln(df / 2) - p * np.log(df * np.pi) / 2
    return constant - np.linalg.slogdet(scales)[1] / 2 - (df + p) * np.log1p(squared / df) / 2


@pytest.mark.parametrize("missing", [0, pytest.param(0.1, marks=pytest.mark.slow)])
def test_the_t_family_against_an_independent_optimiser(missing):
    values = simulate(df=5, missing=missing).to_numpy()
    fit = jaxfa.fit(values, 2, "t")
    full, none = (unrestricted(values, t_density, [1.5], diagonal) for diagonal in (False, True))
    statistic, baseline = 2 * (full - fit.loglik), 2 * (full - none)
    assert fit.lr_test()[:2] == pytest.approx((statistic, 8), abs=1e-4)
    tli = (baseline / 21 - statistic / 8) / (baseline / 21 - 1)
    assert fit.fit_indices()["tli"] == pytest.approx(tli, abs=1e-6)
    with pytest.raises(ValueError, match="normal family on complete data"):
        fit.lr_test(bartlett=True)


@pytest.mark.slow
def test_the_skew_normal_family_against_an_independent_optimiser(skew_fit):
    def density(residuals, scale, slant):
        symmetric = stats.multivariate_normal(cov=scale).logpdf(residuals)
        return symmetric + np.log(2) + special.log_ndtr(residuals @ slant)

    values = skewed_rows()
    # BFGS stops short of the maximum here, so it gives a bound, and a dense density the value.
    full = loglik(extremes(skew_fit._state)[1].found.model, values)
    assert full - 0.1 < unrestricted(values, density, np.full(7, 0.5)) < full + 1e-6
    none = stats.norm.logpdf(values, values.mean(axis=0), values.std(axis=0)).sum()
    statistic, baseline = 2 * (full - skew_fit.loglik), 2 * (full - none)
    df = 7 + 28 + 7 - skew_fit.n_params
    assert skew_fit.lr_test()[:2] == pytest.approx((statistic, df), abs=1e-4)
    tli = (baseline / 28 - statistic / df) / (baseline / 28 - 1)
    assert skew_fit.fit_indices()["tli"] == pytest.approx(tli, abs=1e-6)


def never_together():
    data = simulate()
    data.loc[:59, "a"] = data.loc[60:, "b"] = np.nan
    return data


@pytest.mark.filterwarnings("ignore::jaxfa.FitWarning")
@pytest.mark.parametrize(
    ("data", "options", "reason"),
    [
        (simulate().iloc[:, 2:6], {}, "no degrees of freedom"),
        (simulate(7), {}, "needs more rows"),
        (simulate().assign(g=lambda x: x["a"] + x["e"]), {}, "unbounded"),
        pytest.param(never_together(), {}, "never observed together", marks=pytest.mark.slow),
        pytest.param(
            simulate(df=5), {"family": "contaminated_errors"}, "no form", marks=pytest.mark.slow
        ),
        pytest.param(
            skewed_rows(),
            {"family": "skew_normal", "penalize_skewness": True},
            "penalised",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_an_undefined_test_is_nan_with_a_reason(data, options, reason):
    fit = jaxfa.fit(data, 2, **options)
    with pytest.warns(jaxfa.IdentificationWarning, match=reason):
        assert np.isnan(fit.lr_test().p_value)
    with pytest.warns(jaxfa.IdentificationWarning, match=reason):
        assert fit.fit_indices().drop("df").isna().all()


@pytest.mark.filterwarnings("ignore::jaxfa.HeywoodWarning")
def test_cross_validation_matches_a_plain_loop():
    data = simulate(df=5) * np.arange(1, 8)
    grid = jaxfa.select(data, [1, 2], ["normal", "t"], criterion="cv", n_folds=3)
    fold = np.random.default_rng(0).permutation(120) % 3

    def held_out(family, q, k):
        model = jaxfa.fit(data, q, family, sample_weight=1.0 * (fold != k)).model
        return dense.log_density(model, data[fold == k].to_numpy()).sum()

    expected = [sum(held_out(*key, k) for k in range(3)) for key in grid]
    assert_allclose(grid.table["cv_loglik"], expected, atol=0.01, rtol=0)
    assert grid.best is grid["t", 2]


@pytest.mark.parametrize("missing", [0, 0.1])
def test_parallel_analysis_counts_the_factors(missing):
    assert jaxfa.parallel_analysis(simulate(300, missing=missing)).n_factors == 2


def test_columns_that_are_missing_together_make_no_factor():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(0.8 * rng.normal(size=(1000, 1)) + 0.6 * rng.normal(size=(1000, 8)))
    data.iloc[:600, 4:] = np.nan
    found = jaxfa.parallel_analysis(data, n_draws=30)
    assert found.n_factors == 1
    np.testing.assert_allclose(found.table["eigenvalue"], np.linalg.eigvalsh(data.corr())[::-1])
    data.iloc[600:, 0] = np.nan
    with pytest.warns(jaxfa.DataWarning, match="0 and 4 never vary together"):
        jaxfa.parallel_analysis(data, n_draws=2)


def test_parallel_analysis_has_the_eigenvalues_of_the_data_and_of_noise():
    data, noise = simulate(300), np.random.default_rng(0).normal(size=(500, 300, 7))
    table = jaxfa.parallel_analysis(data, n_draws=500).table
    draws = np.linalg.eigvalsh([np.corrcoef(values.T) for values in noise])[:, ::-1]
    assert_allclose(table["eigenvalue"], np.linalg.eigvalsh(data.corr())[::-1])
    assert_allclose(table["mean"], draws.mean(axis=0), atol=0.01)
    assert_allclose(table["threshold"], np.quantile(draws, 0.95, axis=0), atol=0.025)
    assert jaxfa.parallel_analysis(noise[0]).n_factors == 0


@pytest.mark.filterwarnings("ignore::jaxfa.DataWarning")
def test_kmo_takes_weights_and_refuses_dependent_columns():
    data, counts = simulate(), 1 + np.arange(120) % 3
    repeated = jaxfa.kmo(data.loc[data.index.repeat(counts)])
    assert_allclose(jaxfa.kmo(data, sample_weight=counts).variables, repeated.variables)
    with pytest.raises(ValueError, match="not positive definite"):
        jaxfa.kmo(data.assign(g=data["a"] + data["b"]))
