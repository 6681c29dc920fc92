"""Normal probabilities of an interval and of a quadrant, for NumPy and for JAX arrays.

The bivariate distribution function F has the density f as its derivative in the correlation rho
(Plackett, 1954). So for rho >= 0, with r = sqrt(1 - rho^2) and d = |h - k|,

    F(h, k) = Phi(min(h, k)) - W,   W = the integral of f from rho to 1.

W is the wedge on one side of h and the other side of k. It is found to nearly full *relative*
precision, because one careless answer to two close items can fall where it is 1e-30.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from jaxfa._numerics import AnyArray, full_precision
from jaxfa.core._arguments import float_type

# Gauss' rules on [0, 1], by the correlation up to which each has full precision (Genz, 2004).
_RULES = {
    most: ((nodes + 1) / 2, masses / 2)
    for most, count in ((0.3, 7), (0.75, 13), (0.925, 20))
    for nodes, masses in [np.polynomial.legendre.leggauss(count)]
}
_HIGH = max(_RULES)
_NODES, _MASSES = _RULES[_HIGH]
_FAR_NODES, _FAR_MASSES = np.polynomial.laguerre.laggauss(20)
# A wedge is far out if (d rho / r)^2 exceeds this.
_FAR = 8.0
# It stands for an infinite limit: the normal has no mass beyond it in any floating-point type.
ENDLESS = 40.0
# Phi(x) is a normal number while x^2 is below this many times minus the log of the least one.
_USABLE = 1.8


def _libraries(x: AnyArray) -> tuple[Any, Any]:
    return (np, special) if isinstance(x, np.ndarray | np.generic) else (jnp, jax.scipy.special)


def _log_below(x: AnyArray) -> AnyArray:
    """log Phi(x). JAX's own takes several times as long to compile and to run."""
    if not isinstance(x, jax.Array):
        return special.log_ndtr(x)
    # Where Phi would underflow, it goes on as the density over |x|.
    edge = -float(np.sqrt(-_USABLE * np.log(jnp.finfo(x.dtype).tiny)))
    far, near = jnp.minimum(x, edge), jnp.maximum(x, edge)
    return jnp.log(jax.lax.erfc(-near / 2**0.5) / 2 * edge / far) - (far**2 - edge**2) / 2


def _log_between(lower: AnyArray, upper: AnyArray) -> AnyArray:
    xp, right = _libraries(lower)[0], lower + upper > 0
    near, far = (
        _log_below(xp.where(right, -lower, upper)),
        _log_below(xp.where(right, -upper, lower)),
    )
    return near + xp.log(-xp.expm1(far - near))


_traced_between = jax.custom_jvp(_log_between)


@_traced_between.defjvp
def _between_jvp(limits: tuple[Array, Array], moves: tuple[Array, Array]) -> tuple[Array, Array]:
    logs = _traced_between(*limits)
    below, above = (normal_density(x, logs) * move for x, move in zip(limits, moves, strict=True))
    return logs, above - below


def log_interval(lower: AnyArray, upper: AnyArray) -> AnyArray:
    """log(Phi(upper) - Phi(lower)) for finite limits, from the tail in which both are small."""
    return (_traced_between if isinstance(lower, jax.Array) else _log_between)(lower, upper)


def normal_density(x: AnyArray, log_divisor: Any = 0.0) -> AnyArray:
    """The divisor is given apart, so that the ratio of two tiny numbers can be had."""
    return _libraries(x)[0].exp(-(x**2) / 2 - log_divisor) / float(np.sqrt(2 * np.pi))


def bivariate_density(h: AnyArray, k: AnyArray, rho: AnyArray) -> AnyArray:
    r = ((1 - rho) * (1 + rho)) ** 0.5
    return normal_density(h) * normal_density((k - rho * h) / r) / r


def _moderate(most: float, h: AnyArray, k: AnyArray, rho: AnyArray, r: AnyArray) -> AnyArray:
    """The wedge at zero, less the integral up to rho = 2 t / (1 + t^2)."""
    (xp, functions), end = _libraries(h), rho / (1 + r)
    nodes, masses = (x.astype(h.dtype) for x in _RULES[most])
    t = nodes[:, None] * end[None]
    stretch = 1 + t * t
    exponent = ((2 * h * k)[None] * t - ((h * h + k * k) / 2)[None] * stretch) * stretch
    gained = masses @ (xp.exp(exponent / (2 - stretch) ** 2) / stretch)
    apart = functions.ndtr(xp.minimum(h, k)) * functions.ndtr(-xp.maximum(h, k))
    return apart - gained * end / np.pi


