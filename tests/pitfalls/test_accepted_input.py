"""Awkward tables that must give the right answer, at every entry point that fits or takes rows."""

import pickle
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfa
from jaxfa import bayes, regression
from jaxfa.sklearn import FactorAnalysis
from tests.pitfalls.entries import (
    CONTAINERS,
    DATA,
    FACTOR_FITS,
    FITS,
    NEW_ROWS,
    NOT_NUMBERS,
    OTHER,
    SHORT_CHAINS,
    each,
    fitted,
    long,
    planted,
    repeated,
    with_names,
)

# The solver leaves 1e-10 of log-likelihood a row, and so about its square root in an estimate.
CLOSE = 1e-4
# About half the standard error of a standardised loading from these rows.
NEARLY = 0.05
COUNTS = np.resize([0, 1, 2, 1], 120)

# Chains and passes are kept short, as only their agreement with each other is tested.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The chains disagree", "ignore:Not converged.*Give more epochs"
)


class Outcome(NamedTuple):
    """`standard` has no units, and `spread` has those of column "c"."""

    result: object
    standard: np.ndarray
    spread: float


def factor_outcome(entry):
    def run(data, container=None, **options):
        result = FITS[entry](CONTAINERS[container](data) if container else data, **options)
        loadings = result.standardized().loadings.to_numpy()[np.argsort(data.columns)]
        return Outcome(result, loadings, result.uniquenesses.iloc[data.columns.get_loc("c")] ** 0.5)

    return run


def regression_outcome(data, container=None, **options):
    y, x = data[["c", "g"]], data[[name for name in data.columns if name in "ab"]]
    result = regression.fit(*map(CONTAINERS.get(container, pd.DataFrame), (y, x)), **options)
    spreads, slopes = np.sqrt(np.diag(result.scale)), result.coef.to_numpy()[1:]
    standard = slopes[np.argsort(x.columns)] * unit_of(data)[:, None] / spreads
    return Outcome(result, standard, spreads[0])


def repeated_outcome(data, container=None, **options):
    table = with_names(long(data).drop(columns="A"), container) if container else long(data)
    result = regression.fit_repeated(table, "c ~ a + b", covariance="ar1", **options)
    spread = result.scale_params["variance"] ** 0.5
    return Outcome(result, result.coef[["a", "b"]].to_numpy() * unit_of(data) / spread, spread)


def unit_of(data):
    """Of the covariates; the same whichever rows are left out or repeated."""
    return (data.loc[[1], ["a", "b"]].iloc[0] - data.loc[[3], ["a", "b"]].iloc[0]).abs().to_numpy()


SOLVERS = {name: factor_outcome(name) for name in [*FACTOR_FITS, "sample"]} | {
    "regression": regression_outcome,
    "repeated": repeated_outcome,
}
STOCHASTIC = ["sample", "fit_minibatch"]
every_solver = each(SOLVERS, slow=["fit_minibatch"])


def solve(entry, data, **options):
    return SOLVERS[entry](data, family="t", **options)


@cache
def reference(entry):
    return solve(entry, DATA)


def errors_of(result):
    errors = result.standard_errors()
    return errors.coef if isinstance(result, regression.RegressionFit) else errors.loadings


@every_solver
@pytest.mark.parametrize(
    ("units", "offset"),
    [(10.0 ** np.array([6, -6, 4, -2, 0, 2, -4]), 0), (np.ones(7), 1e9)],
    ids=["units", "offset"],
)
def test_units_and_offsets_do_not_matter(entry, units, offset):
    moved = solve(entry, DATA * units + offset)
    assert_allclose(moved.standard, reference(entry).standard, atol=CLOSE)
    assert moved.spread == pytest.approx(units[2] * reference(entry).spread, rel=CLOSE)


@every_solver
def test_a_wild_value_is_set_aside(entry):
    wild = solve(entry, planted(9_999_999))
    if entry in FITS:
        assert_allclose(wild.standard, reference(entry).standard, atol=2 * NEARLY)
    else:
        clean = reference(entry).result
        assert np.all(abs(wild.result.coef - clean.coef) < 2 * errors_of(clean))
    if entry not in STOCHASTIC:
        weights = wild.result.robust_weights
        assert weights.idxmin() == (1 if entry == "repeated" else 5)
        assert weights.min() < 1e-6


@every_solver
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_give_the_result_of_float64(entry, container):
    other = solve(entry, DATA, container=container)
    assert_allclose(other.standard, reference(entry).standard, rtol=1e-9)


@every_solver
@pytest.mark.parametrize("container", [None, "masked"])
def test_rows_that_are_wholly_missing_change_nothing(entry, container):
    padded, plain = (
        solve(entry, DATA.reindex(range(-3, 125)), container=container),
        reference(entry),
    )
    assert padded.result.n_obs == plain.result.n_obs
    assert_allclose(padded.standard, plain.standard, rtol=1e-9)
    if entry not in STOCHASTIC:
        assert padded.result.bic == pytest.approx(plain.result.bic, rel=1e-12)
        assert_allclose(errors_of(padded.result), errors_of(plain.result), rtol=1e-9)


