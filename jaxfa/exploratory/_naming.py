"""The names of factors: F1, F2 and so on, until the user gives others."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxfa._messages import DataWarning, counted, listed, one_of, quoted, warn


def name_factors(count: int, given: Sequence[str] | None = None) -> pd.Index:
    return pd.Index(list(given or (f"F{number}" for number in range(1, count + 1))))


def read_factor_names(names: Any, present: pd.Index) -> tuple[str, ...] | None:
    """The names after a renaming, or None if they are the default ones."""
    if isinstance(names, pd.Series) and not pd.api.types.is_integer_dtype(names.index):
        names = names.to_dict()
    if isinstance(names, Mapping):
        for old in names:
            one_of("factor", old, present)
        names = [names.get(old, old) for old in present]
    elif isinstance(names, str):
        names = [names]
    elif isinstance(names, set | frozenset) or not isinstance(names, Iterable):
        raise TypeError(
            "names must be a list in the factors' order, or a dict from present names to new "
            f"ones, not {type(names).__name__}."
        )
    names = list(names)
    if len(names) != len(present):
        raise ValueError(
            f"Got {counted(len(names), 'name')} for {counted(len(present), 'factor')}. To name "
            "only some, give a dict, such as {'F1': 'verbal'}."
        )
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"A factor's name must be text, not {quoted(name)}.")
        if not name.strip() or name.splitlines() != [name]:
            raise ValueError(f"A factor's name must be one line that is not blank, not {name!r}.")
    if (index := pd.Index(names)).has_duplicates:
        raise ValueError(f"Two factors cannot both be called {listed(index[index.duplicated()])}.")
    return None if index.equals(name_factors(len(names))) else tuple(map(str, names))


def warn_of_lost_names(names: Sequence[str] | None) -> None:
    if names:
        warn(
            f"A rotation makes new factors, so the names {listed(names)} are dropped. Call "
            "rename_factors() after rotate().",
            DataWarning,
        )


def unused(label: str, taken: Iterable[Any]) -> str:
    """A label of our own, in brackets if the user has given a factor the same."""
    taken = list(taken)
    while label in taken:
        label = f"({label})"
    return label
