import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxfa.families._special import (
    log1p_ratio,
    log_gamma_ratio,
    normal_log_cdf,
    t_log_cdf,
    t_log_generator,
)
from tests.families.checks import assert_close, difference, grid, with_derivatives

DFS = [1, 1.1, 1.5, 2, 3, 7.5, 30, 1e3, 1e6]


@jax.jit
def t_derivatives(x, inverse_df):
    """Gradient and Hessian in x and 1 / df, the coordinate in which the solvers move df."""
    gradient = jax.grad(lambda point: t_log_cdf(point[0], 1 / point[1]))
    points = jnp.stack([x, inverse_df], axis=-1)
    return jax.vmap(lambda point: (gradient(point), jax.jacrev(gradient)(point)))(points)


def test_log1p_ratio_and_its_derivatives_equal_their_integrals():
    # log(1 + x) / x is the integral of 1 / (1 + x s) over the unit interval.
    def derivative(x, k):
        area, _ = integrate.fixed_quad(lambda s: (-s) ** k / (1 + x * s) ** (k + 1), 0, 1, n=30)
        return math.factorial(k) * area

    x = np.array([-0.5, -0.1001, -0.0999, -1e-3, 0, 1e-12, 2.1e-3, 0.0999, 0.1001, 1, 3])
    for k, actual in enumerate(with_derivatives(log1p_ratio)(x)):
        assert_close(actual, [derivative(value, k) for value in x], 1e-12)


def test_log_gamma_ratio_equals_the_difference_of_log_gammas():
    a, h = grid([0.55, 1, 2.5, 8, 40], [-0.5, 0, 0.5, 5.5, 3000])
    expected = special.gammaln(a + h) - special.gammaln(a) - h * np.log(a)
    assert_close(jax.jit(log_gamma_ratio)(a, h), expected, 1e-13)


def test_log_gamma_ratio_does_not_overflow_in_float32():
    a, h = np.float32([0.25, 4]), np.float32(1e6)
    expected = special.gammaln(a + 1e6 * np.ones(2)) - special.gammaln(a) - 1e6 * np.log(a)
    assert_close(jax.jit(log_gamma_ratio)(a, h), expected, 1e-5)


def test_log_gamma_ratio_keeps_its_digits_and_derivatives_for_large_arguments():
    # For a whole h the ratio is the product of 1 + k / a over k < h.
    inverse, k = np.geomspace(1e-6, 4, 12), np.arange(5)[:, None]
    value, slope, curvature = with_derivatives(lambda b: log_gamma_ratio(1 / b, 5.0))(inverse)
    assert_close(value, np.log1p(k * inverse).sum(0), 1e-14)
    assert_close(slope, (k / (1 + k * inverse)).sum(0), 1e-12)
    assert_close(curvature, -((k / (1 + k * inverse)) ** 2).sum(0), 1e-8)


def test_t_log_generator_tends_to_the_normal_one():
    squared, dim = grid([0, 1, 50], [0, 1, 11])
    actual = jax.jit(t_log_generator)(squared, dim, 1e18)
    assert_close(actual, -(dim * np.log(2 * np.pi) + squared) / 2, 1e-14)


@pytest.mark.parametrize("df", DFS)
def test_t_log_cdf_equals_scipy(df):
    sizes = np.r_[0, np.geomspace(1e-6, 30, 60)]
    x = np.r_[-sizes, sizes]
    actual = jax.jit(t_log_cdf)(x, np.float64(df))
    # Near zero SciPy's t with one degree of freedom is less accurate than its Cauchy.
    reference = stats.cauchy() if df == 1 else stats.t(df)
    assert_close(actual, reference.logcdf(x), 1e-10 if df < 2 else 1e-12)


def test_t_log_cdf_is_accurate_where_the_distribution_function_underflows():
    def reference(x, df):
        # The density over its value at x, in units of the length over which it decays.
        length = (df + x**2) / ((df + 1) * -x)

        def ratio(s):
            growth = length * s * (length * s - 2 * x) / (df + x**2)
            return np.exp(-(df + 1) / 2 * np.log1p(growth))

        area, _ = integrate.quad(ratio, 0, np.inf, epsabs=0, epsrel=1e-12)
        return stats.t.logpdf(x, df) + np.log(length * area)

    x, df = grid([-50, -1e3, -1e8, -1e50], DFS)
    assert_close(jax.jit(t_log_cdf)(x, df), np.vectorize(reference)(x, df), 1e-11)