@each(SOLVERS, but=["fit_minibatch", "sklearn", "repeated"], slow=["regression"])
def test_weights_are_repeated_and_deleted_rows(entry):
    # A wild value with no weight must leave no trace.
    weighted = solve(entry, DATA.assign(c=DATA["c"].where(COUNTS > 0, 1e9)), sample_weight=COUNTS)
    copies = solve(entry, DATA.loc[DATA.index.repeat(COUNTS)])
    assert weighted.result.n_obs == COUNTS.sum()
    assert_allclose(weighted.standard, copies.standard, atol=CLOSE)
    assert np.abs(weighted.standard - reference(entry).standard).max() > 10 * CLOSE


@pytest.mark.slow
def test_a_weighted_posterior_has_a_line_for_each_copy_and_can_be_saved(tmp_path):
    data, x = planted(5000).rename(index="r{}".format), OTHER[["A"]].rename(index="r{}".format)
    weights, options = pd.Series(COUNTS, data.index), {"model": "outliers"} | SHORT_CHAINS
    post = bayes.sample(data, 2, covariates=x, sample_weight=weights[::-1], **options)
    rows = data.index.repeat(COUNTS)
    copies = bayes.sample(data.loc[rows], 2, covariates=x.loc[rows], **options)
    post.save(tmp_path / "post.jaxfa")
    for same in (post, jaxfa.load(tmp_path / "post.jaxfa"), pickle.loads(pickle.dumps(post))):
        pd.testing.assert_series_equal(same.outlier_probability, copies.outlier_probability)
        pd.testing.assert_frame_equal(same.shifts, copies.shifts)
        assert same.to_arviz().observed_data["row"].values.tolist() == rows.tolist()
    assert post.outlier_probability["r5"] > 0.99


@every_solver
def test_the_same_call_gives_identical_output(entry):
    assert_array_equal(solve(entry, DATA).standard, reference(entry).standard)


@every_solver
def test_order_and_seed_do_not_matter(entry):
    longer = {"n_draws": 5000} if entry == "sample" else {}
    seed = {"random_state" if entry == "sklearn" else "seed": 7}
    shuffled = solve(entry, DATA.sample(frac=1, random_state=0).iloc[:, ::-1], **seed, **longer)
    tolerance = NEARLY if entry in STOCHASTIC else CLOSE
    assert_allclose(shuffled.standard, solve(entry, DATA, **longer).standard, atol=tolerance)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfa.HeywoodWarning")
@each([*FACTOR_FITS, "sample"])
def test_two_columns_that_are_never_seen_together_are_fitted(entry):
    apart = solve(entry, DATA.assign(a=DATA["a"][:60], e=DATA["e"][60:]))
    assert_allclose(apart.standard, reference(entry).standard, atol=0.25)
    if entry not in STOCHASTIC:
        with pytest.warns(jaxfa.IdentificationWarning, match="never observed together"):
            assert np.isnan(apart.result.lr_test().statistic)


@pytest.mark.slow
def test_two_responses_that_are_never_seen_together_lack_only_their_covariance():
    with pytest.warns(jaxfa.IdentificationWarning, match=r"'scale\[c, g\]'"):
        apart = solve("regression", DATA.assign(c=DATA["c"][:60], g=DATA["g"][60:])).result
    assert np.isfinite(errors_of(apart)).all(axis=None)


@pytest.mark.slow
@each([*FACTOR_FITS, "sample"])
def test_more_columns_than_rows_are_fitted(entry):
    rng = np.random.default_rng(0)
    truth = rng.choice([-1.0, 1.0], 40)
    values = rng.normal(size=(25, 1)) * truth + 0.5 * rng.normal(size=(25, 40))
    assert abs(np.corrcoef(FITS[entry](values, 1).loadings["F1"], truth)[0, 1]) > 0.95


