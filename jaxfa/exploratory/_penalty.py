"""The penalty on the uniquenesses for one data set, and the log-likelihood without it."""

from collections.abc import Sequence

import numpy as np

from jaxfa._data import Dataset, chunks
from jaxfa.core import FactorModel, Spread, penalty_spread, soft_strength, wide_strength
from jaxfa.exploratory._packing import single_problem
from jaxfa.exploratory._rowwise import log_densities
from jaxfa.families import Family

# Columns are measured together, as many as keep the temporaries to about this many cells.
_CELLS = 1 << 21


def ridges(data: Dataset, family: Family, counts: Sequence[int]) -> np.ndarray:
    """A `Rows.ridge` for each count of factors, in standard units."""
    units, used, p = data.units, data.weights > 0, data.values.shape[1]
    design, weights = units.standard_design(data.design[used]), data.weights[used]

    def spread_of(some: slice) -> Spread:
        values = (data.values[used, some] - units.centre[some]) / units.scale[some]
        return penalty_spread(values, design, weights, family._weighs_rows)

    parts = map(spread_of, chunks(p, max(1, _CELLS // design.size)))
    strengths = np.full(len(counts), soft_strength(data.n_obs))
    if family._weighs_rows and len(weights) < p:
        spread = Spread(*(np.concatenate(part, -1) for part in zip(*parts, strict=True)))
        strengths += [wide_strength(spread, weights, q) for q in counts]
        variances = spread.variances
    else:
        variances = np.concatenate([part.variances for part in parts])
    return strengths[:, None, None] * variances


def loglik_at(model: FactorModel, data: Dataset) -> float:
    """For a model in standard units. The result is in the data's own."""
    rows = single_problem(data, 0, 0.0, model.family._gram_suffices).rows
    mean = rows.weights @ log_densities(model, rows)
    return float(mean * data.n_obs + data.log_jacobian)
