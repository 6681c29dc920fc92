"""Faulty tables at every entry point. Warnings are errors here, so nothing gets to be compiled."""

import numpy as np
import polars as pl
import pytest

import jaxfa
from jaxfa import regression
from jaxfa.sklearn import FactorAnalysis
from tests.pitfalls.entries import (
    AS_COVARIATES,
    AS_RESPONSES,
    BAYESIAN,
    DATA,
    DATES,
    FACTOR_FITS,
    FITS,
    NOT_NUMBERS,
    OTHER,
    each,
    long,
    planted,
    repeated,
)

# In covariates and formulas text is a category, and an expression may compute on dates.
ACCEPTED = {
    **{entry: {"text", "categories"} for entry in AS_COVARIATES},
    "repeated covariate": {"text", "categories"},
    "repeated random": {"text", "categories"},
    "repeated transform": {"text", "categories", "dates", "date objects"},
}
MODELS = FACTOR_FITS | BAYESIAN | {"regression y": FITS["regression y"], "repeated": repeated}
WEIGHTED = ["fit", "select", "fit_many", "kmo", "bartlett_sphericity", "sample", "regression y"]
WEIGHTED += ["parallel_analysis"]


@pytest.mark.parametrize(
    ("entry", "fault"),
    [(e, fault) for e in FITS for fault in NOT_NUMBERS if fault not in ACCEPTED.get(e, ())],
)
def test_a_column_of_other_things_is_named_with_a_value(entry, fault):
    data, value = NOT_NUMBERS[fault]
    with pytest.raises(TypeError, match=f"Column 'c'.*{value}"):
        FITS[entry](data)


@each(AS_RESPONSES | AS_COVARIATES)
@pytest.mark.parametrize(("value", "shown"), [("1.5", "'1.5'"), (np.inf, "inf")])
def test_a_column_without_a_name_gets_that_of_the_results(entry, value, shown):
    stem = "covariate" if entry in AS_COVARIATES else "y" if entry == "regression y" else "x"
    rows = planted(value).to_numpy()
    for data in (rows, rows.tolist()):
        with pytest.raises((TypeError, ValueError), match=f"Column '{stem}3'.*{shown}"):
            FITS[entry](data)


def test_polars_dates_in_a_formula_do_not_become_categories():
    data = pl.DataFrame(long(DATA).assign(c=DATES.date).to_dict("list"))
    with pytest.raises(TypeError, match=r"Column 'c'.*dates"):
        regression.fit_repeated(data, "A ~ c")


@each(FITS)
@pytest.mark.parametrize(
    ("data", "message"),
    [
        pytest.param(planted(-np.inf), "'c'.*infinite.*row 5", id="infinite"),
        pytest.param(DATA.assign(c=7.0), r"constant.*('c'|2 \* c)", id="constant"),
        pytest.param(DATA.assign(c=np.nan), "missing.*'c'", id="wholly missing"),
        pytest.param(DATA.rename(columns={"d": "c"}), "(repeated|unique).*\n?.*'c'", id="names"),
    ],
)
def test_an_unusable_column_is_named(entry, data, message):
    with pytest.raises(ValueError, match=message):
        FITS[entry](data)


@pytest.mark.parametrize("formula", ["A ~ center(c)", "A ~ I(c > 0)", "I(1 / c) ~ a"])
def test_a_formula_cannot_hide_infinity(formula):
    with pytest.raises(ValueError, match=r"Column 'c'.*infinite.*row 5"):
        repeated(planted(np.inf), formula)


def test_an_infinite_time_is_no_occasion():
    data = long(DATA).assign(time=np.resize([0, 1, 2, np.inf], 120))
    with pytest.raises(ValueError, match=r"Column 'time'.*infinite"):
        regression.fit_repeated(data, "A ~ a")


@pytest.mark.parametrize("formula", ["A ~ a + c", "A ~ a * C(c)"])
def test_a_category_with_one_level_is_not_dropped_in_silence(formula):
    with pytest.raises(ValueError, match=r"constant.*'c'"):
        repeated(DATA.assign(c="same"), formula)


@each(FITS, but=["repeated response"])
@pytest.mark.parametrize(
    ("column", "others"),
    [(DATA["a"], "'a'"), (DATA["a"] + DATA["b"], "'a', 'b'")],
    ids=["copy", "sum"],
)
def test_dependent_columns_are_named(entry, column, others):
    with pytest.raises((ValueError, jaxfa.DataWarning), match=rf"{others} and '(c|I\(2 \* c\))'"):
        FITS[entry](DATA.assign(c=column))


def test_a_response_that_repeats_others_is_named():
    with pytest.raises(ValueError, match="explains 'c' exactly"):
        FITS["repeated response"](DATA.assign(c=DATA["a"] + DATA["b"]))
    with pytest.raises(ValueError, match="dependent: 'A', 'a' and 'c'"):
        regression.fit(DATA.assign(c=DATA["a"] + OTHER["A"]), OTHER[["A", "B"]])
    never_complete = DATA.assign(c=DATA["a"], f=DATA["f"][:60], g=DATA["g"][60:])
    with pytest.raises(ValueError, match="dependent: 'a' and 'c'"):
        regression.fit(never_complete)


