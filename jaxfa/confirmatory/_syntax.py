"""Parse lavaan's model syntax (Rosseel, 2012) into the terms that it states."""

import math
from typing import NamedTuple

from jaxfa.confirmatory._expressions import Expression, read_expression
from jaxfa.confirmatory._tokens import Source, Statement, statements

# Both sides of an operator may be lists, so a short text can state very many terms.
MAX_TERMS = 20_000
# The operators of an ordinal column's thresholds and of its scale factor.
THRESHOLD, SCALE = "|", "~*~"


class Modifier(NamedTuple):
    """For all groups or for each: a label, a number, or NaN for `NA`."""

    items: tuple[str | float, ...]
    is_start: bool = False


class Term(NamedTuple):
    """`op` is lavaan's, with `~1` for an intercept. `rhs` is empty for that, and in `f =~ 0`."""

    lhs: str
    op: str
    rhs: str
    modifiers: tuple[Modifier, ...] = ()
    line: int = 0


class Definition(NamedTuple):
    name: str
    text: str
    expression: Expression
    line: int


def _name(text: Statement) -> str:
    if text.peek().kind not in ("word", "name"):
        text.expected("a name")
    return text.take().text


def _item(text: Statement) -> str | float:
    bracketed = text.skips("(")
    signed = text.sees("-") or text.sees("+")
    sign = text.take().text if signed else ""
    kind, word, _ = text.peek()
    item: str | float = math.nan if (kind, word) == ("word", "NA") else word
    if kind == "number":
        if math.isinf(item := float(sign + word)):
            text.fail(f"the number {word} is too large")
    elif signed or kind not in ("word", "name", "string"):
        text.expected("a number" if signed else "a name")
    text.take()
    if bracketed:
        text.needs(")")
    return item


def _calls(text: Statement, function: str) -> bool:
    """Take `function(`, if it is next."""
    called = text.peek()[:2] == ("word", function) and text.sees("(", 1)
    text.place += 2 * called
    return called


def _items(text: Statement, several: bool = False) -> tuple[str | float, ...]:
    if _calls(text, "c"):
        items = _items(text, several=True)
        text.needs(")")
        return items
    if text.peek().kind == "word" and text.sees("(", 1):
        text.fail(
            f"the modifier {text.peek().text}() is not supported. Use c(), start() or label()"
        )
    found = [_item(text)]
    while several and text.skips(","):
        found.append(_item(text))
    return tuple(found)


def _modifier(text: Statement) -> Modifier:
    is_start = _calls(text, "start")
    wrapped = is_start or _calls(text, "label")
    if [text.peek(ahead).text for ahead in range(4)] == ["c", "(", "c", "("]:
        text.fail("c() cannot be nested")
    items = _items(text, several=wrapped)
    if is_start and any(isinstance(item, str) for item in items):
        text.fail("start() takes numbers")
    if wrapped:
        text.needs(")")
    return Modifier(items, is_start)


def _right_term(text: Statement, op: str) -> Term:
    """Any modifiers, each before a `*`, and then a name or the constant."""
    modifiers = []
    while text.sees("(") or not (text.peek(1).kind == "end" or text.sees("+", 1)):
        if text.peek(1).kind != "sign" and text.peek().kind != "sign":
            text.take()
            text.expected("+ between two names")
        modifiers.append(_modifier(text))
        text.needs("*")
    kind, word, line = text.peek()
    if kind != "number":
        return Term("", op, _name(text), tuple(modifiers), line)
    zero = float(word) == 0 and not modifiers
    if op == "~" and (zero or float(word) == 1):
        term = Term("", "~1", "", (Modifier((0.0,)),) if zero else tuple(modifiers), line)
    elif op == "=~" and zero:
        term = Term("", op, "", (), line)
    else:
        text.fail(f"expected a name, but found {word}. If it is a column's, write `{word}`")
    text.take()
    return term


def _definition(text: Statement, name: str) -> Definition:
    first, line = text.place, text.peek().line
    expression = read_expression(text)
    return Definition(name, "".join(x.text for x in text.tokens[first:]), expression, line)


def parse(source: Source) -> tuple[list[Term], list[Definition]]:
    terms: list[Term] = []
    definitions: list[Definition] = []
    for text in statements(source):
        left = [_name(text)]
        while text.skips("+"):
            left.append(_name(text))
        if text.peek().kind != "operator":
            text.expected("an operator after the names on the left")
        if (op := text.take().text) == ":=":
            if len(left) > 1:
                text.fail("the left of := must be one name")
            definitions.append(_definition(text, left[0]))
        else:
            right = [_right_term(text, op)]
            while text.skips("+"):
                right.append(_right_term(text, op))
            if len(terms) + len(left) * len(right) > MAX_TERMS:
                text.fail(f"the model passes the limit of {MAX_TERMS:,} terms")
            terms += [term._replace(lhs=lhs) for lhs in left for term in right]
        if text.peek().kind != "end":
            text.expected("the end of the statement")
    return terms, definitions
