"""Coordinates around a maximum, in which the Hessian is regular and well scaled.

The likelihood does not change when the factors rotate, and a parameter on a bound cannot move.
A quadratic term pins those directions. It leaves the derivatives of everything that is estimable
as they are, so one Hessian serves every rotation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxfa._numerics import AnyArray, eigh, identity_like, inverse_cholesky, pytree, safe_sqrt
from jaxfa._optimize import Chart
from jaxfa.core._problem import Params, Settings
from jaxfa.core._units import on_floor
from jaxfa.families import Interval


@pytree
class Frame:
    """The units of a chart, in NumPy or JAX.

    Attributes:
        roots, left, right: The scale matrix has the square root roots (I + left right').
        whitened: The loadings, divided by that root.
        residual_variances: Each column's, given all the others.
    """

    roots: AnyArray
    left: AnyArray
    right: AnyArray
    whitened: AnyArray
    residual_variances: AnyArray

    def colour(self, columns: AnyArray) -> AnyArray:
        """Multiply by that root. For a batch of frames, the columns are a batch too."""
        return self.roots * (columns + self.left @ (self.right.mT @ columns))


def frame_at(loadings: AnyArray, uniquenesses: AnyArray) -> Frame:
    """With U = Psi^-1/2 L, the scale matrix has the square root Psi^1/2 (I + U U')^1/2."""
    xp = loadings.__array_namespace__()
    roots = xp.sqrt(uniquenesses)[:, None]
    strengths, axes = (np.linalg.eigh if xp is np else eigh)(
        (loadings / roots).T @ (loadings / roots)
    )
    aligned, stretch = (loadings / roots) @ axes, xp.sqrt(1 + xp.maximum(strengths, 0))[None]
    whitened = (aligned / stretch) @ axes.T
    share = xp.maximum(1 - (whitened**2).sum(1), uniquenesses * xp.finfo(roots.dtype).eps)
    return Frame(roots, aligned / (1 + stretch), aligned, whitened, uniquenesses / share)


def _turn_skewness(skewness: Array, change: Array, held: Array) -> Array:
    """A held skewness keeps its length. It may turn, which is the same as turning the loadings."""
    moved = skewness + change
    length, new_length = safe_sqrt(skewness @ skewness), safe_sqrt(moved @ moved)
    return jnp.where(held, moved * length / jnp.where(length > 0, new_length, 1), moved)


def chart_at(params: Params, floor: Array, n_factors: Array | int, settings: Settings) -> Chart:
    at, floor = jax.lax.stop_gradient((params, floor))
    family, active = at.family, jnp.arange(at.loadings.shape[1]) < n_factors
    held = {name: bound | (name in settings.fixed) for name, bound in family._on_bounds().items()}

    frame = frame_at(at.loadings, at.uniquenesses)
    pinned = on_floor(at.uniquenesses, floor, frame.residual_variances)
    blank = (at.coefficients, at.loadings, at.uniquenesses, family._values())
    template, unravel = ravel_pytree(blank)

    def move(x: Array, base: Params) -> Params:
        coefficients, loadings, uniquenesses, own = unravel(x)
        values = {}
        for name, domain in family._domains.items():
            value = getattr(base.family, name)
            if isinstance(domain, Interval):
                moved = domain.from_working(domain.to_working(value) + own[name] * ~held[name])
                values[name] = jnp.where(held[name], value, moved)
            else:
                change = own[name] * active * jnp.sqrt(1 + (getattr(family, name) ** 2).sum())
                values[name] = _turn_skewness(value, change, held[name])
        return Params(
            base.coefficients + frame.colour(coefficients.T).T,
            base.loadings + frame.colour(loadings * active[None]),
            base.uniquenesses + jnp.where(pinned, 0, frame.residual_variances * uniquenesses),
            base.family._with(values),
        )

    def pin(x: Array) -> Array:
        _, loadings, uniquenesses, own = unravel(x)
        spin = frame.whitened.T @ (loadings * active[None])
        idle = [(spin - spin.T) / 2, loadings * ~active[None], uniquenesses * pinned]
        for name, domain in family._domains.items():
            if isinstance(domain, Interval):
                idle.append(own[name] * held[name])
            else:
                length = jnp.linalg.norm(getattr(family, name))
                along = own[name] @ getattr(family, name) / jnp.where(length > 0, length, 1)
                idle += [along * held[name], own[name] * (~active | (held[name] & (length == 0)))]
        return sum(jnp.sum(part**2) for part in idle) / 2 + jnp.zeros((), x.dtype)

    return Chart(jnp.zeros_like(template), move, pin)


# The expected information of the normal model, roughly, is a metric for every family.


def times_scale(params: Params, columns: Array) -> Array:
    """(L L' + Psi) times a (p, k) matrix: the inverse information of a mean or of loadings."""
    loadings = params.loadings
    return params.uniquenesses[:, None] * columns + loadings @ (loadings.T @ columns)


def precision_diagonal(params: Params) -> Array:
    """The diagonal of (L L' + Psi)^-1; half its square is the information of a uniqueness."""
    psi = params.uniquenesses
    scaled = params.loadings / jnp.sqrt(psi)[:, None]
    gram = scaled.T @ scaled
    explained = ((scaled @ inverse_cholesky(identity_like(gram) + gram).T) ** 2).sum(1)
    return jnp.maximum((1 - explained) / psi, 1 / (psi + (params.loadings**2).sum(1)))


def scoring_gain(falling: Array, unexplained: Array, floor_share: Array) -> Array:
    """What a scoring step on the uniquenesses would add to the log-likelihood of a row.

    Args:
        falling: Minus twice the gradient in log Psi.
        unexplained: Each uniqueness times its entry of `precision_diagonal`.
        floor_share: The floor over the uniqueness.
    """
    eps = jnp.finfo(falling.dtype).eps
    barrier = jnp.maximum(falling, 0) / jnp.maximum(1 - floor_share, eps)
    return (falling**2 / (unexplained**2 + barrier + eps**2)).sum() / 4


def align_signs(loadings: Array, old: Params) -> Array:
    """Eigenvectors have arbitrary signs, and extrapolation needs them steady."""
    agreement = (1 / old.uniquenesses) @ (loadings[: len(old.loadings)] * old.loadings)
    return loadings * jnp.where(agreement < 0, -1, 1)[None]
