"""Answer a misspelt keyword with the choices, which Python's own error leaves out."""

import difflib
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar, get_args

import numpy as np

from jaxfa._messages.doubts import quoted
from jaxfa._numerics import follows_progress

P = ParamSpec("P")
T = TypeVar("T")

# Other tools take these as they fit, so their users pass them.
_ELSEWHERE = {
    **dict.fromkeys(["rotate", "rotation"], "To rotate factors, call rotate(method) on their fit."),
    **dict.fromkeys(["se", "information", "bootstrap"], "Call standard_errors(kind) on the fit."),
    "estimator": (
        "jaxfa.fit takes estimator='minres' or 'principal_axes'. For lavaan's MLR, call "
        "standard_errors('sandwich') on the fit."
    ),
    **dict.fromkeys(["fm", "extraction"], "jaxfa.fit takes that as estimator=."),
    "REML": "For a regression, write reml=True.",
    "n_obs": "A matrix goes to jaxfa.fit_covariance or jaxfa.cfa_covariance.",
    "fixed_x": "The likelihood is always conditional on the covariates.",
}


def _advice(unknown: str, choices: Sequence[str]) -> str:
    if unknown in _ELSEWHERE:
        return f" {_ELSEWHERE[unknown]}"
    close = difflib.get_close_matches(unknown, choices, n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_keywords(
    given: Iterable[str], choices: Sequence[str], whose: str = "the options"
) -> None:
    if unknown := sorted(set(given) - set(choices)):
        advice = _advice(unknown[0], choices)
        raise TypeError(f"Unknown option {unknown[0]!r}; {whose} are {list(choices)}.{advice}")


def keywords_of(function: Callable[..., Any]) -> list[str]:
    """Its parameters, with the fields of the `TypedDict` that any `**options` unpacks."""
    names: list[str] = []
    for name, parameter in inspect.signature(function).parameters.items():
        unpacked = parameter.kind is parameter.VAR_KEYWORD
        names += get_args(parameter.annotation)[0].__annotations__ if unpacked else [name]
    return [name for name in names if name != "self"]


def listing_options(function: Callable[P, T]) -> Callable[P, T]:
    """Check the keywords of each call against the signature, and heed `progress` throughout it."""
    choices = keywords_of(function)

    @follows_progress
    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        check_keywords(kwargs, choices)
        return function(*args, **kwargs)

    return call


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {quoted(value)}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def number_between(name: str, value: Any, low: float, high: float) -> float:
    """A number strictly between two others."""
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, not {quoted(value)}.")
    if not low < float(number) < high:
        limits = f"above {low:g}" + (f" and below {high:g}" if high < math.inf else ", and finite")
        raise ValueError(f"{name} must be {limits}, not {value}.")
    return float(number)


def one_of(name: str, value: Any, choices: Iterable[Any], advice: str = "") -> None:
    if value not in list(choices):
        known = quoted(list(choices))
        raise ValueError(f"Unknown {name} {quoted(value)}; choose from {known}.{advice}")


def optional_flag(name: str, value: Any, advice: str) -> None:
    """Any other object would count as true. A number has always been taken for a flag."""
    if not isinstance(value, numbers.Real | np.bool_ | None):
        kind = type(value).__name__
        raise TypeError(f"{name} must be True, False or None, not this {kind}. {advice}")
