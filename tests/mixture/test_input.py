"""Bad input is named, and doubtful input is warned of."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxfa
from tests.mixture.dense import clusters, quietly

DATA, TRUTH = clusters(apart=3)
SOME = pd.Series(TRUTH).where(np.arange(120) % 5 == 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_components": 0}, "n_components must be at least 1"),
        ({"n_components": 2.5}, "n_components must be an integer"),
        ({"n_components": range(3)}, "use jaxfa.select_mixture"),
        ({"n_components": 21}, "too few for 21 components of at least 6"),
        ({"n_components": 50, "min_size": 1}, "takes at least 150"),
        ({"n_factors": 5}, "6 columns identify at most 3"),
        ({"n_factors": 6, "isotropic": True}, "at most 5"),
        ({"family": ["t"]}, "select_mixture"),
        ({"family": "laplace"}, "cannot have laplace components"),
        ({"family": "skew_t", "shared": "loadings"}, "need their own loadings"),
        ({"family": "skew_t", "fixed": {"skewness": 1}}, "cannot hold the skewness"),
        ({"shared": "means"}, "Unknown shared parameter 'means'"),
        ({"shared": "df"}, "Only the t and the skew-t have df"),
        ({"shared": "CCU"}, "use model="),
        ({"shared": True}, "shared must be names"),
        ({"model": "UUUU"}, "Unknown model"),
        ({"model": "UUU", "shared": "loadings"}, "already settles 'loadings'"),
        ({"common_factors": True, "isotropic": True}, "Leave out isotropic"),
        ({"isotropic": "yes"}, "True or False"),
        ({"min_size": -1}, "min_size must be above 0"),
        ({"n_start": 3}, "Did you mean 'n_starts'"),
        ({"labels": TRUTH[:9]}, "labels has 9 rows, but data has 120"),
        ({"labels": "kind"}, "not a column"),
        ({"labels": np.eye(2)[TRUTH]}, "one label for each row"),
        ({"labels": np.arange(120) % 3}, "3 classes"),
        ({"labels": TRUTH, "n_components": 3}, "n_components must be 2"),
        ({"labels": SOME.set_axis(range(1, 121))}, "index of labels differs"),
        ({"init": np.arange(120) % 3}, "init has 3 classes"),
        ({"sample_weight": -TRUTH}, "must not be negative"),
        ({"data": DATA.assign(kind="a")}, "'kind'"),
        ({"data": DATA.assign(v1=3.0)}, "constant"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxfa.fit_mixture(**{"data": DATA, "n_components": 2, "n_factors": 1} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_components": []}, "n_components is empty"),
        ({"n_factors": [6, 7]}, "n_factors=6 is too many"),
        ({"criterion": "cv"}, "Unknown criterion"),
        ({"model": ["UUU", "XYZ"]}, "Unknown model 'XYZ'"),
    ],
)
def test_refused_grids(options, message):
    with pytest.raises(ValueError, match=message):
        jaxfa.select_mixture(**{"data": DATA, "n_components": 2, "n_factors": 1} | options)


@pytest.mark.parametrize(
    "labels",
    [
        SOME[::-1],
        SOME.tolist(),
        SOME.astype("Int64"),
        SOME.astype("category"),
        SOME.to_frame(),
        np.ma.masked_invalid(SOME),
        pl.Series(SOME.tolist(), nan_to_null=True),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_labels_in_any_container(labels):
    fit = quietly(jaxfa.fit_mixture, DATA, 2, 1, labels=labels, n_starts=1)
    assert fit.labels.tolist() == TRUTH.tolist()
    assert "24 rows labelled" in fit.summary(None)


def test_a_blank_label_is_unknown():
    labels = SOME.map({0: "one", 1: "two"}).fillna(" ")
    fit = quietly(jaxfa.fit_mixture, DATA, 2, 1, labels=labels, n_starts=1)
    assert fit.proportions.index.tolist() == ["one", "two"]


def test_no_label_at_all_changes_nothing():
    fits = [jaxfa.fit_mixture(DATA, 2, 1, labels=x, n_starts=1) for x in (None, [None] * 120)]
    assert fits[0].probabilities.equals(fits[1].probabilities)


def test_minus_one_is_a_class_but_is_queried():
    with pytest.warns(jaxfa.DataWarning, match="-1 is taken as a class"):
        jaxfa.fit_mixture(DATA, 2, 1, labels=TRUTH - 1, n_starts=1)


@pytest.mark.parametrize(
    ("options", "category", "message"),
    [
        ({"max_iter": 2}, jaxfa.ConvergenceWarning, "Not converged"),
        ({"n_factors": 4}, jaxfa.IdentificationWarning, "saturated"),
        ({"data": DATA + 1e3, "model": "MCFA"}, jaxfa.DataWarning, "no intercept"),
        (
            {"data": DATA.assign(v3=DATA["v3"][:70]), "family": "t"},
            jaxfa.IdentificationWarning,
            "'v3' in component 1",
        ),
    ],
)
def test_doubts(options, category, message):
    given = {"data": DATA, "n_components": 2, "n_factors": 1, "n_starts": 1, "init": TRUTH}
    if options.get("family"):  # Scattered gaps, as in the other tests, and so no other program.
        options = options | {"data": options["data"].mask(clusters(missing=0.1)[0].isna())}
    with pytest.warns(jaxfa.FitWarning) as caught:
        jaxfa.fit_mixture(**given | options)
    assert any(x.category is category and message in str(x.message) for x in caught)
