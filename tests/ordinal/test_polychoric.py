"""The correlations and their errors, and how awkward answers are read."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize, special, stats

import jaxfa
from jaxfa import DataWarning
from tests.ordinal.cases import EIGHT, REFERENCE, answers, table

WORDS = ["never", "rarely", "sometimes", "often", "usually", "always"]


@pytest.fixture(scope="module")
def items():
    return table()[EIGHT[:4]].head(600)


def from_counts(counts):
    counts = np.array(counts)
    return jaxfa.polychoric(np.argwhere(counts >= 0).repeat(counts.ravel(), axis=0))


def assert_same(found, expected):
    for name in ("correlations", "standard_errors", "thresholds", "threshold_errors"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-8)


def test_bfi_matches_lavaan():
    case = REFERENCE["polychoric"]
    found = jaxfa.polychoric(table()[case["columns"]])
    np.testing.assert_allclose(found.correlations, case["correlations"], atol=1e-6)
    np.testing.assert_allclose(found.thresholds, case["thresholds"], atol=1e-6)
    assert list(found.thresholds) == ["t1", "t2", "t3", "t4", "t5"]
    assert found.counts.loc["A1", "A2"] == len(table()[["A1", "A2"]].dropna())
    assert "-0.408 (" in found.summary()


@pytest.mark.parametrize("name", ["lsat_wlsmv", "bfi_pairwise"])
def test_errors_match_lavaan(name):
    case = REFERENCE["cases"][name]
    found = jaxfa.polychoric(table(case["data"])[case["ordered"]])
    pairs = found.standard_errors.to_numpy()[np.triu_indices(len(case["ordered"]), 1)]
    errors = np.r_[found.threshold_errors.to_numpy().ravel(), pairs]
    np.testing.assert_allclose(errors**2 * (case["n"] - 1), case["gamma_diagonal"], rtol=1e-5)


def test_polyserials_match_lavaan_in_any_order_and_units():
    case = REFERENCE["cases"]["bfi_mixed"]
    columns = [f"{scale}{k}" for scale in "NC" for k in range(1, 6)]
    data = table()[columns].dropna()
    found = jaxfa.polychoric(data, case["ordered"])
    sd = data.std(ddof=0).mask(data.columns.isin(case["ordered"]), 1)
    for name, value in zip(case["statistic_names"], case["statistics"], strict=True):
        if len(pair := set(name.split("~~"))) == 2:
            assert found.correlations.loc[*pair] * sd[[*pair]].prod() == pytest.approx(
                value, abs=1e-6
            )
    other = jaxfa.polychoric(data.assign(N4=1e9 + 1e3 * data["N4"])[columns[::-1]], case["ordered"])
    for name in ("correlations", "standard_errors"):
        np.testing.assert_allclose(
            getattr(other, name).loc[columns, columns], getattr(found, name), atol=1e-8
        )


def test_empty_cells():
    binary, larger = REFERENCE["empty_cells"]
    with pytest.warns(DataWarning, match="2 x 2 tables have an empty cell: 'x1' and 'x2'"):
        found = from_counts(binary["table"])
    assert found.correlations.iloc[0, 1] == pytest.approx(binary["correlation"], abs=1e-6)
    found = from_counts(larger["table"])
    assert found.correlations.iloc[0, 1] == pytest.approx(larger["correlation"], abs=1e-6)
    assert found.empty_cells.iloc[0, 1] == 2


@pytest.mark.parametrize(
    ("counts", "sign"),
    [([[30, 0], [0, 20]], 1), ([[0, 30], [20, 0]], -1), ([[20, 9, 0], [0, 15, 0], [0, 8, 30]], 1)],
)
def test_a_perfect_table_stops_at_the_bound(counts, sign):
    with pytest.warns(DataWarning) as caught:
        found = from_counts(counts)
    assert any("perfectly related" in str(warning.message) for warning in caught)
    assert found.correlations.iloc[0, 1] == sign * 0.999
    assert np.isnan(found.standard_errors.iloc[0, 1])


def test_one_careless_answer_has_its_exact_pull():
    counts = np.array([[400, 60, 0, 1], [50, 4500, 300, 0], [0, 280, 4400, 70], [0, 0, 60, 380]])
    edges = [
        np.r_[-12, special.ndtri(x.cumsum()[:-1] / x.sum()), 12]
        for x in (counts.sum(1), counts.sum(0))
    ]
    nodes, masses = np.polynomial.legendre.leggauss(400)

    def loss(rho):
        total, r = 0.0, np.sqrt(1 - rho**2)
        for i, j in np.argwhere(counts):
            low, high = edges[0][i : i + 2]
            x = low + (high - low) * (nodes + 1) / 2
            a, b = ((edge - rho * x) / r for edge in edges[1][j : j + 2])
            inside = np.where(
                a > 0, special.ndtr(-a) - special.ndtr(-b), special.ndtr(b) - special.ndtr(a)
            )
            total -= counts[i, j] * np.log(masses @ (stats.norm.pdf(x) * inside) * (high - low))
        return total

    best = optimize.minimize_scalar(loss, bounds=(0.9, 0.99), options={"xatol": 1e-9}).x
    assert from_counts(counts).correlations.iloc[0, 1] == pytest.approx(best, abs=1e-6)


def test_weights_are_repeated_rows_and_sampling_weights_have_no_scale(items):
    weights = 1 + np.arange(len(items)) % 3
    data = items.assign(z=np.random.default_rng(0).normal(size=len(items)) + items["N1"])
    repeated = data.loc[data.index.repeat(weights)].reset_index(drop=True)
    found = jaxfa.polychoric(data, EIGHT[:4], sample_weight=weights)
    assert_same(found, jaxfa.polychoric(repeated, EIGHT[:4]))
    one, other = (
        jaxfa.polychoric(data, EIGHT[:4], sample_weight=weights * x, weight_kind="sampling")
        for x in (1, 0.01)
    )
    assert_same(one, other)
    np.testing.assert_allclose(one.correlations, found.correlations, atol=1e-8)
    # Rows that are copies within a cluster tell no more than one of them.
    clustered = jaxfa.polychoric(
        repeated, EIGHT[:4], cluster=np.repeat(np.arange(len(data)), weights)
    )
    np.testing.assert_allclose(clustered.standard_errors, one.standard_errors, rtol=5e-3)


def test_every_form_of_the_answers_gives_one_result(items):
    expected = jaxfa.polychoric(items)
    codes = items.fillna(0).astype(int) - 1
    text = codes.apply(lambda x: pd.Categorical.from_codes(x, WORDS, ordered=True))
    falling = codes.apply(lambda x: pd.Categorical.from_codes(x, [6, 5, 4, 3, 2, 1], ordered=True))
    labels = {name: [[*WORDS, None][code] for code in column] for name, column in codes.items()}
    enum = pl.DataFrame(labels).cast(pl.Enum(WORDS))
    plain = pl.DataFrame(items.to_dict("list"))
    for data in (
        items.to_numpy(),
        items.astype("Int64"),
        items**2 / 4 - 9,
        text,
        falling,
        enum,
        plain,
    ):
        assert_same(jaxfa.polychoric(data), expected)
    assert jaxfa.polychoric(text).categories["N1"] == WORDS
    assert isinstance(text["N1"].dtype, pd.CategoricalDtype)
    halves = items.dropna() > 3
    assert_same(jaxfa.polychoric(halves), jaxfa.polychoric(halves.astype(int) + 1))


def test_unordered_text_shows_how_to_order_it(items):
    data = items.dropna().assign(N2=lambda x: np.array(WORDS)[x["N2"].astype(int) - 1])
    for given in (data, data.astype({"N2": "category"})):
        with pytest.raises(TypeError, match="'N2' of data has labels with no order") as error:
            jaxfa.polychoric(given)
    scope = {"data": data.copy(), "pandas": pd}
    exec("\n".join(map(str.strip, str(error.value).splitlines()[1:3])), scope)
    assert scope["data"]["N2"].cat.ordered
    scope = {"data": pl.DataFrame(data.to_dict("list")), "polars": pl}
    with pytest.raises(TypeError, match="no order") as error:
        jaxfa.polychoric(scope["data"])
    exec("\n".join(map(str.strip, str(error.value).splitlines()[1:3])), scope)
    assert jaxfa.polychoric(scope["data"]).correlations.shape == (4, 4)


def test_the_advice_sorts_numbers_and_covers_the_whole_scale(items):
    scope = {"data": items.astype("category"), "pandas": pd}
    with pytest.raises(TypeError, match="no order") as error:
        jaxfa.polychoric(scope["data"])
    exec("\n".join(map(str.strip, str(error.value).splitlines()[1:3])), scope)
    assert_same(jaxfa.polychoric(scope["data"]), jaxfa.polychoric(items))


def test_a_mean_in_a_gap_is_noticed(items):
    with pytest.warns(DataWarning, match="among whole numbers: answer 2.87 to 'N2'"):
        jaxfa.polychoric(items.assign(N2=items["N2"].mask(items.index < 30, 2.87)))


def test_columns_may_be_given_by_position(items):
    assert_same(jaxfa.polychoric(items.to_numpy(), [0, 2]), jaxfa.polychoric(items, ["N1", "N3"]))


def test_bad_columns_are_named(items):
    with pytest.raises(ValueError, match=r"'age' has \d+ different values, too many to be ordinal"):
        jaxfa.polychoric(table()[["N1", "N2", "age"]])
    with pytest.raises(ValueError, match="ordered names 'N9'"):
        jaxfa.polychoric(items, ["N1", "N9"])
    with pytest.raises(ValueError, match="name 'gender' in ordered too"):
        jaxfa.polychoric(table()[["N1", "N2", "gender"]], ["N1", "N2"])
    with pytest.raises(ValueError, match="constant: 'N3'"):
        jaxfa.polychoric(items.assign(N3=2))


def test_unused_and_rare_categories_are_reported(items):
    fewer = items.assign(N1=items["N1"].replace(3, 4))
    declared = fewer.assign(N1=pd.Categorical(fewer["N1"], range(1, 8), ordered=True))
    with pytest.warns(DataWarning, match="never chosen: answer 3 to 'N1'"):
        found = jaxfa.polychoric(fewer)
    with pytest.warns(DataWarning, match="never chosen: answers 3 and 7 to 'N1'"):
        assert_same(jaxfa.polychoric(declared), found)
    assert found.categories["N1"] == [1, 2, 4, 5, 6]
    assert found.thresholds.loc["N1"].notna().sum() == 4
    rare = items.copy()
    rare.iloc[:2, 1] = 7
    with pytest.warns(DataWarning, match="fewer than 5 rows: answer 7 to 'N2'"):
        jaxfa.polychoric(rare)


def test_pairs_that_never_meet_and_an_indefinite_matrix(items):
    apart = items.copy()
    apart.iloc[:300, 0] = apart.iloc[300:, 1] = np.nan
    with pytest.warns(DataWarning, match="never answered together: 'N1' and 'N2'"):
        found = jaxfa.polychoric(apart)
    assert found.correlations.isna().sum().tolist() == [1, 1, 0, 0]
    rng, parts = np.random.default_rng(0), []
    for names, sign in (("ab", 1), ("bc", 1), ("ac", -1)):
        parts.append(
            answers(rng, 200, [0.9, 0.9 * sign], [-0.5, 0.5])[0].set_axis([*names], axis=1)
        )
    with pytest.warns(DataWarning, match="not positive definite"):
        jaxfa.polychoric(pd.concat(parts, ignore_index=True))


def test_reversing_an_item_mirrors_its_results(items):
    found, other = jaxfa.polychoric(items), jaxfa.polychoric(items.assign(N2=-items["N2"]))
    signs = np.array([1, -1, 1, 1])
    np.testing.assert_allclose(
        other.correlations, found.correlations * np.outer(signs, signs), atol=1e-8
    )
    np.testing.assert_allclose(other.standard_errors, found.standard_errors, atol=1e-8)
    np.testing.assert_allclose(other.thresholds.loc["N2"], -found.thresholds.loc["N2"][::-1])
