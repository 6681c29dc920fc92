"""Replicate data sets, refit them in batches, and show the refits as the original is shown."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfa._data import Dataset, covariance_rows, gram_root
from jaxfa._numerics import program
from jaxfa._search import Options
from jaxfa.core import FactorModel, standard_loadings, turned
from jaxfa.exploratory._estimates import Estimates, View, estimates, scale_matrix
from jaxfa.exploratory._found import Found
from jaxfa.exploratory._search import fit_all
from jaxfa.families import Family
from jaxfa.rotation import nearest, pattern_and_correlations, procrustes, signed_permutation

# An eigenvalue of a Gram matrix below this share of the largest is rounding.
_RANK = 1e-13


def identifies_means(data: Dataset) -> bool:
    """A resample can lose every row of a rare category, or every value of a sparse column."""
    if data.complete and data.design.shape[1] == 1:
        return True
    design = data.units.standard_design(data.design)
    seen = np.ones((len(design), 1)) if data.complete else ~np.isnan(data.values)
    products = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    grams = ((seen.T * data.weights) @ products).reshape(-1, design.shape[1], design.shape[1])
    return bool((np.linalg.matrix_rank(grams, hermitian=True, rtol=_RANK) == design.shape[1]).all())


@program("n")
def _sample(model: FactorModel, seed: Any, covariates: Any, n: int) -> Array:
    return model.sample(jax.random.key(seed), n, covariates)


def simulated(data: Dataset, model: FactorModel, rng: np.random.Generator) -> Iterator[Dataset]:
    """Draws from the model, with the data's covariates and gaps. Weights must be whole numbers."""
    rows = np.repeat(np.arange(len(data.weights)), data.weights.astype(int))
    design, gaps = data.design[rows], np.isnan(data.values[rows])
    covariates = None if model.coefficients is None else design[:, 1:]
    while True:
        values = _sample(model, rng.integers(2**62), covariates, len(rows))
        yield Dataset(np.where(gaps, np.nan, values), design, np.ones(len(rows)), data.units)


def simulated_covariances(
    data: Dataset, model: FactorModel, rng: np.random.Generator
) -> Iterator[Dataset]:
    """Wishart draws of a covariance matrix, by Bartlett's decomposition."""
    root = gram_root(scale_matrix(model))
    left = data.n_obs - 1 - np.arange(len(root))
    left = left[left > 0]
    while True:
        upper = np.triu(rng.standard_normal((len(left), len(root))), 1)
        np.fill_diagonal(upper, np.sqrt(rng.chisquare(left)))
        half = upper @ root
        yield covariance_rows(half.T @ half / data.n_obs, data.n_obs, data.units)


def refit(
    batch: Sequence[Dataset],
    family: Family,
    n_factors: int,
    options: Options,
    tick: Callable[[], None],
    init: FactorModel | None = None,
) -> list[Found]:
    found = dict(fit_all(batch, [family], [n_factors], options, tick=tick, init=init))
    return [found[index, family.name, n_factors] for index in range(len(batch))]


def is_sound(found: Found) -> bool:
    return found.converged and not found.collapsed


def aligned_estimates(
    models: FactorModel, original: FactorModel, view: View
) -> tuple[Estimates, np.ndarray]:
    """A batch of models shown as the original is, and whether each one's rotation succeeded.

    A model goes to the criterion's minimum that is nearest to the original's, so that a jump
    between local minima is not mistaken for sampling error. If it finds none, it gets the
    original's rotation.
    """
    reference, count = standard_loadings(original), len(models.loadings)
    matrices, sound = np.tile(view.matrix, (count, 1, 1)), np.ones(count, bool)
    if view.rule is not None and view.minimum is not None:
        models = turned(models, procrustes(standard_loadings(models), reference))
        matrices, sound = nearest(standard_loadings(models), view.rule, view.minimum.matrix)
        matrices[~sound] = view.matrix

    triangular = view.rule is not None and view.rule.criterion is None
    if not triangular:
        target = pattern_and_correlations(reference, view.matrix, view.oblique)[0]
        patterns = pattern_and_correlations(standard_loadings(models), matrices, view.oblique)[0]
        matrices = matrices @ signed_permutation(patterns, target)
    return estimates(models, view, matrices), sound
