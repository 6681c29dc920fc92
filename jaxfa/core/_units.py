"""Standard units, in which the engine works and in which the floor is set.

Everything here takes NumPy arrays as well as JAX ones, so the front door compiles nothing for it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxfa._numerics import pytree
from jaxfa.core._model import FactorModel
from jaxfa.families import ON_BOUND

# Values beyond this many standard deviations are left out of a column's centre and scale.
TRIM_AT = 3.0
# Each round uncovers the wild values that still wilder ones had hidden.
TRIM_ROUNDS = 2


def default_floor(dtype: np.dtype) -> float:
    """The least uniqueness, as a share of a column's variance.

    The step's eigenvalues carry an error of the rounding unit divided by this.
    """
    return 1e-6 if dtype == np.float64 else 1e-4


def default_tolerance(dtype: np.dtype) -> float:
    """The log-likelihood that may be left ungained, for each row."""
    return 1e-10 if dtype == np.float64 else 1e-5


def on_floor(uniquenesses: Any, floor: Any, residual_variances: Any = 1.0) -> Any:
    """Which uniquenesses, in standard units, cannot be told from the floor.

    The likelihood resolves each to a share of its column's variance given the other columns.
    """
    gap = uniquenesses - floor * (1 + ON_BOUND)
    return (gap <= default_floor(uniquenesses.dtype) / 2) & (gap <= ON_BOUND * residual_variances)


def centre_and_scale(values: Any, weights: Any, rounds: int = TRIM_ROUNDS) -> tuple[Any, Any]:
    """A mean and standard deviation for each column that one wild value cannot move.

    The scale never exceeds the ordinary standard deviation. NaN is skipped.
    """
    xp = values.__array_namespace__()
    observed = values == values
    values = xp.where(observed, values, 0)

    def moments(kept: Any) -> tuple[Any, Any, Any]:
        shares = weights[:, None] * kept
        total = xp.maximum(shares.sum(0), xp.finfo(values.dtype).tiny)
        centre = xp.einsum("np,np->p", shares, values) / total
        squares = xp.square(values - centre[None])
        return centre, xp.einsum("np,np->p", shares, squares) / total, squares

    centre, variance, squares = moments(observed)
    for _ in range(rounds):
        middle, inner, squares = moments(observed & (squares <= TRIM_AT**2 * variance[None]))
        # Trimming a column that is mostly one value may leave only that value, and its rounding.
        usable = (inner > (64 * xp.finfo(values.dtype).eps * middle) ** 2) & (inner < variance)
        centre, variance = xp.where(usable, middle, centre), xp.where(usable, inner, variance)
    return centre, xp.sqrt(xp.where(variance > 0, variance, 1))


@pytree
class Units:
    """The centres and scales of the columns, and of the design (0 and 1 for its intercept)."""

    centre: Any
    scale: Any
    design_centre: Any
    design_scale: Any

    def standard_values(self, values: Any) -> Any:
        return (values - self.centre[None]) / self.scale[None]

    def standard_design(self, design: Any) -> Any:
        return (design - self.design_centre[None]) / self.design_scale[None]

    def restore(self, model: FactorModel) -> FactorModel:
        """From standard units to the data's own. Both may have a leading axis for a batch."""
        mean, slopes = self.centre + self.scale * model.mean, model.coefficients
        if slopes is not None:
            slopes = slopes * self.scale[..., None, :] / self.design_scale[..., 1:, None]
            mean = mean - (self.design_centre[..., 1:, None] * slopes).sum(-2)
        return replace(
            model,
            mean=mean,
            loadings=model.loadings * self.scale[..., None],
            uniquenesses=model.uniquenesses * self.scale**2,
            coefficients=slopes,
        )

    def inverse(self) -> "Units":
        return Units(
            -self.centre / self.scale,
            1 / self.scale,
            -self.design_centre / self.design_scale,
            1 / self.design_scale,
        )


def measure_design(design: Any, weights: Any) -> tuple[Any, Any]:
    xp = design.__array_namespace__()
    centre, scale = centre_and_scale(design, weights, rounds=0)
    intercept = xp.arange(design.shape[1]) == 0
    return xp.where(intercept, 0, centre), xp.where(intercept, 1, scale)
