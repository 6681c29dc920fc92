"""A mixture of factor models as the engine sees it, and its E-step.

A row has the density sum_k pi_k f(y; mu_k, L_k L_k' + Psi_k), and belongs to component k with the
probability tau_k, the softmax of log pi_k + log f_k. Given those, each component is an ordinary
factor model whose rows have the weights tau_k.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfa._numerics import AnyArray, inverse_cholesky, pytree, take
from jaxfa.core._density import distances
from jaxfa.core._geometry import precision_diagonal
from jaxfa.core._problem import Params, Problem
from jaxfa.families import Distances, Family

T = TypeVar("T")


@pytree
class MixtureProblem(Problem):
    """What tells one model from another is data where it can be, so that they share a program.

    Attributes:
        n_components: The components from this one on are padding, and cost next to nothing.
        known: (n,), each row's component if it has a label, and otherwise -1.
        shared, isotropic: Whether the components have the same uniquenesses, and whether those of
            each are a multiple of `floor`.
        origin: (p,), where the data's zero lies in standard units.
        min_size: A component with fewer observations is spurious.
        thinness: (p,). So is one whose precision matrix has a diagonal d with thinness'd >= 1.
    """

    n_components: AnyArray
    known: AnyArray
    shared: AnyArray
    isotropic: AnyArray
    origin: AnyArray
    min_size: AnyArray
    thinness: AnyArray

    def present(self, count: int) -> Array:
        return jnp.arange(count) < self.n_components


@pytree
class MixtureParams:
    """Every leaf has a leading axis for the components. It has length one if they share the leaf.

    With common factors, component k has the location origin + A xi_k and the loadings A R_k.

    Attributes:
        logits: (g,), of the proportions.
        locations: (g, p), or with common factors the (g, q) means xi.
        loadings: (g or 1, p, q); with common factors, A.
        uniquenesses: (g, p), even if they are tied.
        roots: (g, q, q), the matrices R; None without common factors.
    """

    logits: AnyArray
    locations: AnyArray
    loadings: AnyArray
    uniquenesses: AnyArray
    family: Family
    roots: AnyArray | None = None

    def components(self, origin: AnyArray) -> Params:
        """As a batch of factor models, in NumPy or JAX."""
        xp, locations, loadings = self.logits.__array_namespace__(), self.locations, self.loadings
        if self.roots is not None:
            locations, loadings = origin[None] + locations @ loadings[0].T, loadings @ self.roots
        parts = Params(locations[:, None], loadings, self.uniquenesses, self.family)
        return jax.tree.map(lambda x: xp.broadcast_to(x, (len(self.logits), *x.shape[1:])), parts)


@pytree
class Memberships:
    """The outcome of an E-step.

    Attributes:
        log_densities: (n,), those of the rows.
        value: The log-likelihood, less any penalty, for each unit of weight.
        probabilities: (g, n), tau.
        shares: (g,), its weighted mean.
        thinness: (g,). It is 1 or more if only the floor keeps the component from collapsing.
        spurious: Whether some component is too small or too thin.
    """

    log_densities: Array
    value: Array
    probabilities: Array
    shares: Array
    thinness: Array
    spurious: Array


def each(function: Callable[..., T], wanted: Array, *batches: Any) -> T:
    """Map over the components in turn. Those that are not `wanted` are skipped, and give zeros."""
    once = jax.jit(function)  # So that it is traced only once.
    shapes = once.eval_shape(*take(batches, 0))

    def nothing(*_: Any) -> T:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    return jax.lax.map(lambda x: jax.lax.cond(x[0], once, nothing, *x[1]), (wanted, batches))


def by_component(flags: Array, yes: T, no: T) -> T:
    return jax.tree.map(
        lambda a, b: jnp.where(jax.lax.expand_dims(flags, range(1, a.ndim)), a, b), yes, no
    )


def cholesky(matrices: Array) -> Array:
    return matrices @ inverse_cholesky(matrices).mT


def log_proportions(params: MixtureParams, problem: MixtureProblem) -> Array:
    present = problem.present(len(params.logits))
    return jax.nn.log_softmax(jnp.where(present, params.logits, -jnp.inf))


def tied(
    variances: AnyArray, shares: AnyArray, problem: MixtureProblem, real: AnyArray
) -> AnyArray:
    """The best uniquenesses for errors with these (g, p) variances, in NumPy or JAX."""
    xp, floor = variances.__array_namespace__(), problem.floor[None]
    variances = xp.where(problem.shared, (shares @ variances)[None], variances)
    level = (variances / floor) @ real / real.sum()
    variances = xp.where(problem.isotropic, level[:, None] * floor, variances)
    return xp.maximum(variances * real[None], floor)


def memberships(params: MixtureParams, problem: MixtureProblem) -> tuple[Memberships, Distances]:
    """With the rows' distances from each component."""
    rows, count = problem.rows, len(params.logits)

    def measure(part: Params) -> tuple[Distances, Array, Array, Array]:
        measured = distances(part, rows)
        densities = rows.map(lambda _, own: part.family._log_density(own), measured)
        thinness = problem.thinness @ precision_diagonal(jax.lax.stop_gradient(part))
        return measured, densities, thinness, part.family._penalty() + jnp.zeros_like(thinness)

    present, known = problem.present(count), problem.known[None]
    measured, densities, thinness, penalties = each(
        measure, present, params.components(problem.origin)
    )
    allowed = (known < 0) | (known == jnp.arange(count)[:, None])
    joint = jnp.where(allowed, log_proportions(params, problem)[:, None] + densities, -jnp.inf)
    highest = jax.lax.stop_gradient(joint.max(0))
    heights = jnp.exp(joint - highest[None])
    total = heights.sum(0)
    probabilities, log_densities = heights / total[None], highest + jnp.log(total)
    shares = probabilities @ rows.weights
    spurious = present & ((shares * problem.n_obs < problem.min_size) | (thinness >= 1))
    value = rows.weights @ log_densities - penalties.sum() / problem.n_obs
    found = Memberships(log_densities, value, probabilities, shares, thinness, spurious.any())
    return found, measured
