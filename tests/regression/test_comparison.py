"""Tests of nested regressions, against nlme's anova and closed forms."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfa
from jaxfa.regression import fit, lr_test
from tests.regression.cases import GROWTH, NLME, case, fitted, growth
from tests.regression.test_fit import DESIGN, N, X, Y
from tests.regression.test_repeated import decay

ON_AN_EDGE = ["independent intercept", "intercept slope", "compound slope", "ar1 intercept_ar1"]


@pytest.mark.parametrize("theirs", [case(*x["models"], value=x) for x in NLME["tests"]])
def test_it_agrees_with_nlme(theirs):
    edge = " ".join(theirs["models"]) in ON_AN_EDGE
    with pytest.warns(jaxfa.BoundaryWarning, match="conservative") if edge else nullcontext():
        ours = lr_test(*map(fitted, theirs["models"]))
    assert isinstance(ours, jaxfa.ChiSquareTest)
    assert_allclose(ours, theirs["test"], rtol=1e-4)


def test_neither_the_order_of_rows_nor_the_coding_matters():
    shuffled = GROWTH.sample(frac=1, random_state=0)
    recoded = growth("intercept", shuffled, formula="distance ~ C(sex, contr.sum) * scale(age)")
    statistic = NLME["tests"][4]["test"][0]
    with pytest.warns(jaxfa.BoundaryWarning, match=f"gives {stats.chi2.sf(statistic, 1) / 2:.3g}"):
        assert lr_test(fitted("independent"), recoded).statistic == pytest.approx(statistic)


def test_fits_that_cannot_be_compared_are_refused():
    smaller, larger = fitted("independent"), fitted("intercept")
    for other, message in (
        (growth("intercept", formula="distance ~ sex * log(age)"), "different fixed effects"),
        (growth("intercept", formula="log(distance) ~ sex * age"), "same data"),
        (growth("intercept", GROWTH[1:]), "same data"),
        (growth("intercept", cluster=np.arange(27) // 2), "same clusters"),
        (smaller, "the same, or not nested"),
    ):
        with pytest.raises(ValueError, match=message):
            lr_test(smaller, other)
    with pytest.raises(ValueError, match="smaller one first"):
        lr_test(larger, smaller)
    with pytest.raises(TypeError, match="two results"):
        lr_test(smaller, larger.loglik)


@pytest.mark.slow
def test_models_that_are_not_nested_are_refused():
    curved = growth("ml", formula="distance ~ sex * I(age**2)")
    for smaller, larger, message in (
        (fitted("ar1"), fitted("slope"), "'independent' cannot be every one that is 'ar1'"),
        (fitted("groups"), fitted("unstructured"), "every group"),
        (growth("intercept", random="~ 0 + age"), fitted("intercept_ar1"), "lacks some random"),
        (fitted("ml_additive"), curved, "lacks the term 'age'"),
        (fitted("independent"), fitted("ml"), "Only one of the two fits is by REML"),
        (fit(GROWTH["distance"]), fitted("ml"), "different subjects"),
    ):
        with pytest.raises(ValueError, match=message):
            lr_test(smaller, larger)
    start = {"variance": 5.0, "range": 4.0}
    own = growth("ar1", covariance=decay, covariance_start=start)
    with pytest.warns(jaxfa.IdentificationWarning, match="on trust"):
        assert_allclose(lr_test(fitted("independent"), own), NLME["tests"][0]["test"], rtol=1e-4)


@pytest.mark.slow
def test_tails_are_tested_where_a_chi_square_bounds_them():
    normal, held, free = fit(Y, X), fit(Y, X, "t", fixed={"df": 8}), fit(Y, X, "t")
    assert lr_test(held, free)[:2] == pytest.approx((2 * (free.loglik - held.loglik), 1))
    with pytest.warns(jaxfa.BoundaryWarning, match="has df on a boundary"):
        lr_test(normal, free)
    with pytest.raises(ValueError, match="no chi-square holds"):
        lr_test(normal, fit(Y, X, "contaminated"))
    with pytest.raises(ValueError, match="no special case"):
        lr_test(fit(Y, X["a"]), held)


@pytest.mark.slow
def test_clusters_scale_the_statistic_by_the_design_effect():
    def trace(design):
        left = (Y - design @ np.linalg.lstsq(design, Y)[0]).to_numpy()
        variance = np.mean(left**2)
        whitened = np.linalg.qr(design)[0] * left[:, None] / np.sqrt(variance)
        scores = np.c_[whitened, (left**2 / variance - 1) / np.sqrt(2 * N)]
        return (scores.reshape(N // 2, 2, -1).sum(1) ** 2).sum() * N / (N - 2), variance

    (low, wide), (high, narrow) = trace(DESIGN[:, :2]), trace(DESIGN)
    fits = [fit(Y, x, cluster=np.arange(N) // 2) for x in (X["a"], X)]
    assert lr_test(*fits, robust=False).statistic == pytest.approx(N * np.log(wide / narrow))
    assert lr_test(*fits).statistic == pytest.approx(N * np.log(wide / narrow) / (high - low), 1e-3)
