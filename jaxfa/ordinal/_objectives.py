"""What is maximised: minus a weighted sum of squares, or the marginal likelihood of the rows."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa._numerics import AnyArray, inverse_cholesky, pytree, static
from jaxfa._optimize import Coordinates, Objective
from jaxfa.core import Entries, Implied, Ties, implied
from jaxfa.ordinal._responses import Responses, features, responses_of

# The penalty, for each row, on the square of how far a uniqueness' logarithm is below its floor's.
_WALL = 1e-2
# A log probability and its derivative cost about this many multiplications.
_LOG_COST = 200


@pytree
class Structure:
    """A `Layout` in padded arrays. Its entries are the paths', the thresholds and the scales.

    Attributes:
        exists, continuous: As in `Responses`.
        derived, standardized: (p,), mark the ordinal columns in the delta parameterisation, and in
            the theta.
        metric: (d, d), roughly the inverse of the objective's curvature in the parameters.
        depth: The most ordinal variables along one chain of paths.
    """

    entries: Entries
    ties: Ties
    exists: AnyArray
    continuous: AnyArray
    derived: AnyArray
    standardized: AnyArray
    metric: AnyArray
    depth: int = static(1)

    def _group(self, values: Array) -> tuple[Implied, Array, Array]:
        """The moments, the thresholds less the centres, and the scale factors."""
        p, n = len(self.exists), len(self.entries.cell)
        paths, thresholds, scales = jnp.split(values, [n, n + self.exists.size])
        at, variances = implied(self.entries, paths), jnp.zeros(p)
        for _ in range(self.depth):
            left = scales**-2 - jnp.diagonal(at.scale)[:p] - at.effects[:p, :p] ** 2 @ variances
            variances += self.derived * left
        reach = at.effects[:, :p]
        at = at._replace(scale=at.scale + reach * variances[None] @ reach.T)
        centres, scale = at.observed(self.entries)
        own = jnp.where(self.standardized, jnp.diagonal(scale), 1) ** -0.5
        return at, thresholds.reshape(self.exists.shape) - centres[0][:, None], own * scales

    def statistics(self, parameters: Array) -> Array:
        """(G, p K + p p), the thresholds and then the scale matrix."""

        def one(values: Array) -> Array:
            at, thresholds, factors = self._group(values)
            scale = at.observed(self.entries)[1] * jnp.outer(factors, factors)
            return jnp.concatenate([(factors[:, None] * thresholds).ravel(), scale.ravel()])

        return jax.vmap(one)(self.ties.values(parameters))

    def responses(self, parameters: Array, factors: Array) -> tuple[Responses, Array]:
        """Each group's, given these variables; and the residuals' shares of their variances."""

        def one(values: Array) -> tuple[Responses, Array]:
            at, thresholds, _ = self._group(values)
            among, total = at.scale[:, factors], jnp.diagonal(at.observed(self.entries)[1])
            loadings = among[: len(total)] @ inverse_cholesky(among[factors]).T
            left = total - (loadings**2).sum(1)
            return responses_of(
                loadings, left, thresholds, self.exists, self.continuous
            ), left / total

        return jax.vmap(one)(self.ties.values(parameters))


class _OfStructure(Objective):
    """Its parameters are the free ones of a `Structure`, padded."""

    structure: Structure
    first: AnyArray

    def case(self, case: Any) -> Self:
        """A case replaces some fields."""
        return replace(self, **case or {})  # type: ignore[type-var]

    def start(self, rng: np.random.Generator | None) -> Any:
        return self.first

    def value(self, params: Array) -> Array:
        return self.weights.ravel() @ self.log_densities(params)

    def coordinates(self, params: Array) -> Coordinates:
        return Coordinates(params, lambda x: x, lambda gradient: self.structure.metric @ gradient)

    @property
    def _structural_work(self) -> float:
        groups, size = len(self.structure.ties.slope), self.structure.entries.size
        return 30.0 * groups * size**3 + 4 * len(self.first) ** 2


@pytree
class LeastSquares(_OfStructure):
    """Its terms are the statistics. `weights` and `targets` have the shape of the structure's."""

    structure: Structure
    first: AnyArray
    weights: AnyArray
    targets: AnyArray

    def log_densities(self, params: Array) -> Array:
        return -((self.targets - self.structure.statistics(params)).ravel() ** 2) / 2

    @property
    def work(self) -> float:
        return self._structural_work


