"""The pictures of a regression."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxfa import plot, regression
from tests.plot.drawn import dots, labels
from tests.regression.cases import GROWTH, fitted
from tests.regression.test_fit import PAIR, X, Y


def test_residuals_stand_against_the_fitted_values_or_any_column():
    fit = fitted("intercept")
    ax = plot.residuals(fit, n_labels=2)
    assert_allclose(dots(ax), np.c_[fit.fitted_values(), fit.residuals("pearson")])
    assert labels(ax) == ["M09, 12", "M13, 8"]
    ax = plot.residuals(fit, kind="response", marginal=True, against=GROWTH["age"][::-1])
    assert_allclose(dots(ax), np.c_[GROWTH["age"], GROWTH["distance"] - fit.predict().mean])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age", "Residual, marginal")


def test_residuals_stand_against_categories_and_dates():
    fit = fitted("intercept")
    residuals, sex = fit.residuals("pearson"), GROWTH["sex"].astype(str)
    backwards = sex.astype(pd.CategoricalDtype(["Male", "Other", "Female"]))
    for against, names in ((sex.tolist(), ["Female", "Male"]), (backwards, ["Male", "Female"])):
        ax = plot.residuals(fit, against=against)
        assert [tick.get_text() for tick in ax.get_xticklabels()] == names
        assert_allclose(dots(ax), np.c_[sex == names[1], residuals])
        bars = [segment[0, 1] for segment in ax.collections[0].get_segments()]
        assert_allclose(bars, residuals.groupby(sex).median()[names])
    days = pd.date_range("1970-01-01", periods=len(sex), tz="Asia/Tokyo", name="day")
    ax = plot.residuals(fit, against=days.where(days != days[0]))
    assert_allclose(dots(ax), np.c_[np.arange(len(sex)), residuals][1:])
    assert ax.get_xlabel() == "day"


def test_the_distances_are_the_subjects():
    fit = fitted("intercept")
    table = fit.diagnostics()
    assert labels(plot.qq(fit, n_labels=2)) == ["M09", "M13"]
    assert_allclose(dots(plot.healy(fit))[:, 1], np.sort(1 - table["tail_probability"]))


def test_what_does_not_apply_is_refused():
    fit = fitted("intercept")
    for draw, options, message in (
        (plot.residuals, {"annotate": True}, "take no 'annotate'"),
        (plot.residuals, {"against": "age"}, "the column itself"),
        (plot.residuals, {"against": [1, 2]}, "each of the 99 rows"),
        (plot.residuals, {"response": "u"}, "only one"),
        (plot.weights, {}, "every row a weight of 1"),
        (plot.loadings, {}, "takes residuals, healy, qq and weights"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            draw(fit, **options)


@pytest.mark.slow
def test_weights_and_several_responses_leave_out_unused_rows():
    fit = regression.fit(PAIR.mask(Y > 4, axis=0), X, "t")
    used = np.flatnonzero(Y <= 4)
    ax = plot.weights(fit, n_labels=1)
    assert_allclose(dots(ax), np.c_[used, fit.robust_weights[used]])
    assert labels(ax) == [str(fit.robust_weights.idxmin())]
    ax = plot.residuals(fit, response="v", against="order", kind="response")
    assert_allclose(dots(ax), np.c_[used, (PAIR - fit.predict().mean)["v"][used]])