def _high(h: AnyArray, k: AnyArray, rho: AnyArray, r: AnyArray) -> AnyArray:
    """In x = sqrt(1 - rho^2) the integrand is exp(-d^2 / 2 x^2) times a smooth function.

    The first three terms of that function's series are integrated exactly, and only the rest by
    quadrature (Drezner and Wesolowsky, 1990).
    """
    (xp, functions), d, product = _libraries(h), abs(h - k), h * k
    first, edge = (4 - product) / 8, xp.exp(-((d / r) ** 2) / 2)
    second = first * (12 - product) / 16
    plain = r * edge - d * float(np.sqrt(2 * np.pi)) * functions.ndtr(-d / r)
    squared = (r**3 * edge - d * d * plain) / 3
    exact = plain + first * squared + second * (r**5 * edge - d * d * squared) / 5
    x2 = (r[:, None] * _NODES.astype(h.dtype)[None]) ** 2
    root = xp.sqrt(1 - x2)
    smooth = xp.exp(-product[:, None] * x2 / (2 * (1 + root) ** 2)) / root
    rest = smooth - 1 - x2 * (first[:, None] + x2 * second[:, None])
    rest = (rest * xp.exp(-(d * d)[:, None] / (2 * x2))) @ _MASSES.astype(h.dtype)
    return xp.exp(-product / 2) * (exact + r * rest) / (2 * np.pi)


def _far(h: AnyArray, k: AnyArray, rho: AnyArray, r: AnyArray) -> AnyArray:
    """In x = rho / r the integrand falls like exp(-d^2 x^2 / 2), which Laguerre's rule absorbs."""
    xp, squared = _libraries(h)[0], ((h - k) ** 2)[:, None]
    x2 = ((rho / r) ** 2)[:, None] + 2 * _FAR_NODES.astype(h.dtype)[None] / squared
    exponent = -squared / (2 * r[:, None] ** 2) - (h * k)[:, None] / (1 + xp.sqrt(x2 / (1 + x2)))
    terms = xp.exp(exponent) / ((1 + x2) * xp.sqrt(x2) * squared)
    return terms @ _FAR_MASSES.astype(h.dtype) / (2 * np.pi)


def _only_where(marked: AnyArray, rule: Callable[..., AnyArray], *arguments: AnyArray) -> AnyArray:
    if not isinstance(marked, np.ndarray):
        return jnp.where(marked, rule(*arguments), 0)
    values = np.zeros(len(marked))
    if marked.any():
        values[marked] = rule(*(x[marked] for x in arguments))
    return values


def wedge(h: AnyArray, k: AnyArray, rho: AnyArray) -> AnyArray:
    """W, for vectors of finite limits and of correlations from 0 to 1."""
    xp = _libraries(h)[0]
    r = xp.sqrt(xp.maximum((1 - rho) * (1 + rho), xp.finfo(h.dtype).tiny ** 0.5))
    far, ends = ((h - k) * rho) ** 2 > _FAR * r**2, [*_RULES] if xp is np else [_HIGH]
    rules: list[tuple[Any, Any]] = [(~far & (rho > _HIGH), _high), (far, _far)]
    for least, most in pairwise([-1.0, *ends]):
        rules.append((~far & (least < rho) & (rho <= most), partial(_moderate, most)))
    return sum(_only_where(marked, rule, h, k, rho, r) for marked, rule in rules)


@jax.custom_jvp
@full_precision
def _quadrant(h: Array, k: Array, rho: Array) -> Array:
    ndtr, negative = jax.scipy.special.ndtr, rho < 0
    own = wedge(h, jnp.where(negative, -k, k), jnp.abs(rho))
    low, high = jnp.minimum(h, k), jnp.maximum(h, k)
    opposed = jnp.maximum(ndtr(low) - ndtr(-high), 0) + own
    total = jnp.clip(jnp.where(negative, opposed, ndtr(low) - own), 0, 1)
    return jnp.where(jnp.abs(rho) <= 1, total, jnp.nan)


@_quadrant.defjvp
def _quadrant_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (h, k, rho), ndtr = primals, jax.scipy.special.ndtr
    r = jnp.sqrt((1 - rho) * (1 + rho))
    slopes = (
        normal_density(h) * ndtr((k - rho * h) / r),
        normal_density(k) * ndtr((h - rho * k) / r),
        bivariate_density(h, k, rho),
    )
    return _quadrant(*primals), sum(x * y for x, y in zip(slopes, tangents, strict=True))  # type: ignore[return-value]


def bivariate_normal_cdf(h: ArrayLike, k: ArrayLike, correlation: ArrayLike) -> Array:
    """P(x <= h, y <= k) for two standard normal variables.

    It is accurate to about 1e-15 in float64 for every correlation from -1 to 1, and has
    derivatives of any order between those ends. The arguments broadcast.

    Args:
        h, k: The limits, which may be infinite.
        correlation: That of x and y.

    Example:
        >>> round(float(jaxfa.core.bivariate_normal_cdf(0.0, 0.0, 0.5)), 4)
        0.3333
    """
    given = jnp.broadcast_arrays(*map(jnp.asarray, (h, k, correlation)))
    first, second, rho = (x.astype(float_type(*given)).ravel() for x in given)
    limits = (jnp.clip(x, -ENDLESS, ENDLESS) for x in (first, second))
    return _quadrant(*limits, rho).reshape(given[0].shape)
