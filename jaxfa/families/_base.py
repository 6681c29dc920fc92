"""What a family tells the engine.

The model is y = location + L z + e. The engine does the linear algebra, and hands the family a few
numbers for each row. The family turns them into a log density, and the E-step follows from its
derivatives. All else that differs between families is a method or an attribute here.
"""

from collections.abc import Callable
from dataclasses import Field, dataclass, fields, replace
from functools import cache
from itertools import chain
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.families._domains import Domain, Interval
from jaxfa.families._radial import Distances, Radial, differentiate, in_chunks, mass_beyond

T = TypeVar("T")

LOG_2PI = float(np.log(2 * np.pi))
# Added to every squared distance where the density may be infinite at its centre. Unlike a clip,
# it leaves a scale mixture smooth, so that EM stays monotone.
DISTANCE_FLOOR = 1e-12
# The conditional variance is a sum over these values of log(d' - d), good to six digits. It is
# infinite if the last term is more than this share of it.
_BEYOND, _DIVERGENT = np.arange(-18, 58, 0.5), 1e-4
# Each also goes by its name with a leading underscore, which released code overrides.
_HOOKS = ("log_generator", "sample_precision", "tail_probability")
# Results use these names for other things.
_RESERVED = ("name", "skewness", "mean", "loadings", "uniquenesses", "coefficients", "factor_corr")


