"""Find columns that are exact linear functions of other columns, up to rounding.

Candidates come from a bounded subset of the rows and are confirmed on all of them. Columns are
put on robust scales and rows on a common length, which keeps every exact relation but stops units,
offsets and wild values from making or hiding one.
"""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from jaxfa._numerics import one_blas_thread

# A residual below this share of a column's spread is rounding: float32 storage leaves about 1e-7.
EXACT = 1e-6
# A column far from zero is known only to a few units in the last place of its offset.
OFFSET_ROUNDING = 4 * np.finfo(np.float64).eps
# However few digits an offset leaves, a residual above this share of the spread is real.
COARSEST = 1e-3
# Tolerances bound the typical row. The worst of many rows may be this many times further out.
WORST_ROW = 5.0
# A column is named in a relation only if it contributes this share of the tolerance.
NEGLIGIBLE = 0.25
# Correlations whose eigenvalues all exceed this cannot hide a relation, even at COARSEST.
CLEARLY_INDEPENDENT = 1e-5
# Enough rows to refute nearly every false relation, and few enough to factorise in milliseconds.
SUBSET_ROWS = 2000
# With fewer rows than this, two columns are too often proportional by chance.
MIN_DUPLICATE_ROWS = 6
# So few rows already tell most columns apart.
GLANCE_ROWS = 12
# Unrelated columns practically never agree on this many random projections.
N_PROBES = 4
# With fewer columns, threads of BLAS save nothing, and go on spinning on cores that the fit needs.
_THREADS_FROM = 500


# Vectors of one length: a list, or the rows of a matrix, which is quicker when they are many.
Columns = Sequence[np.ndarray] | np.ndarray


@dataclass(frozen=True)
class _Scaling:
    """Each column's robust centre and spread, and its rounding error as a share of the spread."""

    centre: np.ndarray
    spread: np.ndarray
    tolerance: np.ndarray


@dataclass(frozen=True)
class _Fingerprints:
    """Random projections of the columns, on which duplicates agree up to their signs.

    Attributes:
        order: The columns of which the rows say enough, sorted by their first projection.
        reach: For each in that order, how far a duplicate's projections can be from its own.
    """

    scaling: _Scaling
    projections: np.ndarray
    order: np.ndarray
    reach: np.ndarray

    def isolated(self) -> np.ndarray:
        """The columns that, on some projection, neither reach another nor are reached."""
        places = np.arange(len(self.order))
        for keys in np.abs(self.projections[self.order]).T:
            places = places[np.argsort(keys[places], kind="stable")]
            starts, stops = _within(keys[places], self.reach[places])
            opened, closed = (
                np.bincount(ends[stops - starts > 1], minlength=len(places) + 1)
                for ends in (starts, stops)
            )
            places = places[np.cumsum(opened - closed)[:-1] > 0]
        return np.delete(self.order, places)


