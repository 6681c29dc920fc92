"""Checked data, and their passage to the standard units in which the likelihood is maximised.

There the design is orthonormal, and the values are residuals from a rough fit, of size about one.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from jaxfa._data import (
    OFFSET_ROUNDING,
    check_count,
    check_rank,
    distinct_rows,
)
from jaxfa._inference import MAX_PARAMETERS
from jaxfa._messages import counted, quoted
from jaxfa._numerics import padded_columns, padded_rows
from jaxfa.families import Family
from jaxfa.regression._likelihood import Layout, Panel
from jaxfa.regression._structures import Grid, Structure

# The least variance, as a share of the typical squared residual. It leaves eight digits.
_FLOOR = 1e-8
# Each round of reweighting divides the pull of a wild value by about the number of rows.
_ROUNDS = 20
# The typical residual is this quantile of their sizes, which for normal errors is about one sd.
_TYPICAL = 0.7
# Residuals below this share of the values' spread are rounding.
_ROUNDING = 1e-10
# The rough scale matrix counts no subject as further out than this mean squared residual.
_FURTHEST = 4.0
# The least eigenvalue of the rough correlations, and the least rough variance over the floor.
_LEAST_EIGENVALUE, _LEAST_VARIANCE = 1e-6, 1e4
# Beyond so many numbers in the subjects' designs and scale matrices, padding would cost more time
# than the compilation that it saves. Subjects are then rounded up only to a multiple of a few.
_MOST_PADDED, _FEW_SUBJECTS = 2**18, 32


@dataclass(frozen=True, eq=False)
class Study:
    """n subjects with up to m values each, in the data's units. Shapes are as in `Panel`.

    Attributes:
        values: (n, m), NaN where not observed; every subject has a value.
        occasions: (n, m), positions in `occasion_names`.
        random: (n, m, q).
        subjects: The labels of all subjects in the input, of which `used` marks the n.
        responses: The name of each column of the coefficients.
        places: (n, m), each value's row in a long table, or -1.
    """

    values: np.ndarray
    design: np.ndarray
    weights: np.ndarray
    occasions: np.ndarray
    group: np.ndarray
    random: np.ndarray
    structure: Structure
    times: np.ndarray
    subjects: pd.Index
    used: np.ndarray
    responses: pd.Index
    terms: pd.Index
    occasion_names: pd.Index
    group_names: pd.Index | None = None
    random_terms: pd.Index | None = None
    origin: np.ndarray = field(default_factory=lambda: np.zeros(0))
    places: np.ndarray | None = None

    @property
    def layout(self) -> Layout:
        n_groups = 1 if self.group_names is None else len(self.group_names)
        shape = (len(self.terms), len(self.responses))
        return Layout(self.structure.unlabelled(), shape, n_groups, self.random.shape[2])

    @property
    def stacked(self) -> tuple[np.ndarray, np.ndarray]:
        """The design and the values as matrices, with a column for each term and response."""
        return self.design.reshape(-1, len(self.terms)), self.values.reshape(
            -1, len(self.responses)
        )


def _whitening(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The matrix that makes the columns uncorrelated, each with a mean square of one."""
    upper = np.linalg.qr(design * np.sqrt(weights / weights.sum())[:, None], mode="r")
    return linalg.solve_triangular(upper, np.eye(len(upper)))


def _rough_fit(
    values: np.ndarray, design: np.ndarray, weights: np.ndarray, family: Family, name: Any
) -> tuple[np.ndarray, float, float]:
    """Coefficients, a scale that suits the family, and a scale that no wild value moves."""

    def solve(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        root = np.sqrt(weights)
        coef = np.linalg.lstsq(design * root[:, None], values * root)[0]
        return coef, np.abs(values - design @ coef)

    least_squares, sizes = coef, _ = solve(weights)
    deviation = np.sqrt(np.average(sizes**2, weights=weights))
    if deviation <= _ROUNDING * values.std() + OFFSET_ROUNDING * np.abs(values).max():
        raise ValueError(f"The design explains {quoted(name)} exactly, leaving no error to model.")
    for _ in range(_ROUNDS):
        mean_size = np.average(sizes, weights=weights)
        typical = np.quantile(sizes, _TYPICAL, weights=weights, method="inverted_cdf")
        if typical <= _ROUNDING * mean_size:  # Most values are tied with the fit.
            typical = mean_size
            break
        coef, sizes = solve(weights * typical / np.maximum(sizes, typical))
    if not family._weighs_rows:
        return least_squares, deviation, typical
    return coef, typical if family._absorbs_wild_rows else mean_size, typical


def _basis(study: Study, values: np.ndarray, floor: np.ndarray, family: Family) -> np.ndarray:
    """The Cholesky factor of the residuals' pairwise scatter, made positive definite."""
    observed, weights = ~np.isnan(study.values), study.weights
    if family._absorbs_wild_rows:
        weights = weights / np.maximum((values**2).sum(1) / observed.sum(1) / _FURTHEST, 1)
    wide, seen = np.zeros((2, len(values), len(floor)))
    places = np.nonzero(observed)[0], study.occasions[observed]
    wide[places], seen[places] = values[observed], 1
    counts = np.maximum(seen.T * study.weights @ seen, np.finfo(float).tiny)
    scatter = wide.T * weights @ wide / counts + np.diag(_LEAST_VARIANCE * floor)
    spread = np.sqrt(scatter.diagonal())
    sizes, vectors = np.linalg.eigh(scatter / np.outer(spread, spread))
    sizes = np.maximum(sizes, max(_LEAST_EIGENVALUE, -sizes[0]))
    return spread[:, None] * np.linalg.cholesky(vectors * sizes @ vectors.T)


def _padded(array: np.ndarray, length: int, mode: Any = "edge") -> np.ndarray:
    return np.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1), mode)


