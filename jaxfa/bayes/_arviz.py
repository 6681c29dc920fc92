"""Hand draws to ArviZ, whose 0.x and 1.x versions take them differently."""

from typing import Any

import numpy as np
import pandas as pd

from jaxfa.bayes._targets import Draw


def inference_data(
    groups: dict[str, Draw], labels: dict[str, pd.Index], dimensions: dict[str, list[str]]
) -> Any:
    """An `InferenceData` from ArviZ 0.x, and a `DataTree` from later versions."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz.") from error

    given = {
        name: {key: np.array(values) for key, values in group.items()}
        for name, group in groups.items()
        if group
    }
    dims = {name: dimensions.get(name, []) for group in given.values() for name in group}
    coords = {
        axis: labels[axis].to_flat_index().to_numpy() for own in dims.values() for axis in own
    }
    convert: Any = arviz.from_dict
    if arviz.__version__.startswith("0."):
        return convert(**given, coords=coords, dims=dims)
    return convert(given, coords=coords, dims=dims)
