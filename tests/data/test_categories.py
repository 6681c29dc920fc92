"""Ordered categories as items, covariates and times."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfa
from jaxfa import regression
from jaxfa._data import read_sample
from tests.simulate import simulate

LABELS = ["never", "rarely", "sometimes", "often", "always"]
ITEMS = (1.2 * (simulate() - np.arange(7)) + 3).round().clip(1, 5).astype(int)
WORDS = ITEMS.map(lambda score: LABELS[score - 1])
ORDERED = WORDS.astype(pd.CategoricalDtype(LABELS, ordered=True))
SAID = "scored 1, 2, 3 and so on: never < rarely < sometimes < often < always in 'a'"


def from_stata():
    file, labels = io.BytesIO(), dict(enumerate(LABELS, 1))
    ITEMS.to_stata(file, write_index=False, value_labels=dict.fromkeys(ITEMS, labels))
    return pd.read_stata(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    "make",
    [
        from_stata,
        lambda: pl.DataFrame(WORDS.to_dict("list")).cast(pl.Enum(LABELS)),
        lambda: pa.table(ORDERED).to_pandas(types_mapper=pd.ArrowDtype),
    ],
    ids=["stata", "polars", "arrow"],
)
def test_labels_are_read_in_their_order(make):
    with pytest.warns(jaxfa.DataWarning, match=SAID) as caught:
        assert_array_equal(read_sample(make()).table.values, ITEMS)
    assert len(caught) == 1


def test_categories_that_are_numbers_keep_their_values():
    scores = (ITEMS**2).mask(np.eye(120, 7, dtype=bool))
    kind = pd.CategoricalDtype([25.0, 16.0, 9.0, 4.0, 1.0], ordered=True)
    assert_array_equal(read_sample(scores.astype(kind)).table.values, scores)


def test_new_rows_are_scored_by_the_fitted_labels(tmp_path):
    with pytest.warns(jaxfa.DataWarning, match=SAID):
        fit = jaxfa.fit(ORDERED, 2)
    assert fit.loglik == jaxfa.fit(ITEMS, 2).loglik
    fit.save(tmp_path / "fit.jaxfa")
    # These rows have only some of the categories, so their own places would be others.
    fewer = ORDERED[:3].apply(lambda column: column.cat.remove_unused_categories())
    for same in (fit, jaxfa.load(tmp_path / "fit.jaxfa")):
        for rows in (fewer, WORDS[:3], WORDS[:3].to_numpy(), ITEMS[:3], ITEMS[:3].astype(object)):
            assert_allclose(same.scores(rows), fit.scores()[:3])
    with pytest.raises(ValueError, match=r"'c'.*not fitted: 'refused'"):
        fit.scores(WORDS[:3].assign(c="refused"))


@pytest.mark.parametrize("column", [WORDS["c"], WORDS["c"].astype("category")])
def test_only_covariates_become_indicators(column):
    with pytest.raises(TypeError, match=r"CategoricalDtype\(labels, ordered=True\)\)\.$"):
        read_sample(ITEMS.assign(c=column))
    assert len(read_sample(ITEMS.drop(columns="c"), column).covariate_names) == column.nunique() - 1


def test_a_label_is_no_weight():
    with pytest.raises(TypeError, match="must hold numbers"):
        read_sample(ITEMS, sample_weight=ORDERED["a"])


GROWTH = jaxfa.datasets.dental_growth().query("age != 12")
VISITS = ["age 8", "age 10", "age 12", "age 14"]
NAMED = GROWTH.assign(visit="age " + GROWTH["age"].astype(int).astype(str))


def growth(data, **options):
    return regression.fit_repeated(data, "distance ~ sex * age", **options)


def test_ordered_visits_count_by_their_places_empty_ones_included():
    with pytest.raises(TypeError, match=r"distances between times.*ordered=True"):
        growth(NAMED, time="visit", covariance="ar1")
    for data in (
        NAMED.astype({"visit": pd.CategoricalDtype(VISITS, ordered=True)}),
        pl.DataFrame(NAMED.to_dict("list")).cast({"visit": pl.Enum(VISITS)}),
    ):
        with pytest.warns(jaxfa.DataWarning, match=" < ".join(VISITS)):
            fit = growth(data, time="visit", covariance="ar1")
        assert fit.loglik == pytest.approx(growth(GROWTH, time="age", covariance="ar1").loglik)
        assert list(fit.scale.index) == ["age 8", "age 10", "age 14"]


def test_members_of_groups_need_no_time():
    with pytest.raises(ValueError, match=r"time=None with random='~ 1'"):
        growth(GROWTH)
    timed = growth(GROWTH, time="age", random="~ 1")
    shuffled = GROWTH.sample(frac=1, random_state=0)
    for fit in (
        growth(shuffled, random="~ 1"),
        growth(shuffled.assign(time=1), time=None, random="~ 1"),
    ):
        assert fit.loglik == pytest.approx(timed.loglik)
        assert_allclose(fit.coef, timed.coef, rtol=1e-5)
