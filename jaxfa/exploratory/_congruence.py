"""How alike the factors of two solutions are."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxfa._messages import DataWarning, counted, listed, listing_options, one_of, warn
from jaxfa._results import Report, Saved, Summary
from jaxfa.exploratory._naming import name_factors
from jaxfa.rotation import procrustes


@dataclass(frozen=True, eq=False, repr=False)
class Congruence(Saved, kind="exploratory.congruence"):
    """The result of `congruence`.

    Attributes:
        matrix: Tucker's coefficients, the first solution's factors by the second's.
        matches: For each of the first's factors that has a partner, its `match` in the second,
            their `congruence` in size, and its `sign`, which is -1 for a reflected factor.
        variables: Those that were compared.
    """

    matrix: pd.DataFrame
    matches: pd.DataFrame
    variables: list[Any]

    def summary(self) -> Summary:
        """The matches and all the coefficients, as text.

        Example:
            >>> fit = jaxfa.fit(jaxfa.datasets.exam_marks(), 1)
            >>> "5 variables" in jaxfa.congruence(fit, fit).summary()
            True
        """
        heading = f"Tucker's congruence, over {counted(len(self.variables), 'variable')}"
        tables = {"Best matches": self.matches.round(3), "All pairs": self.matrix.round(3)}
        return Report([heading], tables, []).render()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _read(given: Any, which: str) -> tuple[pd.DataFrame, bool]:
    """The loadings, and whether their rows have names."""
    if not isinstance(given, pd.DataFrame | pd.Series) and hasattr(given, "standardized"):
        if getattr(given, "groups", None):
            raise ValueError(
                f"The {which} fit has groups. Give one group's loadings, as in "
                "fit.standardized().loadings.loc[group]."
            )
        if not given.n_factors:
            raise ValueError(f"The {which} fit has no factors.")
        given = given.standardized().loadings
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{which} must be a fit, or loadings that are all numbers, not this "
            f"{type(given).__name__}."
        ) from None
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"{which} must be variables by factors, but has shape {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError(
            f"The {which} loadings have missing or infinite values. Write 0 for a hidden one."
        )
    values = values.reshape(len(values), -1)
    if not isinstance(given, pd.DataFrame | pd.Series):
        return pd.DataFrame(values, columns=name_factors(values.shape[1])), False
    table = pd.DataFrame(given).astype(float)
    for labels in table.axes:
        if labels.has_duplicates:
            raise ValueError(f"The {which} loadings repeat {listed(labels[labels.duplicated()])}.")
    return table, True


def _aligned(first: Any, second: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    (one, one_named), (other, other_named) = _read(first, "first"), _read(second, "second")
    if not (one_named and other_named):
        if len(one) != len(other):
            raise ValueError(
                f"Loadings without names are matched by position, but these have {len(one)} and "
                f"{len(other)} rows."
            )
        names = one.index if one_named else other.index
        return one.set_axis(names), other.set_axis(names)
    places = {name: place for place, name in enumerate(other.index)}
    shared = np.array([name in places for name in one.index])
    if shared.sum() < 2:
        raise ValueError(
            f"Variables are matched by name, and the two share {shared.sum()}: the first has "
            f"{listed(one.index, 4)}, and the second {listed(other.index, 4)}. To match by "
            "position, give the loadings as an array."
        )
    kept = [places.pop(name) for name in one.index[shared]]
    if alone := [*one.index[~shared], *places]:
        warn(f"Left out, as only one of the two solutions has them: {listed(alone)}.", DataWarning)
    return one[shared], other.iloc[kept]


def _unit_columns(table: pd.DataFrame, which: str) -> np.ndarray:
    lengths = np.linalg.norm(table, axis=0)
    if not lengths.all():
        raise ValueError(
            f"In the {which} solution, the variables that are compared have no loading on "
            f"{listed(table.columns[lengths == 0])}. Leave such a factor out of the loadings."
        )
    return table.to_numpy() / lengths


@listing_options
def congruence(first: Any, second: Any, *, align: bool = False) -> Congruence:
    """Tucker's congruence, the cosine between two factors' loadings, with the best pairing.

    Variables are matched by name. The pairs are one to one, and have the greatest sum of
    congruences, whatever their signs.

    Args:
        first, second: Each a fit or a posterior, whose standardised pattern is taken; or a table
            of loadings, variables by factors. An array's rows are matched by position.
        align: Whether first to turn the second towards the first, by the orthogonal Procrustes
            rotation. That suits uncorrelated factors, in any rotation.

    Example:
        >>> marks = jaxfa.datasets.exam_marks()
        >>> halves = jaxfa.fit(marks[::2], 1), jaxfa.fit(marks[1::2], 1)
        >>> jaxfa.congruence(*halves).matches.round(2)
           match  congruence  sign
        F1    F1        0.99     1
    """
    from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

    one_of("align", align, [False, True])
    one, other = _aligned(first, second)
    if align:
        if one.shape != other.shape:
            raise ValueError(
                f"align needs equally many factors, not {one.shape[1]} and {other.shape[1]}."
            )
        turned = other.to_numpy() @ procrustes(other.to_numpy(), one.to_numpy())
        other = pd.DataFrame(turned, one.index, one.columns)
    cosines = np.clip(_unit_columns(one, "first").T @ _unit_columns(other, "second"), -1, 1)
    rows, columns = linear_sum_assignment(np.abs(cosines), maximize=True)
    best = cosines[rows, columns]
    matches = {
        "match": list(other.columns[columns]),
        "congruence": np.abs(best),
        "sign": np.where(best < 0, -1, 1),
    }
    return Congruence(
        pd.DataFrame(cosines, one.columns, other.columns),
        pd.DataFrame(matches, one.columns[rows]),
        one.index.tolist(),
    )
