"""The printed and the notebook form of a result."""

import html
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._inference import Uncertainty
from jaxfa._messages import counted
from jaxfa._results.markup import notebook_html

_LINE_WIDTH = 100
# A longer table shows its two ends.
_MOST_ROWS = 200
# A column has at least the first number of decimals. If it needs more than the second, or has a
# value as large as the third, all of it is written with exponents.
_LEAST_DECIMALS, _MOST_DECIMALS, _LARGE = 3, 6, 1e6
# The last decimal is at most this share of a value's size.
_RESOLUTION = 0.02
_MARKS = {"on bound": "bound", "not identified": "?", "fixed": "fixed"}


class Summary(str):
    """Text that shows itself as text at a prompt, and as tables in a notebook."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


@dataclass(frozen=True)
class Cell:
    """A number, with its error or its status in brackets. `size` is what it is judged against."""

    value: float
    size: float
    error: float = np.nan
    status: str = ""

    @property
    def decimals(self) -> int:
        """Enough to show the value, and an error that is not negligible beside it."""
        if self.status == "on bound" or not 0 < self.size < np.inf:
            return 0
        unit = _RESOLUTION * self.size
        shown = self.error if _RESOLUTION * unit < self.error < unit else unit
        return int(np.ceil(-np.log10(shown)))

    def text(self, form: str) -> str:
        if not self.status and np.isnan(self.error):
            return format(self.value, form)
        return f"{self.value:{form}} ({_MARKS.get(self.status) or format(self.error, form)})"


def _formatted(column: pd.Series) -> pd.Series:
    """All its cells in one format, so that they can be compared at a glance."""
    own = [cell for cell in column if isinstance(cell, Cell)]
    decimals = max([_LEAST_DECIMALS, *(cell.decimals for cell in own)])
    sprawls = decimals > _MOST_DECIMALS or any(_LARGE <= abs(cell.value) < np.inf for cell in own)
    form = "z.2e" if sprawls else f"z.{decimals}f"
    return column.map(lambda cell: cell.text(form) if isinstance(cell, Cell) else cell)


@dataclass(frozen=True)
class Report:
    """A heading, titled tables of text or of `Cell`s, and notes."""

    heading: list[str]
    tables: dict[str, pd.DataFrame]
    notes: list[str]

    def with_errors(self, spread: Uncertainty | None) -> "Report":
        """Say which errors the tables have, and add any doubts about them."""
        if spread is None:
            return self
        count = "" if spread.replicates is None else f", {len(spread.replicates)} replicates"
        line = f"Standard errors in brackets ({spread.title}{count})"
        return Report([*self.heading, line], self.tables, [*self.notes, *map(str, spread.doubts)])

    def render(self) -> Summary:
        text, markup = ["\n".join(self.heading)], ["<br>".join(map(html.escape, self.heading))]
        for title, cells in self.tables.items():
            table = cells.apply(_formatted)
            body = table.to_string(max_rows=_MOST_ROWS, line_width=_LINE_WIDTH + 20)
            text.append(f"{title}\n{body}")
            markup.append(f"<b>{html.escape(title)}</b>{table.to_html(max_rows=_MOST_ROWS)}")
        if self.notes:
            filled = (
                textwrap.fill(f"- {n}", _LINE_WIDTH, subsequent_indent="  ") for n in self.notes
            )
            text.append("\n".join(["Notes", *filled]))
            markup.append(
                f"<ul>{''.join(f'<li>{html.escape(note)}</li>' for note in self.notes)}</ul>"
            )
        summary = Summary("\n\n".join(text))
        summary._html = notebook_html("".join(f"<div>{block}</div>" for block in markup))
        return summary


def criteria(loglik: float, n_params: int, n_obs: float) -> tuple[float, float]:
    """AIC and BIC."""
    return -2 * loglik + 2 * n_params, -2 * loglik + float(np.log(n_obs)) * n_params


def likelihood_lines(loglik: float, n_params: int, n_obs: float, found: Any) -> list[str]:
    """For a heading. `found` has `converged`, `starts_at_best` and `n_starts`."""
    aic, bic = criteria(loglik, n_params, n_obs)
    return [
        f"Log-likelihood {loglik:.3f}, {n_params} parameters, AIC {aic:.2f}, BIC {bic:.2f}",
        f"{'Converged' if found.converged else 'NOT converged'}; {found.starts_at_best} of "
        f"{counted(found.n_starts, 'start')} reached this value",
    ]
