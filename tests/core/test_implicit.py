"""Derivatives through `core.solve`, against finite differences of full refits."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfa import core, rotation
from jaxfa._numerics.table import compiled
from tests import published
from tests.families.examples import EXAMPLES, example_data, flat, nudged, random_like
from tests.simulate import simulate

HELD = {
    "t": {"df": 6.0},
    "contaminated": {"inflation": 5.0},
    "contaminated_errors": {"contamination": 0.2},
    "skew_t": {"df": 6.0},
}


def summary(solution):
    """A number that every estimate enters."""
    estimates = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(solution.model)])
    return jnp.cos(jnp.arange(estimates.size)) @ estimates + solution.loglik / 100


@compiled("function")
def value_and_gradient(function, inputs):
    return jax.value_and_grad(function, has_aux=True)(inputs)


def assert_matches_refits(function, inputs, step=1e-5):
    """Checks the derivative along each input in turn, and returns the solution."""
    (_, solution), gradient = value_and_gradient(function, inputs)
    assert solution.converged
    for name in inputs:
        direction = jax.tree.map(np.zeros_like, inputs) | {name: random_like(inputs[name])}
        up, down = (
            float(value_and_gradient(function, nudged(inputs, direction, size))[0][0])
            for size in (step, -step)
        )
        assert flat(gradient) @ flat(direction) == pytest.approx((up - down) / (2 * step), rel=1e-4)
    return solution


def solved(inputs, **options):
    solution = core.solve(**inputs, **options)
    return summary(solution), solution


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_every_family_with_missing_values_and_a_padded_factor(name):
    y, x, weights = example_data(name)
    inputs = {"y": y, "covariates": x, "sample_weight": weights}
    if name in HELD:
        inputs["fixed"] = jax.tree.map(np.float64, HELD[name])
    options = {"n_factors": 2, "max_factors": 3, "family": name, "n_starts": 1, "missing": True}
    solution = assert_matches_refits(partial(solved, **options), inputs)
    assert not solution.model.loadings[:, 2].any()


@pytest.mark.slow
def test_uniquenesses_on_their_floor():
    y = published.male_athletes().to_numpy()
    inputs = {"y": y, "sample_weight": np.ones(len(y)), "min_uniqueness": np.float64(1e-3)}
    function = partial(solved, n_factors=5, n_starts=1, missing=False)
    assert assert_matches_refits(function, inputs, 1e-7).heywood.sum() >= 2


@pytest.mark.slow
@pytest.mark.parametrize("fixed", [{}, {"skewness": np.array([2.0, -1.0])}], ids=["bound", "held"])
def test_skewness_on_its_bound_or_held(fixed):
    inputs = {"y": published.male_athletes().to_numpy()[:, [0, 2, 3, 5, 6, 7, 10]]}
    function = partial(solved, n_factors=2, family="skew_normal", n_starts=8, missing=False)
    solution = assert_matches_refits(function, inputs | ({"fixed": fixed} if fixed else {}), 1e-6)
    length = np.linalg.norm(solution.model.family.skewness)
    assert length == pytest.approx(5**0.5 if fixed else 1000, rel=1e-3)


@pytest.mark.slow
def test_forward_mode_passes_the_fit_and_a_rotation():
    def pattern(y):
        loadings = core.solve(y, 2, n_starts=1, missing=False).model.loadings
        return rotation.rotate(loadings, "geomin", n_starts=4).loadings

    y, tangent = simulate().to_numpy(), np.random.default_rng(0).normal(size=(120, 7))
    along = compiled()(lambda at: jax.jvp(pattern, (at,), (tangent,)))
    up, down = (along(y + size * tangent)[0] for size in (1e-5, -1e-5))
    np.testing.assert_allclose(along(y)[1], (up - down) / 2e-5, atol=1e-7)


def test_the_memory_of_a_gradient_does_not_grow_with_the_steps():
    def residual_size(max_iter):
        def loglik(y):
            return core.solve(y, 2, n_starts=1, max_iter=max_iter, missing=False).loglik

        backward = jax.eval_shape(lambda y: jax.vjp(loglik, y)[1], simulate().to_numpy())
        return sum(leaf.size for leaf in jax.tree.leaves(backward))

    assert 0 < residual_size(10) == residual_size(100_000)


@pytest.mark.timeout(200)
def test_batched_derivatives_with_missing_values_do_not_deadlock():
    """On two cores, jax 0.10 can hang in concurrent batched LAPACK calls of just this size."""
    rng = np.random.default_rng(0)
    model = core.FactorModel(np.zeros(25), rng.normal(size=(25, 2)), np.ones(25))
    y = np.array(model.sample(jax.random.key(0), 100 * 100))
    y[rng.random(y.shape) < 0.1] = np.nan

    @compiled()
    def derivatives(batch):
        def strength(rows):
            return (core.solve(rows, 2, n_starts=1, missing=True).model.loadings ** 2).sum()

        hessian = jax.hessian(lambda at: at.log_prob(batch[0]).sum())(model)
        return hessian, jax.vmap(jax.grad(strength))(batch)

    batch = y.reshape(100, 100, 25)
    hessian, gradients = derivatives(batch)
    assert np.isfinite(flat(hessian)).all()
    assert not gradients[np.isnan(batch)].any()
    assert np.isfinite(gradients).all()
    program = jax.jit(derivatives.__wrapped__).lower(batch).as_text()
    calls = [line for line in program.splitlines() if "lapack_" in line]
    assert calls
    assert all('num_batch_dims = "0"' in line for line in calls)
