"""Coordinates for a mixture in which its information is roughly the identity.

They are those of `_geometry` for each component, widened as its share of the rows falls. A
coordinate that is padding, is tied to another or is held moves nothing.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxfa._numerics import inverse_cholesky
from jaxfa._optimize import Chart, Coordinates
from jaxfa.core._geometry import Frame, _turn_skewness, frame_at
from jaxfa.core._mixture import MixtureParams, MixtureProblem, cholesky, log_proportions
from jaxfa.core._problem import Settings
from jaxfa.families import FAMILY_VARIANCE, INSET, Interval

# A component that has all but vanished is scaled as if it had this share.
_LEAST_SHARE = 1e-6
# Keeps the covariance of the scores finite for a common factor that has lost its loadings.
_RIDGE = 1e-8


def _antisymmetric(matrices: Array) -> Array:
    return (matrices - matrices.mT) / 2


def _tied_variances(frames: Frame, shares: Array, problem: MixtureProblem) -> tuple[Array, Array]:
    """Each column's variance given the others, pooled as the uniquenesses are, and its weight."""
    real, information = problem.rows.real(), (problem.floor[None] / frames.residual_variances) ** 2
    information = jnp.where(problem.shared, (shares @ information)[None], information)
    pooled = (information @ real / real.sum())[:, None]
    information = jnp.where(problem.isotropic, pooled, information)
    weights = jnp.where(problem.shared, 1, jnp.maximum(shares, _LEAST_SHARE))
    weights *= jnp.where(problem.isotropic, real.sum(), 1)
    return problem.floor[None] * jax.lax.rsqrt(information), weights[:, None]


class _Geometry:
    """Around the point `at`. A move x has the shapes of the parameters.

    Attributes:
        frames, loading_frames: Those of the components, and of each distinct matrix of loadings.
        colour, whitener: With common factors, a root of the covariance of each component's
            Bartlett scores, and its inverse.
        moment_whitener: The inverse root of those scores' second moment over all the components.
    """

    def __init__(self, at: MixtureParams, problem: MixtureProblem) -> None:
        self.at, self.problem, parts = at, problem, at.components(problem.origin)
        self.active = problem.active(at.loadings.shape[2])
        self.shares = shares = jnp.exp(log_proportions(at, problem))
        self.frames = self.loading_frames = jax.vmap(frame_at)(parts.loadings, parts.uniquenesses)
        self.variances, self.weights = _tied_variances(self.frames, shares, problem)
        loadings = at.loadings
        if at.roots is not None:
            gram = loadings[0].T @ (loadings[0] / at.uniquenesses[0, :, None])
            root = inverse_cholesky(gram + jnp.diag(1 + _RIDGE - self.active))
            spreads = at.roots @ at.roots.mT + (root.T @ root)[None]
            within = jnp.tensordot(shares, spreads, 1)
            means = at.locations.T @ (shares[:, None] * at.locations)
            self.colour, self.whitener = cholesky(spreads), inverse_cholesky(spreads)
            self.moment_whitener = inverse_cholesky(within + means)
            loadings = loadings @ cholesky(within)[None]
        if at.roots is not None or len(loadings) < len(shares):
            # Shared loadings are known about as well as the least of their uniquenesses allows.
            harmonic = 1 / (shares @ (1 / at.uniquenesses))
            self.loading_frames = jax.vmap(frame_at)(loadings, harmonic[None])

    def widths(self, leaf: Array) -> Array | float:
        """For each component's own entries, the inverse square root of its share."""
        if len(leaf) < len(self.shares):
            return 1.0
        own = jax.lax.rsqrt(jnp.maximum(self.shares, _LEAST_SHARE))
        return jax.lax.expand_dims(own * self.problem.present(len(own)), range(1, leaf.ndim))

    def spread(self, x: Array) -> Array:
        """The first of each set of tied uniquenesses moves them all."""
        problem = self.problem
        x = jnp.where(problem.shared, x[:1], x)
        return jnp.where(problem.isotropic, x[:, :1], x) * problem.rows.real()[None]

    def shifted(self, base: MixtureParams, x: MixtureParams) -> MixtureParams:
        """With all moved but the uniquenesses and the family."""
        real, active = self.problem.rows.real()[None], self.active[None]
        loadings = self.loading_frames.colour(x.loadings * real[..., None] * active[None])
        if x.roots is None:
            locations, roots = self.frames.colour((x.locations * real)[..., None])[..., 0], None
            loadings *= self.widths(loadings)
        else:
            locations = (self.colour * (x.locations * active)[:, None, :]).sum(-1)
            roots = self.colour @ (x.roots * (active.T & active)[None])
            roots = base.roots + self.widths(roots) * roots
            loadings = loadings @ self.moment_whitener[None]
        return replace(
            base,
            logits=base.logits + self.widths(x.logits) * x.logits,
            locations=base.locations + self.widths(locations) * locations,
            loadings=base.loadings + loadings,
            roots=roots,
        )

    def idle(self, x: MixtureParams) -> list[Array]:
        """The parts of a move that only turn the factors, or add a constant to the logits."""
        active = self.active[None]
        turn = self.loading_frames.whitened.mT @ (x.loadings * active[None])
        total = jnp.sqrt(self.shares) @ x.logits
        if self.at.roots is None:
            return [total, _antisymmetric(turn)]
        assert x.roots is not None
        whitened = self.whitener @ self.at.roots
        return [total, turn, _antisymmetric(whitened.mT @ (x.roots * active[None]))]


