"""Answer a misspelt keyword with the choices, which Python's own error leaves out."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def check_keywords(given: Iterable[str], choices: Sequence[str]) -> None:
    if unknown := sorted(set(given) - set(choices)):
        raise TypeError(f"Unknown option {unknown[0]!r}; the options are {list(choices)}.")


def listing_options(function: Callable[P, T]) -> Callable[P, T]:
    """Check the keywords of each call against a signature that names them all."""
    choices = list(inspect.signature(function).parameters)

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        check_keywords(kwargs, choices)
        return function(*args, **kwargs)

    return call
