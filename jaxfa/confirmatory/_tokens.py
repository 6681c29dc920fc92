"""Cut the text of a model into statements, and read their tokens one by one."""

import re
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

from jaxfa._messages import NUMBER, WORD

# A model of 300 variables takes a tenth of this.
MAX_CHARACTERS = 100_000
# An error shows this much of its line.
_SHOWN = 100

# Typeset papers have these in place of the plain characters.
_TYPESET = str.maketrans(
    {"\u02dc": "~", "\u223c": "~", "\u2212": "-", "\u2013": "-", "\u2217": "*", "\ufeff": " "}
)
_TOKEN = re.compile(
    r"(?P<skip>[#!][^\n]*+|[^\S\n]++)|(?P<end>[\n;])"
    r"|(?P<refused><~|==|[<>%?]|:(?![ \t]*=))"
    r"|(?P<operator>~\*~|\||=[ \t]*~|~[ \t]*~|:[ \t]*=|~)"
    rf"|(?P<number>{NUMBER}(?![\w.]))|(?P<word>{WORD})"
    r"|(?P<name>`[^`\n]++`)|(?P<string>\"[^\"\n]++\"|'[^'\n]++')"
    r"|(?P<sign>[-+*/^(),])|(?P<other>.)"
)
_REFUSED = {
    "==": "equality constraints (==) are not supported: give the parameters one label, as in a*x2",
    "<": "inequality constraints (<) are not supported, but for bounds='pos.var'",
    ">": "inequality constraints (>) are not supported, but for bounds='pos.var'",
    "<~": "composites (<~) are not supported",
    "%": "the operator % is not supported",
    "?": "write a starting value as start(0.5)*x, not with ?",
    ":": "blocks (level:, group:) and interactions (a:b) are not supported",
}


class Token(NamedTuple):
    """`kind` is one of the groups of `_TOKEN`. A "name" is a word in backticks."""

    kind: str
    text: str
    line: int


class Source(NamedTuple):
    """The text, for messages. `what` names the argument that it came in."""

    text: str
    what: str = "the model"

    def fail(self, line: int, problem: str) -> NoReturn:
        shown = self.text.split("\n")[line - 1].strip()
        shown = shown if len(shown) <= _SHOWN else f"{shown[:_SHOWN]} ..."
        raise ValueError(f"In line {line} of {self.what}, {problem}.\n    {shown}")


class Statement:
    """Tokens with exactly one operator among them, and a place in them."""

    def __init__(self, source: Source, tokens: list[Token]) -> None:
        self.source, self.tokens, self.place = source, tokens, 0

    def peek(self, ahead: int = 0) -> Token:
        if self.place + ahead < len(self.tokens):
            return self.tokens[self.place + ahead]
        return Token("end", "", self.tokens[-1].line)

    def take(self) -> Token:
        token, self.place = self.peek(), self.place + 1
        return token

    def sees(self, sign: str, ahead: int = 0) -> bool:
        return self.peek(ahead)[:2] == ("sign", sign)

    def skips(self, sign: str) -> bool:
        """Take this sign, if it is next."""
        self.place += (seen := self.sees(sign))
        return seen

    def needs(self, sign: str) -> None:
        if not self.skips(sign):
            self.expected(repr(sign))

    def fail(self, problem: str) -> NoReturn:
        self.source.fail(self.peek().line, problem)

    def expected(self, wanted: str) -> NoReturn:
        found = "the statement ends" if self.peek().kind == "end" else f"found {self.peek().text!r}"
        self.fail(f"expected {wanted}, but {found}")


def _lines(source: Source) -> Iterator[list[Token]]:
    line, tokens = 1, []
    for found in _TOKEN.finditer(source.text.translate(_TYPESET) + "\n"):
        kind, text = str(found.lastgroup), found.group()
        if kind == "refused":
            source.fail(line, _REFUSED[text])
        elif kind == "other":
            advice = "Loadings take =~" if text == "=" else "Put an unusual name in `backticks`"
            source.fail(line, f"{text!r} is not understood. {advice}")
        elif kind in ("name", "string"):  # From the text as it was given.
            tokens.append(Token(kind, source.text[found.start() + 1 : found.end() - 1], line))
        elif kind == "end":
            yield tokens
            line, tokens = line + (text == "\n"), []
        elif kind != "skip":
            tokens.append(Token(kind, "".join(text.split()), line))


def statements(source: Source) -> list[Statement]:
    """A line without an operator continues the one before."""
    if not isinstance(source.text, str):
        raise TypeError(
            f"Expected text in lavaan's syntax for {source.what}, such as 'f =~ x1 + x2 + x3', "
            f"not {type(source.text).__name__}."
        )
    if len(source.text) > MAX_CHARACTERS:
        raise ValueError(
            f"The text of {source.what} has {len(source.text):,} characters, and the limit is "
            f"{MAX_CHARACTERS:,}."
        )
    found: list[list[Token]] = []
    for tokens in filter(None, _lines(source)):
        operators = [token for token in tokens if token.kind == "operator"]
        if len(operators) > 1:
            source.fail(
                tokens[0].line, "there are two operators. End a statement with ; or a new line"
            )
        if operators:
            found.append(tokens)
        elif found:
            found[-1] += tokens
        else:
            source.fail(tokens[0].line, "there is no operator: =~, ~~, ~ or :=")
    return [Statement(source, tokens) for tokens in found]
