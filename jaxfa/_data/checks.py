"""What the columns of a sample must satisfy before a fit, judged on the rows that count."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._data.dependence import (
    CLEARLY_INDEPENDENT,
    EXACT,
    OFFSET_ROUNDING,
    Columns,
    dependent_sets,
    duplicate_sets,
    least_eigenvalue,
    redundant_sets,
    some_rows,
)
from jaxfa._data.rounding import UNEXPLAINED, rounded_sums
from jaxfa._data.sample import Sample
from jaxfa._data.table import Table, row_blocks
from jaxfa._messages import (
    DataWarning,
    Doubt,
    IdentificationWarning,
    check_memory,
    counted,
    listed,
    quoted,
    warn,
    whole_number,
)

# A message names this many sets of dependent columns, and counts the rest.
SETS_SHOWN = 5
_SHIFTED = (
    " But if the file's rows end in a separator and its header does not, every name is one column "
    "out: read the file with index_col=False."
)
# Of a long set it names so many columns from each end, since derived ones stand at the ends.
_ENDS_SHOWN = 4
# Correlations with an eigenvalue below this have no inverse that can be trusted.
_INVERTIBLE = 1e-12


def check_columns(
    table: Table, covariates: Table | None, used: np.ndarray, label: str, seek_dependence: bool
) -> list[Doubt]:
    """Raise if a column or covariate makes a fit impossible; doubt columns that are dependent."""
    counts, constant, complete = _scan(table.values, used)
    for faulty, fault in (
        (counts == 0, "are wholly missing"),
        (counts == 1, "have only one observed value"),
        (constant, "are constant"),
    ):
        if faulty.any():
            scope = "" if used.all() else " on the rows that are used"
            shifted = faulty[-1] and not counts[-1] and table.named
            raise ValueError(
                f"Some columns of {label} {fault}{scope}: {listed(table.columns[faulty])}. "
                f"Drop them.{_SHIFTED if shifted else ''}"
            )

    columns: Columns = table.values.T
    if covariates is not None:
        check_covariate_values(covariates, used, label)
        columns = [*covariates.values.T, *columns]
    least, doubts = least_eigenvalue(columns, complete), []
    if not least > CLEARLY_INDEPENDENT and covariates is not None:
        _check_covariate_rank(covariates, used, label)
        doubts += _check_unexplained(table, covariates, used, label)
    if not seek_dependence or least > UNEXPLAINED:
        return doubts
    names = table.columns if covariates is None else covariates.columns.append(table.columns)
    if not least > CLEARLY_INDEPENDENT and (sets := redundant_sets(columns, complete, used)):
        return [*doubts, _dependence(sets, columns, list(names), used, label)]
    if least > _INVERTIBLE:
        n_covariates = len(names) - len(table.columns)
        doubts += _rounded_dependence(columns, list(names), complete, label, n_covariates)
    return doubts


def _scan(values: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's count of observed values and whether it is constant; the complete rows."""
    counts = np.zeros(values.shape[1], dtype=np.int64)
    low = high = np.full(values.shape[1], np.nan)
    complete = used.copy()
    for rows in row_blocks(values):
        chosen = used[rows]
        block = (values[rows] if chosen.all() else values[rows][chosen]).T
        # The reductions are several times faster when the longer axis is the contiguous one.
        block = np.asarray(block, order="C" if len(block) < block.shape[1] else "F")
        missing = np.isnan(block)
        counts += block.shape[1]
        if missing.any():
            counts -= missing.sum(axis=1)
            complete[rows][chosen] = ~missing.any(axis=0)
        low = np.fmin(low, np.fmin.reduce(block, axis=1, initial=np.nan))
        high = np.fmax(high, np.fmax.reduce(block, axis=1, initial=np.nan))
    return counts, high <= low + OFFSET_ROUNDING * np.abs(low), complete


def check_complete(missing: Any, table: Table | pd.DataFrame, what: str) -> None:
    """Raise if any cell is `missing` from a table that must have no gaps."""
    if missing.any():
        raise ValueError(
            f"There are missing values in {what}, first in row "
            f"{quoted(table.index[missing.any(1)][0])}: {listed(table.columns[missing.any(0)])}. "
            "Fill them in, or drop those rows."
        )


def check_covariate_values(covariates: Table, used: np.ndarray, label: str) -> None:
    missing = np.isnan(covariates.values) & used[:, None]
    check_complete(missing, covariates, f"the covariates of {label}")
    if (constant := _scan(covariates.values, used)[1]).any():
        raise ValueError(
            f"Some covariates of {label} are constant: {listed(covariates.columns[constant])}. "
            "Drop them: the intercept is always included."
        )


def _check_covariate_rank(covariates: Table, used: np.ndarray, label: str) -> None:
    sets = dependent_sets(list(covariates.values.T), used, used)
    if sets:
        raise ValueError(
            f"The covariates of {label} are linearly dependent, counting the intercept that is "
            f"always included: {described(sets, list(covariates.columns))}. "
            "Drop one from each set."
        )