@each(FACTOR_FITS | BAYESIAN)
def test_too_many_factors_are_told_the_limit(entry):
    limit = "at most 3 factors|allow 4 of the 5"
    with pytest.raises((ValueError, jaxfa.IdentificationWarning), match=limit):
        FITS[entry](DATA, 5)


@each(FITS, but=["repeated response", "repeated random"])
def test_a_single_row_is_told_the_limit(entry):
    with pytest.raises((ValueError, jaxfa.FitWarning), match=r"at least \d|one observed|allow 1"):
        FITS[entry](DATA[:1])


@each(FITS)
def test_no_rows(entry):
    with pytest.raises(ValueError, match="no rows"):
        FITS[entry](DATA[:0])


@each(["regression x", "repeated covariate"])
def test_more_covariates_than_rows_are_told_the_limit(entry):
    with pytest.raises(ValueError, match="needs at least 9 observed values, but there are 6"):
        FITS[entry](DATA[:6])


@each(AS_RESPONSES)
def test_a_correlation_matrix_points_to_fit_covariance(entry):
    with pytest.raises(jaxfa.DataWarning, match="fit_covariance"):
        FITS[entry](DATA.corr())


@pytest.mark.parametrize(
    "entry",
    [
        lambda matrix: jaxfa.fit_covariance(matrix, 100, 1),
        lambda matrix: jaxfa.kmo(matrix, n_obs=100),
        lambda matrix: jaxfa.bartlett_sphericity(matrix, n_obs=100),
    ],
    ids=["fit_covariance", "kmo", "bartlett_sphericity"],
)
def test_an_impossible_covariance_matrix(entry):
    with pytest.raises(ValueError, match="not symmetric"):
        entry([[1, 0.5, 0.5], [0.4, 1, 0.5], [0.5, 0.5, 1]])
    with pytest.raises(ValueError, match="negative eigenvalue"):
        entry([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])


@each([*WEIGHTED, "sample without factors", "compare", "predictive_comparison"])
def test_a_negative_weight(entry):
    with pytest.raises(ValueError, match=r"negative.*row 5"):
        FITS[entry](DATA, sample_weight=np.where(DATA.index == 5, -1, 1))


def test_sampling_takes_only_weights_that_it_can_repeat():
    with pytest.raises(ValueError, match=r"whole numbers, but row 0 has 1\.5"):
        FITS["sample"](DATA, sample_weight=np.full(120, 1.5))
    with pytest.raises(ValueError, match=r"would take [\d,.]+ GB.*Lower sample_weight"):
        FITS["sample"](DATA, sample_weight=np.full(120, 1e12))


@each(MODELS)
def test_a_misspelt_family_lists_the_choices(entry):
    with pytest.raises(ValueError, match=r"'studnt'.*contaminated.*laplace"):
        MODELS[entry](DATA, family="studnt")


@each(MODELS)
def test_a_misspelt_option_lists_the_choices(entry):
    with pytest.raises((TypeError, ValueError), match=r"'fixd'.*'fixed'"):
        MODELS[entry](DATA, fixd={"df": 4})


@pytest.mark.parametrize(
    ("call", "typo", "meant"),
    [
        (lambda **typo: jaxfa.select(DATA, 1, **typo), "critrion", "criterion"),
        (lambda **typo: jaxfa.fit_covariance(DATA.cov(), 120, 1, **typo), "nstarts", "n_starts"),
        (lambda **typo: jaxfa.parallel_analysis(DATA, **typo), "ndraws", "n_draws"),
        (lambda **typo: jaxfa.kmo(DATA, **typo), "nobs", "n_obs"),
        (lambda **typo: jaxfa.bartlett_sphericity(DATA, **typo), "nobs", "n_obs"),
        (lambda **typo: jaxfa.bootstrap_test(None, None, **typo), "nboot", "n_boot"),
        (lambda **typo: repeated(DATA, **typo), "covarience", "covariance"),
    ],
)
def test_the_choices_are_the_functions_own(call, typo, meant):
    with pytest.raises(TypeError, match=f"'{typo}'.*'{meant}'.*Did you mean '{meant}'"):
        call(**{typo: 2})


def test_a_covariance_fit_offers_no_option_that_it_refuses():
    with pytest.raises(TypeError, match=r"'rotation'.*call rotate\(method\)") as raised:
        jaxfa.fit_covariance(DATA.cov(), 120, 1, rotation="varimax")
    assert "sample_weight" not in str(raised.value)


@pytest.mark.parametrize("check", [jaxfa.kmo, jaxfa.bartlett_sphericity])
def test_weights_for_a_matrix_are_not_ignored(check):
    with pytest.raises(TypeError, match="sample_weight is for rows"):
        check(DATA.cov(), n_obs=120, sample_weight=np.ones(DATA.shape[1]))


def test_sklearn_counts_only_rows_with_a_value():
    with pytest.raises(jaxfa.IdentificationWarning, match="allow 2 of the 3"):
        FactorAnalysis(3).fit(DATA[:4].reindex(range(120)))
