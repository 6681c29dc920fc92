"""The standard errors of a confirmatory fit, and its summary."""

from collections import OrderedDict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxfa._inference import BootstrapOptions, Uncertainty, check_kind, uncertainty
from jaxfa._messages import Doubt, InformationWarning, counted
from jaxfa._numerics import one_blas_thread, stacked
from jaxfa._results import Cell, Parameters, ParameterTable, Report, Saved, likelihood_lines
from jaxfa.confirmatory._doubts import collapse, doubts_about
from jaxfa.confirmatory._indices import tests_of
from jaxfa.confirmatory._observations import Observations
from jaxfa.confirmatory._state import FAMILY, Solved, State
from jaxfa.confirmatory._syntax import SCALE, THRESHOLD
from jaxfa.confirmatory._uncertainty import ConfirmatoryEstimator, tails_of

_TITLES = {
    "=~": "Loadings",
    "~": "Regressions",
    "~~": "Covariances",
    "variances": "Variances",
    "~1": "Intercepts and means",
    THRESHOLD: "Thresholds",
    SCALE: "Scale factors",
    ":=": "Defined parameters",
    FAMILY: "Family",
}
# The variances of a matrix of correlations are one within this.
_UNIT = 1e-6


def rows_of(state: State) -> pd.DataFrame:
    """Those of the listing, and then the families' parameters."""
    names, rows = state.family._intervals, state.listing.rows
    tails = [(name, FAMILY, "", group, "") for group in state.observations.labels for name in names]
    if not tails:
        return rows
    both = pd.concat([rows, pd.DataFrame(tails, columns=rows.columns)], ignore_index=True)
    return both.assign(group=pd.Series([*rows["group"], *(row[3] for row in tails)], dtype=object))


def estimates_of(state: State, standardized: bool) -> np.ndarray:
    return np.r_[
        state.listing.estimates(state.values, standardized), tails_of(stacked(state.families))
    ]


def keys_of(state: State) -> list[str]:
    return keys_for(rows_of(state), state.observations.labels)


def keys_for(rows: pd.DataFrame, groups: list[Any]) -> list[str]:
    """A distinct name for each row."""
    ends = {x: f".g{at}" for at, x in enumerate(groups[1:], 2)}
    keys: dict[str, None] = {}
    for lhs, op, rhs, group, _ in rows.itertuples(index=False):
        key = (lhs if op in (":=", FAMILY) else lhs + op + rhs) + ends.get(group, "")
        keys[key + "_" * (key in keys)] = None
    return list(keys)


def _has_correlations(state: State) -> bool:
    variances = (np.diag(x.scale) * state.frame.units.scale**2 for x in state.extremes.sketches)
    near = (1 + _UNIT) / min(state.observations.sizes)  # They may have been rescaled.
    return state.observations.from_moments and all(np.abs(x - 1).max() <= near for x in variances)


def uncertainty_of(
    state: State, kind: str, standardized: bool, **bootstrap: Unpack[BootstrapOptions]
) -> Uncertainty:
    check_kind(kind, bootstrap, ("expected",))
    if kind in ("sandwich", "bootstrap"):
        state.observations.rows(f"{kind} errors")
    estimator = ConfirmatoryEstimator(
        state, standardized, kind == "expected", bool(collapse(state))
    )
    with one_blas_thread():
        spread = uncertainty(estimator, "observed" if kind == "expected" else kind, **bootstrap)
    doubts = spread.doubts
    if not standardized and _has_correlations(state):
        detail = "these errors take it for covariances. Those of the standardized solution do not."
        doubts += (Doubt(InformationWarning, "The matrix holds correlations", detail),)
    return replace(spread, kind="expected" if kind == "expected" else spread.kind, doubts=doubts)


@dataclass(frozen=True, eq=False, repr=False)
class ConfirmatoryErrors(ParameterTable, Saved, kind="confirmatory.errors"):
    """The sampling distribution of a `ConfirmatoryFit`'s estimates, the family's among them.

    The function that `delta` takes gets a dict, with keys such as `"visual=~x2"`, `"x1~1"`, `"df"`
    and defined names. From the second group on they end in `".g2"`, `".g3"` and so on.
    """

    _state: State
    _standardized: bool
    _uncertainty: Uncertainty

    @cached_property
    def _parameters(self) -> Parameters:  # type: ignore[override]
        state, rows = self._state, rows_of(self._state)
        values = estimates_of(state, self._standardized)
        estimates = OrderedDict(zip(keys_of(state), values, strict=True))
        named = {*rows["lhs"][rows["op"] != FAMILY]}
        ranges = {
            x: (d.lower, d.upper) for x, d in state.family._intervals.items() if x not in named
        }
        return Parameters(estimates, pd.MultiIndex.from_frame(rows), ranges=ranges)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The columns of `ConfirmatoryFit.parameters` and a `status`, with the family's rows too.

        Args:
            level: The intervals' confidence.

        Example:
            >>> fit = jaxfa.cfa(jaxfa.datasets.exam_marks(), "f =~ algebra + analysis + statistics")
            >>> fit.standard_errors().table()["status"].head(2).tolist()
            ['fixed', '']
        """
        return rows_of(self._state).join(self._table(level).reset_index(drop=True))

    @property
    def family_params(self) -> dict[str, Any]:
        """The errors of the fit's `family_params`."""
        return family_params(self._state, self._uncertainty.errors[len(self._state.listing.rows) :])


