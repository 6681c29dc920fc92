"""Data on which other tools go wrong."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxfa
from tests.simulate import simulate


@pytest.fixture(scope="module")
def data():
    return simulate(df=5)


@pytest.fixture(scope="module")
def fit(data):
    return jaxfa.fit(data, 2, "t")


def assert_same_solution(first, second, atol=1e-4):
    first, second = first.standardized(), second.standardized()
    np.testing.assert_allclose(first.loadings, second.loadings.loc[first.loadings.index], atol=atol)


def test_units_and_offsets_do_not_matter(fit, data):
    units = 10.0 ** np.linspace(-6, 6, 7)
    scaled = jaxfa.fit(data * units, 2, "t")
    assert_same_solution(scaled, fit)
    np.testing.assert_allclose(scaled.loadings / units[:, None], fit.loadings, atol=1e-4)
    assert scaled.loglik == pytest.approx(fit.loglik - 120 * np.log(units).sum(), abs=1e-6)
    shifted = jaxfa.fit(data + 1e9, 2, "t")
    assert_same_solution(shifted, fit)
    for other in (scaled, shifted):
        np.testing.assert_allclose(
            other.standardized().standard_errors().loadings,
            fit.standardized().standard_errors().loadings,
            rtol=1e-3,
        )


def test_the_same_call_gives_identical_output(fit, data):
    again = jaxfa.fit(data, 2, "t")
    assert again.loglik == fit.loglik
    pd.testing.assert_frame_equal(again.loadings, fit.loadings, check_exact=True)


def test_order_and_seed_do_not_matter(fit, data):
    shuffled = data.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=0)
    assert_same_solution(jaxfa.fit(shuffled, 2, "t", seed=7), fit)


@pytest.mark.parametrize("family", ["t", "contaminated"])
def test_one_wild_value_gets_a_tiny_weight(data, family):
    wild = data.copy()
    wild.iloc[3, 2] = 99999
    fit = jaxfa.fit(wild, 2, family)
    clean = jaxfa.fit(data.drop(index=3), 2, "t" if family == "t" else "normal")
    assert_same_solution(fit, clean, atol=0.03)
    assert fit.robust_weights[3] < 1e-6 < 0.01 < fit.robust_weights.drop(3).min()


def test_weights_are_repeated_rows(data):
    counts = np.resize([0, 1, 2, 1], 120)
    weighted = jaxfa.fit(data, 2, "t", sample_weight=counts)
    repeated = jaxfa.fit(data.loc[data.index.repeat(counts)], 2, "t")
    assert weighted.bic == pytest.approx(repeated.bic, abs=1e-6)
    for kind in ("observed", "sandwich"):
        np.testing.assert_allclose(
            weighted.standard_errors(kind).loadings,
            repeated.standard_errors(kind).loadings,
            rtol=1e-3,
        )
    assert len(weighted.robust_weights) == 120


def test_rows_that_are_wholly_missing_change_nothing(fit, data):
    padded = jaxfa.fit(data.reindex(range(-3, 123)), 2, "t")
    assert (padded.loglik, padded.bic, padded.n_obs) == (fit.loglik, fit.bic, 120)
    pd.testing.assert_frame_equal(padded.standard_errors().loadings, fit.standard_errors().loadings)
    assert (padded.scores().loc[-1] == 0).all()
    assert padded.robust_weights[-1] == 1


def test_scores_and_imputations_follow_the_index_and_the_dense_formulas():
    data = simulate(missing=0.15).set_axis(
        [f"r{i}" for i in np.random.default_rng(0).permutation(120)]
    )
    fit = jaxfa.fit(data, 2)
    scores, (filled, sd) = fit.scores(data[data.columns[::-1]], return_sd=True), fit.impute()
    assert scores.mean.index.equals(data.index)
    loadings, mean = fit.loadings.to_numpy(), fit.mean.to_numpy()
    matrix, total = loadings @ loadings.T + np.diag(fit.uniquenesses), 0
    for label, row in data.iterrows():
        seen = row.notna().to_numpy()
        inner, residual = matrix[np.ix_(seen, seen)], (row - mean)[seen].to_numpy()
        both = np.hstack([loadings[seen], matrix[seen]])
        slopes = np.linalg.solve(inner, both)
        variances = np.append([1, 1], np.diag(matrix)) - (slopes * both).sum(axis=0)
        means = [*scores.mean.loc[label], *(filled.loc[label] - mean)]
        np.testing.assert_allclose(means, residual @ slopes, atol=1e-9)
        spreads = np.append(scores.sd.loc[label], sd.loc[label])
        np.testing.assert_allclose(spreads**2, variances, atol=1e-9)
        total += stats.multivariate_normal(cov=inner).logpdf(residual)
    assert fit.loglik == pytest.approx(total, abs=1e-8)
    assert fit.diagnostics()["loglik"].sum() == pytest.approx(total, abs=1e-8)
    np.testing.assert_allclose(fit.scores(data.iloc[[5]]), scores.mean.iloc[[5]], atol=1e-12)


def test_two_columns_that_are_never_seen_together_can_be_fitted():
    data = simulate()
    data.iloc[:60, 0], data.iloc[60:, 1] = np.nan, np.nan
    with warnings.catch_warnings(action="ignore", category=jaxfa.HeywoodWarning):
        fit = jaxfa.fit(data, 2)
    assert fit.converged
    assert_same_solution(fit, jaxfa.fit(simulate(), 2), atol=0.25)


@pytest.mark.parametrize("family", ["normal", "t"])
def test_a_duplicated_column_is_named_and_gives_no_nan(data, family):
    with pytest.warns(jaxfa.FitWarning) as caught:
        fit = jaxfa.fit(data.assign(g=data["a"]), 2, family)
    unbounded = [str(w.message) for w in caught if w.category is jaxfa.DegenerateWarning]
    assert "'a' and 'g'" in unbounded[0]
    assert np.isfinite([fit.loglik, *fit.loadings.to_numpy().ravel()]).all()


def test_a_mostly_zero_column_is_degenerate_under_heavy_tails(data):
    sparse = data.assign(g=np.where(np.arange(120) % 25 == 0, data["g"], 0))
    with pytest.warns(jaxfa.FitWarning) as caught:
        grid = jaxfa.select(sparse, 2, ["normal", "t"])
    assert any(w.category is jaxfa.DegenerateWarning and "'g'" in str(w.message) for w in caught)
    assert grid["t", 2].bic < grid["normal", 2].bic
    assert grid.best is grid["normal", 2]


def test_the_laplace_spike_is_reported():
    data = simulate(df=5)
    data.iloc[:8] = data.median().to_numpy()
    with pytest.warns(jaxfa.DegenerateWarning, match="Laplace density is infinite"):
        fit = jaxfa.fit(data, 2, "laplace", n_starts=2)
    np.testing.assert_allclose(fit.mean, data.iloc[0], atol=1e-4)


def wide(n, p, df=None):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(n, 2)) @ rng.normal(size=(2, p)) + rng.normal(size=(n, p))
    return values if df is None else values / np.sqrt(rng.chisquare(df, (n, 1)) / df)


@pytest.mark.parametrize(("family", "missing"), [("normal", False), ("t", False), ("normal", True)])
def test_wide_data_reach_a_stationary_point(family, missing):
    import jax

    values = wide(40, 300, df=6 if family == "t" else None)
    values[::3, ::7] *= np.nan if missing else 1
    fit = jaxfa.fit(values, 2, family, n_starts=2)
    loglik, slope = jax.value_and_grad(lambda model: model.log_prob(values).sum())(fit.model)
    assert fit.converged
    assert loglik == pytest.approx(fit.loglik, abs=1e-7)
    assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(slope)) < 1e-2


@pytest.mark.filterwarnings("ignore::jaxfa.FitWarning")
def test_wide_weighted_data_with_a_heywood_case_report_their_own_likelihood():
    values, weights = wide(40, 300), 1 + np.arange(40) % 3
    values[:, :150] = values[:, :1] + 1e-4 * values[:, 150:][::-1]
    fit = jaxfa.fit(values, 2, sample_weight=weights, n_starts=2)
    assert fit.converged
    assert len(fit.heywood) == 150
    assert weights @ fit.model.log_prob(values) == pytest.approx(fit.loglik, abs=1e-4)


def test_a_wild_value_under_the_normal_family_is_named(data):
    wild = data.copy()
    wild.iloc[3, 2] = 99999
    with pytest.warns(jaxfa.FitWarning) as caught:
        jaxfa.fit(wild, 2)
    assert any("nearly all the variance of 'c'" in str(w.message) for w in caught)


@pytest.mark.parametrize("code", [-99, 999])
def test_a_repeated_code_for_missing_values_is_named(data, code):
    coded = data.copy()
    coded.iloc[[3, 40, 77], 2] = code
    with pytest.warns(jaxfa.DataWarning, match=f"{code} lies apart from the other values, in 'c'"):
        fit = jaxfa.fit(coded, 2, "t")
    assert "look like codes" in fit.summary(None)


def test_the_top_of_a_scale_is_not_taken_for_a_code(data):
    scaled = data.assign(g=(data["g"] + 1.5).round().clip(1, 9))
    assert (scaled["g"] == 9).sum() > 3
    assert "code" not in jaxfa.fit(scaled, 2).summary(None)


def test_a_column_that_counts_the_rows_is_named(data):
    with pytest.warns(jaxfa.DataWarning, match="only count the rows: 'g'"):
        jaxfa.kmo(data.assign(g=np.arange(1001, 1121)))


def test_one_row_can_be_given_as_a_dict(fit, data):
    np.testing.assert_allclose(fit.scores(data.iloc[4].to_dict()), fit.scores().iloc[[4]])


def test_habits_from_r_get_advice(fit, data):
    with pytest.raises(TypeError, match="Write method='bartlett'"):
        fit.scores("Bartlett")
    with pytest.raises(TypeError, match=r"not the formula 'a ~ b'.*fit_repeated"):
        jaxfa.regression.fit("a ~ b", data)
