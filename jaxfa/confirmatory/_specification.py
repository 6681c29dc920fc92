"""Complete a model's terms by lavaan's defaults, into a table of every parameter in every group."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

import numpy as np

from jaxfa._inference import MAX_PARAMETERS
from jaxfa._messages import counted, one_of, written
from jaxfa.confirmatory._syntax import SCALE, THRESHOLD, Definition, Term, parse
from jaxfa.confirmatory._thresholds import check_ordinal_terms, ordinal_place, ordinal_rows
from jaxfa.confirmatory._tokens import Source
from jaxfa.confirmatory._variables import Variables, distinct, find_variables, nearest
from jaxfa.core import Cell

SORTS = (
    "loadings",
    "intercepts",
    "means",
    "residuals",
    "residual.covariances",
    "lv.variances",
    "lv.covariances",
    "regressions",
    "thresholds",
)

# A parameter's place in the model's matrices: its `Cell`, its row and its column.
Place = tuple[int, int, int]


def place_of(term: Term, variables: Variables) -> Place:
    left, right = variables.position[term.lhs], variables.position.get(term.rhs, 0)
    if term.op in (THRESHOLD, SCALE):
        return ordinal_place(term, left)
    if term.op == "=~":
        return Cell.PATH, right, left
    if term.op == "~~":
        return Cell.COVARIANCE, min(left, right), max(left, right)
    on_design = term.op == "~1" or term.rhs in variables.covariates
    return Cell.COEFFICIENT if on_design else Cell.PATH, left, right


@dataclass(frozen=True)
class Model:
    """What a text states."""

    source: Source
    terms: list[Term]
    definitions: list[Definition]
    variables: Variables


def read_model(text: str, columns: Sequence[str]) -> Model:
    terms, definitions = parse(source := Source(text))
    return Model(source, terms, definitions, find_variables(terms, columns, source))


@dataclass(frozen=True)
class Choices:
    """The arguments of `cfa` that bear on the table.

    Attributes:
        categories: Their number, for each ordinal variable.
        theta: Whether those variables' residual variances set their scales.
    """

    std_lv: bool = False
    orthogonal: bool = False
    group_equal: tuple[str, ...] = ()
    group_partial: tuple[str, ...] = ()
    n_groups: int = 1
    has_means: bool = False
    categories: Mapping[str, int] = field(default_factory=dict)
    theta: bool = False


@dataclass(frozen=True, eq=False)
class Specification:
    """T rows, which are the same in each of G groups. Thresholds and scale factors come last.

    Attributes:
        parameter: (G, T), the number of each free parameter, and -1 where it is fixed.
        value: (G, T), the value if it is fixed, and otherwise a start or NaN.
        has_means: If not, the intercepts are still rows, but are neither shown nor counted.
    """

    text: str
    variables: Variables
    lhs: list[str]
    op: list[str]
    rhs: list[str]
    parameter: np.ndarray
    value: np.ndarray
    labels: list[list[str]]
    definitions: list[Definition]
    has_means: bool

    @cached_property
    def terms(self) -> list[Term]:
        return [Term(*parts) for parts in zip(self.lhs, self.op, self.rhs, strict=True)]

    @cached_property
    def places(self) -> np.ndarray:
        """(3, T): the cells' kinds, rows and columns."""
        return np.array([place_of(term, self.variables) for term in self.terms]).T

    def has(self, op: str) -> np.ndarray:
        return np.array(self.op) == op

    @cached_property
    def is_variance(self) -> np.ndarray:
        return self.has("~~") & (self.places[1] == self.places[2])

    @cached_property
    def shown(self) -> np.ndarray:
        return ~self.has("~1") | self.has_means

    @property
    def n_free(self) -> int:
        return int(self.parameter.max()) + 1

    @cached_property
    def present(self) -> np.ndarray:
        """(G, T): free, or fixed at another value than zero."""
        return (self.parameter >= 0) | (self.value != 0)

    def loadings_of(self, factor: str) -> np.ndarray:
        """The rows of those that some group has."""
        own = self.has("=~") & (self.places[2] == self.variables.position[factor])
        return np.flatnonzero(own & self.present.any(0))


@dataclass
class _Entry:
    """One row in one group. `fixed` is NaN if the text frees it, and None if it does not say."""

    fixed: float | None = None
    start: float | None = None
    label: str | None = None
    line: int = 0


@dataclass
class _Row:
    """`default` is the value at which it is fixed unless the text says more; NaN is free."""

    term: Term
    entries: list[_Entry]
    default: float = math.nan