class TestTDerivatives:
    x, df = grid([-30, -8, -1, -1e-9, 0, 1e-9, 0.3, 4, 30], DFS)
    # The scale on which the function varies with 1 / df. Its least value, 1e-6, leaves no room
    # for a central difference, so those in df stop at 1e3.
    step = 1e-3 * (1 / df + 1 / (10 + x**2))
    central = df <= 1e3

    def test_in_x_they_follow_from_the_density(self):
        x, df = self.x, self.df
        gradient, hessian = t_derivatives(x, 1 / df)
        hazard = np.exp(stats.t.logpdf(x, df) - stats.t.logcdf(x, df))
        assert_close(gradient[:, 0], hazard, 1e-8)
        assert_close(hessian[:, 0, 0], -hazard * (hazard + (df + 1) * x / (df + x**2)), 1e-7)

    def test_in_df_the_slope_equals_differences_of_scipy(self):
        gradient, _ = t_derivatives(self.x, 1 / self.df)
        x, df, step = self.x[self.central], self.df[self.central], self.step[self.central]
        expected = difference(lambda inverse: stats.t.logcdf(x, 1 / inverse), 1 / df, step)
        assert_close(gradient[self.central, 1], expected, 1e-8)

    def test_in_df_the_curvatures_equal_differences_of_the_slopes(self):
        _, hessian = t_derivatives(self.x, 1 / self.df)
        step = np.where(self.central, self.step, 1e-7)
        expected = difference(lambda b: t_derivatives(self.x, b)[0].T, 1 / self.df, step).T
        assert_close(hessian[:, 1], expected, 1e-6)
        assert_close(hessian[:, :, 1], expected, 1e-6)

    def test_in_the_normal_limit_the_slope_is_that_of_the_expansion_in_one_over_df(self):
        gradient, _ = t_derivatives(self.x, np.full_like(self.x, 1e-14))
        hazard = np.exp(stats.norm.logpdf(self.x) - special.log_ndtr(self.x))
        assert_close(gradient[:, 1], -hazard * (self.x + self.x**3) / 4, 1e-9)

    def test_in_the_far_tail_they_equal_differences(self):
        x, df = grid([-50, -100, -300, -1e3, -1e4, -1e5, -1e6, -1e8, -1e12], DFS)
        gradient, hessian = t_derivatives(x, 1 / df)
        value = jax.jit(t_log_cdf)
        for axis, unit in enumerate([x, 1 / df]):

            def moved(shift, axis=axis):
                return (x * (1 + shift), 1 / df) if axis == 0 else (x, (1 + shift) / df)

            slope = difference(lambda s: value(moved(s)[0], 1 / moved(s)[1]), 0, 1e-3)
            assert_close(gradient[:, axis] * unit, slope, 1e-8)
            curvature = difference(lambda s: t_derivatives(*moved(s))[0], 0, 1e-3)
            # A difference is only as exact as the slope, and the curvature is zero at x^2 = df.
            size = np.maximum(np.abs(gradient), np.abs(np.stack([1 / x, df], axis=-1)))
            assert_close(hessian[:, axis] * unit[:, None] / size, curvature / size, 1e-8)


def test_normal_log_cdf_and_its_derivatives_equal_scipy():
    x = np.r_[-30, -8.001, -8, -7.999, -3, 0, 1, 8, 40]
    value, slope, curvature = with_derivatives(normal_log_cdf)(x)
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))
    assert_close(value, special.log_ndtr(x), 1e-14)
    assert_close(slope, hazard, 1e-13)
    assert_close(curvature, -hazard * (x + hazard), 1e-11)


def test_normal_log_cdf_does_not_cancel_in_the_far_tail():
    x = -np.geomspace(1e3, 1e12, 9)
    value, slope, curvature = with_derivatives(normal_log_cdf)(x)
    assert_close(value, special.log_ndtr(x), 1e-14)
    assert_close(slope, -x - 1 / x + 2 / x**3, 1e-14)
    assert_close(curvature, -1 + 1 / x**2 - 6 / x**4, 1e-14)


@pytest.mark.slow
def test_distribution_functions_are_finite_and_close_in_float32():
    x, df = grid([-1e9, -1e3, -20, -1, 0, 1e-20, 1, 20, 1e9], DFS, dtype=np.float32)
    value, normal = jax.jit(t_log_cdf)(x, df), with_derivatives(normal_log_cdf)(x)
    for result in (value, *t_derivatives(x, 1 / df), *normal):
        assert result.dtype == np.float32
        assert np.all(np.isfinite(result))
    x, df = x.astype(float), df.astype(float)
    assert_close(value, jax.jit(t_log_cdf)(x, df), 1e-5)
    assert_close(normal[0], special.log_ndtr(x), 1e-5)


@pytest.mark.parametrize("function", [log_gamma_ratio, t_log_cdf])
@pytest.mark.parametrize("shapes", [((), ()), ((3,), ()), ((), (3,)), ((2, 3), (2, 1))])
def test_scalars_mix_with_arrays_without_rank_promotion(function, shapes):
    result = jax.eval_shape(function, *(jax.ShapeDtypeStruct(s, np.float32) for s in shapes))
    assert (result.shape, result.dtype) == (np.broadcast_shapes(*shapes), np.float32)
