"""The kinds that several results share. Their names and fields are part of the saved format."""

import datetime
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data import Coding, Covariates, Formula, Sample, Survey, Table
from jaxfa._inference import ChiSquareTest, Uncertainty
from jaxfa._messages import Doubt, FitWarning
from jaxfa._results.archive import Fields, Saved, declare, fields_of
from jaxfa._results.formulas import formula_from, formula_parts
from jaxfa._results.labels import decode_index, decode_label, encode_index, encode_label
from jaxfa._results.summary import Summary
from jaxfa._search import Options
from jaxfa.core import FactorModel, Units
from jaxfa.families import FAMILIES
from jaxfa.rotation import METHODS, Minimum, Rule


def declare_all(prefix: str, **classes: type) -> None:
    """Dataclasses and named tuples that are saved field by field."""
    for name, cls in classes.items():
        declare(f"{prefix}.{name}", cls)


def declare_saved(name: str, cls: Any, *how: Any) -> None:
    """A result that cannot inherit from `Saved`, such as a named tuple, acts as if it did."""
    declare(name, cls, *how)
    cls.save, cls.__reduce__ = Saved.save, Saved.__reduce__


def _column(series: Any) -> Any:
    """An index can hold what NumPy cannot: categories, text, zones."""
    plain = isinstance(series.dtype, np.dtype) and series.dtype != object
    return (
        series.to_numpy()
        if plain
        else pd.Index(series.array, dtype=series.dtype, tupleize_cols=False)
    )


def _series(values: Any, index: pd.Index, name: Any = None) -> pd.Series:
    return pd.Series(values, index, values.dtype, name, copy=True)


def _frame_parts(frame: pd.DataFrame) -> Fields:
    values = [_column(column) for _, column in frame.items()]
    return {"values": values, "index": frame.index, "columns": frame.columns}


def _frame(values: list[Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    frame = pd.DataFrame({k: _series(column, rows) for k, column in enumerate(values)}, rows)
    return frame.set_axis(index).set_axis(columns, axis=1)


def _dict(keys: list[Any], values: list[Any]) -> dict[Any, Any]:
    return dict(zip(keys, values, strict=True))


def _rule_parts(rule: Rule) -> Fields:
    """A built-in criterion goes by its rule's name."""
    return fields_of(replace(rule, criterion=None) if rule.name in METHODS else rule)


def _rule(name: str, criterion: Any = None, **fields: Any) -> Rule:
    return Rule(name=name, criterion=criterion or METHODS[name].criterion, **fields)


def _doubt(category: str, **fields: str) -> Doubt:
    known = {cls.__name__: cls for cls in reversed(FitWarning.__subclasses__())}
    return Doubt(known.get(category, FitWarning), **fields)


def _summary(text: str, html: str) -> Summary:
    summary = Summary(text)
    summary._html = html
    return summary


declare("tuple", tuple, lambda x: {"items": list(x)}, lambda items: (*items,))
_cls: type
for _cls in (dict, MappingProxyType):
    declare("dict", _cls, lambda x: {"keys": [*x], "values": [*x.values()]}, _dict)
for _cls in (pd.Timestamp, datetime.datetime, datetime.date, datetime.time, type(pd.NA)):
    declare("label", _cls, lambda x: {"node": encode_label(x)}, decode_label)
declare(
    "interval",
    pd.Interval,
    lambda x: {"left": x.left, "right": x.right, "closed": x.closed},
    pd.Interval,
)
declare("index", pd.Index, encode_index, lambda **node: decode_index(node))
declare(
    "series", pd.Series, lambda x: {"values": _column(x), "index": x.index, "name": x.name}, _series
)
declare("frame", pd.DataFrame, _frame_parts, _frame)

declare_all("family", **FAMILIES)
declare_all("data", table=Table, covariates=Covariates, coding=Coding, units=Units, survey=Survey)
# A floor is relative to the units, which must therefore not be estimated anew.
declare("data.sample", Sample, lambda x: fields_of(x) | {"known_units": x.units})
declare("data.formula", Formula, formula_parts, formula_from)
declare_all("engine", options=Options, uncertainty=Uncertainty, model=FactorModel)
declare("rotation.minimum", Minimum)
declare("rotation.rule", Rule, _rule_parts, _rule)
declare("doubt", Doubt, lambda x: fields_of(x) | {"category": x.category.__name__}, _doubt)
declare_saved("chi_square_test", ChiSquareTest)
declare_saved("summary", Summary, lambda x: {"text": str(x), "html": x._html}, _summary)
