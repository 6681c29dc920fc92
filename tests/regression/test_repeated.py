"""Repeated measures: the structures against dense densities, and the reading of long tables."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxfa
from jaxfa.regression import fit_repeated
from tests.compiling import compilations, compilations_of_processes

# The solver leaves 1e-10 of log-likelihood a subject, and so about its square root in an estimate.
CLOSE = 1e-4
DENTAL = jaxfa.datasets.dental_growth()
INCOMPLETE = DENTAL[DENTAL["deleted"] == 0]


def dental(data=INCOMPLETE, formula="distance ~ sex * age", **options):
    return fit_repeated(
        data, formula, **{"time": "age", "covariance": "compound_symmetry"} | options
    )


def dense_loglik(data, mean, scale):
    """`scale` takes a subject's ages to their covariance matrix."""
    return sum(
        stats.multivariate_normal(mean[rows.index], scale(rows["age"].to_numpy())).logpdf(
            rows["distance"]
        )
        for _, rows in data.groupby("subject")
    )


def decay(params, times):
    return params["variance"] * jnp.exp(-jnp.abs(times[:, None] - times[None]) / params["range"])


@pytest.mark.slow
def test_autoregression_equals_the_same_model_as_a_function():
    built_in = dental(covariance="ar1")
    own = dental(covariance=decay, covariance_start={"variance": 1, "range": 9})
    variance, correlation = built_in.scale_params[["variance", "correlation[lag 2]"]]
    expected = dense_loglik(
        INCOMPLETE,
        built_in.predict().mean,
        lambda ages: variance * correlation ** (abs(ages[:, None] - ages) / 2),
    )
    assert [built_in.loglik, own.loglik] == pytest.approx([expected, expected])
    assert_allclose(own.scale_params, [variance, -2 / np.log(correlation)], CLOSE)
    assert_allclose(own.standard_errors().coef, built_in.standard_errors().coef, CLOSE)
    assert b"decay" not in pickle.dumps(own)


def test_autoregression_may_be_negative():
    flipped = INCOMPLETE.assign(sign=(-1.0) ** (INCOMPLETE["age"] // 2))
    result = dental(flipped, "I(distance * sign) ~ 0 + sex:sign + sex:sign:age", covariance="ar1")
    assert_allclose(result.scale_params * [1, -1], dental(covariance="ar1").scale_params, CLOSE)


def test_random_effects_and_serial_errors_at_irregular_times():
    rng = np.random.default_rng(0)
    owner = np.repeat(np.arange(40), rng.integers(1, 7, 40))
    data = pd.DataFrame({"subject": owner, "age": rng.uniform(0, 10, len(owner))})

    def scale(ages, variance=1.0, correlation=0.5, intercept=3.0, step=1.0):
        return intercept + variance * correlation ** (abs(ages[:, None] - ages) / step)

    data["distance"] = data.groupby("subject")["age"].transform(
        lambda ages: rng.multivariate_normal(ages, scale(ages.to_numpy()))
    )
    result = dental(data, "distance ~ age", covariance="ar1", random="~ 1")
    step, mean = (
        data.sort_values("age").groupby("subject")["age"].diff().median(),
        result.predict().mean,
    )

    def loss(at):
        return -dense_loglik(data, mean, lambda ages: scale(ages, *at, step))

    found = result.scale_params.to_numpy()
    assert result.loglik == pytest.approx(-loss(found))
    assert_allclose(optimize.approx_fprime(found, loss, 1e-6), 0, 0, 1e-2)
    for subject, rows in data.groupby("subject"):
        residuals = rows["distance"] - mean[rows.index]
        effect = (
            found[2] * np.linalg.solve(scale(rows["age"].to_numpy(), *found, step), residuals).sum()
        )
        assert result.random_effects.loc[subject, "Intercept"] == pytest.approx(effect, abs=1e-6)


def test_a_factor_structure_with_free_means_is_factor_analysis():
    result = dental(formula="distance ~ 0 + C(age)", covariance="factor")
    wide = INCOMPLETE.pivot(index="subject", columns="age", values="distance")
    reference = jaxfa.fit(wide, 1, n_starts=2)
    assert [result.loglik, result.bic] == pytest.approx([reference.loglik, reference.bic])
    expected = [*reference.uniquenesses, *reference.loadings.iloc[:, 0]]
    assert_allclose(result.scale_params, expected, 0, CLOSE)


def test_a_singular_scale_of_random_effects_is_reported():
    centred = DENTAL["distance"] - DENTAL.groupby("subject")["distance"].transform("mean")
    with pytest.warns(jaxfa.BoundaryWarning, match="singular"):
        result = dental(DENTAL.assign(distance=centred), covariance="independent", random="~ 1")
    assert result.standard_errors().scale_params.isna().tolist() == [False, True]


def test_times_never_seen_together_leave_their_entry_unidentified():
    apart = DENTAL[DENTAL["age"] != np.where(DENTAL.index // 4 % 2, 8, 14)]
    with pytest.warns(jaxfa.IdentificationWarning, match=r"of 'scale\[8, 14\]' fit"):
        result = dental(apart, covariance="unstructured")
    assert result.standard_errors().coef.notna().all()


def test_gaps_order_and_containers_do_not_matter():
    reference = dental()
    gappy = DENTAL.assign(distance=DENTAL["distance"].where(DENTAL["deleted"] == 0))
    unseen = pd.DataFrame({"subject": ["new"], "age": [9], "sex": ["Other"], "distance": [np.nan]})
    for data in (
        gappy.sample(frac=1, random_state=0),
        gappy.convert_dtypes(dtype_backend="pyarrow"),
        gappy.astype({"sex": pd.CategoricalDtype(["Female", "Male", "Other"]), "age": "Int64"}),
        pl.DataFrame(gappy.to_dict("list")),
        pd.concat([gappy, unseen]),
    ):
        result = dental(data)
        assert result.bic == pytest.approx(reference.bic)
        pd.testing.assert_series_equal(result.coef, reference.coef, atol=CLOSE)


def test_units_and_offsets_do_not_matter():
    moved = dental(
        INCOMPLETE.assign(distance=INCOMPLETE["distance"] * 1e6 + 1e9, age=INCOMPLETE["age"] - 2000)
    )
    assert_allclose(moved.predict().se / 1e6, dental().predict().se, CLOSE)
    assert_allclose(moved.scale / 1e12, dental().scale, CLOSE)


def test_new_rows_are_read_as_the_fitted_ones_were():
    result = pickle.loads(pickle.dumps(dental(formula="distance ~ sex * center(age)")))
    new = pd.DataFrame({"age": [14, None], "sex": "Male"}, index=["a", "b"])
    with pytest.warns(jaxfa.DataWarning, match=r"row 'b'.*'age'"):
        mean = result.predict(new).mean
    assert mean["a"] == pytest.approx(dental().predict().mean.iloc[-1], abs=CLOSE)
    assert np.isnan(mean["b"])
    with pytest.raises(ValueError, match=r"absent.*'sex'"):
        result.predict(new[["age"]])
    with pytest.raises(ValueError, match="Other"):
        result.predict(new.assign(sex="Other"))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"data": pd.concat([DENTAL, DENTAL[5:6]])}, ValueError, "'F02' is seen twice at age = 10"),
        ({"formula": "distance ~ age + I(2 * age)"}, ValueError, "rank deficient.*'age' and 'I"),
        ({"formula": "distance ~ height"}, ValueError, "height"),
        ({"formula": "~ age"}, ValueError, "must have the form"),
        ({"formula": "distance ~ (age"}, ValueError, "Cannot read formula"),
        ({"formula": "sex ~ age"}, TypeError, "'sex'.*text"),
        ({"formula": "distance + deleted ~ age"}, ValueError, "one response"),
        ({"formula": "np.sqrt(distance - 20) ~ age"}, ValueError, "undefined in row"),
        ({"data": DENTAL.astype({"age": str})}, TypeError, "'age'.*numbers stored as text"),
        ({"data": DENTAL.assign(sex=DENTAL["sex"][1:])}, ValueError, "missing.*row 0: 'sex'"),
        ({"data": DENTAL.assign(subject=DENTAL["subject"][1:])}, ValueError, "missing.*'subject'"),
        ({"data": DENTAL.assign(subject=DENTAL.index)}, ValueError, "single value"),
        ({"data": DENTAL.to_numpy()}, TypeError, "named columns"),
        ({"subject": "child"}, ValueError, "'child' is not among"),
        ({"group": "age"}, ValueError, "more than one group"),
        ({"covariance": "ar"}, ValueError, "choose from.*ar1"),
        ({"covariance": "factor", "n_factors": 2}, ValueError, "at most 1 factor"),
        ({"covariance": "unstructured", "time": "row"}, ValueError, "spans 99 times"),
        ({"random": "~ 1"}, ValueError, "cannot be told apart"),
        ({"covariance": "ar1", "random": "~ age | subject"}, ValueError, "must have the form"),
        ({"covariance": decay}, TypeError, "covariance_start"),
        ({"covariance": lambda p, t: t, "covariance_start": {"a": 1}}, ValueError, "square"),
    ],
)
def test_bad_input_names_its_cause(options, error, message):
    with pytest.raises(error, match=message):
        dental(**{"data": INCOMPLETE.assign(row=INCOMPLETE.index)} | options)


