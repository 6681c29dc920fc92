"""Read the chunks of a stream: the first as any sample, and the others to match it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfa._data.coding import without
from jaxfa._data.containers import as_container
from jaxfa._data.reading import read_like, read_sample
from jaxfa._data.sample import Sample
from jaxfa._messages import quoted, warn_of

_WAYS = "name a column of the chunks, or make each chunk (table, covariates, weights)."


@dataclass(frozen=True)
class ChunkReader:
    """A chunk is a table, or a tuple of a table, its covariates and perhaps its weights.

    Attributes:
        covariates: A formula for all chunks, or the names of their columns.
        weights: The name of a column.
    """

    covariates: Any
    weights: Any
    weight_kind: str

    def __post_init__(self) -> None:
        names = self.covariates if isinstance(self.covariates, list | tuple) else [self.covariates]
        if self.covariates is not None and not all(isinstance(name, str) for name in names):
            raise TypeError(
                "covariates must be a formula or names of columns. To give a table of them, make "
                "each chunk (table, covariates)."
            )
        if self.weights is not None and not np.isscalar(self.weights):
            raise TypeError(f"sample_weight cannot hold the weights of a stream: {_WAYS}")

    def _parts(self, chunk: Any) -> tuple[Any, Any, Any]:
        parts = chunk if isinstance(chunk, tuple) and len(chunk) in (2, 3) else (chunk,)
        data, covariates, weights = (*parts, None, None)[:3]
        for name, own in (("covariates", covariates), ("weights", weights)):
            if own is not None and getattr(self, name) is not None:
                raise ValueError(f"The {name} are given twice: as a keyword, and in the chunks.")
        if (name := self.weights) is not None:
            data = as_container(data, "a chunk")
            if name not in list(getattr(data, "columns", ())):
                raise ValueError(f"sample_weight={quoted(name)} is not a column: {_WAYS}")
            data, weights = without(data, [name]), data[name]
        return data, self.covariates if covariates is None else covariates, weights

    def first(self, chunk: Any) -> Sample:
        return read_sample(*self._parts(chunk), "the first chunk", weight_kind=self.weight_kind)

    def like(self, chunk: Any, position: int, first: Sample) -> Sample:
        """Its weights are as they were given, so that all chunks have one scale."""
        try:
            data, covariates, given = self._parts(chunk)
            if (given is None) != (first.weights is None):
                raise ValueError("Either every chunk must have weights, or none.")
            sample = read_like(data, covariates, first, given)
        except (TypeError, ValueError) as error:
            raise type(error)(f"In chunk {position}: {error}") from error
        if not first.has_codes:
            warn_of(sample.code_doubts("a later chunk", first))
        return sample
