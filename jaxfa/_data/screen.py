"""Look at many tables of one shape at once: measure them, and clear those that are plainly sound.

A table is cleared only if `read_sample` would have nothing to say of it. The others may be sound
too, and are left to that. A check that is added there needs its counterpart here.
"""

import numpy as np

from jaxfa._data.bookkeeping import may_end_in_totals, may_identify
from jaxfa._data.codes import SKETCH_ROWS, find_codes, may_hold_codes
from jaxfa._data.dataset import plain_centre_and_scale
from jaxfa._data.dependence import OFFSET_ROUNDING, enough_rows
from jaxfa._data.rounding import UNEXPLAINED
from jaxfa._numerics import pytree
from jaxfa.core import Units
from jaxfa.rotation import inverse_cholesky

# What the screen and the checks compute in different ways differs by far less than this factor.
_MARGIN = 1.01
# A column that varies by less than this share of its offset has lost too many digits for that.
_LEAST_RANGE = 1e6 * OFFSET_ROUNDING


@pytree
class Measures:
    """Of complete tables with no covariates or weights. Every field has one entry a table.

    Attributes:
        grams: The cross-products of a column of ones and the values, in standard units.
    """

    units: Units
    grams: np.ndarray

    @property
    def n_obs(self) -> np.ndarray:
        return self.grams[:, 0, 0]


def can_screen(n_rows: int, n_columns: int) -> bool:
    """The checks judge a taller table by some of its rows, and a wider one in other ways."""
    return n_columns > 1 and enough_rows(n_rows, n_columns) and n_rows < SKETCH_ROWS


def _measures(columns: np.ndarray) -> Measures:
    k, p, n = columns.shape
    centre, scale = (x.reshape(k, p) for x in plain_centre_and_scale(columns.reshape(-1, n)))
    standard = np.ones((k, 1 + p, n))
    np.subtract(columns, centre[..., None], out=standard[:, 1:])
    standard[:, 1:] /= scale[..., None]
    units = Units(centre, scale, np.zeros((k, 1)), np.ones((k, 1)))
    return Measures(units, standard @ standard.mT)


def _inflations(grams: np.ndarray) -> np.ndarray:
    """Each column's variance, over what the others leave of it. NaN if they leave nothing."""
    scatter = grams[:, 1:, 1:] - grams[:, 1:, :1] * grams[:, :1, 1:] / grams[:, :1, :1]
    return (inverse_cholesky(scatter) ** 2).sum(1) * scatter.diagonal(0, 1, 2)


def screen(tables: np.ndarray) -> tuple[Measures, np.ndarray, np.ndarray]:
    """For (k, n, p) values: their measures, the tables for which those hold, and the cleared."""
    with np.errstate(all="ignore"):
        columns = np.array(tables.mT, order="C")
        measures, totalled = _measures(columns), may_end_in_totals(columns)
        inflations = _inflations(measures.grams)
        columns.sort()
        ordered = columns.reshape(-1, columns.shape[-1])
        low, high = ordered[:, 0], ordered[:, -1]
        suspect = (high - low <= _LEAST_RANGE * np.abs(low)) | may_identify(ordered)
        suspect = suspect.reshape(inflations.shape) | ~(_MARGIN * inflations < 1 / UNEXPLAINED)
        coded = may_hold_codes(ordered).reshape(inflations.shape).any(1)
    measured = np.isfinite(measures.grams).all((1, 2)) & np.isfinite(measures.units.scale).all(1)
    cleared, every_row = measured & ~totalled & ~suspect.any(1), np.ones(tables.shape[1], bool)
    # Whole numbers with long tails often might hold codes, and need only this one check.
    for at in np.flatnonzero(cleared & coded).tolist():
        cleared[at] = not find_codes(tables[at], every_row)
    return measures, measured, cleared
