"""Ten Berge's scores, determinacy and congruence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfa
from tests.exploratory.reading.cases import BFI, PSYCH, THREE, WEIGHTS, fitted, small, towards
from tests.simulate import simulate


@pytest.mark.parametrize(
    ("case", "name", "rotation"),
    [("oblimin", "three", "oblimin"), ("varimax", "three", "varimax"), ("one", "one", "varimax")],
)
def test_scores_and_determinacy_are_psychs(case, name, rotation):
    fit, theirs = fitted(name).rotate(rotation), PSYCH["scores"][case]
    order, n = towards(fit.standardized().loadings, theirs["loadings"]), fit.n_obs
    ours = fit.scores(method="ten_berge").to_numpy()[:4] @ order * np.sqrt((n - 1) / n)
    assert_allclose(ours, theirs["ten_berge"], atol=1e-4)
    for method, values in theirs["determinacy"].items():
        assert_allclose(fit.determinacy(method) @ np.abs(order), values, atol=2e-5)


@pytest.mark.parametrize("name", ["three", "gaps", "weights", "covariates", "minres_gaps"])
def test_ten_berges_scores_have_the_factors_correlations(name):
    fit = fitted(name).rotate("geomin")
    scores = fit.scores(method="ten_berge")
    weights = WEIGHTS if name == "weights" else None
    assert_allclose(np.cov(scores.T, fweights=weights, bias=True), fit.factor_corr, atol=1e-9)
    rows = BFI.loc[scores.index[:9]]
    beside = rows[["gender", "age"]] if name == "covariates" else None
    assert_allclose(fit.scores(rows[THREE.columns], beside, method="ten_berge"), scores[:9])


def test_least_squares_scores_are_psychs():
    fit, theirs = fitted("minres_three").rotate("oblimin"), PSYCH["minres"]
    order, n = towards(fit.standardized().loadings, theirs["loadings"]), fit.n_obs
    ours = fit.scores(method="ten_berge").to_numpy()[:4] @ order * np.sqrt((n - 1) / n)
    assert_allclose(ours, theirs["ten_berge"], atol=2e-4)
    assert_allclose(fit.determinacy() @ np.abs(order), theirs["determinacy"], atol=2e-5)


def test_a_matrix_scores_new_rows_as_the_data_would():
    fit = jaxfa.fit_covariance(THREE.cov(ddof=0), len(THREE), 3, n_starts=2).rotate("oblimin")
    wanted = fitted("three").rotate("oblimin").scores(method="ten_berge")
    assert_allclose(fit.scores(THREE - THREE.mean(), method="ten_berge"), wanted, atol=1e-4)


def test_heavy_tailed_scores_count_rows_by_their_robust_weights():
    fit = jaxfa.fit(simulate(df=4), 2, "t", fixed={"df": 4}).rotate("oblimin")
    scatter = np.cov(fit.scores(method="ten_berge").T, aweights=fit.robust_weights, bias=True)
    assert_allclose(scatter, fit.factor_corr, atol=1e-4)


def test_the_spread_is_the_distance_from_the_factor():
    sd = small().scores(method="ten_berge", return_sd=True).sd
    assert_allclose((sd**2).mean(), 2 - 2 * small().determinacy("ten_berge"), atol=1e-5)


def test_refused_methods():
    for call in (small().determinacy, lambda method: small().scores(method=method)):
        with pytest.raises(ValueError, match=r"Unknown method 'tenBerge'.*'ten_berge'"):
            call("tenBerge")
    with pytest.raises(TypeError, match="method='ten_berge'"):
        small().scores("ten_berge")


def test_congruence_is_psychs():
    first, second, wanted = map(np.array, PSYCH["congruence"].values())
    assert_allclose(jaxfa.congruence(first, second).matrix, wanted, atol=1e-5)


def test_congruence_matches_variables_by_name_and_factors_by_likeness():
    fit = fitted("three").rotate("oblimin")
    other = (fit.standardized().loadings * [1, -2, 1]).iloc[::-1, [1, 2, 0]]
    matches = jaxfa.congruence(fit, other.set_axis(list("xyz"), axis=1)).matches
    assert matches[["match", "sign"]].to_numpy().tolist() == [["z", 1], ["x", -1], ["y", 1]]
    assert_allclose(matches["congruence"], 1)
    with pytest.warns(jaxfa.DataWarning, match="only one of the two.*'E1'"):
        found = jaxfa.congruence(fit, fitted("two").rotate("oblimin"))
    assert (found.matrix.shape, len(found.matches), len(found.variables)) == ((3, 2), 2, 10)


def test_the_pairing_is_best_as_a_whole():
    second = np.array([[0.7, 0.6], [0.65, 0], [np.sqrt(1 - 0.49 - 0.4225), 0.8]])
    assert jaxfa.congruence(np.eye(3, 2), second).matches["match"].tolist() == ["F2", "F1"]


def test_aligning_undoes_an_orthogonal_rotation():
    fit = fitted("three")
    assert jaxfa.congruence(fit.rotate("varimax"), fit).matches["congruence"].min() < 0.9
    assert_allclose(jaxfa.congruence(fit.rotate("varimax"), fit, align=True).matches.congruence, 1)


@pytest.mark.parametrize(
    ("other", "error", "words"),
    [
        (np.ones((6, 2)), ValueError, "7 and 6 rows"),
        (np.ones((7, 2, 2)), ValueError, "variables by factors"),
        (np.full((7, 2), np.nan), ValueError, "missing or infinite"),
        (np.zeros((7, 1)), ValueError, "second solution.* have no loading on 'F1'"),
        (pd.DataFrame(np.ones((7, 2))), ValueError, "the two share 0"),
        (pd.Series(1.0, list("aab")), ValueError, "repeat 'a'"),
        ("geomin", TypeError, "second must be a fit"),
    ],
)
def test_refused_solutions(other, error, words):
    with pytest.raises(error, match=words):
        jaxfa.congruence(small(), other)
