"""The multivariate t family. Its derivatives have closed forms, which spare a compilation.

With eta = 1 / df, x = eta d and p observed values,

    g = A_p(eta) - (p log(2 pi) + d R(x) + p log(1 + x)) / 2,    R(x) = log(1 + x) / x,

where A_0 = 0, A_1 = log[Gamma((df + 1) / 2) / Gamma(df / 2) / sqrt(df / 2)], and
A_(p + 2) = A_p + log(1 + p eta). Every term stays accurate as eta tends to zero.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, gammaln
from numpy.polynomial.polynomial import polyder, polyval
from scipy import special

from jaxfa.families._base import LOG_2PI
from jaxfa.families._domains import Domain, Interval
from jaxfa.families._normal import NormalMixture
from jaxfa.families._radial import Distances, Radial
from jaxfa.families._special import t_log_fall, t_log_generator, t_log_peak

# The upper bound is high enough for the fit to equal the normal one on light-tailed data. The
# lower one keeps away from df = 0, where the likelihood is unbounded at every row.
DF = Interval(
    lower=0.5,
    upper=1e8,
    valid=(0.0, np.inf),
    starts=(5.0, 20.0),
    normal=1e8,
    to_working=lambda value: 1 / value,
    from_working=lambda value: 1 / value,
)
# Below this, the quotients for R and A_1 would lose more than five digits of a second derivative,
# and these terms of their series reach rounding.
_SERIES_BELOW = 0.025
_R = (-1.0) ** np.arange(13) / np.arange(1, 14)
_A = np.array([0, -1 / 4, 0, 1 / 24, 0, -1 / 20, 0, 17 / 112, 0, -31 / 36, 0, 691 / 88])
_R_SERIES, _A_SERIES = (
    np.array([np.r_[polyder(c, k), [0] * k] for k in range(3)]).T for c in (_R, _A)
)


def _constants(df: float, most: int) -> np.ndarray:
    """(3, more than `most`): A_p and its two derivatives."""
    ends, sizes = np.array([df, df + 1]) / 2, np.arange(most // 2 * 2)
    if 1 / df < _SERIES_BELOW:
        odd = polyval(1 / df, _A_SERIES)
    else:
        value = np.diff(special.gammaln(ends))[0] - np.log(df / 2) / 2
        first = (np.diff(special.digamma(ends))[0] - 1 / df) / 2
        second = np.diff(special.zeta(2, ends))[0] / 4 + 1 / (2 * df**2)
        odd = np.array([value, -(df**2) * first, df**4 * second + 2 * df**3 * first])
    slope = sizes / (1 + sizes / df)
    steps = np.c_[np.zeros(3), odd, np.array([np.log1p(sizes / df), slope, -(slope**2)])]
    return steps.reshape(3, -1, 2).cumsum(1).reshape(3, -1)


class GammaWeights(NormalMixture):
    """What follows from latent weights w ~ Gamma(df / 2, rate df / 2), with or without skewness."""

    if TYPE_CHECKING:
        df: Any

    def _expected_variance(self, rows: Distances) -> Array:
        return jnp.where(self.df + rows.dim > 2, super()._expected_variance(rows), jnp.inf)

    def _on_bound_means(self, name: str) -> str:
        if self.df > DF.starts[1]:
            return "The tails are no heavier than normal ones, so the simpler family fits as well."
        return "The tails are extremely heavy, or many values are tied."

    def tail_probability(self, squared: np.ndarray, dim: np.ndarray) -> np.ndarray:
        return special.fdtrc(dim, self.df, squared / dim)

    def sample_precision(self, key: Array, n: int, dtype: np.dtype) -> Array:
        return jax.random.gamma(key, self.df / 2, (n,), dtype) * 2 / self.df


@dataclass(frozen=True)
class StudentT(GammaWeights):
    """Heavy tails: y | w ~ N(mean, (L L' + Psi) / w), with w ~ Gamma(df / 2, rate df / 2).

    Attributes:
        df: The degrees of freedom. The covariance is df / (df - 2) times the scale matrix.

    Example:
        >>> family = jaxfa.families.StudentT(df=4.0)
        >>> model = jaxfa.core.FactorModel(np.zeros(2), np.ones((2, 1)), np.ones(2), family)
        >>> round(float(model.log_prob(np.ones(2))), 2)
        -2.85
    """

    df: Any = 5.0

    name = "t"
    _domains: ClassVar[dict[str, Domain]] = {"df": DF}
    _nests = ("normal",)
    _gamma_weights = True

    def log_generator(self, squared: Array, dim: Array) -> Array:
        return t_log_generator(squared, dim, self.df)

    def _log_density_up_to(self, n_columns: int) -> Callable[[Distances], Array]:
        peaks = t_log_peak(jnp.arange(n_columns + 1, dtype=self.df.dtype), self.df)

        def log_density(rows: Distances) -> Array:
            fall = t_log_fall(rows.squared[0], rows.dim, self.df)
            return peaks[rows.dim.astype(jnp.int32)] - fall - rows.log_det[0] / 2

        return log_density

    def _expected_log_density(self, current: Self, rows: Distances) -> Array:
        shape, rate = (current.df + rows.dim) / 2, (current.df + rows.squared[0]) / 2
        half = self.df / 2
        gap = digamma(shape) - jnp.log(rate) - shape / rate  # E[log w] - E[w]
        return half * (jnp.log(half) + gap) - gammaln(half)

    def _radial(self, squared: np.ndarray, dim: np.ndarray) -> Radial:
        df = float(self.df)
        x = squared / df
        small, inverse, log = x < _SERIES_BELOW, 1 / (1 + x), np.log1p(x)
        ratios, divisor = np.empty((3, len(x))), np.where(small, 1, x)
        ratios[0] = log / divisor
        ratios[1] = (inverse - ratios[0]) / divisor
        ratios[2] = -(inverse**2 + 2 * ratios[1]) / divisor
        if small.any():
            ratios[:, small] = polyval(x[small], _R_SERIES)
        constants = _constants(df, int(dim.max(initial=0)))[:, dim.astype(int)]

        value = constants[0] - (dim * LOG_2PI + squared * ratios[0] + dim * log) / 2
        by_d = -(1 + dim / df) * inverse / 2
        by_eta = constants[1] - squared * (squared * ratios[1] + dim * inverse) / 2
        twice = constants[2] - squared**2 * (squared * ratios[2] - dim * inverse**2) / 2
        mixed = (squared - dim) * inverse**2 / 2
        curvature = np.stack([-by_d * inverse / df, mixed, mixed, twice], -1).reshape(-1, 2, 2)
        finite = df + dim > 2
        variance = np.where(finite, (df + squared) / np.where(finite, df + dim - 2, 1), np.inf)
        return Radial(value, np.stack([by_d, by_eta], -1), curvature, variance)