def _shared_sizes(study: Study, n_patterns: int) -> tuple[int, int]:
    """The numbers of subjects and patterns, rounded up so that similar data share a program."""
    n, width = study.values.shape
    if padded_rows(n) * (study.design[0].size + width**2) > _MOST_PADDED:
        return n + -n % _FEW_SUBJECTS, n_patterns
    # A single pattern has a quicker path of its own.
    return padded_rows(n), 1 if n_patterns == 1 else padded_columns(n_patterns)


def standardize(study: Study, family: Family) -> tuple[Panel, np.ndarray]:
    """With its subjects' weights, which are zero for padding."""
    n, observed, (design, values) = len(study.values), ~np.isnan(study.values), study.stacked
    weights, seen = np.repeat(study.weights, study.design.shape[1]), ~np.isnan(values)
    mixing = _whitening(design, weights * seen.any(1))
    design = design @ mixing
    fits = [
        _rough_fit(column[rows], design[rows], weights[rows], family, name)
        for name, column, rows in zip(study.responses, values.T, seen.T, strict=True)
    ]
    coef, units, typical = (np.array(part).T for part in zip(*fits, strict=True))
    values = np.nan_to_num((values - design @ coef) / units).reshape(n, -1)

    random, random_map = study.random, np.zeros((0, 0))
    if study.random_terms is not None:
        random_map = _whitening(random[observed], np.ones(observed.sum()))
        random, random_map = random @ random_map, random_map * units[0]

    each = np.ones(len(study.occasion_names))
    floor = each * _FLOOR * np.minimum(typical / units, 1) ** 2
    basis = _basis(study, values, floor, family) if study.structure.needs_basis else each[:0]
    traits = study.group, observed, study.occasions, random.reshape(n, -1)
    first, pattern = distinct_rows(np.column_stack(traits))
    n_subjects, n_patterns = _shared_sizes(study, len(first))
    first = _padded(first, n_patterns)
    panel = Panel(
        _padded(values, n_subjects),
        _padded(design.reshape(study.design.shape), n_subjects),
        _padded(pattern, n_subjects),
        observed[first],
        study.occasions[first],
        study.group[first],
        random[first],
        random_map,
        mixing @ coef,
        mixing,
        Grid(study.times, each * units, floor, basis, study.origin),
    )
    return panel, _padded(study.weights, n_subjects, "constant")


def _check_size(study: Study) -> None:
    counts = (~np.isnan(study.values)).sum(1)
    n_params, n_values = study.layout.size, study.weights @ counts
    if n_values < n_params <= counts.sum():
        raise ValueError(
            f"The model has {n_params} parameters, but with their weights the values count as "
            f"{n_values:g}. Weights are frequencies: for survey weights, pass "
            "weight_kind='sampling'."
        )
    if n_params > min(n_values, MAX_PARAMETERS):
        raise ValueError(
            f"The model has {n_params} parameters for {counted(n_values, 'observed value')}; it "
            f"may have no more than the values, and at most {MAX_PARAMETERS}. Its "
            f"{study.structure.name} scale matrix spans {len(study.occasion_names)} times or "
            "responses. Choose a simpler model."
        )


def check_study(study: Study) -> None:
    """Counts come first, since the rank of a design that is too large takes long to find."""
    design, values = study.stacked
    designs = [
        (design, ~np.isnan(column), study.terms, f"design of {quoted(name)}")
        for name, column in zip(study.responses, values.T, strict=True)
    ]
    if study.random_terms is not None:
        observed = ~np.isnan(study.values)
        designs.append((study.random, observed, study.random_terms, "design of the random effects"))
    for _, rows, terms, what in designs:
        check_count(int(rows.sum()), len(terms), what)
    _check_size(study)
    for matrix, rows, terms, what in designs:
        check_rank(matrix[rows], terms, what)
