"""Parse a formula, say which columns it reads and how, and evaluate it."""

import math
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data.checks import check_columns, check_complete, check_design_memory
from jaxfa._data.codes import code_doubts, warn_of_codes
from jaxfa._data.containers import as_container
from jaxfa._data.conversion import (
    DATE_TYPES,
    NUMERIC_KINDS,
    as_floats,
    as_ordered,
    as_pandas,
    is_polars,
)
from jaxfa._data.misreading import meant_as_numbers, text_message
from jaxfa._data.table import Table, check_unique, read_table
from jaxfa._messages import listed, quoted, warn_of

_BAR = " Random effects have no | here: use random='~ x' and subject= in fit_repeated."
_CATEGORY = " Write C(x) for a category."
_NAME = re.compile(
    r"""`([^`]*)` | \bQ\(\s*'([^']*)' | \bQ\(\s*"([^"]*)"  # A quoted name.
    | '[^']*' | "[^"]*"  # Text, which names nothing.
    | (?<![\w.]) ([^\W\d]\w*) (?![\w(.] | \s*=(?!=))  # Not a call, attribute or keyword.
    """,
    re.VERBOSE,
)


def _explained(error: Exception, formula: str) -> str:
    """The first paragraph of formulaic's message, with advice for habits from R."""
    message = str(error).split("\n\n")[0]
    return message + _BAR * ("|" in formula) + _CATEGORY * ("'factor' is not defined" in message)


def parse_formula(formula: Any, name: str, example: str) -> Any:
    """The parsed formula, which has a response if `example` has."""
    import formulaic

    if not isinstance(formula, str):
        raise TypeError(f"{name} must be text such as {example!r}, not {formula!r:.80}.")
    try:
        parsed = formulaic.Formula(formula)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(f"Cannot read {name} {formula!r}: {_explained(error, formula)}") from None
    sides = (
        [parsed] if example.startswith("~") else [getattr(parsed, s, None) for s in ("lhs", "rhs")]
    )
    if not all(isinstance(side, formulaic.SimpleFormula) and len(side) for side in sides):
        advice = _BAR * ("|" in formula)
        raise ValueError(f"{name} must have the form {example!r}, but it is {formula!r}.{advice}")
    for text in (text for side in sides for text in _expressions(side) if "(" in text):
        if "^" in re.sub(r"`.*?`|'.*?'|\".*?\"", "", text):
            raise ValueError(f"In {text!r}, ^ would be a bitwise operation. Write ** for a power.")
    return sides


def _expressions(side: Any) -> list[str]:
    factors = (factor for term in side for factor in term.factors)
    return [factor.expr for factor in factors if factor.eval_method.value != "literal"]


def columns_named(side: Any) -> list[str]:
    """Those that enter as they are, outside any function."""
    factors = (factor for term in side for factor in term.factors)
    return [factor.expr for factor in factors if factor.eval_method.value == "lookup"]


def _names(text: str, side: Any) -> set[str]:
    """Those in an expression that may be columns."""
    if text in columns_named(side):
        return {text}
    return {"".join(found) for found in _NAME.findall(text)} - {""}


def columns_read(side: Any, frame: pd.DataFrame) -> list[str]:
    """The columns that it reads. formulaic's own list leaves out the arguments of `center`."""
    names = {name for text in _expressions(side) for name in _names(text, side)}
    return [name for name in frame.columns if name in names]


def is_bare(side: Any, name: str) -> bool:
    """Whether a column enters as it is, outside any function."""
    return name in _expressions(side)


def is_computed_on(side: Any, name: str) -> bool:
    """Whether a column is in an expression that neither makes a category nor quotes any text."""
    return any(
        name in _names(text, side) and not re.search(r"\b(C|hashed)\(|['\"]", text)
        for text in _expressions(side)
    )


def _category_column(text: str, frame: pd.DataFrame) -> str | None:
    """The column whose values are the categories of an expression, if there is one."""
    if text in frame.columns:
        return None if frame[text].dtype.kind in NUMERIC_KINDS else text
    call = re.match(r"C\(\s*(?:`([^`]*)`|(\w+))\s*[,)]", text)
    name = call and (call[1] or call[2])
    return name if name in frame.columns else None


def categories(side: Any, frame: pd.DataFrame) -> dict[str, str]:
    """For each expression that makes categories of a column's values, that column."""
    columns = {text: _category_column(text, frame) for text in _expressions(side)}
    return {text: name for text, name in columns.items() if name is not None}


def rough_width(side: Any, frame: pd.DataFrame) -> int:
    """About the number of columns in the design, without forming it."""
    levels = {text: frame[name].nunique() for text, name in categories(side, frame).items()}
    return sum(math.prod(levels.get(factor.expr, 1) for factor in term.factors) for term in side)


def evaluate(source: Any, frame: pd.DataFrame) -> Any:
    """The matrix of one side of a formula, or of the recipe that an earlier matrix carries."""
    from formulaic import errors

    # Whole numbers would overflow in a power. Only those that name categories stay as they are.
    text = str(getattr(source, "formula", source))
    numbers = [name for name, column in frame.items() if column.dtype.kind in "iuf"]
    named = [name for name in numbers if re.search(rf"\bC\(\s*`?{re.escape(str(name))}\b", text)]
    frame = frame.astype({name: float for name in numbers if name not in named})
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", errors.DataMismatchWarning)
            # pandas 2 says this of categories that are intervals or dates, and matches them well.
            warnings.filterwarnings("ignore", "Dtype inference", FutureWarning)
            return source.get_model_matrix(frame.reset_index(drop=True), na_action="ignore")
    except errors.DataMismatchWarning as error:
        levels = re.sub(r"np\.\w+\((.*?)\)", r"\1", "".join(re.findall(r"\{.*\}", str(error))))
        raise ValueError(f"These data have categories that were not fitted: {levels}.") from None
    except errors.FormulaicError as error:
        message = _explained(error, "")
        raise ValueError(f"Cannot evaluate the formula on these data: {message}") from None


