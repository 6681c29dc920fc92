"""Covariates as numbers: from a table that may hold categories, or from a formula."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data.checks import check_complete, check_design_memory
from jaxfa._data.containers import as_container
from jaxfa._data.conversion import as_ordered, is_categorical, is_polars
from jaxfa._data.designs import INTERCEPT, Formula, formula_design
from jaxfa._data.formulas import (
    categories,
    columns_named,
    columns_read,
    parse_formula,
    read_design,
    read_frame,
    read_variables,
    with_order,
)
from jaxfa._data.misreading import meant_as_numbers
from jaxfa._data.table import Levels, Table, check_present, check_unique, read_matching, read_table
from jaxfa._messages import DataWarning, Doubt, label_text, listed, quoted, warn_of


@dataclass(frozen=True, eq=False)
class Coding:
    """How a table of covariates was made, so that new rows can be treated alike.

    Attributes:
        columns, named: Those of the table that was given, or the formula's variables.
        labels: For each of them that holds categories, those on the fitted rows. Without a formula
            the first is the reference, and each other has a column.
    """

    columns: pd.Index
    named: bool
    labels: Levels = field(default_factory=dict)
    formula: Formula | None = None


def _text(label: Any) -> str:
    """A gap makes floats of whole numbers, which must still be the same category."""
    whole = isinstance(label, float | np.floating) and label.is_integer()
    return str(int(label)) if whole else label_text(label)


def _series(column: Any) -> pd.Series:
    if isinstance(column, pd.Series):
        return column
    return pd.Series(column.to_list() if is_polars(column) else column.tolist(), dtype=object)


def _labels_in(column: Any) -> list[str]:
    """In their own order if they have one, and otherwise sorted."""
    return list(dict.fromkeys(map(_text, pd.Categorical(_series(column)).categories)))


def _places(column: Any, labels: list[str], where: str) -> np.ndarray:
    """Each row's position among the labels, or NaN."""
    codes, present = pd.factorize(_series(column))
    places = pd.Index(labels).get_indexer(pd.Index([_text(label) for label in present]))
    if len(unknown := present[places < 0]):
        raise ValueError(
            f"{where} has categories that were not fitted: {listed(unknown)}. "
            f"The fitted ones are {listed(labels)}."
        )
    return np.append(places, np.nan)[codes]


def _is_nominal(column: Any) -> bool:
    """Text is, unless it is mostly numbers, which a file's marks or commas have spoilt."""
    if is_categorical(column):
        return as_ordered(column) is None
    if getattr(column.dtype, "kind", "O") not in "OUT":
        return False
    cells = _series(column).dropna()
    is_text = len(cells) and pd.api.types.infer_dtype(cells) == "string"
    return bool(is_text) and not meant_as_numbers(cells)


def _check_labels(name: Hashable, labels: list[str], n_rows: int, what: str) -> None:
    where = f"Column {quoted(name)} of {what}"
    if len(labels) < 2 <= n_rows:
        raise ValueError(
            f"Some of {what} are constant: {quoted(name)}. Drop them: the intercept is always "
            "included."
        )
    if len(labels) == n_rows > 2:
        raise TypeError(
            f"{where} has another label in every row (such as {quoted(labels[0])}), so it cannot "
            "be a category. Drop it, make it the index, or convert it to numbers."
        )
    plain = pd.Series([label.strip().casefold() for label in labels], labels, object)
    if len(odd := plain.index[plain.duplicated(keep=False) | (plain == "")]):
        detail = f"{listed(odd)} are blank, or differ only in case or spaces. Each is a category."
        warn_of([Doubt(DataWarning, f"{where} may have mistyped labels", detail)])


def read_uncoded(given: Any, what: str) -> Table:
    """The covariates, with each category as its position among the labels of its `coding`."""
    labels: Levels = {}

    def code(name: Hashable, column: Any, where: str) -> np.ndarray | None:
        if not _is_nominal(column):
            return None
        labels[name] = _labels_in(column)
        return _places(column, labels[name], where)

    if isinstance(given, pd.Categorical | pd.CategoricalIndex) and not given.ordered:
        given = pd.Series(given)
    try:
        table = read_table(given, what, "covariate", True, coder=code)
    except TypeError as error:
        advice = " If it holds labels, use column.astype('category')." * (" text (" in str(error))
        raise TypeError(f"{error}{advice}") from None
    return replace(table, coding=Coding(table.columns, table.named, labels)) if labels else table


def _spread(table: Table, coding: Coding) -> Table:
    """With an indicator for each category but the first, named as a formula would name it."""
    blocks, names = [], []
    for name, column in zip(table.columns, table.values.T[:, :, None], strict=True):
        if (labels := coding.labels.get(name)) is None:
            blocks.append(column)
            names.append(name)
        else:
            blocks.append(np.where(np.isnan(column), np.nan, column == np.arange(1, len(labels))))
            names += [f"{label_text(name)}[T.{label}]" for label in labels[1:]]
    columns = pd.Index(names, tupleize_cols=False)
    check_unique(columns, "the covariates")
    return Table(np.hstack(blocks), columns, table.index, True, table.levels, coding)


def with_indicators(table: Table, used: np.ndarray, what: str) -> Table:
    """From `read_uncoded`. A category that only unused rows have is as good as missing."""
    if table.coding is None:
        return table
    check_complete(np.isnan(table.values) & used[:, None], table, what)
    values, kept = table.values.copy(), {}
    for name, labels in table.coding.labels.items():
        column = values[:, table.columns.get_loc(name)]
        present = np.unique(column[used])
        kept[name] = [labels[int(place)] for place in present]
        _check_labels(name, kept[name], int(used.sum()), what)
        column[:] = np.where(np.isin(column, present), np.searchsorted(present, column), np.nan)
    width = len(table.columns) + sum(map(len, kept.values()))
    check_design_memory(len(values), width, "Join some of the categories.")
    return _spread(replace(table, values=values), replace(table.coding, labels=kept))


