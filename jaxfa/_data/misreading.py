"""Say how a file was read wrongly, from the frame that came of it.

Reading stays pandas' job. Advice on the spelling of numbers is tried on every cell first.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._messages import DataWarning, Doubt, counted, listed, quoted, warn_of

# What pandas and polars call a column with an empty header.
_UNNAMED = re.compile(r"Unnamed: \d+|_duplicated_\d+|")
# So many lines show a file's separator.
_FIRST_LINES = 20
# Text in which more than this share of the entries spell numbers was meant as numbers.
_MOSTLY = 0.5
# More different words than this among numbers are not worth listing.
_MOST_MARKERS = 12
# The marks of thousands and decimals, from the most to the least usual.
_SPELLINGS = [("", "."), (",", "."), ("", ","), (".", ","), *((t, d) for t in " '" for d in ".,")]
_ANY_NUMBER = re.compile(r"\s*[+-]?(\d+([ ',.]\d{3})*([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?\s*")
# What `read_csv` has no option for: percent, currencies, fixed spaces, and other ways to negate.
_REPAIRS = {
    r"\s*[%$€£¥]\s*": "",
    "[\u00a0\u202f\u2009\u2019]": "",
    "^[\u2212\u2013]": "-",
    r"^\((.+)\)$": r"-\1",
    r"^(.+)-$": r"-\1",
}


def is_unnamed(name: Hashable) -> bool:
    return isinstance(name, str) and bool(_UNNAMED.fullmatch(name))


def without_blank_columns(frame: Any, what: str) -> Any:
    """A separator at the end of each line leaves a column with neither a name nor a value."""
    unnamed = [name for name in frame.columns if is_unnamed(name)]
    if not unnamed or len(frame.columns) == 1:
        return frame
    blank = [name for name in unnamed if pd.isna(frame[name].to_numpy()).all()]
    if not blank or len(blank) == len(frame.columns):
        return frame
    headline = f"Some columns of {what} are empty and have no name"
    detail = f"{listed(blank)}. Separators at the ends of lines make such. They are set aside."
    warn_of([Doubt(DataWarning, headline, detail)])
    return frame[[name for name in frame.columns if name not in blank]]


def header_doubts(columns: pd.Index, label: str) -> list[Doubt]:
    """Names that are numbers, such as years, pass for data if there is a title above them."""
    if len(columns) < 2 or not (is_unnamed(columns[-1]) and is_unnamed(columns[-2])):
        return []
    detail = "if a title stands above the names, read the file with header=1."
    return [Doubt(DataWarning, f"The last columns of {label} have no names", detail)]


def _line(fields: Iterable[Any]) -> str:
    return ",".join(str(field) for field in fields if pd.isna(field) is not True)


def separator_advice(frame: pd.DataFrame) -> str:
    """For a frame whose lines were not split into columns, a sentence; otherwise nothing."""
    if frame.shape[1] > 1:
        return ""
    head = frame.head(_FIRST_LINES)
    labels = head.index.to_frame().to_numpy(object)[:, : 0 if _has_default_index(frame) else None]
    # pandas has split the lines at their commas, and moved what had no header into the index.
    header = _line([*frame.index.names, *frame.columns])
    lines = [_line(fields) for fields in np.hstack([labels, head.to_numpy(object)])]
    for mark, option in ((";", "';'"), ("\t", r"'\t'"), ("|", "'|'"), (" ", r"r'\s+'"), (",", "")):
        split = [[field for field in line.split(mark) if field] for line in [header, *lines]]
        rows = [fields for fields in split[1:] if sum(map(_any_number, fields)) > 1]
        if len(rows) <= _MOSTLY * len(lines):
            continue
        options = [f"sep={option}"] * bool(option)
        if option and any(re.fullmatch(r"-?\d+,\d+", field) for row in rows for field in row):
            options.append("decimal=','")
        if title := next(at for at, fields in enumerate(split) if len(fields) > 1):
            options.append(f"header={title}")
        if options:
            cause = f"Its lines hold {mark!r}" if option else "A title stands above its names"
            return f" {cause}: read the file with {', '.join(options)}."
    return ""


def _has_default_index(frame: pd.DataFrame) -> bool:
    return isinstance(frame.index, pd.RangeIndex) and frame.index.name is None


def _spelled(text: str, thousands: str, decimal: str) -> bool:
    groups = rf"|\d{{1,3}}({re.escape(thousands)}\d{{3}})+" * bool(thousands)
    point = re.escape(decimal)
    pattern = rf"\s*[+-]?((\d+{groups})({point}\d*)?|{point}\d+)([eE][+-]?\d+)?\s*"
    return bool(re.fullmatch(pattern, text))


def _repaired(text: str, repairs: Iterable[str] = _REPAIRS) -> str:
    for pattern in repairs:
        text = re.sub(pattern, _REPAIRS[pattern], text)
    return text


def _any_number(cell: Any) -> bool:
    if not isinstance(cell, str) or _ANY_NUMBER.fullmatch(cell):
        return True
    return bool(_ANY_NUMBER.fullmatch(_repaired(cell)))


def meant_as_numbers(column: pd.Series, distinct: bool = True) -> bool:
    """Whether most of its entries, or else of its `distinct` ones, spell numbers in some way."""
    counts = Counter(cell for cell in column.dropna() if not isinstance(cell, str) or cell.strip())
    # Booleans and dates are neither numbers nor spellings of them.
    numbers = [n for cell, n in counts.items() if _any_number(str(cell))]
    if not distinct:  # Then a blank is a category like any other.
        return sum(numbers) > _MOSTLY * len(column)
    return sum(numbers) > _MOSTLY * counts.total() or len(numbers) > _MOSTLY * len(counts)


def _is_text(column: pd.Series) -> bool:
    return not isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.kind in "OUT"


def _header_advice(block: pd.DataFrame) -> str:
    """For columns of numbers that all begin with words."""
    count = 0
    while count < len(block) and not any(map(_any_number, block.iloc[count].dropna())):
        count += 1
    head, rest = block.iloc[:count], block.iloc[count:]
    # Words that come again further down mark missing values.
    if block.shape[1] < 2 or (head.isna() | head.isin(set(rest.to_numpy().flat))).all(axis=None):
        return ""
    lines = list(range(1, count + 1))
    start = f"The first {counted(count, 'row').removeprefix('1 ')} of the table cannot be data"
    full = [line for line in lines if head.iloc[line - 1].nunique() == block.shape[1]]
    if not full or not any(map(is_unnamed, block.columns)):
        other = f", or with header={full[-1]} if the names are there" if count in full else ""
        return f"{start}: if the header is line 0, read the file with skiprows={lines}{other}."
    header = full[0] if full[0] == count else lines[full[0] - 1 :]
    return f"{start}, and the names are not in the first line: read the file with header={header}."


def layout_advice(frame: pd.DataFrame) -> str:
    """For a frame that lacks a column: a sentence, if its separator or its header was missed."""
    if advice := separator_advice(frame):
        return advice
    untitled = any(map(is_unnamed, frame.columns[1:]))
    return f" {advice}" if untitled and (advice := _header_advice(frame.astype(object))) else ""


def _replacing(repairs: dict[str, str]) -> str:
    return "".join(f".replace({old!r}, {new!r}, regex=True)" for old, new in repairs.items())


def _spelling_advice(texts: list[str], words: list[str]) -> str:
    """The one way of reading under which all the `texts` are numbers, or missing."""
    numbers = list(filter(_any_number, texts))
    repairs = {p: new for p, new in _REPAIRS.items() if any(re.search(p, x) for x in numbers)}
    plain = [_repaired(text, repairs) for text in numbers]
    fitting = [way for way in _SPELLINGS if all(_spelled(text, *way) for text in plain)]
    if not fitting:
        marked = [text for text in numbers if not _spelled(text, "", ".")]
        return (
            f"The numbers are spelled in more than one way, as {listed(marked, 3)}: mend the file."
        )
    thousands, decimal = fitting[0]
    condition = "If such text marks missing values, r" if words else "R"
    if repairs or len(words) > _MOST_MARKERS or not (words or thousands or decimal == ","):
        repairs |= {re.escape(thousands): ""} if thousands else {}
        repairs |= {",": "."} if decimal == "," else {}
        errors = ", errors='coerce'" * bool(words)
        return f"{condition}ecode with table{_replacing(repairs)}.apply(pandas.to_numeric{errors})."
    options = [f"thousands={thousands!r}"] * bool(thousands) + ["decimal=','"] * (decimal == ",")
    options += [f"na_values={words}"] * bool(words)
    doubt = ", or decimal=',' if the commas are decimal" * (
        thousands == "," and ("", ",") in fitting
    )
    return f"{condition}ead the file with {', '.join(options)}{doubt}."


def text_message(frame: pd.DataFrame, name: Hashable, nominal: bool) -> str:
    """What a column of text holds, and what to do. `nominal`: whether indicators would serve."""
    column = frame[name]
    own = [cell for cell in column.unique() if isinstance(cell, str)]
    words = [text for text in own if not _any_number(text)]
    odd = words or [text for text in own if not _spelled(text, "", ".")] or own
    start = f"holds {'text' if words else 'numbers stored as text'} (such as {quoted(odd[0])}"
    if advice := separator_advice(frame):
        return f"{start}).{advice}"
    if not meant_as_numbers(column) and any(map(str.strip, own)):
        return f"{start}). Drop it, or make it the index if it names the rows. {labelling(nominal)}"

    wanted = [
        x.dtype.kind in "iuf" or (_is_text(x) and meant_as_numbers(x)) for _, x in frame.items()
    ]
    block = frame.loc[:, np.array(wanted) | (frame.columns == name)].astype(object)
    start += f" in row {quoted(frame.index[(column == odd[0]).fillna(False).to_numpy(bool)][0])})"
    if advice := _header_advice(block):
        return f"{start}. {advice}"
    texts = [cell for cell in pd.unique(block.to_numpy().ravel()) if isinstance(cell, str)]
    words = [text for text in texts if not _any_number(text)]
    censored = [word for word in words if re.match(r"\s*[<>≤≥]", word)]
    caution = f" A limit such as {quoted(censored[0])} is not missing, though." if censored else ""
    if wide := [word for word in words if _any_number(unicodedata.normalize("NFKC", word))]:
        recode = "pandas.to_numeric(column.str.normalize('NFKC'))"
        return f"{start}. {quoted(wide[0])} is a number in wide characters: use {recode}."
    return f"{start}. {_spelling_advice(texts, words)}{caution}"


def labelling(nominal: bool) -> str:
    """How to make numbers of labels."""
    ordering = (
        "If its labels are the steps of a scale, list them in order: "
        "column.astype(pandas.CategoricalDtype(labels, ordered=True))."
    )
    return ordering + " If not, use pandas.get_dummies(column, drop_first=True)." * nominal