@dataclass(frozen=True)
class Family:
    """The base class of the families. Subclass it to write an elliptical family of your own.

    Define `log_generator`, and declare each parameter with `parameter`. The subclass becomes a
    frozen dataclass, and a pytree whose leaves are the parameters. Any other field is a constant.

    Attributes:
        name: What results call the family; by default the name of the class.

    Example:
        >>> from jax.scipy.special import gammaln
        >>> class Cauchy(jaxfa.families.Family):
        ...     def log_generator(self, squared, dim):
        ...         half = (1 + dim) / 2
        ...         return gammaln(half) - half * jnp.log(jnp.pi * (1 + squared))
        >>> Cauchy().tail_probability(np.array([1.0]), np.array([1])).round(4)
        array([0.5])
    """

    name: ClassVar[str]
    _domains: ClassVar[dict[str, Domain]] = {}
    # Families that are special or limiting cases: their solutions are starts for this one.
    _nests: ClassVar[tuple[str, ...]] = ()
    # The steps that can fit it.
    _methods: ClassVar[tuple[str, ...]] = ("auto", "em", "ecme", "px_ecme")
    # Whether rows differ in their weights, and whether a wild one can lose nearly all of its own.
    _weighs_rows: ClassVar[bool] = True
    _absorbs_wild_rows: ClassVar[bool] = True
    # Whether the latent weights are gamma variables with a mean of one, and there is no skewness.
    _gamma_weights: ClassVar[bool] = False
    # The squared distance within which a row is on an infinite peak of the density, if it has one.
    _spike: ClassVar[float] = 0.0
    # The quadrature nodes that each row's density costs.
    _n_nodes: ClassVar[int] = 0

    def __init_subclass__(cls) -> None:
        own = dict(vars(cls))
        cls.name = own.get("name", cls.__name__)
        if not own.keys().isdisjoint(["log_generator", "_log_generator"]):
            _forget_density(cls)
        for hook in _HOOKS:
            if (method := own.get(hook, own.get(f"_{hook}"))) is not None:
                setattr(cls, hook, method)
                setattr(cls, f"_{hook}", method)
        for name, value in own.items():
            if isinstance(value, Field) and "domain" in value.metadata:
                if name in _RESERVED:
                    raise ValueError(f"A family's parameter cannot be called {name!r}.")
                cls._domains = cls._domains | {name: value.metadata["domain"]}
        _register(cls)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # Not before the first instance, since a class may have a `dataclass` decorator of its own.
        for kind in reversed(cls.__mro__):
            if issubclass(kind, Family) and "__dataclass_fields__" not in vars(kind):
                dataclass(frozen=True)(kind)
        return super().__new__(cls)

    def log_generator(self, squared: Array, dim: Array) -> Array:
        """The log density, with all its constants, when the scale matrix is the identity.

        Write it with `jax.numpy`, element by element: it is differentiated twice.

        Args:
            squared: The rows' squared distances from the centre.
            dim: Their numbers of observed values, as floats.

        Example:
            >>> round(float(jaxfa.families.Normal().log_generator(1.0, 1.0)), 4)
            -1.4189
        """
        raise TypeError(f"The {self.name} family does not define log_generator(squared, dim).")

    def sample_precision(self, key: Array, n: int, dtype: np.dtype) -> Array:
        """Draw latent weights w; given w, a row is normal with the scale matrix divided by w.

        Only simulation needs it.

        Args:
            key: A JAX random key.
            n: The number of rows.
            dtype: That of the result.

        Example:
            >>> jaxfa.families.StudentT(4.0).sample_precision(jax.random.key(0), 3, "float32").shape
            (3,)
        """
        raise TypeError(
            f"To simulate from the {self.name} family, define its sample_precision(key, n, dtype)."
        )

    def tail_probability(self, squared: np.ndarray, dim: np.ndarray) -> np.ndarray:
        """The probability of a larger squared distance; by default by numerical integration.

        Args:
            squared: The rows' squared distances, in NumPy.
            dim: Their numbers of observed values.

        Example:
            >>> jaxfa.families.StudentT(4.0).tail_probability(np.array([30.0]), 5).round(3)
            array([0.054])
        """
        squared, dim = np.broadcast_arrays(squared, dim)
        tails = np.ones(squared.shape)
        for count in np.unique(dim):
            tails[dim == count] = mass_beyond(self, squared[dim == count], count)
        return np.minimum(tails, 1)

    def _log_density(self, rows: Distances) -> Array:
        # Empty rows and padding, which count for nothing, must not make a user's formula NaN.
        squared, dim = jnp.broadcast_arrays(rows.squared[0] + DISTANCE_FLOOR, rows.dim)
        try:
            value = self.log_generator(squared, jnp.maximum(dim, 1))
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                f"JAX cannot trace the log_generator of the {self.name} family. Use jax.numpy and "
                "jax.scipy in place of NumPy, SciPy and math, and jnp.where in place of `if`."
            ) from error
        if getattr(value, "shape", None) != squared.shape:
            raise ValueError(
                f"The log_generator of the {self.name} family must return one value for each "
                f"entry of `squared`; got {getattr(value, 'shape', value)} for {squared.shape}."
            )
        return jnp.where(dim > 0, value.astype(squared.dtype), 0) - rows.log_det[0] / 2

    def _log_density_up_to(self, n_columns: int) -> Callable[[Distances], Array]:
        """`_log_density` for many rows: what depends on `dim` alone may come from a table."""
        return self._log_density

    def _expected_variance(self, rows: Distances) -> Array:
        """E[1 / w | y], which multiplies the conditional scale of whatever is not observed.

        It is the integral of exp(g(d') - g(d)) / 2 over d' > d; for an empty row, E[y^2].
        """
        squared, dim = (x[..., None] for x in jnp.broadcast_arrays(rows.squared[0], rows.dim))
        t = jnp.asarray(_BEYOND, squared.dtype).reshape((1,) * (squared.ndim - 1) + (-1,))

        def g(at: Array) -> Array:
            return self._log_density(Distances((at,), (0 * at,), jnp.maximum(dim, 1), None))

        height = g(squared + jnp.exp(t)) + t + jnp.where(dim > 0, -g(squared) - jnp.log(2), t / 2)
        terms = jnp.nan_to_num(jnp.exp(height)) * float(_BEYOND[1] - _BEYOND[0])
        return jnp.where(terms[..., -1] > _DIVERGENT * terms.sum(-1), jnp.inf, terms.sum(-1))

    def _radial(self, squared: np.ndarray, dim: np.ndarray) -> Radial:
        """For an elliptical family, the log generator and its derivatives in NumPy arrays."""
        return in_chunks(differentiate, self, squared, dim)

    def _row_tails(self, squared: Any, patterns: Any, pattern: Any, whitened: Any) -> np.ndarray:
        """`tail_probability` for rows with these patterns, under loadings Psi^-1/2 L."""
        return self.tail_probability(squared, patterns.sum(1)[pattern])

    def _outlier_probability(self, rows: Distances) -> Array | None:
        """That of the wide component, if there is one."""
        return None

    def _expected_log_density(self, current: Self, rows: Distances) -> Array:
        """EM's stand-in for `_log_density`, with the latent weights imputed under `current`."""
        return self._log_density(rows)

    def _closed_form(self, rows: Distances, weights: Array) -> dict[str, Array]:
        """EM's updates of those radial parameters that have one in closed form."""
        return {}

    def _reaching(self, rows: Distances, weights: Array) -> Self:
        """With tails that reach these rows at once, where gradient steps would be slow to."""
        return self

    def _error_scales(self) -> tuple[Any, ...]:
        """The multiples of the uniquenesses among which the errors are mixed."""
        return (1.0,)

    @property
    def _is_elliptical(self) -> bool:
        """Whether a row's density depends on one distance alone."""
        return self._skewing is None and len(self._error_scales()) == 1

    @property
    def _gram_suffices(self) -> bool:
        """Whether rows with one pattern of gaps matter only through their Gram matrix."""
        return self._is_elliptical and not self._weighs_rows

    @property
    def _skewing(self) -> Any:
        """What describes the half-normal variable v in the factors, if they have one."""
        return None

    def _with_latent_column(self, loadings: Array, variances: Array) -> tuple[Array, Array]:
        """The loadings and uniquenesses of (y, v)."""
        return loadings, variances

    def _from_latent_column(self, loadings: Array, variances: Array) -> Self:
        """The reverse: the family that such loadings and uniquenesses imply."""
        return self

    def _to_engine(self, mean: Any, loadings: Any) -> tuple[Any, Any]:
        """The location and loadings for the engine's factors z, from those that are reported."""
        return mean, loadings

    def _to_reported(self, location: Any, loadings: Any) -> tuple[Any, Any]:
        return location, loadings

    def _reported_factors(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """From the rows' moments of z to those of the reported factors."""
        return mean, covariance

    def _turned(self, matrix: Any) -> Self:
        """For factors rotated by this matrix. Both may have leading axes."""
        return self

    def _contains(self, other: "Family") -> bool:
        """Whether the other is this family, or a special case of it."""
        return type(other) is type(self) or other.name in self._nests

    def _with_penalty(self) -> Self:
        """The variant whose estimate a penalty keeps finite; itself if it has none."""
        return self

    def _penalty(self) -> Any:
        """What is taken from the total log-likelihood while it is maximised."""
        return 0.0

    def _check_method(self, method: str) -> None:
        if method not in self._methods:
            raise ValueError(
                f"unknown method {method!r} for the {self.name} family; choose from "
                f"{list(self._methods)}"
            )

    def _sample(self, key: Array, n: int, q: int, dtype: np.dtype) -> tuple[Array, Array]:
        """Draw z, and the multiplier of each row's errors."""
        weight_key, factor_key = jax.random.split(key)
        precision = jnp.asarray(self.sample_precision(weight_key, n, dtype), dtype)
        if precision.shape != (n,):
            raise ValueError(f"sample_precision must return shape {(n,)}; got {precision.shape}.")
        spread = jax.lax.rsqrt(precision)
        return spread[:, None] * jax.random.normal(factor_key, (n, q), dtype), spread

    def _on_bounds(self) -> dict[str, Any]:
        """For each parameter, whether it is on a bound or is made meaningless by one that is."""
        return {name: d.on_bound(getattr(self, name)) for name, d in self._domains.items()}

    def _on_bound_means(self, name: str) -> str:
        """What to tell a user when this scalar parameter is on a bound."""
        return "The likelihood may keep rising beyond the range that the family declares."

    @property
    def _intervals(self) -> dict[str, Interval]:
        """The scalar parameters, in the order of their coordinates."""
        return {name: d for name, d in sorted(self._domains.items()) if isinstance(d, Interval)}

    def _values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._domains}

    def _with(self, values: dict[str, Any]) -> Self:
        return replace(self, **values)