@pytree
class Expected(_OfStructure):
    """The log-likelihood of the answers and the nodes together, for given expected counts.

    Attributes:
        weights: (G, nodes, p (K + 1)), those counts for each unit of the rows' weight.
        factors: The variables that have observed indicators.
    """

    structure: Structure
    first: AnyArray
    weights: AnyArray
    factors: AnyArray
    nodes: AnyArray

    def _tables(self, responses: Responses) -> Array:
        return jax.vmap(Responses.table, (0, None))(responses, self.nodes)

    def log_densities(self, params: Array) -> Array:
        return self._tables(self.structure.responses(params, self.factors)[0]).ravel()

    def report(self, params: Array) -> Array:
        """(G, p, q + K), each column's slopes and cuts."""
        responses = self.structure.responses(params, self.factors)[0]
        return jnp.concatenate([responses.slopes, responses.cuts], axis=-1)

    @property
    def work(self) -> float:
        cells = len(self.structure.ties.slope) * len(self.nodes) * self.structure.exists.size
        return self._structural_work + _LOG_COST * cells


@pytree
class Marginal(Expected):
    """The rows' likelihood, summed over a grid of the factors (Bock and Aitkin, 1981).

    Attributes:
        weights: (s, b), those of s blocks of b rows. They sum to one.
        values, group: (s, b, p) and (s,).
        masses: The logarithms of the nodes' weights.
        floor: A uniqueness' least share. An item that is all but its factor is a step on any grid.
    """

    masses: AnyArray
    values: AnyArray
    group: AnyArray
    floor: AnyArray

    def _rows(self, responses: Responses) -> Array:
        tables, structure = self._tables(responses), self.structure

        def block(own: tuple[Array, Array]) -> Array:
            answers = features(own[0], structure.continuous, structure.exists.shape[1])
            return jax.nn.logsumexp(answers @ tables[own[1]].T + self.masses[None], axis=1)

        if len(self.group) == 1:
            return block((self.values[0], self.group[0]))
        return jax.lax.map(jax.checkpoint(block), (self.values, self.group)).ravel()

    def log_densities(self, params: Array) -> Array:
        return self._rows(self.structure.responses(params, self.factors)[0])

    def value(self, params: Array) -> Array:
        responses, shares = self.structure.responses(params, self.factors)
        below = jnp.maximum(jnp.log(self.floor / shares), 0)
        return self.weights.ravel() @ self._rows(responses) - _WALL * (below**2).sum()

    @property
    def work(self) -> float:
        width = self.structure.exists.shape[1] + 1
        return super().work + 3.0 * self.values.size * width * len(self.nodes)


@pytree
class Unrotated(Objective):
    """Least squares for unrestricted loadings, which alone bear on the pairs.

    A row of loadings is sin|v| v / |v| times its column's `radius`, so its bound is a fold.

    Attributes:
        weights, targets: (p, p), the pairs' in both triangles.
        active: (q,), marks the factors that are not padding.
    """

    weights: AnyArray
    targets: AnyArray
    radius: AnyArray
    active: AnyArray
    first: AnyArray

    def case(self, case: Any) -> Self:
        """A case replaces some fields."""
        return replace(self, **case or {})

    def loadings(self, params: AnyArray) -> AnyArray:
        xp, own = params.__array_namespace__(), params * self.active[None]
        length = xp.sqrt((own**2).sum(1) + np.finfo(float).eps ** 2)
        return own * (self.radius * xp.sin(length) / length)[:, None]

    def start(self, rng: np.random.Generator | None) -> np.ndarray:
        if rng is None:
            return self.first
        shaken = rng.normal(0, rng.uniform(0.1, 0.4), self.first.shape)
        return (self.first * rng.uniform(0, 1, len(self.active)) + shaken) * (
            self.radius[:, None] > 0
        )

    def log_densities(self, params: Array) -> Array:
        loadings = self.loadings(params)
        return -((self.targets - loadings @ loadings.T).ravel() ** 2) / 4

    def value(self, params: Array) -> Array:
        return self.weights.ravel() @ self.log_densities(params)

    def coordinates(self, params: Array) -> Coordinates:
        """The metric takes each row alone, and each factor to have the rows' mean strength."""
        strength = self.weights @ (self.loadings(params) ** 2).sum(1) / self.active.sum()
        curvature = strength * self.radius**2
        step = jnp.repeat(1 / jnp.where(curvature > 0, curvature, 1), params.shape[1])
        return Coordinates(params.ravel(), lambda x: x.reshape(params.shape), lambda g: step * g)

    @property
    def work(self) -> float:
        return 4.0 * self.first.size * (3 * len(self.radius) + min(self.first.size, 1000))
