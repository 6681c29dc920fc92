"""Factorisations that are safe to batch and to differentiate, and a thin product.

On jax 0.10, two batched LAPACK calls in one program can wait for each other for ever when cores
are few. Nothing here issues one: on a CPU a batch is factorised in plain JAX or taken in turn.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxfa._numerics.devices import platform
from jaxfa._numerics.host import full_precision

# Elimination takes a pass for each column. Beyond this many, an accelerator uses its own library.
_MOST_PASSES = 16
# A product is written out term by term if it has at least this many rows, and at most these terms.
_MANY_ROWS, _FEW_TERMS = 512, 8


def transpose(matrices: Array) -> Array:
    return jnp.swapaxes(matrices, -1, -2)


def identity_like(matrices: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)


def _eliminate(matrices: Array) -> Array:
    """Gaussian elimination on [A, I], with the batch on the last axis so that it vectorises.

    Each column of A that has been cleared makes room for that column of the result.
    """
    size = matrices.shape[-1]
    columns = jnp.arange(size)[None, :, None]
    lines = columns.swapaxes(0, 1)

    def clear(k: Array, work: Array) -> Array:
        scale = jax.lax.rsqrt(work[k, k])[None, None]
        row = jnp.where(columns == k, 1, work[k][None]) * scale
        below = jnp.where(columns == k, 0, work) - work[:, k][:, None] * scale * row
        finished = jnp.where(lines == k, jnp.where(columns <= k, row, 0), work)
        return jnp.where(lines > k, below, finished)

    work = jax.lax.fori_loop(0, size, clear, jnp.moveaxis(matrices.reshape(-1, size, size), 0, -1))
    return jnp.moveaxis(work, -1, 0).reshape(matrices.shape)


def _factorise(matrices: Array) -> Array:
    lower = jax.lax.linalg.cholesky(matrices, symmetrize_input=False)
    return jax.lax.linalg.triangular_solve(lower, identity_like(lower), left_side=True, lower=True)


@custom_vmap
def _inverse_cholesky(matrices: Array) -> Array:
    size = matrices.shape[-1]
    if matrices.size == size * size:
        return _factorise(matrices.reshape(size, size)).reshape(matrices.shape)
    if size <= _MOST_PASSES or platform() == "cpu":
        return _eliminate(matrices)
    # The arrays may yet be on a CPU, whatever the default device is.
    return jax.lax.platform_dependent(matrices, cpu=_eliminate, default=_factorise)


_inverse_cholesky.def_vmap(lambda size, batched, matrices: (_inverse_cholesky(matrices), True))


@jax.custom_jvp
def inverse_cholesky(matrices: Array) -> Array:
    """The lower triangular W with W A W' = I; it holds NaN if A is not positive definite."""
    return _inverse_cholesky(matrices)


@inverse_cholesky.defjvp
@full_precision
def _inverse_cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_cholesky(primals[0])
    inner = root @ tangents[0] @ transpose(root)
    half_lower = jnp.tril(jnp.ones_like(root)) - identity_like(root) / 2
    return root, -((inner + transpose(inner)) / 2 * half_lower) @ root


def solve_positive(matrix: Array, right: Array) -> Array:
    root = inverse_cholesky(matrix)
    return root.T @ (root @ right)


def _eigh_at_once(matrices: Array) -> tuple[Array, Array]:
    vectors, values = jax.lax.linalg.eigh(matrices, symmetrize_input=False)
    return values[..., ::-1], vectors[..., ::-1]


@custom_vmap
def _eigh(matrices: Array) -> tuple[Array, Array]:
    if matrices.ndim == 2:
        return _eigh_at_once(matrices)
    return jax.lax.platform_dependent(
        matrices, cpu=lambda batch: jax.lax.map(_eigh, batch), default=_eigh_at_once
    )


_eigh.def_vmap(lambda size, batched, matrices: (_eigh(matrices), (True, True)))


@jax.custom_jvp
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, largest first, and eigenvectors.

    Within a repeated eigenvalue the vectors are taken not to turn, so derivatives stay finite.
    """
    return _eigh(matrix)


@eigh.defjvp
@full_precision
def _eigh_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors = eigh(primals[0])
    inner = vectors.T @ ((tangents[0] + tangents[0].T) / 2) @ vectors
    gaps = values[None, :] - values[:, None]
    sizes = jnp.abs(values[None, :]) + jnp.abs(values[:, None])
    distinct = jnp.abs(gaps) > jnp.finfo(values.dtype).eps * sizes
    turn = jnp.where(distinct, 1 / jnp.where(distinct, gaps, 1), 0)
    return (values, vectors), (jnp.diagonal(inner), vectors @ (turn * inner))


@jax.custom_jvp
def _minus_terms(total: Array, left: Array, right: Array) -> Array:
    for k in range(len(right)):
        total = total - left[:, k, None] * right[None, k]
    return total


@_minus_terms.defjvp
@full_precision
def _minus_terms_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """As products, since reverse mode would turn each term into a slow sum."""
    change = tangents[0] - tangents[1] @ primals[2] - primals[1] @ tangents[2]
    return _minus_terms(*primals), change


def minus_product(total: Array, left: Array, right: Array) -> Array:
    """total - left @ right. A few terms fuse with what follows, where a product would not."""
    if len(left) >= _MANY_ROWS and len(right) <= _FEW_TERMS:
        return _minus_terms(total, left, right)
    return total - left @ right


def safe_sqrt(x: Array) -> Array:
    """The square root of the positive part, with a zero derivative elsewhere."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)
