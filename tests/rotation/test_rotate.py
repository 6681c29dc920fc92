"""Rotation of arrays: against GPArotation, and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfa.rotation import rotate
from tests.rotation.references import EXPECTED, TARGET, UNROTATED, matching

OPTIONS = {
    "crawford_ferguson": {"kappa": 0.3},
    "oblimin": {"gamma": -0.5},
    "target": {"target": TARGET},
}
# Each case is compiled apart, so only these (method, oblique, normalize) run by default.
QUICK = {
    ("varimax", False, True),
    ("oblimin", True, True),
    ("geomin", True, False),
    ("bifactor", False, False),
    ("target", True, False),
    ("promax", True, True),
}


def cases():
    for case in EXPECTED["cases"]:
        key = case["method"], case["oblique"], case["normalize"]
        name = f"{key[0]}-{'oblique' if key[1] else 'orthogonal'}{'-kaiser' * key[2]}"
        yield pytest.param(case, id=name, marks=[] if key in QUICK else pytest.mark.slow)


def assert_matches(found, expected):
    order = matching(found.loadings, expected["loadings"])
    assert found.converged
    assert_allclose(found.loadings @ order, expected["loadings"], atol=1e-4, rtol=0)
    assert_allclose(order.T @ found.factor_corr @ order, expected["factor_corr"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("case", list(cases()))
def test_rotations_match_r(case):
    method, choices = case["method"], {name: case[name] for name in ("oblique", "normalize")}
    found = rotate(UNROTATED, method, **choices, **OPTIONS.get(method, {}))
    assert_matches(found, case)
    assert_allclose(found.loadings @ found.matrix.T, UNROTATED, atol=1e-12)
    if not case["oblique"]:
        assert_array_equal(found.factor_corr, np.eye(4))


def test_geomin_finds_the_best_of_200_starts_among_local_minima():
    expected = EXPECTED["geomin_five"]
    assert expected["starts_at_best"] < 150
    found = rotate(expected["unrotated"], "geomin")
    assert_matches(found, expected)
    assert found.criterion == pytest.approx(expected["criterion"], abs=1e-6)


@pytest.mark.parametrize("method", ["geomin", "bifactor", "promax"])
def test_order_and_signs_depend_on_neither_the_given_rotation_nor_the_key(method):
    found = rotate(UNROTATED, method).loadings
    for seed in range(1, 6):
        turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4)))[0]
        again = rotate(UNROTATED @ turn, method, key=jax.random.key(seed))
        assert_allclose(again.loadings, found, atol=1e-8)
    assert (found.sum(axis=0) > 0).all()


def test_a_target_sets_the_order_and_the_signs():
    found = rotate(UNROTATED, "target", target=TARGET).loadings
    flipped = rotate(UNROTATED, "target", target=-TARGET[:, ::-1]).loadings
    assert_allclose(flipped, -found[:, ::-1], atol=1e-8)


def test_a_users_own_criterion_with_an_option():
    def geomin(pattern, small):
        return ((pattern**2 + small).prod(axis=1) ** 0.25).sum()

    found = rotate(UNROTATED, geomin, oblique=True, small=0.02)
    assert_allclose(found.loadings, rotate(UNROTATED, "geomin", epsilon=0.02).loadings, atol=1e-8)


def test_jit_and_vmap():
    stack = UNROTATED + 0.03 * np.random.default_rng(0).normal(size=(3, 24, 4))
    together = jax.jit(jax.vmap(lambda loadings: rotate(loadings, "geomin")))(stack)
    apart = [rotate(loadings, "geomin").loadings for loadings in stack]
    assert_allclose(together.loadings, apart, atol=1e-8)


@pytest.mark.parametrize(
    ("method", "option", "value"),
    [
        ("geomin", "epsilon", 0.01),
        pytest.param("promax", "power", 4.0, marks=pytest.mark.slow),
        pytest.param("oblimin", "gamma", -0.2, marks=pytest.mark.slow),
    ],
)
def test_gradients_match_finite_differences(method, option, value):
    direction, weights = np.random.default_rng(0).normal(size=(2, 24, 4))

    def measure(x):
        found = rotate(UNROTATED + x[0] * direction, method, **{option: value * (1 + x[1])})
        return (found.loadings * weights).sum() + found.factor_corr[0, 1] + found.criterion

    differences = [(measure(step) - measure(-step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert_allclose(jax.jit(jax.grad(measure))(jnp.zeros(2)), differences, rtol=1e-5)


@pytest.mark.parametrize(
    "method",
    # Two of varimax' factors are almost equally strong, and bifactor's minimum is flat.
    [
        "geomin",
        "varimax",
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("promax", "bifactor")),
    ],
)
def test_float32(method):
    found = rotate(UNROTATED.astype(np.float32), method)
    assert found.loadings.dtype == found.factor_corr.dtype == found.criterion.dtype == np.float32
    assert found.converged
    exact = rotate(UNROTATED, method)
    assert_allclose(found.loadings, exact.loadings, atol=1e-5)
    assert_allclose(found.criterion, exact.criterion, rtol=1e-5)


def test_loadings_that_are_nan_are_reported_as_unconverged():
    assert not rotate(UNROTATED * np.nan, "geomin").converged


@pytest.mark.parametrize(
    ("method", "keywords", "error", "message"),
    [
        ("varimin", {}, ValueError, "unknown rotation"),
        ("varimax", {"epsilon": 0.1}, TypeError, "no option 'epsilon'"),
        ("promax", {"oblique": False}, ValueError, "always oblique"),
        ("target", {}, ValueError, r"shape \(24, 4\)"),
        ("triangular", {"order": [0, 1]}, ValueError, "at least 4"),
        ("geomin", {"n_starts": 0}, ValueError, "at least 1"),
    ],
)
def test_bad_requests_are_refused(method, keywords, error, message):
    with pytest.raises(error, match=message):
        rotate(UNROTATED, method, **keywords)
