import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfa._data import read_batch, read_sample
from jaxfa._data.matrix import read_covariance
from jaxfa._messages.doubts import DataWarning

# Every read that is not expected to warn is thereby a test that it does not.
pytestmark = pytest.mark.filterwarnings("error")


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


DATA = pd.DataFrame(normal(40, 5), columns=list("abcde"))
COVARIATES = pd.DataFrame(normal(40, 2, seed=1), columns=["age", "dose"])
FIRST = np.arange(40) == 0


def test_empty_and_weightless_rows_are_not_used():
    data, covariates, weights = DATA.copy(), COVARIATES.copy(), np.full(40, 2.0)
    data.iloc[0] = covariates.iloc[:2] = np.nan
    weights[1] = 0
    sample = read_sample(data, covariates, weights)
    assert_array_equal(sample.used, np.arange(40) > 1)
    assert sample.n_obs == 76
    assert type(sample.n_obs) is int
    assert read_sample(data, sample_weight=np.full(40, 0.5)).n_obs == 19.5


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA[["a"]], "at least 2 columns"),
        (DATA.iloc[:2], "at least 3 rows, but data set 17 has 2"),
        (DATA * np.nan, "at least 3 rows.*has 0 with"),
        (DATA.assign(c=3), "data set 17 are constant: 'c'"),
        (DATA.assign(c=np.where(FIRST, 0.1 + 0.2, 0.3)), "constant: 'c'"),
        (DATA.assign(c=np.nan), "wholly missing: 'c'"),
        (DATA.assign(c=np.where(FIRST, 1, np.nan)), "one observed value: 'c'"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(ValueError, match=message):
        read_sample(data, label="data set 17")


def test_columns_are_judged_on_the_used_rows():
    with pytest.raises(ValueError, match="constant on the rows that are used: 'c'"):
        read_sample(DATA.assign(c=FIRST), sample_weight=~FIRST)
    with pytest.warns(DataWarning, match="'a' and 'c'"):
        read_sample(DATA.assign(c=DATA.a + FIRST), sample_weight=~FIRST)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.where(FIRST, -1, 1), "negative.*row 0 has -1"),
        (np.where(FIRST, np.nan, 1), "missing.*row 0 has nan"),
        (np.where(FIRST, np.inf, 1), "infinite"),
        (np.zeros(40), "all zero"),
        (np.ones(39), "39 rows, but data has 40"),
        (np.ones((40, 2)), "one number for each row"),
        (np.full(40, 1 / 40), "sum to 1. Weights are frequencies"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        read_sample(DATA, sample_weight=weights)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (np.where(FIRST, np.nan, COVARIATES.age), "missing values.*row 0: 'covariate1'"),
        (COVARIATES.iloc[1:], "39 rows, but data has 40"),
        (COVARIATES.assign(one=1), "constant: 'one'.*intercept"),
        (COVARIATES.assign(f=FIRST, m=~FIRST), "dependent.*: 'f' and 'm'"),
        (COVARIATES.assign(copy=2 * DATA.d - COVARIATES.age), "exactly.*: 'd'"),
        (normal(40, 38), "38 covariates needs at least 41 rows"),
        (COVARIATES.set_axis(range(1, 41)), "index of the covariates differs"),
        (COVARIATES.set_axis([0] * 40), "index of the covariates differs"),
    ],
)
def test_bad_covariates(covariates, message):
    with pytest.raises(ValueError, match=message):
        read_sample(DATA, covariates)


def test_covariates_are_judged_where_each_column_is_observed():
    with pytest.raises(ValueError, match=r"exactly.*: 'b'"):
        read_sample(DATA.assign(b=DATA.b.where(DATA.index < 3)), COVARIATES)
    group = DATA.index < 20
    with pytest.warns(DataWarning, match="not identified: 'b'"):
        read_sample(DATA.assign(b=DATA.b.where(group)), group)


def test_pandas_rows_are_matched_by_label():
    weights = pd.Series(np.arange(40.0))
    sample = read_sample(DATA, COVARIATES.iloc[::-1], weights.sample(frac=1, random_state=0))
    assert_array_equal(sample.covariates.values, COVARIATES)
    assert_array_equal(sample.weights, weights)
    assert_array_equal(read_sample(DATA.to_numpy(), None, weights[::-1]).weights, weights[::-1])


def wild(values):
    values = values.copy()
    values[3] *= 1e12
    return values


def holed(values):
    values = values.copy()
    values[:4] = np.nan
    values[5:9, 2] = np.nan
    return values


DISGUISES = [
    lambda values: values,
    lambda values: values * np.logspace(-6, 6, values.shape[1]),
    lambda values: values + 1e9,
    lambda values: values / 100 + 1e9,
    lambda values: values.astype(np.float32),
    wild,
    holed,
]


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("shape", [(30, 6), (10_000, 6), (20, 300)])
def test_duplicates_are_named_and_nothing_else(shape, disguise):
    values = normal(*shape)
    assert read_sample(disguise(values)).n_obs >= shape[0] - 4
    values[:, 4] = -3 * values[:, 1]
    with pytest.warns(DataWarning, match=r"duplicated.*: 'x2' and 'x5'\. "):
        read_sample(disguise(values))


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("n_rows", [30, 10_000])
def test_a_total_is_named_but_a_noisy_one_is_not(n_rows, disguise):
    values = normal(n_rows, 6)
    values[:, 4] = values[:, [0, 1, 3]].sum(axis=1)
    with pytest.warns(DataWarning, match=r"dependent: 'x1', 'x2', 'x4' and 'x5'\. "):
        read_sample(disguise(values))
    values[:, 4] += 0.3 * normal(n_rows, seed=2)
    assert read_sample(disguise(values)).n_obs >= n_rows - 4