def test_habits_from_r_are_explained_and_small_integers_do_not_overflow():
    growth = jaxfa.datasets.dental_growth()
    for formula, advice in {
        "distance ~ I(age^2)": r"Write \*\*",
        "distance ~ age + (1|subject)": "use random=",
        "distance ~ factor(sex)": r"Write C\(x\)",
    }.items():
        with pytest.raises(ValueError, match=advice):
            jaxfa.regression.fit_repeated(growth, formula, time="age")
    narrow, wide = (
        jaxfa.regression.fit_repeated(
            growth.astype({"age": kind}), "distance ~ I(age**2)", time="age"
        )
        for kind in ("int8", float)
    )
    np.testing.assert_allclose(narrow.coef, wide.coef)


def test_other_numbers_of_subjects_and_patterns_compile_nothing():
    def gaps(data):
        return set(data.groupby("subject")["age"].agg(tuple))

    more = pd.concat([DENTAL, DENTAL.assign(subject=DENTAL["subject"].astype(str) + "b")])
    more = more.astype({"subject": str}).reset_index(drop=True).drop([0, 5, 10, 15])
    assert len(gaps(more)) > len(gaps(INCOMPLETE)) > 1
    dental()
    with compilations() as compiled:
        dental(more)
    assert not compiled


def test_the_unit_of_time_is_no_part_of_an_autoregression_program():
    years = dental(covariance="ar1")
    with compilations() as compiled:
        other = dental(INCOMPLETE.assign(age=INCOMPLETE["age"] * 0.35), covariance="ar1")
    assert not compiled
    expected = years.scale_params["correlation[lag 2]"]
    assert other.scale_params["correlation[lag 0.7]"] == pytest.approx(expected, abs=CLOSE)


@pytest.mark.slow
def test_a_second_process_compiles_nothing(tmp_path):
    script = """
data = jaxfa.datasets.dental_growth()[{}:]
jaxfa.regression.fit_repeated(data, "distance ~ age", time="age").summary()
"""
    first, second = compilations_of_processes(map(script.format, (1, 10)), tmp_path)
    assert 0 < first <= 2
    assert second == 0
