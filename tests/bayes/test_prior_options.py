"""Prior means and free covariances, in every sampler, against Monte Carlo over the prior."""

import pickle
from functools import cache

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import special, stats

import jaxfa
from jaxfa import bayes
from jaxfa._numerics import program, take
from jaxfa.bayes._coordinates import chart_near
from jaxfa.bayes._evidence.estimate import independent_average
from tests.bayes.evidence.cases import ERRORS, table
from tests.bayes.gibbs.chains import mean_and_error
from tests.bayes.gibbs.joint import covariances, draw_prior
from tests.bayes.gibbs.test_joint_options import FULL, MEAN, SHIFT, UNEVEN, WISHART

pytestmark = [
    pytest.mark.filterwarnings("ignore:With n_factors=2 the prior decides"),
    pytest.mark.filterwarnings("ignore:With errors='full'"),
]
DATA = table("tiny10x3").iloc[4:]
FIRM = {"coefficient_mean": 0, "coefficient_scale": 0.5}
FIRM |= {"uniqueness_shape": 4, "uniqueness_scale": 3}
SHIFTED = FIRM | {"loading_scale": [1.0, 0.6, 0.8], "shift_covariance": 4.0}
SHIFTED |= {"outlier_probability": 0.2, "error_df": 7, "error_scale": 4}
CASES = {
    "everything": ("outliers", SHIFTED | MEAN | SHIFT | UNEVEN | FULL),
    "standard": ("standard", FIRM | MEAN | {"loading_precision": 2}),
    "means": ("outliers", SHIFTED | MEAN | SHIFT),
    "wishart": ("outliers", SHIFTED | WISHART),
    "full": ("outliers", SHIFTED | FULL),
}
# So many batches of draws from the prior give the evidence to about 0.02.
BATCHES = 12
# Small enough to expose the least of the constants that could be missed, which is log 2.
LARGEST_ERROR = 0.1
# Of some 200 normal statistics the largest passes this with a probability of 0.001.
CHANCE_Z = 4.5


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@cache
def posterior(name, method="gibbs"):
    model, prior = CASES[name]
    return bayes.sample(DATA, 2, model=model, method=method, prior=prior, n_draws=2000)


def log_likelihoods(target, params):
    def rows(residuals, covariance):
        squares = (residuals @ np.linalg.inv(covariance) * residuals).sum(2)
        return -(np.linalg.slogdet(2 * np.pi * covariance)[1][:, None] + squares) / 2

    prior, residuals = target.prior, target.values - target.design @ params["coefficients"]
    logs = rows(residuals, scale := covariances(target, params)[0])
    if target.name == "outliers":
        moved = residuals - (0 if prior.shift_mean is None else prior.shift_mean)
        shifted = rows(moved, scale + prior.shift_covariance)
        logs = np.logaddexp(np.log(0.8) + logs, np.log(0.2) + shifted)
    return logs.sum(1)


def bounded(draws, leading):
    """Every parameter, unaligned, and its square."""
    parts = [draws[name].reshape(*leading, -1) for name in sorted(draws)]
    single = np.arctan(np.concatenate(parts, -1))
    return np.concatenate([single, single**2], -1)


@cache
def over_the_prior(name):
    """The evidence, and the posterior means of `bounded` with their errors."""
    target, rng = posterior(name)._target, np.random.default_rng(0)
    batches = [draw_prior(target, rng) for _ in range(BATCHES)]
    params = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    logs = log_likelihoods(target, params)
    weights, values = special.softmax(logs), bounded(params, logs.shape)
    means = weights @ values
    return independent_average(logs), means, np.sqrt(weights**2 @ (values - means) ** 2)


def assert_has_the_evidence(found, name):
    known = over_the_prior(name)[0]
    assert abs(found.value - known.value) < ERRORS * np.hypot(found.se, known.se)
    assert np.hypot(found.se, known.se) < LARGEST_ERROR


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(slow(name, "gibbs") for name in CASES),
        *(slow(name, "nuts") for name in ("everything", "standard", "wishart")),
    ],
)
# With both covariances free, about 3 paths in 1,000 do. The means must be right all the same.
@pytest.mark.filterwarnings("ignore:NUTS diverged")
def test_draws_and_evidence_agree_with_monte_carlo_over_the_prior(name, method):
    drawn, (_, means, errors) = posterior(name, method), over_the_prior(name)
    ours, our_errors = mean_and_error(bounded(drawn._raw, (4, 2000)))
    assert np.abs((ours - means) / np.hypot(errors, our_errors)).max() < CHANCE_Z
    assert_has_the_evidence(drawn.log_evidence(), name)


@pytest.mark.slow
def test_variational_draws_are_near_the_exact_ones():
    prior = {"factors": "wishart", "loading_mean": -10, "loading_scale": 3, "shift_mean": 5}
    exact, rough = (
        bayes.sample(jaxfa.datasets.exam_marks(), 1, model="outliers", method=method, prior=prior)
        for method in ("gibbs", "svi")
    )
    summary = exact.summary()
    assert (exact.loadings < 0).all(axis=None)
    assert ((rough.summary()["mean"] - summary["mean"]).abs() < summary["sd"] / 2).all()


@pytest.mark.slow
def test_chib_takes_a_prior_mean():
    assert_has_the_evidence(posterior("standard").log_evidence("chib"), "standard")


