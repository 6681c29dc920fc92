"""The pytree, in JAX and in NumPyro."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from scipy import special

import jaxfa
from jaxfa.bayes import MixtureDistribution
from jaxfa.core import MixtureModel
from jaxfa.families import Contaminated, SkewNormal, StudentT
from tests.mixture import dense

RNG = np.random.default_rng(0)
ARRAYS = RNG.normal(size=(2, 4)) * 2, RNG.normal(size=(2, 4, 2)), RNG.uniform(0.3, 1, (2, 4))
MODEL = MixtureModel(np.array([0.7, 0.3]), *ARRAYS, StudentT(np.array([6.0, 12.0])))
ROWS = np.where(RNG.random((12, 4)) < 0.2, np.nan, RNG.normal(size=(12, 4)))


@pytest.mark.parametrize(
    "family",
    [
        MODEL.family,
        pytest.param(SkewNormal(RNG.normal(size=(2, 2))), marks=pytest.mark.slow),
        pytest.param(Contaminated(np.r_[0.1, 0.2], np.r_[4.0, 9.0]), marks=pytest.mark.slow),
    ],
    ids=lambda family: family.name,
)
def test_the_density_is_the_dense_one(family):
    model = replace(MODEL, family=family)
    joint = dense.joint(model, ROWS)
    np.testing.assert_allclose(model.log_prob(ROWS), np.logaddexp(*joint.T))
    np.testing.assert_allclose(model.probabilities(ROWS), special.softmax(joint, axis=1))


def test_what_is_shared_may_be_given_once():
    short = MixtureModel([0.7, 0.3], ARRAYS[0], ARRAYS[1][0], [[1.0], [2.0]], StudentT(5.0))
    full = replace(
        MODEL,
        loadings=ARRAYS[1][[0, 0]],
        uniquenesses=np.outer([1, 2], np.ones(4)),
        family=StudentT(np.full(2, 5.0)),
    )
    np.testing.assert_allclose(short.log_prob(ROWS), dense.log_densities(full, ROWS))
    with pytest.raises(ValueError, match=r"df must broadcast to shape \(2,\)"):
        replace(MODEL, family=StudentT(np.ones(3))).log_prob(ROWS)
    with pytest.raises(ValueError, match="must have shapes"):
        replace(MODEL, proportions=np.ones(3) / 3).log_prob(ROWS)


def test_gradients_pass_gaps_and_an_empty_component():
    gradient = jax.jit(jax.grad(lambda model: model.log_prob(ROWS).sum()))

    def total(change):
        return dense.log_densities(replace(MODEL, means=MODEL.means + change.reshape(2, 4)), ROWS)

    expected = dense.slopes(total, 8).sum(1)
    np.testing.assert_allclose(gradient(MODEL).means.ravel(), expected, atol=1e-6)
    emptied = gradient(replace(MODEL, proportions=np.array([1.0, 0.0])))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(emptied))


def test_it_follows_the_dtype_and_maps_over_models():
    models = jax.tree.map(lambda x: np.stack([x, x, x]).astype(np.float32), MODEL)
    found = jax.eval_shape(jax.vmap(lambda x: x.log_prob(ROWS.astype(np.float32))), models)
    assert (found.shape, found.dtype) == ((3, 12), np.float32)


def test_samples_have_the_moments_of_the_distribution():
    rows, labels = jax.jit(lambda: MODEL.sample(jax.random.key(0), 40_000, return_labels=True))()
    rows, labels, distribution = np.asarray(rows), np.asarray(labels), MixtureDistribution(MODEL)
    assert labels.mean() == pytest.approx(0.3, abs=0.01)
    np.testing.assert_allclose(rows[labels == 1].mean(0), MODEL.means[1], atol=0.08)
    mean, variance = jax.jit(lambda x: (x.mean, x.variance))(distribution)
    np.testing.assert_allclose(rows.mean(0), mean, atol=0.05)
    np.testing.assert_allclose(rows.var(0), variance, rtol=0.05)


def program(y):
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(2)))
    means = numpyro.sample("means", dist.Normal(MODEL.means, 3).to_event(2))
    with numpyro.plate("rows", len(y)):
        model = replace(MODEL, proportions=shares, means=means)
        numpyro.sample("y", MixtureDistribution(model), obs=y)


def test_it_is_a_numpyro_distribution_with_missing_values():
    values = {"shares": MODEL.proportions, "means": MODEL.means}
    found = jax.jit(lambda x: numpyro.infer.util.log_density(program, (ROWS,), {}, x)[0])(values)
    prior = -8 * np.log(3 * np.sqrt(2 * np.pi))
    assert found == pytest.approx(prior + dense.log_densities(MODEL, ROWS).sum())
    drawn = jax.eval_shape(MixtureDistribution(MODEL).expand([5]).sample, jax.random.key(0))
    assert drawn.shape == (5, 4)
    with pytest.raises(ValueError, match="invalid"):
        MixtureDistribution(replace(MODEL, proportions=np.ones(2)), validate_args=True)
    with pytest.raises(TypeError, match=r"\.model of a fitted"):
        MixtureDistribution(jaxfa.datasets.exam_marks())


@pytest.mark.slow
def test_nuts_recovers_the_means():
    rows = np.array(MODEL.sample(jax.random.key(1), 400))
    rows[np.random.default_rng(1).random(rows.shape) < 0.15] = np.nan
    start = numpyro.infer.init_to_value(values={"means": MODEL.means})
    kernel = numpyro.infer.NUTS(program, init_strategy=start)
    chain = numpyro.infer.MCMC(kernel, num_warmup=200, num_samples=300, progress_bar=False)
    chain.run(jax.random.key(2), rows)
    draws = chain.get_samples()["means"]
    assert (abs(draws.mean(0) - MODEL.means) < 4 * draws.std(0)).all()
    assert draws.std(0).max() < 0.4