def _check_unexplained(
    table: Table, covariates: Table, used: np.ndarray, label: str
) -> list[Doubt]:
    """Regress each column on the covariates, on the rows where that column is observed."""
    regressors = list(covariates.values.T)
    explained, undetermined = [], []
    for name, column in zip(table.columns, table.values.T, strict=True):
        observed = used & ~np.isnan(column)
        sets = dependent_sets([*regressors, column], observed, observed)
        if any(members[-1] == len(regressors) for members in sets):
            explained.append(name)
        elif sets:
            undetermined.append(name)
    if explained:
        raise ValueError(
            f"The covariates explain some columns of {label} exactly, leaving nothing for the "
            f"factors: {listed(explained)}. Drop those columns, or the covariates that repeat them."
        )
    headline = (
        f"Some columns of {label} are observed only on rows where the covariates are linearly "
        "dependent, so their coefficients are not identified"
    )
    return [Doubt(DataWarning, headline, f"{listed(undetermined)}.")] if undetermined else []


_TAKING_OVER = "What is left of their variance may fall to zero and take over the fit; drop"


def _derived(members: list[int], columns: Columns, used: np.ndarray) -> int:
    """The member that weighs most in a relation, as a total does; of equals, the last."""
    chosen = [columns[member] for member in members]
    block = some_rows(chosen, used & ~np.isnan(sum(chosen)))
    with np.errstate(all="ignore"):
        weights = np.abs(np.linalg.eigh(np.nan_to_num(np.corrcoef(block)))[1][:, 0])
    return members[np.flatnonzero(weights > weights.max() - EXACT)[-1]]


def _dependence(
    sets: list[list[int]], columns: Columns, names: list[Hashable], used: np.ndarray, label: str
) -> Doubt:
    duplicated = all(len(members) == 2 for members in sets)
    fault = "duplicated, up to scale and shift" if duplicated else "linearly dependent"
    # Dropping the last of each set always leaves independent columns. So does dropping another,
    # if no other set has it. Duplicates in wide data come many to a set, and all but one must go.
    memberships, dropped = Counter(member for members in sets for member in members), []
    for members in sets:
        if len(members) == 2 or duplicate_sets([columns[m] for m in members[:2]], used):
            dropped += members[1:]
        else:
            derived = _derived(members, columns, used)
            dropped.append(derived if memberships[derived] == 1 else members[-1])
    detail = f"{described(sets, names)}. {_TAKING_OVER} {listed(names[at] for at in dropped)}."
    return Doubt(DataWarning, f"Some columns of {label} are {fault}", detail)


def _rounded_dependence(
    columns: Columns, names: list[Hashable], complete: np.ndarray, label: str, n_covariates: int = 0
) -> list[Doubt]:
    """The covariates come first. A relation among them alone takes nothing from a uniqueness.

    The terms of a spline, or the indicators of a category whose reference is rare, often have one.
    """
    sums = rounded_sums(some_rows(columns, complete))
    if not (found := [x for x in sums if max(*x[0], x[1]) >= n_covariates]):
        return []
    relations = [
        f"{described([sorted([*terms, at])], names)} sum to nearly a constant in every row"
        if shares
        else f"{quoted(names[at])} is a sum, difference or mean of {described([terms], names)}"
        for terms, at, shares in found[:SETS_SHOWN]
    ]
    detail = f"{'; '.join(relations)}. {_TAKING_OVER} {listed(names[at] for _, at, _ in found)}."
    return [Doubt(DataWarning, f"Some columns of {label} are dependent, up to rounding", detail)]


def _ends_of(names: list[Hashable]) -> str:
    if len(names) <= 2 * _ENDS_SHOWN + 1:
        return listed(names, len(names))
    first = ", ".join(map(quoted, names[:_ENDS_SHOWN]))
    return f"{first}, {len(names) - 2 * _ENDS_SHOWN} more, {listed(names[-_ENDS_SHOWN:])}"


def described(sets: list[list[int]], names: list[Hashable]) -> str:
    shown = [_ends_of([names[member] for member in members]) for members in sets[:SETS_SHOWN]]
    if len(sets) > SETS_SHOWN:
        shown.append(f"and {counted(len(sets) - SETS_SHOWN, 'more set')}")
    return "; ".join(shown)


def max_factors(p: int) -> int:
    """Ledermann's bound for p variables: the largest q < p with (p - q)^2 >= p + q.

    Beyond it the model has more parameters than the covariance matrix has distinct entries.
    """
    return math.floor((2 * p + 1 - math.sqrt(8 * p + 1)) / 2)


def min_rows(n_factors: int, n_covariates: int = 0) -> int:
    """The fewest rows that leave a residual after the intercept, covariates and factors."""
    return n_factors + n_covariates + 2


