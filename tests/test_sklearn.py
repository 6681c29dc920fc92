"""The scikit-learn estimator."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sklearn import decomposition, exceptions
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import jaxfa
from jaxfa.sklearn import FactorAnalysis
from tests.simulate import simulate

pytestmark = pytest.mark.filterwarnings("ignore::jaxfa.FitWarning")


@estimator_checks.parametrize_with_checks([FactorAnalysis(n_starts=2)])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "name",
    ["check_dataframe_column_names_consistency", "check_transformer_get_feature_names_out_pandas"],
)
def test_checks_of_column_names(name):
    getattr(estimator_checks, name)("FactorAnalysis", FactorAnalysis(1, n_starts=2))


def test_it_gives_the_numbers_of_scikit_learns_own_class():
    data = simulate()
    options = {"n_components": 2, "svd_method": "lapack", "tol": 1e-10, "max_iter": 10_000}
    ours, theirs = (
        kind(**options).fit(data) for kind in (FactorAnalysis, decomposition.FactorAnalysis)
    )
    signs = np.sign((ours.components_ * theirs.components_).sum(axis=1))
    np.testing.assert_allclose(ours.components_, signs[:, None] * theirs.components_, atol=1e-4)
    np.testing.assert_allclose(ours.transform(data), signs * theirs.transform(data), atol=1e-3)
    np.testing.assert_allclose(ours.noise_variance_, theirs.noise_variance_, atol=1e-4)
    np.testing.assert_allclose(ours.mean_, theirs.mean_)
    np.testing.assert_allclose(ours.get_precision(), theirs.get_precision(), atol=1e-3)
    assert ours.score(data) == pytest.approx(theirs.score(data), abs=1e-8)


def test_a_grid_search_over_a_pipeline_finds_the_true_model():
    data = simulate(df=3).set_axis([f"row{number}" for number in range(120)])
    pipeline = make_pipeline(StandardScaler(), FactorAnalysis(n_starts=4)).set_output(
        transform="pandas"
    )
    grid = {"factoranalysis__n_components": [1, 2], "factoranalysis__family": ["normal", "t"]}
    search = GridSearchCV(pipeline, grid, cv=3).fit(data)
    assert list(search.best_params_.values()) == ["t", 2]
    scores = search.transform(data)
    assert list(scores.columns) == ["factoranalysis0", "factoranalysis1"]
    assert scores.index.equals(data.index)


@pytest.mark.slow
def test_an_oblique_rotation_with_missing_values_keeps_the_covariance():
    data = simulate(missing=0.15)
    plain, rotated = (FactorAnalysis(2, rotation=name).fit(data) for name in (None, "geomin"))
    np.testing.assert_allclose(rotated.get_covariance(), plain.get_covariance(), atol=1e-10)
    assert abs(rotated.factor_corr_[0, 1]) > 0.01
    assert np.isfinite(rotated.transform(data)).all()


def test_a_text_column_is_named():
    with pytest.raises((TypeError, ValueError), match="'colour'"):
        FactorAnalysis(1).fit(simulate().assign(colour="red"))


@pytest.mark.parametrize("gap", [pd.NA, None, pd.NaT])
@pytest.mark.parametrize("container", [np.asarray, np.ndarray.tolist])
def test_a_gap_among_objects_is_a_missing_value(gap, container):
    rows = jaxfa.datasets.exam_marks().to_numpy(object)
    numbers, rows[0, 0] = rows.astype(float), gap
    numbers[0, 0] = np.nan
    model = FactorAnalysis(1).fit(container(rows))
    assert model.result_.loglik == pytest.approx(-1695.106, abs=1e-3)
    np.testing.assert_array_equal(model.transform(container(rows)), model.transform(numbers))


def test_no_components_is_scikit_learns_baseline():
    data = simulate()
    ours, theirs = FactorAnalysis(0).fit(data), decomposition.FactorAnalysis(0, svd_method="lapack")
    np.testing.assert_allclose(ours.get_covariance(), theirs.fit(data).get_covariance(), rtol=1e-6)
    np.testing.assert_allclose(ours.score_samples(data), theirs.score_samples(data), rtol=1e-6)
    assert ours.components_.shape == (0, 7)
    assert ours.transform(data).shape == (120, 0)


@pytest.mark.parametrize("family", ["t", pytest.param("skew_t", marks=pytest.mark.slow)])
def test_no_components_keeps_the_tails_of_the_family(family):
    def loss(x):
        return -stats.multivariate_t.logpdf(data, x[:7], np.diag(np.exp(x[7:14])), np.exp(x[14]))

    data = simulate(df=4)
    start = np.r_[data.median(), np.log(data.var()), 1]
    best = optimize.minimize(lambda x: loss(x).mean(), start)
    model = FactorAnalysis(0, family=family).fit(data)
    assert model.score(data) == pytest.approx(-best.fun, abs=1e-6)


def test_a_tolerance_of_zero_runs_to_convergence():
    exact, usual = (FactorAnalysis(2, tol=tol).fit(simulate()).result_ for tol in (0, None))
    assert exact.converged
    assert exact.loglik == pytest.approx(usual.loglik, abs=1e-8)


def test_a_filter_on_scikit_learns_convergence_warning_catches_ours():
    warnings.simplefilter("error", exceptions.ConvergenceWarning)
    with pytest.raises(jaxfa.ConvergenceWarning):
        FactorAnalysis(2, max_iter=1).fit(simulate())


@pytest.mark.parametrize("method", ["transform", "score_samples"])
@pytest.mark.parametrize("labels", [range(1, 8), range(10, 17)])
def test_other_integer_labels_are_read_by_position(method, labels):
    data = simulate().set_axis(range(7), axis=1)
    read = getattr(FactorAnalysis(2).fit(data), method)
    np.testing.assert_array_equal(read(data.set_axis(labels, axis=1)), read(data))


@pytest.mark.parametrize("n_components", [0, 2])
def test_whole_weights_stand_for_repeated_rows(n_components):
    data, weights = simulate(), np.resize([2, 0, 1, 1], 120)
    repeated = data.loc[data.index.repeat(weights)]
    ours, theirs = FactorAnalysis(n_components), FactorAnalysis(n_components).fit(repeated)
    backwards = pd.Series(weights, data.index[::-1])  # Its labels are ignored.
    scores = ours.fit_transform(data, sample_weight=backwards)
    np.testing.assert_allclose(scores, theirs.transform(data), atol=1e-4)
    np.testing.assert_allclose(ours.mean_, repeated.mean())
    assert ours.score(data, sample_weight=weights) == pytest.approx(theirs.score(repeated))


def test_the_result_knows_the_design_of_a_survey():
    data, weights = simulate(), np.linspace(0.001, 0.002, 120)
    rows = {"sample_weight": weights, "cluster": np.arange(120) // 3}
    model = FactorAnalysis(2, weight_kind="sampling").fit(data, **rows)
    expected = jaxfa.fit(data, 2, weight_kind="sampling", **rows)
    assert model.result_.lr_test().statistic == pytest.approx(expected.lr_test().statistic, 1e-4)
    with pytest.raises(ValueError, match="weight_kind='sampling'"):
        FactorAnalysis(2).fit(data, **rows)
    with pytest.raises(TypeError, match="every column of X"):
        model.fit(data, cluster=data.columns[0])
    with pytest.raises(ValueError, match="must not be negative"):
        model.score(data, sample_weight=-weights)


def test_an_older_pickle_gets_the_defaults_of_newer_parameters():
    state, older = FactorAnalysis(3).__getstate__(), FactorAnalysis.__new__(FactorAnalysis)
    older.__setstate__({name: value for name, value in state.items() if name != "weight_kind"})
    assert older.get_params() == FactorAnalysis(3).get_params()