def _forget_density(cls: type[Family]) -> None:
    """A class with a new density inherits nothing that a parent derived from the old one."""
    if not all(domain.radial for domain in cls._domains.values()):
        raise TypeError(f"{cls.name} has a log_generator, but its parent is not elliptical.")
    if any("log_generator" in vars(base) for base in cls.__mro__[1:] if base is not Family):
        for name in vars(Family).keys() - vars(cls).keys() - {"_domains"}:
            if not name.startswith("__"):
                setattr(cls, name, vars(Family)[name])


def _register(cls: Any) -> None:
    """As a pytree whose structure includes its class.

    On jax 0.10 the structures that `register_dataclass` gives two classes with the same number of
    fields compare equal, and `jit` then at times runs one family's program for another.
    """

    def is_leaf(field: Field) -> bool:
        unlisted = issubclass(cls, Family) and field.name not in cls._domains
        return not (unlisted or field.metadata.get("static"))

    @cache
    def names() -> tuple[list[str], ...]:
        return tuple([f.name for f in fields(cls) if is_leaf(f) == leaf] for leaf in (False, True))

    def flatten(node: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        statics, leaves = names()
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
        return children, (cls, *(getattr(node, name) for name in statics))

    def unflatten(structure: tuple[Any, ...], children: Any) -> Any:
        return cls(**dict(zip(chain(*names()), (*structure[1:], *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


def family_pytree(cls: type[T]) -> type[T]:
    """Register a dataclass as the families are. A family has already registered itself."""
    if not issubclass(cls, Family):
        _register(cls)
    return cls