def _read_count(n_factors: Any) -> int:
    if isinstance(n_factors, range | list | tuple):
        raise TypeError(
            f"n_factors must be an integer, not {n_factors!r}. To compare several counts, use "
            "jaxfa.select, which takes a matrix with n_obs=."
        )
    if isinstance(n_factors, str) and "~" in n_factors:
        raise TypeError(
            "n_factors must be an integer. For a model in lavaan's syntax, use jaxfa.cfa."
        )
    # An array of no dimensions, as JAX returns, is not an Integral.
    scalar = n_factors.item() if getattr(n_factors, "ndim", None) == 0 else n_factors
    return whole_number("n_factors", scalar, 1)


def _column_limit(n_columns: int) -> str:
    most = counted(max_factors(n_columns), "factor")
    return f"{counted(n_columns, 'column')} can identify at most {most}"


def _excess(count: int, n_columns: int, n_rows: float, n_covariates: int = 0) -> str | None:
    """Why so many factors cannot be fitted, if they cannot."""
    if count > min(max_factors(n_columns) + 1, n_columns - 1):
        return f"n_factors={count} is too many: {_column_limit(n_columns)}."
    if n_rows < (needed := min_rows(count, n_covariates)):
        model = f" with {counted(n_covariates, 'covariate')}" if n_covariates else ""
        return f"n_factors={count}{model} needs at least {needed} rows, but there are {n_rows:g}."
    return None


def check_n_factors(n_factors: Any, n_columns: int, n_rows: float, n_covariates: int = 0) -> int:
    """Return `n_factors` as an `int`, or raise an error that states the limit it breaks.

    The first count beyond `max_factors` only warns: it is the usual saturated model.
    """
    count = _read_count(n_factors)
    if excess := _excess(count, n_columns, n_rows, n_covariates):
        raise ValueError(excess)
    if count > max_factors(n_columns):
        warn(
            f"With n_factors={count} the model is saturated and the loadings are not identified: "
            f"{_column_limit(n_columns)}. Other loadings fit equally well.",
            IdentificationWarning,
        )
    return count


def feasible_counts(
    given: Iterable[Any], n_columns: int, n_rows: float, n_covariates: int = 0
) -> list[int]:
    """The distinct counts that can be fitted. The rest are warned of, unless none is left."""
    shape = n_columns, n_rows, n_covariates
    if not (counts := list(dict.fromkeys(map(_read_count, given)))):
        raise ValueError("n_factors is empty: give at least one number of factors.")
    beyond = sorted(count for count in counts if _excess(count, *shape))
    kept = [count for count in counts if count not in beyond]
    if kept and beyond:
        warn(
            f"The models with {listed(beyond)} factors are left out. {_excess(beyond[0], *shape)}",
            IdentificationWarning,
        )
    return [check_n_factors(count, *shape) for count in kept or beyond]


# A design is held as it was read, by subject, in standard units, padded, and on the device.
_DESIGN_COPIES = 6


def check_design_memory(n_rows: int, n_columns: int, advice: str) -> None:
    what = f"A design of {n_rows:,} rows and {counted(n_columns, 'column')}"
    check_memory(_DESIGN_COPIES * n_rows * n_columns, what, advice)


def check_count(n_values: int, n_terms: int, what: str) -> None:
    if n_values <= n_terms:
        raise ValueError(
            f"The {what} has {counted(n_terms, 'column')}, so it needs at least "
            f"{n_terms + 1} observed values, but there are {n_values}."
        )


def check_distinct_responses(sample: Sample) -> list[Doubt]:
    values, names, used = sample.table.values, sample.covariate_names, sample.used
    columns = [*sample.design.T[1:], *values.T]
    complete = used & ~np.isnan(values).any(axis=1)
    sets = redundant_sets(columns, complete, used)
    # A relation with fewer than two responses in it is a fault of the design.
    if sets := [members for members in sets if sum(at >= len(names) for at in members) > 1]:
        raise ValueError(
            "Some columns of y are linearly dependent: "
            f"{described(sets, [*names, *sample.columns])}. Drop one from each set."
        )
    if not _INVERTIBLE < least_eigenvalue(values.T, complete) < UNEXPLAINED:
        return []
    return _rounded_dependence(values.T, list(sample.columns), complete, "y")


def check_rank(design: np.ndarray, terms: Any, what: str) -> None:
    """Raise if the columns are dependent, naming them."""
    everywhere = np.ones(len(design), bool)
    sets = dependent_sets(list(design.T), everywhere, everywhere)
    # These sets add up to a constant. One may, if that is not zero: it is the intercept.
    for members in sets:
        block = design[:, members]
        block = block / np.maximum(np.linalg.norm(block, axis=0), np.finfo(float).tiny)
        if np.linalg.matrix_rank(block, tol=EXACT) == len(members):
            sets.remove(members)
            break
    if sets:
        raise ValueError(
            f"The {what} is rank deficient: these columns are constant or linearly dependent, "
            f"counting the intercept: {described(sets, list(terms))}. Drop one from each set."
        )