def as_formula(given: Any, data: Any) -> Any:
    """The parsed formula, if the covariates are one, or are names of columns; otherwise None."""
    texts = [given] if isinstance(given, str) else given
    if not isinstance(texts, list | tuple | pd.Index) or not all(isinstance(x, str) for x in texts):
        return None
    data = as_container(data, "data")
    named = not set(getattr(data, "columns", ())).isdisjoint(texts)
    if not isinstance(given, str):
        one_each, repeated = len(texts) == len(data), len(set(texts)) < len(texts)
        if not len(texts) or ((one_each and repeated) if named else (one_each or repeated)):
            return None  # They are the rows' own labels.
    if named or not isinstance(given, str):
        given = " + ".join(f"`{name}`" for name in texts)
    (side,) = parse_formula(given, "covariates", "~ age + C(site)")
    if "1" not in list(side):
        raise ValueError(f"The intercept is always included, so {given!r} cannot leave it out.")
    return side


def _selected(data: Any, names: list[Any]) -> pd.DataFrame:
    """Only those that are needed, since a formula's frame is a copy."""
    check_present(pd.Index(names), pd.Index(data.columns), "data")
    return with_order(read_frame(data[names]), data[names], names)


def read_formula_variables(data: Any, side: Any) -> pd.DataFrame | None:
    """The columns that it reads; None if it has only the intercept."""
    if len(side) == 1:
        return None
    if not hasattr(data := as_container(data, "data"), "columns"):
        raise TypeError(
            "With a formula for the covariates, the data must be a table with named columns, "
            "among them the formula's variables."
        )
    if not (names := list(dict.fromkeys(columns_read(side, data) + columns_named(side)))):
        raise ValueError(f"The formula {str(side)!r} reads none of {listed(data.columns)}.")
    return _selected(data, names)


def without(data: Any, names: list[Any]) -> Any:
    """The data without any of these columns."""
    data = as_container(data, "data")
    if not (names := [name for name in names if name in data.columns]):
        return data
    return data.drop(names) if is_polars(data) else data.drop(columns=names)


def from_formula(side: Any, frame: pd.DataFrame, used: np.ndarray, what: str) -> Table:
    """Categories, centres and knots are those of the rows that are used."""
    variables = read_variables(side, frame[used] if used.any() else frame)
    names = categories(side, variables).values()
    labels: Levels = {name: _labels_in(variables[name]) for name in names}
    for name, own in labels.items():
        _check_labels(name, own, len(variables), what)
    design, recipe = read_design(side, variables, "Use fewer categories or interactions.")
    formula = formula_design(side, recipe, frame, variables)
    values = design.values if used.all() else formula.evaluated(formula.read(formula.fitted))
    coding, kept = Coding(frame.columns, True, labels, formula), design.columns != INTERCEPT
    return Table(values[:, kept], design.columns[kept], frame.index, True, coding=coding)


def _variables_of_rows(given: Any, coding: Coding, what: str) -> pd.DataFrame:
    data, names = as_container(given, what), coding.columns
    if isinstance(data, pd.Series):
        is_row = all(name in data.index for name in names) or len(names) > 1
        data = data.to_frame().T.infer_objects() if is_row else data.to_frame(names[0])
    elif is_polars(data) and len(data.shape) == 1:
        data = data.to_frame()
    elif not hasattr(data, "columns"):
        raise TypeError(
            f"The model's formula reads {listed(names)}, so new rows need those columns, by name."
        )
    frame = _selected(data, list(names))
    for name, labels in coding.labels.items():
        _places(frame[name], labels, f"Column {quoted(name)} of {what}")
    return frame


def coded_like(given: Any, fitted: Table, needed: np.ndarray | None = None) -> Table:
    """The covariates of new rows, in the columns that were fitted.

    A formula's variables may have no gaps in the rows that are `needed`.
    """
    coding, what = fitted.coding, "the covariates"
    if coding is None:
        return read_matching(given, fitted.columns, fitted.named, what, fitted.levels)
    if (formula := coding.formula) is None:
        # Columns that were fitted without names are matched by position, whatever they are called.
        names = iter(coding.columns)

        def code(_: Hashable, column: Any, where: str) -> np.ndarray | None:
            labels = coding.labels.get(next(names))
            return None if labels is None else _places(column, labels, where)

        table = read_matching(given, coding.columns, coding.named, what, fitted.levels, code)
        table = _spread(table, coding)
        values, index, terms = table.values, table.index, table.columns
    else:
        frame = formula.read(_variables_of_rows(given, coding, what))
        if needed is not None and len(needed) == len(frame):
            check_complete(frame.isna().to_numpy() & needed[:, None], frame, what)
        formula.warn_of_codes(frame)
        values, index = formula.evaluated(frame), frame.index
        terms = pd.Index(formula.recipe.column_names)
    values = values[:, terms.get_indexer(fitted.columns)]
    return replace(fitted, values=values, index=index)


def check_coded_alike(table: Table, first: Table, label: str) -> None:
    """Or else the coefficients of two data sets would not mean the same."""
    for name, wanted in first.coding.labels.items() if first.coding and table.coding else ():
        if (own := table.coding.labels.get(name, wanted)) != wanted:
            if set(own) == set(wanted) and own[0] == wanted[0]:
                continue
            raise ValueError(
                f"Every data set must have the categories of the first, but {quoted(name)} has "
                f"{listed(own)} in {label}, and {listed(wanted)} in the first. Join the rare "
                "ones, or fit such a data set alone."
            )