def _within(keys: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of these sorted keys, where those within its reach start and stop."""
    return np.searchsorted(keys, keys - reach), np.searchsorted(keys, keys + reach, side="right")


def enough_rows(n_rows: int, n_columns: int) -> bool:
    """Whether a relation on so many complete rows is more than a consequence of their number."""
    # One row goes to the intercept, and a spare one makes a chance relation very unlikely.
    return n_rows > n_columns + 1


def clearly_independent(columns: Columns, complete: np.ndarray) -> bool:
    """A quick proof that no relation holds on the `complete` rows. False proves nothing."""
    return least_eigenvalue(columns, complete) > CLEARLY_INDEPENDENT


def some_rows(columns: Columns, complete: np.ndarray) -> np.ndarray:
    """Enough of the `complete` rows to show a relation, with a line for each column."""
    return _gather(columns, _subset(complete, len(columns)))


def least_eigenvalue(columns: Columns, complete: np.ndarray) -> float:
    """Of the correlations on some `complete` rows; NaN if those do not determine it."""
    rows = _subset(complete, len(columns))
    if not enough_rows(len(rows), len(columns)):
        return np.nan
    block = _gather(columns, rows)
    threads = one_blas_thread() if len(columns) < _THREADS_FROM else nullcontext()
    with threads, np.errstate(all="ignore"):
        block -= block[:, :1].copy()
        block -= block.mean(axis=1, keepdims=True)
        products = block @ block.T
        norms = np.sqrt(products.diagonal())
        correlations = products / norms / norms[:, None]
        if not np.isfinite(correlations).all():
            return np.nan
        return float(np.linalg.eigvalsh(correlations)[0])


def redundant_sets(columns: Columns, complete: np.ndarray, used: np.ndarray) -> list[list[int]]:
    """The dependent sets or, if the complete rows are too few to show those, the duplicates."""
    if enough_rows(int(complete.sum()), len(columns)):
        return dependent_sets(columns, complete, used)
    return duplicate_sets(columns, used)


def dependent_sets(columns: Columns, complete: np.ndarray, used: np.ndarray) -> list[list[int]]:
    """Sets of positions whose last column is a constant plus a combination of the others.

    Args:
        columns: Vectors of one length, with NaN for missing.
        complete: Marks the used rows on which every column is observed.
        used: Marks the rows on which a relation must hold wherever its columns are observed.
    """
    if clearly_independent(columns, complete):
        return []
    rows = _subset(complete, len(columns))
    while True:
        block = _gather(columns, rows)
        scaling = _scaling(block, columns)
        confirmed: list[list[int]] = []
        refuting: list[int] = []
        for members, coefficients in _candidates(block, scaling):
            broken = _broken(columns, members, coefficients, scaling) & used
            if not broken.any():
                confirmed.append(members)
            refuting.extend(np.flatnonzero(broken & complete)[:1])
        # A false candidate, such as a rare indicator that is constant on the subset, may hide a
        # true one. Each row that refutes one raises the subset's rank, so this soon ends.
        extended = np.union1d(rows, np.array(refuting, dtype=np.intp))
        if len(extended) == len(rows):
            return confirmed
        rows = extended


def duplicate_sets(columns: Columns, used: np.ndarray) -> list[list[int]]:
    """Sets of columns that are equal up to scale and shift, with the same values missing.

    Sorting random projections of the columns finds them without comparing every pair. A few rows
    clear most columns, and all of them judge the rest.
    """
    rows = _subset(used, 0)
    glance = _fingerprints(columns, rows[:: max(1, len(rows) // GLANCE_ROWS)])
    suspects = np.setdiff1d(np.arange(len(columns)), glance.isolated(), assume_unique=True)
    if len(suspects) < 2:
        return []
    chosen = (
        columns[suspects] if isinstance(columns, np.ndarray) else [columns[s] for s in suspects]
    )
    sets = _confirmed_duplicates(chosen, _fingerprints(chosen, rows), used)
    return sorted(sorted(suspects[members].tolist()) for members in sets)


def _fingerprints(columns: Columns, rows: np.ndarray) -> _Fingerprints:
    block = _gather(columns, rows)
    scaling = _scaling(block, columns)
    observed = ~np.isnan(block)
    block -= scaling.centre[:, None]
    block /= scaling.spread[:, None]
    # tanh bounds a wild value and keeps the sign, so that a negated copy projects to minus this.
    np.tanh(block, out=block)
    block[~observed] = 0.0
    probes = np.random.default_rng(0).standard_normal((block.shape[1], N_PROBES))
    with one_blas_thread():
        projections = block @ (probes / np.linalg.norm(probes, axis=0))

    usable = np.flatnonzero((observed.sum(axis=1) >= MIN_DUPLICATE_ROWS) & block.any(axis=1))
    order = usable[np.argsort(np.abs(projections[usable, 0]))]
    return _Fingerprints(scaling, projections, order, 2 * WORST_ROW * scaling.tolerance[order])


def _confirmed_duplicates(
    columns: Columns, prints: _Fingerprints, used: np.ndarray
) -> Iterator[list[int]]:
    order, reach, projections = prints.order, prints.reach, prints.projections
    keys, taken = np.abs(projections[order]), np.zeros(len(columns), dtype=bool)
    starts, stops = _within(keys[:, 0], reach)
    crowded = np.flatnonzero(stops - starts > 1)
    # The coarsest column of a set reaches furthest, so it is the one to collect the others.
    for at in crowded[np.argsort(-reach[crowded], kind="stable")]:
        first, near = order[at], slice(starts[at], stops[at])
        if taken[first]:
            continue
        taken[first] = True
        members = [int(first)]
        close = order[near][(np.abs(keys[near] - keys[at]) <= reach[at]).all(axis=1)]
        for other in close[~taken[close]]:
            coefficients = np.array([0.0, 1.0, -np.sign(projections[first] @ projections[other])])
            if not (_broken(columns, [first, other], coefficients, prints.scaling) & used).any():
                taken[other] = True
                members.append(int(other))
        if len(members) > 1:
            yield members


def _subset(eligible: np.ndarray, n_columns: int) -> np.ndarray:
    """Evenly spaced eligible rows: all of them, or comfortably more than there are columns."""
    rows = np.flatnonzero(eligible)
    return rows[:: max(1, len(rows) // (SUBSET_ROWS + n_columns))]


def _gather(columns: Columns, rows: np.ndarray) -> np.ndarray:
    """A copy of the chosen rows, transposed so that each column is contiguous."""
    if isinstance(columns, np.ndarray):
        return np.ascontiguousarray(columns.T[rows].T)
    block = np.empty((len(columns), len(rows)))
    for position, column in enumerate(columns):
        block[position] = column[rows]
    return block


def _medians(block: np.ndarray) -> np.ndarray:
    """Medians along the last axis that skip NaN, and are NaN without a warning if all is NaN."""
    ordered = np.sort(block, axis=1)
    counts = (~np.isnan(block)).sum(axis=1)
    each = np.arange(len(block))
    return ordered[each, (counts - 1) // 2] / 2 + ordered[each, counts // 2] / 2


def _scaling(block: np.ndarray, columns: Columns) -> _Scaling:
    centre = _medians(block)
    rounding = OFFSET_ROUNDING * np.abs(centre)
    deviations = np.abs(block - centre[:, None])
    # Ties with the centre are left out, or a column that is mostly zero would have no spread.
    deviations[deviations <= rounding[:, None]] = np.nan
    spread = _medians(deviations)
    for position in np.flatnonzero(np.isnan(spread)).tolist():
        spread[position] = np.fmax.reduce(np.abs(columns[position] - centre[position])) or 1.0
    return _Scaling(centre, spread, np.fmin(EXACT + rounding / spread, COARSEST))


def _candidates(block: np.ndarray, scaling: _Scaling) -> Iterator[tuple[list[int], np.ndarray]]:
    """Each column that earlier ones explain: the members, and coefficients (intercept first)."""
    n_rows = block.shape[1]
    design = np.vstack(
        [np.ones(n_rows), (block - scaling.centre[:, None]) / scaling.spread[:, None]]
    )
    design /= np.abs(design).max(axis=0)
    allowance = np.linalg.norm(design[0]) * np.append(0.0, scaling.tolerance)
    # The triangular factor has the design's geometry in as many rows as there are columns.
    vectors = np.transpose(np.linalg.qr(design.T, mode="r"))

    # Gram-Schmidt in column order, keeping `basis = inverse @ vectors[kept]`.
    basis, inverse = np.zeros(vectors.shape), np.zeros((len(vectors), len(vectors)))
    kept: list[int] = []
    for position, vector in enumerate(vectors):
        rank = len(kept)
        along = basis[:rank] @ vector
        residual = vector - along @ basis[:rank]
        # A second pass restores the orthogonality that nearly dependent columns lose.
        residual -= (basis[:rank] @ residual) @ basis[:rank]
        slopes = along @ inverse[:rank, :rank]
        length = np.linalg.norm(residual)
        allowed = allowance[position] + np.abs(slopes) @ allowance[kept]
        if length > allowed:
            basis[rank] = residual / length
            inverse[rank, : rank + 1] = np.append(-slopes, 1.0) / length
            kept.append(position)
            continue
        contributions = np.abs(slopes) / np.linalg.norm(inverse[:rank, :rank], axis=0)
        needed = [kept[at] for at in range(1, rank) if contributions[at] > NEGLIGIBLE * allowed]
        slopes = np.linalg.lstsq(vectors[[0, *needed]].T, vector, rcond=None)[0]
        yield [member - 1 for member in [*needed, position]], np.append(slopes, -1.0)


def _broken(
    columns: Columns, members: list[int], coefficients: np.ndarray, scaling: _Scaling
) -> np.ndarray:
    """Mark the rows on which a relation fails. A row with a member missing does not."""
    residual = np.full(len(columns[0]), coefficients[0])
    allowed = np.zeros(len(residual))
    for member, coefficient in zip(members, coefficients[1:], strict=True):
        term = (columns[member] - scaling.centre[member]) * (coefficient / scaling.spread[member])
        residual += term
        allowed += scaling.tolerance[member] * (abs(coefficient) + np.abs(term))
    return np.abs(residual) > WORST_ROW * allowed
