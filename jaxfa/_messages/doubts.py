"""The warnings that mark a doubtful input or result."""

import inspect
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np


class FitWarning(UserWarning):
    """The base of every warning about a doubtful input or result."""


class ConvergenceWarning(FitWarning):
    """The iterations stopped before they reached a maximum."""


class HeywoodWarning(FitWarning):
    """A uniqueness is on its floor: the factors explain a variable entirely."""


class BoundaryWarning(FitWarning):
    """A parameter of the family is on its bound."""


class IdentificationWarning(FitWarning):
    """The data cannot determine all of the model's parameters."""


class DegenerateWarning(FitWarning):
    """The likelihood is unbounded, so the estimates are not a proper maximum."""


class DataWarning(FitWarning):
    """The input can be fitted, but is probably not what was meant."""


class InformationWarning(FitWarning):
    """Some standard errors are absent or doubtful, as on a bound or with a singular information."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside the package."""
    inside = (__name__.partition(".")[0], "contextlib")  # Its decorators add a frame.
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def quoted(value: object) -> str:
    """The `repr` of a label or value, without NumPy's wrapper around a number or string."""
    if isinstance(value, tuple):
        return f"({', '.join(map(quoted, value))}{',' * (len(value) == 1)})"
    if isinstance(value, list):
        return f"[{', '.join(map(quoted, value))}]"
    if isinstance(value, np.generic):
        value = str(value) if value.dtype.kind in "mM" else value.item()
    return repr(value)


def label_text(label: object) -> str:
    """A label as it reads in a name or on a plot: `closed, 1` for two levels."""
    return ", ".join(map(label_text, label)) if isinstance(label, tuple) else str(label)


def listed(names: Iterable[Hashable], limit: int = 8) -> str:
    """Quote names for a message: `'a', 'b' and 'c'`, or `'a', 'b' and 5 more` past `limit`."""
    names = list(names)
    words = [quoted(name) for name in names[:limit]]
    if len(names) > limit:
        words.append(f"{len(names) - limit} more")
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)


def counted(count: float, noun: str) -> str:
    """A count with its noun: `1 row`, `3 rows`."""
    return f"{count:.10g} {noun}{'' if count == 1 else 's'}"


# With fewer starts than this, a single one at the best is no surprise.
_ENOUGH_STARTS = 32


@dataclass(frozen=True)
class Doubt:
    """`headline` is the same for every fit with this doubt; `detail` is about one."""

    category: type[FitWarning]
    headline: str
    detail: str

    def __str__(self) -> str:
        return f"{self.headline}: {self.detail}"


def _say(doubt: Doubt) -> None:
    warn(str(doubt), doubt.category)


_ABOUT_DATA: ContextVar[Callable[[Doubt], None]] = ContextVar("about_data", default=_say)


def warn_of(doubts: Iterable[Doubt]) -> None:
    for doubt in doubts:
        (_ABOUT_DATA.get() if doubt.category is DataWarning else _say)(doubt)


def warn_of_many(doubts: Sequence[Iterable[Doubt]], labels: Iterable[object], noun: str) -> None:
    """One warning for each kind of doubt, however many fits share it."""
    grouped: dict[str, list[tuple[object, Doubt]]] = {}
    for label, own in zip(labels, doubts, strict=True):
        for doubt in own:
            grouped.setdefault(doubt.headline, []).append((label, doubt))
    for headline, members in grouped.items():
        where, first = listed([label for label, _ in members], limit=4), members[0][1]
        warn(
            f"{headline}, in {len(members)} of {len(doubts)} {noun}: {where}. "
            f"In {quoted(members[0][0])}, {first.detail}",
            first.category,
        )


@contextmanager
def diverting(take: Callable[[Doubt], None]) -> Iterator[None]:
    """Hand the doubts about data to `take`, in place of warning of them."""
    token = _ABOUT_DATA.set(take)
    try:
        yield
    finally:
        _ABOUT_DATA.reset(token)


@contextmanager
def saying_once() -> Iterator[None]:
    """For a call that reads its data many times: each doubt about them is given only once."""
    say, said = _ABOUT_DATA.get(), set()

    def take(doubt: Doubt) -> None:
        if doubt.headline not in said:
            said.add(doubt.headline)
            say(doubt)

    with diverting(take):
        yield


def lone_maximum(starts_at_best: int, n_starts: int) -> list[Doubt]:
    if starts_at_best != 1 or n_starts < _ENOUGH_STARTS:
        return []
    detail = f"only 1 of {n_starts} starts reached it. Raise n_starts to look further."
    return [Doubt(ConvergenceWarning, "The maximum may be a local one", detail)]
