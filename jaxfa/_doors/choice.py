"""Whether a call is about ordinal columns."""

from collections.abc import Sized
from typing import Any

import numpy as np

from jaxfa._messages import quoted


def is_ordered(ordered: Any, estimator: Any = None, n_nodes: Any = None) -> bool:
    """If not, the arguments that only such a call has are refused."""
    is_false = isinstance(ordered, bool | np.bool_) and not ordered
    if not (ordered is None or is_false or (isinstance(ordered, Sized) and not len(ordered))):
        return True
    advice = "is for ordinal columns: pass ordered=True, or a list of them."
    if isinstance(estimator, str) and estimator.lower() in ("wlsmv", "ulsmv"):
        raise ValueError(f"estimator={quoted(estimator)} {advice}")
    if n_nodes is not None:
        raise TypeError(f"n_nodes {advice}")
    return False
