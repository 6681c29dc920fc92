"""The probit graded response model (Samejima, 1969), and the grid that integrates its factors."""

from functools import lru_cache
from math import gamma
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfa._numerics import AnyArray, compiled, full_precision, pytree, static
from jaxfa.core._arguments import float_type
from jaxfa.core._bivariate import ENDLESS, log_interval, normal_density

# For 1, 2 and 3 factors, the lattice with the fewest nodes for a spacing of one between its planes,
# which is what an even rule's error depends on: whole numbers, hexagons, and centred cubes.
_LATTICES = {
    1: np.ones((1, 1)),
    2: np.array([[2 / np.sqrt(3), 0], [1 / np.sqrt(3), 1]]),
    3: np.sqrt(2) * np.array([[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0.5]]),
}
MOST_INTEGRATED = max(_LATTICES)
# The grid fills a ball of this radius, outside which the factors have a mass below 1e-7.
RADIUS = 6.0
_USUAL_NODES = {1: 64, 2: 1024, 3: 8192}
# The most numbers in a block of rows by nodes.
CELLS_AT_ONCE = 1 << 21


def nodes_for(n_factors: int, spacing: float, radius: float = RADIUS) -> float:
    """The number that fill the ball at this spacing."""
    ball = np.pi ** (n_factors / 2) / gamma(n_factors / 2 + 1) * (radius / spacing) ** n_factors
    return float(ball / abs(np.linalg.det(_LATTICES[n_factors])))


@lru_cache(maxsize=8)
def grid(n_factors: int, n_nodes: int, radius: float = RADIUS) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced nodes, (n_nodes, n_factors), and the logarithms of their normal weights."""
    spacing = (nodes_for(n_factors, 1, radius) / n_nodes) ** (1 / n_factors)
    reach = int(radius / spacing) + 3
    places = np.indices((2 * reach + 1,) * n_factors).reshape(n_factors, -1).T - reach
    # An even count on a line is symmetric only if it leaves out zero.
    points = (places + (n_factors == 1) * (1 - n_nodes % 2) / 2) @ _LATTICES[n_factors] * spacing
    nodes = points[np.argsort((points**2).sum(1).round(9), kind="stable")[:n_nodes]]
    logs = -(nodes**2).sum(1) / 2
    return nodes, logs - np.log(np.exp(logs).sum())


def category_limits(cuts: AnyArray, linear: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Each category's limits for an item's standard error term, and whether the item has it.

    `cuts` is (p, K), with NaN or infinity beyond an item's last. `linear` is (..., p), the slopes
    times the factors. The limits are (..., p, K + 1), and finite.
    """
    xp, linear = linear.__array_namespace__(), linear[..., None]
    real, edge = cuts < np.inf, xp.zeros((len(cuts), 1), dtype=bool)
    inner = xp.where(real, cuts, 0).reshape((1,) * (linear.ndim - 2) + cuts.shape) - linear
    starts, ends = (xp.broadcast_to(x, (*inner.shape[:-1], x.shape[1])) for x in (
        xp.concat([edge, real], axis=1), xp.concat([real, edge], axis=1)
    ))  # fmt: skip
    lower = xp.where(starts, xp.concat([linear, inner], axis=-1), 0)
    upper = xp.where(ends, xp.concat([inner, linear], axis=-1), 0)
    return (
        xp.where(starts, lower, -ENDLESS - abs(upper)),
        xp.where(ends, upper, ENDLESS + abs(lower)),
        xp.concat([~edge, real], axis=1),
    )


def category_logs(cuts: AnyArray, linear: AnyArray) -> AnyArray:
    """(..., p, K + 1), the log probabilities; zero for a category that an item does not have."""
    return log_interval(*category_limits(cuts, linear)[:2])


