"""Regression on covariates, against closed forms and separate optimisers."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxfa
from jaxfa.regression import fit

# The solver leaves 1e-10 of log-likelihood a row, and so about its square root in an estimate.
CLOSE = 1e-4
N = 60
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(N, 2)), columns=["a", "b"])
DESIGN = np.column_stack([np.ones(N), X])
Y = pd.Series(DESIGN @ [1, 2, -1] + RNG.standard_t(3, N), name="y")
NOISE = stats.multivariate_t([0, 0], [[1, 0.6], [0.6, 2]], df=3).rvs(N, random_state=RNG)
PAIR = pd.DataFrame(DESIGN @ [[1, 0], [2, 1], [-1, 3]] + NOISE, columns=["u", "v"])


def test_normal_errors_give_least_squares():
    result = fit(Y, X)
    coef, (squares,), *_ = np.linalg.lstsq(DESIGN, Y)
    covariance = squares / N * np.linalg.inv(DESIGN.T @ DESIGN)
    errors = result.standard_errors()
    assert list(result.coef.index) == ["Intercept", "a", "b"]
    assert_allclose(result.coef, coef, CLOSE)
    assert_allclose(errors.covariance, covariance, CLOSE)
    assert_allclose(errors.scale_params, squares / N * np.sqrt(2 / N), CLOSE)
    assert_allclose(errors.table(0.9)["upper"], coef + stats.norm.ppf(0.95) * errors.coef, CLOSE)
    assert_allclose(result.predict().se ** 2, (DESIGN @ covariance * DESIGN).sum(1), CLOSE)
    assert result.loglik == pytest.approx(-N / 2 * (np.log(2 * np.pi * squares / N) + 1))
    assert result.bic == pytest.approx(-2 * result.loglik + 4 * np.log(N))


@pytest.mark.parametrize("family", ["t", pytest.param("logistic", marks=pytest.mark.slow)])
def test_the_maximum_is_that_of_scipys_density(family):
    result = fit(Y, X, family)
    found = [*result.coef, result.scale.iloc[0, 0] ** 0.5, *result.family_params.values()]

    def loss(at):
        return -getattr(stats, family).logpdf(Y - DESIGN @ at[:3], *at[4:], scale=at[3]).sum()

    assert result.loglik == pytest.approx(-loss(np.array(found)))
    assert optimize.minimize(loss, found).fun == pytest.approx(-result.loglik, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_laplace_errors_give_least_absolute_deviations(seed):
    y = DESIGN @ [1, 2, -1] + np.random.default_rng(seed).laplace(size=N)
    dual = optimize.linprog(-y, A_eq=DESIGN.T, b_eq=np.zeros(3), bounds=(-1, 1))
    result, spread = fit(y, X, "laplace"), -dual.fun / N
    assert result.converged
    assert_allclose(result.coef, -dual.eqlin.marginals, 0, CLOSE)
    assert result.loglik == pytest.approx(-N * (np.log(2 * spread) + 1), abs=CLOSE)
    expected = spread * np.sqrt(np.linalg.inv(DESIGN.T @ DESIGN).diagonal())
    assert_allclose(result.standard_errors().coef, expected, CLOSE)


def test_the_laplace_spike_is_reported():
    with pytest.warns(jaxfa.DegenerateWarning, match="Laplace density is infinite"):
        result = fit(PAIR, X, "laplace", n_starts=2)
    assert result.standard_errors().coef.isna().all(axis=None)


@pytest.mark.slow
def test_missing_responses_are_integrated_out():
    y = PAIR.mask(np.random.default_rng(1).random(PAIR.shape) < 0.2)
    result = fit(y, X, "t")
    residuals, seen = (y - DESIGN @ result.coef.to_numpy()).to_numpy(), y.notna().to_numpy()
    found = np.array(
        [*result.coef.to_numpy().ravel(), *result.scale_params, result.family_params["df"]]
    )

    def loglik(at):
        residuals, scale = y.to_numpy() - DESIGN @ at[:6].reshape(3, 2), at[[[6, 7], [7, 8]]]
        return sum(
            stats.multivariate_t(shape=scale[np.ix_(mask, mask)], df=at[9])
            .logpdf(residuals[(seen == mask).all(1)][:, mask])
            .sum()
            for mask in np.array([[1, 1], [1, 0], [0, 1]], bool)
        )

    assert result.loglik == pytest.approx(loglik(found))
    assert result.n_obs == seen.any(1).sum() < N
    assert result.robust_weights.isna().tolist() == np.isnan(residuals).all(1).tolist()
    # Differences of this size give the errors to three digits.
    hessian = optimize.approx_fprime(
        found, lambda at: optimize.approx_fprime(at, loglik, 3e-5), 3e-5
    )
    errors = result.standard_errors()
    flat = [*errors.coef.to_numpy().ravel(), *errors.scale_params, errors.family_params["df"]]
    assert_allclose(flat, np.sqrt(np.linalg.inv(-hessian).diagonal()), 5e-3)
    assert_allclose(result.predict([0, 0]).se, errors.coef.iloc[:1])
    rescaled = fit(y * [1e-6, 1e6], X, "t")
    assert_allclose(rescaled.coef / [1e-6, 1e6], result.coef, 0, CLOSE)


def test_units_and_offsets_do_not_matter():
    plain, moved = fit(Y, X, "t"), fit(Y * 1e3 + 1e9, X * [1e-6, 1] + [0, 1e9], "t")
    assert_allclose(moved.coef[1:] / [1e9, 1e3], plain.coef[1:], CLOSE)
    assert_allclose(moved.predict().se / 1e3, plain.predict().se, CLOSE)
    assert moved.loglik == pytest.approx(plain.loglik - N * np.log(1e3), abs=CLOSE)


@pytest.mark.parametrize("family", ["t", "contaminated"])
def test_a_wild_value_is_set_aside(family):
    clean = DESIGN @ [1, 2, -1] + np.random.default_rng(2).normal(size=N)
    result = fit(np.where(np.arange(N) == 7, 99999, clean), X, family)
    reference = fit(clean, X)
    assert (abs(result.coef - reference.coef) < reference.standard_errors().coef).all()
    assert result.robust_weights[7] < 1e-6
    assert result.diagnostics()["tail_probability"].idxmin() == 7


def test_weights_are_frequencies():
    counts = np.arange(N) % 3
    weighted = fit(Y, X, "t", sample_weight=counts)
    repeated = fit(Y.to_numpy().repeat(counts), X.to_numpy().repeat(counts, axis=0), "t")
    assert weighted.bic == pytest.approx(repeated.bic)
    assert_allclose(weighted.standard_errors().coef, repeated.standard_errors().coef, CLOSE)


def test_containers_and_precision_do_not_matter():
    reference = fit(Y, X, "t").coef
    with jax.enable_x64(False):
        assert_allclose(fit(Y.tolist(), pl.DataFrame(X.to_dict("list")), "t").coef, reference, 1e-9)
    assert_allclose(fit(Y.astype("Float64"), X[::-1], "t").coef, reference, 1e-9)


def test_a_fit_is_immutable_and_pickles():
    result = fit(Y, X, "t", fixed={"df": 4})
    text = str(result.summary())
    for table in (result.coef, result.scale, result.robust_weights, result.scale_params):
        table.iloc[0] = 0
    with pytest.raises(AttributeError):
        result.loglik = 0
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy.summary()) == text
    assert "4.000 (fixed)" in text
    assert_allclose(copy.predict(X[["b", "a"]]).mean, DESIGN @ result.coef)


def test_doubtful_fits_warn():
    with pytest.warns(jaxfa.ConvergenceWarning, match="max_iter"):
        assert not fit(Y, X, "t", max_iter=3).converged
    with pytest.warns(jaxfa.DegenerateWarning, match="Tied values"):
        fit(Y.where(np.arange(N) < 10, 0), X, "t")
    light = np.random.default_rng(3).uniform(size=N)
    with pytest.warns(jaxfa.BoundaryWarning, match="normal family fits as well"):
        assert fit(light, X, "contaminated").loglik == pytest.approx(fit(light, X).loglik)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"x": X.assign(c=X["a"] - X["b"] + 1)}, ValueError, "rank deficient.*'a', 'b' and 'c'"),
        ({"x": X.assign(c=3)}, ValueError, "covariates of y are constant: 'c'"),
        ({"x": X.assign(c="1,5")}, TypeError, "'c'.*text"),
        ({"x": X.assign(c=Y.where(Y.index != 5))}, ValueError, "missing values.*row 5: 'c'"),
        ({"x": X[:9]}, ValueError, "9 rows"),
        ({"y": Y[:3], "x": X[:3]}, ValueError, "at least 4"),
        ({"y": X["a"] * 2}, ValueError, "explains 'a' exactly"),
        ({"y": Y * 0}, ValueError, "constant"),
        ({"y": Y.where(Y.index != 5, np.inf)}, ValueError, "infinite"),
        ({"y": PAIR.assign(w=PAIR.sum(axis=1))}, ValueError, "dependent: 'u', 'v' and 'w'"),
        ({"sample_weight": -np.ones(N)}, ValueError, "negative"),
        ({"sample_weight": np.full(N, 1 / N)}, ValueError, "Weights are frequencies"),
        ({"family": "skew_t"}, ValueError, "choose from.*logistic"),
        ({"fixed": {"df": 4}}, ValueError, "Cannot fix 'df'"),
        ({"nstarts": 4}, TypeError, "Unknown option.*n_starts"),
    ],
)
def test_bad_input_names_its_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        fit(**{"y": Y, "x": X} | arguments)
