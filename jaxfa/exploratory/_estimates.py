"""The estimates as they are reported: rotated and scaled. Works on NumPy and JAX arrays."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfa._numerics import pytree, static
from jaxfa.core import FactorModel, canonical_rotation, column_spread, standard_loadings
from jaxfa.rotation import (
    COMPLEX_STEP,
    Minimum,
    Rule,
    follow_nearby,
    in_batches,
    pattern_and_correlations,
    quietly,
)


@pytree
class Estimates:
    """A fit's parameters as arrays, with the names that they have on a `FactorFit`."""

    loadings: Any
    uniquenesses: Any
    factor_corr: Any
    family_params: dict[str, Any]
    communalities: Any
    mean: Any
    coefficients: Any


@pytree
class View:
    """How a model is shown.

    Attributes:
        matrix: The rotation from the canonical one.
        rule, minimum: How it was found; None for the canonical rotation itself.
        standardized: Whether the scale matrix is shown with a unit diagonal.
        names: Those that the user gave the factors, if any.
    """

    matrix: Any
    rule: Rule | None = None
    minimum: Minimum | None = None
    standardized: bool = static(False)
    names: tuple[str, ...] | None = static(None)

    @property
    def oblique(self) -> bool:
        return self.rule is not None and self.rule.oblique


def scale_matrix(model: FactorModel) -> np.ndarray:
    """In NumPy, and so in float64 whatever JAX's setting."""
    return model.loadings @ model.loadings.T + np.diag(model.uniquenesses)


def estimates(model: FactorModel, view: View, matrix: Any) -> Estimates:
    """A NumPy model and its matrix may have a leading axis, for a batch."""
    xp = matrix.__array_namespace__()
    pattern, correlations = pattern_and_correlations(model.loadings, matrix, view.oblique)
    if view.rule is not None and view.rule.name == "triangular":
        position = xp.arange(matrix.shape[-1])
        leading = xp.arange(pattern.shape[-2])[:, None] == view.rule.options["order"][None]
        zero = xp.astype(leading, int) @ xp.astype(position[:, None] < position[None], int)
        pattern = xp.where(zero > 0, 0, pattern)
    spread = column_spread(model)
    unit = spread if view.standardized else xp.ones_like(spread)
    family, slopes = model.family._turned(matrix)._values(), model.coefficients
    return Estimates(
        loadings=pattern / unit[..., None],
        uniquenesses=model.uniquenesses / unit**2,
        factor_corr=correlations,
        family_params=family,
        communalities=(model.loadings**2).sum(-1) / unit**2,
        mean=model.mean / unit,
        coefficients=None if slopes is None else slopes / unit[..., None, :],
    )


def _canonical_nearby(model: FactorModel) -> Callable[[FactorModel], np.ndarray]:
    """The canonical rotation as a function of a batch of complex steps from the model."""

    def gram(model: FactorModel) -> np.ndarray:
        return model.loadings.mT @ (model.loadings / model.uniquenesses[..., None])

    values, vectors = np.linalg.eigh(gram(model))[0][..., None, ::-1], canonical_rotation(model)
    # The sign convention could flip a factor whose loadings sum to nearly zero.
    vectors = vectors * np.where(vectors.diagonal(0, -2, -1) < 0, -1, 1)[..., None, :]
    gaps, sizes = values - values.mT, np.abs(values) + np.abs(values.mT)
    # Within a repeated eigenvalue the vectors are taken not to turn.
    turn = np.where(np.abs(gaps) > np.finfo(float).eps * sizes, 1 / gaps, 0)
    return lambda moved: (
        vectors + 1j * (vectors @ (turn * (vectors.mT @ gram(moved).imag @ vectors)))
    )


@quietly
def estimates_slopes(
    model: FactorModel, view: View, tangents: FactorModel, canonical: bool = True
) -> Estimates:
    """The derivatives of the estimates along each of k directions, exact to rounding.

    Args:
        model: In NumPy, the model that the view was made for. Both may be a batch.
        view: Its rotation follows the model, by the implicit function theorem.
        tangents: The directions, on a leading axis of every leaf. So are the results.
        canonical: Whether unrotated factors follow the canonical rotation, or stay as the
            tangents leave them.
    """
    if view.rule is not None and view.minimum is not None:
        followed = follow_nearby(standard_loadings(model), view.rule, view.minimum.matrix)

        def rotation(moved: FactorModel) -> np.ndarray:
            return followed(standard_loadings(moved))
    elif canonical:
        rotation = _canonical_nearby(model)  # type: ignore[assignment]
    else:

        def rotation(moved: FactorModel) -> np.ndarray:
            return np.tile(view.matrix + 0j, (len(moved.mean), 1, 1))

    def along(some: FactorModel) -> Estimates:
        moved = jax.tree.map(lambda x, slope: x + 1j * COMPLEX_STEP * slope, model, some)
        return jax.tree.map(
            lambda x: x.imag / COMPLEX_STEP, estimates(moved, view, rotation(moved))
        )

    return in_batches(along, tangents, model.loadings.size)
