"""Check the options that every fitting function shares."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict

import jax
import numpy as np
from jax.sharding import Mesh

from jaxfa._messages import number_between, one_of, quoted, whole_number
from jaxfa._numerics import with_float64
from jaxfa.core import Settings, default_floor, default_tolerance
from jaxfa.families import SKEWNESS, Family, Interval, read_family

# Below this floor the step's eigenvalues are mostly rounding error.
LEAST_FLOOR = 1e-10
_FLOAT64 = np.dtype(np.float64)
_ESTIMATORS = ("ml", "minres", "principal_axes")
# What other tools call them.
_OTHER_NAMES = {
    **dict.fromkeys(["uls", "ols", "minres"], "minres"),
    **dict.fromkeys(
        ["pa", "paf", "principal", "principal_axis", "principal_axes"], "principal_axes"
    ),
    **dict.fromkeys(["ml", "mle"], "ml"),
}
# The default `tol` and `max_iter` of other programs' principal axes.
_ITERATIONS = {"psych": (1e-3, 50), "spss": (1e-3, 25)}


@dataclass(frozen=True)
class Options:
    """How to fit. `fixed` maps a family's parameters to the values at which they are held."""

    fixed: Mapping[str, Any] = field(default_factory=dict)
    method: str = "auto"
    n_starts: int | None = None
    seed: int = 0
    tol: float = default_tolerance(_FLOAT64)
    max_iter: int = 5000
    floor: float = default_floor(_FLOAT64)
    estimator: str = "ml"
    penalize_uniquenesses: bool = False

    def settings(self, family: Family) -> Settings:
        return Settings(self.method, frozenset(self.fixed).intersection(family._domains))


class FitOptions(TypedDict, total=False):
    """The keyword options; `jaxfa.fit` describes them."""

    fixed: Mapping[str, Any] | None
    method: str | None
    n_starts: int | None
    seed: int
    tol: float | None
    max_iter: int | None
    min_uniqueness: float | None
    penalize_skewness: bool
    penalize_uniquenesses: bool
    devices: Sequence[Any] | Mesh | None
    progress: bool | None


def read_families(names: Any, keywords: FitOptions) -> list[Family]:
    listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    by_name: dict[str, Family] = {}
    for family in map(read_family, listed):
        first = by_name.setdefault(family.name, family)
        # Their parameters' values are estimated, and do not tell them apart.
        if type(first) is not type(family) or first._with(family._values()) != family:
            raise ValueError(f"Two different families are called {family.name!r}: rename one.")
    families = list(by_name.values())
    if not families:
        raise ValueError("family is empty: name at least one.")
    if not keywords.get("penalize_skewness"):
        return families
    if all(family._with_penalty() is family for family in families):
        raise ValueError("penalize_skewness needs the family 'skew_normal' or 'skew_t'.")
    return [family._with_penalty() for family in families]


def _held_skewness(value: Any, factor_counts: Sequence[int]) -> np.ndarray:
    skewness = np.array(value, float)
    if skewness.ndim and any(skewness.shape != (q,) for q in factor_counts):
        raise ValueError(f"A fixed skewness must be one number, or one for each factor: {value!r}.")
    radius = SKEWNESS.radius(skewness.dtype)
    if not np.linalg.norm(np.broadcast_to(skewness, max(factor_counts))) <= radius:
        raise ValueError(f"A fixed skewness must have a length of at most {radius:g}: {value!r}.")
    return skewness


def read_fixed(fixed: Any, families: Sequence[Family], counts: Sequence[int]) -> dict[str, Any]:
    if not isinstance(fixed, Mapping):
        raise TypeError(f"fixed must be a mapping such as {{'df': 4}}, not {fixed!r}.")
    values: dict[str, Any] = {}
    for name, value in fixed.items():
        domains = [family._domains[name] for family in families if name in family._domains]
        if not domains:
            known = sorted({name for family in families for name in family._domains})
            owners = " or ".join(repr(family.name) for family in families)
            raise ValueError(f"Cannot fix {name!r}: the parameters of {owners} are {known}.")
        for domain in domains:
            if isinstance(domain, Interval):
                values[name] = number_between(f"A fixed {name}", value, *domain.valid)
            else:
                values[name] = _held_skewness(value, counts)
    return values


