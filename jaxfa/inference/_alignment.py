"""Show many models, such as replicates or posterior draws, as one of them is shown."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfa.core._canonical import standard_loadings, turned
from jaxfa.core._compile import program
from jaxfa.core._model import FactorModel
from jaxfa.inference._estimates import Estimates, View, estimates
from jaxfa.rotation._alignment import procrustes, signed_permutation
from jaxfa.rotation._rotate import follow, minimise, pattern_and_correlations
from jaxfa.rotation._rules import Rule

# The models that one call rotates.
_ROTATED_TOGETHER = 64


@program()
def _nearest_rotations(loadings: Any, rule: Rule, start: Any) -> tuple[Array, Array]:
    def rotate(one: Array) -> tuple[Array, Array]:
        minimum = minimise(one, rule, start[None])
        return follow(one, rule, minimum.matrix), minimum.converged

    return jax.vmap(rotate)(loadings)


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
        loadings = standard_loadings(models)
        for first in range(0, count, _ROTATED_TOGETHER):
            # The last model fills the last call, so that every call has one shape.
            some = np.minimum(first + np.arange(_ROTATED_TOGETHER), count - 1)
            found = _nearest_rotations(loadings[some], view.rule, view.minimum.matrix)
            matrices[some], sound[some] = found
        sound &= np.isfinite(matrices).all((1, 2))
        matrices[~sound] = view.matrix

    triangular = view.rule is not None and view.rule.criterion is None
    if not triangular:
        target = pattern_and_correlations(reference, view.matrix, view.oblique)[0]
        patterns = pattern_and_correlations(standard_loadings(models), matrices, view.oblique)[0]
        matrices = matrices @ signed_permutation(patterns, target)
    return estimates(models, view, matrices), sound