@pytest.mark.slow
def test_the_other_estimators_refuse_free_covariances():
    with pytest.raises(ValueError, match="diagonal errors and unit factors"):
        posterior("everything").log_evidence("chib")
    with pytest.raises(ValueError, match="needs model='invariant'"):
        posterior("everything").log_evidence("savage_dickey")


def test_the_numpyro_model_has_scipys_density():
    drawn, (model, prior) = posterior("everything"), CASES["everything"]
    params, spread = take(drawn._raw, (0, 0)), np.array(prior["loading_scale"])[:, None]
    expected = (
        log_likelihoods(drawn._target, take(drawn._raw, (0, slice(1))))[0]
        + stats.norm(0, 0.5).logpdf(params["coefficients"]).sum()
        + stats.norm(prior["loading_mean"], spread).logpdf(params["loadings"]).sum()
        + stats.invwishart(7, 4 * np.eye(3)).logpdf(params["error_covariance"])
        + stats.invwishart(5, prior["factor_scale"]).logpdf(params["factor_covariance"])
    )
    own = bayes.numpyro_model(DATA, 2, model=model, prior=prior)
    assert program()(lambda at: log_density(own, (), {}, at)[0])(params) == pytest.approx(expected)


def test_a_samplers_coordinates_have_the_right_jacobian():
    drawn = posterior("everything")
    target, start = drawn._target, take(drawn._raw, (0, 0))
    chart, point = chart_near(target, start)

    def entries(point):
        params, volume = chart.draw(target, point)
        free = [
            x[np.tril_indices(len(x))] if name.endswith("covariance") else x.ravel()
            for name, x in params.items()
        ]
        return jax.numpy.hstack(free), (params, volume)

    jacobian, (params, volume) = program()(jax.jacfwd(entries, has_aux=True))(point)
    assert volume == pytest.approx(np.linalg.slogdet(jacobian)[1])
    for name, value in start.items():
        np.testing.assert_allclose(params[name], value)


def test_reported_loadings_are_on_unit_factors_in_any_rotation():
    drawn = posterior("everything")
    raw = drawn._raw
    common = raw["loadings"] @ raw["factor_covariance"] @ raw["loadings"].mT
    for view in (drawn, drawn.rotate("varimax")):
        loadings = view.draws["loadings"]
        np.testing.assert_allclose(loadings @ loadings.mT, common, atol=1e-8)
    assert drawn.uniquenesses is None
    assert "factor_covariance[F2, F1]" in drawn.summary().index


def test_new_rows_are_shifted_by_the_prior_mean():
    drawn = posterior("everything")
    means = drawn.predictive(4000).mean(1)
    expected = drawn.mean.to_numpy() + 0.2 * np.array(SHIFT["shift_mean"])
    assert (np.abs(means.mean(0) - expected) < ERRORS * stats.sem(means)).all()


def test_it_is_saved_whole(tmp_path):
    drawn = posterior("everything")
    drawn.save(tmp_path / "file")
    for again in (jaxfa.load(tmp_path / "file"), pickle.loads(pickle.dumps(drawn))):
        np.testing.assert_equal(dict(again.draws), dict(drawn.draws))
        np.testing.assert_equal(vars(again.prior), vars(drawn.prior))
        assert bayes.posterior_criterion(again) == bayes.posterior_criterion(drawn)


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
def test_arviz_gets_the_covariances_and_the_likelihood():
    pytest.importorskip("arviz")
    drawn = posterior("everything")
    export = drawn.to_arviz(n_predictive=0)
    assert export.posterior["factor_covariance"].dims[2:] == ("factor", "other_factor")
    expected = log_likelihoods(drawn._target, take(drawn._raw, 0))
    np.testing.assert_allclose(export.log_likelihood["y"].values[0].sum(1), expected)


def test_full_errors_beside_factors_are_doubted():
    with pytest.warns(jaxfa.IdentificationWarning, match="only the prior tells factors from"):
        bayes.numpyro_model(DATA, 1, model="outliers", prior=FULL)


def test_one_prior_serves_fewer_factors():
    prior = CASES["everything"][1]
    used = bayes.numpyro_model(DATA, 1, model="outliers", prior=prior).args[0].prior
    np.testing.assert_array_equal(used.loading_mean, prior["loading_mean"][:, :1])
    assert used.factor_scale == prior["factor_scale"][0, 0]


@pytest.mark.parametrize(
    ("prior", "choices", "message"),
    [
        ({"loading_mean": np.ones((3, 1))}, {}, "a column for each factor"),
        ({"loading_mean": np.ones((2, 3))}, {}, "a row for each variable"),
        ({"loading_mean": np.nan}, {}, "loading_mean must be finite"),
        ({"shift_mean": [1, 2]}, {}, "shift_mean has shape"),
        ({"factors": "free"}, {}, "Unknown factors"),
        ({"factor_df": 4}, {}, "only with factors='wishart'"),
        (WISHART | {"factor_df": 1}, {}, "factor_df must be finite and above 1"),
        (WISHART | {"factor_scale": [[1, 2], [2, 1]]}, {}, "positive definite"),
        (MEAN, {"model": "invariant"}, "has no 'loading_mean'"),
        (MEAN, {"model": "standard", "family": "skew_t", "fixed": {"skewness": 1}}, "Give one"),
    ],
)
def test_bad_priors_are_named(prior, choices, message):
    with pytest.raises(ValueError, match=message):
        bayes.sample(DATA, 2, prior=prior, **{"model": "outliers"} | choices)
