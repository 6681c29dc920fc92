"""A formula in a file. formulaic evaluates its terms as Python, so only plain ones are allowed."""

import ast
from collections import deque
from collections.abc import Container
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data import Formula, evaluate
from jaxfa._results.archive import Refused

_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.BoolOp, ast.List, ast.Tuple, ast.Call)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.boolop, ast.Load)
_TRANSFORMS = """C I Q bs cc cr cs center exp exp2 exp10 hashed lag log log2 log10 poly scale
    standardize Diff Helmert Poly Sum Treatment abs pow round"""
_ATTRIBUTES = {
    "np": [name for name, value in vars(np).items() if isinstance(value, np.ufunc)]
    + ["clip", "e", "max", "mean", "median", "min", "pi", "round", "std", "where"],
    "contr": ["SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"],
}


def _is_plain(node: ast.AST, columns: Container[str]) -> bool:
    """Whether it has only columns, constants, operators and known functions."""
    if isinstance(node, ast.Name):
        return node.id in columns or node.id in _TRANSFORMS.split()
    if isinstance(node, ast.Attribute):
        return node.attr in _ATTRIBUTES.get(ast.unparse(node.value), ())
    if isinstance(node, ast.Constant):
        # formulaic pastes a call's text between double quotes, and evaluates that too.
        return not {'"', "\\"} & set(repr(node.value))
    named = isinstance(node, ast.keyword) and not (node.arg or "_").startswith("_")
    children = (_is_plain(child, columns) for child in ast.iter_child_nodes(node))
    return (named or isinstance(node, _SYNTAX + _OPERATORS)) and all(children)


def _check_plain(terms: list[Any], columns: pd.Index) -> None:
    from formulaic.utils.code import sanitize_variable_names

    for text in (text for term in terms for text, method in term if method == "python"):
        aliases: dict[str, str] = {}
        code = ast.parse(sanitize_variable_names(text, {}, aliases), mode="eval").body
        if not _is_plain(code, {*columns, *(key for key in aliases if aliases[key] in columns)}):
            raise TypeError(
                f"A file holds no code, so its formula cannot have the term {text!r}. Make that "
                "a column of the data, or use pickle."
            )


def formula_parts(design: Formula) -> dict[str, Any]:
    """With what the transforms learnt from the fitted rows, such as centres and categories."""
    recipe = design.recipe
    terms: Any = [[[f.expr, f.eval_method.value] for f in term.factors] for term in recipe.formula]
    try:
        _check_plain(terms, design.fitted.columns)
    except TypeError as error:
        terms = Refused(deque(terms), str(error))
    levels = {
        text: list(state["categories"])
        for text, (_, state) in recipe.encoder_state.items()
        if "categories" in state
    }
    learnt = {"transforms": dict(recipe.transform_state), "levels": levels}
    return {"terms": terms, "fitted": design.fitted, "numeric": design.numeric} | learnt


def formula_from(
    terms: Any, fitted: pd.DataFrame, numeric: tuple[str, ...], transforms: Any, levels: Any
) -> Formula:
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser.types import Factor, Term

    # No file can make a deque, so one came from a pickle, which may hold code in any case.
    if not isinstance(terms, deque):
        _check_plain(terms, fitted.columns)
    side = [Term([Factor(text, eval_method=method) for text, method in term]) for term in terms]
    recipe = ModelSpec(
        formula=SimpleFormula(side, _ordering="none"),
        transform_state=transforms,
        encoder_state={
            text: (Factor.Kind.CATEGORICAL, {"categories": own}) for text, own in levels.items()
        },
    )
    # Evaluating it settles its columns.
    rows = Formula(recipe, fitted, numeric).read(fitted.dropna())
    return Formula(evaluate(recipe, rows).model_spec, fitted, numeric)
