"""A mixture of factor models as users see it."""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfa._numerics import full_precision, pytree, take
from jaxfa.core._arguments import float_type
from jaxfa.core._model import FactorModel, check_family
from jaxfa.families import Family, Normal


@pytree
class MixtureModel:
    """A row comes from one of g factor models, which is drawn with these proportions.

    A pytree: it can be passed through `jit`, `vmap` and `grad`. Its methods take rows on the last
    axis, treat NaN as missing, and follow the dtype of the model and the rows. What the components
    share may be given once, without the leading axis.

    Attributes:
        proportions: (g,), summing to one.
        means: (g, p).
        loadings: (g, p, q).
        uniquenesses: (g, p), or (g, 1) if they are isotropic.
        family: From `jaxfa.families`, with parameters of shape (g,), and a skewness of (g, q).
    """

    proportions: Any
    means: Any
    loadings: Any
    uniquenesses: Any
    family: Family = field(default_factory=Normal)

    @full_precision
    def _batch(self) -> FactorModel:
        """The components, with a leading axis on every leaf."""
        check_family(self.family)
        arrays = [jnp.asarray(x) for x in (self.means, self.loadings, self.uniquenesses)]
        shapes = [jnp.asarray(self.proportions).shape, *(x.shape for x in arrays)]
        if len(shapes[0]) != 1 or shapes[1][:-1] != shapes[0] or shapes[2][-2:-1] != shapes[1][1:]:
            raise ValueError(
                "proportions, means and loadings must have shapes (g,), (g, p) and (g, p, q); got "
                f"{shapes[0]}, {shapes[1]} and {shapes[2]}. Use jax.vmap for a batch of models"
            )
        (g, p), q, dtype = shapes[1], shapes[2][-1], float_type(*arrays)

        def spread(name: str, value: Any, *shape: int) -> Array:
            array = jnp.asarray(value, dtype)
            sizes = zip(array.shape[::-1], shape[::-1], strict=False)
            if array.ndim > len(shape) or any(own not in (1, full) for own, full in sizes):
                raise ValueError(f"{name} must broadcast to shape {shape}; got {array.shape}")
            return jnp.broadcast_to(array, shape)

        values = {
            name: spread(name, value, g, *([q] if name == "skewness" else []))
            for name, value in self.family._values().items()
        }
        return FactorModel(
            arrays[0].astype(dtype),
            spread("loadings", arrays[1], g, p, q),
            spread("uniquenesses", arrays[2], g, p),
            self.family._with(values),
        )

    def component(self, number: int) -> FactorModel:
        """One of the factor models.

        Args:
            number: Its position, from zero.

        Example:
            >>> model = jaxfa.core.MixtureModel([0.5, 0.5], [[0, 0], [3, 3]], [[1], [1]], [1, 1])
            >>> model.component(1).mean.tolist()
            [3.0, 3.0]
        """
        batch = self._batch()
        if isinstance(number, int) and not -len(batch.mean) <= number < len(batch.mean):
            raise IndexError(f"there is no component {number}: the model has {len(batch.mean)}")
        return take(batch, number)

    @full_precision
    def _joint(self, y: ArrayLike) -> Array:
        with jax.ensure_compile_time_eval():
            rows = jnp.asarray(y)
        densities = jax.vmap(lambda part: part.log_prob(rows), out_axes=-1)(self._batch())
        shares = jnp.asarray(self.proportions, densities.dtype)
        # A proportion of zero must not make the other gradients NaN.
        logs = jnp.where(shares == 0, -jnp.inf, jnp.log(jnp.where(shares == 0, 1, shares)))
        return densities + jnp.broadcast_to(logs, densities.shape)

    def log_prob(self, y: ArrayLike) -> Array:
        """The log density of each row's observed values.

        Args:
            y: (..., p), with NaN for missing.

        Example:
            >>> model = jaxfa.core.MixtureModel([0.5, 0.5], [[0, 0], [3, 3]], [[1], [1]], [1, 1])
            >>> round(float(model.log_prob(np.array([1.0, np.nan]))), 3)
            -1.822
        """
        return jax.nn.logsumexp(self._joint(y), axis=-1)

    def probabilities(self, y: ArrayLike) -> Array:
        """(..., g), the probability of each component given a row's observed values.

        Args:
            y: As in `log_prob`.

        Example:
            >>> model = jaxfa.core.MixtureModel([0.5, 0.5], [[0, 0], [3, 3]], [[1], [1]], [1, 1])
            >>> round(float(model.probabilities(np.array([1.0, np.nan]))[0]), 3)
            0.679
        """
        return jax.nn.softmax(self._joint(y), axis=-1)

    @full_precision
    def sample(self, key: Array, n: int, return_labels: bool = False) -> Any:
        """Draw rows.

        Args:
            key: A JAX random key.
            n: The number of rows.
            return_labels: Whether to return `(rows, labels)`, with each row's component.

        Example:
            >>> model = jaxfa.core.MixtureModel([0.5, 0.5], [[0, 0], [3, 3]], [[1], [1]], [1, 1])
            >>> model.sample(jax.random.key(0), 10).shape
            (10, 2)
        """
        batch, (label_key, row_key) = self._batch(), jax.random.split(key)
        logits = jnp.log(jnp.asarray(self.proportions, batch.mean.dtype))
        labels = jax.random.categorical(label_key, logits, shape=(n,))
        # A row takes only its own component's draw, so one key serves them all.
        rows = jax.vmap(lambda part: part.sample(row_key, n))(batch)[labels, jnp.arange(n)]
        return (rows, labels) if return_labels else rows
