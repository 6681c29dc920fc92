"""Lay a model and its rows out in a few padded shapes, so that editing it compiles nothing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxfa._data import runs
from jaxfa._numerics import (
    block_cells,
    padded,
    padded_columns,
    padded_rows,
    rounded_up,
    stacked,
    take,
)
from jaxfa.confirmatory._frame import Frame
from jaxfa.confirmatory._observations import Observations
from jaxfa.core import Cell, Entries, PathLikelihood, PathParams, Slabs, Ties
from jaxfa.exploratory import Point
from jaxfa.families import Family

# There is always room for this many factors and columns of the design.
_LEAST_SOURCES, _LEAST_DESIGN = 8, 4
# And for this many entries a column, and so many more: a loading, a variance and an intercept
# each, and the factors' moments, leave a quarter of them free.
_ENTRIES_PER_COLUMN, _MORE_ENTRIES = 4, 16
# The lengths that a block of rows with one pattern of gaps may have, and the fewest blocks.
_BLOCK_ROWS, _LEAST_BLOCKS = (1, 4, 16, 64), 16
# A slab's temporaries have about this many numbers.
_SLAB_CELLS = 1 << 19


def _blocks(pattern: np.ndarray, rows: np.ndarray, length: int) -> np.ndarray:
    """(b, length): the rows, with one pattern in each line, and -1 for padding."""
    order, starts = runs(pattern, rows, length)
    places = starts[:, None] + np.arange(length)
    return np.append(order, -1)[
        np.where(places < np.r_[starts[1:], len(order)][:, None], places, -1)
    ]


def _slabs(blocks: Sequence[np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each slab's group, and its rows (s, size, r), from the blocks of each group."""
    counts = [-(-len(own) // size) for own in blocks]
    parts = [
        padded(own, n * size, own.shape[1], fill=-1) for own, n in zip(blocks, counts, strict=True)
    ]
    total, index = rounded_up(sum(counts), 1), np.concatenate(parts)
    index = padded(index, total * size, index.shape[1], fill=-1).reshape(total, size, -1)
    return padded(np.repeat(np.arange(len(blocks)), counts), total), index


@dataclass(frozen=True, eq=False)
class Packer:
    """For frames that have the same rows in their tables, and the same units.

    Attributes:
        bounded: Whether variances are kept at or above zero.
    """

    frames: Sequence[Frame]
    observations: Observations
    bounded: bool

    @cached_property
    def _sizes(self) -> tuple[int, int, int]:
        """Of the observed columns, the design and the entries."""
        model = self.frames[0].specification
        p, k = padded_columns(len(model.variables.observed)), len(self.frames[0].basis)
        least = _ENTRIES_PER_COLUMN * p + _MORE_ENTRIES
        return p, rounded_up(k, _LEAST_DESIGN), rounded_up(len(model.op), least)

    @cached_property
    def entries(self) -> Entries:
        frame, (p, k, n) = self.frames[0], self._sizes
        variables, (cell, row, column) = frame.specification.variables, frame.specification.places
        moved = np.r_[: len(variables.observed), p : p + len(variables.factors)]
        column = np.where(cell == Cell.COEFFICIENT, column, moved[column % len(moved)])
        sources = np.unique(column[cell == Cell.PATH])
        room = rounded_up(max(len(sources), len(variables.factors)), _LEAST_SOURCES)
        slot = np.searchsorted(sources, column) * (cell == Cell.PATH)
        return Entries(
            cell=padded(cell, n, fill=Cell.COEFFICIENT),
            row=padded(moved[row], n),
            column=padded(column, n),
            sources=padded(sources, room),
            slot=padded(slot, n),
            padding=padded(0 * frame.offset, p, fill=1),
            basis=padded(frame.basis, k, k),
            offset=padded(frame.offset, p),
        )

    def ties(self, frame: Frame) -> Ties:
        n, most = self._sizes[2], max(other.n_free for other in self.frames)
        positive = np.zeros(rounded_up(most, n if len(frame.value) == 1 else n * 3 // 2), bool)
        variances = frame.parameter[:, frame.specification.is_variance]
        positive[variances[variances >= 0]] = self.bounded
        parts = np.maximum(frame.parameter, 0), frame.slope, frame.value
        parameter, slope, value = (padded(part, n) for part in parts)
        return Ties(parameter, slope, value, positive)

    def params(self, values: np.ndarray, families: Sequence[Family]) -> PathParams:
        return PathParams(padded(values, self._sizes[2]), stacked(families))

    def values(self, params: PathParams) -> np.ndarray:
        return params.values[..., : self.frames[0].value.shape[1]]

    def _gram(self, grams: np.ndarray) -> np.ndarray:
        (p, k, _), own = self._sizes, len(self.frames[0].basis)
        places = np.r_[:own, k : k + grams.shape[-1] - own]
        whole = np.zeros((*grams.shape[:-2], k + p, k + p))
        whole[..., places[:, None], places] = grams
        return whole

    def sketch(self, points: Sequence[Point], first: PathParams, damping: float) -> PathLikelihood:
        """The normal likelihood of complete rows that have these moments."""
        groups, grams, k = self.observations.groups, [], self._sizes[1]
        for group, (coefficients, scale, _) in zip(groups, points, strict=True):
            side = group.design @ coefficients
            whole = np.block([[group.design, side], [side.T, coefficients.T @ side + scale]])
            grams.append(group.share * whole)
        every, ties = self._gram(np.array(grams)), self.ties(self.frames[0])
        return PathLikelihood(
            self.entries, ties, every, (), (), every[:, :k, :k], first, np.float64(damping)
        )

    @cached_property
    def _is_complete(self) -> np.ndarray:
        patterns, pattern = self.observations.sample.dataset.patterns
        return np.take(patterns.all(axis=1), pattern)

    def _members(self, complete: bool) -> list[np.ndarray]:
        every = (group.positions for group in self.observations.groups)
        return [own[self._is_complete[own] == complete] for own in every]

    @cached_property
    def _complete_layout(self) -> tuple[np.ndarray, np.ndarray, None]:
        members = self._members(True)
        mean = -(-sum(map(len, members)) // len(members))
        p = self._sizes[0]
        length = padded_rows(min(mean, block_cells(mean * p, _SLAB_CELLS) // p))
        pattern = self.observations.sample.dataset.patterns[1]
        return *_slabs([_blocks(pattern, own, length) for own in members], 1), None

    @cached_property
    def _gappy_layout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        members, p = self._members(False), self._sizes[0]
        patterns, pattern = self.observations.sample.dataset.patterns
        width = rounded_up(int((~patterns).sum(axis=1).max()), 2)
        layouts = {r: [_blocks(pattern, own, r) for own in members] for r in _BLOCK_ROWS}
        counts = {r: sum(map(len, blocks)) for r, blocks in layouts.items()}
        length = min(counts, key=lambda r: counts[r] * (width * (p + width) ** 2 + 2 * r * p * p))
        cells = (length + width) * (p + width)
        most = block_cells(counts[length] * cells, _SLAB_CELLS) // cells
        size = rounded_up(min(-(-counts[length] // len(members)), most), _LEAST_BLOCKS)
        group, index = _slabs(layouts[length], size)
        missing = np.argsort(patterns, axis=1, kind="stable")[:, :width]
        missing = np.where(np.take_along_axis(patterns, missing, 1), -1, missing)
        gaps = padded(missing, width, fill=-1)[pattern[index[..., 0]]]
        return group, index, np.where(index[..., :1] < 0, -1, gaps)

    def _layouts(self, family: Family) -> list[tuple[np.ndarray, np.ndarray, Any]]:
        """For the complete rows unless their Gram matrix will do, and then for the others."""
        by_row = not family._gram_suffices and self._is_complete.any()
        complete = [self._complete_layout] if by_row else []
        return complete + ([] if self._is_complete.all() else [self._gappy_layout])

    def weighted(self, weights: np.ndarray, family: Family) -> dict[str, Any]:
        """The fields of the likelihood for each line of the rows' weights, on a leading axis."""
        data, weights = self.observations.sample.dataset, weights / weights.sum(1, keepdims=True)
        fields: dict[str, Any] = {"grams": None}
        if family._gram_suffices:
            blank = np.zeros((len(weights), data.gram_size, data.gram_size))
            grams = [
                data.grams(own, weights[:, own]) if len(own) else blank
                for own in self._members(True)
            ]
            fields["grams"] = self._gram(np.stack(grams, axis=1))
        spread = (weights[:, index] * (index >= 0) for _, index, _ in self._layouts(family))
        return fields | {"weights": tuple(spread)}

    def exact(
        self, sketch: PathLikelihood, first: PathParams, held: frozenset[str]
    ) -> PathLikelihood:
        """The likelihood of the rows themselves, for the family of `first`."""
        data, (p, k, _), slabs = self.observations.sample.dataset, self._sizes, []
        for group, index, gaps in self._layouts(first.family):
            parts = (x * (index.ravel() >= 0)[:, None] for x in data.standard(index.ravel()))
            design, values = (
                padded(x, size).reshape(*index.shape, size)
                for x, size in zip(parts, (k, p), strict=True)
            )
            slabs.append(Slabs(group, design, values, gaps))
        fields = take(self.weighted(data.weights[None], first.family), 0)
        return replace(sketch, slabs=tuple(slabs), first=first, held=held, **fields)