def read_estimator(estimator: Any) -> str:
    """That of an exploratory fit to continuous columns."""
    if estimator is None:
        return "ml"
    if not isinstance(estimator, str):
        raise TypeError(f"estimator must be one of {list(_ESTIMATORS)}, not {quoted(estimator)}.")
    name, advice = estimator.lower(), ""
    if name in _OTHER_NAMES:
        advice = f" That one is called {_OTHER_NAMES[name]!r} here."
    elif name == "mlr":
        advice = " For lavaan's MLR, call standard_errors('sandwich') on the fit."
    one_of("estimator", estimator, _ESTIMATORS, advice)
    return estimator


def _for_least_squares(
    options: Options, given: Mapping[str, Any], families: Sequence[Family]
) -> Options:
    named = f"estimator={options.estimator!r}"
    if others := [family.name for family in families if not family._gram_suffices]:
        raise ValueError(
            f"{named} fits correlations, so the {others[0]} family needs estimator='ml'."
        )
    if options.penalize_uniquenesses:
        raise ValueError(f"penalize_uniquenesses is a penalty on the likelihood, not for {named}.")
    methods = ["auto", *(_ITERATIONS if options.estimator == "principal_axes" else ())]
    one_of("method", options.method, methods, f" These are the choices for {named}.")
    if options.method == "auto":
        return options
    if options.n_starts not in (None, 1):
        raise ValueError(f"method={options.method!r} has one start. For more, use method='auto'.")
    tol, max_iter = _ITERATIONS[options.method]
    return replace(
        options,
        tol=options.tol if "tol" in given else tol,
        max_iter=options.max_iter if "max_iter" in given else max_iter,
    )


def check_method_is_no_estimator(method: Any, estimator: str) -> None:
    """Other tools choose the estimator by `method`."""
    if not isinstance(method, str):
        return
    if method in _ITERATIONS and estimator != "principal_axes":
        raise ValueError(f"method={method!r} is a rule for estimator='principal_axes': pass both.")
    if method.lower() in _OTHER_NAMES:
        name = _OTHER_NAMES[method.lower()]
        raise ValueError(f"method chooses the algorithm. For {method!r}, write estimator={name!r}.")


def read_options(
    keywords: FitOptions, families: Sequence[Family], counts: Sequence[int], estimator: str = "ml"
) -> Options:
    given: dict[str, Any] = {name: value for name, value in keywords.items() if value is not None}
    checked: dict[str, Any] = {"fixed": read_fixed(given.get("fixed", {}), families, counts)}
    for name, least in (("n_starts", 1), ("max_iter", 1), ("seed", 0)):
        if name in given:
            checked[name] = whole_number(name, given[name], least)
    if "tol" in given:
        checked["tol"] = number_between("tol", given["tol"], 0, math.inf)
    if "min_uniqueness" in given:
        least_floor = LEAST_FLOOR * (1 - np.finfo(float).eps)
        checked["floor"] = number_between("min_uniqueness", given["min_uniqueness"], least_floor, 1)
    if not isinstance(penalized := given.get("penalize_uniquenesses", False), bool | np.bool_):
        raise TypeError(f"penalize_uniquenesses must be True or False, not {quoted(penalized)}.")
    checked |= {"estimator": estimator, "penalize_uniquenesses": bool(penalized)}
    options = Options(method=given.get("method", "auto"), **checked)
    if estimator != "ml":
        return _for_least_squares(options, given, families)
    for family in families:
        family._check_method(options.method)
    return options


def read_devices(devices: Any) -> Mesh | None:
    """A mesh with one axis, over the devices that were given."""
    if devices is None:
        return None
    flat = np.ravel(devices.devices if isinstance(devices, Mesh) else np.array(devices, object))
    if not len(flat) or not all(isinstance(device, jax.Device) for device in flat):
        raise TypeError(
            f"devices must be JAX devices or a Mesh, as from jax.devices(): {devices!r}."
        )
    return Mesh(np.array(with_float64(list(flat))), ("jaxfa",))
