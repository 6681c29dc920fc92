"""The results of least squares: rotations, scores, doubts, bad input, and the number of factors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxfa
from jaxfa.ordinal._squares import squares_of
from jaxfa.rotation import METHODS
from tests.ordinal.cases import EIGHT, ONE, TWO, answers, table

WORDS = ["never", "rarely", "sometimes", "often", "usually", "always"]


@pytest.fixture(scope="module")
def items():
    return table()[EIGHT].head(900)


@pytest.fixture(scope="module")
def fit(items):
    return jaxfa.fit(items, 2, ordered=True)


def test_it_is_the_minimum_of_the_weighted_squares(items, fit):
    found, (i, j) = jaxfa.polychoric(items), np.triu_indices(8, 1)
    target, errors = found.correlations.to_numpy()[i, j], found.standard_errors.to_numpy()[i, j]
    for own, scale in (
        (fit, errors),
        (jaxfa.fit(items, 2, ordered=True, estimator="ulsmv"), 899**-0.5),
    ):

        def residuals(x, scale=scale):
            return (target - (x.reshape(8, 2) @ x.reshape(8, 2).T)[i, j]) / scale

        best = optimize.least_squares(residuals, np.linspace(0.1, 0.6, 16) ** np.tile([1, 2], 8))
        assert own.fit_indices(True)["chi_square_unscaled"] == pytest.approx(
            2 * best.cost, rel=1e-6
        )
    np.testing.assert_allclose(fit.thresholds, found.thresholds)
    np.testing.assert_allclose(fit.standard_errors().thresholds, found.threshold_errors)
    np.testing.assert_allclose(fit.uniquenesses + fit.communalities, 1)
    assert list(fit.fit_indices().index) == list(jaxfa.fit(items, 2).fit_indices().index)


@pytest.mark.parametrize("method", sorted({*METHODS} - {"bifactor"}))  # That needs three factors.
def test_every_rotation_keeps_the_model(fit, method):
    target = (
        {"target": np.where(np.repeat(np.eye(2), 4, 0), np.nan, 0)} if method == "target" else {}
    )
    turned = fit.rotate(method, **target)
    common = turned.loadings @ turned.factor_corr @ turned.loadings.T
    np.testing.assert_allclose(common, fit.loadings @ fit.loadings.T, atol=1e-10)
    errors = turned.standard_errors()
    np.testing.assert_allclose(errors.uniquenesses, fit.standard_errors().uniquenesses, rtol=1e-6)
    assert np.isfinite(errors.loadings).all(axis=None)
    np.testing.assert_allclose(
        turned.scores() @ turned.loadings.T, fit.scores() @ fit.loadings.T, atol=1e-8
    )


@pytest.mark.parametrize("ordered", [EIGHT, EIGHT[1:6]])
def test_a_triangular_rotation_is_a_confirmatory_model(items, ordered):
    data = items.assign(C4=items["C4"] * 7 + 100)
    turned = jaxfa.fit(data, 2, ordered=ordered).rotate("triangular", order=["N1", "C2"])
    text = f"F1 =~ {' + '.join(EIGHT)}; F2 =~ {' + '.join(['C2', *set(EIGHT[1:]) - {'C2'}])}"
    other = jaxfa.cfa(data, text, ordered=ordered, std_lv=True, orthogonal=True)
    assert turned.lr_test().statistic == pytest.approx(other.lr_test().statistic, rel=1e-6)
    for ours, standardized in ((turned, False), (turned.standardized(), True)):
        rows = other.parameters(standardized).query("op == '=~'")
        for name, values in (("estimate", ours.loadings), ("se", ours.standard_errors().loadings)):
            expected = rows.pivot(index="rhs", columns="lhs", values=name).loc[EIGHT].fillna(0)
            np.testing.assert_allclose(values, expected, atol=1e-4)
    np.testing.assert_allclose(turned.scores(), other.scores(), atol=1e-4)
    np.testing.assert_allclose(turned.residuals(), other.residuals(), atol=1e-5)
    for found in ((turned, other), (turned.standard_errors(), other.standard_errors())):
        np.testing.assert_allclose(*(x.irt_parameters().iloc[:, :7] for x in found), atol=1e-4)


@pytest.mark.parametrize("parameterization", ["delta", "theta"])
def test_the_jacobian_of_paths_from_ordinal_columns(parameterization):
    text = "N =~ N1 + N2 + N3; N4 ~ N + C1; C2 ~ N4 + N1; C3 ~ C2; N ~~ C1"
    ordered = ["N1", "N2", "N4", "C1", "C2"]
    state = jaxfa.cfa(table(), text, ordered=ordered, parameterization=parameterization)._state
    layout, at = state.layout, state.layout.nearest(state.entries)

    def statistics(x):
        moved = type(state)(layout, state.items, "wlsmv", state.options, layout.entries(x))
        return layout.order.flat(*moved.implied[0])

    slopes = [(statistics(at + h) - statistics(at - h)) / 2e-6 for h in 1e-6 * np.eye(len(at))]
    squares = squares_of(state)
    np.testing.assert_allclose(squares.jacobian.toarray().T, slopes, atol=1e-7)
    assert np.abs(slopes @ (squares.weights * squares.residuals)).max() < 1e-5


def test_scores_are_the_posterior_modes_and_means(items, fit):
    row, irt = items.iloc[[11]].assign(N3=np.nan), fit.irt_parameters().to_numpy()
    edges = np.pad(irt[:, 2:], ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    line = np.linspace(-5, 5, 501)
    nodes = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    density = stats.norm.pdf(nodes).prod(1)
    for j in np.flatnonzero(row.notna()):
        limits = edges[j, int(row.iloc[0, j]) - 1 :][:2, None] - nodes @ irt[j, :2]
        density *= np.diff(special.ndtr(limits), axis=0)[0]
    density /= density.sum()
    mean, sd = fit.scores(row, method="mean", return_sd=True)
    np.testing.assert_allclose(mean.iloc[0], density @ nodes, atol=1e-4)
    np.testing.assert_allclose(
        sd.iloc[0] ** 2, density @ nodes**2 - (density @ nodes) ** 2, atol=1e-4
    )
    mode, spread = fit.scores(row, return_sd=True)
    np.testing.assert_allclose(mode.iloc[0], nodes[density.argmax()], atol=0.011)
    np.testing.assert_allclose(spread, sd, rtol=0.03)
    blank = fit.scores(row * np.nan, return_sd=True)
    np.testing.assert_allclose(blank, [[[0, 0]], [[1, 1]]], atol=1e-12)


def test_new_rows_are_matched_by_name_and_label(items, fit):
    text = (items.fillna(0).astype(int) - 1).apply(
        lambda x: pd.Categorical.from_codes(x, WORDS, True)
    )
    worded, expected = jaxfa.fit(text, 2, ordered=True), fit.scores().head(20)
    plain = text.head(20).astype(object)[EIGHT[::-1]].assign(other="x")
    for own, rows in (
        (worded, plain),
        (fit, items.head(20)[EIGHT[::-1]]),
        (fit, items.head(20).to_numpy()),
    ):
        np.testing.assert_allclose(own.scores(rows), expected, atol=1e-6)
    np.testing.assert_allclose(fit.scores(items.iloc[3]), expected.iloc[[3]])
    with pytest.raises(ValueError, match=r"'N2' of data has categories that were not fitted: 7\."):
        fit.scores(items.assign(N2=7))
    with pytest.raises(ValueError, match=r"not fitted: 'refused'\. The fitted ones are 'never'"):
        worded.scores(plain.assign(C1="refused"))
    with pytest.raises(ValueError, match="absent from data: 'C4'"):
        fit.scores(items.drop(columns="C4"))


def test_the_bootstrap_agrees_where_the_model_holds():
    loadings = np.repeat(np.eye(2), 4, 0) * 0.7 + 0.1
    data, _ = answers(np.random.default_rng(0), 900, loadings, [-1.3, -0.6, 0, 0.6, 1.3])
    text = "f =~ x1 + x2 + x3 + x4; g =~ x5 + x6 + x7 + x8"
    for own in (
        jaxfa.fit(data, 2, ordered=True).rotate("quartimin"),
        jaxfa.cfa(data, text, ordered=True),
    ):
        drawn, errors = own.standard_errors("bootstrap", n_boot=80), own.standard_errors()
        ratios = (drawn.table()["se"] / errors.table()["se"]).dropna()
        assert (drawn.n_failed, errors.kind) == (0, "sandwich")
        assert 0.93 < ratios.mean() < 1.07
        assert ratios.between(0.7, 1.35).all()
    assert own.standard_errors("bootstrap", n_boot=3, resample="blocks").block_length <= 3


def test_a_heywood_case_is_held_on_the_floor_or_reported():
    correlations = np.array(
        [[1, 0.75, 0.75, 0.6], [0.75, 1, 0.35, 0.3], [0.75, 0.35, 1, 0.3], [0.6, 0.3, 0.3, 1]]
    )
    responses = np.random.default_rng(0).multivariate_normal(np.zeros(4), correlations, 1500)
    data = np.digitize(responses, [-1.3, -0.6, 0, 0.6, 1.3])
    with pytest.warns(jaxfa.HeywoodWarning, match="'x1' is on its floor"):
        fit = jaxfa.fit(data, 1, ordered=True)
    with pytest.warns(jaxfa.InformationWarning, match="on its floor"):
        errors = fit.standard_errors()
    assert fit.heywood == ["x1"]
    assert errors.uniquenesses.isna().tolist() == [True, False, False, False]
    assert np.isfinite(fit.scores()).all(axis=None)
    with pytest.warns(jaxfa.HeywoodWarning, match="negative variance: 'x1 ~~ x1'"):
        free = jaxfa.cfa(data, "f =~ x1 + x2 + x3 + x4", ordered=True)
    assert free.irt_parameters().loc["x1"].isna().all()
    assert "negative variance" in free.summary()


def test_a_model_that_is_not_identified_says_where(items):
    with pytest.warns(jaxfa.IdentificationWarning, match="do not determine 'C =~ C2'"):
        fit = jaxfa.cfa(
            items, "N =~ N1 + N2 + N3 + N4; C =~ C1 + C2", ordered=True, orthogonal=True
        )
    with pytest.warns(jaxfa.InformationWarning):
        errors = fit.parameters().set_index(["lhs", "op", "rhs"])["se"]
    assert np.isnan(errors["C", "=~", "C2"])
    assert errors["N", "=~", "N2"] > 0


def test_a_pair_that_never_meets_costs_a_degree_of_freedom(items, fit):
    apart = items.copy()
    apart.iloc[:450, 0] = apart.iloc[450:, 4] = np.nan
    with pytest.warns(jaxfa.DataWarning, match="never answered together"):
        own = jaxfa.fit(apart, 2, ordered=True)
    assert own.degrees_of_freedom == fit.degrees_of_freedom - 1
    np.testing.assert_allclose(own.uniquenesses, fit.uniquenesses, atol=0.07)
    assert own.residuals().isna().sum().sum() == 2


def test_a_category_that_a_group_lacks_is_joined():
    data, equal = table(), {"group": "gender", "group_equal": ["loadings", "thresholds"]}
    lacking = data.assign(N1=data["N1"].mask((data["gender"] == 1) & (data["N1"] == 6), 5))
    with pytest.warns(
        jaxfa.DataWarning, match="joined, as a group lacks one: answers 5 and 6 to 'N1'"
    ):
        fit = jaxfa.cfa(lacking, TWO, ordered=True, **equal)
    other = jaxfa.cfa(data.assign(N1=data["N1"].clip(upper=5)), TWO, ordered=True, **equal)
    assert fit.categories["N1"][-1] == "5 or 6"
    np.testing.assert_allclose(fit.thresholds, other.thresholds)
    np.testing.assert_allclose(fit.scores(data.head(50)), other.scores().head(50))


def test_invariant_items_have_the_same_irt_parameters_in_every_group():
    options = {"group_equal": ["loadings", "thresholds", "residuals"], "parameterization": "theta"}
    marked, unit = (
        jaxfa.cfa(table(), TWO, group="gender", ordered=True, std_lv=x, **options)
        for x in (False, True)
    )
    for found in (marked, marked.standard_errors()):
        np.testing.assert_allclose(*(found.irt_parameters().loc[x] for x in (1, 2)), atol=1e-9)
    first = unit.groups[0]
    for found, name in ((marked, "estimate"), (marked.standard_errors(), "se")):
        rows, irt = unit.parameters().query("group == @first"), found.irt_parameters().loc[first]
        np.testing.assert_allclose(
            irt.iloc[:, :2].sum(axis=1), rows.query("op == '=~'")[name], atol=1e-4
        )
        np.testing.assert_allclose(
            irt.filter(like="cut").stack(), rows.query("op == '|'")[name], atol=1e-4
        )


def test_results_are_saved_whole(items, fit, tmp_path):
    confirmed = jaxfa.cfa(items, TWO, ordered=EIGHT[:6]).standardized()
    named = fit.rotate("geomin").rename_factors(["worry", "order"])
    for result in (named, confirmed, jaxfa.polychoric(items)):
        result.save(tmp_path / "file")
        for copy in (jaxfa.load(tmp_path / "file"), pickle.loads(pickle.dumps(result))):
            assert copy.summary() == result.summary()
            assert "<table" in copy._repr_html_()
    errors = pickle.loads(pickle.dumps(named.standard_errors()))
    assert named.summary(errors) == named.summary()
    assert list(named.irt_parameters())[:2] == ["slope_worry", "slope_order"]
    with pytest.raises(ValueError, match="another fit"):
        fit.summary(errors)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "t"}, "ordered cannot go with family='t'"),
        ({"estimator": "minres"}, "estimator for ordinal columns"),
        ({"covariates": np.arange(900)}, "covariates cannot go with ordered"),
        ({"penalize_uniquenesses": True}, "cannot go with ordered"),
        ({"n_nodes": 20}, "n_nodes is for estimator='ml'"),
        ({"ordered": 3}, "ordered must be True or a list"),
        ({"ordered": None, "estimator": "WLSMV"}, "pass ordered=True"),
        ({"n_factors": 7}, "too many"),
    ],
)
def test_bad_arguments(items, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxfa.fit(items, **{"n_factors": 1, "ordered": True} | options)


@pytest.mark.parametrize(
    ("more", "options", "message"),
    [
        ("N1 | t6", {}, "N1 has no threshold t6: it has t1 to t5"),
        ("N1 | t1", {"ordered": None}, r"thresholds \(\|\) are for the columns in ordered="),
        ("N1 ~~ 0.5*N1", {}, "parameterization='theta'"),
        ("N1 ~*~ N2", {}, r"written N1 ~\*~ N1"),
        ("N ~ age", {}, "not conditional on covariates, such as 'age'"),
        ("N1 | a*t1; N ~~ a*N", {}, "label a ties a threshold"),
        ("", {"missing": "ml"}, "pass estimator='ml' too"),
        ("", {"group": "gender", "group_equal": "residuals"}, "parameterization='theta'"),
        ("", {"ordered": ["C1"]}, "names no column that is analysed"),
        ("", {"ordered": None, "estimator": "MLR"}, "sandwich"),
    ],
)
def test_bad_models(more, options, message):
    with pytest.raises(ValueError, match=message):
        jaxfa.cfa(table(), f"{ONE}\n{more}", **{"ordered": True} | options)


def test_too_many_items_are_refused_at_once():
    data = np.random.default_rng(0).integers(5, size=(400, 160))
    with pytest.raises(
        ValueError, match="13,360 thresholds and correlations, and the limit is 12,000"
    ):
        jaxfa.fit(data, 2, ordered=True)


def test_a_degenerate_heavy_tailed_fit_points_here():
    data, _ = answers(np.random.default_rng(0), 88, np.full(5, 0.7), [0.8])
    with pytest.warns(jaxfa.FitWarning) as caught:
        jaxfa.fit(data, 1, "t")
    assert any(
        w.category is jaxfa.DegenerateWarning and "ordered=True" in str(w.message) for w in caught
    )


@pytest.mark.slow
def test_a_contaminated_fit_that_narrows_to_the_ties_is_degenerate():
    """Many people give every item the lowest answer, or nearly."""
    data, _ = answers(np.random.default_rng(0), 1500, np.full(8, 0.85), [0.2, 0.9, 1.6])
    with pytest.warns(jaxfa.FitWarning) as caught:
        grid = jaxfa.select(data, 1, ["normal", "contaminated"], fixed={"inflation": 60})
    assert any("closed in" in str(x.message) and "ordered=True" in str(x.message) for x in caught)
    assert grid.best.family == "normal"


def test_the_number_of_factors_is_not_that_of_difficulty():
    """Easy and hard items of one factor make two in the Pearson correlations."""
    thresholds = np.repeat([[-1.4], [1.4]], 4, axis=0)
    data, _ = answers(np.random.default_rng(0), 3000, np.full(8, 0.85), thresholds)
    assert jaxfa.parallel_analysis(data, n_draws=20).n_factors == 2
    with pytest.warns(jaxfa.DataWarning, match="empty cell"):
        shuffled = jaxfa.parallel_analysis(data, ordered=True, n_draws=40)
    assert shuffled.n_factors == 1
    # A survey's null matrices are made in another way. On unrelated columns the two must agree.
    unrelated = np.random.default_rng(0).permuted(data.to_numpy(), axis=0)
    flipped = jaxfa.parallel_analysis(unrelated, ordered=True, n_draws=40, weight_kind="sampling")
    np.testing.assert_allclose(flipped.table["mean"], shuffled.table["mean"], atol=0.04)


def test_select_and_the_other_criteria(items, fit):
    grid = jaxfa.select(items, [1, 2], ordered=True)
    assert grid.best.n_factors == 2
    assert grid.table["chi_square"][1] == pytest.approx(fit.lr_test().statistic, rel=1e-6)
    assert jaxfa.lr_test(*grid.values()).df == 7
    counts = jaxfa.count_factors(items, 2, ordered=True, n_draws=10)
    assert counts.suggestions[["parallel_components", "bic"]].tolist() == [2, 2]
    matrix = jaxfa.polychoric(items).correlations
    pd.testing.assert_frame_equal(
        pd.DataFrame(jaxfa.velicer_map(items, ordered=True).table),
        pd.DataFrame(jaxfa.velicer_map(matrix, n_obs=900).table),
    )
