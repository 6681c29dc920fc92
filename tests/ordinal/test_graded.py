"""The pure graded model, its NumPyro forms, and the pictures of items."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from scipy import special, stats

import jaxfa
from jaxfa.bayes import GradedDistribution, graded_model
from jaxfa.core import GradedModel
from tests.ordinal.cases import EIGHT, TWO, answers, table

SLOPES = np.array([[1.2, 0.0], [0.7, -0.9], [0.3, 1.5]])
CUTS = np.array([[-0.5, 0.8], [0.2, np.inf], [-1.0, np.nan]])
MODEL = GradedModel(SLOPES, CUTS)
PATTERNS = np.array(list(np.ndindex(3, 2, 2)), float)


def exact(pattern):
    edges = np.pad(
        np.nan_to_num(CUTS, nan=np.inf, posinf=np.inf),
        ((0, 0), (1, 1)),
        constant_values=(-np.inf, np.inf),
    )
    lower, upper = (edges[np.arange(3), pattern.astype(int) + side] for side in (0, 1))
    normal = stats.multivariate_normal(cov=SLOPES @ SLOPES.T + np.eye(3), seed=0, abseps=1e-7)
    return normal.cdf(np.minimum(upper, 30), lower_limit=np.maximum(lower, -30))


def test_probabilities_are_those_of_the_normal_rectangles():
    chances = np.exp(MODEL.log_prob(PATTERNS))
    np.testing.assert_allclose(chances, [*map(exact, PATTERNS)], atol=2e-5)
    odd = np.resize([[1, np.nan, 0], [np.nan] * 3, [0, 2, 0], [0.5, 0, 0], [-1, 0, 0]], (12, 3))
    summed = chances[(PATTERNS[:, [0, 2]] == [1, 0]).all(1)].sum()
    np.testing.assert_allclose(np.exp(MODEL.log_prob(odd))[:5], [summed, 1, 0, 0, 0], atol=1e-12)
    drawn = np.asarray(jax.jit(MODEL.sample, static_argnums=1)(jax.random.key(0), 20_000))
    counts = (drawn[:, None] == PATTERNS).all(-1).sum(0)
    assert stats.chisquare(counts, 20_000 * chances / chances.sum()).pvalue > 1e-3


def test_derivatives_and_information():
    z = np.array([0.4, -0.3])

    @jax.jit
    def found(model):
        gradient = jax.grad(lambda own: own.log_prob(PATTERNS[::5]).sum())(model)
        scores = jax.jacfwd(lambda at: model.log_prob(PATTERNS, at))(z)
        return (
            gradient,
            scores,
            model.log_prob(PATTERNS, z),
            model.information(z),
            model.probabilities(z),
        )

    gradient, scores, logs, information, chances = jax.device_get(found(MODEL))
    np.testing.assert_allclose((scores.T * np.exp(logs)) @ scores, information.sum(0), rtol=1e-10)
    np.testing.assert_allclose(chances[:, 0], special.ndtr(CUTS[:, 0] - SLOPES @ z))
    np.testing.assert_allclose(chances.sum(1), 1)
    step = GradedModel(*np.random.default_rng(0).normal(size=(2, 3, 2)) * 1e-6)
    ends = [
        jax.tree.map(lambda x, h, s=s: x + s * h, MODEL, step).log_prob(PATTERNS)[::5].sum()
        for s in (1, -1)
    ]
    along = (gradient.slopes * step.slopes).sum() + (gradient.cuts * step.cuts).sum()
    assert along == pytest.approx(float(ends[0] - ends[1]) / 2, rel=1e-6)


@pytest.mark.slow
def test_batches_and_single_precision():
    single = jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), MODEL)
    logs = single.log_prob(PATTERNS.astype(np.float32))
    assert logs.dtype == jnp.float32
    np.testing.assert_allclose(logs, MODEL.log_prob(PATTERNS), atol=1e-5)
    both = GradedDistribution(np.stack([SLOPES, -SLOPES / 2]), CUTS)
    expected = [GradedModel(x, CUTS).log_prob(PATTERNS) for x in (SLOPES, -SLOPES / 2)]
    np.testing.assert_allclose(both.log_prob(PATTERNS[:, None]).T, expected)
    assert both.sample(jax.random.key(0), (4,)).shape == (4, 2, 3)
    many = np.resize(PATTERNS, (5000, 3))
    np.testing.assert_allclose(MODEL.scores(many)[:12], MODEL.scores(PATTERNS), atol=1e-12)
    with pytest.raises(ValueError, match="pass them to log_prob as factors="):
        GradedModel(np.ones((3, 4)), CUTS).log_prob(PATTERNS)


def test_the_numpyro_model_has_the_likelihood():
    data = table()[EIGHT[:4]].head(200).assign(N2=lambda x: x["N2"] > 3)

    @jax.jit
    def traced(key):
        sites = handlers.trace(handlers.seed(graded_model(data, 1), key)).get_trace()
        model = GradedModel(sites["slopes"]["value"], sites["cuts"]["value"])
        return sites["y"]["fn"].log_prob(sites["y"]["value"]), model

    logs, model = traced(jax.random.key(0))
    codes = data.to_numpy(float) - [1, 0, 1, 1]
    np.testing.assert_allclose(logs, model.log_prob(codes))
    assert np.isfinite(logs).all()
    assert np.isfinite(np.asarray(model.cuts)).sum(1).tolist() == [5, 1, 5, 5]


@pytest.mark.slow
@pytest.mark.parametrize("integrate", [True, False])
def test_the_posterior_agrees_with_maximum_likelihood(integrate):
    data, _ = answers(np.random.default_rng(0), 500, [0.8, 0.7, 0.6, -0.7, 0.5], [-0.8, 0.1, 0.9])
    model = graded_model(data, 1, integrate=integrate)
    chain = MCMC(NUTS(model), num_warmup=300, num_samples=500, progress_bar=False)
    chain.run(jax.random.key(0))
    fit = jaxfa.fit(data, 1, ordered=True, estimator="ml")
    errors = fit.standard_errors()
    for name in ("loadings", "thresholds"):
        draws, se = np.asarray(chain.get_samples()[name]), getattr(errors, name).to_numpy()
        assert (np.abs(draws.mean(0) - getattr(fit, name).to_numpy()) < 0.5 * se).all()
        np.testing.assert_allclose(draws.std(0), se, rtol=0.25)
    drawn = Predictive(model, num_samples=2)(jax.random.key(1), observed=False)["y"]
    assert drawn.shape == (2, 500, 5)


@pytest.fixture
def closing():
    yield
    plt.close("all")


@pytest.mark.usefixtures("closing")
def test_pictures():
    data = table()[EIGHT].head(900)
    fit = jaxfa.fit(data, 2, ordered=True).rotate("varimax")
    curves = np.array([line.get_data() for line in jaxfa.plot.category_curves(fit, "N2").lines])
    irt, x = fit.irt_parameters().loc["N2"], curves[0, 0]
    np.testing.assert_allclose(curves[:, 1].sum(0), 1)
    np.testing.assert_allclose(curves[0, 1], special.ndtr(irt["cut_1"] - irt["slope_F1"] * x))
    total = jaxfa.plot.information(fit, factor="F2").lines[0].get_ydata()
    expected = jax.jit(fit.model.information)(np.c_[0 * x, x])[..., 1, 1].sum(1)
    np.testing.assert_allclose(total, expected, rtol=1e-8)

    confirmed = jaxfa.cfa(data, TWO, ordered=True)
    assert len(jaxfa.plot.information(confirmed, factor="C").lines) == 5
    for own in (fit, confirmed):
        assert jaxfa.plot.loadings(own).get_xlabel()
        assert jaxfa.plot.residuals(own).get_yticklabels()
        with pytest.raises(TypeError, match="ordinal fit takes category_curves"):
            jaxfa.plot.healy(own)
    assert jaxfa.plot.path_diagram(confirmed).patches
    with pytest.raises(ValueError, match="Unknown ordinal item 'N9'"):
        jaxfa.plot.category_curves(fit, "N9")
