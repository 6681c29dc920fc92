"""REML and residuals, against nlme's gls and lme and against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import jaxfa
from jaxfa.regression import fit
from tests.regression.cases import GROWTH, MODELS, NLME, case, fitted, growth
from tests.regression.test_fit import DESIGN, PAIR, N, X, Y

RESTRICTED = [case(name, value=name) for name in MODELS if not name.startswith("ml")]


@pytest.mark.parametrize("name", RESTRICTED)
def test_it_agrees_with_nlme(name):
    ours, theirs = fitted(name), NLME["fits"][name]
    errors = ours.standard_errors()
    assert_allclose([ours.loglik, ours.aic, ours.bic], theirs["criteria"], atol=1e-5, rtol=0)
    assert_allclose(ours.coef, theirs["coef"], atol=1e-4)
    assert_allclose(errors.coef, theirs["se"], rtol=1e-4)
    assert ours.scale.iloc[0, 0] == pytest.approx(theirs["variance"], rel=1e-3)
    if theirs["random"] is not None:
        assert_allclose(ours.random_scale.to_numpy().ravel(), theirs["random"], rtol=1e-3)
        assert_allclose(ours.residuals(marginal=True)[:12], theirs["marginal"], atol=1e-4)
    if theirs["log_sigma_se"] is not None:  # nlme takes it from finite differences.
        relative = errors.scale_params.iloc[0] / ours.scale_params.iloc[0]
        assert relative / 2 == pytest.approx(theirs["log_sigma_se"], rel=1e-3)
    # For compound symmetry, nlme normalises by a root of the correlations that is not triangular.
    kinds = ["response", "pearson"] + ["normalized"] * (name != "compound")
    for kind in kinds:
        assert_allclose(ours.residuals(kind)[:12], theirs["residuals"][kind], atol=1e-3)


def test_residuals_follow_the_rows_of_the_input(tmp_path):
    whole = jaxfa.datasets.dental_growth()
    gappy = whole.assign(distance=whole["distance"].mask(whole["deleted"] == 1))
    shuffled = gappy.sample(frac=1, random_state=0)
    growth("intercept", shuffled).save(tmp_path / "fit")
    result, expected = jaxfa.load(tmp_path / "fit"), fitted("intercept")
    assert result.reml
    assert result.bic == pytest.approx(expected.bic)
    assert f"BIC {expected.bic:.2f}" in result.summary()
    assert_allclose(result.residuals(), expected.residuals().reindex(shuffled.index), atol=1e-4)
    assert_allclose(result.fitted_values() + result.residuals(), shuffled["distance"])
    squares = (expected.residuals("normalized", marginal=True) ** 2).groupby(GROWTH["subject"])
    assert_allclose(squares.sum(), expected.diagnostics()["distance"] ** 2)


def test_other_families_and_choices_are_refused():
    with pytest.raises(ValueError, match="needs the normal family, not 't'"):
        fit(Y, X, "t", reml=True)
    with pytest.raises(ValueError, match="Unknown reml"):
        fit(Y, X, reml="yes")
    with pytest.raises(ValueError, match="Unknown kind 'raw'"):
        fitted("intercept").residuals("raw")


def dense_restricted(values, scale):
    """With each response's own coefficients, from the density of orthonormal contrasts."""
    seen = ~np.isnan(values.ravel())
    design = np.kron(DESIGN, np.eye(values.shape[1]))[seen]
    contrasts = linalg.null_space(design.T)
    covariance = contrasts.T @ np.kron(np.eye(N), scale)[np.ix_(seen, seen)] @ contrasts
    left = contrasts.T @ values.ravel()[seen]
    log_dets = (
        np.linalg.slogdet(2 * np.pi * covariance)[1] + np.linalg.slogdet(design.T @ design)[1]
    )
    return -(log_dets + left @ np.linalg.solve(covariance, left)) / 2


@pytest.mark.slow
@pytest.mark.parametrize("y", [Y.to_frame(), PAIR], ids=["one", "two"])
def test_complete_responses_get_the_unbiased_covariance(y):
    result, left = fit(y, X, reml=True), y - DESIGN @ np.linalg.lstsq(DESIGN, y)[0]
    scale = (left.T @ left / (N - 3)).to_numpy()
    assert_allclose(result.scale, scale, rtol=1e-4)
    assert result.loglik == pytest.approx(dense_restricted(y.to_numpy(), scale), abs=1e-6)
    covariance = np.kron(np.linalg.inv(DESIGN.T @ DESIGN), scale)
    assert_allclose(result.standard_errors().covariance, covariance, rtol=1e-4)
    assert_allclose(result.residuals("pearson"), left / np.sqrt(np.diag(scale)), atol=1e-4)
    half = np.linalg.pinv(DESIGN) * left.iloc[:, 0].to_numpy()
    assert_allclose(
        result.standard_errors("sandwich").coef.iloc[:, 0], np.hypot.reduce(half, 1), 1e-4
    )


@pytest.mark.slow
def test_responses_with_gaps_reach_the_dense_maximum():
    y = PAIR.mask(np.random.default_rng(1).random(PAIR.shape) < 0.2)

    def loss(at):
        root = np.array([[at[0], 0], [at[1], at[2]]])
        return -dense_restricted(y.to_numpy(), root @ root.T)

    result, best = fit(y, X, reml=True), optimize.minimize(loss, [1, 0, 1])
    assert result.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert result.residuals("normalized").isna().equals(y.isna())


@pytest.mark.slow
def test_weights_are_repeated_subjects_and_the_bootstrap_survives_a_lost_category():
    twice = GROWTH[GROWTH["sex"] == "Male"]
    repeated = pd.concat([GROWTH, twice.assign(subject=twice["subject"] + "b")])
    weighted = growth("intercept", sample_weight=1 + (GROWTH["sex"] == "Male"))
    expected = growth("intercept", repeated)
    assert [weighted.loglik, weighted.bic] == pytest.approx([expected.loglik, expected.bic])
    rare = growth("intercept", GROWTH.assign(sex=GROWTH["subject"] == "F01"))
    with pytest.warns(jaxfa.InformationWarning, match="Some replicates failed"):
        errors = rare.standard_errors("bootstrap", n_boot=100)
    assert 25 < errors.n_failed < 50
    assert errors.coef.max() < 5


def test_blocks_of_repeated_measures_are_counted_in_subjects():
    with pytest.raises(ValueError, match="over half of 27 subjects"):
        fitted("intercept").standard_errors("bootstrap", resample="blocks", block_length=20)