def check_finite(frame: pd.DataFrame) -> None:
    """Name an infinite value before a formula can turn it into something else."""
    if floats := [name for name, column in frame.items() if column.dtype.kind == "f"]:
        read_table(frame[floats], "data")


def as_numbers(frame: pd.DataFrame, name: Any) -> np.ndarray:
    """One column. The others may show what went wrong with it."""
    where = f"Column {quoted(name)} of data"
    if (values := as_floats(frame[name], where)) is None:
        raise TypeError(f"{where} {text_message(frame, name, nominal=False)}")
    return values


def with_order(frame: pd.DataFrame, data: Any, names: list[Any]) -> pd.DataFrame:
    """The frame of `data`, with the order of these columns' categories, from any container."""
    data, frame = as_container(data, "data"), frame.copy(deep=False)
    for name in names:
        if name in data.columns and (ordered := as_ordered(data[name])) is not None:
            frame[name] = ordered
    return frame


def read_frame(data: Any) -> pd.DataFrame:
    """A long table, with numbers in NumPy's types and text as objects, which formulas know."""
    data = as_container(data, "data")
    if is_polars(data) and len(data.shape) == 2:
        data = as_pandas(data)
    if not isinstance(data, pd.DataFrame):
        raise TypeError("A formula needs a table with named columns, such as a pandas DataFrame.")
    check_unique(data.columns, "data")
    if not len(data):
        raise ValueError("There are no rows in data.")
    frame = data.copy()
    for name, column in data.items():
        if isinstance(column.dtype, np.dtype | pd.CategoricalDtype):
            continue
        numeric = column.dtype.kind in NUMERIC_KINDS
        if numeric and column.hasnans:
            frame[name] = as_numbers(data, name)
        else:
            frame[name] = pd.Series(column.tolist(), data.index, None if numeric else object)
    return frame


def read_response(side: Any, frame: pd.DataFrame) -> Table:
    names = columns_read(side, frame)
    plain = {name: as_numbers(frame, name) for name in names if as_ordered(frame[name]) is None}
    raw = read_table(frame.assign(**plain)[names]) if names else None
    read = dict(zip(names, raw.values.T, strict=True)) if raw else {}
    frame = frame.assign(**read)
    response = read_table(pd.DataFrame(evaluate(side, frame)).set_axis(frame.index), "data")
    if len(response.columns) != 1:
        raise ValueError(f"The formula must have one response, not {listed(response.columns)}.")
    missing = np.isnan(response.values[:, 0])
    if (undefined := missing & frame[list(read)].notna().all(axis=1).to_numpy()).any():
        raise ValueError(
            f"The response {quoted(response.columns[0])} is undefined in row "
            f"{quoted(frame.index[undefined][0])}."
        )
    check_columns(response, None, np.ones(len(frame), bool), "data", seek_dependence=False)
    # In the columns themselves, since a transformation would disguise a code.
    if raw:
        everywhere = np.ones(len(frame), bool)
        warn_of(raw.order_doubts("the response") + code_doubts(raw, everywhere, "the response"))
    return response


def _typed(frame: pd.DataFrame, name: str, side: Any) -> Any:
    """Text is a category, unless it is mostly numbers. Such text, and dates, are refused."""
    column = frame[name]
    kind = column.dtype.kind
    if kind in NUMERIC_KINDS:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if not is_computed_on(side, name) and not is_bare(side, name):
        return column
    if kind == "O" and meant_as_numbers(column, distinct=False):
        return as_numbers(frame, name)
    if not is_bare(side, name):
        return column
    if kind != "O" or isinstance(column.iloc[0], DATE_TYPES):
        return as_numbers(frame, name)
    return column.astype("category")


def read_variables(side: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """The columns that a design reads, as numbers or categories, and with no gaps."""
    whole, frame = frame, frame[columns_read(side, frame)].copy()
    check_complete(frame.isna().to_numpy(), frame, "the formula's variables")
    for name in frame.columns:
        frame[name] = _typed(whole, name, side)
    check_finite(frame)
    named = set(categories(side, frame).values())
    numeric = [n for n, column in frame.items() if column.dtype.kind in "iuf" and n not in named]
    if numeric:
        warn_of_codes(read_table(frame[numeric]), "the formula's variables")
    return frame


def read_design(side: Any, variables: pd.DataFrame, advice: str) -> tuple[Table, Any]:
    """The design of the fitted rows, and the recipe for others. `advice` is for a huge one."""
    check_design_memory(len(variables), rough_width(side, variables), advice)
    matrix = evaluate(side, variables)
    # formulaic gives no column to a category with a single level, and does not say so.
    made = " ".join(matrix.model_spec.column_names)
    constant = [
        name
        for text, name in categories(side, variables).items()
        if variables[name].nunique() == 1 and f"{text}[" not in made
    ]
    if constant:
        raise ValueError(
            f"Some columns of data are constant where the response is observed: "
            f"{listed(constant)}. Drop them from the formula."
        )
    design = pd.DataFrame(matrix).set_axis(variables.index)
    check_complete(design.isna().to_numpy(), design, "the design")
    return read_table(design, "the design"), matrix.model_spec