def test_candidates_from_a_subset_are_confirmed_on_all_rows():
    values = normal(20_000, 5)
    values[:, 1] = values[:, 0]
    values[7, 1] += 1
    values[:, 2:4] = 0
    values[[11, 13], [2, 3]] = 1e-6
    assert read_sample(values).n_obs == 20_000
    values[:, 4] = values[:, 2] + values[:, 3]
    with pytest.warns(DataWarning, match=r": 'x3', 'x4' and 'x5'\. "):
        read_sample(values)


def test_columns_never_observed_together_are_accepted():
    data = DATA.assign(a=DATA.a.where(DATA.index < 20), b=DATA.b.where(DATA.index >= 20))
    assert read_sample(data).n_obs == 40
    with pytest.warns(DataWarning, match="'c' and 'e'"):
        read_sample(data.assign(e=data.c + 5))


@pytest.mark.parametrize("matrix", [DATA.corr(), DATA.cov().to_numpy()])
def test_a_matrix_passed_as_data_points_to_fit_covariance(matrix):
    with pytest.warns(DataWarning, match="fit_covariance") as caught:
        read_sample(matrix)
    assert len(caught) == 1


def test_tall_data_are_checked_in_a_fraction_of_their_size():
    values = normal(100_000, 50)
    values[::7, 3] = np.nan
    values[:, 9] = values[:, 8]
    tracemalloc.start()
    try:
        with pytest.warns(DataWarning, match="'x9' and 'x10'"):
            read_sample(values, sample_weight=np.arange(100_000) % 3)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < values.nbytes / 2


def test_a_covariance_matrix_is_read_in_any_units_and_row_order():
    matrix = (DATA * np.logspace(-6, 6, 5)).cov()
    table = read_covariance(matrix.iloc[::-1], 40).table
    assert_allclose(table.values, matrix)
    assert list(table.index) == list(table.columns) == list("abcde")
    with pytest.warns(DataWarning, match="singular"):
        read_covariance(DATA.assign(e=DATA.a + DATA.b).cov(), 40)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (DATA, "must be square"),
        ([[1, np.nan], [np.nan, 1]], "missing values.*'x2'"),
        ([[1, 0], [0, 0]], "positive.*'x2'"),
        ([[1e-12, 2e-13], [5e-13, 1e-12]], "not symmetric.*'x1' and 'x2'"),
        ([[1e-12, 2], [2, 1e12]], "negative eigenvalue"),
    ],
)
def test_bad_covariance_matrices(matrix, message):
    with pytest.raises(ValueError, match=message):
        read_covariance(matrix, 40)


@pytest.mark.parametrize(
    ("n_obs", "error"), [(1, ValueError), (np.nan, ValueError), ("9", TypeError), (True, TypeError)]
)
def test_bad_n_obs(n_obs, error):
    with pytest.raises(error, match="n_obs"):
        read_covariance(np.eye(3), n_obs)


def test_a_batch_from_an_array_has_its_own_copy():
    values = normal(3, 20, 4)
    samples = read_batch(values, normal(3, 20, seed=1), np.full((3, 20), 2))
    assert [sample.n_obs for sample in samples] == [40, 40, 40]
    np.testing.assert_array_equal(samples[2].table.values, values[2])
    assert not np.shares_memory(samples[2].table.values, values[2])


def test_a_batch_takes_the_column_order_of_its_first_table():
    _, second, third = read_batch(
        [DATA, DATA.iloc[:30, ::-1], DATA.to_numpy()],
        [COVARIATES, COVARIATES.iloc[:30, ::-1], COVARIATES],
    )
    assert_array_equal(second.table.values, DATA.iloc[:30])
    assert_array_equal(second.covariates.values, COVARIATES.iloc[:30])
    assert list(second.table.columns) == list(third.table.columns) == list("abcde")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((DATA,), TypeError, "one entry for each data set"),
        ((DATA.to_numpy(),), ValueError, "three-dimensional"),
        (([],), ValueError, "no data sets"),
        (([DATA, DATA.assign(c=1)],), ValueError, "data set 1 are constant"),
        (([DATA, DATA.rename(columns={"a": "z"})],), ValueError, "1 lacks 'a', and adds 'z'"),
        (([DATA, normal(9, 3)],), ValueError, "5 columns like the first, but data set 1 has 3"),
        (([DATA, DATA], [COVARIATES]), ValueError, "covariates must have one entry.*2, not 1"),
        (([DATA, DATA], [COVARIATES, None]), ValueError, "all or none"),
    ],
)
def test_bad_batches(arguments, error, message):
    with pytest.raises(error, match=message):
        read_batch(*arguments)


def test_duplicates_of_a_mostly_zero_column_are_found_in_wide_data():
    values = np.random.default_rng(0).normal(size=(60, 200))
    values[:, 1] = 0
    values[[7, 13, 22], 1] = [1.0, 4.0, 2.5]
    values[:, 4] = 3 * values[:, 1] - 1
    with pytest.warns(DataWarning, match=r"duplicated.*: 'x2' and 'x5'\. "):
        read_sample(values)
