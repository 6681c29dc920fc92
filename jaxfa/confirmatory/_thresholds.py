"""The rows that an ordinal variable adds to a table: its thresholds, and what sets its scale.

Such a variable is a normal response cut at thresholds. In lavaan's delta parameterisation the
response has a scale factor, one over its standard deviation, from which its residual variance
follows. In the theta parameterisation it is the other way round.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence

from jaxfa._messages import written
from jaxfa.confirmatory._syntax import SCALE, THRESHOLD, Term
from jaxfa.confirmatory._tokens import Source
from jaxfa.core import Cell


def ordinal_place(term: Term, row: int) -> tuple[int, int, int]:
    """As if in two more matrices after those of `Cell`. A name that is no threshold's gets -1."""
    if term.op == SCALE:
        return len(Cell) + 1, row, 0
    number = re.fullmatch(r"t([1-9][0-9]{0,5})", term.rhs)
    return len(Cell), row, int(number[1]) - 1 if number else -1


def ordinal_rows(
    observed: Sequence[str], categories: Mapping[str, int], theta: bool
) -> Iterator[tuple[Term, float]]:
    """Each with the value at which it is fixed by default, or NaN.

    A residual variance that follows from a scale factor is listed as free.
    """
    for name in filter(categories.__contains__, observed):
        yield Term(name, "~~", name), 1.0 if theta else math.nan
        for number in range(1, categories[name]):
            yield Term(name, THRESHOLD, f"t{number}"), math.nan
        if not theta:
            yield Term(name, SCALE, name), 1.0


def _fault(term: Term, categories: Mapping[str, int], theta: bool) -> str | None:
    name, count = written(term.lhs), categories.get(term.lhs, 0) - 1
    if term.op in (THRESHOLD, SCALE) and count < 0:
        what = "thresholds (|)" if term.op == THRESHOLD else "scale factors (~*~)"
        return f"{what} are for the columns in ordered=, and {name} is not among them"
    if term.op == THRESHOLD and not 0 <= ordinal_place(term, 0)[2] < count:
        known = "only t1" if count == 1 else f"t1 to t{count}"
        return f"{name} has no threshold {written(term.rhs)}: it has {known}"
    if term.op == SCALE and term.lhs != term.rhs:
        return f"a scale factor is written {name} ~*~ {name}"
    if term.op == SCALE and theta:
        return "with parameterization='theta', scale factors follow from the residual variances"
    is_variance = term.op == "~~" and term.lhs == term.rhs
    if is_variance and count > 0 and term.modifiers and not theta:
        return (
            f"the residual variance of {name} follows from its other parameters. To fix, free or "
            "label it, pass parameterization='theta'"
        )
    return None


def check_ordinal_terms(
    terms: Sequence[Term], source: Source, categories: Mapping[str, int], theta: bool
) -> None:
    for term in terms:
        if fault := _fault(term, categories, theta):
            source.fail(term.line, fault)
