"""The scikit-learn estimator."""

import pickle

import numpy as np
import pytest
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.utils import estimator_checks

from jaxfa.sklearn import FactorMixture
from tests.mixture.dense import clusters

pytestmark = pytest.mark.filterwarnings("ignore::jaxfa.FitWarning")


@estimator_checks.parametrize_with_checks([FactorMixture(n_starts=1)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_the_check_of_column_names():
    check = estimator_checks.check_dataframe_column_names_consistency
    check("FactorMixture", FactorMixture(n_starts=1))


def test_a_saturated_model_is_scikit_learns_own_mixture():
    data = clusters(apart=1)[0].to_numpy()
    ours = FactorMixture(2, n_factors=5, isotropic=True, min_size=10, n_starts=2).fit(data)
    given = {f"{name}_init": getattr(ours, f"{name}_") for name in ("weights", "means")}
    theirs = GaussianMixture(2, tol=1e-12, reg_covar=0, precisions_init=ours.precisions_, **given)
    theirs.fit(data)
    for name in ("weights_", "means_", "covariances_", "precisions_cholesky_", "lower_bound_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-3)
    for name in ("predict", "predict_proba", "score_samples", "score", "bic", "aic"):
        np.testing.assert_allclose(
            getattr(ours, name)(data), getattr(theirs, name)(data), atol=1e-3
        )
    np.testing.assert_array_equal(ours.fit_predict(data), theirs.predict(data))
    assert ours.bic(np.r_[data, np.nan * data[:9]]) == pytest.approx(ours.bic(data))
    rows, labels = ours.sample(5000)
    np.testing.assert_allclose(rows[labels == 1].mean(0), ours.means_[1], atol=0.3)
    assert b"jaxfa._sklearn" not in pickle.dumps(ours)


def test_a_grid_search_finds_the_number_of_clusters():
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(FactorMixture(n_starts=2), {"n_components": [1, 2]}, cv=folds)
    assert search.fit(clusters()[0]).best_params_ == {"n_components": 2}


def test_known_labels_set_the_order():
    data, truth = clusters(apart=3)
    labels = np.where(np.arange(120) % 10, np.nan, 1 - truth)
    found = FactorMixture(2, n_starts=1).fit_predict(data, labels=labels)
    np.testing.assert_array_equal(found, 1 - truth)
