"""Tables as plain text, Markdown, LaTeX and HTML, in which every label is shown as it is spelt."""

import html
import re
from collections.abc import Callable
from typing import NamedTuple

# Entities, where some dialects of Markdown ignore a backslash.
_MARKDOWN = str.maketrans(
    {sign: f"\\{sign}" for sign in "\\`*_{}[]|#"}
    | {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
    | {sign: f"\\{sign}" for sign in "$~^@"}
)
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    # At the start of a row, a bracket or a star would be read as an option of the line break.
    | {sign: f"{{{sign}}}" for sign in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
    }
)
# The two would be set as one dash.
_FIRST_OF_TWO_HYPHENS = re.compile("-(?=-)")

# A label, and then numbers that are already text.
Row = list[str]


class Grid(NamedTuple):
    """A line of headings, and blocks of rows with a rule between them."""

    headings: Row
    blocks: list[list[Row]]


def notebook_html(markup: str) -> str:
    """The class keeps a notebook from reading dollar signs in names as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'


def _written(grid: Grid, escape: Callable[[str], str], minus: str = "-") -> Grid:
    """With each label on one line and escaped, and each column padded to one width."""

    def label(text: str) -> str:
        return escape(re.sub(r"[\s\x00-\x1f\x7f]+", " ", text))

    headings = [label(text) for text in grid.headings]
    blocks = [
        [[label(first), *(x.replace("-", minus) for x in rest)] for first, *rest in block]
        for block in grid.blocks
    ]
    rows = [headings, *(row for block in blocks for row in block)]
    # Markdown's line of dashes needs three places.
    first, *widths = (max(3, *map(len, column)) for column in zip(*rows, strict=True))

    def padded(row: Row) -> Row:
        return [row[0].ljust(first), *map(str.rjust, row[1:], widths)]

    return Grid(padded(headings), [[padded(row) for row in block] for block in blocks])


def as_text(grid: Grid) -> str:
    headings, (first, *rest) = _written(grid, str)
    blocks = [[headings, *first], *rest]
    return "\n\n".join("\n".join("  ".join(row).rstrip() for row in block) for block in blocks)


def as_markdown(grid: Grid) -> str:
    def escape(text: str) -> str:
        return _FIRST_OF_TWO_HYPHENS.sub(r"\\-", text.translate(_MARKDOWN))

    headings, blocks = _written(grid, escape)
    rule = [":".ljust(len(headings[0]), "-"), *(":".rjust(len(x), "-") for x in headings[1:])]
    rows = [headings, rule, *(row for block in blocks for row in block)]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def as_latex(grid: Grid) -> str:
    def escape(text: str) -> str:
        return _FIRST_OF_TWO_HYPHENS.sub("-{}", text.translate(_LATEX))

    headings, blocks = _written(grid, escape, minus="$-$")
    parts = ("".join(f"{' & '.join(row)} \\\\\n" for row in x) for x in [[headings], *blocks])
    body, columns = "\\midrule\n".join(parts), "l".ljust(len(headings), "r")
    return f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{body}\\bottomrule\n\\end{{tabular}}\n"


def as_html(grid: Grid) -> str:
    headings, blocks = _written(grid, html.escape)

    def line(row: Row, tag: str) -> str:
        cells = "".join(f'<{tag} style="text-align: right">{x.strip()}</{tag}>' for x in row[1:])
        return f'<tr><th style="text-align: left">{row[0].strip()}</th>{cells}</tr>\n'

    bodies = "".join(f"<tbody>\n{''.join(line(r, 'td') for r in x)}</tbody>\n" for x in blocks)
    return notebook_html(f"<table>\n<thead>\n{line(headings, 'th')}</thead>\n{bodies}</table>")
