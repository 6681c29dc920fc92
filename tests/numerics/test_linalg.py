"""The factorisations and the thin product, against NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfa._numerics.linalg import eigh, inverse_cholesky, minus_product, safe_sqrt, solve_positive
from tests.families.checks import difference


def positive(*batch, size=4, seed=0):
    roots = np.random.default_rng(seed).normal(size=(*batch, size, size + 3))
    return roots @ np.swapaxes(roots, -1, -2)


def expected_root(matrices):
    return np.linalg.inv(np.linalg.cholesky(matrices))


def expected_log(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.log(values) @ vectors.T


@pytest.mark.parametrize(("batch", "size"), [((), 4), ((1,), 4), ((2, 3), 4), ((3,), 1)])
def test_inverse_cholesky_matches_numpy(batch, size):
    matrices = positive(*batch, size=size)
    assert_allclose(jax.jit(inverse_cholesky)(matrices), expected_root(matrices), atol=1e-12)


def test_inverse_cholesky_under_vmap_calls_no_lapack():
    matrices, mapped = positive(2, 3), jax.jit(jax.vmap(jax.vmap(inverse_cholesky), in_axes=1))
    assert_allclose(mapped(matrices), expected_root(matrices).swapaxes(0, 1), atol=1e-12)
    assert "lapack" not in mapped.lower(matrices).as_text()


def test_an_indefinite_matrix_gives_nan_and_spares_its_batch():
    matrices = np.stack([positive(), np.diag([1.0, -1.0, 1.0, 1.0])])
    roots = np.asarray(jax.jit(inverse_cholesky)(matrices))
    assert_allclose(roots[0], expected_root(matrices[0]), atol=1e-12)
    assert np.isnan(roots[1]).any()
    assert np.isnan(jax.jit(inverse_cholesky)(matrices[1])).any()


@pytest.mark.parametrize("batch", [(), (3,)])
def test_inverse_cholesky_has_two_derivatives(batch):
    matrices, along, summary = (positive(*batch, seed=seed) for seed in range(3))
    slope = jax.grad(lambda t: (inverse_cholesky(matrices + t * along) * summary).sum())

    def expected(t):
        return difference(lambda s: np.sum(expected_root(matrices + s * along) * summary), t, 1e-4)

    actual = jax.jit(jax.value_and_grad(slope))(0.0)
    assert_allclose(actual, [expected(0), difference(expected, 0, 1e-3)], rtol=1e-6)


def test_solve_positive_matches_numpy():
    matrix, right = positive(), positive(seed=1)[:, :2]
    assert_allclose(jax.jit(solve_positive)(matrix, right), np.linalg.solve(matrix, right))


@pytest.mark.parametrize(
    ("function", "batch"), [(eigh, ()), (eigh, (3,)), (jax.vmap(jax.vmap(eigh)), (2, 3))]
)
def test_eigh_puts_the_largest_first(function, batch):
    matrices = positive(*batch)
    values, vectors = map(np.asarray, jax.jit(function)(matrices))
    assert_allclose(values, np.linalg.eigvalsh(matrices)[..., ::-1])
    assert_allclose(vectors * values[..., None, :] @ vectors.swapaxes(-1, -2), matrices)


def test_eigh_derivative_under_vmap():
    matrices, along, summary = positive(3), positive(seed=1), positive(seed=2)

    def function(t, matrix):
        values, vectors = eigh(matrix + t * along)
        return (vectors * jax.numpy.log(values)[None] @ vectors.T * summary).sum()

    expected = difference(
        lambda t: [np.sum(expected_log(matrix + t * along) * summary) for matrix in matrices],
        0,
        1e-4,
    )
    actual = jax.jit(jax.vmap(jax.grad(function), (None, 0)))(0.0, matrices)
    assert_allclose(actual, expected, rtol=1e-7)


@pytest.mark.parametrize("rotation", [np.eye(4), np.linalg.qr(positive())[0]])
@pytest.mark.parametrize("repeated", [0.0, 1.0])
def test_repeated_eigenvalues_leave_the_leading_derivative_right(rotation, repeated):
    matrix = rotation * np.array([5, repeated, repeated, repeated]) @ rotation.T
    along = positive(seed=1)

    def leading(t):
        values, vectors = np.linalg.eigh(matrix + t * along)
        return values[-1] * vectors[0, -1] ** 2

    def function(at):
        values, vectors = eigh(at)
        return values[0] * vectors[0, 0] ** 2

    gradient = np.asarray(jax.jit(jax.grad(function))(matrix))
    assert_allclose(np.sum(gradient * along), difference(leading, 0, 1e-4), rtol=1e-7)


def test_safe_sqrt_is_flat_where_its_argument_is_not_positive():
    actual = jax.jit(jax.vmap(jax.value_and_grad(safe_sqrt)))(np.array([-1.0, 0.0, 4.0]))
    assert_array_equal(actual, [[0, 0, 2], [0, 0, 0.25]])


def test_a_tall_thin_product_and_its_first_two_derivatives_are_those_of_matmul():
    rng = np.random.default_rng(0)
    total, left, right = (rng.normal(size=shape) for shape in [(600, 4), (600, 3), (3, 4)])
    assert_allclose(minus_product(total, left, right), total - left @ right, atol=1e-14)

    def curvature(product):
        def loss(x):
            return (product(total * x[0], left * x[1], right + x[2]) ** 3).mean()

        return jax.jit(jax.hessian(loss))(np.array([0.5, 1.5, -0.3]))

    assert_allclose(curvature(minus_product), curvature(lambda t, a, b: t - a @ b), rtol=1e-11)
