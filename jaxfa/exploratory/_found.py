"""What a search gives back."""

from dataclasses import dataclass

import numpy as np

from jaxfa.core import FactorModel


@dataclass(frozen=True, eq=False)
class Found:
    """The best solution for one model, in NumPy arrays.

    Attributes:
        model: In the data's units and the canonical rotation, or by least squares the principal
            axes.
        collapsed: Whether every start ran up a spike of the likelihood.
        trace: The objective at each step of the best start, on the scale of `loglik`. By least
            squares, minus the sum of the squared residual correlations.
        n_failed: The starts that never had a finite likelihood.
    """

    model: FactorModel
    loglik: float
    converged: bool
    collapsed: bool
    n_steps: int
    n_starts: int
    starts_at_best: int
    n_failed: int
    trace: np.ndarray


def check_finite(found: Found) -> None:
    if not np.isfinite(found.loglik):
        raise ValueError("No start had a finite likelihood. Look for extreme values.")
