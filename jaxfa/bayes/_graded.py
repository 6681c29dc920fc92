"""The graded response model for NumPyro: the distribution of a row, and a whole model."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.typing import ArrayLike
from numpyro import distributions as dist
from scipy import special

from jaxfa._data import check_n_factors
from jaxfa._messages import listing_options, number_between, one_of, warn_of
from jaxfa.core import MOST_INTEGRATED, GradedModel, float_type
from jaxfa.ordinal import category_doubts, read_items


class _CodeOrMissing(dist.constraints.ParameterFreeConstraint):
    is_discrete = True

    def __call__(self, x: Any) -> Any:
        return jnp.isnan(x) | ((x >= 0) & (x % 1 == 0))

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.zeros_like(prototype)


class GradedDistribution(dist.Distribution):
    """The distribution of a row of ordinal answers, coded from zero, with NaN for missing.

    The leading axes of the arguments broadcast to the batch shape.

    Args:
        slopes, cuts: (..., p, q) and (..., p, K), as in `jaxfa.core.GradedModel`.
        factors: (..., q), to condition on. Without them, at most three are integrated out.
        n_nodes: For that, as in `jaxfa.core.GradedModel`.

    Example:
        >>> rows = jaxfa.bayes.GradedDistribution(np.ones((2, 1)), np.zeros((2, 1)))
        >>> round(float(np.exp(rows.log_prob(np.array([1, np.nan])))), 3)
        0.5
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "slopes": dist.constraints.independent(dist.constraints.real, 2)
    }
    support = dist.constraints.independent(_CodeOrMissing(), 1)
    pytree_data_fields = ("slopes", "cuts", "factors")
    pytree_aux_fields = ("n_nodes",)

    def __init__(
        self,
        slopes: ArrayLike,
        cuts: ArrayLike,
        factors: ArrayLike | None = None,
        *,
        n_nodes: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        arrays = jnp.asarray(slopes), jnp.asarray(cuts)
        self.slopes, self.cuts = (x.astype(float_type(*arrays)) for x in arrays)
        self.factors, self.n_nodes = None if factors is None else jnp.asarray(factors), n_nodes
        if min(x.ndim for x in arrays) < 2 or arrays[0].shape[-2] != arrays[1].shape[-2]:
            raise ValueError(
                "slopes and cuts must have shapes (..., p, q) and (..., p, K); got "
                f"{arrays[0].shape} and {arrays[1].shape}"
            )
        rows = () if self.factors is None else self.factors.shape[:-1]
        batch_shape = jnp.broadcast_shapes(rows, *(x.shape[:-2] for x in arrays))
        super().__init__(batch_shape, self.cuts.shape[-2:-1], validate_args=validate_args)

    def _each(self, function: Callable[..., Array], shape: tuple[int, ...], first: Array) -> Array:
        """Map `function(model, entry of first, factors)` over this shape, one model each."""
        parts = ((self.slopes, 2), (self.cuts, 2), (self.factors, 1))
        slopes, cuts, factors = (
            x
            if x is None
            else jnp.broadcast_to(x, shape + x.shape[-rank:]).reshape(-1, *x.shape[-rank:])
            for x, rank in parts
        )
        found = jax.vmap(function)(GradedModel(slopes, cuts, self.n_nodes), first, factors)
        return found.reshape(shape + found.shape[1:])

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        """The log probability of each row of `value`, (..., p), over the answers that it has."""
        answers = jnp.asarray(value)
        shape = jnp.broadcast_shapes(answers.shape[:-1], self.batch_shape)
        answers = jnp.broadcast_to(answers, shape + answers.shape[-1:])
        if self.slopes.ndim == self.cuts.ndim == 2:
            return GradedModel(self.slopes, self.cuts, self.n_nodes).log_prob(answers, self.factors)
        return self._each(GradedModel.log_prob, shape, answers.reshape(-1, answers.shape[-1]))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Random rows, of shape `sample_shape + batch_shape + (p,)`."""
        shape = (*sample_shape, *self.batch_shape)
        keys = jax.random.split(key, math.prod(shape))
        return self._each(lambda model, own, z: model.sample(own, 1, z)[0], shape, keys)


def _cuts(sizes: np.ndarray, scale: float) -> Array:
    """The first is normal, and the gaps are log-normal, about those of evenly used categories."""
    width = int(sizes.max()) - 1
    exists = np.arange(width) < sizes[:, None] - 1
    even = special.ndtri(np.where(exists, np.arange(1, width + 1) / sizes[:, None], 0.5))
    even *= np.hypot(1, scale)
    first = numpyro.sample(
        "first_cuts", dist.Normal(even[:, 0], 2 * np.hypot(1, scale)).to_event(1)
    )
    steps = jnp.zeros(exists.shape, first.dtype).at[:, 0].set(first)
    if width > 1:
        row, place = np.nonzero(exists[:, 1:])
        typical = np.log(np.diff(even)[row, place])
        gaps = numpyro.sample("cut_gaps", dist.LogNormal(typical, 1.0).to_event(1))
        steps = steps.at[row, place + 1].set(gaps)
    return numpyro.deterministic("cuts", jnp.where(exists, jnp.cumsum(steps, axis=1), jnp.inf))


def _program(
    answers: np.ndarray,
    sizes: np.ndarray,
    q: int,
    scale: float,
    integrate: bool,
    observed: bool = True,
) -> None:
    shape = len(sizes), q
    diagonal = numpyro.sample("leading_slopes", dist.HalfNormal(scale).expand([q]).to_event(1))
    row, column = np.tril_indices(shape[0], -1, q)
    below = numpyro.sample("other_slopes", dist.Normal(0, scale).expand([len(row)]).to_event(1))
    slopes = (jnp.eye(*shape, dtype=below.dtype) * diagonal[None]).at[row, column].set(below)
    slopes, cuts = numpyro.deterministic("slopes", slopes), _cuts(sizes, scale)
    spread = jnp.sqrt(1 + (slopes**2).sum(1, keepdims=True))
    numpyro.deterministic("loadings", slopes / spread)
    numpyro.deterministic("thresholds", cuts / spread)
    with numpyro.plate("rows", len(answers)):
        factors = None
        if not integrate:
            factors = numpyro.sample("factors", dist.Normal().expand([q]).to_event(1))
        rows = GradedDistribution(slopes, cuts, factors)
        numpyro.sample("y", rows, obs=answers if observed else None)


@listing_options
def graded_model(
    data: Any, n_factors: int, *, slope_scale: float = 1.5, integrate: bool | None = None
) -> Callable[..., None]:
    """The graded response model of ordinal columns, for NumPyro's `MCMC`, `SVI` and `Predictive`.

    The result needs no arguments; with `observed=False` it leaves the data out. It records
    "slopes", "cuts", and the standardised "loadings" and "thresholds". The slopes are a lower
    triangle with a positive diagonal, so the first items should each lead a different factor.
    "y" has the answers, coded from zero.

    Args:
        data: As in `jaxfa.polychoric`.
        n_factors: The number of independent factors.
        slope_scale: The standard deviation of the slopes' normal prior.
        integrate: Whether the factors are integrated out, or are the site "factors". By default
            one factor is.

    Example:
        >>> from numpyro.infer import NUTS
        >>> kernel = NUTS(jaxfa.bayes.graded_model(jaxfa.datasets.exam_marks() >= 50, 1))
    """
    one_of("integrate", integrate, [None, False, True])
    scale, items = (
        number_between("slope_scale", slope_scale, 0, np.inf),
        read_items(data, True, None, "frequency", None),
    )
    q = check_n_factors(n_factors, len(items.columns), items.sample.n_rows)
    if integrate and q > MOST_INTEGRATED:
        raise ValueError(f"At most {MOST_INTEGRATED} factors can be integrated out, not {q}.")
    warn_of(category_doubts(items))
    integrate = q == 1 if integrate is None else integrate
    return partial(_program, items.values, items.order.sizes, q, scale, integrate)