def _stated_rows(model: Model, n_groups: int) -> dict[Place, _Row]:
    rows: dict[Place, _Row] = {}
    for term in model.terms:
        if term.op == "=~" and not term.rhs:
            continue
        fresh = _Row(term, [_Entry() for _ in range(n_groups)])
        row = rows.setdefault(place_of(term, model.variables), fresh)
        if row.term.op != term.op:
            model.source.fail(term.line, f"{_text(term)} is the same path as {_text(row.term)}")
        for items, is_start in term.modifiers:
            if len(items) not in (1, n_groups):
                count = f"c() has {len(items)} entries, for {counted(n_groups, 'group')}"
                model.source.fail(term.line, count)
            for entry, item in zip(row.entries, items * (n_groups // len(items)), strict=True):
                what = "start" if is_start else "label" if isinstance(item, str) else "fixed"
                if (old := getattr(entry, what)) is not None and repr(old) != repr(item):
                    both = " and ".join(str(x).replace("nan", "NA") for x in (old, item))
                    model.source.fail(term.line, f"{_text(term)} is given both {both}")
                setattr(entry, what, item)
                entry.line = term.line
    return rows


def _text(term: Term) -> str:
    return f"{written(term.lhs)} {term.op} {written(term.rhs) if term.rhs else ''}".strip()


def _default_rows(model: Model, choices: Choices) -> Iterator[tuple[Term, float]]:
    observed, factors = model.variables.observed, model.variables.factors
    loadings = dict.fromkeys((t.lhs, t.rhs) for t in model.terms if t.op == "=~" and t.rhs)
    n_indicators, n_factors = (Counter(pair[side] for pair in loadings) for side in (0, 1))
    sole = {x for f, x in loadings if n_indicators[f] == 1 and n_factors[x] == 1}
    own = dict(ordinal_rows(observed, choices.categories, choices.theta))
    for name in observed:
        variance = Term(name, "~~", name)
        yield variance, own.get(variance, 0.0 if name in sole else math.nan)
    for name in factors:
        yield Term(name, "~~", name), 1.0 if choices.std_lv else math.nan

    outcomes = distinct(term.lhs for term in model.terms if term.op == "~")
    predictors = {term.rhs for term in model.terms if term.op == "~"}
    first = [name for name in factors if name not in n_factors and name not in outcomes]
    last = [x for x in factors + observed if x in outcomes and x not in {*n_factors, *predictors}]
    for left, right in (*combinations(first, 2), *combinations(last, 2)):
        apart = choices.orthogonal and left in factors and right in factors
        yield Term(left, "~~", right), 0.0 if apart else math.nan
    for name in observed + factors:
        yield Term(name, "~1", ""), 0.0 if name in (*factors, *choices.categories) else math.nan
    yield from own.items()


def _sort(term: Term, variables: Variables) -> str:
    """Its name in `group_equal`."""
    latent = term.lhs in variables.factors
    if term.op in (THRESHOLD, SCALE):
        return "thresholds" if term.op == THRESHOLD else "scales"
    if term.op == "~1":
        return "means" if latent else "intercepts"
    if term.op != "~~":
        return "loadings" if term.op == "=~" else "regressions"
    if term.lhs == term.rhs:
        return "lv.variances" if latent else "residuals"
    return "lv.covariances" if latent and term.rhs in variables.factors else "residual.covariances"


def _settle(rows: Iterable[_Row], variables: Variables, choices: Choices) -> None:
    """Say of every entry whether it is fixed. Equalities across groups free what they identify."""
    equal, rows = choices.group_equal, list(rows)
    # The mean of a factor that has only factors as indicators could not be told from theirs.
    direct = {r.term.lhs for r in rows if r.term.op == "=~" and r.term.rhs in variables.observed}
    marked = set(variables.factors) if choices.std_lv else set()
    for row in rows:
        term, sort = row.term, _sort(row.term, variables)
        is_marker = term.op == "=~" and term.lhs not in marked
        marked |= {term.lhs} if is_marker else set()
        freed = sort == "lv.variances" and "loadings" in equal
        freed |= sort == "means" and "intercepts" in equal and term.lhs in direct
        spread = sort == ("residuals" if choices.theta else "scales")
        freed |= spread and term.lhs in choices.categories and "thresholds" in equal
        for group, entry in enumerate(row.entries):
            if entry.fixed is not None:
                continue
            if is_marker:
                entry.fixed = 1.0 if entry.start is None or math.isnan(entry.start) else entry.start
            else:
                entry.fixed = math.nan if group and freed and sort not in equal else row.default


def _exempt(model: Model, rows: dict[Place, _Row], partial: Sequence[str]) -> set[Place]:
    places = set()
    for text in partial:
        terms, definitions = parse(source := Source(text, "group_partial"))
        if definitions or not terms:
            source.fail(1, "expected a parameter, such as 'x3 ~ 1' or 'f =~ x2'")
        for term in terms:
            names = distinct([term.lhs, term.rhs * (term.op != THRESHOLD)])
            known = all(name in model.variables.position for name in names)
            if not known or (place := place_of(term, model.variables)) not in rows:
                source.fail(term.line, f"{_text(term)} is not a parameter of the model")
            places.add(place)
    return places


def _tie_groups(model: Model, rows: dict[Place, _Row], choices: Choices) -> None:
    exempt = _exempt(model, rows, choices.group_partial)
    for number, (place, row) in enumerate(rows.items(), 1):
        if _sort(row.term, model.variables) in choices.group_equal and place not in exempt:
            free = [e for e in row.entries if e.label is None and math.isnan(e.fixed or 0)]
            for entry in free if len(free) > 1 else ():
                entry.label = f".p{number}."


def _share_fixed_values(entries: Sequence[_Entry], source: Source) -> None:
    """What shares a label with a fixed parameter is fixed too."""
    values: dict[str, float | None] = {}
    for entry in entries:
        held = entry.label is not None and not math.isnan(entry.fixed or 0)
        if held and (other := values.setdefault(str(entry.label), entry.fixed)) != entry.fixed:
            both = f"both {other:g} and {entry.fixed:g}"
            source.fail(entry.line, f"the label {entry.label} is fixed at {both}")
    for entry in entries:
        entry.fixed = values.get(entry.label or "", entry.fixed)


def _check_definitions(model: Model, labels: set[str]) -> None:
    for name, _, expression, line in model.definitions:
        for kind, label in expression:
            if kind == "label" and label not in labels:
                problem = f"{written(label)} is not a label, or a name that was defined earlier"
                model.source.fail(line, problem + nearest(label, labels))
        if name in labels:
            model.source.fail(line, f"{written(name)} is already a label")
        labels.add(name)


def specify(model: Model, choices: Choices) -> Specification:
    for sort in choices.group_equal:
        one_of("name in group_equal", sort, SORTS if choices.categories else SORTS[:-1])
    check_ordinal_terms(model.terms, model.source, choices.categories, choices.theta)
    n_groups, rows = choices.n_groups, _stated_rows(model, choices.n_groups)
    for term, default in _default_rows(model, choices):
        if (place := place_of(term, model.variables)) not in rows:
            rows[place] = _Row(term, [_Entry() for _ in range(n_groups)], default)
    rows = dict(sorted(rows.items(), key=lambda item: max(item[0][0], Cell.COEFFICIENT)))
    _settle(rows.values(), model.variables, choices)
    _tie_groups(model, rows, choices)
    entries = [row.entries[group] for group in range(n_groups) for row in rows.values()]
    _share_fixed_values(entries, model.source)
    _check_definitions(model, {entry.label for entry in entries if entry.label})

    numbers: dict[object, int] = {}
    fixed, starts = np.array([(entry.fixed, entry.start) for entry in entries], float).T
    parameter = [
        numbers.setdefault(entry.label or place, len(numbers)) if np.isnan(fixed[place]) else -1
        for place, entry in enumerate(entries)
    ]
    if len(numbers) > MAX_PARAMETERS:
        raise ValueError(
            f"The model has {len(numbers)} free parameters, and the limit is {MAX_PARAMETERS}."
        )
    terms = [row.term for row in rows.values()]
    stated_means = any(term.op == "~1" for term in model.terms)
    return Specification(
        text=model.source.text,
        variables=model.variables,
        lhs=[term.lhs for term in terms],
        op=[term.op for term in terms],
        rhs=[term.rhs for term in terms],
        parameter=np.reshape(parameter, (n_groups, -1)),
        value=np.reshape(np.where(np.isnan(fixed), starts, fixed), (n_groups, -1)),
        labels=[[row.entries[g].label or "" for row in rows.values()] for g in range(n_groups)],
        definitions=model.definitions,
        has_means=choices.has_means or stated_means or n_groups > 1,
    )
