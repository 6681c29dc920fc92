"""Special functions that stay accurate, with two derivatives, as df grows without bound."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from jaxfa.families._base import LOG_2PI

# Below this argument a series replaces a quotient, whose k-th derivative loses a factor x^-k to
# cancellation. The terms of both series reach the rounding of float64 there.
_SERIES_BELOW = 0.1
# atanh(z) / z and (u / 2) coth(u / 2), as polynomials in the square of the argument.
_ATANH = (1 / 13, 1 / 11, 1 / 9, 1 / 7, 1 / 5, 1 / 3, 1.0)
_COTH = (-1 / 1209600, 1 / 30240, -1 / 720, 1 / 12, 1.0)
# Stirling's series with these terms is exact to 1e-15 from 8 upwards.
_STIRLING_FROM = 8
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
# An integrand is cut off where it has fallen by exp(-TAIL_CUT), which is 2e-15.
TAIL_CUT = 34.0
# 24 Gauss-Legendre nodes give the log of the t distribution function to 1e-10 for df >= 1, and to
# 1e-12 for df >= 2.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)
# From here on, this many terms of the continued fraction give the normal tail to 1e-15.
_MILLS_FROM, _MILLS_TERMS = 8.0, 13


def along_new_axis(values: np.ndarray, like: Array) -> Array:
    """A vector with the dtype of `like` and the rank of `like[..., None]`."""
    return jnp.asarray(values, like.dtype).reshape((1,) * like.ndim + (-1,))


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Horner's rule, with the highest power first."""
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _log1p_series(x: Array) -> Array:
    """log(1 + x) / x for small x."""
    inverse = 1 / (2 + x)  # log(1 + x) = 2 atanh(x / (2 + x))
    return 2 * inverse * _polynomial(_ATANH, (x * inverse) ** 2)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, which is 1 at zero."""
    small = jnp.abs(x) < _SERIES_BELOW
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    return jnp.where(small, _log1p_series(near), jnp.log1p(far) / far)


def _stirling_remainder(x: Array) -> Array:
    inverse = 1 / x
    return inverse * _polynomial(_STIRLING, inverse**2)


def _log1p_product(terms: list[Array]) -> Array:
    """The sum of log(1 + term), from a product that never adds the one."""
    return jnp.log1p(reduce(lambda total, term: total + term * (1 + total), terms))


def log_gamma_ratio(a: Array, h: Array | float) -> Array:
    """log[Gamma(a + h) / (Gamma(a) a^h)], which tends to 0 as a grows.

    A difference of two `gammaln` values loses all its digits there.
    """
    a, h = jnp.asarray(a), jnp.asarray(h)
    a, h = (jnp.expand_dims(x, range(max(a.ndim, h.ndim) - x.ndim)) for x in (a, h))
    shifted = a + _STIRLING_FROM
    x = h / shifted
    # Two products take the place of a logarithm for each term. One could overflow in float32.
    terms = [h * (1 / (a + step)) for step in range(_STIRLING_FROM)]
    recurrence = _log1p_product(terms[::2]) + _log1p_product(terms[1::2])
    ratio = log1p_ratio(x)
    stirling = h * (ratio - 1) + (h - 0.5) * x * ratio
    remainder = _stirling_remainder(shifted + h) - _stirling_remainder(shifted)
    return stirling + remainder + h * jnp.log1p(_STIRLING_FROM / a) - recurrence


def t_log_peak(dim: Array, df: Array) -> Array:
    """The log density of the standard multivariate t at its centre."""
    return log_gamma_ratio(df / 2, dim / 2) - dim * LOG_2PI / 2


def t_log_fall(squared: Array, dim: Array, df: Array) -> Array:
    """How much lower it is at a squared distance."""
    # Far out, the slope of `log1p_ratio` underflows in float32 while that of `log` does not.
    large = squared > _SERIES_BELOW * df
    near, far_df = jnp.where(large, 0, squared), jnp.where(large, df, 1)
    fall = jnp.where(large, far_df * jnp.log(1 + squared / far_df), near * _log1p_series(near / df))
    return (1 + dim / df) * fall / 2


def t_log_generator(squared: Array, dim: Array, df: Array) -> Array:
    return t_log_peak(dim, df) - t_log_fall(squared, dim, df)


def t_log_cdf(x: Array, df: Array) -> Array:
    """The log distribution function of Student's t, twice differentiable in both arguments.

    With r^2 = df log(1 + x^2 / df) and u = r^2 / df, the density of r is proportional to
    exp(-r^2 / 2) sqrt(u / (1 - exp(-u))). That is a normal density times a slowly varying factor
    for every df, so one small quadrature rule integrates the smaller tail, however far out.
    """
    upper = x > 0
    size = jnp.where(upper, x, -x)
    start = size * jnp.sqrt(log1p_ratio(size**2 / df))
    half_width = TAIL_CUT / (start + jnp.sqrt(start**2 + 2 * TAIL_CUT))
    offset = half_width[..., None] * along_new_axis(1 + _NODES, start)
    u = (start[..., None] + offset) ** 2 / jnp.broadcast_to(df, start.shape)[..., None]
    small = u < _SERIES_BELOW
    near, far = jnp.where(small, u, 0), jnp.where(small, 1, u)
    stretch = jnp.where(small, near / 2 + _polynomial(_COTH, near**2), -far / jnp.expm1(-far))
    height = jnp.exp(-offset * (start[..., None] + offset / 2)) * jnp.sqrt(stretch)
    area = half_width * (height * along_new_axis(_NODE_WEIGHTS, start)).sum(-1)
    tail = log_gamma_ratio(df / 2, 0.5) - (LOG_2PI + start**2) / 2 + jnp.log(area)
    return jnp.where(upper, jnp.log1p(-jnp.exp(tail)), tail)


def normal_log_cdf(x: Array) -> Array:
    """The normal log distribution function.

    Its far tail is a continued fraction, whose derivatives do not cancel as those of `log_ndtr` do.
    """
    far = x < -_MILLS_FROM
    size = jnp.where(far, -x, _MILLS_FROM)
    fraction = size
    for k in range(_MILLS_TERMS, 0, -1):
        fraction = size + k / fraction
    near = jnp.log(erfc(-jnp.where(far, 0, x) / 2**0.5) / 2)
    return jnp.where(far, -(LOG_2PI + size**2) / 2 - jnp.log(fraction), near)
