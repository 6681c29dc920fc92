"""What the engine works on: the rows, the constraints and the parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfa._numerics import AnyArray, pytree, static
from jaxfa.families import Domain, Family

T = TypeVar("T")


@pytree
class Rows:
    """A data set.

    Attributes:
        values: (n, p), zero where missing.
        design: (n, m): the intercept, then the covariates.
        weights: (n,), summing to one. Padding has weight zero.
        patterns: (k, p), true where observed; None if all is observed.
        pattern: (n,), each row's index in `patterns`; None if each row has its own.
        block: If set, rows are visited this many at a time, which bounds the working memory.
        padding: (1,), if set: this many last columns are padding. Such a column is observed and
            zero, with no loadings and a uniqueness and floor of one, so no step moves it.
        ridge: (1, p), if the uniquenesses are penalised: it is added to each squared error.
    """

    values: AnyArray
    design: AnyArray
    weights: AnyArray
    patterns: AnyArray | None = None
    pattern: AnyArray | None = None
    block: int | None = static(None)
    padding: AnyArray | None = None
    ridge: AnyArray | None = None

    @property
    def complete(self) -> bool:
        return self.patterns is None

    def masks(self) -> Array:
        """The patterns as numbers, (k, p)."""
        if self.patterns is None:
            return jnp.ones_like(self.values[:1])
        return self.patterns.astype(self.values.dtype)

    def real(self) -> Array:
        """(p,), one for a column of the data and zero for padding."""
        p, dtype = self.values.shape[1], self.values.dtype
        if self.padding is None:
            return jnp.ones(p, dtype)
        return (jnp.arange(p) < p - self.padding).astype(dtype)

    def dims(self) -> Array:
        """(k,), the number of the data's columns that each pattern observes."""
        return (self.masks() * self.real()[None]).sum(1)

    def spread(self, by_pattern: Array) -> Array:
        """One entry for each row, or a single one that broadcasts."""
        return by_pattern if self.pattern is None else by_pattern[self.pattern]

    def collect(self, by_row: Array) -> Array:
        """The sum within each pattern."""
        if self.patterns is None:
            return by_row.sum(0, keepdims=True)
        if self.pattern is None:
            return by_row
        return jax.ops.segment_sum(by_row, self.pattern, len(self.patterns))

    def ridge_under(self, weights: Array) -> Array | None:
        """(p,), the sum of the ridge over the observed cells, with these weights for the rows."""
        if self.ridge is None:
            return None
        return self.ridge[0] * self.sum(lambda rows, own: rows.collect(own) @ rows.masks(), weights)

    def observed(self, by_cell: Array) -> Array:
        """Zero where the value is missing."""
        if self.patterns is None:
            return by_cell
        return jnp.where(self.spread(self.patterns), by_cell, 0)

    def apply(self, matrices: Array, vectors: Array) -> Array:
        """Each row's vector times its pattern's matrix."""
        if self.patterns is None:
            return vectors @ matrices[0].T
        return (self.spread(matrices) * vectors[:, None, :]).sum(-1)

    def _in_blocks(self, function: Callable[..., T], extras: tuple) -> tuple[Callable, Any]:
        """Split whatever has one entry a row; the rest, such as patterns, every block shares."""
        leaves, structure = jax.tree.flatten((replace(self, block=None), *extras))
        blocks = {
            position: leaf.reshape(-1, self.block, *leaf.shape[1:])
            for position, leaf in enumerate(leaves)
            if len(leaf) == len(self.weights)
        }

        def visit(block: dict[int, Array]) -> T:
            return function(
                *jax.tree.unflatten(structure, [block.get(*item) for item in enumerate(leaves)])
            )

        return jax.checkpoint(visit, prevent_cse=False), blocks

    def map(self, function: Callable[..., T], *extras: Any) -> T:
        """Evaluate a function whose extra arguments and results have one entry a row."""
        if self.block is None:
            return function(self, *extras)
        results = jax.lax.map(*self._in_blocks(function, extras))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), results)

    def sum(self, function: Callable[..., T], *extras: Any) -> T:
        """Evaluate a function whose results are sums over the rows."""
        if self.block is None:
            return function(self, *extras)
        visit, blocks = self._in_blocks(function, extras)
        shapes = jax.eval_shape(visit, jax.tree.map(lambda x: x[0], blocks))
        return jax.lax.scan(
            lambda total, piece: (jax.tree.map(jnp.add, total, visit(piece)), None),
            jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes),
            blocks,
        )[0]


@pytree
class Problem:
    """One fit.

    Attributes:
        rows: The data.
        floor: (p,), the least uniquenesses.
        n_obs: The sum of the weights before they were normalised.
        n_factors: The loadings' columns from this one on are padding, and stay zero.
    """

    rows: Rows
    floor: AnyArray
    n_obs: AnyArray
    n_factors: AnyArray

    def active(self, width: int) -> Array:
        return jnp.arange(width) < self.n_factors

    def without_padding(self, params: "Params") -> "Params":
        """Zero the padded factors' loadings and skewness."""
        active = self.active(params.loadings.shape[1])
        family = jax.tree.map(lambda leaf: leaf * active if leaf.ndim else leaf, params.family)
        return replace(params, loadings=params.loadings * active[None], family=family)


@pytree
class Params:
    """A model as the engine sees it: y = coefficients' x + loadings z + e.

    For the skew families z is not centred or standardised, so that the tails can be updated
    without moving the rows' distances. `FactorModel` holds the parameters that are reported.
    """

    coefficients: AnyArray
    loadings: AnyArray
    uniquenesses: AnyArray
    family: Family


@dataclass(frozen=True)
class Settings:
    """The choices that change the compiled program.

    Attributes:
        method: The step.
        fixed: The names of the family's parameters that are held.
        reversible: Whether reverse-mode differentiation must be able to pass the step.
    """

    method: str = "auto"
    fixed: frozenset[str] = frozenset()
    reversible: bool = False

    def free(self, family: Family) -> dict[str, Domain]:
        return {name: domain for name, domain in family._domains.items() if name not in self.fixed}