@pytree
class GradedModel:
    """P(y_j <= k | z) = Phi(cuts[j, k] - slopes[j] @ z), with independent standard normal z.

    A pytree: it can be passed through `jit`, `vmap` and `grad`. Answers are coded 0, 1, 2 and so
    on, with NaN for missing. Its methods follow the dtype of the model and their arguments.

    Attributes:
        slopes: (p, q).
        cuts: (p, K), rising along each row. An item with fewer categories ends in NaN or infinity.
        n_nodes: Those of the grid that integrates the factors out; by default 64, 1024 or 8192 for
            one, two or three. It is static. Long or sharp scales need more.
    """

    slopes: Any
    cuts: Any
    n_nodes: int | None = static(None)

    @full_precision
    def log_prob(self, y: ArrayLike, factors: ArrayLike | None = None) -> Array:
        """The log probability of each row's answers; minus infinity if one is no category.

        Args:
            y: (..., p).
            factors: (..., q), to condition on. Without them there may be at most three.

        Example:
            >>> model = jaxfa.core.GradedModel(np.ones((2, 1)), np.zeros((2, 1)))
            >>> round(float(np.exp(model.log_prob(np.array([1, 1])))), 4)
            0.3333
        """
        model, answers = _typed(self, y, factors), jnp.asarray(y)
        if factors is None:
            return _integrated(model, answers)[0]
        chosen, possible = _chosen(model, answers)
        logs = category_logs(model.cuts, _linear(model, factors))
        chosen, logs = jnp.broadcast_arrays(chosen, logs)
        return jnp.where(possible, (chosen * logs).sum((-2, -1)), -jnp.inf)

    @full_precision
    def scores(self, y: ArrayLike) -> Array:
        """The mean of the factors given each row's answers, for at most three.

        Args:
            y: (..., p).

        Example:
            >>> model = jaxfa.core.GradedModel(np.ones((2, 1)), np.zeros((2, 1)))
            >>> round(float(model.scores(np.array([1, np.nan]))[0]), 3)
            0.564
        """
        return _integrated(_typed(self, y), jnp.asarray(y))[1]

    @full_precision
    def probabilities(self, factors: ArrayLike) -> Array:
        """(..., p, K + 1), that of each category of each item.

        Args:
            factors: (..., q).

        Example:
            >>> model = jaxfa.core.GradedModel(np.ones((2, 1)), np.zeros((2, 1)))
            >>> model.probabilities(np.zeros(1)).round(3).tolist()
            [[0.5, 0.5], [0.5, 0.5]]
        """
        model = _typed(self, factors)
        lower, upper, exists = category_limits(model.cuts, _linear(model, factors))
        return jnp.where(exists, jnp.exp(log_interval(lower, upper)), 0)

    @full_precision
    def information(self, factors: ArrayLike) -> Array:
        """(..., p, q, q), Fisher's information on the factors from each item.

        Args:
            factors: (..., q).

        Example:
            >>> model = jaxfa.core.GradedModel(np.ones((2, 1)), np.zeros((2, 1)))
            >>> round(float(model.information(np.zeros(1)).sum()), 3)
            1.273
        """
        model = _typed(self, factors)
        own = item_information(model.cuts, _linear(model, factors))
        return jnp.einsum("...p,pi,pj->...pij", own, model.slopes, model.slopes)

    @full_precision
    def sample(self, key: Array, n: int, factors: ArrayLike | None = None) -> Array:
        """Draw rows of answers, as integers.

        Args:
            key: A JAX random key.
            n: The number of rows.
            factors: (n, q), to condition on.

        Example:
            >>> model = jaxfa.core.GradedModel(np.ones((2, 1)), np.zeros((2, 1)))
            >>> model.sample(jax.random.key(0), 10).shape
            (10, 2)
        """
        model = _typed(self, factors)
        (p, q), dtype, (first, second) = model.slopes.shape, model.cuts.dtype, jax.random.split(key)
        factors = jax.random.normal(first, (n, q), dtype) if factors is None else factors
        linear = jnp.broadcast_to(_linear(model, factors), (n, p))
        responses = linear + jax.random.normal(second, (n, p), dtype)
        return (responses[..., None] > model.cuts[None]).sum(-1)


def item_information(cuts: AnyArray, linear: AnyArray) -> AnyArray:
    """(..., p), on each item's own linear term: the sum of P'^2 / P over its categories."""
    lower, upper, _ = category_limits(cuts, linear)
    half = log_interval(lower, upper) / 2
    return ((normal_density(upper, half) - normal_density(lower, half)) ** 2).sum(-1)


def _typed(model: GradedModel, *others: ArrayLike | None) -> GradedModel:
    slopes, cuts = jnp.asarray(model.slopes), jnp.asarray(model.cuts)
    if slopes.ndim != 2 or cuts.ndim != 2 or len(slopes) != len(cuts):
        raise ValueError(
            f"slopes and cuts must have shapes (p, q) and (p, K); got {slopes.shape} and "
            f"{cuts.shape}. Use jax.vmap for a batch of models"
        )
    dtype = float_type(slopes, cuts, *(jnp.asarray(x) for x in others if x is not None))
    return GradedModel(slopes.astype(dtype), cuts.astype(dtype), model.n_nodes)


def _linear(model: GradedModel, factors: ArrayLike) -> Array:
    if (given := jnp.asarray(factors, model.slopes.dtype)).shape[-1:] != model.slopes.shape[1:]:
        raise ValueError(f"the model has {model.slopes.shape[1]} factors; got shape {given.shape}")
    return given @ model.slopes.T


def _chosen(model: GradedModel, answers: Array) -> tuple[Array, Array]:
    """(..., p, K + 1), one for each row's answers; and whether all that it has are categories."""
    p, dtype = len(model.cuts), model.cuts.dtype
    if answers.shape[-1:] != (p,):
        raise ValueError(f"the model has {p} items, but y has shape {answers.shape}")
    exists = category_limits(model.cuts, jnp.zeros(p, dtype))[2]
    codes = jnp.where(exists, jnp.arange(exists.shape[1], dtype=dtype)[None], jnp.nan)
    chosen = answers.astype(dtype)[..., None] == jnp.broadcast_to(
        codes, (*answers.shape, len(codes.T))
    )
    return chosen.astype(dtype), (chosen.any(-1) | jnp.isnan(answers)).all(-1)


@compiled()
def _integrated(model: GradedModel, answers: Array) -> tuple[Array, Array]:
    """Each row's log probability, and the mean of its factors."""
    q, dtype, shape = model.slopes.shape[1], model.cuts.dtype, answers.shape[:-1]
    if not 1 <= q <= MOST_INTEGRATED:
        raise ValueError(
            f"from 1 to {MOST_INTEGRATED} factors can be integrated out, and the model has {q}. "
            "Sample them, and pass them to log_prob as factors="
        )
    nodes, logs = (jnp.asarray(x, dtype) for x in grid(q, model.n_nodes or _USUAL_NODES[q]))
    table = category_logs(model.cuts, nodes @ model.slopes.T).reshape(len(nodes), -1)
    chosen, possible = _chosen(model, answers)

    def one(row: Array) -> tuple[Array, Array]:
        joint = table @ row + logs
        return jax.nn.logsumexp(joint), jax.nn.softmax(joint) @ nodes

    rows, size = chosen.reshape(-1, table.shape[1]), max(1, CELLS_AT_ONCE // len(nodes))
    if len(rows) <= size:
        totals, means = jax.vmap(one)(rows)
    else:
        totals, means = jax.lax.map(jax.checkpoint(one), rows, batch_size=size)
    return (
        jnp.where(possible, totals.reshape(shape), -jnp.inf),
        jnp.where(possible[..., None], means.reshape(*shape, q), jnp.nan),
    )