def family_params(state: State, values: np.ndarray) -> dict[str, Any]:
    """Numbers, or with groups a Series for each."""
    names = state.observations.names
    table = zip(state.family._intervals, values.reshape(len(state.families), -1).T, strict=True)
    return {name: float(own[0]) if names is None else pd.Series(own, names) for name, own in table}


def design_lines(title: str, observations: Observations) -> list[str]:
    """The first of a heading: the rows and the groups."""
    lines = [f"{title}, {counted(observations.n_obs, 'observation')}"]
    if left := int((~observations.sample.used).sum()):
        lines[0] += f" ({counted(left, 'row')} left out)"
    if observations.names is not None:
        sizes = zip(observations.labels, observations.sizes, strict=True)
        lines.append(f"Groups: {', '.join(f'{name} ({size:g})' for name, size in sizes)}")
    return lines


def index_lines(x: pd.Series, scaled: bool) -> list[str]:
    return [
        f"{'Scaled chi' if scaled else 'Chi'}-square {x.chi_square:.3f} on {x.df:.0f} df, "
        f"p {x.p_value:.3g}",
        f"CFI {x.cfi:.3f}, TLI {x.tli:.3f}, SRMR {x.srmr:.3f}, RMSEA {x.rmsea:.3f} "
        f"(90% interval {x.rmsea_lower:.3f} to {x.rmsea_upper:.3f})",
    ]


def _heading(state: State, standardized: bool) -> tuple[list[str], list[Doubt]]:
    observations, tests = state.observations, tests_of(state)
    survey, factors = observations.sample.survey, state.specification.variables.factors
    title = f"Confirmatory model, {state.family.name} family: {counted(len(factors), 'factor')}"
    lines = design_lines(title, observations)
    lines += likelihood_lines(state.loglik, state.n_params, observations.n_obs, state)
    if not tests.obstacle:
        lines += index_lines(tests.indices(robust=survey.is_complex), survey.is_complex)
    lines += survey.lines() + ["Standardized"] * standardized
    return lines, tests.doubts(survey.is_complex)


def _section(state: Solved, rows: pd.DataFrame, standardized: bool) -> pd.DataFrame:
    """One line a parameter. Groups stand side by side; a single one has its standardised values."""
    names = (rows["lhs"] + " " + rows["op"].replace(FAMILY, "") + " " + rows["rhs"]).str.strip()
    rows, labels = rows.set_axis(names.to_numpy()), state.observations.labels
    parts = [rows.iloc[some] for some in np.array_split(np.arange(len(rows)), len(labels))]
    if len(labels) == 1 or rows["op"].iloc[0] == ":=":
        table = rows[["label", "estimate"] + ["standardized"] * (not standardized)]
    else:
        table = pd.DataFrame({at: part["estimate"] for at, part in enumerate(parts)}).set_axis(
            labels, axis=1
        )
        shown = [
            ", ".join(dict.fromkeys(filter(None, own)))
            for own in zip(*(x["label"] for x in parts), strict=True)
        ]
        table.insert(0, "label", shown, allow_duplicates=True)
    return table if table.iloc[:, 0].any() and rows["op"].iloc[0] != ":=" else table.iloc[:, 1:]


def sections_of(state: Solved, rows: pd.DataFrame, standardized: bool) -> dict[str, pd.DataFrame]:
    """From the `rows_of` the state, with the cells of an `estimate` and a `standardized` one."""
    given = rows["lhs"].isin(state.specification.variables.covariates) & (rows["op"] != ":=")
    sections = rows["op"].mask((rows["op"] == "~~") & (rows["lhs"] == rows["rhs"]), "variances")
    return {
        title: _section(state, rows[own], standardized or op == FAMILY)
        for op, title in _TITLES.items()
        if (own := (sections == op) & ~given).any()
    }


def report(state: State, standardized: bool, spread: Uncertainty | None) -> Report:
    values, rows = estimates_of(state, standardized), rows_of(state)
    errors = (
        (np.full(len(values), np.nan), [""] * len(values))
        if spread is None
        else (spread.errors, spread.status)
    )
    sizes = np.ones(len(values)) if standardized else np.fmax(np.abs(values), errors[0])
    rows = rows.assign(
        estimate=np.array([*map(Cell, values, sizes, *errors)]),
        standardized=np.array([Cell(value, 1.0) for value in estimates_of(state, True)]),
    )
    tables = sections_of(state, rows, standardized)
    heading, doubts = _heading(state, standardized)
    doubts = [x for x in doubts_about(state) + doubts if spread is None or x not in spread.doubts]
    return Report(heading, tables, [*map(str, doubts)]).with_errors(spread)
