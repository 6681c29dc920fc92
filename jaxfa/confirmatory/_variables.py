"""Which names in a model are factors, observed variables and covariates."""

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

from jaxfa._messages import listed, written
from jaxfa.confirmatory._syntax import SCALE, THRESHOLD, Term
from jaxfa.confirmatory._tokens import Source

# The algebra is dense in the variables, and its cost grows with their cube.
MAX_VARIABLES = 500


@dataclass(frozen=True, eq=False)
class Variables:
    """The model is that of the `observed` and the `factors`, given the `covariates`.

    Attributes:
        bottom_up: The factors, each after those among its indicators.
    """

    observed: list[str]
    factors: list[str]
    covariates: list[str]
    bottom_up: list[str]

    @cached_property
    def position(self) -> dict[str, int]:
        """Among the observed and then the factors; for a covariate, in the design."""
        modelled = {name: place for place, name in enumerate(self.observed + self.factors)}
        return modelled | {name: place for place, name in enumerate(self.covariates, 1)}

    @property
    def size(self) -> int:
        return len(self.observed) + len(self.factors)


def distinct(names: Iterable[str]) -> list[str]:
    return [name for name in dict.fromkeys(names) if name]


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence to follow one that says that the name is not known, if any is near it."""
    folded = {other.casefold(): other for other in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
    return f". The nearest name is {written(folded[close[0]])}" if close else ""


def _bottom_up(terms: Sequence[Term], factors: list[str], source: Source) -> list[str]:
    below: dict[str, list[str]] = {factor: [] for factor in factors}
    for term in terms:
        if term.op == "=~" and term.rhs in below:
            below[term.lhs].append(term.rhs)
    try:
        return list(TopologicalSorter(below).static_order())
    except CycleError as error:
        ring = error.args[1]
        line = next(t.line for t in terms if t.op == "=~" and t.lhs in ring and t.rhs in ring)
        source.fail(line, f"{listed(distinct(ring))} measure each other. Give a factor a new name")


def find_variables(terms: Sequence[Term], columns: Sequence[str], source: Source) -> Variables:
    """A factor hides any column of its name. A covariate stands only on the right of `~`."""
    factors = distinct(term.lhs for term in terms if term.op == "=~")
    known = {*columns, *factors, ""}
    for term in terms:
        for name in (term.lhs, term.rhs * (term.op != THRESHOLD)):
            if name not in known:
                problem = f"{written(name)} is neither a column of the data nor a factor"
                close = nearest(name, [*columns, *factors])
                source.fail(term.line, problem + (close or f". The columns are {listed(columns)}"))
        if term.lhs == term.rhs and term.op not in ("~~", SCALE, THRESHOLD):
            source.fail(term.line, f"{written(term.lhs)} points at itself")

    indicators = [term.rhs for term in terms if term.op == "=~"]
    outcomes = [term.lhs for term in terms if term.op == "~"]
    others = [x for term in terms if term.op in ("~~", "~1") for x in (term.lhs, term.rhs)]
    others += [term.lhs for term in terms if term.op in (SCALE, THRESHOLD)]
    observed = distinct([*factors, *indicators, *outcomes, *others])[len(factors) :]
    predictors = [term.rhs for term in terms if term.op == "~"]
    covariates = distinct([*factors, *observed, *predictors])[len(factors) + len(observed) :]
    if not observed:
        raise ValueError("The model has no observed variable. Write one such as 'f =~ x + y + z'.")
    if (size := len(observed) + len(factors) + len(covariates)) > MAX_VARIABLES:
        raise ValueError(f"The model has {size} variables, and the limit is {MAX_VARIABLES}.")
    return Variables(observed, factors, covariates, _bottom_up(terms, factors, source))
