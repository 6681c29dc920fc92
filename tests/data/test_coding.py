"""Covariates as categories or a formula, against indicators made by pandas."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfa
from jaxfa._data import read_batch, read_new_sample, read_sample
from tests.simulate import simulate

RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "age": RNG.integers(20, 60, 120).astype(float),
        "site": np.resize(["west", "east", "north"], 120),
        "smokes": RNG.random(120) < 0.4,
    }
)
BY_HAND = pd.get_dummies(X, drop_first=True).iloc[:, [0, 2, 3, 1]].astype(float)
NAMES = ["age", "site[T.north]", "site[T.west]", "smokes"]
ITEMS = simulate() + BY_HAND.to_numpy() @ RNG.normal(0, [[0.01], [1], [1], [1]], (4, 7))
WHOLE, FORMULA = ITEMS.join(X), "~ age + site + smokes"


def polars(frame):
    return pl.DataFrame(frame.to_dict("list"))


WAYS = {
    "text": (ITEMS, X),
    "categorical": (ITEMS, X.astype({"site": "category"})),
    "nullable": (ITEMS, X.convert_dtypes()),
    "arrow": (ITEMS, X.convert_dtypes(dtype_backend="pyarrow")),
    "shuffled": (ITEMS, X.sample(frac=1, random_state=0)),
    "dict": (ITEMS, X.to_dict("list")),
    "polars": (ITEMS, polars(X)),
    "polars categorical": (ITEMS, polars(X).cast({"site": pl.Categorical})),
    "formula": (WHOLE, FORMULA),
    "names": (WHOLE, list(X)),
    "polars formula": (polars(WHOLE), FORMULA),
    "dict formula": (WHOLE.to_dict("list"), FORMULA),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_gives_the_indicators(way):
    sample = read_sample(*WAYS[way])
    assert (list(sample.columns), list(sample.covariate_names)) == (list(ITEMS), NAMES)
    assert_array_equal(sample.covariates.values, BY_HAND)
    assert_array_equal(read_new_sample(*WAYS[way], sample).covariates.values, BY_HAND)


@pytest.mark.parametrize(
    ("given", "names"),
    [
        (X["site"].tolist(), ["covariate1[T.north]", "covariate1[T.west]"]),
        (X["site"].to_numpy(str), ["covariate1[T.north]", "covariate1[T.west]"]),
        (pd.Categorical([7, 3, 5] * 40), ["covariate1[T.5]", "covariate1[T.7]"]),
        (
            X["site"].astype(pd.CategoricalDtype(["south", "east", "north", "west"])),
            ["site[T.north]", "site[T.west]"],
        ),
    ],
)
def test_one_column_of_labels(given, names):
    sample = read_sample(ITEMS, given)
    assert list(sample.covariate_names) == names
    for new in (np.asarray(given), pd.Series(given, name="site")):
        assert_array_equal(read_new_sample(ITEMS, new, sample).design[:, 1:], BY_HAND.iloc[:, 1:3])


def test_a_categorical_chooses_its_reference():
    order = ["west", "north", "east"]
    enum = polars(WHOLE).cast({"site": pl.Enum(order)})
    for given in ((ITEMS, X["site"].astype(pd.CategoricalDtype(order))), (enum[:, :9], ["site"])):
        assert list(read_sample(*given).covariate_names) == ["site[T.north]", "site[T.east]"]


@pytest.fixture(scope="module")
def by_hand():
    return jaxfa.fit(ITEMS, 2, covariates=BY_HAND, n_starts=2)


@pytest.mark.parametrize("way", ["text", "formula"])
def test_a_fit_codes_new_rows_as_it_coded_its_own(way, by_hand, tmp_path):
    data, covariates = WAYS[way]
    fit = jaxfa.fit(data, 2, covariates=covariates, n_starts=2)
    assert_allclose(fit.coefficients, by_hand.coefficients)
    fit.save(tmp_path / "fit")
    west, expected = X["site"] == "west", by_hand.scores()
    for same in (fit, jaxfa.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        beside = X[west].astype({"site": "category"}).iloc[::-1, ::-1]
        assert_allclose(same.scores(ITEMS[west], beside), expected[west])
    if way == "formula":
        assert_allclose(fit.scores(WHOLE[west]), expected[west])
        assert_allclose(fit.scores(WHOLE.iloc[5], "age + site + smokes"), expected[5:6])
        assert fit.impute(WHOLE.assign(a=np.nan)).mean.columns.equals(ITEMS.columns)
    with pytest.raises(ValueError, match=r"'site'.*not fitted: 'south'.*'east', 'north' and"):
        fit.diagnostics(ITEMS, X.assign(site="south"))
    with pytest.raises(ValueError, match=r"missing values.*'site"):
        fit.scores(ITEMS, X.assign(site=X["site"].mask(west)))
    with pytest.warns(jaxfa.DataWarning, match="model_matrix"):
        fit.rotate("varimax").cfa_model()


def test_a_formula_keeps_what_it_learnt(tmp_path):
    formula = "~ scale(age) + C(site, contr.treatment('west')) + I(age > 40)"
    fit = jaxfa.fit(WHOLE.drop(columns="smokes"), 2, covariates=formula, n_starts=2)
    fit.save(tmp_path / "fit")
    old = WHOLE["age"] > 45
    assert_allclose(jaxfa.load(tmp_path / "fit").scores(WHOLE[old]), fit.scores()[old])
    with pytest.raises(ValueError, match="absent from data: 'age'"):
        fit.scores(WHOLE.drop(columns="age"))
    with pytest.raises(ValueError, match="The fitted formula is"):
        fit.scores(WHOLE, "~ age")


def test_only_the_variables_of_a_formula_leave_the_items():
    items = ITEMS.set_axis(["west", "degree", "2", "np", "blood", "pressure", "C"], axis=1)
    data = items.assign(site=X["site"], age=X["age"], **{"blood pressure": RNG.random(120)})
    formula = (
        "~ C(site, contr.treatment('west')) + poly(age, degree=2) + np.log(Q('blood pressure'))"
    )
    for text in (formula, "~ site + I(age**2) + `blood pressure`"):
        assert read_sample(data, text).columns.equals(items.columns)
    clustered = read_sample(ITEMS.join(X["site"]), "site", cluster="site")
    assert (len(clustered.columns), clustered.survey.n_clusters) == (7, 3)
    assert read_sample(ITEMS, "~ 1").covariates is None


@pytest.mark.parametrize("formula", [None, FORMULA])
def test_rows_that_are_not_used_make_no_category(formula):
    x = X.assign(site=X["site"].mask(X.index == 0, "abroad").mask(X.index == 1))
    given = (ITEMS.join(x), formula) if formula else (ITEMS, x)
    sample = read_sample(*given, sample_weight=1.0 * (X.index > 1))
    assert list(sample.covariate_names) == NAMES
    assert_array_equal(sample.covariates.values[2:], BY_HAND[2:])
    assert np.isnan(sample.covariates.values[:2, 1:3]).all()


@pytest.mark.parametrize("formula", [None, FORMULA])
@pytest.mark.parametrize(
    ("site", "message"),
    [
        ("west", "constant: 'site'"),
        (X["site"].mask(X.index == 4), "missing values.*row 4: 'site'"),
        ([f"person {k}" for k in range(120)], "'site'.*another label in every row"),
        (X["site"].mask(X.index == 4, "West "), "'West ' and 'west' are blank, or differ"),
        (X["age"].astype(str).mask(X.index == 4, "n/a"), "'site'.*'n/a'"),
        (X["smokes"].map({True: "yes", False: "no"}), "linearly dependent"),
    ],
)
def test_a_faulty_category_is_named(site, message, formula):
    x = X.assign(site=site)
    with pytest.raises((TypeError, ValueError, jaxfa.DataWarning), match=message):
        read_sample(*((ITEMS.join(x), formula) if formula else (ITEMS, x)))


@pytest.mark.parametrize(
    ("data", "formula", "message"),
    [
        (WHOLE, "a ~ age", "must have the form '~ age"),
        (WHOLE, "~ 0 + site", "intercept is always included"),
        (WHOLE, "~ agee + site", "absent from data: 'agee'"),
        (WHOLE, ["agee", "site"], "absent from data: 'agee'"),
        (ITEMS, ["agee"], "absent from data: 'agee'"),
        (ITEMS, ["north", "south"] * 50, "have 100 rows, but data has 120"),
        (WHOLE, "~ log(agee)", "reads none of"),
        (WHOLE, "~ age +", "Cannot read"),
        (WHOLE, "~ age", "Column 'site' of data holds text"),
        (ITEMS.to_numpy(), "~ x1", "named columns"),
    ],
)
def test_a_faulty_formula_is_named(data, formula, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_sample(data, formula)


def test_many_data_sets_share_a_formula_and_its_categories():
    halves = [WHOLE[:60], WHOLE[60:].iloc[:, ::-1]]
    for covariates in (FORMULA, list(X), [FORMULA, "~ smokes + site + age"]):
        second = read_batch(halves, covariates)[1]
        assert_array_equal(second.covariates.values, BY_HAND[60:])
        assert_array_equal(read_new_sample(WHOLE, None, second).covariates.values, BY_HAND)
    other = X.replace("east", "abroad")
    with pytest.raises(ValueError, match=r"'site' has 'abroad'.* in data set 1"):
        read_batch([ITEMS, ITEMS], [X, other])


@pytest.mark.slow
def test_a_regression_takes_categories():
    fit = jaxfa.regression.fit(ITEMS["a"], X, n_starts=1)
    design = np.c_[np.ones(120), BY_HAND]
    expected = np.linalg.lstsq(design, ITEMS["a"])[0]
    assert_allclose(fit.coef, expected, atol=1e-6)
    assert_allclose(fit.predict(X[::3]).mean, design[::3] @ expected, atol=1e-6)
    again = jaxfa.regression.fit(WHOLE[["a", *X]], FORMULA, n_starts=1)
    assert_allclose(again.predict(X[::3]).mean["a"], design[::3] @ expected, atol=1e-6)


@pytest.mark.slow
def test_every_other_entry_point_takes_a_formula(by_hand, tmp_path):
    fits = [
        jaxfa.select(WHOLE, [2], covariates=FORMULA, n_starts=2, criterion="cv").best,
        jaxfa.fit_many([WHOLE, WHOLE], 2, covariates=FORMULA, n_starts=2)[1],
    ]
    assert [fit.loglik for fit in fits] == pytest.approx([by_hand.loglik] * 2)
    chunks = [WHOLE, *(part for _, part in WHOLE.groupby("site"))]
    streamed = jaxfa.fit_minibatch(chunks, 2, covariates=FORMULA, n_epochs=300)
    assert streamed.loglik == pytest.approx(2 * by_hand.loglik, abs=3)
    with pytest.raises(ValueError, match=r"In chunk 1: .*not fitted: 'west'"):
        jaxfa.fit_minibatch([WHOLE.query("site != 'west'"), WHOLE], 2, covariates=FORMULA)

    short = {"n_chains": 2, "n_warmup": 200, "n_draws": 1000}
    expected = jaxfa.bayes.sample(ITEMS, 2, covariates=BY_HAND, **short)
    jaxfa.bayes.sample(WHOLE, 2, covariates=FORMULA, **short).save(tmp_path / "posterior")
    posterior = jaxfa.load(tmp_path / "posterior")
    assert_allclose(posterior.scores(WHOLE[::3]), expected.scores()[::3], atol=1e-8)
    drawn = posterior.predictive(2, covariates=X[::3])
    assert_allclose(drawn, expected.predictive(2, covariates=BY_HAND[::3]), atol=1e-8)