def mixture_coordinates(
    params: MixtureParams, problem: MixtureProblem, settings: Settings
) -> Coordinates:
    """Folded ones: a uniqueness is floor + u^2."""
    geometry, family = _Geometry(params, problem), params.family
    variances, weights, floor = geometry.variances, geometry.weights, problem.floor[None]
    heights = jnp.sqrt(jnp.maximum(params.uniquenesses - floor, INSET**2 * variances))
    units, real = jnp.sqrt(variances / weights), problem.rows.real()[None]
    free = settings.free(family)
    folded = {
        name: jax.vmap(lambda x, d=domain: d.inset(d.fold(x), INSET))(getattr(family, name))
        for name, domain in free.items()
    }
    template, unravel = ravel_pytree(params)

    def unfold(vector: Array) -> MixtureParams:
        x, values = unravel(vector), {}
        for name, domain in free.items():
            move = getattr(x.family, name)
            at = folded[name] + FAMILY_VARIANCE**0.5 * geometry.widths(move) * move
            values[name] = jax.vmap(domain.unfold)(
                at * geometry.active[None] if at.ndim > 1 else at
            )
        uniquenesses = floor + (heights + units * geometry.spread(x.uniquenesses)) ** 2 * real
        moved = geometry.shifted(params, x)
        return replace(moved, uniquenesses=uniquenesses, family=family._with(values))

    return Coordinates(jnp.zeros_like(template), unfold)


def mixture_chart(
    params: MixtureParams, problem: MixtureProblem, settings: Settings, floored: Array
) -> Chart:
    """The uniquenesses that are `floored`, and the family's parameters on a bound, are held."""
    at = jax.lax.stop_gradient(params)
    geometry, family = _Geometry(at, problem), at.family
    units = geometry.variances * jax.lax.rsqrt(geometry.weights) * ~floored
    bounded = jax.vmap(lambda part: part.family._on_bounds())(at.components(problem.origin))
    present = problem.present(len(at.logits))
    template, unravel = ravel_pytree(at)

    def moved(name: str, value: Array, change: Array) -> Array:
        domain, held = family._domains[name], bounded[name] | ~present
        held = (held if len(value) == len(held) else held.all()[None]) | (name in settings.fixed)
        change *= geometry.widths(change)
        if isinstance(domain, Interval):
            working = domain.to_working(value) + change * ~held
            return jnp.where(held, value, domain.from_working(working))
        size = jnp.sqrt(1 + (getattr(family, name) ** 2).sum(1, keepdims=True))
        return jax.vmap(_turn_skewness)(value, change * geometry.active[None] * size, held)

    def move(vector: Array, base: MixtureParams) -> MixtureParams:
        x = unravel(vector)
        values = {
            name: moved(name, value, getattr(x.family, name))
            for name, value in base.family._values().items()
        }
        uniquenesses = base.uniquenesses + units * geometry.spread(x.uniquenesses)
        shifted = geometry.shifted(base, x)
        return replace(shifted, uniquenesses=uniquenesses, family=base.family._with(values))

    def pin(vector: Array) -> Any:
        return sum(jnp.sum(part**2) for part in geometry.idle(unravel(vector))) / 2

    return Chart(jnp.zeros_like(template), move, pin)
