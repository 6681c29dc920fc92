"""Factor rotation on arrays, under any JAX transformation."""

from jaxfa.rotation._alignment import procrustes, signed_permutation
from jaxfa.rotation._arrays import COMPLEX_STEP, in_batches, inverse_cholesky, quietly
from jaxfa.rotation._rotate import (
    DEFAULT_STARTS,
    Minimum,
    Rotation,
    find,
    find_each,
    follow,
    follow_nearby,
    nearest,
    pattern_and_correlations,
    rotate,
)
from jaxfa.rotation._rules import METHODS, Rule, make_rule

__all__ = ["Rotation", "rotate"]

__dir__ = __all__.copy
