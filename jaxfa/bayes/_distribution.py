"""The distributions of rows, for NumPyro."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Categorical, Distribution, constraints, transforms

from jaxfa._numerics import full_precision
from jaxfa.bayes._densities import low_rank_rows, with_a_factor
from jaxfa.bayes._rows import new_residuals
from jaxfa.bayes._targets import Draw, Target
from jaxfa.core import FactorModel, MixtureModel, check_family, float_type, has_missing
from jaxfa.families import Family, Interval, Normal


class _RealOrMissing(constraints.ParameterFreeConstraint):
    """A mixture gives no mass to a row outside its components' support, so NaN must be inside."""

    def __call__(self, x: Any) -> Any:
        return (x != np.inf) & (x != -np.inf)

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.zeros_like(prototype)


transforms.biject_to.register(_RealOrMissing, lambda _: transforms.IdentityTransform())
_ROW = constraints.independent(_RealOrMissing(), 1)


class FactorDistribution(Distribution):
    """The distribution of a row of a factor model, in any family.

    No p x p matrix is formed, and NaN in an observation is marginalised. The leading axes of all
    the arguments, and of the family's parameters, broadcast to the batch shape.

    Args:
        loc: (..., p), the `mean` of `jaxfa.core.FactorModel`. Add any covariates' effects to it.
        loadings: (..., p, q).
        uniquenesses: (..., p).
        family: From `jaxfa.families`; normal by default. A skewness is one number or (..., q).

    Example:
        >>> rows = jaxfa.bayes.FactorDistribution(np.zeros(3), np.ones((3, 1)), np.ones(3))
        >>> round(float(rows.log_prob(np.zeros(3))), 2)
        -3.45
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "loc": constraints.real_vector,
        "loadings": constraints.independent(constraints.real, 2),
        "uniquenesses": constraints.independent(constraints.positive, 1),
    }
    support = _ROW
    pytree_data_fields = ("loc", "loadings", "uniquenesses", "family")

    @full_precision
    def __init__(
        self,
        loc: ArrayLike,
        loadings: ArrayLike,
        uniquenesses: ArrayLike,
        family: Family | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        family = Normal() if family is None else family
        check_family(family)
        arrays = [jnp.asarray(x) for x in (loc, loadings, uniquenesses)]
        dtype = float_type(*arrays)
        self.loc, self.loadings, self.uniquenesses = (x.astype(dtype) for x in arrays)
        shapes = [x.shape for x in arrays]
        if len(shapes[1]) < 2 or not shapes[0][-1:] == shapes[1][-2:-1] == shapes[2][-1:]:
            raise ValueError(
                "loc, loadings and uniquenesses must have shapes (..., p), (..., p, q) and "
                f"(..., p); got {shapes[0]}, {shapes[1]} and {shapes[2]}"
            )
        own = {name: jnp.asarray(value, dtype) for name, value in family._values().items()}
        if "skewness" in own and not own["skewness"].ndim:
            own["skewness"] = jnp.full(shapes[1][-1], own["skewness"])
        self.family = family._with(own)
        batches = [x.shape[: x.ndim - rank] for x, rank in self._parameters()]
        batch_shape = jnp.broadcast_shapes(shapes[0][:-1], *batches)
        super().__init__(batch_shape, shapes[0][-1:], validate_args=validate_args)

    def validate_args(self, strict: bool = True) -> None:
        """Raise a `ValueError` if an argument, or a parameter of the family, is out of its range.

        Args:
            strict: Whether to raise under `jit`, where nothing can be checked.
        """
        super().validate_args(strict)
        for name, domain in self.family._domains.items():
            if isinstance(given := getattr(self.family, name), jax.core.Tracer):
                continue
            value = np.asarray(given)
            low, high = domain.valid if isinstance(domain, Interval) else (-np.inf, np.inf)
            # A fit keeps the inflation above 1 only to tell the two components apart.
            low = 0.0 if name == "inflation" else low
            # On its other bounds a family is still a distribution, if a simpler one.
            inside = (value > low if name in ("df", "inflation") else value >= low) & (
                value <= high
            )
            if len(wrong := value[~(inside & np.isfinite(value))]):
                raise ValueError(
                    f"FactorDistribution got an invalid {name} parameter: {wrong[0]:g} is not "
                    f"between {low:g} and {high:g}."
                )

    @property
    def mean(self) -> Array:
        """`loc`, or NaN where there is at most one degree of freedom."""
        exists = jnp.broadcast_to(getattr(self.family, "df", np.inf) > 1, self.batch_shape)
        return jnp.where(exists[..., None], jnp.broadcast_to(self.loc, self.shape()), jnp.nan)

    @property
    def variance(self) -> Array:
        """Of each column. It is infinite where the tails are too heavy."""

        def of_nothing(row: Array, loadings: Array, uniquenesses: Array, family: Family) -> Array:
            zero = jnp.zeros_like(uniquenesses)
            model = FactorModel(zero, with_a_factor(loadings), uniquenesses, family)
            return model.impute(row)[1] ** 2

        return self._over_batch(of_nothing, jnp.full(self.shape(), jnp.nan, self.loc.dtype), 1)

    @property
    def has_rsample(self) -> bool:
        """Whether draws are differentiable in every parameter. Not so in a share of outliers."""
        return set(self.family._domains) <= {"df", "skewness"}

    def _parameters(self) -> list[tuple[Array, int]]:
        """All but `loc`, each with the number of its axes that are not the batch's."""
        own = [(x, int(name == "skewness")) for name, x in self.family._values().items()]
        return [(self.loadings, 2), (self.uniquenesses, 1), *own]

    def _over_batch(self, function: Callable[..., Array], first: Array, rank: int) -> Array:
        """Map `function(first, loadings, uniquenesses, family)` over the leading axes of `first`.

        A parameter is mapped only along the axes on which it varies, so that rows share its work.
        """
        depth, parameters = first.ndim - rank, self._parameters()

        def single(one: Array, loadings: Array, uniquenesses: Array, *own: Array) -> Array:
            family = self.family._with(dict(zip(self.family._domains, own, strict=True)))
            return function(one, loadings, uniquenesses, family)

        batches = [(1,) * (depth + r - x.ndim) + x.shape[: x.ndim - r] for x, r in parameters]
        mapped: Callable[..., Array] = single
        for axis in reversed(range(depth)):
            mapped = jax.vmap(mapped, (0, *(None if b[axis] == 1 else 0 for b in batches)))
        squeezed = (
            x.reshape((*(size for size in batch if size != 1), *x.shape[x.ndim - r :]))
            for (x, r), batch in zip(parameters, batches, strict=True)
        )
        return mapped(first, *squeezed)

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        """The log density of each row of `value`, (..., p), over the values that it has."""
        with jax.ensure_compile_time_eval():
            rows = jnp.asarray(value)
        if rows.shape[-1:] != self.event_shape:
            raise ValueError(f"rows must have length {self.event_shape[0]}; got {rows.shape}")
        missing = has_missing(rows)
        shape = (*jnp.broadcast_shapes(rows.shape[:-1], self.batch_shape), *self.event_shape)
        residuals = jnp.broadcast_to(rows, shape) - jnp.broadcast_to(self.loc, shape)
        if all(x.ndim == rank for x, rank in self._parameters()):
            flat = residuals.reshape(-1, shape[-1])
            densities = low_rank_rows(flat, self.loadings, self.uniquenesses, self.family, missing)
            return densities.reshape(shape[:-1])

        def one_row(row: Array, loadings: Array, uniquenesses: Array, family: Family) -> Array:
            return low_rank_rows(row[None], loadings, uniquenesses, family, missing)[0]

        return self._over_batch(one_row, residuals, 1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Random rows, of shape `sample_shape + batch_shape + (p,)`."""

        def one_row(key: Array, loadings: Array, uniquenesses: Array, family: Family) -> Array:
            zero = jnp.zeros_like(uniquenesses)
            model = FactorModel(zero, with_a_factor(loadings), uniquenesses, family)
            return model.sample(key, 1)[0]

        keys = jax.random.split(key, (*sample_shape, *self.batch_shape))
        rows = self._over_batch(one_row, keys, key.ndim)
        return rows + jnp.broadcast_to(self.loc, rows.shape)


class MixtureDistribution(Distribution):
    """The distribution of a row of a mixture of factor models.

    The row's component is summed out, and NaN in an observation is marginalised, so NUTS can
    sample the parameters.

    Args:
        model: One `jaxfa.core.MixtureModel`, whose leaves may be draws.

    Example:
        >>> model = jaxfa.core.MixtureModel([0.5, 0.5], [[0, 0], [3, 3]], [[1], [1]], [1, 1])
        >>> rows = jaxfa.bayes.MixtureDistribution(model)
        >>> round(float(rows.log_prob(np.array([1.0, np.nan]))), 3)
        -1.822
    """

    support = _ROW
    pytree_data_fields = ("model",)

    def __init__(self, model: MixtureModel, *, validate_args: bool | None = None) -> None:
        if not isinstance(model, MixtureModel):
            raise TypeError(
                "model must be a jaxfa.core.MixtureModel, such as the .model of a fitted mixture; "
                f"got {type(model).__name__}"
            )
        self.model = model
        super().__init__((), model._batch().mean.shape[1:], validate_args=validate_args)

    def _components(self) -> FactorDistribution:
        parts = self.model._batch()
        arrays = parts.mean, parts.loadings, parts.uniquenesses
        return FactorDistribution(*arrays, parts.family, validate_args=False)

    def validate_args(self, strict: bool = True) -> None:
        """Raise a `ValueError` if a parameter is out of its range.

        Args:
            strict: Whether to raise under `jit`, where nothing can be checked.
        """
        Categorical(jnp.asarray(self.model.proportions), validate_args=False).validate_args(strict)
        self._components().validate_args(strict)

    @property
    def mean(self) -> Array:
        """The components' means, weighted by their proportions."""
        return jnp.asarray(self.model.proportions) @ self._components().mean

    @property
    def variance(self) -> Array:
        """Of each column: that within the components, and that between them."""
        parts = self._components()
        apart = parts.mean - self.mean[None]
        return jnp.asarray(self.model.proportions) @ (parts.variance + apart**2)

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        """The log density of each row of `value`, (..., p), over the values that it has."""
        return self.model.log_prob(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Random rows, of shape `sample_shape + (p,)`."""
        return self.model.sample(key, math.prod(sample_shape)).reshape(self.shape(sample_shape))


class TargetRows(Distribution):
    """The rows of a model at one draw, for the model that is not a `FactorDistribution`."""

    support = _ROW
    pytree_data_fields = ("target", "params")

    def __init__(self, target: Target, params: Draw) -> None:
        self.target, self.params = target, params
        super().__init__(target.values.shape[:1], target.values.shape[1:])

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        with jax.ensure_compile_time_eval():
            rows = jnp.asarray(value)
        target, missing = self.target, has_missing(rows)
        shape = jnp.broadcast_shapes(rows.shape, self.shape())
        design = jnp.tile(target.design, (math.prod(shape[:-2]), 1))
        flat = jnp.broadcast_to(rows, shape).reshape(-1, shape[-1])
        return target.row_log_density(self.params, flat, design, missing).reshape(shape[:-1])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shape, loc = self.shape(sample_shape), self.target.design @ self.params["coefficients"]
        residuals = new_residuals(self.target, self.params, key, math.prod(shape[:-1]))
        return residuals.reshape(shape) + jnp.broadcast_to(loc, shape)