@pytest.mark.slow
def test_more_times_than_subjects_need_a_structure():
    data = long(DATA).assign(subject=DATA.index // 30, time=DATA.index % 30)
    assert regression.fit_repeated(data, "c ~ a", covariance="ar1").converged
    with pytest.raises(ValueError, match="467 parameters for 120 observed values"):
        regression.fit_repeated(data, "c ~ a")


@every_solver
@pytest.mark.parametrize("ties", ["likert", pytest.param("zeros", marks=pytest.mark.slow)])
def test_tied_values_give_a_proper_fit_or_a_warning(entry, ties):
    likert = ((DATA - DATA.median()) / 100).round().clip(-2, 2)
    data = likert if ties == "likert" else DATA.assign(c=DATA["c"].where(DATA.index % 25 == 0, 0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxfa.FitWarning)
        tied = solve(entry, data)
    assert np.isfinite(tied.standard).all()
    degenerate = any(warning.category is jaxfa.DegenerateWarning for warning in caught)
    assert degenerate or tied.spread > 0.01 * data["c"].std()


every_reader = each(NEW_ROWS, slow=["later chunk", "predictive"])


@every_reader
def test_new_rows_of_other_things_are_named_with_a_value(entry):
    for data, value in NOT_NUMBERS.values():
        with pytest.raises(TypeError, match=f"Column 'c'.*{value}"):
            NEW_ROWS[entry](data)


@every_reader
def test_unusable_new_rows_are_named(entry):
    for data, message in [
        (planted(np.inf), "'c'.*infinite.*row 5"),
        (DATA.drop(columns="c"), r"absent.*'c'|missing:\n- c"),
        (pd.concat([DATA, DATA["c"]], axis=1), "(repeated|unique).*\n?.*'c'"),
        (DATA[:0], "no rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            NEW_ROWS[entry](data)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@each(NEW_ROWS, but=["predict repeated"], slow=["later chunk", "predictive"])
def test_new_rows_without_names_are_blamed_by_the_fitted_names(entry):
    with pytest.raises(ValueError, match=r"Column 'c'.*infinite"):
        NEW_ROWS[entry](planted(np.inf).to_numpy())


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@every_reader
def test_new_rows_may_come_in_any_container(entry):
    expected = NEW_ROWS[entry](DATA)
    for name, convert in CONTAINERS.items():
        data = with_names(DATA, name) if entry == "predict repeated" else convert(DATA)
        assert_allclose(NEW_ROWS[entry](data), expected, rtol=1e-9, atol=1e-12, err_msg=name)


@each(NEW_ROWS, but=["transform", "score_samples"], slow=["later chunk", "predictive"])
def test_new_columns_are_matched_by_name(entry):
    assert_allclose(NEW_ROWS[entry](DATA.iloc[:, ::-1]), NEW_ROWS[entry](DATA), rtol=1e-12)


@pytest.mark.parametrize("method", ["transform", "score_samples"])
def test_sklearn_never_reads_reordered_columns_by_position(method):
    # scikit-learn's own checks demand this error, but only of names that are text.
    with pytest.raises(ValueError, match="same order"):
        NEW_ROWS[method](DATA.iloc[:, ::-1])
    numbered = DATA.set_axis(range(7), axis=1)
    read = getattr(FactorAnalysis(2, family="t").fit(numbered), method)
    assert_allclose(read(numbered.iloc[:, ::-1]), read(numbered), rtol=1e-12)


@each(["predict", "predict repeated"])
def test_a_missing_covariate_gives_nan_and_a_warning(entry):
    data = planted(np.nan)[::-1]
    with pytest.warns(jaxfa.DataWarning, match="NaN in 1 row, first in row 5.*missing: 'c'"):
        mean = NEW_ROWS[entry](data)
    assert_allclose(mean, NEW_ROWS[entry](DATA).mask(DATA.index == 5)[::-1], rtol=1e-12)
    assert mean.index.equals(data.index)


def test_an_undefined_term_gives_nan_and_a_warning():
    result = repeated(DATA.abs() + 1, "c ~ a + np.log(b)", family="t")
    with pytest.warns(jaxfa.DataWarning, match=r"2 rows.*undefined: 'np.log\(b\)'"):
        mean, se = result.predict({"a": [1, 1, 1], "b": [1, 0, -1]})
    assert mean.isna().tolist() == se.isna().tolist() == [False, True, True]


def test_the_fitted_rows_can_always_be_predicted():
    kinds = np.where(DATA.index == 5, "unseen", np.resize(["u", "v", "v"], 120))
    data = planted(np.nan).assign(a=DATA["a"].astype(object), kind=kinds)
    with pytest.warns(jaxfa.DataWarning, match="row 5.*'kind'"):
        mean = repeated(data, "c ~ a + kind").predict().mean
    expected = repeated(data.drop(index=5).astype({"a": float}), "c ~ a + kind").predict().mean
    assert_allclose(mean, expected.reindex(DATA.index))


@pytest.mark.parametrize(
    ("levels", "dtype"), [([3, 4, 4], "category"), ([False, True, True], object)]
)
def test_fitted_categories_may_be_given_as_plain_values(levels, dtype):
    kinds = np.resize(levels, 120)
    result = repeated(DATA.assign(kind=pd.Series(kinds).astype(dtype)), "c ~ a + kind")
    assert_allclose(result.predict(DATA.assign(kind=kinds)).mean, result.predict().mean)


def test_a_misspelt_rotation_lists_the_choices():
    for rotate in (
        fitted("fit").rotate,
        reference("sample").result.rotate,
        lambda name: FactorAnalysis(2, family="t", rotation=name).fit(DATA),
    ):
        with pytest.raises(ValueError, match=r"'varimx'.*'varimax'"):
            rotate("varimx")
